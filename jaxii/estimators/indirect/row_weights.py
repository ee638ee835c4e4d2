"""Checking that a simulator's `Weighted` rows leave the covariates as they are in the data."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii._backend import compiling
from jaxii.errors import EstimationWarning, SimulationWarning
from jaxii.estimators.indirect.design import Design
from jaxii.simulation.simulator import Simulator

_SIMULATIONS = 32
_UNEVEN = 0.05  # the spread of the rows' mean weights, over their mean, that starts to matter


def warnings(design: Design, stream: np.ndarray, point: np.ndarray) -> list[EstimationWarning]:
    """A warning if some rows get more weight than others, on average over their draws.

    The data's rows have been selected once already, so such weights would select them twice.
    """
    structural = design.structural
    users = structural.function.frozen.traces.foreign
    if not (structural.traits.weighted and users) or design.data.targets is not None:
        return []
    simulator = design.pipeline.simulator
    used = structural.reader.used & (simulator.data.weights > 0)
    each = compiling.call(_totals, simulator, stream, point)[:, used] / simulator.data.weights[used]
    means = each.mean(0)
    # Each row's part of the variance of the means, less what its own few draws add to that.
    parts = np.square(means - means.mean()) - each.var(0, ddof=1) / _SIMULATIONS
    chance = 5 * parts.std() / np.sqrt(len(parts))
    if not parts.mean() > max((_UNEVEN * means.mean()) ** 2, chance):
        return []
    spread = np.sqrt(parts.mean()) / means.mean()
    text = (
        f"The simulator's weights have means that differ by {spread:.0%} from row to row. Its "
        "samples then have other covariates than the data, which biases the estimates. Divide each "
        "row's weights by their mean: under truncation, by the chance that the row is seen."
    )
    return [SimulationWarning(text)]


def _totals(simulator: Simulator, stream: Array, point: Array) -> Array:
    """Each cell's weight, summed over its copies, in each of some exact simulations."""
    params, shape = simulator.params(point), simulator.data.shape

    def one(index: Array) -> Array:
        draws = jax.tree.map(lambda draw: draw[0], simulator.draw(stream, index[None]))
        return simulator.run(params, draws, 0.0).weights.reshape(-1, *shape).sum(0)

    return jax.lax.map(one, jnp.arange(_SIMULATIONS, dtype=jnp.uint32))
