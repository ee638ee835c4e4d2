"""The network: each cell's part of the score, from its inputs and from those before it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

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
    head: Array
    residuals: int = eqx.field(static=True)
    outcomes: int = eqx.field(static=True)
    covariates: int = eqx.field(static=True)

    def __init__(
        self, inputs: int, outcomes: int, covariates: int, histories: bool, key: PRNGKeyArray
    ):
        keys, kind = jax.random.split(key, 4), jnp.float32
        self.outcomes, self.covariates = outcomes, covariates
        self.residuals, factors = max(_RESIDUALS, 2 * outcomes), max(_FACTORS, outcomes)
        self.memory, seen = None, inputs
        if histories:
            factors += max(_FACTORS, outcomes)
            cell = eqx.nn.GRUCell(inputs, _STATE, dtype=kind, key=keys[0])
            # Its units begin with memories from one period to thirty.
            bias = (
                jnp.zeros(3 * _STATE, kind)
                .at[_STATE : 2 * _STATE]
                .set(jnp.linspace(-2, 3.5, _STATE, dtype=kind))
            )
            self.memory, seen = (
                eqx.tree_at(lambda c: c.bias, cell, bias),
                inputs + outcomes + _STATE,
            )
        self.layers = (
            eqx.nn.Linear(seen, _HIDDEN, dtype=kind, key=keys[1]),
            eqx.nn.Linear(_HIDDEN, _HIDDEN, dtype=kind, key=keys[2]),
        )
        mixer = eqx.nn.Linear(seen + _HIDDEN, self.residuals + factors, dtype=kind, key=keys[3])
        # Residuals begin as the surprises and their sizes, and factors as surprises and lags.
        plain, weight = jnp.eye(seen + _HIDDEN, dtype=kind), mixer.weight
        weight = weight.at[: 2 * outcomes].set(plain[: 2 * outcomes])
        starts = jnp.concatenate([plain[:outcomes], plain[inputs : inputs + outcomes * histories]])
        weight = weight.at[self.residuals : self.residuals + len(starts)].set(starts)
        self.mixer = eqx.tree_at(
            lambda m: (m.weight, m.bias), mixer, (weight, jnp.zeros(len(weight), kind))
        )
        self.head = jnp.zeros((0, 0), kind)

    def __call__(self, inputs: Float[Array, "periods units inputs"]) -> Array:
        """Each cell's part of the score. Cells go a few at a time, so that they stay in cache."""
        cells = jax.tree.map(lambda v: v.reshape(-1, v.shape[-1]), (inputs, self._seen(inputs)))
        count = _CPU_CELLS if jax.default_backend() == "cpu" else len(cells[0])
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


def _dense(layer: eqx.nn.Linear, values: Array) -> Array:
    return values @ layer.weight.T + jnp.asarray(layer.bias)


def _states(cell: eqx.nn.GRUCell, inputs: Array) -> Array:
    """The state before each period."""

    def step(state: Array, now: Array) -> tuple[Array, Array]:
        return jax.vmap(cell)(now, state), state

    return jax.lax.scan(step, jnp.zeros((inputs.shape[1], cell.hidden_size), inputs.dtype), inputs)[
        1
    ]
