"""A closed-form stand-in for GARCH: the size of a return on moving averages of past sizes."""

import dataclasses
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxii.auxiliary import base, conditioning, regressors
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel, ByUnit, Labels, Vector
from jaxii.auxiliary.conditioning import Variables, combine
from jaxii.auxiliary.systems import System
from jaxii.frames.reader import Reader
from jaxii.frames.sample import Sample, over_copies
from jaxii.numerics.recursion import autoregress, delayed

_ROUNDING = 0.1  # |u| is rounded off within this share of its mean, so that it has derivatives


@dataclasses.dataclass(frozen=True)
class HAR(Auxiliary):
    """A heterogeneous autoregression for volatility, after Corsi (2009), by weighted least squares.

    Let u be the residual of the observed autoregression, and m(d) the moving average of past |u|
    whose weights decay by d a period. The first decay gives the `level`. One regression is the
    autoregression, weighted by level⁻². The other has size = |u| / level on log level and each
    log m(d) / level. Unlike a GARCH fit, both exist on every path and need no iteration.

    Args:
        column: The returns.
        lags: The number of lags in the mean.
        decays: The values of d.
        signed: Whether a moving average of u itself, over the level, is a regressor too.
        variance: Whether the residual variance of size, which measures the tails, is a statistic.
    """

    column: str
    lags: int = 1
    decays: tuple[float, ...] = (0.85, 0.5, 0.95)
    signed: bool = False
    variance: bool = False

    def bind(self, reader: Reader) -> AuxiliaryModel:
        conditioning.check_ordered(reader.table, "A volatility regression")
        name = self.column
        read = regressors.read(reader, conditioning.formulas(reader.table, [name], self.lags))
        read.check()
        conditioning.check_outcomes(read)
        variables = Variables.of(read)
        values = variables.standardised(read.observed)
        loadings = np.append(-np.linalg.lstsq(values[:-1].T, values[-1])[0], 1.0)
        loadings /= np.abs(loadings @ values).mean()
        means = tuple(f"{name} ~ {column.name}" for column in read.columns[:-1])
        terms = ["Intercept", "log level", *(f"log m({d:g}) / level" for d in self.decays[1:])]
        terms += ["signed average / level"] if self.signed else []
        units = read.units(variables.centre, variables.scale, 0)
        parts = [
            Labels(means, *units, np.zeros(len(means), bool)),
            Labels.plain([f"size({name}) ~ {term}" for term in terms]),
            Labels.plain([f"var(size({name}))"] if self.variance else []),
        ]
        systems = tuple(
            System((tuple(range(count)),), count, variance)
            for count, variance in ((len(means), False), (len(terms), self.variance))
        )
        labels = Labels.joined(parts, ["HAR"] * 3)
        return HARModel(labels, variables, loadings, self.decays, self.signed, systems)


class HARModel(AuxiliaryModel):
    """The two regressions. `loadings` turn the columns into u, over the observed mean |u|."""

    variables: Variables
    loadings: np.ndarray
    decays: tuple[float, ...] = eqx.field(static=True)
    signed: bool = eqx.field(static=True)
    systems: tuple[System, ...] = eqx.field(static=True)

    def _designs(self, sample: Sample) -> tuple[list[list[Array]], Array]:
        """Each regression's regressors and outcome, and the weights of the rows."""
        columns, weights = self.variables(sample)
        error = combine(self.loadings, columns)
        size = jnp.where(self.variables.mask, jnp.sqrt(error**2 + _ROUNDING**2), 1.0)
        level, *others = (1 + _average(size - 1, decay) for decay in self.decays)
        inverse = 1 / level
        terms = [jnp.ones_like(level), jnp.log(level), *(jnp.log(m * inverse) for m in others)]
        if self.signed:
            terms.append(_average(error, self.decays[0]) * inverse)
        return [[column * inverse for column in columns], [*terms, size * inverse]], weights

    def _grams(self, sample: Sample) -> tuple[list[Array], Array]:
        def one(copy: Sample) -> tuple[list[Array], Array]:
            designs, weights = self._designs(copy)
            return [_gram(design, weights) for design in designs], weights.sum()

        totals, size = over_copies(one, sample)
        return [total / size for total in totals], size

    def _each(self, beta: Vector) -> Iterator[tuple[System, Vector]]:
        return zip(self.systems, jnp.split(beta, [self.systems[0].size]), strict=True)

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        pairs = zip(self.systems, self._grams(sample)[0], strict=True)
        return jnp.concatenate([system.fit(gram[:-1, :-1], gram[:, -1:]) for system, gram in pairs])

    def score(self, beta: Vector, sample: Sample) -> Vector:
        pairs = zip(self._each(beta), self._grams(sample)[0], strict=True)
        return jnp.concatenate([system.score(own, gram) for (system, own), gram in pairs])

    def loglik(self, beta: Vector, sample: Sample) -> Array:
        grams, size = self._grams(sample)
        pairs = zip(self._each(beta), grams, strict=True)
        return size * sum(system.loglik(own, gram) for (system, own), gram in pairs)

    def influence(self, beta: Vector, sample: Sample) -> ByUnit:
        def one(copy: Sample) -> tuple[Array, Array]:
            designs, weights = self._designs(copy)
            terms = jnp.concatenate([
                system.terms(own, jnp.stack(design).reshape(len(design), -1))
                for (system, own), design in zip(self._each(beta), designs, strict=True)
            ]).reshape(-1, *weights.shape)  # fmt: skip
            return base.by_unit(terms, weights), base.by_unit(weights[None] != 0, weights)

        return base.mean_influence(*over_copies(one, sample))

    def trouble(self, statistic: int) -> str:
        return "The series is too short, or its size does not vary."


def _average(values: Array, decay: float) -> Array:
    """The exponentially weighted mean of earlier values, which are zero before the first."""
    return (1 - decay) * autoregress(jnp.array([decay]), delayed(values, 1))


@jax.custom_jvp
def _gram(columns: list[Array], weights: Array) -> Array:
    """Weighted cross-products."""
    stacked = jnp.stack(columns).reshape(len(columns), -1)
    return (stacked * weights.ravel()) @ stacked.T


def _gram_jvp(primals: tuple[list[Array], Array], tangents: PyTree) -> tuple[Array, Array]:
    """The matrix is symmetric, so half of its derivative will do, and no tangents are stacked."""
    (columns, weights), (changes, d_weights) = primals, tangents
    stacked = jnp.stack(columns).reshape(len(columns), -1)
    weighted = stacked * weights.ravel()
    half = jnp.stack([
        jnp.zeros(len(columns)) if isinstance(change, SymbolicZero) else weighted @ change.ravel()
        for change in changes
    ])  # fmt: skip
    moved = (
        0.0 if isinstance(d_weights, SymbolicZero) else (stacked * d_weights.ravel()) @ stacked.T
    )
    return weighted @ stacked.T, half + half.T + moved


_gram.defjvp(_gram_jvp, symbolic_zeros=True)
