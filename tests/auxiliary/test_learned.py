"""The learned score, against maximum likelihood from statsmodels and from closed forms."""

import concurrent.futures
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import PROBIT, covariates, normal, panel, panel_frame, probit_frame, rate_is, within

import jaxii
from jaxii.auxiliary.learned import training

pytestmark = pytest.mark.optimised
BRIEF = jaxii.Learned(steps=240)
slow = pytest.mark.slow


def near(fit, params, errors, distance=0.6, ratio=0.12):
    np.testing.assert_array_less(np.abs(fit.params.to_numpy() - params) / errors, distance)
    np.testing.assert_allclose(fit.se, errors, rtol=ratio)


@pytest.fixture(scope="module")
def fit():
    return jaxii.estimate(PROBIT, probit_frame(), BRIEF)


def test_a_probit_is_as_precise_as_maximum_likelihood(fit):
    best = smf.probit("y ~ x", probit_frame()).fit(disp=0, cov_type="HC0")
    near(fit, best.params.to_numpy(), best.bse.to_numpy())
    assert list(fit.statistics().index) == ["score of a", "score of b"]
    assert "learned the score" in fit.summary()


def test_the_test_on_plain_moments_is_saved(fit, tmp_path):
    assert fit.j_test().df > 0 and fit.j_test().pvalue > 0.01
    fit.save(tmp_path / "fit.json")
    assert str(jaxii.load(tmp_path / "fit.json").summary()) == str(fit.summary())


def test_a_seed_gives_one_result_whatever_else_the_frame_holds(fit):
    again = jaxii.estimate(PROBIT, probit_frame().assign(unread=1e9), BRIEF, progress=True)
    assert again.params.equals(fit.params)


def test_what_has_no_score_is_refused():
    fixed = jaxii.Model(lambda p, e, data, smooth: {"y": p["a"] * data["x"]}, None, {"a": 1.0})
    with pytest.raises(jaxii.OptionError, match="draws no shocks"):
        jaxii.estimate(fixed, probit_frame())
    targets = jaxii.Targets({"m": 0.5, "v": 1.0}, se=[0.1, 0.1], data=covariates())
    with pytest.raises(jaxii.OptionError, match="needs rows of data"):
        jaxii.estimate(PROBIT, targets, jaxii.Learned())


@slow
def test_a_wrong_model_is_rejected_in_words():
    frame = covariates()
    noise = np.random.default_rng(3).normal(size=len(frame))
    frame["y"] = (frame.x + frame.x**2 - 0.7 + noise > 0).astype(int)
    fit = jaxii.estimate(PROBIT, frame, BRIEF)
    assert fit.j_test().pvalue < 1e-4 and "rejects the model" in fit.summary()


@slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_wrong_model_still_ends_near_its_maximum_likelihood(seed):
    # The data's likelihood curves twice as much as the information says, so Fisher scoring swings.
    model = jaxii.Model(
        lambda p, e, data, smooth: {"u": p["a"] + e[0], "v": p["a"] ** 2 + e[1]},
        lambda key, data: jax.random.normal(key, (2, *data.shape)),
        {"a": 0.5},
    )
    u, v = np.random.default_rng(seed).normal([[0.3], [-0.6]], size=(2, 500))
    roots = np.roots([2, 0, 1 - 2 * v.mean(), -u.mean()])
    best = roots[np.isreal(roots)].real.item()
    found = jaxii.estimate(model, {"u": u, "v": v}, BRIEF, seed=seed)
    assert abs(found.params["a"] - best) < 0.6 * found.se["a"]


@slow
def test_a_bootstrap_and_a_study_reuse_the_network(fit):
    with mock.patch.object(training, "Trainer", wraps=training.Trainer) as trainers:
        assert fit.bootstrap(2, kind="resample").failures.empty and not trainers.called
        design = PROBIT, {"a": 0.3, "b": 1.0}, covariates, BRIEF
        assert jaxii.monte_carlo(*design, replications=3, simulations=20).failures.empty
    assert trainers.call_count == 1


@slow
@pytest.mark.monte_carlo
def test_a_bootstrap_has_the_fits_errors_and_a_study_covers(fit):
    errors = fit.bootstrap(30, kind="resample").se
    np.testing.assert_allclose(errors, fit.se, rtol=3.3 / np.sqrt(2 * 30))
    truth = {"a": 0.3, "b": 1.0}
    study = jaxii.monte_carlo(PROBIT, truth, covariates, BRIEF, replications=30, simulations=20)
    assert study.failures.empty
    assert all(rate_is(rate, 0.95, 30) for rate in study.summary()["coverage"])


@slow
def test_weights_clusters_and_the_users_own_statistics():
    frame = probit_frame().assign(w=np.tile([1.0, 3.0], 300), pair=np.arange(600))
    twice = pd.concat([frame, frame])
    fit = jaxii.estimate(PROBIT, twice, BRIEF, weights="w", cluster="pair")
    family = sm.families.Binomial(sm.families.links.Probit())
    best = smf.glm("y ~ x", frame, family=family, var_weights=frame.w).fit(cov_type="HC0")
    near(fit, best.params.to_numpy(), best.bse.to_numpy())
    own = jaxii.Moments(lambda data: {"curve": data["y"] * data["x"] ** 2})
    both = jaxii.estimate(PROBIT, probit_frame(), jaxii.Stack([BRIEF, own]))
    assert both.j_test().df == 1 and within(both, {"a": 0.3, "b": 1.0})


def cauchy(params, draws, data, smooth):
    return {"y": params["a"] + params["s"] * jnp.tan(jnp.pi * (draws - 0.5))}


