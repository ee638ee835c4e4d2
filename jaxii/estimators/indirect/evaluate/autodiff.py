"""The evaluator: a pipeline run over its simulations, a compiled batch at a time, with autodiff.

The batch is the only compiled shape, so stages and fits with different S share one program, and
memory does not grow with S. Batches are queued without waiting, and fetched in groups. One that
needs too much memory is made smaller.
"""

import copy
import functools
import math
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxii._backend import compiling, memory, parallel, traffic
from jaxii._backend.progress import Bar
from jaxii.errors import ResourceError
from jaxii.estimators.indirect import dependence
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate.journal import Journal, checksum
from jaxii.estimators.indirect.observation import Observation, Observed
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.plan import Stage
from jaxii.estimators.indirect.sizing import FEW as FEW
from jaxii.estimators.indirect.sizing import Batch, Batches
from jaxii.numerics import linalg
from jaxii.numerics.arrays import xp
from jaxii.simulation.draws import Draws
from jaxii.simulation.simulator import Simulator, Solved

_GROUP_BYTES = 32 * memory.MIB
_GROUP_BATCHES = 64
_CHEAP_BYTES = 512 * memory.MIB  # Below this, unwanted derivatives cost less than compiling would.
Output = TypeVar("Output")


class Binding(NamedTuple):
    """The simulated statistics at one point. The first axis of every field runs over the data sets.

    Attributes:
        mean: Their mean over the simulations.
        jacobian: Its derivative, statistics by parameters.
        each: The statistics of each simulation.
        slopes: The Jacobian of each, if it was computed.
        stencil: Where and how differences measured it.
    """

    mean: np.ndarray
    jacobian: np.ndarray
    each: np.ndarray
    slopes: np.ndarray | None = None
    stencil: PyTree = None


def defined_mean(each: np.ndarray, undefined: float = 0.25) -> np.ndarray:
    """The mean of the simulations whose statistics are all finite, unless too many are not."""
    defined = linalg.finite(each, 1)[..., None]
    enough = defined.mean(1) >= 1 - undefined
    return xp.where(
        enough, xp.where(defined, each, 0).sum(1) / xp.maximum(defined.sum(1), 1), np.nan
    )


