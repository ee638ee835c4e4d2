"""Which traced equations treat each unit by itself, and running those on only some of the units.

The units are the last axis of the data. In traced code they are found by size: an array has them
if just one of its axes is a multiple of their number, and that axis runs through them in turn.
A chance match does no harm, since every equation is checked.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core
from jaxtyping import Array

_ELEMENTWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "rem", "max", "min", "abs", "sign", "clamp"),
    *("floor", "ceil", "round", "integer_pow", "square", "sqrt", "rsqrt", "pow", "logistic"),
    *("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "erf", "erfc", "erf_inv", "lgamma"),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "xor", "not", "select_n"),
    *("convert_element_type", "stop_gradient", "copy"),
}
# If the units' axis comes out of one of these as long as it went in, it was left alone.
_AROUND = {
    *("squeeze", "transpose", "concatenate", "stack", "unstack", "dot_general", "argmax", "argmin"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or"),
}
_ALONG = {"cumsum": "axis", "cummax": "axis", "split": "axis", "iota": "dimension"}
_SHAPES = "shape", "new_sizes", "limit_indices", "slice_sizes"  # parameters that hold lengths


@dataclasses.dataclass(frozen=True)
class Units:
    """The units of a traced program, of which there are `count`."""

    count: int

    def axes(self, atom: Any) -> list[int]:
        """The axes of a variable or an array that may be the units'."""
        shape = getattr(atom, "aval", atom).shape
        return [axis for axis, size in enumerate(shape) if size and size % self.count == 0]

    def touched(self, equation: Any) -> bool:
        """Whether the units are in any operand or result."""
        return any(map(self.axes, (*equation.invars, *equation.outvars)))

    def summed(self, equation: Any) -> bool:
        """Whether the result is a sum of one term for each unit."""
        adds = equation.primitive.name in ("reduce_sum", "dot_general")
        through = all(len(self.axes(operand)) == 1 for operand in equation.invars)
        return adds and through and not self.axes(equation.outvars[0])

    def apart(self, equation: Any) -> bool:
        """Whether each unit's results depend on no other unit, nor on the unit's position."""
        name, params, atoms = equation.primitive.name, equation.params, equation.invars
        found = [(v.aval.shape, self.axes(v)) for v in (*atoms, *equation.outvars) if self.axes(v)]
        if not found:
            return not any(True for _ in core.jaxprs_in_params(params))
        if any(len(axes) > 1 for _, axes in found):
            return False
        if name == "scan":
            body = params["jaxpr"].jaxpr
            closed = not any(map(self.axes, body.constvars)) and params["length"] % self.count
            return bool(closed) and all(map(self.apart, body.eqns))
        if not all(map(self.axes, equation.outvars)):
            return False
        axis = found[0][1][0]
        if name == "reshape":  # The stride from one unit to the next must stay the same.
            strides = {math.prod(shape[at + 1 :]) for shape, (at,) in found}
            return len(found) == 2 and len(strides) == 1 and params["dimensions"] is None
        if len({shape[at] for shape, (at,) in found}) > 1:
            return False
        if name in _ALONG:
            return params[_ALONG[name]] != axis
        if name in ("slice", "dynamic_slice"):
            return len(found) == 2 and found[1][1] == [axis]
        if name == "pad":
            return not any(params["padding_config"][axis]) and bool(self.axes(atoms[0]))
        if name == "gather":  # Whole rows by a common index, or a common table by each unit's.
            whole = self.axes(atoms[0]) and params["slice_sizes"][axis] == found[0][0][axis]
            return len(found) == 2 and bool(whole or self.axes(atoms[1]))
        if name in ("broadcast_in_dim", *_ELEMENTWISE):
            return True
        joins = name in ("concatenate", "stack")
        return name in _AROUND and len(found) > len(equation.outvars) + (len(atoms) - 1) * joins

    def cut(self, value: Array, first: Any, size: int) -> Array:
        """The part of `value` that belongs to `size` units from the `first` on."""
        for axis in self.axes(value):
            shape = value.shape
            value = value.reshape(*shape[:axis], -1, self.count, *shape[axis + 1 :])
            value = jax.lax.dynamic_slice_in_dim(value, first, size, axis + 1)
            value = value.reshape(self._shrunk(shape, size))
        return value

    def run(self, equations: Sequence[Any], values: dict[Any, Any], wanted: Any, size: int) -> Any:
        """The `wanted` variables for `size` units, from `values` that were `cut` to that size."""
        values = dict(values)

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

        for equation in equations:
            params = dict(equation.params)
            if self.touched(equation):
                params |= {k: self._shrunk(params[k], size) for k in _SHAPES if k in params}
                if equation.primitive.name == "scan":
                    params["jaxpr"] = self._body(params["jaxpr"], size)
            results = equation.primitive.bind(*read(equation.invars), **params)
            several = equation.primitive.multiple_results
            values.update(zip(equation.outvars, results if several else [results], strict=True))
        return read(wanted)

    def _body(self, closed: Any, size: int) -> Any:
        body = closed.jaxpr

        def shrunk(*arguments: Array) -> Any:
            given = zip((*body.constvars, *body.invars), (*closed.consts, *arguments), strict=True)
            return self.run(body.eqns, dict(given), body.outvars, size)

        shapes = (v.aval.update(shape=self._shrunk(v.aval.shape, size)) for v in body.invars)
        return jax.make_jaxpr(shrunk)(*shapes)

    def _shrunk(self, shape: Sequence[int], size: int) -> tuple[int, ...]:
        return tuple(n // self.count * size if n % self.count == 0 else n for n in shape)
