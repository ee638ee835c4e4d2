"""Laffont, Ossard and Vuong (1995): simulated least squares for Dutch auctions of eggplants."""

import argparse
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxii import Table, errors, simulate, snlls, sweep
from jaxii.auctions import number_of_bidders
from jaxii.auctions.market_size import CLEARLY_WORSE, MarketSize
from jaxii.examples import common
from jaxii.models import Auction

TERMS = ["Intercept", "seller", "size1", "size2", "period", "date", "supply"]
FIXED = {"sigma": 0.05}
PRINTED = {  # Table I: the estimates, their t-ratios and the criterion, by number of bidders
    11: (
        [0.1297, -0.0107, 0.2402, 0.1373, 1.2404, 0.3115, -0.0340],
        [0.02, -0.17, 3.57, 1.39, 2.16, 3.04, -0.59],
        0.52395,
    ),
    18: (
        [0.0286, -0.0240, 0.2402, 0.1213, 1.1998, 0.3202, -0.0357],
        [0.06, -0.51, 4.39, 1.60, 2.90, 4.03, -0.81],
        0.51401,
    ),
}
TRUTH = dict(zip(TERMS, PRINTED[18][0], strict=True)) | FIXED
CANDIDATES = range(11, 24)


def model(bidders: int = 18) -> Auction:
    """Lognormal values and a descending price."""
    return Auction("bid ~ " + " + ".join(TERMS[1:]), bidders, "reserve", rule="dutch")


def auctions(seed: int = 0) -> Table:
    """81 invented auctions, with the counts and ranges of the paper's Appendix B.

    Reserves average 93% of the median value, which is the paper's 85% of the price. As in the
    paper, they are too low to leave a lot unsold.
    """
    random, date = np.random.default_rng(seed), np.linspace(1.76, 3.0, 81)
    size = random.permutation(np.repeat([0, 1, 2], [37, 10, 34]))
    august = np.flatnonzero((date > 2.13) & (date < 2.5))
    frame = pd.DataFrame({
        "seller": random.permutation(np.repeat([0, 1], [62, 19])),
        "size1": (size == 1).astype(int),
        "size2": (size == 2).astype(int),
        "period": np.where(np.isin(range(81), random.choice(august, 13, replace=False)), 0, 1),
        "date": date,
        "supply": random.gamma((1.39 / 0.67) ** 2, 0.67**2 / 1.39, 81),
    })  # fmt: skip
    median = np.exp(TRUTH["Intercept"] + frame @ pd.Series(TRUTH)[frame.columns])
    return Table(frame.assign(reserve=median * random.uniform(0.85, 1.01, 81)))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The size of the experiment."""
    common.add_monte_carlo_arguments(parser, 200)


def run(arguments: argparse.Namespace) -> None:
    """Table I and Figure 1 on one simulated sample, then their sampling distributions."""
    seed = errors.check_count("seed", arguments.seed, 0)
    covariates = auctions(seed)
    print(
        "SIMULATED DATA: 81 auctions with 18 bidders, generated from the paper's Table I with\n"
        "sigma held at 0.05. The eggplant data are not available."
    )
    sample = simulate(model(), TRUTH, covariates, seed=seed)
    for bidders, (estimates, ratios, criterion) in PRINTED.items():
        fit = snlls(model(bidders), sample, fixed=FIXED, importance=True, seed=seed)
        table = fit.tidy().loc[TERMS, ["estimate", "z"]].rename(columns={"z": "t"})
        table = table.assign(**{"printed": estimates, "printed t": ratios})
        print(
            f"\nTable I (simulated data): {bidders} bidders, S = 20, importance sampling\n"
            f"{table.round(4)}\nCriterion {fit.measures['Criterion']:.5f} (printed {criterion}), "
            f"R² {fit.measures['R²']:.3f}"
        )
    search = _search(sample, seed)
    print(
        f"\nFigure 1 (simulated data): the criterion is lowest at {search.bidders} bidders\n"
        + search.table[["criterion", "t", "Intercept"]].round(5).to_string()
    )

    variants = {"direct": {}, "importance": {"importance": True}, "two draws": {"two_draws": True}}
    study = sweep(
        model(),
        TRUTH,
        covariates,
        replications=arguments.replications,
        estimators={name: own | {"estimator": snlls} for name, own in variants.items()},  # type: ignore[operator]
        fixed=FIXED,
        store=arguments.store,
        seed=seed,
    )
    table = study.summary().drop("sigma", level="parameter")
    columns = ["truth", "mean", "sd", "mean_se", "coverage", "failures"]
    print(f"\n{arguments.replications} replications, S = 20\n{table[columns].round(4).to_string()}")

    seeds = range(10_000 * (seed + 1), 10_000 * (seed + 1) + max(arguments.replications // 5, 1))
    print(f"\nThe number of bidders chosen in {len(seeds)} samples, when it is 18")
    print(_choices(covariates, seeds).to_string())


def _search(sample: pd.DataFrame, seed: int) -> MarketSize:
    with errors.quietly():  # The flatness of the criterion is the finding, and is printed.
        return number_of_bidders(model(), sample, CANDIDATES, fixed=FIXED, seed=seed)


def _choices(covariates: Table, seeds: Iterable[int]) -> pd.DataFrame:
    searches = [_search(simulate(model(), TRUTH, covariates, seed=s), s) for s in seeds]
    counts = pd.Series([search.bidders for search in searches]).value_counts()
    flat = sum(search.table["t"].max() < CLEARLY_WORSE for search in searches)
    table = counts.reindex(CANDIDATES, fill_value=0).to_frame("samples").T
    return table.assign(**{"flat criterion": flat})
