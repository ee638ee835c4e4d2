"""Putting an indirect inference fit into words: its record, its notes and its doubts."""

import numpy as np

from jaxii.errors import ConvergenceWarning, IdentificationWarning, SimulationWarning, listing
from jaxii.estimators.indirect import preflight
from jaxii.estimators.indirect.conclusion import Fits
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.setup import Setup, usage
from jaxii.frames.reader import Reader
from jaxii.inference import diagnostics
from jaxii.inference.match import Match
from jaxii.numerics import linalg
from jaxii.results import record
from jaxii.results.record import Doubt, Record

_BIAS_MATTERS = 0.3  # standard errors, at which a 95% interval covers 94%
_NOISE_MATTERS = 0.2
_METRICS = {"wald": "Wald", "lr": "LR", "lm": "LM (scores)"}


def describe(criterion: Criterion, start: np.ndarray, fits: Fits) -> Record:
    """The record of a single fit. Its doubts are issued as warnings."""
    setup, match, point = criterion.setup, fits.match.lane(0), fits.point[0]
    reader, labels = setup.structural.reader, setup.space.free_labels
    found = diagnostics.identification(
        match.whitener @ linalg.tamed(match.jacobian), labels, match.jacobian_noise
    )
    doubts = [
        *_solver_doubts(criterion, start, fits),
        *record.identification_doubts(found),
        *_collinear(criterion),
        *([] if found.confounded else _simulation_doubts(setup, match)),
    ]
    rows, data = describe_data(reader, setup.options.weights)
    return Record(
        method="indirect inference",
        model=type(setup.structural.model).__name__,
        outcome=", ".join(reader.matched),
        layout=setup.space.layout,
        values=setup.space.full(point),
        covariance=match.covariance,
        converged=bool(fits.converged[0]),
        gap=float(fits.gap[0]),
        objective=float(fits.objective[0]),
        iterations=int(fits.iterations[0]),
        rows=rows,
        identification=found,
        details=data | _details(setup, match),
        warnings=record.warn(doubts),
        notes=_notes(criterion, start, match),
        statistics=setup.names,
        match=match,
    )


def describe_data(reader: Reader, weights: str | None) -> tuple[int, dict[str, str]]:
    """The number of rows used, and the summary's lines on them and on those left out."""
    (used, reasons), shape = usage(reader, weights), reader.table.shape
    text = f"{used:,} of {used + sum(reasons.values()):,} rows used"
    if len(shape) == 2:
        text += f"; {reader.used.any(0).sum():,} units over {shape[0]:,} periods"
    lines = {"Data": text + (f"; weighted by {weights}" if weights else "")}
    if reasons:
        lines["Not used"] = "; ".join(f"{count:,} with {why}" for why, count in reasons.items())
    return used, lines


def _details(setup: Setup, match: Match) -> dict[str, str]:
    options, stage, traits = setup.options, setup.stages[-1], setup.structural.traits
    weighting = options.weighting if isinstance(options.weighting, str) else "given"
    metric = _METRICS[options.metric] + (f", {weighting} weights" * (options.metric != "lr"))
    simulations = f"S = {stage.simulations}" if traits.random else "none needed: there are no draws"
    simulations += f", {options.sampling}" * (options.sampling != "independent")
    simulations += ", pooled" * options.pooled
    errors = diagnostics.simulation_error(match)
    simulations += f" ({errors['simulation_share'].max():.1%} of variance)" * traits.random
    if traits.smoothed:
        simulations += f"; λ = {stage.smoothing:g}" + ", extrapolated" * bool(options.extrapolate)
        simulations += f" (bias {np.abs(errors['bias_in_se']).max():.2f} s.e.)"
    kind, table = setup.covariance.kind, setup.structural.reader.table
    cluster = options.cluster or getattr(table, "unit", None)
    if kind == "simulation":
        covariance = "from the spread across simulations"
    elif setup.covariance.serial:
        covariance = f"HAC, {kind.title()} kernel"
    else:
        covariance = f"{setup.groups:,} clusters by {cluster}" if cluster else "independent rows"
    return {
        "Metric": f"{metric}; {len(setup.names)} statistics, {len(setup.start)} parameters",
        "Simulations": simulations,
        "Covariance": f"sandwich, {covariance}",
    }


