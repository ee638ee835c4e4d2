"""Weighted quantiles, by group."""

import dataclasses
import numbers
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxii.auxiliary import groups, regressors
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel, ByUnit, Labels, Vector
from jaxii.errors import DataError, IdentificationError, OptionError, spelled
from jaxii.frames import expressions, formula
from jaxii.frames import sample as samples
from jaxii.frames.expressions import Expression
from jaxii.frames.reader import Reader
from jaxii.frames.sample import Sample
from jaxii.numerics import linalg

# Both are in standard errors of a quantile's rank, √(q(1 − q)/n).
_REACH = 2.0  # how far a simulated quantile looks to either side
_MASS = 3.0  # the share of rows that one value must hold to be a mass point
_VALUE_BITS = 37  # the fewest that a packed key may keep of a value: seven decimal digits


@dataclasses.dataclass(frozen=True, init=False)
class Quantiles(Auxiliary):
    """Weighted quantiles, such as the median of wealth in each age group.

    In the data, a quantile is the least value at which the share of weight reaches `q`, or the
    midpoint of two values if the share between them is exactly `q`. In a simulation it is an
    average of the few values around that one, so that it moves smoothly with the parameters.

    Args:
        column: A column, or an expression such as `"log(wealth)"` or `"y - lag(y)"`.
        q: A number between 0 and 1, or a list of them.
        by: An observed column, or a list of them. Each combination of their values is a group,
            with quantiles of its own.

    Examples:
        With `by="age"`, the names would be `q0.1(ret) [age=30]` and so on.

        >>> data = jaxii.TimeSeries(jaxii.datasets.sp500(), "date")
        >>> auxiliary = jaxii.Quantiles("ret", q=[0.1, 0.75, 0.9])
        >>> observed = jaxii.Problem(jaxii.models.ARMA("ret"), data, auxiliary).observed
        >>> observed.round(1).to_dict()
        {'q0.1(ret)': -1.3, 'q0.75(ret)': 0.6, 'q0.9(ret)': 1.2}
    """

    column: str
    q: tuple[float, ...]
    by: tuple[str, ...]

    @spelled
    def __init__(self, column: str, q: float | Sequence[float] = 0.5, by: groups.By = None):
        if not isinstance(column, str):
            raise OptionError(f"Quantiles takes one column, not {column!r}. Stack it for several.")
        levels = np.ravel(np.array(q, object)).tolist()
        inside = all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels)
        if not levels or not inside or len(set(levels)) < len(levels):
            raise OptionError(
                f"q must be a number between 0 and 1, such as 0.5 for the median, or a list of "
                f"different ones, not {q!r}."
            )
        self.__dict__.update(column=column, q=tuple(map(float, levels)), by=groups.names(by))

    def bind(self, reader: Reader) -> AuxiliaryModel:
        named = self.column in reader.table or self.column in reader.outcomes
        factor = expressions.parse(expressions.quote(self.column) if named else self.column.strip())
        if not factor.plain or not factor.columns:
            raise DataError(
                f"Cannot take quantiles of {self.column}. Give a column, or an expression in "
                "columns with arithmetic, lag(), log, exp, sqrt, abs and np functions."
            )
        owner = f"Quantiles of {self.column}"
        for name in sorted(factor.columns):
            reader.load(name)
        if factor.lagged:
            reader.lagged |= factor.columns
        reads = [*factor.reads, *groups.reads(reader, self.by)]
        mask = reader.mask(reads)
        reader.use(mask, reads, owner)
        grouped = groups.read(reader, self.by, mask)
        seen = regressors.selected(reader, mask, factor.reads, factor.columns)
        grouped.check_sizes(seen, owner)

        codes, weights, q = grouped.codes[seen], reader.weights[seen], np.array(self.q)
        rows = (np.bincount(codes, weights) ** 2 / np.bincount(codes, weights**2))[:, None]
        error = np.sqrt(q * (1 - q) / rows)
        titles = [f"q{x:g}({self.column}){grouped.suffix(g)}" for g in range(len(rows)) for x in q]
        values = formula.evaluate(reader.table, factor, seen)[seen]
        _check_mass_points(titles, values, weights, codes, q, error)

        # Hall and Sheather's (1988) bandwidth for the slope of the quantile function.
        z = np.array([NormalDist().inv_cdf(share) for share in q])
        window = (1.96**2 * 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1) / rows) ** (1 / 3)
        room = np.minimum(q, 1 - q)
        cells = np.flatnonzero(mask)[np.argsort(grouped.codes[mask], kind="stable")]
        return QuantilesModel(
            Labels.plain(titles),
            cells,
            grouped.codes.ravel()[cells],
            np.broadcast_to(q, error.shape),
            np.minimum(_REACH * error, room),
            np.minimum(window, 0.75 * room),
            _MASS * error,
            factor,
        )


