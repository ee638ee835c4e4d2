"""One estimator on data sets numbered 0, 1, 2, …, each a function of its number alone."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxii import _settings as settings
from jaxii._backend import compiling, parallel
from jaxii._backend.frozen import ChangedError
from jaxii._backend.random import keys
from jaxii._backend.random.keys import Purpose
from jaxii.estimators.base import Estimator, Fit, Setup
from jaxii.estimators.record import Replication, attempt
from jaxii.frames.reader import Traced
from jaxii.frames.table import Table, as_table
from jaxii.model import AbstractModel
from jaxii.params import Values
from jaxii.simulation import structural
from jaxii.simulation.simulator import Simulator
from jaxii.simulation.structural import StructuralModel

Done = dict[int, Replication]  # by number
_TRIES = 10  # data sets that must all fail before the fault is taken to be the user's


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment:
    """Data generated from a model, and estimated again.

    Attributes:
        truth: The parameters that generate the data.
        data: The covariates, or a function from an integer seed to them.
        vectorize: How many data sets to take at once, or None to choose by their size.
        template: A fit's setup, from which to take the form of the auxiliary model.
        candidates: The data sets on which to check the design, until one passes.
        traced: The user's functions as they were at the start. All data sets get these.
        count: How many data sets are wanted.
        whole: Whether to compile each fit whole, or None to choose by the work and the device.
    """

    estimator: Estimator
    model: AbstractModel
    truth: Values
    data: Table | Callable[[int], object]
    seed: int
    vectorize: int | None = None
    template: Setup | None = None
    candidates: Sequence[int] = range(_TRIES)
    traced: Traced = dataclasses.field(default_factory=list)
    count: int = 0
    whole: bool | None = dataclasses.field(default_factory=settings.whole_fits)

    @classmethod
    def from_fit(cls, fit: Fit, seed: int, **more: object) -> "Experiment":
        """The experiment that takes a fitted model as the truth, and estimates as the fit did."""
        setup, labels = fit.setup, fit.record.layout.labels
        truth = dict(zip(labels, fit.record.values.tolist(), strict=True))
        return cls(
            estimator=dataclasses.replace(setup.estimator, start=truth),
            model=setup.model,
            truth=truth,
            data=setup.data,
            seed=seed,
            template=setup.for_estimates(),
            traced=list(setup.structural.reader.traced),
            **more,  # type: ignore[arg-type]
        )

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def source(self, number: int) -> tuple[Table, Table, StructuralModel]:
        """A data set's covariates: as given, as prepared, and joined to the true model."""
        if not callable(self.data):
            return self._common_source
        return self._joined(self.data(keys.integer((self.seed, number), Purpose.COVARIATES)))

    @functools.cached_property
    def _common_source(self) -> tuple[Table, Table, StructuralModel]:
        return self._joined(self.data)

    def _joined(self, data: object) -> tuple[Table, Table, StructuralModel]:
        given = as_table(data)
        table, joined = structural.on_covariates(self.model, self.truth, given, self.traced)
        if not self.traced:
            self.traced.extend(joined.reader.traced)
        return given, table, joined

    def dataset(self, number: int) -> Table:
        """A data set, as a user would pass it."""
        given, table, joined = self.source(number)
        outcomes = joined.generate(keys.stream((self.seed, number), Purpose.DATA))
        return given.like(self.model.to_frame(table, outcomes))

    @functools.cached_property
    def checked(self) -> tuple[int, Setup]:
        """The first data set on which the design passes its checks, and the setup there."""
        if self.template is not None:
            return 0, self.template
        errors = []
        for number in self.candidates:
            try:
                setup = self._set_up(self.estimator, number)
                setup = setup.checked(self.estimator.seed_of(self.seed, number))
            except ChangedError:
                raise
            except Exception as error:
                errors.append(error)
            else:
                self.traced.extend(t for t in setup.structural.reader.traced[len(self.traced) :])
                return number, setup
        raise errors[0]

    @functools.cached_property
    def first(self) -> Setup:
        """The setup that the others follow. A worker makes its own, to suit its device."""
        # The compiled solver has no guards against a distant start, so it must then be asked for.
        whole = self.whole if self.starts_at_truth() else bool(self.whole)
        return self.checked[1].repeated(self.count, whole)

    def starts_at_truth(self) -> bool:
        """Whether each parameter starts at the value that generates the data, or is held there."""
        space = self.checked[1].space
        return np.allclose(space.values, space.assign(self.truth).values, atol=0)

    def true_values(self) -> dict[str, float]:
        """The truth for each parameter that the estimator reports."""
        space = self.first.space
        return dict(zip(space.layout.labels, space.assign(self.truth).values.tolist(), strict=True))

    @functools.cached_property
    def capacity(self) -> int:
        """How many data sets go through together. It depends on their shape, not their number."""
        return self.first.capacity(self.vectorize)

    @parallel.one_blas_thread()
    def run(self, numbers: Sequence[int]) -> Done:
        """Estimate on at most `capacity` data sets. A failure is recorded, and spares the rest."""
        began = time.perf_counter()
        found = attempt(
            lambda: list(itertools.islice(self.replications(numbers), len(numbers))),
            self.first.space,
        )
        if isinstance(found, Replication) and len(numbers) > 1:
            return {k: v for number in numbers for k, v in self.run([number]).items()}
        found = [found] if isinstance(found, Replication) else found
        seconds = (time.perf_counter() - began) / len(numbers)
        return {n: one._replace(seconds=seconds) for n, one in zip(numbers, found, strict=True)}

    def replications(self, numbers: Sequence[int]) -> Iterable[Replication]:
        """The estimates on these data sets, in order, and perhaps on some padding after them."""
        if callable(self.data) or not self.first.swaps_outcomes:
            return self.one_by_one(numbers)
        padded, (generate, point) = self.padded(numbers), self._generator
        streams = keys.streams([(self.seed, number) for number in padded], Purpose.DATA)
        outcomes = generate(streams, np.tile(point, (len(padded), 1)))
        seeds = [self.estimator.seed_of(self.seed, number) for number in padded]
        return self.first.fit_outcomes(outcomes, seeds)

    def one_by_one(self, numbers: Sequence[int]) -> list[Replication]:
        """`replications`, from a frame for each data set."""
        set_up = functools.partial(self._set_up, self.estimator.following(self.first))
        made = {n: attempt(functools.partial(set_up, n), self.first.space) for n in numbers}
        ready = {number: setup for number, setup in made.items() if isinstance(setup, Setup)}
        seeds = [self.estimator.seed_of(self.seed, number) for number in ready]
        fitted = iter(self.first.fit_each(list(ready.values()), seeds, self.capacity))
        return [one if isinstance(one, Replication) else next(fitted) for one in made.values()]

    def padded(self, numbers: Sequence[int]) -> list[int]:
        """`numbers`, with the first repeated to fill the one size of stack that is compiled."""
        return [*numbers, *[numbers[0]] * (self.capacity - len(numbers))]

    @functools.cached_property
    def _generator(self) -> tuple[compiling.Kernel, np.ndarray]:
        joined = self.source(0)[2]
        kernels = compiling.Kernels(compiling.repeat(joined.simulator(), self.capacity))
        return kernels.compile(Simulator.generate), joined.space.values[joined.space.free]

    def _set_up(self, estimator: Estimator, number: int) -> Setup:
        return estimator.set_up(self.model, self.dataset(number), self.traced)
