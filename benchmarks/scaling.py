"""Start-up, and scaling in simulations, rows and cores: python -m benchmarks.scaling [FIGURE]"""

import importlib
import statistics
import sys
import tempfile
import time

from benchmarks.measure import apart, row, timed

SIMULATIONS = (300, 3_000, 30_000)
ROWS = (10_000, 100_000, 1_000_000)


def importing():
    for library in ("jax", "pandas"):
        importlib.import_module(library)
    began = time.perf_counter()
    importlib.import_module("jaxii")
    return time.perf_counter() - began


def with_simulations(count):
    from benchmarks.cases import model2

    frame = model2.data()
    return timed(lambda: model2.with_jaxii(frame, count)[0].tolist())


def with_rows(rows):
    import jaxii
    from benchmarks.cases import model1

    frame, model = model1.data(rows // 5), jaxii.models.DynamicProbit("y ~ 0 + x", lagged=False)
    with jaxii.errors.quietly():  # The paper's λ and single step are too coarse for a million rows.
        return timed(lambda: model1.fit(frame, model, model1.START)[0].tolist())


def sweeping():
    import jaxii
    from jaxii.studies.keane_smith_designs import TABLES

    design = TABLES[1]

    def work():
        options = {"metric": "lr", "schedule": design.schedule, "replications": 30}
        with jaxii.errors.quietly():
            jaxii.sweep(
                design.model,
                list(design.truths.values()),
                design.covariates(0, 1000),
                design.auxiliaries[3],
                **options,
            )

    return timed(work, seconds=1)


def main(figure=None):
    """Print a Markdown table, and draw the scaling in `figure`."""
    here = "benchmarks.scaling"
    print("| Measure | Result |\n|---|---|")
    seconds = statistics.median(apart(here, "importing") for _ in range(3))
    print(f"| `import jaxii`, after jax and pandas | {seconds:.2f} s |")
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        cold, warm = (
            apart("benchmarks.measure", "fit", "model1", "with_jaxii", environment=cache)["first"]
            for _ in range(2)
        )
    print(row("First fit of Model 1: empty cache, full cache", f"{cold:.2f} s, {warm:.2f} s"))
    by_count = [apart(here, "with_simulations", count) for count in SIMULATIONS]
    by_rows = [apart(here, "with_rows", rows) for rows in ROWS]
    for title, sizes, runs in (
        ("Model 2 at S = {:,}", SIMULATIONS, by_count),
        ("Model 1 on {:,} rows", ROWS, by_rows),
    ):
        for size, run in zip(sizes, runs, strict=True):
            print(
                f"| {title.format(size)} | {run['later']:.2f} s, {run['mib']:,.0f} MiB |",
                flush=True,
            )
    if sys.platform == "linux":
        one, two = (apart(here, "sweeping", cores=cores)["later"] for cores in (1, 2))
        print(row("90 fits on one core, on two", f"{one:.1f} s, {two:.1f} s: {one / two:.2f}×"))
    if figure:
        draw(figure, by_count, by_rows)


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
        seconds = [run["later"] for run in runs]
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
        bottom.semilogx(sizes, [run["mib"] for run in runs], "o-")
        bottom.set(
            xlabel=label,
            ylabel="peak memory, MiB",
            ylim=(0, 1.15 * max(run["mib"] for run in runs)),
        )
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
