"""Simulated nonlinear least squares, after Laffont, Ossard and Vuong (1995)."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxii._backend.random import keys
from jaxii.errors import (
    DataError,
    OptionError,
    SimulationWarning,
    check_choice,
    check_count,
    listing,
    quietly,
    spelled,
)
from jaxii.estimators.extremum import Extremum
from jaxii.estimators.indirect import setup
from jaxii.estimators.indirect.options import Options, default_smoothing
from jaxii.estimators.snlls.criterion import Criterion, Plan
from jaxii.frames.table import as_table, check_varies
from jaxii.model import AbstractModel
from jaxii.params import Values
from jaxii.results.record import Doubt
from jaxii.results.result import Result
from jaxii.simulation import simulator
from jaxii.simulation.simulator import StructuralModel
from jaxii.solvers.gauss_newton import Local

_NOISE = (
    "A direction counts as flat when the mean moves along it by no more than simulation noise. If "
    "the true mean does move, more simulations will show it."
)


@spelled
def snlls(
    model: AbstractModel,
    data: Any,
    *,
    simulations: int = 20,
    outcome: str | None = None,
    importance: bool = False,
    two_draws: bool = False,
    smoothing: float | None = None,
    start: Values | None = None,
    fixed: Values | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    seed: int = 0,
) -> Result:
    """Fit a continuous outcome's simulated mean by least squares.

    The criterion is the squared residual less the estimated variance of the simulated mean, which
    makes the estimate consistent for any fixed S ≥ 2. The result's `measures` hold it, and R².

    A model may define two methods for this estimator. `mean_equivalent()` returns a model with
    the same conditional mean that is cheaper to simulate. `importance_sample(params, anchor,
    draws, data)` returns `Weighted` rows drawn at the parameters `anchor`.

    Args:
        model: A `Model`, or one of `jaxii.models`.
        data: A frame, a `Panel` or a `TimeSeries`.
        simulations: S, the number of simulations of each row.
        outcome: The column to fit, if the model simulates several continuous ones.
        importance: Estimate again with the model's importance sampler, anchored at the first
            estimate. The criterion is then smooth even where the simulator has kinks.
        two_draws: Gouriéroux and Monfort's variant, which makes the residual orthogonal to
            derivatives from a second set of S simulations.
        smoothing: λ, if the simulator calls `smooth`. The default is that of `estimate`.
        start: Start values by name, in place of the model's.
        fixed: Values by name at which to hold some parameters.
        weights: A column of sampling weights.
        cluster: A column of clusters. A panel is clustered by unit without it.
        seed: Determines the draws.
    """
    chosen = {k: v for k, v in locals().items() if k not in ("model", "data", "start", "seed")}
    if check_count("simulations", simulations) == 1 and not two_draws:
        raise OptionError(
            "snlls needs at least 2 simulations: it subtracts the variance of the simulated mean, "
            "which a single simulation cannot estimate, and without that correction it is "
            "inconsistent. Use simulations=2 or more."
        )
    Options(smoothing=smoothing, weights=weights, cluster=cluster)  # It checks them.
    given = as_table(data)
    structural = _attach(model, given, outcome, weights, start, fixed)
    if importance and not hasattr(structural.model, "importance_sample"):
        raise OptionError(
            "importance=True needs a model with an importance_sample method. A simulator can "
            "also do its own importance sampling, by returning jaxii.Weighted rows."
        )
    plan = _plan(structural, chosen, seed)
    if plan.groups <= len(structural.space.free):
        raise DataError(
            f"{len(structural.space.free)} parameters cannot be estimated from {plan.groups} "
            "independent rows, units or clusters. Use more data, or hold some with fixed=."
        )
    steps = 0

    def search(plan: Plan, structural: StructuralModel) -> StructuralModel:
        nonlocal steps
        estimator = _estimator(dataclasses.replace(plan, searching=True), structural, chosen)
        with quietly():
            found = estimator.fit(structural, snlls, given, chosen, seed)
        steps += found._record.iterations
        return dataclasses.replace(structural, space=structural.space.assign(found.params))

    structural = search(dataclasses.replace(plan, simulations=max(simulations, 2)), structural)
    if importance or two_draws:
        anchor = structural.space.values[structural.space.free] if importance else None
        plan = dataclasses.replace(plan, anchor=anchor, two_draws=two_draws)
        structural = search(plan, structural)
    fit = _estimator(plan, structural, chosen).fit(structural, snlls, given, chosen, seed)
    notes = (_NOISE,) if fit.identification().confounded and structural.traits.random else ()
    record = dataclasses.replace(fit._record, iterations=steps, notes=notes)
    # Bootstraps and counterfactuals need the user's model, not its stand-in.
    origin = dataclasses.replace(
        fit._live(), structural=dataclasses.replace(structural, model=model), clusters=plan.clusters
    )
    return Result(record, origin)


def criterion_terms(fit: Result) -> np.ndarray:
    """Each independent unit's part of the criterion at an estimate, by direct simulation."""
    origin = fit._live()
    structural = dataclasses.replace(origin.structural, model=_standin(origin.structural.model))
    plan = _plan(structural, origin.options, origin.seed)
    criterion = Criterion(
        dataclasses.replace(plan, simulations=max(plan.simulations, 2)), structural
    )
    return criterion(fit.params.to_numpy()[None, structural.space.free]).detail.terms[0]


