"""Units, clusters and categories, however their ids are spelt."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxii
from jaxii.frames.reader import design

UNIT, TIME = np.indices((12, 4)).reshape(2, -1)
X = np.arange(48.0)
AS_NUMBER = [int, float, str, " {} ".format, "{:05}".format, "{}.0".format, np.int32]
AS_TEXT = [f.format for f in ("ab{:03}", "AB{:03}", "Ab{:03} ", "ab {:03}", "\xa0ab{:03}\t")]


def grid(ids):
    return jaxii.Panel({"id": ids, "t": TIME, "x": X}, "id", "t").numbers("x")


@pytest.mark.parametrize("spellings", [AS_NUMBER, AS_TEXT])
@settings(derandomize=True, deadline=None, max_examples=40)
@given(data=st.data())
def test_each_wave_may_spell_the_units_its_own_way(spellings, data):
    waves = [spellings[0], *data.draw(st.tuples(*[st.sampled_from(spellings)] * 3))]
    ids = pd.Series([waves[t](i) for i, t in zip(UNIT.tolist(), TIME, strict=True)], dtype=object)
    np.testing.assert_array_equal(grid(ids), X.reshape(12, 4).T)


def test_ids_that_are_seen_together_are_different_units():
    assert grid(np.array([*"abcdefABCDEF"])[UNIT]).shape == (4, 12)


def test_ids_that_overlap_in_one_wave_are_refused():
    frame = {"id": [*"aaaAAA"], "t": [0, 1, 2, 2, 3, 4]}
    with pytest.raises(jaxii.DataError, match="'id' holds 'a', 'A'.*spell them alike"):
        jaxii.Panel(frame, "id", "t")


@pytest.mark.parametrize("blank", ["", "  ", ".", "nan", None])
def test_a_blank_id_is_missing(blank):
    ids = [blank if i == 0 else f"f{i}" for i in UNIT]
    with pytest.raises(jaxii.DataError, match="'id' is missing in 4 rows"):
        grid(ids)
    built = design(jaxii.Table({"g": ids}), "0 + g")
    assert (len(built.names), built.known.sum()) == (11, 44)


@pytest.mark.parametrize("base", [2**53, 2**63, 10**25])
def test_large_integers_stay_distinct(base):
    ids = [base + i for i in UNIT.tolist()]
    np.testing.assert_array_equal(grid(ids), X.reshape(12, 4).T)
    frames = [{"g": [*ids, None]}, *([pl.DataFrame({"g": [*ids, None]})] if base < 10**25 else [])]
    for table in map(jaxii.Table, frames):
        np.testing.assert_array_equal(table.identify("g")[0], [*UNIT, -1])
        assert design(table, "0 + C(g)").names == tuple(f"C(g)[{base + i}]" for i in range(12))


@pytest.mark.parametrize(("base", "dtype"), [(2**53, "float64"), (2**24, "float32")])
def test_floats_that_may_have_lost_digits_are_refused(base, dtype):
    with pytest.raises(jaxii.DataError, match=f"'id' holds ids such as {base} as {dtype}"):
        grid((base + UNIT).astype(dtype))


def test_categories_follow_the_same_rules():
    assert design(jaxii.Table({"g": ["a", "b ", " a", "b"]}), "g").names == ("Intercept", "g[T.b]")
    with pytest.raises(jaxii.DataError, match="'male', 'Male'"):
        design(jaxii.Table({"g": ["male", "female", "Male"]}), "g")


def test_clusters_follow_the_same_rules():
    model = jaxii.Model(
        lambda p, e, data, smooth: {"y": p["a"] + e},
        lambda key, data: jax.random.normal(key, data.shape),
        {"a": 0.0},
    )

    def error(ids):
        frame = {"g": ids, "y": np.sin(X)}
        with pytest.warns(jaxii.EstimationWarning, match="only 12 clusters"):
            fit = jaxii.estimate(model, frame, jaxii.OLS("y ~ 1", variance=False), cluster="g")
        return fit.se["a"]

    assert error([i if t else f"{i} " for i, t in zip(UNIT, TIME, strict=True)]) == error(UNIT)
    with pytest.raises(jaxii.DataError, match="'g' is missing"):
        frame = {"g": [f"s{i}" if i else "" for i in UNIT], "y": np.sin(X)}
        jaxii.estimate(model, frame, jaxii.OLS("y ~ 1", variance=False), cluster="g")
