"""The fixed point of a contraction, by Anderson's (1965) acceleration of plain iteration."""

import functools
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxii.errors import ModelError, OptionError, check_count, spelled
from jaxii.solvers import roots

Map = Callable[[Array], Array]
_MEMORY = 10  # earlier steps that an extrapolation combines
_FINDERS: dict[str, Callable[..., Array]] = {"reduce_max": jnp.argmax, "reduce_min": jnp.argmin}
_SETBACK = 2.0  # An extrapolation is undone if it multiplies the change by more than this.


class FixedPoint(NamedTuple):
    """What `fixed_point` found.

    Attributes:
        value: The fixed point, in the form of `start`. All of it is NaN unless `converged`.
        converged: Whether `change` came within the tolerance.
        steps: How many times `update` was applied.
        change: The largest relative change that the last of those made.
    """

    value: PyTree
    converged: Array
    steps: Array
    change: Array

    @property
    def status(self) -> str:
        """The outcome in words, for a single result outside `jit`."""
        if self.converged:
            return f"Converged in {self.steps} steps."
        if not np.isfinite(self.change):
            return (
                f"update gave NaN or infinity at step {self.steps}. Look for a state with no "
                "feasible choice, a log or power of a negative number, or iterates that explode."
            )
        return (
            f"After {self.steps} steps update still makes a relative change of {self.change:.1e}. "
            "Check that it is continuous and a contraction, or raise steps= or tolerance=."
        )


@spelled
def fixed_point(
    update: Callable[[PyTree], PyTree],
    start: PyTree,
    *,
    tolerance: float | None = None,
    steps: int = 2000,
) -> FixedPoint:
    """The x at which `update(x)` equals x, such as a value function or a policy.

    The result has `value`, `converged`, `steps`, `change` and `status`. The value is NaN if the
    iteration fails. Its derivatives, in whatever `update` refers to, come from the equation
    x = update(x) and not from the iterations.

    Args:
        update: A JAX function, such as a Bellman operator, whose repetition converges.
        start: The first guess: an array, or any pytree of arrays.
        tolerance: The largest relative change at which to stop. The error left is about this
            over one less the discount factor. The default is 4e-11, and 3e-6 in float32.
        steps: The most times to apply `update`.

    Examples:
        The value of receiving 1 for ever, v = 1 + β·v, and its derivative in β. `jax.grad` turns a
        function into its derivative.

        >>> def value(beta):
        ...     return jaxii.dynamic.fixed_point(lambda v: 1 + beta * v, start=0.0).value
        >>> print(value(0.9).round(3), jax.grad(value)(0.9).round(3))
        10.0 100.0
    """
    if not callable(update) or not any(np.size(leaf) for leaf in jax.tree.leaves(start)):
        raise ModelError("Call fixed_point(update, start) with a function and a first guess.")
    steps, first = check_count("steps", steps), jax.tree.map(lambda x: jnp.asarray(x, float), start)
    flat, unravel = ravel_pytree(first)
    if tolerance is None:
        tolerance = 4e-11 if flat.dtype == np.float64 else 3e-6
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be a small positive number, not {tolerance!r}.")

    def flat_update(x: Array) -> Array:
        new = update(unravel(x))
        shapes, wanted = (jax.tree.map(jnp.shape, tree) for tree in (new, first))
        if shapes != wanted:
            raise ModelError(f"update must keep the shapes of start, {wanted}, but gave {shapes}.")
        return ravel_pytree(new)[0].astype(x.dtype)

    # Tracing turns all that `update` refers to into arguments, which can then be differentiated.
    traced = jax.make_jaxpr(flat_update)(flat)
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(first)])[:-1]

    def residual(x: Array, given: PyTree) -> Array:
        return x - core.jaxpr_as_fun(core.ClosedJaxpr(_by_argmax(traced.jaxpr), given[1]))(x)[0]

    def scale(x: Array) -> Array:
        return jnp.concatenate([_magnitudes(leaf) for leaf in jnp.split(x, ends)])

    def inverse(x: Array, given: PyTree, error: Array) -> Array:
        size, solve = scale(jax.lax.stop_gradient(x)), functools.partial(_linear, tolerance, steps)
        slope = jax.linearize(lambda x: residual(x, given), x)[1]
        return size * jax.lax.custom_linear_solve(
            lambda z: slope(z * size) / size, error / size, solve, solve
        )

    constants = [jnp.asarray(constant) for constant in traced.consts]
    with jax.named_scope("differentiable"):
        guess, held = jax.lax.stop_gradient((flat, constants))
        run = core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, held))
        found, count, change = _anderson(lambda x: run(x)[0], guess, scale, tolerance, steps)
        converged = change <= tolerance
        value = roots.root(lambda given: given[0], residual, inverse, (found, constants))
        value *= jnp.where(converged, 1.0, jnp.nan)
    return FixedPoint(unravel(value), converged, count, change)


