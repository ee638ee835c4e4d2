"""Putting an indirect inference fit into words: its record, its notes and its warnings."""

import numpy as np

from jaxii.errors import (
    ConvergenceWarning,
    EstimationWarning,
    IdentificationWarning,
    SimulationWarning,
    counted,
    listing,
)
from jaxii.estimators import record
from jaxii.estimators.indirect import jacobians, preflight, revision, row_weights
from jaxii.estimators.indirect.conclusion import Estimates, bias_noise
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.external import ExternalEngine
from jaxii.estimators.record import Record
from jaxii.inference import diagnostics
from jaxii.inference.match import Match
from jaxii.inference.testing import Test
from jaxii.numerics import linalg

_BIAS_MATTERS = 0.3  # standard errors, at which a 95% interval covers 94%
_NOISE_MATTERS = 0.2
_METRICS = {"wald": "Wald", "lr": "LR", "lm": "LM (scores)"}


def describe(
    criterion: Criterion, start: np.ndarray, fits: Estimates
) -> tuple[Record, tuple[EstimationWarning, ...]]:
    """The record of a single fit, and its warnings."""
    design, match, point = criterion.design, fits.match.pick(0), fits.point[0]
    reader, labels = design.structural.reader, design.space.free_labels
    found = diagnostics.identification(
        match.whitener @ linalg.tamed(match.jacobian), labels, match.jacobian_noise
    )
    undefined = _undefined_warnings(criterion, fits)
    warnings = undefined or [
        *_solver_warnings(criterion, start, fits),
        *record.identification_warnings(found),
        *_collinear(criterion),
        *record.cluster_warnings(design.estimator.cluster, design.groups),
        *row_weights.warnings(design, criterion.engine.streams[0], point),
        *_misfit_warnings(criterion, fits),
        *([] if found.confounded else _simulation_warnings(design, match)),
    ]
    if design.differences and np.isfinite(match.errors).all() and not found.confounded:
        warnings += jacobians.step_warnings(criterion, point, match)
    made = Record(
        method="indirect inference",
        model=type(design.model).__name__,
        outcome=", ".join(reader.matched) or "targets",
        layout=design.space.layout,
        values=design.space.full(point),
        covariance=match.covariance,
        converged=bool(fits.converged[0]),
        gap=float(fits.gap[0]),
        objective=float(fits.objective[0]),
        iterations=int(fits.iterations[0]),
        rows=design.cells if design.data.targets is None else 0,
        identification=found,
        details=_describe_data(design) | _details(design, fits),
        warnings=tuple(map(str, warnings)),
        notes=(
            *design.notes,
            *fits.notes,
            *_notes(criterion, start, match),
            *rejection(design, match),
        ),
        bounds=np.stack([design.space.lower, design.space.upper]),
        statistics=design.names,
        match=match,
        calibration=_calibration(design, fits),
        reach=fits.full_reach(design.space),
        freedom=record.full_freedom(design.space, fits.freedom[0]),
    )
    return made, tuple(warnings)


def _calibration(design: Design, fits: Estimates) -> np.ndarray | None:
    if fits.loadings is None:
        return None
    space = design.space
    moves = np.diag(space.errors)[:, space.errors > 0]
    moves[space.free] = fits.loadings[0]
    return moves


def _describe_data(design: Design) -> dict[str, str]:
    if design.data.targets is None:
        return record.describe_data(design.structural.reader, design.estimator.weights)
    return {"Data": f"{len(design.names)} targets"}


