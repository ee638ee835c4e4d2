"""`smooth.pick`: its draws, its weight, and fits of models whose choices move a state."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxii
from jaxii._backend import ones
from jaxii.smoothing import PICK_SMOOTHING, Smooth

EVEN = (np.arange(2000) + 0.5) / 2000
UTILITIES = st.lists(st.floats(-3, 3) | st.just(-np.inf), min_size=3, max_size=3)


@jax.jit
def pick(utilities, uniform, smoothing):
    return Smooth(smoothing).pick(utilities, uniform, scale=2.0)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(UTILITIES.filter(lambda u: max(u) > -np.inf), st.floats(0.05, 2))
def test_picks_have_the_softmax_for_their_distribution(utilities, smoothing):
    index, weight = pick(np.array(utilities), EVEN, smoothing)
    chances = special.softmax(np.array(utilities) / (2 * smoothing))
    assert jnp.issubdtype(index.dtype, jnp.integer) and (weight == 1).all()
    np.testing.assert_allclose(np.bincount(index, minlength=3) / 2000, chances, atol=1e-3)
    ends = pick(np.array(utilities), np.array([0.0, 1.0]), smoothing)[0]
    assert (chances[np.asarray(ends)] > 0).all()


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_pick_is_the_best_at_zero_and_has_the_score_for_its_derivative(axis):
    random = np.random.default_rng(0)
    utilities, change = random.normal(size=(2, 3, 4, 5))
    uniform = random.uniform(size=utilities.sum(axis).shape)

    @jax.jit
    def picked(smoothing):
        pick = lambda u: Smooth(smoothing).pick(u, uniform, axis)[::-1]  # noqa: E731
        return jax.jvp(pick, (utilities,), (change,), has_aux=True)

    weight, slope, index = jax.device_get(picked(0.0))
    assert (index == utilities.argmax(axis)).all() and (weight == 1).all() and not slope.any()
    _, slope, index = jax.device_get(picked(0.7))
    logs = [special.log_softmax((utilities + h * change) / 0.7, axis) for h in (1e-6, -1e-6)]
    score = np.take_along_axis((logs[0] - logs[1]) / 2e-6, np.expand_dims(index, axis), axis)
    np.testing.assert_allclose(slope, score.squeeze(axis), atol=1e-7)


def test_a_closed_alternative_leaves_the_derivative_finite_in_both_modes():
    def weight(x):
        return Smooth(0.5).pick(jnp.array([x, -jnp.inf, 0.0]), 0.1, scale=x)[1]

    # The scale cancels the only utility that moves.
    assert jax.jit(jax.grad(weight))(0.8) == pytest.approx(0) == jax.jit(jax.jacfwd(weight))(0.8)


@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_an_undefined_pick_does_not_pass_as_a_choice(smoothing):
    utilities = np.array([[np.nan, 0], [-np.inf, -np.inf], [0, 1], [0, 1]])
    weight = Smooth(smoothing).pick(utilities, np.array([0.5, 0.5, -1.2, 0.5]))[1]
    assert np.isnan(weight).tolist() == [True, True, True, False]


def test_draws_of_the_wrong_shape_are_refused():
    with pytest.raises(jaxii.ModelError, match="one draw for each choice"):
        Smooth(0.1).pick(np.zeros((5, 3)), np.zeros((5, 3)))


def test_only_a_product_of_ones_is_proved_to_be_one():
    x = jnp.arange(6.0).reshape(3, 2) / 5

    def loop(factor):
        step = lambda w, row: (jnp.where(row > 0, w * factor(row), 1), w)  # noqa: E731
        return jax.lax.scan(step, jnp.ones(2), x)[1]

    assert ones.always(lambda: jnp.cumprod(loop(jnp.ones_like), 0)[1:])
    assert ones.always(lambda: jnp.exp(jnp.log(loop(jnp.ones_like)).sum(0)))
    assert not ones.always(lambda: loop(jnp.exp))
    assert not ones.always(lambda: loop(jnp.ones_like).sum(0))
    assert not ones.always(lambda: loop(jnp.ones_like) * (x > 0))
    assert not ones.always(lambda: jnp.where(x > 0, 1.0, 0.0))


YEARS, TRUTH = 4, {"a": -0.3, "b": 0.6}
WORK = jaxii.Moments(lambda data: {"works": data["works"]}, by="year")
person, year = np.indices((1000, YEARS)).reshape(2, -1)
DESIGN = jaxii.Panel({"i": person, "year": year, "town": person // 10}, "i", "year")


def draw(key, data):
    one, other = jax.random.split(key)
    return jax.random.normal(one, data.shape), jax.random.uniform(other, data.shape)


def career(weigh=lambda weights: weights.prod(0), scale=None, **options):
    """Work pays more with experience, which is an index into a table."""

    def simulate(params, draws, data, smooth):
        pay = params["a"] + params["b"] * np.sqrt(np.arange(YEARS))

        def one(years, draws):
            wage = pay[years] + draws[0]
            works, weight = smooth.pick(jnp.stack([0 * wage, wage]), draws[1], 0, scale)
            return years + works, ({"works": works, "wage": wage, "years": years}, weight)

        outcomes, weights = jax.lax.scan(one, jnp.zeros(data.shape[1], int), draws)[1]
        return outcomes if weigh is None else jaxii.Weighted(outcomes, weigh(weights))

    return jaxii.Model(simulate, draw, {"a": 0.0, "b": 0.4}, **options)


def exact(params):
    """The mean and the covariance of one career's choices, by listing all careers."""
    paths = np.array(list(itertools.product([0, 1], repeat=YEARS)))
    chances = stats.norm.cdf(params[0] + params[1] * np.sqrt(paths.cumsum(1) - paths))
    chances = np.where(paths, chances, 1 - chances).prod(1)
    return chances @ paths, np.cov(paths.T, aweights=chances, ddof=0)


