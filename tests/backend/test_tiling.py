"""A large sample taken in tiles, or in recycled memory, gives what it gives whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LINE, LINEAR, linear_frame, panel, panel_frame

import jaxii
from jaxii._backend.rewriting import tiling
from jaxii.simulation import draws

UNITS = 1031  # a prime, so that the last tile is a short one
RANDOM = np.random.default_rng(0)
X, STACK = RANDOM.normal(size=(4, UNITS)), RANDOM.normal(size=(3, 4, UNITS))
MIX, TABLE = RANDOM.normal(size=(4, 4)), RANDOM.normal(size=7)


def over_time(step, v):
    return jax.lax.scan(lambda past, now: (step(past, now),) * 2, jnp.zeros(UNITS), v)[1]


# Steps from periods by units to the same. In these each unit keeps to itself.
APART = [
    lambda v: jnp.tanh(v) * X,
    lambda v: jnp.where(X > 0, v, 2.0),
    lambda v: MIX @ v,
    lambda v: (v.T @ MIX).T,
    lambda v: v - v.mean(0),
    lambda v: jnp.cumsum(v, 0),
    lambda v: jnp.roll(v, 1, 0),
    lambda v: jnp.pad(v, ((1, 0), (0, 0)))[:-1],
    lambda v: v[np.array([3, 3, 0, 1])],
    lambda v: jnp.asarray(TABLE)[(v > 0.1) * 2 + (X > 0)],
    lambda v: (v.reshape(-1) * X.reshape(-1)).reshape(v.shape),
    lambda v: v * np.arange(UNITS) / UNITS,
    lambda v: v + jnp.arange(UNITS) / UNITS,
    lambda v: v * jnp.cumsum(X, 1),
    lambda v: jax.nn.softmax(v, 0),
    lambda v: v * v.argmax(0),
    lambda v: over_time(lambda past, now: 0.5 * past + now, v),
]
# And in these it does not, though most look as if it might.
ENTANGLED = [
    lambda v: v - v.mean(1, keepdims=True),
    lambda v: v / v.max(),
    lambda v: v * v[0, 0],
    lambda v: jnp.cumsum(v, 1),
    lambda v: jnp.roll(v, 1, 1),
    lambda v: v[:, ::-1],
    lambda v: jnp.sort(v, 1),
    lambda v: jax.lax.pad(v, 0.0, ((0, 0, 0), (1, -1, 0))),
    lambda v: v[:, np.arange(UNITS) // 2],
    lambda v: v.reshape(UNITS, 4).T,
    lambda v: v.T.reshape(v.shape),
    lambda v: jax.lax.dynamic_slice(jnp.tile(v, 2), (0, 3), v.shape),
    lambda v: over_time(lambda past, now: past.mean() + now, v),
    lambda v: over_time(lambda past, now: jnp.roll(past, 1) + now, v),
    lambda v: over_time(lambda past, now: past * jnp.arange(UNITS) / UNITS + now, v),
    lambda v: jax.lax.scan(lambda past, now: (0.5 * past + now,) * 2, v[:, 0], v.T)[1].T,
]


def compare(steps):
    """Check the first two of the stack, and say whether they went in tiles."""

    def each(v):
        for step in steps:
            v = step(v)
        return jnp.tanh(jnp.inner(v, X) / UNITS), jnp.sin(v).sum() ** 2

    def tiled(stack):
        rest, arguments = tiling.summed_first(each, stack, 2, UNITS)
        used.append(rest is not each)
        return jax.vmap(rest)(jax.tree.map(lambda a: a[:2], arguments))

    used = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "_TILE_BYTES", 1)
        found = jax.jit(tiled)(STACK)
    for ours, whole in zip(found, jax.jit(jax.vmap(each))(STACK[:2]), strict=True):
        np.testing.assert_allclose(ours, whole, rtol=1e-8, atol=1e-12)
    return used[0]


def test_steps_that_keep_units_apart_go_in_tiles():
    assert compare(APART)


@pytest.mark.parametrize("place", range(len(ENTANGLED)))
def test_a_step_that_mixes_units_is_left_whole(place):
    assert not compare([ENTANGLED[place]])


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(3 * APART + ENTANGLED), min_size=1, max_size=3))
def test_any_chain_of_steps_keeps_its_sums(steps):
    assert compare(steps) == all(step in APART for step in steps)


def test_a_large_panel_has_the_same_fit_in_tiles(monkeypatch):
    tiled, original = [], tiling.summed_first

    def watched(each, *arguments):
        found = original(each, *arguments)
        tiled.append(found[0] is not each)
        return found

    monkeypatch.setattr(tiling, "summed_first", watched)
    problem = jaxii.models.DynamicProbit("y ~ x"), panel(panel_frame(units=4001))
    fit = jaxii.estimate(*problem, simulations=20)
    assert tiled == [True]
    whole = jaxii.estimate(*problem, simulations=20, batch_size=2)
    assert tiled == [True]
    np.testing.assert_allclose([fit.params, fit.se], [whole.params, whole.se], rtol=1e-7)


def test_draws_made_in_recycled_memory_are_the_same(monkeypatch):
    kept = jaxii.estimate(LINEAR, linear_frame(), LINE, simulations=60)
    spares, make = [], draws.Draws._make

    def watched(self, first, size, spare=None):
        spares.append(spare)
        return make(self, first, size, spare)

    monkeypatch.setattr(draws.Draws, "_make", watched)
    for limit in ("_KEPT_BYTES", "_RECYCLED_BYTES"):
        monkeypatch.setattr(draws, limit, 0)
    fit = jaxii.estimate(LINEAR, linear_frame(), LINE, simulations=60)
    np.testing.assert_array_equal([fit.params, fit.se], [kept.params, kept.se])
    assert {spare[0].is_deleted() for spare in spares if spare} == {True}
