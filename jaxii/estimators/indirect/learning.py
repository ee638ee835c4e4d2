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
from jaxii.errors import EstimationWarning, OptionError, SimulationWarning
from jaxii.estimators.indirect import preflight, report, run, search, sizing, thresholds
from jaxii.estimators.indirect.choose import choose
from jaxii.estimators.indirect.criterion import Criterion, streams
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate import external
from jaxii.estimators.indirect.options import Options
from jaxii.estimators.indirect.plan import Stage
from jaxii.estimators.record import Record
from jaxii.inference.match import Match
from jaxii.inference.testing import chi_square_tail
from jaxii.numerics import linalg

Kind = TypeVar("Kind", bound=Design)
_PILOT, _TESTING, _MOST = 10, 100, 300  # simulations
_USUAL_CELLS, _MOST_CELLS = 300_000, 1_500_000  # simulated in each evaluation, by default
_UNSETTLED = 0.1  # the gain from the last half of the training
_FAR = 1.5  # of a single unit's standard errors


@dataclasses.dataclass(frozen=True)
class Training:
    """What a fit's report needs to know of its training.

    Attributes:
        plain: The design with plain moments in the network's place.
        point, distances, gain, ranges: As in `learned.training`.
    """

    plain: Design
    point: np.ndarray
    distances: np.ndarray
    gain: float
    ranges: np.ndarray
    notes: tuple[str, ...]


def prepared(
    design: Kind, seed: Seed, bar: Bar, moves: bool = True
) -> tuple[Kind, Training | None]:
    """The design with its `Learned()` trained, if it has one, starting from where that was done.

    Unless the training `moves` toward the data, that is the design's own start.
    """
    if not any(member.untrained for member in design.members):
        return design, None
    from jaxii.auxiliary.learned import training  # optax is slow to import.

    options, sampler = design.estimator, Sampler.of(design.structural)
    asked = next(member for member in design.members if isinstance(member, Learned))
    if design.external:
        sampler.run = external.run_on(design.structural, options.executor)
    moves, units = moves and design.plan.stages[-1].steps != 0, len(pools.windows(sampler.known()))
    plain = _with_plain(design, Stage(_PILOT))
    criterion = Criterion.of(plain, streams([seed]), bar=bar, ahead=True)
    preflight.check_start(criterion)
    point, notes = first_estimate(criterion, options.search, units) if moves else (plain.start, ())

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
    made = cast(Kind, final.set_up(design.model, design.data, design.structural.reader.traced))
    if final.schedule and not (options.schedule or options.pooled):  # A network is costly to run.
        slopes = sizing.for_differences(design.cells, made.plan.stages[-1].simulations)
        made = made.under(dataclasses.replace(made.plan, slopes=slopes))
    kind = "A recurrent network" if sampler.histories else "A network"
    text = (
        f"{kind} learned the score from {sampler.made:,} simulated samples of "
        f"{', '.join(sampler.names)}, in {asked.steps:,} steps. The last half of the training cut "
        f"the standard errors by {done.gain:.1%}."
    )
    account = Training(design, done.point, done.distances, done.gain, done.ranges, (*notes, text))
    return made, account