def _by_argmax(program: core.Jaxpr) -> core.Jaxpr:
    """The same `program`, with each maximum or minimum over an axis read off at its place.

    JAX differentiates a maximum by finding the elements that equal it. Where a compiler computes
    them twice and rounds differently there are none, and the derivative is NaN.
    """
    equations = []
    for old in program.eqns:
        new, inner = old, old.params.get("jaxpr")
        if old.primitive.name in _FINDERS and len(old.params["axes"]) == 1:
            read = functools.partial(_read_off, _FINDERS[old.primitive.name], *old.params["axes"])
            (call,) = jax.make_jaxpr(jax.jit(read))(old.invars[0].aval).eqns
            new = call.replace(invars=old.invars, outvars=old.outvars)
        elif isinstance(inner, core.ClosedJaxpr):
            new = old.replace(params=old.params | {"jaxpr": inner.map_jaxpr(_by_argmax)})
        equations.append(new)
    return program.replace(eqns=equations)


def _read_off(find: Callable[..., Array], axis: int, values: Array) -> Array:
    return jnp.take_along_axis(values, find(values, axis, keepdims=True), axis).squeeze(axis)


def _magnitudes(x: Array) -> Array:
    """What a change in each element is compared with: its own size plus a typical one.

    A geometric mean is typical even of a value function that plunges near zero consumption.
    """
    logs = jnp.log(jnp.where(x == 0, 1.0, jnp.abs(x)))
    return jnp.abs(x) + jnp.exp(logs.sum() / jnp.maximum(jnp.count_nonzero(x), 1).astype(x.dtype))


def _linear(tolerance: float, steps: int, operator: Map, right: Array) -> Array:
    """Solve a linear system by the same iteration, without forming its matrix."""

    def scale(z: Array) -> Array:
        return jnp.full_like(z, jnp.where(z.any(), jnp.abs(z).max(), 1.0))

    found, _, change = _anderson(lambda z: z - operator(z) + right, right, scale, tolerance, steps)
    return jnp.where(change <= tolerance, found, jnp.nan)


class _State(NamedTuple):
    trial: Array  # where to apply the update next
    image: Array  # the update of the last point that was kept
    move: Array  # that image less that point
    images: Array  # the differences between successive images
    moves: Array  # and between successive moves
    bold: Array  # whether `trial` is an extrapolation
    wait: Array  # the step until which there is to be no extrapolation
    steps: Array
    change: Array


def _anderson(
    update: Map, start: Array, scale: Map, tolerance: float, steps: int
) -> tuple[Array, Array, Array]:
    """The last image, the number of steps, and the last relative change.

    Each trial combines the last few images, with the weights that would best cancel their moves.
    Plain steps take over where that fails, so a contraction converges if given enough of them.
    """
    epsilon, memory = jnp.finfo(start.dtype).eps, min(_MEMORY, len(start))
    dot = functools.partial(jnp.matmul, precision="highest")

    def advance(last: _State, count: Array) -> tuple[_State, Array]:
        image = update(last.trial)
        move, size = image - last.trial, scale(image)
        change = jnp.abs(move / size).max()
        before, after = (jnp.linalg.norm(part / size) for part in (last.move, move))
        undo = last.bold & ~(after <= _SETBACK * before) & ~(change <= tolerance)
        # Extrapolations can stray to where the next plain step is not defined. Then begin again.
        restart = ~undo & ~jnp.isfinite(change) & (count > last.wait)
        images, moves = (
            jnp.where(undo | (count <= last.wait), 0.0, past.at[count % memory].set(now))
            for past, now in ((last.images, image - last.image), (last.moves, move - last.move))
        )
        image = jnp.where(restart, start, jnp.where(undo, last.image, image))
        move, change = (
            jnp.where(undo, last.move, move),
            jnp.where(undo | restart, last.change, change),
        )

        scaled = moves / size
        gram = dot(scaled, scaled.T)
        # Damping these weights affects the speed, and not the point at which the loop stops.
        gram += jnp.diag(jnp.where(gram.diagonal() > 0, 100 * epsilon * gram.diagonal(), 1.0))
        trial = image - dot(jnp.linalg.solve(gram, dot(scaled, move / size)), images)
        # Going against the move would lead to a fixed point from which plain iteration flees.
        forward = dot((trial - image + move) / size, move / size) > 0
        bold = forward & ~undo & ~restart & (last.wait < count) & (count < steps // 2)
        wait = jnp.where(restart, 3 * count + 1, last.wait)
        trial = jnp.where(bold, trial, image)
        now = _State(trial, image, move, images, moves, bold, wait, count + 1, change)
        return now, ~(change > tolerance)

    past, zero = jnp.zeros((memory, len(start)), start.dtype), jnp.array(0)
    first = _State(start, start, start, past, past, zero > 0, zero, zero, jnp.ones_like(start[0]))
    last, _ = roots.iterate(advance, first, steps)
    return last.image, last.steps, last.change
