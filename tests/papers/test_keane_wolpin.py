"""Keane and Wolpin's model, against a solution by recursion and against their tables."""

import functools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, qmc

from jaxii.papers import keane_wolpin, keane_wolpin_model

PRINTED = Path(__file__).resolve().parents[3] / "shared" / "data" / "keane-wolpin" / "shares.csv"


def test_the_solution_is_that_of_a_recursion_over_the_tree():
    truth, years = keane_wolpin.SETS[3], 12  # long enough to reach the limit on school
    root = np.linalg.cholesky(truth["corr"] * np.outer(truth["sd"], truth["sd"]))
    shocks = root @ norm.ppf(qmc.Sobol(4, rng=0).random(16)).T

    @functools.cache
    def emax(year, s, a, b, enrolled):
        if year == years:
            return 0.0
        wage_a = np.exp(truth["a"] @ [1, s, a, a * a, b, b * b] + shocks[0])
        wage_b = np.exp(truth["b"] @ [1, s, b, b * b, a, a * a] + shocks[1])
        values = [
            wage_a + 0.95 * emax(year + 1, s, a + 1, b, 0),
            wage_b + 0.95 * emax(year + 1, s, a, b + 1, 0),
            truth["h"] + shocks[3] + 0.95 * emax(year + 1, s, a, b, 0),
        ]
        if s < 20:
            school = truth["c"] @ [1, s >= 12, not enrolled] + shocks[2]
            values.append(school + 0.95 * emax(year + 1, s + 1, a, b, 1))
        return np.max(values, 0).mean()

    solved = jax.jit(keane_wolpin_model.model(truth, years, 16).solve_model)(truth, None)
    # The second year's states are listed after the first year's only one.
    wanted = [(10, 0, 0, 0), (10, 0, 1, 0), (10, 1, 0, 0), (11, 0, 0, 1)]
    found = solved["ahead"][0, np.array([0, 2, 3, 5])]
    np.testing.assert_allclose(found, [emax(1, *state) for state in wanted], rtol=1e-12)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_printed_shares_and_effects_are_within_their_sampling_error(number):
    shares, effects = keane_wolpin.solution(number)
    printed, spread = keane_wolpin.EFFECTS[number]
    assert (np.abs(effects - printed) < spread).all()
    theirs = np.array(keane_wolpin.SHARES[number])
    if PRINTED.exists():
        theirs = pd.read_csv(PRINTED).query("set == @number").iloc[:, 2:].to_numpy()
    else:
        shares = shares.loc[keane_wolpin.YEARS]
    # One person in their 1,000 is the least error, and 3.6 is the 5% point of the largest of 160.
    errors = np.sqrt(np.maximum(shares * (1 - shares), 1e-3) * (1 / 1000 + 1 / 20_000))
    assert (np.abs(shares - theirs) < 3.6 * errors).all(axis=None)
