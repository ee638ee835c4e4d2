"""Getting from rough start values to near the data, before any score is learned."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import statsmodels.api as sm
from support import LINEAR, linear_frame

import jaxii
from jaxii.estimators.indirect import learning
from jaxii.estimators.indirect.criterion import Criterion, streams
from jaxii.estimators.indirect.estimator import Indirect
from jaxii.examples import union, volatility

pytestmark = pytest.mark.optimised


def first(model, data, units, search=None, seed=0):
    design = Indirect(auxiliary=jaxii.Learned()).set_up(model, data)
    plain = learning._with_plain(design, jaxii.Stage(10))
    return learning.first_estimate(Criterion.of(plain, streams([seed])), search, units)[0]


def pair(key, data):
    return jax.random.normal(key, (2, *data.shape))


@pytest.mark.parametrize(("seed", "search"), [(0, None), (1, None), (2, None), (0, 32), (1, 32)])
def test_a_noisy_autoregression_in_logs_ends_near_the_kalman_filter(seed, search):
    def simulate(params, draws, data, smooth):
        rho, shocks = jnp.tanh(params["rho"]), jnp.exp(params["shock"]) * draws[0]
        state = jax.lax.scan(lambda x, e: (rho * x + e,) * 2, 0.0, shocks)[1]
        return {"y": params["mean"] + state + jnp.exp(params["noise"]) * draws[1]}

    shocks, noise = np.random.default_rng(seed).normal(0, 4, size=(2, 1000))
    y = 50 + scipy.signal.lfilter([1], [1, -0.8], shocks) + noise
    model = jaxii.Model(simulate, pair, {"mean": 0.0, "rho": 0.3, "shock": 0.0, "noise": 0.0})
    mean, rho, *logs = first(model, jaxii.TimeSeries(pd.DataFrame({"y": y})), 10, search)
    best = sm.tsa.UnobservedComponents(y - y.mean(), irregular=True, autoregressive=1).fit(disp=0)
    found = [*np.exp(2 * np.array(logs[::-1])), np.tanh(rho)]
    # The training covers a few standard errors of one of the ten windows.
    np.testing.assert_array_less(np.abs(found - best.params) / best.bse, 2 * np.sqrt(10))
    assert mean == pytest.approx(y.mean(), abs=2)


@pytest.mark.parametrize("seed", range(3))
def test_wages_in_dollars_end_near_least_squares_on_their_logs(seed):
    def simulate(params, draws, data, smooth):
        mean = params["a"] + params["b"] * data["age"] + params["c"] * data["age"] ** 2
        return {"wage": jnp.exp(mean + jnp.exp(params["log_s"]) * draws[0])}

    age = 20.0 + np.arange(2000) % 45
    logs = 8 + 0.08 * age - 0.0008 * age**2 + np.random.default_rng(seed).normal(0, 0.5, 2000)
    model = jaxii.Model(simulate, pair, dict.fromkeys(["a", "b", "c", "log_s"], 0.0))
    *slopes, log_s = first(model, jaxii.Table({"age": age, "wage": np.exp(logs)}), 2000)
    terms = np.vander(age, 3, increasing=True)
    np.testing.assert_allclose(terms @ slopes, sm.OLS(logs, terms).fit().fittedvalues, atol=0.25)
    assert np.exp(log_s) == pytest.approx(0.5, abs=0.1)


def test_the_union_data_end_by_the_higher_of_their_likelihoods_two_maxima():
    panel = jaxii.Panel(jaxii.datasets.union(), unit="nr", time="year")
    *_, lag, rho = first(union.MODEL, panel, 545)
    # Halfway to the lower one, which is at lag = 0.26 and rho = 0.9.
    assert lag == pytest.approx(union.MAXIMUM_LIKELIHOOD["lag"][0], abs=1.1)
    assert rho == pytest.approx(union.MAXIMUM_LIKELIHOOD["rho"][0], abs=0.65)


@pytest.mark.slow
def test_a_false_model_is_not_led_far_away_by_a_modest_gain():
    # On these draws a search finds a somewhat lower misfit at a negative persistence.
    returns = jaxii.TimeSeries(jaxii.datasets.sp500())
    *_, persistence, _ = first(volatility.MODEL, returns, 51, seed=2)
    assert persistence == pytest.approx(volatility.MAXIMUM_LIKELIHOOD["persistence"][0], abs=0.05)


def test_the_estimate_furthest_from_the_training_is_named_whatever_its_units():
    design = Indirect(auxiliary=jaxii.Learned()).set_up(LINEAR, jaxii.Table(linear_frame()))
    labels, point = design.space.free_labels, design.start
    errors = np.where(np.arange(len(point)) == 1, 0.01, 10.0)
    lesson = learning.Training(design, point, np.diag(1 / errors), 0.0, np.zeros((2, 1)), ())
    moved = point + errors * np.where(errors < 1, 5, 2)
    assert f"above all {labels[1]!r}" in str(learning._far_from_the_training(lesson, moved))
