"""jaxii beside its peers: python -m benchmarks.compare [CASE ...]"""

import importlib
import sys

import numpy as np

from benchmarks.measure import entrant, race, row

CASES = ("model1", "model2", "model4", "probit50", "bus", "volatility")
SEEDS = 12


def main(cases=CASES):
    """Print a Markdown table, and return whether all estimates agreed."""
    print(
        "| Work | By | First call | Later calls | Peak memory | Time over jaxii's | Largest gaps |"
    )
    print("|---|---|---|---|---|---|---|")
    agreed = True
    for case in cases:
        module = importlib.import_module(f"benchmarks.cases.{case}")
        peers = sorted(
            (n for n in vars(module) if n.startswith("with_")), key=lambda n: "jaxii" not in n
        )
        entrants = [entrant("benchmarks.measure", "fit", case, peer) for peer in peers]
        runs = dict(zip(peers, race(entrants, SEEDS), strict=True))
        ours = runs["with_jaxii"]
        reference, se = np.mean(ours.results[:SEEDS], 0)
        for peer, run in runs.items():
            # Peers use other draws, so it is their means over several seeds that must agree.
            estimates, errors = np.mean(run.results[:SEEDS], 0)
            gap, ratio = np.abs((estimates - reference) / se).max(), np.abs(errors / se - 1).max()
            same = gap < 0.3 and ratio < 0.15
            agreed &= same
            cells = [
                module.TITLE * (run is ours),
                peer.removeprefix("with_").replace("_", " "),
                f"{run.first:.2f} s",
                f"{1000 * run.later:,.0f} ms",
                f"{run.mib:,.0f} MiB",
                f"{run.later / ours.later:.1f}×",
                f"{gap:.2f} s.e., {ratio:.0%}" + " DISAGREES" * (not same),
            ]
            print(row(*cells), flush=True)
    return agreed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or CASES))
