"""Joining a model, a data set and an auxiliary model into a design, on the host."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxii._backend.random import keys
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel
from jaxii.auxiliary.learned.score import Learned
from jaxii.auxiliary.published import PublishedModel
from jaxii.auxiliary.stack import Stack
from jaxii.errors import IdentificationError, ModelError, OptionError, listing
from jaxii.estimators import gaps
from jaxii.estimators.base import cluster_codes
from jaxii.estimators.indirect import dependence, sizing
from jaxii.estimators.indirect.design import Design, count_cells
from jaxii.estimators.indirect.options import Options
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.plan import Plan
from jaxii.frames.reader import Traced
from jaxii.frames.table import Table, check_varies
from jaxii.model import AbstractModel, Model
from jaxii.simulation.external import ExternalModel
from jaxii.simulation.stand_ins import Reporting
from jaxii.simulation.structural import StructuralModel, on_covariates, on_observed, prepare

Kind = TypeVar("Kind", bound=Design)


def build(
    kind: type[Kind], options: Options, model: AbstractModel, data: Table, traced: Traced | None
) -> Kind:
    """Read the data, and check all that can be checked without simulating."""
    targets, given = data.targets, options.plan
    asked, options = options, _with_form_of(given, options)
    stand_in, observed = (
        (None, data) if targets is None else for_targets(options, model, data, traced)
    )
    structural = on_observed(
        model, observed, options.start, options.fixed, options.weights, traced, stand_in
    )
    options = _for_model(options, structural)
    if options.optimizer is not None and structural.space.region.names:
        raise OptionError(
            "An optax optimizer keeps to bounds, but not to constraints. Leave it out."
        )
    if options.guess is not None:
        space = structural.space.assign(options.guess).assign(options.start)
        structural = structural.at(space.values[space.free])
        structural.space.check()
    reader, traits, table = structural.reader, structural.traits, structural.reader.table
    reader.metric, reader.cluster, reader.weighted = (
        options.metric,
        options.cluster,
        traits.weighted,
    )
    members = () if stand_in else members_of(structural, options.auxiliary)
    auxiliary = bind(structural, members) if members else None
    if members and any(gaps.notes(structural)):  # Non-response may depend on what they read.
        structural.hide_unobserved()
        reader.uses.clear()
        auxiliary = bind(structural, members)
    if targets is not None:
        auxiliary = PublishedModel.of(targets, auxiliary)
    assert auxiliary is not None
    for name in reader.matched:
        if name in table:
            reader.load(name)
    clusters, groups = cluster_codes(reader, options.cluster)
    if not any(member.untrained for member in members):
        free = options.to_identify(structural.space)
        _check_counts(auxiliary, free, groups if targets is None else math.inf)
    names, series = auxiliary.labels.names, table.ordered and len(table.shape) == 1
    plan = options.usual(traits, count_cells(structural), series, names)
    if targets is not None:
        plan = dataclasses.replace(plan, interval="normal")
    plan = sparing(plan, options, structural)
    if given is not None:
        if any(member.untrained for member in members):  # Its search= is for the training.
            asked = dataclasses.replace(asked, search=None)
        plan = _fitting(given, asked, structural, series, names)
    stages, devices = plan.stages, _devices(options.devices)
    batch, vectorised = sizing.batch(structural, stages, options, len(devices))
    sizing.check_memory(structural, len(names), stages, vectorised, plan.pooled)
    simulator = structural.simulator(plan.sampling)
    pipeline = Pipeline(simulator, auxiliary, clusters, plan.metric == "lm", plan.extrapolate)
    made = kind(
        estimator=options if given is None else dataclasses.replace(asked, cluster=plan.cluster),
        model=model,
        data=data,
        structural=structural,
        clusters=clusters,
        groups=groups,
        members=members,
        pipeline=pipeline,
        plan=plan,
        batch=batch,
        vectorised=vectorised,
        devices=devices,
    )
    if given is None and options.chooses_smoothing and not made.differences:
        plan = dataclasses.replace(plan, scales=made.scales_at(made.start))
    made, count = made.under(plan), stages[-1].simulations
    users = structural.function.frozen.traces.foreign
    if users and batch < count and dependence.solves_in_simulate(made.pipeline):
        batch, notes = sizing.sharing_batch(structural, count, batch, vectorised, options)
        made = dataclasses.replace(made, batch=batch, notes=notes)
    return made


def sparing(plan: Plan, options: Options, structural: StructuralModel) -> Plan:
    """`plan`, for a costly model with the way found on few simulations, and the slopes on few."""
    *early, last = plan.stages
    traits, cells, count = structural.traits, count_cells(structural), last.simulations
    own = options.schedule or options.optimizer or plan.pooled or traits.external
    if own or not (traits.random and sizing.is_costly(structural, count)):
        return plan
    few = sizing.few(structural, cells, True)
    if few < sizing.FEW and count > 2:
        first = max(min(few // (2 if traits.smoothed else 5), count // 4), 1)
        if traits.picks and plan.jacobian == "autodiff":
            # The noise of their Jacobian passes for information, and would shorten every step.
            first = min(max(first, len(structural.space.free)), count)
        early = [dataclasses.replace(one, simulations=first) for one in early or [last]]
    plan = dataclasses.replace(plan, stages=(*early, last))
    if plan.jacobian == "differences":
        return dataclasses.replace(plan, slopes=sizing.for_differences(cells, count))
    # With one or two parameters, values and slopes together cost little more than values do.
    if len(structural.space.free) <= 2:
        return plan
    return dataclasses.replace(plan, slopes=min(few, count), sparing=True)


def _with_form_of(plan: Plan | None, options: Options) -> Options:
    """The options with those of `plan` that decide how the data are read and the draws are made."""
    if plan is None:
        return options
    form = {name: getattr(plan, name) for name in ("metric", "cluster", "pooled", "sampling")}
    return dataclasses.replace(options, weighting="optimal", covariance=None, **form)


def _fitting(
    plan: Plan, asked: Options, structural: StructuralModel, series: bool, names: tuple[str, ...]
) -> Plan:
    """`plan`, refused if it contradicts an option or cannot run on this model and these data."""
    traits = structural.traits
    usual = asked.usual(traits, count_cells(structural), series, names)
    if clashes := asked.contradictions(usual, plan, traits):
        raise OptionError(
            f"{' and '.join(f'{name}=' for name in clashes)} would change the plan, which sets "
            f"that already. Leave out either it or plan=. The plan is:\n{plan}"
        )
    simulated = "simulation" in (plan.covariance, plan.j_test) or plan.weights != "data"
    smoothed = traits.smoothed and plan.jacobian == "autodiff"
    faults = {
        "its scales are those of other smooth calls": plan.scales is not None
        and len(plan.scales) != traits.unscaled,
        "it has no λ for the smooth calls": smoothed and not plan.stages[-1].smoothing,
        "an ExternalModel has no autodiff": traits.external and plan.jacobian == "autodiff",
        "its sandwich is for a time series": plan.sandwich.serial and not series,
        "it needs a model with shocks": simulated and not (traits.random or traits.weighted),
        "its weighting matrix has another size": not isinstance(plan.weighting, str)
        and len(plan.weighting) != len(names),
    }
    for fault in filter(faults.get, faults):
        raise OptionError(f"This plan was made for another problem: {fault}. Leave out plan=.")
    return plan


def for_targets(
    options: Options, model: AbstractModel, data: Table, traced: Traced | None
) -> tuple[AbstractModel | None, Table]:
    """The model to trace, if it reports the statistics itself, and the table to read.

    An auxiliary model takes its form from outcomes, so those are simulated at the start values.
    """
    targets = data.targets
    assert targets is not None
    for name in ("cluster", "covariance"):
        if getattr(options, name) is not None:
            raise OptionError(f"Targets bring their own covariance, so {name}= does not apply.")
    if options.misspecified and not targets.correlated:
        raise OptionError(
            "misspecified=True needs the targets' covariance, and only se= was given."
        )
    if options.metric != "wald":
        raise OptionError(f"metric={options.metric!r} needs rows of data. Targets use 'wald'.")
    if options.auxiliary is None and (
        targets.data is None or isinstance(model, Model | ExternalModel)
    ):
        if options.pooled:
            raise OptionError("pooled=True needs an auxiliary model to fit to all simulations.")
        return Reporting(model, targets.names), data
    if targets.data is None:
        raise OptionError(
            "An auxiliary model is fitted to simulated samples, so it needs their covariates or "
            "size. Pass Targets(..., data=frame)."
        )
    covariates = data.copy()
    covariates.targets = None
    space = (
        prepare(model, covariates)[1]
        .assign(options.guess)
        .assign(options.start)
        .assign(options.fixed)
    )
    values = dict(
        zip(space.layout.labels, space.full(space.interior(space.values[space.free])), strict=True)
    )
    table, joined = on_covariates(model, values, covariates, traced)
    if joined.traits.staged:
        raise OptionError("This model has a first stage, which needs rows of data, not Targets.")
    filled = data.like(model.to_frame(table, joined.generate(keys.stream(0, keys.Purpose.DATA))))
    filled.targets = targets
    return None, filled


def _for_model(options: Options, structural: StructuralModel) -> Options:
    """The options with the defaults of an external model, whose every simulation is dear."""
    if structural.runner is None:
        if options.executor is not None:
            raise OptionError(
                "executor= is for an ExternalModel. A model in JAX uses every core, or devices=."
            )
        return options
    for name in ("pooled", "devices", "batch_size"):
        if getattr(options, name):
            raise OptionError(f"{name}= does not apply to an ExternalModel.")
    if options.jacobian == "autodiff" or options.sampling != "independent":
        raise OptionError("An ExternalModel takes jacobian='differences' and independent draws.")
    return dataclasses.replace(options, jacobian="differences")


def members_of(structural: StructuralModel, auxiliary: object) -> tuple[Auxiliary, ...]:
    if auxiliary is None:
        auxiliary = structural.model.default_auxiliary(structural.reader.table) or Learned()
    if isinstance(auxiliary, list | tuple):
        auxiliary = Stack(auxiliary)
    if not isinstance(auxiliary, Auxiliary):
        raise OptionError(
            f"The auxiliary model must be jaxii.OLS(...), jaxii.Moments(...) or the like, "
            f"not {auxiliary!r}."
        )
    members = tuple(Stack([auxiliary]).flat())
    if sum(member.untrained for member in members) > 1:
        raise OptionError("A model has one score, so a Stack takes Learned() only once.")
    return members


def bind(structural: StructuralModel, members: tuple[Auxiliary, ...]) -> AuxiliaryModel:
    reader = structural.reader
    ready = [member.for_model(structural) for member in members]
    before, reader.needed, reader.lagged = reader.needed, {}, set()
    bound = (Stack(ready) if len(ready) > 1 else ready[0]).bind(reader)
    if meaningless := reader.lagged & structural.traits.marginal:
        raise ModelError(
            f"The simulator gives each period's distribution of {listing(sorted(meaningless))}, "
            "not histories, so lags mean nothing. Use statistics of a single period's outcomes."
        )
    if not reader.matched:
        raise ModelError(
            f"The auxiliary model reads {listing(reader.needed)}, and the simulator returns "
            f"{listing(reader.outcomes)}. The statistics must involve a simulated outcome."
        )
    # One constant outcome among others may still be informative, as a ratio or a rare choice is.
    seen = {name: reader.table.numbers(name)[reader.table.known(name)] for name in reader.matched}
    if not any(len(values) and np.ptp(values) for values in seen.values()):
        check_varies(*next(iter(seen.items())))
    reader.needed = before | reader.needed
    return bound


def _check_counts(auxiliary: AuxiliaryModel, free: list[str], groups: float) -> None:
    names = auxiliary.labels.names
    if len(names) < len(free):
        raise IdentificationError(
            f"There are fewer statistics than parameters: {len(names)} ({listing(names)}) for "
            f"{len(free)} ({listing(free)}). Add terms to the auxiliary model, or use fixed=."
        )
    if groups <= (~auxiliary.labels.redundant).sum():
        raise IdentificationError(
            f"The covariance of {len(names)} statistics cannot be estimated from {groups} "
            "independent rows, units or clusters. Use fewer statistics, or finer clusters. For "
            "fixed effects, write OLS('y ~ x | unit') in place of dummies."
        )


def _devices(devices: object) -> tuple[jax.Device, ...]:
    if devices is None:
        return ()
    if isinstance(devices, str) and devices == "all":
        return tuple(jax.local_devices())
    if (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        return tuple(devices)
    raise OptionError(f"devices must be 'all' or a list from jax.devices(), not {devices!r}.")
