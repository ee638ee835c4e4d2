"""The binary logit."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.auxiliary import regressors
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel, Labels, Vector
from jaxii.auxiliary.conditioning import Variables
from jaxii.auxiliary.likelihood import DensityModel
from jaxii.errors import DataError, OptionError
from jaxii.frames import sample as samples
from jaxii.frames.reader import Reader
from jaxii.frames.sample import Sample
from jaxii.frames.table import check_binary
from jaxii.solvers import newton


@dataclasses.dataclass(frozen=True)
class Logit(Auxiliary):
    """The coefficients of a logit. A smoothed outcome between 0 and 1 counts as a probability.

    Args:
        formula: Such as `"y ~ x + lag(y)"`, with an outcome coded 0 and 1.

    Examples:
        The statistics for a probit of union membership:

        >>> data = jaxii.Panel(jaxii.datasets.union(), unit="nr", time="year")
        >>> model = jaxii.models.DynamicProbit("union ~ 1", serial=False)
        >>> observed = jaxii.Problem(model, data, jaxii.Logit("union ~ lag(union)")).observed
        >>> observed.round(1).to_dict()
        {'union ~ Intercept': -2.3, 'union ~ lag(union)': 3.3}
    """

    formula: str

    def bind(self, reader: Reader) -> AuxiliaryModel:
        if not isinstance(self.formula, str):
            raise OptionError(f"Logit takes one formula, such as 'y ~ x', not {self.formula!r}.")
        read = regressors.read(reader, [self.formula])
        if len(read.uses) > 1:
            raise DataError(f"A Logit has one outcome, but {self.formula!r} has several.")
        *terms, outcome = read.columns
        check_binary(outcome.name, read.observed[-1])
        read.check()
        _check_overlap(read)
        variables = Variables.of(read, read.centred)
        centre, scale = variables.centre, variables.scale
        centre[-1], scale[-1] = 0.0, 1.0  # The outcome stays 0 or 1.
        names = tuple(f"{outcome.name} ~ {term.name}" for term in terms)
        labels = Labels(names, *read.units(centre, scale, 0), np.zeros(len(terms), bool))
        return LogitModel(labels, np.zeros(len(terms)), None, variables)


class LogitModel(DensityModel):
    """A logit on standardised regressors."""

    variables: Variables

    def _design(self, sample: Sample) -> tuple[Array, Array, Array]:
        """Regressors, outcome and weights. Axes along which nothing varies keep length one."""
        own = self.variables
        sample = samples.as_seen(sample, own.mentioned, own.reads)
        columns = []
        for i, (fixed, factors) in enumerate(zip(own.fixed, own.simulated, strict=True)):
            parts = [samples.evaluate(sample, factor) for factor in factors]
            values = functools.reduce(jnp.multiply, parts, jnp.ones(()) if fixed is None else fixed)
            if factors and values.shape[-len(sample.shape) :] == sample.shape:
                values = jnp.where(own.mask, values, 0.0)
            columns.append((values - own.centre[i]) / own.scale[i])
        terms = jnp.stack(jnp.broadcast_arrays(*columns[:-1]))
        return terms, columns[-1], sample.weights * own.mask

    def rows(self, beta: Vector, sample: Sample) -> tuple[Array, Array]:
        terms, outcome, weights = self._design(sample)
        index = jnp.tensordot(beta, terms, 1)
        return jnp.broadcast_to(outcome * index - jax.nn.softplus(index), weights.shape), weights

    def _grouped(self, sample: Sample) -> tuple[Array, Array, Array]:
        """Regressors, with the weight of the ones and of all rows that share each value."""
        terms, outcome, weights = self._design(sample)
        shape = (1,) * (weights.ndim - terms.ndim + 1) + terms.shape[1:]
        shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
        ones, sizes = (part.sum(shared).reshape(-1) for part in (weights * outcome, weights))
        return terms.reshape(len(terms), -1), ones, sizes

    def totals(self, beta: Vector, sample: Sample) -> tuple[Array, Array]:
        terms, ones, sizes = self._grouped(sample)
        return loglik(beta, terms, ones, sizes), sizes.sum()

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        terms, ones, sizes = self._grouped(sample)
        ones, sizes = ones / sizes.sum(), sizes / sizes.sum()
        first = jnp.asarray(self.start) if start is None else start
        return newton.maximise(lambda beta: loglik(beta, terms, ones, sizes), first)

    def trouble(self, statistic: int) -> str:
        return (
            "The logit has no maximum: a combination of its regressors separates the ones from "
            "the zeros (perfect separation). Drop or merge regressors, or use OLS."
        )


def loglik(beta: Vector, terms: Array | np.ndarray, ones: Array, sizes: Array) -> Array:
    """That of groups of rows, each with its `terms`, its weight of `ones` and its whole weight."""
    index = beta @ terms
    return ones @ index - sizes @ jax.nn.softplus(index)


def _check_overlap(read: regressors.Regression) -> None:
    """Name a single regressor that separates the outcome. Combinations are found by the fit."""
    chosen = read.observed[-1] == 1
    for column, values in zip(read.columns[:-1], read.observed, strict=False):
        ones, zeros = values[chosen], values[~chosen]
        apart = ones.min() >= zeros.max() or zeros.min() >= ones.max()
        if read.centred and apart and values.min() < values.max():
            raise DataError(
                f"In the logit {read.title!r}, regressor {column.name!r} predicts "
                f"{read.columns[-1].name!r} perfectly in some or all rows (separation), so its "
                "coefficient is infinite. Drop it, merge its categories, or use OLS."
            )
