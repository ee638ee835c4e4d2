"""Names that mean something to Python or to a formula, value labels, and Arrow's types."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxii
from jaxii.frames import formula
from jaxii.frames.reader import design

RANDOM = np.random.default_rng(0)
X, K = RANDOM.uniform(1, 2, 60), RANDOM.integers(0, 4, 60)
NAMES = ["lambda", "yield", "class", "None", "1", "0", ".", "nº", "µ", "Intercept", "np", "log"]
NAMES += [
    "a~b",
    "a | b",
    "it's",
    "a\"'b",
    "a\\b",
    "log(x)",
    "x:k",
    "C(k)[T.1]",
    "{",
    "_q0_",
    "_v0_",
]


def check_name(name):
    table = jaxii.Panel({name: X, "x": X + 1, "k": K, "t": np.arange(60), "i": K * 0}, "i", "t")
    for rest in ("x:k", "C(k)"):
        text = f"`{name}` + log(`{name}`) + lag(`{name}`, fill=0) + log(x) + {rest}"
        parsed = formula.parse(f"`{name}` ~ {text}")
        assert (parsed.outcome, parsed.right) == (name, text)
        built = design(table, text)
        expected = [X**0, X, np.log(X), np.append(0, X[:-1]), np.log(X + 1)]
        np.testing.assert_allclose(built.matrix[:5, :, 0], expected)
        assert len(set(built.names)) == len(built.names)
        assert built.names[1] in (name, f"`{name}`")


@pytest.mark.parametrize("name", NAMES)
def test_a_name_with_another_meaning_works_in_backticks(name):
    check_name(name)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.text(st.characters(codec="utf-8", exclude_characters="`xkti"), min_size=1, max_size=6))
@example("ﬁ")
def test_any_name_works_in_backticks(name):
    check_name(name)


def test_a_column_that_is_repeated_keeps_its_name():
    built = formula.build(jaxii.Table({"x": X}), formula.parse("0 + x").terms * 2, X > 0)
    assert [column.name for column in built] == ["x", "x"]


def test_a_column_labelled_by_a_number_is_found():
    np.testing.assert_array_equal(design(jaxii.Table(pd.DataFrame({1: X})), "`1`").matrix[1], X)


def test_a_column_called_intercept_is_not_the_intercept_of_a_regression():
    model = jaxii.Model(
        lambda p, e, data, smooth: {"y": p["a"] + e},
        lambda key, data: jax.random.normal(key, data.shape),
        {"a": 0.0},
    )
    unit, time = np.indices((20, 3)).reshape(2, -1)
    panel = jaxii.Panel({"i": unit, "t": time, "Intercept": X, "y": X + K}, "i", "t")
    fit = jaxii.estimate(model, panel, jaxii.OLS("y ~ Intercept", variance=False), metric="lr")
    np.testing.assert_allclose(fit.statistics()["observed"], np.polyfit(X, X + K, 1)[::-1])


def through_stata(path, labels, **columns):
    pd.DataFrame(columns).to_stata(path / "d.dta", value_labels=labels)
    return pd.read_stata(path / "d.dta")


def test_a_labelled_number_is_a_slope_or_dummies_as_the_formula_says(tmp_path):
    table = jaxii.Table(through_stata(tmp_path, {"k": {99: "refused"}}, k=K))
    with pytest.raises(jaxii.DataError, match=r"'k'.*I\(k\) for the number, or C\(k\)"):
        design(table, "k")
    np.testing.assert_allclose(design(table, "0 + I(k) + center(k)").matrix, [K, K - K.mean()])
    assert design(table, "C(k)").names[1:] == ("C(k)[T.1]", "C(k)[T.2]", "C(k)[T.3]")
    assert len(design(jaxii.Table({"k": pd.Categorical(K)}), "k").names) == 4


def test_a_label_that_hides_a_number_is_named(tmp_path):
    table = jaxii.Table(through_stata(tmp_path, {"k": {3: "3 or more"}}, k=K))
    for text in ("k", "log(k)"):
        with pytest.raises(jaxii.DataError, match="'3 or more'.*convert_categoricals=False"):
            design(table, text)


def test_a_labelled_outcome_is_a_number(tmp_path):
    unit, time = np.indices((10, 6)).reshape(2, -1)
    frame = through_stata(tmp_path, {"y": {9: "refused"}}, i=unit, t=time, x=X, y=K % 2)
    model = jaxii.models.DynamicProbit("y ~ x")
    found, plain = (jaxii.Panel(f, "i", "t") for f in (frame, frame.astype({"y": int})))
    assert model.default_auxiliary(found) == model.default_auxiliary(plain)


def test_arrow_booleans_are_booleans():
    table = jaxii.Table({"b": pd.array([True, None, False], "bool[pyarrow]")})
    np.testing.assert_array_equal(table.binary("b"), [1, np.nan, 0])
    assert design(table, "b").names == ("Intercept", "b")
