"""Indirect encompassing: can one model explain the estimates of a rival that it does not nest?"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxii._backend.random import keys
from jaxii.errors import DataError, OptionError, SimulationWarning, check_count, spelled, warn
from jaxii.estimators.base import Setup
from jaxii.estimators.record import Replication
from jaxii.frames.table import Table
from jaxii.inference.testing import Test
from jaxii.montecarlo.experiment import Experiment
from jaxii.numerics import linalg
from jaxii.params import Values
from jaxii.results import bootstrap
from jaxii.results.result import Result


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Rival(Experiment):
    """The rival's estimator on data from the null model, at `truths[number]` if there are any."""

    null: Experiment
    truths: Sequence[Values] | None = None

    def starts_at_truth(self) -> bool:
        return False

    def dataset(self, number: int) -> Table:
        if self.truths is None:
            return self.null.dataset(number)
        return dataclasses.replace(self.null, truth=self.truths[number]).dataset(number)

    def replications(self, numbers: Sequence[int]) -> list[Replication]:
        return self.one_by_one(numbers)


@spelled
def encompassing_test(
    null: Result,
    rival: Result,
    *,
    replications: int = 199,
    executor: object = None,
    progress: bool | None = None,
    seed: int = 0,
) -> Test:
    """Test whether one fitted model encompasses another (Li, 2010, section 2.3).

    If `null` is true, `rival`'s estimates on the real data are near their mean on data simulated
    from `null`. The statistic is the Mahalanobis distance between the two, and its distribution
    is bootstrapped, allowing for the estimation of `null`. Run the test in both directions.

    Args:
        null: The fit of the model under test.
        rival: The fit of the other model, to the same data.
        replications: Bootstrap samples. Each takes three fits.
        executor: As in `monte_carlo`.
        progress: Whether to show a bar.
        seed: Determines the bootstrap samples.

    Examples:
        The null model says that years of education have a variance equal to their mean. It cannot
        explain the smaller spread that its rival finds.

        >>> def tied(params, rng, data):
        ...     return {"educ": rng.normal(params["mu"], np.sqrt(params["mu"]), data.shape)}
        >>> def free(params, rng, data):
        ...     return {"educ": rng.normal(params["mu"], params["sd"], data.shape)}
        >>> data, mean = jaxii.datasets.mroz(), jaxii.OLS("educ ~ 1", variance=False)
        >>> null = jaxii.estimate(jaxii.ExternalModel(tied, {"mu": 12.0}), data, mean)
        >>> model = jaxii.ExternalModel(free, {"mu": 12.0, "sd": 2.0})
        >>> rival = jaxii.estimate(model, data, jaxii.OLS("educ ~ 1"))
        >>> jaxii.encompassing_test(null, rival, replications=19).pvalue < 0.1
        True
    """
    count, ours, theirs = check_count("replications", replications, 19), null._live(), rival._live()
    _check_same_data(ours.setup, theirs.setup)
    if not bootstrap.simulates_clusters(ours.setup):
        raise OptionError(
            "The test generates data from the null model, which has none of the clusters that its "
            "fit allows for. Put the shared shock in the simulator, or leave out cluster=."
        )
    own = Experiment.from_fit(ours, seed)
    other = functools.partial(_Rival.from_fit, theirs, keys.integer((seed, 0), keys.Purpose.STARTS))
    first = bootstrap.replicate(own, count, executor, progress)
    second = bootstrap.replicate(other(null=own), count, executor, progress)
    # The same shocks at other values of the null's parameters show how the rival responds to them.
    others = first[1:] + first[:1]
    truths = [
        null.params if r.failure else pd.Series(r.estimate, null.params.index) for r in others
    ]
    third = bootstrap.replicate(other(null=own, truths=truths), count, executor, progress)
    failures = [r.failure for r in (*first, *second, *third) if r.failure]
    for text in bootstrap.describe_failures(failures, 3 * count):
        warn(SimulationWarning, text.removesuffix(" See .failures."))

    theta, shift = (bootstrap.estimates(part) - null.params.to_numpy() for part in (first, others))
    gamma = bootstrap.estimates(second)
    response = bootstrap.estimates(third) - gamma
    paired, good = (
        linalg.finite(shift, 1) & linalg.finite(response, 1),
        linalg.finite(theta, 1) & linalg.finite(gamma, 1),
    )
    usable = min(paired.sum(), good.sum())
    if usable < 2 + max(theta.shape[1], gamma.shape[1]):
        raise OptionError(f"Only {usable} replications succeeded, which is too few. Use more.")
    slope = linalg.left_inverse(shift[paired]) @ response[paired]
    # Row 0 is the real sample. Under the null, all rows are exchangeable.
    errors = np.vstack([rival.params.to_numpy(), (gamma - theta @ slope)[good]])
    errors -= errors.mean(0)
    covariance = errors.T @ errors / len(errors)
    kept = linalg.independent(covariance, 1e-10, rival.se.to_numpy() > 0)
    distances = np.square(errors @ linalg.whitener(covariance, kept).T).sum(1)
    # This is the real sample's distance by the mean and covariance of the other rows alone.
    statistic = len(errors) * distances[0] / max(len(errors) - 1 - distances[0], 1e-12)
    pvalue = float((distances >= distances[0]).mean())
    return Test("Encompassing test (bootstrap)", float(statistic), int(kept.sum()), pvalue)


def _check_same_data(ours: Setup, theirs: Setup) -> None:
    reader = theirs.structural.reader
    for name in reader.matched:
        if name not in ours.structural.reader.outcomes:
            raise DataError(f"The rival explains {name!r}, which the null model does not simulate.")
    for name in (name for name in reader.needed if name in theirs.data):
        if name not in ours.data or not ours.data.series(name).equals(theirs.data.series(name)):
            raise DataError(
                f"The fits differ in column {name!r}. Fit both models to the same frame."
            )
