"""A sample inside JAX: the `data` that simulators and auxiliary functions receive."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxii.frames.expressions import Expression, Read, shifted
from jaxii.numerics.linalg import Numbers


class Design(eqx.Module):
    """The right side of a formula in covariates.

    Attributes:
        names: The name of each column.
        matrix: Shape `(columns, *data.shape)`. Missing cells hold the unit's mean.
        known: Which cells are not missing.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    matrix: Numbers
    known: Numbers


class Sample(eqx.Module):
    """The data as a simulator or a statistic sees them: columns of JAX arrays, by name.

    `data["x"]` has shape `(rows,)`, or `(periods, units)` for a panel.

    A missing cell holds its unit's mean, never NaN, and no statistic uses it.

    Attributes:
        shape: The shape of every column.
        weights: The weight of each row. Weighted simulated rows add a leading axis to this and
            to the outcomes.

    Examples:
        jaxii makes the `Sample`, and passes it to your functions as `data`.

        >>> def simulate(params, draws, data, smooth):
        ...     return {"y": params["b"] * data["x"] + data.lag("x", fill=0.0)}
        >>> model = jaxii.Model(simulate, None, params={"b": 0.0})
        >>> jaxii.simulate(model, {"b": 10.0}, jaxii.TimeSeries({"x": [1, 2, 3]}))["y"].tolist()
        [10.0, 21.0, 32.0]
    """

    columns: dict[str, Numbers]
    masks: dict[str, Numbers]
    designs: dict[str, Design]
    weights: Numbers
    shape: tuple[int, ...] = eqx.field(static=True)
    gates: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def keys(self) -> Iterable[str]:
        """The names of the columns."""
        return self.columns.keys()

    def values(self) -> Iterator[Array]:
        """The columns."""
        return (self[name] for name in self)

    def items(self) -> Iterator[tuple[str, Array]]:
        """The names and the columns."""
        return ((name, self[name]) for name in self)

    def get(self, name: str, default: Numbers = None) -> Numbers:
        """Column `name`, or `default` if the data have none."""
        return self[name] if name in self else default  # noqa: SIM401

    def known(self, name: str) -> Array:
        """Which cells of column `name` were observed."""
        return self.masks[name]

    def lag(self, name: str, k: int = 1, fill: float | None = None) -> Array:
        """Column `name`, `k` periods back. Rows without that value take `fill`, or are not used."""
        return self._lag(self.columns[name], k, fill, ((name, k),))

    def design(self, formula: str) -> Design:
        """The design matrix for the right side of `formula`."""
        return self.designs[formula]

    def linear(self, params: Mapping[str, Numbers], formula: str, prefix: str = "") -> Array:
        """The sum of `formula`'s terms, each times its coefficient `params[prefix + name]`."""
        design = self.design(formula)
        coefficients = [params[prefix + name] for name in design.names]
        if len(coefficients) > 8:
            return jnp.tensordot(jnp.stack(coefficients), design.matrix, 1)
        # A short sum fuses with whatever follows it, where a matrix product cannot.
        parts = (value * column for value, column in zip(coefficients, design.matrix, strict=True))
        return sum(parts, jnp.zeros(self.shape))

    def cov(self, first: str | Array, second: str | Array) -> Array:
        """The weighted covariance of two columns, each given by its name or as an array.

        Its divisor is the total weight, and it pools a panel's units and periods.
        """
        shares = self.weights / self.weights.sum()
        one, other = (self[x] if isinstance(x, str) else x for x in (first, second))
        return (shares * (one - (shares * one).sum()) * (other - (shares * other).sum())).sum()

    def var(self, column: str | Array) -> Array:
        """The weighted variance of a column: `data.cov(column, column)`."""
        return self.cov(column, column)

    def corr(self, first: str | Array, second: str | Array) -> Array:
        """The weighted correlation. `data.corr("y", data.lag("y"))` is an autocorrelation."""
        return self.cov(first, second) / jnp.sqrt(self.var(first) * self.var(second))

    def _lag(self, values: ArrayLike, k: int, fill: float | None, reads: tuple[Read, ...]) -> Array:
        axis = -len(self.shape)
        values = jnp.broadcast_to(values, jnp.broadcast_shapes(jnp.shape(values), self.shape))
        moved = shifted(jnp, values, k, axis)
        if fill is None:
            return moved
        known: Numbers = True
        for name, back in reads:
            known = known & shifted(jnp, self.masks[name], back, axis, False)
        if self.gates:
            moved = fill + _gate(self, reads) * (moved - fill)
        return jnp.where(known, moved, fill)


def replace(
    sample: Sample, columns: Mapping[str, Numbers] | None = None, **fields: PyTree
) -> Sample:
    """A sample with some `columns`, or other `fields`, replaced."""
    return dataclasses.replace(sample, columns={**sample.columns, **(columns or {})}, **fields)


def evaluate(sample: Sample, factor: Expression) -> Array:
    """A formula's `factor`, evaluated in JAX."""
    return jnp.asarray(factor.evaluate(jnp, sample.__getitem__, sample._lag), dtype=float)


def as_seen(sample: Sample, names: Iterable[str], reads: Iterable[Read]) -> Sample:
    """Apply the model's selection to a statistic that mentions `names` and needs `reads`.

    An outcome that is observed only where its gate is 1 restricts the statistic to those rows.
    If the statistic mentions the gate too, it keeps every row and the outcome counts as zero
    where the gate is 0, as in section 5 of Keane and Smith (2003).
    """
    names = set(names)
    gates = {outcome: gate for outcome, gate in sample.gates if outcome in names}
    zeroed = {name: sample[name] * sample[gate] for name, gate in gates.items() if gate in names}
    sample = replace(sample, zeroed, gates=tuple(i for i in gates.items() if i[0] not in zeroed))
    return (
        replace(sample, weights=sample.weights * _gate(sample, reads)) if sample.gates else sample
    )


def each_copy(function: Callable[[Sample], PyTree], sample: Sample) -> PyTree:
    """Apply `function` to each copy of the rows in a weighted sample, or to a plain sample."""
    if sample.weights.ndim == len(sample.shape):
        return function(sample)
    stacked = {k: v for k, v in sample.columns.items() if v.ndim > len(sample.shape)}

    def one(columns: dict[str, Array], weights: Array) -> PyTree:
        full = {name: jnp.broadcast_to(value, sample.shape) for name, value in columns.items()}
        return function(replace(sample, full, weights=weights))

    return jax.vmap(one)(stacked, sample.weights)


def over_copies(function: Callable[[Sample], PyTree], sample: Sample) -> PyTree:
    """The sum of `function` over the copies of the rows in a weighted sample."""
    result = each_copy(function, sample)
    if sample.weights.ndim == len(sample.shape):
        return result
    return jax.tree.map(lambda value: value.sum(0), result)


def _gate(sample: Sample, reads: Iterable[Read]) -> Numbers:
    gates, product = dict(sample.gates), 1.0
    for gate, back in sorted({(gates[name], back) for name, back in reads if name in gates}):
        product = product * sample._lag(sample[gate], back, None, ())  # type: ignore[assignment]
    return product
