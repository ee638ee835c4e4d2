"""400 replications of Li's (2010) OLS design, by jaxii and by a NumPy and SciPy loop.

Both draw the data, estimate with S = 1 and compute standard errors. Both solve for the
equilibrium once per set of draws, since the parameters only scale the bids: the loop has the
closed form, and jaxii its general quadrature. Their draws differ, so they agree in distribution.

A second loop, for information, integrates for the bids at every trial value, as the paper
describes and as a model without that shortcut must. The target is judged against the first.
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize

BIDDERS, TRUTH, TARGET = 6, np.array([1.0, 0.5]), 20
Study = tuple[np.ndarray, np.ndarray]  # estimates and standard errors, a row for each replication


def with_jaxii(x: np.ndarray, replications: int, lanes: int | None) -> Study:
    """The study as one call."""
    import jaxii

    study = jaxii.monte_carlo(
        jaxii.models.Auction("bid ~ x", bidders=BIDDERS, values="exponential"),
        dict(zip(["Intercept", "x"], TRUTH, strict=True)),
        pd.DataFrame({"x": x}),
        jaxii.OLS("bid ~ x", variance=False),
        replications=replications,
        simulations=1,
        vectorize=lanes,
        progress=False,
    )
    return study.estimates.to_numpy(), study.se.to_numpy()


def with_numpy(x: np.ndarray, replications: int, shortcut: bool = True) -> Study:
    """The study as a loop, with MINPACK's finite differences for the root."""
    random, terms = np.random.default_rng(0), np.column_stack([np.ones_like(x), x])
    project, powers = np.linalg.pinv(terms), np.arange(1, BIDDERS)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(20)

    def draw() -> np.ndarray:
        below = random.uniform(size=len(x)) ** (1 / BIDDERS)
        if not shortcut:
            return below
        value = -np.log1p(-below)
        return value - (value - (below**powers / powers).sum(0)) / below ** (BIDDERS - 1)

    def bids(theta: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        scale = np.exp(terms @ theta)
        if shortcut:
            return scale * shocks
        value = -scale * np.log1p(-shocks)
        below = -np.expm1(-value * (1 + nodes[:, None]) / 2 / scale)
        return value - value / 2 * (weights @ (below / shocks) ** (BIDDERS - 1))

    def misfit(theta: np.ndarray, shocks: np.ndarray, target: np.ndarray) -> np.ndarray:
        return project @ bids(theta, shocks) - target

    estimates, errors = np.empty((2, replications, 2))
    for index in range(replications):
        observed, shocks = bids(TRUTH, draw()), draw()
        theta = optimize.root(misfit, TRUTH, (shocks, project @ observed)).x
        simulated = bids(theta, shocks)
        influence = np.linalg.solve(project * simulated @ terms, project * (observed - simulated))
        estimates[index], errors[index] = theta, np.sqrt(np.square(influence).sum(1))
    return estimates, errors


def disagreement(ours: Study, theirs: Study) -> float:
    """The largest gap in a mean, a variance or a mean standard error, in Monte Carlo s.e."""
    first, second = (np.hstack([e, (e - e.mean(0)) ** 2, se]) for e, se in (ours, theirs))
    noise = np.sqrt((first.var(0) + second.var(0)) / len(first))
    return float(np.abs((first.mean(0) - second.mean(0)) / noise).max())


def timed(work: Callable[[], Study], repeats: int) -> tuple[float, Study]:
    """The median seconds of `work`, and what it returns."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def main() -> int:
    """Print the comparison. The exit status says whether the two studies agree."""
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--vectorize", type=int, help="replications mapped at once")
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    x, count = np.random.default_rng(0).uniform(0, 2, 100) ** 2, arguments.replications
    import jaxii  # noqa: F401  (The import is not part of the first call.)

    first, _ = timed(lambda: with_jaxii(x, count, arguments.vectorize), 1)
    compiled, ours = timed(lambda: with_jaxii(x, count, arguments.vectorize), arguments.repeats)
    loop, theirs = timed(lambda: with_numpy(x, count), arguments.repeats)
    general, again = timed(lambda: with_numpy(x, count, False), arguments.repeats)
    gap = max(disagreement(ours, theirs), disagreement(ours, again))
    for name, (estimates, errors) in (("jaxii", ours), ("NumPy", theirs)):
        figures = (part.round(4) for part in (estimates.mean(0), estimates.std(0), errors.mean(0)))
        print("{}: mean {}, s.d. {}, mean s.e. {}".format(name, *figures))
    print(
        f"They {'agree' if gap < 4 else 'DISAGREE'}: at most {gap:.1f} Monte Carlo s.e. apart\n"
        f"jaxii, first call    {first:8.3f} s\n"
        f"jaxii, compiled      {compiled:8.3f} s\n"
        f"NumPy and SciPy loop {loop:8.3f} s\n"
        f"Ratio {loop / compiled:.2f} (target {TARGET})\n"
        f"The loop that integrates at every trial value: {general:.3f} s, "
        f"ratio {general / compiled:.2f}"
    )
    return 0 if gap < 4 else 1


if __name__ == "__main__":
    sys.exit(main())
