"""Li (2010): OLS and pseudo-ML auxiliary models for auctions, Tables 1–4 and 6–8."""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxii import OLS, Sample, estimate, monte_carlo, simulate
from jaxii.auctions import Seller
from jaxii.errors import check_count
from jaxii.examples import common
from jaxii.models import Auction
from jaxii.params import Params, Values
from jaxii.smoothing import Smooth

MODEL = Auction("bid ~ x", bidders=6, values="exponential", rule="dutch")
TRUTH = {"Intercept": 1.0, "x": 0.5}
AUXILIARIES = {"pseudo-ML": MODEL.pseudo_ml(), "OLS": OLS("bid ~ x", variance=False)}
TIMBER = Auction("bid ~ grade + region1 + regions23", 10, "reserve", "exponential", auction="tract")
TIMBER_TRUTH = {"Intercept": 4.9042, "grade": 0.2642, "region1": 0.2070, "regions23": -0.0865}

_COLUMNS = ["mean", "median", "min", "max", "std"]
_PRINTED = {
    1: [[0.9692, 0.9699, 0.8470, 1.0748, 0.0436], [0.5039, 0.5032, 0.4355, 0.5594, 0.0227]],
    2: [[0.9518, 0.9473, 0.7932, 1.0756, 0.0461], [0.5117, 0.5113, 0.4217, 0.5862, 0.0261]],
    3: [[0.0461, 0.0462, 0.0430, 0.0507, 0.0012], [0.0275, 0.0275, 0.0257, 0.0294, 0.0007]],
    4: [[0.0531, 0.0536, 0.0397, 0.0703, 0.0047], [0.0275, 0.0278, 0.0200, 0.0468, 0.0038]],
    6: [26.3596, 143.0753, -1.2082, -25.2196],
    7: [0.3017, 0.0962, 0.1927, 0.2203],
    8: [[24.67, 3.73, 15, 37], [177.80, 13.27, 131.80, 210.11], [97.44, 7.61, 72.41, 117.30]],
}


class SharedDraws(Auction):
    """An auction whose estimator uses one set of draws, whatever its seed. Data stay random."""

    seed: int

    def __init__(self, seed: int):
        super().__init__("bid ~ x", bidders=6, values="exponential", rule="dutch")
        self.seed = seed

    def draw(self, key: PRNGKeyArray, data: Sample) -> Params:
        return super().draw(jax.random.key(self.seed), data)

    def generate(self, params: Params, key: PRNGKeyArray, data: Sample) -> Params:
        return self.simulate(params, super().draw(key, data), data, Smooth(0.0))


def covariates(seed: int = 0) -> pd.DataFrame:
    """100 auctions, in which x is the square of a uniform variable on (0, 2)."""
    return pd.DataFrame({"x": np.random.default_rng(seed).uniform(0, 2, 100) ** 2})