def first_estimate(
    criterion: Criterion, points: int | None, units: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The start values, unless the plain moments fit far better elsewhere, and any notes.

    Where much misfit remains, the model is wrong, and their optimum need not be near the score's.
    """
    start, count = criterion.design.start, criterion.variance.rank[0]
    if points is not None:
        if count < len(start):
            raise OptionError(
                "search= looks with plain moments, and these data have fewer of them than "
                "parameters. Stack more statistics with Learned(), or leave search= out."
            )
        optima = search.search(criterion, start, points)
        return optima.best, (report.account(criterion.design, optima),)

    def misfit(point: np.ndarray) -> float:
        return float(np.nan_to_num(2 * criterion.screen(point[None])[0][0], nan=np.inf))

    def better(point: np.ndarray, usual: np.ndarray, least: float) -> np.ndarray:
        return point if misfit(usual) - misfit(point) > max(least, misfit(point)) else usual

    chance = 10 + 3 * len(start)
    worthwhile = max(chance, units / 2)  # The training itself closes a smaller gap.
    if count < len(start) or misfit(start) < worthwhile:
        return start, ()
    point = search.descend(search.from_afar(criterion), start).point
    # The training stays by the optimum that it is given, so any clear misfit is worth a search.
    if chi_square_tail(misfit(point), count) < thresholds.REJECTED:
        found = search.search(criterion, start, thresholds.POINTS * len(start)).best
        point = better(found, point, chance)
    return better(point, start, worthwhile), ()


def _is_exact(options: Options) -> bool:
    """The network is trained on exact outcomes, and gets those unless an option needs gradients."""
    if options.plan is not None:
        return options.plan.jacobian == "differences"
    return not options.needs_gradients


def _affordable(design: Design) -> int:
    """The default number of simulations, which is smaller for larger data."""
    count = max(min(_MOST_CELLS // design.cells, 50), _USUAL_CELLS // design.cells, _PILOT)
    return min(count // 10 * 10, _MOST)


def _final_options(design: Design, members: list[Auxiliary], point: np.ndarray) -> Options:
    """The user's options for the trained network, which is valid only near `point`."""
    options, exact = design.estimator, _is_exact(design.estimator)
    if exact and not (options.schedule or options.plan or design.external):
        stage = Stage(options.simulations or _affordable(design))
        options = dataclasses.replace(options, schedule=[stage])
    return dataclasses.replace(
        options,
        auxiliary=members,
        start=dict(zip(design.space.free_labels, point.tolist(), strict=True)),
        jacobian="differences" if exact else "autodiff",
        search=None,
    )


def _with_plain(design: Kind, stage: Stage, covariance: str | None = None) -> Kind:
    """The design with the plain moments and exact simulations, under the default metric."""
    given, kept = design.estimator, ("start", "fixed", "weights", "sampling", "executor")
    options = type(given)(
        **{name: getattr(given, name) for name in kept},
        cluster=design.plan.cluster,
        jacobian="differences",
        schedule=[stage],
        covariance=covariance or given.covariance,
    )
    plan = options.usual(design.structural.traits, design.cells, design.is_series, design.names)
    pipeline = dataclasses.replace(design.pipeline, scores=False)
    return dataclasses.replace(design, estimator=options, pipeline=pipeline).under(plan)


def _errors(criterion: Criterion, point: np.ndarray) -> np.ndarray:
    """Each parameter's standard error from the plain moments, if the others were known."""
    local = criterion.at(criterion.stage).local(point[None])
    sizes = np.linalg.norm(linalg.zeroed(local.jacobian[0]), axis=0)
    return np.where(sizes > 0, linalg.reciprocal(sizes), 0.01 * np.maximum(np.abs(point), 1))


def reviewed(
    account: Training | None, made: Record, given: tuple[EstimationWarning, ...], seed: Seed
) -> tuple[Record, tuple[EstimationWarning, ...]]:
    """A fit's record and warnings, with a test of the model and an account of any training."""
    if account is None:
        return made, given
    design, notes, test = account.plain, list(account.notes), None
    point, warnings = made.values[design.space.free], _beyond_the_simulations(account)
    if np.linalg.norm(account.distances @ (point - account.point)) > _FAR:
        warnings.append(_far_from_the_training(account, point))
    elif account.gain > _UNSETTLED:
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
    return made, (*given, *warnings)


def _far_from_the_training(account: Training, point: np.ndarray) -> EstimationWarning:
    errors = np.linalg.norm(np.linalg.inv(account.distances), axis=1)
    worst = np.argmax(np.abs(point - account.point) / errors)
    return SimulationWarning(
        f"The estimates lie far from where the score was learned, above all "
        f"{account.plain.space.free_labels[worst]!r} ({point[worst]:.4g} against "
        f"{account.point[worst]:.4g}), so they may be less precise than they could be. Estimate "
        "again with start=fit.params. If it has run off to where it has no effect, as a log "
        "variance does when the data want none, hold it with fixed=."
    )


def _plain_match(design: Design, point: np.ndarray, seed: Seed) -> Match:
    """How the plain moments match after one Newton step from `point` toward their own optimum."""
    count = 2 * _PILOT if design.external else min(_affordable(design), _TESTING)
    # A series' moments with its own past are so nearly collinear that HAC is no guide to them.
    simulated = design.is_series and design.simulates_data and design.plan.sampling == "independent"
    plain = _with_plain(design, Stage(count, steps=0), "simulation" if simulated else None)
    if simulated:
        plain = plain.under(dataclasses.replace(plain.plan, j_test="simulation"))
    criterion = Criterion.of(plain.at(point), streams([seed]))
    match = run.finish(choose(criterion)).match.pick(0)
    closer = match.jacobian @ match.sensitivity @ (match.observed - match.simulated)
    return dataclasses.replace(match, simulated=match.simulated + closer)


def _beyond_the_simulations(account: Training) -> list[EstimationWarning]:
    """A few rows may fall just outside the simulated range by chance. More, or further, cannot."""
    sampler = Sampler.of(account.plain.structural)
    scales, observed = Scales.of(sampler), sampler.observed()
    found: list[EstimationWarning] = []
    levels, present = scales(np, observed, sampler.known())
    ends = np.arcsinh(scales.standardised(np, account.ranges))
    for place, name in enumerate(sampler.names):
        seen, (low, high) = present[..., place] > 0, ends[:, place]
        values = np.arcsinh(levels[..., place][seen])
        beyond = np.maximum(low - values, values - high) / (high - low)
        if beyond.max() > 0.1 or (beyond > 1e-6).sum() > 3 + 0.005 * len(values):
            worst = observed[..., place][seen][beyond.argmax()]
            least, most = account.ranges[:, place]
            found.append(SimulationWarning(
                f"In {(beyond > 1e-6).sum():,} rows {name!r} lies where the simulations never "
                f"went, as far as {worst:.4g} when they ran from {least:.4g} to {most:.4g}. The "
                "network knows nothing there, and those rows may bias the estimates. Check them, "
                "or give the model a way to produce them."
            ))  # fmt: skip
    return found
