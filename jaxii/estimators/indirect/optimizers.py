"""Minimising the criterion with any optax transformation."""

import contextlib
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxii import _settings as settings
from jaxii.errors import Error, OptionError
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.options import Optimizer
from jaxii.estimators.indirect.traced import Traced
from jaxii.params import constrain, unconstrain
from jaxii.solvers import trust_region
from jaxii.solvers.trust_region import Solution, Solver

State = tuple[PyTree, PyTree]  # the parameters on the real line, and the optimiser's own state
_BETWEEN_CHECKS = 10
_MOST_STEPS = 2000


def descend(criterion: Criterion, solver: Solver, start: np.ndarray) -> Solution:
    """Take the optimiser's steps until the first-order condition holds, for one data set.

    The optimiser sees the criterion per observation, with bounds mapped onto the real line. The
    `solver` takes no step, and only judges where it has got to.
    """
    stage, tolerance = criterion.stage, max(solver.tolerance, trust_region.tolerances()[1] / 4)
    paths = []
    design, bounds = criterion.design, criterion.design.space.bounds
    optimizer, cells = design.estimator.optimizer, jnp.asarray(design.cells)
    objective, raw = Traced.of(criterion), unconstrain(jnp.asarray(start[0]), *bounds)
    limit, taken = _MOST_STEPS if stage.steps is None else stage.steps, 0
    assert optimizer is not None
    with _explained():
        state = _begin(optimizer, raw)
    while True:
        point = np.asarray(constrain(_point(state[0]), *bounds), float)[None]
        found = solver.minimise(point, steps=0)
        paths.append(found.path)
        criterion.evaluator.bar.set_postfix_str(f"{found.gap[0]:.2g} s.e. to go", refresh=False)
        if not found.gap[0] > tolerance or taken == limit:
            return found._replace(iterations=np.array([taken]), path=np.concatenate(paths, 1))
        count = min(_BETWEEN_CHECKS, limit - taken)
        with _explained():
            state = _steps(objective, optimizer, bounds, cells, state, jnp.asarray(count))
        taken += count


def trial_steps(optimizer: Optimizer | None) -> Array | None:
    """Where two steps take an optimiser on a fixed parabola, which tells it from others."""
    if optimizer is None:
        return None
    with _explained():
        state = _begin(optimizer, jnp.ones(2))
        for _ in range(2):
            state = _step(optimizer, lambda point: jnp.sum(jnp.arange(1.0, 3.0) * point**2), state)
    return _point(state[0])


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise OptionError(
            f"The optimizer failed with {type(error).__name__}: {str(error).rstrip('.')}. jaxii "
            "gives it a vector of "
            "parameters, their gradient, and value=, grad= and value_fn=, or obj_fn=, or grad_fn=. "
            "If it "
            "needs more, wrap its update to supply that, or use optax.adam or optax.lbfgs."
        ) from error


def _begin(optimizer: Optimizer, raw: Array) -> State:
    import optax

    if getattr(optimizer.init, "__module__", "").endswith(".lookahead"):
        raw = optax.LookaheadParams.init_synced(raw)  # It keeps a fast and a slow copy.
    return raw, optimizer.init(raw)


def _point(raw: PyTree) -> Array:
    return getattr(raw, "fast", raw)


def _step(optimizer: Optimizer, loss: Callable[[Array], Array], state: State) -> State:
    import optax

    raw, inner = state
    value, slope = jax.value_and_grad(loss)(_point(raw))
    update, errors = optax.with_extra_args_support(optimizer).update, []
    # A transformation needs one of these sets of further arguments, and may refuse the others.
    for extras in (
        {"value": value, "grad": slope, "value_fn": loss},
        {"obj_fn": loss},
        {"grad_fn": lambda point, _: jax.grad(loss)(point)},
    ):
        try:
            change, inner = update(slope, inner, raw, **extras)
        except (TypeError, ValueError) as error:
            errors.append(error)
        else:
            return optax.apply_updates(raw, change), inner
    raise errors[0]


@eqx.filter_jit
@settings.numpy_rules()
def _steps(
    objective: Traced,
    optimizer: Optimizer,
    bounds: tuple[np.ndarray, np.ndarray],
    cells: Array,
    state: State,
    count: Array,
) -> State:
    simulator = objective.pipeline.simulator

    def loss(point: Array) -> Array:
        params = simulator.layout.merge(constrain(point, *bounds), simulator.values)
        return objective.value(params) / cells

    def step(_: Array, state: State) -> State:
        # Some optimisers change the type of their state in the first step, which a loop forbids.
        new = _step(optimizer, loss, state)
        return jax.tree.map(lambda old, one: one.astype(jnp.result_type(old)), state, new)

    return jax.lax.fori_loop(0, count, step, state)
