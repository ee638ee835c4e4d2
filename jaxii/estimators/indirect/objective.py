"""The binding function and the criterion as pure JAX functions, open to every transformation."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxii._backend import memory
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.options import Stage
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.params import Params

_KEPT_DRAW_BYTES = 64 * memory.MIB


class Objective(eqx.Module):
    """A `Criterion` of one lane, at one stage.

    Attributes:
        root: The root of the weighting matrix, or None for the LR metric.
        draws: The shocks of all batches, or None if they are made again from `key` each time.
    """

    pipeline: Pipeline
    beta: Any
    target: Any
    root: Any
    smoothing: Any
    key: Any
    draws: PyTree
    count: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)

    @classmethod
    def of(cls, criterion: Criterion, stage: Stage) -> "Objective":
        """The objective that `criterion` has now."""
        setup, engine = criterion.setup, criterion.engine
        pipeline = jax.tree.map(
            lambda leaf: jnp.asarray(leaf[0]) if eqx.is_array(leaf) else leaf, engine.pipelines
        )
        pooled, count = setup.options.pooled, stage.simulations
        made = cls(
            pipeline,
            beta=jnp.asarray(engine.observed.beta[0]),
            target=jnp.asarray(criterion.target[0]),
            root=None if criterion.likelihood else jnp.asarray(criterion.root[0]),
            smoothing=jnp.asarray(stage.smoothing, dtype=float),
            key=jnp.asarray(engine.roots[0]),
            draws=None,
            count=count,
            batch=count if pooled else setup.width,
            pooled=pooled,
        )
        if count * setup.structural.traits.draw_bytes > _KEPT_DRAW_BYTES:
            return made
        return eqx.tree_at(lambda o: o.draws, made, _draws(made), is_leaf=lambda leaf: leaf is None)

    def indices(self) -> Array:
        """The simulations of each batch."""
        batches = math.ceil(self.count / self.batch)
        return jnp.arange(batches * self.batch, dtype=jnp.uint32).reshape(batches, self.batch)

    @eqx.filter_jit
    def mean(self, params: Params) -> Array:
        """The mean statistics over the simulations, in the auxiliary model's coordinates."""
        simulator = self.pipeline.simulator
        params = params | simulator.model.first_stage(simulator.data)

        @jax.checkpoint  # Reverse mode then holds one batch at a time, not all of them.
        def one(batch: tuple[Array, PyTree]) -> Array:
            draws = simulator.draw(self.key, batch[0]) if batch[1] is None else batch[1]
            each = functools.partial(
                self.pipeline.statistics, params, self.beta, self.smoothing, pooled=self.pooled
            )
            return each(draws) if self.pooled else jax.vmap(each)(draws)

        each = jax.lax.map(one, (self.indices(), self.draws))
        return each.reshape(-1, each.shape[-1])[: self.count].mean(0)

    @eqx.filter_jit
    def value(self, params: Params) -> Array:
        """The criterion: a weighted distance, or twice the fall in the log-likelihood."""
        mean = self.mean(params)
        if self.root is None:
            auxiliary, data = self.pipeline.auxiliary, self.pipeline.simulator.data
            return 2 * (auxiliary.loglik(self.beta, data) - auxiliary.loglik(mean, data))
        return jnp.square(self.root @ (mean - self.target)).sum()


@eqx.filter_jit
def _draws(objective: Objective) -> PyTree:
    simulator = objective.pipeline.simulator
    return jax.lax.map(lambda indices: simulator.draw(objective.key, indices), objective.indices())
