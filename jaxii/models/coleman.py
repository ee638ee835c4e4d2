"""The equilibrium of the Brock-Mirman economy, by Coleman's (1990) time iteration.

Quantities are detrended and in units of steady-state capital. The state is log capital and the
two log shocks, each shock in units of its stationary standard deviation. A function of the state
is kept as its values on a grid of Gauss-Hermite nodes, and is a polynomial between and beyond them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxii.linalg import by_precision
from jaxii.quadrature import gauss_hermite

Grid = Float[Array, "capital technology taste"]

_MOST_SWEEPS = 20_000
_LEAST_SPREAD = 0.05  # of log capital, so that the grid keeps a width when the shocks vanish


class Economy(NamedTuple):
    """The parameters that shape the equilibrium, and the equations of one period."""

    discount: Array
    risk_aversion: Array
    capital_share: Array
    depreciation: Array
    growth: Array
    persistence: Float[Array, "2"]
    sigma: Float[Array, "2"]

    @property
    def steady_output(self) -> Array:
        """Output for each unit of capital, where the return on capital repays impatience."""
        required = jnp.exp(self.risk_aversion * self.growth) / self.discount
        return (required - 1 + self.depreciation) / self.capital_share

    @property
    def spread(self) -> Array:
        """The stationary standard deviations of log technology and log taste."""
        return self.sigma / jnp.sqrt(1 - self.persistence**2)

    @property
    def capital_spread(self) -> Array:
        """Roughly, that of log capital. It only scales the grid."""
        technology, taste = self.spread
        return jnp.sqrt(_LEAST_SPREAD**2 + (technology / (1 - self.capital_share)) ** 2 + taste**2)

    def output(self, capital: ArrayLike, technology: ArrayLike) -> Array:
        """Output at a state."""
        exponent = self.capital_share * capital + self.spread[0] * technology
        return self.steady_output * jnp.exp(exponent)

    def divide(self, capital: ArrayLike, output: Array, choice: Array) -> tuple[Array, Array]:
        """Log consumption and next period's log capital, when `choice` is log(consumed / saved)."""
        resources = output + (1 - self.depreciation) * jnp.exp(capital)
        saved = jnp.log(resources / (1 + jnp.exp(choice)))
        return saved + choice, saved - self.growth


class Outlook(NamedTuple):
    """Next period as seen from some states. The last two axes are those of the quadrature.

    Attributes:
        prices: The stochastic discount factor times the probability of each outcome.
        capital_return: The gross return on capital in each outcome.
        output_growth: The gross growth of output in each outcome.
        bases: The interpolation weights of next period's capital, technology and taste.
    """

    prices: Array
    capital_return: Array
    output_growth: Array
    bases: tuple[Array, Array, Array]

    @property
    def euler(self) -> Array:
        """The log of the price of the return on capital, which is zero in equilibrium."""
        return jnp.log((self.prices * self.capital_return).sum((-2, -1)))


def basis(nodes: int, points: Array) -> Array:
    """On a new last axis, the weight of each node in the interpolating polynomial at `points`."""
    powers = jnp.stack([points**power for power in range(nodes)], -1)
    return powers @ np.linalg.inv(np.vander(gauss_hermite(nodes)[0], increasing=True))


def in_capital(values: Grid, technology: Array, taste: Array) -> Array:
    """A function along paths of the shocks, as coefficients of the powers of scaled capital."""
    nodes = len(values)
    inverse = np.linalg.inv(np.vander(gauss_hermite(nodes)[0], increasing=True))
    coefficients = jnp.einsum("ai,bj,ck,ijk->abc", inverse, inverse, inverse, values)
    powers = [technology**b * taste**c for b in range(nodes) for c in range(nodes)]
    return jnp.tensordot(coefficients.reshape(nodes, -1), jnp.stack(powers), 1)


def polynomial(economy: Economy, coefficients: Array, capital: Array) -> Array:
    """The value at log `capital` of what `in_capital` returned."""
    scaled, value = capital / economy.capital_spread, coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * scaled + coefficient
    return value


