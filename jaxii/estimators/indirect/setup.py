"""Joining a model, a data set and an auxiliary model into a pipeline, on the host."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxii._backend import memory
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel
from jaxii.auxiliary.stack import Stack
from jaxii.errors import DataError, IdentificationError, ModelError, OptionError, listing
from jaxii.estimators.indirect.options import Options, Stage
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.frames.reader import Reader
from jaxii.frames.table import Table
from jaxii.inference.covariance import Covariance
from jaxii.model import AbstractModel
from jaxii.params import Space
from jaxii.simulation import simulator
from jaxii.simulation.simulator import StructuralModel

_CPU_WIDTH_BYTES = 0.2 * memory.MIB  # What is mapped at once, with its tangents, stays in cache.
_CPU_BATCH_BYTES = 2 * memory.MIB  # of draws
_CPU_LARGEST_BATCH_BYTES = 80 * memory.MIB
# A recursion over time is vectorised across simulations alone, so it wants several at once.
_SERIES_WIDTHS, _SERIES_BYTES = (5, 16), memory.MIB


@dataclasses.dataclass(frozen=True)
class Setup:
    """A problem ready to be solved.

    Attributes:
        structural: The model and its data. Its space holds the start values.
        groups: The number of independent rows, units or clusters, or of periods in a series.
        batch: How many simulations one compiled call takes.
        width: How many of those it maps at once.
        in_turn: Whether a compiled call takes several lanes one after another.
    """

    structural: StructuralModel
    pipeline: Pipeline
    options: Options
    stages: tuple[Stage, ...]
    covariance: Covariance
    groups: int
    batch: int
    width: int
    devices: tuple[Any, ...]
    in_turn: bool = False

    @property
    def space(self) -> Space:
        """The parameters."""
        return self.structural.space

    @property
    def start(self) -> np.ndarray:
        """The start values of the estimated parameters."""
        return self.space.interior(self.space.values[self.space.free])

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the statistics."""
        return self.pipeline.auxiliary.labels.names

    @property
    def cells(self) -> int:
        """The number of observations in use."""
        return int(np.count_nonzero(self.structural.reader.used))

    @property
    def working_bytes(self) -> int:
        """Roughly, the memory that one simulation and its derivatives take."""
        return _working_bytes(self.structural)


def build(model: AbstractModel, data: Any, auxiliary: Any, options: Options) -> Setup:
    """Read the data, and check all that can be checked without simulating."""
    table, space = simulator.prepare(model, data)
    given = space.assign(options.start).assign(options.fixed, fix=True).check()
    structural = simulator.attach(model, table, given, row_weights(table, options.weights))
    simulator.observe(structural)
    space = with_start(space, model, table, options.start, options.fixed)
    return complete(dataclasses.replace(structural, space=space), auxiliary, options)


def with_start(space: Space, model: AbstractModel, table: Table, start: Any, fixed: Any) -> Space:
    """Start values from the user, or else from the model's look at the data."""
    suggested = space.assign(model.start(table)).values[space.free]
    space = dataclasses.replace(space, values=space.full(suggested))
    space = space.assign(start).assign(fixed, fix=True).check()
    if not len(space.free):
        raise OptionError("Every parameter is fixed, so there is nothing to estimate.")
    return space


def complete(structural: StructuralModel, auxiliary: Any, options: Options) -> Setup:
    """Add the auxiliary model to a model whose table holds the observed outcomes."""
    reader, traits, table = structural.reader, structural.traits, structural.reader.table
    reader.metric = options.metric
    auxiliary = _bind(structural, auxiliary)
    for name in reader.matched:
        if name in table:
            reader.load(name)
    clusters, groups = cluster_codes(reader, options.cluster)
    _check_counts(auxiliary, structural.space, groups)
    ratio = options.ratio if traits.smoothed else 0.0
    pipeline = Pipeline(
        structural.simulator(options.sampling), auxiliary, clusters, options.metric == "lm", ratio
    )
    stages = options.stages(traits, int(reader.used.sum()))
    covariance = options.covariance_for(table.ordered and len(table.shape) == 1, traits)
    devices = _devices(options.devices)
    batch, width = _batch(structural, stages, options.batch_size, len(devices))
    _check_memory(structural, len(auxiliary.labels.names), stages, width, options.pooled)
    return Setup(structural, pipeline, options, stages, covariance, groups, batch, width, devices)


def row_weights(table: Table, name: str | None) -> np.ndarray | None:
    """The weight of each cell, scaled to average one."""
    if name is None:
        return None
    weights, present = table.numbers(name), table.present
    bad = present & ~(weights >= 0)
    if bad.any() or not (weights[present] > 0).any():
        raise DataError(
            f"Weights {name!r} are negative or missing in {bad.sum()} rows, or zero in all. Give "
            "each row a weight of zero or more; zero leaves it out."
        )
    return np.where(present, weights / weights[weights > 0].mean(), 0.0)


def cluster_codes(reader: Reader, name: str | None) -> tuple[Any, int]:
    """Each unit's cluster, if there are clusters, and the number of independent groups in use."""
    table, used, active = reader.table, reader.used, reader.used_units
    if name is None:
        return None, int(active.sum())
    grid = table.identify(name)[0]
    if (used & (grid < 0)).any():
        raise DataError(f"Cluster column {name!r} is missing in some rows. Fill or drop them.")
    codes = np.where(used, grid, -1).reshape(-1, grid.shape[-1]).max(0)
    if (used & (grid != codes)).any():
        raise DataError(
            f"Cluster column {name!r} changes within a unit. Clusters must hold whole units."
        )
    codes = np.unique(codes, return_inverse=True)[1]
    return codes, len(np.unique(codes[active]))


