"""The equilibrium of the Brock-Mirman economy, by Coleman's (1990) time iteration.

Quantities are detrended and in units of steady-state capital. The state is log capital and the
two log shocks, each shock in units of its stationary standard deviation. A function of the state
is kept as its values on a grid of Gauss-Hermite nodes, and is a polynomial between and beyond them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxii import gauss_hermite
from jaxii.solvers import roots

Grid = Float[Array, "capital technology taste"]

_PLAIN_SWEEPS = 12  # of time iteration, before Newton's method speeds it up
_MOST_SWEEPS = 80
_LEAST_SPREAD = 0.05  # of log capital, so that the grid keeps a width when the shocks vanish


class Economy(NamedTuple):
    """The parameters that shape the equilibrium, and the equations of one period."""

    discount: Array
    risk_aversion: Array
    capital_share: Array
    depreciation: Array
    technology_persistence: Array
    technology_sigma: Array
    taste_persistence: Array
    taste_sigma: Array
    growth: Array

    @property
    def steady_output(self) -> Array:
        """Output for each unit of capital, where the return on capital repays impatience."""
        required = jnp.exp(self.risk_aversion * self.growth) / self.discount
        return (required - 1 + self.depreciation) / self.capital_share

    @property
    def technology_spread(self) -> Array:
        """The stationary standard deviation of log technology."""
        return self.technology_sigma / jnp.sqrt(1 - self.technology_persistence**2)

    @property
    def taste_spread(self) -> Array:
        """That of log taste."""
        return self.taste_sigma / jnp.sqrt(1 - self.taste_persistence**2)

    @property
    def capital_spread(self) -> Array:
        """Roughly, that of log capital. It only scales the grid."""
        technology = self.technology_spread / (1 - self.capital_share)
        return jnp.sqrt(_LEAST_SPREAD**2 + technology**2 + self.taste_spread**2)

    def output(self, capital: ArrayLike, technology: ArrayLike) -> Array:
        """Output at a state."""
        exponent = self.capital_share * capital + self.technology_spread * technology
        return self.steady_output * jnp.exp(exponent)

    def divide(self, capital: ArrayLike, output: Array, choice: Array) -> tuple[Array, Array]:
        """Log consumption and the next log capital, when `choice` is log(consumed / saved)."""
        resources = output + (1 - self.depreciation) * jnp.exp(capital)
        saved = jnp.log(resources / (1 + jnp.exp(choice)))
        return saved + choice, saved - self.growth


class Outlook(NamedTuple):
    """Next period as seen from some states. The last two axes are those of the quadrature.

    Attributes:
        prices: The stochastic discount factor times the probability of each outcome.
        capital_return: The gross return on capital in each outcome.
        output_growth: The gross growth of output in each outcome.
        choice: The policy in each outcome.
        bases: The interpolation weights of next period's capital, technology and taste.
    """

    prices: Array
    capital_return: Array
    output_growth: Array
    choice: Array
    bases: tuple[Array, Array, Array]

    @property
    def euler(self) -> Array:
        """The price of the return on capital, less one. It is zero in equilibrium."""
        return (self.prices * self.capital_return).sum((-2, -1)) - 1

    def operator(self, factors: Array) -> Float[Array, "states grid"]:
        """The matrix that sums `factors` times a function's value in each outcome."""
        capital, technology, taste = self.bases
        shocks = jnp.einsum("...pq,...pb,...qc->...bc", factors, technology, taste)
        matrix = capital[..., None, None] * shocks[..., None, :, :]
        return matrix.reshape(-1, capital.shape[-1] ** 3)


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
        for rho, shock in (
            (economy.technology_persistence, technology),
            (economy.taste_persistence, taste),
        )
    )
    ahead = capital / economy.capital_spread, technologies, tastes
    first, second, third = (_horner(_to_powers(len(policy)), part[..., None]) for part in ahead)
    by_capital = jnp.einsum("...pb,...qc,abc->...pqa", second, third, policy)
    next_choice = (first[..., None, None, :] * by_capital).sum(-1)

    capital, consumption, output = (v[..., None, None] for v in (capital, consumption, output))
    next_output = economy.output(capital, technologies[..., None])
    rise = economy.growth + economy.divide(capital, next_output, next_choice)[0] - consumption
    urge = economy.taste_spread * (tastes - taste[..., None])[..., None, :]
    factor = economy.discount * jnp.exp(urge - economy.risk_aversion * rise)
    return Outlook(
        factor * np.outer(weights, weights),
        economy.capital_share * next_output * jnp.exp(-capital) + 1 - economy.depreciation,
        jnp.exp(economy.growth) * next_output / output,
        next_choice,
        (first, second, third),
    )


