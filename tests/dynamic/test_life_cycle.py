"""The manual's life-cycle model on the Survey of Consumer Finances.

The reference is an independent program, with a grid of 64 points and 20,000 households.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxii
from benchmarks import solved_coverage

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data" / "wealth"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not FOLDER.is_dir(), reason="The survey is not in ../shared/data/wealth"),
]


@pytest.fixture(scope="module")
def model():
    """The page's model, with the survey's profiles in place of the made-up ones."""
    page = solved_coverage.definitions("life-cycle")
    profiles = pd.read_csv(FOLDER / "profiles.csv", index_col="age").loc[page["AGE"]]
    page.update({name.upper(): column.to_numpy() for name, column in profiles.items()})
    return page["model"]


@pytest.fixture(scope="module")
def survey():
    """Only a household's group is known, so each group is spread evenly over its five ages."""
    frame = pd.read_csv(FOLDER / "scf.csv")
    return frame.assign(age=21 + 5 * frame["group"] + frame.groupby("group").cumcount() % 5)


def test_the_model_has_the_reference_medians(model, survey):
    many = pd.concat([survey[["age", "group"]]] * 8, ignore_index=True)
    frame = jaxii.simulate(model, {"rho": 4.0, "beta": 1.0}, many)
    reference = [0.78, 1.47, 1.95, 2.35, 2.78, 3.40, 4.03]
    assert list(frame.groupby("group")["wealth"].median()) == pytest.approx(reference, rel=0.02)


@pytest.mark.optimised
def test_the_estimates_agree_with_the_reference(model, survey):
    """The reference takes its weights from a bootstrap of the medians."""
    observed = [0.7775, 1.2784, 2.0027, 2.6534, 3.5138, 4.1769, 5.3013]
    bootstrap = np.array([0.059, 0.063, 0.089, 0.106, 0.120, 0.114, 0.177])
    medians, weighting = jaxii.Quantiles("wealth", by="group"), np.diag(bootstrap**-2)
    # Risk aversion and patience trade off along a curved valley.
    with pytest.warns(jaxii.IdentificationWarning, match="normal interval of 'rho'"):
        fit = jaxii.estimate(
            model, survey, medians, weights="weight", weighting=weighting, simulations=10
        )
    table = fit.statistics()
    misfit = np.square((table["observed"] - table["simulated"]) / bootstrap).sum()

    assert fit.converged
    assert list(table["observed"]) == pytest.approx(observed, abs=1e-4)
    assert misfit == pytest.approx(73, rel=0.1)
    # Each is within a tenth of the reference's standard error.
    assert fit.params["rho"] == pytest.approx(4.06, abs=2.3 / 10)
    assert fit.params["beta"] == pytest.approx(1.007, abs=0.017 / 10)
