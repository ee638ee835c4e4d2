"""The shocks of a fit's simulations: made ahead, kept while they fit, and else made again."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxii._backend import memory, parallel
from jaxii.estimators.indirect.setup import Setup

CHECKING = 20  # simulations for the smoothing bias, and for checking an unevaluated last step
_KEPT_BYTES = 256 * memory.MIB  # Past this, draws are made again from their keys.
_AHEAD_BYTES = 32 * memory.MIB
# The system maps a block this large afresh each time, which takes longer than filling it.
_RECYCLED_BYTES = 16 * memory.MIB


class Draws:
    """Batches of draws from the lanes' `roots`, made by `kernel`, the compiled `Pipeline.draw`."""

    def __init__(self, setup: Setup, roots: np.ndarray, kernel: Callable[..., Any]):
        self._setup, self._roots, self._kernel = setup, roots, kernel
        self._bytes = len(roots) * setup.structural.traits.draw_bytes + 4096  # per simulation
        self._kept: dict[tuple[int, int], Any] = {}
        self._ahead: dict[tuple[int, int], Future[Any]] = {}
        self._spare: dict[tuple[int, int], Any] = {}  # by thread and size

    @contextlib.contextmanager
    def batch(self, first: int, size: int) -> Iterator[Any]:
        """The draws of `size` simulations from the `first` on, for calls made inside the block."""
        draws, own = self._kept.get((first, size)), (threading.get_ident(), size)
        if (ahead := self._ahead.pop((first, size), None)) and not ahead.cancel():
            draws = ahead.result()
        elif draws is None:
            draws = self._make(first, size, self._spare.pop(own, None))
        if kept := self._keeps(first, size):
            self._kept[first, size] = draws
        yield draws
        if not kept and size * self._bytes >= _RECYCLED_BYTES and not self._setup.devices:
            self._spare[own] = draws

    def prefetch(self) -> None:
        """Have an idle core make later stages' draws, while the first stages run."""
        size, count = self._setup.batch, self._setup.stages[-1].simulations
        make, worker = parallel.task(self._make), parallel.background()
        for first in range(0, min(count, _AHEAD_BYTES // self._bytes), size):
            self._ahead[first, size] = worker.submit(make, first, size)

    def _keeps(self, first: int, size: int) -> bool:
        """Whether a batch's draws will be wanted again, and there is room for them."""
        again = [stage.simulations for stage in self._setup.stages if stage.steps != 1]
        budget = _KEPT_BYTES if jax.default_backend() == "cpu" else memory.limit() / 4
        return first < max([CHECKING, *again]) and (first + size) * self._bytes <= budget

    def _make(self, first: int, size: int, spare: Any = None) -> Any:
        numbers, devices = np.arange(first, first + size, dtype=np.uint32), self._setup.devices
        indices: Any = np.tile(numbers, (len(self._roots), 1))
        if devices and size % len(devices) == 0:
            mesh = jax.sharding.Mesh(np.array(devices), ("simulations",))
            spec = jax.sharding.PartitionSpec(None, "simulations")
            indices = jax.device_put(indices, jax.sharding.NamedSharding(mesh, spec))
        return self._kernel(self._roots, indices, spare=spare)
