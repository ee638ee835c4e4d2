"""GHK and simulated maximum likelihood, against exact probabilities and exact estimates."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxii
from jaxii.examples import mroz, union
from jaxii.models import DynamicProbit
from jaxii.numerics import ghk
from jaxii.papers.keane_smith_designs import SELECTION, TABLES

_simulated = jax.jit(lambda orthant, uniforms: ghk.log_probability(orthant.flat(), uniforms))


def simulation_error(fit):
    """The standard deviation of a simulated log-likelihood is the root of twice its bias."""
    return np.sqrt(-2 * fit.measures["log_likelihood_bias"])


def exact_histories(index, sign, rho):
    """Each unit's log-probability, by Gauss-Legendre quadrature over the error in each period."""
    nodes, weights = special.roots_legendre(40)
    total = []
    for means, signs in zip(index, sign, strict=True):
        points, masses = np.zeros(1), np.ones(1)
        for mean, side in zip(means, signs, strict=True):
            low, high = (-mean if side > 0 else -8), (-mean if side < 0 else 8)
            grid = (low + high + (high - low) * nodes) / 2
            density = np.exp(-((grid[:, None] - rho * points) ** 2) / 2) / np.sqrt(2 * np.pi)
            points, masses = grid, density @ masses * weights * (high - low) / 2
        total.append(np.log(masses.sum()))
    return np.array(total)


def exact_dynamic(frame, params, observed_start=False):
    indices, signs = [], []
    for _, unit in frame.sort_values("t").groupby("id"):
        index = params["Intercept"] + params["x"] * unit.x.to_numpy()
        index += params.get("lag", 0) * np.nan_to_num(unit.y.shift(1).to_numpy())
        indices.append(index[observed_start:])
        signs.append(np.nan_to_num(2 * unit.y.to_numpy() - 1)[observed_start:])
    return exact_histories(indices, signs, params["rho"])


@pytest.fixture(scope="module")
def ragged():
    """Histories that start and end in different periods, generated without jaxii."""
    random, rows = np.random.default_rng(0), []
    for unit in range(150):
        error = choice = 0.0
        for t in range(random.integers(0, 2), random.integers(3, 6)):
            x, error = random.normal(), 0.5 * error + random.normal()
            choice = float(-0.2 + x + 0.4 * choice + error > 0)
            rows.append((unit, t, x, choice))
    return pd.DataFrame(rows, columns=["id", "t", "x", "y"]).sample(frac=1, random_state=0)


def panel(frame):
    return jaxii.Panel(frame, "id", "t")


@pytest.fixture(scope="module")
def ragged_fit(ragged):
    return jaxii.sml(DynamicProbit("y ~ x"), panel(ragged), simulations=400)


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(0, 10**6))
def test_ghk_matches_scipy_for_any_covariance_and_signs(seed):
    random = np.random.default_rng(seed)
    factor, mean = random.normal(size=(4, 6)), random.normal(size=4)
    sign, covariance = np.append(1, random.integers(-1, 2, 3)), factor @ factor.T / 6
    feedback, scale = ghk.autoregression(jnp.asarray(covariance))
    orthant = ghk.Orthant(*(jnp.asarray(part)[..., None] for part in (mean, sign, feedback, scale)))
    value, bias = _simulated(orthant, random.uniform(size=(3, 20_000, 1)))
    seen = sign != 0
    flipped = (covariance * np.outer(sign, sign))[np.ix_(seen, seen)]
    exact = stats.multivariate_normal(cov=flipped, seed=0).cdf((sign * mean)[seen])
    assert abs(np.exp(value[0]) - exact) < 4 * exact * np.sqrt(abs(2 * bias[0])) + 2e-5


def test_far_tails_keep_their_logs_and_their_gradients():
    def value(mean):
        orthant = ghk.Orthant(jnp.stack([mean, 0 * mean]), 1.0, 0.0, 1.0)
        return _simulated(orthant, jnp.full((1, 1, 4), 0.5))[0]

    means = np.array([-200.0, -40.0, -20.0, 50.0])
    values, slopes = jax.jvp(value, (jnp.asarray(means),), (jnp.ones(4),))
    hazard = np.exp(stats.norm.logpdf(means) - special.log_ndtr(means))
    np.testing.assert_allclose(values, special.log_ndtr(means) + np.log(0.5), atol=1e-3)
    np.testing.assert_allclose(slopes, hazard, rtol=1e-3, atol=1e-12)


