"""Weighted cross-products for many regressions at once, each product formed a single time.

A block is a set of vectors that share their weights. In general each regression is a block. In
a short balanced panel, all regressions share one block whose vectors are single periods, so
that `lag(y)` in period 3 and `y` in period 2 are the same vector.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxii.auxiliary import regressors
from jaxii.auxiliary.regressors import Regression
from jaxii.data import expressions, sample as samples
from jaxii.data.expressions import Read
from jaxii.data.formula import Column, Term
from jaxii.data.sample import Sample

# One large matrix product does about this many multiplications in the time of one in a small.
_SHARING_GAIN = 4


@dataclasses.dataclass(frozen=True)
class Run:
    """A product of simulated factors in some periods: one vector, or one for each period."""

    factors: Term
    periods: tuple[int, ...] | None


class Block(eqx.Module):
    """Standardised vectors: the fixed ones as numbers, the simulated ones as recipes."""

    fixed: Any
    multipliers: tuple[Any, ...]
    centre: Any
    scale: Any
    mask: Any
    runs: tuple[Run, ...] = eqx.field(static=True)
    periods: tuple[int, ...] | None = eqx.field(static=True)
    mentioned: tuple[str, ...] = eqx.field(static=True)
    reads: tuple[Read, ...] = eqx.field(static=True)

    def vectors(self, sample: Sample) -> tuple[Float[Array, "simulated cells"], Array]:
        """The simulated vectors of a plain sample, and the weight of each cell."""
        sample = samples.as_seen(sample, self.mentioned, self.reads)
        weights = _take(sample.weights, self.periods).reshape(-1)
        rows = [jnp.zeros((0, len(weights)))]
        for run, multiplier in zip(self.runs, self.multipliers, strict=True):
            parts = [samples.evaluate(sample, factor) for factor in run.factors]
            product = jnp.broadcast_to(functools.reduce(jnp.multiply, parts), sample.shape)
            values = _take(product, run.periods)
            values = values if multiplier is None else values * multiplier
            rows.append(values.reshape(-1, len(weights)))
        simulated = (jnp.concatenate(rows) - self.centre[:, None]) * (1 / self.scale)[:, None]
        return jnp.where(self.mask, simulated, 0.0), weights * self.mask

    def products(self, sample: Sample) -> tuple[Array, Array]:
        """Cross-products among the fixed vectors, and of the simulated vectors with all."""

        def one(copy: Sample) -> tuple[Array, Array]:
            simulated, weights = self.vectors(copy)
            return weights, _cross(simulated, self.fixed, weights)

        weights, moving = samples.over_copies(one, sample)
        return (self.fixed * weights) @ self.fixed.T, moving


@dataclasses.dataclass(frozen=True)
class Place:
    """Where a regression's columns lie: a block, and a row of positions for each of its parts."""

    block: int
    index: tuple[tuple[int, ...], ...]

    def gather(self, products: tuple[Array, Array], rows: Any, columns: Any) -> Array:
        """The regression's cross-products of some of its columns with others."""
        fixed, moving = products
        index = np.array(self.index)
        left, right = index[:, rows, None], index[:, None, columns]
        low, high = np.minimum(left, right), np.maximum(left, right)
        if high.max() < len(fixed):  # The same for all simulations, and so is whatever follows.
            return fixed[high, low].sum(0)
        padded = jnp.pad(fixed, ((0, 0), (0, len(moving))))
        return jnp.concatenate([padded, moving]).reshape(-1)[high * padded.shape[1] + low].sum(0)


Scaling = tuple[np.ndarray, np.ndarray]


def arrange(
    members: Sequence[Regression], even: bool
) -> tuple[tuple[Block, ...], tuple[Place, ...], list[Scaling]]:
    """Blocks for some regressions, each one's place in them, and its columns' centres and scales."""
    shared = _shared(members) if even and members[0].mask.ndim == 2 else None
    if shared:
        return shared
    scalings = [regressors.standardise(m.observed, m.centred) for m in members]
    built = [_own(i, m, *s) for i, (m, s) in enumerate(zip(members, scalings, strict=True))]
    return tuple(block for block, _ in built), tuple(place for _, place in built), scalings


def _own(number: int, member: Regression, centre: Any, scale: Any) -> tuple[Block, Place]:
    periods, columns = member.periods, member.columns
    mask = _take(member.mask, periods).reshape(-1)
    moving = [i for i, column in enumerate(columns) if column.simulated]
    still = [i for i, c in enumerate(columns) if not c.simulated and c.values is not None]
    fixed = np.ones((1 + len(still), mask.size))
    for row, i in zip(fixed[1:], still, strict=True):
        values = _take(columns[i].values, periods).reshape(-1)
        row[:] = np.where(mask, (values - centre[i]) / scale[i], 0.0)
    block = Block(
        fixed,
        tuple(_multiplier(columns[i], periods) for i in moving),
        centre[moving],
        scale[moving],
        mask,
        tuple(Run(columns[i].simulated, periods) for i in moving),
        periods,
        member.mentioned,
        member.reads,
    )
    position = {column: 1 + place for place, column in enumerate(still + moving)}
    return block, Place(number, (tuple(position.get(i, 0) for i in range(len(columns))),))


