"""Weighted cross-products for many regressions at once, each product formed a single time.

A block is a set of vectors that share their weights. In general each regression is a block. In
a short balanced panel, all regressions share one block whose vectors are single periods, so
that `lag(y)` in period 3 and `y` in period 2 are the same vector.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxii._backend.dependence import SCOPE
from jaxii.auxiliary import regressors
from jaxii.auxiliary.regressors import Regression
from jaxii.frames import expressions
from jaxii.frames import sample as samples
from jaxii.frames.expressions import Read
from jaxii.frames.formula import Column, Term
from jaxii.frames.reader import Reader
from jaxii.frames.sample import Sample
from jaxii.frames.table import Table
from jaxii.numerics.linalg import Numbers

# One large matrix product does about this many multiplications in the time of one in a small.
_SHARING_GAIN = 4
Products = tuple[Array, Array, Array]


@dataclasses.dataclass(frozen=True)
class Run:
    """A product of simulated factors in some periods: one vector, or one for each period."""

    factors: Term
    periods: tuple[int, ...] | None


class Block(eqx.Module):
    """Standardised vectors: the fixed ones as numbers, the simulated ones as recipes."""

    fixed: np.ndarray
    multipliers: tuple[np.ndarray | None, ...]
    centre: np.ndarray
    scale: np.ndarray
    mask: np.ndarray
    runs: tuple[Run, ...] = eqx.field(static=True)
    periods: tuple[int, ...] | None = eqx.field(static=True)
    mentioned: tuple[str, ...] = eqx.field(static=True)
    reads: tuple[Read, ...] = eqx.field(static=True)

    def vectors(self, sample: Sample) -> tuple[Float[Array, "simulated cells"], Array]:
        """The simulated vectors of a plain sample, and the weight of each cell."""
        sample = samples.as_seen(sample, self.mentioned, self.reads)
        weights = take(sample.weights, self.periods).reshape(-1)
        rows = [jnp.zeros((0, len(weights)))]
        for run, multiplier in zip(self.runs, self.multipliers, strict=True):
            parts = [samples.evaluate(sample, factor) for factor in run.factors]
            product = jnp.broadcast_to(functools.reduce(jnp.multiply, parts), sample.shape)
            values = take(product, run.periods)
            values = values if multiplier is None else values * multiplier
            rows.append(values.reshape(-1, len(weights)))
        simulated = (jnp.concatenate(rows) - self.centre[:, None]) * (1 / self.scale)[:, None]
        # An outcome that the model hides is zero in the data, and a term may take its log.
        with jax.named_scope(SCOPE):
            usable = (
                self.mask & ((weights != 0) | jnp.isfinite(simulated))
                if sample.gates
                else self.mask
            )
        return jnp.where(usable, simulated, 0.0), weights * self.mask

    def products(self, sample: Sample) -> Products:
        """Cross-products among the fixed vectors, of the simulated with them, and among those."""

        def one(copy: Sample) -> tuple[Array, Array, Array]:
            simulated, weights = self.vectors(copy)
            return weights, *_cross(simulated, self.fixed, weights)

        weights, mixed, own = samples.over_copies(one, sample)
        return jnp.inner(self.fixed * weights, self.fixed), mixed, own


@dataclasses.dataclass(frozen=True)
class Place:
    """Where a regression's columns lie: a block, and a row of positions for each of its parts."""

    block: int
    index: tuple[tuple[int, ...], ...]