class _Sorted(NamedTuple):
    """A sample's rows in order of group, and then of value.

    Attributes:
        shares: Each row's share of its group's weight.
        ranks: The share of the group that lies at or before each row.
    """

    values: Float[Array, "rows"]
    shares: Float[Array, "rows"]
    ranks: Float[Array, "rows"]
    codes: Int[Array, "rows"]
    cells: Int[Array, "rows"]


class QuantilesModel(AuxiliaryModel):
    """Quantiles of one factor. The arrays from `q` on have shape (groups, quantiles).

    Attributes:
        cells: The usable cells, in order of group.
        codes: The group of each.
        reach: The half-width, in ranks, of the average that is a simulated quantile.
        window: That of the estimate of the density, for standard errors.
        mass: The share of a group from which equal values are a mass point.
    """

    cells: np.ndarray
    codes: np.ndarray
    q: np.ndarray
    reach: np.ndarray
    window: np.ndarray
    mass: np.ndarray
    factor: Expression = eqx.field(static=True)

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        # Rows change places only where their values are equal, so the sort hides no derivative.
        with jax.named_scope("differentiable"):
            rows = self._sort(sample, exactly=start is None)
            return (self._exact(rows) if start is None else self._averaged(rows)).ravel()

    def influence(self, beta: Vector, sample: Sample) -> ByUnit:
        """A row below a quantile lowers it, and one above raises it, by its weight over density."""
        with jax.named_scope("differentiable"):
            rows = self._sort(sample, exactly=False)
            q, shares = jnp.asarray(self.q)[rows.codes], rows.shares[:, None]
            # The row that holds the quantile counts as partly below, so that the terms sum to zero.
            below = jnp.clip(q - rows.ranks[:, None] + shares, 0.0, shares)
            terms = (q * shares - below) * self._sparsity(rows)[rows.codes]
            units = sample.shape[-1]
            totals = jnp.zeros((len(self.q), units, self.q.shape[1]))
            totals = totals.at[rows.codes, rows.cells % units].add(terms)
            return totals.swapaxes(1, 2).reshape(-1, units)

    def digest(self, sample: Sample) -> tuple[Vector, Vector]:
        """The quantiles and their variances, which take a sort."""
        fit = self.fit(sample, None)
        return fit, jnp.square(self.influence(fit, sample)).sum(-1)

    def loglik_given(self, beta: Vector, sample: Sample, digest: tuple[Vector, Vector]) -> Array:
        fit, variance = digest
        return -0.5 * ((beta - fit) ** 2 / jnp.where(variance > 0, variance, jnp.inf)).sum()

    def trouble(self, statistic: int) -> str:
        return "Look for a log or a root out of range near the quantile, or for an empty group."

    def stillness(self) -> str:
        return (
            " A simulated quantile does not move while it lies inside a mass point, such as zero "
            "wealth. If so, give a start= at which fewer rows lie there."
        )

    def _sort(self, sample: Sample, exactly: bool) -> _Sorted:
        sample = samples.as_seen(sample, self.factor.columns, self.factor.reads)
        size = int(np.prod(sample.shape))

        def usable(grid: Array) -> Array:  # Copies of a row stay next to each other.
            return jnp.broadcast_to(grid, sample.weights.shape).reshape(-1, size).T[self.cells]

        weights = usable(jnp.asarray(sample.weights))
        values = jnp.where(weights != 0, usable(samples.evaluate(sample, self.factor)), 0.0).ravel()
        codes, cells = (jnp.repeat(x, weights.shape[1]) for x in (self.codes, self.cells))
        order = _order(jax.lax.stop_gradient(values), codes, len(self.q), exactly)
        totals = self._total(weights.ravel(), codes)
        shares = (weights.ravel() / jnp.where(totals > 0, totals, 1.0)[codes])[order]
        # A group without weight has NaN ranks, and so NaN quantiles.
        before = jnp.where(totals > 0, jnp.cumsum(totals > 0) - 1.0, jnp.nan)
        return _Sorted(
            values[order], shares, jnp.cumsum(shares) - before[codes], codes, cells[order]
        )

    def _total(self, terms: Array, codes: Array) -> Array:
        return jax.ops.segment_sum(terms, codes, len(self.q), indices_are_sorted=True)

    def _mean(self, rows: _Sorted, kernel: Float[Array, "rows quantiles"]) -> Array:
        # An infinite value far from the quantile does not matter to it, but a NaN has no place.
        counts = (kernel != 0) | jnp.isnan(rows.values)[:, None]
        return self._total(kernel * jnp.where(counts, rows.values[:, None], 0.0), rows.codes)

    def _offsets(self, rows: _Sorted) -> tuple[Array, Array]:
        """How far past `q` each row's stretch of ranks begins and ends."""
        ends = rows.ranks[:, None] - jnp.asarray(self.q)[rows.codes]
        return ends - rows.shares[:, None], ends

    def _exact(self, rows: _Sorted) -> Array:
        begins, ends = self._offsets(rows)
        slack = linalg.by_precision(1e-11, 1e-6)
        held = (begins < slack) & (ends > -slack) & (rows.shares > 0)[:, None]
        return self._mean(rows, held.astype(float)) / self._total(held.astype(float), rows.codes)

    def _averaged(self, rows: _Sorted) -> Array:
        """The quantile function, averaged over the ranks near `q` with a biweight kernel."""

        def integral(offsets: Array) -> Array:
            u = jnp.clip(offsets / jnp.asarray(self.reach)[rows.codes], -1.0, 1.0)
            return u * (15 - u**2 * (10 - 3 * u**2)) / 16

        begins, ends = self._offsets(rows)
        return self._mean(rows, integral(ends) - integral(begins))

    def _sparsity(self, rows: _Sorted) -> Array:
        """One over the density at each quantile: how far values rise for each unit of rank.

        A mass point nearby adds rank and no value, but has no bearing on a quantile outside it.
        """
        place, live = jnp.arange(len(rows.values)), rows.shares > 0
        earlier = jnp.append(0, jax.lax.cummax(jnp.where(live, place, 0))[:-1])
        follows = live & live[earlier] & (rows.codes[earlier] == rows.codes) & (earlier < place)
        rises = jnp.where(follows, rows.values - rows.values[earlier], 0.0)
        runs = jnp.cumsum(live & (~follows | (rises != 0)))
        tied = jax.ops.segment_sum(rows.shares, runs, len(runs) + 1, indices_are_sorted=True)[runs]
        spread = tied[:, None] <= jnp.maximum(
            jnp.asarray(self.mass)[rows.codes], rows.shares[:, None]
        )

        window = jnp.asarray(self.window)[rows.codes]
        begins, ends = (jnp.clip(offset / window, -1.0, 1.0) for offset in self._offsets(rows))
        kernel = 1 - begins**2
        rise = self._total(jnp.where(kernel == 0, 0.0, kernel * rises[:, None]), rows.codes)
        run = (ends - begins - (ends**3 - begins**3) / 3) * window
        run = self._total(jnp.where(spread, run, 0.0), rows.codes)
        # Inside a mass point, as a simulated quantile may be, no one row moves it.
        inside = self._total(jnp.where(spread, 0, (begins < 0) & (ends >= 0)), rows.codes) > 0
        return jnp.where(inside, 0.0, rise / run)


