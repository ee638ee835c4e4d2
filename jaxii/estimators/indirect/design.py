"""Joining a model, a data set and an auxiliary model into a pipeline, on the host."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxii._backend import memory
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel
from jaxii.auxiliary.stack import Stack
from jaxii.errors import IdentificationError, ModelError, OptionError, listing
from jaxii.estimators.base import Setup, cluster_codes
from jaxii.estimators.indirect.options import Options, Stage
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.frames.reader import Traced
from jaxii.frames.table import Table
from jaxii.inference.covariance import Covariance
from jaxii.model import AbstractModel
from jaxii.params import Space
from jaxii.simulation.structural import StructuralModel, on_observed

_CPU_VECTORISED_BYTES = (
    0.2 * memory.MIB
)  # What is mapped at once, with its tangents, stays in cache.
_CPU_BATCH_BYTES = 2 * memory.MIB  # of draws
_CPU_LARGEST_BATCH_BYTES = 80 * memory.MIB
# A recursion over time is vectorised across simulations alone, so it wants several at once.
_SERIES_COUNTS, _SERIES_BYTES = (5, 16), memory.MIB


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design(Setup):
    """An indirect inference problem, with every option resolved.

    Attributes:
        batch: How many simulations one compiled call takes.
        vectorised: How many of those it maps at once.
        in_turn: Whether a compiled call takes several data sets one after another.
    """

    estimator: Options
    pipeline: Pipeline
    stages: tuple[Stage, ...]
    covariance: Covariance
    batch: int
    vectorised: int
    devices: tuple[jax.Device, ...]
    in_turn: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the statistics."""
        return self.pipeline.auxiliary.labels.names

    @property
    def working_bytes(self) -> int:
        """Roughly, the memory that one simulation and its derivatives take."""
        return _working_bytes(self.structural)


Kind = TypeVar("Kind", bound=Design)


def build(
    kind: type[Kind], options: Options, model: AbstractModel, data: Table, traced: Traced | None
) -> Kind:
    """Read the data, and check all that can be checked without simulating."""
    structural = on_observed(model, data, options.start, options.fixed, options.weights, traced)
    if options.guess is not None:
        space = structural.space.assign(options.guess).assign(options.start)
        structural = structural.at(space.values[space.free])
        structural.space.check()
    reader, traits, table = structural.reader, structural.traits, structural.reader.table
    reader.metric, reader.cluster, reader.weighted = (
        options.metric,
        options.cluster,
        traits.weighted,
    )
    auxiliary = _bind(structural, options.auxiliary)
    for name in reader.matched:
        if name in table:
            reader.load(name)
    clusters, groups = cluster_codes(reader, options.cluster)
    _check_counts(auxiliary, structural.space, groups)
    simulator = structural.simulator(options.sampling)
    ratio = options.ratio if traits.smoothed else 0.0
    stages, devices = options.stages(traits, int(reader.used.sum())), _devices(options.devices)
    batch, vectorised = _batch(structural, stages, options.batch_size, len(devices))
    _check_memory(structural, len(auxiliary.labels.names), stages, vectorised, options.pooled)
    return kind(
        estimator=options,
        model=model,
        data=data,
        structural=structural,
        clusters=clusters,
        groups=groups,
        pipeline=Pipeline(simulator, auxiliary, clusters, options.metric == "lm", ratio),
        stages=stages,
        covariance=options.covariance_for(table.ordered and len(table.shape) == 1, traits),
        batch=batch,
        vectorised=vectorised,
        devices=devices,
    )


def _bind(structural: StructuralModel, auxiliary: object) -> AuxiliaryModel:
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
            "fixed effects, write OLS('y ~ x | unit') in place of dummies."
        )


def _devices(devices: object) -> tuple[jax.Device, ...]:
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
