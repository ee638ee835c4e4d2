"""Several auxiliary models as one."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxii.auxiliary.base import Auxiliary, ByUnit, Labels, Lens, Vector
from jaxii.data.reader import Reader
from jaxii.data.sample import Sample
from jaxii.errors import OptionError


@dataclasses.dataclass(frozen=True)
class Stack(Auxiliary):
    """The statistics of several auxiliary models, with their joint covariance.

    Args:
        members: The auxiliary models. Neighbouring `OLS` members share their cross-products.
    """

    members: Sequence[Auxiliary]

    def __post_init__(self) -> None:
        members = self.members
        if not (isinstance(members, Sequence) and members) or not all(
            isinstance(member, Auxiliary) for member in members
        ):
            raise OptionError(
                f"Stack takes a list of auxiliary models, such as [jaxii.OLS('y ~ x'), "
                f"jaxii.Moments(fn)], not {members!r}."
            )

    def bind(self, reader: Reader) -> Lens:
        bound = [
            titled
            for run in (list(run) for _, run in itertools.groupby(self._flat(), type))
            for titled in run[0].bind_together(run, reader)
        ]
        titles, lenses = zip(*bound, strict=True)
        if len(lenses) == 1:
            return lenses[0]
        return StackLens(Labels.joined([lens.labels for lens in lenses], titles), lenses)

    def _flat(self) -> Iterator[Auxiliary]:
        for member in self.members:
            yield from member._flat() if isinstance(member, Stack) else [member]


class StackLens(Lens):
    """Lenses side by side."""

    lenses: tuple[Lens, ...]

    def _places(self) -> Iterator[tuple[Lens, slice]]:
        first = 0
        for lens in self.lenses:
            yield lens, slice(first, first + len(lens.labels.names))
            first += len(lens.labels.names)

    def fit(self, sample: Sample, start: Vector | None) -> Vector:
        return jnp.concatenate(
            [lens.fit(sample, None if start is None else start[at]) for lens, at in self._places()]
        )

    def score(self, theta: Vector, sample: Sample) -> Vector:
        return jnp.concatenate([lens.score(theta[at], sample) for lens, at in self._places()])

    def influence(self, theta: Vector, sample: Sample) -> ByUnit:
        return jnp.concatenate([lens.influence(theta[at], sample) for lens, at in self._places()])

    def loglik(self, theta: Vector, sample: Sample) -> Array:
        return self.loglik_given(theta, sample, self.digest(sample))

    def digest(self, sample: Sample) -> list[Any]:
        return [lens.digest(sample) for lens in self.lenses]

    def loglik_given(self, theta: Vector, sample: Sample, digest: list[Any]) -> Array:
        parts = zip(self._places(), digest, strict=True)
        return jnp.stack([lens.loglik_given(theta[at], sample, d) for (lens, at), d in parts]).sum()

    def trouble(self, statistic: int) -> str:
        lens, at = next((lens, at) for lens, at in self._places() if statistic < at.stop)
        return lens.trouble(statistic - at.start)