def gather(
    products: Sequence[Products], places: Sequence[Place], rows: np.ndarray, columns: np.ndarray
) -> Array:
    """For each place, the cross-products of its `rows` with its `columns`. −1 gives zeros.

    Only the tables that are read take part. Products of covariates then stay the same for all
    simulations, and products that nothing needs are never formed.
    """
    shape = len(places), max(len(place.index) for place in places), rows.shape[1], columns.shape[1]
    # Fixed and simulated tables are read apart, since only the simulated have derivatives.
    indices = np.zeros((2, *shape), int)
    tables: tuple[dict[Hashable, Array], ...] = {None: jnp.zeros(1)}, {None: jnp.zeros(1)}
    for number, place in enumerate(places):
        own, positions = products[place.block], np.array(place.index)
        left, right = positions[:, rows[number], None], positions[:, None, columns[number]]
        low, high, first = np.minimum(left, right), np.maximum(left, right), len(own[0])
        live = (rows[number, :, None] >= 0) & (columns[number] >= 0)
        for kind, table in enumerate(own):
            wanted = live & ((low >= first) * 1 + (high >= first) == kind)
            if wanted.any():
                read = tables[kind > 0]
                read.setdefault((place.block, kind), table.reshape(-1))
                start = sum(map(len, list(read.values())[: list(read).index((place.block, kind))]))
                found = (high - first * (kind > 0)) * table.shape[1] + low - first * (kind > 1)
                indices[int(kind > 0), number, : len(positions)] += (start + found) * wanted
    pairs = zip(tables, indices, strict=True)
    parts = [jnp.concatenate([*read.values()])[at].sum(1) for read, at in pairs if at.any()]
    return sum(parts[1:], parts[0])


Scaling = tuple[np.ndarray, np.ndarray]
Arrangement = tuple[tuple[Block, ...], tuple[Place, ...], list[Scaling]]


def arrange(members: Sequence[Regression], reader: Reader) -> Arrangement:
    """Blocks for some regressions, each one's place in them, and its columns' scaling."""
    shared = _shared(members, reader.table) if reader.even and members[0].mask.ndim == 2 else None
    if shared:
        return shared
    scalings = [regressors.standardise(m.observed, m.centred) for m in members]
    built = [single(i, m, *s) for i, (m, s) in enumerate(zip(members, scalings, strict=True))]
    return tuple(block for block, _ in built), tuple(place for _, place in built), scalings


def single(
    number: int, member: Regression, centre: np.ndarray, scale: np.ndarray
) -> tuple[Block, Place]:
    """Block `number`, for one regression alone. Its first fixed vector is a constant."""
    periods, columns = member.periods, member.columns
    mask = take(member.mask, periods).reshape(-1)
    moving = [i for i, column in enumerate(columns) if column.simulated]
    still = [i for i, c in enumerate(columns) if not c.simulated and c.values is not None]
    fixed = np.ones((1 + len(still), mask.size))
    for row, i in zip(fixed[1:], still, strict=True):
        values = take(columns[i].values, periods).reshape(-1)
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


def _shared(members: Sequence[Regression], table: Table) -> Arrangement | None:
    """One block for all, if every regression uses the same units in all of its periods."""
    active = [np.flatnonzero(member.mask.any(1)).tolist() for member in members]
    units = members[0].mask[active[0][0]]
    if not all((m.mask[t] == units).all() for m, t in zip(members, active, strict=True)):
        return None
    pool, centred = _Pool(table, units), all(member.centred for member in members)
    layouts, scalings, separate = [], [], 0
    for member, periods in zip(members, active, strict=True):
        own = zip(member.columns, *regressors.standardise(member.observed, centred), strict=True)
        keys, shared = zip(*(pool.add(*column, periods) for column in own), strict=True)
        layouts.append(list(zip(*keys, strict=True)))
        centres, scales = np.array(shared).T
        scalings.append((centres, scales))
        separate += len(periods) * len(keys) * sum(bool(c.simulated) for c in member.columns)
    runs = {name: Run(c.simulated, tuple(sorted(t))) for name, (c, t) in pool.moving.items() if t}
    vectors = [(name, t) for name, run in runs.items() for t in run.periods or ()]
    if len(vectors) * (len(vectors) + len(pool.still)) > _SHARING_GAIN * separate:
        return None
    position = {key: place for place, key in enumerate([*pool.still, *vectors])}
    block = Block(
        np.stack(list(pool.still.values())),
        tuple(_multiplier(pool.moving[name][0], run.periods) for name, run in runs.items()),
        np.array([pool.scalings[name][0] for name, _ in vectors]),
        np.array([pool.scalings[name][1] for name, _ in vectors]),
        units,
        tuple(runs.values()),
        (0,),
        (),
        (),
    )
    places = (Place(0, tuple(tuple(position[k] for k in part) for part in own)) for own in layouts)
    return (block,), tuple(places), scalings


