"""Women's work and wages: a selection model on the data of Mroz (1987)."""

import argparse

from jaxii import datasets, estimate
from jaxii.examples import common
from jaxii.models import Selection

MODEL = Selection(
    outcome="lwage ~ educ + exper + expersq",
    selection="inlf ~ educ + exper + expersq + nwifeinc + age + kidslt6 + kidsge6",
)
MAXIMUM_LIKELIHOOD = {
    "lwage.Intercept": (-0.5527, 0.260),
    "lwage.educ": (0.10835, 0.0149),
    "lwage.exper": (0.04284, 0.0149),
    "lwage.expersq": (-0.000837, 0.0004),
    "inlf.Intercept": (0.2665, 0.509),
    "inlf.educ": (0.13134, 0.0254),
    "inlf.exper": (0.12328, 0.0187),
    "inlf.expersq": (-0.001886, 0.0006),
    "inlf.nwifeinc": (-0.01213, 0.0049),
    "inlf.age": (-0.05283, 0.0085),
    "inlf.kidslt6": (-0.8674, 0.119),
    "inlf.kidsge6": (0.0359, 0.043),
    "sigma": (0.6634, 0.0227),
    "rho": (0.0266, 0.147),
}


def run(arguments: argparse.Namespace) -> None:
    """Fit with all defaults, and compare with maximum likelihood."""
    fit = estimate(MODEL, datasets.mroz())
    print(fit, common.compare(fit, MAXIMUM_LIKELIHOOD, "full maximum likelihood"), sep="\n\n")
