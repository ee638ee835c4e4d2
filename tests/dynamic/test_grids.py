"""Interpolation against SciPy, and maxima on a grid against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import jaxii
from jaxii import dynamic

RANDOM = np.random.default_rng(0)
UNEVEN = np.cumsum(RANDOM.uniform(0.1, 1, 12))


@pytest.mark.parametrize("sizes", [(2,), (9,), (4, 2), (3, 5, 4)])
def test_interpolation_and_extrapolation_are_scipys(sizes):
    random = np.random.default_rng(1)
    grids = tuple(np.sort(random.normal(size=size)) for size in sizes)
    values, points = random.normal(size=(*sizes, 2)), 2 * random.normal(size=(len(sizes), 6, 7))
    theirs = RegularGridInterpolator(grids, values, bounds_error=False, fill_value=None)
    ours = dynamic.interpolate(tuple(points), grids, values)
    np.testing.assert_allclose(ours, theirs(np.moveaxis(points, 0, -1)), 1e-10)


@settings(derandomize=True, deadline=None, max_examples=12)
@given(size=st.integers(2, 70), seed=st.integers(0, 1000))
def test_every_cell_of_a_grid_of_any_size_is_found(size, seed):
    random = np.random.default_rng(seed)
    grid, values = np.cumsum(random.uniform(0.1, 1, size)), random.normal(size=size)
    points = np.concatenate([grid, (grid[1:] + grid[:-1]) / 2, [np.nan]])
    ours = dynamic.interpolate(points, grid, values)
    np.testing.assert_allclose(ours, np.interp(points, grid, values), atol=1e-12)


def test_interpolation_has_derivatives_in_its_points_its_grid_and_its_values():
    def at(p):
        return dynamic.interpolate(p[0] * jnp.array([-1, 2.2, 9]), p[1] * UNEVEN, UNEVEN ** p[2])

    point = np.array([1.1, 0.9, 0.5])
    expected = np.stack([at(point + h) - at(point - h) for h in 1e-6 * np.eye(3)], -1) / 2e-6
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(at))(point), expected, 1e-6)
    np.testing.assert_array_equal(dynamic.interpolate(UNEVEN, UNEVEN, UNEVEN**2), UNEVEN**2)


@pytest.mark.parametrize("feasible", [slice(0, 12), slice(3, 8)])
def test_a_parabola_is_maximised_exactly_inside_and_at_corners(feasible):
    allowed = np.isin(UNEVEN, UNEVEN[feasible])

    def solved(top):
        values = jnp.where(allowed, top - 3 * (UNEVEN - top) ** 2, -jnp.inf)
        return jnp.stack(dynamic.grid_maximum(UNEVEN, values))

    tops = np.linspace(-1, 9, 400)
    best = np.clip(tops, UNEVEN[feasible][0], UNEVEN[feasible][-1])
    np.testing.assert_allclose(jax.vmap(solved)(tops).T, [tops - 3 * (best - tops) ** 2, best])
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = jax.jit(jax.vmap(mode(solved)))(tops).T
        np.testing.assert_allclose(slopes, [1 + 6 * (best - tops), best == tops], atol=1e-10)


def test_the_maximum_has_no_jump_where_the_best_point_or_the_best_peak_changes():
    grid, tilts = np.linspace(0, 12, 25), np.linspace(-0.3, 0.3, 60_001)
    value = dynamic.grid_maximum(grid, np.sin(1.1 * grid) + tilts[:, None] * grid).value
    # By the envelope theorem its slope is the argmax, which is at most 12.
    assert np.abs(np.diff(value)).max() < 12.5 * (tilts[1] - tilts[0])


def test_each_state_may_have_its_own_grid_and_errors_fall_quickly_with_its_size():
    cash = np.linspace(1, 3, 50)[:, None]

    def errors(size):
        eaten = cash * np.linspace(0.01, 0.99, size)
        best = dynamic.grid_maximum(eaten, np.log(eaten) + 2 * np.log(cash - eaten))
        exact = np.log(cash / 3) + 2 * np.log(2 * cash / 3), cash / 3
        return np.abs(np.array(best) - np.array(exact)[..., 0]).max(1)

    for size in (
        20,
        200,
    ):  # The value's error is of third order in the spacing, the argmax's second.
        assert (errors(size) < [30 / size**3, 10 / size**2]).all()


@pytest.mark.parametrize("penalty", [-1e10, -np.inf])
@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_a_cliff_beside_the_best_point_raises_no_false_peak(penalty, count):
    rising = np.where(np.arange(12) < count, UNEVEN, penalty)
    best = dynamic.grid_maximum(UNEVEN, rising)
    np.testing.assert_allclose(best, [UNEVEN[count - 1]] * 2)


def test_the_growth_model_has_its_closed_form_policy_and_derivative():
    grid = np.geomspace(0.05, 0.5, 80)

    def saving(discount):
        eaten = grid[:, None] ** 0.36 - grid
        utility = np.where(eaten > 0, np.log(np.abs(eaten)), -np.inf)

        def best(value):
            return dynamic.grid_maximum(grid, utility + discount * value)

        return best(dynamic.fixed_point(lambda v: best(v).value, np.zeros(80)).value).argmax

    policy, slope = jax.jit(lambda b: jax.jvp(saving, (b,), (1.0,)))(0.95)
    spacing = np.log(grid[1] / grid[0])
    np.testing.assert_allclose(policy, 0.36 * 0.95 * grid**0.36, spacing**2)
    assert np.mean(slope / (0.36 * grid**0.36)) == pytest.approx(1, abs=2 * spacing)


def test_what_has_no_answer_is_nan_or_refused():
    values = np.array([[-np.inf] * 4, [0, 1, 0, np.nan], [0, 1, 0, -np.inf]])
    best = dynamic.grid_maximum(np.arange(4), values)
    np.testing.assert_array_equal(best, [[-np.inf, np.nan, 1], [np.nan, np.nan, 1]])
    falling = UNEVEN[::-1]
    assert np.isnan(jax.jit(dynamic.interpolate)(1.0, falling, UNEVEN))
    assert np.isnan(jax.jit(dynamic.grid_maximum)(falling, UNEVEN)).all()
    for call, message in (
        (lambda: dynamic.interpolate(1.0, falling, UNEVEN), "larger than the one before"),
        (lambda: dynamic.interpolate(1.0, UNEVEN, UNEVEN[1:]), "do not suit"),
        (lambda: dynamic.interpolate(1.0, (UNEVEN, UNEVEN), np.eye(12)), "tuple of points"),
        (lambda: dynamic.grid_maximum(UNEVEN, np.ones((12, 3))), "last axis"),
        (lambda: dynamic.grid_maximum([1.0], [1.0]), "two points"),
    ):
        with pytest.raises(jaxii.ModelError, match=message):
            call()
