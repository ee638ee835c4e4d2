"""Linear recursions over time, whose derivatives are further recursions of the same kind."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float


def delayed(values: Array, periods: int, before: Any = 0.0) -> Array:
    """`values` some `periods` earlier on the first axis, and `before` ahead of the start."""
    periods = min(periods, len(values))
    early = jnp.broadcast_to(before, (periods, *values.shape[1:])).astype(values.dtype)
    return jnp.concatenate([early, values[: len(values) - periods]])


def autoregress(slopes: Float[Array, "lags"], inputs: Array) -> Array:
    """y[t] = inputs[t] + Σ slopes[j]·y[t−1−j] along the first axis, from y = 0."""
    return _autoregress(slopes, inputs) if len(slopes) else inputs


def _feedback(slopes: Array, values: Array) -> Any:
    return sum(slopes[j] * delayed(values, j + 1) for j in range(len(slopes)))


def _sweep(slopes: Array, _: Any, inputs: Array, reverse: bool = False) -> Array:
    def period(past: tuple[Array, ...], now: Array) -> tuple[tuple[Array, ...], Array]:
        now = sum((slopes[j] * value for j, value in enumerate(past)), now)
        return (now, *past[:-1]), now

    return jax.lax.scan(
        period, (jnp.zeros_like(inputs[0]),) * len(slopes), inputs, reverse=reverse
    )[1]


def _solve(slopes: Array, inputs: Array) -> Array:
    """As a linear solve, the loop is never differentiated, and stays a few instructions long."""
    return jax.lax.custom_linear_solve(
        lambda values: values - _feedback(slopes, values),
        inputs,
        functools.partial(_sweep, slopes),
        functools.partial(_sweep, slopes, reverse=True),
    )


_autoregress = jax.custom_jvp(_solve)


def _autoregress_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    (slopes, inputs), (d_slopes, d_inputs) = primals, tangents
    values = _autoregress(slopes, inputs)
    if isinstance(d_inputs, SymbolicZero):
        # Lags commute with the recursion, so one more pass serves every direction of change.
        return values, _feedback(d_slopes, _autoregress(slopes, values))
    if not isinstance(d_slopes, SymbolicZero):
        d_inputs = d_inputs + _feedback(d_slopes, values)
    return values, _solve(slopes, d_inputs)


_autoregress.defjvp(_autoregress_jvp, symbolic_zeros=True)
