"""Covariances and a J test from samples simulated at an estimate, which take the model as true."""

import dataclasses

import numpy as np

from jaxii._backend import compiling, parallel, traffic
from jaxii._backend.random import keys
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate.autodiff import Evaluator, defined_mean
from jaxii.estimators.indirect.uncertainty.sandwich import Variance
from jaxii.inference import covariance, testing
from jaxii.inference.match import Match
from jaxii.numerics import linalg
from jaxii.numerics.arrays import xp
from jaxii.numerics.linalg import sandwich, transpose

_TOGETHER = 8  # generated data sets in one compiled call


def sample_count(design: Design) -> int:
    """How many samples give a spread: 500, for a standard error to 3%, or fewer if dear."""
    most = 500 if design.simulates_data else 200  # Otherwise each is a data set to be fitted.
    return max(int(np.clip(50_000_000 // design.cells, 200, most)), 25 * len(design.names))


def statistics(
    criterion: Criterion, point: np.ndarray, wanted: list[int] | None = None
) -> np.ndarray:
    """Those of many exact samples at `point`, by data set and sample.

    If only some data sets are `wanted`, the others' may be left at zero.
    """
    count = sample_count(criterion.design)
    if criterion.design.simulates_data:
        return criterion.evaluator.values(point, 0.0, count)
    found = np.zeros((len(point), count, len(criterion.design.names)))
    for place in range(len(point)) if wanted is None else wanted:
        found[place] = _generated(criterion, place, point[place], count, False)
    return found


def influences(criterion: Criterion, point: np.ndarray, count: int) -> np.ndarray:
    """Each unit's influence on the scores in so many samples, less its mean, for one data set.

    Samples in which some statistic is undefined are left out, as the data would have been.
    """
    if criterion.design.simulates_data:
        each = criterion.evaluator.influence(point, [range(s, s + 1) for s in range(count)])[:, 0]
    else:
        each = _generated(criterion, 0, point[0], count, True)
    each = each[linalg.finite(each, 2)]
    if len(each) < 2:
        return each[:0]
    return np.asarray((each - each.mean(0)) * np.sqrt(len(each) / (len(each) - 1)))


def inflation(criterion: Criterion) -> float:
    """1 + 1/S, the factor by which the fit's own simulations add to a variance."""
    return 1 + criterion.design.structural.traits.random / criterion.stage.simulations


def spread(criterion: Criterion, point: np.ndarray, own: Variance) -> Variance:
    """The covariance across simulated samples. The data's `own` says which statistics repeat."""
    each, factor = statistics(criterion, point), inflation(criterion)
    deviations = (each - defined_mean(each, 0.75)[:, None]) * xp.sqrt(factor)
    true = covariance.spread(deviations)
    omega = true + own.omega * linalg.diagonal_matrix(own.exact)
    # The model may tie together statistics that only rounding sets apart in the data.
    rank = xp.where(linalg.finite(omega, 2), linalg.rank(omega, own.kept), own.rank)
    return dataclasses.replace(
        own,
        omega=omega,
        simulation_noise=true * (1 - 1 / factor),
        rank=xp.minimum(rank, own.rank),
        deviations=deviations,
        apart=None,
    )


def corrected(criterion: Criterion, point: np.ndarray, own: Variance, true: Variance) -> Variance:
    """The data's `own` sandwich, less its bias on simulated samples, whose covariance is `true`.

    Where the formula misses a source of variance, such as a shared shock, that is added. Where it
    overstates, it is scaled down. The data's heteroskedasticity and clusters are kept either way.
    """
    formula = criterion.sandwich.formula(influences(criterion, point, 32)).mean(0, keepdims=True)
    formula = formula * inflation(criterion)
    whitener = linalg.whitener(formula, own.kept, own.rank)
    ratios, turns = np.linalg.eigh(linalg.zeroed(sandwich(whitener, true.omega)))
    forward = transpose(turns) @ whitener
    shrunk = sandwich(np.sqrt(np.clip(ratios, 0, 1))[..., None] * forward, own.omega)
    added = np.eye(ratios.shape[-1]) * np.maximum(ratios - 1, 0)[..., None]
    omega = sandwich(formula @ transpose(forward), shrunk + added) + 0 * true.omega
    return dataclasses.replace(own, omega=omega, simulation_noise=true.simulation_noise)


def j_statistic(match: Match, true: Variance, scaled: bool) -> np.ndarray:
    """J under the `true` covariance, as the χ² value that has its Monte Carlo p-value.

    If `scaled`, it is divided by the mean ratio of the match's own covariance to that one, over the
    restrictions (Satorra and Bentler, 1994).
    """
    assert true.deviations is not None
    weighted = dataclasses.replace(match, omega=true.omega)
    standard = true.deviations @ transpose(weighted.whitener)
    # Each sample helped to estimate Ω, as the data did not. This is its distance without it.
    leverage = xp.square(standard).sum(-1) / linalg.finite(standard, 1).sum(-1, keepdims=True)
    simulated = xp.square(standard @ weighted.unexplained).sum(-1) / (1 - leverage)
    statistic, df = weighted.j_statistic()
    if scaled:
        own = sandwich(weighted.unexplained @ weighted.whitener, match.omega)
        statistic = statistic * xp.maximum(df, 1) * linalg.reciprocal(linalg.diagonal(own).sum(-1))
    rows = zip(statistic, df, simulated, strict=True)
    return xp.stack([testing.as_chi_square(*row) for row in rows])


def _generated(
    criterion: Criterion, place: int, point: np.ndarray, count: int, influence: bool
) -> np.ndarray:
    """The statistics or the `influence` of data sets drawn from a model whose simulations differ.

    They have the covariates of the data set at this `place`. With a first stage or the LM metric,
    the simulated statistics depend on the data set, so the observed ones are taken less those.
    """
    design, evaluator = criterion.design, criterion.evaluator
    stacked = compiling.repeat(compiling.pick(evaluator.pipelines, place), _TOGETHER)
    simulator, points = stacked.simulator, np.tile(point, (_TOGETHER, 1))
    generate = compiling.Kernels(simulator, in_turn=True).compile(type(simulator).generate)
    options = dataclasses.replace(design.estimator, store=None)
    design = dataclasses.replace(design, in_turn=True, estimator=options)

    def some(first: int) -> np.ndarray:
        seeds = [(int(evaluator.streams[place, 0]), first + i) for i in range(_TOGETHER)]
        made = traffic.fetch(generate(keys.streams(seeds, keys.Purpose.RESAMPLING), points))
        pipelines = stacked.with_sampled(made)
        streams = np.tile(evaluator.streams[place], (_TOGETHER, 1))
        other = Evaluator(design, pipelines, streams, None, False)
        if influence:
            return np.asarray(other.observed.influence)
        if not (design.structural.traits.staged or design.pipeline.scores):
            return np.asarray(other.observed.target)
        simulated = other.bare_values(points, 0.0, criterion.stage.simulations)
        return np.asarray(other.observed.target - defined_mean(simulated))

    return np.concatenate(parallel.spread(some, range(0, count, _TOGETHER)))[:count]