def _attach(
    model: Any, data: Any, outcome: str | None, weights: str | None, start: Any, fixed: Any
) -> StructuralModel:
    """The model, or its stand-in, joined to the data."""
    table, space = simulator.prepare(model, data)
    standin = _standin(model)
    given = space.assign(start).assign(fixed, fix=True).check()
    structural = simulator.attach(standin, table, given, setup.row_weights(table, weights))
    simulator.observe(structural)
    reader, name = structural.reader, _outcome(structural, outcome)
    reader.load(name)
    reads = [(name, 0), *([(reader.gates[name], 0)] if name in reader.gates else [])]
    reader.use(reader.mask(reads), reads, "snlls")
    check_varies(name, table.numbers(name)[reader.used])
    if jax.eval_shape(standin.first_stage, reader.sample()):
        raise OptionError(
            "This model has a first stage, whose error snlls would leave out of the standard "
            "errors. Use jaxii.estimate."
        )
    space = setup.with_start(space, model, table, start, fixed)
    return dataclasses.replace(structural, space=space)


def _standin(model: Any) -> AbstractModel:
    return model.mean_equivalent() if hasattr(model, "mean_equivalent") else model


def _plan(structural: StructuralModel, chosen: dict[str, Any], seed: int) -> Plan:
    table, used, count = structural.reader.table, structural.reader.used, chosen["simulations"]
    smoothing, series = chosen["smoothing"], table.ordered and len(table.shape) == 1
    return Plan(
        _outcome(structural, chosen["outcome"]),
        count,
        default_smoothing(count, int(used.sum()), False) if smoothing is None else float(smoothing),
        keys.stream(seed, keys.Purpose.SIMULATION),
        Options(cluster=chosen["cluster"]).covariance_for(series, structural.traits),
        *setup.cluster_codes(structural.reader, chosen["cluster"]),
    )


def _outcome(structural: StructuralModel, asked: str | None) -> str:
    table = structural.reader.table
    observed = [name for name in structural.reader.outcomes if name in table]
    if asked is not None:
        check_choice("simulated outcome in the data called", asked, observed)
        observed = [asked]
    for name in observed if len(observed) == 1 else ():
        check_varies(name, table.numbers(name)[table.known(name)])
    continuous = [
        name
        for name in observed
        if not np.isin(table.numbers(name)[table.known(name)], (0, 1)).all()
    ]
    if not continuous:
        raise OptionError(
            f"snlls fits a continuous outcome, and {listing(observed)} takes only the values 0 "
            "and 1. Use jaxii.estimate."
        )
    if len(continuous) > 1:
        raise OptionError(f"The model simulates {listing(continuous)}. Choose one with outcome=.")
    return continuous[0]


def _estimator(plan: Plan, structural: StructuralModel, chosen: dict[str, Any]) -> Extremum:
    reader, traits = structural.reader, structural.traits
    values, weights = reader.table.numbers(plan.outcome)[reader.used], reader.weights[reader.used]
    variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
    text = f"S = {plan.simulations}" if traits.random else "none needed: there are no draws"
    text += ", drawn twice" * plan.two_draws + f"; λ = {plan.smoothing:g}" * traits.smoothed
    text += "; importance sampling from a first estimate" * (plan.anchor is not None)
    unit = chosen["cluster"] or getattr(reader.table, "unit", None)
    kind = f"{plan.groups:,} clusters by {unit}" if unit else "independent rows"
    details = {
        "Simulations": text,
        "Covariance": "sandwich, " + ("Parzen kernel" if plan.covariance.serial else kind),
    }
    return Extremum(
        "simulated nonlinear least squares",
        functools.partial(Criterion, plan),
        details,
        functools.partial(_measures, variance),
        _doubts,
        chosen["weights"],
    )


def _measures(variance: float, local: Local) -> dict[str, float]:
    criterion = float(local.detail.terms.sum())
    return {"Criterion": criterion, "R²": float(1 - criterion / variance)}


def _doubts(local: Local) -> list[Doubt]:
    mass, error = local.detail.mass[0], local.detail.mass_error[0]
    if abs(mass - 1) <= 5 * error + 1e-3:
        return []
    text = (
        f"The simulator's weights are random and average {mass:.3g}, so the weighted outcome is "
        "not unbiased for its mean. snlls needs likelihood ratios, which average 1, or weights "
        "whose total for a row does not depend on the draws."
    )
    return [(SimulationWarning, text)]
