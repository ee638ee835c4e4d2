"""Studies and bootstraps of a fit to `Targets`, which are drawn from their stated distribution."""

import dataclasses
import functools

import numpy as np

from jaxii._backend.random import keys
from jaxii.estimators.base import Setup
from jaxii.frames.table import Table
from jaxii.montecarlo.experiment import Experiment
from jaxii.simulation.structural import StructuralModel


@dataclasses.dataclass(frozen=True, kw_only=True)
class TargetDraws(Experiment):
    """Targets about the true model's statistics or, if `about_observed`, about their own values."""

    data: Table
    about_observed: bool = False

    @functools.cached_property
    def _true(self) -> Setup:
        fixed = dataclasses.replace(self.estimator, start=self.truth, fixed=None)
        setup = fixed.set_up(self.model, self.data, self.traced)
        setup.space.assign(self.truth, every=True)
        self.traced.extend(setup.structural.reader.traced[len(self.traced) :])
        return setup

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        assert self.data.targets is not None
        if self.about_observed:
            return self.data.targets.values
        return self._true.expected(keys.integer(self.seed, keys.Purpose.DATA))

    def source(self, number: int) -> tuple[Table, Table, StructuralModel]:
        return self.data, self._true.structural.reader.table, self._true.structural

    def dataset(self, number: int) -> Table:
        assert self.data.targets is not None
        random = np.random.default_rng(keys.stream((self.seed, number), keys.Purpose.DATA))
        table = self.data.copy()
        table.targets = self.data.targets.redrawn(self._centre, random)
        return table
