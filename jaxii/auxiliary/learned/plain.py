"""Plain moments that need no training: they lead to a first estimate, and then test the model."""

import itertools
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.auxiliary.base import AuxiliaryModel, ByUnit, Labels, Vector, by_unit, mean_influence
from jaxii.auxiliary.learned.inputs import Scales
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.frames import sample as samples
from jaxii.frames.expressions import shifted
from jaxii.frames.sample import Sample
from jaxii.numerics import linalg
from jaxii.numerics.linalg import Numbers

_SPANS = ((1, 1), (2, 2), (3, 5), (6, 20))  # of lags, over which the past is averaged
_UNITS_EACH, _MOST = 20, 40  # independent units for each moment, and moments
_EXAMINED_CELLS = 50_000


class CellMeans(AuxiliaryModel):
    """Weighted means of a function of each cell's outcomes, its covariates and its past."""

    known: np.ndarray
    covariates: np.ndarray
    outcomes: tuple[str, ...] = eqx.field(static=True)

    def values(self, outcomes: Array) -> Array:
        """The function, from and to arrays of periods by units by columns."""
        raise NotImplementedError

    def _totals(self, sample: Sample) -> tuple[Array, Array]:
        def one(copy: Sample) -> tuple[Array, Array]:
            outcomes = jnp.stack([copy[name] for name in self.outcomes], -1)
            # A simulation that failed must not pass as one with missing outcomes.
            outcomes = jnp.where(jnp.isnan(outcomes), jnp.inf, outcomes)
            values = self.values(outcomes.reshape(self.known.shape)).astype(outcomes.dtype)
            values = jnp.moveaxis(values, -1, 0).reshape(-1, *copy.shape)
            weights = copy.weights * self.known.any(-1).reshape(copy.shape)
            return by_unit(values, weights), by_unit(jnp.ones(()), weights[None])

        return samples.over_copies(one, sample)

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        totals, sizes = self._totals(sample)
        return totals.sum(-1) / sizes.sum()

    def influence(self, beta: Vector, sample: Sample) -> ByUnit:
        return mean_influence(*self._totals(sample))


