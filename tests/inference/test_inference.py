"""Standard errors, tests and diagnostics, against closed forms and statsmodels."""

import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.sandwich_covariance import S_hac_simple
from support import (
    CURVED,
    LINE,
    LINEAR,
    PARABOLA,
    PROBIT,
    covariates,
    linear_frame,
    normal,
    probit_frame,
    within,
)

import jaxii
from jaxii.estimators.indirect.uncertainty import simulation
from jaxii.inference import covariance

CUBIC = jaxii.OLS("y ~ x + I(x**2) + I(x**3)")


def mean_only(params, draws, data, smooth):
    return {"y": params["a"] + params["b"] * data["x"]}


MEAN = jaxii.Model(mean_only, None, {"a": 0.0, "b": 0.0})
SLOPES = jaxii.OLS("y ~ x", variance=False)


@pytest.fixture(scope="module")
def fit():
    return jaxii.estimate(LINEAR, linear_frame(), CUBIC, covariance="independent")


@pytest.mark.parametrize("kind", ["robust", "weighted", "clustered", "bartlett"])
def test_without_simulation_the_errors_are_those_of_least_squares(kind):
    random = np.random.default_rng(0)
    frame = linear_frame().assign(
        w=random.uniform(1, 3, 600), g=random.integers(40, size=600).astype(str)
    )
    data, groups, options, theirs = frame, 600, {}, {"cov_type": "HC0"}
    if kind == "weighted":
        options = {"weights": "w"}
    elif kind == "clustered":
        options, groups = {"cluster": "g"}, 40
        theirs = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": pd.factorize(frame.g)[0], "use_correction": False},
        }
    elif kind == "bartlett":
        data, options = jaxii.TimeSeries(frame), {"covariance": jaxii.Covariance("bartlett", 7)}
        theirs = {"cov_type": "HAC", "cov_kwds": {"maxlags": 7, "use_correction": False}}
    expected = smf.wls("y ~ x", frame, weights=frame.w if kind == "weighted" else 1.0).fit(**theirs)
    found = jaxii.estimate(MEAN, data, SLOPES, **options)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-9)
    np.testing.assert_allclose(found.cov, expected.cov_params() * groups / (groups - 1), rtol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 1000), st.integers(0, 30))
def test_the_parzen_covariance_is_the_papers_and_positive(seed, lags):
    scores = np.random.default_rng(seed).normal(size=(3, 40)).cumsum(1)

    def parzen(count):
        x = np.arange(count + 1) / (count + 1)
        return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)

    found = covariance.meat(scores, jaxii.Covariance("parzen", lags), 40) * 39 / 40
    np.testing.assert_allclose(found, S_hac_simple(scores.T, lags, parzen), atol=1e-8)
    assert np.linalg.eigvalsh(found)[0] > 0


