"""The learned score beside maximum likelihood: python -m benchmarks.learned PART

`time` fits each design once from its usual start. `study` runs a Monte Carlo study with one
network, and maximum likelihood on the same data sets. `own` fits users' models from rough starts,
and holds each network against the exact score. `data` fits real data, and `resampled` shows how
much maximum likelihood varies on Mroz's. `whole` trains afresh in every replication.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.optimize import minimize

import jaxii
from benchmarks.cases import tractable
from benchmarks.measure import row
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.examples import mroz, travel, union, volatility
from jaxii.papers import keane_smith_designs as designs

GRID = np.linspace(-2.4, 2.4, 50)  # of log volatility: six standard deviations either side
VOLATILITY = {"mean": 0.0, "scale": 1.0, "persistence": 0.95, "volatility": 0.13}


@jax.jit
@jax.value_and_grad
def volatility_deviance(params: jax.Array, returns: jax.Array) -> jax.Array:
    """Minus the mean log-likelihood of stochastic volatility, by a filter on a grid."""
    mean, scale, persistence, spread = params
    moves = norm.pdf(GRID, persistence * GRID[:, None], spread)
    moves = moves / moves.sum(1, keepdims=True)

    def period(belief: jax.Array, density: jax.Array) -> tuple[jax.Array, jax.Array]:
        joint = belief * density
        return joint / joint.sum() @ moves, jnp.log(joint.sum())

    first = norm.pdf(GRID, 0, spread / jnp.sqrt(1 - persistence**2))
    densities = norm.pdf(returns[:, None], mean, scale * np.exp(GRID))
    return -jax.lax.scan(period, first / first.sum(), densities)[1].mean()


def volatility_likelihood(frame: pd.DataFrame) -> np.ndarray:
    """The maximum likelihood estimates."""
    bounds = [(-1, 1), (0.1, 5), (0, 0.999), (0.02, 1)]
    start, returns = list(VOLATILITY.values()), (frame["ret"].to_numpy(),)
    return minimize(volatility_deviance, start, returns, jac=True, bounds=bounds, tol=1e-11).x


def studies() -> dict[str, tuple[Any, ...]]:
    """For each design: the model, the truth and the covariates."""
    papers = {"Model 2": designs.TABLES[2], "Model 4": designs.TABLES[5]}
    found = {
        name: (one.model, list(one.truths.values())[-1], one.covariates(0, one.size))
        for name, one in (papers | {"selection": designs.SELECTION}).items()
    }
    model = jaxii.models.StochasticVolatility("ret", lags=0)
    days = jaxii.TimeSeries(pd.DataFrame({"day": range(2000)}))
    return found | {"volatility": (model, VOLATILITY, days)}


def timed(model: jaxii.AbstractModel, data: Any, seed: int = 0) -> tuple[jaxii.Result, str]:
    """A fit on the learned score, and the seconds that it took."""
    began = time.perf_counter()
    fit = jaxii.estimate(model, data, jaxii.Learned(), seed=seed)
    return fit, f"{time.perf_counter() - began:.0f}"


def spanned(values: Any, digits: int = 2) -> str:
    """The least and the greatest."""
    return f"{np.min(values):.{digits}f}–{np.max(values):.{digits}f}"


def study(name: str, replications: int, count: int | None = None) -> str:
    """A row of the table of designs, with `count` simulations or else the default."""
    model, truth, covariates = studies()[name]

    def data(number: int) -> Any:
        frame = jaxii.simulate(model, truth, covariates, seed=(0, number))
        return covariates.like(frame) if isinstance(covariates, jaxii.Table) else frame

    if not replications:
        return row(name, timed(model, data(0))[1])
    found = jaxii.monte_carlo(
        model, truth, covariates, jaxii.Learned(), replications=replications, simulations=count
    )
    if name == "volatility":
        best = [volatility_likelihood(data(n).frame.to_pandas()) for n in range(replications)]
        table = pd.DataFrame(best, columns=list(truth)).std().rename("sd").to_frame()
    else:
        options = {"estimator": jaxii.sml, "simulations": 100, "replications": replications}
        table = jaxii.monte_carlo(model, truth, covariates, **options).summary()
    ours = found.summary()
    ratios = ", ".join(f"{ratio:.2f}" for ratio in ours["sd"] / table["sd"][ours.index])
    covered = ", ".join(f"{100 * rate:.1f}" for rate in ours["coverage"])
    return row(name, ratios, covered, len(found.failures))


def own(name: str, samples: int = 400) -> str:
    """A row of the table of users' models.

    Across simulated samples, the network's mean is a linear function of the exact score, plus a
    residual. That residual is all that the estimator's variance has beyond maximum likelihood's.
    """
    case = tractable.CASES[name]()
    frame = jaxii.simulate(case.model, case.truth, case.covariates)
    data = case.covariates.like(frame) if isinstance(case.covariates, jaxii.Table) else frame
    fit, seconds = timed(case.model, data)
    setup = fit._fit.setup
    sampler, statistics, space = Sampler.of(setup.structural), setup.pipeline.auxiliary, setup.space
    shape = setup.structural.reader.table.shape
    columns = {name: values.reshape(shape) for name, values in sampler.covariates().items()}

    def likelihood(free: jax.Array, outcomes: jax.Array) -> jax.Array:
        seen = {name: outcomes[..., i].reshape(shape) for i, name in enumerate(sampler.names)}
        return case.likelihood(space.layout.merge(free, space.values), columns | seen)

    def both(outcomes: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.grad(likelihood)(point, outcomes), statistics.values(outcomes).sum((0, 1))

    point, errors = fit.params.to_numpy(), fit.se.to_numpy()
    totals = jax.lax.map(both, sampler.samples(point, 0, samples))
    exact, learned = (np.asarray(part - part.mean(0), float) for part in totals)
    slopes = np.linalg.lstsq(exact, learned)[0]
    inverse = np.linalg.inv(exact.T @ exact)
    excess = np.square((learned - exact @ slopes) @ np.linalg.inv(slopes) @ inverse).sum(0)
    ratios = np.sqrt(1 + excess / np.diag(inverse))
    deviance = jax.value_and_grad(lambda z: -likelihood(point + errors * z, sampler.observed()))
    distance = minimize(jax.jit(deviance), 0 * point, jac=True, method="L-BFGS-B", tol=1e-12).x
    figures = spanned(ratios, 3), f"{np.abs(distance).max():.2f}", f"{fit.j_test().pvalue:.2f}"
    return row(name, len(point), *figures, len(fit.warnings), seconds)


def resampled(replications: int) -> str:
    """How much ML's estimates vary when Mroz's rows are resampled, over its usual errors."""
    best = jaxii.sml(mroz.MODEL, jaxii.datasets.mroz())
    usual = pd.DataFrame(mroz.MAXIMUM_LIKELIHOOD, ["estimate", "se"]).loc["se"]
    ratios = best.bootstrap(replications, kind="resample").se / usual
    rest = spanned(ratios.drop(["sigma", "rho"]))
    return row(f"{ratios['sigma']:.2f}", f"{ratios['rho']:.2f}", rest)


def real_data(seed: int) -> Iterator[str]:
    """Rows of the table of data sets. The references are those of the examples."""
    for name, example, data in [
        ("Mroz", mroz, jaxii.datasets.mroz()),
        ("travel", travel, travel.data()),
        ("union", union, jaxii.Panel(jaxii.datasets.union(), unit="nr", time="year")),
        ("S&P 500", volatility, jaxii.TimeSeries(jaxii.datasets.sp500())),
    ]:
        fit, seconds = timed(example.MODEL, data, seed)
        best = pd.DataFrame(example.MAXIMUM_LIKELIHOOD, ["estimate", "se"]).T
        distance = ((fit.params - best["estimate"]) / best["se"]).dropna().abs()
        furthest = f"{distance.max():.2f} ({distance.idxmax()})"
        ratios, test = spanned((fit.se / best["se"]).dropna()), f"{fit.j_test().pvalue:.2g}"
        yield row(name, furthest, ratios, test, len(fit.warnings), seconds)


def whole(replications: int) -> str:
    """Coverage and size when every replication starts far away and trains its own network."""

    def censored(params: Any, draws: jax.Array, data: Any, smooth: Any) -> dict[str, jax.Array]:
        return {"y": jnp.maximum(params["a"] + params["b"] * data["x"] + params["s"] * draws, 0)}

    start = {"a": 0.0, "b": 0.0, "s": jaxii.Param(1.0, lower=0)}
    model = jaxii.Model(censored, lambda key, data: jax.random.normal(key, data.shape), start)
    truth, fits = pd.Series({"a": 1.0, "b": 3.0, "s": 2.5}), []
    rows = pd.DataFrame({"x": np.random.default_rng(0).normal(size=500)})
    for number in range(replications):
        frame = jaxii.simulate(model, truth, rows, seed=(0, number))
        fits.append(jaxii.estimate(model, frame, jaxii.Learned(steps=240), seed=(0, number)))
    covered = np.mean([abs(fit.params - truth) < 1.96 * fit.se for fit in fits], 0)
    rejected = np.mean([fit.j_test().pvalue < 0.05 for fit in fits])
    warned = sum(bool(fit.warnings) for fit in fits)
    return row(", ".join(f"{100 * rate:.1f}" for rate in covered), f"{100 * rejected:.1f}", warned)


def main() -> None:
    """Print the table asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["time", "study", "own", "data", "resampled", "whole"])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--simulations", type=int, help="S in a study")
    parser.add_argument("--design", choices=list(studies()), action="append")
    parser.add_argument("--model", choices=list(tractable.CASES), action="append")
    parser.add_argument("--seed", type=int, default=0, help="of the fits to real data")
    arguments = parser.parse_args()
    names, count = arguments.design or studies(), arguments.replications
    header, rows = {
        "time": (["Design", "Seconds"], (study(name, 0) for name in names)),
        "study": (
            ["Design", "s.d. over ML's", "Coverage", "Failed"],
            (study(name, count, arguments.simulations) for name in names),
        ),
        "data": (
            ["Data", "Furthest from ML, in s.e.", "s.e. over ML's", "p", "Warnings", "Seconds"],
            real_data(arguments.seed),
        ),
        "own": (
            [
                "Model",
                "Parameters",
                "s.d. over ML's",
                "Furthest from ML",
                "p",
                "Warnings",
                "Seconds",
            ],
            map(own, arguments.model or tractable.CASES),
        ),
        "resampled": (["sigma", "rho", "The others"], map(resampled, [count])),
        "whole": (["Coverage", "J", "Fits that warned"], map(whole, [count])),
    }[arguments.part]
    print(row(*header), "|" + "---|" * len(header), sep="\n")
    with warnings.catch_warnings(action="ignore"):
        for line in rows:
            print(line, flush=True)


if __name__ == "__main__":
    main()
