"""Least squares with fixed effects, which are absorbed and are not statistics."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii._backend import compiling
from jaxii.auxiliary import effects, gram, groups, regressors
from jaxii.auxiliary.base import AuxiliaryModel, ByUnit, Vector
from jaxii.auxiliary.effects import Columns, Effect
from jaxii.auxiliary.regressors import Regression
from jaxii.auxiliary.systems import Gram, System
from jaxii.errors import DataError, IdentificationError, ModelError
from jaxii.frames import formula
from jaxii.frames import sample as samples
from jaxii.frames.reader import Reader
from jaxii.frames.sample import Sample
from jaxii.numerics import linalg


def bind(
    reader: Reader, texts: Sequence[str], times: tuple[object, ...] | None, variance: bool
) -> AuxiliaryModel:
    """The regressions `texts`, each of which ends in the same `| effects`."""
    title, split = "; ".join(texts), [formula.split_effects(text) for text in texts]
    factors = split[0][1]
    if any({*own} != {*factors} for _, own in split):
        raise DataError(
            f"The equations of {title!r} have different fixed effects. Use a Stack of OLS models."
        )
    if reader.weighted:
        raise ModelError(
            f"Cannot absorb the fixed effects of {title!r}: the model simulates weighted rows, "
            "which have no means of their own to subtract. For a few groups, write C(group)."
        )
    needs = groups.reads(reader, [name for factor in factors for name in factor])
    # With an intercept, a category has no dummy for its base, which the effects would absorb.
    read = regressors.read(reader, [f"{text} + 1" for text, _ in split], times, needs, title)
    read = _without_intercept(read)
    scaling = regressors.standardise(read.observed, True)
    system = System(read.uses, read.width, variance)
    if not system.size:
        raise DataError(f"{title!r} has no statistic. Add a regressor, or leave variance=True.")
    block, place = gram.single(0, read, *scaling)
    codes = [groups.read(reader, factor, read.mask).codes for factor in factors]
    suffix = " | " + " + ".join("^".join(factor) for factor in factors)
    labels = read.labels(system, scaling, times, suffix)
    model = WithinModel(
        dataclasses.replace(labels, redundant=np.zeros(system.size, bool)),
        block,
        tuple(Effect.of(gram.take(own, read.periods)) for own in codes),
        gram.take(_inflation(reader, codes, read.mask), read.periods).ravel(),
        tuple(position - 1 for position in place.index[0]),
        system,
    )
    _check(read, model.observed(reader.sample()))
    return model


class WithinModel(AuxiliaryModel):
    """A system of regressions on columns from which fixed effects have been removed.

    Attributes:
        inflation: The factor on each cell's influence that makes up for fitting its effects.
        index: Where the system's columns lie among the block's vectors, less its constant.
    """

    block: gram.Block
    absorbed: tuple[Effect, ...]
    inflation: np.ndarray
    index: tuple[int, ...] = eqx.field(static=True)
    system: System = eqx.field(static=True)

    def digest(self, sample: Sample) -> tuple[Gram, Array]:
        """The mean cross-products and the total weight. Pooled samples keep their own effects."""

        def one(copy: Sample) -> tuple[Gram, Array]:
            simulated, weights = self.block.vectors(copy)
            fixed = jnp.asarray(self.block.fixed[1:])
            return effects.cross_products(self.absorbed, fixed, simulated, weights), weights.sum()

        products, size = samples.over_copies(one, sample)
        return products[np.ix_(self.index, self.index)] / size, size

    def observed(self, sample: Sample) -> np.ndarray:
        """The mean cross-products of the data, on the host."""
        return np.asarray(compiling.call(_digest, (self, sample))[0], float)

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        products, width = self.digest(sample)[0], self.system.width
        return self.system.fit(products[:width, :width], products[:, width:])

    def score(self, beta: Vector, sample: Sample) -> Vector:
        return self.system.score(beta, self.digest(sample)[0])

    def loglik(self, beta: Vector, sample: Sample) -> Array:
        return self.loglik_given(beta, sample, self.digest(sample))

    def loglik_given(self, beta: Vector, sample: Sample, digest: tuple[Gram, Array]) -> Array:
        return self.system.loglik(beta, digest[0]) * digest[1]

    def influence(self, beta: Vector, sample: Sample) -> ByUnit:
        """The effects minimise the sum of squares, so a row's influence through them is nil."""

        def one(copy: Sample) -> tuple[Columns, Array]:
            simulated, weights = self.block.vectors(copy)
            within = effects.residuals(
                self.absorbed, jnp.asarray(self.block.fixed[1:]), simulated, weights
            )
            return self.system.terms(beta, within[np.array(self.index)]) * weights, weights

        totals, weights = samples.over_copies(one, sample)
        size, periods = weights.sum(), self.block.periods
        cells = (totals - totals.sum(1, keepdims=True) / size * weights) * self.inflation / size
        if len(sample.shape) == 1 and periods is not None:
            return jnp.zeros((len(cells), *sample.shape)).at[:, np.array(periods)].set(cells)
        return cells.reshape(len(cells), -1, sample.shape[-1]).sum(1)

    def trouble(self, statistic: int) -> str:
        return (
            "Apart from the fixed effects, the regressors are collinear or an outcome does not "
            "vary. Or a term takes a log or a root of an outcome that is out of range."
        )


def _digest(problem: tuple[WithinModel, Sample]) -> tuple[Gram, Array]:
    return problem[0].digest(problem[1])


def _without_intercept(read: Regression) -> Regression:
    kept = [i for i, column in enumerate(read.columns) if not regressors.is_constant(column)]
    return dataclasses.replace(
        read,
        columns=[read.columns[i] for i in kept],
        uses=tuple(tuple(kept.index(i) for i in used if i in kept) for used in read.uses),
        observed=read.observed[kept],
    )


def _inflation(reader: Reader, codes: list[np.ndarray], mask: np.ndarray) -> np.ndarray:
    """For each cell, the spread of an error over that of the residual which stands for it.

    Fitting a level's mean shrinks its residuals: with two rows in it, to half their variance. A
    sum over a unit or cluster that holds the whole level loses nothing, so that needs no factor.
    """
    units = np.broadcast_to(np.arange(mask.shape[-1]), mask.shape)
    holders = (units if reader.cluster is None else reader.table.identify(reader.cluster)[0])[mask]
    weights, kept = reader.weights[mask], np.ones(mask.shape)
    for level in (own[mask] for own in codes):
        holder = np.zeros(level.max() + 1, int)
        holder[level] = holders
        divided = np.bincount(level, holders != holder[level])[level] > 0
        shares = weights / np.bincount(level, weights)[level]
        kept[mask] *= np.where(divided, 1 - 2 * shares + np.bincount(level, shares**2)[level], 1.0)
    return np.sqrt(linalg.reciprocal(kept))


def _check(read: Regression, products: np.ndarray) -> None:
    """Refuse columns of which the effects leave nothing. Each had unit variance before."""
    names, tolerance = [column.name for column in read.columns], linalg.by_precision(1e-14, 1e-9)
    for position in np.flatnonzero(np.diag(products) <= tolerance):
        regressor = position < read.width
        raise IdentificationError(
            f"In {read.title!r}, {'regressor' if regressor else 'outcome'} {names[position]!r} "
            "does not vary apart from the fixed effects, which absorb it. "
            + ("Drop it, or drop an effect." if regressor else "Use effects with fewer levels.")
        )
    for used in map(list, filter(None, read.uses)):
        regressors.check_products(
            products[np.ix_(used, used)], [names[i] for i in used], read.title
        )
