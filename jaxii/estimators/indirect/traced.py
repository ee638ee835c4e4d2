"""The binding function and the criterion as pure JAX functions, open to every transformation."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxii import _settings as settings
from jaxii._backend import memory
from jaxii.errors import ModelError
from jaxii.estimators.indirect import dependence
from jaxii.estimators.indirect.criterion import Criterion, weighted_gaps
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.params import Params

_KEPT_DRAW_BYTES = 64 * memory.MIB


class Traced(eqx.Module):
    """A `Criterion` of one data set, for JAX to trace.

    Attributes:
        factor: R, where the weighting matrix is R'R, or None for the LR metric.
        draws: The shocks of all batches, or None if they are made again from `key` each time.
        forward: Whether to take derivatives in forward mode, whichever mode the caller asks for.
    """

    pipeline: Pipeline
    beta: Array
    target: Array
    shift: Array
    factor: Array | None
    smoothing: Array
    key: Array
    draws: PyTree
    count: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)
    forward: bool = eqx.field(static=True)

    @classmethod
    def of(cls, criterion: Criterion) -> "Traced":
        """The same function as `criterion`."""
        design, evaluator, stage = criterion.design, criterion.evaluator, criterion.stage
        if design.external:
            raise ModelError("A Problem is made of JAX functions, so it needs a jaxii.Model.")
        if settings.compiler_is_faulty():
            raise ModelError(
                "This release of jaxlib miscompiles some sums (jax issue 39103), and JAX started "
                "before jaxii could turn that off. Import jaxii first, or install jax==0.10.1."
            )
        pipeline = jax.tree.map(
            lambda leaf: jnp.asarray(leaf[0]) if eqx.is_array(leaf) else leaf, evaluator.pipelines
        )
        pooled, count = design.plan.pooled, stage.simulations
        made = cls(
            pipeline,
            beta=jnp.asarray(evaluator.observed.beta[0]),
            target=jnp.asarray(evaluator.observed.target[0]),
            shift=jnp.asarray(criterion.shift[0]),
            factor=jnp.asarray(criterion.factor[0]) if criterion.top is None else None,
            smoothing=jnp.asarray(stage.smoothing, dtype=float),
            key=jnp.asarray(evaluator.streams[0]),
            draws=None,
            count=count,
            batch=count if pooled else design.vectorised,
            pooled=pooled,
            forward=not dependence.of(design.pipeline).reverse_only,
        )
        if count * design.structural.traits.draw_bytes > _KEPT_DRAW_BYTES:
            return made
        return eqx.tree_at(lambda o: o.draws, made, _draws(made), is_leaf=lambda leaf: leaf is None)

    def indices(self) -> Array:
        """The simulations of each batch."""
        batches = math.ceil(self.count / self.batch)
        return jnp.arange(batches * self.batch, dtype=jnp.uint32).reshape(batches, self.batch)

    @eqx.filter_jit
    @settings.numpy_rules()
    def mean(self, params: Params) -> Array:
        """The mean statistics over the simulations, in the auxiliary model's coordinates."""
        return _forward_mean(params, self) if self.forward else self.plain_mean(params)

    def plain_mean(self, params: Params) -> Array:
        """`mean`, with whatever derivatives JAX gives it."""
        simulator = self.pipeline.simulator
        params = simulator.completed(params)

        def one(batch: tuple[Array, PyTree]) -> Array:
            draws = simulator.draw(self.key, batch[0]) if batch[1] is None else batch[1]
            each = functools.partial(
                self.pipeline.statistics, params, self.beta, self.smoothing, pooled=self.pooled
            )
            return each(draws) if self.pooled else jax.vmap(each)(draws)

        # With a checkpoint, reverse mode holds one batch at a time, and not all of them.
        each = jax.lax.map(
            one if self.forward else jax.checkpoint(one), (self.indices(), self.draws)
        )
        return each.reshape(-1, each.shape[-1])[: self.count].mean(0)

    @eqx.filter_jit
    @settings.numpy_rules()
    def value(self, params: Params) -> Array:
        """The criterion: a weighted distance, or twice the fall in the log-likelihood."""
        mean = self.mean(params) - self.shift
        if self.factor is None:
            auxiliary, data = self.pipeline.auxiliary, self.pipeline.simulator.data
            return 2 * (auxiliary.loglik(self.beta, data) - auxiliary.loglik(mean, data))
        return jnp.square(weighted_gaps(self.factor, mean, self.target)).sum()


@eqx.filter_custom_jvp
def _forward_mean(params: Params, traced: Traced) -> Array:
    return traced.plain_mean(params)


@_forward_mean.def_jvp
@settings.numpy_rules()
def _forward_jacobian(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Reverse mode then transposes only a matrix, and never passes through the simulator.

    There it would fail on a `while_loop`, and turn a value that `jnp.where` masks into NaN.
    """
    (params, traced), (changes, _) = primals, tangents
    changes = {name: change for name, change in changes.items() if change is not None}

    def twice(moving: Params) -> tuple[Array, Array]:
        return (traced.plain_mean(params | moving),) * 2

    slopes, mean = jax.jacfwd(twice, has_aux=True)({name: params[name] for name in changes})
    parts = (jnp.tensordot(slopes[name], change, change.ndim) for name, change in changes.items())
    return mean, sum(parts, jnp.zeros_like(mean))


@eqx.filter_jit
@settings.numpy_rules()
def _draws(traced: Traced) -> PyTree:
    simulator = traced.pipeline.simulator
    return jax.lax.map(lambda indices: simulator.draw(traced.key, indices), traced.indices())
