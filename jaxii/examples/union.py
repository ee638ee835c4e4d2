"""Union membership: a dynamic probit on the panel of Vella and Verbeek (1998)."""

import argparse

from jaxii import Panel, datasets, estimate
from jaxii.examples import common
from jaxii.models import DynamicProbit

MODEL = DynamicProbit("union ~ married + black + educ", initial="observed")
MAXIMUM_LIKELIHOOD = {
    "Intercept": (-1.6294, 0.189),
    "married": (0.1530, 0.052),
    "black": (0.2909, 0.073),
    "educ": (-0.0009, 0.016),
    "lag": (2.4340, 0.069),
    "rho": (-0.4075, 0.032),
}


def run(arguments: argparse.Namespace) -> None:
    """Fit, and compare with maximum likelihood."""
    fit = estimate(MODEL, Panel(datasets.union(), unit="nr", time="year"))
    name = "exact maximum likelihood, conditional on 1980"
    print(fit, common.compare(fit, MAXIMUM_LIKELIHOOD, name), sep="\n\n")
    if fit.j_test().pvalue < 0.05:
        print(
            "\nThe J test rejects this model: membership lasts longer than one lag and AR(1) errors"
            "\ncan explain. Estimators of a rejected model need not agree, and neither is 'right'."
        )
