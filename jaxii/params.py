"""Structural parameters: their declaration, and the flat vector that solvers work on."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, PyTree

from jaxii.errors import ModelError, listing, spelled, unknown

Params = dict[str, Array]
Values = Mapping[str, Any]
Numbers = npt.ArrayLike


class Param(eqx.Module):
    """A parameter with bounds, in natural units.

    Args:
        start: The start value, a number or an array.
        lower: The lower bound, if any. An array gives each element its own.
        upper: The upper bound, if any.
        fixed: True holds the parameter at `start`. An array of booleans holds some elements.
        se: The standard error of a fixed value that was calibrated elsewhere, independently of
            the data. It reaches the standard errors of the estimates.

    Examples:
        The mean is held at 12.3, and the standard deviation is estimated but kept positive:

        >>> def simulate(params, rng, data):
        ...     return {"educ": rng.normal(params["mu"], params["sd"], data.shape)}
        >>> declared = {"mu": jaxii.Param(12.3, fixed=True), "sd": jaxii.Param(1.0, lower=0)}
        >>> model = jaxii.ExternalModel(simulate, params=declared)
        >>> fit = jaxii.estimate(model, jaxii.datasets.mroz(), jaxii.OLS("educ ~ 1"))
        >>> fit.params.round(1).to_dict()
        {'mu': 12.3, 'sd': 2.3}
    """

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fixed: np.ndarray
    se: np.ndarray

    @spelled
    def __init__(
        self,
        start: Numbers,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        fixed: Numbers = False,
        se: Numbers | None = None,
    ):
        try:
            self.start = np.array(start, dtype=float)
            shape = self.start.shape
            self.lower = np.broadcast_to(-np.inf if lower is None else lower, shape).astype(float)
            self.upper = np.broadcast_to(np.inf if upper is None else upper, shape).astype(float)
            self.se = np.broadcast_to(0 if se is None else se, shape).astype(float)
            self.fixed = np.broadcast_to(fixed, shape).astype(bool)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"A parameter needs a numeric start, and bounds of the same shape; got "
                f"start={start!r}, lower={lower!r}, upper={upper!r}."
            ) from error
        if not (np.isfinite(self.se) & (self.se >= 0)).all() or (self.se[~self.fixed] > 0).any():
            raise ModelError(
                f"se={se!r} must be zero or more, and belongs to a parameter with fixed=True."
            )


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each named parameter lies in the flat vector, and which elements are estimated."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    free: tuple[int, ...]

    def slices(self) -> Iterator[tuple[str, tuple[int, ...], slice]]:
        """Each parameter's name, shape and place."""
        first = 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            yield name, shape, slice(first, first + math.prod(shape))
            first += math.prod(shape)

    @property
    def labels(self) -> list[str]:
        """A name for each element, such as `sigma` or `beta[0]`."""
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in itertools.product(*map(range, shape))
        ]

    def unpack(self, vector: PyTree) -> Params:
        """The dict that a simulator receives, from the vector of all elements."""
        return {name: vector[place].reshape(shape) for name, shape, place in self.slices()}

    def merge(self, free: ArrayLike, values: ArrayLike) -> Params:
        """The dict of parameters, with `free` in place of the estimated elements of `values`."""
        if len(self.free) == np.shape(values)[0]:
            return self.unpack(free)
        merged = self.unpack(jnp.asarray(values).at[np.array(self.free, int)].set(free))
        # Taking a wholly fixed parameter from `values` spares it a tangent.
        for name, shape, place in self.slices():
            if not any(place.start <= index < place.stop for index in self.free):
                merged[name] = jnp.asarray(values)[place].reshape(shape)
        return merged


