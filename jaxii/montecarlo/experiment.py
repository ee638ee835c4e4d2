"""One estimator on data sets numbered 0, 1, 2, …, each a function of its number alone."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxii._backend import compiling, parallel
from jaxii._backend.random import keys
from jaxii._backend.random.keys import Purpose
from jaxii.errors import quietly
from jaxii.estimators.indirect import batching, preflight, schedule, setup
from jaxii.estimators.indirect.conclusion import Fits
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.options import Options
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.setup import Setup
from jaxii.frames.table import Table, as_table
from jaxii.model import AbstractModel
from jaxii.numerics import linalg
from jaxii.params import Space, Values
from jaxii.simulation import simulator
from jaxii.simulation.simulator import Simulator, StructuralModel

_TRIES = 10  # data sets that must all fail before the fault is taken to be the user's
_WILD_STEP = 2.0  # standard errors


class Replication(NamedTuple):
    """What one data set gave. `failure` is empty if the estimate can be used."""

    number: int
    estimate: np.ndarray
    se: np.ndarray
    j_statistic: float = np.nan
    j_df: int = 0
    seconds: float = 0.0
    failure: str = ""


@dataclasses.dataclass(frozen=True)
class Experiment:
    """Data generated from a model, and estimated again.

    Attributes:
        truth: The parameters that generate the data, and the default start values.
        data: The covariates, or a function from an integer seed to them.
        options: Keyword arguments of the estimator.
        estimator: None for indirect inference, which is mapped over several data sets at once.
        lanes: How many data sets to map over, or None to choose by their size.
        template: A setup on real data to take the auxiliary model's form from.
    """

    model: AbstractModel
    truth: Values
    data: Any
    options: dict[str, Any]
    seed: int
    estimator: Callable[..., Any] | None = None
    lanes: int | None = None
    template: Setup | None = None

    def fields(self) -> dict[str, Any]:
        """What defines the experiment, without what has been cached."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        return self.fields()

    def source(self, index: int) -> tuple[Table, Table, StructuralModel]:
        """Data set `index`'s covariates: as given, as prepared, and joined to the true model."""
        if callable(self.data):
            return self._joined(as_table(self.data(self.integer(Purpose.COVARIATES, index))))
        return self._common_source

    @functools.cached_property
    def _common_source(self) -> tuple[Table, Table, StructuralModel]:
        return self._joined(as_table(self.data))

    def _joined(self, given: Table) -> tuple[Table, Table, StructuralModel]:
        table, space = simulator.prepare(self.model, given)
        space = space.assign(self.truth, every=True).check()
        return given, table, simulator.attach(self.model, table.copy(), space)

    def dataset(self, index: int) -> Table:
        """Data set `index`, as a user would pass it."""
        given, table, structural = self.source(index)
        outcomes = structural.generate(keys.stream(self.seed, Purpose.DATA, index))
        return given.like(structural.model.to_frame(table, outcomes))

    def integer(self, purpose: Purpose, index: int) -> int:
        """A seed for code that takes an integer."""
        return int(keys.stream(self.seed, purpose, index)[0] >> 1)

    def roots(self, indices: Sequence[int]) -> np.ndarray:
        """The roots of each data set's simulation draws."""
        return keys.streams(self.seed, Purpose.SIMULATION, indices)

    @functools.cached_property
    def first(self) -> Any:
        """The first data set that can be set up: its `Setup`, or another estimator's result."""
        if self.template is not None:
            return self.template
        errors = []
        for index in range(_TRIES):
            try:
                return self._estimate(index) if self.estimator else self._checked(index)
            except Exception as error:
                errors.append(error)
        raise errors[0]

    @functools.cached_property
    def labels(self) -> list[str]:
        """The names of the parameters."""
        return list(self.first.params.index) if self.estimator else self.first.space.layout.labels

    def true_values(self) -> dict[str, float]:
        """The truth for each of `labels`."""
        space = (self.first._live().structural if self.estimator else self.first).space
        return dict(zip(self.labels, space.assign(self.truth).values.tolist(), strict=True))

    @functools.cached_property
    def width(self) -> int:
        """How many data sets go through together. It depends on their shape, not their number."""
        if self.estimator or self.first.options.optimizer is not None or self.first.devices:
            return 1
        return self.lanes or batching.count(self.first)

    @parallel.one_blas_thread()
    def run(self, indices: Sequence[int]) -> list[Replication]:
        """Estimate on at most `width` data sets. A failure is recorded, and spares the others."""
        began, done = time.perf_counter(), {}
        if self.estimator:
            done = {index: self._attempt(self._replicate, index) for index in indices}
        for group, criterion in () if self.estimator else self.criteria(indices):
            if isinstance(criterion, Replication):
                done[group[0]] = criterion
            else:
                done |= {one.number: one for one in self._solve(group, criterion)}
        seconds = (time.perf_counter() - began) / len(indices)
        return [done[index]._replace(seconds=seconds) for index in indices]

    def starts(self) -> np.ndarray:
        """The start values of every lane."""
        space = self._started(self.first.space)
        return np.tile(space.interior(space.values[space.free]), (self.width, 1))

    def criteria(self, indices: Sequence[int]) -> Iterator[tuple[list[int], Any]]:
        """Groups of data sets with the criterion that has them as its first lanes, or a failure."""
        padded = [*indices, *[indices[0]] * (self.width - len(indices))]
        pipelines, built = self.stacked(padded), batching.among(self.first, self.width)
        if pipelines is not None:
            yield list(indices), schedule.begin(built, self.roots(padded), pipelines)
            return
        groups: dict[Any, dict[int, Setup]] = {}
        for index in indices:
            own = self._attempt(self._build, index)
            if isinstance(own, Replication):
                yield [index], own
            else:
                groups.setdefault(compiling.signature(own.pipeline), {})[index] = own
        for group in groups.values():
            padded = [*group, *[min(group)] * (self.width - len(group))]
            pipelines = compiling.stack([group[index].pipeline for index in padded])
            # One schedule serves all, so that no result depends on which data sets share a group.
            common = dataclasses.replace(built, pipeline=group[min(group)].pipeline)
            yield list(group), schedule.begin(common, self.roots(padded), pipelines)

    def stacked(self, indices: Sequence[int]) -> Pipeline | None:
        """With fixed covariates, all lanes' data at once, without a return to frames."""
        built = self.first
        if callable(self.data) or built.structural.traits.weighted:
            return None
        generator, point = self._generator
        roots = keys.streams(self.seed, Purpose.DATA, indices)
        made = generator.kernel(Simulator.generate)(roots, np.tile(point, (len(indices), 1)))
        data, pipelines = (
            built.pipeline.simulator.data,
            compiling.repeat(built.pipeline, len(indices)),
        )
        columns = dict(pipelines.simulator.data.columns)
        for name in made.keys() & columns.keys():
            values, gate = np.asarray(made[name]), dict(data.gates).get(name)
            values = values if gate is None else np.where(np.asarray(made[gate]) > 0, values, 0.0)
            columns[name] = np.where(data.masks[name], values, columns[name])
        return eqx.tree_at(lambda p: p.simulator.data.columns, pipelines, columns)

    @functools.cached_property
    def _generator(self) -> tuple[compiling.Lanes, np.ndarray]:
        structural = self.source(0)[2]
        generator = compiling.Lanes(compiling.repeat(structural.simulator(), self.width))
        return generator, structural.space.values[structural.space.free]

    def _started(self, space: Space) -> Space:
        wanted = space.assign(self.start()).assign(self.options.get("start"))
        return dataclasses.replace(space, values=space.full(wanted.values[space.free]))

    def start(self) -> Values:
        """Where estimation starts unless the options say otherwise."""
        return self.truth

    def _build(self, index: int) -> Setup:
        options = {k: v for k, v in self.options.items() if k not in ("auxiliary", "start")}
        built = setup.build(
            self.model, self.dataset(index), self.options.get("auxiliary"), Options(**options)
        )
        structural = dataclasses.replace(built.structural, space=self._started(built.space).check())
        return dataclasses.replace(built, structural=structural)

    @parallel.one_blas_thread()
    def _checked(self, index: int) -> Setup:
        built = self._build(index)
        criterion: Criterion = schedule.begin(built, self.roots([index]))
        preflight.check_observed(criterion)
        preflight.check_start(criterion)
        return built

    def _estimate(self, index: int) -> Any:
        assert self.estimator is not None
        seed, options = (
            self.integer(Purpose.SIMULATION, index),
            {"start": self.start()} | self.options,
        )
        with quietly():
            return self.estimator(self.model, self.dataset(index), seed=seed, **options)

    def _replicate(self, index: int) -> Replication:
        fit = self._estimate(index)
        test = fit.j_test()
        estimate, se = (column[self.labels].to_numpy() for column in (fit.params, fit.se))
        return Replication(
            index, estimate, se, test.statistic, test.df, 0.0, str(_failure(fit.converged, se))
        )

    def _attempt(self, work: Callable[[int], Any], index: int) -> Any:
        try:
            return work(index)
        except Exception as error:
            return self._failed(index, error)

    def _failed(self, index: int, error: Exception) -> Replication:
        blank = np.full(len(self.labels), np.nan)
        return Replication(index, blank, blank, failure=f"{type(error).__name__}: {error}")

    def _solve(self, indices: list[int], criterion: Criterion) -> list[Replication]:
        try:
            return list(self._unpack(indices, schedule.run(criterion, self.starts(), False)))
        except np.linalg.LinAlgError as error:
            if len(indices) == 1:
                return [self._failed(indices[0], error)]
            return [one for index in indices for one in self.run([index])]

    def _unpack(self, indices: list[int], fits: Fits) -> Iterator[Replication]:
        space, (statistic, df) = self.first.space, fits.match.j_statistic()
        estimates = space.full(np.where(np.isnan(fits.gap)[:, None], np.nan, fits.point))
        errors = np.zeros_like(estimates)
        errors[:, space.free] = np.sqrt(np.abs(linalg.diagonal(fits.match.covariance)))
        # A set number of steps defines the estimator, so only a wild last step counts against it.
        stopped = bool(self.first.stages[-1].steps) & (fits.gap < _WILD_STEP)
        failures = _failure(fits.converged | stopped, errors)
        failures = np.where(np.isnan(fits.gap), "the statistics are not finite", failures).tolist()
        columns = estimates, errors, statistic.tolist(), df.tolist(), [0.0] * len(df), failures
        return map(Replication._make, zip(indices, *columns, strict=False))


def _failure(converged: Any, se: np.ndarray) -> np.ndarray:
    return np.where(
        converged, np.where(linalg.finite(se, 1), "", "not identified"), "did not converge"
    )
