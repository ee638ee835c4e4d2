"""Gallant and Tauchen's three cases, by quadrature and by simulation, and their weightings."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import jaxii
from jaxii._backend.random import keys

POSITIVE = jaxii.Param(0.5, lower=0)


@given(st.integers(1, 12), st.integers(1, 3), st.data())
@settings(derandomize=True, deadline=None, max_examples=30)
def test_the_rule_is_exact_for_low_powers(nodes, dimensions, data):
    points, weights = jaxii.gauss_hermite(nodes, dimensions)
    assert points.shape == (dimensions, nodes**dimensions)[dimensions == 1 :]
    powers = [data.draw(st.integers(0, 2 * nodes - 1)) for _ in range(dimensions)]
    values = (np.atleast_2d(points).T ** powers).prod(1)
    exact = math.prod(0 if p % 2 else math.prod(range(1, p, 2)) for p in powers)
    assert abs(weights @ values - exact) <= 1e-11 * (1 + weights @ np.abs(values))


def test_the_rule_refuses_bad_sizes():
    with pytest.raises(jaxii.OptionError, match="nodes"):
        jaxii.gauss_hermite(0)
    with pytest.raises(jaxii.ResourceError, match="fewer nodes"):
        jaxii.gauss_hermite(20, 20)


def lognormal(params, draws, data, smooth):
    return {"y": jnp.exp(params["a"] + params["b"] * data["x"] + params["s"] * draws)}


def lognormal_integrated(params, draws, data, smooth):
    shock, weights = jaxii.gauss_hermite(12)
    return jaxii.Weighted(lognormal(params, shock[:, None], data, smooth), weights[:, None])


def test_case_1_by_quadrature_is_the_closed_form_and_simulation_agrees():
    start, frame = {"a": 0.0, "b": 0.0, "s": POSITIVE}, support.covariates()
    noise = np.random.default_rng(1).normal(size=len(frame))
    frame["y"] = np.exp(0.2 + 0.3 * frame.x + 0.4 * noise)
    exact, drawn = (  # The plain sandwich, since only a model with draws can give it a floor.
        jaxii.estimate(model, frame, support.LINE, metric="lm", covariance="independent")
        for model in (
            jaxii.Model(lognormal_integrated, None, start),
            jaxii.Model(lognormal, support.normal, start),
        )
    )
    # Three scores for three parameters: the fit equates the means of y, xy and y².
    a, b, s = exact.params
    mean = np.exp(a + b * frame.x + s**2 / 2)
    for model, data in (
        (mean, frame.y),
        (frame.x * mean, frame.x * frame.y),
        (mean**2 * np.exp(s**2), frame.y**2),
    ):
        assert model.mean() == pytest.approx(data.mean(), rel=1e-6)
    # A hundred simulations leave noise of a tenth of a standard error.
    assert ((drawn.params - exact.params).abs() < 0.35 * exact.se).all()
    np.testing.assert_allclose(drawn.se, exact.se, rtol=0.05)


def stationary_pair(params, draws, data, smooth):
    (first, second), weights = jaxii.gauss_hermite(3, dimensions=2)
    before = params["sigma"] / jnp.sqrt(1 - params["ar1"] ** 2) * first
    now = params["ar1"] * before + params["sigma"] * second
    outcomes = {"y": params["mean"] + now[:, None], "before": params["mean"] + before[:, None]}
    return jaxii.Weighted(outcomes, weights[:, None])


def test_case_2_by_quadrature_over_the_stationary_law_gives_least_squares():
    y = 1 + lfilter([1], [1, -0.6], np.random.default_rng(2).normal(size=601))[100:]
    series = jaxii.TimeSeries({"y": y[1:], "before": y[:-1]})
    start = {"mean": 0.0, "ar1": jaxii.Param(0.0, -1, 1), "sigma": POSITIVE}
    model = jaxii.Model(stationary_pair, None, start)
    fit = jaxii.estimate(model, series, jaxii.OLS("y ~ before"), metric="lm")
    slope, constant = np.polyfit(y[:-1], y[1:], 1)
    sigma = np.std(y[1:] - constant - slope * y[:-1])
    np.testing.assert_allclose(fit.params, [constant / (1 - slope), slope, sigma], rtol=1e-5)
    assert fit.se["ar1"] == pytest.approx(np.sqrt((1 - slope**2) / 500), rel=0.2)


def trending(params, draws, data, smooth):
    """Case 3: a fixed start, and a regressor that trends."""

    def step(before, push):
        return (params["lag"] * before + push,) * 2

    return {"y": jax.lax.scan(step, 0.0, params["b"] * data["x"] ** 2 + draws)[1]}


TRENDING = jaxii.Model(trending, support.normal, {"lag": jaxii.Param(0.0, -1, 1), "b": 1.0})
TRUTH = {"lag": 0.5, "b": 2.0}
PERIODS = jaxii.TimeSeries(pd.DataFrame({"x": np.linspace(0, 2, 300)}))
# This score generator misses the curve in x, so Assumption 1 fails.
WRONG = jaxii.OLS("y ~ x + lag(y, fill=0)")


def regressors(y, x):
    before = np.concatenate([0 * y[..., :1], y[..., :-1]], -1)
    return np.stack(np.broadcast_arrays(1.0, x, before), -2)


def scores(theta, y, x):
    """The Gaussian regression's score in each period, in its last axis."""
    (slopes, variance), terms = theta, regressors(y, x)
    error = (y - slopes @ terms)[..., None, :]
    return np.concatenate([terms * error, (error**2 / variance - 1) / 2], -2) / variance


