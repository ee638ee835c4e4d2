"""What a cluster and a redirected terminal need: sized jobs, counted workers, limits and text."""

import collections
import contextlib
import io
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import LINE, LINEAR, PROBIT, covariates, probit_frame

import jaxii
from jaxii._backend import memory
from jaxii.montecarlo import executors


def test_a_recursion_is_traced_alike_for_every_device():
    def traced():
        run = lambda slopes: jaxii.toolkit.autoregress(slopes, np.ones(50))  # noqa: E731
        return str(jax.make_jaxpr(run)(jnp.ones(2)))

    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        elsewhere = traced()
    assert elsewhere.count("\n") == traced().count("\n")
    assert "platform_index" in elsewhere


def test_jobs_are_joined_up_to_what_a_worker_takes():
    queue = collections.deque([(0, [2, 3])])
    waiting = iter([(0, [4, 5]), (0, [6, 7]), (1, [0, 1])])
    assert executors._filled((0, [0, 1]), 7, queue, waiting) == (0, [0, 1, 2, 3, 4, 5])
    assert executors._filled(queue.popleft(), 7, queue, waiting) == (0, [6, 7])
    assert [*queue, *waiting] == [(1, [0, 1])]


def test_a_study_says_when_no_worker_is_left(monkeypatch):
    class Deserted(ThreadPoolExecutor):
        def nthreads(self):
            return {}

        def submit(self, work):
            return super().submit(lambda: time.sleep(0.1) or work())

    monkeypatch.setattr(executors, "PATIENCE", 0.05)
    design = LINEAR, {"a": 1.0, "b": 2.0, "s": 0.5}, covariates(), LINE
    with Deserted(1) as pool, pytest.warns(jaxii.EstimationWarning, match="no worker"):
        study = jaxii.monte_carlo(*design, replications=2, vectorize=1, executor=pool)
    assert study.failures.empty


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_own_memory_limit_is_found(tmp_path, line, file):
    texts = {"proc/self/cgroup": f"3:cpu:/\n{line}\n", f"sys/fs/cgroup/{file}": "4096\n"}
    for name, text in (texts | {"sys/fs/cgroup/memory.max": "max\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.cgroup_limits(tmp_path) == [4096]


def test_a_summary_can_be_redirected_to_a_windows_file():
    fit = jaxii.estimate(PROBIT, probit_frame(), LINE)
    assert "lambda" in (str(fit) + str(fit.plan)).encode("cp1252").decode("cp1252")
    model = jaxii.Model(lambda p, *_: {"m": p["β"]}, None, {"β": 0.0})
    greek, file = jaxii.estimate(model, jaxii.Targets({"m": 1.0}, [[0.01]])), io.BytesIO()
    with contextlib.redirect_stdout(text := io.TextIOWrapper(file, "cp1252")):
        print(greek, fit.methods(), flush=True)
    assert b"BETA" in text.buffer.getvalue()
    assert "β" in str(greek)
