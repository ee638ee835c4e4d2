"""Maximising a smooth function inside JAX, differentiated through its first-order condition.

There are two rules for damping Newton's step. Halving it ignores the units of the parameters, as a
user's likelihood needs, and lets separation show as a failure. Limiting its length needs parameters
of order one, but can stop on a bound and crosses the flat regions of a GARCH or a network.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxii.params import constrain, unconstrain
from jaxii.solvers.roots import iterate

Objective = Callable[[Array], Array]
State = tuple[Array, Array, Array]  # the point, the scale of steps, and whether it is a maximum


def maximise(
    objective: Objective, start: Array, bounds: tuple[ArrayLike, ArrayLike] | None = None
) -> Array:
    """The interior maximiser of a mean log-likelihood, or NaN if Newton's method finds none."""

    def solve(_: Objective, guess: Array) -> Array:
        if bounds is None:
            return _climb(objective, guess)
        raw = _climb(lambda raw: objective(constrain(raw, *bounds)), unconstrain(guess, *bounds))
        return constrain(raw, *bounds)

    return jax.lax.custom_root(jax.grad(objective), start, solve, _tangent_solve)


def _climb(objective: Objective, start: Array) -> Array:
    """Newton's method with step halving. It is invariant to the units of each parameter."""
    epsilon = jnp.finfo(start.dtype).eps

    def advance(state: State, count: Array) -> tuple[State, Array]:
        point, reach, _ = state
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
        return (point + length * step, reach, found), settled | ~(length > 1e-12)

    (point, _, found), _ = iterate(advance, (start, jnp.ones_like(start), jnp.array(False)), 100)
    return jnp.where(found, point, jnp.nan)


def maximise_in_box(objective: Objective, start: Array, lower: Array, upper: Array) -> Array:
    """The maximiser within the bounds, or NaN. Elements held by a bound have zero derivative."""

    def condition(point: Array) -> Array:
        slope = jax.grad(objective)(point)
        bound = jnp.where(point <= lower, lower, upper)
        return jnp.where(_held(point, slope, lower, upper), point - bound, slope)

    def solve(_: Objective, guess: Array) -> Array:
        point, found = climb_in_box(objective, guess, lower, upper)
        return jnp.where(found, point, jnp.nan)

    return jax.lax.custom_root(condition, start, solve, _tangent_solve)


def climb_in_box(
    objective: Objective, start: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Projected, damped Newton steps, and whether they ended at a strict maximum.

    Parameters must be of order one. Equal bounds hold one fixed, so that a single compiled
    program fits a whole family of nested models.
    """
    epsilon, identity = jnp.finfo(start.dtype).eps, jnp.eye(len(start))

    def advance(state: State, _: Array) -> tuple[State, Array]:
        point, radius, _ = state
        value, slope, hessian = derivatives(objective, point)
        free = ~_held(point, slope, lower, upper)
        curvatures, axes = jnp.linalg.eigh(jnp.where(free & free[:, None], -hessian, identity))
        pull = axes.T @ (slope * free)

        def moved(damping: Array) -> Array:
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
        return (point, jnp.minimum(3 * radius, 100.0), found), settled | stuck

    first = jnp.clip(start, lower, upper), jnp.asarray(0.2, start.dtype), jnp.array(False)
    (point, _, found), _ = iterate(advance, first, 200)
    return point, found


def _held(point: Array, slope: Array, lower: Array, upper: Array) -> Array:
    return ((point <= lower) & (slope <= 0)) | ((point >= upper) & (slope >= 0))


def derivatives(objective: Objective, point: Array) -> tuple[Array, Array, Array]:
    """The value, the gradient and the Hessian at `point`, from one trace of `objective`."""

    def with_slope(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(with_slope, has_aux=True)(point)
    return value, slope, hessian


def _tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
    """Solve a linearised first-order condition, as `jax.lax.custom_root` asks."""
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)
