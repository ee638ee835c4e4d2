"""Indirect inference as an estimator: on one data set, or on many in one compiled call."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Self, cast

import equinox as eqx
import numpy as np

from jaxii._backend import compiling, parallel
from jaxii._backend.progress import Bar
from jaxii._backend.random.keys import Seed
from jaxii.estimators import record
from jaxii.estimators.base import Estimator, Fit, Setup
from jaxii.estimators.indirect import (
    batching,
    calibrated,
    descent,
    design,
    learning,
    report,
    revision,
    schedule,
)
from jaxii.estimators.indirect.conclusion import Estimates
from jaxii.estimators.indirect.criterion import Criterion, Variance
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.differences import DifferenceEngine
from jaxii.estimators.indirect.engine import defined_mean
from jaxii.estimators.indirect.options import Options
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.record import Replication
from jaxii.frames.reader import Traced
from jaxii.frames.table import Table
from jaxii.model import AbstractModel

_WILD_STEP = 2.0  # standard errors
_IDENTIFYING = ("metric", "weighting", "fixed", "weights", "cluster", "pooled", "extrapolate")
_IDENTIFYING_TOO = ("sampling", "jacobian", "search")


class Indirect(Options):
    """The options of `jaxii.estimate`."""

    def set_up(
        self, model: AbstractModel, data: Table, traced: Traced | None = None
    ) -> "IndirectSetup":
        released = self.released_defaults and self.jacobian == "auto"
        options = dataclasses.replace(self, jacobian="autodiff") if released else self
        return design.build(IndirectSetup, options, model, data, traced)

    def following(self, first: Setup) -> Estimator:
        """All data sets of a study share the network that was trained for the first."""
        members = cast(Design, first).members
        return first.estimator if any(one.trained for one in members) else self

    def seed_of(self, seed: int, replication: int) -> Seed:
        return seed, replication


@dataclasses.dataclass(frozen=True, kw_only=True)
class IndirectSetup(Design):
    """A design that can be fitted.

    Attributes:
        variance: After a fit, that behind its last weights.
        jacobian: After a fit by differences, its last Jacobian.
    """

    variance: Variance | None = None
    jacobian: np.ndarray | None = None

    def fit(self, seed: Seed, bar: Bar | None = None) -> Fit:
        if learning.is_wanted(self):
            trained, lesson = learning.learn(self, seed, Bar() if bar is None else bar)
            fit = trained.fit(seed, bar)
            made, more = learning.review(lesson, fit.record, seed)
            return dataclasses.replace(fit, record=made, warnings=(*fit.warnings, *more))
        criterion = schedule.begin(self, schedule.streams([seed]), bar=bar, ahead=True)
        criterion, start = revision.prepare(criterion)
        criterion, found = revision.estimate(criterion, start, diagnose=True)
        made, warnings = report.describe(criterion, start, found)
        slopes = found.match.jacobian[0] if criterion.design.differences else None
        ended = dataclasses.replace(
            cast(Self, criterion.design).at(found.point[0]),
            variance=criterion.variance,
            jacobian=slopes,
            resamples=found.by_formula,
            model_weights=found.model_weights,
            estimator=dataclasses.replace(criterion.options, executor=None, store=None),
        )
        return Fit(made, ended, seed, warnings)

    def criterion(self, seed: Seed) -> Criterion:
        """The criterion, with a fit's last weights. It is made again, since it holds the draws."""
        criterion = schedule.begin(self, schedule.streams([seed]))
        if (criterion.adaptive or self.differences) and self.variance is not None:
            criterion.reweigh(self.variance)
        if isinstance(criterion.engine, DifferenceEngine):
            criterion.engine.jacobian = self.jacobian
        return criterion

    def trained(self, seed: Seed) -> Self:
        """The same with its score learned, if that is still to be done.

        A study with no `start` learns it at the truth. At its first data set's estimate, all its
        replications would share a loss from that one's sampling error, which no single fit has.
        """
        moves = self.estimator.guess is None or self.estimator.start is not None
        return learning.learn(self, seed, Bar(), moves)[0] if learning.is_wanted(self) else self

    def unscheduled(self) -> Self:
        """The same with the default schedule."""
        estimator = dataclasses.replace(self.estimator, schedule=None)
        stages = estimator.stages(self.structural.traits, self.cells)
        made = dataclasses.replace(self, estimator=estimator, stages=stages)
        return made.by_differences() if self.differences else made

    @parallel.one_blas_thread()
    def checked(self, seed: Seed) -> Self:
        criterion, start = revision.prepare(self.trained(seed).criterion(seed))
        if self.structural.traits.solves and self.smoothed:  # Only a fit shows a noisy Jacobian.
            criterion = revision.estimate(criterion, start, diagnose=True)[0]
        return cast(Self, criterion.design)

    def capacity(self, asked: int | None) -> int:
        options, solves = self.estimator, self.structural.traits.solves
        if options.optimizer is not None or self.devices or self.differences or options.search:
            return 1
        if asked is None and (solves or self.validates and self.mimics and self.pools_units):
            return 1
        return asked or batching.capacity(self)

    def fit_each(
        self, setups: Sequence[Self], seeds: Sequence[Seed], capacity: int
    ) -> Iterator[Replication]:
        done: dict[int, Replication] = {}
        kinds = [compiling.signature(setup.pipeline) for setup in setups]
        for kind in dict.fromkeys(kinds):
            places = [place for place, own in enumerate(kinds) if own == kind]
            padded = [*places, *[places[0]] * (capacity - len(places))]
            pipelines = compiling.stack(
                [self._like_ours(setups[place].pipeline) for place in padded]
            )
            # One schedule serves all, so that no result depends on which data sets share a call.
            own = setups[places[0]]
            structural = dataclasses.replace(self.structural, runner=own.structural.runner)
            common = dataclasses.replace(
                self, pipeline=compiling.pick(pipelines, 0), structural=structural
            )
            found = common._fit_stack(pipelines, [seeds[place] for place in padded])
            done.update(zip(places, found, strict=False))
        return (done[place] for place in range(len(setups)))

    def _like_ours(self, pipeline: Pipeline) -> Pipeline:
        return dataclasses.replace(pipeline, ratio=self.pipeline.ratio)

    def expected(self, seed: Seed) -> np.ndarray:
        count = 20 * self.stages[-1].simulations if self.structural.traits.random else 1
        each = self.criterion(seed).engine.values(
            self.space.values[None, self.space.free], 0.0, count, False
        )
        return defined_mean(each)[0]

    @property
    def swaps_outcomes(self) -> bool:
        return not (self.structural.traits.weighted or self.external or self.data.targets)

    def fit_outcomes(
        self, outcomes: dict[str, np.ndarray], seeds: Sequence[Seed]
    ) -> Iterator[Replication]:
        pipelines = compiling.repeat(self.pipeline, len(seeds)).with_outcomes(outcomes)
        return self._fit_stack(pipelines, seeds)

    def fit_reweighted(self, factors: np.ndarray, seed: Seed) -> Iterator[Replication]:
        weights = np.stack([self.pipeline.simulator.data.weights * own for own in factors])
        pipelines = compiling.repeat(self.pipeline, len(factors))
        pipelines = eqx.tree_at(lambda p: p.simulator.data.weights, pipelines, weights)
        return self._fit_stack(pipelines, [seed] * len(factors))

    def identity(self, seed: Seed) -> dict[str, object]:
        options, labels = self.estimator, self.pipeline.auxiliary.labels
        observed = self.criterion(seed).engine.observed.beta[0]
        smoothed = self.structural.traits.smoothed
        return {name: getattr(options, name) for name in _IDENTIFYING + _IDENTIFYING_TOO} | {
            "estimator": "estimate",
            "covariance": self.covariance,
            "covariance tested": self.validates,
            "scales measured": self.structural.scales is not None,
            "optimizer": descent.trial_steps(options.optimizer),
            "start": self.start,
            "simulations": [stage.simulations for stage in self.stages],
            "smoothing": [stage.smoothing for stage in self.stages if smoothed],
            "schedule steps": [stage.steps for stage in self.stages],
            "auxiliary statistics": self.names,
            "auxiliary values": labels.basis @ observed + labels.offset,
        }

    def _fit_stack(self, pipelines: Pipeline, seeds: Sequence[Seed]) -> Iterator[Replication]:
        """What `fit` does, less its report, for stacked data sets. A failure spares the others."""
        return self._solve_stack(
            calibrated.redrawn(pipelines, self.space, schedule.streams(seeds)), seeds
        )

    def _solve_stack(self, pipelines: Pipeline, seeds: Sequence[Seed]) -> Iterator[Replication]:
        try:
            if len(seeds) == 1:
                alone = dataclasses.replace(self, pipeline=compiling.pick(pipelines, 0))
                criterion = schedule.begin(alone, schedule.streams(seeds), pipelines)
                found = revision.estimate(criterion, self.start, False)[1]
                return iter(list(self._replications(found)))
            criterion = schedule.begin(
                batching.among(self, len(seeds)), schedule.streams(seeds), pipelines
            )
            found = schedule.run(criterion, np.tile(self.start, (len(seeds), 1)), diagnose=False)
            if not (again := revision.unfinished(criterion, found)).all():
                found = revision.completed(criterion, found)
            done = list(self._replications(found))
        except np.linalg.LinAlgError as error:
            if len(seeds) == 1:
                return iter([record.failed(error, self.space)])
            done, again = [record.failed(error, self.space)] * len(seeds), np.ones(len(seeds), bool)
        return (
            next(self._solve_stack(compiling.stack([compiling.pick(pipelines, i)]), [seeds[i]]))
            if again[i]
            else one
            for i, one in enumerate(done)
        )

    def _replications(self, found: Estimates) -> Iterator[Replication]:
        space, (statistic, df), lost = self.space, found.match.j_statistic(), np.isnan(found.gap)
        values = space.full(np.where(lost[:, None], np.nan, found.point))
        errors = np.zeros_like(values)
        errors[:, space.free] = found.match.errors
        # A set number of steps defines the estimator, so only a wild last step counts against it.
        stopped = bool(self.stages[-1].steps) & (found.gap < _WILD_STEP)
        reasons = record.failure(found.converged | stopped, errors)
        reasons = np.where(lost, "the statistics are not finite", reasons).tolist()
        for *parts, reason, own in zip(
            values, errors, statistic.tolist(), df.tolist(), reasons, found.freedom, strict=True
        ):
            reach = record.reach_of(found.full_reach(space), record.full_freedom(space, own))
            yield Replication(*parts)._replace(failure=reason, reach=reach)
