"""Running a pipeline over its simulations, a compiled batch at a time.

The batch is the only compiled shape, so stages and fits with different S share one program, and
memory does not grow with S. Batches are queued without waiting, and fetched in groups. One that
needs too much memory is made smaller.
"""

import functools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxii._backend import compiling, memory, parallel, traffic
from jaxii._backend.progress import Bar
from jaxii.errors import ResourceError
from jaxii.estimators.indirect import dependence
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.observation import Observation, Observed
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.sizing import Batch, Batches
from jaxii.numerics import linalg
from jaxii.simulation.draws import Draws
from jaxii.simulation.simulator import Simulator, Solved

CHECKING = 20  # simulations for the smoothing bias, and for checking an unevaluated last step
MEASURING = 64  # the most simulations whose own Jacobians measure the noise in the mean one
_GROUP_BYTES = 32 * memory.MIB
_GROUP_BATCHES = 64
_CHEAP_BYTES = 512 * memory.MIB  # Below this, unwanted derivatives cost less than compiling would.
_SOLUTIONS = 3
Output = TypeVar("Output")


class Binding(NamedTuple):
    """The simulated statistics at one point. The first axis of every field runs over the data sets.

    Attributes:
        mean: Their mean over the simulations.
        jacobian: Its derivative, statistics by parameters.
        each: The statistics of each simulation.
        slopes: The Jacobian of each of the first few, if it was computed.
    """

    mean: np.ndarray
    jacobian: np.ndarray
    each: np.ndarray
    slopes: np.ndarray | None = None


def defined_mean(each: np.ndarray, undefined: float = 0.25) -> np.ndarray:
    """The mean of the simulations whose statistics are all finite, unless too many are not."""
    defined = linalg.finite(each, 1)[..., None]
    enough = defined.mean(1) >= 1 - undefined
    return np.where(
        enough, np.where(defined, each, 0).sum(1) / np.maximum(defined.sum(1), 1), np.nan
    )


