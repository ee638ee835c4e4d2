"""Gallant and Tauchen (1996): the efficiency of EMM, and their three applications."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxii import (
    GARCH,
    SNP,
    VAR,
    AbstractModel,
    Covariance,
    Table,
    TimeSeries,
    errors,
    monte_carlo,
    simulate,
    snlls,
)
from jaxii.examples import common
from jaxii.models import ARMA, Auction, BrockMirman, StochasticVolatility
from jaxii.papers import draws
from jaxii.results.study import MonteCarlo

_MORE = {"efficiency": 10, "draws": 10}  # These parts are cheap, and compare spreads.
_COLUMNS = ["truth", "bias", "bias_mcse", "sd", "rmse", "mean_se", "coverage"]


@dataclasses.dataclass(frozen=True)
class Design:
    """A model, the truth, the covariates, and the options of `estimate`."""

    about: str
    model: AbstractModel
    truth: dict[str, float]
    data: Table
    options: dict[str, Any]

    def study(self, replications: int, seed: int, store: Path | None, **other: Any) -> MonteCarlo:
        """Estimate by EMM on many simulated samples, or as the `other` options say."""
        options = other or self.options | {"metric": "lm"}
        with errors.quietly():  # Failures are printed with the table.
            return monte_carlo(
                self.model,
                self.truth,
                self.data,
                replications=replications,
                store=store,
                seed=seed,
                **options,
            )


def _periods(count: int) -> TimeSeries:
    return TimeSeries({"period": np.arange(count)})


def _lots(count: int) -> Table:
    random = np.random.default_rng(0)
    x, bidders = random.normal(size=count), random.integers(3, 9, count)
    reserve = np.exp(1 + 0.5 * x + random.uniform(-0.8, -0.2, count))
    return Table({"x": x, "bidders": bidders, "reserve": reserve})


DESIGNS = {
    "efficiency": Design(
        "Theorem 2: an AR(1) over 1,000 periods, with an AR(3) score, which nests it",
        ARMA("y"),
        {"mean": 1.0, "ar1": 0.6, "sigma": 1.0},
        _periods(1000),
        {
            "auxiliary": VAR("y", 3),
            "simulations": 32,
            "covariance": Covariance("independent", mean_corrected=False),
        },
    ),
    "asset-pricing": Design(
        "Section 4.1: consumption and the excess return over 1,000 years, with an ARCH score",
        BrockMirman(
            calibrated={"discount": 0.96, "capital_share": 0.36, "depreciation": 0.1}, burn_in=100
        ),
        {
            "risk_aversion": 2.0,
            "productivity": 1.0,
            "technology_persistence": 0.8,
            "technology_sigma": 0.03,
            "taste_persistence": 0.3,
            "taste_sigma": 0.03,
        },
        _periods(1000),
        {
            "auxiliary": GARCH(["consumption", "excess_return"], lags=1),
            "simulations": 10,
            "covariance": "parzen",
        },
    ),
    "volatility": Design(
        "Section 4.2: stochastic volatility over 4,000 days, with an SNP score around a GARCH",
        StochasticVolatility("ret"),
        {"mean": 0.03, "ar": 0.05, "scale": 0.9, "persistence": 0.95, "volatility": 0.12},
        _periods(4000),
        {"auxiliary": SNP("ret", 4, arch=1, garch=1), "simulations": 10},
    ),
    "auctions": Design(
        "Section 4.3: 500 ascending auctions with 3 to 8 bidders and a reserve, with an SNP score",
        Auction("bid ~ x", "bidders", "reserve", rule="ascending"),
        {"Intercept": 1.0, "x": 0.5, "sigma": 0.5},
        _lots(500),
        {
            "auxiliary": SNP("log(bid)", 4, covariates="x + log(bidders) + log(reserve)"),
            "simulations": 20,
        },
    ),
}
PARTS = (*DESIGNS, "draws")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The size of the experiments, and the choice of one."""
    common.add_monte_carlo_arguments(parser, 100)
    parser.add_argument(
        "--part",
        choices=PARTS,
        help="default: all. efficiency and draws run ten times the replications",
    )


