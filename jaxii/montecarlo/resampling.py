"""The resampling bootstrap, by weights, so that every replication has the same shapes."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from jaxii._backend.random import keys
from jaxii.estimators.record import Replication
from jaxii.montecarlo.experiment import Experiment


@dataclasses.dataclass(frozen=True, kw_only=True)
class Resampling(Experiment):
    """The observed data, with each unit counted as often as it is drawn.

    A unit keeps its own simulation draws, so the bootstrap sees the simulation noise once.

    Attributes:
        groups: The cluster of each unit, or -1 for a unit that is not used.
        block: For a time series, the length of the circular blocks. Otherwise 1.
        fit_seed: The seed of the fit's own draws.
    """

    groups: np.ndarray
    block: int
    fit_seed: keys.Seed

    def counts(self, number: int) -> np.ndarray:
        """How often each unit appears in a data set."""
        random = np.random.default_rng(keys.stream((self.seed, number), keys.Purpose.RESAMPLING))
        size = self.groups.max() + 1
        starts = random.integers(size, size=-(-size // self.block))
        drawn = (starts[:, None] + np.arange(self.block)).ravel()[:size] % size
        return np.where(self.groups < 0, 1.0, np.bincount(drawn, minlength=size)[self.groups])

    def replications(self, numbers: Sequence[int]) -> Iterable[Replication]:
        counts = np.stack([self.counts(number) for number in self.padded(numbers)])
        return self.first.fit_reweighted(counts, self.fit_seed)
