"""Where a compiled fit spends its time: python -m benchmarks.phases [CASE ...]"""

import sys
import tempfile
import time

import numpy as np

from benchmarks import solved
from benchmarks.compare import CASES
from benchmarks.measure import entrant, fit, race, row

PHASES = "Reading the data", "Fitting it", "Early stages", "Last stage", "Errors and checks"
SOLVED = "investment", "life-cycle"


def phased(case, path=None):
    """Work that returns the seconds of each phase of a fit and of its draws, then its traffic."""
    import jax

    from jaxii._backend import compiling, traffic
    from jaxii.estimators.indirect import estimator, preflight, run
    from jaxii.simulation.simulator import Simulator

    entered, seen = {}, {}
    marks = [(estimator, "streams"), (preflight, "check_start"), (run, "descend")]
    for owner, name in [*marks, (run, "_jacobian")]:

        def marked(*arguments, name=name, function=getattr(owner, name), **options):  # noqa: B008
            entered[name], seen[name] = time.perf_counter(), arguments[0]
            return function(*arguments, **options)

        setattr(owner, name, marked)
    estimate = fit(case, "with_jaxii") if path is None else solved.work(case, "jaxii", path)

    def work(seed):
        began = time.perf_counter()
        with traffic.counted() as counts:
            estimate(seed)
        phases = np.diff([began, *entered.values(), time.perf_counter()]).tolist()
        setup, engine = seen["_jacobian"].design, seen["_jacobian"].evaluator
        draw = compiling.Kernels(engine.pipelines.simulator).compile(Simulator.draw)
        count, indices = setup.plan.stages[-1].simulations, np.arange(setup.batch, dtype=np.uint32)
        began = time.perf_counter()
        for first in range(0, count * setup.structural.traits.random, setup.batch):
            jax.block_until_ready(draw(engine.streams, first + indices[None]))
        return [*phases, time.perf_counter() - began, counts.trips, counts.sent + counts.fetched]

    return work


def race_of(case, folder):
    """jaxii in phases, and its peer: NumPy or, for a model that must be solved, the JAX script."""
    if case in CASES:
        path, rival = None, entrant("benchmarks.measure", "fit", case, "with_numpy")
    else:
        path = solved.generated(case, folder)
        rival = entrant("benchmarks.solved", "work", case, solved.SCRIPT, path)
    return race([entrant("benchmarks.phases", "phased", case, path), rival], 6)


def main(cases=(*CASES, *SOLVED)):
    """Print a Markdown table of median milliseconds, with the peer's whole fit beside them."""
    print(row("Work", *PHASES, "Draws alone, one core", "The peer's fit", "Trips", "Copies"))
    print("|---" * (len(PHASES) + 5) + "|")
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs = race_of(case, folder)
        *seconds, trips, copies = np.median(ours.results[1:], 0)
        cells = [*(1000 * part for part in (*seconds, theirs.later)), trips, copies]
        print(row(case, *(f"{cell:.0f}" for cell in cells)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or (*CASES, *SOLVED))
