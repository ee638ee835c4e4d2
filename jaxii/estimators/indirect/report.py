"""Putting an indirect inference fit into words: its record, its notes and its warnings."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxii.errors import (
    ConvergenceWarning,
    EstimationWarning,
    IdentificationWarning,
    SimulationWarning,
    counted,
    listing,
)
from jaxii.estimators import gaps, record
from jaxii.estimators.indirect import jacobians, methods, preflight, row_weights, run, thresholds
from jaxii.estimators.indirect.choose import is_lost
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate import failures
from jaxii.estimators.indirect.evaluate.autodiff import FEW
from jaxii.estimators.indirect.plan import METRICS
from jaxii.estimators.indirect.run import Estimate
from jaxii.estimators.indirect.search import Optima
from jaxii.estimators.indirect.uncertainty import misfit, rank, weak
from jaxii.estimators.record import Record
from jaxii.inference import diagnostics
from jaxii.inference.match import Match
from jaxii.inference.testing import Test
from jaxii.numerics import linalg

_BIAS_MATTERS = 0.3  # standard errors, at which a 95% interval covers 94%
_NOISE_MATTERS = 0.2
ROBUST = "conf_int(method='robust')"


@np.errstate(all="ignore")
def describe(fits: Estimate) -> tuple[Record, tuple[EstimationWarning, ...]]:
    """The record of a single fit, and its warnings. What is measured here changes no estimate."""
    criterion, design, point = fits.criterion, fits.criterion.design, fits.point[0]
    reader, space, match = design.structural.reader, design.space, _measured(fits)
    found = _identification(design, match, match.jacobian_noise)
    warnings = _undefined_warnings(fits) or [
        *_solver_warnings(fits),
        *record.identification_warnings(
            found, f" For intervals, call {_robust(match)}." * (not match.flat.any())
        ),
        *_collinear(criterion),
        *record.cluster_warnings(design.plan.cluster, design.groups),
        *gaps.warnings(design.structural),
        *row_weights.warnings(design, criterion.evaluator.streams[0], point),
        *jacobians.pick_warnings(criterion, point),
        *_misfit_warnings(design, match),
        *([] if found.confounded else _simulation_warnings(design, match)),
        *([] if found.confounded else _weak_warnings(fits, match)),
    ]
    if design.differences and np.isfinite(match.errors).all() and not found.confounded:
        warnings += jacobians.step_warnings(criterion, fits.solution.local.detail, match)
    has_errors = bool(np.isfinite(match.omega).all() and np.isfinite(fits.gap[0]))
    warnings = failures.warnings(criterion.evaluator, fits.solution, has_errors, warnings)
    descents = *fits.pilot.descents, fits.solution
    made = Record(
        method="indirect inference",
        model=type(design.model).__name__,
        outcome=", ".join(reader.matched) or "targets",
        layout=space.layout,
        values=space.full(point),
        covariance=fits.covariance[0],
        converged=bool(fits.converged[0]),
        gap=float(fits.gap[0]),
        objective=float(fits.objective[0]),
        iterations=int(sum(one.iterations[0] for one in descents)),
        rows=design.cells if design.data.targets is None else 0,
        identification=found,
        details=_describe_data(design) | _details(criterion, match),
        warnings=tuple(map(str, warnings)),
        notes=(*design.notes, *_notes(fits, match), *rejection(design, match)),
        bounds=np.stack([space.lower, space.upper]),
        statistics=design.names,
        match=match,
        calibration=_calibration(design, fits),
        freedom=record.full_freedom(space.layout, fits.freedom[0]),
        plan=design.plan,
        methods=methods.describe(design),
        history=record.history(space, descents),
    )
    return made, tuple(warnings)


def _measured(fits: Estimate) -> Match:
    """The match, with the smoothing bias that is left in it and the noise in its Jacobian."""
    criterion, design, match = fits.criterion, fits.criterion.design, fits.match.pick(0)
    point, binding = fits.point - fits.solution.step, fits.solution.local.detail
    if design.smoothed and not design.plan.debias:
        shift = run.smoothing_shift(criterion, point, binding)
        match = dataclasses.replace(match, smoothing_shift=shift[0])
    if not (design.structural.traits.random and np.isfinite(fits.gap[0])):
        return match
    count, wider = run.jacobian_count(criterion), design.plan.slope_smoothing
    # The noise has long tails, so any sign of it in a few simulations is measured on all.
    for some in dict.fromkeys([min(count, FEW), count]):
        lacking = wider or binding.slopes is None or binding.slopes.shape[1] < some
        if lacking and not design.differences:
            smoothing = wider or criterion.stage.smoothing
            binding = criterion.evaluator.autodiff(point, smoothing, some, singly=True)
        noise = jacobians.noise(match.whitener, binding, count)
        if _identification(design, match, noise).noise_share < thresholds.NOISE / 2:
            break
    if Test.chi_square("J test", *match.j_statistic()).pvalue < 0.05:
        singly = run.with_slopes(criterion, fits.solution)
        added = misfit.seed_noise(criterion, fits.pilot.first, match, singly)
        added += misfit.beyond_formula(criterion, match, singly)
        match = dataclasses.replace(match, seed_noise=added)
    return dataclasses.replace(match, jacobian_noise=noise)


def _identification(design: Design, match: Match, noise: np.ndarray) -> diagnostics.Identification:
    whitened = match.loosened.whitener @ linalg.zeroed(match.jacobian)
    return diagnostics.identification(whitened, design.space.free_labels, noise)


def _calibration(design: Design, fits: Estimate) -> np.ndarray | None:
    if fits.loadings is None:
        return None
    return np.asarray(design.space.moves + design.space.layout.expansion @ fits.loadings[0])


def _describe_data(design: Design) -> dict[str, str]:
    if design.data.targets is None:
        return record.describe_data(design.structural.reader, design.estimator.weights)
    return {"Data": f"{len(design.names)} targets"}


def _details(criterion: Criterion, match: Match) -> dict[str, str]:
    design, plan, stage = criterion.design, criterion.plan, criterion.stage
    metric = METRICS[plan.metric]
    if plan.metric != "lr":
        metric += f", {plan.weighting if isinstance(plan.weighting, str) else 'given'} weights"
    simulations, errors = "none needed: there are no draws", diagnostics.simulation_error(match)
    if design.structural.traits.random:
        ways = [f"S = {stage.simulations}", *[plan.sampling] * (plan.sampling != "independent")]
        ways += ["pooled"] * plan.pooled
        simulations = f"{', '.join(ways)} ({errors['simulation_share'].max():.1%} of variance)"
    if design.differences:
        simulations += "; exact, with a Jacobian by differences"
    elif design.smoothed:
        simulations += (
            f"; lambda = {stage.smoothing:g}{', extrapolated' if plan.extrapolate else ''}"
        )
        if plan.scales is not None:
            simulations += f" times {listing(float(f'{s:.3g}') for s in plan.scales)}"
        bias = match.sensitivity @ (match.smoothing_shift + criterion.shift[0]) / match.errors
        simulations += f" (bias {np.abs(bias).max():.2f} s.e.{', removed' * plan.debias})"
    cluster = plan.cluster or getattr(design.structural.reader.table, "unit", None)
    covariance = f"{design.groups:,} clusters by {cluster}" if cluster else "independent rows"
    if plan.sandwich.serial:
        covariance = f"HAC, {plan.sandwich.kind.title()} kernel"
    if plan.covariance == "simulation":
        covariance = "from the spread across simulations"
    elif plan.covariance == "corrected":
        covariance += ", corrected by simulations"
    if (targets := design.data.targets) is not None:
        worst = "the worst case over the targets' unknown correlations"
        covariance = "from the targets' covariance" if targets.correlated else worst
    if design.space.errors.any():
        covariance += ", with the errors of calibrated parameters"
    covariance += ", for a model that may be false" * plan.misspecified
    return {
        "Metric": f"{metric}; {counted(len(design.names), 'statistic')}, "
        + counted(len(design.start), "parameter"),
        "Simulations": simulations,
        "Covariance": f"sandwich, {covariance}",
    }


def _solver_warnings(fits: Estimate) -> list[EstimationWarning]:
    criterion, design, point = fits.criterion, fits.criterion.design, fits.point[0]
    if criterion.stage.steps == 0:  # The user asked for inference at these very values.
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
        advice = preflight.hard_outcomes(design, criterion.evaluator.streams[0], point) or advice
    solution = fits.solution._replace(gap=fits.gap)
    return record.solver_warnings(design.space, solution, fits.converged[0], advice)


def _robust(match: Match) -> str:
    """The call for an interval under weak identification, and what it lacks."""
    return ROBUST + ", which needs the targets' cov=" * bool(match.published.any())


def _weak_warnings(fits: Estimate, match: Match) -> list[EstimationWarning]:
    design, found = fits.criterion.design, fits.solution
    sound = fits.converged[0] and np.isfinite(match.errors).all() and not found.held.any()
    if not sound or design.plan.stages[-1].steps is not None or is_lost(design, match):
        return []
    doubted = weak.doubted(fits.criterion, fits.point - found.step, match, found.local.detail)
    doubted |= weak.hangs_on_calibration(fits.criterion, fits.point, match, fits.loadings)
    if not doubted.any():
        return []
    text = (
        f"The normal interval of {listing(np.array(design.space.free_labels, object)[doubted])} "
        "cannot be trusted. The statistics' slopes change too much within it, as they do when "
        f"identification is weak. Report {_robust(match)}."
    )
    return [IdentificationWarning(text)]


def _misfit_warnings(design: Design, match: Match) -> list[EstimationWarning]:
    if design.plan.stages[-1].steps == 0 or not is_lost(design, match):
        return []
    text = (
        f"The model misses the statistics by far, above all {_worst(design, match)}. "
        "Either it cannot describe these data, or this is a local optimum. Try search= with "
        "bounds on the parameters, or another start=."
    )
    return [ConvergenceWarning(text)]


def _undefined_warnings(fits: Estimate) -> list[EstimationWarning]:
    """Statistics that so many simulations lack that the criterion or its covariance is unknown."""
    criterion = fits.criterion
    if np.isfinite(fits.match.omega).all() and np.isfinite(fits.gap[0]):
        return []
    each = criterion.evaluator.values(fits.point, 0.0, max(criterion.stage.simulations, FEW))[0]
    if not (undefined := ~np.isfinite(each).all(0)).any():
        return []
    trouble = criterion.design.pipeline.auxiliary.trouble(int(undefined.argmax()))
    text = (
        f"Statistics {listing(np.array(criterion.design.names, object)[undefined])} are undefined "
        f"in {1 - linalg.finite(each, 1).mean():.0%} of exact simulations, so there are no "
        f"standard errors. {trouble} For a "
        "small group, match its total in place of its mean, or merge it with another. For a fit "
        "that fails in small samples, try metric='lm'."
    )
    return [SimulationWarning(text)]


def rejection(design: Design, match: Match) -> list[str]:
    test = Test.chi_square("J test", *match.j_statistic())
    if not test.pvalue < 0.05:
        return []
    errors = "take the model to be true: misspecified=True gives ones that do not"
    if design.plan.misspecified:
        errors = "are for the parameters that fit best"
    further = "" if design.plan.search else ", though search= may find some elsewhere"
    return [
        "The J test rejects the model at the 5% level: no parameter values near these match all "
        f"the statistics{further}. It misses most on {_worst(design, match)}. The standard errors "
        f"{errors}."
    ]


def _worst(design: Design, match: Match) -> str:
    table = diagnostics.statistics(match, design.names)
    misses = (table["observed"] - table["simulated"]) / table["se"]
    ratios = table["t"].fillna(misses)
    # With one degree of freedom the t-ratios are all of one size, and the plain misses decide.
    worst = ratios[misses.abs().sort_values(ascending=False).index].abs().round(3).nlargest(3).index
    return ", ".join(f"{name!r} (t = {ratios[name]:.1f})" for name in worst)


def _unrepeated(criterion: Criterion) -> np.ndarray:
    """The statistics that, in the data, are no functions of earlier ones."""
    initial = criterion.sandwich.initial
    if initial.rank[0] == initial.kept.sum():
        return np.asarray(initial.kept[0])
    return linalg.independent(initial.omega[0], linalg.by_precision(1e-11, 1e-5), initial.kept[0])


def _is_reduced(criterion: Criterion) -> bool:
    """Whether the covariance is singular for another cause than a statistic given twice."""
    initial, design = criterion.sandwich.initial, criterion.design
    if initial.rank[0] == initial.kept.sum():
        return False
    return bool(design.plan.rank or design.data.targets or rank.is_curved(criterion))


def _collinear(criterion: Criterion) -> list[EstimationWarning]:
    names, kept = criterion.design.names, _unrepeated(criterion)
    repeated = np.flatnonzero(~kept & criterion.sandwich.initial.kept[0])
    if not len(repeated) or _is_reduced(criterion):
        return []
    partners = linalg.partners(criterion.sandwich.initial.omega[0], kept, repeated[0])
    text = (
        f"Statistics {listing(names[i] for i in repeated)} are collinear with others (the first "
        f"with {listing(names[i] for i in partners)}). They get no optimal weight and no degree of "
        "freedom in the J test. Remove them."
    )
    return [IdentificationWarning(text)]


def _rank_notes(criterion: Criterion, match: Match) -> Iterator[str]:
    """What became of statistics that are constant, or that others determine."""
    design, constant = criterion.design, criterion.sandwich.constant[0]
    names, reduced = np.array(design.names, object), _is_reduced(criterion)
    fates = {
        "Its variance is the model's.": constant & match.kept & ~match.exact,
        "It has no variance in the model either, so it is matched exactly.": match.exact,
        "The model makes it so too, so it plays no part.": constant & ~match.kept,
    }
    for fate, chosen in fates.items():
        if chosen.any():
            yield f"Constant in the data: {listing(names[chosen])}. {fate}"
    if reduced and not design.plan.rank:
        yield (
            f"The statistics' covariance has rank {match.rank}, as {len(names)} functions of so "
            "many estimates have. The optimal weights and the J test use that many principal "
            "components."
        )
    redundant = design.pipeline.auxiliary.labels.redundant
    implied = ~match.kept & ~constant & (redundant | (_unrepeated(criterion) & (not reduced)))
    if implied.any():
        optimal = design.two_step and design.plan.weighting == "optimal"
        where = "the optimal weights or " if optimal else ""
        yield (
            f"Given the regressors, the other statistics determine {listing(names[implied])}: no "
            f"part in {where}the J test."
        )


def _simulation_warnings(design: Design, match: Match) -> list[EstimationWarning]:
    errors, labels = diagnostics.simulation_error(match), design.space.free_labels
    bias, share = np.abs(errors["bias_in_se"]), errors["simulation_share"]
    warnings: list[EstimationWarning] = []
    stage = design.plan.stages[-1]
    if bias.max() > _BIAS_MATTERS + np.sqrt(
        stage.smoothing / min(stage.simulations, FEW)
    ):  # its noise
        text = (
            f"Smoothing biases {labels[bias.argmax()]!r} by about {bias.max():.2g} standard errors "
            f"at lambda = {stage.smoothing:g}. Lower smoothing, or pass extrapolate=True."
        )
        warnings.append(SimulationWarning(text))
    if share.max() > _NOISE_MATTERS:
        text = (
            f"Simulation noise is {share.max():.0%} of the variance of {labels[share.argmax()]!r}. "
            + (
                "The model's misfit magnifies it, and only misspecified=True allows for that. "
                "More simulations lessen it."
                if match.seed_noise.any() and not design.plan.misspecified
                else "The standard errors include it; more simulations remove it."
            )
        )
        warnings.append(SimulationWarning(text))
    return warnings


def _notes(fits: Estimate, match: Match) -> tuple[str, ...]:
    criterion, design = fits.criterion, fits.criterion.design
    notes = [reason for _, reason in design.plan.reasons]
    if fits.pilot.optima is not None:
        notes.append(account(design, fits.pilot.optima))
    if _is_rough(fits):
        notes.append(
            "The series is short for its persistence, so these symmetric intervals are rough. "
            "conf_int(method='simulation') finds better ones, with a few thousand simulations for "
            "each parameter."
        )
    notes += _rank_notes(criterion, match)
    notes += gaps.notes(design.structural)
    usable = np.all([*design.structural.simulable.values()], 0)
    if design.structural.reader.table.ordered:
        inside = np.maximum.accumulate(usable, 0) & np.maximum.accumulate(usable[::-1], 0)[::-1]
        if (inside & ~usable).any():
            notes.append(
                f"{(inside & ~usable).sum():,} periods inside a history lack covariates. They are "
                "in no statistic; the simulator passes through them at the unit's mean covariates."
            )
    notes += failures.notes(criterion.evaluator)
    if (design.start != design.space.values[design.space.free]).any():
        notes.append("Start values that lay on a bound or a constraint were moved just inside it.")
    if not np.isfinite(match.smoothing_shift).all():
        notes.append("The smoothing bias is unknown: some exact simulations have no statistics.")
    return tuple(notes)


def _is_rough(fits: Estimate) -> bool:
    """Whether a series' standard errors change quickly with the estimates."""
    design, plan = fits.criterion.design, fits.criterion.plan
    if not (design.is_series and design.structural.traits.random and fits.converged[0]):
        return False
    short = fits.freedom.min() < record.FEW_DEGREES
    return bool(short or (plan.interval == "normal" and "covariance" in dict(plan.reasons)))


def account(design: Design, optima: Optima) -> str:
    """What a multistart found."""
    if not optima.distinct:
        return f"The criterion is not finite at any of {optima.points:,} points."
    top, *others = optima.distinct
    text = (
        f"A search tried {optima.points:,} points, and the start values scaled toward zero. "
        f"{top.starts} of {sum(one.starts for one in optima.distinct)} descents reached the best "
        f"optimum (criterion {top.value:.4g})."
    )
    for other in others:
        pairs = zip(design.space.free_labels, other.point, strict=True)
        values = ", ".join(f"{name} = {value:.3g}" for name, value in pairs)
        text += f" Another ended at {values} (criterion {other.value:.4g})."
    return text
