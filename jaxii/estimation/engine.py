"""Running a pipeline over its simulations, a compiled batch at a time.

The batch is the only compiled shape, so stages and fits with different S share one program, and
memory does not grow with S. Batches are queued without waiting, and fetched in groups.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxii import compiling, memory, parallel, progress
from jaxii.estimation.pipeline import Observed, Pipeline
from jaxii.estimation.setup import Setup

_KEPT_DRAW_BYTES = 256 * memory.MIB  # Past this, draws are made again from their keys.
_KEPT_SLOPES = 64
_GROUP_BYTES = 32 * memory.MIB
_GROUP_BATCHES = 64


class Binding(NamedTuple):
    """The simulated statistics at one point. Every field has lanes first.

    Attributes:
        mean: Their mean over the simulations.
        jacobian: Its derivative, statistics by parameters.
        each: The statistics of each simulation.
        slopes: The Jacobians of the first few simulations.
    """

    mean: Any
    jacobian: Any
    each: Any
    slopes: Any


class Engine:
    """Evaluates stacked `pipelines` that share the shapes and options of `setup`."""

    def __init__(self, setup: Setup, pipelines: Pipeline, roots: np.ndarray, bar: Any = None):
        self.setup, self.bar = setup, progress.Silent() if bar is None else bar
        self.pipelines, self.roots, self._lanes = pipelines, roots, compiling.Lanes(pipelines)
        self._draw = self._lanes.kernel(Pipeline.draw)
        self._kept: dict[tuple[int, int], Any] = {}
        self._last: tuple[Any, Binding] | None = None
        # The draws need nothing from the observed fit, so they may run beside it.
        observed = self._lanes.kernel(Pipeline.observe)()
        self._draws(0, setup.batch)
        self._theta = observed.theta
        self.observed = Observed(*(np.asarray(part, float) for part in observed))

    def likelihood(self, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """The observed log-likelihood at `theta`, with its gradient and Hessian."""
        parts = self._lanes.kernel(Pipeline.likelihood)(np.asarray(theta, self._theta.dtype))
        return tuple(np.asarray(part, float) for part in parts)

    def binding(self, free: np.ndarray, smoothing: float, count: int, pooled: bool) -> Binding:
        """The first `count` simulations' statistics and Jacobian at the parameters `free`."""
        request = free.tobytes(), smoothing, count, pooled
        if self._last is None or self._last[0] != request:
            self._last = request, self._binding(self._point(free, smoothing), count, pooled)
        return self._last[1]

    def _binding(self, point: Any, count: int, pooled: bool) -> Binding:
        linearise = self._lanes.kernel(Pipeline.linearise, width=self.setup.width, pooled=pooled)
        size = count if pooled else self.setup.batch

        def batch(first: int) -> Any:
            wanted = np.full(len(point), min(size, count - first), np.int32)
            return linearise(self._theta, point, self._draws(first, size), wanted)

        width = 8 * size * math.prod(point.shape) * len(self.setup.names)
        group = size * int(np.clip(_GROUP_BYTES // width, 1, _GROUP_BATCHES))
        each, total, slopes = [], 0.0, None
        for first in range(0, count, group):
            queued = parallel.spread(batch, range(first, min(first + group, count), size))
            block = np.concatenate([np.asarray(part) for part in queued], 1, dtype=float)
            block = block[:, : count - first]
            each.append(block[:, :, 0].copy())
            total = total + block[:, :, 1:].sum(1)
            slopes = block[:, :_KEPT_SLOPES, 1:].swapaxes(-1, -2) if slopes is None else slopes
            self.bar.update(min(group, count - first))
        values = np.concatenate(each, 1)
        return Binding(values.mean(1), np.swapaxes(total, -1, -2) / values.shape[1], values, slopes)

    def influence(self, free: np.ndarray, smoothing: float, shares: np.ndarray) -> np.ndarray:
        """Sums of the simulations' influence functions, weighted by each row of `shares`."""
        kernel, point = self._lanes.kernel(Pipeline.influence), self._point(free, smoothing)
        size, count = self.setup.batch, shares.shape[1]
        width = min(size, count)
        padded = np.pad(shares, ((0, 0), (0, size))).astype(self._theta.dtype)
        total: Any = 0.0
        for first in range(0, count, size):
            part = compiling.repeat(padded[:, first : first + width], self._lanes.count)
            total = total + np.asarray(kernel(self._theta, point, self._draws(first, size), part))
        return np.asarray(total, float)

    def _point(self, free: np.ndarray, smoothing: float) -> Any:
        point = np.concatenate([free, np.full((len(free), 1), smoothing)], 1)
        return point.astype(self._theta.dtype)

    def _draws(self, first: int, size: int) -> Any:
        if (first, size) in self._kept:
            return self._kept[first, size]
        indices: Any = np.tile(
            np.arange(first, first + size, dtype=np.uint32), (len(self.roots), 1)
        )
        devices = self.setup.devices
        if devices and size % len(devices) == 0:
            mesh = jax.sharding.Mesh(np.array(devices), ("simulations",))
            spec = jax.sharding.PartitionSpec(None, "simulations")
            indices = jax.device_put(indices, jax.sharding.NamedSharding(mesh, spec))
        draws = self._draw(self.roots, indices)
        budget = _KEPT_DRAW_BYTES if jax.default_backend() == "cpu" else memory.limit() / 4
        if (first + size) * len(self.roots) * self.setup.attached.traits.draw_bytes <= budget:
            self._kept[first, size] = draws
        return draws
