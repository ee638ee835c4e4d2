"""Every built-in model works in float32, and lowers for a GPU."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxii

pytestmark = pytest.mark.slow
FILES = sorted((Path(__file__).parent / "cases").glob("*.py"))
CASES = {k: v for f in FILES for k, v in importlib.import_module(f"cases.{f.stem}").CASES.items()}


@pytest.fixture(scope="module", params=jaxii.models.__all__)
def case(request):
    model, truth, covariates, options = CASES[request.param]()
    data = jaxii.simulate(model, truth, covariates)
    data = covariates.like(data) if isinstance(covariates, jaxii.Table) else data
    return model, data, options, jaxii.estimate(model, data, **options)


def test_float32_agrees_with_float64(case):
    model, data, options, double = case
    with jax.enable_x64(False):
        single = jaxii.estimate(model, data, **options)
    # The two precisions have different draws, so they differ by simulation noise as well.
    noise = np.sqrt(2 * double.simulation_error()["simulation_share"].max())
    assert single.converged
    assert ((single.params - double.params).abs() <= (0.1 + 3.5 * noise) * double.se).all()
    np.testing.assert_allclose(single.se, double.se, rtol=0.02 + noise)


def test_the_objective_and_the_jacobian_lower_for_cuda_without_callbacks(case, monkeypatch):
    problem = case[-1].problem
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # Trace what a GPU would run.

    def both(params):
        return jax.value_and_grad(problem.objective)(params), jax.jacfwd(problem.binding)(params)

    lowered = jax.export.export(jax.jit(both), platforms=["cuda"])(problem.start)
    assert lowered.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", lowered.mlir_module())


@pytest.mark.parametrize(("setting", "expected"), [(None, "float64"), ("0", "float32")])
def test_importing_sets_the_precision_and_nothing_else(setting, expected):
    program = (
        "import jax, sys; before = dict(jax.config.values); import jaxii\n"
        "changed = {k for k, v in before.items() if jax.config.values[k] != v}\n"
        "assert changed <= {'jax_enable_x64'}, changed\n"
        "assert not {'formulaic', 'matplotlib', 'optax', 'scipy.stats'} & sys.modules.keys()\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # This fails once a backend has started.\n"
        "print(jax.numpy.ones(1).dtype)"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": setting} if setting else {}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == expected, done.stderr
