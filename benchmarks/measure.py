"""Timing work in processes of its own, so that its first call and its memory are its own.

A shared machine's speed drifts by more than the differences of interest. So rivals stay alive side
by side, and take turns.
"""

import contextlib
import functools
import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

_TURN_SECONDS = 0.5


class Worker:
    """A new process, in which `module.function(*arguments)` makes some work.

    The work is a function of a seed. Its calls get the seeds 0, 1, 2, … `cores` are positions among
    the cores that this process may use.
    """

    def __init__(self, module, function, *arguments, environment=None, cores=None):
        settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        own = cores and [sorted(os.sched_getaffinity(0))[place] for place in cores]
        pin = cores and (lambda: os.sched_setaffinity(0, own))
        self.results, self.seconds, self.mib = [], [], 0.0
        self._process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.measure", module, function, json.dumps(arguments)],
            env=settings | (environment or {}),
            preexec_fn=pin,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    @property
    def first(self):
        """The seconds of the first call."""
        return self.seconds[0]

    @property
    def later(self):
        """The median seconds of the others."""
        return statistics.median(self.seconds[1:])

    def turn(self):
        """Do the work for the first time, or else for half a second."""
        print(_TURN_SECONDS * bool(self.seconds), file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        if not answer:
            raise RuntimeError(f"{self._process.args[3:]} failed; see its traceback above.")
        results, seconds, self.mib = json.loads(answer)
        self.results += results
        self.seconds += seconds

    def close(self):
        """End the process."""
        self._process.communicate()


class Together:
    """The workers of some `entrants`, which take each turn at the same time."""

    def __init__(self, *entrants):
        self._workers = [start() for start in entrants]

    @property
    def later(self):
        """The seconds in which they finish one piece of work between them."""
        return 1 / sum(1 / worker.later for worker in self._workers)

    def turn(self):
        """A turn of each."""
        with ThreadPoolExecutor(len(self._workers)) as threads:
            list(threads.map(Worker.turn, self._workers))

    def close(self):
        """End the processes."""
        for worker in self._workers:
            worker.close()


def race(entrants, turns):
    """The `entrants`, functions that each start a `Worker`, after a first call and more `turns`."""
    with contextlib.ExitStack() as stack:
        workers = []
        for start in entrants:
            workers.append(stack.enter_context(contextlib.closing(start())))
            workers[-1].turn()
        for _ in range(turns):
            for worker in workers:
                worker.turn()
    return workers


def entrant(*arguments, **options):
    """A `Worker` that has not started yet."""
    return functools.partial(Worker, *arguments, **options)


def alone(*arguments, **options):
    """A `Worker` after its first call, with no rival."""
    return race([entrant(*arguments, **options)], 0)[0]


def row(*cells):
    """A line of a Markdown table."""
    return "| " + " | ".join(map(str, cells)) + " |"


def busy_and_stolen():
    """Ticks that this machine has worked, and has waited for its host. Only Linux tells."""
    if sys.platform != "linux":
        return 0, 0
    with open("/proc/stat") as file:
        user, nice, system, *_, stolen = map(int, file.readline().split()[1:9])
    return user + nice + system, stolen


def hardware():
    """What JAX computes on."""
    import jax

    return lambda _: f"{os.cpu_count()} cores; JAX runs on {jax.devices()[0].device_kind}"


def fit(case, peer):
    """One peer on one case. Its libraries are imported before the clock starts."""
    module = importlib.import_module(f"benchmarks.cases.{case}")
    for library in ("jaxii", "numba", "estimagic"):
        if library in peer:
            importlib.import_module(library)
    frame, function = module.data(), getattr(module, peer)
    return lambda seed: [list(map(float, part)) for part in function(frame, seed)]


def _serve(module, function, arguments):
    answers, sys.stdout, calls = sys.stdout, sys.stderr, 0
    warnings.simplefilter("once")
    work = getattr(importlib.import_module(module), function)(*json.loads(arguments))
    for line in sys.stdin:
        results, seconds = [], []
        while not seconds or sum(seconds) < float(line):
            began = time.perf_counter()
            results.append(work(calls))
            seconds.append(time.perf_counter() - began)
            calls += 1
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        mib = peak / (2**20 if sys.platform == "darwin" else 2**10)
        print(json.dumps([results, seconds, mib]), file=answers, flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
