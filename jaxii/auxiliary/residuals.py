"""Each unit's influence on all the regressions of a block, in a few large operations."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.auxiliary.base import ByUnit, Vector, mean_influence
from jaxii.auxiliary.gram import Block, Place
from jaxii.auxiliary.systems import System
from jaxii.frames.sample import Sample, over_copies


def influence(
    block: Block, members: Sequence[tuple[System, Place]], beta: Vector, sample: Sample
) -> ByUnit:
    """A statistic's score is a sum of residuals times vectors, or times other residuals.

    Fixed and simulated vectors are kept apart. The fixed ones then multiply the mean residual
    over the simulations, and not each simulation's.
    """
    slopes, pairs, outcomes = _products(members)
    count, units = len(block.fixed), sample.shape[-1]
    statistic, vector, residual = slopes.T
    loadings = jnp.asarray(np.eye(count + len(block.scale))[outcomes], beta.dtype)
    loadings = loadings.at[residual, vector].add(-beta[statistic])
    still, moving = slopes[vector < count], slopes[vector >= count] - [0, count, 0]

    def to_units(values: Array) -> Array:
        if len(sample.shape) == 1 and block.periods is not None:
            return jnp.zeros((len(values), units)).at[:, np.array(block.periods)].set(values)
        return values.reshape(len(values), -1, units).sum(1)

    def totals(copy: Sample) -> tuple[Array, Array]:
        simulated, weights = block.vectors(copy)
        errors = loadings[:, :count] @ block.fixed + loadings[:, count:] @ simulated
        kinds = (block.fixed, still), (simulated, moving), (errors, pairs)
        parts = [left[at[:, 1]] * (errors * weights)[at[:, 2]] for left, at in kinds if len(at)]
        owners = np.concatenate([at[:, 0] for _, at in kinds])
        rows = jnp.concatenate([to_units(part) for part in parts])
        return jnp.zeros((len(beta), units)).at[owners].add(rows), to_units(weights[None])

    sizes = np.cumsum([system.size for system, _ in members])[:-1]
    factors = [
        system.precisions(own) / len(place.index)
        for (system, place), own in zip(members, jnp.split(beta, sizes), strict=True)
    ]
    return mean_influence(*over_copies(totals, sample)) * jnp.concatenate(factors)[:, None]


def _products(members: Sequence[tuple[System, Place]]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Rows of (statistic, vector, residual), of (statistic, residual, residual), and outcomes.

    There is a residual for each equation in each part, and the last list has its outcome's vector.
    """
    slopes, pairs, first = [], [], 0
    outcomes: list[int] = []
    for system, place in members:
        for part in place.index:
            at, after = len(outcomes), first + system.slopes.shape[1]
            slopes += [(k, part[i], at + j) for k, (i, j) in enumerate(system.slopes.T, first)]
            pairs += [(k, at + i, at + j) for k, (i, j) in enumerate(system.pairs.T, after)]
            outcomes += part[system.width :]
        first += system.size
    return np.array(slopes, int).reshape(-1, 3), np.array(pairs, int).reshape(-1, 3), outcomes
