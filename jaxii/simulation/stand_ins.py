"""Models that are traced in the place of a user's, so that one pipeline serves all."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxii.errors import ModelError, unknown
from jaxii.frames.sample import Sample
from jaxii.frames.table import Table
from jaxii.model import STATISTICS, AbstractModel, Outcomes
from jaxii.params import Layout, Params, Values
from jaxii.smoothing import Smooth


class Reporting(AbstractModel):
    """A `model` whose simulator returns statistics. Those called `names` become one vector."""

    model: AbstractModel
    names: tuple[str, ...] = eqx.field(static=True)

    def parameters(self, table: Table) -> Values:
        return self.model.parameters(table)

    def draw(self, key: PRNGKeyArray, data: Sample) -> PyTree:
        return self.model.draw(key, data)

    def solve_model(self, params: Params, data: Sample) -> Mapping[str, PyTree]:
        return self.model.solve_model(params, data)

    def simulate(self, params: Params, draws: PyTree, data: Sample, smooth: Smooth) -> Outcomes:
        found = by_label(self.model.simulate(params, draws, data, smooth), self.names)
        return {STATISTICS: jnp.stack([jnp.asarray(value, float) for value in found])}


def by_label(result: object, names: tuple[str, ...]) -> list[Array]:
    """The statistics called `names` among a simulator's. An array's are `name[0]`, `name[1]`, …."""
    if not isinstance(result, Mapping):
        raise ModelError(
            f"With Targets and no auxiliary model the simulator returns the statistics in a dict "
            f"by name, not a {type(result).__name__}."
        )
    places: dict[str, tuple[Array, int | None]] = {}
    for name, value in result.items():
        shape = getattr(value, "shape", ())
        labels = Layout((str(name),), (shape,), ()).labels
        places |= {label: (value, place if shape else None) for place, label in enumerate(labels)}
    for name in names:
        if name not in places:
            raise ModelError(
                f"Targets: {unknown('simulated statistic', name, places)} If the simulator returns "
                "columns, pass an auxiliary model, and data= to Targets."
            )
    return [
        value if at is None else value.ravel()[at] for value, at in map(places.__getitem__, names)
    ]


class Replay(AbstractModel):
    """Outcomes of these `shapes` that were simulated outside JAX, and come in as the draws."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    gates: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def parameters(self, table: Table) -> Values:
        return {}

    def draw(self, key: PRNGKeyArray, data: Sample) -> PyTree:
        return {name: jnp.zeros(shape) for name, shape in self.shapes}

    def simulate(self, params: Params, draws: PyTree, data: Sample, smooth: Smooth) -> Outcomes:
        return draws

    def observed_if(self) -> Mapping[str, str]:
        return dict(self.gates)
