"""Small, seeded versions of the cells in benchmarks/coverage.py."""

import pytest
from support import rate_is

from benchmarks import coverage


@pytest.mark.parametrize(
    ("design", "metric", "simulations"),
    [("cross-section", "lm", 1), ("unbalanced panel", "wald", 10), ("time series", "lr", 1)],
)
def test_intervals_cover_and_tests_have_size_and_power(design, metric, simulations):
    rates, failed = coverage.cell(coverage.designs()[design], metric, simulations, 150, seed=1)
    assert all(rate_is(rate, 0.95, 150) for rate in rates.filter(like="covers"))
    assert all(rate_is(rate, 0.05, 150) for rate in rates.filter(like="size"))
    assert (rates.filter(like="power") > 0.7).all() and failed <= 3
