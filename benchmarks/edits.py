"""What a fit costs just after its model or its statistics are edited: python -m benchmarks.edits"""

import tempfile
import time

import jax.numpy as jnp
import pandas as pd

import jaxii
from benchmarks import solved
from benchmarks.measure import alone, row
from benchmarks.solved_coverage import definitions

STEPS = "First call", "Simulator edited", "Statistics edited", "No edit"


def session(name, path):
    """Work that fits a page's model after each of the `STEPS`, and returns the seconds."""
    page = definitions(name)
    model, statistics, data = page["model"], page["statistics"], pd.read_pickle(path)

    def rescaled(*arguments):
        return {key: 1.0001 * value for key, value in page["simulate"](*arguments).items()}

    def extra(sample):
        return {"extra": jnp.tanh(sample["invest" if name == "investment" else "wealth"])}

    edited = jaxii.Model(rescaled, page["draw"], page["start"], solve=page["solve"])
    more = [*(statistics if isinstance(statistics, list) else [statistics]), jaxii.Moments(extra)]

    def seconds(model, statistics):
        began = time.perf_counter()
        solved.with_jaxii(page | {"model": model, "statistics": statistics}, data)(0)
        return time.perf_counter() - began

    fits = (model, statistics), (edited, statistics), (edited, more), (edited, more)
    return lambda _: [seconds(*one) for one in fits]


def main():
    """Print a Markdown table."""
    print(row("Model", *STEPS), "|---" * (len(STEPS) + 1) + "|", sep="\n")
    for name in ("investment", "life-cycle"):
        with tempfile.TemporaryDirectory() as folder:
            run = alone("benchmarks.edits", "session", name, solved.generated(name, folder))
        print(row(name, *(f"{seconds:.1f} s" for seconds in run.results[0])), flush=True)


if __name__ == "__main__":
    main()