class PlainModel(CellMeans):
    """Products of the standardised outcomes with each other, the covariates and the past.

    Attributes:
        cuts: Thresholds by outcomes. Shares above them serve where the products are too few.
        pairs: For each moment, the places of its two factors.
    """

    scales: Scales
    cuts: np.ndarray
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    spans: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, sampler: Sampler) -> "PlainModel":
        """The simplest moments that differ in the data, and no more than they can bear."""
        named, known, scales = sampler.covariates(), sampler.known(), Scales.of(sampler)
        used, (periods, units) = known.any(-1), sampler.shape
        named = {name: x for name, x in named.items() if np.ptp(x[used]) > 0}
        covariates = np.zeros((periods, units, len(named)))
        for place, x in enumerate(named.values()):
            covariates[..., place] = 2 * np.arcsinh((x - x[used].mean()) / x[used].std() / 2)
        spans = tuple(span for span in _SPANS if span[0] < periods and sampler.histories)
        needed = 3 * len(sampler.structural.space.free) // 2 + 2
        observed = sampler.observed()
        cuts = _cuts(observed, scales(np, observed, known)[1] > 0, needed)
        factors = _factors(np, scales, observed, known, covariates, spans, cuts)
        names, pairs = _candidates(sampler.names, tuple(named), spans, cuts)
        rows = factors[used][:: max(used.sum() // _EXAMINED_CELLS, 1)]
        values = np.stack([rows[:, one] * rows[:, other] for one, other in pairs])
        kept = linalg.independent(np.atleast_2d(np.cov(values)), 1e-3, np.ptp(values, axis=1) > 0)
        groups = used.any(0).sum() if units > 1 else periods
        if units == 1 and sampler.histories:  # Several series need moments that tie them together.
            groups *= len(sampler.names)
        if (cluster := sampler.structural.reader.cluster) is not None:
            groups = len(sampler.structural.reader.table.identify(cluster)[1])
        wanted = max(min(groups // _UNITS_EACH, _MOST, kept[: -cuts.size].sum()), needed)
        chosen = np.flatnonzero(kept)[: max(min(wanted, groups // 2), 1)]
        labels = Labels.plain([names[place] for place in chosen])
        own = tuple(pairs[place] for place in chosen)
        spare = (len(pairs) - 1 - chosen[-1]) // cuts.shape[1]  # The shares come last.
        cuts = cuts[: max(len(cuts) - spare, 0)]
        return cls(labels, known, covariates, sampler.names, scales, cuts, own, spans)

    def values(self, outcomes: Array) -> Array:
        parts = self.known, self.covariates, self.spans, self.cuts
        factors = _factors(jnp, self.scales, outcomes, *parts)
        first, second = np.transpose(self.pairs)
        return factors[..., first] * factors[..., second]


def _cuts(observed: np.ndarray, present: Numbers, count: int) -> np.ndarray:
    """Thresholds just above each outcome's median, its quartiles, its octiles and so on."""
    depths = range(1, count.bit_length() + 1)
    shares = np.concatenate([np.arange(1, 2**depth, 2) / 2**depth for depth in depths])
    cuts = []
    for place in range(observed.shape[-1]):
        values = observed[..., place][present[..., place]]
        distinct = np.unique(values)
        below = np.searchsorted(distinct[:-2], np.quantile(values, shares, method="lower"))
        cuts.append((distinct[below] + distinct[below + 1]) / 2)
    return np.transpose(cuts)


def _factors(
    xp: ModuleType,
    scales: Scales,
    outcomes: Numbers,
    known: Numbers,
    covariates: Numbers,
    spans: tuple[tuple[int, int], ...],
    cuts: Numbers,
) -> Numbers:
    """One, the outcomes and their sizes, the covariates and their squares, the past, and cuts."""
    levels, present = scales(xp, outcomes, known)
    levels = xp.arcsinh(levels)
    sizes = present * (xp.sqrt(0.1 + levels**2) - 0.7)  # a smooth absolute value, about centred
    own = xp.concatenate([levels, sizes], -1)
    totals = xp.cumsum(own, 0) if spans else own
    past = [
        (shifted(xp, totals, first, -3, 0.0) - shifted(xp, totals, last + 1, -3, 0.0))
        / (last + 1 - first)
        for first, last in spans
    ]
    ones = xp.ones_like(levels[..., :1])
    above = [present * (outcomes > row) for row in cuts]
    return xp.concatenate([ones, own, covariates, covariates**2 - 1, *past, *above], -1)


def _candidates(
    outcomes: tuple[str, ...],
    covariates: tuple[str, ...],
    spans: tuple[tuple[int, int], ...],
    cuts: np.ndarray,
) -> tuple[list[str], list[tuple[int, int]]]:
    """The name and the factors of every moment, the plainest first."""
    sizes, squares = [f"|{y}|" for y in outcomes], [f"{x}²" for x in covariates]
    lags = [str(a) if a == b else f"{a}–{b}" for a, b in spans]
    names = ["", *outcomes, *sizes, *covariates, *squares]
    names += [f"lag({y}, {lag})" for lag in lags for y in (*outcomes, *sizes)]
    count, places = len(outcomes), itertools.count(1)
    level, size, linear, square, *past = (
        [next(places) for _ in range(length)]
        for length in (count, count, len(covariates), len(covariates), *[2 * count] * len(spans))
    )
    pairs = [(y, 0) for y in (*level, *size)]
    pairs += [(y, x) for x in linear for y in level]
    pairs += itertools.combinations(level, 2)
    pairs += [pair for own in past for pair in zip((*level, *size), own, strict=True)]
    pairs += [(y, x) for y in level for x in (past[0] if past else ()) if x != past[0][y - 1]]
    pairs += [*zip(size, level, strict=True), *zip(size, size, strict=True)]
    pairs += [(y, x) for own in past[:1] for y, x in zip(size, own, strict=False)]
    pairs += [(y, x) for x in square for y in level] + [(y, x) for x in linear for y in size]
    pairs += [(next(places), 0) for _ in range(cuts.size)]
    names += [f"{y} > {cut:.4g}" for row in cuts for y, cut in zip(outcomes, row, strict=True)]
    labels = [f"{names[one]} × {names[other]}" if other else names[one] for one, other in pairs]
    return labels, pairs
