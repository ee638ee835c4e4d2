"""Simulated nonlinear least squares, on users' models and on auctions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import PROBIT, normal, probit_frame, within

import jaxii
from jaxii._backend.random import keys
from jaxii.auctions import Seller, number_of_bidders
from jaxii.examples import timber
from jaxii.models import Auction

ROWS, TRUTH, START = 4000, {"a": 0.5, "b": 0.4}, {"a": 0.0, "b": 0.0}


def growth(params, draws, data, smooth):
    return {"y": jnp.exp(params["a"] + params["b"] * data["x"] + 0.7 * draws)}


MODEL = jaxii.Model(growth, normal, START)


def sample(seed=0):
    x, noise = np.random.default_rng(seed).normal(size=(2, ROWS))
    return pd.DataFrame({"x": x, "y": np.exp(0.5 + 0.4 * x + 0.7 * noise)})


def factors(count):
    """exp(0.7·draws) for the first simulations of seed 0."""
    root = keys.stream(0, keys.Purpose.SIMULATION)
    key = jax.vmap(lambda s: keys.simulation_key(root, s, keys.FAST, "independent"))
    draw = jax.jit(lambda: jax.vmap(lambda k: jax.random.normal(k, (ROWS,)))(key(jnp.arange(6))))
    return np.exp(0.7 * np.asarray(draw()))[:count]


def exact_least_squares(frame, weights=1.0):
    def residuals(theta):
        return np.sqrt(weights) * (frame.y - np.exp(theta[0] + theta[1] * frame.x + 0.7**2 / 2))

    return optimize.least_squares(residuals, [0, 0], xtol=1e-14, ftol=1e-14).x


def test_the_criterion_and_covariance_are_the_papers():
    frame, count = sample(), 3
    fit, terms = jaxii.snlls(MODEL, frame, simulations=count), np.stack([np.ones(ROWS), frame.x])
    y, pairs = frame.y.to_numpy(), count * (count - 1)
    each = np.exp(fit.params.to_numpy() @ terms) * factors(count)
    mean, slopes = each.mean(0), each[:, None] * terms
    criterion = np.mean((y - mean) ** 2 - ((each - mean) ** 2).sum(0) / pairs)  # (11)
    slope, wander = slopes.mean(0), slopes - slopes.mean(0)
    a = (slope @ slope.T - np.einsum("sil,sjl->ij", wander, wander) / pairs) / ROWS  # (21)
    d = (y - mean) * slope + ((each - mean)[:, None] * slopes).sum(0) / pairs  # (23)
    bread = np.linalg.inv(a)
    assert np.abs(bread @ d.mean(1) / fit.se).max() < 1e-4
    np.testing.assert_allclose(fit.cov, bread @ d @ d.T @ bread / ROWS / (ROWS - 1), rtol=1e-4)
    assert fit.measures["Criterion"] == fit.objective == pytest.approx(criterion)
    assert fit.measures["R²"] == pytest.approx(1 - criterion / y.var())


def test_it_is_consistent_at_two_simulations_where_plain_least_squares_is_not():
    frame, mean = sample(), factors(2).mean(0)
    fit = jaxii.snlls(MODEL, frame, simulations=2)
    plain = optimize.least_squares(lambda t: frame.y - np.exp(t[0] + t[1] * frame.x) * mean, [0, 0])
    limit = 0.5 - np.log(1 + np.expm1(0.7**2) / 2)
    assert within(fit, TRUTH)
    assert abs(plain.x[0] - limit) < 3.5 * fit.se["a"] and 0.5 - plain.x[0] > 8 * fit.se["a"]


def test_two_draws_solve_gourieroux_and_monforts_equations():
    frame, both = sample(), factors(6)
    fit = jaxii.snlls(MODEL, frame, simulations=3, two_draws=True)

    def equations(theta):
        scale = np.exp(theta[0] + theta[1] * frame.x)
        product = (frame.y - scale * both[:3].mean(0)) * scale * both[3:].mean(0)
        return [product.mean(), (product * frame.x).mean()]

    np.testing.assert_allclose(fit.params, optimize.fsolve(equations, [0.5, 0.4]), atol=1e-5)
    assert jaxii.snlls(MODEL, frame, simulations=1, two_draws=True).converged


@pytest.mark.parametrize("two_draws", [False, True])
def test_intervals_cover_at_two_simulations(two_draws):
    options = {"estimator": jaxii.snlls, "simulations": 2, "two_draws": two_draws}
    table = jaxii.monte_carlo(MODEL, TRUTH, sample()[["x"]], replications=60, **options).summary()
    assert (table.failures == 0).all() and (table.bias.abs() < 3.5 * table.bias_mcse).all()
    assert (np.abs(np.log(table.mean_se / table.sd)) < 3.5 / np.sqrt(2 * 60)).all()


def quadrature(params, draws, data, smooth):
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)  # They sum to √(2π), not to one.
    return jaxii.Weighted(growth(params, nodes[:, None], data, smooth), weights[:, None])


def test_quadrature_gives_exact_weighted_least_squares_and_clusters_count_once():
    model, frame = jaxii.Model(quadrature, None, START), sample().assign(w=np.arange(ROWS) % 3)
    fit = jaxii.snlls(model, frame, weights="w")
    np.testing.assert_allclose(fit.params, exact_least_squares(frame, frame.w), atol=1e-5)
    twice = pd.concat([frame[: ROWS // 2]] * 2).reset_index()
    ratio = jaxii.snlls(model, twice, cluster="index").se / jaxii.snlls(model, twice).se
    np.testing.assert_allclose(ratio, np.sqrt(2), rtol=1e-3)


def ratios(params, draws, data, smooth):
    index = params["a"] + params["b"] * data["x"]
    logs = 0.5 + 0.4 * data["x"] + draws
    ratio = jnp.exp(draws**2 / 2 - ((logs - index) / 0.7) ** 2 / 2) / 0.7
    return jaxii.Weighted({"y": jnp.exp(logs)}, data["scale"] * ratio)


def test_likelihood_ratios_are_not_normalised_and_other_random_weights_are_doubted():
    model = jaxii.Model(ratios, normal, {"a": 0.4, "b": 0.3})
    assert within(jaxii.snlls(model, sample().assign(scale=1.0), simulations=5), TRUTH)
    with pytest.warns(jaxii.SimulationWarning, match="average 1.2"):
        jaxii.snlls(model, sample().assign(scale=1.25), simulations=5)


def test_the_resampling_bootstrap_agrees_with_proposition_3():
    fit = jaxii.snlls(MODEL, sample(), simulations=2)
    assert (np.abs(np.log(fit.bootstrap(60, "resample").se / fit.se)) < 3.5 / np.sqrt(120)).all()


def dutch(reserve, bidders=5, count=12_000, seed=0):
    random = np.random.default_rng(seed)
    lots = pd.DataFrame({"x": random.normal(size=count), "r": reserve * random.uniform(size=count)})
    model = Auction("bid ~ x", "n", "r", rule="dutch")
    lots = lots.assign(n=np.resize(bidders, count))
    return model, jaxii.simulate(model, {"Intercept": 1, "x": 0.3, "sigma": 0.5}, lots, seed=seed)


@pytest.mark.parametrize("simulations", [2, 20])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_without_a_binding_reserve_the_constant_and_sigma_are_confounded(simulations, seed):
    model, sales = dutch(0.1, seed=seed)
    with pytest.warns(jaxii.IdentificationWarning, match="'Intercept', 'sigma' cannot be told"):
        fit = jaxii.snlls(model, sales, simulations=simulations, seed=seed)
    assert np.isinf(fit.se[["Intercept", "sigma"]]).all() and within(fit, {"x": 0.3})
    assert fit.se["x"] < 0.03
    assert within(jaxii.snlls(model, sales, fixed={"sigma": 0.5}), {"Intercept": 1})


@pytest.mark.optimised
@pytest.mark.parametrize("importance", [False, True])
@pytest.mark.slow
def test_a_binding_reserve_separates_them(importance):
    fit = jaxii.snlls(*dutch(8.0, [1, 2, 5, 9]), importance=importance)
    assert within(fit, {"Intercept": 1, "x": 0.3, "sigma": 0.5}) and fit.se["sigma"] < 0.05
    assert fit._live().setup.model.rule == "dutch"


@pytest.mark.optimised
@pytest.mark.slow
def test_the_number_of_bidders_is_found_only_where_the_reserve_binds():
    options = {"fixed": {"sigma": 0.5}}
    found = number_of_bidders(*dutch(8.0, 2), [2, 4, 8], **options)
    assert found.bidders == 2 and within(found.fit, {"Intercept": 1, "x": 0.3})
    with pytest.warns(jaxii.IdentificationWarning, match="nearly flat"):
        number_of_bidders(*dutch(0.1, 2), [2, 4, 8], **options)


@pytest.mark.slow
def test_timber_meets_exact_least_squares_and_the_reserve_solves_its_condition(capsys):
    sales = jaxii.datasets.timber()
    assert len(sales) == 999 and len(jaxii.datasets.timber("all")) == sales.bidders.sum()
    fit = jaxii.snlls(timber.MODEL, sales)
    for name, (value, se) in timber.EXACT_LEAST_SQUARES.items():
        assert abs(fit.params[name] - value) < se
    seller, law = (
        Seller(fit, value=1.0),
        stats.lognorm(fit.params["sigma"], 0, np.exp(fit.params.iloc[0])),
    )
    best = seller.optimal_reserve().estimate
    np.testing.assert_allclose(best, 1 + law.sf(best) / law.pdf(best), rtol=1e-9)
    assert [axis.get_title() for axis in seller.plot().axes][1] == "Profit"
    timber.run(None)
    assert "Optimal reserve: 2." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxii.snlls(MODEL, sample(), simulations=1), "variance of the simulated mean"),
        (lambda: jaxii.snlls(MODEL, sample(), importance=True), "importance_sample method"),
        (lambda: jaxii.snlls(MODEL, sample(), outcome="z"), "no simulated outcome"),
        (lambda: jaxii.snlls(MODEL, sample()[:2]), "cannot be estimated from 2"),
        (lambda: jaxii.snlls(PROBIT, probit_frame()), "continuous outcome"),
        (lambda: jaxii.snlls(MODEL, sample(), simulation=3), "Did you mean 'simulations'"),
        (lambda: Seller(jaxii.snlls(MODEL, sample())), "Auction"),
        (lambda: number_of_bidders(MODEL, sample(), [2, 3]), "Auction"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jaxii.Error, match=message):
        call()