@pytest.mark.slow
def test_an_unbalanced_panel_gives_the_exact_maximum_and_its_sandwich(ragged, ragged_fit):
    fit, steps = ragged_fit, 1e-3 * np.eye(4)

    def scores(point):
        each = [exact_dynamic(ragged, point + h) - exact_dynamic(ragged, point - h) for h in steps]
        return np.array(each) / 2e-3

    here = scores(fit.params)
    hessian = np.array([(scores(fit.params + h) - here).sum(1) / 1e-3 for h in steps])
    moves = np.linalg.solve(hessian, here)
    exact = exact_dynamic(ragged, fit.params).sum()
    assert fit.converged
    assert abs(fit.measures["log_likelihood"] - exact) < 4 * simulation_error(fit)
    # A draw's score is about as noisy as the data's, so 400 leave 0.05 standard errors.
    assert (np.abs(moves.sum(1)) < 4 * 0.05 * fit.se).all()
    np.testing.assert_allclose(fit.se, np.sqrt(np.square(moves).sum(1)), rtol=0.03)


@pytest.mark.slow
def test_an_observed_start_is_each_units_own_first_period(ragged):
    fit = jaxii.sml(DynamicProbit("y ~ x", initial="observed"), panel(ragged), simulations=400)
    exact = exact_dynamic(ragged, fit.params, observed_start=True).sum()
    assert abs(fit.measures["log_likelihood"] - exact) < 4 * simulation_error(fit)
    assert f"{len(ragged) - 150} of {len(ragged)} rows used" in fit.summary()


@pytest.mark.slow
def test_a_gap_is_integrated_out_unless_it_hides_a_lag(ragged):
    frame = ragged.assign(y=ragged.y.mask((ragged.t == 1) & (ragged.id % 2 == 0)))
    fit = jaxii.sml(DynamicProbit("y ~ x", lagged=False), panel(frame), simulations=400)
    exact = exact_dynamic(frame, fit.params).sum()
    assert abs(fit.measures["log_likelihood"] - exact) < 4 * simulation_error(fit)
    with pytest.raises(jaxii.DataError, match="In 75 rows.*needs the lagged choice.*estimate"):
        jaxii.sml(DynamicProbit("y ~ x"), panel(frame))


def test_without_serial_correlation_it_is_an_ordinary_probit(ragged):
    frame = ragged.sort_values(["id", "t"])
    frame["lag"] = frame.groupby("id").y.shift(1).fillna(0)
    probit = sm.Probit(frame.y, sm.add_constant(frame[["x", "lag"]]))
    exact = probit.fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": frame.id, "use_correction": False}
    )
    fit = jaxii.sml(DynamicProbit("y ~ x", serial=False), panel(ragged))
    np.testing.assert_allclose(fit.params, exact.params, atol=1e-5)
    np.testing.assert_allclose(fit.se, exact.bse, rtol=5e-3)
    assert fit.measures == pytest.approx({"log_likelihood": exact.llf, "log_likelihood_bias": 0})


@pytest.mark.slow
def test_union_reaches_exact_maximum_likelihood():
    data = jaxii.Panel(jaxii.datasets.union(), unit="nr", time="year")
    fit = jaxii.sml(union.MODEL, data, simulations=250)
    for name, (value, se) in union.MAXIMUM_LIKELIHOOD.items():
        assert abs(fit.params[name] - value) < 4 * se / np.sqrt(250)
    assert abs(fit.measures["log_likelihood"] + 1343.35) < 4 * simulation_error(fit)


def test_selection_is_exact_maximum_likelihood_on_mroz():
    fit = jaxii.sml(mroz.MODEL, jaxii.datasets.mroz())
    for name, (value, se) in mroz.MAXIMUM_LIKELIHOOD.items():
        assert abs(fit.params[name] - value) < 0.005 * se
    assert fit.measures["log_likelihood"] == pytest.approx(-832.8851, abs=1e-4)


