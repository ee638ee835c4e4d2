"""A user's own function in the place of an estimator, for Monte Carlo studies."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np

from jaxii._backend import digest
from jaxii._backend.progress import Bar
from jaxii._backend.random.keys import Seed
from jaxii.errors import OptionError, quietly
from jaxii.estimators.base import Estimator, Fit, Setup
from jaxii.estimators.record import Record, Replication
from jaxii.frames.reader import Traced
from jaxii.frames.table import Table
from jaxii.model import AbstractModel
from jaxii.results.result import Result


@dataclasses.dataclass(frozen=True, kw_only=True)
class Custom(Estimator):
    """`function(model, data, *, start, seed, **options)` returns a `Result`."""

    function: Callable[..., Result]
    options: Mapping[str, object]
    opaque = True

    def set_up(self, model: AbstractModel, data: Table, traced: Traced | None = None) -> Setup:
        return _Setup(
            estimator=self,
            model=model,
            data=data,
            structural=None,  # type: ignore[arg-type]  # It is known only after a fit.
            clusters=None,
            groups=0,
        )

    def identity(self) -> dict[str, object]:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return {"estimator": name, **self.options}


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Setup(Setup):
    """`example` is its fit to the study's first data set."""

    estimator: Custom
    example: Record | None = None

    def fit(self, seed: Seed, bar: Bar | None = None) -> Fit:
        options = {"start": self.estimator.first_values, **self.estimator.options}
        with quietly():
            result = self.estimator.function(self.model, self.data, seed=seed, **options)
        if not isinstance(result, Result):
            raise OptionError(f"estimator= must return a jaxii.Result, not {result!r}.")
        return result._live()

    def fit_reweighted(self, factors: np.ndarray, seed: Seed) -> Iterator[Replication]:
        raise NotImplementedError("A result's bootstrap runs the estimator that made it.")

    def checked(self, seed: Seed) -> Self:
        fit = self.fit(seed)
        return dataclasses.replace(self, structural=fit.setup.structural, example=fit.record)

    def identity(self, seed: Seed) -> dict[str, object]:
        assert self.example is not None
        function, example = self.estimator.function, self.example.replication()
        while isinstance(function, functools.partial):
            function = function.func
        return self.estimator.identity() | {
            "own estimator's text": digest.text(function),
            "own estimator's values": [example.estimate, example.se, example.j_statistic],
        }
