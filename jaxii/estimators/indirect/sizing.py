"""How many simulations one compiled call takes, and whether they fit in memory."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxii._backend import memory, parallel
from jaxii.estimators.indirect.options import Options, Stage
from jaxii.simulation.structural import StructuralModel

# What is mapped at once, with its tangents, stays in cache.
_CPU_VECTORISED_BYTES = 0.2 * memory.MIB
_SHARING_BYTES = 128 * memory.MIB
_CPU_BATCH_BYTES = 2 * memory.MIB  # of draws
_CPU_LARGEST_BATCH_BYTES = 80 * memory.MIB
# A recursion over time is vectorised across simulations alone, so it wants several at once.
_SERIES_COUNTS, _SERIES_BYTES = (5, 16), memory.MIB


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


def batch(
    structural: StructuralModel, stages: Sequence[Stage], asked: int | None, devices: int
) -> tuple[int, int]:
    """How many simulations a compiled call takes, and how many of those it maps at once."""
    counts, table = [stage.simulations for stage in stages], structural.reader.table
    each, draws = working_bytes(structural), structural.traits.draw_bytes
    if asked is not None:
        vectorised = min(asked, max(counts))
    elif jax.default_backend() != "cpu":  # An accelerator wants as much at once as fits.
        vectorised = int(np.clip(memory.limit() / 32 // (each + draws), 1, max(counts)))
    else:
        vectorised = max(int(_CPU_VECTORISED_BYTES // each), 1)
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
