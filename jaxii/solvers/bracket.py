"""The root of a scalar function in a bracket, by Chandrupatla's (1997) method."""

import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, PyTree

from jaxii.errors import ModelError, OptionError, check_count, spelled
from jaxii.solvers import roots

_JUMP = 1e-3  # A sign change that leaves this share of the function's size at the ends is no root.


class Root(NamedTuple):
    """What `root` found.

    Attributes:
        value: The root. It is NaN unless `converged`.
        converged: Whether the bracket closed on a zero.
        steps: How many times `f` was evaluated in the search.
        residual: `f` at the best point found.
        bracket: The two points between which the search ended, in increasing order.
        ends: `f` at those two.
    """

    value: Array
    converged: Array
    steps: Array
    residual: Array
    bracket: Array
    ends: Array

    @property
    def status(self) -> str:
        """The outcome in words, for a single result outside `jit`."""
        if self.converged:
            return f"Converged in {self.steps} steps."
        (low, high), (below, above) = np.asarray(self.bracket), np.asarray(self.ends)
        seen = f"f is {below:.4g} at {low:.10g} and {above:.4g} at {high:.10g}"
        if np.isnan([below, above]).any():
            return f"{seen}. Keep the bracket to where f is defined."
        if np.sign(below) == np.sign(above):
            return f"{seen}, with no change of sign between them. Widen or move the bracket."
        return (
            f"After {self.steps} steps {seen}. If it jumps there, it has no root. Otherwise raise "
            "steps=."
        )


@spelled
def root(
    f: Callable[[Array], ArrayLike],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    tolerance: float | None = None,
    steps: int = 200,
) -> Root:
    """The x between `lower` and `upper` at which `f(x)` is zero, such as a market-clearing price.

    The result has `value`, `converged`, `steps`, `residual` and `status`. The value is NaN if no
    root is found. Its derivatives, in whatever `f` refers to, come from the equation f(x) = 0 and
    not from the search.

    Args:
        f: A JAX function from a number to a number. It may call `fixed_point`.
        lower: One end of the bracket. `f` must have opposite signs at the two ends.
        upper: The other end. Both may depend on the parameters.
        tolerance: The relative error in x at which to stop. The default is 1e-10, and 1e-6 in
            float32.
        steps: The most times to evaluate `f`.

    Examples:
        The price at which a demand of `income` / p equals a supply of p, and its derivative:

        >>> def price(income):
        ...     return jaxii.dynamic.root(lambda p: income / p - p, 0.1, 10.0).value
        >>> print(price(4.0).round(3), jax.grad(price)(4.0).round(3))
        2.0 0.25
    """
    if not callable(f) or np.ndim(lower) or np.ndim(upper):
        raise ModelError(
            "Call root(f, lower, upper) with a function and two numbers. For many, use jax.vmap."
        )
    given = [end for end in (lower, upper) if not isinstance(end, jax.core.Tracer)]
    if not np.isfinite(np.array(given, float)).all():
        raise ModelError(f"The ends of the bracket must be finite, not {lower} and {upper}.")
    steps = check_count("steps", steps, 2)
    bracket = jnp.array([lower, upper], jnp.result_type(float))
    if tolerance is None:
        tolerance = 1e-10 if bracket.dtype == np.float64 else 1e-6
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be a small positive number, not {tolerance!r}.")

    def scalar(x: Array) -> Array:
        if (y := jnp.asarray(f(x), x.dtype)).size != 1:
            raise ModelError(f"f must return one number, but gave an array of shape {y.shape}.")
        return y.reshape(())

    # Tracing turns all that `f` refers to into arguments, which can then be differentiated.
    traced = jax.make_jaxpr(scalar)(bracket[0])

    def residual(x: Array, given: PyTree) -> Array:
        return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, given[1]))(x)[0]

    def inverse(x: Array, given: PyTree, error: Array) -> Array:
        return error / jax.jvp(lambda x: residual(x, given), (x,), (jnp.ones_like(x),))[1]

    constants = [jnp.asarray(constant) for constant in traced.consts]
    with jax.named_scope("differentiable"):
        held = jax.lax.stop_gradient((bracket, constants))
        last, closed = _chandrupatla(lambda x: residual(x, held), held[0], tolerance, steps)
        x, y = last.x[:2], last.y[:2]
        best, order = jnp.argmin(jnp.abs(y)), jnp.argsort(x)
        converged = closed & (jnp.abs(y[best]) <= max(_JUMP, tolerance**0.5) * last.size)
        # A search that went on had a change of sign. It can lose it at the root itself, where a
        # compiler that computes `f` twice may round it to either side of zero.
        converged &= (last.steps > 2) | (jnp.sign(y).prod() <= 0)
        value = roots.root(lambda given: given[0], residual, inverse, (x[best], constants))
        value *= jnp.where(converged, 1.0, jnp.nan)
        found = x[best]
    # Outside that scope, a fit can see whether `f` itself jumps. Unused, this costs nothing.
    left = residual(found, (None, constants))
    return Root(value, converged, last.steps, left, x[order], y[order])


class _State(NamedTuple):
    x: Array  # the newest point, the other end of the bracket, and the point that was dropped
    y: Array  # f at those
    trial: Array
    size: Array  # the larger of f's finite sizes at the first two points
    steps: Array


def _chandrupatla(
    f: Callable[[Array], Array], bracket: Array, tolerance: float, steps: int
) -> tuple[_State, Array]:
    """Inverse quadratic interpolation where the last three points allow it, and else bisection.

    The first two steps evaluate the ends, so that `f` is compiled only once.
    """
    floor = jnp.finfo(bracket.dtype).eps * jnp.abs(bracket[1] - bracket[0])  # for a root at zero

    def advance(last: _State, count: Array) -> tuple[_State, Array]:
        new = f(last.trial)
        crossed = (jnp.sign(new) != jnp.sign(last.y[0])) | (count < 2)
        order = jnp.where(crossed, jnp.array([0, 1]), jnp.array([1, 0]))
        x, y = jnp.append(last.trial, last.x[order]), jnp.append(new, last.y[order])
        (a, b, c), (fa, fb, fc) = x, y

        along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        monotone = (rise**2 < along) & ((1 - rise) ** 2 < 1 - along) & (count > 1)
        share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (
            fc - fb
        )
        best = jnp.where(jnp.abs(fa) < jnp.abs(fb), a, b)
        least = tolerance * (jnp.abs(best) + floor) / jnp.abs(b - a) / 2
        share = jnp.clip(jnp.where(monotone, share, 0.5), least, 1 - least)
        trial = jnp.where(count == 0, bracket[1], a + share * (b - a))

        size = jnp.where((count < 2) & jnp.isfinite(new), jnp.abs(new), 0.0)
        done = (count > 0) & ((least >= 0.5) | ~(jnp.sign(fa) * jnp.sign(fb) < 0))
        return _State(x, y, trial, jnp.maximum(last.size, size), count + 1), done

    blank = jnp.zeros(3, bracket.dtype)
    return roots.iterate(advance, _State(blank, blank, bracket[0], blank[0], jnp.array(0)), steps)
