"""Running a pipeline over its simulations, a compiled batch at a time.

The batch is the only compiled shape, so stages and fits with different S share one program, and
memory does not grow with S. Batches are queued without waiting, and fetched in groups.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxii._backend import compiling, memory, parallel, progress
from jaxii.estimators.indirect.pipeline import Observed, Pipeline
from jaxii.estimators.indirect.setup import Setup
from jaxii.simulation.draws import Draws

MEASURING = 64  # the most simulations whose own Jacobians measure the noise in the mean one
_GROUP_BYTES = 32 * memory.MIB
_GROUP_BATCHES = 64


class Binding(NamedTuple):
    """The simulated statistics at one point. Every field has lanes first.

    Attributes:
        mean: Their mean over the simulations.
        jacobian: Its derivative, statistics by parameters.
        each: The statistics of each simulation.
    """

    mean: Any
    jacobian: Any
    each: Any


class Engine:
    """Evaluates stacked `pipelines` that share the shapes and options of `setup`.

    `ahead` says that all the simulations of the last stage will be wanted.
    """

    def __init__(self, setup: Setup, pipelines: Pipeline, roots: np.ndarray, bar: Any, ahead: bool):
        self.setup, self.bar = setup, progress.Silent() if bar is None else bar
        self.pipelines, self.roots = pipelines, roots
        self._kernel = functools.cache(compiling.Lanes(pipelines, setup.in_turn).kernel)
        self._draws = Draws(setup, roots, self._kernel(Pipeline.draw))
        self._last: tuple[Any, Any, Any] = None, None, None  # a request, its binding and slopes
        observed, self._digest = self._kernel(Pipeline.observe)()
        self._beta = observed.beta
        self.observed = Observed(*(np.asarray(part, float) for part in observed))
        if ahead and not (parallel.alone() or setup.options.pooled):
            self._draws.prefetch()  # Any sooner, the fit above would queue behind them.

    def likelihood(self, beta: np.ndarray) -> tuple[np.ndarray, ...]:
        """The observed log-likelihood at `beta`, with its gradient and Hessian."""
        beta = np.asarray(beta, self._beta.dtype)
        parts = self._kernel(Pipeline.likelihood)(beta, self._digest)
        return tuple(np.asarray(part, float) for part in parts)

    def binding(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> Binding:
        """The first `count` simulations' statistics and Jacobian at the parameters `free`."""
        return self._remembered(free, smoothing, count, pooled, singly=False)[0]

    def slopes(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        """The Jacobian of each of the first few of those. The same `binding` then costs nothing."""
        return self._remembered(free, smoothing, count, pooled, singly=True)[1]

    def _remembered(
        self, free: np.ndarray, smoothing: float, count: int, pooled: bool, singly: bool
    ) -> tuple[Binding, Any]:
        request, last = (free.tobytes(), smoothing, count, pooled), self._last
        if last[0] != request or (singly and last[2] is None):
            made = self._binding(self._point(free, smoothing), count, pooled, singly)
            last = self._last = request, *made
        return last[1:]

    def _binding(self, point: Any, count: int, pooled: bool, singly: bool) -> tuple[Binding, Any]:
        linearise = self._kernel(Pipeline.linearise, width=self.setup.width, pooled=pooled)
        size = count if pooled else self.setup.batch

        def batch(first: int) -> Any:
            wanted, apart = min(size, count - first), singly and first < MEASURING
            with self._draws.batch(first, size) as draws:
                return linearise(self._beta, point, draws, np.int32(wanted), np.bool_(apart))

        width = 8 * size * math.prod(point.shape) * len(self.setup.names)
        group = size * int(np.clip(_GROUP_BYTES // width, 1, _GROUP_BATCHES))
        each, total, slopes = [], 0.0, None
        for first in range(0, count, group):
            queued = parallel.spread(batch, range(first, min(first + group, count), size))
            block = np.concatenate([np.asarray(part) for part in queued], 1, dtype=float)
            block = block[:, : count - first]
            each.append(block[:, :, 0].copy())
            total = total + block[:, :, 1:].sum(1)
            if singly and not first:
                slopes = block[:, :MEASURING, 1:].swapaxes(-1, -2)
            self.bar.update(min(group, count - first))
        values = np.concatenate(each, 1)
        return Binding(values.mean(1), np.swapaxes(total, -1, -2) / values.shape[1], values), slopes

    def influence(self, free: np.ndarray, smoothing: float, sets: Sequence[range]) -> np.ndarray:
        """The mean influence function of each set of simulations, with sets first."""
        kernel = self._kernel(Pipeline.influence, width=self.setup.width)
        point, size = self._point(free, smoothing), self.setup.batch
        jobs = [
            (place, first, max(own.start - first, 0), min(own.stop - first, size))
            for place, own in enumerate(sets)
            for first in range(own.start // size * size, own.stop, size)
        ]

        def batch(job: tuple[int, ...]) -> Any:
            with self._draws.batch(job[1], size) as draws:
                return kernel(self._beta, point, draws, *map(np.int32, job[2:]))

        means, cores = np.zeros((len(sets), *self.observed.influence.shape)), parallel.cores()
        for group in (jobs[at : at + cores] for at in range(0, len(jobs), cores)):
            for (place, *_), part in zip(group, parallel.spread(batch, group), strict=True):
                means[place] += np.asarray(part)
        means /= np.reshape([len(own) for own in sets], (-1, 1, 1, 1))
        return means

    def _point(self, free: np.ndarray, smoothing: float) -> Any:
        point = np.concatenate([free, np.full((len(free), 1), smoothing)], 1)
        return point.astype(self._beta.dtype)
