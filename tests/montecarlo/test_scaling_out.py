"""Other processes, a Dask cluster on loopback, and several devices."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import distributed
import jax
import pandas as pd
import pytest
import threadpoolctl
from support import covariates

import jaxii
from jaxii.inference import covariance

pytestmark = pytest.mark.optimised
# Lambdas cannot be imported by name, just like the functions of a notebook.
MODEL = jaxii.Model(
    lambda params, draws, data, smooth: {"y": params["b"] * data["x"] + draws},
    lambda key, data: jax.random.normal(key, data.shape),
    {"b": 0.0},
)
AUXILIARY = jaxii.Moments(lambda data: {"xy": data["x"] * data["y"], "y": data["y"]})


def study(replications, **options):
    options |= {"simulations": 5, "vectorize": 4, "replications": replications}
    return jaxii.monte_carlo(MODEL, {"b": 1.0}, covariates(rows=100), AUXILIARY, **options)


@pytest.mark.slow
def test_a_process_pool_gives_the_same_sweep_and_bootstrap():
    fit = jaxii.estimate(MODEL, jaxii.simulate(MODEL, {"b": 1.0}, covariates(rows=100)), AUXILIARY)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote, boot = study(12, executor=pool), fit.bootstrap(12, "resample", executor=pool)
    pd.testing.assert_frame_equal(remote.estimates, study(12).estimates, check_exact=True)
    pd.testing.assert_frame_equal(boot.estimates, fit.bootstrap(12, "resample").estimates)


def test_a_forked_pool_is_refused_before_it_can_hang():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(jaxii.OptionError, match="spawn"):
        study(12, executor=pool)


@pytest.mark.slow
def test_a_dask_cluster_survives_the_death_of_a_worker(tmp_path):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        cluster.get_client() as client,
    ):
        victim, finished = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            deadline = time.monotonic() + 240
            while len(list(tmp_path.glob("*.csv"))) < 5 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            finished.append(len(list(tmp_path.glob("*.csv"))))

        killer = threading.Thread(target=kill_midway, daemon=True)
        killer.start()
        remote = study(400, executor=client, store=tmp_path)
        killer.join()
    assert 5 <= finished[0] < 100
    pd.testing.assert_frame_equal(remote.estimates, study(400).estimates, check_exact=True)


@pytest.mark.slow
def test_blas_keeps_to_one_thread_in_a_study_and_is_let_go_after_it(monkeypatch):
    def threads():
        found = threadpoolctl.threadpool_info()
        return {one["num_threads"] for one in found if one["user_api"] == "blas"}

    def watched(*arguments):
        seen.update(threads())
        return meat(*arguments)

    seen, meat = set(), covariance.meat
    study(8)
    monkeypatch.setattr(covariance, "meat", watched)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as executor:
        before = threads()
        study(40, executor=executor)
        assert (seen, threads()) == ({1}, before)


SHARDED = """
import jax, numpy as np, jaxii, support as s
from jaxii.simulation.draws import Draws

seen, draws = set(), Draws._make
def watched(self, *arguments):
    made = draws(self, *arguments)
    seen.add(len({str(shard.index) for shard in made[0].addressable_shards}))
    return made
Draws._make = watched

many = jaxii.estimate(s.PROBIT, s.probit_frame(), s.PARABOLA, simulations=50, devices="all")
assert seen == {4}, seen
one = jaxii.estimate(s.PROBIT, s.probit_frame(), s.PARABOLA, simulations=50)
np.testing.assert_allclose(many.params, one.params, rtol=1e-9)
np.testing.assert_allclose(many.cov, one.cov, rtol=1e-7)
"""


@pytest.mark.slow
def test_four_devices_give_the_result_of_one():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SHARDED]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
