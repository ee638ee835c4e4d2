"""A traced function as one flat list of equations, any part of which can be run."""

import copy
import dataclasses
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jaxtyping import PyTree

# Calls, and where each keeps its function. Derivative rules go, so differentiate before tracing.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
UNFUSED = "unfused"  # the name of a function that is to stay a call
# JAX's own classes are not imported by name, since a release may move them.
Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any
Atom: TypeAlias = Any  # a variable or a literal
# A rule takes an equation, and whether it is inside a loop.
Rule = Callable[[Equation, bool], Callable[..., PyTree] | None]
# What a rewrite raises when JAX's internals are not as it expects. The plain program then runs.
MISSING = (AttributeError, ImportError, KeyError, TypeError)


@dataclasses.dataclass(frozen=True)
class Program:
    """A closed jaxpr without calls, and the pytree of its outputs."""

    closed: Jaxpr
    outputs: PyTree

    @classmethod
    def trace(
        cls, function: Callable[..., PyTree], *examples: PyTree, rule: Rule | None = None
    ) -> "Program":
        """Trace `function`. A `rule` gives, for some equations, a function to call instead."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        closed = _flattened(closed, rule or _no_rule, False)
        return cls(closed, jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars))

    @property
    def inputs(self) -> list[Atom]:
        """The variables of the arguments."""
        return list(self.closed.jaxpr.invars)

    def needed(
        self, outputs: PyTree, given: Sequence[Atom] = (), effects: bool = True
    ) -> list[Equation]:
        """The equations that lead from `given` to `outputs`, and those that have `effects`."""
        known, found = set(given), []
        wanted = set(variables(jax.tree.leaves(outputs))) - known
        for equation in reversed(self.closed.jaxpr.eqns):
            if (effects and equation.effects) or not wanted.isdisjoint(equation.outvars):
                wanted.update(v for v in variables(equation.invars) if v not in known)
                found.append(equation)
        return found[::-1]

    def run(
        self, outputs: PyTree, given: Sequence[Atom], values: PyTree, effects: bool = True
    ) -> PyTree:
        """The values of a pytree of `outputs`, from the `values` of the variables `given`."""
        leaves, structure = jax.tree.flatten(outputs)
        jaxpr = self.closed.jaxpr.replace(
            eqns=self.needed(leaves, given, effects), invars=list(given), outvars=leaves
        )
        closed = type(self.closed)(jaxpr, self.closed.consts)
        return jax.tree.unflatten(structure, evaluate(closed, values))


def evaluate(closed: Jaxpr, values: PyTree) -> list[jax.Array]:
    """Run traced code. JAX has two functions for that, and either will do."""
    if hasattr(jax.core, "eval_jaxpr"):
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *values)
    return importlib.import_module("jax.extend.core").jaxpr_as_fun(closed)(*values)


def is_literal(atom: Atom) -> bool:
    """Whether `atom` is a constant written into an equation."""
    return hasattr(atom, "val")


def inner(equation: Equation) -> list[Jaxpr]:
    """The functions that an equation calls, such as a loop's body."""
    values = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
    found = (part for parts in values for part in parts if hasattr(part, "eqns"))
    return [getattr(part, "jaxpr", part) for part in found]


def primitives(equation: Equation) -> Iterator[str]:
    """The name of an equation's operation, and of all that it calls."""
    yield equation.primitive.name
    for called in inner(equation):
        for one in called.eqns:
            yield from primitives(one)


def variables(atoms: Sequence[Atom]) -> list[Atom]:
    """Those of `atoms` that are not literals."""
    return [atom for atom in atoms if not is_literal(atom)]


def _no_rule(equation: Equation, looped: bool) -> None:
    return None


def _flattened(closed: Jaxpr, rule: Rule, looped: bool) -> Jaxpr:
    equations, constants = [], {}

    def splice(called: Jaxpr, arguments: Sequence[Atom], rule: Rule) -> list[Atom]:
        # JAX caches traces, so one function can appear twice. Each copy gets its own variables.
        jaxpr = called.jaxpr
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, called.consts, strict=True):
            names[variable] = copy.copy(variable)
            constants[names[variable]] = value

        def renamed(atoms: Sequence[Atom]) -> list[Atom]:
            return [atom if is_literal(atom) else names[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            inputs, name = renamed(equation.invars), equation.primitive.name
            if name in _CALLS and equation.params.get("name") != UNFUSED:
                outputs = splice(equation.params[_CALLS[name]], inputs, rule)
            elif replacement := rule(equation, looped):
                traced = jax.make_jaxpr(replacement)(*(atom.aval for atom in inputs))
                outputs = splice(traced, inputs, _no_rule)
            else:
                outputs = [copy.copy(variable) for variable in equation.outvars]
                params = equation.params | _loop_bodies(equation, rule)
                equations.append(equation.replace(invars=inputs, outvars=outputs, params=params))
            names.update(zip(equation.outvars, outputs, strict=True))
        return renamed(jaxpr.outvars)

    outputs = splice(closed, closed.jaxpr.invars, rule)
    jaxpr = closed.jaxpr.replace(constvars=list(constants), eqns=equations, outvars=outputs)
    return type(closed)(jaxpr, list(constants.values()))


def _loop_bodies(equation: Equation, rule: Rule) -> dict[str, Jaxpr]:
    name = {"scan": "jaxpr", "while": "body_jaxpr"}.get(equation.primitive.name)
    return {} if name is None else {name: _flattened(equation.params[name], rule, True)}
