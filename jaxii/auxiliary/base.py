"""The contract between an auxiliary model and the pipeline."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxii.frames.reader import Reader
from jaxii.frames.sample import Sample, replace
from jaxii.simulation.structural import StructuralModel

Vector = Float[Array, "statistics"]
ByUnit = Float[Array, "statistics units"]


class Labels(eqx.Module):
    """What an auxiliary model's statistics are called, and what they are in the user's units.

    A model may work on centred and scaled data. The user's statistics are `basis @ β + offset`.

    Attributes:
        redundant: Statistics known to repeat the others, which get no optimal weight.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    basis: np.ndarray
    offset: np.ndarray
    redundant: np.ndarray

    @classmethod
    def plain(cls, names: Sequence[str]) -> "Labels":
        """Labels for statistics that are in the user's units already."""
        count = len(names)
        return cls(tuple(names), np.eye(count), np.zeros(count), np.zeros(count, bool))

    @classmethod
    def joined(cls, parts: Sequence["Labels"], titles: Sequence[str]) -> "Labels":
        """Labels for several models. Where names clash, each one's title goes in front."""
        names = [name for part in parts for name in part.names]
        if len(set(names)) < len(names):
            titles = [
                f"{title} #{titles[: i + 1].count(title)}" if titles.count(title) > 1 else title
                for i, title in enumerate(titles)
            ]
            names = [f"{t}: {n}" for t, part in zip(titles, parts, strict=True) for n in part.names]
        basis, first = np.zeros((len(names), len(names))), 0
        for part in parts:
            place = slice(first, first + len(part.names))
            basis[place, place], first = part.basis, place.stop
        offset = np.concatenate([part.offset for part in parts])
        return cls(tuple(names), basis, offset, np.concatenate([p.redundant for p in parts]))


class AuxiliaryModel(eqx.Module):
    """An auxiliary model bound to a data set: pure functions of a weighted sample.

    A subclass defines `fit`. The other methods have defaults that are right for any
    differentiable statistic, and are overridden where there is a likelihood or a faster way.
    """

    labels: Labels

    @abc.abstractmethod
    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        """The statistics of `sample`, or NaN. `start` is the observed fit, once there is one."""

    def score(self, beta: Vector, sample: Sample) -> Vector:
        """The weighted mean of the estimating equations at `beta`, which is zero at the fit."""
        return self.fit(sample, beta) - beta

    def influence(self, beta: Vector, sample: Sample) -> ByUnit:
        """The derivative of `score` with respect to a factor on each unit's weights.

        Units are the last axis of the data: rows, periods of a series, or units of a panel.
        """

        def reweighted(factors: Array) -> Vector:
            return self.score(beta, replace(sample, weights=sample.weights * factors))

        return jax.jacrev(reweighted)(jnp.ones(sample.shape[-1]))

    def loglik(self, beta: Vector, sample: Sample) -> Array:
        """The log-likelihood that the fit maximises. By default, independent Gaussians."""
        fit = self.fit(sample, None)
        variance = (self.influence(fit, sample) ** 2).sum(-1)
        return -0.5 * ((beta - fit) ** 2 / jnp.where(variance > 0, variance, jnp.inf)).sum()

    def digest(self, sample: Sample) -> PyTree:
        """Whatever `loglik` would compute from `sample` alone, however often β changes."""
        return None

    def loglik_given(self, beta: Vector, sample: Sample, digest: PyTree) -> Array:
        """`loglik`, with the help of the sample's `digest`."""
        return self.loglik(beta, sample)

    def curved(self) -> bool:
        """Whether the fit takes a search, since the score is far from linear in β."""
        return False

    def trouble(self, statistic: int) -> str:
        """Why the `statistic` at this position might not be finite, and what to do."""
        return "Look for a log, root or division out of range, or an empty group."

    def stillness(self) -> str:
        """A sentence on why the statistics might not move although the outcomes do, or nothing."""
        return ""


class Auxiliary(abc.ABC):
    """An auxiliary model as the user describes it, before it meets the data.

    Attributes:
        untrained: It has yet to learn its statistics from simulations, and others stand in.
        trained: It has learned them, so that all data sets of a study should share it.
    """

    untrained: ClassVar[bool] = False
    trained: ClassVar[bool] = False

    @abc.abstractmethod
    def bind(self, reader: Reader) -> AuxiliaryModel:
        """Load what is needed through `reader`, check it, and return the pure functions."""

    def for_model(self, structural: StructuralModel) -> "Auxiliary":
        """What to bind for this model. Only an auxiliary that is made from the model needs it."""
        return self

    @classmethod
    def bind_together(
        cls, members: Sequence[Self], reader: Reader
    ) -> list[tuple[str, AuxiliaryModel]]:
        """Bind neighbours of this class in a `Stack`, each with a title. They may share work."""
        return [(cls.__name__, member.bind(reader)) for member in members]


def by_unit(values: Array, weights: Array) -> Array:
    """Weighted totals of `values` (statistics first) for each unit (last)."""
    weighted = jnp.where(weights != 0, values, 0.0) * weights
    return weighted.reshape(len(weighted), -1, weighted.shape[-1]).sum(1)


def mean_influence(totals: Array, weights: Array) -> ByUnit:
    """The influence of each unit on a weighted mean, from its `totals` and its total `weights`."""
    size = weights.sum(-1, keepdims=True)
    return (totals - totals.sum(-1, keepdims=True) / size * weights) / size
