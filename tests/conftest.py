"""How the tests compile. Most take longer to compile than to run, so LLVM does not optimise them.

XLA's own passes and jaxii's rewrites run either way. A test that is marked `optimised`, and every
test under `pytest --optimised`, gets just the machine code that a user does.
"""

import functools
import gc

import pytest
from jax._src import compiler

from jaxii._backend import compiling

HASTY = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,  # The newer ones are slow to compile at any level.
    "xla_cpu_parallel_codegen_split_count": 1,  # The other core has tests of its own.
}
# Kept apart, so that the code which a test runs does not depend on the tests before it.
HASTY_PROGRAMS = functools.cache(compiling._programs.__wrapped__)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as for a user throughout")


@functools.cache
def can_hurry():
    return compiling._known(HASTY)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A hook and not a fixture, since it must also cover the fixtures of a module."""
    if item.config.getoption("optimised") or item.get_closest_marker("optimised"):
        return (yield)
    usual = compiler.get_compile_options

    def hasty(*arguments, env_options_overrides=None, **others):
        options = (env_options_overrides or {}) | HASTY
        return usual(*arguments, env_options_overrides=options, **others)

    with pytest.MonkeyPatch.context() as patch:
        if can_hurry():
            patch.setattr(compiler, "get_compile_options", hasty)
            patch.setattr(compiling, "_programs", HASTY_PROGRAMS)
        return (yield)


def pytest_collection_finish():
    # JAX's caches keep millions of objects alive, which each full collection would search again.
    gc.freeze()
    gc.set_threshold(100_000, 20, 1_000)


def pytest_sessionfinish():
    gc.freeze()  # pytest ends with several full collections.
