"""Indirect inference as an estimator: on one data set, or on many in one compiled call."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, cast

import equinox as eqx
import numpy as np

from jaxii._backend import compiling, parallel, traffic
from jaxii._backend.progress import Bar
from jaxii._backend.random.keys import Seed
from jaxii.estimators.base import Estimator, Fit, Setup
from jaxii.estimators.indirect import (
    batching,
    building,
    learning,
    optimizers,
    preflight,
    replications,
    report,
    run,
    search,
)
from jaxii.estimators.indirect.choose import choose
from jaxii.estimators.indirect.criterion import Criterion, streams
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate import external
from jaxii.estimators.indirect.evaluate.autodiff import defined_mean
from jaxii.estimators.indirect.options import Options
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.plan import Plan
from jaxii.estimators.indirect.uncertainty import calibrated
from jaxii.estimators.indirect.uncertainty.sandwich import Variance
from jaxii.estimators.record import Replication
from jaxii.frames.reader import Traced
from jaxii.frames.table import Table
from jaxii.model import AbstractModel
from jaxii.params import Params
from jaxii.solvers.multistart import Optimum
from jaxii.solvers.quadratic import Local

_IDENTIFYING = ("metric", "weighting", "fixed", "weights", "cluster", "pooled", "extrapolate")


class Indirect(Options):
    """The options of `jaxii.estimate`."""

    def set_up(
        self, model: AbstractModel, data: Table, traced: Traced | None = None
    ) -> "IndirectSetup":
        return building.build(IndirectSetup, self, model, data, traced)

    def following(self, first: Setup) -> Estimator:
        """All data sets of a study share the first one's plan, and any network trained for it."""
        first = cast(IndirectSetup, first)
        trained = any(member.trained for member in first.members)
        options = first.estimator if trained else self
        return options if self.each else options.running(first.plan)

    def seed_of(self, seed: int, replication: int) -> Seed:
        return seed, replication


class Ending(NamedTuple):
    """What makes a fit's last criterion again, and that criterion at the estimate."""

    variance: Variance
    shift: np.ndarray
    local: Local