def tracts(seed: int = 0) -> pd.DataFrame:
    """108 invented tracts, with independent columns that have the moments of Li's Table 5.

    The base region has 8 tracts. His shares imply about 2, too few to be sure of a bid.
    """
    random, region = np.random.default_rng(seed), np.repeat([1, 2, 4], [85, 15, 8])

    def positive(mean: float, deviation: float) -> np.ndarray:
        values = random.gamma((mean / deviation) ** 2, size=len(region))
        return values * mean / values.mean()

    return pd.DataFrame({
        "tract": np.arange(len(region)),
        "grade": positive(2.1653, 0.3837),
        "region1": (region == 1).astype(float),
        "regions23": (region == 2).astype(float),
        "reserve": positive(273.19, 77.32),
        "volume": positive(3165.22, 2894.31),
    })  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The sizes of the experiments."""
    common.add_monte_carlo_arguments(parser, 400)
    for name, default, purpose in (
        ("--bootstraps", 800, "bootstrap samples for each standard error of Tables 3 and 4"),
        ("--bootstrapped", 10, "data sets whose standard errors Tables 3 and 4 describe"),
        ("--timber-bootstraps", 50, "bootstrap samples for Table 7"),
    ):
        text = f"{purpose} (default: {default}, and less in proportion with --replications)"
        parser.add_argument(name, type=int, help=text)


def run(arguments: argparse.Namespace) -> None:
    """Print each table beside the published one."""
    print(
        "Fresh draws: every replication simulates anew, as it should.\n"
        "Shared draws: all replications use one set of simulation draws, as the printed figures\n"
        "imply. That hides the simulation's variance and shows up as a bias."
    )
    for number, name in enumerate(AUXILIARIES, 1):
        _monte_carlo_tables(number, name, arguments)
    _timber_tables(arguments)


def _size(arguments: argparse.Namespace, name: str, default: int) -> int:
    """An option's value. A short run shortens those that were left to their defaults."""
    given = getattr(arguments, name, None)
    if given is None:
        return max(2, min(default, default * arguments.replications // 400))
    return check_count("--" + name.replace("_", "-"), given, 2)


def _monte_carlo_tables(number: int, name: str, arguments: argparse.Namespace) -> None:
    seed, frame = arguments.seed, covariates(check_count("seed", arguments.seed, 0))
    bootstraps, estimates, errors = _size(arguments, "bootstraps", 800), {}, {}

    def study(model: Auction, truth: Values, count: int, seed: int, folder: str) -> pd.DataFrame:
        store = arguments.store and Path(arguments.store, f"{name}-{folder}")
        design = model, truth, frame, AUXILIARIES[name]
        return monte_carlo(
            *design, replications=count, simulations=1, store=store, seed=seed
        ).estimates

    for draws, model in (("fresh", MODEL), ("shared", SharedDraws(seed))):
        found = study(model, TRUTH, arguments.replications, seed, draws)
        # A parametric bootstrap is a Monte Carlo study whose truth is an estimate.
        chosen = found.dropna().head(_size(arguments, "bootstrapped", 10))
        spreads = [
            study(model, dict(row), bootstraps, 10_000 * (seed + 1) + i, f"{draws}-{i}").std()
            for i, (_, row) in enumerate(chosen.iterrows())
        ]
        estimates[f"{draws} draws"], errors[f"{draws} draws"] = found, pd.DataFrame(spreads)
    title = f"estimates with the {name} auxiliary model, {arguments.replications} replications"
    _show(number, title, estimates)
    title = f"bootstrap standard errors with {name}, {len(chosen)} data sets × {bootstraps} samples"
    _show(number + 2, title, errors)


def _show(number: int, title: str, frames: dict[str, pd.DataFrame]) -> None:
    parts = {label: frame.agg(_COLUMNS).T for label, frame in frames.items()}
    parts["printed"] = pd.DataFrame(_PRINTED[number], list(TRUTH), _COLUMNS)
    print(f"\nTable {number}: {title}\n{pd.concat(parts).to_string(float_format='{:.4f}'.format)}")


def _timber_tables(arguments: argparse.Namespace) -> None:
    seed, lots = arguments.seed, tracts(arguments.seed)
    bids = simulate(TIMBER, TIMBER_TRUTH, lots, seed=seed)
    print(
        f"\nSIMULATED DATA: {bids['bid'].count()} bids on {len(lots)} tracts, generated from Li's "
        "Table 7.\nHis 451 Oregon bids are not available, so these tables test the method, not "
        "his findings."
    )
    auxiliary = OLS(f"bid ~ {TIMBER.terms}", variance=False)
    fit = estimate(TIMBER, bids, auxiliary, simulations=100, seed=seed)
    table = {"simulated data": fit.statistics()["observed"].to_numpy(), "printed": _PRINTED[6]}
    print(
        f"\nTable 6 (simulated data): OLS of bids\n{pd.DataFrame(table, fit.params.index).round(2)}"
    )

    count = _size(arguments, "timber_bootstraps", 50)
    table = {
        "estimate": fit.params,
        "s.e.": fit.se,
        "bootstrap s.e.": fit.bootstrap(count, seed=seed).se,
        "printed (the truth)": pd.Series(TIMBER_TRUTH),
        "printed s.e.": _PRINTED[7],
    }
    title = f"Table 7 (simulated data): S = 100, {count} bootstrap samples"
    print(f"\n{title}\n{pd.DataFrame(table).round(4).to_string()}")

    seller = Seller(fit, value="reserve", quantity=lots["volume"].to_numpy() / 1e6)
    lots["optimal"] = seller.optimal_reserve()["estimate"].to_numpy()
    model = Auction(f"bid ~ {TIMBER.terms}", 10, "optimal", "exponential", sold="sold")
    sales = simulate(model, fit.params, pd.concat([lots] * 800, ignore_index=True), seed=seed)
    each = pd.DataFrame({
        "unsold": 1 - sales["sold"],
        "revenue": sales["bid"] * sales["volume"] / 1e6,
        "profit": (sales["bid"] - sales["reserve"]) * sales["volume"] / 1e6,
    })  # fmt: skip
    spread = each.groupby(sales.index // len(lots)).sum().agg(["mean", "std", "min", "max"]).T
    parts = {"simulated data": spread, "printed": pd.DataFrame(_PRINTED[8], *spread.axes)}
    print(
        "\nTable 8 (simulated data): optimal reserves, 800 replications, money in $ million\n"
        f"{pd.concat(parts).round(2)}\n\nThe same by quadrature, with the error of estimation\n"
        f"{seller.outcomes('optimal').round(2)}"
    )
