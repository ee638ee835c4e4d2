"""Running a pipeline over its simulations, a compiled batch at a time.

The batch is the only compiled shape, so stages and fits with different S share one program, and
memory does not grow with S. Batches are queued without waiting, and fetched in groups.
"""

import functools
import math
import threading
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxii._backend import compiling, memory, parallel
from jaxii._backend.progress import Bar
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.pipeline import Observed, Pipeline
from jaxii.numerics import linalg
from jaxii.simulation.draws import Draws
from jaxii.simulation.simulator import Solved

CHECKING = 20  # simulations for the smoothing bias, and for checking an unevaluated last step
MEASURING = 64  # the most simulations whose own Jacobians measure the noise in the mean one
_GROUP_BYTES = 32 * memory.MIB
_GROUP_BATCHES = 64
_CHEAP_BYTES = 512 * memory.MIB  # Below this, unwanted derivatives cost less than compiling would.
_SOLUTIONS = 3


class Binding(NamedTuple):
    """The simulated statistics at one point. The first axis of every field runs over the data sets.

    Attributes:
        mean: Their mean over the simulations.
        jacobian: Its derivative, statistics by parameters.
        each: The statistics of each simulation.
    """

    mean: np.ndarray
    jacobian: np.ndarray
    each: np.ndarray


def defined_mean(each: np.ndarray, undefined: float = 0.25) -> np.ndarray:
    """The mean of the simulations whose statistics are all finite, unless too many are not."""
    defined = linalg.finite(each, 1)[..., None]
    enough = defined.mean(1) >= 1 - undefined
    return np.where(
        enough, np.where(defined, each, 0).sum(1) / np.maximum(defined.sum(1), 1), np.nan
    )


class Engine:
    """Evaluates stacked `pipelines` that share the shapes and options of `design`.

    `ahead` says that all the simulations of the last stage will be wanted.
    """

    def __init__(
        self, design: Design, pipelines: Pipeline, streams: np.ndarray, bar: Bar | None, ahead: bool
    ):
        self.design, self.bar = design, Bar() if bar is None else bar
        self.pipelines, self.streams = pipelines, streams
        self._kernel = functools.cache(compiling.Kernels(pipelines, design.in_turn).compile)
        again = max([CHECKING, *(stage.simulations for stage in design.stages if stage.steps != 1)])
        size = design.structural.traits.draw_bytes
        self._draws = Draws(self._kernel(Pipeline.draw), streams, size, again, design.devices)
        self._last: tuple[Hashable, Binding, np.ndarray | None] | None = None  # with its request
        self._solved: dict[bytes, Solved] = {}
        self._solving = threading.Lock()
        observed, self._digest = self._kernel(Pipeline.observe)()
        self._beta = observed.beta
        self.observed = Observed(*(np.asarray(part, float) for part in observed))
        if ahead and not (parallel.alone() or design.estimator.pooled or design.external):
            # Any sooner, the fit above would queue behind them.
            self._draws.prefetch(design.stages[-1].simulations, design.batch)
        self.begin()

    def begin(self) -> None:
        """Set up whatever a subclass adds."""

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
        slopes = self._remembered(free, smoothing, count, pooled, singly=True)[1]
        assert slopes is not None
        return slopes

    def _remembered(
        self, free: np.ndarray, smoothing: float, count: int, pooled: bool, singly: bool
    ) -> tuple[Binding, np.ndarray | None]:
        request, last = (free.tobytes(), smoothing, count, pooled), self._last
        if last is None or last[0] != request or (singly and last[2] is None):
            made = self._binding(self._point(free, smoothing), count, pooled, singly)
            last = self._last = request, *made
        return last[1:]

    def values(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        """Each simulation's statistics, where no derivative is wanted."""
        if (
            self.design.working_bytes * count < _CHEAP_BYTES
            and not self.design.structural.traits.solves
        ):
            return self._binding(self._point(free, smoothing), count, pooled, False)[0].each
        return self.evaluate(free, smoothing, count, pooled)

    def evaluate(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        """`values`, by a program of their own."""
        return self._binding(self._point(free, smoothing), count, pooled, False, False)[0].each

    def _solution(self, point: np.ndarray, derivatives: bool) -> Solved:
        """The model is solved once for each parameter value, whatever is then simulated."""
        if not self.design.structural.traits.solves:
            return {}, None
        with self._solving:
            key = point[:, :-1].tobytes()
            solved = self._solved.get(key)
            if solved is None or (derivatives and solved[1] is None):
                solved = self._kernel(Pipeline.solve, derivatives=not self.design.differences)(
                    point
                )
                self._solved = dict([*self._solved.items(), (key, solved)][-_SOLUTIONS:])
        return solved if derivatives else (solved[0], None)

    def _binding(
        self, point: np.ndarray, count: int, pooled: bool, singly: bool, derivatives: bool = True
    ) -> tuple[Binding, np.ndarray | None]:
        options = {
            "vectorised": self.design.vectorised,
            "pooled": pooled,
            "derivatives": derivatives,
        }
        linearise = self._kernel(Pipeline.linearise, **options)
        solved = self._solution(point, derivatives)
        size = count if pooled else self.design.batch

        def batch(first: int) -> Array:
            wanted, apart = min(size, count - first), singly and first < MEASURING
            with self._draws.batch(first, size) as draws:
                return linearise(
                    self._beta, point, solved, draws, np.int32(wanted), np.bool_(apart)
                )

        bytes_each = 8 * size * math.prod(point.shape) * len(self.design.names)
        group = size * int(np.clip(_GROUP_BYTES // bytes_each, 1, _GROUP_BATCHES))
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
        kernel = self._kernel(Pipeline.influence, vectorised=self.design.vectorised)
        point, size = self._point(free, smoothing), self.design.batch
        solution = self._solution(point, False)[0]
        jobs = [
            (place, first, max(own.start - first, 0), min(own.stop - first, size))
            for place, own in enumerate(sets)
            for first in range(own.start // size * size, own.stop, size)
        ]

        def batch(job: tuple[int, ...]) -> Array:
            with self._draws.batch(job[1], size) as draws:
                return kernel(self._beta, point, solution, draws, *map(np.int32, job[2:]))

        means, cores = np.zeros((len(sets), *self.observed.influence.shape)), parallel.cores()
        for group in (jobs[at : at + cores] for at in range(0, len(jobs), cores)):
            for (place, *_), part in zip(group, parallel.spread(batch, group), strict=True):
                means[place] += np.asarray(part)
        means /= np.reshape([len(own) for own in sets], (-1, 1, 1, 1))
        for place, own in enumerate(sets):
            # Like the data, only simulations in which every statistic is defined can count.
            if len(own) > 1 and not np.isfinite(means[place]).all() and np.isfinite(free).all():
                each = np.stack(
                    [self.influence(free, smoothing, [range(s, s + 1)])[0] for s in own[:CHECKING]],
                    1,
                )
                flat = defined_mean(each.reshape(*each.shape[:2], -1), 0.75).reshape(
                    means[place].shape
                )
                means[place] = np.where(
                    linalg.finite(means[place], 2)[:, None, None], means[place], flat
                )
        return means

    def _point(self, free: np.ndarray, smoothing: float) -> np.ndarray:
        point = np.concatenate([free, np.full((len(free), 1), smoothing)], 1)
        return point.astype(self._beta.dtype)
