"""Bias, standard errors and coverage of the life-cycle and investment models, by Monte Carlo.

python -m benchmarks.solved_coverage [--replications R] [--store FOLDER] [MODEL ...]
"""

import argparse
import re
from pathlib import Path

import jaxii

PAGES = Path(__file__).parent.parent / "docs" / "how-to"
MODELS = ("life-cycle", "investment")
COLUMNS = ["truth", "mean", "sd", "mean_se", "coverage", "coverage_mcse", "j_rejection", "failures"]


def definitions(name):
    """What a how-to page defines. Its last block of code, which runs a fit, is left out."""
    path, names = PAGES / f"{name}.md", {"__name__": name}
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    exec(compile("\n".join(blocks[:-1]), str(path), "exec"), names)
    return names


def study(name, replications, store=None):
    """The page's estimator on fresh data sets, each from a start 25% below the truth."""
    page = definitions(name)
    return jaxii.monte_carlo(
        page["model"],
        page["truth"],
        page["design"],
        page["statistics"],
        start={label: 0.75 * value for label, value in page["truth"].items()},
        replications=replications,
        store=store,
        **page["options"],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--replications", type=int, default=250)
    parser.add_argument("--store", type=Path, help="a folder for finished replications")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"choose from {', '.join(MODELS)}, not {', '.join(unknown)}")
    for name in arguments.models or MODELS:
        found = study(name, arguments.replications, arguments.store and arguments.store / name)
        print(name, found.summary()[COLUMNS].to_string(float_format="{:.4g}".format), sep="\n")
        for reason, count in found.failures.value_counts().items():
            print(f"{count} failed: {reason}")
        print(flush=True)


if __name__ == "__main__":
    main()