@pytest.mark.parametrize("simulations", [1, 3, 100])
@pytest.mark.parametrize("kind", ["independent", "simulation"])
def test_errors_carry_the_simulation_factor(simulations, kind):
    frame = linear_frame(rows=20_000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jaxii.estimate(
            LINEAR, frame, LINE, simulations=simulations, covariance=kind, batch_size=1
        )
    assert any("Simulation noise" in str(w.message) for w in caught) == (simulations < 4)
    exact = 0.5 * np.sqrt((1 + 1 / simulations) / 20_000 * np.array([1, 1, 0.5]))
    # The spread of 500 simulations has a relative error of 1/√1000.
    np.testing.assert_allclose(fit.se, exact, rtol=0.03 if kind == "independent" else 0.1)
    np.testing.assert_allclose(
        fit.simulation_error()["simulation_share"], 1 / (1 + simulations), rtol=0.1
    )


def test_errors_are_right_when_the_auxiliary_misses_the_mean():
    frame = jaxii.simulate(CURVED, {"a": 0.5, "b": 0.8}, covariates(rows=20_000))
    fit = jaxii.estimate(CURVED, frame, SLOPES, simulations=20)
    z = np.stack([np.ones(len(frame)), frame.x], 1)
    bread = np.linalg.inv(z.T @ (z * np.exp(z @ fit.params.to_numpy())[:, None]))
    np.testing.assert_allclose(
        fit.se, np.sqrt(np.diag(bread @ z.T @ z @ bread.T) * 1.05), rtol=0.03
    )
    naive = jaxii.Covariance(mean_corrected=False)
    assert (
        jaxii.estimate(CURVED, frame, SLOPES, simulations=20, covariance=naive).se > 1.3 * fit.se
    ).all()


def test_any_weighting_gives_the_same_j_test_and_no_more_precision():
    frame = linear_frame(rows=20_000)  # The equivalence is asymptotic.
    fit = jaxii.estimate(LINEAR, frame, CUBIC, simulations=10)
    root = np.random.default_rng(0).normal(size=(5, 5))
    for weighting in ("identity", "diagonal", root @ root.T):
        other = jaxii.estimate(LINEAR, frame, CUBIC, simulations=10, weighting=weighting)
        assert other.j_test().statistic == pytest.approx(fit.j_test().statistic, rel=0.03)
        assert (other.se > 0.995 * fit.se).all()
        same = other.criterion_test({"b": 2}).statistic
        assert same == pytest.approx(fit.criterion_test({"b": 2}).statistic, rel=0.05, abs=0.01)
    assert fit.j_test().statistic == pytest.approx(fit.objective, rel=0.01)


def test_the_j_test_and_t_ratios_point_to_a_missing_term():
    frame = linear_frame().eval("y = y + 0.15 * x**2")
    fit = jaxii.estimate(LINEAR, frame, CUBIC, covariance="independent")
    assert fit.j_test().pvalue < 1e-6
    assert fit.statistics()["t"]["y ~ I(x ** 2)"] > 5


def test_three_tests_agree_on_a_linear_problem_and_two_ignore_how_a_restriction_is_written(fit):
    tests = fit.wald_test, fit.score_test, fit.criterion_test
    found = [test({"a": 1.03, "b": 1.98}) for test in tests]
    assert [test.df for test in found] == [2, 2, 2]
    np.testing.assert_allclose([test.statistic for test in found], found[0].statistic, rtol=0.02)
    for test in tests[1:]:
        line, curve = (
            test(lambda p: p["b"] - 1.9 * p["a"]),
            test(lambda p: (p["a"] / p["b"]) ** 5 - 1.9**-5),
        )
        assert curve.statistic == pytest.approx(line.statistic, rel=1e-3)


def test_inverted_intervals_end_where_the_test_starts_to_reject():
    fit = jaxii.estimate(PROBIT, probit_frame(), PARABOLA)
    lower, upper = fit.conf_int(0.9, "criterion").loc["b"]
    for end in (lower, upper):
        assert fit.criterion_test({"b": end}).pvalue == pytest.approx(0.1, abs=0.002)
    assert lower < fit.params["b"] < upper
    np.testing.assert_allclose(fit.profile("b", [lower, upper]), 1.645**2, rtol=0.01)


def test_the_delta_method(fit):
    table = fit.delta_method(
        lambda p: {"ratio": p["a"] / p["b"], "line": p["a"] + p["b"] * jnp.arange(2)}
    )
    a, b, _ = fit.params
    slopes = np.array([[1 / b, -a / b**2, 0], [1, 0, 0], [1, 1, 0]])
    assert list(table.index) == ["ratio", "line[0]", "line[1]"]
    np.testing.assert_allclose(table.se, np.sqrt(np.diag(slopes @ fit.cov.to_numpy() @ slopes.T)))
    with pytest.raises(jaxii.ModelError, match="no parameter 'sigma'"):
        fit.wald_test({"sigma": 1})


def test_inference_at_parameters_from_elsewhere(fit):
    same = jaxii.infer(LINEAR, fit.params, linear_frame(), CUBIC, covariance="independent")
    assert same.converged and same.params.equals(fit.params)
    np.testing.assert_allclose(same.se, fit.se, rtol=1e-3)
    with pytest.warns(jaxii.ConvergenceWarning, match="from this estimator's optimum"):
        assert not jaxii.infer(LINEAR, fit.params + 0.1, linear_frame(), CUBIC).converged


def test_sensitivity_predicts_how_estimates_move_with_the_statistics():
    def run(frame):
        return jaxii.estimate(LINEAR, frame, CUBIC, weighting="identity")

    before, after = run(linear_frame()), run(linear_frame().eval("y = y + 1e-4 * x**3"))
    change = after.statistics()["observed"] - before.statistics()["observed"]
    np.testing.assert_allclose(
        before.sensitivity() @ change, after.params - before.params, atol=2e-7
    )


def test_precision_loss_is_what_dropping_a_statistic_does():
    frame = jaxii.simulate(CURVED, {"a": 0.0, "b": 0.6}, covariates())
    fit = jaxii.estimate(CURVED, frame, PARABOLA, simulations=10)
    match, loss = fit._record.match, fit.precision_loss()
    jacobian, omega = match.basis @ match.jacobian, match.basis @ match.omega @ match.basis.T

    def errors(rows):
        return np.sqrt(
            np.diag(
                np.linalg.inv(
                    jacobian[rows].T @ np.linalg.solve(omega[np.ix_(rows, rows)], jacobian[rows])
                )
            )
        )

    for dropped in range(4):
        rest = [i for i in range(4) if i != dropped]
        np.testing.assert_allclose(
            loss.iloc[:, dropped], errors(rest) / errors(list(range(4))), rtol=1e-5
        )


def test_the_smoothing_bias_is_measured_and_warned_of():
    small = jaxii.estimate(PROBIT, probit_frame(), PARABOLA)
    with pytest.warns(jaxii.SimulationWarning, match="Smoothing biases 'b'"):
        wide = jaxii.estimate(PROBIT, probit_frame(), PARABOLA, smoothing=0.3)
    actual = wide.params["b"] - small.params["b"]
    assert wide.simulation_error()["smoothing_bias"]["b"] == pytest.approx(actual, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "resample"])
