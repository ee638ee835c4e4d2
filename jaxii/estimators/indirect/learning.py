"""A fit on the learned score: a first estimate from plain moments, the training, and the checks."""

import dataclasses
import math
from typing import TypeVar, cast

import numpy as np

from jaxii._backend.progress import Bar
from jaxii._backend.random import keys
from jaxii._backend.random.keys import Seed
from jaxii.auxiliary.learned.inputs import Covariates, Encoding, Scales
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.auxiliary.learned.score import Learned, Trained
from jaxii.errors import EstimationWarning, SimulationWarning
from jaxii.estimators.indirect import differences, external, preflight, report, revision, schedule
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.options import Stage
from jaxii.estimators.record import Record
from jaxii.inference.covariance import Covariance
from jaxii.numerics import linalg

Kind = TypeVar("Kind", bound=Design)
_PILOT, _TESTING = 10, 100  # simulations
_CELLS = 300_000  # simulated in each evaluation, by default
_UNSETTLED = 0.1  # the gain from the last half of the training
_FAR = 1.5  # of a single unit's standard errors


@dataclasses.dataclass(frozen=True)
class Lesson:
    """What a fit's report needs to know of its training.

    Attributes:
        plain: The design with plain moments in the network's place.
        point, distances, gain, ranges: As in `Training`.
    """

    plain: Design
    point: np.ndarray
    distances: np.ndarray
    gain: float
    ranges: np.ndarray
    notes: tuple[str, ...]


def is_wanted(design: Design) -> bool:
    """Whether plain moments stand in for a network that is yet to be trained."""
    return any(isinstance(member, Learned) for member in design.members)


