"""A traced function as one flat list of equations, any part of which can be run."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

# Calls, and where each keeps its function. Derivative rules go, so differentiate before tracing.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
UNFUSED = "unfused"  # the name of a function that is to stay a call
# A rule takes an equation, and whether it is inside a loop.
Rule = Callable[[Any, bool], Callable[..., Any] | None]


@dataclasses.dataclass(frozen=True)
class Program:
    """A closed jaxpr without calls, and the pytree of its outputs."""

    closed: Any
    outputs: Any

    @classmethod
    def trace(cls, function: Callable[..., Any], *examples: Any, rule: Rule | None = None) -> Any:
        """Trace `function`. A `rule` gives, for some equations, a function to call instead."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        closed = _flattened(closed, rule or _no_rule, False)
        return cls(closed, jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars))

    @property
    def inputs(self) -> list[Any]:
        """The variables of the arguments."""
        return list(self.closed.jaxpr.invars)

    def needed(self, outputs: Any, given: Sequence[Any] = (), effects: bool = True) -> list[Any]:
        """The equations that lead from `given` to `outputs`, and those that have `effects`."""
        known, found = set(given), []
        wanted = set(variables(jax.tree.leaves(outputs))) - known
        for equation in reversed(self.closed.jaxpr.eqns):
            if (effects and equation.effects) or not wanted.isdisjoint(equation.outvars):
                wanted.update(v for v in variables(equation.invars) if v not in known)
                found.append(equation)
        return found[::-1]

    def run(
        self, outputs: Any, given: Sequence[Any], values: Sequence[Any], effects: bool = True
    ) -> Any:
        """The values of a pytree of `outputs`, from the `values` of the variables `given`."""
        leaves, structure = jax.tree.flatten(outputs)
        jaxpr = self.closed.jaxpr.replace(
            eqns=self.needed(leaves, given, effects), invars=list(given), outvars=leaves
        )
        function = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, self.closed.consts))
        return jax.tree.unflatten(structure, function(*values))


def variables(atoms: Sequence[Any]) -> list[Any]:
    """Those of `atoms` that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _no_rule(equation: Any, looped: bool) -> None:
    return None


def _flattened(closed: Any, rule: Rule, looped: bool) -> Any:
    equations, constants = [], {}

    def splice(called: Any, arguments: Sequence[Any], rule: Rule) -> list[Any]:
        # JAX caches traces, so one function can appear twice. Each copy gets its own variables.
        jaxpr = called.jaxpr
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, called.consts, strict=True):
            names[variable] = copy.copy(variable)
            constants[names[variable]] = value

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else names[atom] for atom in atoms]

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
    return core.ClosedJaxpr(jaxpr, list(constants.values()))


def _loop_bodies(equation: Any, rule: Rule) -> dict[str, Any]:
    name = {"scan": "jaxpr", "while": "body_jaxpr"}.get(equation.primitive.name)
    return {} if name is None else {name: _flattened(equation.params[name], rule, True)}
