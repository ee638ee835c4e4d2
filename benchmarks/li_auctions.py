"""400 replications of Li's (2010) OLS design, by jaxii and by two NumPy and SciPy loops.

All three draw the data, estimate and compute standard errors. Their draws differ, so they agree
in distribution.

The general loop is the estimator as Li describes it: at every trial value it integrates for the
bids, here by vectorised quadrature. The tailored loop is the fastest for this design: exponential
values give a closed form, and since the parameters only scale the bids it is evaluated once.
jaxii takes the second of those shortcuts, and not the first.
"""

import argparse
import functools
import importlib
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize

BIDDERS, TRUTH, TARGET = 6, np.array([1.0, 0.5]), 20
Study = tuple[np.ndarray, np.ndarray]  # estimates and standard errors, a row for each replication


def with_jaxii(x: np.ndarray, replications: int, lanes: int | None, simulations: int = 1) -> Study:
    """The study as one call."""
    import jaxii

    study = jaxii.monte_carlo(
        jaxii.models.Auction("bid ~ x", bidders=BIDDERS, values="exponential"),
        dict(zip(["Intercept", "x"], TRUTH, strict=True)),
        pd.DataFrame({"x": x}),
        jaxii.OLS("bid ~ x", variance=False),
        replications=replications,
        simulations=simulations,
        vectorize=lanes,
        progress=False,
    )
    return study.estimates.to_numpy(), study.se.to_numpy()


def with_numpy(
    x: np.ndarray, replications: int, simulations: int = 1, tailored: bool = True
) -> Study:
    """The study as a loop, with MINPACK's finite differences for the root."""
    random, terms = np.random.default_rng(0), np.column_stack([np.ones_like(x), x])
    project, (nodes, weights) = np.linalg.pinv(terms), np.polynomial.legendre.leggauss(20)
    series = np.append(1 / np.arange(BIDDERS - 1, 0, -1), 0.0)

    def draw(count: int) -> np.ndarray:
        below = random.uniform(size=(count, len(x))) ** (1 / BIDDERS)
        if not tailored:
            return below
        value = -np.log1p(-below)
        return (value - (value - np.polyval(series, below)) / below ** (BIDDERS - 1)).mean(0)

    def mean_bids(theta: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        scale = np.exp(terms @ theta)
        if tailored:
            return scale * shocks
        value = -scale * np.log1p(-shocks)
        ratio = np.expm1((value / scale)[..., None] * (-1 - nodes) / 2) / -shocks[..., None]
        square = ratio * ratio  # Five rivals: products are faster than NumPy's power.
        return (value - value / 2 * (square * square * ratio @ weights)).mean(0)

    def misfit(theta: np.ndarray, shocks: np.ndarray, target: np.ndarray) -> np.ndarray:
        return project @ mean_bids(theta, shocks) - target

    estimates, errors = np.empty((2, replications, 2))
    for index in range(replications):
        observed, shocks = mean_bids(TRUTH, draw(1)), draw(simulations)
        theta = optimize.root(misfit, TRUTH, (shocks, project @ observed)).x
        simulated = mean_bids(theta, shocks)
        influence = np.linalg.solve(project * simulated @ terms, project * (observed - simulated))
        estimates[index], errors[index] = theta, np.sqrt(np.square(influence).sum(1))
    return estimates, errors


def disagreement(ours: Study, theirs: Study) -> float:
    """The largest gap in a mean, a variance or a mean standard error, in Monte Carlo s.e."""
    first, second = (np.hstack([e, (e - e.mean(0)) ** 2, se]) for e, se in (ours, theirs))
    noise = np.sqrt((first.var(0) + second.var(0)) / len(first))
    return float(np.abs((first.mean(0) - second.mean(0)) / noise).max())


def timed(work: Callable[[], Study], repeats: int) -> tuple[float, Study]:
    """The median seconds of `work`, and what it returns. Repeating stops after five seconds."""
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < 5:
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def compare(x: np.ndarray, simulations: int, arguments: argparse.Namespace) -> bool:
    """Print the times for one S, and say whether the three studies agree."""
    count, repeats, gaps = arguments.replications, max(arguments.repeats, 1), []
    work = functools.partial(with_jaxii, x, count, arguments.vectorize, simulations)
    (first, _), (compiled, ours) = timed(work, 1), timed(work, repeats)
    print(f"\nS = {simulations}, {count} replications; the target is a ratio of {TARGET}")
    print(f"jaxii, first call {first:8.3f} s\njaxii, compiled   {compiled:8.3f} s")
    for name, tailored in (("general loop", False), ("tailored loop", True)):
        loop = functools.partial(with_numpy, x, count, simulations, tailored)
        seconds, theirs = timed(loop, repeats)
        gaps.append(disagreement(ours, theirs))
        print(
            f"{name:17} {seconds:8.3f} s   ratio {seconds / compiled:6.2f}   "
            f"{'agrees' if gaps[-1] < 4 else 'DISAGREES'}, to {gaps[-1]:.1f} Monte Carlo s.e."
        )
    return all(gap < 4 for gap in gaps)


def main() -> int:
    """Print the comparison. The exit status says whether the studies agree."""
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--simulations", type=int, nargs="+", default=[1, 100])
    parser.add_argument("--vectorize", type=int, help="replications mapped at once")
    parser.add_argument("--repeats", type=int, default=7)
    arguments, x = parser.parse_args(), np.random.default_rng(0).uniform(0, 2, 100) ** 2
    importlib.import_module("jaxii")  # The import is not part of the first call.
    verdicts = [compare(x, simulations, arguments) for simulations in arguments.simulations]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
