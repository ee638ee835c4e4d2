"""The speed-ups that rewrite a traced function leave its values alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LINE, LINEAR, linear_frame, normal

import jaxii
from jaxii._backend.random import keys
from jaxii._backend.rewriting import sharing, vectorising
from jaxii.simulation.loop import Loop

MATRIX = np.random.default_rng(0).normal(size=(4, 4)) + 4 * np.eye(4)
DRAWS = np.random.default_rng(1).normal(size=(6, 4))
# Steps from a vector to a vector: linear ones, affine ones and others, and look-alikes of each.
STEPS = [
    lambda v, x: MATRIX @ v,
    lambda v, x: v + 3.0,
    lambda v, x: v - x,
    lambda v, x: v * x,
    lambda v, x: v * v,
    lambda v, x: v / 7.0,
    lambda v, x: 7.0 / (1 + v**2),
    lambda v, x: jnp.where(MATRIX[0] > 0, v, 2.0),
    lambda v, x: jnp.where(x > 0, v, 2.0),
    lambda v, x: jnp.roll(v, 1),
    lambda v, x: v[np.array([3, 3, 0, 1])],
    lambda v, x: v[jnp.argsort(x)],
    lambda v, x: v.at[np.array([1, 1])].add(x[:2]),
    lambda v, x: v.at[1].mul(x[0]),
    lambda v, x: v.astype(int).astype(float),
    lambda v, x: jnp.cumsum(v) + v.sum(),
    lambda v, x: jnp.linalg.solve(MATRIX, v),
    lambda v, x: jnp.linalg.solve(MATRIX + jnp.diag(x**2), v),
    lambda v, x: jax.scipy.linalg.solve_triangular(MATRIX, v),
    lambda v, x: jax.scipy.linalg.solve_triangular(MATRIX + jnp.diag(x**2), v),
    lambda v, x: jax.nn.relu(v),
]


def test_gamma_draws_are_the_same_without_a_loop_over_the_elements():
    def work(words):
        return jax.random.gamma(keys.key(words, keys.FAST), jnp.array([0.4, 3.0]), (37, 2))

    words = keys.stream(0, keys.Purpose.DATA)
    fast = jax.jit(lambda words: vectorising.call(work, words))
    np.testing.assert_allclose(fast(words), work(words), rtol=1e-11)
    assert "length=74" not in str(jax.make_jaxpr(fast)(words))
    assert "random_gamma" not in str(jax.make_jaxpr(fast)(words))


def test_replacements_reach_inside_samplers_and_loops():
    def work(words):
        each = jax.random.split(keys.key(words, keys.FAST), 3)
        return {"t": jax.lax.map(lambda key: jax.random.t(key, 5.0, (4,)), each), "none": None}

    words = keys.stream(0, keys.Purpose.DATA)
    fast = jax.jit(lambda words: vectorising.call(work, words))
    np.testing.assert_allclose(fast(words)["t"], work(words)["t"], rtol=1e-9)
    assert "random_gamma" in str(jax.make_jaxpr(work)(words))
    assert "random_gamma" not in str(jax.make_jaxpr(fast)(words))


@pytest.mark.optimised
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 3), st.integers(2, 27), st.integers(1, 27), st.integers(128, 300))
def test_products_of_a_few_long_rows_in_a_loop_match_numpy(batch, first, second, length):
    random = np.random.default_rng(length)
    left, right = (random.normal(size=(2, batch, rows, length)) for rows in (first, second))

    def work(*pair):
        return jax.lax.map(lambda own: jax.vmap(jnp.inner)(*own), pair)

    fast = jax.jit(lambda *pair: vectorising.call(work, *pair, reductions=True))
    assert "dot_general" not in str(fast.trace(left, right).jaxpr)
    np.testing.assert_allclose(fast(left, right), left @ right.mT, atol=1e-11)


def test_shared_and_linear_products_leave_the_loop():
    def body(x):
        return jnp.tanh(x), MATRIX @ (jnp.tanh(x) * jnp.exp(-jnp.dot(MATRIX, MATRIX[0]) / 99))

    each, finish = sharing.divided(body, DRAWS[0])
    assert "dot_general" not in str(jax.make_jaxpr(each)(DRAWS[0]))
    own, parts = each(DRAWS[0])
    np.testing.assert_allclose([own, finish(parts)], body(DRAWS[0]))


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=4), st.integers(0, 4))
def test_a_divided_function_has_the_same_mean(steps, kept):
    def body(x):
        values = [3 * x]
        for step in steps:
            values.append(step(values[-1], x))
        return values[min(kept, len(steps))], values[-1]

    each, finish = sharing.divided(body, DRAWS[0])
    (own, parts), (first, second) = jax.vmap(each)(DRAWS), jax.vmap(body)(DRAWS)
    np.testing.assert_allclose(own, first)
    np.testing.assert_allclose(finish([p.mean(0) for p in parts]), second.mean(0), atol=1e-12)


@pytest.mark.parametrize("width", [1, 2, 3, 6])
def test_a_loop_sums_just_the_simulations_asked_for(width):
    draws = np.where(np.isin(np.arange(6), [0, 5])[:, None], np.nan, DRAWS)
    loop = Loop(lambda d: (None, MATRIX @ jnp.exp(d[0]) + 1), (draws, np.arange(6)), width)
    _, totals, sizes = loop.run(1, 5, None)
    found = loop.finish([total.sum(0) for total in totals], sizes.sum())
    np.testing.assert_allclose(found, (np.exp(DRAWS[1:5]) @ MATRIX.T + 1).sum(0))


def test_a_simulator_may_print_branch_checkpoint_and_call_back():
    seen = []

    @jax.custom_jvp
    def grown(a):
        return jax.pure_callback(np.exp, a, a, vmap_method="broadcast_all")

    grown.defjvp(lambda a, t: (grown(a[0]), grown(a[0]) * t[0]))

    def elaborate(params, draws, data, smooth):
        jax.debug.callback(lambda first: seen.append(float(first)), draws[0])
        index = jax.checkpoint(lambda b: b * data["x"])(params["b"])
        index += jax.lax.cond(draws[0] > 0, lambda a: jnp.log(grown(a)), lambda a: a, params["a"])
        return {"y": index + params["s"] * draws}

    model = jaxii.Model(elaborate, normal, {"a": 0.0, "b": 0.0, "s": jaxii.Param(1.0, lower=0)})
    fit, plain = (jaxii.estimate(m, linear_frame(), LINE, simulations=60) for m in (model, LINEAR))
    np.testing.assert_allclose([fit.params, fit.se], [plain.params, plain.se], rtol=1e-6)
    assert len(set(seen)) >= 60
