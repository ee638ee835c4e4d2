"""A model joined to its covariates, and the generation of exact data from it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PyTree

from jaxii._backend import compiling, memory
from jaxii._backend.random import keys
from jaxii.errors import DataError, ModelError, listing, spelled, unknown
from jaxii.frames.reader import Reader, Trace, no_rows
from jaxii.frames.sample import Sample, replace
from jaxii.frames.table import Table, as_table
from jaxii.model import AbstractModel, Weighted
from jaxii.params import Layout, Params, Space, Values
from jaxii.smoothing import Smooth


class Simulator(eqx.Module):
    """The pure functions from keys to draws, and from parameters and draws to a sample."""

    model: AbstractModel
    data: Sample
    values: Any
    layout: Layout = eqx.field(static=True)
    generator: str = eqx.field(static=True)
    sampling: str = eqx.field(static=True, default="independent")

    def draw(self, root: Array, indices: Array) -> PyTree:
        """The shocks of the simulations numbered `indices`, stacked."""

        def one(index: Array) -> PyTree:
            key = keys.simulation_key(root, index, self.generator, self.sampling)
            return self.model.draw(key, self.data)

        with compiling.explained("draw"):
            # The index rides along so that a model without shocks still has an axis to map over.
            return jax.vmap(one)(indices), indices

    def params(self, free: ArrayLike) -> Params:
        """All parameters, first stage included, given the values of the estimated ones."""
        return {**self.layout.merge(free, self.values), **self.model.first_stage(self.data)}

    def run(self, params: Params, draws: PyTree, smoothing: ArrayLike) -> Sample:
        """One simulated sample, from one element of what `draw` returned."""
        data = self.data
        with compiling.explained("The simulator"):
            result = self.model.simulate(params, draws[0], data, Smooth(smoothing))
        outcomes, weights = _checked(result, data.shape)
        weights = data.weights if weights is None else data.weights * weights
        return replace(data, outcomes, weights=weights)

    def generate(self, root: Array, free: Array) -> dict[str, Array]:
        """Exact outcomes, with NaN where the model says that they would not be observed."""
        with compiling.explained("The simulator"):
            made = self.model.generate(self.params(free), keys.key(root, self.generator), self.data)
        outcomes = {name: jnp.asarray(value, dtype=float) for name, value in made.items()}
        for name, gate in self.data.gates:
            outcomes[name] = jnp.where(outcomes[gate] > 0, outcomes[name], jnp.nan)
        return outcomes


@dataclasses.dataclass(frozen=True)
class Traits:
    """What tracing a model revealed.

    Attributes:
        smoothed: It calls `smooth`, so λ matters.
        random: It has draws, so S matters.
        weighted: It returns weighted rows.
        marginal: Outcomes of which it returns each period's distribution, not histories.
        draw_bytes: The size of one simulation's draws.
        sample_bytes: The size of one simulation's outcomes and weights.
    """

    smoothed: bool
    random: bool
    weighted: bool
    marginal: frozenset[str]
    draw_bytes: int
    sample_bytes: int


@dataclasses.dataclass(frozen=True)
class StructuralModel:
    """A model with its covariates read, on the host. More columns may yet be loaded.

    Attributes:
        usable: The cells in which all of the model's covariates are known.
    """

    model: AbstractModel
    space: Space
    reader: Reader
    traits: Traits
    usable: np.ndarray
    generator: str

    def simulator(self, sampling: str = "independent") -> Simulator:
        """The simulator, with all that the reader has loaded so far."""
        space, data = self.space, self.reader.sample()
        return Simulator(self.model, data, space.values, space.layout, self.generator, sampling)

    def generate(self, root: np.ndarray) -> dict[str, np.ndarray]:
        """Exact outcomes at the current values. A cell missing from the data stays missing."""
        space = self.space
        made = compiling.call(Simulator.generate, self.simulator(), root, space.values[space.free])
        outcomes = {}
        for name, values in made.items():
            known = self.usable & self._pattern(name)
            explained = self.traits.weighted or name in self.reader.gates
            if (np.isinf(values) if explained else ~np.isfinite(values))[known].any():
                raise ModelError(
                    f"The simulator returned NaN or infinity in {name!r}. Look for a log, root or "
                    "division out of range at these parameters."
                )
            outcomes[name] = np.where(known, values, np.nan)
        return outcomes

    def _pattern(self, name: str) -> Any:
        table = self.reader.table
        if name not in table:
            return True
        known = table.known(name)
        # A column that is empty, or holds only initial conditions, asks to be filled.
        return known if known.sum(0).max() > table.ordered else True


def prepare(model: AbstractModel, data: Any) -> tuple[Table, Space]:
    """A private table for `data` as the model wants it, and the model's parameters on it."""
    if not isinstance(model, AbstractModel):
        raise ModelError(
            f"The model must be a jaxii.Model or one of jaxii.models, not {model!r}. "
            "The order of arguments is model, then data."
        )
    table = model.prepare(as_table(data))
    return table, Space.declare(model.parameters(table))


