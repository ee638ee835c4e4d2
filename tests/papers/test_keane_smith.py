"""The designs of Keane and Smith (2003), and the command that replicates their tables."""

import numpy as np
import pandas as pd
import pytest

import jaxii
from jaxii import cli
from jaxii.estimators.indirect.estimator import Indirect
from jaxii.frames.table import as_table
from jaxii.papers import keane_smith, keane_smith_printed
from jaxii.papers.keane_smith_designs import TABLES


# The paper counts these, but for its 67 in place of the 73 that its description gives.
@pytest.mark.parametrize(
    ("table", "counts"), [(1, [4, 18, 24, 35]), (3, [4, 19, 27, 41]), (5, [11, 25, 43, 73])]
)
def test_the_auxiliaries_have_the_papers_numbers_of_parameters(table, counts):
    design = TABLES[table]
    covariates = design.covariates(0, 300)
    frame = jaxii.simulate(design.model, [*design.truths.values()][-1], covariates)
    data = covariates.like(frame) if table < 4 else frame
    built = [
        Indirect(auxiliary=a).set_up(design.model, as_table(data))
        for a in design.auxiliaries.values()
    ]
    assert [len(one.names) for one in built] == counts
    if table == 3:
        assert frame.y.isna().equals(frame.t <= 5)


@pytest.mark.parametrize("table", TABLES)
def test_every_cell_has_printed_figures_near_its_truth(table):
    design, figures = TABLES[table], keane_smith_printed.FIGURES[table]
    assert list(figures) == list(design.truths)
    for case, truth in design.truths.items():
        assert list(figures[case]) == list(design.estimators())
        wanted = [truth[name] for name in keane_smith_printed.PARAMETERS[table]]
        np.testing.assert_allclose(figures[case]["gii3"][0], wanted, atol=0.015)


def test_gaps_are_standard_normal_when_both_studies_draw_from_one_distribution(monkeypatch):
    random, names = np.random.default_rng(0), [f"p{i}" for i in range(1000)]
    ours, theirs = (0.05 * random.laplace(size=(count, 1000)) for count in (500, 2000))
    monkeypatch.setitem(keane_smith_printed.PARAMETERS, 1, names)
    pair = theirs.mean(0).round(3), theirs.std(0, ddof=1).round(4)
    monkeypatch.setitem(keane_smith_printed.FIGURES, 1, {"case": {"row": pair}})
    frame = pd.DataFrame(ours, columns=names)
    study = type("Study", (), {"attempts": frame, "se": frame})
    figures = pd.concat({"row": keane_smith.describe(study, dict.fromkeys(names, 0.0))})
    gaps = keane_smith.compare(figures, 1, "case")[["mean_gap", "sd_gap"]]
    assert ((gaps.std() - 1).abs() < 4 / np.sqrt(2 * 1000)).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_the_command_prints_both_sets_of_figures_and_carries_on_from_its_store(tmp_path, capsys):
    command = ["--no-cache", "replicate", "keane-smith", "--table", "1", "--size", "200"]
    command += ["--estimators", "sml1", "gii1", "--replications", "3", "--store", str(tmp_path)]
    assert cli.main(command) == 0
    printed, parts = capsys.readouterr().out, sorted(tmp_path.rglob("part-*.csv"))
    assert printed.count("N = 200, 3 replications") == 3
    stored = pd.concat(map(pd.read_csv, tmp_path.glob("*/*/rho=0.85/gii1/part-*.csv")))
    estimates = stored.query("parameter == 'rho'").estimate
    cells = [line for line in printed.splitlines() if line.startswith("gii1 rho")][-1].split()
    assert cells[2:4] == [f"{estimates.mean():.3f}", "0.846"]
    assert cells[5:7] == [f"{estimates.std():.4f}", "0.0672"]
    assert cli.main(command) == 0
    assert capsys.readouterr().out == printed and sorted(tmp_path.rglob("part-*.csv")) == parts


@pytest.mark.slow
def test_the_selection_experiment_is_set_against_maximum_likelihood(capsys):
    command = ["--no-cache", "replicate", "keane-smith", "--table", "selection", "--size", "500"]
    assert cli.main([*command, "--estimators", "ml", "--replications", "3"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line[:3] == "ml "]
    assert len(rows) == 14
    for _, _, truth, mean, _, se, _ in rows:
        assert abs(float(mean) - float(truth)) < 4 * float(se) / np.sqrt(3)


def test_an_estimator_that_the_table_lacks_is_refused(capsys):
    command = ["--no-cache", "replicate", "keane-smith", "--table", "3", "--estimators", "sml1"]
    assert cli.main(command) == 1
    assert "no estimator 'sml1'" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.monte_carlo
@pytest.mark.parametrize(
    ("table", "case", "row", "replications"),
    [
        (1, "rho=0.4", "gii3", 200),
        (1, "rho=0.85", "gii3", 200),
        (1, "rho=0.4", "gii1", 200),
        (2, "rho=0.4", "gii3", 100),
        (4, "c1=0", "gii2", 50),
    ],
)
def test_indirect_inference_gives_the_printed_means_and_spreads(table, case, row, replications):
    design, names = TABLES[table], list(keane_smith_printed.PARAMETERS[table])
    study = keane_smith.replicate(design, design.size, case, row, None, replications=replications)
    estimates = study.attempts[names].dropna()
    assert len(estimates) == replications
    mean, sd = map(np.array, keane_smith_printed.FIGURES[table][case][row])
    # Both studies have Monte Carlo error, and the printed means are rounded to three places.
    share = 1 / replications + 1 / keane_smith_printed.REPLICATIONS[table]
    assert (abs(estimates.mean() - mean) < 3.5 * sd * np.sqrt(share) + 0.0005).all()
    assert (abs(np.log(estimates.std() / sd)) < 3.5 * np.sqrt(share / 2)).all()
