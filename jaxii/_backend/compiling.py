"""Tracing users' functions, and compiling kernels once for each structure of problem."""

import contextlib
import copy
import dataclasses
import functools
import gc
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxii import _settings as settings
from jaxii._backend import memory, parallel, traffic
from jaxii._backend.rewriting import vectorising
from jaxii.errors import Error, ModelError

Tree = TypeVar("Tree")
Structure = tuple[jax.tree_util.PyTreeDef, tuple[tuple[type, object] | None, ...]]
Kernel = Callable[..., PyTree]
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters"
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_prefer_vector_width": 512,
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


def pick(stacked: Tree, index: int | slice | np.ndarray) -> Tree:
    """One pytree out of a stack, or a smaller stack."""
    arrays, structure = split(stacked)
    return join([array[index] for array in arrays], structure)


def signature(tree: PyTree) -> Hashable:
    """What pytrees must share if they are to be stacked."""
    arrays, structure = split(tree)
    return structure, _shapes(arrays)


class Kernels:
    """Runs pure functions of one problem on a stack of problems, compiling each only once.

    A kernel is a module-level function `kernel(problem, *arrays, **constants)`. The first axis of
    every array, and of the result, runs over the problems, but a scalar is common to all. A single
    fit is a stack of one. Several are vectorised, or else run `in_turn`.
    """

    def __init__(self, stacked: PyTree, in_turn: bool = False):
        arrays, self._structure = split(stacked)
        self._map = _alone if len(arrays[0]) == 1 else _in_turn if in_turn else _together
        traffic.note_call(arrays)
        self._arrays = _to_device(arrays)
        self._shapes = _shapes(self._arrays)

    def part(self, pick: Callable[[PyTree], PyTree]) -> "Kernels":
        """The same for a part of each problem, whose arrays are on the device already."""
        made = copy.copy(self)
        made._arrays, made._structure = split(pick(join(self._arrays, self._structure)))
        made._shapes = _shapes(made._arrays)
        return made

    def compile(self, kernel: Kernel, **constants: Hashable) -> "Compiled":
        """The compiled `kernel`, waiting for its arrays."""
        how = self._map, tuple(constants.items()), settings.rewrites(), settings.on_cpu()
        programs = _programs(kernel, self._structure, *how, jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        return Compiled(programs, self._arrays, self._shapes)


@dataclasses.dataclass(frozen=True, eq=False)
class Compiled:
    """A kernel with its stack of problems, which are `arrays` of these `shapes`."""

    programs: "_Programs"
    arrays: list[Array]
    shapes: Hashable

    @settings.numpy_rules()
    def __call__(
        self, *arguments: PyTree, spare: PyTree = None, budget: float = math.inf
    ) -> PyTree:
        """Queue a call, and return its results without waiting for them.

        Args:
            spare: An earlier result, which is destroyed to use its memory.
            budget: If the compiler says that the call needs more bytes, raise `OverBudget`.
        """
        leaves, programs = jax.tree.leaves(arguments), self.programs
        if (needed := self._program(arguments, leaves).bytes.result()) > budget:
            raise memory.OverBudget(budget / needed)
        memory.check(needed, "One compiled step", "Use fewer simulations, rows or grid points.")
        traffic.note_call(leaves)
        run = programs.fresh if spare is None else programs.recycling
        return run(spare, self.arrays, *arguments)

    @settings.numpy_rules()
    def ahead(self, *arguments: PyTree) -> PyTree:
        """Start compiling for `arguments`, or their shapes. Returns the shapes of the results."""
        return self._program(arguments, jax.tree.leaves(arguments)).results

    def _program(self, arguments: PyTree, leaves: list[Array]) -> "_Program":
        return self.programs.get((self.shapes, _shapes(leaves)), (self.arrays, *arguments))


def call(kernel: Kernel, problem: PyTree, *arrays: PyTree, **constants: Hashable) -> PyTree:
    """Run a kernel on a single problem, and bring the result to the host."""
    result = Kernels(stack([problem])).compile(kernel, **constants)(*repeat(arrays, 1))
    return jax.tree.map(lambda value: value[0], traffic.fetch(result))


def _shapes(arrays: Sequence[Array]) -> Hashable:
    return tuple([(array.shape, array.dtype) for array in arrays])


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


class _Program(NamedTuple):
    """The shapes of a program's results and, once it is compiled, the memory that it needs."""

    results: PyTree
    bytes: Future[int]


class _Programs:
    """A function's programs, one for each shape of arguments.

    Each is traced by the first thread to want it, and compiled on another. JAX keeps the outcome,
    and finds it when the function is called.
    """

    def __init__(self, run: Kernel, options: dict[str, object]):
        self.fresh = jax.jit(run, compiler_options=options)
        self.recycling = jax.jit(run, donate_argnums=0, keep_unused=True, compiler_options=options)
        self._known: dict[Hashable, _Program] = {}
        self._lock = threading.Lock()

    def get(self, shapes: Hashable, arguments: PyTree) -> _Program:
        """The program for `arguments`, which may still be compiling."""
        with self._lock:
            known = self._known.get(shapes)
            if known is None or (known.bytes.done() and known.bytes.exception()):
                with _no_collections():
                    traced = self.fresh.trace(None, *arguments)
                    compiling = parallel.compilers().submit(parallel.task(_built), traced.lower())
                known = self._known[shapes] = _Program(traced.out_info, compiling)
        return known


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Tracing makes many lasting objects. Searching them for garbage takes a tenth of its time."""
    with contextlib.ExitStack() as restore:
        if gc.isenabled():  # Otherwise it is for the user, or another thread, to turn it on.
            gc.disable()
            restore.callback(gc.enable)
        yield


def _built(lowered: jax.stages.Lowered) -> int:
    """Compile a program. Returns the bytes that it needs, or zero if the compiler does not say."""
    use = lowered.compile().memory_analysis()
    parts = ("argument", "output", "temp")
    return sum(getattr(use, f"{part}_size_in_bytes", 0) for part in parts)


@functools.lru_cache(maxsize=256)
def _programs(
    kernel: Kernel,
    structure: Structure,
    over: Kernel,
    constants: tuple[tuple[str, Hashable], ...],
    rewrites: bool,
    on_cpu: bool,
    double: bool,
) -> _Programs:
    def one(arrays: list[Array], *arguments: PyTree) -> PyTree:
        return kernel(join(arrays, structure), *arguments, **dict(constants))

    mapped = functools.partial(over, one)
    options = _cpu_options(rewrites, double) if on_cpu else {}

    def run(spare: PyTree, *arguments: PyTree) -> PyTree:
        if not rewrites:
            return mapped(*arguments)
        reductions = _OLDER_EMITTERS in options
        return vectorising.call(mapped, *arguments, reductions=reductions)

    run.__name__ = kernel.__name__
    return _Programs(run, options)


@functools.cache
def _cpu_options(rewrites: bool, double: bool) -> dict[str, object]:
    """The options that apply, and that this version of XLA knows."""
    # A program is compiled in pieces. More of them than there are cores only add work.
    pieces = {"xla_cpu_parallel_codegen_split_count": parallel.cores()}
    # Whole batches go to the cores. Summing in a tree is slow, and only float32 needs its accuracy.
    passes = "cpu-parallel-task-assigner" + ",tree_reduction_rewriter" * double
    options = _CPU_OPTIONS | pieces | {"xla_disable_hlo_passes": passes} if rewrites else {}
    if options and not _known(options):
        options = {name: value for name, value in options.items() if _known({name: value})}
    return options | ({settings.FAULTY_PASS: ""} if settings.FAULTY_JAXLIB else {})


def _known(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
