"""Summaries, tables, plots and saved results."""

import json
import os
import pickle
from pathlib import Path

import maketables
import matplotlib
import numpy as np
import pandas as pd
import pytest
from support import PARABOLA, PROBIT, normal, probit_frame

import jaxii

matplotlib.use("Agg")
FIXTURES = Path(__file__).parents[1] / "fixtures"
ODD = r"<b>a_$\x$ & 5%:[T.1]"


@pytest.fixture(scope="module")
def fit():
    return jaxii.estimate(PROBIT, probit_frame(), PARABOLA)


@pytest.fixture(scope="module")
def odd():
    model = jaxii.Model(lambda p, e, d, s: {"y": s.step(p[ODD] * d["x"] + e)}, normal, {ODD: 1.0})
    return jaxii.estimate(model, probit_frame(), jaxii.Moments(lambda d: {ODD: d["x"] * d["y"]}))


def test_names_stay_text_in_html_latex_and_plots(odd):
    for page in (odd._repr_html_(), jaxii.table(odd, "html")):
        assert "&lt;b&gt;a_" in page and "<b>a_" not in page
    assert "<b>a_" not in maketables.ETable([odd]).make(type="gt").as_raw_html()
    assert r"\textless{}b\textgreater{}a\_\$\textbackslash{}x\$ \& 5\%:{[}T.1{]}" in jaxii.table(
        odd
    )
    for kind in ("statistics", "coefficients", "sensitivity"):
        odd.plot(kind).canvas.draw()  # Read as mathematics, the name would not parse.


def test_maketables_takes_a_result(fit):
    for source in (maketables.ETable([fit, fit]).make(type="tex"), jaxii.table([fit, fit])):
        assert source.count(f"{fit.params['b']:.3f}") == 2 and "J statistic" in source
    assert f"{fit.params['a']:.3f}" not in jaxii.table(fit, keep="^b$")


def test_plots_show_the_results_numbers(fit):
    points = fit.plot().axes[0].collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(points, fit.statistics()["t"])
    grid, rise = fit.plot("profile", "b").axes[0].lines[0].get_data()
    assert grid[np.argmin(rise)] == pytest.approx(fit.params["b"]) and min(rise) < 0.01
    axis = fit.plot("binding", "b").axes[0]
    assert axis.get_ylabel() == "y ~ x" and (np.diff(axis.lines[0].get_ydata()) > 0).all()


def test_a_saved_result_comes_back_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for copy in (jaxii.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit) and copy.j_test() == fit.j_test()
        for view in (lambda r: r.cov, jaxii.Result.statistics, jaxii.Result.sensitivity):
            pd.testing.assert_frame_equal(view(copy), view(fit), rtol=1e-12)
        with pytest.raises(jaxii.OptionError, match="jaxii.infer"):
            copy.bootstrap(10)


@pytest.mark.parametrize("name", ["result-v1.json", "result-v2.json", "result-v3.json"])
def test_a_result_of_each_format_opens(name):
    old = jaxii.load(FIXTURES / name)
    content = json.loads((FIXTURES / name).read_text())["content"]
    assert old.params.tolist() == content["values"] and old.converged
    assert old.j_test().df == 1 and old.statistics().shape == (4, 4) and "var(y)" in old.summary()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "not a jaxii result"),
        (lambda text: text.replace('"rows": 600', '"rows": 601'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer .* Upgrade"),
    ],
)
def test_damaged_and_newer_files_are_refused(spoil, message, tmp_path):
    (tmp_path / "fit.json").write_text(spoil((FIXTURES / "result-v1.json").read_text()))
    with pytest.raises(jaxii.StorageError, match=message):
        jaxii.load(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(jaxii.StorageError, match="No space left"):
        fit.save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
