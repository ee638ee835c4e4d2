"""Maximising a likelihood whose maximum may lie on a bound, as a GARCH model's often does."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxii.solvers.newton import Objective, derivatives, tangent_solve

_MOST_STEPS = 200


def maximise(objective: Objective, start: Array, lower: Array, upper: Array) -> Array:
    """The maximiser within the bounds, or NaN. Elements held by a bound have zero derivative."""

    def condition(point: Array) -> Array:
        slope = jax.grad(objective)(point)
        bound = jnp.where(point <= lower, lower, upper)
        return jnp.where(_held(point, slope, lower, upper), point - bound, slope)

    def solve(_: Any, guess: Array) -> Array:
        point, found = climb(objective, guess, lower, upper)
        return jnp.where(found, point, jnp.nan)

    return jax.lax.custom_root(condition, start, solve, tangent_solve)


def climb(objective: Objective, start: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Projected, damped Newton steps, and whether they ended at a strict maximum.

    Parameters must be of order one. Equal bounds hold one fixed, so that a single compiled
    program fits a whole family of nested models.
    """
    epsilon, identity = jnp.finfo(start.dtype).eps, jnp.eye(len(start))

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, radius, count, _, _ = state
        value, slope, hessian = derivatives(objective, point)
        free = ~_held(point, slope, lower, upper)
        curvatures, axes = jnp.linalg.eigh(jnp.where(free & free[:, None], -hessian, identity))
        pull = axes.T @ (slope * free)

        def moved(damping: Any) -> Array:
            # Where the function is not concave, taking magnitudes still gives a step uphill.
            step = axes @ (pull / (jnp.abs(curvatures) + damping))
            return jnp.clip(point + step * free, lower, upper)

        settled = (pull**2 / jnp.abs(curvatures)).sum() < epsilon**0.8
        floor = value - 10 * epsilon * (1 + jnp.abs(value))
        size = jnp.linalg.norm(pull)

        # Damping by |slope| / radius keeps a step within the radius, and vanishes at the top.
        def too_long(radius: Array) -> Array:
            return ~settled & (radius > 1e-9) & ~(objective(moved(size / radius)) >= floor)

        radius = jax.lax.while_loop(too_long, lambda radius: radius / 4, radius)
        stuck = ~(radius > 1e-9) | ~jnp.isfinite(size)
        found = settled & (curvatures[0] > 10 * epsilon)
        point = jnp.where(stuck, point, moved(jnp.where(settled, epsilon, size / radius)))
        return point, jnp.minimum(3 * radius, 100.0), count + 1, settled | stuck, found

    first = jnp.clip(start, lower, upper), jnp.asarray(0.2, start.dtype), 0, False, False
    point, *_, found = jax.lax.while_loop(lambda s: ~s[3] & (s[2] < _MOST_STEPS), advance, first)
    return point, jnp.asarray(found)


def _held(point: Array, slope: Array, lower: Array, upper: Array) -> Array:
    return ((point <= lower) & (slope <= 0)) | ((point >= upper) & (slope >= 0))
