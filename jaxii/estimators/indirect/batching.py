"""How many data sets go through one compiled call, and whether side by side or in turn."""

import dataclasses
import math

import numpy as np

from jaxii import _settings as settings
from jaxii._backend import memory
from jaxii.estimators.indirect.design import Design

_MOST = 200
_CPU_STEP_BYTES = 2 * memory.MIB  # of all data sets' working memory
_CPU_BATCH_BYTES = 8 * memory.MIB  # of all data sets' draws
# Over all its simulations, a small fit gains from being vectorised with others. A medium one does
# not, but several can share the host's work, for which the cores would otherwise wait.
_CPU_SMALL_BYTES, _CPU_MEDIUM_BYTES = 16 * memory.MIB, 64 * memory.MIB
_CPU_CALL_BYTES = 32 * memory.MIB
_IN_TURN = 5


def capacity(design: Design) -> int:
    """How many go at once. It depends on their shape, and not on how many there are."""
    if side_by_side := _side_by_side(design):
        return side_by_side
    last = design.plan.stages[-1]
    medium = design.working_bytes * last.simulations < _CPU_MEDIUM_BYTES
    # If the last stage iterates, waiting for the slowest fit costs more than sharing saves.
    return _IN_TURN if medium and last.steps is not None and settings.on_cpu() else 1


def whole_capacity(design: Design) -> int:
    """The same for fits that are compiled whole, each of which holds its own draws."""
    simulations, traits = design.plan.stages[-1].simulations, design.structural.traits
    if settings.on_cpu():  # They go in turn, and a call should end soon enough for Ctrl-C.
        most = _IN_TURN if traits.solves else _MOST // 2
        return int(np.clip(_CPU_CALL_BYTES // (design.working_bytes * simulations), 1, most))
    each = design.working_bytes * design.vectorised + traits.draw_bytes * simulations
    return int(np.clip(memory.limit() / 32 // each, 1, 5 * _MOST))


def among(design: Design, count: int) -> Design:
    """The design for one of a stack of `count` data sets."""
    if count == 1 or not settings.on_cpu():
        return design
    if not _side_by_side(design):
        return dataclasses.replace(design, in_turn=True)
    if design.estimator.batch_size is not None:
        return design
    # The data sets, and not the simulations, fill a step.
    simulations, draws = (
        design.plan.stages[-1].simulations,
        count * design.structural.traits.draw_bytes,
    )
    calls = max(math.ceil(simulations * draws / _CPU_BATCH_BYTES), 1)
    return dataclasses.replace(design, batch=math.ceil(simulations / calls), vectorised=1)


def _side_by_side(design: Design) -> int:
    """How many data sets are worth vectorising, or zero."""
    simulations, options = design.plan.stages[-1].simulations, design.estimator
    held = 1 if settings.on_cpu() and options.batch_size is None else design.vectorised
    held = simulations if design.plan.pooled else held
    room = _CPU_STEP_BYTES if settings.on_cpu() else memory.limit() / 32
    fitting = int(np.clip(room // (design.working_bytes * held), 1, _MOST))
    small = not settings.on_cpu() or design.working_bytes * simulations < _CPU_SMALL_BYTES
    return fitting if small and fitting >= 4 else 0