def _details(design: Design, fits: Estimates) -> dict[str, str]:
    match, source = fits.match.pick(0), fits.source
    options, stage, traits = design.estimator, design.stages[-1], design.structural.traits
    weighting = options.weighting if isinstance(options.weighting, str) else "given"
    metric = _METRICS[options.metric]
    if options.metric != "lr":
        metric += f", {weighting} weights"
    simulations, errors = "none needed: there are no draws", diagnostics.simulation_error(match)
    if traits.random:
        ways = [f"S = {stage.simulations}"]
        if options.sampling != "independent":
            ways.append(options.sampling)
        if options.pooled:
            ways.append("pooled")
        simulations = f"{', '.join(ways)} ({errors['simulation_share'].max():.1%} of variance)"
    if design.differences:
        simulations += "; exact, with a Jacobian by differences"
    elif traits.smoothed:
        simulations += f"; λ = {stage.smoothing:g}{', extrapolated' if options.extrapolate else ''}"
        if design.structural.scales is not None:
            simulations += f" times {listing(float(f'{s:.3g}') for s in design.structural.scales)}"
        bias = fits.removed[0] or np.abs(errors["bias_in_se"]).max()
        simulations += f" (bias {bias:.2f} s.e.{', removed' if fits.removed[0] else ''})"
    kind, table = design.covariance.kind, design.structural.reader.table
    cluster = options.cluster or getattr(table, "unit", None)
    if kind == "simulation" or source:
        covariance = source or "from the spread across simulations"
    elif design.covariance.serial:
        covariance = f"HAC, {kind.title()} kernel"
    else:
        covariance = f"{design.groups:,} clusters by {cluster}" if cluster else "independent rows"
    if (targets := design.data.targets) is not None:
        worst = "the worst case over the targets' unknown correlations"
        covariance = "from the targets' covariance" if targets.correlated else worst
    if design.space.errors.any():
        covariance += ", with the errors of calibrated parameters"
    return {
        "Metric": f"{metric}; {counted(len(design.names), 'statistic')}, "
        + counted(len(design.start), "parameter"),
        "Simulations": simulations,
        "Covariance": f"sandwich, {covariance}",
    }


def _solver_warnings(
    criterion: Criterion, start: np.ndarray, fits: Estimates
) -> list[EstimationWarning]:
    design, point = criterion.design, fits.point[0]
    if design.stages[-1].steps == 0:  # The user asked for inference at these very values.
        if fits.gap[0] <= 1:
            return []
        text = (
            f"These parameters are {fits.gap[0]:.2g} standard errors from this estimator's "
            "optimum. The standard errors are those that the estimator would have here."
        )
        return [ConvergenceWarning(text)]
    advice = "Try another start=, more simulations, a larger smoothing or more steps."
    if design.differences:
        advice = "Try another start=, search=, more simulations or, if there is one, a finer grid."
    elif not fits.converged[0]:
        advice = preflight.hard_outcomes(design, criterion.engine.streams[0], point) or advice
    return record.solver_warnings(
        design.space.free_labels,
        bool((start != point).any()),
        fits.converged[0],
        fits.gap[0],
        fits.on_bound[0],
        advice,
    )


def _misfit_warnings(criterion: Criterion, fits: Estimates) -> list[EstimationWarning]:
    design = criterion.design
    if design.stages[-1].steps == 0 or not revision.misses_by_far(design, fits)[0]:
        return []
    text = (
        f"The model misses the statistics by far, above all {_worst(design, fits.match.pick(0))}. "
        "Either it cannot describe these data, or this is a local optimum. Try search= with "
        "bounds on the parameters, or another start=."
    )
    return [ConvergenceWarning(text)]


def _undefined_warnings(criterion: Criterion, fits: Estimates) -> list[EstimationWarning]:
    """Statistics that so many exact simulations lack that their covariance is unknown."""
    if np.isfinite(fits.match.omega).all() or not np.isfinite(fits.gap[0]):
        return []
    each = criterion.engine.values(fits.point, 0.0, 20, False)[0]
    names = np.array(criterion.design.names, object)[~np.isfinite(each).all(0)]
    text = (
        f"Statistics {listing(names)} are undefined in most exact simulations, as a mean is in an "
        "empty group, so there are no standard errors. Match the group's total in place of its "
        "mean, or merge it with another."
    )
    return [SimulationWarning(text)] if len(names) else []


def rejection(design: Design, match: Match) -> list[str]:
    test = Test.chi_square("J test", *match.j_statistic())
    if not test.pvalue < 0.05:
        return []
    return [
        f"The J test rejects the model at the 5% level: no parameter values match all the "
        f"statistics. It misses most on {_worst(design, match)}. The standard errors take the "
        "model to be true."
    ]


