"""What a fit does on an accelerator, which the CPU stands in for, and what it compiles."""

import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import LINE, PROBIT, as_accelerator, covariates, for_cuda, normal, probit_frame

import jaxii
from jaxii import cli
from jaxii._backend import memory, traffic

STAGES = [jaxii.Stage(10, 0.1), jaxii.Stage(120, 0.02)]
MOMENTS = jaxii.Moments(lambda data: {"y": data["y"], "xy": data["x"] * data["y"]})


def fit(**options):
    return jaxii.estimate(PROBIT, probit_frame(), MOMENTS, schedule=STAGES, **options)


def same(one, other):
    np.testing.assert_allclose([one.params, one.se], [other.params, other.se], rtol=1e-9)


def batches(calls):
    """For each batch of statistics, the simulations computed and those wanted."""
    own = (arguments for name, _, arguments in calls if name == "linearise")
    return [(draws[1].shape[1], int(wanted)) for _, _, _, draws, wanted, _ in own]


@pytest.fixture(scope="module")
def on_cpu():
    return fit()


@pytest.fixture(scope="module")
def accelerated():
    with as_accelerator() as calls, traffic.counted() as counts:
        return fit(), calls, counts


def test_an_accelerator_gives_the_same_fit_with_a_batch_for_each_stage(on_cpu, accelerated):
    found, calls, _ = accelerated
    same(found, on_cpu)
    assert {(10, 10), (120, 120)} <= set(batches(calls))
    assert {size for size, wanted in batches(calls) if wanted <= 20} == {10}


def test_the_host_waits_once_for_the_results_of_many_calls(accelerated):
    _, calls, counts = accelerated
    evaluations = [name for name, _, _ in calls if name != "draw"]
    assert counts.calls == len(calls) + 1  # The data go to the device in a call of their own.
    assert 0 < counts.trips < len(evaluations) < counts.fetched


def test_a_batch_is_halved_when_memory_runs_out(on_cpu, monkeypatch):
    fetch, room = traffic.fetch, 60

    def failing(results):  # A queued call's failure shows when its results are fetched.
        if any(part.ndim == 4 and part.shape[1] > room for part in jax.tree.leaves(results)):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return fetch(results)

    monkeypatch.setattr(traffic, "fetch", failing)
    with as_accelerator() as calls:
        same(fit(), on_cpu)
    sizes = [size for size, _ in batches(calls) if size > 10]
    assert sizes[0] == 120 and set(sizes[1:]) == {60}

    room = 0
    with as_accelerator(), pytest.raises(jaxii.ResourceError, match="ran out with 1 of"):
        fit(batch_size=1)


def test_a_batch_is_sized_by_its_intermediate_values(monkeypatch):
    def wasteful(params, draws, data, smooth):  # Its table is a hundred times its sample.
        table = jnp.sort(jnp.sin(params["b"] * draws[:, None] * np.linspace(0, 1, 100)))
        return {"y": params["a"] + params["b"] * data["x"] + table[:, 50]}

    model, limit = jaxii.Model(wasteful, normal, {"a": 0.5, "b": 0.3}), 64 * memory.MIB
    monkeypatch.setattr(memory, "limit", lambda: limit)
    options = {"simulations": 20, "jacobian": "autodiff", "covariance": "independent"}
    with as_accelerator() as calls:
        assert jaxii.estimate(model, probit_frame(), MOMENTS, **options).converged
    _, kernel, arguments = next(call for call in calls if call[0] == "linearise")
    program = kernel.programs.fresh.lower(None, kernel.arrays, *arguments).compile()
    assert limit / 16 < program.memory_analysis().temp_size_in_bytes < limit / 4
    assert max(size for size, _ in batches(calls)) < 20


def test_a_first_fit_compiles_each_program_once_and_off_its_own_thread():
    built = []

    def note(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            built.append((fun_name, threading.current_thread().name))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        jaxii.estimate(PROBIT, probit_frame(rows=123), MOMENTS, schedule=STAGES)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    kernels = [f"jit({name})" for name in ("observe", "draw", "linearise", "influence")]
    assert sorted(name for name, _ in built if name in kernels) == sorted(kernels)
    assert all("compiler" in thread for name, thread in built if name in kernels)


def test_the_kernels_of_a_study_lower_for_cuda_and_multiply_at_full_precision():
    truth, before = {"a": 0.3, "b": 1.0}, dict(jax.config.values)
    with jax.enable_x64(False), as_accelerator() as calls:
        options = {"replications": 2, "vectorize": 2, "schedule": STAGES[:1]}
        study = jaxii.monte_carlo(PROBIT, truth, covariates(), LINE, **options)
        texts = dict(for_cuda(calls))
    assert study.estimates.notna().all(axis=None)
    assert {"generate", "fits", "observe", "draw", "linearise", "influence"} <= texts.keys()
    products = re.findall(r"stablehlo.dot_general.*", "".join(texts.values()))
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert dict(jax.config.values) == before


@pytest.mark.slow
def test_the_benchmark_prints_the_device_and_a_row_for_each_size(capsys):
    assert cli.main(["benchmark", "--units", "400", "--repeats", "1"]) == 0
    printed = capsys.readouterr().out
    assert f"({jax.default_backend()})" in printed and f"jax {jax.__version__}" in printed
    assert re.search(r"^\| 2,000 \| [\d.]+ s \| [\d,]+ ms( \| [1-9]\d*){4} \|$", printed, re.M)


def test_the_benchmark_refuses_a_bad_count_in_words(capsys):
    assert cli.main(["benchmark", "--repeats", "0"]) == 1
    assert "--repeats" in capsys.readouterr().err
