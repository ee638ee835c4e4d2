"""Monte Carlo studies, sweeps and their stores."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from support import LINE, LINEAR, PARABOLA, covariates, normal, rate_is

import jaxii
from jaxii.estimators.indirect import batching
from jaxii.montecarlo.store import Store

matplotlib.use("Agg")
TRUTH = {"a": 1.0, "b": 2.0, "s": 0.5}
TESTS = Path(__file__).parents[1]
IMPORT = "import sys; sys.path[:0] = ['montecarlo', '..']; import test_monte_carlo as t"


def study(replications=100, truth=TRUTH, data=None, auxiliary=PARABOLA, model=LINEAR, **options):
    data = covariates(rows=200) if data is None else data
    options = {"simulations": 2, **options}
    return jaxii.monte_carlo(model, truth, data, auxiliary, replications=replications, **options)


def fresh(seed, rows=200):
    return covariates(seed, rows)


@pytest.fixture(scope="module")
def whole():
    return study(600)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_summary_matches_theory_and_its_own_frames():
    whole = study(600, data=covariates(rows=2000))
    table, exact = whole.summary(), 0.5 * np.sqrt(1.5 / 2000 * np.array([1, 1, 0.5]))
    assert (np.abs(table["sd"] - exact) < 3.3 * table["sd_mcse"] + 0.05 * exact).all()
    assert all(rate_is(rate, 0.95, 600) for rate in table["coverage"])
    assert rate_is(table["j_rejection"].iloc[0], 0.05, 600)
    miss = whole.estimates - pd.Series(TRUTH)
    np.testing.assert_allclose(table["rmse"], np.sqrt((miss**2).mean()))
    np.testing.assert_allclose(table["median"], whole.estimates.median())
    np.testing.assert_allclose(table["mean_mcse"], whole.estimates.sem())
    np.testing.assert_allclose(table["coverage"], (miss.abs() < 1.959964 * whole.se).mean())
    assert len(whole.plot().axes) == 3


@pytest.mark.slow
def test_no_way_of_batching_changes_a_result(whole):
    pd.testing.assert_frame_equal(study(7).estimates, whole.estimates[:7], check_exact=True)
    single = study(7, vectorize=1, batch_size=1)
    pd.testing.assert_frame_equal(single.estimates, whole.estimates[:7], rtol=1e-9)
    by_frames = study(7, data=lambda seed: covariates(rows=200))
    pd.testing.assert_frame_equal(by_frames.se, whole.se[:7], rtol=1e-9)
    assert not np.isin(study(7, seed=1).estimates, whole.estimates).any()


@pytest.mark.optimised
@pytest.mark.slow
def test_estimators_in_a_sweep_share_their_data():
    truths = [TRUTH, TRUTH | {"b": 3.0}]
    estimators = {
        "optimal": {},
        "identity": {"weighting": "identity"},
        "own": {"estimator": own_estimator},
    }
    swept = jaxii.sweep(
        LINEAR,
        truths,
        fresh,
        PARABOLA,
        sizes=[200],
        simulations=[2],
        estimators=estimators,
        replications=60,
    )
    slopes = swept.estimates["b"].unstack("estimator")
    assert swept.estimates.index.names == [
        "case",
        "size",
        "simulations",
        "estimator",
        "replication",
    ]
    assert slopes.loc["b=3.0"].corr().min().min() > 0.4
    assert slopes.loc["b=3.0"].mean().tolist() == pytest.approx([3] * 3, abs=0.05)
    assert len(swept.summary()) == 18 and len(swept.plot("coverage").axes) == 3


def own_estimator(model, data, **options):
    return jaxii.estimate(model, data, LINE, **options)


def sometimes_broken(seed):
    frame = fresh(seed)
    if seed % 5 == 0:
        raise RuntimeError("no data today")
    return frame.assign(x=1.0) if seed % 5 == 1 else frame


@pytest.mark.slow
def test_a_bad_replication_stops_no_other_and_is_reported(tmp_path):
    with pytest.warns(jaxii.SimulationWarning, match="of 40 replications failed"):
        mixed = study(40, data=sometimes_broken, store=tmp_path)
    assert {reason.split(":")[0] for reason in mixed.failures} == {
        "RuntimeError",
        "IdentificationError",
    }
    assert (
        mixed.summary()["failures"].iloc[0]
        == mixed.estimates["a"].isna().sum()
        == len(mixed.failures)
    )
    pd.testing.assert_frame_equal(
        mixed.estimates.dropna(),
        study(40, data=fresh).estimates.drop(mixed.failures.index),
        rtol=1e-9,
    )
    pd.testing.assert_series_equal(jaxii.load(tmp_path).failures, mixed.failures)


def test_a_mistake_in_the_design_is_an_error_not_a_failure():
    with pytest.raises(jaxii.DataError, match="no column 'z'"):
        study(auxiliary=jaxii.OLS("y ~ z"))
    with pytest.raises(jaxii.ModelError, match="Give a value for 's'"):
        study(truth={"a": 1, "b": 2})
    with pytest.raises(jaxii.OptionError, match="Did you mean 'metric'"):
        study(metrik="lr")


@pytest.mark.slow
@pytest.mark.parametrize("accident", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_store_carries_on_after_an_accident_and_extends(whole, tmp_path, monkeypatch, accident):
    calls, real = [], os.fsync

    def failing(descriptor):
        calls.append(1)
        if len(calls) == 3:
            raise accident
        real(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises((KeyboardInterrupt, jaxii.StorageError)):
        study(450, store=tmp_path)
    before = jaxii.load(tmp_path)
    assert 0 < len(before.estimates) < 450
    study(450, store=tmp_path)
    extended = study(600, store=tmp_path)
    pd.testing.assert_frame_equal(extended.estimates, whole.estimates, check_exact=True)
    assert extended.replications.loc[before.replications.index].equals(before.replications)
    assert len(pd.concat(map(pd.read_csv, tmp_path.glob("*.csv")))) == 3 * 600
    assert len(study(10, store=tmp_path).estimates) == 10


@pytest.mark.optimised
@pytest.mark.slow
def test_a_store_carries_on_after_kill_9(whole, tmp_path):
    program = f"{IMPORT}; t.study(10**5, store={str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", program], cwd=TESTS) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.csv"))) < 2:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -9
    # So large a study is compiled whole, and `whole` is from the host's solver.
    continued = study(1000, store=tmp_path).estimates
    pd.testing.assert_frame_equal(continued, study(1000).estimates, check_exact=True)
    assert ((continued[:600] - whole.estimates).abs() < 0.001 * whole.se).all(axis=None)


def shifted(params, draws, data, smooth):
    return {"y": params["a"] + params["b"] * data["x"] + params["s"] * draws + 0.01}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, r"seed \(stored 0, now 1\)"),
        ({"truth": TRUTH | {"b": 2.5}}, "truth"),
        ({"data": covariates(1, 200)}, "data values"),
        ({"weighting": "identity"}, r"weighting \(stored optimal, now identity\)"),
        ({"auxiliary": LINE}, "auxiliary statistics"),
        (
            {"model": jaxii.Model(shifted, normal, LINEAR.parameters(None))},
            "model's outcome values",
        ),
    ],
)
def test_a_store_from_another_experiment_is_refused(tmp_path, change, message):
    study(3, store=tmp_path)
    with pytest.raises(jaxii.StorageError, match=f"different experiment.*{message}"):
        study(3, store=tmp_path, **change)


def test_damage_and_foreign_folders_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(jaxii.StorageError, match="is not a store"):
        study(3, store=tmp_path)
    study(3, store=tmp_path / "store")
    (part,) = (tmp_path / "store").glob("*.csv")
    part.write_text(part.read_text()[:-20])
    with pytest.raises(jaxii.StorageError, match="damaged.*Delete that file"):
        study(3, store=tmp_path / "store")


def test_a_store_in_format_1_still_opens_and_extends(tmp_path):
    folder = shutil.copytree(TESTS / "fixtures" / "store-v1", tmp_path / "store")
    old = jaxii.load(folder)
    (part,) = folder.glob("*.csv")
    np.testing.assert_allclose(
        old.estimates.to_numpy().ravel(), pd.read_csv(part).estimate, rtol=1e-12
    )
    with pytest.warns(jaxii.EstimationWarning, match="mixes replications from releases 0.1.0"):
        assert study(8, store=folder).estimates[:5].equals(old.estimates)
    assert len(Store(folder).read()[0]) == 8


def test_replications_taken_in_turn_match_those_taken_singly(monkeypatch):
    monkeypatch.setattr(batching, "_CPU_SMALL_BYTES", 0)
    schedule, turns, among = [jaxii.Stage(5), jaxii.Stage(20, steps=1)], set(), batching.among

    def watched(setup, count):
        turns.add((count, among(setup, count).in_turn))
        return among(setup, count)

    monkeypatch.setattr(batching, "among", watched)
    problem = LINEAR, {"a": 1.0, "b": 2.0, "s": 0.5}, covariates(), LINE
    together, single = (
        jaxii.monte_carlo(*problem, replications=7, schedule=schedule, vectorize=count).estimates
        for count in (None, 1)
    )
    assert turns == {(5, True), (1, False)}
    pd.testing.assert_frame_equal(together, single, rtol=1e-9)