class Engine:
    """Evaluates stacked `pipelines` that share the shapes and options of `design`.

    `ahead` says that a whole fit will follow, so its programs and draws can be made early.
    """

    def __init__(
        self, design: Design, pipelines: Pipeline, streams: np.ndarray, bar: Bar | None, ahead: bool
    ):
        self.design, self.bar = design, Bar() if bar is None else bar
        self.pipelines, self.streams = pipelines, streams
        kernels = compiling.Kernels(pipelines, design.in_turn)
        self._kernel = functools.cache(kernels.compile)
        # A program that takes only a part is not compiled again when the user edits the rest.
        self._of_data = functools.cache(kernels.part(Pipeline.observation).compile)
        self._of_model = functools.cache(kernels.part(lambda whole: whole.simulator).compile)
        again = max([CHECKING, *(stage.simulations for stage in design.stages if stage.steps != 1)])
        size = design.structural.traits.draw_bytes
        self._draws = Draws(self._of_model(Simulator.draw), streams, size, again, design.devices)
        self._last: tuple[Hashable, Binding] | None = None  # with its request
        self._solved: dict[bytes, Solved] = {}
        self._solving = threading.Lock()
        self._batches = Batches(
            Batch(design.batch, design.vectorised),
            [stage.simulations for stage in design.stages],
            len(design.devices),
            design.estimator.batch_size is not None,
        )
        if ahead and not (design.estimator.pooled or design.external or design.devices):
            self._compile_ahead()
        observed, self._digest = self._of_data(Observation.observe)()
        self._beta = observed.beta
        self.observed = Observed(*(np.asarray(part, float) for part in traffic.fetch(observed)))
        if ahead and not (parallel.alone() or design.estimator.pooled or design.external):
            # Any sooner, the fit above would queue behind them.
            self._draws.prefetch(design.stages[-1].simulations, design.batch)
        self.begin()

    def begin(self) -> None:
        """Set up whatever a subclass adds."""

    def _compile_ahead(self) -> None:
        """Trace a fit's programs one after another, while other cores compile those traced."""
        design, slopes = self.design, not self.design.differences
        observed, digest = self._of_data(Observation.observe).ahead()
        beta, count = observed.beta, np.int32(0)
        if slopes and ((traced := dependence.of(design.pipeline)).reverse_only or traced.opaque):
            return  # The fit will be refused, or begun again by differences.
        free, point = (
            jax.ShapeDtypeStruct((len(self.streams), len(design.start) + more), beta.dtype)
            for more in (0, 1)
        )
        solved: Solved = {}, None
        if design.structural.traits.solves:
            solved = self._of_model(Simulator.solution, derivatives=slopes).ahead(free)
        for batch in dict.fromkeys(self._batches.of(own.simulations) for own in design.stages):
            draws, linearise = self._draws.shapes(batch.size), self._linearise(batch, False, slopes)
            linearise.ahead(beta, point, solved, draws, count, np.bool_(False))
        if design.estimator.metric == "lr":
            self._of_data(Observation.likelihood).ahead(beta, digest)
        if design.data.targets is None:
            influence = self._kernel(Pipeline.influence, vectorised=batch.vectorised)
            influence.ahead(beta, point, solved[0], draws, count, count)

    def likelihood(self, beta: np.ndarray) -> tuple[np.ndarray, ...]:
        """The observed log-likelihood at `beta`, with its gradient and Hessian."""
        beta = np.asarray(beta, self._beta.dtype)
        parts = traffic.fetch(self._of_data(Observation.likelihood)(beta, self._digest))
        return tuple(np.asarray(part, float) for part in parts)

    def binding(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> Binding:
        """The first `count` simulations' statistics and Jacobian at the parameters `free`."""
        return self._remembered(free, smoothing, count, pooled, singly=False)

    def slopes(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        """The Jacobian of each of the first few of those. The same `binding` then costs nothing."""
        slopes = self._remembered(free, smoothing, count, pooled, singly=True).slopes
        assert slopes is not None
        return slopes

    def _remembered(
        self, free: np.ndarray, smoothing: float, count: int, pooled: bool, singly: bool
    ) -> Binding:
        request, last = (free.tobytes(), smoothing, count, pooled), self._last
        if last is None or last[0] != request or (singly and last[1].slopes is None):
            made = self._binding(self._point(free, smoothing), count, pooled, singly)
            last = self._last = request, made
        return last[1]

    def values(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        """Each simulation's statistics, where no derivative is wanted."""
        cheap = self.design.working_bytes * count < _CHEAP_BYTES
        if cheap and (count <= CHECKING or not self.design.structural.traits.solves):
            return self._binding(self._point(free, smoothing), count, pooled, False).each
        return self.evaluate(free, smoothing, count, pooled)

    def evaluate(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> np.ndarray:
        """`values`, by a program of their own."""
        return self._binding(self._point(free, smoothing), count, pooled, False, False).each

    def _solution(self, point: np.ndarray, derivatives: bool) -> Solved:
        """The model is solved once for each parameter value, whatever is then simulated."""
        if not self.design.structural.traits.solves:
            return {}, None
        with self._solving:
            free = point[:, :-1]
            solved = self._solved.get(key := free.tobytes())
            if solved is None or (derivatives and solved[1] is None):
                slopes = not self.design.differences
                solved = self._of_model(Simulator.solution, derivatives=slopes)(free)
                self._solved = dict([*self._solved.items(), (key, solved)][-_SOLUTIONS:])
        return solved if derivatives else (solved[0], None)

    def _in_batches(
        self, work: Callable[[Batch, float], Output], count: int, pooled: bool = False
    ) -> Output:
        """`work` with a batch for `count` simulations and its budget, shrunk until it fits."""
        while True:
            batch = Batch(count, self.design.vectorised) if pooled else self._batches.of(count)
            try:
                return work(batch, math.inf if pooled else self._batches.budget(batch))
            except memory.OverBudget as excess:
                self._batches.shrink(batch, 0.9 * excess.share)
            except Exception as error:
                if not memory.exhausted(error):
                    raise
                if pooled or not self._batches.shrink(batch, 0.5):
                    raise ResourceError(
                        f"Memory ran out with {batch.size:,} of the simulations at a time. Use "
                        "fewer rows or coarser grids, leave out pooled=True or, in a study, lower "
                        "vectorize."
                    ) from error
            self._draws.forget()

    def _linearise(self, batch: Batch, pooled: bool, derivatives: bool) -> compiling.Compiled:
        return self._kernel(
            Pipeline.linearise, vectorised=batch.vectorised, pooled=pooled, derivatives=derivatives
        )

    def _binding(
        self, point: np.ndarray, count: int, pooled: bool, singly: bool, derivatives: bool = True
    ) -> Binding:
        work = functools.partial(self._simulated, point, count, pooled, singly, derivatives)
        return self._in_batches(work, count, pooled)

    def _simulated(
        self,
        point: np.ndarray,
        count: int,
        pooled: bool,
        singly: bool,
        derivatives: bool,
        batch: Batch,
        budget: float,
    ) -> Binding:
        linearise, size = self._linearise(batch, pooled, derivatives), batch.size
        solved = self._solution(point, derivatives)
        singly |= batch.vectorised == size  # Such a batch gives each one's Jacobian anyway.

        def queue(first: int) -> Array:
            wanted = np.int32(min(size, count - first)), np.bool_(singly and first < MEASURING)
            with self._draws.batch(first, size) as draws:
                return linearise(self._beta, point, solved, draws, *wanted, budget=budget)

        bytes_each = 8 * size * math.prod(point.shape) * len(self.design.names)
        group = size * int(np.clip(_GROUP_BYTES // bytes_each, 1, _GROUP_BATCHES))
        each, total, slopes = [], 0.0, None
        for first in range(0, count, group):
            queued = parallel.spread(queue, range(first, min(first + group, count), size))
            block = np.concatenate(traffic.fetch(queued), 1, dtype=float)
            block = block[:, : count - first]
            each.append(block[:, :, 0].copy())
            total = total + block[:, :, 1:].sum(1)
            if singly and not first:
                slopes = block[:, :MEASURING, 1:].swapaxes(-1, -2)
            self.bar.update(min(group, count - first))
        values = np.concatenate(each, 1)
        jacobian = np.swapaxes(total, -1, -2) / values.shape[1]
        return Binding(values.mean(1), jacobian, values, slopes)

    def _influence_sums(
        self, point: np.ndarray, sets: Sequence[range], batch: Batch, budget: float
    ) -> np.ndarray:
        kernel, size = self._kernel(Pipeline.influence, vectorised=batch.vectorised), batch.size
        solution = self._solution(point, False)[0]
        jobs = [
            (place, first, max(own.start - first, 0), min(own.stop - first, size))
            for place, own in enumerate(sets)
            for first in range(own.start // size * size, own.stop, size)
        ]

        def queue(job: tuple[int, ...]) -> Array:
            with self._draws.batch(job[1], size) as draws:
                span = map(np.int32, job[2:])
                return kernel(self._beta, point, solution, draws, *span, budget=budget)

        sums = np.zeros((len(sets), *self.observed.influence.shape))
        each = max(min(_GROUP_BYTES // sums[0].nbytes, _GROUP_BATCHES), parallel.cores())
        for group in (jobs[at : at + each] for at in range(0, len(jobs), each)):
            parts = traffic.fetch(parallel.spread(queue, group))
            for (place, *_), part in zip(group, parts, strict=True):
                sums[place] += part
        return sums

    def influence(self, free: np.ndarray, smoothing: float, sets: Sequence[range]) -> np.ndarray:
        """The mean influence function of each set of simulations, with sets first."""
        work = functools.partial(self._influence_sums, self._point(free, smoothing), sets)
        means = self._in_batches(work, len(sets[0]))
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
