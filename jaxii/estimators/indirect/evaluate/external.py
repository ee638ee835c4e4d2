"""Evaluating an external model: each simulation once, on any executor, and kept in a store."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxii._backend import digest, memory, parallel
from jaxii.auxiliary.learned.sampler import Run
from jaxii.estimators.indirect.evaluate.autodiff import defined_mean
from jaxii.estimators.indirect.evaluate.differences import Differences
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.plan import Stage
from jaxii.simulation.external import Columns, Runner
from jaxii.simulation.structural import StructuralModel

_KEPT_BYTES = 512 * memory.MIB
_CHUNK = 50  # simulations whose outcomes are made before their statistics are


class External(Differences):
    """An evaluator whose outcomes come from a `Runner`.

    Attributes:
        calls: How many simulations have been run.
        failures: The error at each parameter value that raised one or gave NaN.
    """

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self._workers, self.calls = _Workers(self._runner, self.design.estimator.executor), 0
        self.failures: dict[bytes, str] = {}
        self._outcomes: collections.OrderedDict[tuple[bytes, int], Columns | None]
        self._outcomes = collections.OrderedDict()
        self._statistics: dict[bytes, list[np.ndarray]] = collections.defaultdict(list)

    @property
    def _runner(self) -> Runner:
        assert self.design.structural.runner is not None
        return self.design.structural.runner

    def means(self, points: Sequence[np.ndarray], stage: Stage) -> list[np.ndarray]:
        count, journal = stage.simulations, self._journal
        if self.design.estimator.executor is not None:
            self._simulate([
                (self._all(point), range(len(self._statistics[point.tobytes()]), count))
                for point in points
                if not (journal and journal.file("values", self._request(point, count)).exists())
            ])  # fmt: skip
        return [defined_mean(self.values(point[None], 0.0, count))[0] for point in points]

    def bare_values(
        self, free: np.ndarray, smoothing: float, count: int, pooled: bool = False
    ) -> np.ndarray:
        known, point = self._statistics[free.tobytes()], self._point(free, 0.0)
        kernel = self._kernel(Pipeline.linearise, vectorised=1, pooled=False, derivatives=False)

        def compute() -> np.ndarray:
            for draws in self._samples(free[0], range(len(known), count)):
                found = kernel(self._beta, point, ({}, None), draws, np.int32(1), np.bool_(False))
                known.append(np.asarray(found, float)[0, 0, 0])
            return np.array(known[:count])

        if len(known) < count:
            known[:] = list(self._stored("values", self._request(free, count), compute))
        return np.array(known[:count])[None]

    def influence(self, free: np.ndarray, sets: Sequence[range]) -> np.ndarray:
        kernel, point = self._kernel(Pipeline.influence, vectorised=1), self._point(free, 0.0)

        def mean(own: range) -> np.ndarray:
            total, count = np.zeros(self.observed.influence.shape), 0
            for draws in self._samples(free[0], own):
                one = np.asarray(kernel(self._beta, point, {}, draws, np.int32(0), np.int32(1)))
                if np.isfinite(one).all():
                    total, count = total + one, count + 1
            return total / count if count else np.nan * total

        request = self._request(free, sets)
        return self._stored("influence", request, lambda: np.stack([mean(own) for own in sets]))

    def _all(self, free: np.ndarray) -> np.ndarray:
        values = np.array(self.pipelines.simulator.values[0], float)
        return dataclasses.replace(self.design.space, values=values).full(free.ravel())

    def _samples(self, free: np.ndarray, numbers: range) -> Iterator[PyTree]:
        """Each simulation as the kernels take it. Where the simulator failed, it is all NaN."""
        values, structural = self._all(free), self.design.structural
        for first in range(0, len(numbers), _CHUNK):
            made = self._simulate([(values, numbers[first : first + _CHUNK])])
            for outcomes in made.values():
                columns = structural.cleaned(outcomes)
                if outcomes is not None and not all(np.isfinite(v).all() for v in columns.values()):
                    self.failures[values.tobytes()] = "NaN or infinity"
                yield {k: v[None, None] for k, v in columns.items()}, np.zeros((1, 1), np.uint32)

    def _simulate(
        self, requests: Sequence[tuple[np.ndarray, range]]
    ) -> dict[tuple[bytes, int], Columns | None]:
        """Outcomes by parameter values and number. Recent ones are not simulated again."""
        wanted = [(values.tobytes(), n) for values, numbers in requests for n in numbers]
        # A model that must be solved keeps all its simulations in one task.
        share = math.ceil(self._workers.count / max(len(requests), 1))
        parts = 1 if self._runner.model.solver else share
        tasks = []
        for values, numbers in requests:
            missing = [n for n in numbers if (values.tobytes(), n) not in self._outcomes]
            tasks += [(values, own) for own in (missing[i::parts] for i in range(parts)) if own]
        results = self._workers.run(tasks, self.streams[0])
        for (values, own), result in zip(tasks, results, strict=True):
            if isinstance(result, str):
                self.failures[values.tobytes()] = result
            for place, number in enumerate(own):
                self._outcomes[values.tobytes(), number] = (
                    None if isinstance(result, str) else result[place]
                )
            self.calls += len(own)
            self.bar.update(len(own))
        found = {key: self._outcomes[key] for key in wanted}
        room = max(_KEPT_BYTES // max(self.design.structural.traits.sample_bytes, 1), len(wanted))
        while len(self._outcomes) > room:
            self._outcomes.popitem(last=False)
        return found

    def _identity(self) -> dict[str, object]:
        """What must not change if stored evaluations are to be used."""
        model, first = self._runner.model, self.design.structural.first_outcomes
        assert first is not None
        return {
            "seed": self.streams[0].tolist(),
            "statistics": list(self.design.names),
            "observed statistics": [float(f"{value:.9g}") for value in self.observed.target[0]],
            "outcomes at the start": {
                k: float(f"{np.nansum(np.sin(v + 1)):.9g}") for k, v in first.items()
            },
            "text of the simulator": [digest.text(model.function), digest.text(model.solver)],
        }

    def _request(self, free: np.ndarray, wanted: object) -> bytes:
        return self._all(free).tobytes() + repr(wanted).encode()

    def _stored(self, kind: str, request: bytes, compute: Callable[[], np.ndarray]) -> np.ndarray:
        if self._journal is None:
            return compute()
        return self._journal.kept(kind, request, lambda: [compute()])[0]


class _Workers:
    """Runs a simulator on the user's executor, or else in this process.

    Attributes:
        count: How many tasks can run at once.
    """

    def __init__(self, runner: Runner, executor: object):
        self._runner = runner
        self._pool: Executor | None
        self._pool, self.count = (None, 1) if executor is None else parallel.executor_of(executor)

    def run(
        self, tasks: Sequence[tuple[np.ndarray, list[int]]], stream: np.ndarray
    ) -> Iterator[list[Columns] | str]:
        """What `_attempt` gives for each of some parameter values and simulations' numbers."""
        if self._pool is None:
            return (_attempt(self._runner, values, stream, own) for values, own in tasks)
        sent = [self._pool.submit(_remote, self._packed, v, stream, own) for v, own in tasks]
        return (future.result() for future in sent)

    @functools.cached_property
    def _packed(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(self._runner.portable())


def run_on(structural: StructuralModel, executor: object) -> Run:
    """The runner's `run`, on an executor if there is one. Where it fails, outcomes are NaN."""
    assert structural.runner is not None
    workers = _Workers(structural.runner, executor)

    def run(values: np.ndarray, stream: np.ndarray, numbers: range) -> list[Columns]:
        parts = np.array_split(numbers, min(workers.count, len(numbers)))
        made = list(workers.run([(values, own.tolist()) for own in parts], stream))
        if any(isinstance(part, str) for part in made):
            return [structural.cleaned(None)] * len(numbers)
        return [one for part in made if not isinstance(part, str) for one in part]

    return run


def _attempt(
    runner: Runner, values: np.ndarray, stream: np.ndarray, numbers: list[int]
) -> list[Columns] | str:
    """Outcomes, or the error that rejects this point. One from the surroundings is raised."""
    try:
        with np.errstate(all="ignore"):
            return runner.run(values, stream, numbers)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _remote(
    packed: bytes, values: np.ndarray, stream: np.ndarray, numbers: list[int]
) -> list[Columns] | str:
    return _attempt(_unpacked(packed), values, stream, numbers)


@functools.lru_cache(maxsize=2)
def _unpacked(packed: bytes) -> Runner:
    import cloudpickle

    return cloudpickle.loads(packed)
