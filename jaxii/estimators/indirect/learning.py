"""A fit on the learned score: a first estimate from plain moments, the training, and the checks."""

import dataclasses
import math
from typing import TypeVar, cast

import numpy as np

from jaxii._backend.progress import Bar
from jaxii._backend.random import keys
from jaxii._backend.random.keys import Seed
from jaxii.auxiliary.base import Auxiliary
from jaxii.auxiliary.learned import pools
from jaxii.auxiliary.learned.inputs import Covariates, Encoding, Scales
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.auxiliary.learned.score import Learned, Trained
from jaxii.errors import EstimationWarning, SimulationWarning
from jaxii.estimators.indirect import (
    differences,
    external,
    preflight,
    report,
    revision,
    schedule,
    validation,
)
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.first_estimate import first_estimate
from jaxii.estimators.indirect.options import Options, Stage
from jaxii.estimators.record import Record
from jaxii.inference.covariance import Covariance
from jaxii.inference.match import Match
from jaxii.numerics import linalg

Kind = TypeVar("Kind", bound=Design)
_PILOT, _TESTING, _MOST = 10, 100, 300  # simulations
_USUAL_CELLS, _MOST_CELLS = 300_000, 1_500_000  # simulated in each evaluation, by default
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
    return any(member.untrained for member in design.members)


def learn(design: Kind, seed: Seed, bar: Bar, moves: bool = True) -> tuple[Kind, Lesson]:
    """The design with a trained network, starting from where that was trained.

    Unless the training `moves` toward the data, that is the design's own start.
    """
    from jaxii.auxiliary.learned import training  # optax is slow to import.

    options, sampler = design.estimator, Sampler.of(design.structural)
    asked = next(member for member in design.members if isinstance(member, Learned))
    if design.external:
        sampler.run = external.run_on(design.structural, options.executor)
    moves, units = moves and design.stages[-1].steps != 0, len(pools.windows(sampler.known()))
    plain = _with_plain(design, Stage(_PILOT), design.covariance, options.search)
    criterion = schedule.begin(plain, schedule.streams([seed]), bar=bar, ahead=True)
    start = preflight.check_start(criterion)
    point, notes = first_estimate(criterion, start, units) if moves else (start, ())

    scales = Scales.of(sampler)
    covariates = Covariates.of(sampler, scales, point)
    columns = covariates(sampler, scales)
    encoding = Encoding.of(sampler, scales, columns, point, _is_exact(options))
    sizes = _errors(criterion, point) * math.sqrt(units)
    number = keys.integer(seed, keys.Purpose.TRAINING)
    trainer = training.Trainer(sampler, encoding, columns, point, sizes, number, bar)
    done = trainer.run(asked.steps, moves)

    trained = Trained(done.network, encoding, covariates, done.distances.T)
    members = [trained if member is asked else member for member in design.members]
    final = _final_options(design, members, done.point)
    made = final.set_up(design.model, design.data, design.structural.reader.traced)
    kind = "A recurrent network" if sampler.histories else "A network"
    text = (
        f"{kind} learned the score from {sampler.made:,} simulated samples of "
        f"{', '.join(sampler.names)}, in {asked.steps:,} steps. The last half of the training cut "
        f"the standard errors by {done.gain:.1%}."
    )
    lesson = Lesson(design, done.point, done.distances, done.gain, done.ranges, (*notes, text))
    return cast(Kind, made), lesson


def _is_exact(options: Options) -> bool:
    """The network is trained on exact outcomes, and gets those unless an option needs gradients."""
    smoothed = not options.measures_scales or options.extrapolate
    return not (options.jacobian == "autodiff" or smoothed or options.optimizer)


