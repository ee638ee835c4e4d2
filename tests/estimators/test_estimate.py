"""The estimator from end to end."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from support import (
    LINE,
    LINEAR,
    PARABOLA,
    PROBIT,
    covariates,
    linear_frame,
    normal,
    panel,
    panel_frame,
    probit_frame,
    probit_outcome,
    within,
)

import jaxii
from jaxii.models import DynamicProbit


@pytest.fixture(scope="module")
def fit():
    return jaxii.estimate(PROBIT, probit_frame(), PARABOLA)


def gap(one, other):
    return ((one.params - other.params) / other.se).abs().max()


def test_defaults_land_near_maximum_likelihood(fit):
    oracle = smf.probit("y ~ x", probit_frame()).fit(disp=0)
    assert fit.converged
    assert (np.abs(fit.params.to_numpy() - oracle.params.to_numpy()) < oracle.bse / 2).all()
    np.testing.assert_allclose(fit.se, oracle.bse, rtol=0.15)
    assert fit.simulation_error()["bias_in_se"].abs().max() < 0.2


def test_converged_means_that_the_gradient_vanishes(fit):
    gradient = pd.Series(jax.grad(fit.problem.objective)(fit.to_dict()), dtype=float)
    assert (gradient * fit.se).abs().max() < 1e-3
    assert fit.objective == pytest.approx(float(fit.problem.objective(fit.params)), abs=1e-6)


def test_the_problem_is_open_to_every_transformation(fit):
    objective, point = fit.problem.objective, fit.to_dict()
    values = jax.jit(jax.vmap(lambda b: objective({**point, "b": b})))(jnp.array([0.9, 1.1]))
    np.testing.assert_allclose(values, [objective({**point, "b": b}) for b in (0.9, 1.1)])
    slope = jax.grad(lambda b: objective({**point, "b": b}))
    curvature = (slope(point["b"] + 1e-7) - slope(point["b"] - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.hessian(objective)(point)["b"]["b"], curvature, rtol=1e-5)


@pytest.mark.parametrize("start", [{"a": 0, "b": 0}, {"a": -3, "b": 5}, {"a": 4, "b": 0.01}])
def test_poor_starts_end_in_the_same_place(fit, start):
    assert gap(jaxii.estimate(PROBIT, probit_frame(), PARABOLA, start=start), fit) < 0.02


def test_row_order_frame_type_and_junk_columns_change_no_conclusion(fit):
    frame = probit_frame().assign(junk="text", empty=np.nan)
    assert gap(jaxii.estimate(PROBIT, frame.sample(frac=1, random_state=0), PARABOLA), fit) < 0.3
    polars = pl.DataFrame({"x": frame.x.to_numpy(), "y": frame.y.to_numpy() == 1})
    for same in (frame.convert_dtypes(), polars, frame.to_dict("list")):
        assert gap(jaxii.estimate(PROBIT, same, PARABOLA), fit) < 1e-9


def test_a_regressors_units_change_no_conclusion(fit):
    frame = probit_frame().eval("x = x * 1e6")
    other = jaxii.estimate(PROBIT, frame, PARABOLA, start={"b": 0.5e-6})
    np.testing.assert_allclose(other.params * [1, 1e6], fit.params, rtol=1e-6)
    np.testing.assert_allclose(other.se * [1, 1e6], fit.se, rtol=1e-5)
    saturated = jaxii.estimate(PROBIT, frame, PARABOLA)
    assert gap(saturated, other) < 0.02 and "scaled toward zero" in saturated.summary()
    assert other.j_test().statistic == pytest.approx(fit.j_test().statistic, rel=1e-5)


def test_missing_cells_are_left_out_and_accounted_for():
    frame = probit_frame().astype(float)
    frame.loc[:9, "x"], frame.loc[5:24, "y"] = np.nan, np.nan
    fit = jaxii.estimate(PROBIT, frame, PARABOLA)
    assert fit.nobs == 575
    assert "10 with missing x; 15 with missing y" in fit.summary()
    expected = smf.ols("y ~ x + I(x**2)", frame).fit().params
    np.testing.assert_allclose(fit.statistics()["observed"][:3], expected, rtol=1e-8)


def test_a_second_fit_compiles_nothing(caplog):
    chex.clear_trace_counter()
    traces = []

    def counted(*arguments):
        traces.append(1)
        return probit_outcome(*arguments)

    def fit(seed, **options):
        model = jaxii.Model(counted, normal, {"a": 0.1 * seed, "b": 0.5})
        return jaxii.estimate(model, probit_frame(seed), jaxii.OLS("y ~ x"), seed=seed, **options)

    fit(0)
    first = len(traces)
    fit(0, smoothing=0.02)  # A given λ has no measured scales, which is another program.
    before = len(traces)
    with jax.log_compiles():
        fit(1), fit(2, smoothing=0.01, weighting="identity")
    assert 0 < first <= 4 and len(traces) == before + 2  # Each call looks at it once.
    assert "Compiling" not in caplog.text


def test_batch_size_changes_no_result(fit):
    assert gap(jaxii.estimate(PROBIT, probit_frame(), PARABOLA, batch_size=7), fit) < 1e-8


def test_the_three_metrics_agree_when_exactly_identified():
    auxiliary = jaxii.OLS("y ~ x", variance=False)
    wald, *others = (
        jaxii.estimate(PROBIT, probit_frame(), auxiliary, metric=m) for m in ("wald", "lr", "lm")
    )
    for other in others:
        np.testing.assert_allclose(other.params, wald.params, rtol=1e-7)
        np.testing.assert_allclose(other.se, wald.se, rtol=1e-4)
    assert wald.j_test().df == 0


@pytest.mark.slow
def test_pooling_equals_the_score_metric_and_averaging_removes_bias():
    frame, options = linear_frame(rows=12), {"simulations": 2000}
    pooled = jaxii.estimate(LINEAR, frame, LINE, pooled=True, **options)
    scores = jaxii.estimate(LINEAR, frame, LINE, metric="lm", **options)
    np.testing.assert_allclose(pooled.params, scores.params, rtol=1e-7)
    averaged = jaxii.estimate(LINEAR, frame, LINE, **options)
    assert (averaged.params["s"] / pooled.params["s"]) ** 2 == pytest.approx(12 / 10, rel=0.02)


def test_extrapolation_removes_the_first_order_smoothing_bias():
    def variance(**options):
        opened = jaxii.Problem(PROBIT, probit_frame(), PARABOLA, simulations=300, **options)
        return float(opened.binding({"a": 0.3, "b": 1.0})[-1])

    exact = variance(smoothing=0.0)
    plain, extrapolated = variance(smoothing=0.05), variance(smoothing=0.05, extrapolate=True)
    assert abs(extrapolated - exact) < abs(plain - exact) / 10


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()])
def test_optax_finds_the_same_optimum(fit, optimizer):
    other = jaxii.estimate(PROBIT, probit_frame(), PARABOLA, optimizer=optimizer)
    assert other.converged
    assert gap(other, fit) < 0.05


def test_one_newton_step_is_enough_from_a_good_start_only(fit):
    schedule = [jaxii.Stage(10, 0.03), jaxii.Stage(300, 0.008, steps=1)]
    stepped = jaxii.estimate(PROBIT, probit_frame(), PARABOLA, schedule=schedule)
    assert stepped.converged
    assert gap(stepped, fit) < 0.15
    with pytest.warns(jaxii.ConvergenceWarning, match="did not converge"):
        far = jaxii.estimate(
            PROBIT, probit_frame(), PARABOLA, schedule=schedule[1:], start={"b": 0.1}
        )
    assert not far.converged


def integrated(params, draws, data, smooth):
    chance = jax.scipy.stats.norm.cdf(params["beta"][0] + params["beta"][1] * data["x"])
    return jaxii.Weighted({"y": jnp.array([[0.0], [1.0]])}, jnp.stack([1 - chance, chance]))


def test_weighted_rows_give_the_limit_of_many_simulations():
    fit = jaxii.estimate(PROBIT, probit_frame(), PARABOLA, simulations=5000)
    model = jaxii.Model(integrated, None, {"beta": np.zeros(2)})
    exact = jaxii.estimate(model, probit_frame(), PARABOLA)
    assert list(exact.params.index) == ["beta[0]", "beta[1]"]
    assert (np.abs(exact.params.to_numpy() - fit.params) < 0.1 * fit.se).all()
    np.testing.assert_allclose(exact.se, fit.se, rtol=0.03)
    made = jaxii.simulate(model, {"beta": [0.0, 0.0]}, covariates(rows=4000))
    assert made.y.mean() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(4000))


@pytest.mark.parametrize("divided", [True, False])
def test_truncation_must_not_select_the_covariates_twice(divided):
    def truncated(params, draws, data, smooth):
        mean = params["a"] + params["b"] * data["x"]
        chance = jax.scipy.stats.norm.cdf(mean) if divided else 1.0
        return jaxii.Weighted({"y": mean + draws}, smooth.step(mean + draws) / chance)

    frame = covariates(rows=4000)
    frame["y"] = 1 + 0.5 * frame.x + np.random.default_rng(1).normal(size=len(frame))
    moments = jaxii.Moments(lambda data: {"y": data["y"], "xy": data["x"] * data["y"]})
    model = jaxii.Model(truncated, normal, {"a": 0.5, "b": 0.0})
    with jaxii.errors.quietly():
        fit = jaxii.estimate(model, frame[frame.y > 0], moments, simulations=50)
    assert within(fit, {"a": 1.0, "b": 0.5}) == divided
    assert ["from row to row" in text for text in fit.warnings] == ([] if divided else [True])


def by_group(params, draws, data, smooth):
    return {"y": params["level"][data["g"]] + draws}


def test_integer_columns_index_and_fixed_elements_stay():
    model = jaxii.Model(by_group, normal, {"level": np.zeros(3)})
    frame = jaxii.simulate(model, {"level": [1, 2, 3]}, {"g": np.arange(600) % 3})
    fit = jaxii.estimate(model, frame, jaxii.OLS("y ~ C(g)"), fixed={"level[1]": 2})
    assert (fit.params["level[1]"], fit.se["level[1]"]) == (2, 0)
    assert within(fit, {"level[0]": 1, "level[2]": 3})


def test_simulate_is_exact_repeatable_and_independent_of_the_estimators_draws():
    frame, truth = covariates().set_axis(np.arange(600)[::-1]), {"a": 0.0, "b": 0.0, "s": 1.0}
    made = jaxii.simulate(LINEAR, truth, frame, seed=3)
    pd.testing.assert_frame_equal(made, jaxii.simulate(LINEAR, truth, frame, seed=3))
    assert made.index.equals(frame.index) and "y" not in frame
    opened = jaxii.Problem(LINEAR, made, LINE, simulations=1, seed=3)
    assert np.abs(opened.binding(truth) - opened.observed.to_numpy()).min() > 1e-5
    assert set(jaxii.simulate(PROBIT, {"a": 0, "b": 1}, frame).y) == {0, 1}


@pytest.mark.slow
def test_the_dynamic_probit_copes_with_gaps_text_ids_and_dates():
    frame = panel_frame(units=1500).sample(frac=0.9, random_state=0)
    frame = frame.assign(
        id="n" + frame.id.astype(str), t=pd.to_datetime((frame.t + 2000).astype(str))
    )
    model = DynamicProbit("y ~ x")
    fit = jaxii.estimate(model, panel(frame), start=dict.fromkeys(["x", "lag", "rho"], 0.0))
    assert within(fit, {"Intercept": 0, "x": 1, "lag": 0.5, "rho": 0.4})
    assert "lack covariates" in fit.summary()
    assert gap(jaxii.estimate(model, panel(frame[::-1])), fit) < 0.02


@pytest.mark.slow
def test_model_3_simulates_the_periods_whose_outcomes_are_missing():
    frame = panel_frame(units=1500, periods=8, rho=0.8)
    frame.loc[frame.t <= 4, "y"] = np.nan
    model, truth = DynamicProbit("y ~ 0 + x"), {"x": 1, "lag": 0.5, "rho": 0.8}
    fit = jaxii.estimate(model, panel(frame), simulations=50)
    assert within(fit, truth) and fit.nobs == 6000
    assert jaxii.simulate(model, truth, panel(frame)).y.isna().equals(frame.y.isna())


def test_an_observed_start_is_kept():
    frame = panel_frame()
    frame.loc[frame.t > 1, "y"] = np.nan
    model = DynamicProbit("y ~ 0 + x", initial="observed")
    made = jaxii.simulate(model, {"x": 0, "lag": 50, "rho": 0}, panel(frame))
    wide = made.pivot(index="id", columns="t", values="y")
    assert made.y[frame.t == 1].equals(frame.y[frame.t == 1])
    assert (wide[5][wide[1] == 1] == 1).all() and 0 < wide[2][wide[1] == 0].mean() < 1


@pytest.mark.slow
def test_selection_with_the_wage_in_utility_is_recovered():
    random, rows = np.random.default_rng(0), 4000
    x, z, first, second = random.normal(size=(4, rows))
    wage = 1 + x + 0.8 * first
    works = -0.3 + z + 0.5 * wage + 0.4 * first + np.sqrt(0.84) * second > 0
    frame = {"x": x, "z": z, "d": works, "w": np.where(works, wage, np.nan)}
    model = jaxii.models.Selection("w ~ x", "d ~ z + w")
    fit = jaxii.estimate(model, frame, simulations=50)
    truth = {
        "w.Intercept": 1,
        "w.x": 1,
        "d.Intercept": -0.3,
        "d.z": 1,
        "d.w": 0.5,
        "sigma": 0.8,
        "rho": 0.4,
    }
    assert within(fit, truth) and fit.nobs == rows
    made = jaxii.simulate(model, truth, frame)
    assert made.w.isna().equals(made.d == 0)
    system = jaxii.OLS(["w ~ x + z + I(x * z) + I(z**2)", "d ~ x + z + I(x * z) + I(z**2)"])
    assert within(jaxii.estimate(model, frame, system, metric="lr", simulations=50), truth)


def test_progress_is_shown_on_request_only(capsys):
    jaxii.estimate(PROBIT, probit_frame(), PARABOLA)
    assert capsys.readouterr() == ("", "")
    jaxii.estimate(PROBIT, probit_frame(), PARABOLA, progress=True)
    assert "simulations" in capsys.readouterr().err


def test_a_last_step_that_is_far_too_long_is_reported():
    start, once = {"a": 1.5, "b": 2.5}, [jaxii.Stage(60, 0.1, steps=1)]
    with pytest.warns(jaxii.EstimationWarning) as caught:
        fit = jaxii.estimate(PROBIT, probit_frame(), PARABOLA, start=start, schedule=once)
    assert not fit.converged and any("Newton step" in str(w.message) for w in caught)
