"""Models that must be solved, by jaxii and by the programs that people write in its place.

python -m benchmarks.solved [--voting PATH] [--count] [MODEL ...]
"""

import argparse
import collections
import importlib
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import optimize

import jaxii
from benchmarks import firm, solved_coverage, solved_peers
from benchmarks.measure import entrant, race, row
from jaxii.estimators.indirect.evaluate.autodiff import Evaluator
from jaxii.examples import voting

WARM_FITS = {"firm": 4, "investment": 6, "life-cycle": 6, "voting": 2}
SCRIPT, NUMBA = "JAX and least_squares", "Numba and Nelder-Mead"
PEERS = {
    "firm": {SCRIPT: solved_peers.firm},
    "investment": {SCRIPT: solved_peers.investment},
    "life-cycle": {SCRIPT: solved_peers.life_cycle, NUMBA: solved_peers.life_cycle_by_numba},
    "voting": {SCRIPT: solved_peers.voting},
}


def definitions(name):
    return vars(firm) if name == "firm" else solved_coverage.definitions(name)


def with_jaxii(page, data):
    def fit(seed):
        panel = isinstance(page.get("design"), jaxii.Panel)
        observed = page["design"].like(data) if panel else data
        with warnings.catch_warnings(action="ignore", category=jaxii.IdentificationWarning):
            found = jaxii.estimate(
                page["model"], observed, page["statistics"], seed=seed, **page["options"]
            )
        return found.params, found.se

    return fit


def work(name, program, path):
    """One program's fit of the data at `path`. Its libraries are imported before the clock."""
    if name == "voting":
        page = {"model": voting.MODEL, "statistics": None, "options": {"weighting": "diagonal"}}
        data = jaxii.datasets.voting(path)
    else:
        page, data = definitions(name), pd.read_pickle(path)
    for library in ("numba", "estimagic") if program == NUMBA else ():
        importlib.import_module(library)
    fit = PEERS[name].get(program, with_jaxii)(page, data)
    return lambda seed: [list(map(float, part)) for part in fit(seed)]


def generated(name, folder):
    """The path of a data set generated from a page's model."""
    page, path = definitions(name), Path(folder, name)
    jaxii.simulate(page["model"], page["truth"], page["design"]).to_pickle(path)
    return str(path)


def compare(name, path):
    """Print a model's rows, and return whether all programs agreed."""
    programs, fits, agreed = ["jaxii", *PEERS[name]], WARM_FITS[name], True
    runs = race([entrant("benchmarks.solved", "work", name, p, str(path)) for p in programs], fits)
    ours = runs[0]
    reference, se = np.mean(ours.results[: fits + 1], 0)
    for program, run in zip(programs, runs, strict=True):
        # Each has draws of its own, so it is their means over the seeds that must agree.
        estimates, errors = np.mean(run.results[: fits + 1], 0)
        gap, ratio = np.abs((estimates - reference) / se).max(), np.median(np.abs(errors / se - 1))
        same = gap < 0.5 and ratio < 0.15
        agreed &= same
        cells = [
            *(name * (run is ours), program, f"{run.first:.2f} s", f"{run.later:.2f} s"),
            *(f"{run.first / ours.first:.1f}×", f"{run.later / ours.later:.1f}×"),
            f"{gap:.2f} s.e., {ratio:.0%}" + " DISAGREES" * (not same),
        ]
        print(row(*cells), flush=True)
    return agreed


def count(name, path):
    """Print the evaluations in a fit by jaxii and by the script. Most take a solve."""
    ours, theirs, binding = collections.Counter(), [], Evaluator._binding

    def counted(self, point, simulations, pooled, singly, derivatives):
        ours[derivatives, simulations] += 1
        ours["cost"] += derivatives * simulations / self.design.plan.stages[-1].simulations
        return binding(self, point, simulations, pooled, singly, derivatives)

    def least_squares(function, *arguments, **options):
        found = optimize.least_squares(noted := mock.Mock(wraps=function), *arguments, **options)
        given = len(arguments) > 1  # Otherwise its Jacobians are differences of values.
        theirs.append(f"{noted.call_count} values" + f", {found.njev} Jacobians" * given)
        return found

    with (
        mock.patch.object(Evaluator, "_binding", counted),
        mock.patch.object(solved_peers, "least_squares", least_squares),
    ):
        for program in ("jaxii", SCRIPT):
            work(name, program, path)(1)
    cost, kinds = ours.pop("cost"), ("values", "Jacobians")
    done = ", ".join(f"{n} {kinds[kind]} on {size}" for (kind, size), n in sorted(ours.items()))
    print(row(name, done, f"{cost:.1f}", "; then ".join(theirs)), flush=True)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(PEERS))
    parser.add_argument("--voting", metavar="PATH", help="Moments.mat, which that model needs")
    parser.add_argument("--count", action="store_true", help="count evaluations, and time nothing")
    arguments = parser.parse_args()
    names = arguments.models or [name for name in PEERS if name != "voting" or arguments.voting]
    if unknown := set(names) - set(PEERS):
        parser.error(f"choose from {', '.join(PEERS)}, not {', '.join(unknown)}")
    if "voting" in names and not arguments.voting:
        parser.error("the voting model needs --voting PATH")
    ratios = "First over jaxii's", "Later over jaxii's"
    header = "Model", "By", "First call", "Later calls", *ratios, "Gaps"
    if arguments.count:
        header = "Model", "jaxii", "In Jacobians at the final S", "The script"
    print(row(*header), "|---" * len(header) + "|", sep="\n")
    agreed = True
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            path = arguments.voting if name == "voting" else generated(name, folder)
            agreed &= (count if arguments.count else compare)(name, path)
    return agreed


if __name__ == "__main__":
    sys.exit(not main())
