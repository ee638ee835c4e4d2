"""How a pipeline's statistics depend on the parameters, read once from its traced code."""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxii import _settings as settings
from jaxii._backend import compiling
from jaxii._backend.dependence import Dependence, analyse
from jaxii.estimators.indirect.pipeline import Pipeline


def of(pipeline: Pipeline) -> Dependence:
    """What lies between the estimated parameters and one simulation's statistics."""
    return _analysed(compiling.signature(pipeline), jnp.result_type(float))[0]


def solves_in_simulate(pipeline: Pipeline) -> bool:
    """Whether the simulator has a loop that depends on the parameters and on no draw."""
    params, draws = _analysed(compiling.signature(pipeline), jnp.result_type(float))
    return bool(params.loops - draws.loops)


@functools.lru_cache(maxsize=256)
@settings.numpy_rules()
def _analysed(signature: PyTree, precision: Hashable) -> list[Dependence]:
    structure, shapes = signature
    arrays = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind)) for shape, kind in shapes
    ]

    def draw(arrays: list[Array]) -> PyTree:
        simulator = compiling.join(arrays, structure).simulator
        draws = simulator.draw(jnp.zeros(4, jnp.uint32), jnp.zeros(1, jnp.uint32))
        return jax.tree.map(lambda stacked: stacked[0], draws)

    def statistics(free: Array, draws: PyTree, arrays: list[Array]) -> Array:
        pipeline = compiling.join(arrays, structure)
        beta = jnp.zeros(len(pipeline.auxiliary.labels.names))
        return pipeline.statistics(pipeline.simulator.params(free), beta, 1.0, draws, False)

    free = jax.ShapeDtypeStruct(
        (len(compiling.join(arrays, structure).simulator.layout.free),), precision
    )
    return analyse(statistics, free, jax.eval_shape(draw, arrays), arrays, count=2)
