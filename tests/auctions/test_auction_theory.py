"""Equilibrium bids and the seller's expectations, against closed forms and SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxii
from jaxii.auctions import Distribution, equilibrium_bid
from jaxii.auctions.equilibrium import premium, winning_bid
from jaxii.auctions.revenue import Lots
from jaxii.auctions.values import family
from jaxii.models import Auction

SIZE = 100  # Arguments are padded to one shape, so that each distribution compiles once.
POWER = Distribution(
    lambda v, p: jnp.minimum(v, 1.0) ** p["power"],
    lambda u, p: u ** (1 / p["power"]),
    {"power": jaxii.Param(1.0, lower=0)},
)


def bid(values, params, value, bidders, reserve=0.0, aversion=0.0):
    arrays = np.broadcast_arrays(value, bidders, reserve, aversion)
    v, n, r, c = (np.resize(a.astype(float), SIZE) for a in arrays)
    bids = equilibrium_bid(v, n, values, params, reserve=r, risk_aversion=c)
    return np.asarray(bids)[: arrays[0].size].reshape(arrays[0].shape)


def far_and_near(law):
    return np.concatenate([law.ppf([1e-10, 1e-3, 0.5]), law.isf([0.1, 1e-3, 1e-8, 1e-14])])[:, None]


def test_exponential_bids_match_the_series_for_2_to_50_bidders():
    value, bidders = np.array([0.01, 0.5, 2, 5, 8.0])[:, None], np.array([2, 3, 6, 20, 50])
    below, k = -np.expm1(-value)[..., None], np.arange(1, 200_000)
    exact = value - (below**k / (k + bidders[:, None] - 1)).sum(-1)
    np.testing.assert_allclose(bid("exponential", None, value, bidders), exact, rtol=1e-8)
    # However large her value, she bids the expected best of her rivals'.
    harmonic = [np.sum(1 / np.arange(1, n)) for n in bidders]
    for value in (40.0, 1e4):
        np.testing.assert_allclose(bid("exponential", None, value, bidders), harmonic, rtol=1e-8)


@pytest.mark.parametrize("sigma", [0.1, 0.5, 0.9])
def test_pareto_bids_match_the_incomplete_beta_function(sigma):
    from scipy.special import beta, betaincc

    value, n = far_and_near(stats.pareto(1 / sigma))[1:], np.array([1, 2, 5, 19, 49])
    above = value ** (-1 / sigma)
    exact = n * beta(1 - sigma, n) * betaincc(1 - sigma, n, above) / (1 - above) ** n
    np.testing.assert_allclose(bid("pareto", {"sigma": sigma}, value, n + 1), exact, rtol=1e-8)


def test_a_users_distribution_with_a_reserve_and_risk_aversion_matches_its_closed_form():
    value, bidders = np.array([0.3, 0.31, 0.6, 1.0])[:, None], np.array([1, 2, 6, 50])
    n = 2.0 * (bidders - 1) / (1 - 0.4)
    exact = value - (value - 0.3 * (0.3 / value) ** n) / (n + 1)
    np.testing.assert_allclose(bid(POWER, {"power": 2.0}, value, bidders, 0.3, 0.4), exact, 1e-8)


@pytest.mark.parametrize(
    ("name", "sigma"), [("lognormal", 0.05), ("lognormal", 1.5), ("weibull", 0.3), ("weibull", 1.5)]
)
def test_bids_match_adaptive_quadrature_far_into_the_tails(name, sigma):
    law = stats.lognorm(sigma) if name == "lognormal" else stats.weibull_min(1 / sigma)

    def exact(value, bidders):
        def beaten(log):
            return np.exp(log) * -np.expm1((bidders - 1) * (law.logcdf(np.exp(log)) - top))

        top, lowest = law.logcdf(value), law.ppf(law.cdf(value) * 1e-14 ** (1 / (bidders - 1)))
        return (
            lowest + integrate.tanhsinh(beaten, np.log(lowest), np.log(value), minlevel=7).integral
        )

    value = far_and_near(law)
    for bidders in (2, 6, 50):
        expected = [exact(v, bidders) for v in value[:, 0]]
        found = bid(name, {"sigma": sigma}, value[:, 0], bidders)
        np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(("name", "bidders"), [("lognormal", 50), ("weibull", 2), ("pareto", 6)])
def test_interpolated_winning_bids_match_the_quadrature(name, bidders):
    depth, values = np.geomspace(1e-15, 30, SIZE) / bidders, family(name)

    @jax.jit
    def both(params):
        rivals = (bidders - 1) / 0.7
        direct = premium(values, params, jnp.asarray(depth), rivals, None)
        return direct, winning_bid(values, params, jnp.asarray(depth), bidders, rivals)

    for sigma in (0.05, 0.9):
        np.testing.assert_allclose(*both({"sigma": sigma}), rtol=1e-8)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(0.1, 1.2), st.integers(2, 50), st.floats(0, 0.8), st.floats(0, 0.8))
def test_no_bidder_gains_by_bidding_as_another_type(sigma, bidders, screened, aversion):
    law = stats.lognorm(sigma)
    values, reserve = law.ppf(np.linspace(screened + 0.01, 0.999, SIZE)), law.ppf(screened)
    bids = bid("lognormal", {"sigma": sigma}, values, bidders, reserve, aversion)
    assert (np.diff(bids) > 0).all() and (bids > reserve).all() and (bids < values).all()
    surplus = np.maximum(values[:, None] - bids, 0) ** (1 - aversion)
    assert ((surplus * law.cdf(values) ** (bidders - 1)).argmax(1) == np.arange(SIZE)).all()


def test_lone_bidders_pay_the_reserve_and_low_values_stay_out():
    found = bid("lognormal", {"sigma": 0.5}, [3.0, 3.0, 1.0], [1, 1, 4], [0.0, 2.0, 2.0])
    np.testing.assert_array_equal(found, [0.0, 2.0, np.nan])


def test_first_and_second_derivatives_match_finite_differences():
    def at(p):
        options = {"scale": p[2], "reserve": p[3], "risk_aversion": p[4]}
        return equilibrium_bid(p[0], 4, "lognormal", {"sigma": p[1]}, **options)

    def slopes(p):
        value, gradient = jax.value_and_grad(at)(p)
        return gradient, (value, gradient)

    both = jax.jit(jax.jacfwd(slopes, has_aux=True))
    point, steps = np.array([2.0, 0.6, 1.2, 0.9, 0.3]), 1e-5 * np.eye(5)
    hessian, (_, gradient) = both(point)
    for exact, part in ((gradient, 0), (hessian, 1)):
        changes = [both(point + h)[1][part] - both(point - h)[1][part] for h in steps]
        np.testing.assert_allclose(exact, np.array(changes) / 2e-5, atol=1e-7)


def test_every_rule_earns_the_revenue_of_a_brute_force_second_price_auction():
    count, truth = 20_000, {"Intercept": 0.2, "sigma": 0.7}
    lots = pd.DataFrame({"n": np.resize([1, 2, 5], count)})
    values = np.exp(0.2) * np.random.default_rng(0).weibull(1 / 0.7, (count, 5))
    values = np.where(np.arange(5) < lots.n.to_numpy()[:, None], values, 0.0)
    brute = np.maximum(np.sort(values)[:, -2], 0.8)
    spread = {}
    for rule in ("dutch", "ascending"):
        prices = jaxii.simulate(Auction("p ~ 1", "n", 0.8, "weibull", rule), truth, lots).p
        assert (prices[lots.n == 1] == 0.8).all()
        for rows in (lots.n == 2, lots.n == 5):
            gaps = (prices - brute)[rows]
            assert abs(gaps.mean()) < 3.5 * gaps.sem()
        spread[rule] = prices.std()
    assert spread["dutch"] < spread["ascending"]


def test_with_heterogeneity_and_risk_aversion_the_best_reserve_maximises_simulated_profit():
    params = {"Intercept": 0.3, "heterogeneity": 0.4, "risk_aversion": 0.5}
    lots = Lots(
        family("exponential"), ("Intercept",), True, True, np.ones((1, 1)), *np.c_[[3, 0.5]]
    )
    outcomes = eqx.filter_jit(lots.outcomes)
    best = float(eqx.filter_jit(lots.optimal_reserve)(params)[0])
    peak = optimize.minimize_scalar(
        lambda r: -float(outcomes(params, np.array([r]))["profit"][0]), bounds=(0.5, 6)
    )
    assert best == pytest.approx(peak.x, abs=1e-4)

    random, profits = np.random.default_rng(0), []
    for _ in range(400):
        scale = np.exp(0.3 + 0.4 * random.normal(size=SIZE))
        top = random.exponential(size=(3, SIZE)).max(0)
        profits.append(
            np.nan_to_num(scale * bid("exponential", None, top, 3, best / scale, 0.5) - 0.5)
        )
    assert abs(np.mean(profits) + peak.fun) < 3.5 * stats.sem(profits, axis=None)


def test_the_best_pareto_reserve_is_a_markup_or_else_the_lowest_value():
    lots = Lots(
        family("pareto"), ("a",), False, False, np.ones((1, 2)), np.ones(2), np.array([3, 0.0])
    )
    best = eqx.filter_jit(lots.optimal_reserve)({"a": 0.5, "sigma": 0.4})
    np.testing.assert_allclose(best, [3 / (1 - 0.4), np.exp(0.5)], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: equilibrium_bid(1.0, 3, "lognormal"), "must hold 'sigma'"),
        (lambda: equilibrium_bid(1.0, 0, "exponential"), "bidders must be at least 1"),
        (lambda: equilibrium_bid(1.0, 2, "exponential", risk_aversion=1), "below 1"),
        (lambda: equilibrium_bid(1.0, 3, "weibul"), "Did you mean 'weibull'"),
        (lambda: Distribution(lambda v, p: v, lambda u, p: u**2), "cdf must undo it"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jaxii.Error, match=message):
        call()
