"""Reading from traced code whether autodiff gives the slope of a simulated mean."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxii._backend.rewriting.program import (
    MISSING,
    Atom,
    Equation,
    Jaxpr,
    inner,
    is_literal,
    primitives,
)

SCOPE = "differentiable"  # Code in a `jax.named_scope` of this name vouches for its derivative.
SOLVING = "solve_model"
# JAX's own functions that branch inside, and yet are continuous with a right derivative.
_CONTINUOUS = (
    "scipy/special",
    "stats/norm",
    "stats/logistic",
    "ops/special",
    "nn/functions",
    "linalg",
)
_JUMPS = {"eq", "ne", "lt", "le", "gt", "ge", "eq_to", "lt_to", "le_to", "argmax", "argmin"}
_JUMPS |= {"floor", "ceil", "round", "sign", "rem", "sort", "top_k", "stop_gradient"}
_UNDIFFERENTIATED = {"pure_callback", "io_callback"}


@dataclasses.dataclass
class Dependence:
    """How a function depends on one of its arguments.

    Attributes:
        jumps: It compares, sorts or rounds something that the argument moves.
        reverse_only: It passes through a `custom_vjp`, which has no forward mode.
        opaque: It passes through a callback, which has no derivative at all.
        loops: The ids of the loops that it reaches, outside a model's `solve`.
    """

    jumps: bool = False
    reverse_only: bool = False
    opaque: bool = False
    loops: set[int] = dataclasses.field(default_factory=set)


def analyse(function: Callable[..., PyTree], *arguments: PyTree, count: int) -> list[Dependence]:
    """Trace `function`, and follow what each of its first `count` arguments moves."""
    jaxpr, found = jax.make_jaxpr(function)(*arguments).jaxpr, [Dependence() for _ in range(count)]
    owners = [place for place, tree in enumerate(arguments) for _ in jax.tree.leaves(tree)]
    for place, own in enumerate(found):
        try:
            _follow(jaxpr, [owner == place for owner in owners], own)
        except MISSING:
            own.jumps = True
    return found


def _continuous(equation: Equation) -> bool:
    """Whether a comparison is a test for NaN, or lies inside one of JAX's continuous functions."""
    if len(equation.invars) == 2 and equation.invars[0] is equation.invars[1]:
        return True
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        path = frame.file_name.replace("\\", "/")
        if "/jax/" not in path:
            return False
        if frame.function_name == "_interp" or any(part in path for part in _CONTINUOUS):
            return True
    return False


def _follow(jaxpr: Jaxpr, moved: Sequence[bool], found: Dependence) -> list[bool]:
    """Which results move, given which arguments do."""
    moving = {variable for variable, moves in zip(jaxpr.invars, moved, strict=True) if moves}

    def flags(atoms: Sequence[Atom]) -> list[bool]:
        return [not is_literal(atom) and atom in moving for atom in atoms]

    for equation in jaxpr.eqns:
        if any(operands := flags(equation.invars)):
            loops = set(found.loops)
            results = _step(equation, operands, found)
            if SOLVING in str(equation.source_info.name_stack):  # A loop's body has no such name.
                found.loops = loops
            moving.update(v for v, moves in zip(equation.outvars, results, strict=True) if moves)
    return flags(jaxpr.outvars)


def _step(equation: Equation, moved: list[bool], found: Dependence) -> list[bool]:
    name, params, called = equation.primitive.name, equation.params, inner(equation)
    real = [jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars]
    if not {"while", "scan"}.isdisjoint(primitives(equation)):
        found.loops.add(id(equation))
    if name == "custom_jvp_call" or SCOPE in str(equation.source_info.name_stack):
        return real
    found.reverse_only |= name == "custom_vjp_call"
    found.opaque |= name in _UNDIFFERENTIATED
    truncates = name == "convert_element_type" and not real[0]
    if (name in _JUMPS or truncates) and not found.jumps:
        found.jumps = not _continuous(equation)
    if name == "cond":
        return [
            any(flags)
            for flags in zip(*(_follow(c, moved[1:], found) for c in called), strict=True)
        ]
    if name == "scan":
        return _loop(called[0], moved, params["num_consts"], params["num_carry"], found)
    if name == "while":
        tested, first = params["cond_nconsts"], params["body_nconsts"]
        carried = _loop(params["body_jaxpr"].jaxpr, moved[tested:], first, len(real), found)
        _follow(params["cond_jaxpr"].jaxpr, moved[:tested] + carried, found)
        return carried
    if len(called) == 1 and len(called[0].invars) == len(moved) and name != "custom_vjp_call":
        results = _follow(called[0], moved, found)
        return results if len(results) == len(real) else real
    return real


def _loop(
    body: Jaxpr, moved: list[bool], first: int, carried: int, found: Dependence
) -> list[bool]:
    """Follow a loop's body until no more of its state starts to move."""
    while True:
        results, state = _follow(body, moved, found), moved[first : first + carried]
        grown = [old or new for old, new in zip(state, results, strict=False)]
        if grown == state:
            return state + results[carried:]
        moved = moved[:first] + grown + moved[first + carried :]