@slow
def test_the_default_finds_a_cauchy_in_dollars_from_far_away():
    start = {"a": 0.0, "s": jaxii.Param(1.0, lower=0)}
    model = jaxii.Model(cauchy, lambda key, data: jax.random.uniform(key, data.shape), start)
    y = 40_000 + 5_000 * np.random.default_rng(0).standard_cauchy(2000)
    fit = jaxii.estimate(model, pd.DataFrame({"y": y}))
    best = scipy.stats.cauchy.fit(y)
    near(fit, best, np.full(2, best[1] * np.sqrt(2 / len(y))))


@slow
def test_an_unbalanced_panel_is_as_precise_as_simulated_likelihood():
    frame = panel_frame()
    data = panel(frame[frame.t <= 3 + frame.id % 3])
    model = jaxii.models.DynamicProbit("y ~ 0 + x")
    fit, best = (
        jaxii.estimate(model, data, jaxii.Learned(1200)),
        jaxii.sml(model, data, simulations=200),
    )
    near(fit, best.params.to_numpy(), best.se.to_numpy(), 1.0, 0.2)


def moving_average(params, draws, data, smooth):
    return {"y": params["sigma"] * (draws[1:] + params["theta"] * draws[:-1])}


@slow
def test_a_moving_average_is_as_precise_as_the_kalman_filter():
    start = {"theta": jaxii.Param(0.0, lower=-1, upper=1), "sigma": jaxii.Param(1.0, lower=0)}
    model = jaxii.Model(
        moving_average, lambda key, d: jax.random.normal(key, (d.shape[0] + 1,)), start
    )
    shocks = np.random.default_rng(0).normal(size=1001)
    y = 2 * (shocks[1:] + 0.6 * shocks[:-1])
    fit = jaxii.estimate(model, jaxii.TimeSeries(pd.DataFrame({"y": y})), jaxii.Learned(1200))
    theta, variance = sm.tsa.ARIMA(y, order=(0, 0, 1), trend="n").fit().params
    errors = np.sqrt([(1 - theta**2) / 1000, variance / 2000])
    near(fit, [theta, np.sqrt(variance)], errors, 1.0, 0.2)
    assert "spread across simulations" in fit.summary().details["Covariance"]
    np.testing.assert_allclose(fit.conf_int().mean(axis=1), fit.params)  # The series is long.


@slow
def test_rows_that_the_model_cannot_produce_are_named():
    censored = lambda p, e, data, smooth: {"y": jnp.maximum(p["a"] + e, 0)}  # noqa: E731
    y = np.maximum(0.5 + np.random.default_rng(0).normal(size=600), 0)
    y[:2] = -9
    with pytest.warns(jaxii.SimulationWarning, match="In 2 rows 'y' lies where the simulations"):
        jaxii.estimate(jaxii.Model(censored, normal, {"a": 0.0}), pd.DataFrame({"y": y}), BRIEF)


def counts(params, rng, data):
    return {"y": rng.poisson(np.exp(params["a"] + params["b"] * data["x"]))}


@slow
def test_plain_python_gives_the_same_on_an_executor():
    frame = covariates()
    frame["y"] = np.random.default_rng(1).poisson(np.exp(0.5 + 0.4 * frame.x))
    model = jaxii.ExternalModel(counts, {"a": 0.0, "b": 0.0})
    with jaxii.errors.quietly(), concurrent.futures.ThreadPoolExecutor(2) as pool:
        fit = jaxii.estimate(model, frame, BRIEF)
        assert jaxii.estimate(model, frame, BRIEF, executor=pool).params.equals(fit.params)
    best = smf.poisson("y ~ x", frame).fit(disp=0, cov_type="HC0")
    near(fit, best.params.to_numpy(), best.bse.to_numpy(), 1.0, 0.25)


@slow
def test_rows_with_extreme_covariates_do_not_blunt_the_score():
    # With the variance known, least squares is maximum likelihood. A few rows carry b.
    model = jaxii.Model(
        lambda p, e, data, smooth: {"y": p["a"] + p["b"] * data["x"] + e},
        normal,
        {"a": 0.0, "b": 0.0},
    )
    x, noise = np.random.default_rng(0).normal(size=(2, 800))
    frame = pd.DataFrame({"x": np.exp(x), "y": 1 + 0.5 * np.exp(x) + noise})
    best = smf.ols("y ~ x", frame).fit(cov_type="HC0")
    fit = jaxii.estimate(model, frame, jaxii.Learned(600), covariance="independent")
    near(fit, best.params.to_numpy(), best.bse.to_numpy(), 0.3, 0.05)


@slow
@pytest.mark.monte_carlo
@pytest.mark.filterwarnings("ignore:The normal interval of 'rho'")  # so near a unit root
def test_a_persistent_series_is_not_rejected_by_its_plain_moments():
    def simulate(params, draws, data, smooth):
        return {"y": jax.lax.scan(lambda y, e: (params["rho"] * y + e,) * 2, 0.0, draws)[1]}

    model = jaxii.Model(simulate, normal, {"rho": jaxii.Param(0.9, lower=-1, upper=1)})
    rejected = []
    for seed in range(8):
        y = scipy.signal.lfilter([1], [1, -0.98], np.random.default_rng(seed).normal(size=600))
        fit = jaxii.estimate(model, jaxii.TimeSeries(pd.DataFrame({"y": y})), BRIEF, seed=seed)
        rejected.append(fit.j_test().pvalue < 0.01)
    assert sum(rejected) <= 1  # Two or more have a chance of 0.003.
