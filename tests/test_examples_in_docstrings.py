"""Every public function and class has an example in its docstring, and the example is right."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from test_docs import public

import jaxii

PUBLIC = dict(public())
IMPORTED = {"np": np, "pd": pd, "jnp": jnp, "jax": jax, "jaxii": jaxii}
OPTIMISED = ("Learned", "MonteCarlo", "auctions.number_of_bidders", "monte_carlo", "sweep")


def section(name):
    """The text under `Examples:` in the name's own docstring, not in an inherited one."""
    return inspect.cleandoc(PUBLIC[name].__doc__).partition("\nExamples:\n")[2]


def example(name):
    names = IMPORTED | {"__name__": "example"}
    return doctest.DocTestParser().get_doctest(section(name), names, name, None, None)


def test_every_public_name_has_an_example_that_runs_and_shows_output():
    def shows_output(name):
        return any(
            line.want and not line.options.get(doctest.SKIP) for line in example(name).examples
        )

    assert [name for name in PUBLIC if not shows_output(name)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.optimised] * (name in OPTIMISED)) for name in PUBLIC],
)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner = doctest.DocTestRunner(verbose=False, optionflags=flags)
    assert not runner.run(example(name), out=report.append).failed, "".join(report)