def _worst(design: Design, match: Match) -> str:
    table = diagnostics.statistics(match, design.names)
    misses = (table["observed"] - table["simulated"]) / table["se"]
    ratios = table["t"].fillna(misses)
    # With one degree of freedom the t-ratios are all of one size, and the plain misses decide.
    worst = ratios[misses.abs().sort_values(ascending=False).index].abs().round(3).nlargest(3).index
    return ", ".join(f"{name!r} (t = {ratios[name]:.1f})" for name in worst)


def _collinear(criterion: Criterion) -> list[EstimationWarning]:
    names, kept = criterion.design.names, criterion.initial.kept[0]
    repeated = np.flatnonzero(~kept & ~criterion.design.pipeline.auxiliary.labels.redundant)
    if not len(repeated):
        return []
    partners = linalg.partners(criterion.initial.omega[0], kept, repeated[0])
    text = (
        f"Statistics {listing(names[i] for i in repeated)} are collinear with others (the first "
        f"with {listing(names[i] for i in partners)}). They get no optimal weight and no degree of "
        "freedom in the J test. Remove them."
    )
    return [IdentificationWarning(text)]


def _simulation_warnings(design: Design, match: Match) -> list[EstimationWarning]:
    errors, labels = diagnostics.simulation_error(match), design.space.free_labels
    bias, share = np.abs(errors["bias_in_se"]), errors["simulation_share"]
    warnings: list[EstimationWarning] = []
    stage = design.stages[-1]
    if bias.max() > _BIAS_MATTERS + bias_noise(stage):
        text = (
            f"Smoothing biases {labels[bias.argmax()]!r} by about {bias.max():.2g} standard errors "
            f"at λ = {stage.smoothing:g}. Lower smoothing, or pass extrapolate=True."
        )
        warnings.append(SimulationWarning(text))
    if share.max() > _NOISE_MATTERS:
        text = (
            f"Simulation noise is {share.max():.0%} of the variance of {labels[share.argmax()]!r}. "
            "The standard errors include it; more simulations remove it."
        )
        warnings.append(SimulationWarning(text))
    return warnings


def _notes(criterion: Criterion, start: np.ndarray, match: Match) -> tuple[str, ...]:
    design, notes = criterion.design, []
    expected = design.pipeline.auxiliary.labels.redundant | criterion.initial.kept[0]
    implied = np.flatnonzero(~match.kept & expected)
    if len(implied):
        optimal = criterion.adaptive and design.estimator.weighted("optimal")
        where = "the optimal weights or " if optimal else ""
        notes.append(
            f"Given the regressors, the other statistics determine "
            f"{listing(design.names[i] for i in implied)}: no part in {where}the J test."
        )
    usable = design.structural.usable
    if design.structural.reader.table.ordered:
        inside = np.maximum.accumulate(usable, 0) & np.maximum.accumulate(usable[::-1], 0)[::-1]
        if (inside & ~usable).any():
            notes.append(
                f"{(inside & ~usable).sum():,} periods inside a history lack covariates. They are "
                "in no statistic; the simulator passes through them at the unit's mean covariates."
            )
    if isinstance(engine := criterion.engine, ExternalEngine):
        notes.append(f"The simulator ran {engine.calls:,} times in the search and its checks.")
        if engine.failures:
            notes.append(
                f"It failed at {len(engine.failures):,} trial points, which were rejected. The "
                f"first gave {next(iter(engine.failures.values()))}."
            )
        if not design.structural.traits.random:
            notes.append("It gives the same outcomes whatever rng is, so it is run once a point.")
    if (design.start != design.space.values[design.space.free]).any():
        notes.append("Start values that lay on a bound were moved just inside it.")
    if (start != design.start).any():
        notes.append("The start values left no usable gradient, so they were scaled toward zero.")
    if not np.isfinite(match.smoothing_shift).all():
        notes.append("The smoothing bias is unknown: some exact simulations have no statistics.")
    return tuple(notes)
