"""A long program that repeats itself is run as arrays, and gives what the plain program does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxii
from benchmarks import separate_means
from jaxii._backend.rewriting import rolling

X = np.random.default_rng(0).normal(size=50)
STEPS = {
    "shift": lambda v, p, k: v + 0.1 * k,
    "own": lambda v, p, k: v * p[k % 3],
    "gate": lambda v, p, k: jnp.where(v > 0.05 * k, v, p[0]),
    "centre": lambda v, p, k: v - v.mean(),
    "sort": lambda v, p, k: jnp.sort(v),
    "lag": lambda v, p, k: jnp.concatenate([v[k % 4 :], v[: k % 4]]),
    "scan": lambda v, p, k: jnp.cumsum(v) / 10,
    "branch": lambda v, p, k: jax.lax.cond(v[0] > k / 40, jnp.sin, jnp.cos, v),
    "relu": lambda v, p, k: jax.nn.relu(v - k / 50),
    "constants": lambda v, p, k: v + np.linspace(0, k / 40, 50),
}


def rolled(function, *arguments):
    closed = jax.make_jaxpr(function)(*arguments)
    found = rolling.groups(closed, range(len(arguments)))
    assert found is not None
    return jax.jit(lambda *own: rolling.run(closed, found, own)[0])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(sorted(STEPS)), min_size=2, max_size=4))
def test_values_and_derivatives_are_those_of_the_plain_program(names):
    def statistics(p, x):
        found = []
        for k in range(40):
            v = jnp.tanh(x * p[1] + 0.01 * k) ** 2 * 2 - 1
            for name in names:
                v = STEPS[name](v, p, k)
            found.append((v * x).mean())
        return jnp.stack(found)

    point, way = np.array([0.3, 0.8, -0.5]), np.array([1.0, -2.0, 0.5])
    plain, fast = (
        jax.jvp(lambda p, f=f: f(p, X), [point], [way])
        for f in (statistics, rolled(statistics, point, X))
    )
    np.testing.assert_allclose(fast, plain, rtol=1e-11, atol=1e-13)


def test_a_covariate_is_not_stacked_with_what_has_a_derivative():
    def roots(p, x):  # The slope of a root at zero is infinite.
        return jnp.stack([jnp.sqrt(v * (k + 1.0)).mean() for k in range(40) for v in (p, x)])

    point, zeros = np.ones(3), np.zeros(3)
    slopes = jax.jacfwd(rolled(roots, point, zeros))(point, zeros)
    np.testing.assert_allclose(slopes[::2, 0], np.sqrt(np.arange(1, 41)) / 6)
    assert (slopes[1::2] == 0).all()


def test_large_arrays_are_left_apart():
    def means(x):
        return [jnp.exp(x * k).sum() for k in np.arange(100.0)]

    for size, apart in ((100, False), (100_000, True)):
        closed = jax.make_jaxpr(means)(np.zeros(size))
        assert (rolling.groups(closed, [0]) is None) == apart


@pytest.fixture(scope="module")
def shares():
    truth = {f"{name}{g}": v for g in range(2) for name, v in (("mean", g / 10), ("sd", 1.0))}
    population = np.random.default_rng(0).normal(size=(2, 50_000))
    values = separate_means.shares(truth, population, lambda u: u > 0)
    return truth, jaxii.Targets({k: float(v) for k, v in values.items()}, 1e-3 * np.eye(20))


def test_separate_shares_are_fitted_as_one_array_of_them_is(shares):
    def together(p, draws, data, smooth):
        part = smooth.step(draws[0] + 0.3 * p["mean0"], 1.0)
        scores = jnp.stack([p[f"mean{g}"] + p[f"sd{g}"] * draws[1] for g in range(2)])
        passes = smooth.step(scores[:, None] - separate_means.CUTS[:, None], 1.0)
        found = (passes * part).mean(-1) / part.mean()
        return {f"{g}.{k}": found[g, k] for g in range(2) for k in range(10)}

    def apart(p, draws, data, smooth):
        return separate_means.shares(p, draws, lambda u: smooth.step(u, 1.0))

    def draw(key, data):
        return jax.random.normal(key, (2, 500))

    truth, targets = shares
    one, other = (
        jaxii.estimate(jaxii.Model(f, draw, truth), targets, simulations=60)
        for f in (together, apart)
    )
    np.testing.assert_allclose([other.params, other.se], [one.params, one.se], rtol=1e-6)


def test_a_hard_indicator_among_separate_shares_is_noticed(shares):
    model = jaxii.Model(
        lambda p, draws, data, smooth: separate_means.shares(p, draws, lambda u: 1.0 * (u > 0)),
        lambda key, data: jax.random.normal(key, (2, 500)),
        shares[0],
    )
    assert jaxii.estimate(model, shares[1], simulations=60).plan.jacobian == "differences"
