"""Least squares, by period or as a system, in closed form from cross-products."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.auxiliary import gram, regressors
from jaxii.auxiliary.base import Auxiliary, ByUnit, Labels, Lens, Vector, mean_influence
from jaxii.auxiliary.regressors import Regression
from jaxii.data.reader import Reader
from jaxii.data.sample import Sample, over_copies
from jaxii.errors import DataError, OptionError, spelled

Products = tuple[Array, Array]


@dataclasses.dataclass(frozen=True, init=False)
class OLS(Auxiliary):
    """Least squares coefficients and the residual variance (its divisor is the number of rows).

    Args:
        formula: Such as `"y ~ x + lag(y)"`. A list of formulas is a system, fitted equation by
            equation on the rows that all can use, with a residual covariance.
        periods: Values of the time column to which the regression is restricted.
        variance: Whether the residual variances and covariances are statistics too.
    """

    formula: tuple[str, ...]
    periods: tuple[object, ...] | None
    variance: bool

    @spelled
    def __init__(self, formula: str | Sequence[str], periods: Any = None, variance: bool = True):
        texts = tuple(formula) if isinstance(formula, list | tuple) else (formula,)
        if not texts or not all(isinstance(text, str) for text in texts):
            raise OptionError(f"OLS takes a formula such as 'y ~ x', or a list, not {formula!r}.")
        if periods is not None:
            several = isinstance(periods, Iterable) and not isinstance(periods, str)
            periods = tuple(periods) if several else (periods,)
        self.__dict__.update(formula=texts, periods=periods, variance=variance)

    def bind(self, reader: Reader) -> Lens:
        return self.bind_together([self], reader)[0][1]

    @classmethod
    def bind_together(cls, members: Sequence[Self], reader: Reader) -> list[tuple[str, Lens]]:
        read = [regressors.read(reader, member.formula, member.periods) for member in members]
        for regression in read:
            regression.check()
        blocks, places, scalings = gram.arrange(read, reader.even)
        systems = tuple(
            System(place, regression.uses, regression.width, member.variance)
            for member, regression, place in zip(members, read, places, strict=True)
        )
        labels = [_labels(*parts) for parts in zip(members, read, systems, scalings, strict=True)]
        return [("OLS", OLSLens(Labels.joined(labels, ["OLS"] * len(labels)), blocks, systems))]


@dataclasses.dataclass(frozen=True)
class System:
    """The algebra of one regression or system, given its block's cross-products."""

    place: gram.Place
    uses: tuple[tuple[int, ...], ...]
    width: int
    variance: bool

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of equations whose residual covariance is a statistic."""
        count = len(self.uses) if self.variance else 0
        return [(i, j) for i in range(count) for j in range(i + 1)]

    @property
    def size(self) -> int:
        """The number of statistics."""
        return sum(map(len, self.uses)) + len(self.pairs)

    def fit(self, products: Products) -> Vector:
        """Coefficients, then residual covariances."""
        outcomes = self.width + np.arange(len(self.uses))
        slopes, fitted = {}, []
        for used in dict.fromkeys(self.uses):
            group = [j for j, other in enumerate(self.uses) if other == used]
            zy = self.place.gather(products, list(used), outcomes[group])
            solved = _solve(self.place.gather(products, list(used), list(used)), zy)
            slopes |= dict(zip(group, solved.T, strict=True))
            fitted.append((zy[:, :, None] * solved[:, None, :]).sum(0))
        theta = jnp.concatenate([slopes[j] for j in range(len(self.uses))])
        if not self.variance:
            return theta
        if len(fitted) == 1:
            squares = self.place.gather(products, outcomes, outcomes) - fitted[0]
        else:
            squares = self._moments(theta, products)[1]
        return jnp.concatenate([theta, self._lower(squares) / self._count(products)])

    def score(self, theta: Vector, products: Products) -> Vector:
        """The mean estimating equations: for one equation, the Gaussian score."""
        crossed, squares = self._moments(theta, products)
        parts = [crossed[np.array(used), j] for j, used in enumerate(self.uses)]
        means = jnp.concatenate([*parts, self._lower(squares)]) / self._count(products)
        targets = theta.at[: self.size - len(self.pairs)].set(0.0)
        return (means - targets) * self._precisions(theta)

    def influence(self, theta: Vector, vectors: list[Array], weights: Array) -> Array:
        """Each cell's weighted term in `score`, before its target and precision are applied."""
        total, loadings = 0.0, self._loadings(theta)
        for index in self.place.index:
            columns = [vectors[i] for i in index]
            errors = [
                columns[self.width + j] + sum(loadings[i, j] * columns[i] for i in used)
                for j, used in enumerate(self.uses)
            ]
            terms = [columns[i] * errors[j] for j, used in enumerate(self.uses) for i in used]
            total += jnp.stack(terms + [errors[i] * errors[j] for i, j in self.pairs])
        return total * weights * self._precisions(theta)[:, None]

    def loglik(self, theta: Vector, products: Products) -> Array:
        """The Gaussian log-likelihood, with the covariance concentrated out if it is no statistic.

        Where equations have different regressors, least squares does not maximise the joint
        likelihood. They then count as independent, and so does each covariance between them.
        """
        count, joint = self._count(products), len(set(self.uses)) == 1
        found = self._moments(theta, products)[1] / count
        claimed = found
        if self.variance:
            i, j = np.array(self.pairs).T
            lower = theta[-len(self.pairs) :]
            claimed = jnp.zeros_like(found).at[i, j].set(lower).at[j, i].set(lower)
        if joint and len(self.uses) > 1:
            root = jnp.linalg.cholesky(claimed)
            misfit = jnp.trace(jax.scipy.linalg.cho_solve((root, True), found))
            return -count * (jnp.log(jnp.diag(root)).sum() + misfit / 2)
        value = (jnp.log(jnp.diag(claimed)) + jnp.diag(found) / jnp.diag(claimed)).sum()
        if self.variance and not joint:
            best = self._moments(self.fit(products), products)[1] / count
            value += (jnp.tril(claimed - best, -1) ** 2 / jnp.outer(*[jnp.diag(best)] * 2)).sum()
        return -count * value / 2

    def _count(self, products: Products) -> Array:
        return products[0][0, 0] * len(self.place.index)

    def _lower(self, matrix: Array) -> Array:
        return matrix[tuple(np.array(self.pairs, int).reshape(-1, 2).T)]

    def _loadings(self, theta: Vector) -> Array:
        """The matrix that turns the columns into residuals."""
        rows = [i for used in self.uses for i in used]
        equations = [j for j, used in enumerate(self.uses) for _ in used]
        start = np.eye(self.width + len(self.uses), len(self.uses), -self.width)
        return jnp.asarray(start).at[np.array(rows), np.array(equations)].set(-theta[: len(rows)])

    def _moments(self, theta: Vector, products: Products) -> tuple[Array, Array]:
        """Cross-products of the columns with the residuals, and of the residuals."""
        every, loadings = np.arange(self.width + len(self.uses)), self._loadings(theta)
        crossed = self.place.gather(products, every, every) @ loadings
        return crossed, loadings.T @ crossed

    def _precisions(self, theta: Vector) -> Array:
        if not self.variance:
            return jnp.ones(self.size)
        first = self.size - len(self.pairs)
        own = [1 / theta[first + self.pairs.index((j, j))] for j in range(len(self.uses))]
        slopes = [jnp.full(len(used), own[j]) for j, used in enumerate(self.uses)]
        pairs = jnp.stack([own[i] * own[j] / (1 + (i == j)) for i, j in self.pairs])
        return jnp.concatenate([*slopes, pairs])


