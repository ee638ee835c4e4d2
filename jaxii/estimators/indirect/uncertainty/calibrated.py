"""Parameters that were calibrated elsewhere: their influence on the estimates, and their errors."""

import dataclasses
import zlib

import equinox as eqx
import numpy as np

from jaxii.estimators.indirect import evaluate
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.evaluate.autodiff import defined_mean
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.inference.match import Match
from jaxii.numerics import linalg
from jaxii.params import Space


def responses(criterion: Criterion, point: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The derivative of the simulated statistics in the fixed parameters at `places`."""
    design, own, stage = criterion.design, criterion.evaluator, criterion.stage
    space, values = design.space, np.array(own.pipelines.simulator.values, float)
    rough, columns = design.differences or design.smoothed, []

    def statistics(moved: np.ndarray) -> np.ndarray:
        pipelines = eqx.tree_at(lambda p: p.simulator.values, own.pipelines, moved)
        other = evaluate.evaluator(design, own.streams, pipelines)
        return defined_mean(
            other.values(point, stage.smoothing, stage.simulations, design.plan.pooled)
        )

    for place in places:
        # On a staircase, a step must span many stairs.
        step = (0.02 if rough else linalg.by_precision(1e-4, 1e-2)) * (
            abs(space.values[place]) or 1.0
        )
        step = max(step, space.errors[place]) if rough else step
        ends = values.copy(), values.copy()
        for end, bound in zip(ends, (space.upper[place], space.lower[place]), strict=True):
            end[:, place] += np.clip((bound - values[:, place]) / 2, -step, step)
        columns.append(
            (statistics(ends[0]) - statistics(ends[1])) / (ends[0] - ends[1])[:, place, None]
        )
    return np.stack(columns, -1)


def with_errors(
    criterion: Criterion, point: np.ndarray, match: Match
) -> tuple[Match, np.ndarray | None]:
    """`match` with their variance, and how far one s.e. of each moves the estimates."""
    space = criterion.design.space
    if not len(places := np.flatnonzero(space.errors)):
        return match, None
    loadings = responses(criterion, point, places) * space.errors[places]
    plain = dataclasses.replace(match, calibrated_j=np.nan * match.calibrated_j)
    wider = dataclasses.replace(plain, omega=match.omega + loadings @ linalg.transpose(loadings))
    ratio = wider.j_statistic()[0] * linalg.reciprocal(plain.j_statistic()[0])
    wider = dataclasses.replace(wider, calibrated_j=match.calibrated_j * ratio)
    return wider, -match.sensitivity @ loadings


def redrawn(pipelines: Pipeline, space: Space, streams: np.ndarray) -> Pipeline:
    """In a replication, each calibrated value is as far off as its standard error says."""
    if not space.errors.any():
        return pipelines
    # The resamples of a bootstrap share a stream, and differ in their weights.
    marks = (zlib.crc32(weights.tobytes()) for weights in pipelines.simulator.data.weights)
    generators = (
        np.random.default_rng([*stream, mark]) for stream, mark in zip(streams, marks, strict=True)
    )
    noise = np.stack([random.normal(size=len(space.errors)) for random in generators])
    values = np.clip(pipelines.simulator.values + space.errors * noise, space.lower, space.upper)
    return eqx.tree_at(lambda p: p.simulator.values, pipelines, values)