def look_ahead(
    economy: Economy, state: tuple[Array, ...], choice: Array, policy: Grid, points: int
) -> Outlook:
    """What follows from `choice` at `state` if `policy` holds next period.

    The parts of `state` broadcast against `choice`. Each shock is integrated at `points` points.
    """
    capital, technology, taste = state
    innovations, weights = gauss_hermite(points)
    output = economy.output(capital, technology)
    consumption, capital = economy.divide(capital, output, choice)
    technologies, tastes = (
        rho * shock[..., None] + jnp.sqrt(1 - rho**2) * innovations
        for rho, shock in zip(economy.persistence, (technology, taste), strict=True)
    )
    ahead = capital / economy.capital_spread, technologies, tastes
    first, second, third = (basis(len(policy), part) for part in ahead)
    by_capital = jnp.einsum("...pb,...qc,abc->a...pq", second, third, policy)
    next_choice = sum(first[..., a, None, None] * part for a, part in enumerate(by_capital))

    capital, consumption, output = (v[..., None, None] for v in (capital, consumption, output))
    next_output = economy.output(capital, technologies[..., None])
    next_consumption = economy.divide(capital, next_output, jnp.asarray(next_choice))[0]
    impatience = economy.spread[1] * (tastes - taste[..., None])[..., None, :]
    rise = economy.growth + next_consumption - consumption
    factor = economy.discount * jnp.exp(impatience - economy.risk_aversion * rise)
    return Outlook(
        factor * np.outer(weights, weights),
        economy.capital_share * next_output * jnp.exp(-capital) + 1 - economy.depreciation,
        jnp.exp(economy.growth) * next_output / output,
        (first, second, third),
    )


def solve(economy: Economy, nodes: int) -> Grid:
    """The policy log(consumed / saved) on the grid, or NaN if time iteration does not settle.

    Its derivatives come from the Euler equation at the solution, not from the iterations.
    """
    state = _grid(economy, nodes)

    def euler(today: Grid, tomorrow: Grid) -> Grid:
        return look_ahead(economy, state, today, tomorrow, nodes).euler

    def sweep(carry: tuple[Grid, Array, int]) -> tuple[Grid, Array, int]:
        # Coleman's operator finds today's choice at each node given tomorrow's policy. One Newton
        # step from that policy has the same fixed point, and near it the same rate.
        policy, _, count = carry
        gap, slope = jax.jvp(lambda c: euler(c, policy), (policy,), (jnp.ones_like(policy),))
        step = jnp.clip(gap / slope, -0.5, 0.5)
        return policy - step, jnp.abs(step).max(), count + 1

    def iterate(_: object, policy: Grid) -> Grid:
        # The smaller the risk aversion, the more rounding is magnified in a step.
        tolerance = by_precision(1e-12, 4e-6) * jnp.maximum(1, 1 / economy.risk_aversion)
        policy, change, _ = jax.lax.while_loop(
            lambda carry: (carry[1] > tolerance) & (carry[2] < _MOST_SWEEPS),
            sweep,
            (policy, jnp.array(jnp.inf), 0),
        )
        return jnp.where(change <= tolerance, policy, jnp.nan)

    def invert(linear: jax.tree_util.Partial, target: Grid) -> Grid:
        columns = jax.vmap(linear)(jnp.eye(target.size).reshape(-1, *target.shape))
        matrix = columns.reshape(target.size, -1).T
        return jnp.linalg.solve(matrix, target.ravel()).reshape(target.shape)

    saved = jnp.exp(economy.growth)
    steady = jnp.log((economy.steady_output + 1 - economy.depreciation - saved) / saved)
    return jax.lax.custom_root(
        lambda policy: euler(policy, policy), jnp.full((nodes,) * 3, steady), iterate, invert
    )


def price(economy: Economy, policy: Grid) -> tuple[Grid, Grid]:
    """On the grid, the logs of the gross bond return and of the stock's price over output.

    The dividend is the share 1 − α of output, plus the return on capital less the interest on
    the debt that finances it. The Euler equation prices that difference at zero.
    """
    nodes = len(policy)
    outlook = look_ahead(economy, _grid(economy, nodes), policy, policy, nodes)
    claims = outlook.prices * outlook.output_growth
    carried = jnp.einsum("...pq,...a,...pb,...qc->...abc", claims, *outlook.bases)
    ratio = jnp.linalg.solve(
        jnp.eye(policy.size) - carried.reshape(policy.size, -1),
        (1 - economy.capital_share) * claims.sum((-2, -1)).ravel(),
    )
    return -jnp.log(outlook.prices.sum((-2, -1))), jnp.log(ratio).reshape(policy.shape)


def _grid(economy: Economy, nodes: int) -> tuple[Array, ...]:
    points = jnp.asarray(gauss_hermite(nodes)[0])
    return economy.capital_spread * points[:, None, None], points[:, None], points
