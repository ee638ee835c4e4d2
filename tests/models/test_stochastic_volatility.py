"""The stochastic volatility model against its closed-form moments, and on real returns."""

import numpy as np
import pytest
from scipy import stats

import jaxii
from jaxii.examples import volatility
from jaxii.models import StochasticVolatility

TRUTH = {"mean": 0.05, "ar": 0.2, "scale": 0.9, "persistence": 0.95, "volatility": 0.15}
MODEL = StochasticVolatility("ret")
PATHS = 40_000


def first_periods(model, params, periods=4):
    """Independent paths in columns."""
    unit, time = np.divmod(np.arange(PATHS * periods), periods)
    panel = jaxii.Panel({"unit": unit, "time": time}, "unit", "time")
    return jaxii.simulate(model, params, panel).ret.to_numpy().reshape(PATHS, periods).T


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.fixture(scope="module")
def returns():
    return jaxii.datasets.sp500()


@pytest.fixture(scope="module")
def default(returns):
    return jaxii.estimate(MODEL, jaxii.TimeSeries(returns), simulations=20)


def test_the_first_period_has_the_stationary_moments():
    y = first_periods(MODEL, TRUTH) - 0.05
    variance = 0.9**2 * np.exp(2 * 0.15**2 / (1 - 0.95**2)) / (1 - 0.2**2)
    assert_mean(y[0], 0)
    assert_mean(y[0] ** 2, variance)
    assert_mean(y[0] * y[1], 0.2 * variance)


def test_longer_lags_start_stationary_and_leverage_ties_returns_to_volatility():
    model = StochasticVolatility("ret", lags=0, volatility_lags=2, leverage=True, burn_in=0)
    params = {"mean": 0, "scale": 1, "persistence": [0.3, 0.6], "volatility": 0.4, "leverage": -0.5}
    y = first_periods(model, params)
    logs = np.log(np.abs(y)) + (np.euler_gamma + np.log(2)) / 2  # w plus noise of variance π²/8
    variance = 0.4**2 * (1 - 0.6) / ((1 + 0.6) * ((1 - 0.6) ** 2 - 0.3**2))
    for period in range(4):
        assert_mean(logs[period] ** 2, variance + np.pi**2 / 8)
    assert_mean(logs[0] * logs[1], variance * 0.3 / (1 - 0.6))
    assert_mean(np.sign(y[2]) * logs[3], -0.5 * 0.4 * np.sqrt(2 / np.pi))
    with pytest.raises(jaxii.ModelError, match="NaN"):
        first_periods(model, params | {"persistence": [0.5, 0.6]})


def test_heavy_tails_are_student():
    model = StochasticVolatility("ret", lags=0, errors="student", burn_in=0)
    params = {"mean": 0, "scale": 1, "persistence": 0, "volatility": 0}
    for tail, law in ((0.2, stats.t(5, scale=np.sqrt(3 / 5))), (0.0, stats.norm())):
        assert stats.kstest(first_periods(model, params | {"tail": tail}, 1)[0], law.cdf)[1] > 1e-3


@pytest.mark.slow
def test_the_defaults_recover_the_truth_through_gaps(returns):
    frame = jaxii.simulate(MODEL, TRUTH, jaxii.TimeSeries(returns))
    frame.loc[np.random.default_rng(0).random(len(frame)) < 0.05, "ret"] = np.nan
    fit = jaxii.estimate(MODEL, jaxii.TimeSeries(frame), simulations=20)
    assert fit.converged and fit.wald_test(TRUTH).pvalue > 1e-3
    assert fit.se["persistence"] < 0.02


@pytest.mark.slow
def test_fractions_and_per_cent_give_the_same_conclusions(returns, default):
    fractions = jaxii.TimeSeries(returns.assign(ret=returns.ret / 100))
    fit, units = jaxii.estimate(MODEL, fractions, simulations=20), [100, 1, 100, 1, 1]
    np.testing.assert_allclose(fit.params * units, default.params, rtol=1e-5)
    np.testing.assert_allclose(fit.se * units, default.se, rtol=1e-5)
    assert fit.j_test().statistic == pytest.approx(default.j_test().statistic, rel=1e-5)


@pytest.mark.slow
def test_emm_reproduces_an_independent_program(returns):
    score = jaxii.GARCH("ret", lags=0, intercept=False)
    fixed = {"mean": 0, "ar": 0}
    fit = jaxii.estimate(MODEL, jaxii.TimeSeries(returns), score, metric="lm", fixed=fixed)
    np.testing.assert_allclose(fit.problem.observed, [0.01733, 0.0992, 0.8880], rtol=0.005)
    for name, value in volatility.GARCH_SCORE.items():
        # Only the draws differ. With 100 simulations each, that is √(2/100) standard errors.
        assert abs(fit.params[name] - value) < 4 * np.sqrt(2 / 100) * fit.se[name]


def test_mistakes_are_named(returns):
    with pytest.raises(jaxii.DataError, match="TimeSeries"):
        jaxii.estimate(MODEL, returns)
    with pytest.raises(jaxii.DataError, match="too few"):
        jaxii.estimate(MODEL, jaxii.TimeSeries(returns[:20]))
    with pytest.raises(jaxii.DataError, match="constant"):
        jaxii.estimate(MODEL, jaxii.TimeSeries(returns.assign(ret=1.0)))
    with pytest.raises(jaxii.OptionError, match="student"):
        StochasticVolatility("ret", errors="t")
