"""Keeping every CPU core busy. XLA does not spread a small compiled call over cores by itself."""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_state = threading.local()


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def alone() -> bool:
    """Whether work should stay on this thread: it is one of several already, or drives a GPU."""
    return getattr(_state, "busy", False) or cores() == 1 or jax.default_backend() != "cpu"


def task(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` for a worker thread, which does not inherit this thread's precision."""
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(*arguments: Any) -> Any:
        _state.busy = True
        with jax.enable_x64(double):
            return jax.block_until_ready(function(*arguments))

    return run


def spread(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map `function`, which makes compiled calls, over `items`, keeping their order."""
    if len(items) == 1 or alone():
        return [function(item) for item in items]
    return list(pool().map(task(function), items))


def pool() -> ThreadPoolExecutor:
    """This process's worker threads."""
    return _pool(os.getpid(), cores())


@functools.cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "jaxii")
