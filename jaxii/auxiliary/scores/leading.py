"""A conditional mean and covariance: all of a GARCH model, and the leading term of an SNP one.

    u[t] = y[t] − B·x[t],    Σ[t] = C + Σⱼ Aⱼ∘u[t−j]u[t−j]' + Σⱼ Gⱼ∘Σ[t−j]

This is Gallant and Tauchen's (62) and (63) with a diagonal restriction. Each Aⱼ and Gⱼ is a
diagonal matrix plus a constant, all non-negative, so Σ is positive definite on any path.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxii.auxiliary.base import Labels
from jaxii.auxiliary.conditioning import Variables, combine
from jaxii.auxiliary.regressors import Regression
from jaxii.numerics.recursion import autoregress, delayed

_LEAST_VARIANCE = 1e-6  # of the data's own


class Block(NamedTuple):
    """Some parameters of a density: their labels, start values and bounds."""

    labels: Labels
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def plain(
        cls, names: list[str], start: ArrayLike, lower: ArrayLike = -np.inf, upper: float = np.inf
    ) -> "Block":
        """Parameters that have no units."""
        parts = (np.full(len(names), part, float) for part in (start, lower, upper))
        return cls(Labels.plain(names), *parts)

    @classmethod
    def joined(cls, blocks: list["Block"]) -> "Block":
        """Blocks end to end."""
        labels, *parts = zip(*blocks, strict=True)
        return cls(Labels.joined(labels, [""] * len(labels)), *map(np.concatenate, parts))


@dataclasses.dataclass(frozen=True)
class Orders:
    """The lags of squared errors and of the variance, and whether falls have their own slope."""

    arch: int
    garch: int
    asymmetric: bool

    @property
    def signs(self) -> int:
        """How many slopes each lag of the squared errors has."""
        return 2 if self.asymmetric else 1


class LeadingTerm(eqx.Module):
    """β holds B by rows, L and D of C = LDL' in one triangle, and the slopes on rises, falls and Σ.

    Attributes:
        usual: The observed residual covariance. It stands in for Σ before the first usable row,
            and for the products of errors in rows that cannot be used.
        started: The rows from the first usable one on.
        inputs: The number of regressors in the mean.
    """

    usual: np.ndarray
    started: np.ndarray
    inputs: int = eqx.field(static=True)
    orders: Orders = eqx.field(static=True)

    @classmethod
    def of(
        cls, read: Regression, variables: Variables, inputs: int, orders: Orders
    ) -> tuple["LeadingTerm", Block]:
        """The term whose mean has the first `inputs` columns of `read`, and its parameters."""
        values = variables.standardised(read.observed)
        terms, outcomes = values[:inputs], values[read.width :]
        slopes = np.linalg.lstsq(terms.T, outcomes.T)[0].T
        errors = outcomes - slopes @ terms
        usual = errors @ errors.T / errors.shape[1]
        term = cls(usual, np.maximum.accumulate(read.mask, 0), inputs, orders)
        return term, Block.joined(list(term._blocks(read, variables, slopes)))

    @property
    def size(self) -> int:
        """The number of parameters."""
        count, orders = len(self.usual), self.orders
        slopes = (orders.arch * orders.signs + orders.garch) * _owners(count)
        return count * self.inputs + count * (count + 1) // 2 + slopes

    def dynamics(self, arch: int, garch: int) -> tuple[np.ndarray, np.ndarray]:
        """Start values for C and the slopes if only these orders are used, and which those are."""
        count, orders = len(self.usual), self.orders
        news, memory = (0.1, 0.8) if garch else (0.3 if arch else 0.0, 0.0)
        rises = np.where(np.arange(orders.arch) < arch, news / max(arch, 1), 0.0)
        past = np.where(np.arange(orders.garch) < garch, memory / max(garch, 1), 0.0)
        slopes = np.concatenate([*[rises] * orders.signs, past])
        shares = np.ones(1) if count == 1 else np.array([0.1] * count + [0.9])
        root = np.linalg.cholesky((1 - news - memory) * self.usual)
        factors = np.where(np.eye(count), root**2, root / np.diag(root))
        constants = factors[np.tril_indices(count)]
        used = np.append(np.ones(len(constants), bool), np.repeat(slopes > 0, len(shares)))
        return np.append(constants, np.outer(slopes, shares)), used

    def _blocks(self, read: Regression, variables: Variables, mean: np.ndarray) -> Iterator[Block]:
        names = [column.name for column in read.columns[read.width :]]
        count, orders, inputs = len(names), self.orders, self.inputs
        for j, name in enumerate(names if inputs else ()):
            basis, offset = read.units(variables.centre, variables.scale, j)
            own = tuple(f"{name} ~ {column.name}" for column in read.columns[:inputs])
            labels = Labels(own, basis[:inputs, :inputs], offset[:inputs], np.zeros(inputs, bool))
            yield Block.plain(list(own), mean[j])._replace(labels=labels)

        start, _ = self.dynamics(orders.arch, orders.garch)
        (rows, columns), scale = np.tril_indices(count), variables.scale[read.width :]
        given = [f" | {', '.join(names[:i])}" if i else "" for i in range(count)]
        word = "omega" if orders.arch else "var"
        pairs = [
            f"{word}({names[i]}{given[i]})" if i == j else f"loading({names[i]} on {names[j]})"
            for i, j in zip(rows, columns, strict=True)
        ]
        least = np.where(rows == columns, _LEAST_VARIANCE * self.usual[rows, columns], -np.inf)
        block = Block.plain(pairs, start[: len(pairs)], least)
        basis = np.diag(scale[rows] * np.where(rows == columns, scale[rows], 1 / scale[columns]))
        yield block._replace(labels=dataclasses.replace(block.labels, basis=basis))

        kinds = {
            "alpha": orders.arch,
            "gamma": orders.arch if orders.asymmetric else 0,
            "beta": orders.garch,
        }
        owners = [""] if count == 1 else [f"({name})" for name in (*names, "common")]
        slopes = [
            f"{k}[{j + 1}]{o}" for k, lags in kinds.items() for j in range(lags) for o in owners
        ]
        block = Block.plain(slopes, start[len(pairs) :], 0.0)
        # β holds the slope on falls, which is bounded. The user sees its excess over that on rises.
        rises = np.arange(kinds["gamma"] * len(owners))
        block.labels.basis[rises + len(rises), rises] = -1.0
        yield block

    def __call__(
        self, beta: Array, columns: list[Array], mask: np.ndarray
    ) -> tuple[list[Array], list[Array]]:
        """Each series' error and variance, given the past and the series before it."""
        count, inputs = len(self.usual), self.inputs
        errors = [
            outcome - combine(beta[j * inputs : (j + 1) * inputs], columns[:inputs])
            for j, outcome in enumerate(columns[len(columns) - count :])
        ]
        pairs = [(i, j) for i in range(count) for j in range(i + 1)]
        factors = {pair: beta[count * inputs + k] for k, pair in enumerate(pairs)}
        unit = {(i, j): factors[i, j] if j < i else 1.0 for i, j in pairs}
        slopes = beta[count * inputs + len(pairs) : self.size].reshape(-1, _owners(count))
        sigma = {}
        for i, j in pairs:
            constant = sum(unit[i, k] * factors[k, k] * unit[j, k] for k in range(j + 1))
            own = slopes[:, -1] + slopes[:, i] if i == j and count > 1 else slopes[:, -1]
            sigma[i, j] = self._element(jnp.asarray(constant), own, errors, mask, i, j)
        return _eliminate(sigma, errors)

    def _element(
        self, constant: Array, slopes: Array, errors: list[Array], mask: np.ndarray, i: int, j: int
    ) -> Array:
        """Σ[t] at row `i` and column `j`. The recursion runs on its distance from `usual`."""
        arch, usual = self.orders.arch, self.usual[i, j]
        if not arch:
            return constant
        if self.orders.asymmetric:
            parts = [(part(errors[i], 0) * part(errors[j], 0), usual / 2) for part in _SIGNS]
        else:
            parts = [(errors[i] * errors[j], usual)]
        memory = slopes[arch * len(parts) :]
        news = [
            mean + delayed(jnp.where(mask, product - mean, 0.0), lag + 1)
            for product, mean in parts
            for lag in range(arch)
        ]
        inputs = constant + (memory.sum() - 1) * usual + combine(slopes, news)
        return usual + autoregress(memory, jnp.where(self.started, inputs, 0.0))


_SIGNS = jnp.maximum, jnp.minimum


def _owners(count: int) -> int:
    """Several series each have their own slope, and share one more."""
    return count + 1 if count > 1 else 1


def _eliminate(
    sigma: dict[tuple[int, int], Array], errors: list[Array]
) -> tuple[list[Array], list[Array]]:
    """Gaussian elimination, element by element, so that all rows go through at once."""
    sigma, errors, count = dict(sigma), list(errors), len(errors)
    for k in range(count):
        for i in range(k + 1, count):
            slope = sigma[i, k] / sigma[k, k]
            errors[i] = errors[i] - slope * errors[k]
            for j in range(k + 1, i + 1):
                sigma[i, j] = sigma[i, j] - slope * sigma[j, k]
    return errors, [sigma[k, k] for k in range(count)]