@dataclasses.dataclass(frozen=True, kw_only=True)
class IndirectSetup(Design):
    """A design that can be fitted. After a fit it has that fit's plan, and its `ending`.

    It has an `outline` if it leads a study whose fits are compiled whole.
    """

    ending: Ending | None = None
    outline: replications.Outline | None = None

    def fit(self, seed: Seed, bar: Bar | None = None) -> Fit:
        ready, training = learning.prepared(self, seed, Bar() if bar is None else bar)
        found = run.finish(ready._pilot(seed, bar))
        made, warnings = learning.reviewed(training, *report.describe(found), seed)
        criterion, last = found.criterion, found.solution.local
        ended = dataclasses.replace(
            cast(Self, criterion.design).at(found.point[0]),
            ending=Ending(criterion.variance, criterion.shift, last),
            resamples=criterion.plan.covariance == "sandwich",
            estimator=dataclasses.replace(criterion.design.estimator, executor=None, store=None),
        )
        return Fit(made, ended, seed, warnings, external.witnesses_of(criterion.evaluator))

    def _pilot(self, seed: Seed, bar: Bar | None, truth: np.ndarray | None = None) -> run.Pilot:
        """That of the user's plan, or else of the one that the checks choose."""
        criterion = Criterion.of(self, streams([seed]), bar=bar, ahead=True)
        preflight.check_observed(criterion)
        if self.estimator.plan is None:
            return choose(criterion, truth)
        preflight.check_derivatives(self)
        return run.begin(criterion, self.start[None])

    def criterion(self, seed: Seed) -> Criterion:
        """The criterion, with a fit's last weights. It is made again, since it holds the draws."""
        criterion = Criterion.of(self, streams([seed]))
        if self.ending is None:
            return criterion
        weighted = criterion.with_weights(self.ending.variance)
        return dataclasses.replace(weighted, shift=self.ending.shift)

    def descent(self, seed: Seed) -> Callable[[np.ndarray, bool], Optimum]:
        # Only the last early stage is run: a very wide λ would merge the optima that are sought.
        criterion = self.criterion(seed)
        *early, last = (dataclasses.replace(stage, steps=None) for stage in self.plan.stages[-2:])
        criteria = [*map(criterion.at, early), dataclasses.replace(criterion, stage=last)]
        return lambda start, far: search.descend(criteria if far else criteria[-1:], start)

    def trained(self, seed: Seed) -> Self:
        """The same with its score learned, if that is still to be done.

        A study with no `start` learns it at the truth. At its first data set's estimate, all its
        replications would share a loss from that one's sampling error, which no single fit has.
        """
        moves = self.estimator.guess is None or self.estimator.start is not None
        return learning.prepared(self, seed, Bar(), moves)[0]

    def unscheduled(self) -> Self:
        """The same with the default schedule."""
        estimator = dataclasses.replace(self.estimator, schedule=None)
        stages = estimator.stages(self.structural.traits, self.cells, self.differences)
        stages = (*stages[:-1], dataclasses.replace(self.plan.stages[-1], steps=None))
        plan = dataclasses.replace(self.plan, stages=stages)
        return dataclasses.replace(self, estimator=estimator).under(plan)

    def plan_of_release_0_1(self) -> Plan:
        """What the options meant then: one λ for all calls, autodiff, and the untested sandwich."""
        usual = self.estimator.usual(self.structural.traits, self.cells, self.is_series, self.names)
        return dataclasses.replace(usual, interval="normal")

    def for_estimates(self) -> Self:
        simple = {"covariance": "sandwich", "interval": "normal", "j_test": "chi-square"}
        plan = dataclasses.replace(self.plan, misspecified=False, **simple)  # type: ignore[arg-type]
        return dataclasses.replace(self.under(plan), ending=None)

    @parallel.one_blas_thread()
    def checked(self, seed: Seed) -> Self:
        ready = self.trained(seed)
        if ready.estimator.plan is not None:
            preflight.check_observed(ready.criterion(seed))
            preflight.check_derivatives(ready)
            return ready
        truth = ready.space.assign(self.estimator.guess).values[ready.space.free]
        return cast(Self, ready._pilot(seed, None, ready.space.interior(truth)).criterion.design)

    def repeated(self, count: int, whole: bool | None) -> Self:
        wanted = replications.repays_compiling(self, count) if whole is None else whole
        return dataclasses.replace(self, outline=replications.outline(self)) if wanted else self

    def capacity(self, asked: int | None) -> int:
        if self.outline is not None:
            return asked or batching.whole_capacity(self)
        options, plan = self.estimator, self.plan
        apart = (
            options.optimizer or options.each or self.devices or plan.search or plan.misspecified
        )
        if apart or self.generates or self.differences or self.sparing:
            return 1
        return asked or (1 if self.structural.traits.solves else batching.capacity(self))

    def fit_each(
        self, setups: Sequence[Self], seeds: Sequence[Seed], capacity: int
    ) -> Iterator[Replication]:
        if self.estimator.each:
            return super().fit_each(setups, seeds, capacity)
        done: dict[int, Replication] = {}
        kinds = [compiling.signature(setup.pipeline) for setup in setups]
        for kind in dict.fromkeys(kinds):
            places = [place for place, own in enumerate(kinds) if own == kind]
            padded = [*places, *[places[0]] * (capacity - len(places))]
            pipelines = compiling.stack([setups[place].pipeline for place in padded])
            # One design serves all, so that no result depends on which data sets share a call.
            own = setups[places[0]]
            structural = dataclasses.replace(self.structural, runner=own.structural.runner)
            common = dataclasses.replace(self, pipeline=own.pipeline, structural=structural)
            found = common._fit_stack(pipelines, [seeds[place] for place in padded])
            done.update(zip(places, found, strict=False))
        return (done[place] for place in range(len(setups)))

    def expected(self, seed: Seed) -> np.ndarray:
        count = 20 * self.plan.stages[-1].simulations if self.structural.traits.random else 1
        point = self.space.values[None, self.space.free]
        return defined_mean(self.criterion(seed).evaluator.values(point, 0.0, count))[0]

    @property
    def swaps_outcomes(self) -> bool:
        special = self.structural.traits.weighted or self.external or self.data.targets
        return not (special or self.estimator.each)

    def fit_outcomes(self, outcomes: Params, seeds: Sequence[Seed]) -> Iterator[Replication]:
        return self._fit_stack(compiling.repeat(self.pipeline, len(seeds)), seeds, outcomes)

    def fit_reweighted(self, factors: np.ndarray, seed: Seed) -> Iterator[Replication]:
        weights = np.stack([self.pipeline.simulator.data.weights * own for own in factors])
        pipelines = compiling.repeat(self.pipeline, len(factors))
        pipelines = eqx.tree_at(lambda p: p.simulator.data.weights, pipelines, weights)
        return self._fit_stack(pipelines, [seed] * len(factors))

    def identity(self, seed: Seed) -> dict[str, object]:
        """What the user asked for. A store keeps the plan that was chosen from it as well."""
        options, labels, traits = (
            self.estimator,
            self.pipeline.auxiliary.labels,
            self.structural.traits,
        )
        observed = self.criterion(seed).evaluator.observed.beta[0]
        stages = options.stages(traits, self.cells, options.jacobian == "differences")
        names = [*_IDENTIFYING, "sampling", "jacobian", "search"]
        names += ["misspecified"] * options.misspecified  # Older stores have no such entry.
        return {name: getattr(options, name) for name in names} | {
            "estimator": "estimate",
            "plan given": "each" if options.each else options.plan and _decisions(options.plan),
            "covariance": options.covariance_for(self.is_series, traits),
            "covariance tested": options.covariance is None and self.data.targets is None,
            "smoothing chosen": options.chooses_smoothing,
            "learned": any(member.trained for member in self.members),
            "optimizer": optimizers.trial_steps(options.optimizer),
            "start": self.start,
            "simulations": [stage.simulations for stage in stages],
            "smoothing": [stage.smoothing for stage in stages if traits.smoothed],
            "schedule steps": [stage.steps for stage in stages],
            "auxiliary statistics": self.names,
            "auxiliary values": labels.basis @ observed + labels.offset,
        }

    def _fit_stack(
        self, pipelines: Pipeline, seeds: Sequence[Seed], outcomes: Params | None = None
    ) -> Iterator[Replication]:
        """The plan, run on stacked data sets, whose own `outcomes` these may replace."""
        own = streams(seeds)
        pipelines = calibrated.redrawn(pipelines, self.space, own)
        if self.outline is not None:
            return replications.compiled_whole(self, self.outline, pipelines, own, outcomes)
        if outcomes is not None:
            pipelines = pipelines.with_outcomes(traffic.fetch(outcomes))
        return replications.from_host(self, pipelines, own)


def _decisions(plan: Plan) -> dict[str, object]:
    return dataclasses.asdict(dataclasses.replace(plan, reasons=()))
