"""400 replications of Li's (2010) OLS design, by jaxii and by two NumPy and SciPy loops.

All three draw the data, estimate and compute standard errors. Their draws differ, so they agree
in distribution.

The general loop is the estimator as Li describes it: at every trial value it integrates for the
bids, here by vectorised quadrature. The tailored loop is the fastest for this design: exponential
values give a closed form, and since the parameters only scale the bids it is evaluated once.
jaxii takes the second of those shortcuts, and not the first.
"""

import functools
import importlib
import sys

import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks.measure import entrant, race, row

BIDDERS, TRUTH, REPLICATIONS = 6, np.array([1.0, 0.5]), 400
Study = tuple[np.ndarray, np.ndarray]  # estimates and standard errors, a row for each replication


def with_jaxii(
    x: np.ndarray,
    replications: int,
    vectorize: int | None,
    simulations: int = 1,
    covariance: str | None = None,
) -> Study:
    """The study as one call."""
    import jaxii

    study = jaxii.monte_carlo(
        jaxii.models.Auction("bid ~ x", bidders=BIDDERS, values="exponential"),
        dict(zip(["Intercept", "x"], TRUTH, strict=True)),
        pd.DataFrame({"x": x}),
        jaxii.OLS("bid ~ x", variance=False),
        replications=replications,
        simulations=simulations,
        covariance=covariance,
        vectorize=vectorize,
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
        # A few simulations at a time stay in cache.
        parts = (shocks[first : first + 5] for first in range(0, len(shocks), 5))
        return sum(bids(scale, part).sum(0) for part in parts) / len(shocks)

    def bids(scale: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        value = -scale * np.log1p(-shocks)
        ratio = np.expm1((value / scale)[..., None] * (-1 - nodes) / 2) / -shocks[..., None]
        square = ratio * ratio  # Five rivals: products are faster than NumPy's power.
        return value - value / 2 * (square * square * ratio @ weights)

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


def work(way, simulations):
    """The study, done one `way`. Every call repeats the same one."""
    x = np.random.default_rng(0).uniform(0, 2, 100) ** 2
    if way in ("jaxii", "untested"):
        importlib.import_module("jaxii")  # The import is not part of the first call.
        covariance = "independent" if way == "untested" else None
        study = functools.partial(with_jaxii, x, REPLICATIONS, None, simulations, covariance)
    else:
        study = functools.partial(with_numpy, x, REPLICATIONS, simulations, way == "tailored")
    return lambda call: [part.tolist() for part in study() if not call]


def main():
    """Print a Markdown table, and return whether the studies agree."""
    others = "Sandwich untested", "General loop", "Tailored loop"
    print(row("S", "jaxii, first call", "Later calls", *others, "Largest gap"))
    print("|---" * 7 + "|")
    agreed, ways = True, ("jaxii", "untested", "general", "tailored")
    for count in (1, 100):
        ours, *loops = race([entrant("benchmarks.li_auctions", "work", w, count) for w in ways], 7)
        gap = max(disagreement(*(np.array(r.results[0]) for r in (ours, loop))) for loop in loops)
        agreed &= gap < 4
        times = [f"{1000 * r.later:,.0f} ms: {r.later / ours.later:.1f}×" for r in loops]
        verdict = f"{gap:.1f} Monte Carlo s.e." + " DISAGREES" * (gap >= 4)
        print(row(count, f"{ours.first:.1f} s", f"{1000 * ours.later:,.0f} ms", *times, verdict))
    return agreed


if __name__ == "__main__":
    sys.exit(not main())
