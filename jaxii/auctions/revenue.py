"""What the seller can expect under any reserve price, and which one is best, in JAX."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.auctions.equilibrium import expected_premium, runner_up
from jaxii.auctions.values import Family
from jaxii.params import Params

_SHOCKS = np.linspace(-6, 6, 49)  # the trapezoid rule, which for a normal density is very accurate
_CHANCES = np.exp(-(_SHOCKS**2) / 2) / np.exp(-(_SHOCKS**2) / 2).sum()
_GRID, _HALVINGS = 128, 60


class Lots(eqx.Module):
    """Lots for sale. The seller sees their covariates, but not their unobserved heterogeneity.

    Attributes:
        names: The coefficients of the log scale of values.
        terms: What they multiply, with lots on the last axis.
        worth: What each lot is worth to the seller if it goes unsold.
    """

    values: Family = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    heterogeneous: bool = eqx.field(static=True)
    averse: bool = eqx.field(static=True)
    terms: Array
    bidders: Array
    worth: Array

    def outcomes(self, params: Params, reserve: Array) -> dict[str, Array]:
        """Each lot's expected revenue and profit, and its chance of going unsold."""
        scale, chances = self._scales(params)
        relative = reserve / scale
        unsold = chances @ jnp.exp(-self.bidders * self.values.threshold(relative, params))
        above = expected_premium(self.values, params, self.bidders, self._rivals(params), relative)
        revenue = reserve * (1 - unsold) + chances @ (scale * above)
        return {"revenue": revenue, "profit": revenue - self.worth * (1 - unsold), "unsold": unsold}

    def marginal_profit(self, params: Params, reserve: Array) -> Array:
        """The derivative of profit in the reserve: more from a lone bid, less the sales lost.

        For risk-neutral bidders it is zero where reserve = worth + (1 − F)/f.
        """
        scale, chances = self._scales(params)
        depth = self.values.threshold(reserve / scale, params)
        density = jnp.exp(self.values.log_density(reserve / scale, params)) / scale
        lost = self.bidders * jnp.exp(-(self.bidders - 1) * depth) * density
        gained = runner_up(depth, self.bidders, self._rivals(params))
        return chances @ (gained - (reserve - self.worth) * lost)

    def optimal_reserve(self, params: Params) -> Array:
        """The reserve that maximises each lot's profit, or NaN if profit rises without end.

        Profit may have several peaks, so a grid finds the highest before bisection refines it.
        Newton's method could leave that peak, as profit is not concave.
        """
        held = jax.lax.stop_gradient(params)
        lowest, highest = self._range(params)
        grid = jax.lax.stop_gradient(jnp.geomspace(lowest, highest, _GRID))
        slopes = jax.lax.map(lambda reserve: self.marginal_profit(held, reserve), grid)
        rises = (slopes[1:] + slopes[:-1]) * jnp.diff(grid, axis=0)
        peak = jnp.concatenate([0 * rises[:1], jnp.cumsum(rises, 0)]).argmax(0)

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean(0)
            rising = self.marginal_profit(held, middle) > 0
            return jnp.where(rising, ends.at[0].set(middle), ends.at[1].set(middle))

        around = jnp.clip(jnp.stack([peak - 1, peak + 1]), 0, _GRID - 1)
        below, root = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.take_along_axis(grid, around, 0))
        # A Newton step of length zero carries the derivative of the first-order condition.
        _, bend = jax.jvp(lambda r: self.marginal_profit(held, r), [root], [jnp.ones_like(root)])
        condition = self.marginal_profit(params, root)
        root -= (condition - jax.lax.stop_gradient(condition)) / jnp.where(bend < 0, bend, -1.0)
        root = jnp.where((slopes[-1] > 0) & (below >= grid[-2]), jnp.nan, root)
        return jnp.where((below <= grid[0]) & (slopes[0] <= 0), lowest, root)

    def _range(self, params: Params) -> tuple[Array, Array]:
        scale = self._scales(params)[0]
        low, high = self.values.value(jnp.array([12.0, 1e-6]), params)
        lowest = jnp.maximum(scale.min(0) * low, self.worth)
        return lowest, jnp.maximum(scale.max(0) * high, 20 * self.worth)

    def _scales(self, params: Params) -> tuple[Array, Array]:
        """Each lot's possible scales, on a first axis, and their chances."""
        index = jnp.stack([params[name] for name in self.names]) @ self.terms
        if not self.heterogeneous:
            return jnp.exp(index)[None], jnp.ones(1)
        return jnp.exp(index + params["heterogeneity"] * _SHOCKS[:, None]), jnp.asarray(_CHANCES)

    def _rivals(self, params: Params) -> Array:
        return (self.bidders - 1) / (1 - params["risk_aversion"] if self.averse else 1)
