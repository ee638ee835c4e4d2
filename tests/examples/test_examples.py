"""The examples that need no files, through the command line."""

import re

import pandas as pd
import pytest

import jaxii
from jaxii import cli
from jaxii.examples import mroz

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("zeros", [False, True])
def test_mroz_is_within_one_standard_error_of_maximum_likelihood(zeros):
    reference = pd.DataFrame(mroz.MAXIMUM_LIKELIHOOD, ["value", "se"]).T
    start = dict.fromkeys(reference.index, 0.0) if zeros else None
    fit = jaxii.estimate(mroz.MODEL, jaxii.datasets.mroz(), start=start)
    assert fit.converged
    assert ((fit.params - reference.value).abs() < reference.se).all()


@pytest.mark.parametrize(("name", "parameter"), [("mroz", "inlf.kidslt6"), ("union", "married")])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Simulation noise is .* of 'rho'. The model's misfit")  # union
def test_examples_print_the_reference_beside_the_estimates(capsys, name, parameter):
    assert cli.main(["--no-cache", "example", name]) == 0
    printed = capsys.readouterr().out
    assert printed.count(parameter) == 2
    assert "maximum likelihood" in printed and "Converged    yes" in printed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The normal interval of 'taste_sigma'")  # Its estimate is zero.
@pytest.mark.parametrize(
    ("name", "finding"),
    [
        ("timber", "Optimal reserve: "),
        ("volatility", "Score diagnostics"),
        ("asset-pricing", "The J test rejects the model"),
    ],
)
def test_examples_converge_and_reach_their_findings(capsys, name, finding):
    assert cli.main(["--no-cache", "example", name]) == 0
    printed = capsys.readouterr().out
    assert re.search("Converged +yes", printed) and finding in printed
