"""The released interface keeps working, and its numbers move only on purpose."""

import json
from pathlib import Path

import numpy as np
import pytest
import released

FIXTURES = Path(__file__).parent / "fixtures"
INTERFACE = json.loads((FIXTURES / "interface.json").read_text())
NUMBERS = json.loads((FIXTURES / "numbers.json").read_text())
MADE_BY_JAXII = ("Result", "MonteCarlo")  # Their constructors are not for users.
STUDIES = ("monte_carlo", "parametric bootstrap", "resampling bootstrap")


def accepts(now, then):
    """Whether every call that suited the arguments `then` means the same to those of `now`."""
    positional = [argument for argument in then if argument[1] == "POSITIONAL_OR_KEYWORD"]
    added = [argument for argument in now if argument not in then]
    return (
        now[: len(positional)] == positional
        and all(argument in now for argument in then)
        and all(default != "required" for _, _, default in added)
    )


def test_every_released_name_takes_its_released_arguments():
    current = {name: released.arguments(value) for name, value in released.public()}
    assert INTERFACE["names"].keys() - current.keys() == set()
    broken = [
        name
        for name, then in INTERFACE["names"].items()
        if then is not None and name not in MADE_BY_JAXII and not accepts(current[name], then)
    ]
    assert broken == []


def test_every_released_command_takes_its_released_flags():
    current = released.flags()
    for command, flags in INTERFACE["commands"].items():
        assert set(flags) <= set(current[command]), command


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.optimised] * (n in STUDIES)) for n in released.ESTIMATORS],
)
def test_an_estimator_gives_its_pinned_numbers(name):
    np.testing.assert_allclose(released.numbers(released.ESTIMATORS[name]), NUMBERS[name], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", released.MODELS)
def test_a_built_in_model_gives_its_pinned_numbers(name):
    np.testing.assert_allclose(released.numbers(released.MODELS[name]), NUMBERS[name], 1e-6)
