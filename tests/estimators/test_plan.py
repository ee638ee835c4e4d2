"""One plan, chosen once, is what fits, searches, studies and bootstraps all run."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import LINE, LINEAR, PARABOLA, PROBIT, covariates, linear_frame, normal, probit_frame

import jaxii
from benchmarks import coverage
from jaxii._backend.progress import Bar
from jaxii.estimators.indirect import estimator

matplotlib.use("Agg")
TRUTH = {"a": 0.3, "b": 1.0}


def probit(**options):
    return jaxii.estimate(PROBIT, probit_frame(), PARABOLA, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "lr", "simulations": 6},
        {"weighting": np.diag([1.0, 2, 3, 0]), "smoothing": 0.05},
        {"search": 8, "covariance": "simulation"},
    ],
)
def test_a_saved_plan_repeats_its_fit_with_no_check(options, tmp_path):
    fit = probit(**options)
    fit.save(tmp_path / "fit.json")
    loaded = jaxii.load(tmp_path / "fit.json")
    with mock.patch.object(estimator, "choose", side_effect=AssertionError):
        again, agreeing = probit(plan=loaded.plan), probit(plan=fit.plan, **options)
    for other in (again, agreeing):
        np.testing.assert_allclose(other.tidy(), fit.tidy(), rtol=1e-9)
        assert other.plan == fit.plan and other.methods() == loaded.methods() == fit.methods()
    assert fit.objective == pytest.approx(float(fit.problem.objective(fit.params)), abs=1e-5)


@pytest.mark.parametrize(
    "option",
    [
        {"metric": "wald"},
        {"simulations": 7},
        {"smoothing": 0.5},
        {"schedule": [jaxii.Stage(6)]},
        {"jacobian": "differences"},
        {"covariance": "simulation"},
        {"cluster": "x"},
        {"search": 4},
        {"sampling": "sobol"},
        {"pooled": True},
    ],
)
def test_an_option_that_contradicts_a_plan_is_an_error(option):
    plan = probit(metric="lr", simulations=6).plan
    with pytest.raises(jaxii.OptionError, match=f"{next(iter(option))}= would change the plan"):
        probit(plan=plan, **option)


def test_a_plan_is_frozen_and_suits_only_its_own_kind_of_problem():
    plan = probit().plan
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.jacobian = "differences"
    with pytest.raises(jaxii.OptionError, match="another problem"):
        jaxii.estimate(LINEAR, linear_frame(), LINE, plan=plan)
    with pytest.raises(jaxii.OptionError, match="Only a study"):
        probit(plan="each")
    problem = jaxii.Problem(PROBIT, probit_frame(), PARABOLA, plan=plan)
    assert (problem.simulations, problem.smoothing) == dataclasses.astuple(plan.stages[-1])[:2]


def test_the_methods_state_what_was_run():
    text = probit(metric="lm", simulations=50, smoothing=0.02, covariance="independent").methods()
    for part in ("S = 50", "λ = 0.02", "Gallant and Tauchen", "automatic", "Intervals are normal"):
        assert part in text


@pytest.mark.parametrize("plan", [None, "each"])
def test_a_replication_is_the_single_fit(plan):
    options = {"simulations": 30, "start": TRUTH}
    study = jaxii.monte_carlo(
        PROBIT, TRUTH, covariates(), PARABOLA, replications=3, vectorize=4, plan=plan, **options
    )
    frame = jaxii.simulate(PROBIT, TRUTH, covariates(), seed=(0, 2))
    own = None if plan else study.plan
    one = jaxii.estimate(PROBIT, frame, PARABOLA, seed=(0, 2), plan=own, **options)
    np.testing.assert_allclose(
        [study.estimates.loc[2], study.se.loc[2]], [one.params, one.se], 1e-6
    )


@pytest.mark.optimised
def test_a_choice_that_moves_a_stock_gets_differences_however_it_is_fitted():
    def simulate(p, e, data, smooth):
        def month(stock, shock):
            buys = smooth.step(p["a"] - p["b"] * stock + shock)
            return 0.8 * stock + 2 * buys, buys

        return {"y": jax.lax.scan(month, jnp.zeros(e.shape[1]), e)[1]}

    truth, empty = {"a": 2.0, "b": 1.0}, coverage.grid(30, 200)
    model = jaxii.Model(simulate, normal, {k: jaxii.Param(v, 0, 5) for k, v in truth.items()})
    lags = jaxii.OLS("y ~ lag(y) + lag(y, 2)", variance=False)
    data = empty.like(jaxii.simulate(model, truth, empty))
    plain, searched = (
        jaxii.estimate(model, data, lags, simulations=20, search=n) for n in (None, 8)
    )
    study = jaxii.monte_carlo(model, truth, empty, lags, replications=40, simulations=20)
    assert {one.plan.jacobian for one in (plain, searched, study)} == {"differences"}
    assert "simulation noise" in str(plain.plan) and study.failures.empty
    np.testing.assert_allclose(searched.se, plain.se, rtol=0.15)
    np.testing.assert_allclose(plain.se, study.estimates.std(), rtol=3.3 / 80**0.5)


def test_a_rejection_at_a_local_optimum_points_to_the_search_that_cures_it():
    def simulate(params, draws, data, smooth):
        a = params["a"]
        return {"y": a**2 + 0.1 * a * data["x"] + draws}

    model, frame = jaxii.Model(simulate, normal, {"a": -1.0}), covariates()
    frame = jaxii.simulate(model, {"a": 1.0}, frame, seed=1)
    local, best = (jaxii.estimate(model, frame, LINE, search=n) for n in (None, 8))
    assert local.params["a"] < 0 and "search=" in str(local)
    assert best.params["a"] == pytest.approx(1, abs=3 * best.se["a"])


def test_the_batch_size_changes_no_check():
    fits = [probit(simulations=30, batch_size=size) for size in (None, 1, 30)]
    noise = [fit.identification().noise_share for fit in fits]
    np.testing.assert_allclose(noise, noise[0], rtol=1e-6)
    assert len({fit.plan for fit in fits}) == 1


def test_checks_take_fewer_simulations_than_running_the_plan():
    def cost(**options):
        with mock.patch.object(Bar, "update") as update:
            return probit(**options).plan, sum(call.args[0] for call in update.call_args_list)

    plan, whole = cost()
    assert whole < 2 * cost(plan=plan)[1]


@pytest.mark.optimised
def test_a_logit_that_separates_in_some_simulations_has_errors():
    x, noise = np.random.default_rng(1).normal(size=(2, 400))
    frame = pd.DataFrame({"x": x, "rare": 1.0 * (np.arange(400) < 7), "y": 1.0 * (x + noise > 0)})
    frame.loc[:6, "y"] = [1, 1, 0, 1, 0, 1, 1]

    def simulate(p, e, d, smooth):
        return {"y": smooth.step(p["a"] + p["b"] * d["x"] + p["c"] * d["rare"] + e)}

    with jaxii.errors.quietly():
        model = jaxii.Model(simulate, normal, dict.fromkeys("abc", 0.0))
        fit = jaxii.estimate(model, frame, jaxii.Logit("y ~ x + rare"))
    exact = sm.Probit(frame.y, sm.add_constant(frame[["x", "rare"]])).fit(disp=0)
    assert fit.converged and not any("identified" in text for text in fit.warnings)
    assert (np.abs(fit.params.to_numpy() - exact.params) < exact.bse).all()
    np.testing.assert_allclose(fit.se, exact.bse, rtol=0.5)


@pytest.mark.parametrize("periods", [12, 24])
def test_a_shared_shock_is_seen_when_the_periods_are_a_multiple_of_the_units(periods):
    model = jaxii.Model(
        lambda p, e, data, smooth: {"y": p["mean"] + e[0] + 0.2 * e[1]},
        coverage.with_common_shock,
        {"mean": 0.0},
    )
    panel, mean = coverage.grid(periods, 12), jaxii.OLS("y ~ 1", variance=False)
    data = panel.like(jaxii.simulate(model, {"mean": 1.0}, panel))
    assert estimator.Indirect(auxiliary=mean).set_up(model, data).pools_units


def test_clusters_can_be_resampled_whatever_the_plan():
    random, school = np.random.default_rng(0), np.arange(600) // 10
    frame = linear_frame().assign(school=school)
    frame["y"] += random.normal(size=60)[school]
    fit = jaxii.estimate(LINEAR, frame, LINE, cluster="school")
    plan = dataclasses.replace(fit.plan, covariance="corrected")
    boot = jaxii.estimate(LINEAR, frame, LINE, plan=plan).bootstrap(100)
    np.testing.assert_allclose(boot.se, fit.se, rtol=3.3 / 200**0.5)


def test_a_killed_fit_resumes_to_the_same_result(tmp_path):
    def counting(most, **options):
        counts = []

        def update(self, count=1):
            counts.append(count)
            if len(counts) > most:
                raise KeyboardInterrupt

        with mock.patch.object(Bar, "update", update):
            return probit(**options), len(counts)

    fit, whole = counting(np.inf)
    with pytest.raises(KeyboardInterrupt):
        counting(whole // 2, store=tmp_path)
    resumed, rest = counting(np.inf, store=tmp_path)
    assert resumed.tidy().equals(fit.tidy()) and rest == whole - whole // 2
    assert counting(0, store=tmp_path)[0].tidy().equals(fit.tidy())
    with pytest.raises(jaxii.StorageError, match="different fit.*data"):
        jaxii.estimate(PROBIT, probit_frame(1), PARABOLA, store=tmp_path)
    held, fresh = (probit(fixed={"a": 0.0}, store=at).params for at in (tmp_path, None))
    assert held.equals(fresh)


def test_the_history_runs_from_the_start_to_the_estimate(tmp_path):
    probit().save(tmp_path / "fit.json")
    fit = jaxii.load(tmp_path / "fit.json")
    _, *paths = (axis.lines[0].get_ydata() for axis in fit.plot("history").axes)
    np.testing.assert_allclose(np.array(paths)[:, [0, -1]].T, [[0, 0.5], fit.params])


@pytest.mark.slow
def test_a_costly_fit_takes_its_differences_on_more_simulations_where_they_are_noisy():
    """The groups say no more of the parameter than their mean does, and add noise to its slope."""
    model = jaxii.Model(
        lambda p, shocks, data, smooth: {"y": 1.0 * (p["level"] + shocks > 0)},
        lambda key, data: jax.random.normal(key, data.shape),
        {"a": 0.0},
        solve=lambda p, data: {"level": p["a"]},
    )
    frame = jaxii.simulate(model, {"a": 0.2}, {"group": np.arange(10_000) % 200})
    options = {"jacobian": "differences", "simulations": 80, "covariance": "independent"}
    one, many = (
        jaxii.estimate(model, frame, jaxii.Moments(lambda d: {"y": d["y"]}, by=by), **options)
        for by in (None, "group")
    )
    assert one.plan.slopes == 20 < many.plan.slopes


@pytest.mark.optimised
@pytest.mark.parametrize(("a", "harmless"), [(0.3, True), (-2.4, False)])
def test_a_study_widens_its_jacobians_bandwidth_only_where_that_is_harmless(a, harmless):
    """Far in the tail the density curves, and a wide kernel overstates it."""
    design = PROBIT, {"a": a, "b": 0.6}, covariates(rows=3000), jaxii.OLS("y ~ x", variance=False)
    plan = jaxii.monte_carlo(*design, simulations=10, replications=2).plan
    assert plan.slope_smoothing == (0.1 if harmless else None)
    wide, narrow = (
        jaxii.monte_carlo(*design, plan=dataclasses.replace(plan, **slopes), replications=20)
        for slopes in ({"slope_smoothing": 0.1}, {"slope_smoothing": None, "slopes": 200})
    )
    np.testing.assert_array_equal(wide.estimates, narrow.estimates)
    assert np.allclose((wide.se / narrow.se).mean(), 1, atol=0.025) == harmless
