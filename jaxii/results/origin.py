"""What a live result remembers of its model and data, so that it can be estimated again."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxii._backend.random import keys
from jaxii.errors import OptionError
from jaxii.estimators.indirect import schedule
from jaxii.estimators.indirect.criterion import Criterion, Variance
from jaxii.estimators.indirect.setup import Setup
from jaxii.frames.table import Table
from jaxii.simulation.simulator import StructuralModel


@dataclasses.dataclass(frozen=True)
class Origin:
    """The call that gave a result.

    Attributes:
        data: The data as the user gave them.
        options: The call's keyword arguments, apart from `start` and `seed`.
        clusters: The cluster of each unit, if there are any.
        estimator: Called as `estimator(model, data, seed=, start=, **options)`. None stands for
            indirect inference, which has a `setup` and the `variance` behind its weights.
        reweighted: For other estimators, the result when each unit's weight is multiplied.
    """

    structural: StructuralModel
    data: Table
    options: dict[str, Any]
    seed: int
    clusters: Any = None
    estimator: Callable[..., Any] | None = None
    reweighted: Callable[[np.ndarray], Any] | None = None
    setup: Setup | None = None
    variance: Variance | None = None

    @property
    def root(self) -> np.ndarray:
        """The root of the simulation draws."""
        return keys.stream(self.seed, keys.Purpose.SIMULATION)

    def criterion(self) -> Criterion:
        """The last criterion of the fit, made again so that a result need not hold the draws."""
        if self.setup is None or self.variance is None:
            raise OptionError("This needs a criterion of matched statistics: use jaxii.estimate.")
        criterion = schedule.begin(self.setup, self.root[None])
        if criterion.adaptive:
            criterion.reweigh(self.variance)
        return criterion
