"""Testing a fit's covariance and weights on the model's own simulations, and mending them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxii.estimators.indirect import intervals, schedule
from jaxii.estimators.indirect.conclusion import Estimates
from jaxii.estimators.indirect.criterion import Criterion, Variance, spread_count
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.differences import DifferenceEngine
from jaxii.estimators.indirect.engine import CHECKING
from jaxii.estimators.indirect.evidence import Evidence, gather
from jaxii.inference import calibration, covariance
from jaxii.inference.calibration import differ, log_variances
from jaxii.inference.match import Match
from jaxii.inference.testing import chi_square_tail
from jaxii.numerics import linalg
from jaxii.numerics.linalg import sandwich

_LEVERAGE, _TWINS = 0.025, 4  # the most that is harmless, and the simulations that measure it
_ROUNDING = 1e-12  # a ratio of variances that shows one of them to be none
_IMPOSSIBLE = 200  # a criterion, under the model's own covariance, that no sample of it would have
_MEMORY = 0.02  # a HAC bandwidth's share of the series, at which its error starts to matter


@np.errstate(all="ignore")  # A failed fit is NaN, and is not examined.
def suspect(criterion: Criterion, found: Estimates) -> np.ndarray:
    """Which fits `validate` should examine. This costs no simulation that a fit has not made."""
    design, match = criterion.design, found.match
    if not design.validates:
        return np.zeros(len(found.point), bool)
    doubtful = _noisy_weights(criterion, found) | ~linalg.finite(match.omega, 2)
    if design.mimics and design.covariance.serial:
        doubtful |= _short(design, found) | design.remembers
    if design.mimics and design.estimator.sampling == "independent":
        stage, each = design.stages[-1], found.each
        if each.shape[1] < CHECKING // 2:
            each = criterion.engine.values(found.point, stage.smoothing, CHECKING, False)
        formula = log_variances(match.sensitivity, match.simulation_noise * stage.simulations)
        spread = log_variances(match.sensitivity, covariance.spread(each))
        noise = calibration.formula_noise(match.sensitivity @ found.influence, design.groups)
        error = np.sqrt(2 / (each.shape[1] - 1) + noise)
        # From few simulations, a variance's cube root is far nearer to normal than its logarithm.
        roots = 3 * np.exp((spread - formula) / 3) + error**2 / 3
        share = np.exp(spread - log_variances(match.sensitivity, match.omega))
        varies = (share > _ROUNDING).any(-1)  # Not if `draw` ignores its key.
        doubtful |= (differ(roots, np.array(3.0), error, 2.5) & varies) | design.pools_units
    return doubtful & np.isfinite(found.gap)


def _short(design: Design, found: Estimates) -> np.ndarray:
    """Whether each series is short for the persistence of its statistics."""
    return covariance.bandwidth(found.influence, design.covariance) / design.groups > _MEMORY


class _Visit(NamedTuple):
    """A fit, the evidence there, whether its weights are the model's, and what they came from."""

    found: Estimates
    evidence: Evidence
    reweighed: bool
    variance: Variance

    def misfit(self) -> float:
        """The optimally weighted criterion, under the model's covariance at this very estimate."""
        if not self.evidence.usable:
            return np.inf
        match = self.found.match.pick(0)
        miss = linalg.whitener(self.evidence.spread, match.kept) @ (
            match.observed - match.simulated
        )
        return float(np.nan_to_num(miss @ miss, nan=np.inf))


def validate(criterion: Criterion, found: Estimates, diagnose: bool) -> Estimates:
    """One fit, with weights and a covariance that its simulations bear out."""
    design, first, reweighed = criterion.design, None, False
    if _noisy_weights(criterion, found)[0]:
        first = _Visit(found, gather(criterion, found.point, 0), False, criterion.variance)
        found, reweighed = _refit(criterion, found, first.evidence, diagnose)
        if found is first.found and _IMPOSSIBLE < first.misfit() < np.inf:
            found, reweighed = _by_way_of_diagonal_weights(criterion, first, diagnose)
    if not found.converged[0] and design.stages[-1].steps is None:
        return found
    # A model with no shocks generates data that never vary, and then it has no weights either.
    samples = spread_count(design) if design.mimics or reweighed else 0
    evidence = gather(criterion, found.point, samples)
    if first is not None and reweighed:
        visits = [first, _Visit(found, evidence, True, criterion.variance)]
        if _steady(criterion, visits) is first:
            found, reweighed = first.found, False
            evidence = gather(criterion, found.point, samples)
    fault = _fault(criterion, evidence, found.match.pick(0)) if evidence.usable else ""
    if fault and not reweighed and _unlike_the_data(evidence, found.match.pick(0)):
        note = "The simulations vary too little, beside the data, to test the covariance formula."
        return dataclasses.replace(found, notes=(*found.notes, note))
    if fault and criterion.adaptive and design.estimator.weighted("optimal"):
        visit = _Visit(found, evidence, reweighed, criterion.variance)
        found, evidence, reweighed, _ = _iterate(criterion, visit, diagnose)
    if not (fault or reweighed) or not evidence.usable:
        return found
    return _mended(criterion, found, evidence, fault, reweighed)


