"""Timing a function in a new process, so that its first call and its memory are its own."""

import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
import warnings


def apart(module, function, *arguments, environment=None, cores=None):
    """Call `module.function(*arguments)` in a new process, on so many `cores`."""
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", "benchmarks.measure", module, function, json.dumps(arguments)]
    pin = cores and (lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores]))
    done = subprocess.run(
        command,
        env=settings | (environment or {}),
        preexec_fn=pin,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def timed(work, seconds=2.0, most=31):
    """The first call's result and time, the median time of later calls, and the peak memory."""
    times = []
    while len(times) < 2 or (sum(times[1:]) < seconds and len(times) <= most):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    return {"result": result, "first": times[0], "later": statistics.median(times[1:]), "mib": peak}


def row(*cells):
    """A line of a Markdown table."""
    return "| " + " | ".join(map(str, cells)) + " |"


def hardware():
    """What JAX computes on."""
    import jax

    return f"{os.cpu_count()} cores; JAX runs on {jax.devices()[0].device_kind}"


def fit(case, peer):
    """One peer on one case. Its libraries are imported before the clock starts."""
    module = importlib.import_module(f"benchmarks.cases.{case}")
    for library in ("jaxii", "numba", "estimagic"):
        if library in peer:
            importlib.import_module(library)
    frame, function = module.data(), getattr(module, peer)
    return timed(lambda: [list(map(float, part)) for part in function(frame)])


if __name__ == "__main__":
    warnings.simplefilter("once")
    target = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
    print(json.dumps(target(*json.loads(sys.argv[3]))))