def long_run(series, bandwidth):
    total = series @ series.T
    for lag in range(1, bandwidth):
        x = lag / bandwidth
        weight = 1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * (1 - x) ** 3
        product = series[:, lag:] @ series[:, :-lag].T
        total = total + weight * (product + product.T)
    return total


@pytest.mark.parametrize(
    ("lags", "corrected"),
    [(None, False), (5, False), (None, True), (5, True)],
    ids=["20", "23", "28", "30"],
)
def test_case_3_weightings_match_a_direct_computation(lags, corrected):
    frame, count = jaxii.simulate(TRENDING, TRUTH, PERIODS), 10
    covariance = jaxii.Covariance("parzen" if lags else "independent", lags, corrected)
    fit = jaxii.estimate(
        TRENDING,
        jaxii.TimeSeries(frame),
        WRONG,
        metric="lm",
        covariance=covariance,
        simulations=count,
    )
    assert fit.converged and support.within(fit, TRUTH)

    x, y, rows = frame.x.to_numpy(), frame.y.to_numpy(), len(frame)
    fitted, squares = np.linalg.lstsq(regressors(y, x).T, y)[:2]
    theta = fitted, squares[0] / rows
    root = keys.stream(0, keys.Purpose.SIMULATION)
    draws = np.array([
        jax.random.normal(keys.simulation_key(root, s, keys.FAST, "independent"), (rows,))
        for s in range(count)
    ])  # fmt: skip

    def simulated(point):
        return scores(theta, lfilter([1], [1, -point[0]], point[1] * x**2 + draws), x).mean(0)

    point = fit.params.to_numpy()
    series = scores(theta, y, x) - corrected * simulated(point)
    series -= series.mean(1, keepdims=True)
    # With the simulated mean taken out, the simulation noise is in the series already.
    omega = long_run(series, (lags or 0) + 1) / (rows * (rows - 1))
    omega *= 1 if corrected else 1 + 1 / count
    np.testing.assert_allclose(fit.statistics().se, np.sqrt(np.diag(omega)), rtol=1e-6)

    steps = 1e-6 * np.eye(2)
    slopes = np.array([(simulated(point + h) - simulated(point - h)).mean(1) for h in steps]) / 2e-6
    efficient = np.linalg.inv(slopes @ np.linalg.solve(omega, slopes.T))
    # The fit is weighted by Ω at a first estimate, so its sandwich is near this and not on it.
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(efficient)), rtol=0.01)
    moments = simulated(point).mean(1)
    direct = moments @ np.linalg.solve(omega, moments)
    assert fit.j_test().statistic == pytest.approx(direct, rel=0.02, abs=0.02)