def test_the_wage_in_utility_is_a_reparameterisation_of_heckmans_form():
    frame = jaxii.simulate(
        SELECTION.model, SELECTION.truths["rho=0.5"], SELECTION.covariates(0, 500)
    )
    structural = jaxii.sml(SELECTION.model, frame)
    reduced = jaxii.sml(jaxii.models.Selection("w ~ x1", "y ~ x2 + x1"), frame)
    assert structural.measures == pytest.approx(reduced.measures, abs=1e-6)
    shared = ["w.Intercept", "w.x1", "sigma"]
    np.testing.assert_allclose(structural.params[shared], reduced.params[shared], atol=1e-5)


@pytest.mark.slow
def test_few_draws_warn_of_their_bias():
    design = TABLES[1]
    frame = jaxii.simulate(design.model, design.truths["rho=0.85"], design.covariates(0, 1000))
    with pytest.warns(jaxii.SimulationWarning, match="5 draws biases 'rho'"):
        fit = jaxii.sml(design.model, panel(frame), simulations=5)
    assert fit.params["rho"] < 0.85 - fit.se["rho"]


def test_a_second_fit_compiles_nothing_and_the_seed_decides_the_draws(ragged, ragged_fit, caplog):
    model, data = DynamicProbit("y ~ x"), panel(ragged)
    with jax.log_compiles():
        again = jaxii.sml(model, data, simulations=400)
        other = jaxii.sml(model, data, simulations=400, seed=1)
    assert "Compiling" not in caplog.text
    assert again.params.equals(ragged_fit.params) and not other.params.equals(again.params)


def test_bootstraps_work_and_a_count_is_a_repeated_unit(ragged, ragged_fit):
    counts = np.arange(150) % 3
    setup = ragged_fit._live().setup
    weighted = dataclasses.replace(setup, structural=setup.structural.reweighted(counts)).fit(0)
    weighted = jaxii.Result(weighted.record)
    assert np.allclose(next(setup.fit_reweighted(counts[None], 0)).estimate, weighted.params)
    each = exact_dynamic(ragged, weighted.params)
    error = np.sqrt(2) * simulation_error(weighted)
    assert abs(weighted.measures["log_likelihood"] - each @ counts) < 4 * error
    for kind in ("resample", "parametric"):
        bootstrap = ragged_fit.bootstrap(2, kind=kind)
        assert bootstrap.failures.empty and (bootstrap.se > 0).all()


def test_fixed_holds_a_parameter(ragged):
    model = DynamicProbit("y ~ x", serial=False)
    fit = jaxii.sml(model, panel(ragged), fixed={"lag": 0.0})
    exact = sm.Probit(ragged.y, sm.add_constant(ragged.x)).fit(disp=0)
    np.testing.assert_allclose(fit.params, [*exact.params, 0.0], atol=1e-5)


def test_mistakes_are_named(ragged):
    model = DynamicProbit("y ~ x")
    own = jaxii.Model(lambda p, d, data, smooth: {"y": p["a"] * data["x"]}, None, {"a": 1.0})
    with pytest.raises(jaxii.ModelError, match="states its likelihood.*jaxii.estimate"):
        jaxii.sml(own, ragged)
    with pytest.raises(jaxii.OptionError, match="simulations must be"):
        jaxii.sml(model, panel(ragged), simulations=0)
    with pytest.raises(jaxii.OptionError, match="Did you mean 'simulations'"):
        jaxii.sml(model, panel(ragged), simulation=5)
    with pytest.raises(jaxii.DataError, match="no such column"):
        jaxii.sml(model, panel(ragged.drop(columns="y")))
    with pytest.raises(jaxii.IdentificationError, match="single unit"):
        jaxii.sml(model, jaxii.TimeSeries(ragged))
    with pytest.raises(jaxii.ResourceError, match="Lower simulations"):
        jaxii.sml(model, panel(ragged), simulations=10**12)
