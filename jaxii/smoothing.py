"""The smoothed indicator and the smoothed choice of Keane and Smith (2003)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxii._backend.dependence import SCOPE
from jaxii.errors import ModelError


class Tally:
    """Counts the calls in one trace of a simulator, and those that gave no `scale`."""

    calls = unscaled = 0


class Smooth(eqx.Module):
    """The `smooth` argument of a simulator. At λ = 0 its methods are exact.

    Attributes:
        scale: λ.
        found: The scale of each call that gives none, in the order of the calls. Without them,
            such a call has a scale of one.
    """

    scale: Array | float
    found: Array | None = None
    tally: Tally = eqx.field(static=True, default_factory=Tally)

    def step(
        self,
        u: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        *,
        utility: ArrayLike | None = None,
    ) -> Array:
        """The logistic of `u`/(λ·`scale`), which tends to the indicator of `u` ≥ 0.

        `scale` is the spread of the shocks in `u`, in its units. By default jaxii measures it.
        `utility` is another name for `u`.
        """
        values = jnp.asarray(utility if u is None else u)
        values, slope = self._sloped(values, scale, None)
        with jax.named_scope(SCOPE):
            # A NaN utility must not pass as a choice of zero.
            exact = jnp.where(jnp.isnan(values), jnp.nan, values >= 0)
            return jnp.where(self.scale > 0, jax.nn.sigmoid(values * slope), exact)

    def choice(self, utilities: ArrayLike, axis: int = -1, scale: ArrayLike | None = None) -> Array:
        """The softmax of `utilities`/(λ·`scale`) along `axis`. It tends to the best's indicator."""
        utilities, slope = self._sloped(jnp.asarray(utilities), scale, axis)
        with jax.named_scope(SCOPE):
            soft = jax.nn.softmax(utilities * slope, axis=axis)
            best = jnp.argmax(utilities, axis=axis)
            exact = jax.nn.one_hot(best, utilities.shape[axis], axis=axis, dtype=soft.dtype)
            return jnp.where((self.scale > 0) | jnp.isnan(soft), soft, exact)

    def _sloped(
        self, values: Array, scale: ArrayLike | None, axis: int | None
    ) -> tuple[Array, Array]:
        """The utilities, and one over the bandwidth."""
        if isinstance(scale, int | float) and not 0 < scale < float("inf"):
            raise ModelError(f"The scale of a smooth call must be positive, not {scale!r}.")
        self.tally.calls += 1
        if scale is None:
            values, scale = self._own_scale(values, axis, self.tally.unscaled)
            self.tally.unscaled += 1
        return values, 1 / (jnp.where(self.scale > 0, self.scale, 1.0) * scale)

    def _own_scale(self, values: Array, axis: int | None, place: int) -> tuple[Array, ArrayLike]:
        return values, 1.0 if self.found is None else self.found[place]


class Spy(Smooth):
    """Stands in for `smooth` while a simulator is first traced. It is quick, and has no branch."""

    def step(
        self,
        u: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        *,
        utility: ArrayLike | None = None,
    ) -> Array:
        values, slope = self._sloped(jnp.asarray(utility if u is None else u), scale, None)
        return jax.lax.sin(values * slope)

    def choice(self, utilities: ArrayLike, axis: int = -1, scale: ArrayLike | None = None) -> Array:
        return jnp.cumsum(self.step(utilities, scale), axis)

    def calls(self) -> tuple[list[None], list[None]]:
        """An entry for each call, and for each unscaled one: a form that a trace can return."""
        return [None] * self.tally.calls, [None] * self.tally.unscaled
