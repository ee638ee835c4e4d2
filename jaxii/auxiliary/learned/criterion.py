"""The criterion that the score minimises, and the compiled code that descends and measures it.

Near θ the score s minimises ½·tr E[Var(s | x)] − tr ∂E[s]/∂θ′. Independent simulations of one unit
give the variance, and simulations a step either side of θ, on common draws, give the derivative.
"""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxii.auxiliary.learned.inputs import Encoding
from jaxii.auxiliary.learned.network import Network
from jaxii.auxiliary.learned.pools import Pool
from jaxii.auxiliary.learned.survey import DISTANCE
from jaxii.numerics.linalg import Numbers


def _totals(
    network: Network, encoding: Encoding, outcomes: Numbers, batch: Pool
) -> tuple[Array, Array]:
    """Each unit's features, summed over its cells, and how many cells it has."""
    known, covariates = (part[:, None, :, None] for part in (batch.known, batch.covariates))
    inputs, present = encoding(outcomes, known, covariates)
    features = network.features(inputs.reshape(len(inputs), -1, inputs.shape[-1]))
    features = features.reshape(*present.shape, -1) * present[..., None]
    return features.sum(0), present.sum(0)[..., None]


def _loss(network: Network, encoding: Encoding, batch: Pool, emphasis: Array) -> Array:
    """The criterion, in which a step that had to be short counts for as much as the others."""
    totals, sizes = _totals(network, encoding, batch.outcomes, batch)
    scores = totals @ network.head
    level = scores.mean((0, 2))
    scores = scores - sizes * scores.sum((0, 1, 2)) / sizes.sum()  # The statistic is a mean.
    shifts = (scores[:, :, 0] - scores[:, :, 1]).mean(1) / 2
    slope = jnp.diagonal(batch.averaging @ shifts) / DISTANCE
    variance = scores.var(0, ddof=1).mean((0, 1))
    # A true score has mean zero given the covariates, which the variance alone leaves open.
    each = variance / 2 - slope + 0.02 * jnp.square(level).mean(0)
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
    """One pool's part of a `Survey`."""

    def one(batch: Pool) -> tuple[Array, ...]:
        # The data go through the network as one more trial, so that it is compiled once.
        periods, trials, units, sides, count = batch.outcomes.shape
        simulated = jnp.moveaxis(batch.outcomes, 3, 1).reshape(periods, -1, units, count)
        outcomes = jnp.concatenate([simulated, batch.observed[:, None]], 1)[..., None, :]
        totals, sizes = (part[:, :, 0] for part in _totals(network, encoding, outcomes, batch))
        centre = slice(2 * trials, -1)
        totals = totals - sizes * totals[centre].sum((0, 1)) / sizes[centre].sum()
        ahead, behind, middle = jnp.split(totals[:-1], sides)
        weights = (batch.weights * batch.known.any(-1)).sum(0) / batch.known.any(-1).sum(0)
        gap = weights @ (totals[-1] - middle.mean(0)) / units
        apart = (middle - middle.mean(0)).reshape(-1, ahead.shape[-1])
        return (
            batch.averaging @ (ahead - behind).mean(1) / 2,
            batch.averaging @ ((ahead + behind) / 2 - middle).mean(1),
            apart.T @ apart / ((trials - 1) * units),
            gap,
        )

    return tuple(part.mean(0) for part in jax.lax.map(one, pool))
