"""Removing fixed effects from columns, in memory that is linear in the rows."""

import functools
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxii.numerics import linalg

Columns = Float[Array, "columns cells"]
Levels = Float[Array, "columns levels"]


class Effect(eqx.Module):
    """A dummy for each level of a factor, without the dummies.

    Attributes:
        codes: The level of each cell, in the shape of the grid.
        axis: If the levels are a panel's units or periods, the axis along which each one lies.
    """

    codes: np.ndarray
    count: int = eqx.field(static=True)
    axis: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, codes: np.ndarray) -> Self:
        """The effect with these `codes`, which are -1 in cells that will have no weight."""
        for axis in (0, 1) if codes.ndim == 2 else ():
            level = codes.max(axis, keepdims=True)
            if ((codes == level) | (codes < 0)).all() and (level >= 0).sum() == codes.max() + 1:
                return cls(np.maximum(codes, 0), level.size, axis)
        return cls(np.maximum(codes, 0), int(codes.max()) + 1, None)

    def total(self, columns: Columns) -> Levels:
        """The sum of each column in each level."""
        if self.axis is None:
            return jax.ops.segment_sum(columns.T, self.codes.ravel(), self.count).T
        return columns.reshape(len(columns), *self.codes.shape).sum(1 + self.axis)

    def spread(self, levels: Levels) -> Columns:
        """Each cell's value, from that of its level."""
        if self.axis is None:
            return levels[:, self.codes.ravel()]
        grid = jnp.expand_dims(levels, 1 + self.axis)
        return jnp.broadcast_to(grid, (len(levels), *self.codes.shape)).reshape(len(levels), -1)


def remove(effects: Sequence[Effect], columns: Columns, weights: Array) -> Columns:
    """The residuals of `columns` from a weighted regression on all the effects' dummies."""
    if not len(columns):
        return columns
    effects = sorted(effects, key=lambda effect: -effect.count)
    sizes = [effect.total(weights[None]) for effect in effects]
    inverses = [jnp.where(size > 0, 1 / jnp.where(size > 0, size, 1.0), 0.0) for size in sizes]
    if len(effects) == 1:
        return columns - effects[0].spread(effects[0].total(columns * weights) * inverses[0])

    def normal(levels: list[Levels]) -> list[Levels]:
        fitted = _fitted(effects, levels) * weights
        return [effect.total(fitted) for effect in effects]

    # The effects absorb the one that is added. It keeps the totals of a column that has no effects
    # in it from being pure rounding error, against which no solution could be judged.
    totals = [effect.total((columns + 1) * weights) for effect in effects]
    levels = jax.lax.custom_linear_solve(
        normal, totals, lambda _, right: _solve(effects, weights, inverses, right), symmetric=True
    )
    return columns + 1 - _fitted(effects, levels)


@jax.custom_jvp
def cross_products(
    effects: Sequence[Effect], fixed: Columns, simulated: Columns, weights: Array
) -> Float[Array, "columns columns"]:
    """The weighted cross-products of the `fixed` and `simulated` columns, less their effects."""
    within = residuals(effects, fixed, simulated, weights)
    return jnp.inner(within * weights, within)


@functools.partial(cross_products.defjvp, symbolic_zeros=True)
def _cross_products_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Residuals are orthogonal to the dummies, so a derivative needs no effects of its own."""
    _, fixed, _, weights = primals
    within = residuals(*primals)
    value = jnp.inner(within * weights, within)
    half = jnp.zeros_like(value)
    for rows, moved in zip(
        (slice(len(fixed)), slice(len(fixed), None)), tangents[1:3], strict=True
    ):
        if not isinstance(moved, jax.custom_derivatives.SymbolicZero):
            half = half.at[rows].set(jnp.inner(moved, within * weights))
    if not isinstance(tangents[3], jax.custom_derivatives.SymbolicZero):
        half += jnp.inner(within * tangents[3], within) / 2
    return value, half + half.T


def residuals(
    effects: Sequence[Effect], fixed: Columns, simulated: Columns, weights: Array
) -> Columns:
    """Both kinds of column less their effects. Kept apart, the fixed are shared by simulations."""
    return jnp.concatenate([remove(effects, columns, weights) for columns in (fixed, simulated)])


def _fitted(effects: Sequence[Effect], levels: Sequence[Levels]) -> Columns:
    parts = (effect.spread(own) for effect, own in zip(effects, levels, strict=True))
    return functools.reduce(jnp.add, parts)


def _solve(
    effects: Sequence[Effect], weights: Array, inverses: list[Array], right: list[Levels]
) -> list[Levels]:
    """A solution of the normal equations, which are singular, or NaN if none is found.

    The effect with most levels is eliminated exactly. Conjugate gradients find the others, in one
    step for a balanced panel and in about as many as there are periods at worst.
    """
    first, rest = effects[0], effects[1:]
    cuts, inverse = np.cumsum([e.count for e in rest])[:-1], jnp.concatenate(inverses[1:], 1)

    def totals(columns: Columns) -> Levels:
        return jnp.concatenate([effect.total(columns * weights) for effect in rest], 1)

    def means(columns: Columns) -> Levels:
        return first.total(columns * weights) * inverses[0]

    def length(levels: Levels) -> Array:
        return (levels**2 * inverse).sum(1, keepdims=True)

    scale = length(jnp.concatenate(right[1:], 1)) + (right[0] ** 2 * inverses[0]).sum(1)[:, None]
    goal = linalg.by_precision(1e-24, 1e-11) * scale

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, found, left, direction = state
        fitted = _fitted(rest, jnp.split(direction, cuts, 1))
        image, size = totals(fitted - first.spread(means(fitted))), length(left)
        move = jnp.where(size > goal, size / (direction * image).sum(1, keepdims=True), 0.0)
        left = left - move * image
        turned = left * inverse + jnp.where(size > goal, length(left) / size, 0.0) * direction
        return count + 1, found + move * direction, left, turned

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < 100 + 4 * inverse.size) & (length(state[2]) > goal).any()

    left = jnp.concatenate(right[1:], 1) - totals(first.spread(right[0] * inverses[0]))
    start: tuple[Array, ...] = jnp.array(0), jnp.zeros_like(left), left, left * inverse
    _, found, left, _ = jax.lax.while_loop(unfinished, step, start)
    others = jnp.split(jnp.where(length(left) <= goal, found, jnp.nan), cuts, 1)
    return [right[0] * inverses[0] - means(_fitted(rest, others)), *others]
