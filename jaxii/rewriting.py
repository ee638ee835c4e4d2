"""Two rewritings of a traced function that XLA does not make on a CPU, for speed alone."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

# These are worth keeping. Elementwise work is cheaper to repeat, fused, than to store and reload.
_COSTLY = {
    "dot_general",
    "while",
    "scan",
    "cholesky",
    "lu",
    "triangular_solve",
    "reduce_sum",
    "sort",
}


def hoisted(body: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """`body`, with the costly work that ignores its argument done now.

    A simulator is written for one sample, so it holds work that all simulations share: a product
    of covariates, say, or the solution of a dynamic program. `example` gives the argument's shapes.
    """
    traced, shapes = jax.make_jaxpr(body, return_shape=True)(example)
    jaxpr = traced.jaxpr
    varying, shared, rest, kept = set(jaxpr.invars), [], [], []
    for equation in jaxpr.eqns:
        inputs = (v for v in equation.invars if not isinstance(v, core.Literal))
        if equation.effects or not varying.isdisjoint(inputs):
            varying.update(equation.outvars)
            rest.append(equation)
        elif any(name in _COSTLY for name in _primitives(equation)):
            shared.append(equation)
            kept += [v for v in equation.outvars if type(v) is core.Var]
        else:
            shared.append(equation)
            rest.append(equation)

    def part(equations: list[Any], inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
        made = jaxpr.replace(eqns=equations, invars=inputs, outvars=outputs)
        return core.jaxpr_as_fun(core.ClosedJaxpr(made, traced.consts))

    values, finish = part(shared, [], kept)(), part(rest, [*kept, *jaxpr.invars], jaxpr.outvars)
    structure = jax.tree.structure(shapes)
    return lambda argument: jax.tree.unflatten(
        structure, finish(*values, *jax.tree.leaves(argument))
    )


def _primitives(equation: Any) -> Iterator[str]:
    yield equation.primitive.name
    for inner in core.jaxprs_in_params(equation.params):
        for one in inner.eqns:
            yield from _primitives(one)


def substituted(body: Callable[[], Any], name: str, replacement: Callable[[Any], Any]) -> Any:
    """The result of `body`, with the jitted `replacement` for the float64 primitive `name`."""

    def swap(closed: Any) -> Any:
        equations = []
        for equation in closed.jaxpr.eqns:
            operand = equation.invars[0].aval if equation.invars else None
            if equation.primitive.name == name and operand.dtype == np.float64:  # type: ignore[union-attr]
                (call,) = jax.make_jaxpr(replacement)(operand).jaxpr.eqns
                equation = call.replace(invars=equation.invars, outvars=equation.outvars)
            elif equation.primitive.name == "jit" and name in _primitives(equation):
                inner = swap(equation.params["jaxpr"])
                equation = equation.replace(params=equation.params | {"jaxpr": inner})
            equations.append(equation)
        return core.ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)

    traced, shapes = jax.make_jaxpr(body, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(swap(traced))())