def _shared(members: Sequence[Regression]) -> Any:
    """One block for all, if every regression uses the same units in all of its periods."""
    active = [np.flatnonzero(member.mask.any(1)).tolist() for member in members]
    units = members[0].mask[active[0][0]]
    if not all((m.mask[t] == units).all() for m, t in zip(members, active, strict=True)):
        return None
    centred = all(member.centred for member in members)
    still: dict[Hashable, Any] = {("Intercept", 0): 1.0}
    moving: dict[str, tuple[Column, set[int]]] = {}
    scalings: dict[str, tuple[float, float]] = {}
    layouts, separate = [], 0
    for member, periods in zip(members, active, strict=True):
        sources = [_source(column, member) for column in member.columns]
        own = regressors.standardise(member.observed, centred)
        for (name, column, shift), centre, scale in zip(sources, *own, strict=True):
            centre, scale = scalings.setdefault(name, (centre, scale))
            if column.simulated:
                moving.setdefault(name, (column, set()))[1].update(t - shift for t in periods)
            for t in () if column.simulated or column.values is None else periods:
                if (name, t - shift) not in still:
                    still[name, t - shift] = np.where(units, (column.values[t] - centre) / scale, 0)
        layouts.append((periods, sources))
        separate += len(periods) * len(sources) * sum(bool(c.simulated) for c in member.columns)
    runs = {name: Run(c.simulated, tuple(sorted(times))) for name, (c, times) in moving.items()}
    vectors = [(name, t) for name, run in runs.items() for t in run.periods or ()]
    if len(vectors) * (len(vectors) + len(still)) > _SHARING_GAIN * separate:
        return None
    position = {key: place for place, key in enumerate([*still, *vectors])}
    block = Block(
        np.stack([np.broadcast_to(values, units.shape) for values in still.values()]),
        tuple(_multiplier(moving[name][0], run.periods) for name, run in runs.items()),
        np.array([scalings[name][0] for name, _ in vectors]),
        np.array([scalings[name][1] for name, _ in vectors]),
        units,
        tuple(runs.values()),
        (0,),
        (),
        (),
    )
    places = tuple(
        Place(0, tuple(tuple(position.get((n, t - k), 0) for n, _, k in sources) for t in periods))
        for periods, sources in layouts
    )
    return (block,), places, [tuple(np.array([scalings[n] for n, _, _ in s]).T) for _, s in layouts]


def _source(column: Column, member: Regression) -> tuple[str, Column, int]:
    """A name that equal series share, the column to evaluate, and how far `column` lags it."""
    if column.values is None and len(column.simulated) == 1:
        factor = column.simulated[0]
        base = Column(factor.base, None, (expressions.parse(factor.base),))
        return factor.base, base, factor.shift
    if column.factor is not None:
        return column.factor.base, column, column.factor.shift
    # Splines and dummies depend on the rows that they were built on, so they are not shared.
    return f"{column.name} {id(member)}" if column.values is not None else column.name, column, 0


def _multiplier(column: Column, periods: tuple[int, ...] | None) -> np.ndarray | None:
    return None if column.values is None else np.nan_to_num(_take(column.values, periods))


def _take(values: Any, periods: tuple[int, ...] | None) -> Any:
    if periods is None:
        return values
    if periods[-1] - periods[0] == len(periods) - 1:
        return values[periods[0] : periods[-1] + 1]
    return values[np.array(periods)]


@jax.custom_jvp
def _cross(simulated: Array, fixed: Array, weights: Array) -> Array:
    return jnp.concatenate([simulated @ (fixed * weights).T, simulated @ (simulated * weights).T], 1)


@functools.partial(_cross.defjvp, symbolic_zeros=True)
def _cross_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The product of the simulated vectors is symmetric, so half of its derivative suffices."""
    simulated, fixed, weights = primals
    moved, moved_fixed, moved_weights = (
        None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in tangents
    )
    value = _cross(*primals)
    change = jnp.zeros_like(value)
    if moved is not None:
        half = moved @ (simulated * weights).T
        change += jnp.concatenate([moved @ (fixed * weights).T, half + half.T], 1)
    if moved_weights is not None:
        change += (simulated * moved_weights) @ jnp.concatenate([fixed, simulated]).T
    if moved_fixed is not None:
        change = change.at[:, : len(fixed)].add((simulated * weights) @ moved_fixed.T)
    return value, change
