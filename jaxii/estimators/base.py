"""The one protocol of all estimators. A single fit, a bootstrap and a sweep all run it.

An `Estimator` holds options. Given a model and data it makes a `Setup`, which given a seed makes
a `Fit`. A new estimator subclasses the first two.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from jaxii._backend.progress import Bar
from jaxii._backend.random import keys
from jaxii._backend.random.keys import Seed
from jaxii.errors import DataError, EstimationWarning, OptionError
from jaxii.estimators.record import Record, Replication, attempt
from jaxii.frames.reader import Reader, Traced
from jaxii.frames.table import Table
from jaxii.model import AbstractModel, Model
from jaxii.params import Params, Values
from jaxii.simulation.external import ExternalModel
from jaxii.simulation.structural import StructuralModel
from jaxii.simulation.witnesses import Witnesses
from jaxii.solvers.multistart import Optimum
from jaxii.space import Space


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimator(abc.ABC):
    """The options that all estimators share. They mean what they do in `jaxii.estimate`.

    Attributes:
        guess: In a study, the truth. It takes the place of the model's start, not of the user's.
    """

    start: Values | None = None
    fixed: Values | None = None
    weights: str | None = None
    cluster: str | None = None
    guess: Values | None = None
    opaque = False  # whether it is a user's plain Python, which jaxii cannot look into

    def __post_init__(self) -> None:
        for name in ("weights", "cluster"):
            if not isinstance(getattr(self, name), str | None):
                raise OptionError(f"{name}= takes the name of a column of the data.")

    @abc.abstractmethod
    def set_up(self, model: AbstractModel, data: Table, traced: Traced | None = None) -> "Setup":
        """Read the data, and check all that can be checked without simulating.

        The functions in `traced`, which is an earlier reader's, stay as they were then.
        """

    @property
    def first_values(self) -> Values | None:
        """The user's start or else the guess."""
        return self.guess if self.start is None else self.start

    def following(self, first: "Setup") -> "Estimator":
        """The estimator for the rest of a study, once it has checked its `first` setup."""
        return self

    def seed_of(self, seed: int, replication: int) -> Seed:
        """The seed of one replication of a study."""
        return keys.integer((seed, replication), keys.Purpose.SIMULATION)

    def identity(self) -> dict[str, object]:
        """The options that were set, which tell one study from another."""
        return {k: v for k, v in vars(self).items() if v is not None and k != "guess"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup(abc.ABC):
    """An estimator joined to a model and a data set.

    Attributes:
        data: The data as the user gave them.
        structural: The model on those data. Its space holds the start values.
        clusters: The cluster of each unit, or None.
        groups: The number of independent rows, units or clusters, or of periods in a series.
        resamples: Whether reweighting the units imitates sampling, as far as a fit could tell.
    """

    estimator: Estimator
    model: AbstractModel
    data: Table
    structural: StructuralModel
    clusters: np.ndarray | None
    groups: int
    resamples: bool = True

    @property
    def space(self) -> Space:
        """The parameters."""
        return self.structural.space

    @property
    def start(self) -> np.ndarray:
        """The start values of the estimated parameters."""
        return self.space.interior(self.space.values[self.space.free])

    @property
    def cells(self) -> int:
        """The number of observations in use."""
        return int(np.count_nonzero(self.structural.reader.used))

    @abc.abstractmethod
    def fit(self, seed: Seed, bar: Bar | None = None) -> "Fit":
        """Estimate, with draws that `seed` determines."""

    @abc.abstractmethod
    def fit_reweighted(self, factors: np.ndarray, seed: Seed) -> Iterator[Replication]:
        """Estimate once for each row of `factors`, which multiply the units' weights."""

    def at(self, free: np.ndarray) -> Self:
        """The same, starting from other values."""
        return dataclasses.replace(self, structural=self.structural.at(free))

    def descent(self, seed: Seed) -> Callable[[np.ndarray, bool], Optimum]:
        """A function from a start, and whether it is far off, to an optimum of the criterion."""
        raise NotImplementedError

    def for_estimates(self) -> Self:
        """The same for a bootstrap, which needs no standard error, and so no dear one."""
        return self

    def checked(self, seed: Seed) -> Self:
        """The setup that leads a study. A mistake in the design raises its error here."""
        self.fit(seed)
        return self

    def repeated(self, count: int, whole: bool | None) -> Self:
        """The same for `count` data sets, with fits compiled `whole`. None leaves that to it."""
        return self

    def capacity(self, asked: int | None) -> int:
        """How many data sets it takes at once, if the user `asked` for so many."""
        return 1

    def fit_each(
        self, setups: Sequence[Self], seeds: Sequence[Seed], capacity: int
    ) -> Iterator[Replication]:
        """Estimate on data sets that are like this one, in their order."""
        for setup, seed in zip(setups, seeds, strict=True):
            yield attempt(lambda: setup.fit(seed).record.replication(), self.space)  # noqa: B023

    @property
    def swaps_outcomes(self) -> bool:
        """Whether it has `fit_outcomes`, which spares setting up each data set."""
        return False

    def fit_outcomes(self, outcomes: Params, seeds: Sequence[Seed]) -> Iterator[Replication]:
        """Estimate with these covariates and each of a stack of `outcomes`."""
        raise NotImplementedError

    def expected(self, seed: Seed) -> np.ndarray:
        """The mean of the statistics at the start values, from many exact simulations."""
        raise OptionError("Only jaxii.estimate matches Targets.")

    def identity(self, seed: Seed) -> dict[str, object]:
        """What tells this estimator from others, for a store's fingerprint."""
        return self.estimator.identity()


@dataclasses.dataclass(frozen=True)
class Fit:
    """An estimate, with the `setup` that ended at it, so that it can be estimated again."""

    record: Record
    setup: Setup
    seed: Seed
    warnings: tuple[EstimationWarning, ...]
    witnesses: Witnesses | None = None  # of a simulator in plain Python, which cannot be frozen


def refuse_extras(name: str, model: AbstractModel, data: Table) -> None:
    """Refuse what only indirect inference can use, for the estimator called `name`."""
    if data.targets is not None or isinstance(model, ExternalModel):
        raise OptionError(f"{name} needs rows of data and a model in JAX. Use jaxii.estimate.")
    if isinstance(model, Model) and Space.declare(model.parameters(data)).errors.any():
        raise OptionError(
            f"{name} would leave the errors of calibrated parameters out of the standard errors. "
            "Use jaxii.estimate, or drop se=."
        )


def cluster_codes(reader: Reader, name: str | None) -> tuple[np.ndarray | None, int]:
    """Each unit's cluster, if there are clusters, and the number of independent groups in use."""
    table, used, active = reader.table, reader.used, reader.used_units
    if name is None:
        return None, int(active.sum())
    grid = table.identify(name)[0]
    if (used & (grid < 0)).any():
        raise DataError(f"Cluster column {name!r} is missing in some rows. Fill or drop them.")
    codes = np.where(used, grid, -1).reshape(-1, grid.shape[-1]).max(0)
    if (used & (grid != codes)).any():
        raise DataError(
            f"Cluster column {name!r} changes within a unit. Clusters must hold whole units."
        )
    codes = np.unique(codes, return_inverse=True)[1]
    return codes, len(np.unique(codes[active]))