class Evaluator:
    """Evaluates stacked `pipelines` that share the shapes and options of `design`.

    Each result depends on its arguments alone. What is remembered between calls only saves time.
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
        stages = design.plan.stages
        again = max([FEW, *(stage.simulations for stage in stages if stage.steps != 1)])
        size = design.structural.traits.draw_bytes
        self._draws = Draws(self._of_model(Simulator.draw), streams, size, again, design.devices)
        self._recent: dict[tuple[bytes, float, int, bool, bool], Binding] = {}  # by request
        self._solved: dict[bytes, Solved] = {}
        self._solving = threading.Lock()
        self._batches = Batches(
            Batch(design.batch, design.vectorised),
            [stage.simulations for stage in stages],
            len(design.devices),
            design.estimator.batch_size is not None,
        )
        if ahead and not (design.plan.pooled or design.external or design.devices):
            self._compile_ahead()
        observed, self._digest = self._of_data(Observation.observe)()
        self._beta = observed.beta
        self.observed = Observed(*(np.asarray(part, float) for part in traffic.fetch(observed)))
        if ahead and not (parallel.alone() or design.plan.pooled or design.external):
            # Any sooner, the fit above would queue behind them.
            self._draws.prefetch(stages[-1].simulations, design.batch)
        store = design.estimator.store
        self._journal = None if store is None else Journal(Path(store), self._identity())

    def under(self, design: Design) -> "Evaluator":
        """The same for a design with another count of `slopes`. What it remembers still holds."""
        if design.plan.slopes == self.design.plan.slopes:
            return self
        other = copy.copy(self)
        other.design = design
        return other

    def _identity(self) -> dict[str, object]:
        """What must not change if stored evaluations are to be used."""
        design, simulator = self.design, self.design.pipeline.simulator
        traces = (trace.function.frozen.traces for *_, trace in design.structural.reader.traced)
        return {
            "seed": self.streams[0].tolist(),
            "statistics": list(design.names),
            "observed statistics": [float(f"{value:.9g}") for value in self.observed.target[0]],
            "data": checksum(compiling.split(simulator.data)[0]),
            "code of the model or the statistics": sorted({one.checksum for one in traces}),
        }

    def _kept(
        self, kind: str, request: tuple[object, ...], compute: Callable[[], Sequence[np.ndarray]]
    ) -> Sequence[np.ndarray]:
        """What `compute` gives for a `request`, from the store if it is there."""
        if self._journal is None:
            return compute()
        return self._journal.kept(kind, repr((self._contents, *request)).encode(), compute)

    @functools.cached_property
    def _contents(self) -> tuple[object, ...]:
        """All else on which an evaluation depends, such as fixed parameters and scales."""
        pipeline = self.pipelines
        form = pipeline.scores, pipeline.ratio, pipeline.simulator.sampling, self._beta.dtype.name
        return checksum(compiling.split(pipeline)[0]), pipeline.simulator.layout.free, form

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
        for batch in dict.fromkeys(self._batches.of(own.simulations) for own in design.plan.stages):
            draws, linearise = self._draws.shapes(batch.size), self._program(batch, False, slopes)
            linearise.ahead(beta, point, solved, draws, count, np.bool_(False))
        if design.sparing:
            if design.structural.traits.solves:
                self._of_model(Simulator.solution, derivatives=False).ahead(free)
            values = self._program(batch, False, False)
            values.ahead(beta, point, (solved[0], None), draws, count, np.bool_(False))
        if design.plan.metric == "lr":
            self._of_data(Observation.likelihood).ahead(beta, digest)
        if design.data.targets is None:
            influence = self._kernel(Pipeline.influence, vectorised=batch.vectorised)
            influence.ahead(beta, point, solved[0], draws, count, count)

    def likelihood(self, beta: np.ndarray) -> tuple[np.ndarray, ...]:
        """The observed log-likelihood at `beta`, with its gradient and Hessian."""
        beta = np.asarray(beta, self._beta.dtype)
        parts = traffic.fetch(self._of_data(Observation.likelihood)(beta, self._digest))
        return tuple(np.asarray(part, float) for part in parts)

    def linearise(
        self, free: np.ndarray, stage: Stage, whitener: np.ndarray, near: Binding | None, last: bool
    ) -> Binding:
        """The statistics of a stage's simulations at the parameters `free`, and their Jacobian.

        Differences size their steps by the statistics' `whitener` and by a binding from `near` by,
        and are more careful in the `last` stage. Autodiff needs none of these.
        """
        return self.autodiff(free, stage.smoothing, stage.simulations, self.design.plan.pooled)

    def autodiff(
        self,
        free: np.ndarray,
        smoothing: float,
        count: int,
        pooled: bool = False,
        singly: bool = False,
    ) -> Binding:
        """The first `count` simulations' statistics and Jacobian and, if `singly`, each one's."""
        return self._remembered(free, smoothing, count, pooled, singly, True)

    def jacobian(self, free: np.ndarray, smoothing: float, count: int) -> np.ndarray:
        """That of `autodiff`, where no more is wanted."""
        return self.autodiff(free, smoothing, count).jacobian

    def _remembered(
        self,
        free: np.ndarray,
        smoothing: float,
        count: int,
        pooled: bool,
        singly: bool,
        slopes: bool,
    ) -> Binding:
        made = self._recent.get(request := (free.tobytes(), smoothing, count, pooled, slopes))
        if made is None or (singly and made.slopes is None):
            made = self._binding(self._point(free, smoothing), count, pooled, singly, slopes)
            self._recent = dict([*self._recent.items(), (request, made)][-8:])
        return made

    def values(
        self, free: np.ndarray, smoothing: float, count: int, pooled: bool = False
    ) -> np.ndarray:
        """Each simulation's statistics, where no derivative is wanted."""
        cheap = self.design.working_bytes * count * len(free) < _CHEAP_BYTES
        if cheap and (count <= FEW or not self.design.structural.traits.solves):
            return self.autodiff(free, smoothing, count, pooled).each
        return self.bare_values(free, smoothing, count, pooled)

    def bare_values(
        self, free: np.ndarray, smoothing: float, count: int, pooled: bool = False
    ) -> np.ndarray:
        """`values`, by a program that takes no derivative, and so must be compiled apart."""
        for (*request, done, together, _), made in list(self._recent.items()):
            if (
                request == [free.tobytes(), smoothing]
                and done >= count
                and not (pooled or together)
            ):
                return made.each[:, :count]
        return self._remembered(free, smoothing, count, pooled, False, False).each

    def several(self, points: Sequence[np.ndarray], stage: Stage) -> list[np.ndarray]:
        """One data set's `values` at each of several points, computed side by side."""
        request = stage.smoothing, stage.simulations, self.design.plan.pooled
        return parallel.spread(lambda at: self.values(at[None], *request), points)

    def means(self, points: Sequence[np.ndarray], stage: Stage) -> list[np.ndarray]:
        """Their means over the simulations."""
        return [defined_mean(each)[0] for each in self.several(points, stage)]

    def _solution(self, point: np.ndarray, derivatives: bool) -> Solved:
        """The model is solved once for each parameter value, whatever is then simulated."""
        if not self.design.structural.traits.solves:
            return {}, None
        with self._solving:
            free = point[:, :-1]
            solved = self._solved.get(key := free.tobytes())
            if solved is None or (derivatives and solved[1] is None):
                # Where it is cheap, one program that also has the derivatives serves throughout.
                slopes = derivatives or not (self.design.differences or self.design.sparing)
                solved = self._of_model(Simulator.solution, derivatives=slopes)(free)
                self._solved = dict([*self._solved.items(), (key, solved)][-3:])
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

    def _program(self, batch: Batch, pooled: bool, derivatives: bool) -> compiling.Compiled:
        return self._kernel(
            Pipeline.linearise, vectorised=batch.vectorised, pooled=pooled, derivatives=derivatives
        )

    def _binding(
        self, point: np.ndarray, count: int, pooled: bool, singly: bool, derivatives: bool
    ) -> Binding:
        work = functools.partial(self._simulated, point, count, pooled, singly, derivatives)
        request = point.tolist(), count, pooled, singly, derivatives
        return Binding(
            *self._kept("binding", request, lambda: self._in_batches(work, count, pooled))
        )

    def _simulated(
        self,
        point: np.ndarray,
        count: int,
        pooled: bool,
        singly: bool,
        derivatives: bool,
        batch: Batch,
        budget: float,
    ) -> Sequence[np.ndarray]:
        linearise, size = self._program(batch, pooled, derivatives), batch.size
        solved = self._solution(point, derivatives)

        def queue(first: int) -> Array:
            wanted = np.int32(min(size, count - first)), np.bool_(singly)
            with self._draws.batch(first, size) as draws:
                return linearise(self._beta, point, solved, draws, *wanted, budget=budget)

        bytes_each = 8 * size * math.prod(point.shape) * len(self.design.names)
        group = size * int(np.clip(_GROUP_BYTES // bytes_each, 1, _GROUP_BATCHES))
        each, total, slopes = [], 0.0, []
        for first in range(0, count, group):
            queued = parallel.spread(queue, range(first, min(first + group, count), size))
            block = np.concatenate(traffic.fetch(queued), 1, dtype=float)
            block = block[:, : count - first]
            each.append(block[:, :, 0].copy())
            total = total + block[:, :, 1:].sum(1)
            if singly:
                slopes.append(block[:, :, 1:].swapaxes(-1, -2))
            self.bar.update(min(group, count - first))
        values = np.concatenate(each, 1)
        jacobian = np.swapaxes(total, -1, -2) / values.shape[1]
        return values.mean(1), jacobian, values, *([np.concatenate(slopes, 1)] if singly else [])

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

    def influence(self, free: np.ndarray, sets: Sequence[range]) -> np.ndarray:
        """The mean influence function of each set of exact simulations, with sets first."""
        return self._kept(
            "influence", (free.tolist(), sets), lambda: [self._influence(free, sets)]
        )[0]

    def _influence(self, free: np.ndarray, sets: Sequence[range]) -> np.ndarray:
        work = functools.partial(self._influence_sums, self._point(free, 0.0), sets)
        means = self._in_batches(work, len(sets[0]))
        means /= np.reshape([len(own) for own in sets], (-1, 1, 1, 1))
        for place, own in enumerate(sets):
            # Like the data, only simulations in which every statistic is defined can count.
            failed = ~linalg.finite(means[place], 2) & linalg.finite(free, 1)
            if len(own) > 1 and failed.any():
                each = self._influence(free, [range(s, s + 1) for s in own[:FEW]]).swapaxes(0, 1)
                flat = defined_mean(each.reshape(*each.shape[:2], -1), 0.75)
                means[place, failed] = flat.reshape(means[place].shape)[failed]
        return means

    def _point(self, free: np.ndarray, smoothing: float) -> np.ndarray:
        point = np.concatenate([free, np.full((len(free), 1), smoothing)], 1)
        return point.astype(self._beta.dtype)
