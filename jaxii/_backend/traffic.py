"""What passes between the host and the device. Each wait for a result leaves a GPU idle."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PyTree


@dataclasses.dataclass
class Traffic:
    """Counts over all of the process's threads.

    Attributes:
        calls: Compiled calls.
        trips: Times that the host waited for results.
        sent: Arrays copied to the device.
        fetched: Arrays copied back.
    """

    calls: int = 0
    trips: int = 0
    sent: int = 0
    fetched: int = 0


_open: dict[int, Traffic] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def counted() -> Iterator[Traffic]:
    """Count the traffic inside the block."""
    counts = Traffic()
    with _lock:
        _open[id(counts)] = counts
    try:
        yield counts
    finally:
        with _lock:
            del _open[id(counts)]


def note_call(arguments: Sequence[object]) -> None:
    """Count a compiled call, which copies those of its `arguments` that are on the host."""
    if _open:
        with _lock:
            for counts in _open.values():
                counts.calls += 1
                counts.sent += sum(not isinstance(one, jax.Array) for one in arguments)


def fetch(results: PyTree) -> PyTree:
    """`results` as NumPy arrays, in one trip: every copy starts before any is waited for."""
    arrays, structure = jax.tree.flatten(results)
    for array in arrays:
        array.copy_to_host_async()
    with _lock:
        for counts in _open.values():
            counts.trips += 1
            counts.fetched += len(arrays)
    return jax.tree.unflatten(structure, map(np.asarray, arrays))
