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
from support import as_accelerator, for_cuda

import jaxii
from jaxii._backend import compiling
from jaxii.estimators.indirect.pipeline import Pipeline

pytestmark = pytest.mark.slow
FILES = sorted((Path(__file__).parent / "cases").glob("*.py"))
CASES = {k: v for f in FILES for k, v in importlib.import_module(f"cases.{f.stem}").CASES.items()}


@pytest.fixture(scope="module", params=jaxii.models.__all__)
def case(request):
    model, truth, covariates, options = CASES[request.param]()
    with as_accelerator() as calls:
        data = jaxii.simulate(model, truth, covariates)
        data = covariates.like(data) if isinstance(covariates, jaxii.Table) else data
        return model, data, options, jaxii.estimate(model, data, **options), calls


def test_float32_agrees_with_float64(case):
    model, data, options, double, _ = case
    with jax.enable_x64(False):
        single = jaxii.estimate(model, data, **options)
    # The two precisions have different draws, so they differ by simulation noise as well.
    noise = np.sqrt(2 * double.simulation_error()["simulation_share"].max())
    assert single.converged
    assert ((single.params - double.params).abs() <= (0.1 + 3.5 * noise) * double.se).all()
    np.testing.assert_allclose(single.se, double.se, rtol=0.02 + noise)


def test_the_kernels_of_a_fit_and_of_a_study_lower_for_cuda_without_callbacks(case):
    *_, fit, calls = case
    arguments = next(arguments for name, _, arguments in calls if name == "linearise")
    stacked = jax.tree.map(lambda one: one.repeat(2, 0) if one.ndim else one, arguments)
    constants = {"vectorised": stacked[3][1].shape[1], "pooled": False, "derivatives": True}
    with as_accelerator():
        kernels = compiling.Kernels(compiling.repeat(fit._fit.setup.pipeline, 2))
        study = "linearise", kernels.compile(Pipeline.linearise, **constants), stacked
        texts = list(for_cuda([*calls, study]))
    assert {"generate", "observe", "linearise", "influence"} <= {name for name, _ in texts}
    assert not any(re.search(r"custom_call @\w*callback", text) for _, text in texts)


@pytest.mark.parametrize(("setting", "expected"), [(None, "float64"), ("0", "float32")])
def test_importing_sets_the_precision_and_nothing_else(setting, expected):
    program = (
        "import jax, sys; before = dict(jax.config.values); import jaxii\n"
        "changed = {k for k, v in before.items() if jax.config.values[k] != v}\n"
        "assert changed <= {'jax_enable_x64'}, changed\n"
        "assert not {'formulaic', 'matplotlib', 'optax', 'scipy.special'} & sys.modules.keys()\n"
        "jax.config.update('jax_num_cpu_devices', 2)  # This fails once a backend has started.\n"
        "print(jax.numpy.ones(1).dtype)"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": setting} if setting else {}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == expected, done.stderr
