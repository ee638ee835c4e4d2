"""Observed and exactly simulated samples as plain arrays of periods by units by outcomes."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii._backend import compiling
from jaxii.frames.expressions import shifted
from jaxii.frames.reader import Requests
from jaxii.params import Params
from jaxii.simulation.external import Columns
from jaxii.simulation.simulator import Simulator
from jaxii.simulation.structural import StructuralModel

_BATCH_CELLS = 20_000
_MOST_LEVELS = 12  # An index with no more values than this gets a dummy for each.
Run = Callable[[np.ndarray, np.ndarray, range], list[Columns]]


@dataclasses.dataclass
class Sampler:
    """A model on its data. A cross-section has one period, and a time series one unit.

    Attributes:
        names: The outcomes that are both simulated and observed.
        run: For an external model, what stands in for its runner's `run`.
        made: How many samples have been simulated.
    """

    structural: StructuralModel
    names: tuple[str, ...]
    run: Run | None = None
    made: int = 0

    @classmethod
    def of(cls, structural: StructuralModel) -> "Sampler":
        """The sampler of every outcome that the data hold, which it loads."""
        reader = structural.reader
        names = [name for name in reader.outcomes if name in reader.table]
        names = [name for name in names if reader.table.known(name).any()] or names
        for name in names:
            reader.load(name)
        return cls(structural, tuple(sorted(names, key=reader.gates.__contains__)))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of periods and of units."""
        table = self.structural.reader.table
        if len(table.shape) == 2:
            return table.shape[0], table.shape[1]
        return (table.shape[0], 1) if table.ordered else (1, table.shape[0])

    @property
    def gates(self) -> tuple[int | None, ...]:
        """For each outcome, the place of the one that says whether it is seen."""
        gates = (self.structural.reader.gates.get(name) for name in self.names)
        return tuple(None if gate is None else self.names.index(gate) for gate in gates)

    @property
    def histories(self) -> bool:
        """Whether simulated outcomes follow each other in time as observed ones do.

        They do not if the simulator reads the observed lags of an outcome, or gives each
        period's distribution.
        """
        given = any(name in self.names and back for name, back in self._requests.reads)
        return self.shape[0] > 1 and not given and not self.structural.traits.weighted

    @property
    def weights(self) -> np.ndarray:
        """The weight of each cell."""
        return self.structural.reader.weights.reshape(self.shape)

    def known(self) -> np.ndarray:
        """Which outcomes count in each cell."""
        masks = [self.structural.reader.mask([(name, 0)]) for name in self.names]
        return np.stack(masks, -1).reshape(*self.shape, -1)

    def observed(self) -> np.ndarray:
        """The data's outcomes, with NaN where they are missing."""
        columns = [self.structural.reader.table.numbers(name) for name in self.names]
        return np.stack(columns, -1).reshape(*self.shape, -1)

    def covariates(self) -> dict[str, np.ndarray]:
        """All that the simulator reads from the data, by name, and a panel's period."""
        reader, runner = self.structural.reader, self.structural.runner
        function, found = self.structural.function, {}
        names = function.columns if runner is None else sorted(runner.data.read)
        reads = {(name, 0) for name in names} | set(self._requests.reads)
        for name, back in sorted(reads):
            if reader.table.is_numeric(name) and (back or name not in reader.outcomes):
                values = shifted(np, reader.filled(name), back, -len(reader.table.shape))
                found[f"lag({name}, {back})" if back else name] = values
                if name in function.integers and 0 <= values.min() <= values.max() < _MOST_LEVELS:
                    found |= {f"{name} = {level}": values == level for level in np.unique(values)}
        for text in function.formulas:
            found |= zip(reader.design(text).names, reader.design(text).matrix, strict=True)
        if min(self.shape) > 1:
            found["period"] = np.indices(self.shape)[0]
        return {
            name: np.reshape(values, self.shape).astype(float) for name, values in found.items()
        }

    def simulate(self, points: np.ndarray, seed: int, count: int) -> np.ndarray:
        """`count` samples at each of `points`, rows of the estimated parameters, on common draws.

        The axes are sample, period, unit, point and outcome.
        """
        structural, random = self.structural, np.random.default_rng(seed)
        if structural.runner is not None:
            run, stream = self.run or structural.runner.run, random.integers(2**32, size=4)
            made = [run(structural.space.full(point), stream, range(count)) for point in points]
            columns = np.array(
                [[[one[name] for name in self.names] for one in own] for own in made]
            )
            return np.moveaxis(columns.reshape(*columns.shape[:3], *self.shape), (0, 2), (-2, -1))
        cost = max(math.prod(self.shape), structural.traits.draw_bytes // 80)
        size = max(_BATCH_CELLS // (cost * len(points)), 1)
        streams = random.integers(
            2**32, size=(math.ceil(count / size), 1, size, 4), dtype=np.uint32
        )
        kernel = self._kernels.compile(_generate, names=self.names)
        solutions = {}
        if structural.traits.solves:
            solved = [self._solve(tuple(point)) for point in points]
            solutions = jax.tree.map(lambda *each: jnp.stack(each, 1), *solved)
        parts = [kernel(own, points[None], solutions) for own in streams]
        samples = np.concatenate(parts, 1, dtype=float)[0, :count]
        return samples.reshape(count, *self.shape, len(points), -1)

    def samples(self, point: np.ndarray, seed: int, count: int) -> np.ndarray:
        """`count` samples at a single `point`."""
        self.made += count
        return self.simulate(point[None], seed, count)[..., 0, :]

    @functools.cached_property
    def _kernels(self) -> compiling.Kernels:
        return compiling.Kernels(compiling.stack([self.structural.simulator()]))

    @functools.cached_property
    def _solve(self) -> Callable[[tuple[float, ...]], Params]:
        """The model's solution. It is kept for a point and for the two ends of each step."""
        solve = self._kernels.compile(Simulator.solution, derivatives=False)
        remembered = functools.lru_cache(2 * len(self.structural.space.free) + 1)
        return remembered(lambda point: solve(np.array([point]))[0])

    @property
    def _requests(self) -> Requests:
        traces = (trace for *_, trace in self.structural.reader.traced)
        return next(t.requests for t in traces if t.function is self.structural.function)


def _generate(
    simulator: Simulator, streams: Array, points: Array, solutions: Params, names: tuple[str, ...]
) -> Array:
    def one(stream: Array, point: Array, solution: Params) -> Array:
        outcomes = simulator.generate(stream, point, solution)
        return jnp.stack(
            [jnp.broadcast_to(outcomes[name], simulator.data.shape) for name in names], -1
        )

    # The draws depend on the stream alone, so they are made once for all the points.
    return jax.vmap(jax.vmap(one, (None, 0, 0), -2), (0, None, None))(streams, points, solutions)