def solve(economy: Economy, nodes: int) -> Grid:
    """The policy log(consumed / saved) on the grid, or NaN if the iteration does not settle.

    Coleman's operator finds today's choice at each node, given tomorrow's policy. It heads for
    the stable solution, but near it gains only a few per cent a sweep. So later sweeps also allow
    for the change in tomorrow's policy, which makes them Newton's method for the same fixed point.
    """
    return roots.root(functools.partial(_iterate, nodes=nodes), _residual, _inverse, economy)


def _iterate(economy: Economy, nodes: int) -> Grid:
    # The error after a Newton step is about the square of its size.
    tolerance = 1e-8 if jnp.result_type(float) == np.float64 else 3e-4

    def sweep(policy: Grid, count: Array) -> tuple[Grid, Array]:
        gap, today, tomorrow = _linearised(economy, policy)
        newton = count >= _PLAIN_SWEEPS
        step = jnp.linalg.solve(jnp.where(newton, today + tomorrow, today), gap)
        size = jnp.abs(step).max()
        policy -= step.reshape(policy.shape) / jnp.maximum(2 * size, 1)
        return policy, newton & ~(size > tolerance)

    saved = jnp.exp(economy.growth)
    steady = jnp.log((economy.steady_output + 1 - economy.depreciation - saved) / saved)
    policy, settled = roots.iterate(sweep, jnp.full((nodes,) * 3, steady), _MOST_SWEEPS)
    return jnp.where(settled, policy, jnp.nan)


def _residual(policy: Grid, economy: Economy) -> Grid:
    return _on_grid(economy, policy, policy).euler


def _inverse(policy: Grid, economy: Economy, error: Grid) -> Grid:
    _, today, tomorrow = _linearised(economy, policy)
    return jnp.linalg.solve(today + tomorrow, error.ravel()).reshape(policy.shape)


def price(economy: Economy, policy: Grid) -> Float[Array, "2 capital technology taste"]:
    """On the grid, the logs of the gross bond return and of the stock's price over output.

    The dividend is the share 1 − α of output, plus the return on capital less the interest on
    the debt that finances it. The Euler equation prices that difference at zero.
    """
    outlook = _on_grid(economy, policy, policy)
    carried = outlook.operator(outlook.prices * outlook.output_growth)
    dividends = (1 - economy.capital_share) * carried.sum(1)
    with jax.named_scope("differentiable"):  # Pivoting compares, and changes no solution.
        ratio = jnp.linalg.solve(jnp.eye(policy.size) - carried, dividends)
    return jnp.log(jnp.stack([1 / outlook.prices.sum((-2, -1)), ratio.reshape(policy.shape)]))


def along(values: Array, technology: Array, taste: Array) -> Float[Array, "powers ... periods"]:
    """Functions on the grid, as polynomials in capital for each period of a path of shocks."""
    nodes = values.shape[-1]
    to_powers = _to_powers(nodes)
    first, second = (_horner(to_powers[..., None], shock) for shock in (technology, taste))
    weights = (first[:, None] * second).reshape(nodes**2, -1)
    return (
        jnp.einsum("ai,...ij->a...j", to_powers, values.reshape(*values.shape[:-2], -1)) @ weights
    )


def at(economy: Economy, polynomials: Array, capital: Array) -> Array:
    """The value at log `capital` of what `along` returned."""
    return _horner(polynomials, capital / economy.capital_spread)


def _on_grid(economy: Economy, choice: Grid, policy: Grid) -> Outlook:
    points = jnp.asarray(gauss_hermite(len(policy))[0])
    state = economy.capital_spread * points[:, None, None], points[:, None], points
    return look_ahead(economy, state, choice, policy, len(policy))


def _linearised(economy: Economy, policy: Grid) -> tuple[Array, Array, Array]:
    """The Euler equation's error, and its Jacobians in today's choice and tomorrow's policy."""

    def euler(choice: Grid) -> tuple[Array, Outlook]:
        outlook = _on_grid(economy, choice, policy)
        return outlook.euler.ravel(), outlook

    gap, slope, outlook = jax.jvp(euler, (policy,), (jnp.ones_like(policy),), has_aux=True)
    # A unit more of tomorrow's choice raises log consumption by the share that is saved.
    effect = -economy.risk_aversion / (1 + jnp.exp(outlook.choice))
    return gap, jnp.diag(slope), outlook.operator(effect * outlook.prices * outlook.capital_return)


def _to_powers(nodes: int) -> np.ndarray:
    """The matrix from a polynomial's values at the nodes to its coefficients."""
    return np.linalg.inv(np.vander(gauss_hermite(nodes)[0], increasing=True))


def _horner(coefficients: Array | np.ndarray, point: Array) -> Array:
    value = coefficients[-1]
    for power in reversed(range(len(coefficients) - 1)):
        value = value * point + coefficients[power]
    return jnp.asarray(value)
