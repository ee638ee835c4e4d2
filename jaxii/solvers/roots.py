"""The loop of every solver inside JAX, and the derivative of the root that it finds."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

State = TypeVar("State")
Find = Callable[[PyTree], Array]
Residual = Callable[[Array, PyTree], Array]
Inverse = Callable[[Array, PyTree, Array], Array]


def iterate(
    advance: Callable[[State, Array], tuple[State, Array]], start: State, most: int
) -> tuple[State, Array]:
    """Repeat `advance(state, count)`, which also says whether it is done, at `most` so many times.

    Returns the last state and its verdict.
    """

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, done = advance(carry[0], carry[2])
        return state, done, carry[2] + 1

    with jax.named_scope("differentiable"):  # Derivatives come from the equation, not the loop.
        first = start, jnp.array(False), jnp.array(0)
        return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < most), step, first)[:2]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def root(find: Find, residual: Residual, inverse: Inverse, given: PyTree) -> Array:
    """The x = `find(given)` at which `residual(x, given)` is zero, with implicit derivatives.

    `inverse(x, given, error)` divides `error` by the residual's Jacobian in x. Unlike
    `jax.lax.custom_root`, this lets a solver use the structure of that Jacobian, and it
    differentiates only those arrays of `given` that move.
    """
    return find(given)


@functools.partial(root.defjvp, symbolic_zeros=True)
def _implicit(
    find: Find, residual: Residual, inverse: Inverse, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    solution = root(find, residual, inverse, *primals)
    (leaves, structure), changes = jax.tree.flatten(*primals), jax.tree.leaves(tangents)
    moving = {i: c for i, c in enumerate(changes) if not isinstance(c, SymbolicZero)}

    def moved(some: dict[int, Array]) -> Array:
        mixed = [some.get(i, leaf) for i, leaf in enumerate(leaves)]
        return residual(solution, jax.tree.unflatten(structure, mixed))

    error = jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))[1]
    return solution, -inverse(solution, primals[0], error)
