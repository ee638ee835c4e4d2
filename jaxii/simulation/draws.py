"""The shocks of a fit's simulations: made ahead, kept while they fit, and else made again."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future

import jax
import numpy as np
from jaxtyping import PyTree

from jaxii import _settings as settings
from jaxii._backend import memory, parallel
from jaxii._backend.compiling import Compiled

_KEPT_BYTES = 256 * memory.MIB  # Past this, draws are made again from their keys.
_AHEAD_BYTES = 32 * memory.MIB
# The system maps a block this large afresh each time, which takes longer than filling it.
_RECYCLED_BYTES = 16 * memory.MIB


class Draws:
    """Batches of draws for a stack of problems, each with one of the `streams`.

    Args:
        kernel: Makes a batch, from the streams and the numbers of its simulations.
        size: The bytes of one simulation's draws.
        reused: How many of the first simulations will be wanted more than once.
        devices: Those over which to shard each batch, if any.
    """

    def __init__(
        self,
        kernel: Compiled,
        streams: np.ndarray,
        size: int,
        reused: int,
        devices: Sequence[jax.Device],
    ):
        self._kernel, self._streams, self._reused, self._devices = kernel, streams, reused, devices
        self._bytes = len(streams) * size + 4096  # per simulation
        self._kept: dict[tuple[int, int], PyTree] = {}
        self._ahead: dict[tuple[int, int], Future[PyTree]] = {}
        self._spare: dict[tuple[int, int], PyTree] = {}  # by thread and size

    @contextlib.contextmanager
    def batch(self, first: int, size: int) -> Iterator[PyTree]:
        """The draws of `size` simulations from the `first` on, for calls made inside the block."""
        draws, own = self._kept.get((first, size)), (threading.get_ident(), size)
        if (ahead := self._ahead.pop((first, size), None)) and not ahead.cancel():
            draws = ahead.result()
        elif draws is None:
            draws = self._make(first, size, self._spare.pop(own, None))
        if kept := self._keeps(first, size):
            self._kept[first, size] = draws
        yield draws
        if not kept and size * self._bytes >= _RECYCLED_BYTES and not self._devices:
            self._spare[own] = draws

    def prefetch(self, count: int, size: int) -> None:
        """Have an idle core make later stages' draws, while the first stages run."""
        make, worker = parallel.task(self._make), parallel.background()
        for first in range(0, min(count, _AHEAD_BYTES // self._bytes), size):
            self._ahead[first, size] = worker.submit(make, first, size)

    def shapes(self, size: int) -> PyTree:
        """Those of a batch of `size` simulations, whose program starts to compile."""
        indices = jax.ShapeDtypeStruct((len(self._streams), size), np.uint32)
        return self._kernel.ahead(self._streams, indices)

    def forget(self) -> None:
        """Free the memory of all that were kept."""
        for held in (self._kept, self._ahead, self._spare):
            held.clear()

    def _keeps(self, first: int, size: int) -> bool:
        """Whether a batch's draws will be wanted again, and there is room for them."""
        budget = _KEPT_BYTES if settings.on_cpu() else memory.limit() / 4
        return first < self._reused and (first + size) * self._bytes <= budget

    def _make(self, first: int, size: int, spare: PyTree = None) -> PyTree:
        numbers, devices = np.arange(first, first + size, dtype=np.uint32), self._devices
        indices: PyTree = np.tile(numbers, (len(self._streams), 1))
        if devices and size % len(devices) == 0:
            mesh = jax.sharding.Mesh(np.array(devices), ("simulations",))
            spec = jax.sharding.PartitionSpec(None, "simulations")
            indices = jax.device_put(indices, jax.sharding.NamedSharding(mesh, spec))
        return self._kernel(self._streams, indices, spare=spare)