@dataclasses.dataclass(frozen=True)
class Space:
    """All parameters of a model on the host: a layout, values, bounds and calibration errors."""

    layout: Layout
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    errors: np.ndarray

    @classmethod
    def declare(cls, declared: Values) -> "Space":
        """Flatten a dict of numbers, arrays and `Param`s."""
        params = declare(declared)

        def flat(field: str) -> np.ndarray:
            return np.concatenate([getattr(param, field).ravel() for param in params.values()])

        layout = Layout(
            tuple(params),
            tuple(param.start.shape for param in params.values()),
            tuple(np.flatnonzero(~flat("fixed")).tolist()),
        )
        return cls(layout, flat("start"), flat("lower"), flat("upper"), flat("se"))

    @property
    def free(self) -> np.ndarray:
        """The positions of the estimated elements."""
        return np.array(self.layout.free, dtype=int)

    @property
    def free_labels(self) -> list[str]:
        """The names of the estimated elements."""
        labels = self.layout.labels
        return [labels[index] for index in self.layout.free]

    def assign(self, values: Values | None, *, fix: bool = False, every: bool = False) -> "Space":
        """Set `values` by name or by element label. `fix` holds them; `every` demands them all."""
        vector, given = self.values.copy(), np.zeros(len(self.values), bool)
        if values is not None and not hasattr(values, "items"):
            raise ModelError(f"Give parameter values as a dict by name, not {values!r}.")
        labels = self.layout.labels
        places = {label: ((), slice(i, i + 1)) for i, label in enumerate(labels)}
        places |= {name: (shape, place) for name, shape, place in self.layout.slices()}  # type: ignore[misc]
        for name, value in () if values is None else values.items():
            if name not in places:
                raise ModelError(unknown("parameter", name, places))
            shape, place = places[name]
            try:
                vector[place] = np.broadcast_to(np.asarray(value, float), shape).ravel()
            except (TypeError, ValueError) as error:
                raise ModelError(
                    f"Parameter {name!r} takes numbers of shape {shape}, not {value!r}."
                ) from error
            given[place] = True
        absent = [index for index in self.layout.free if not given[index]]
        if every and absent:
            raise ModelError(f"Give a value for {listing(labels[i] for i in absent)} as well.")
        layout = dataclasses.replace(self.layout, free=tuple(absent)) if fix else self.layout
        return Space(layout, vector, self.lower, self.upper, self.errors)

    def check(self) -> "Space":
        """Refuse values that are not finite or lie outside their bounds."""
        rows = zip(self.layout.labels, self.values, self.lower, self.upper, strict=True)
        for label, value, lower, upper in rows:
            if not lower < upper:
                raise ModelError(
                    f"Parameter {label!r} has lower bound {lower:g} and upper bound {upper:g}. "
                    "Put the lower below the upper, or hold the parameter with fixed=."
                )
            if not (np.isfinite(value) and lower <= value <= upper):
                raise ModelError(
                    f"Parameter {label!r} is set to {value:g}, outside its bounds "
                    f"[{lower:g}, {upper:g}]. Give it a finite value between them."
                )
        return self

    def interior(self, free: np.ndarray) -> np.ndarray:
        """Move free values that lie on a bound inside it: many models are undefined there."""
        lower, upper = self.bounds
        margin = 0.1 * np.minimum(upper - lower, 1.0)
        return np.where(
            free <= lower, lower + margin, np.where(free >= upper, upper - margin, free)
        )

    def at(self, free: np.ndarray) -> "Space":
        """The same with other values of the estimated elements."""
        return dataclasses.replace(self, values=self.full(free))

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds of the estimated elements."""
        return self.lower[self.free], self.upper[self.free]

    def full(self, free: np.ndarray) -> np.ndarray:
        """The vector of all elements, with `free` in the estimated places."""
        vector = np.tile(self.values, (*free.shape[:-1], 1))
        vector[..., self.free] = free
        return vector


def declare(declared: Values) -> dict[str, Param]:
    """Make a `Param` of each entry of a dict of start values."""
    if not isinstance(declared, Mapping) or not declared:
        raise ModelError(f"params must be a dict of start values by name, not {declared!r}.")
    params = {}
    for name, value in declared.items():
        try:
            params[str(name)] = value if isinstance(value, Param) else Param(value)
        except ModelError as error:
            raise ModelError(f"Parameter {name!r}: {error}") from error
    return params


def constrain(raw: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Map the real line onto the interval between the bounds."""
    below, above, low, high = _finite_bounds(lower, upper)
    grown = jnp.exp(jnp.where(below ^ above, raw, 0.0))
    between = low + (high - low) * (1 + jnp.tanh(raw / 2)) / 2
    return jnp.select([below & above, below, above], [between, low + grown, high - grown], raw)


def unconstrain(value: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The inverse of `constrain`."""
    below, above, low, high = _finite_bounds(lower, upper)
    rise = jnp.log(jnp.where(below, value - low, 1.0))
    fall = jnp.log(jnp.where(above, high - value, 1.0))
    return jnp.select([below, above], [rise - fall, fall], value)


def _finite_bounds(lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array, Array, Array]:
    below, above = jnp.isfinite(lower), jnp.isfinite(upper)
    return below, above, jnp.where(below, lower, 0.0), jnp.where(above, upper, 0.0)
