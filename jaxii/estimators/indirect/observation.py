"""The auxiliary model on the observed data: the pure functions that need no simulator."""

from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxii.auxiliary.base import AuxiliaryModel, Vector
from jaxii.frames.sample import Sample
from jaxii.numerics.linalg import Numbers
from jaxii.solvers import newton


class Observed(NamedTuple):
    """The auxiliary model on the observed data.

    Attributes:
        beta: Its fit.
        target: What the simulations should match: `beta`, or the score there.
        slope: Minus the derivative of the score in `beta`. The identity if scores are matched.
        influence: Each unit's or cluster's influence on the score.
    """

    beta: Numbers
    target: Numbers
    slope: Numbers
    influence: Numbers


class Observation(eqx.Module):
    """A `Pipeline` with the data in place of its simulator. The methods are compiled kernels."""

    data: Sample
    auxiliary: AuxiliaryModel
    clusters: np.ndarray | None
    scores: bool = eqx.field(static=True)

    def observe(self) -> tuple[Observed, PyTree]:
        """Fit the auxiliary model to the data, and digest them for `likelihood`."""
        data, auxiliary = self.data, self.auxiliary
        beta = auxiliary.fit(data, None)
        influence = clustered(auxiliary.influence(beta, data), self.clusters)
        chex.assert_shape(beta, (len(auxiliary.labels.names),))
        chex.assert_shape(influence, (len(beta), data.shape[-1]))
        if self.scores:
            return Observed(beta, auxiliary.score(beta, data), jnp.eye(len(beta)), influence), None
        slope = -jax.jacfwd(auxiliary.score)(beta, data)
        return Observed(beta, beta, slope, influence), auxiliary.digest(data)

    def likelihood(self, beta: Vector, digest: PyTree) -> tuple[Array, Array, Array]:
        """The observed data's auxiliary log-likelihood at `beta`, its gradient and its Hessian."""
        return newton.derivatives(
            lambda point: self.auxiliary.loglik_given(point, self.data, digest), beta
        )


def clustered(influence: Array, clusters: np.ndarray | None) -> Array:
    """Each cluster's total, in the first places of the axis of units."""
    if clusters is None:
        return influence
    return jnp.zeros_like(influence).at[..., clusters].add(influence)
