"""`Learned`, and the statistics that it becomes once its network is trained."""

import dataclasses

import numpy as np
from jaxtyping import Array

from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel, Labels
from jaxii.auxiliary.learned.inputs import Covariates, Encoding
from jaxii.auxiliary.learned.network import Network
from jaxii.auxiliary.learned.plain import CellMeans, PlainModel
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.errors import OptionError, check_count
from jaxii.frames.reader import Reader
from jaxii.simulation.structural import StructuralModel


@dataclasses.dataclass(frozen=True)
class Learned(Auxiliary):
    """The model's own score, learned by a small network from simulations.

    There is one statistic for each parameter, and the estimates are nearly as precise as those of
    maximum likelihood. `estimate` uses it for a model that has no default auxiliary model.

    Args:
        steps: How many steps of training to take. The simulations for the last layer grow with
            them. More can help a model with many parameters or a long memory.

    Examples:
        >>> def simulate(params, draws, data, smooth):
        ...     return {"y": jnp.maximum(params["mean"] + draws, 0)}
        >>> draw = lambda key, data: jax.random.normal(key, data.shape)
        >>> model = jaxii.Model(simulate, draw, {"mean": 0.0})
        >>> frame = jaxii.simulate(model, {"mean": 1.0}, pd.DataFrame(index=range(2000)))
        >>> fit = jaxii.estimate(model, frame, jaxii.Learned(steps=200))
        >>> list(fit.statistics().index), round(float(fit.params["mean"]), 1)
        (['score of mean'], 1.0)
    """

    steps: int = 1800
    untrained = True

    def __post_init__(self) -> None:
        check_count("steps", self.steps, 12)

    def bind(self, reader: Reader) -> AuxiliaryModel:
        raise OptionError("Learned() is trained on a model, so only jaxii.estimate can fit it.")

    def for_model(self, structural: StructuralModel) -> Auxiliary:
        """Until there is a network, plain moments stand in for it."""
        if structural.reader.table.targets is not None:
            raise OptionError(
                "Learned() needs rows of data. Give the auxiliary model of which the Targets are "
                "the statistics."
            )
        if not (structural.traits.random or structural.traits.weighted):
            raise OptionError(
                "This model draws no shocks, so it has no score to learn. Pass an auxiliary "
                "model, such as jaxii.OLS('y ~ x')."
            )
        return _Bound(PlainModel.of(Sampler.of(structural)))


@dataclasses.dataclass(frozen=True, eq=False)
class Trained(Auxiliary):
    """A trained network. It serves any data set with the same columns.

    Attributes:
        basis: From its outputs to the score in the model's own parameters.
    """

    network: Network
    encoding: Encoding
    covariates: Covariates
    basis: np.ndarray
    trained = True

    bind = Learned.bind

    def for_model(self, structural: StructuralModel) -> Auxiliary:
        sampler, count = Sampler.of(structural), len(self.basis)
        names = tuple(f"score of {label}" for label in structural.space.free_labels)
        labels = Labels(names, self.basis, np.zeros(count), np.zeros(count, bool))
        covariates = self.covariates(sampler, self.encoding.scales)
        parts = sampler.known(), covariates, sampler.names, self.network, self.encoding
        return _Bound(ScoreModel(labels, *parts))


class ScoreModel(CellMeans):
    """The mean of the network's outputs."""

    network: Network
    encoding: Encoding

    def values(self, outcomes: Array) -> Array:
        return self.network(self.encoding(outcomes, self.known, self.covariates)[0])


@dataclasses.dataclass(frozen=True)
class _Bound(Auxiliary):
    model: CellMeans

    def bind(self, reader: Reader) -> AuxiliaryModel:
        used = np.reshape(self.model.known.any(-1), reader.table.shape)
        reader.use(used, [(name, 0) for name in self.model.outcomes], "Learned")
        for name in self.model.outcomes:
            reader.load(name)
        return self.model