def attach(
    model: AbstractModel, table: Table, space: Space, weights: np.ndarray | None = None
) -> StructuralModel:
    """Trace the model to learn what it reads and returns, and mask what it cannot simulate."""
    reader = Reader(table, weights)
    identity = compiling.signature(model), space.layout.names, space.layout.shapes
    try:
        generator, trace = keys.FAST, _trace(model, reader, space, keys.FAST, identity)
    except NotImplementedError:
        generator, trace = keys.PORTABLE, _trace(model, reader, space, keys.PORTABLE, identity)
    draws, outcomes, simulated_weights, calls = trace.result
    traits = Traits(
        smoothed=bool(calls),
        random=bool(jax.tree.leaves(draws)),
        weighted=simulated_weights is not None,
        marginal=frozenset(
            name
            for name, value in outcomes.items()
            if value.ndim > len(table.shape) and value.shape[1] < table.shape[0]
        ),
        draw_bytes=_size(draws),
        sample_bytes=_size((outcomes, simulated_weights)),
    )
    memory.check(
        4 * (traits.draw_bytes + traits.sample_bytes),
        "One simulated sample",
        "Draw fewer shocks for each row, or use fewer rows.",
    )
    reader.outcomes, reader.gates = tuple(outcomes), dict(model.observed_if())
    reader.even &= not traits.weighted and not reader.gates
    for name in (*reader.gates, *reader.gates.values()):
        if name not in outcomes:
            raise ModelError("observed_if: " + unknown("simulated outcome", name, outcomes))
    usable = reader.traced_mask(trace, skip=reader.outcomes)
    if not usable.any():
        raise no_rows(table, trace.reads, "the model")
    _fill_explained(reader)
    return StructuralModel(model, space, reader, traits, usable, generator)


def observe(structural: StructuralModel) -> None:
    """Make the table's outcomes missing where they cannot be simulated."""
    table = structural.reader.table
    observed = [name for name in structural.reader.outcomes if name in table]
    if not observed:
        raise DataError(
            f"The simulator returns {listing(structural.reader.outcomes)}, but the data have no "
            f"such column. Name its outcomes after the observed ones: {listing(table.names, 20)}."
        )
    for name in filter(table.is_numeric, observed):
        if (table.known(name) & ~structural.usable).any():
            table.add(name, np.where(structural.usable, table.numbers(name), np.nan))


@spelled
def simulate(model: AbstractModel, params: Values, data: Any, *, seed: int = 0) -> pd.DataFrame:
    """Generate one data set from a model, with exact outcomes.

    Args:
        model: The structural model.
        params: A value for every parameter, by name. A fit's `.params` will do.
        data: The covariates: a frame, a `Panel` or a `TimeSeries`. If it holds the outcomes
            already, a cell that is missing there stays missing.
        seed: Determines the shocks. They never coincide with those of `estimate`.

    Returns:
        The frame, in its own row order, with the outcome columns added or replaced.
    """
    table, space = prepare(model, data)
    structural = attach(model, table.copy(), space.assign(params, every=True).check())
    return model.to_frame(table, structural.generate(keys.stream(seed, keys.Purpose.DATA)))


def _fill_explained(reader: Reader) -> None:
    """An outcome is not missing at random where its gate is 0: there it is a known zero."""
    table = reader.table
    for name, gate in reader.gates.items():
        if name in table and gate in table:
            passed = table.numbers(gate)
            table.add(name, np.where(passed == 0, 0.0, table.numbers(name) + 0 * passed))


class _Params(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise ModelError("The simulator reads params: " + unknown("parameter", name, self))


class _Watched(Smooth):
    calls: Any = eqx.field(static=True)

    def _slope(self) -> Array:
        self.calls.append(0)
        return super()._slope()


def _trace(model: AbstractModel, reader: Reader, space: Space, generator: str, key: Any) -> Trace:
    def run(data: Sample) -> Any:
        smooth = _Watched(jnp.ones(()), [])
        with compiling.explained("draw"):
            draws = model.draw(keys.key(np.zeros(4, np.uint32), generator), data)
        with compiling.explained("The simulator"):
            params = _Params(space.layout.unpack(jnp.asarray(space.values) + 0))
            params.update(model.first_stage(data))
            result = model.simulate(params, draws, data, smooth)
        return draws, *_checked(result, data.shape), smooth.calls[:1]

    return reader.trace(run, (key, generator))


def _checked(result: Any, shape: tuple[int, ...]) -> tuple[dict[str, Array], Array | None]:
    """A simulator's outcomes and weights, refused unless they fit the data's shape."""
    weights, full = None, shape
    if isinstance(result, Weighted):
        result, weights = result.outcomes, jnp.asarray(result.weights, dtype=float)
        full = (*weights.shape[:1], *shape) if weights.ndim > len(shape) else shape
    if not isinstance(result, Mapping) or not result:
        raise ModelError(
            f"The simulator returned a {type(result).__name__}. Return a dict of outcome columns "
            "by name, such as {'y': y}."
        )
    outcomes = {name: jnp.asarray(value, dtype=float) for name, value in result.items()}
    for name, value in [*outcomes.items(), *([] if weights is None else [("weights", weights)])]:
        fits = value.ndim == len(full) > len(shape) and all(
            size in (1, wanted) for size, wanted in zip(value.shape, full, strict=True)
        )
        if value.shape != shape and not fits:
            raise ModelError(
                f"The simulator returned {name!r} with shape {value.shape}, but it must have "
                f"shape {full}. Simulate one sample, with a value for each cell of the data."
            )
    if len(full) > len(shape):
        outcomes = {
            name: jnp.broadcast_to(v, (full[0], *v.shape[1:])) if v.ndim > len(shape) else v
            for name, v in outcomes.items()
        }
    return outcomes, weights


def _size(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
