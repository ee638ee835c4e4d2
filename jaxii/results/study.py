"""The outcome of a Monte Carlo study, and its summary."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxii.errors import check_choice, spelled
from jaxii.estimators.indirect.plan import restored
from jaxii.estimators.record import Replication
from jaxii.inference import testing
from jaxii.montecarlo.experiment import Done
from jaxii.montecarlo.store import Cell
from jaxii.results import plots


class MonteCarlo:
    """The results of a Monte Carlo study, as `monte_carlo` and `sweep` return them.

    A cell is one point of a sweep's grid. In a sweep, each index starts with the cell's labels.

    Attributes:
        estimates: A row for each replication and a column for each parameter. A failed
            replication's row is NaN.
        se: The standard errors, likewise.
        replications: For each replication, its J test, its seconds, why it failed, if it did, and
            the release of jaxii that computed it.
        failures: The reasons of the failed ones.
        attempts: `estimates`, with the values at which the failed ones stopped.
        plan: The `Plan` that every replication ran, or `"each"`. A sweep has a Series of them, by
            cell. It is None for `sml`, `snlls` and your own estimator.

    Examples:
        >>> model, truth = jaxii.models.ARMA("y"), {"mean": 0.0, "ar1": 0.5, "sigma": 1.0}
        >>> periods = jaxii.TimeSeries({"t": np.arange(200)}, time="t")
        >>> study = jaxii.monte_carlo(model, truth, periods, replications=20)
        >>> study.estimates.shape, len(study.failures)
        ((20, 3), 0)
        >>> study.summary().loc["ar1", ["truth", "mean", "sd"]].round(1).to_dict()
        {'truth': 0.5, 'mean': 0.5, 'sd': 0.1}
    """

    def __init__(self, cells: Sequence[Cell], done: Sequence[Done]):
        self._cells, self._levels = cells, list(cells[0]["labels"])
        self._done = [[part[number] for number in sorted(part)] for part in done]
        names = list(dict.fromkeys(name for cell in cells for name in cell["truth"]))
        rows, numbers = [r for part in self._done for r in part], [sorted(part) for part in done]
        index: pd.Index = pd.Index(numbers[0], int, name="replication")
        if self._levels:
            keys = [
                (*c["labels"].values(), n)
                for c, own in zip(cells, numbers, strict=True)
                for n in own
            ]
            index = pd.MultiIndex.from_tuples(keys, names=[*self._levels, "replication"])

        plans = [restored(p) if isinstance(p := c.get("plan"), dict) else p for c in cells]
        by_cell = pd.DataFrame([cell["labels"] for cell in cells]).assign(plan=plans)
        self.plan = by_cell.set_index(self._levels)["plan"] if self._levels else plans[0]

        def wide(field: str) -> np.ndarray:
            blocks = [np.full((len(part), len(names)), np.nan) for part in self._done]
            for block, (cell, part) in zip(blocks, self._pairs(), strict=True):
                block[:, [names.index(name) for name in cell["truth"]]] = _stack(cell, part, field)
            return np.concatenate(blocks)

        facts = {
            name: [getattr(r, name) for r in rows]
            for name in ("j_statistic", "j_df", "seconds", "failure", "release")
        }
        test = {name: np.array(facts.pop(name)) for name in ("j_statistic", "j_df")}
        test["j_pvalue"] = testing.chi_square_tail(*test.values())
        self.replications = pd.DataFrame(test | facts, index)
        failed, attempts = np.array([bool(r.failure) for r in rows], bool), wide("estimate")
        self.failures, columns = self.replications["failure"][failed], pd.Index(names)
        self.attempts = pd.DataFrame(attempts, index, columns)
        self.estimates, self.se = (
            pd.DataFrame(np.where(failed[:, None], np.nan, values), index, columns)
            for values in (attempts, wide("se"))
        )

    def __repr__(self) -> str:
        return self._brief().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self._brief().to_html(float_format="{:.4g}".format)

    @spelled
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each cell and parameter, over the replications that succeeded.

        `coverage` is that of each fit's `conf_int(level)`, and `j_rejection` the share of J
        tests that reject at one minus it. A column ending in `_mcse` is a Monte Carlo standard
        error. `seconds` is the mean time of a replication, compilation included.
        """
        rows, keys, critical = [], [], testing.critical_value(level)
        for cell, part in self._pairs():
            good = [r for r in part if not r.failure]
            pvalues = testing.chi_square_tail([r.j_statistic for r in good], [r.j_df for r in good])
            shared = _mean("j_rejection", pvalues[~np.isnan(pvalues)] < 1 - level) | {
                "replications": len(part),
                "failures": len(part) - len(good),
                "seconds": _mean("", np.array([r.seconds for r in part]))[""],
            }
            parts = np.reshape([r.intervals() for r in good], (len(good), len(cell["truth"]), 3))
            reach = parts[..., :2] * testing.student_factor(parts[..., 2:], level)
            columns = zip(
                cell["truth"].items(),
                _stack(cell, good, "estimate").T,
                _stack(cell, good, "se").T,
                reach.transpose(1, 2, 0),
                strict=True,
            )
            for (name, truth), estimates, errors, multiples in columns:
                keys.append((*cell["labels"].values(), name))
                rows.append(_describe(truth, estimates, errors, critical * multiples) | shared)
        index = pd.MultiIndex.from_tuples(keys, names=[*self._levels, "parameter"])
        table = pd.DataFrame(rows, index if self._levels else index.get_level_values(0))
        return table[sorted(table, key=lambda name: name.endswith("_mcse"))]

    @spelled
    def plot(self, kind: str | None = None) -> plots.Figure:
        """A matplotlib figure with a panel for each parameter.

        `kind` is `"estimates"` for histograms, the default for a single cell, or one of `"bias"`,
        `"sd"`, `"rmse"`, `"mean_se"`, `"coverage"` and `"j_rejection"`, shown with two Monte Carlo
        standard errors. A sweep's default is `"rmse"`.
        """
        kind = kind or ("rmse" if self._levels else "estimates")
        check_choice(
            "kind of plot",
            kind,
            ("estimates", "bias", "sd", "rmse", "mean_se", "coverage", "j_rejection"),
        )
        table, names = self.summary(), list(self.estimates.columns)
        height = 2.6 if kind == "estimates" else 1.2 + 0.28 * len(self._cells)
        figure, axes = plots.panels(len(names), (3.8 if self._levels else 3.2, height))
        for place, (axis, name) in enumerate(zip(axes, names, strict=True)):
            axis.set_title(plots.text(name))
            cells = [(cell, part) for cell, part in self._pairs() if name in cell["truth"]]
            titles = [
                plots.text(", ".join(f"{k} {v}" for k, v in c["labels"].items())) for c, _ in cells
            ]
            if kind == "estimates":
                for (cell, part), title in zip(cells, titles, strict=True):
                    values = _stack(cell, [r for r in part if not r.failure], "estimate")
                    values = values[:, list(cell["truth"]).index(name)]
                    axis.hist(
                        values, "auto", density=True, alpha=0.7 / len(cells) ** 0.5, label=title
                    )
                    axis.axvline(cell["truth"][name], color="black", linewidth=1)
                axis.set(xlabel="estimate (line: truth)", yticks=[])
                if self._levels and place == 0:
                    axis.legend(frameon=False, fontsize="x-small")
                continue
            own = table[table.index.get_level_values("parameter") == name]
            axis.errorbar(
                own[kind], range(len(own)), xerr=2 * own[f"{kind}_mcse"], fmt="o", color=plots.BLUE
            )
            axis.axvline(
                {"coverage": 0.95, "j_rejection": 0.05}.get(kind, 0),
                color=plots.GREY,
                linewidth=0.8,
            )
            axis.set_yticks(range(len(own)), titles if place % 3 == 0 else [""] * len(own))
            axis.set(xlabel=f"{kind}, ± 2 Monte Carlo s.e.", ylim=(len(own) - 0.5, -0.5))
        return figure

    def _pairs(self) -> Iterator[tuple[Cell, list[Replication]]]:
        return zip(self._cells, self._done, strict=True)

    def _brief(self) -> pd.DataFrame:
        shown = [
            "truth",
            "mean",
            "sd",
            "rmse",
            "mean_se",
            "coverage",
            "j_rejection",
            "replications",
            "failures",
        ]
        return self.summary()[shown]


