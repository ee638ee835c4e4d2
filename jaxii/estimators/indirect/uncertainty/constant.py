"""Statistics that are constant in the data, which therefore cannot show their variance.

One is a share in a cell where nobody erred, whose variance the model knows. Another is a ratio that
gives a parameter exactly, which has no variance in the model either.
"""

import dataclasses

import numpy as np

from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.evaluate.autodiff import FEW, defined_mean
from jaxii.estimators.indirect.uncertainty import simulation
from jaxii.estimators.indirect.uncertainty.sandwich import Variance
from jaxii.inference import covariance
from jaxii.inference.match import exactness
from jaxii.numerics import linalg
from jaxii.numerics.arrays import traced


def variance_at(criterion: Criterion, point: np.ndarray) -> Variance:
    """The sandwich at `point`, with the model's variance for any statistic that is constant."""
    own, constant = criterion.sandwich.at(point, criterion.stage), criterion.sandwich.constant
    if traced(constant) or not constant.any():
        return own
    design, observed = criterion.design, criterion.evaluator.observed.target
    wanted = np.flatnonzero(constant.any(-1)).tolist()
    model = covariance.spread(simulation.statistics(criterion, point, wanted))
    size = np.where(np.abs(observed) > 1e-12, np.abs(observed), 1.0)
    least = np.square(exactness() * size)
    random = constant & ~(linalg.diagonal(model) <= least)
    # One that the model holds at its observed value, whatever the parameters, tells nothing.
    steps = 0.01 * np.maximum(np.abs(point), 0.01) * np.linspace(0.5, 1, point.shape[1])
    nearby = np.stack([*map(design.space.region.moved, point, steps)])
    there = defined_mean(criterion.evaluator.values(nearby, 0.0, FEW))
    exact = constant & ~random & ~(np.square(there - observed) <= 1e-4 * least)

    def block(mask: np.ndarray) -> np.ndarray:
        return mask[..., :, None] & mask[..., None, :]

    model = np.where(block(random), model * simulation.inflation(criterion), 0)
    omega = np.where(block(~constant), own.omega, model + linalg.diagonal_matrix(exact * least))
    noise = np.where(
        block(~constant), own.simulation_noise, model * (1 - 1 / simulation.inflation(criterion))
    )
    added = linalg.independent(omega, 1e-10, random | exact)
    kept = np.where(constant, added, own.kept)
    rank = own.rank + kept.sum(-1) - own.kept.sum(-1)
    return dataclasses.replace(
        own, omega=omega, simulation_noise=noise, kept=kept, rank=rank, exact=exact
    )
