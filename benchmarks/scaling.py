"""Start-up, and scaling in simulations, rows and cores: python -m benchmarks.scaling [FIGURE]"""

import importlib
import multiprocessing
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

from benchmarks.measure import Together, alone, entrant, race, row

SIMULATIONS = (300, 3_000, 30_000)
ROWS = (10_000, 100_000, 1_000_000)
HERE = "benchmarks.scaling"


def importing():
    for library in ("jax", "pandas"):
        importlib.import_module(library)
    return lambda _: importlib.import_module("jaxii").__version__


def with_simulations(count):
    from benchmarks.cases import model2

    frame = model2.data()
    return lambda seed: model2.with_jaxii(frame, seed, count)[0].tolist()


def with_rows(rows):
    import jaxii
    from benchmarks.cases import model1

    frame = model1.data(rows // 5)

    def work(seed):
        with jaxii.errors.quietly():  # The paper's λ and one step are too coarse for so many rows.
            return model1.with_jaxii(frame, seed)[0].tolist()

    return work


def sweeping(processes, iterated):
    import jaxii
    from jaxii.papers.keane_smith_designs import TABLES

    design, spawn = TABLES[1], multiprocessing.get_context("spawn")
    options = {"metric": "lr", "schedule": design.schedule, "replications": 30}
    options = {"simulations": 300, "replications": 10} if iterated else options
    options["executor"] = ProcessPoolExecutor(processes, spawn) if processes else None
    problem = list(design.truths.values()), design.covariates(0, 1000), design.auxiliaries[3]

    def work(seed):
        with jaxii.errors.quietly():
            jaxii.sweep(design.model, *problem, seed=seed, **options)

    return work


def main(figure=None):
    """Print a Markdown table, and draw the scaling in `figure`."""
    print("| Measure | Result |\n|---|---|")
    seconds = statistics.median(alone(HERE, "importing").first for _ in range(5))
    print(row("`import jaxii`, after jax and pandas", f"{seconds:.2f} s"))
    cold, warm = map(statistics.median, zip(*(first_fits() for _ in range(3)), strict=True))
    print(row("First fit of Model 1: empty cache, full cache", f"{cold:.2f} s, {warm:.2f} s"))
    by_count = race([entrant(HERE, "with_simulations", count) for count in SIMULATIONS], 3)
    by_rows = race([entrant(HERE, "with_rows", rows) for rows in ROWS], 3)
    for title, sizes, runs in (
        ("Model 2 at S = {:,}", SIMULATIONS, by_count),
        ("Model 1 on {:,} rows", ROWS, by_rows),
    ):
        for size, run in zip(sizes, runs, strict=True):
            print(row(title.format(size), f"{run.later:.2f} s, {run.mib:,.0f} MiB"), flush=True)
    if sys.platform == "linux":
        sweeps()
    if figure:
        draw(figure, by_count, by_rows)


def sweeps():
    """Print the gain from a second core, and what two unrelated processes get from it."""

    def on(*cores, processes=0, iterated=False):
        return entrant(HERE, "sweeping", processes, iterated, cores=cores)

    two_steps = {
        "one core": on(0),
        "two cores": on(0, 1),
        "two cores, two processes": on(0, 1, processes=2),
        "each core at once, per sweep": lambda: Together(on(0), on(1)),
    }
    iterated = {"one core": on(0, iterated=True), "two cores": on(0, 1, iterated=True)}
    for title, ways in (("90 two-step fits", two_steps), ("30 iterated fits", iterated)):
        runs = race(ways.values(), 7)
        for way, run in zip(ways, runs, strict=True):
            result = f"{run.later:.2f} s: {runs[0].later / run.later:.2f}×"
            print(row(f"A sweep of {title} on {way}", result), flush=True)


def first_fits():
    """The seconds of a first fit with an empty compilation cache, and then with that cache."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        work = "benchmarks.measure", "fit", "model1", "with_jaxii"
        return [alone(*work, environment=cache).first for _ in range(2)]


def draw(path, by_count, by_rows):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.8), layout="constrained")
    panels = (
        ("simulations S (Model 2)", SIMULATIONS, by_count),
        ("rows (Model 1, S = 300)", ROWS, by_rows),
    )
    for (top, bottom), (label, sizes, runs) in zip(
        figure.subplots(2, 2, sharex="col").T, panels, strict=True
    ):
        seconds = [run.later for run in runs]
        top.loglog(
            sizes,
            [seconds[-1] * size / sizes[-1] for size in sizes],
            ":",
            color="grey",
            label="proportional",
        )
        top.loglog(sizes, seconds, "o-", label="measured")
        top.set(ylabel="seconds for a fit")
        top.legend(frameon=False)
        bottom.semilogx(sizes, [run.mib for run in runs], "o-")
        bottom.set(
            xlabel=label,
            ylabel="peak memory, MiB",
            ylim=(0, 1.15 * max(run.mib for run in runs)),
        )
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
