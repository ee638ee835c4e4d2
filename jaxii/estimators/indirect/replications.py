"""A plan, run on a stack of data sets: from the host, or compiled whole as one call."""

import dataclasses
from collections.abc import Hashable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxii import _settings as settings
from jaxii._backend import compiling, memory, traffic
from jaxii._backend.digest import Digest
from jaxii.errors import ModelError
from jaxii.estimators import record
from jaxii.estimators.indirect import batching, run
from jaxii.estimators.indirect.criterion import Criterion
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate import failures
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.record import Replication
from jaxii.numerics.arrays import xp
from jaxii.numerics.linalg import Numbers
from jaxii.params import Params
from jaxii.simulation.structural import StructuralModel

_WILD_STEP = 2.0  # standard errors
_MANY = 1000


class Ends(NamedTuple):
    """What is kept of each fit, in its free parameters. `point` is NaN if the criterion was."""

    point: Numbers
    covariance: Numbers
    j: Numbers
    df: Numbers
    freedom: Numbers
    converged: Numbers

    @classmethod
    def of(cls, found: run.Estimate) -> "Ends":
        # A set number of steps defines the estimator, so only a wild last step counts against it.
        stopped = bool(found.criterion.stage.steps) & (found.gap < _WILD_STEP)
        point = xp.where(xp.isnan(found.gap)[:, None], np.nan, found.point)
        j, df = found.match.j_statistic()
        return cls(point, found.covariance, j, df, found.freedom, found.converged | stopped)

    def replications(self, design: Design) -> Iterator[Replication]:
        layout = design.space.layout
        errors = record.full_errors(layout, self.covariance)
        reasons = record.failure(self.converged, errors)
        reasons = np.where(np.isnan(self.point).any(-1), "the statistics are not finite", reasons)
        rows = design.space.full(self.point), errors, self.j.tolist(), self.df.tolist()
        freedom = record.each_freedom(layout, self.freedom)
        for *parts, reason, degrees in zip(*rows, reasons.tolist(), freedom, strict=True):
            yield Replication(*parts)._replace(failure=reason, freedom=degrees)


def from_host(design: Design, pipelines: Pipeline, streams: np.ndarray) -> Iterator[Replication]:
    """Each data set's fit by the trust region. One that fails is NaN, and spares the others."""
    criterion = Criterion.of(batching.among(design, len(streams)), streams, pipelines)
    found = Ends.of(run.run(criterion, np.tile(design.start, (len(streams), 1))))
    return (failures.explained(criterion.evaluator, one) for one in found.replications(design))


@dataclasses.dataclass(frozen=True)
class Outline:
    """All that a whole fit reads of a design, but for its pipeline. Equal ones share a program.

    The rest of `design` is None, so a program cannot come to depend on what `key` leaves out.
    """

    key: Hashable
    design: Design = dataclasses.field(compare=False)


def repays_compiling(design: Design, count: int) -> bool:
    """Whether `count` fits are better compiled whole, which takes some seconds more at first.

    An accelerator would otherwise wait for the host. A CPU does not, if the model is costly.
    """
    return not settings.on_cpu() or (count >= _MANY and not design.costly)


def outline(design: Design) -> Outline | None:
    """That of a design, or None if its fits cannot be compiled whole."""
    plan, space, options, targets = design.plan, design.space, design.estimator, design.data.targets
    by_model = plan.interval != "normal" and (plan.sandwich.serial or plan.covariance != "sandwich")
    needs_host = (
        design.external or design.generates or design.devices or design.formula,
        options.optimizer or options.each or plan.search or plan.misspecified,
        by_model and space.region.names,
    )
    if any(needs_host):
        return None
    try:
        limits = space.inequalities and jax.make_jaxpr(space.allows)(design.start)
    except ModelError:  # They are written in NumPy, which only the host can run.
        return None
    plan = dataclasses.replace(plan, scales=None, sparing=False)  # The pipeline has the scales.
    held = np.where(space.layout.estimated, 0, space.values)
    stated = targets and SimpleNamespace(cov=targets.cov, correlated=targets.correlated)
    numbers = Digest().value([held, space.lower, space.upper, space.moves, limits, stated])
    traits, sizes = design.structural.traits, (design.cells, design.groups, design.vectorised)
    unread: Any = None
    reader: Any = SimpleNamespace(outcomes=(), used=np.ones(design.cells, bool))
    bare = dataclasses.replace(
        design,
        **dict.fromkeys(("model", "clusters", "members", "pipeline", "batch"), unread),
        structural=StructuralModel(unread, unread, space, reader, traits, *[unread] * 4),
        data=SimpleNamespace(targets=stated),  # type: ignore[arg-type]
        estimator=type(options)(),
        plan=plan,
    )
    return Outline((plan, space.layout, traits, sizes, numbers), bare)


def compiled_whole(
    design: Design,
    outline: Outline,
    pipelines: Pipeline,
    streams: np.ndarray,
    outcomes: Params | None,
) -> Iterator[Replication]:
    """Each data set's fit, with these `outcomes` if there are any, in one call and one trip.

    The compiled solver has few guards, so where it fails the trust region has the last word.
    """
    starts = np.tile(design.start, (len(streams), 1)).astype(jax.dtypes.canonicalize_dtype(float))
    ends = _in_parts(outline, pipelines, (outcomes, streams, starts))
    found = [None] * len(streams) if ends is None else ends.replications(design)
    for place, one in enumerate(found):
        if one is None or one.failure:
            own, swapped = compiling.pick((pipelines, outcomes), slice(place, place + 1))
            own = own if swapped is None else own.with_outcomes(traffic.fetch(swapped))
            (one,) = from_host(design, own, streams[place : place + 1])
        yield one


def _in_parts(outline: Outline, pipelines: Pipeline, arguments: Numbers) -> Ends | None:
    """The fits, in as few equal calls as memory allows, or None if it does not hold even one."""
    count = size = len(arguments[1])
    while size:
        try:
            queued = []
            for first in range(0, count, size):
                places = np.minimum(np.arange(first, first + size), count - 1)
                stack = pipelines, arguments
                own, rest = stack if size == count else compiling.pick(stack, places)
                kernel = compiling.Kernels(own, settings.on_cpu()).compile(fits, outline=outline)
                queued.append(kernel(*rest, budget=memory.limit() / 4))
            fields = zip(*traffic.fetch(queued), strict=True)
            return Ends(*(_doubles(np.concatenate(field)[:count]) for field in fields))
        except memory.OverBudget as excess:
            size = int(0.9 * excess.share * size)
        except Exception as error:
            if not memory.exhausted(error):
                raise
            size //= 2
    return None


def _doubles(values: np.ndarray) -> np.ndarray:
    return values.astype(float) if values.dtype.kind == "f" else values


def fits(*arguments: Numbers, outline: Outline) -> Ends:
    """`whole` as a kernel."""
    return whole(outline.design, *arguments)


def whole(
    design: Design, pipeline: Pipeline, outcomes: Params | None, stream: Numbers, start: Numbers
) -> Ends:
    """One data set's whole fit, traced. `Problem.solve` is this too."""
    if outcomes is not None:
        pipeline = pipeline.with_outcomes(outcomes)
    arrays, structure = compiling.split(pipeline)
    stack = compiling.join([array[None] for array in arrays], structure)
    criterion = Criterion.of(dataclasses.replace(design, pipeline=pipeline), stream[None], stack)
    ends = Ends(*(part[0] for part in Ends.of(run.run(criterion, start[None]))))
    # Only the host can give a variance to a statistic that is constant in the data.
    return ends._replace(converged=ends.converged & ~criterion.sandwich.constant.any())