def _order(values: Array, codes: Array, count: int, exactly: bool) -> Array:
    """The permutation that sorts by code, and then by value.

    XLA sorts a single array of integers without calling a comparison function. So unless asked to
    sort `exactly`, this packs the code, the leading bits of the value and the position into one.
    """
    place, high, low = jnp.arange(len(values)), (count - 1).bit_length(), len(values).bit_length()
    if exactly or values.dtype != np.float64 or high + low + _VALUE_BITS > 64:
        return jax.lax.sort((codes, values, place), num_keys=2)[2]
    bits = jax.lax.bitcast_convert_type(values, jnp.uint64)
    rising = jnp.where(bits >> 63 == 1, ~bits, bits | np.uint64(1 << 63))
    keys = rising >> (high + low) << low | place.astype(jnp.uint64)
    if high:
        keys |= codes.astype(jnp.uint64) << (64 - high)
    return (jax.lax.sort(keys, is_stable=False) & np.uint64((1 << low) - 1)).astype(place.dtype)


def _check_mass_points(
    titles: list[str],
    values: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    q: np.ndarray,
    error: np.ndarray,
) -> None:
    """Refuse a quantile that lies among many equal values, and so would not vary in samples."""
    order = np.lexsort((values, codes))
    values, codes, shares = (
        values[order],
        codes[order],
        (weights / np.bincount(codes, weights)[codes])[order],
    )
    first = np.flatnonzero(np.append(True, (np.diff(values) != 0) | (np.diff(codes) != 0)))
    tied, rows = np.add.reduceat(shares, first), np.diff(first, append=len(values))
    ends = np.cumsum(tied)
    held = np.searchsorted(ends, np.arange(len(error))[:, None] + q)
    stuck = np.flatnonzero((tied[held] > np.minimum(_MASS * error, 0.999)) & (rows[held] > 1))
    if len(stuck):
        run = held.flat[stuck[0]]
        end = ends[run] - codes[first[run]]
        span = f"from {abs(end - tied[run]):.2f} to {end:.2f}"
        raise IdentificationError(
            f"{titles[stuck[0]]} lies inside a mass point: {tied[run]:.0%} of its rows equal "
            f"{values[first[run]]:g}, and so does every quantile {span}. It would not move with "
            "the sample or the parameters. Choose a q outside that range, or match the share at "
            "that value with jaxii.Moments, from an indicator that the simulator makes with "
            "smooth.step."
        )
