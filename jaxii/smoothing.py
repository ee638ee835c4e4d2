"""The smoothed indicator and the smoothed choice of Keane and Smith (2003)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


class Smooth(eqx.Module):
    """The `smooth` argument of a simulator. At `scale` (λ) zero, its methods are exact."""

    scale: Array | float

    def step(self, utility: ArrayLike) -> Array:
        """The logistic of `utility`/λ, which tends to the indicator of `utility` ≥ 0."""
        utility = jnp.asarray(utility)
        # A NaN utility must not pass as a choice of zero.
        exact = jnp.where(jnp.isnan(utility), jnp.nan, utility >= 0)
        return jnp.where(self.scale > 0, jax.nn.sigmoid(utility * self._slope()), exact)

    def choice(self, utilities: ArrayLike, axis: int = -1) -> Array:
        """The softmax of `utilities`/λ along `axis`, which tends to the best one's indicator."""
        utilities = jnp.asarray(utilities)
        soft = jax.nn.softmax(utilities * self._slope(), axis=axis)
        best = jnp.argmax(utilities, axis=axis)
        exact = jax.nn.one_hot(best, utilities.shape[axis], axis=axis, dtype=soft.dtype)
        return jnp.where((self.scale > 0) | jnp.isnan(soft), soft, exact)

    def _slope(self) -> Array:
        return 1 / jnp.where(self.scale > 0, self.scale, 1.0)


class _Tally:
    count = 0


class Spy(Smooth):
    """Stands in for `smooth` while a simulator is traced, and counts its calls."""

    tally: _Tally = eqx.field(static=True, default_factory=_Tally)

    def step(self, utility: ArrayLike) -> Array:
        self.tally.count += 1
        return jax.lax.sin(jnp.asarray(utility) * self.scale)

    def choice(self, utilities: ArrayLike, axis: int = -1) -> Array:
        return jnp.cumsum(self.step(utilities), axis)

    def calls(self) -> list[None]:
        """An entry for each call so far, which is a form that a traced function can return."""
        return [None] * self.tally.count
