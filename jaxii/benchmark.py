"""Time a short fit on this machine's device, and print a table to share."""

import argparse
import platform
import statistics
import time
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np

import jaxii
from jaxii._backend import parallel, traffic
from jaxii.errors import check_count

_PERIODS = 5
_COLUMNS = "Rows", "First call", "Warm fit", "Compiled calls", "Trips", "Arrays sent", "Fetched"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The sizes to time, and how often."""
    parser.add_argument(
        "--units", type=int, nargs="+", default=[1000, 10_000], help="default: %(default)s"
    )
    parser.add_argument("--repeats", type=int, default=5, help="warm fits; default: %(default)s")


def run(arguments: argparse.Namespace) -> None:
    """Print the device, the versions, and a Markdown row for each size."""
    repeats = check_count("--repeats", arguments.repeats)
    sizes = [check_count("--units", units, 100) for units in arguments.units]
    device = jax.devices()[0]
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy"))
    cached = jax.config.values["jax_compilation_cache_dir"]
    print(
        f"- Device: {device.device_kind} ({device.platform}), in {jnp.result_type(float)}",
        f"- Host: {platform.system()} on {platform.machine()}, {parallel.cores()} cores",
        f"- Versions: jaxii {jaxii.__version__}, {packages}, Python {platform.python_version()}",
        f"- Compilation cache: {'on, so a first call may not compile' if cached else 'off'}",
        f"- Work: a probit with AR(1) errors over {_PERIODS} periods, S = 300, with its checks",
        "",
        f"| {' | '.join(_COLUMNS)} |",
        "|---" * len(_COLUMNS) + "|",
        sep="\n",
        flush=True,
    )
    for units in sizes:
        print(f"| {' | '.join(_measure(units, repeats))} |", flush=True)


def _measure(units: int, repeats: int) -> list[str]:
    """One row: the first fit, the median of the others, and the traffic of the last."""
    model, panel = jaxii.models.DynamicProbit("y ~ 0 + x", lagged=False), _panel(units)
    auxiliary, seconds = jaxii.OLS("y ~ x + lag(y) + lag(x)"), []
    schedule = [jaxii.Stage(10, 0.03), jaxii.Stage(300, 0.003, steps=1)]
    for seed in range(1 + repeats):
        began = time.perf_counter()
        with traffic.counted() as counts:
            jaxii.estimate(model, panel, auxiliary, schedule=schedule, seed=seed)
        seconds.append(time.perf_counter() - began)
    times = f"{seconds[0]:.2f} s", f"{1000 * statistics.median(seconds[1:]):,.0f} ms"
    moves = counts.calls, counts.trips, counts.sent, counts.fetched
    return [f"{units * _PERIODS:,}", *times, *map(str, moves)]


def _panel(units: int) -> jaxii.Panel:
    """Keane and Smith's Model 1, made in NumPy so that nothing is compiled before the first fit."""
    x, errors = np.random.default_rng(0).normal(size=(2, _PERIODS, units))
    for period in range(1, _PERIODS):
        errors[period] += 0.4 * errors[period - 1]
    period, unit = np.indices(x.shape)
    columns = {"unit": unit, "period": period, "x": x, "y": 1.0 * (x + errors > 0)}
    return jaxii.Panel({name: values.ravel() for name, values in columns.items()}, "unit", "period")
