"""Tracing users' functions, and compiling kernels once for each structure of problem."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxii import _settings as settings
from jaxii._backend.rewriting import vectorising
from jaxii.errors import Error, ModelError

Tree = TypeVar("Tree")
Structure = tuple[jax.tree_util.PyTreeDef, tuple[tuple[type, object] | None, ...]]
Kernel = Callable[..., PyTree]
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters"
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Whole batches go to the cores.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # It reuses what is in cache.
    _OLDER_EMITTERS: False,  # They compile in two thirds of the time, and vectorise reductions.
}


@contextlib.contextmanager
def explained(what: str) -> Iterator[None]:
    """Reword JAX's complaints about a user's function, which is called `what`."""
    try:
        yield
    except Error:
        raise
    except jax.errors.TracerArrayConversionError as error:
        raise ModelError(
            f"{what} passes a traced value to NumPy, SciPy or pandas. Use jax.numpy instead."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise ModelError(
            f"{what} uses a Python `if`, `while`, `max` or `and` on a traced value. Use jnp.where "
            "or jnp.maximum, or smooth.step if the branch is a choice."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.NonConcreteBooleanIndexError,
    ) as error:
        raise ModelError(
            f"{what} needs the Python value of a traced array, as float(), math.exp, range() and "
            "boolean indexing do. Use jax.numpy, and keep shapes fixed with jnp.where."
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise ModelError(
            f"{what} failed with {type(error).__name__}: {error} (Columns are JAX arrays of shape "
            "(rows,), or (periods, units) for a panel.)"
        ) from error


def split(tree: PyTree) -> tuple[list[Array], Structure]:
    """A pytree's arrays, and everything else about it, which decides what is compiled."""
    leaves, definition = jax.tree.flatten(tree)
    statics = tuple(None if _is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf in leaves if _is_array(leaf)], (definition, statics)


def join(arrays: Sequence[object], structure: Structure) -> PyTree:
    """The inverse of `split`."""
    definition, statics = structure
    remaining = iter(arrays)
    return definition.unflatten(next(remaining) if s is None else s[1] for s in statics)


def stack(trees: Sequence[Tree]) -> Tree:
    """Stack pytrees of one structure along a new first axis."""
    parts = [split(tree) for tree in trees]
    columns = zip(*(arrays for arrays, _ in parts), strict=True)
    arrays = [np.asarray(c[0])[None] if len(c) == 1 else np.stack(c) for c in columns]
    return join(arrays, parts[0][1])


def repeat(tree: Tree, count: int) -> Tree:
    """A stack of `count` copies of a pytree, which takes no more memory than one."""
    leaves, structure = split(tree)
    arrays = [np.asarray(array)[None] for array in leaves]
    if count > 1:
        arrays = [np.broadcast_to(array, (count, *array.shape[1:])) for array in arrays]
    return join(arrays, structure)


def pick(stacked: Tree, index: int) -> Tree:
    """One pytree out of a stack."""
    arrays, structure = split(stacked)
    return join([array[index] for array in arrays], structure)


def signature(tree: PyTree) -> Hashable:
    """What pytrees must share if they are to be stacked."""
    arrays, structure = split(tree)
    return structure, tuple((array.shape, array.dtype) for array in arrays)


class Kernels:
    """Runs pure functions of one problem on a stack of problems, compiling each only once.

    A kernel is a module-level function `kernel(problem, *arrays, **constants)`. The first axis of
    every array, and of the result, runs over the problems, but a scalar is common to all. A single
    fit is a stack of one. Several are vectorised, or else run `in_turn`.

    A compiled kernel also takes `spare=`: an earlier result, which it destroys to use its memory.
    """

    def __init__(self, stacked: PyTree, in_turn: bool = False):
        arrays, self._structure = split(stacked)
        self._map = _alone if len(arrays[0]) == 1 else _in_turn if in_turn else _together
        self._arrays = _to_device(arrays)

    def compile(self, kernel: Kernel, **constants: Hashable) -> Kernel:
        """The compiled `kernel`, waiting for its arrays."""
        fixed = tuple(constants.items())
        compiled = _compile(kernel, self._structure, self._map, fixed, settings.rewrites())
        return functools.partial(compiled, self._arrays)


def call(kernel: Kernel, problem: PyTree, *arrays: PyTree, **constants: Hashable) -> PyTree:
    """Run a kernel on a single problem, and bring the result to the host."""
    result = Kernels(stack([problem])).compile(kernel, **constants)(*repeat(arrays, 1))
    return jax.tree.map(lambda value: np.asarray(value)[0], result)


@jax.jit
def _to_device(arrays: list[Array]) -> list[Array]:
    """Several times quicker than `jax.device_put` for many small arrays."""
    return arrays


def _is_array(leaf: object) -> bool:
    return type(leaf) is np.ndarray or eqx.is_array(leaf)


def _alone(one: Kernel, *arguments: PyTree) -> PyTree:
    """Without vmap, a lone problem traces faster and its branches stay branches."""
    return jax.tree.map(lambda value: value[None], one(*_indexed(arguments, 0)))


def _in_turn(one: Kernel, *arguments: PyTree) -> PyTree:
    return jax.lax.map(lambda i: one(*_indexed(arguments, i)), np.arange(len(arguments[0][0])))


def _together(one: Kernel, *arguments: PyTree) -> PyTree:
    return jax.vmap(one, jax.tree.map(lambda v: 0 if v.ndim else None, arguments))(*arguments)


def _indexed(arguments: PyTree, index: int | Array) -> PyTree:
    return jax.tree.map(lambda value: value[index] if value.ndim else value, arguments)


@functools.lru_cache(maxsize=256)
def _compile(
    kernel: Kernel,
    structure: Structure,
    over: Kernel,
    constants: tuple[tuple[str, Hashable], ...],
    rewrites: bool,
) -> Kernel:
    def one(arrays: list[Array], *arguments: PyTree) -> PyTree:
        return kernel(join(arrays, structure), *arguments, **dict(constants))

    mapped, options = functools.partial(over, one), _compiler_options(rewrites)

    def run(spare: PyTree, *arguments: PyTree) -> PyTree:
        with settings.numpy_rules():
            if not rewrites or jax.default_backend() != "cpu":
                return mapped(*arguments)
            return vectorising.call(mapped, *arguments, reductions=_OLDER_EMITTERS in options)

    run.__name__ = kernel.__name__
    fresh = jax.jit(run, compiler_options=options)
    recycling = jax.jit(run, donate_argnums=0, keep_unused=True, compiler_options=options)
    lock, ready = threading.Lock(), threading.Event()

    def guarded(*arguments: PyTree, spare: PyTree = None) -> PyTree:
        if ready.is_set():
            return (fresh if spare is None else recycling)(spare, *arguments)
        with lock:  # Threads that arrive together wait for one compilation.
            result = fresh(None, *arguments)
        ready.set()
        return result

    return guarded


@functools.cache
def _compiler_options(rewrites: bool) -> dict[str, object]:
    """The options that apply, and that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    options = dict(_CPU_OPTIONS) if rewrites else {}
    if options and not _known(options):
        options = {name: value for name, value in options.items() if _known({name: value})}
    return options | ({settings.FAULTY_PASS: ""} if settings.FAULTY_JAXLIB else {})


def _known(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
