"""How the tests compile. Most take longer to compile than to run, so LLVM does not optimise them.

XLA's own passes and jaxii's rewrites run either way. A test that is marked `optimised`, and every
test under `pytest --optimised`, gets just the machine code that a user does.
"""

import functools
import gc

import pytest

HASTY = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,  # The newer ones are slow to compile at any level.
    "xla_cpu_parallel_codegen_split_count": 1,  # The other core has tests of its own.
}


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as for a user throughout")


@functools.cache
def replacements():
    """Importing JAX only here spares the process that merely hands out the tests."""
    from jax._src import compiler

    from jaxii._backend import compiling

    usual = compiler.get_compile_options

    def hasty(*arguments, env_options_overrides=None, **others):
        options = (env_options_overrides or {}) | HASTY
        return usual(*arguments, env_options_overrides=options, **others)

    if not compiling._known(HASTY):  # as in jax 0.12, which has only the newer emitters
        return []
    # Kernels are kept apart, so that a test's machine code does not depend on the tests before it.
    programs = functools.cache(compiling._programs.__wrapped__)
    return [(compiler, "get_compile_options", hasty), (compiling, "_programs", programs)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A hook and not a fixture, since it must also cover the fixtures of a module."""
    optimised = item.config.getoption("optimised") or item.get_closest_marker("optimised")
    with pytest.MonkeyPatch.context() as patch:
        for replacement in [] if optimised else replacements():
            patch.setattr(*replacement)
        return (yield)


def pytest_collection_finish():
    # JAX's caches keep millions of objects alive, which each full collection would search again.
    gc.freeze()
    gc.set_threshold(100_000, 20, 1_000)


def pytest_sessionfinish():
    gc.freeze()  # pytest ends with several full collections.