def usage(reader: Reader, weights: str | None) -> tuple[int, dict[str, int]]:
    """How many rows are used, and how many are left out for each reason."""
    table = reader.table
    left, reasons = table.present & ~reader.used, {}
    if left.any():
        causes = [(f"zero {weights}", reader.weights == 0)]
        names = sorted(reader.needed, key=lambda name: name in reader.outcomes)
        causes += [(f"missing {name}", ~table.known(name)) for name in names if name in table]
        for reason, cells in [*causes, ("no lag, or outside the periods of the statistics", left)]:
            if (left & cells).any():
                reasons[reason] = int((left & cells).sum())
                left = left & ~cells
    return int(reader.used.sum()), reasons


def _bind(structural: StructuralModel, auxiliary: Any) -> AuxiliaryModel:
    reader = structural.reader
    if auxiliary is None:
        auxiliary = structural.model.default_auxiliary(reader.table)
    if isinstance(auxiliary, list | tuple):
        auxiliary = Stack(auxiliary)
    if not isinstance(auxiliary, Auxiliary):
        raise OptionError(
            f"The auxiliary model must be jaxii.OLS(...), jaxii.Moments(...) or the like, "
            f"not {auxiliary!r}."
        )
    before, reader.needed, reader.lagged = reader.needed, {}, set()
    bound = auxiliary.bind(reader)
    if meaningless := reader.lagged & structural.traits.marginal:
        raise ModelError(
            f"The simulator gives each period's distribution of {listing(sorted(meaningless))}, "
            "not histories, so lags mean nothing. Use statistics of a single period's outcomes."
        )
    if not reader.matched:
        raise ModelError(
            f"The auxiliary model reads {listing(reader.needed)}, and the simulator returns "
            f"{listing(reader.outcomes)}. The statistics must involve a simulated outcome."
        )
    reader.needed = before | reader.needed
    return bound


def _check_counts(auxiliary: AuxiliaryModel, space: Space, groups: int) -> None:
    names, free = auxiliary.labels.names, space.free_labels
    if len(names) < len(free):
        raise IdentificationError(
            f"There are fewer statistics than parameters: {len(names)} ({listing(names)}) for "
            f"{len(free)} ({listing(free)}). Add terms to the auxiliary model, or use fixed=."
        )
    if groups <= (~auxiliary.labels.redundant).sum():
        raise IdentificationError(
            f"The covariance of {len(names)} statistics cannot be estimated from {groups} "
            "independent rows, units or clusters. Use fewer statistics, or finer clusters. For "
            "fixed effects, subtract each unit's means in a jaxii.Statistic, in place of dummies."
        )


def _devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        return ()
    if isinstance(devices, str) and devices == "all":
        return tuple(jax.local_devices())
    if (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        return tuple(devices)
    raise OptionError(f"devices must be 'all' or a list from jax.devices(), not {devices!r}.")


def _working_bytes(structural: StructuralModel) -> int:
    return structural.traits.sample_bytes * (1 + len(structural.space.free))


def _batch(
    structural: StructuralModel, stages: Sequence[Stage], asked: int | None, devices: int
) -> tuple[int, int]:
    """How many simulations a compiled call takes, and how many of those it maps at once."""
    counts, table = [stage.simulations for stage in stages], structural.reader.table
    each, draws = _working_bytes(structural), structural.traits.draw_bytes
    if asked is not None:
        width = min(asked, max(counts))
    elif jax.default_backend() != "cpu":  # An accelerator wants as much at once as fits.
        width = int(np.clip(memory.limit() / 32 // (each + draws), 1, max(counts)))
    else:
        width = max(int(_CPU_WIDTH_BYTES // each), 1)
        if table.ordered and len(table.shape) == 1 and each < 16 * memory.MIB:
            width = max(width, int(np.clip(_SERIES_BYTES // each, *_SERIES_WIDTHS)))
        width = min(width, max(min(counts), max(counts) // 32))
        width = min(range(width, width // 2, -1), key=lambda w: sum(-count % w for count in counts))
        if not devices:  # Long calls spread their overhead; several calls keep the cores busy.
            # Each call repeats the work that simulations share, so even large ones go in tens.
            room = max(_CPU_BATCH_BYTES, min(10 * draws, _CPU_LARGEST_BATCH_BYTES))
            most = min(max(counts) // 6, room // max(draws, 1))
            return width * max(int(most) // width, 1), width
    width = math.ceil(width / max(devices, 1)) * max(devices, 1)
    return width, width


def _check_memory(
    structural: StructuralModel, statistics: int, stages: Sequence[Stage], batch: int, pooled: bool
) -> None:
    most = max(stage.simulations for stage in stages)
    each = 2 * _working_bytes(structural) + structural.traits.draw_bytes
    memory.check(
        each * (most if pooled else batch) + 32 * statistics * structural.reader.table.shape[-1],
        f"Simulating {most if pooled else batch:,} samples at once",
        "Use fewer simulations, or leave out pooled=True." if pooled else "Lower batch_size.",
    )
    memory.check(24 * most * statistics, f"Keeping {most:,} simulations' statistics", "Use fewer.")
