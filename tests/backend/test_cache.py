"""The command line's cache of compiled programs, which only a second process reads."""

import os
import subprocess
import sys

import jax
import jaxlib

COMMAND = """
import jax
from jaxii import cli
from jaxii.examples import mroz

mroz.run = lambda arguments: print(jax.jit(lambda x: x @ x)(jax.numpy.arange(4.0)))
cli.main(["example", "mroz"])
"""


def test_a_second_run_is_as_quiet_as_the_first(tmp_path):
    environment = {name: text for name, text in os.environ.items() if "_CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    for _ in range(2):
        done = subprocess.run(
            [sys.executable, "-c", COMMAND], env=environment, capture_output=True, text=True
        )
        assert (done.stdout, done.stderr) == ("14.0\n", "")
    noisy = jaxlib.__version__ == "0.10.1" and jax.default_backend() == "cpu"
    assert any(tmp_path.glob("jaxii/compiled/*")) != noisy