def _by_way_of_diagonal_weights(
    criterion: Criterion, first: _Visit, diagnose: bool
) -> tuple[Estimates, bool]:
    """As `_refit`, where the model could never produce the data at the `first` estimate.

    Noisy weights can make an optimum of such a point, and the model's weights there are no guide.
    """
    if criterion.design.stages[-1].steps is not None:
        return first.found, False
    criterion.reweigh(criterion.initial, "diagonal")
    rough = schedule.finish(criterion, first.found.point, first.found.iterations, False)
    if np.isfinite(rough.gap[0]):
        there = _Visit(rough, gather(criterion, rough.point, 0), False, criterion.variance)
        if there.misfit() < _IMPOSSIBLE:
            found, reweighed = _refit(criterion, rough, there.evidence, diagnose)
            if reweighed:
                return found, True
    _restore(criterion, first.variance, first.found)
    return first.found, False


def _iterate(criterion: Criterion, first: _Visit, diagnose: bool) -> _Visit:
    """Take the weights from the model at the estimate and fit again, until that changes little."""
    visits, settled = [first], False
    while len(visits) < 3 and not settled:
        before, evidence, reweighed, _ = visits[-1]
        found, done = _refit(criterion, before, evidence, diagnose)
        if not (settled := (np.abs(found.point - before.point) < 0.1 * before.match.errors).all()):
            evidence = gather(criterion, found.point, spread_count(criterion.design))
        visits.append(_Visit(found, evidence, reweighed or done, criterion.variance))
    return _steady(criterion, visits)


def _steady(criterion: Criterion, visits: list[_Visit]) -> _Visit:
    """The last of `visits`, unless an earlier one fits far better, each under its own weights.

    New weights can carry an estimate away. At a high persistence the statistics are so noisy
    that a low one may fit best, although the data would be impossible there.
    """
    best = min(visits, key=_Visit.misfit)
    if not visits[-1].misfit() > 3 * best.misfit() + 10:
        return visits[-1]
    _restore(criterion, best.variance, best.found)
    return best


def _restore(criterion: Criterion, variance: Variance, found: Estimates) -> None:
    """Go back to the weights of an earlier fit, and to its Jacobian if that was by differences."""
    criterion.reweigh(variance)
    if isinstance(criterion.engine, DifferenceEngine):
        criterion.engine.jacobian = found.match.jacobian[0]


def _refit(
    criterion: Criterion, found: Estimates, evidence: Evidence, diagnose: bool
) -> tuple[Estimates, bool]:
    """The fit under the model's own weights if it has usable ones, and whether it has."""
    match = found.match
    if not evidence.usable or _degenerate(evidence.spread, match.omega[0], match.kept[0]):
        return found, False
    before, iterated = criterion.variance, criterion.design.stages[-1].steps is None
    criterion.reweigh(Variance(evidence.spread[None], match.simulation_noise, match.kept))
    start = found.point if iterated else found.pilot
    again = schedule.finish(criterion, start, found.iterations, diagnose)
    if not (iterated and found.converged[0] and not again.converged[0]):
        return dataclasses.replace(again, notes=found.notes), True
    _restore(criterion, before, found)
    again = schedule.finish(criterion, found.point, found.iterations, diagnose)
    note = (
        "Weights from the model's simulations were tried, since those in use are noisy, but gave "
        "no optimum. Fewer statistics would make the estimates more reliable."
    )
    return dataclasses.replace(again, notes=tuple(dict.fromkeys((*found.notes, note)))), False


