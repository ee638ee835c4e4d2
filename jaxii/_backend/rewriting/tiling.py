"""Taking a large sample through the cache a tile of units at a time.

Most simulators treat each unit by itself, and most statistics begin with sums over the units.
Where the traced code shows both, the sums are added up over tiles, and every simulation of a batch
passes through one tile before the next is read. Any other code is left as it is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxii._backend.rewriting.program import Program, variables
from jaxii._backend.rewriting.units import Units

_TILE_BYTES = 80_000  # of a tile's largest array. Several must fit in a core's own cache.
_FEWEST_TILES = 4
_SMALLEST_TILE = 128


def summed_first(
    each: Callable[[PyTree], Any], stack: PyTree, count: Any, units: int
) -> tuple[Callable[[PyTree], Any], PyTree]:
    """A function and a stack of arguments that give what `each` does on the first `count` of its.

    The new stack holds the sums over the `units`, and the new function does what comes after them.
    """
    if units < _FEWEST_TILES * _SMALLEST_TILE:
        return each, stack
    program, over = Program.trace(each, jax.tree.map(lambda d: d[0], stack)), Units(units)
    sums, equations, leaves = _plan(program, over)
    made = [v.aval for equation in equations for v in equation.outvars if over.axes(v)]
    largest = max((aval.size * aval.dtype.itemsize for aval in made), default=1)
    size = max(_TILE_BYTES * units // largest, _SMALLEST_TILE)
    if units < _FEWEST_TILES * size:
        return each, stack
    # Tiles that come out even spare compiling the last one.
    size = next((n for n in range(size, size // 2, -1) if units % n == 0), size)
    shared, arrays = program.run(leaves, [], []), jax.tree.leaves(stack)

    def add_tile(first: Any, size: int, totals: list[Any]) -> list[Any]:
        common = {v: over.cut(value, first, size) for v, value in zip(leaves, shared, strict=True)}

        def add_one(index: Any, totals: list[Any]) -> list[Any]:
            own = (over.cut(array[index], first, size) for array in arrays)
            given = common | dict(zip(program.inputs, own, strict=True))
            terms = over.run(equations, given, sums, size)
            return [total.at[index].add(term) for total, term in zip(totals, terms, strict=True)]

        return jax.lax.fori_loop(0, count, add_one, totals)

    totals = [jnp.zeros((len(arrays[0]), *v.aval.shape), v.aval.dtype) for v in sums]
    totals = jax.lax.fori_loop(0, units // size, lambda i, t: add_tile(i * size, size, t), totals)
    if units % size:
        totals = add_tile(units - units % size, units % size, totals)

    def rest(argument: PyTree) -> Any:
        return program.run(program.outputs, [*program.inputs, *sums], jax.tree.leaves(argument))

    return rest, (stack, totals)


def _plan(program: Program, over: Units) -> tuple[list[Any], list[Any], list[Any]]:
    """The sums, a tile's equations, and what those read that is the same in all simulations.

    All are empty if a simulation needs its whole sample for anything but such sums.
    """
    varying, early, sums = set(program.inputs), set(program.inputs), []
    for equation in program.needed(program.outputs):
        operands = varying.intersection(variables(equation.invars))
        if equation.effects:
            return [], [], []
        varying.update(equation.outvars if operands else ())
        if operands and operands <= early:
            if over.summed(equation):
                sums += equation.outvars
            elif over.apart(equation):
                early.update(equation.outvars)
    later = [v for equation in program.needed(program.outputs, sums) for v in equation.invars]
    whole = varying.intersection(variables([*later, *jax.tree.leaves(program.outputs)]))
    if any(map(over.axes, whole)) or any(len(over.axes(v)) > 1 for v in program.inputs):
        return [], [], []

    wanted, equations = dict.fromkeys(sums), []
    for equation in reversed(program.needed(sums)):
        read = not wanted.keys().isdisjoint(equation.outvars)
        if read and (
            equation.outvars[0] in varying or (over.touched(equation) and over.apart(equation))
        ):
            equations.append(equation)
            wanted = {v: None for v in wanted if v not in equation.outvars}
            wanted |= dict.fromkeys(variables(equation.invars))
    return sums, equations[::-1], [v for v in wanted if v not in varying]
