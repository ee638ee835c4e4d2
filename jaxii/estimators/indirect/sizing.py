"""How many simulations one compiled call takes, and whether they fit in memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxii import _settings as settings
from jaxii._backend import memory, parallel
from jaxii.estimators.indirect.options import Options
from jaxii.estimators.indirect.plan import Stage
from jaxii.simulation.structural import StructuralModel

# What is mapped at once, with its tangents, stays in cache.
_CPU_VECTORISED_BYTES = 0.2 * memory.MIB
_SHARING_BYTES = 128 * memory.MIB
_CPU_BATCH_BYTES = 2 * memory.MIB  # of draws
_CPU_LARGEST_BATCH_BYTES = 80 * memory.MIB
# A recursion over time is vectorised across simulations alone, so it wants several at once.
_SERIES_COUNTS, _SERIES_BYTES = (5, 16), memory.MIB
FEW = 20  # simulations: enough to measure a change on common draws
_FEW_CELLS = 100_000
_COSTLY_BYTES = 128 * memory.MIB  # of all simulations and their derivatives
_SMALL = 20  # An accelerator has a program for this many simulations or fewer.
_PADDING = 4  # A batch may be this many times the simulations wanted, to spare a program.


class Batch(NamedTuple):
    """How many simulations a compiled call takes, and how many of those it maps at once."""

    size: int
    vectorised: int


class Batches:
    """The batches of one engine. They start as `first`, and shrink when memory is short.

    A CPU loops over as much of its one batch as is wanted. An accelerator computes all of a batch
    at once, so there each stage has a size of its own.

    Args:
        counts: The simulations of each stage.
        devices: How many share a batch.
        chosen: Whether `first` is the user's choice, which only a failure overrules.
    """

    def __init__(self, first: Batch, counts: Sequence[int], devices: int, chosen: bool):
        self._largest, self._devices, self._chosen = first, max(devices, 1), chosen
        self._counts = {*counts, min(_SMALL, *counts)}
        # The rest is left for kept draws, and for other threads' calls.
        self._budget = memory.limit() / (2 * parallel.cores() if settings.on_cpu() else 4)

    def of(self, count: int) -> Batch:
        """The batch in which to run `count` simulations."""
        size, vectorised = self._largest
        if settings.on_cpu() or vectorised < size:
            return self._largest
        if count not in self._counts:
            near = (own for own in self._counts if min(own, size) <= _PADDING * count)
            count = max(near, default=min(self._counts))
        even = math.ceil(count / math.ceil(count / size) / self._devices) * self._devices
        return Batch(min(even, size), min(even, size))

    def budget(self, batch: Batch) -> float:
        """The bytes past which a call should be split, by the compiler's account of its memory."""
        return math.inf if self._chosen or batch.vectorised <= self._devices else self._budget

    def shrink(self, batch: Batch, share: float) -> bool:
        """Make all batches at most this `share` of `batch`. Returns whether that was possible."""
        if batch.size <= self._devices:
            return False
        vectorised = max(int(share * batch.vectorised / self._devices), 1) * self._devices
        size = max(int(share * batch.size / vectorised), 1) * vectorised
        self._largest = min(self._largest, Batch(size, vectorised))
        return True


def sharing_batch(
    structural: StructuralModel, count: int, batch: int, vectorised: int, options: Options
) -> tuple[int, tuple[str, ...]]:
    """A batch for a simulator that solves its model, which is done once in each compiled call."""
    if options.batch_size is None and not options.devices:
        most = min(
            math.ceil(count / parallel.cores()),
            _SHARING_BYTES // max(structural.traits.draw_bytes, 1),
        )
        batch = max(batch, math.ceil(most / vectorised) * vectorised)
    if count <= batch:
        return batch, ()
    note = (
        "The simulator has a loop that depends on no draw, such as solving the model. It is "
        f"repeated in each of {math.ceil(count / batch)} batches of simulations. Move it to "
        "jaxii.Model(..., solve=) to run it once."
    )
    return batch, (note,)


def working_bytes(structural: StructuralModel) -> int:
    return structural.traits.sample_bytes * (1 + len(structural.space.free))


def is_costly(structural: StructuralModel, count: int) -> bool:
    """Whether the time of a fit with `count` simulations goes into the model's own code."""
    return working_bytes(structural) * count >= _COSTLY_BYTES or structural.traits.solves


def few(structural: StructuralModel, cells: int, sparing: bool) -> int:
    """The simulations that are enough to measure a change on common draws.

    Only the few cells that are near a threshold tell of a smoothed choice, so that takes more.
    """
    if not structural.traits.random:
        return 1
    enough = _FEW_CELLS * (4 if structural.traits.smoothed else 1) // cells
    return int(np.clip(enough, 4, FEW)) if sparing else FEW


def for_differences(cells: int, count: int) -> int | None:
    """How many of `count` simulations a costly fit's differences take, or None for all."""
    slopes = max(200_000 // cells, FEW)  # Twenty samples of 10,000 leave a staircase 2% of noise.
    return slopes if slopes < count else None


def batch(
    structural: StructuralModel, stages: Sequence[Stage], options: Options, devices: int
) -> tuple[int, int]:
    """How many simulations a compiled call takes, and how many of those it maps at once."""
    counts, table = [stage.simulations for stage in stages], structural.reader.table
    each, draws = working_bytes(structural), structural.traits.draw_bytes
    if options.batch_size is not None:
        vectorised = min(options.batch_size, max(counts))
    elif not settings.on_cpu():  # As much at once as fits. `Batches` corrects this first guess.
        vectorised = int(np.clip(memory.limit() / 32 // (each + draws), 1, max(counts)))
    else:
        vectorised = max(int(_CPU_VECTORISED_BYTES // max(each, draws)), 1)
        if table.ordered and len(table.shape) == 1 and each < 16 * memory.MIB:
            vectorised = max(vectorised, int(np.clip(_SERIES_BYTES // each, *_SERIES_COUNTS)))
        vectorised = min(vectorised, max(min(counts), max(counts) // 32))
        vectorised = min(
            range(vectorised, vectorised // 2, -1),
            key=lambda w: sum(-count % w for count in counts),
        )
        if not devices:  # Long calls spread their overhead; several calls keep the cores busy.
            # Each call repeats the work that simulations share, so even large ones go in tens.
            room = max(_CPU_BATCH_BYTES, min(10 * draws, _CPU_LARGEST_BATCH_BYTES))
            most = min(max(counts) // 6, room // max(draws, 1))
            if options.covariance is None:  # Its test takes many, and a tiny call is all overhead.
                most = max(most, min(_SMALL, _CPU_VECTORISED_BYTES // (each + draws)))
            return vectorised * max(int(most) // vectorised, 1), vectorised
    vectorised = math.ceil(vectorised / max(devices, 1)) * max(devices, 1)
    return vectorised, vectorised


def check_memory(
    structural: StructuralModel, statistics: int, stages: Sequence[Stage], batch: int, pooled: bool
) -> None:
    most = max(stage.simulations for stage in stages)
    each = 2 * working_bytes(structural) + structural.traits.draw_bytes
    memory.check(
        each * (most if pooled else batch) + 32 * statistics * structural.reader.table.shape[-1],
        f"Simulating {most if pooled else batch:,} samples at once",
        "Use fewer simulations, or leave out pooled=True." if pooled else "Lower batch_size.",
    )
    memory.check(24 * most * statistics, f"Keeping {most:,} simulations' statistics", "Use fewer.")
