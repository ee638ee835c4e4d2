"""From parameters to statistics: the pure functions that every metric and estimator shares."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxii.auxiliary.base import AuxiliaryModel, Vector
from jaxii.frames.sample import Sample, replace
from jaxii.params import Params
from jaxii.simulation.loop import Loop
from jaxii.simulation.simulator import Simulator
from jaxii.solvers import newton


class Observed(NamedTuple):
    """The auxiliary model on the observed data.

    Attributes:
        beta: Its fit.
        target: What the simulations should match: `beta`, or the score there.
        slope: Minus the derivative of the score in `beta`. The identity if scores are matched.
        influence: Each unit's or cluster's influence on the score.
    """

    beta: Any
    target: Any
    slope: Any
    influence: Any


class Pipeline(eqx.Module):
    """A simulator and an auxiliary model. The methods from `observe` on are compiled kernels.

    Attributes:
        clusters: The cluster of each unit, or None.
        scores: Match the scores at the observed fit (LM), not the fits themselves.
        ratio: δ of the Richardson extrapolation in λ, or zero.
    """

    simulator: Simulator
    auxiliary: AuxiliaryModel
    clusters: Any
    scores: bool = eqx.field(static=True)
    ratio: float = eqx.field(static=True)

    def statistics(
        self, params: Params, beta: Vector, smoothing: ArrayLike, draws: PyTree, pooled: bool
    ) -> Vector:
        """The statistics of one simulation or, if `pooled`, of a stack of them taken together."""

        def at(scale: ArrayLike) -> Vector:
            sample = (self._pool if pooled else self.simulator.run)(params, draws, scale)
            return (
                self.auxiliary.score(beta, sample)
                if self.scores
                else self.auxiliary.fit(sample, beta)
            )

        if not self.ratio:
            return at(smoothing)
        wide, narrow = jax.lax.map(at, smoothing * jnp.array([1.0, self.ratio]))
        return (narrow - self.ratio * wide) / (1 - self.ratio)

    def _pool(self, params: Params, draws: PyTree, smoothing: ArrayLike) -> Sample:
        data = self.simulator.data

        def one(draw: PyTree) -> tuple[dict[str, Array], Array]:
            sample = self.simulator.run(params, draw, smoothing)
            full = sample.weights.shape
            made = {k: v for k, v in sample.columns.items() if v is not data.columns.get(k)}
            return {k: jnp.broadcast_to(v, full) for k, v in made.items()}, sample.weights

        columns, weights = jax.tree.map(lambda v: v.reshape(-1, *data.shape), jax.vmap(one)(draws))
        return replace(data, columns, weights=weights)

    def _clustered(self, influence: Array) -> Array:
        if self.clusters is None:
            return influence
        return jnp.zeros_like(influence).at[..., self.clusters].add(influence)

    def observe(self) -> tuple[Observed, Any]:
        """Fit the auxiliary model to the data, and digest them for `likelihood`."""
        data, auxiliary = self.simulator.data, self.auxiliary
        beta = auxiliary.fit(data, None)
        influence = self._clustered(auxiliary.influence(beta, data))
        if self.scores:
            return Observed(beta, auxiliary.score(beta, data), jnp.eye(len(beta)), influence), None
        slope = -jax.jacfwd(auxiliary.score)(beta, data)
        return Observed(beta, beta, slope, influence), auxiliary.digest(data)

    def likelihood(self, beta: Vector, digest: Any) -> tuple[Array, Array, Array]:
        """The observed data's auxiliary log-likelihood at `beta`, its gradient and its Hessian."""
        data = self.simulator.data
        return newton.derivatives(
            lambda point: self.auxiliary.loglik_given(point, data, digest), beta
        )

    def draw(self, root: Array, indices: Array) -> PyTree:
        """The shocks of some simulations."""
        return self.simulator.draw(root, indices)

    def linearise(
        self,
        beta: Vector,
        point: Array,
        draws: PyTree,
        count: Array,
        singly: Array,
        width: int,
        pooled: bool,
    ) -> Float[Array, "simulations 1+parameters statistics"]:
        """The statistics of the first `count` simulations in `draws`, and their derivatives.

        `point` is the parameters, then λ. Simulations are mapped `width` at a time, so that their
        intermediate values stay in cache. Unless `singly`, only the sum of the derivatives over
        the simulations has a meaning.
        """

        def one(draw: PyTree) -> tuple[Array, Array]:
            def statistics(free: Array) -> Vector:
                return self.statistics(self.simulator.params(free), beta, point[-1], draw, pooled)

            def push(direction: Array) -> tuple[Array, Array]:
                return jax.jvp(statistics, (point[:-1],), (direction,))

            value, slopes = jax.vmap(push, out_axes=(None, 0))(jnp.eye(len(point) - 1))
            return value[None], slopes

        if pooled:
            return jnp.concatenate(one(draws))[None]
        if width == len(draws[1]):
            return jnp.concatenate(jax.vmap(one)(draws), 1)
        loop = Loop(one, draws, width, self.simulator.data.shape[-1], count)
        groups = -(-count // width)
        stride = jnp.where(singly, 1, groups)

        def block(number: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
            first = number * stride * width
            last = jnp.minimum(first + stride * width, count)
            values, totals, sizes = loop.run(first, last, done[0])
            slopes = jax.vmap(loop.finish)(totals, sizes)
            return values, done[1].at[number].set(slopes)

        rows = len(draws[1]) // width, width
        empty = jnp.zeros((*rows, 1, len(beta))), jnp.zeros((*rows, len(point) - 1, len(beta)))
        done = jax.lax.fori_loop(0, groups // stride, block, empty)
        return jnp.concatenate(done, 2).reshape(-1, len(point), len(beta))

    def influence(
        self, beta: Vector, point: Array, draws: PyTree, first: Array, last: Array, width: int
    ) -> Float[Array, "statistics units"]:
        """Each unit's influence, summed over the simulations from `first` up to `last`."""
        simulator, auxiliary, data = self.simulator, self.auxiliary, self.simulator.data
        params = simulator.params(point[:-1])

        def first_stage(factors: Array) -> Params:
            return simulator.model.first_stage(replace(data, weights=data.weights * factors))

        ones = jnp.ones(data.shape[-1])
        early = first_stage(ones)
        reach = jax.jacrev(first_stage)(ones) if early else {}

        def one(draw: PyTree) -> tuple[None, Array]:
            def score(estimated: Params) -> Vector:
                return auxiliary.score(beta, simulator.run(params | estimated, draw, point[-1]))

            influence = auxiliary.influence(beta, simulator.run(params, draw, point[-1]))
            # A unit also moves the simulations through whatever was estimated from it first.
            for name, slope in (jax.jacfwd(score)(early) if early else {}).items():
                influence += jnp.tensordot(slope, reach[name], slope.ndim - 1)
            return None, influence

        loop = Loop(one, draws, width)
        _, totals, sizes = loop.run(first, last, None)
        return self._clustered(loop.finish([total.sum(0) for total in totals], sizes.sum()))
