"""Markov chains against quantecon, closed forms and a loop in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import quantecon
from support import within

import jaxii
from jaxii import dynamic
from jaxii.smoothing import Smooth

CHANCES = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.0, 0.0, 1.0]])


@pytest.mark.filterwarnings("ignore:The API of rouwenhorst")
@pytest.mark.parametrize("name", ["tauchen", "rouwenhorst"])
@pytest.mark.parametrize(("size", "rho"), [(2, 0.5), (7, -0.4), (7, 0.9)])
def test_chains_and_their_long_run_are_quantecons(name, size, rho):
    theirs = getattr(quantecon, name)(size, rho, 0.3, mu=2 * (1 - rho))
    states, transitions = getattr(dynamic, name)(size, rho, 0.3, mean=2)
    np.testing.assert_allclose(states, theirs.state_values, atol=1e-12)
    np.testing.assert_allclose(transitions, theirs.P, atol=1e-14)
    shares = dynamic.stationary_distribution(transitions)
    np.testing.assert_allclose(shares, theirs.stationary_distributions[0], atol=1e-12)


def moments(chain, point):
    states, transitions = chain(7, *point)
    shares = dynamic.stationary_distribution(transitions)
    return jnp.stack([shares @ states**2, (shares * states) @ transitions @ states])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_moments_have_the_right_derivatives(mode):
    def exact(p):
        return p[1] ** 2 / (1 - p[0] ** 2) * jnp.array([1, p[0]])

    point, tauchen = np.array([0.9, 0.3]), jax.jit(lambda p: moments(dynamic.tauchen, p))
    found = jax.jit(mode(lambda p: moments(dynamic.rouwenhorst, p)))(point)
    np.testing.assert_allclose(found, jax.jit(jax.jacfwd(exact))(point), 1e-10)
    expected = np.stack([tauchen(point + h) - tauchen(point - h) for h in 1e-6 * np.eye(2)], -1)
    np.testing.assert_allclose(jax.jit(mode(tauchen))(point), expected / 2e-6, 1e-6)


def test_only_a_unique_long_run_is_returned():
    np.testing.assert_allclose(dynamic.stationary_distribution(CHANCES), [0, 0, 1], atol=1e-14)
    np.testing.assert_allclose(dynamic.stationary_distribution([[0, 1], [1, 0]]), [0.5, 0.5])
    two_worlds = np.kron(np.eye(2), [[0.3, 0.7], [0.6, 0.4]])
    for transitions in (two_worlds, np.eye(4), dynamic.tauchen(4, 0.999, 1.0).transitions):
        assert np.isnan(jax.jit(dynamic.stationary_distribution)(transitions)).all()
        with pytest.raises(jaxii.ModelError, match="no unique"):
            dynamic.stationary_distribution(transitions)


def test_exact_paths_invert_each_rows_distribution_function():
    uniforms = np.random.default_rng(0).uniform(size=(6, 50))
    found = dynamic.simulate_chain(CHANCES, [0.5, 0.5, 0], uniforms, Smooth(0.0))
    chances = np.tile([0.5, 0.5, 0], (50, 1))
    for indicators, draws in zip(found, uniforms, strict=True):
        states = (chances.cumsum(1) < draws[:, None]).sum(1)
        np.testing.assert_array_equal(indicators, np.eye(3)[states])
        chances = CHANCES[states]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_smoothed_paths_have_the_chains_distribution_and_its_derivative(mode):
    def transitions(p):
        return jnp.asarray(CHANCES).at[0, :2].set([1 - p, p])

    def last(p, uniforms):
        path = dynamic.simulate_chain(transitions(p), np.eye(3)[0], uniforms, Smooth(0.02))
        return path[-1], path

    def exact(p):
        return jnp.linalg.matrix_power(transitions(p), 3)[0]

    uniforms = np.random.default_rng(0).uniform(size=(40_000, 4))
    both = jax.jit(jax.vmap(mode(last, has_aux=True), (None, 0)))
    slopes, paths = jax.device_get(both(0.3, uniforms))
    chances, changes = jax.device_get(jax.jit(lambda p: jax.jvp(exact, [p], [1.0]))(0.3))
    for draws, wanted in ((paths[:, -1], chances), (slopes, changes)):
        assert (abs(draws.mean(0) - wanted) < 4 * draws.std(0) / np.sqrt(len(draws))).all()
    np.testing.assert_allclose(paths.sum(-1), 1)
    assert paths.min() >= 0 and not paths[:, 1, 2].any()  # State 2 cannot follow state 0.


def employment(params, draws, data, smooth):
    find, lose = params["find"], params["lose"]
    transitions = jnp.array([[1 - find, find], [lose, 1 - lose]])
    first = dynamic.stationary_distribution(transitions)
    return {"works": dynamic.simulate_chain(transitions, first, draws, smooth)[..., 1]}


@pytest.mark.slow
def test_transition_probabilities_are_estimated_as_well_as_by_counting():
    start = dict.fromkeys(["find", "lose"], jaxii.Param(0.5, 0, 1))
    model = jaxii.Model(employment, lambda key, data: jax.random.uniform(key, data.shape), start)
    month, person = np.indices((10, 1000)).reshape(2, -1)
    blank = jaxii.Panel(pd.DataFrame({"person": person, "month": month}), "person", "month")
    frame = jaxii.simulate(model, {"find": 0.3, "lose": 0.1}, blank)
    fit = jaxii.estimate(model, blank.like(frame), jaxii.OLS("works ~ lag(works)", variance=False))
    counted = frame.works.groupby(frame.groupby("person").works.shift()).mean()
    assert within(fit, {"find": 0.3, "lose": 0.1})
    assert within(fit, {"find": counted[0], "lose": 1 - counted[1]}, errors=1)


def test_bad_values_are_refused_or_if_traced_give_nan():
    draws, exact = np.full(3, 0.5), Smooth(0.0)
    for call, value, message in (
        (lambda rho: dynamic.tauchen(3, rho, 1.0).transitions, 1.0, "rho must be"),
        (lambda sigma: dynamic.rouwenhorst(3, 0.5, sigma).states, -1.0, "sigma must be"),
        (dynamic.stationary_distribution, CHANCES.T, "summing to one"),
        (lambda p: dynamic.simulate_chain(p, CHANCES[0], draws, exact)[1:], CHANCES.T, "summing"),
        (lambda p: dynamic.simulate_chain(CHANCES, p, draws, exact), np.ones(3), "of initial"),
    ):
        assert np.isnan(jax.jit(call)(value)).all()
        with pytest.raises(jaxii.ModelError, match=message):
            call(value)
    assert np.isnan(dynamic.simulate_chain(CHANCES, CHANCES[2], [0.5, 1.5], exact)[1]).all()
    with pytest.raises(jaxii.ModelError, match="one_hot"):
        dynamic.simulate_chain(CHANCES, 0, draws, exact)
    with pytest.raises(jaxii.ModelError, match="square"):
        dynamic.stationary_distribution(CHANCES[:2])
    with pytest.raises(jaxii.OptionError, match="size must be"):
        dynamic.tauchen(1, 0.5, 1.0)
