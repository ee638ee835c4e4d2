"""Standard errors that are themselves imprecise: a floor for them, and their degrees of freedom.

A variance whose logarithm has a sampling variance of v counts as one with 2/v degrees of freedom
(Satterthwaite, 1946).
"""

import dataclasses

import numpy as np

from jaxii.errors import listing
from jaxii.estimators.indirect import differences
from jaxii.estimators.indirect.conclusion import Estimates
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.engine import CHECKING
from jaxii.estimators.record import FEW_DEGREES
from jaxii.inference import calibration, covariance
from jaxii.numerics import linalg

_NEAR = 0.15  # a standard error's share of the way to a bound, at which others may hang on it
_SAMPLES = 100  # They share their draws, so a change in their spread has little noise.
_FEWEST = 5.0  # Below this, t has far longer tails than the ratio that it stands for.
_TWINS, _TOGETHER = 32, 8  # simulated samples that set a floor, and those held at once


@np.errstate(all="ignore")  # A failed fit is NaN, and stays as it is.
def with_floor(criterion: Criterion, found: Estimates) -> Estimates:
    """Raise each erratic sandwich error to its mean on simulated samples, if it is below that.

    A sample that lacks a long tail, or whose fit bends to its few extreme rows, has both a large
    error and a small sandwich. An error above the mean stands, so it is still robust.
    """
    design, match = criterion.design, found.match
    rows = design.estimator.cluster is None and not design.covariance.serial
    if not (design.validates and design.intervals and design.mimics and rows and found.by_formula):
        return found
    few = (_from_rows(design, found) > 2 / FEW_DEGREES) & np.isfinite(match.errors) & ~match.flat
    if not few.any():
        return found

    def variances(influence: np.ndarray) -> np.ndarray:
        return np.asarray(np.square(match.sensitivity @ influence).sum(-1))

    own, sets = variances(found.influence), range(0, _TWINS, _TOGETHER)
    twins = (criterion.departures(found.point, range(first, first + _TOGETHER)) for first in sets)
    simulated = np.concatenate([variances(found.influence + away) for away in twins])
    lacking = np.where(few, calibration.shortfall(own, simulated), 0)
    if not (raised := lacking > 0).any():
        return found
    labels = [design.space.free_labels[index] for index in np.flatnonzero(raised.any(0))]
    note = (
        f"A few rows carry the sandwich for {listing(labels)}, and it is less here than is usual "
        "on simulated samples. The standard errors take that usual size."
    )
    wider = match.widened(np.sqrt(np.where(raised, 1 + lacking / own, 1)))
    return dataclasses.replace(found, match=wider, notes=(*found.notes, note))


@np.errstate(all="ignore")  # A failed fit is NaN, and keeps normal intervals.
def with_freedom(criterion: Criterion, found: Estimates) -> Estimates:
    """The estimates with their `freedom`, unless the user chose the covariance."""
    design = criterion.design
    if not (design.validates and design.intervals):
        return found
    noise = (
        _from_series(criterion, found) if design.covariance.serial else _from_rows(design, found)
    )
    freedom = np.where(noise > 0, 2 / noise, np.inf)
    return dataclasses.replace(found, freedom=freedom)


def _from_rows(design: Design, found: Estimates) -> np.ndarray:
    """The variance of each log variance, where the data's own sandwich gave it."""
    if not found.by_formula and design.estimator.cluster is None:
        return np.zeros(found.point.shape)
    influence = found.match.sensitivity @ found.influence
    # A floor, calibrated parameters and shared shocks add variance that the groups do not measure.
    measured = np.square(influence).sum(-1) * design.groups / max(design.groups - 1, 1)
    share = np.minimum(measured / found.match.errors**2, 1)
    return np.asarray(calibration.formula_noise(influence, design.groups - 1, np.inf) * share**2)


def _from_series(criterion: Criterion, found: Estimates) -> np.ndarray:
    """The variance that each log variance takes from other estimates, such as a persistence.

    What moves with a parameter's own estimate is left out, since that skews its interval more
    than it widens it.
    """
    design, point, errors = criterion.design, found.point, found.match.errors
    noise, (lower, upper) = np.zeros(point.shape), design.space.bounds
    if not design.mimics or design.external or point.shape[1] == 1:
        return noise
    room = np.minimum(point - lower, upper - point)
    sound = linalg.finite(errors, 1) & found.converged & ~found.on_bound.any(-1)
    near = (errors > _NEAR * room) & sound[:, None]
    for index in np.flatnonzero(near.any(0)):
        step = found.match.covariance[:, index] / errors[:, index, None]
        length = np.minimum(np.min(room / np.abs(step), -1, keepdims=True) / 2, 1)
        move = np.where(near[:, index, None], length * step, 0)
        ahead, behind = (_log_variances(criterion, found, point + way) for way in (move, -move))
        own = np.square((ahead - behind) / (2 * length)) * (1 - np.square(step / errors))
        # Two such parameters tend to move together, so their parts are not added.
        noise = np.fmax(noise, np.where(near[:, index, None], own, 0))
    return np.minimum(noise, 2 / _FEWEST)


def _log_variances(criterion: Criterion, found: Estimates, point: np.ndarray) -> np.ndarray:
    """Those that the estimates would have if `point` were true."""
    engine, stage = criterion.engine, criterion.design.stages[-1]
    if isinstance(engine, differences.DifferenceEngine):
        few = dataclasses.replace(stage, simulations=min(stage.simulations, CHECKING))
        jacobian = differences.measure(criterion, point[0], few, engine.steps / 2, False).mean[None]
    else:
        jacobian = engine.binding(point, stage.smoothing, CHECKING, False).jacobian
    spread = covariance.spread(engine.values(point, stage.smoothing, _SAMPLES, False))
    there = dataclasses.replace(found.match, jacobian=jacobian)
    return calibration.log_variances(there.sensitivity, spread)