def test_bootstrap_errors_match_the_sandwich_and_compile_once(fit, kind, caplog):
    first = fit.bootstrap(8, kind)
    with jax.log_compiles():
        boot = fit.bootstrap(200, kind)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(boot.estimates[:8], first.estimates)
    np.testing.assert_allclose(boot.se, fit.se, rtol=3.3 / np.sqrt(400))
    assert (boot.conf_int().lower < fit.params).all() and boot.failures.empty


@pytest.mark.slow
def test_blocks_and_clusters_keep_their_dependence():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=600), "g": np.arange(600) // 6})
    frame["y"] = frame.x + random.normal(size=100)[frame.g]
    clustered = jaxii.estimate(MEAN, frame, SLOPES, cluster="g")
    series = jaxii.estimate(MEAN, jaxii.TimeSeries(frame), SLOPES)
    expected = pytest.approx(clustered.se["a"], rel=0.25)
    assert series.se["a"] == expected
    assert clustered.bootstrap(300, "resample").se["a"] == expected
    assert series.bootstrap(300, "blocks", block=24).se["a"] == expected
    assert series.bootstrap(300, "blocks", block=1).se["a"] < 0.6 * clustered.se["a"]


def test_failed_bootstrap_replications_are_counted_and_shown():
    frame = linear_frame().assign(z=np.arange(600) < 2)
    fit = jaxii.estimate(MEAN, frame, jaxii.OLS("y ~ x + z", variance=False), weighting="identity")
    with (
        pytest.warns(jaxii.SimulationWarning, match="of 40 replications failed"),
        mock.patch.object(simulation, "_generated", wraps=simulation._generated) as generated,
    ):
        boot = fit.bootstrap(40, "resample")  # Some samples miss both rows with z.
    assert 0 < generated.call_count < 40  # Only such samples need the model's variance.
    assert 0 < len(boot.failures) == boot.estimates["a"].isna().sum() < 15
    assert f"{len(boot.failures)} failed" in boot.summary()


def two_wells(params, draws, data, smooth):
    return {"y": params["a"] ** 2 + (2 + 0.01 * params["a"]) * data["x"] + 0.5 * draws}


def test_multistart_finds_both_optima_and_says_which_is_better():
    model = jaxii.Model(two_wells, normal, {"a": jaxii.Param(-1.0, -3, 3)})
    fit = jaxii.estimate(model, linear_frame().eval("y = y + 0.1 * x"), SLOPES)
    with pytest.warns(jaxii.ConvergenceWarning, match="Another optimum"):
        optima = fit.multistart(8)
    np.testing.assert_allclose(optima["a"], [1, -1], atol=0.05)
    assert optima["starts"].sum() == 8 and optima["objective"].is_monotonic_increasing


@pytest.mark.optimised
@pytest.mark.slow
def test_the_true_model_encompasses_its_rival_and_not_the_reverse():
    frame = jaxii.simulate(CURVED, {"a": 0.0, "b": 0.6}, covariates())
    curved = jaxii.estimate(CURVED, frame, PARABOLA, simulations=10)
    straight = jaxii.estimate(LINEAR, frame, LINE, simulations=10)
    assert within(curved, {"a": 0.0, "b": 0.6})
    assert jaxii.encompassing_test(curved, straight, replications=99).pvalue > 0.01
    assert jaxii.encompassing_test(straight, curved, replications=99).pvalue == 0.01