def _affordable(design: Design) -> int:
    """The default number of simulations, which is smaller for larger data."""
    count = max(min(_MOST_CELLS // design.cells, 50), _USUAL_CELLS // design.cells, _PILOT)
    return min(count // 10 * 10, _MOST)


def _final_options(design: Design, members: list[Auxiliary], point: np.ndarray) -> Options:
    """The user's options for the trained network, which is valid only near `point`."""
    options, exact = design.estimator, _is_exact(design.estimator)
    if exact and not options.schedule and not design.external:
        stage = Stage(options.simulations or _affordable(design))
        options = dataclasses.replace(options, schedule=[stage])
    return dataclasses.replace(
        options,
        auxiliary=members,
        start=dict(zip(design.space.free_labels, point.tolist(), strict=True)),
        jacobian="differences" if exact else "autodiff",
        search=None,
    )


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
    plain = dataclasses.replace(
        design, estimator=options, stages=stages, pipeline=pipeline, intervals=False
    )
    return plain.by_differences()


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
    point, warnings = made.values[design.space.free], _beyond_the_simulations(lesson)
    if np.linalg.norm(lesson.distances @ (point - lesson.point)) > _FAR:
        warnings.append(_far_from_the_lesson(lesson, point))
    elif lesson.gain > _UNSETTLED:
        notes.append("It had not settled: more steps in Learned(steps=) may give smaller errors.")
    if len(design.members) == 1 and len(design.names) > len(point) and np.isfinite(made.gap):
        match = _plain_match(design, point, seed)
        statistic, df = match.j_statistic()
        test = (float(statistic), int(df)) if np.isfinite(statistic) else None
        if test is not None:
            count = len(design.names)
            notes.append(f"The J test is on {count} plain moments that the fit did not use.")
            notes += report.rejection(design, match)
    told = (*made.warnings, *map(str, warnings))
    made = dataclasses.replace(made, notes=(*notes, *made.notes), warnings=told, test=test)
    return made, warnings


def _far_from_the_lesson(lesson: Lesson, point: np.ndarray) -> EstimationWarning:
    errors = np.linalg.norm(np.linalg.inv(lesson.distances), axis=1)
    worst = np.argmax(np.abs(point - lesson.point) / errors)
    return SimulationWarning(
        f"The estimates lie far from where the score was learned, above all "
        f"{lesson.plain.space.free_labels[worst]!r} ({point[worst]:.4g} against "
        f"{lesson.point[worst]:.4g}), so they may be less precise than they could be. Estimate "
        "again with start=fit.params. If it has run off to where it has no effect, as a log "
        "variance does when the data want none, hold it with fixed=."
    )


def _plain_match(design: Design, point: np.ndarray, seed: Seed) -> Match:
    """How the plain moments match after one Newton step from `point` toward their own optimum."""
    count = 2 * _PILOT if design.external else min(_affordable(design), _TESTING)
    # A series' moments with its own past are so nearly collinear that HAC is no guide to them.
    simulated = design.covariance.serial and design.mimics
    covariance = "simulation" if simulated else design.estimator.covariance
    plain = _with_plain(design, Stage(count, steps=0), covariance)
    criterion = schedule.begin(plain, schedule.streams([seed]))
    criterion, found = revision.estimate(criterion, point, diagnose=False)
    match = validation.under_the_model(criterion, found) if simulated else found.match.pick(0)
    closer = match.jacobian @ match.sensitivity @ (match.observed - match.simulated)
    return dataclasses.replace(match, simulated=match.simulated + closer)


def _beyond_the_simulations(lesson: Lesson) -> list[EstimationWarning]:
    """A few rows may fall just outside the simulated range by chance. More, or further, cannot."""
    sampler = Sampler.of(lesson.plain.structural)
    scales, observed = Scales.of(sampler), sampler.observed()
    found: list[EstimationWarning] = []
    levels, present = scales(np, observed, sampler.known())
    ends = np.arcsinh(scales.standardised(np, lesson.ranges))
    for place, name in enumerate(sampler.names):
        seen, (low, high) = present[..., place] > 0, ends[:, place]
        values = np.arcsinh(levels[..., place][seen])
        beyond = np.maximum(low - values, values - high) / (high - low)
        if beyond.max() > 0.1 or (beyond > 1e-6).sum() > 3 + 0.005 * len(values):
            worst = observed[..., place][seen][beyond.argmax()]
            least, most = lesson.ranges[:, place]
            found.append(SimulationWarning(
                f"In {(beyond > 1e-6).sum():,} rows {name!r} lies where the simulations never "
                f"went, as far as {worst:.4g} when they ran from {least:.4g} to {most:.4g}. The "
                "network knows nothing there, and those rows may sway the estimates. Check them, "
                "or give the model a way to produce them."
            ))  # fmt: skip
    return found
