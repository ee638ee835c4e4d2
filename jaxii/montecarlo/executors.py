"""Running experiments' replications on this process's threads, other processes or a cluster."""

import concurrent.futures as futures
import contextlib
import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import jax

from jaxii._backend import parallel
from jaxii.errors import Error, OptionError
from jaxii.montecarlo.experiment import Experiment, Replication

Job = tuple[int, list[int]]  # an experiment's position, and the numbers of some data sets
_IN_FLIGHT = 512


class WorkerError(Error, RuntimeError):
    """Workers died or could not run their share. What the others finished is kept."""


def jobs(
    position: int, experiment: Experiment, count: int, done: Collection[int] = ()
) -> list[Job]:
    """The data sets below `count` that are not `done`, in groups that go through together."""
    missing = (index for index in range(count) if index not in done)
    groups = itertools.groupby(missing, lambda index: index // experiment.width)
    return [(position, list(group)) for _, group in groups]


def run(
    experiments: Sequence[Experiment], work: Sequence[Job], executor: Any = None
) -> Iterator[tuple[int, list[Replication]]]:
    """Each job's experiment and replications, in the order in which they finish."""
    if executor is None and (parallel.alone() or len(work) == 1):
        for position, indices in work:
            yield position, experiments[position].run(indices)
        return
    waiting = iter(work)
    lost: list[BaseException] = []
    running: dict[futures.Future[Any], int] = {}
    with _submitter(experiments, executor) as (submit, window):
        try:
            while True:
                for job in itertools.islice(waiting, 0 if lost else window - len(running)):
                    try:
                        running[submit(*job)] = job[0]
                    except futures.BrokenExecutor as error:
                        lost.append(error)
                if not running:
                    break
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    position = running.pop(future)
                    try:
                        replications = future.result()
                    except (Exception, futures.CancelledError) as error:
                        lost.append(error)
                    else:
                        yield position, replications
        finally:
            for future in running:
                future.cancel()
    if lost:
        raise WorkerError(
            f"{len(lost)} batches of replications were lost with {type(lost[0]).__name__}: "
            f"{lost[0]}. With store=, the same call carries on from what was finished."
        ) from lost[0]


@contextlib.contextmanager
def _submitter(experiments: Sequence[Experiment], executor: Any) -> Iterator[Any]:
    window = _IN_FLIGHT
    if executor is None:
        executor, window = parallel.pool(), 2 * parallel.cores()
    if isinstance(executor, futures.ThreadPoolExecutor):
        with parallel.one_blas_thread():
            yield lambda at, own: executor.submit(parallel.task(experiments[at].run), own), window
        return
    if hasattr(executor, "get_executor"):  # A Dask client, which reruns a dead worker's tasks.
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, futures.Executor):
        raise OptionError(
            f"executor must be a dask.distributed.Client or a concurrent.futures executor, "
            f"not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise OptionError(
            "A forked process hangs in JAX. Make the pool with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    import cloudpickle  # It carries functions that were defined in a notebook.

    pack: Callable[[int], bytes] = functools.cache(lambda at: cloudpickle.dumps(experiments[at]))
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    yield lambda at, indices: executor.submit(_remote, pack(at), indices, double), window


def _remote(packed: bytes, indices: list[int], double: bool) -> list[Replication]:
    with jax.enable_x64(double):
        return parallel.task(_unpack(packed).run)(indices)


@functools.lru_cache(maxsize=16)
def _unpack(packed: bytes) -> Experiment:
    """Unpacking once keeps the model's functions the same objects, and so their compiled code."""
    import cloudpickle

    return cloudpickle.loads(packed)