def _mended(
    criterion: Criterion, found: Estimates, evidence: Evidence, fault: str, reweighed: bool
) -> Estimates:
    design, match = criterion.design, found.match.pick(0)
    model, own, noise = (
        evidence.spread if fault else evidence.formula,
        match.omega,
        match.simulation_noise,
    )
    robust = design.estimator.cluster is not None or _contradicted(evidence, match, model)
    notes, omega, source = [], own, found.source
    if fault:
        omega, source = model, "from the spread across simulations"
        if design.structural.traits.random:
            noise = model / (1 + design.stages[-1].simulations)
        if robust:
            omega = calibration.corrected(own, evidence.formula, model, match.kept)
            source = "corrected by simulations"
        notes.append(
            f"On simulated samples the usual covariance formula {fault}. So the standard errors "
            + ("correct it by their actual spread." if robust else "use their actual spread.")
        )
    if reweighed:
        notes.append(
            "The weights come from the model's simulations. Estimated from the data, they would "
            "bias the estimates here (Altonji and Segal, 1996)."
        )
    # A curved score is taken at the data's own fit, which bends to their outliers. It does not bend
    # to a simulation's, so the simulated scores have longer tails than the statistic.
    unlike = design.mimics and design.pipeline.scores and design.pipeline.auxiliary.curved()
    residuals = None if unlike else evidence.residuals
    test, df = _j_test(match, model, omega if robust else model, residuals, bool(fault))
    if fault and reweighed and evidence.residuals is not None:
        # Weights from a finite number of simulations add to the variance, and hide as much again.
        omega = omega / (1 - df / len(evidence.residuals)) ** 2
    match = dataclasses.replace(
        match, omega=omega, simulation_noise=noise, calibrated_j=np.array(test)
    )
    reach = None
    erratic = calibration.is_erratic(log_variances(match.sensitivity, evidence.formulas))
    skewed = design.covariance.serial and (erratic or _short(design, found)[0])
    possible = design.intervals and not design.external and np.isfinite(match.errors).all()
    if fault and skewed and possible and not robust:
        reach = intervals.reach(criterion, found.point[0], match)
        notes.append("Each end of an interval comes from simulations at that end.")
    return dataclasses.replace(
        found,
        match=match.stacked(),
        notes=(*found.notes, *notes),
        source=source,
        by_formula=not fault,
        model_weights=reweighed and not robust and _weighted_by(criterion, model, match.kept),
        reach=reach,
    )


def _weighted_by(criterion: Criterion, omega: np.ndarray, kept: np.ndarray) -> bool:
    """Whether the weights in use are near enough to those of `omega` to count as optimal."""
    ratios = np.linalg.eigvalsh(sandwich(criterion.factor[0], omega))[-kept.sum() :]
    return bool(ratios.min() > 0.5 and ratios.max() < 2)


def _fault(criterion: Criterion, evidence: Evidence, match: Match) -> str:
    """What is wrong with the formula, or nothing."""
    if evidence.residuals is None:
        return ""
    model = dataclasses.replace(match, omega=evidence.formula)
    directions = (
        dataclasses.replace(model, factor=model.whitener) if criterion.adaptive else match
    ).sensitivity
    each = log_variances(directions, evidence.formulas)
    formula, spread = (log_variances(directions, c) for c in (evidence.formula, evidence.spread))
    squares = np.square(evidence.residuals @ directions.T)
    noise = squares.var(0) / squares.mean(0) ** 2 / len(squares)
    error = np.sqrt(noise + np.nanvar(each, 0) / len(each))
    totals = np.log([np.trace(sandwich(model.whitener, evidence.spread)), match.kept.sum()])
    # The formula is taken at the data's statistics. If the model misses those, it strays for that
    # reason alone, and only a gross error tells against it.
    if chi_square_tail(*match.j_statistic()) < 1e-3:
        error = np.maximum(error, np.log(2) / 2.5)
    if differ(formula, spread, error, 2.5) or differ(totals[:1], totals[1:], error.max(), 3):
        worst = np.nanargmax(np.abs(formula - spread))
        label = criterion.design.space.free_labels[worst]
        return (
            f"gives {np.exp((formula - spread)[worst] / 2):.2g} times the true error of {label!r}"
        )
    clustered = criterion.design.estimator.cluster is not None
    if calibration.is_erratic(each) and not clustered:
        return "varies too much from one sample to the next"
    return "cannot follow the network's long memory" if criterion.design.remembers else ""


