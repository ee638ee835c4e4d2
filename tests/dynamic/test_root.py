"""`dynamic.root` against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxii
from jaxii._backend import compiling
from jaxii._backend.dependence import analyse
from jaxii.dynamic import fixed_point, root


def curve(x, a, b, xp=jnp):
    return a * x**3 + xp.expm1(b * x) - 1


SOLVE = jax.jit(lambda a, b, lower, upper: root(lambda x: curve(x, a, b), lower, upper))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.floats(0, 1e3), st.floats(0.1, 20), st.floats(-20, 0), st.floats(7, 30), st.booleans())
def test_it_finds_what_brent_does_in_few_steps(a, b, lower, upper, backward):
    found = SOLVE(a, b, *((upper, lower) if backward else (lower, upper)))
    exact = brentq(curve, lower, upper, (a, b, np), xtol=1e-14, maxiter=500)
    assert found.converged and found.steps < 25
    assert found.value == pytest.approx(exact, rel=1e-9)


@pytest.mark.optimised
def test_a_value_that_rounds_to_either_side_of_zero_is_a_root():
    rough = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    solve = jax.jit(lambda a: jax.lax.map(lambda a: SOLVE(a, 0.1, 0.0, 7.0), a))
    slopes = np.linspace(1, 1000, 5000)
    found = solve.lower(slopes).compile(rough if compiling._known(rough) else None)(slopes)
    assert np.abs(curve(found.value, slopes, 0.1)).max() < 1e-8


def test_derivatives_of_any_order_and_mode_come_from_the_equation():
    def cube_root(a):
        return root(lambda x: x**3 - a, 0.0, a + 1).value

    assert jax.grad(cube_root)(8.0) == pytest.approx(1 / 12)
    assert jax.jit(jax.jacfwd(jax.grad(cube_root)))(8.0) == pytest.approx(-1 / 144)
    slopes = jax.jit(jax.vmap(jax.jacfwd(cube_root)))(np.array([1, 8.0]))
    np.testing.assert_allclose(slopes, [1 / 3, 1 / 12])


def test_the_function_may_solve_a_fixed_point():
    def rate(price):  # at which a perpetuity of one is worth this price
        worth = lambda r: fixed_point(lambda v: (1 + v) / (1 + r), 0.0).value  # noqa: E731
        return root(lambda r: worth(r) - price, 0.01, 1.0).value

    assert jax.jit(jax.value_and_grad(rate))(20.0) == pytest.approx((0.05, -1 / 400))


@pytest.mark.parametrize(
    ("f", "ends", "exact"),
    [
        (jnp.sin, (-1, 2), 0),
        (jnp.log, (0, 5), 1),
        (lambda x: x - 1, (1, 3), 1),
        (lambda x: x - 3, (1, 3), 3),
    ],
)
def test_a_root_at_zero_or_at_an_end_and_an_infinite_end(f, ends, exact):
    assert root(f, *ends).value == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize(
    ("f", "options", "words"),
    [
        (lambda x: x + 5, {}, "no change of sign"),
        (jnp.log, {}, "where f is defined"),
        (lambda x: 1 / (x - 0.3), {}, "jumps"),
        (lambda x: jnp.sign(x - 0.3) + 0.5, {}, "jumps"),
        (lambda x: jnp.exp(9 * x) - 2, {"steps": 4}, "raise steps"),
    ],
)
def test_a_failure_is_nan_and_says_why(f, options, words):
    found = root(f, -1.0, 2.0, **options)
    assert np.isnan(found.value) and not found.converged and words in found.status


def test_a_fit_sees_the_jumps_of_the_function_and_not_those_of_the_search():
    for f, jumps in ((jnp.exp, False), (lambda x: x + jnp.floor(1e4 * x) / 1e4, True)):
        (found,) = analyse(lambda a: root(lambda x: f(x) - a, 0.0, 5.0).value, 2.0, count=1)  # noqa: B023
        assert found.jumps == jumps


def test_mistakes_are_named():
    with pytest.raises(jaxii.ModelError, match="one number"):
        root(lambda x: jnp.ones(2) * x, 0, 1)
    with pytest.raises(jaxii.ModelError, match="finite"):
        root(jnp.sin, 0, np.inf)
    with pytest.raises(jaxii.ModelError, match="vmap"):
        root(jnp.sin, np.zeros(2), 1)
