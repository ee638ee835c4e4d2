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
    return _analysed(compiling.signature(pipeline), jnp.result_type(float))


@functools.lru_cache(maxsize=256)
@settings.numpy_rules()
def _analysed(signature: PyTree, precision: Hashable) -> Dependence:
    structure, shapes = signature
    arrays = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(kind)) for shape, kind in shapes
    ]

    def statistics(free: Array, arrays: list[Array]) -> Array:
        pipeline = compiling.join(arrays, structure)
        simulator, beta = pipeline.simulator, jnp.zeros(len(pipeline.auxiliary.labels.names))
        draws = simulator.draw(jnp.zeros(4, jnp.uint32), jnp.zeros(1, jnp.uint32))
        one = jax.tree.map(lambda draw: draw[0], draws)
        return pipeline.statistics(simulator.params(free), beta, 1.0, one, False)

    free = compiling.join(arrays, structure).simulator.layout.free
    return analyse(statistics, jax.ShapeDtypeStruct((len(free),), precision), arrays)