class OLSLens(Lens):
    """Regressions that draw on common blocks of cross-products."""

    blocks: tuple[gram.Block, ...]
    systems: tuple[System, ...] = eqx.field(static=True)

    def _each(self, per_block: list[Any]) -> Iterator[tuple[System, slice, Any]]:
        first = 0
        for system in self.systems:
            yield system, slice(first, first + system.size), per_block[system.place.block]
            first += system.size

    def _products(self, sample: Sample) -> Iterator[tuple[System, slice, Products]]:
        return self._each([block.products(sample) for block in self.blocks])

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        return jnp.concatenate([system.fit(p) for system, _, p in self._products(sample)])

    def score(self, theta: Vector, sample: Sample) -> Vector:
        return jnp.concatenate([s.score(theta[at], p) for s, at, p in self._products(sample)])

    def loglik(self, theta: Vector, sample: Sample) -> Array:
        return jnp.stack([s.loglik(theta[at], p) for s, at, p in self._products(sample)]).sum()

    def influence(self, theta: Vector, sample: Sample) -> ByUnit:
        units = sample.shape[-1]

        def to_units(values: Array, block: gram.Block) -> Array:
            if len(sample.shape) == 1 and block.periods is not None:
                return jnp.zeros((len(values), units)).at[:, np.array(block.periods)].set(values)
            return values.reshape(len(values), -1, units).sum(1)

        def totals(copy: Sample) -> list[tuple[Array, Array]]:
            parts, built = [], [(block, *block.vectors(copy)) for block in self.blocks]
            for system, at, (block, simulated, weights) in self._each(built):
                terms = system.influence(theta[at], [*block.fixed, *simulated], weights)
                count = weights[None] * len(system.place.index)
                parts.append((to_units(terms, block), to_units(count, block)))
            return parts

        return jnp.concatenate([mean_influence(*part) for part in over_copies(totals, sample)])

    def trouble(self, statistic: int) -> str:
        return "The regressors are collinear, or an outcome that is a regressor does not vary."


def _solve(matrix: Array, right: Array) -> Array:
    return jax.scipy.linalg.solve(matrix, right, assume_a="pos")


def _labels(member: OLS, read: Regression, system: System, scaling: gram.Scaling) -> Labels:
    outcomes = [column.name for column in read.columns[read.width :]]
    if len(set(outcomes)) < len(outcomes):
        raise DataError(f"The system {read.title!r} repeats an outcome. Use a Stack of OLS models.")
    times = member.periods
    when = "" if times is None else f" [{times[0]}{f'…{times[-1]}' * (len(times) > 1)}]"
    parts = []
    for j, used in enumerate(read.uses):
        names = tuple(f"{outcomes[j]} ~ {read.columns[i].name}{when}" for i in used)
        parts.append(Labels(names, *read.units(*scaling, j), np.zeros(len(used), bool)))
    scale = scaling[1][read.width :]
    for i, j in system.pairs:
        name = f"var({outcomes[i]})" if i == j else f"cov({outcomes[j]}, {outcomes[i]})"
        # y² = y for a 0/1 outcome, so its coefficients and regressors fix its residual variance.
        values = read.observed[read.width + i]
        binary = i == j and bool(((values == 0) | (values == 1)).all())
        basis = np.array([[scale[i] * scale[j]]])
        parts.append(Labels((name + when,), basis, np.zeros(1), np.array([binary])))
    return Labels.joined(parts, outcomes)
