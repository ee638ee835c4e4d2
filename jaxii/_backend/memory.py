"""How much memory there is, and the refusal of work that needs more."""

import os
from pathlib import Path

import jax

from jaxii.errors import ResourceError

MIB = 2**20
GIB = 2**30


def limit() -> float:
    """Bytes on the default device: its own figure, or else this machine's or container's."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return total


def check(needed: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than there are."""
    if needed > 256 * MIB and needed > limit():
        raise ResourceError(
            f"{what} needs about {needed / GIB:,.1f} GiB of memory, and the limit here is "
            f"{limit() / GIB:,.1f} GiB. {remedy}"
        )