def _solver_doubts(criterion: Criterion, start: np.ndarray, fits: Fits) -> list[Doubt]:
    setup, point = criterion.setup, fits.point[0]
    if setup.stages[-1].steps == 0:  # The user asked for inference at these very values.
        if fits.gap[0] <= 1:
            return []
        text = (
            f"These parameters are {fits.gap[0]:.2g} standard errors from this estimator's "
            "optimum. The standard errors are those that the estimator would have here."
        )
        return [(ConvergenceWarning, text)]
    advice = "Try another start=, more simulations, a larger smoothing or more steps."
    if not fits.converged[0]:
        advice = preflight.hard_outcomes(setup, criterion.engine.roots[0], point) or advice
    return record.solver_doubts(setup.space.free_labels, start, point, fits, advice)


def _collinear(criterion: Criterion) -> list[Doubt]:
    names, kept = criterion.setup.names, criterion.initial.kept[0]
    repeated = np.flatnonzero(~kept & ~criterion.setup.pipeline.auxiliary.labels.redundant)
    if not len(repeated):
        return []
    partners = linalg.partners(criterion.initial.omega[0], kept, repeated[0])
    text = (
        f"Statistics {listing(names[i] for i in repeated)} are collinear with others (the first "
        f"with {listing(names[i] for i in partners)}). They get no optimal weight and no degree of "
        "freedom in the J test. Remove them."
    )
    return [(IdentificationWarning, text)]


def _simulation_doubts(setup: Setup, match: Match) -> list[Doubt]:
    errors, labels = diagnostics.simulation_error(match), setup.space.free_labels
    bias, share = np.abs(errors["bias_in_se"]), errors["simulation_share"]
    doubts: list[Doubt] = []
    # With few simulations the estimate of the bias is itself noisy, by about this much.
    stage = setup.stages[-1]
    allowance = np.sqrt(stage.smoothing / min(stage.simulations, 20))
    if bias.max() > _BIAS_MATTERS + allowance:
        text = (
            f"Smoothing biases {labels[bias.argmax()]!r} by about {bias.max():.2g} standard errors "
            f"at λ = {stage.smoothing:g}. Lower smoothing, or pass extrapolate=True."
        )
        doubts.append((SimulationWarning, text))
    if share.max() > _NOISE_MATTERS:
        text = (
            f"Simulation noise is {share.max():.0%} of the variance of {labels[share.argmax()]!r}. "
            "The standard errors include it; more simulations remove it."
        )
        doubts.append((SimulationWarning, text))
    return doubts


def _notes(criterion: Criterion, start: np.ndarray, match: Match) -> tuple[str, ...]:
    setup, notes = criterion.setup, []
    expected = setup.pipeline.auxiliary.labels.redundant | criterion.initial.kept[0]
    implied = np.flatnonzero(~match.kept & expected)
    if len(implied):
        where = "the optimal weights or " * (
            criterion.adaptive and setup.options.weighted("optimal")
        )
        notes.append(
            f"Given the regressors, the other statistics determine "
            f"{listing(setup.names[i] for i in implied)}: no part in {where}the J test."
        )
    usable = setup.structural.usable
    if setup.structural.reader.table.ordered:
        inside = np.maximum.accumulate(usable, 0) & np.maximum.accumulate(usable[::-1], 0)[::-1]
        if (inside & ~usable).any():
            notes.append(
                f"{(inside & ~usable).sum():,} periods inside a history lack covariates. They are "
                "in no statistic; the simulator passes through them at the unit's mean covariates."
            )
    if (setup.start != setup.space.values[setup.space.free]).any():
        notes.append("Start values that lay on a bound were moved just inside it.")
    if (start != setup.start).any():
        notes.append("The start values left no usable gradient, so they were scaled toward zero.")
    if not np.isfinite(match.smoothing_shift).all():
        notes.append("The smoothing bias is unknown: some exact simulations have no statistics.")
    return tuple(notes)