def _unlike_the_data(evidence: Evidence, match: Match) -> bool:
    """Whether the simulations give some combination of the statistics far less variance.

    Either the model is rejected, or they give it none, as when its shocks are constants.
    """
    whitener = linalg.whitener(linalg.tamed(match.omega), match.kept)
    ratios = np.linalg.eigvalsh(sandwich(whitener, evidence.formula + evidence.spread))
    if (ratios > _ROUNDING).sum() < whitener.any(1).sum():
        return True
    rejected = chi_square_tail(*match.j_statistic()) < 1e-3
    return bool(rejected) and _degenerate(evidence.formula, match.omega, match.kept)


def _contradicted(evidence: Evidence, match: Match, model: np.ndarray) -> bool:
    """Whether the formula on the data is beyond what it ever is on simulated samples."""
    whitener = linalg.whitener(model, match.kept)

    def sizes(covariances: np.ndarray) -> np.ndarray:
        total = np.log(linalg.diagonal(sandwich(whitener, covariances)).sum(-1, keepdims=True))
        return np.concatenate([log_variances(match.sensitivity, covariances), total], -1)

    each = sizes(evidence.formulas)
    return bool(differ(sizes(match.omega), each.mean(0), each.std(0, ddof=1), 3.3))


def under_the_model(criterion: Criterion, found: Estimates) -> Match:
    """One fit's match, with a covariance and a J test that rest on simulations alone."""
    match = found.match.pick(0)
    evidence = gather(criterion, found.point, spread_count(criterion.design))
    if evidence.residuals is None:
        return match
    test, _ = _j_test(match, evidence.spread, evidence.spread, evidence.residuals, True)
    return dataclasses.replace(match, omega=evidence.spread, calibrated_j=np.array(test))


def _j_test(
    match: Match, model: np.ndarray, truth: np.ndarray, residuals: np.ndarray | None, own: bool
) -> tuple[float, int]:
    """J under the `model`'s weights, referred to its distribution when the covariance is `truth`.

    With `own`, the weights came from these very `residuals`, which flatters each of them.
    """
    weighted = dataclasses.replace(match, omega=model)
    statistic, df = weighted.j_statistic()
    if df <= 0:
        return float(statistic), 0
    whitener = weighted.whitener
    if residuals is None:
        standard = np.random.default_rng(0).normal(size=(4000, len(model))) * whitener.any(1)
    else:
        standard = residuals @ whitener.T
    if own:
        standard = standard / np.sqrt(
            1 - np.square(standard).sum(-1, keepdims=True) / len(standard)
        )
    ratios, turns = np.linalg.eigh(sandwich(whitener, truth))
    standard = standard @ (turns * np.sqrt(np.maximum(ratios, 0))) @ turns.T
    misses = standard @ weighted.unexplained.T
    if residuals is not None:
        misses = calibration.without_bends(misses, standard @ weighted.span, len(standard))
    simulated = np.square(misses).sum(-1)
    return calibration.as_chi_square(float(statistic), simulated, int(df)), int(df)


@np.errstate(all="ignore")
def _noisy_weights(criterion: Criterion, found: Estimates) -> np.ndarray:
    """Whether the data's own weights, or those of the J test, are estimated too poorly."""
    design, match = criterion.design, found.match
    if not (criterion.adaptive and design.estimator.weighted("optimal")):
        return np.zeros(len(found.point), bool)
    restrictions, memory = match.unexplained @ match.whitener, np.ones(1)
    if design.covariance.serial:
        memory = np.maximum(covariance.bandwidth(found.influence, design.covariance) / 2, 1)
    sway = memory * calibration.leverage(found.influence, match.sensitivity, restrictions)
    # A sample that happens to lack the tail of a skewed statistic has the worst weights of all, and
    # the least leverage. So where the data leave room for doubt, simulated samples decide.
    unsure = (sway > _LEVERAGE / 5) & (sway <= _LEVERAGE)
    if design.mimics and unsure.any():
        twins = found.influence + criterion.departures(found.point, range(_TWINS))
        own, theirs = (np.square(restrictions @ v).sum((-2, -1)) for v in (found.influence, twins))
        typical = calibration.leverage(twins, match.sensitivity, restrictions) * own / theirs
        sway = np.where(unsure, memory * np.nan_to_num(typical.mean(0), nan=np.inf), sway)
    return np.asarray(sway > _LEVERAGE)


def _degenerate(model: np.ndarray, observed: np.ndarray, kept: np.ndarray) -> bool:
    """Whether the model leaves some combination of the statistics next to no variance."""
    if (linalg.independent(model, 1e-10, kept) != kept).any():
        return True
    ratios = np.linalg.eigvalsh(sandwich(linalg.whitener(model, kept), linalg.tamed(observed)))
    return bool(ratios.max() > 1000)
