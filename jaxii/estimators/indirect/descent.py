"""Minimising the criterion with any optax transformation."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.objective import Objective
from jaxii.estimators.indirect.options import Stage
from jaxii.params import constrain, unconstrain
from jaxii.solvers import gauss_newton

_BETWEEN_CHECKS = 10
_MOST_STEPS = 2000


def descend(criterion: Criterion, stage: Stage, start: np.ndarray, tolerance: float) -> Any:
    """Take the optimiser's steps until the first-order condition holds, for a single lane.

    The optimiser sees the criterion per observation, with bounds mapped onto the real line.
    """
    import optax

    setup, space = criterion.setup, criterion.setup.space
    bounds = space.lower[space.free], space.upper[space.free]
    optimizer = _extended(optax.with_extra_args_support, setup.options.optimizer)
    objective, cells = Objective.of(criterion, stage), jnp.asarray(setup.cells)
    raw = unconstrain(jnp.asarray(start[0]), *bounds)
    state, taken = optimizer.init(raw), 0
    limit = _MOST_STEPS if stage.steps is None else stage.steps
    while True:
        point = np.asarray(constrain(raw, *bounds), float)[None]
        found = gauss_newton.minimise(
            lambda at: criterion.local(at, stage), point, bounds, 0.0, steps=0
        )
        criterion.engine.bar.set_postfix_str(f"{found.gap[0]:.2g} s.e. to go", refresh=False)
        if not found.gap[0] > tolerance or taken == limit:
            return found._replace(iterations=np.array([taken]))
        count = min(_BETWEEN_CHECKS, limit - taken)
        raw, state = _steps(objective, optimizer, bounds, cells, raw, state, jnp.asarray(count))
        taken += count


@functools.lru_cache(maxsize=16)
def _extended(extend: Any, optimizer: Any) -> Any:
    return extend(optimizer)  # Cached, because a new wrapper would be compiled anew.


@eqx.filter_jit
def _steps(
    objective: Objective,
    optimizer: Any,
    bounds: Any,
    cells: Array,
    raw: Array,
    state: Any,
    count: Any,
) -> tuple[Array, Any]:
    simulator = objective.pipeline.simulator

    def loss(point: Array) -> Array:
        params = simulator.layout.merge(constrain(point, *bounds), simulator.values)
        return objective.value(params) / cells

    def step(_: Any, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        point, state = carry
        value, slope = jax.value_and_grad(loss)(point)
        update, state = optimizer.update(
            slope, state, point, value=value, grad=slope, value_fn=loss
        )
        return point + update, state

    return jax.lax.fori_loop(0, count, step, (raw, state))
