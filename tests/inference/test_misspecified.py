"""Errors for the parameters that fit best, against the derivatives of that fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize
from support import PARABOLA, PROBIT, normal, probit_frame

import jaxii

COV = 0.01 * np.array([[1, 0.8], [0.8, 1]])


def test_misspecified_errors_are_the_derivative_of_the_best_fit():
    def parabola(a):
        return jnp.array([a, a**2])

    def best(values):
        return optimize.minimize_scalar(
            lambda a: (gap := values - parabola(a)) @ np.linalg.solve(cov, gap), (0.5, 2), tol=1e-12
        ).x

    cov, values = COV / 100, np.array([1.5, 1.0])
    model = jaxii.Model(lambda p, e, d, _: {"m": parabola(p["a"])}, None, {"a": 1.0})
    targets = jaxii.Targets({"m[0]": 1.5, "m[1]": 1.0}, cov)
    with pytest.warns(jaxii.ConvergenceWarning, match="misses the statistics by far"):
        fit, usual = (jaxii.estimate(model, targets, misspecified=m) for m in (True, False))
    slopes = np.array([(best(values + h) - best(values - h)) / 2e-3 for h in 1e-3 * np.eye(2)])
    assert fit.params["a"] == usual.params["a"]
    assert fit.se["a"] == pytest.approx(np.sqrt(slopes @ cov @ slopes), rel=1e-3)
    assert abs(fit.se["a"] / usual.se["a"] - 1) > 0.2


@pytest.mark.filterwarnings("ignore:The model misses")
def test_a_calibrated_error_moves_the_best_fit_through_the_jacobian_too():
    def best(first, second, k):
        return optimize.brentq(lambda a: k * (first - a * k) + 2 * a * (second - a**2), 0.9, 2)

    start = {"a": 1.0, "k": jaxii.Param(1.0, fixed=True, se=0.02)}
    model = jaxii.Model(lambda p, *_: {"m": jnp.array([p["a"] * p["k"], p["a"] ** 2])}, None, start)
    targets, at = jaxii.Targets({"m[0]": 1.5, "m[1]": 1.0}, 1e-4 * np.eye(2)), np.array([1.5, 1, 1])
    fit = jaxii.estimate(model, targets, misspecified=True)
    steps = np.diag([0.01, 0.01, 0.02]) / 100
    moves = [50 * (best(*at + step) - best(*at - step)) for step in steps]
    np.testing.assert_allclose(fit.cov.loc["a"], [np.dot(moves, moves), moves[2] * 0.02], rtol=1e-3)


@pytest.mark.parametrize("weighting", ["optimal", "diagonal", "identity"])
@pytest.mark.filterwarnings("ignore:The model misses")
def test_misspecified_errors_are_the_infinitesimal_jackknifes(weighting):
    x, e = np.random.default_rng(0).normal(size=(2, 3000))
    y, terms = 1 + x + 0.4 * x**2 + e, np.column_stack([x**0, x, x**2])

    def estimate(counts):
        """The same two steps, for a model whose simulations are its conditional mean."""
        bread = jnp.linalg.inv(terms.T * counts @ terms)
        observed, jacobian = bread @ (terms.T * counts @ y), np.eye(3)[:, :2]

        def step(residuals, kind):
            scores = terms.T * residuals
            scores -= jnp.average(scores, 1, counts, keepdims=True)
            omega = bread @ (scores * counts @ scores.T) @ bread
            weights = {"optimal": omega, "diagonal": omega * np.eye(3)}.get(kind, np.eye(3))
            pull = jnp.linalg.solve(weights, jacobian).T
            return jnp.linalg.solve(pull @ jacobian, pull @ observed)

        first = step(y - terms @ observed, "optimal")
        return step(y - terms[:, :2] @ first, weighting)

    influence = jax.jit(jax.jacrev(estimate))(jnp.ones(3000))
    model = jaxii.Model(lambda p, e, d, _: {"y": p["a"] + p["b"] * d["x"]}, None, {"a": 0, "b": 0})
    auxiliary = jaxii.OLS("y ~ x + I(x**2)", variance=False)
    fit = jaxii.estimate(model, {"x": x, "y": y}, auxiliary, weighting=weighting, misspecified=True)
    np.testing.assert_allclose(fit.se, np.linalg.norm(influence, axis=1), rtol=0.002)


@pytest.mark.filterwarnings("ignore:The model misses")
def test_no_inference_on_a_false_model_silently_takes_it_as_true():
    model = jaxii.Model(
        lambda p, e, d, _: {"m": jnp.array([p["a"], p["a"] ** 2])}, None, {"a": 1.0}
    )
    targets = jaxii.Targets({"m[0]": 1.5, "m[1]": 1.0}, COV / 100)
    fit = jaxii.estimate(model, targets, misspecified=True)
    for call in (lambda: fit.criterion_test({"a": 1.0}), lambda: fit.conf_int(method="criterion")):
        with pytest.warns(jaxii.EstimationWarning, match="take the model to be true"):
            call()
    default, resampled = fit.bootstrap(3), fit.bootstrap(3, "resample")
    np.testing.assert_array_equal(default.estimates, resampled.estimates)


def test_a_true_model_has_its_usual_errors():
    fit, usual = (
        jaxii.estimate(PROBIT, probit_frame(), PARABOLA, misspecified=m) for m in (True, False)
    )
    np.testing.assert_allclose(fit.params, usual.params)
    np.testing.assert_allclose(fit.se, usual.se, rtol=0.05)


@pytest.mark.parametrize(
    ("metric", "weighting"),
    [("wald", "identity"), ("wald", "diagonal"), ("wald", "optimal"), ("lm", "optimal")],
)
@pytest.mark.filterwarnings("ignore:The model misses")
def test_errors_are_the_jackknifes_when_an_outcome_is_a_regressor(metric, weighting):
    # Each row has many copies, so that few estimates give the whole jackknife.
    kinds, copies = 40, 200
    z, v, e = np.random.default_rng(0).normal(size=(3, kinds))
    z = 1.5 * np.tanh(z)
    frame = {"z": z, "x": z + 0.7 * v, "y": 1 + z + 0.7 * v + 0.8 * z**2 + e}

    def simulated(a, b, z):
        return {"z": z, "x": a * z + 0.5 * z**2, "y": b * (z + 1) + 0.3 * z**3}

    def equations(data):
        return [(np.c_[data["z"] ** 0, data[x]], data[y]) for y, x in ("yx", "xz")]

    def fits(data, counts):
        pairs = ((x.T * counts @ x, x.T * counts @ y) for x, y in equations(data))
        return np.array([np.linalg.solve(*pair) for pair in pairs])

    def scores(data, beta):
        pairs = zip(equations(data), beta, strict=True)
        return np.hstack([x * (y - x @ own)[:, None] for (x, y), own in pairs])

    def estimate(data, counts, start):
        beta = fits(data, counts)
        products = linalg.block_diag(*(x.T * counts @ x for x, _ in equations(data)))
        bread = np.linalg.inv(products) if metric == "wald" else np.eye(4)

        def gaps(point):
            made = simulated(*point, data["z"])
            if metric == "wald":
                return (beta - fits(made, counts)).ravel()
            return counts @ scores(made, beta)

        def step(each, kind):
            omega = bread @ np.cov(each.T, fweights=counts) @ bread
            omega = {"optimal": omega, "diagonal": np.diag(np.diag(omega))}.get(kind, np.eye(4))

            def gradient(point):
                slopes = np.array([gaps(point + 1e-20j * h).imag * 1e20 for h in np.eye(2)])
                return slopes @ np.linalg.solve(omega, gaps(point))

            return optimize.root(gradient, start, tol=1e-11).x

        first = step(scores(data, beta), "optimal")
        return step(scores(data, beta) - scores(simulated(*first, data["z"]), beta), weighting)

    model = jaxii.Model(
        lambda p, e, d, _: {k: simulated(p["a"], p["b"], d["z"])[k] for k in "xy"},
        None,
        {"a": 1.0, "b": 1.0},
    )
    auxiliary = [jaxii.OLS(formula, variance=False) for formula in ("y ~ x", "x ~ z")]
    options = {"metric": metric, "weighting": weighting, "misspecified": True}
    rows = {name: np.tile(column, copies) for name, column in frame.items()}
    fit = jaxii.estimate(model, rows, auxiliary, **options)
    without = copies - np.eye(kinds, dtype=int)
    each = np.array([estimate(frame, counts, fit.params.to_numpy()) for counts in without])
    np.testing.assert_allclose(fit.params, each.mean(0), rtol=1e-4)
    np.testing.assert_allclose(fit.se, each.std(0) * np.sqrt(kinds * copies - 1), rtol=0.02)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxii.SimulationWarning")
def test_the_stated_simulation_noise_counts_that_in_the_datas_weights():
    x, e = np.random.default_rng(3).normal(size=(2, 2000))
    model = jaxii.Model(
        lambda p, e, d, _: {"y": p["a"] + p["b"] * d["x"] + e}, normal, {"a": 0.0, "b": 0.5}
    )
    arguments = model, {"x": x, "y": 1 + x + 0.4 * x**2 + e}, PARABOLA
    fits = [jaxii.estimate(*arguments, covariance="independent", seed=seed) for seed in range(50)]
    stated = np.mean([fit.se**2 * fit.simulation_error()["simulation_share"] for fit in fits], 0)
    # From 50 seeds, a standard deviation has an error of a tenth.
    np.testing.assert_allclose(np.std([fit.params for fit in fits], 0), stated**0.5, rtol=0.25)
