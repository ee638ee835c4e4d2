"""How many data sets go through one compiled call, and whether side by side or in turn."""

import dataclasses
import math

import jax
import numpy as np

from jaxii._backend import memory
from jaxii.estimators.indirect.setup import Setup

_MOST = 200
_CPU_STEP_BYTES = memory.MIB  # of all lanes' working memory
_CPU_BATCH_BYTES = 8 * memory.MIB  # of all lanes' draws
# Over all its simulations, a small fit gains from vectorised lanes. A medium one does not, but its
# lanes can share the host's work, which would otherwise keep cores waiting for Python.
_CPU_SMALL_BYTES, _CPU_MEDIUM_BYTES = 16 * memory.MIB, 64 * memory.MIB
_IN_TURN = 5


def count(setup: Setup) -> int:
    """The number of lanes. It depends on the data sets' shape, and not on how many there are."""
    if side_by_side := _side_by_side(setup):
        return side_by_side
    last = setup.stages[-1]
    medium = setup.working_bytes * last.simulations < _CPU_MEDIUM_BYTES
    # If the last stage iterates, waiting for the slowest lane costs more than sharing saves.
    return _IN_TURN if medium and last.steps is not None and _on_cpu() else 1


def among(setup: Setup, lanes: int) -> Setup:
    """The setup for one of several `lanes`."""
    if lanes == 1 or not _on_cpu():
        return setup
    if not _side_by_side(setup):
        return dataclasses.replace(setup, in_turn=True)
    if setup.options.batch_size is not None:
        return setup
    # The lanes, and not the simulations, fill a step.
    simulations, draws = setup.stages[-1].simulations, lanes * setup.structural.traits.draw_bytes
    calls = max(math.ceil(simulations * draws / _CPU_BATCH_BYTES), 1)
    return dataclasses.replace(setup, batch=math.ceil(simulations / calls), width=1)


def _side_by_side(setup: Setup) -> int:
    """How many lanes are worth vectorising, or zero."""
    simulations, options = setup.stages[-1].simulations, setup.options
    held = 1 if _on_cpu() and options.batch_size is None else setup.width
    held = simulations if options.pooled else held
    room = _CPU_STEP_BYTES if _on_cpu() else memory.limit() / 32
    fitting = int(np.clip(room // (setup.working_bytes * held), 1, _MOST))
    small = not _on_cpu() or setup.working_bytes * simulations < _CPU_SMALL_BYTES
    return fitting if small and fitting >= 4 else 0


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"
