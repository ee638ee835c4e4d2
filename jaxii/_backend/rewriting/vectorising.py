"""Replacing operations that XLA runs one number at a time on a CPU by ones that it vectorises."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxii._backend.rewriting import elementary, products
from jaxii._backend.rewriting.program import MISSING, Equation, Program

_FEWEST = 1000  # elements that repay the longer compilation
_SHORT = 4  # terms in a reduction
_LOGS = {"log": elementary.log, "log1p": elementary.log1p}
_REDUCTIONS = {"reduce_sum": jax.lax.add, "reduce_max": jax.lax.max}


def call(function: Callable[..., PyTree], *arguments: PyTree, reductions: bool = False) -> PyTree:
    """The result of `function`, with those replacements.

    With `reductions`, which says that XLA vectorises them, they replace small matrix products.
    That repays the longer compilation only inside a loop.
    """

    def rule(equation: Equation, looped: bool) -> Callable[..., PyTree] | None:
        if reductions and looped and products.applies(equation):
            return functools.partial(products.inner, equation)
        return _replacement(equation)

    with contextlib.suppress(*MISSING):
        program = Program.trace(function, *arguments, rule=rule)
        return program.run(program.outputs, program.inputs, jax.tree.leaves(arguments))
    return function(*arguments)


def _replacement(equation: Equation) -> Callable[..., PyTree] | None:
    name = equation.primitive.name
    if name not in ("erf_inv", *_LOGS, *_REDUCTIONS):
        return None
    operand, large = equation.invars[0].aval, equation.outvars[0].aval.size >= _FEWEST
    if name in _REDUCTIONS:
        axes = tuple(equation.params["axes"])
        short = 0 < math.prod(operand.shape[axis] for axis in axes) <= _SHORT
        return functools.partial(_by_terms, _REDUCTIONS[name], axes) if large and short else None
    if operand.dtype != np.float64:
        return None
    return elementary.erf_inv if name == "erf_inv" else _LOGS[name] if large else None


def _by_terms(combine: Callable[..., PyTree], axes: tuple[int, ...], values: PyTree) -> PyTree:
    """A short reduction as elementwise work, which fuses with what comes before and after it."""
    ranges = [range(size) if i in axes else [slice(None)] for i, size in enumerate(values.shape)]
    return functools.reduce(combine, (values[index] for index in itertools.product(*ranges)))
