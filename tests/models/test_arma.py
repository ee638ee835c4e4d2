"""The ARMA model, against closed forms, statsmodels and exact maximum likelihood."""

import argparse

import numpy as np
import pandas as pd
import pytest
import support
from scipy.linalg import toeplitz

import jaxii
from jaxii.frames.sample import Sample
from jaxii.models import ARMA
from jaxii.papers import gallant_tauchen


def periods(count):
    return jaxii.TimeSeries({"t": np.arange(count)})


def test_paths_have_the_stationary_covariance_from_their_first_period():
    from statsmodels.tsa.arima_process import arma_acovf

    params = {"mean": 0.0, "ar1": 1.1, "ar2": -0.3, "ma1": 0.5, "ma2": 0.2, "sigma": 2.0}
    # A path is linear in its ten shocks, so unit shocks give its covariance exactly.
    loadings = ARMA("y", 2, 2).simulate(params, np.eye(10), Sample({}, {}, {}, 1, (6, 10)), None)
    expected = toeplitz(arma_acovf([1, -1.1, 0.3], [1, 0.5, 0.2], 6, sigma2=4))
    np.testing.assert_allclose(loadings["y"] @ loadings["y"].T, expected, rtol=1e-10)


def bartlett_variance(theta, order):
    """The asymptotic variance of an MA(1) coefficient matched to `order` autocorrelations."""
    first = theta / (1 + theta**2)
    rho = np.zeros(4 * order + 8)
    rho[0], rho[1] = 1, first
    k, i = np.arange(1, order + 3), np.arange(1, order + 1)[:, None]
    terms = rho[k + i] + rho[abs(k - i)] - 2 * rho[i] * rho[k]
    slope = (1 - theta**2) / (1 + theta**2) ** 2
    return 1 / (slope**2 * np.linalg.inv(terms @ terms.T)[0, 0])


def test_the_bartlett_oracle_tends_to_maximum_likelihood():
    assert bartlett_variance(0.5, 40) == pytest.approx(1 - 0.5**2)


@pytest.mark.optimised
@pytest.mark.slow
def test_ma1_through_an_autoregression_has_bartletts_variance():
    order, length, count, replications = 2, 2000, 4, 300
    table = jaxii.monte_carlo(
        ARMA("y", ar=0, ma=1),
        {"mean": 0.0, "ma1": 0.4, "sigma": 1.0},
        periods(length),
        jaxii.VAR("y", order),
        replications=replications,
        simulations=count,
    ).summary()
    row, expected = table.loc["ma1"], (1 + 1 / count) * bartlett_variance(0.4, order) / length
    assert abs(row.sd - np.sqrt(expected)) < 3.5 * row.sd_mcse
    assert row.mean_se == pytest.approx(np.sqrt(expected), rel=0.05)
    assert support.rate_is(row.coverage, 0.95, replications)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_small_sample_bias_of_an_ar1_is_removed():
    slope, length = 0.6, 50
    truth = {"mean": 0.0, "ar1": slope, "sigma": 1.0}
    study = jaxii.monte_carlo(ARMA("y"), truth, periods(length), replications=600, simulations=20)
    row = study.summary().loc["ar1"]
    kendall = -(1 + 3 * slope) / length  # the bias of least squares
    assert abs(row.bias) < 3.5 * row.bias_mcse < abs(kendall) / 2


def test_the_exact_likelihood_of_the_replication_is_that_of_statsmodels():
    from statsmodels.tsa.arima.model import ARIMA

    y = np.random.default_rng(0).normal(size=60).cumsum()
    ours, theirs = gallant_tauchen.exact_ar1(y), ARIMA(y, order=(1, 0, 0))
    point = np.array([ours["mean"], ours["ar1"], ours["sigma"] ** 2])
    assert theirs.loglike(point) == pytest.approx(theirs.fit().llf, abs=1e-4)


@pytest.mark.slow
@pytest.mark.monte_carlo
def test_theorem_2_a_nesting_score_is_as_precise_as_maximum_likelihood(capsys):
    gallant_tauchen.run(argparse.Namespace(part="efficiency", replications=20, store=None, seed=0))
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-3:]]
    assert [row[0] for row in rows] == ["mean", "ar1", "sigma"]
    assert all(0.9 < float(row[3]) < 1.1 for row in rows)


def test_start_values_are_near_the_truth_despite_gaps():
    from scipy.signal import lfilter

    y = 3 + lfilter([1, 0.4], [1, -0.7], 2 * np.random.default_rng(0).normal(size=5000))
    frame = pd.DataFrame({"t": range(5000), "y": y}).drop(range(0, 5000, 50))
    start = ARMA("y", 1, 1).start(jaxii.TimeSeries(frame, "t"))
    assert start == pytest.approx({"mean": 3, "ar1": 0.7, "ma1": 0.4, "sigma": 2}, rel=0.15)


def test_mistakes_are_named():
    with pytest.raises(jaxii.DataError, match="TimeSeries"):
        jaxii.estimate(ARMA("y"), {"y": np.arange(9.0)})
    with pytest.raises(jaxii.OptionError, match="ma must be"):
        ARMA("y", ma=-1)
    with pytest.raises(jaxii.DataError, match="too few consecutive"):
        ARMA("y", 1, 1).start(jaxii.TimeSeries({"y": np.arange(8.0)}))
    explosive = {"mean": 0, "ar1": 0.9, "ar2": 0.5, "sigma": 1}
    with pytest.raises(jaxii.ModelError, match="NaN"):
        jaxii.simulate(ARMA("y", 2), explosive, periods(5))