def learn(design: Kind, seed: Seed, bar: Bar) -> tuple[Kind, Lesson]:
    """The design with a trained network, starting from where that was trained."""
    from jaxii.auxiliary.learned import training  # optax is slow to import.

    options, sampler = design.estimator, Sampler.of(design.structural)
    asked = next(member for member in design.members if isinstance(member, Learned))
    moves = design.stages[-1].steps != 0
    # The network has seen exact outcomes only, so it gets those unless an option needs gradients.
    needs = options.smoothing, options.extrapolate, options.optimizer
    exact = options.jacobian != "autodiff" and not any(needs)
    final = dataclasses.replace(
        options, jacobian="differences" if exact else "autodiff", search=None
    )
    if design.external:
        sampler.run = external.run_on(design.structural, options.executor)
    units = training.count_units(sampler)
    plain = _with_plain(design, Stage(_PILOT), design.covariance, options.search)
    criterion = schedule.begin(
        plain, keys.streams([seed], keys.Purpose.SIMULATION), bar=bar, ahead=True
    )
    point, notes = _first_estimate(criterion, units if moves else math.inf)
    scales = Scales.of(sampler)
    covariates = Covariates.of(sampler, scales, point)
    columns = covariates(sampler, scales)
    encoding = Encoding.of(sampler, scales, columns, point, exact)
    sizes, number = (
        _errors(criterion, point) * math.sqrt(units),
        keys.integer(seed, keys.Purpose.TRAINING),
    )
    done = training.Trainer(sampler, encoding, columns, point, sizes, number).run(
        asked.steps, moves, bar
    )
    trained = Trained(asked, done.network, encoding, covariates, done.distances.T)
    members = [trained if member is asked else member for member in design.members]
    if exact and not options.schedule and not design.external:
        count = options.simulations or int(np.clip(_CELLS // design.cells // 10 * 10, 50, 100))
        final = dataclasses.replace(final, schedule=[Stage(count)])
    start = dict(zip(design.space.free_labels, done.point.tolist(), strict=True))
    final = dataclasses.replace(final, auxiliary=members, start=start)
    made = final.set_up(design.model, design.data, design.structural.reader.traced)
    kind = "A recurrent network" if sampler.histories else "A network"
    text = (
        f"{kind} learned the score from {sampler.made:,} simulated samples of "
        f"{', '.join(sampler.names)}, in {asked.steps:,} steps. The last half of the training cut "
        f"the standard errors by {done.gain:.1%}."
    )
    lesson = Lesson(design, done.point, done.distances, done.gain, done.ranges, (*notes, text))
    return cast(Kind, made), lesson


def _with_plain(
    design: Kind, stage: Stage, covariance: Covariance | str | None, search: int | None = None
) -> Kind:
    """The design with the plain moments and exact simulations, under the default metric."""
    given = design.estimator
    options = dataclasses.replace(
        given,
        metric="wald",
        weighting="optimal",
        jacobian="differences",
        simulations=stage.simulations,
        schedule=None if stage.steps is None else [stage],
        covariance=covariance,
        search=search,
        smoothing=None,
        extrapolate=False,
        optimizer=None,
        pooled=False,
        store=None,
    )
    stages = options.stages(design.structural.traits, design.cells)
    pipeline = dataclasses.replace(design.pipeline, scores=False)
    return dataclasses.replace(
        design, estimator=options, stages=stages, pipeline=pipeline
    ).by_differences()


def _first_estimate(criterion: Criterion, units: float) -> tuple[np.ndarray, tuple[str, ...]]:
    """The start values, unless the plain moments fit far better elsewhere."""
    design = criterion.design
    start, stage = preflight.check_start(criterion), design.stages[-1]
    if criterion.initial.kept.sum() < len(start) or units == math.inf:
        return start, ()
    criterion, found = revision.estimate(criterion, start, diagnose=False)
    point = np.where(found.on_bound[0], 0.9 * found.point[0] + 0.1 * start, found.point[0])
    before, after = (2 * criterion.local(at[None], stage).value[0] for at in (start, point))
    searched = design.estimator.search is not None
    if searched or before - after > max(10 + 3 * len(start), units / 2):
        return point, found.notes if searched else ()
    return start, ()


def _errors(criterion: Criterion, point: np.ndarray) -> np.ndarray:
    """Each parameter's standard error from the plain moments, if the others were known."""
    stage, variance = criterion.design.stages[-1], criterion.variance
    differences.first_jacobian(criterion, point, stage)
    jacobian = linalg.tamed(criterion.local(point[None], stage).detail.jacobian[0])
    sizes = np.linalg.norm(linalg.whitener(variance.omega, variance.kept)[0] @ jacobian, axis=0)
    return np.where(sizes > 0, linalg.reciprocal(sizes), 0.01 * np.maximum(np.abs(point), 1))


def review(lesson: Lesson, made: Record, seed: Seed) -> tuple[Record, list[EstimationWarning]]:
    """The record with a test of the model and an account of the training, and more warnings."""
    design, notes, test = lesson.plain, list(lesson.notes), None
    point = made.values[design.space.free]
    if len(design.members) == 1 and len(design.names) > len(point) and np.isfinite(made.gap):
        count = _PILOT * 2 if design.external else _TESTING
        plain = _with_plain(design, Stage(count, steps=0), design.estimator.covariance)
        criterion = schedule.begin(plain, keys.streams([seed], keys.Purpose.SIMULATION))
        match = revision.estimate(criterion, point, diagnose=False)[1].match.pick(0)
        statistic, df = match.j_statistic()
        if np.isfinite(statistic):
            test = float(statistic), int(df)
            notes += [
                f"The J test is on {len(plain.names)} plain moments that the fit did not use."
            ]
            closer = match.jacobian @ match.sensitivity @ (match.observed - match.simulated)
            notes += report.rejection(
                plain, dataclasses.replace(match, simulated=match.simulated + closer)
            )
    warnings = _beyond_the_simulations(lesson)
    if np.linalg.norm(lesson.distances @ (point - lesson.point)) > _FAR:
        warnings.append(SimulationWarning(
            "The estimates lie far from where the score was learned, so they may be less precise "
            "than they could be. Estimate again with start=fit.params."
        ))  # fmt: skip
    elif lesson.gain > _UNSETTLED:
        notes.append("It had not settled: more steps in Learned(steps=) may give smaller errors.")
    told = (*made.warnings, *map(str, warnings))
    return dataclasses.replace(
        made, notes=(*notes, *made.notes), warnings=told, test=test
    ), warnings


def _beyond_the_simulations(lesson: Lesson) -> list[EstimationWarning]:
    """A few rows may fall just outside the simulated range by chance. More, or further, cannot."""
    sampler = Sampler.of(lesson.plain.structural)
    scales, observed = Scales.of(sampler), sampler.observed()
    found: list[EstimationWarning] = []
    levels, present = scales(np, observed, sampler.known())
    ends = np.arcsinh(scales.standardised(np, lesson.ranges))
    for place, name in enumerate(sampler.names):
        (low, high), values = (
            ends[:, place],
            np.arcsinh(levels[..., place][present[..., place] > 0]),
        )
        beyond = np.maximum(low - values, values - high) / (high - low)
        if beyond.max() > 0.1 or (beyond > 1e-6).sum() > 3 + 0.005 * len(values):
            worst = observed[..., place][present[..., place] > 0][beyond.argmax()]
            least, most = lesson.ranges[:, place]
            found.append(SimulationWarning(
                f"In {(beyond > 1e-6).sum():,} rows {name!r} lies where the simulations never "
                f"went, as far as {worst:.4g} when they ran from {least:.4g} to {most:.4g}. The "
                "network knows nothing there, and those rows may sway the estimates. Check them, "
                "or give the model a way to produce them."
            ))  # fmt: skip
    return found
