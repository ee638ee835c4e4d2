"""The criterion that the score minimises, and the compiled code that descends and measures it.

Near θ the score s minimises ½·tr E[Var(s | x)] − tr ∂E[s]/∂θ′. Independent simulations of one unit
give the variance, and simulations a step either side of θ, on common draws, give the derivative.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxii.auxiliary.learned.inputs import Encoding
from jaxii.auxiliary.learned.network import Network
from jaxii.numerics import linalg
from jaxii.numerics.linalg import Numbers

DISTANCE = 0.35  # of a step, in one unit's standard errors. Longer has less noise, and more bias.


class Pool(NamedTuple):
    """Batches of units. `outcomes` has axes batch, period, direction, side, unit and outcome.

    The sides are a step ahead, a step behind and, for a survey, the point itself.
    """

    outcomes: np.ndarray
    observed: np.ndarray
    known: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True)
class Survey:
    """What a pool that the network has not seen shows of its features, for one unit.

    Attributes:
        shifts: For each half of the pool, how far each step moves their mean.
        bends: For each half, how far the mean of each step's ends is from its middle.
        covariance: Their covariance, given the covariates.
        gap: Their observed less their simulated mean.
    """

    shifts: np.ndarray
    bends: np.ndarray
    covariance: np.ndarray
    gap: np.ndarray

    def improved(self, head: np.ndarray, caution: float) -> np.ndarray:
        """The `head` after a Newton step, which with no `caution` gives the best on this pool."""
        variances = np.diag(self.covariance)
        moving = variances > 1e-9 * variances.max()
        whitener = linalg.whitener(self.covariance + caution * np.diag(variances), moving)
        slope = self.shifts.mean(0).T / DISTANCE - self.covariance @ head
        return head + whitener.T @ (whitener @ slope)

    def through(self, head: np.ndarray) -> "Survey":
        """The same for the network's outputs, made uncorrelated and of unit variance."""
        covariance = head.T @ self.covariance @ head
        head = head @ linalg.whitener(covariance, linalg.independent(covariance, 1e-8)).T
        return Survey(
            self.shifts @ head, self.bends @ head, np.eye(len(covariance)), self.gap @ head
        )

    @property
    def information(self) -> np.ndarray:
        """That about the steps, once `through` a head. Two halves keep noise from adding to it."""
        product = self.shifts[0] @ self.shifts[1].T
        return (product + product.T) / 2

    @property
    def precision(self) -> float:
        """Minus the mean logarithm of the standard errors along the principal axes."""
        return float(np.log(np.linalg.eigvalsh(self.information).clip(1e-6)).mean() / 2)


def _totals(
    network: Network, encoding: Encoding, outcomes: Numbers, batch: Pool
) -> tuple[Array, Array]:
    """Each unit's features, summed over its cells, and how many cells it has."""
    inputs, present = encoding(
        outcomes, batch.known[:, None, None], batch.covariates[:, None, None]
    )
    features = network.features(inputs.reshape(len(inputs), -1, inputs.shape[-1]))
    features = features.reshape(*present.shape, -1) * present[..., None]
    return features.sum(0), present.sum(0)[..., None]


def _loss(network: Network, encoding: Encoding, batch: Pool, emphasis: Array) -> Array:
    """The criterion, in which a step that had to be short counts for as much as the others."""
    totals, sizes = _totals(network, encoding, batch.outcomes, batch)
    scores = totals @ network.head
    level = scores.mean(0, keepdims=True)
    scores = scores - sizes * scores.sum((0, 1, 2)) / sizes.sum()  # The statistic is a mean.
    own = np.tile(np.eye(scores.shape[-1], dtype=np.float32), (len(scores) // scores.shape[-1], 1))
    slope = (own * (scores[:, 0] - scores[:, 1]).mean(1)).sum(0) / own.sum(0) / (2 * DISTANCE)
    variance = scores.var(0, ddof=1).mean((0, 1))
    # A true score has mean zero given the covariates, which the variance alone leaves open.
    each = variance / 2 - slope + 0.02 * jnp.square(level).mean((0, 1, 2))
    return each @ emphasis.astype(jnp.float32)


def _optimizer() -> optax.GradientTransformation:
    """Muon, which on these small networks needs fewer steps than Adam."""
    return optax.chain(
        optax.clip_by_global_norm(10.0),
        optax.contrib.muon(1.0, beta=0.9, adam_b2=0.99),
        optax.scale(-1),
    )


def begin(network: Network) -> PyTree:
    """The optimiser's first state."""
    return _optimizer().init(network)


def descend(
    encoding: Encoding, network: Network, state: PyTree, pool: Pool, rates: Array, emphasis: Array
) -> tuple[Network, PyTree]:
    """A step for each batch of `pool`."""

    def step(now: tuple[Network, PyTree], given: tuple[Pool, Array]) -> tuple[PyTree, None]:
        (network, state), (batch, rate) = now, given
        change, state = _optimizer().update(
            jax.grad(_loss)(network, encoding, batch, emphasis), state, network
        )
        return (jax.tree.map(lambda old, by: old - rate * by, network, change), state), None

    return jax.lax.scan(step, (network, state), (pool, rates.astype(jnp.float32)))[0]


def measure(encoding: Encoding, network: Network, pool: Pool) -> tuple[Array, ...]:
    """The fields of a `Survey`, with a row for each direction that was simulated."""

    def one(batch: Pool) -> tuple[Array, ...]:
        # The data go through the network as one more direction, so that it is compiled once.
        periods, directions, sides, *rest = batch.outcomes.shape
        simulated = batch.outcomes.reshape(periods, directions * sides, 1, *rest)
        outcomes = jnp.concatenate([simulated, batch.observed[:, None, None]], 1)
        totals, sizes = (part[:, 0] for part in _totals(network, encoding, outcomes, batch))
        totals = totals - sizes * totals[2:-1:3].sum((0, 1)) / sizes[2:-1:3].sum()
        ahead, behind, middle = totals[0:-1:3], totals[1:-1:3], totals[2:-1:3]
        weights = (batch.weights * batch.known.any(-1)).sum(0) / batch.known.any(-1).sum(0)
        gap = weights @ (totals[-1] - middle.mean(0)) / len(weights)
        apart = (middle - middle.mean(0)).reshape(-1, ahead.shape[-1])
        covariance = apart.T @ apart / ((len(ahead) - 1) * len(weights))
        return (
            (ahead - behind).mean(1) / 2,
            ((ahead + behind) / 2 - middle).mean(1),
            covariance,
            gap,
        )

    shifts, bends, covariance, gap = jax.lax.map(one, pool)
    halves = (part.reshape(2, -1, *part.shape[1:]).mean(1) for part in (shifts, bends))
    return *halves, covariance.mean(0), gap.mean(0)
