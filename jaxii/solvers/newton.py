"""Maximising a smooth function inside JAX, differentiated through its first-order condition."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxii.params import constrain, unconstrain

Objective = Callable[[Array], Array]

_MOST_STEPS = 100


def maximise(objective: Objective, start: Array, bounds: tuple[Any, Any] | None = None) -> Array:
    """The interior maximiser of a mean log-likelihood, or NaN if Newton's method finds none."""

    def solve(_: Any, guess: Array) -> Array:
        if bounds is None:
            return climb(objective, guess)
        raw = climb(lambda raw: objective(constrain(raw, *bounds)), unconstrain(guess, *bounds))
        return constrain(raw, *bounds)

    return jax.lax.custom_root(jax.grad(objective), start, solve, tangent_solve)


def climb(objective: Objective, start: Array) -> Array:
    """Newton's method with step halving. It is invariant to the units of each parameter."""
    epsilon = jnp.finfo(start.dtype).eps

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, reach, count, _, _ = state
        value, slope, hessian = derivatives(objective, point)
        size = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
        size = jnp.where(size > 0, size, 1.0)
        curvatures, axes = jnp.linalg.eigh(-hessian / jnp.outer(size, size))
        # Where the function is not concave, taking magnitudes still gives a step uphill.
        step = axes @ (axes.T @ (slope / size) / jnp.maximum(jnp.abs(curvatures), epsilon)) / size
        reach = jnp.where(count == 0, 1 / size, reach)
        # Under separation the gain vanishes while the steps do not, so both must be small.
        settled = (slope @ step < epsilon**0.8) & (
            jnp.abs(step) < epsilon**0.25 * (jnp.abs(point) + reach)
        ).all()
        floor = value - 100 * epsilon * (1 + jnp.abs(value))

        def too_long(length: Array) -> Array:
            return ~settled & (length > 1e-12) & ~(objective(point + length * step) >= floor)

        length = jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(value))
        found = settled & (curvatures[0] > 100 * epsilon)
        return point + length * step, reach, count + 1, settled | ~(length > 1e-12), found

    first = (start, jnp.ones_like(start), 0, False, False)
    point, _, _, _, found = jax.lax.while_loop(
        lambda s: ~s[3] & (s[2] < _MOST_STEPS), advance, first
    )
    return jnp.where(found, point, jnp.nan)


def derivatives(objective: Objective, point: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian at `point`, from one trace of `objective`."""

    def with_slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(with_slope, has_aux=True)(point)
    return value, slope, hessian


def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
    """Solve a linearised first-order condition, as `jax.lax.custom_root` asks."""
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)