@pytest.fixture(scope="module")
def people():
    return DESIGN.like(jaxii.simulate(career(), TRUTH, DESIGN))


@pytest.fixture(scope="module")
def fit(people):
    return jaxii.estimate(career(), people, WORK)


def test_a_fit_agrees_with_gmm_on_the_exact_moments(fit, people):
    at, seen = fit.params.to_numpy(), fit.statistics()["observed"].to_numpy()
    slopes = np.transpose([exact(at + h)[0] - exact(at - h)[0] for h in 1e-5 * np.eye(2)]) / 2e-5
    weighted = slopes.T @ np.linalg.inv(exact(at)[1] / 1000)
    covariance = np.linalg.inv(weighted @ slopes)
    errors = np.sqrt(np.diag(covariance))
    # Simulation noise is a tenth of an error, and the sandwich's own noise about 3%.
    assert (np.abs(covariance @ weighted @ (seen - exact(at)[0])) < 0.35 * errors).all()
    np.testing.assert_allclose(fit.se, errors, rtol=0.1)
    assert fit.converged and not fit.warnings and fit.plan.jacobian == "autodiff"
    assert fit.plan.debias and fit.plan.stages[-1].smoothing == PICK_SMOOTHING


def test_weights_that_are_left_out_are_refused_only_where_they_matter(people):
    assert jaxii.simulate(career(None), TRUTH, DESIGN).equals(
        jaxii.simulate(career(), TRUTH, DESIGN)
    )
    with pytest.raises(jaxii.ModelError, match=r"smooth\.pick but returns no weights"):
        jaxii.estimate(career(None), people, WORK)


