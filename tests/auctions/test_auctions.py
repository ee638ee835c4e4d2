"""Estimating auctions by indirect inference, and reading their records."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import within

import jaxii
from benchmarks import li_auctions
from jaxii.auctions import Seller
from jaxii.models import Auction
from jaxii.papers import li

TRUTH = {"Intercept": 1.0, "x": 0.5, "sigma": 0.5}
ASCENDING = Auction("bid ~ x", "n", "r", rule="ascending")


def lots(count=600):
    random = np.random.default_rng(0)
    columns = {"x": random.uniform(0, 2, count), "r": random.uniform(1, 5, count)}
    return pd.DataFrame(columns | {"n": random.integers(1, 6, count), "lot": np.arange(count)})


def ascending_sales():
    """Winning bids made without jaxii. An unsold lot is NaN."""
    frame = lots()
    values = np.exp(
        1 + 0.5 * frame.x.to_numpy() + np.random.default_rng(1).normal(0, 0.5, (5, 600))
    )
    ranked = np.sort(np.where(np.arange(5)[:, None] < frame.n.to_numpy(), values, 0.0), 0)
    return frame.assign(bid=np.maximum(ranked[-2], frame.r).where(ranked[-1] > frame.r))


@pytest.fixture(scope="module")
def fit():
    return jaxii.estimate(ASCENDING, ascending_sales(), simulations=10)


def test_the_default_auxiliary_finds_the_level_and_the_spread(fit):
    assert fit.converged and within(fit, TRUTH) and fit.nobs == 600
    assert fit.se["sigma"] < 0.05 and fit.j_test().pvalue > 0.001


def test_unsold_lots_may_be_nan_zero_or_the_reserve(fit):
    sales = ascending_sales()
    assert sales.bid.isna().sum() > 30
    for filler in (0.0, sales.r):
        again = jaxii.estimate(
            ASCENDING, sales.assign(bid=sales.bid.fillna(filler)), simulations=10
        )
        np.testing.assert_array_equal(again.params, fit.params)


def test_higher_moments_with_instruments_find_the_spread_without_a_reserve():
    model = Auction("bid ~ x", 4, values="weibull", rule="second-price")
    values = np.random.default_rng(2).weibull(2, (4, 600)) * np.exp(1 + 0.5 * lots().x.to_numpy())
    sales = lots().assign(bid=np.sort(values, 0)[-2])
    found = jaxii.estimate(model, sales, model.moments(2, "x + I(x**2)"), simulations=10)
    assert within(found, TRUTH) and found.j_test().df == 3


@pytest.mark.optimised
@pytest.mark.slow
def test_all_bids_identify_heterogeneity_and_risk_aversion():
    model = Auction(
        "bid ~ x", "n", "r", "exponential", auction="lot", heterogeneity=True, risk_aversion=True
    )
    truth = {"Intercept": 1.0, "x": 0.5, "heterogeneity": 0.4, "risk_aversion": 0.3}
    bids = jaxii.simulate(model, truth, lots())
    made = bids.dropna()
    assert bids.lot.nunique() == 600 and (made.bid >= made.r).all() and len(made) < bids.shape[0]
    plain = bids.drop(columns=["rank", "submitted"]).sample(frac=1, random_state=0)
    found = jaxii.estimate(model, plain, simulations=10)
    assert within(found, truth) and found.se["heterogeneity"] < 0.1


def test_all_bids_are_ranked_and_those_not_made_are_filled_in():
    bids = pd.DataFrame({"lot": list("babb"), "bid": [3, np.nan, 5, 2], "who": range(4)})
    model = Auction("bid ~ 1", 4, reserve=2, auction="lot")
    table = model.prepare(jaxii.Table(bids))
    np.testing.assert_array_equal(table.numbers("bid").T, [[2, 2, 2, 2], [5, 3, 2, 2]])
    np.testing.assert_array_equal(table.numbers("submitted").T, [[0, 0, 0, 0], [1, 1, 1, 0]])
    assert "who" not in table


def test_auctions_follow_the_rules_for_identifiers():
    model = Auction("bid ~ 1", 3, reserve=2, auction="lot")

    def ranked(lots):
        bids = pd.DataFrame({"lot": pd.Series(lots, dtype=object), "bid": [3, 4, 5, 6]})
        return model.prepare(jaxii.Table(bids)).numbers("bid").T

    np.testing.assert_array_equal(ranked([2, 1, " 2", "2"]), [[4, 2, 2], [6, 5, 3]])
    with pytest.raises(jaxii.DataError, match="'lot' is missing in 2 rows"):
        ranked(["a", "", "a", "."])
    with pytest.raises(jaxii.DataError, match="'lot' holds 'b', 'B'"):
        ranked(["b", "a", "B", "b"])


@pytest.fixture(scope="module")
def pseudo():
    sales = jaxii.simulate(li.MODEL, li.TRUTH, li.covariates())
    return sales, jaxii.estimate(li.MODEL, sales, li.MODEL.pseudo_ml(), simulations=10)


@pytest.mark.slow
def test_pseudo_ml_is_a_gamma_regression_that_indirect_inference_corrects(pseudo):
    import statsmodels.api as sm

    sales, found = pseudo
    gamma = sm.families.Gamma(sm.families.links.Log())
    reference = sm.GLM(sales.bid, sm.add_constant(sales.x), gamma).fit(tol=1e-13).params
    np.testing.assert_allclose(found.statistics().observed, reference, rtol=1e-6)
    assert within(found, li.TRUTH) and reference["const"] > 1.2


@pytest.mark.slow
def test_the_seller_of_exponential_lots_has_closed_forms(pseudo):
    sales, found = pseudo
    seller = Seller(found, value=2.0, quantity=sales.x)
    terms = np.column_stack([np.ones(100), sales.x])
    scale = np.exp(terms @ found.params)
    best, slopes = seller.optimal_reserve(), scale[:, None] * terms
    np.testing.assert_allclose(best.estimate, 2 + scale, rtol=1e-10)
    np.testing.assert_allclose(best.se**2, (slopes @ found.cov.to_numpy() * slopes).sum(1), 1e-8)

    def exact(theta, markup):
        """Values above the reserve exceed it by exponentials, whose order statistics are known."""
        scale, k = np.exp(terms @ theta), np.arange(7)[:, None]
        reserve = 2 + scale if markup else 0 * scale
        chances = stats.binom.pmf(k, 6, np.exp(-reserve / scale))
        second = np.cumsum(np.where(k > 1, 1 / np.maximum(k, 1), 0), 0)
        revenue = (chances * (reserve + scale * second))[1:].sum(0)
        profit = revenue - 2 * (1 - chances[0])
        return np.array([revenue @ sales.x, profit @ sales.x, chances[0].sum()])

    rows, theta, table = ["revenue", "profit", "unsold"], found.params, seller.outcomes("optimal")
    jacobian = np.array([exact(theta + h, True) - exact(theta - h, True) for h in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(table.estimate[rows], exact(theta, True), rtol=1e-7)
    variances = np.diag(jacobian.T @ found.cov.to_numpy() @ jacobian) / 4e-12
    np.testing.assert_allclose(table.se[rows] ** 2, variances, rtol=1e-5)
    gain = exact(theta, True)[1] - exact(theta, False)[1]
    assert table.estimate["gain"] == pytest.approx(gain, rel=1e-5)
    with pytest.raises(jaxii.OptionError, match="each of the 100 lots"):
        seller.outcomes([1.0, 2.0])


@pytest.mark.optimised
@pytest.mark.slow
def test_lis_ols_study_agrees_with_a_numpy_loop():
    x = li.covariates().x.to_numpy()
    ours = li_auctions.with_jaxii(x, 400, None)
    assert li_auctions.disagreement(ours, li_auctions.with_numpy(x, 400)) < 4


def test_shared_draws_are_shared_by_estimators_and_not_by_data():
    import jax

    model, data = li.SharedDraws(0), jaxii.Sample({}, {}, {}, None, (3,))
    first, second = (jax.jit(lambda k: model.draw(k, data))(jax.random.key(k)) for k in (1, 2))
    np.testing.assert_array_equal(first["premium"], second["premium"])
    samples = [jaxii.simulate(model, li.TRUTH, li.covariates(), seed=k).bid for k in (1, 2)]
    assert (samples[0] != samples[1]).all()


SALES = pd.DataFrame({"bid": [3.0, 4, 5, 6], "x": [0, 1, 3, 2], "lot": [1, 1, 1, 2]})


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"rule": "english"}, {}, "no rule 'english'"),
        ({"bidders": 2.5}, {}, "bidders must be a whole number"),
        ({"bidders": "x"}, {}, "'x' is not a whole number of at least 1"),
        ({"reserve": -1}, {}, "reserve must be None"),
        ({"reserve": 3.5}, {}, "below the reserve price in 1 rows"),
        ({}, {"bid": [0, 1, 2, 3]}, "no reserve price"),
        ({"rule": "ascending", "risk_aversion": True}, {}, "changes no bid"),
        ({"risk_aversion": 0.5}, {}, "fixed="),
        ({"rule": "dutch", "auction": "lot"}, {}, "only its winning bid"),
        ({"auction": "lot", "bidders": 2}, {}, "more bids than potential bidders"),
        ({"auction": "lot", "reserve": 1}, {}, "'x' varies within an auction"),
        ({"sold": "sold"}, {}, "every lot sells"),
        ({"sold": "sold", "reserve": 3, "rule": "ascending"}, {}, "could be a sale or not"),
        ({"biders": 3}, {}, "Did you mean 'bidders'"),
    ],
)
def test_mistakes_are_named(options, change, message):
    with pytest.raises(jaxii.Error, match=message):
        jaxii.estimate(Auction("bid ~ x", **options), SALES.assign(**change))
