"""Bias, standard errors and coverage of the life-cycle and investment models, by Monte Carlo.

python -m benchmarks.solved_coverage [--replications R] [--store FOLDER] [MODEL ...]
"""

import re
from pathlib import Path

import jaxii
from benchmarks import dynamic_coverage

PAGES = Path(__file__).parent.parent / "docs" / "how-to"
MODELS = ("life-cycle", "investment")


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


if __name__ == "__main__":
    dynamic_coverage.main(MODELS, study, __doc__)