def run(arguments: argparse.Namespace) -> None:
    """Run the experiments. The paper prints no figures, so each is judged against the truth."""
    errors.check_count("replications", arguments.replications, 2)
    print("SIMULATED DATA. The models are the paper's; the parameter values are not.")
    for part in [arguments.part] if arguments.part else PARTS:
        count, seed = arguments.replications * _MORE.get(part, 1), arguments.seed
        if part == "draws":
            print(f"\n{draws.ABOUT} {count} replications.", flush=True)
            print(draws.compare(count, seed, _folder(arguments.store, part)).round(4).to_string())
            continue
        design = DESIGNS[part]
        print(f"\n{design.about}", flush=True)
        emm = design.study(count, seed, _folder(arguments.store, part))
        print(_report(f"EMM, S = {design.options['simulations']}", emm, design))
        if part == "efficiency":
            exact = maximum_likelihood(design, count, seed)
            print(spreads({"EMM": emm.estimates, "ML": exact}).round(4))
        if part == "auctions":
            store, simulations = _folder(arguments.store, "snlls"), design.options["simulations"]
            other = design.study(count, seed, store, estimator=snlls, simulations=simulations)
            print(_report(f"Simulated nonlinear least squares, S = {simulations}", other, design))
            print(spreads({"SNLLS": other.estimates, "EMM": emm.estimates}).round(4))


def maximum_likelihood(design: Design, replications: int, seed: int) -> pd.DataFrame:
    """Exact ML for an AR(1), on the samples that `design.study` draws from the same `seed`."""
    problem = design.model, design.truth, design.data
    samples = (simulate(*problem, seed=(seed, number)) for number in range(replications))
    return pd.DataFrame([exact_ar1(sample["y"].to_numpy()) for sample in samples])


def exact_ar1(y: np.ndarray) -> dict[str, float]:
    """The maximum of a stationary Gaussian AR(1)'s likelihood, concentrated on the slope."""
    from scipy.optimize import minimize_scalar

    def given(slope: float) -> tuple[float, float]:
        first = np.sqrt(1 - slope**2)
        whitened = np.append(first * y[0], y[1:] - slope * y[:-1])
        constant = np.append(first, np.full(len(y) - 1, 1 - slope))
        mean = constant @ whitened / (constant @ constant)
        return mean, np.mean((whitened - mean * constant) ** 2)

    def deviance(slope: float) -> float:
        return len(y) * np.log(given(slope)[1]) - np.log(1 - slope**2)

    slope = minimize_scalar(deviance, bounds=(-1, 1), method="bounded").x
    mean, variance = given(slope)
    return {"mean": mean, "ar1": slope, "sigma": np.sqrt(variance)}


def spreads(estimates: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Two estimators' standard deviations over the samples in which both succeeded.

    The ratio is the first to the second. Its Monte Carlo error allows for the shared samples.
    """
    both = pd.concat(estimates, axis=1).dropna()
    first, second = (both[name] for name in estimates)
    ratio = first.std() / second.std()
    shares = [(part - part.mean()) ** 2 / part.var() for part in (first, second)]
    error = ratio / 2 * (shares[0] - shares[1]).std() / np.sqrt(len(both))
    table = {f"sd {name}": both[name].std() for name in estimates}
    return pd.DataFrame(table | {"ratio": ratio, "ratio_mcse": error})


def _folder(store: str | None, name: str) -> Path | None:
    return None if store is None else Path(store, name)


def _report(title: str, study: MonteCarlo, design: Design) -> str:
    table = study.summary().loc[list(design.truth)]
    facts = table.iloc[0]
    title += f": {facts.replications:.0f} replications, {facts.failures:.0f} failed"
    title += "".join(f"; {count} {why}" for why, count in study.failures.value_counts().items())
    if not np.isnan(facts.j_rejection):
        title += f"; the 5% J test rejects in {facts.j_rejection:.1%}"
    return f"{title}\n{table[_COLUMNS].round(4).to_string()}"
