"""jaxii beside its peers: python -m benchmarks.compare [CASE ...]"""

import importlib
import sys

import numpy as np

from benchmarks.measure import apart, row

CASES = ("model1", "model2", "model4", "probit50", "bus", "volatility")


def main(cases=CASES):
    """Print a Markdown table, and return whether all estimates agreed."""
    print(
        "| Work | By | First call | Later calls | Peak memory | Time over jaxii's | Largest gap |"
    )
    print("|---|---|---|---|---|---|---|")
    agreed = True
    for case in cases:
        module = importlib.import_module(f"benchmarks.cases.{case}")
        peers = sorted(
            (n for n in vars(module) if n.startswith("with_")), key=lambda n: "jaxii" not in n
        )
        runs = {peer: apart("benchmarks.measure", "fit", case, peer) for peer in peers}
        ours = runs["with_jaxii"]
        for peer, run in runs.items():
            (estimates, errors), (reference, se) = map(np.array, (run["result"], ours["result"]))
            # Peers use other draws, so estimates agree to within simulation noise and no closer.
            gap = np.abs((estimates - reference) / se).max()
            same = gap < 0.5 and np.abs(np.log(errors / se)).max() < 0.25
            agreed &= same
            cells = [
                module.TITLE * (run is ours),
                peer.removeprefix("with_").replace("_", " "),
                f"{run['first']:.2f} s",
                f"{1000 * run['later']:,.0f} ms",
                f"{run['mib']:,.0f} MiB",
                f"{run['later'] / ours['later']:.1f}×",
                f"{gap:.2f} s.e." + " DISAGREES" * (not same),
            ]
            print(row(*cells), flush=True)
    return agreed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] or CASES))
