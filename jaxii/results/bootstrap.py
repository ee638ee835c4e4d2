"""The parametric and the resampling bootstrap of a result."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxii._backend import progress as bars
from jaxii.errors import (
    OptionError,
    SimulationWarning,
    check_choice,
    check_count,
    check_level,
    warn,
)
from jaxii.montecarlo import executors
from jaxii.montecarlo.experiment import Experiment, Replication
from jaxii.montecarlo.resampling import Resampling
from jaxii.results import summary
from jaxii.results.origin import Origin
from jaxii.results.summary import Summary

KINDS = ("parametric", "resample", "rows", "units", "blocks")


class Bootstrap:
    """The bootstrap distribution of an estimate.

    Attributes:
        params: The original estimates.
        estimates: A row for each replication, NaN where it failed.
        se: The standard deviation of the estimates over the replications that succeeded.
        cov: Their covariance.
        failures: The reason for each failed replication, by its number.
    """

    def __init__(self, title: str, params: pd.Series, replications: Sequence[Replication]):
        self._title, self.params = title, params
        self.failures = pd.Series(
            {r.number: r.failure for r in replications if r.failure}, dtype=object
        )
        rows = estimates(replications)
        self.estimates = pd.DataFrame(rows, columns=params.index).rename_axis("replication")
        self.se, self.cov = self.estimates.std().rename("se"), self.estimates.cov()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals at this `level`, in columns `lower` and `upper`."""
        check_level(level)
        limits = self.estimates.quantile([(1 - level) / 2, (1 + level) / 2])
        return limits.T.set_axis(["lower", "upper"], axis=1)

    def summary(self, level: float = 0.95) -> Summary:
        """Bias, standard errors and percentile intervals at this `level`, with any failures."""
        table = pd.concat(
            [self.params, self.estimates.mean() - self.params, self.se, self.conf_int(level)],
            axis=1,
        )
        rows = [
            [str(name), *(summary.number(v, self.se[name]) for v in row)]
            for name, row in table.iterrows()
        ]
        details = {
            "Replications": f"{len(self.estimates):,}, of which {len(self.failures):,} failed"
        }
        header = ["", "estimate", "bias", "s.e.", *summary.interval_header(level)]
        return Summary(
            self._title,
            details,
            header,
            rows,
            describe_failures(self.failures.tolist(), len(self.estimates)),
        )


def bootstrap(
    origin: Origin,
    params: pd.Series,
    replications: int,
    kind: str,
    block: int | None,
    executor: Any,
    progress: bool | None,
    seed: int,
) -> Bootstrap:
    """See `Result.bootstrap`."""
    check_choice("kind of bootstrap", kind, KINDS)
    table = origin.structural.reader.table
    natural = "units" if len(table.shape) == 2 else "blocks" if table.ordered else "rows"
    if origin.clusters is not None:
        natural = "units"
    if kind not in ("parametric", "resample", natural):
        raise OptionError(
            f"These data are resampled by {natural}, not {kind}. Use kind='resample'."
        )
    if block is not None and (kind == "parametric" or natural != "blocks"):
        raise OptionError("block= belongs to the resampling bootstrap of a time series.")
    experiment, title = parametric(origin, params, seed), "Parametric bootstrap"
    if kind != "parametric":
        experiment = _resampling(origin, experiment, natural == "blocks", block)
        title = f"Bootstrap of {natural}" + f" of {experiment.block} periods" * (
            natural == "blocks"
        )
    done = replicate(experiment, check_count("replications", replications, 2), executor, progress)
    for text in describe_failures([r.failure for r in done if r.failure], len(done)):
        warn(SimulationWarning, text)
    return Bootstrap(title, params, done)


def _resampling(origin: Origin, like: Experiment, blocks: bool, block: int | None) -> Resampling:
    used = origin.structural.reader.used_units
    codes = np.arange(len(used)) if origin.clusters is None else origin.clusters
    groups, count, length = np.full(len(used), -1), int(used.sum()), 1
    groups[used] = np.unique(codes[used], return_inverse=True)[1]
    if blocks:
        length = round(2 * count ** (1 / 3)) if block is None else check_count("block", block)
        if 2 * length > count:
            raise OptionError(f"block={length} is over half of the {count} periods. Shorten it.")
    return Resampling(
        **like.fields(), groups=groups, block=length, root=origin.root, reweighted=origin.reweighted
    )


def parametric(origin: Origin, params: pd.Series, seed: int) -> Experiment:
    """The experiment that generates data from a fitted model, and estimates as the fit did."""
    model, options = origin.structural.model, origin.options
    return Experiment(
        model, params, origin.data, options, seed, origin.estimator, None, origin.setup
    )


def replicate(
    experiment: Experiment, count: int, executor: Any, progress: bool | None
) -> list[Replication]:
    """The first `count` replications of an experiment, in order."""
    done: list[Replication] = []
    with bars.bar(progress, "bootstrap", "replications", count) as bar:
        for _, batch in executors.run([experiment], executors.jobs(0, experiment, count), executor):
            done += batch
            bar.update(len(batch))
    return sorted(done, key=lambda replication: replication.number)


def estimates(replications: Sequence[Replication]) -> np.ndarray:
    """A row for each replication, NaN where it failed."""
    return np.array([np.where(bool(r.failure), np.nan, r.estimate) for r in replications])


def describe_failures(reasons: Sequence[str], total: int) -> list[str]:
    """A sentence on failed replications, if there are any."""
    common = "; ".join(f"{n}: {why}" for why, n in collections.Counter(reasons).most_common(3))
    text = (
        f"{len(reasons)} of {total} replications failed and are left out of the figures "
        f"({common}). See .failures."
    )
    return [text] if len(reasons) else []
