"""From parameters to statistics: the pure functions that every metric and estimator shares."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxii.auxiliary.base import AuxiliaryModel, Vector
from jaxii.estimators.indirect.observation import Observation, clustered
from jaxii.frames.sample import Sample, replace
from jaxii.numerics.arrays import xp
from jaxii.params import Params
from jaxii.simulation.loop import Loop
from jaxii.simulation.simulator import Simulator, Solved


class Pipeline(eqx.Module):
    """A simulator and an auxiliary model. `linearise` and `influence` are compiled kernels.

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

    def with_outcomes(self, outcomes: Params) -> "Pipeline":
        """A stack of pipelines with other observed outcomes, in the cells that have any."""
        data, columns = self.simulator.data, dict(self.simulator.data.columns)
        for name in outcomes.keys() & columns.keys():
            values, gate = outcomes[name], dict(data.gates).get(name)
            values = values if gate is None else xp.where(outcomes[gate] > 0, values, 0.0)
            columns[name] = xp.where(data.masks[name], values, columns[name])
        return eqx.tree_at(lambda pipeline: pipeline.simulator.data.columns, self, columns)

    def with_sampled(self, outcomes: Params) -> "Pipeline":
        """`with_outcomes` for a model whose weights select rows, and leave the others NaN."""
        data, weights = self.simulator.data, self.simulator.data.weights
        for name in outcomes.keys() & data.columns.keys() - dict(data.gates).keys():
            weights = weights * (xp.isfinite(outcomes[name]) | ~data.masks[name])
        made = self.with_outcomes({k: xp.nan_to_num(values) for k, values in outcomes.items()})
        return eqx.tree_at(lambda pipeline: pipeline.simulator.data.weights, made, weights)

    def observation(self) -> Observation:
        """All that does not depend on the model."""
        return Observation(self.simulator.data, self.auxiliary, self.clusters, self.scores)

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

    def total(
        self, beta: Vector, point: Array, solved: Solved, draws: PyTree, count: Array, size: int
    ) -> Float[Array, "1+parameters statistics"]:
        """The sum of what `linearise` gives, whose linear last steps are then taken only once."""

        def one(draw: PyTree) -> tuple[None, Array]:
            def statistics(params: Params) -> Vector:
                return self.statistics(params, beta, point[-1], draw, False)

            value, slopes = self.simulator.derivatives(statistics, point[:-1], solved)
            return None, jnp.concatenate([value[None], slopes])

        return Loop(one, draws, size).total(jnp.array(0), count)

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
        effects = jax.jacrev(first_stage)(ones) if early else {}

        def one(draw: PyTree) -> tuple[None, Array]:
            def score(estimated: Params) -> Vector:
                own = simulator.layout.merge(point[:-1], simulator.values) | estimated
                sample = simulator.run(own | simulator.solve(own), draw, point[-1])
                return auxiliary.score(beta, sample)

            influence = auxiliary.influence(beta, simulator.run(params, draw, point[-1]))
            # A unit also moves the simulations through whatever was estimated from it first.
            for name, slope in (jax.jacfwd(score)(early) if early else {}).items():
                influence += jnp.tensordot(slope, effects[name], slope.ndim - 1)
            return None, influence

        return clustered(Loop(one, draws, vectorised).total(first, last), self.clusters)
