"""Weak identification: the check of the normal interval that every fit makes."""

import dataclasses

import numpy as np

from jaxii.estimators.indirect import sizing
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.evaluate.autodiff import Binding, defined_mean
from jaxii.estimators.indirect.plan import Stage
from jaxii.estimators.indirect.uncertainty import calibrated
from jaxii.inference import testing
from jaxii.inference.match import Match
from jaxii.numerics import linalg

_BENT = 0.15  # standard errors, when all parameters move by about one. Less ends the check.
# The share by which the criterion's root may fall short at an end of the normal interval, and the
# Jacobian's relative sampling error. With one instrument they are 1.96ρ/√F and 1/√F.
_SHORT, _NOISY = 1 / 2, 1 / 3
_CALIBRATED = 1 / 2  # the share of a variance past which calibrated values are looked at
_MOST = 2  # parameters to look at closely, since each takes up to six evaluations


@np.errstate(all="ignore")
def doubted(criterion: Criterion, point: np.ndarray, match: Match, binding: Binding) -> np.ndarray:
    """The parameters in which the model is too far from linear over their normal intervals.

    `binding` was taken at `point`, for one data set.
    """
    design, stage, size = criterion.design, criterion.stage, point.shape[1]
    targets = design.data.targets is not None  # Their covariance is given, whatever the parameters.
    few = sizing.few(design.structural, design.cells, design.costly)
    count = stage.simulations if design.plan.pooled else min(few, stage.simulations)
    match = dataclasses.replace(match.loosened, published=0 * match.published)
    to_errors, critical = match.sensitivity / match.errors[:, None], testing.critical_value(0.95)
    # Every figure is found without each simulation in turn, so that the jackknife gives its noise.
    rows = np.arange(binding.each[:, :count].shape[1])
    others = (rows + rows[1:, None]) % len(rows) if len(rows) > 3 else rows[:, None]
    centre = (binding.each @ to_errors.T)[:, others]
    noise = centre.std(1)  # About one, unless the simulations hardly differ.
    measured = (noise > 0.01) & (count > 2) & (not targets)

    def moves(step: np.ndarray) -> np.ndarray:
        """How many standard errors the statistics at each end of ±`step` move each estimate."""
        share = min(design.space.region.share(point[0], way) for way in (step, -step))
        points = [point[0] + way * share * step for way in (1, -1)]
        ends = criterion.evaluator.several(points, Stage(count, stage.smoothing))
        each = (np.concatenate(ends) @ to_errors.T)[:, others]
        # Where the statistics flatten, as for a rare choice, their noise may shrink as much.
        spread = np.nanstd(each, 1) / noise
        spread = np.where(measured & (spread > 0), spread, 1)
        return np.asarray(defined_mean(each - centre) / spread / share)

    def bend(step: np.ndarray) -> np.ndarray:
        return linalg.zeroed(moves(step).mean(0))

    def exceeds(figures: np.ndarray, limit: float) -> bool:
        return bool(figures.mean() - np.sqrt(len(figures) - 1) * figures.std() > limit)

    variances, axes = np.linalg.eigh(match.covariance / np.outer(match.errors, match.errors))
    axes *= np.sign(axes[np.abs(axes).argmax(0), np.arange(size)])  # Rounding would choose signs.
    # A step along all the principal axes at once. Equal ones could cancel in a product's curvature.
    lengths = np.sqrt(np.abs(variances)) * np.linspace(1.3, 0.6, size)[::-1]
    anyway = match.errors * (axes @ lengths)
    first, found = np.abs(bend(anyway).mean(0)), np.zeros(size, bool)
    for j in np.argsort(-first)[: min(_MOST, (first > _BENT).sum())]:
        own = match.covariance[j] / match.errors[j]  # The others follow, as in a linear model.
        ahead, behind = moves(critical * own)[..., j] / critical
        found[j] = exceeds(1 - ahead, _SHORT) or exceeds(1 + behind, _SHORT)
        if size > 1 and not found[j]:  # How much does the slope along `own` hang on the others?
            across = anyway - own * anyway[j] / match.errors[j]
            found[j] = exceeds(abs(bend(own + across) - bend(own - across))[:, j] / 2, _NOISY)
    return found


def hangs_on_calibration(
    criterion: Criterion, point: np.ndarray, match: Match, loadings: np.ndarray | None
) -> np.ndarray:
    """The parameters whose slopes are too uncertain, because the calibrated values are.

    That is so for a ratio to one of them. `loadings` are the estimates', at `point`.
    """
    found = np.zeros(point.shape[1], bool)
    if loadings is None:
        return found
    shares = np.square(loadings[0]).sum(1) / match.errors**2
    for j in np.argsort(-shares)[: min(_MOST, (shares > _CALIBRATED).sum())]:
        own = linalg.zeroed(match.covariance[j]) / match.errors[j]
        share = criterion.design.space.region.share(point[0], own)
        moves = -match.sensitivity[j] @ calibrated.loadings(criterion, point + share * own)[0]
        found[j] = np.linalg.norm(moves - loadings[0, j]) > _NOISY * share * match.errors[j]
    return found
