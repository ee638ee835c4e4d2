"""A store never mixes two experiments, and a worker computes what the main process would."""

import concurrent.futures
import functools
import importlib
import multiprocessing
import shutil
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import LINE, PARABOLA, PROBIT, covariates, normal

import jaxii
from jaxii.montecarlo import store as stores

FIXTURES = Path(__file__).parent.parent / "fixtures"
NULL = {"a": 0.0, "=b": 0.0}


def line(p, e, data, smooth):
    return {"y": p["a"] + p["=b"] * data["x"] + e}


def study(replications, simulate=line, data=None, **options):
    data = covariates(rows=200) if data is None else data
    options = options if "estimator" in options else {"auxiliary": LINE, "simulations": 5} | options
    model = jaxii.Model(simulate, normal, NULL)
    return jaxii.monte_carlo(model, NULL, data, replications=replications, vectorize=1, **options)


def rows(folder):
    return pd.concat(map(pd.read_csv, folder.glob("part-*.csv")))


@pytest.mark.parametrize("estimator", [jaxii.estimate, jaxii.snlls])
def test_a_replication_equals_the_single_fit_on_the_same_data_and_seed(estimator):
    model, x = jaxii.Model(line, normal, NULL), covariates(rows=200)
    options = {"simulations": 10} | ({"auxiliary": PARABOLA} if estimator is jaxii.estimate else {})
    size = {"replications": 3, "vectorize": 4}
    many = jaxii.monte_carlo(model, NULL, x, estimator=estimator, seed=4, **size, **options)
    seed = jaxii.api.fits.ESTIMATORS[estimator]().seed_of(4, 2)
    one = estimator(model, jaxii.simulate(model, NULL, x, seed=(4, 2)), seed=seed, **options)
    np.testing.assert_allclose([many.estimates.loc[2], many.se.loc[2]], [one.params, one.se], 1e-7)
    assert many.replications.loc[2, "j_statistic"] == pytest.approx(one.j_test().statistic)


@pytest.mark.parametrize(
    "edited",
    [
        lambda p, e, d, s: {"y": p["a"] + p["=b"] * d["x"] / 100 + e},
        lambda p, e, d, s: {"y": p["a"] + jnp.minimum(p["=b"], 0.5) * d["x"] + e},
        lambda p, e, d, s: {"y": p["a"] + p["=b"] * d["x"] + jnp.clip(e, -6, 6)},
    ],
)
def test_an_edit_that_is_invisible_at_the_truth_is_noticed(tmp_path, edited):
    study(2, store=tmp_path)
    with pytest.raises(jaxii.StorageError, match="different experiment"):
        study(4, edited, store=tmp_path)


def test_tidying_keeps_a_store_and_names_stay_text(tmp_path):
    study(2, store=tmp_path)
    tidy = study(4, lambda q, u, d, _: {"y": u + (d["x"] * q["=b"] - -q["a"])}, store=tmp_path)
    pd.testing.assert_frame_equal(jaxii.load(tmp_path).estimates, tidy.estimates)
    assert set(rows(tmp_path)["parameter"]) == {"a", "'=b"}


def test_an_edit_to_the_users_estimator_is_noticed(tmp_path):
    def own(simulations, model, data, *, start, seed):
        return jaxii.estimate(model, data, LINE, simulations=simulations, seed=seed)

    for count in (2, 3):
        study(count, estimator=functools.partial(own, 5), store=tmp_path)
    with pytest.raises(jaxii.StorageError, match="own estimator's values"):
        study(4, estimator=functools.partial(own, 6), store=tmp_path)


def test_a_part_from_another_store_is_refused(tmp_path):
    study(1, store=tmp_path / "ours"), study(2, store=tmp_path / "theirs", seed=1)
    shutil.copy(max((tmp_path / "theirs").glob("part-*")), tmp_path / "ours")
    with pytest.raises(jaxii.StorageError, match="another store"):
        jaxii.load(tmp_path / "ours")


@pytest.mark.parametrize("error", [ConnectionError("away"), RuntimeError("CUDA out of memory")])
def test_a_failure_of_the_surroundings_is_tried_again(tmp_path, error):
    def data(seed):
        if down and seed % 2:
            raise error
        return covariates(seed, 200)

    down = True
    with pytest.warns(jaxii.SimulationWarning, match=str(error)):
        assert 0 < len(study(8, data=data, store=tmp_path).failures) < 8
    down = False
    assert study(8, data=data, store=tmp_path).failures.empty and len(rows(tmp_path)) == 16


