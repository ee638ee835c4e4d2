"""The resampling bootstrap, by weights, so that every replication has the same shapes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxii._backend import compiling
from jaxii._backend.random import keys
from jaxii.errors import quietly
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.montecarlo.experiment import Experiment


@dataclasses.dataclass(frozen=True)
class Resampling(Experiment):
    """The observed data, with each unit counted as often as it is drawn.

    A unit keeps its own simulation draws, so the bootstrap sees the simulation noise once.

    Attributes:
        groups: The cluster of each unit, or -1 for a unit that is not used.
        block: For a time series, the length of the circular blocks. Otherwise 1.
        root: The root of the fit's own draws.
        reweighted: For an estimator other than indirect inference, its result for given counts.
    """

    groups: Any = None
    block: int = 1
    root: Any = None
    reweighted: Callable[[np.ndarray], Any] | None = None

    def counts(self, index: int) -> np.ndarray:
        """How often each unit appears in data set `index`."""
        random = np.random.default_rng(keys.stream(self.seed, keys.Purpose.RESAMPLING, index))
        size = self.groups.max() + 1
        starts = random.integers(size, size=-(-size // self.block))
        drawn = (starts[:, None] + np.arange(self.block)).ravel()[:size] % size
        return np.where(self.groups < 0, 1.0, np.bincount(drawn, minlength=size)[self.groups])

    def roots(self, indices: Sequence[int]) -> np.ndarray:
        return np.tile(self.root, (len(indices), 1))

    def stacked(self, indices: Sequence[int]) -> Pipeline:
        pipeline = self.first.pipeline
        weights = np.stack([pipeline.simulator.data.weights * self.counts(i) for i in indices])
        pipelines = compiling.repeat(pipeline, len(indices))
        return eqx.tree_at(lambda p: p.simulator.data.weights, pipelines, weights)

    def _estimate(self, index: int) -> Any:
        assert self.reweighted is not None
        with quietly():
            return self.reweighted(self.counts(index))
