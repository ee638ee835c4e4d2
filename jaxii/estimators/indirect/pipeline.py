"""From parameters to statistics: the pure functions that every metric and estimator shares."""

from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxii.auxiliary.base import AuxiliaryModel, Vector
from jaxii.frames.sample import Sample, replace
from jaxii.numerics.linalg import Numbers
from jaxii.params import Params
from jaxii.simulation.loop import Loop
from jaxii.simulation.simulator import Simulator, Solved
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


class Pipeline(eqx.Module):
    """A simulator and an auxiliary model. The methods from `observe` on are compiled kernels.

    Attributes:
        clusters: The cluster of each unit, or None.
        scores: Match the scores at the observed fit (LM), not the fits themselves.
        ratio: δ of the Richardson extrapolation in λ, or zero.
    """

    simulator: Simulator
    auxiliary: AuxiliaryModel
    clusters: np.ndarray | None
    scores: bool = eqx.field(static=True)
    ratio: float = eqx.field(static=True)

    def statistics(
        self, params: Params, beta: Vector, smoothing: ArrayLike, draws: PyTree, pooled: bool
    ) -> Vector:
        """The statistics of one simulation or, if `pooled`, of a stack of them taken together."""

        def at(scale: ArrayLike) -> Vector:
            sample = (self._pool if pooled else self.simulator.run)(params, draws, scale)
            auxiliary = self.auxiliary
            found = auxiliary.score(beta, sample) if self.scores else auxiliary.fit(sample, beta)
            chex.assert_equal_shape([found, beta])
            return found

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

    def with_outcomes(self, outcomes: dict[str, np.ndarray]) -> "Pipeline":
        """A stack of pipelines with other observed outcomes, in the cells that have any."""
        data, columns = self.simulator.data, dict(self.simulator.data.columns)
        for name in outcomes.keys() & columns.keys():
            values, gate = outcomes[name], dict(data.gates).get(name)
            values = values if gate is None else np.where(outcomes[gate] > 0, values, 0.0)
            columns[name] = np.where(data.masks[name], values, columns[name])
        return eqx.tree_at(lambda pipeline: pipeline.simulator.data.columns, self, columns)

    def _clustered(self, influence: Array) -> Array:
        if self.clusters is None:
            return influence
        return jnp.zeros_like(influence).at[..., self.clusters].add(influence)

    def observe(self) -> tuple[Observed, PyTree]:
        """Fit the auxiliary model to the data, and digest them for `likelihood`."""
        data, auxiliary = self.simulator.data, self.auxiliary
        beta = auxiliary.fit(data, None)
        influence = self._clustered(auxiliary.influence(beta, data))
        chex.assert_shape(beta, (len(auxiliary.labels.names),))
        chex.assert_shape(influence, (len(beta), data.shape[-1]))
        if self.scores:
            return Observed(beta, auxiliary.score(beta, data), jnp.eye(len(beta)), influence), None
        slope = -jax.jacfwd(auxiliary.score)(beta, data)
        return Observed(beta, beta, slope, influence), auxiliary.digest(data)

    def likelihood(self, beta: Vector, digest: PyTree) -> tuple[Array, Array, Array]:
        """The observed data's auxiliary log-likelihood at `beta`, its gradient and its Hessian."""
        data = self.simulator.data
        return newton.derivatives(
            lambda point: self.auxiliary.loglik_given(point, data, digest), beta
        )

    def solve(self, point: Array, derivatives: bool) -> Solved:
        """The model's solution, which all simulations at `point` share."""
        return self.simulator.solution(point[:-1], derivatives)

    def draw(self, stream: Array, indices: Array) -> PyTree:
        """The shocks of some simulations."""
        return self.simulator.draw(stream, indices)

    def linearise(
        self,
        beta: Vector,
        point: Array,
        solved: Solved,
        draws: PyTree,
        count: Array,
        singly: Array,
        vectorised: int,
        pooled: bool,
        derivatives: bool,
    ) -> Float[Array, "simulations 1+parameters statistics"]:
        """The statistics of the first `count` simulations in `draws`, and their derivatives.

        `point` is the parameters, then λ. Only `vectorised` simulations are mapped at a time, so
        that their intermediate values stay in cache. Unless `singly`, only the sum of the
        derivatives over the simulations has a meaning.
        """

        free, directions = point[:-1], len(point) - 1 if derivatives else 0

        def one(draw: PyTree) -> tuple[Array, Array]:
            def statistics(params: Params) -> Vector:
                return self.statistics(params, beta, point[-1], draw, pooled)

            if not derivatives:
                value = statistics(self.simulator.params(free, solved[0]))
                return value[None], jnp.zeros((0, len(beta)))
            value, slopes = self.simulator.derivatives(statistics, free, solved)
            return value[None], slopes

        if pooled:
            return jnp.concatenate(one(draws))[None]
        if vectorised == len(draws[1]):
            return jnp.concatenate(jax.vmap(one)(draws), 1)
        loop = Loop(one, draws, vectorised)
        groups = -(-count // vectorised)
        stride = jnp.where(singly, 1, groups)

        def block(number: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
            first = number * stride * vectorised
            last = jnp.minimum(first + stride * vectorised, count)
            values, totals, sizes = loop.run(first, last, done[0])
            slopes = jax.vmap(loop.finish)(totals, sizes)
            return values, done[1].at[number].set(slopes)

        rows = len(draws[1]) // vectorised, vectorised
        empty = jnp.zeros((*rows, 1, len(beta))), jnp.zeros((*rows, directions, len(beta)))
        done = jax.lax.fori_loop(0, groups // stride, block, empty)
        return jnp.concatenate(done, 2).reshape(-1, 1 + directions, len(beta))

    def influence(
        self,
        beta: Vector,
        point: Array,
        solution: Params,
        draws: PyTree,
        first: Array,
        last: Array,
        vectorised: int,
    ) -> Float[Array, "statistics units"]:
        """Each unit's influence, summed over the simulations from `first` up to `last`."""
        simulator, auxiliary, data = self.simulator, self.auxiliary, self.simulator.data
        params = simulator.params(point[:-1], solution)

        def first_stage(factors: Array) -> Params:
            return simulator.first_stage(replace(data, weights=data.weights * factors))

        ones = jnp.ones(data.shape[-1])
        early = first_stage(ones)
        reach = jax.jacrev(first_stage)(ones) if early else {}

        def one(draw: PyTree) -> tuple[None, Array]:
            def score(estimated: Params) -> Vector:
                own = simulator.layout.merge(point[:-1], simulator.values) | estimated
                sample = simulator.run(own | simulator.solve(own), draw, point[-1])
                return auxiliary.score(beta, sample)

            influence = auxiliary.influence(beta, simulator.run(params, draw, point[-1]))
            # A unit also moves the simulations through whatever was estimated from it first.
            for name, slope in (jax.jacfwd(score)(early) if early else {}).items():
                influence += jnp.tensordot(slope, reach[name], slope.ndim - 1)
            return None, influence

        loop = Loop(one, draws, vectorised)
        _, totals, sizes = loop.run(first, last, None)
        return self._clustered(loop.finish([total.sum(0) for total in totals], sizes.sum()))
