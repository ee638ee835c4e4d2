"""Measuring the scale of each `smooth` call, so that the units of a utility do not matter."""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxii._backend import compiling
from jaxii._backend.random import keys
from jaxii.frames.sample import Sample
from jaxii.model import AbstractModel
from jaxii.params import Params
from jaxii.simulation import simulator as simulators
from jaxii.simulation.simulator import Simulator
from jaxii.smoothing import Smooth

_MEDIAN_GAP = 0.9539  # the median distance between two independent standard normals
_tickets = itertools.count(1)
_seen: dict[int, dict[int, list[np.ndarray]]] = {}  # utilities, by ticket and by call


def measure(simulator: Simulator, free: np.ndarray) -> np.ndarray:
    """For each call with no `scale`, the standard deviation that the shocks give its utility."""
    stream, runs = keys.stream(0, keys.Purpose.STARTS), []
    for index in range(2):
        ticket = next(_tickets) % 2**31
        runs.append(_seen.setdefault(ticket, collections.defaultdict(list)))
        try:
            numbers = np.array([index, ticket], np.uint32)
            count = len(compiling.call(_watch, simulator, stream, free, numbers)[1])
        finally:
            del _seen[ticket]
    return np.array([_spread(runs[0][place], runs[1][place]) for place in range(count)])


def _spread(first: list[np.ndarray], second: list[np.ndarray]) -> float:
    """From the gaps between two simulations or, if no shock enters, between the cells."""
    one, other = (np.concatenate([np.zeros(0), *map(np.ravel, run)]) for run in (first, second))
    size = min(len(one), len(other))
    with np.errstate(all="ignore"):
        for gaps in (one[:size] - other[:size], one - np.roll(one, size // 2 + 1), one):
            sizes = np.abs(gaps[np.isfinite(gaps) & (gaps != 0)])
            if len(sizes):
                return float(np.median(sizes) / _MEDIAN_GAP)
    return 1.0


class _Gauge(Smooth):
    """Exact choices, which hand their utilities to the host under the ticket in `found`."""

    def _own_scale(self, values: Array, axis: int | None, place: int) -> tuple[Array, ArrayLike]:
        shown = jnp.asarray(values, float)
        if axis is not None:  # Only differences between the alternatives matter.
            shown = jnp.diff(shown, axis=axis)
        shape, keep = jax.ShapeDtypeStruct((), bool), functools.partial(_keep, place)
        kept = jax.pure_callback(keep, shape, self.found, shown, vmap_method="broadcast_all")
        return jnp.where(kept, values, 0), 1.0  # A callback runs only if its result is used.


def _keep(place: int, ticket: np.ndarray, values: np.ndarray) -> np.ndarray:
    _seen[int(np.ravel(ticket)[0])][place].append(np.array(values))
    return np.ones(np.shape(ticket), bool)


def _watch(simulator: Simulator, stream: Array, free: Array, numbers: Array) -> PyTree:
    draws = jax.tree.map(lambda draw: draw[0], simulator.draw(stream, numbers[:1])[0])
    return simulator.model(_gauged, simulator.data, simulator.params(free), draws, numbers[1])


def _gauged(
    model: AbstractModel, data: Sample, params: Params, draws: PyTree, ticket: Array
) -> PyTree:
    gauge = _Gauge(jnp.zeros(()), ticket)
    made = simulators.simulate(model, data, params, draws, gauge)
    return made, jnp.zeros(gauge.tally.unscaled)
