"""Published statistics and calibrated parameters, against closed forms."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from support import LINE, LINEAR, covariates, linear_frame, normal, rate_is

import jaxii

NAMES = ["first", "second", "pair[0]", "pair[1]"]
G = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0], [1.0, -1.0]])
SE = np.array([0.1, 0.2, 0.1, 0.3])
COV = np.outer(SE, SE) * (0.4 + 0.6 * np.eye(4))
VALUES = dict(zip(NAMES, [1.05, 3.1, 3.9, -0.8], strict=True))
Y = np.array(list(VALUES.values()))


def reported(p, draws, data, smooth):
    made = G @ jax.numpy.stack([p["a"], p["b"]]) + p["c"] + (0 if draws is None else draws)
    return {"first": made[0], "second": made[1], "pair": made[2:], "unused": made[0]}


def model(draw=None, c=None):
    return jaxii.Model(reported, draw, {"a": 0, "b": 0, "c": jaxii.Param(0, fixed=True, se=c)})


def slopes(weights):
    return np.linalg.solve(G.T @ weights @ G, G.T @ weights)


def test_a_covariance_gives_generalised_least_squares():
    shuffled = pd.DataFrame(COV, NAMES, NAMES).iloc[::-1, [1, 0, 3, 2]]
    fit, weights = jaxii.estimate(model(), jaxii.Targets(VALUES, shuffled)), np.linalg.inv(COV)
    miss = Y - G @ slopes(weights) @ Y
    np.testing.assert_allclose(fit.params[:2], slopes(weights) @ Y)
    np.testing.assert_allclose(fit.cov.iloc[:2, :2], np.linalg.inv(G.T @ weights @ G))
    assert fit.j_test().statistic == pytest.approx(miss @ weights @ miss) and fit.j_test().df == 2


def test_simulation_noise_is_added():
    noisy = model(lambda key, data: 0.3 * jax.random.normal(key, (4,)))
    fit = jaxii.estimate(noisy, jaxii.Targets(VALUES, COV), weighting="identity", simulations=100)
    exact = slopes(np.eye(4)) @ (COV + 0.09 / 100 * np.eye(4)) @ slopes(np.eye(4)).T
    np.testing.assert_allclose(fit.se[:2], np.diag(exact) ** 0.5, rtol=0.01)
    assert (fit.simulation_error()["simulation_share"] > 0.01).all()


def test_standard_errors_alone_give_the_worst_case(tmp_path):
    fit = jaxii.estimate(model(), jaxii.Targets(VALUES, se=dict(zip(NAMES, SE, strict=True))))
    fit.save(tmp_path / "fit.json")
    exact = slopes(np.diag(SE**-2))
    for one in (fit, jaxii.load(tmp_path / "fit.json")):
        np.testing.assert_allclose(one.se[:2], np.abs(exact) @ SE)
        total = one.delta_method(lambda p: p["a"] + p["b"])["se"]
        np.testing.assert_allclose(total, np.abs(exact.sum(0)) @ SE)
        assert "worst case" in one.summary() and np.isnan(one.j_test().pvalue)
    with pytest.raises(jaxii.OptionError, match="one restriction at a time"):
        fit.wald_test({"a": 1, "b": 2})


def test_a_calibrated_parameter_passes_on_its_error():
    plain, fit = (jaxii.estimate(model(c=se), jaxii.Targets(VALUES, COV)) for se in (None, 0.2))
    reach = -slopes(np.linalg.inv(COV)).sum(1)
    np.testing.assert_allclose(fit.sensitivity(fixed=True)["c"], reach, rtol=1e-6)
    np.testing.assert_allclose(fit.se[:2] ** 2, plain.se[:2] ** 2 + (0.2 * reach) ** 2, rtol=1e-6)
    np.testing.assert_allclose(fit.cov["c"], [*(0.04 * reach), 0.04], rtol=1e-6)
    with pytest.raises(jaxii.ModelError, match="fixed=True"):
        jaxii.Param(1.0, se=0.1)


def test_studies_and_bootstraps_draw_targets_and_calibrations():
    calibrated, targets = model(c=0.2), jaxii.Targets(VALUES, COV)
    fit = jaxii.estimate(calibrated, targets)
    table = jaxii.monte_carlo(calibrated, {"a": 1, "b": 2}, targets, replications=300).summary()[:2]
    assert (np.abs(table["bias"]) < 3.3 * table["bias_mcse"]).all()
    assert all(rate_is(rate, 0.95, 300) for rate in table["coverage"])
    assert rate_is(table["j_rejection"].iloc[0], 0.05, 300)
    np.testing.assert_allclose(fit.bootstrap(200).se[:2], fit.se[:2], rtol=3.3 / 400**0.5)


def test_an_auxiliary_model_is_fitted_to_samples_on_the_given_covariates():
    published = {"var(y)": 0.25, "y ~ x": 2.0}
    targets = jaxii.Targets(published, se=[0.02, 0.05], data=covariates())
    fit = jaxii.estimate(LINEAR, targets, LINE, fixed={"a": 0.0})
    np.testing.assert_allclose(fit.params[["b", "s"]], [2.0, 0.5], atol=0.01)
    np.testing.assert_allclose(fit.se[["b", "s"]], [0.05, 0.02], rtol=0.03)
    with pytest.raises(jaxii.DataError, match="Did you mean 'y ~ x'"):
        jaxii.estimate(LINEAR, jaxii.Targets({"y~x": 2}, se=[1], data=covariates()), LINE)


def test_a_calibration_error_reaches_a_fit_to_rows():
    def outcome(p, e, data, smooth):
        return {"y": p["b"] * p["rate"] * data["x"] + 1 + 0.5 * e}

    params = {"b": 1.0, "rate": jaxii.Param(2.0, fixed=True, se=0.1)}
    fit = jaxii.estimate(jaxii.Model(outcome, normal, params), linear_frame(), LINE)
    exact = np.hypot(0.25 / 600**0.5, fit.params["b"] / 2 * 0.1)
    assert fit.se["b"] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": VALUES | {"first": None}, "se": SE}, "missing or infinite for 'first'"),
        ({"values": VALUES, "se": {"frist": 1.0}}, "lack 'first'.*'frist' instead"),
        ({"values": VALUES, "cov": COV[:3, :3]}, r"shape \(3, 3\)"),
        ({"values": VALUES, "cov": np.triu(COV)}, "not symmetric"),
        ({"values": VALUES, "cov": 2 - np.eye(4)}, "negative eigenvalue"),
        ({"values": VALUES}, "either cov= or se="),
        ({"values": VALUES | {"thrid": 1}, "se": [1] * 5}, "no simulated statistic 'thrid'"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(jaxii.Error, match=message):
        jaxii.estimate(model(), jaxii.Targets(**arguments))


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxii.EstimationWarning")  # Some parameters are barely known.
def test_voting_reaches_the_published_criterion_from_a_random_start():
    from jaxii.examples import voting

    folder = Path(__file__).parents[3] / "shared" / "data" / "voting"
    if not folder.exists():
        pytest.skip("The published shares are not distributed with jaxii.")
    targets = jaxii.datasets.voting(folder)
    fit = jaxii.estimate(voting.MODEL, targets, weighting="diagonal")
    assert voting.exact_criterion(fit, targets) <= 161
