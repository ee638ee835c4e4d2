"""The replication of Laffont, Ossard and Vuong (1995), against auctions held in NumPy."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import jaxii
from jaxii import cli
from jaxii.papers import laffont_ossard_vuong as paper

pytestmark = pytest.mark.optimised
LOTS = paper.auctions().frame.to_pandas()
TERMS = LOTS.assign(Intercept=1.0)[paper.TERMS].to_numpy(float)
SIGMA = paper.FIXED["sigma"]


def mean_prices(bidders, draws=20_000):
    """By revenue equivalence, the mean of the second-highest value or the reserve if it is more."""
    second = np.sort(np.random.default_rng(0).normal(size=(draws, bidders)), 1)[:, -2:-1]
    values = np.exp(SIGMA * second)
    return lambda slopes: np.maximum(np.exp(TERMS @ slopes) * values, LOTS.reserve.values).mean(0)


def test_the_invented_lots_have_the_counts_of_the_papers_appendix():
    counts = LOTS[["seller", "size1", "size2", "period"]].sum().tolist()
    assert (len(LOTS), counts) == (81, [19, 10, 34, 68])
    share = (LOTS.reserve / mean_prices(18)(paper.PRINTED[18][0])).mean()
    assert round(share * 20) / 20 == 0.85


@pytest.mark.slow
def test_the_command_finds_exact_least_squares_and_a_flat_criterion(capsys):
    assert (
        cli.main(["--no-cache", "replicate", "laffont-ossard-vuong", "--replications", "40"]) == 0
    )
    printed = capsys.readouterr().out
    assert printed.startswith("SIMULATED DATA")
    bids = jaxii.simulate(paper.model(), paper.TRUTH, paper.auctions())["bid"].to_numpy()
    for bidders, (published, *_) in paper.PRINTED.items():
        block = printed.split(f"(simulated data): {bidders} bidders")[1].splitlines()[2:9]
        table = pd.DataFrame([line.split() for line in block]).set_index(0).astype(float)
        assert table[3].tolist() == published
        mean = mean_prices(bidders)
        exact = least_squares(lambda slopes, mean=mean: mean(slopes) - bids, published).x
        # With 20 draws, the simulation's error is about √(1/20) of the sampling error.
        errors = (table[1] / table[2]).abs()
        assert ((table[1] - exact).abs() < 4 * errors / np.sqrt(20) + 1e-4).all()

    study = printed.split("40 replications")[1].split("The number of bidders")[0]
    rows = np.array(re.findall(r"(?: +-?\d+\.\d+){5}(?= +\d+$)", study, re.MULTILINE))
    truth, mean, sd, *_ = np.array([row.split() for row in rows], float).T
    assert truth.tolist() == 3 * paper.PRINTED[18][0]
    assert (np.abs(mean - truth) < 4 * sd / np.sqrt(40)).all()
    # No reserve binds, so the constant absorbs the number of bidders in all eight samples.
    assert printed.split()[-1] == "8"
