"""What samples simulated at an estimate show: the covariance formula, and the true spread."""

import dataclasses

import equinox as eqx
import numpy as np

from jaxii._backend import compiling, parallel, traffic
from jaxii._backend.random import keys
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.engine import Engine, defined_mean
from jaxii.inference import covariance
from jaxii.numerics import linalg

_SAMPLES = 32  # simulated samples to which the formula is applied
_TOGETHER = 8  # generated data sets in one compiled call


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What simulations at one point show. Covariances include the fit's simulation noise.

    Attributes:
        formulas: The formula on each of some simulated samples.
        residuals: The statistics of many samples, less their mean. None if they were not asked
            for, or if too few are defined.
    """

    formulas: np.ndarray
    residuals: np.ndarray | None

    @property
    def usable(self) -> bool:
        return len(self.formulas) >= _SAMPLES // 4

    @property
    def formula(self) -> np.ndarray:
        return np.asarray(self.formulas.mean(0))

    @property
    def spread(self) -> np.ndarray:
        return self.formula if self.residuals is None else covariance.spread(self.residuals)


def gather(criterion: Criterion, point: np.ndarray, samples: int) -> Evidence:
    """The evidence at `point`, with the spread across so many `samples`, if any."""
    design, engine = criterion.design, criterion.engine
    count = design.stages[-1].simulations
    inflation = 1 + 1 / count if design.structural.traits.random else 1.0
    if design.mimics:
        influence = engine.influence(point, 0.0, [range(s, s + 1) for s in range(_SAMPLES)])[:, 0]
        each = engine.values(point, 0.0, samples, False)[0] if samples else np.zeros((0, 0))
    else:
        firsts = range(0, max(samples, _SAMPLES), _TOGETHER)
        parts = parallel.spread(lambda first: _generated(criterion, point, first), firsts)
        influence = np.concatenate([own for own, _ in parts if own is not None])
        each = np.concatenate([own for _, own in parts])[:samples]
    influence, each = influence[linalg.finite(influence, 2)], each[linalg.finite(each, 1)]
    if len(influence) < 2:
        return Evidence(influence, None)
    residuals = (each - each.mean(0)) * np.sqrt(inflation) if len(each) > 50 else None
    formulas = criterion.meat(influence - influence.mean(0))
    return Evidence(formulas * inflation * len(influence) / (len(influence) - 1), residuals)


def _generated(
    criterion: Criterion, point: np.ndarray, first: int
) -> tuple[np.ndarray | None, np.ndarray]:
    """Some data sets drawn from a model whose own simulations do not vary as data do.

    Returns their influence functions, if they are among the first few, and their statistics. With
    a first stage or the LM metric, those are less the simulated ones, which then depend on the
    data set.
    """
    design, engine = criterion.design, criterion.engine
    pipelines = compiling.repeat(compiling.pick(engine.pipelines, 0), _TOGETHER)
    seeds = [(int(engine.streams[0, 0]), first + place) for place in range(_TOGETHER)]
    simulator, points = pipelines.simulator, np.repeat(point, _TOGETHER, 0)
    generate = compiling.Kernels(simulator, in_turn=True).compile(type(simulator).generate)
    made = traffic.fetch(generate(keys.streams(seeds, keys.Purpose.RESAMPLING), points))
    data, seen = simulator.data, np.ones(simulator.data.weights.shape, bool)
    for name in made.keys() & data.columns.keys() - dict(data.gates).keys():
        seen &= np.isfinite(made[name]) | ~data.masks[name]
    pipelines = pipelines.with_outcomes({k: np.nan_to_num(values) for k, values in made.items()})
    pipelines = eqx.tree_at(lambda p: p.simulator.data.weights, pipelines, data.weights * seen)
    streams = np.repeat(engine.streams, _TOGETHER, 0)
    other = Engine(dataclasses.replace(design, in_turn=True), pipelines, streams, None, False)
    statistics = other.observed.target
    if design.structural.traits.staged or design.pipeline.scores:
        count = design.stages[-1].simulations
        statistics = statistics - defined_mean(other.evaluate(points, 0.0, count, False))
    return other.observed.influence if first < _SAMPLES else None, statistics
