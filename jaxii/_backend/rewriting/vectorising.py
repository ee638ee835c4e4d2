"""Replacing operations that XLA runs one number at a time by ones that it vectorises."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from jaxii._backend.rewriting import elementary, products
from jaxii._backend.rewriting.program import MISSING, Equation, Program, Rule, evaluate

_FEWEST = 1000  # elements that repay the longer compilation
_SHORT = 4  # terms in a reduction
_LOGS = {"log": elementary.log, "log1p": elementary.log1p}
_REDUCTIONS = {"reduce_sum": jax.lax.add, "reduce_max": jax.lax.max}


def call(
    function: Callable[..., PyTree],
    *arguments: PyTree,
    on_cpu: bool = True,
    reductions: bool = False,
) -> PyTree:
    """The result of `function`, with those replacements. Most are needed only `on_cpu`.

    With `reductions`, which says that XLA vectorises them, they replace small matrix products.
    That repays the longer compilation only inside a loop.
    """

    def rule(equation: Equation, looped: bool) -> Callable[..., PyTree] | None:
        # Gamma draws underlie t, beta, χ² and Dirichlet ones. With any key but its default, JAX
        # makes them in a loop over the elements.
        if equation.primitive.name == "random_gamma":
            looping = functools.partial(equation.primitive.impl, **equation.params)
            return functools.partial(_rewritten, _side_by_side, looping)
        if reductions and looped and products.applies(equation):
            return functools.partial(products.inner, equation)
        return _replacement(equation) if on_cpu else None

    return _rewritten(rule, function, *arguments)


def _rewritten(rule: Rule, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    with contextlib.suppress(*MISSING):
        program = Program.trace(function, *arguments, rule=rule)
        return program.run(program.outputs, program.inputs, jax.tree.leaves(arguments))
    return function(*arguments)


def _side_by_side(equation: Equation, looped: bool) -> Callable[..., PyTree] | None:
    """All the rounds at once of a loop that carries nothing from one to the next."""
    if equation.primitive.name != "scan" or equation.params["num_carry"]:
        return None
    body, shared = equation.params["jaxpr"], equation.params["num_consts"]
    axes = [None] * shared + [0] * (len(equation.invars) - shared)
    return jax.vmap(lambda *values: evaluate(body, values), tuple(axes))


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