def _stack(cell: Cell, part: Sequence[Replication], field: str) -> np.ndarray:
    return np.array([getattr(r, field) for r in part], float).reshape(len(part), len(cell["truth"]))


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    count = len(values)
    error = values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return {name: values.mean() if count else np.nan, f"{name}_mcse": error}


def _describe(
    truth: float, estimates: np.ndarray, errors: np.ndarray, critical: np.ndarray
) -> dict[str, float]:
    """`critical` has a row each for how many `errors` the intervals go below and above."""
    count, miss = len(estimates), estimates - truth
    row = {"truth": truth} | _mean("mean", estimates)
    # The median's error is half the distance between the quantiles one standard error either side.
    reach = min(0.5 / np.sqrt(max(count, 1)), 0.5)
    low, middle, high = (
        np.quantile(estimates, [0.5 - reach, 0.5, 0.5 + reach]) if count else [np.nan] * 3
    )
    row |= {"median": middle, "median_mcse": (high - low) / 2} | _mean("bias", miss)
    deviations = (estimates - row["mean"]) ** 2 * count / (count - 1) if count > 1 else np.array([])
    for name, squares in (("sd", deviations), ("rmse", miss**2)):
        mean, error = _mean(name, squares).values()
        row |= {name: np.sqrt(mean), f"{name}_mcse": error / (2 * np.sqrt(mean)) if mean else 0.0}
    covered = np.abs(miss) <= np.where(miss > 0, *critical) * errors
    return row | _mean("mean_se", errors) | _mean("coverage", covered[errors > 0])