@pytest.mark.slow
def test_weights_that_omit_earlier_picks_are_named(people, fit):
    mended = jaxii.estimate(career(lambda weights: weights), people, WORK)
    assert mended.plan.jacobian == "differences" and "product over all" in str(mended.plan)
    np.testing.assert_allclose(mended.se, fit.se, rtol=0.1)
    with pytest.warns(jaxii.SimulationWarning, match="product over all"):
        jaxii.estimate(career(lambda weights: weights), people, WORK, jacobian="autodiff")


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize(
    "statistics",
    [
        [jaxii.OLS("works ~ lag(works)"), jaxii.OLS("wage ~ years | i")],
        [jaxii.Logit("works ~ years"), jaxii.Quantiles("wage", [0.5])],
    ],
    ids=["least squares", "logit and quantiles"],
)
def test_other_statistics_have_the_errors_that_differences_give(statistics):
    model = career(observed_if={"wage": "works"})
    people = DESIGN.like(jaxii.simulate(model, TRUTH, DESIGN))
    options = {"simulations": 40, "cluster": "town"}
    fit = jaxii.estimate(model, people, statistics, **options)
    other = jaxii.estimate(model, people, statistics, jacobian="differences", **options)
    assert fit.plan.jacobian == "autodiff" and not fit.warnings
    assert (np.abs(fit.params - other.params) < 0.3 * fit.se).all()
    np.testing.assert_allclose(fit.se, other.se, rtol=0.1)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_sample_is_an_ordinary_one_for_covariances_studies_and_bootstraps(people, fit):
    spread = jaxii.estimate(career(), people, WORK, covariance="simulation")
    np.testing.assert_allclose(spread.se, fit.se, rtol=0.15)
    study = jaxii.monte_carlo(career(), TRUTH, DESIGN, WORK, replications=50, simulations=20)
    assert not study.estimates.isna().any(axis=None)
    # The spread of 50 estimates has an error of 10%.
    np.testing.assert_allclose(study.estimates.std(), fit.se, rtol=0.3)
    assert (np.abs(study.estimates.mean() - list(TRUTH.values())) < 0.43 * fit.se).all()
    np.testing.assert_allclose(fit.bootstrap(25).se, fit.se, rtol=0.42)


@pytest.mark.slow
def test_a_pick_beside_a_step_keeps_its_wide_bandwidth(people, fit):
    picking = career(scale=1.0)

    def simulate(params, draws, data, smooth):
        made = picking.simulate(params, draws, data, smooth)
        well_paid = smooth.step(made.outcomes["wage"] - 1)
        return jaxii.Weighted({**made.outcomes, "well_paid": well_paid}, made.weights)

    both = jaxii.estimate(jaxii.Model(simulate, draw, {"a": 0.0, "b": 0.4}), people, WORK)
    assert both.plan.jacobian == "autodiff" and both.plan.stages[-1].smoothing < 0.01
    np.testing.assert_allclose(both.se, fit.se, rtol=0.03)


@pytest.mark.optimised
@pytest.mark.slow
@pytest.mark.parametrize("jacobian", ["auto", "autodiff"])
def test_a_learned_score_of_picks_agrees_with_maximum_likelihood(jacobian):
    whole = career()

    def simulate(params, draws, data, smooth):
        made = whole.simulate(params, draws, data, smooth)
        return jaxii.Weighted({"works": made.outcomes["works"]}, made.weights)

    model = jaxii.Model(simulate, draw, {"a": 0.0, "b": 0.4})
    frame = jaxii.simulate(model, TRUTH, DESIGN)
    years = frame.groupby("i")["works"].cumsum() - frame["works"]
    best = sm.Probit(frame["works"], sm.add_constant(np.sqrt(years))).fit(disp=0)
    fit = jaxii.estimate(model, DESIGN.like(frame), jaxii.Learned(steps=300), jacobian=jacobian)
    # Simulation noise is an eighth of an error.
    np.testing.assert_array_less(np.abs(fit.params.to_numpy() - best.params), 0.4 * best.bse)
    np.testing.assert_allclose(fit.se, best.bse, rtol=0.1)