class _Pool:
    """The distinct vectors of a shared block. A series and its lags share a centre and a scale."""

    def __init__(self, table: Table, units: np.ndarray):
        self.table, self.units = table, units
        self.still: dict[Hashable, np.ndarray] = {}
        self.moving: dict[Hashable, tuple[Column, set[int]]] = {}
        self.scalings: dict[Hashable, tuple[float, float]] = {}
        self._fixed(1.0)

    def add(
        self, column: Column, centre: float, scale: float, periods: list[int]
    ) -> tuple[list[Hashable], tuple[float, float]]:
        """The key of the column's vector in each of `periods`, and its centre and scale."""
        lone = column.simulated[0] if column.values is None and len(column.simulated) == 1 else None
        factor = column.factor or lone
        # Splines and dummies depend on the rows that they were built on, so a name is not enough.
        name: Hashable = column.simulated if column.values is None else id(column)
        name = factor.base if factor else name
        shift, filled = 0, []
        if lone is not None:
            base = expressions.parse(lone.base)
            reads = [(read, back + lone.shift) for read, back in base.reads]
            known = expressions.all_known(self.table.known, reads, np.ones(self.table.shape, bool))
            known = known[:, self.units]
            filled = [t for t in periods if not known[t].any()]
            if sum(known[t].all() for t in periods) + len(filled) == len(periods):
                column, shift = Column(lone.base, None, (base,)), lone.shift
            else:  # The fill applies to some units only, so this is a series of its own.
                name, filled = lone.text, []
        centre, scale = self.scalings.setdefault(name, (centre, scale))
        keys: list[Hashable] = []
        for t in periods:
            if column.simulated and t not in filled:
                self.moving.setdefault(name, (column, set()))[1].add(t - shift)
                keys.append((name, t - shift))
            else:
                values = lone.fill if lone else 1.0 if column.values is None else column.values[t]
                keys.append(self._fixed((np.asarray(values) - centre) / scale))
        return keys, (centre, scale)

    def _fixed(self, values: float | np.ndarray) -> Hashable:
        vector = np.where(self.units, values, 0.0)
        self.still.setdefault(key := vector.tobytes(), vector)
        return key


def _multiplier(column: Column, periods: tuple[int, ...] | None) -> np.ndarray | None:
    return None if column.values is None else np.nan_to_num(take(column.values, periods))


def take(values: Numbers, periods: tuple[int, ...] | None) -> Numbers:
    """Some `periods` of a grid, or all of them."""
    if periods is None:
        return values
    if periods[-1] - periods[0] == len(periods) - 1:
        return values[periods[0] : periods[-1] + 1]
    return values[np.array(periods)]


@jax.custom_jvp
def _cross(simulated: Array, fixed: Array, weights: Array) -> tuple[Array, Array]:
    return jnp.inner(simulated, fixed * weights), jnp.inner(simulated, simulated * weights)


@functools.partial(_cross.defjvp, symbolic_zeros=True)
def _cross_jvp(primals: tuple[Array, ...], tangents: tuple[PyTree, ...]) -> tuple[PyTree, PyTree]:
    """The product of the simulated vectors is symmetric, so half of its derivative suffices."""
    simulated, fixed, weights = primals
    moved, moved_fixed, moved_weights = (
        None if isinstance(t, jax.custom_derivatives.SymbolicZero) else t for t in tangents
    )
    values = _cross(*primals)
    mixed, own = map(jnp.zeros_like, values)
    if moved is not None:
        half = jnp.inner(moved, simulated * weights)
        mixed, own = jnp.inner(moved, fixed * weights), half + half.T
    if moved_weights is not None:
        shifted = simulated * moved_weights
        mixed, own = mixed + jnp.inner(shifted, fixed), own + jnp.inner(shifted, simulated)
    if moved_fixed is not None:
        mixed += jnp.inner(simulated * weights, moved_fixed)
    return values, (mixed, own)