def test_two_jobs_write_each_replication_once(tmp_path, monkeypatch):
    def overtaken(store, cell, replications):
        monkeypatch.undo()
        study(3, store=tmp_path)
        store.append(cell, replications)

    monkeypatch.setattr(stores.Store, "append", overtaken)
    pd.testing.assert_frame_equal(study(5, store=tmp_path).estimates, study(5).estimates)
    assert sorted(rows(tmp_path)["replication"]) == sorted(2 * list(range(5)))


def test_a_billion_replications_are_refused_at_once():
    with pytest.raises(jaxii.ResourceError, match="1,000,000,000 replications"):
        study(10**9)


def probits(folder, replications, model=PROBIT, **options):
    problem = model, {"a": 0.3, "b": 1.0}, covariates(rows=200), PARABOLA
    return jaxii.monte_carlo(
        *problem, replications=replications, store=folder, vectorize=1, **options
    )


@pytest.mark.parametrize(
    ("name", "release"),
    [("store-v1-probit", "0.1.0"), ("store-v2", "0.2.0"), ("store-v3", "0.3.0")],
)
def test_a_store_of_each_version_opens_and_resumes(tmp_path, name, release):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "store")
    old = jaxii.load(folder)
    for count in (4, 5):
        with warnings.catch_warnings(record=True, action="always") as caught:
            resumed = probits(folder, count)
        pd.testing.assert_frame_equal(resumed.se[:3], old.se)
        assert sum("mixes" in str(w.message) for w in caught) == (release != jaxii.__version__)
    whole = jaxii.load(folder)
    assert whole.replications["release"].tolist() == 3 * [release] + 2 * [jaxii.__version__]
    assert whole.plan == resumed.plan and (whole.plan.scales is None) == (release == "0.1.0")
    with pytest.raises(jaxii.StorageError, match="simulations"):
        probits(shutil.copytree(FIXTURES / name, tmp_path / "other"), 4, simulations=50)


def test_a_store_of_version_1_notices_an_edit_that_its_fingerprint_misses(tmp_path):
    def steeper(p, e, data, smooth):
        return {"y": smooth.step(p["a"] + p["b"] ** 2 * data["x"] + e)}

    folder = shutil.copytree(FIXTURES / "store-v1-probit", tmp_path / "store")
    with pytest.raises(jaxii.StorageError, match="computed again"):
        probits(folder, 4, jaxii.Model(steeper, normal, PROBIT.parameters(None)))


class Inline(concurrent.futures.Executor):
    def __init__(self):
        self.sizes = []

    def submit(self, function, packed, task):
        self.sizes.append(len(packed))
        future = concurrent.futures.Future()
        future.set_result(function(packed, task))
        return future


def test_a_worker_gets_the_columns_that_are_read_once():
    wide = covariates(rows=200).join(pd.DataFrame(np.ones((200, 500))).add_prefix("unused"))
    executor = Inline()
    remote = study(4, data=wide, executor=executor)
    pd.testing.assert_frame_equal(remote.estimates, study(4).estimates)
    assert 0 < executor.sizes[0] < wide.size and executor.sizes[1:] == [0, 0, 0]


MODULE = """
import os, numpy as np
SCALE = SPREAD = 1.0
def simulate(p, e, data, smooth):
    return {"y": p["a"] + p["=b"] * data["x"] + SCALE * e}
def by_process(p, e, data, smooth):
    return {"y": p["a"] + p["=b"] * data["x"] + os.getpid() * e}
def data(seed):
    return {"x": SPREAD * np.random.default_rng(seed).normal(size=200)}
"""


@pytest.mark.slow
def test_a_worker_uses_the_constants_of_the_main_process_or_refuses(tmp_path, monkeypatch):
    (tmp_path / "calibration.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("calibration")
    module.SCALE, module.SPREAD = 3.0, 2.0
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for problem in ((module.simulate, None), (line, module.data)):
            pd.testing.assert_frame_equal(
                study(3, *problem, executor=pool).se, study(3, *problem).se
            )
        with pytest.raises(jaxii.ModelError, match="differs in a worker's process"):
            study(3, module.by_process, executor=pool)
