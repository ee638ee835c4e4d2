"""The network: each cell's part of the score, from its inputs and from those before it."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxii import _settings as settings

Layer = TypeVar("Layer")
_HIDDEN, _STATE = 32, 24
_RESIDUALS, _FACTORS = 8, 4  # at least
_CPU_CELLS = 500


class Network(eqx.Module):
    """A score is usually a sum of residuals, each times a covariate or a lag.

    So the features are a small perceptron's units, and the products of some learned residuals
    with the covariates and with some learned factors. The score is linear in them.

    Attributes:
        memory: Sums up the past, if the outcomes have histories.
        head: Features by parameters.
        covariates: How many of the inputs, at their end, are covariates.
    """

    memory: eqx.nn.GRUCell | None
    layers: tuple[eqx.nn.Linear, eqx.nn.Linear]
    mixer: eqx.nn.Linear
    head: np.ndarray
    residuals: int = eqx.field(static=True)
    outcomes: int = eqx.field(static=True)
    covariates: int = eqx.field(static=True)

    def __init__(
        self,
        inputs: int,
        outcomes: int,
        covariates: int,
        parameters: int,
        histories: bool,
        random: np.random.Generator,
    ):
        self.outcomes, self.covariates = outcomes, covariates
        self.residuals, factors = max(_RESIDUALS, 2 * outcomes), max(_FACTORS, outcomes)
        self.memory, seen = None, inputs
        if histories:
            factors, seen = 2 * factors, inputs + outcomes + _STATE
            self.memory = _drawn(eqx.nn.GRUCell, inputs, _STATE, random, _STATE)
            # Its units begin with memories from one period to thirty.
            np.asarray(self.memory.bias)[_STATE : 2 * _STATE] = np.linspace(-2, 3.5, _STATE)
        self.layers = (
            _drawn(eqx.nn.Linear, seen, _HIDDEN, random, seen),
            _drawn(eqx.nn.Linear, _HIDDEN, _HIDDEN, random, _HIDDEN),
        )
        mixed = seen + _HIDDEN
        self.mixer = _drawn(eqx.nn.Linear, mixed, self.residuals + factors, random, mixed)
        # Residuals begin as the surprises and their sizes, and factors as surprises and lags.
        plain, weight = np.eye(mixed), np.asarray(self.mixer.weight)
        weight[: 2 * outcomes] = plain[: 2 * outcomes]
        starts = np.concatenate([plain[:outcomes], plain[inputs : inputs + outcomes * histories]])
        weight[self.residuals : self.residuals + len(starts)] = starts
        np.asarray(self.mixer.bias)[:] = 0
        features = inputs + _HIDDEN + self.residuals * (factors + covariates)
        self.head = np.zeros((features, parameters), np.float32)

    def __call__(self, inputs: Float[Array, "periods units inputs"]) -> Array:
        """Each cell's part of the score. Cells go a few at a time, so that they stay in cache."""
        cells = jax.tree.map(lambda v: v.reshape(-1, v.shape[-1]), (inputs, self._seen(inputs)))
        count = _CPU_CELLS if settings.on_cpu() else len(cells[0])
        scores = jax.lax.map(lambda one: self._features(*one) @ self.head, cells, batch_size=count)
        return scores.reshape(*inputs.shape[:-1], -1)

    def features(self, inputs: Float[Array, "periods units inputs"]) -> Array:
        """The features of each cell."""
        return self._features(inputs, self._seen(inputs))

    def _seen(self, inputs: Array) -> Array:
        """The inputs and, if there is a memory, the last levels and what it holds."""
        if self.memory is None:
            return inputs
        levels = inputs[..., 2 * self.outcomes : 3 * self.outcomes]
        lags = jnp.concatenate([0 * levels[:1], levels[:-1]])
        return jnp.concatenate([inputs, lags, _states(self.memory, inputs)], -1)

    def _features(self, inputs: Array, seen: Array) -> Array:
        hidden, covariates = seen, inputs[..., inputs.shape[-1] - self.covariates :]
        for layer in self.layers:
            hidden = jnp.tanh(_dense(layer, hidden))
        mixed = _dense(self.mixer, jnp.concatenate([seen, hidden], -1))
        residuals, factors = mixed[..., : self.residuals], mixed[..., self.residuals :]
        products = residuals[..., None] * jnp.concatenate([factors, covariates], -1)[..., None, :]
        return jnp.concatenate([inputs, hidden, products.reshape(*inputs.shape[:-1], -1)], -1)


def _drawn(
    kind: Callable[..., Layer], inputs: int, outputs: int, random: np.random.Generator, fan: int
) -> Layer:
    """A layer with uniform weights from NumPy, which unlike JAX's take no time to compile."""
    shapes = eqx.filter_eval_shape(lambda: kind(inputs, outputs, key=jax.random.key(0)))
    limit = fan**-0.5
    return jax.tree.map(lambda v: random.uniform(-limit, limit, v.shape).astype(np.float32), shapes)


def _dense(layer: eqx.nn.Linear, values: Array) -> Array:
    return values @ layer.weight.T + jnp.asarray(layer.bias)


def _states(cell: eqx.nn.GRUCell, inputs: Array) -> Array:
    """The state before each period."""

    def step(state: Array, now: Array) -> tuple[Array, Array]:
        return jax.vmap(cell)(now, state), state

    first = jnp.zeros((inputs.shape[1], cell.hidden_size), inputs.dtype)
    return jax.lax.scan(step, first, inputs)[1]
