"""The symmetric equilibrium of a first-price auction (Riley and Samuelson, 1981).

A bidder with value v bids the expectation of max(Y, reserve) given Y < v, where Y is the highest
of n rivals' values. With utility (v − bid)^(1 − c), she bids as if there were n/(1 − c) rivals.
In this form nothing is subtracted, so the bid keeps its precision however large v is.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

from jaxii.auctions.values import BOTTOM, Family, family
from jaxii.errors import ModelError, OptionError, listing, spelled
from jaxii.params import Params, Values

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
_CENTRE = 1.0
_TERMS = 56
_REACH = 23.0  # An exponential variable exceeds this once in 10¹⁰ draws.


@spelled
def equilibrium_bid(
    value: ArrayLike,
    bidders: ArrayLike,
    values: str | Family = "lognormal",
    params: Values | None = None,
    *,
    scale: ArrayLike = 1.0,
    reserve: ArrayLike = 0.0,
    risk_aversion: ArrayLike = 0.0,
) -> Array:
    """The bid in a first-price or Dutch auction. Arguments broadcast, and may be traced by JAX.

    Args:
        value: The bidder's private value.
        bidders: The number of potential bidders, herself included.
        values: The distribution of values, as in `Auction`.
        params: Its parameters, such as `{"sigma": 0.5}`.
        scale: The factor on values: the exponential of an `Auction`'s linear index.
        reserve: The reserve price. Someone whose value is below it stays out, and gets NaN.
        risk_aversion: The coefficient of relative risk aversion, below one.

    Examples:
        Someone who values the lot at 2 bids more as she has more rivals:

        >>> bidders = np.array([2, 5, 20])
        >>> bids = jaxii.auctions.equilibrium_bid(2.0, bidders, "lognormal", {"sigma": 0.5})
        >>> print(bids.round(1))
        [1.  1.4 1.8]
    """
    chosen, given = family(values), {} if params is None else dict(params)
    if given.keys() != chosen.parameters().keys():
        raise ModelError(
            f"params must hold {listing(chosen.parameters()) or 'nothing'} for these values, "
            f"not {listing(given) or 'nothing'}."
        )
    numbers = [jnp.asarray(a, float) for a in (value, bidders, scale, reserve, risk_aversion)]
    for name, number, rule, wrong in (
        ("bidders", bidders, "at least 1", lambda x: x < 1),
        ("scale", scale, "positive", lambda x: x <= 0),
        ("reserve", reserve, "zero or more", lambda x: x < 0),
        ("risk_aversion", risk_aversion, "below 1", lambda x: x >= 1),
    ):
        if isinstance(number, int | float | np.ndarray) and np.any(wrong(number)):
            raise OptionError(f"{name} must be {rule}, not {number!r}.")
    return _bid(chosen, {name: jnp.asarray(v, float) for name, v in given.items()}, *numbers)


@eqx.filter_jit
def _bid(
    values: Family,
    params: Params,
    value: Array,
    bidders: Array,
    scale: Array,
    reserve: Array,
    aversion: Array,
) -> Array:
    depth = values.threshold(value / scale, params)
    margin = premium(values, params, depth, (bidders - 1) / (1 - aversion), reserve / scale)
    # Below the support nobody can win, and bidding one's value is as good as anything.
    bid = jnp.where((depth < BOTTOM) | (bidders == 1), reserve + scale * margin, value)
    return jnp.where(value >= reserve, bid, jnp.nan)


def premium(
    values: Family, params: Params, depth: Array, rivals: ArrayLike, reserve: Array | None
) -> Array:
    """How far above the `reserve` someone bids whose value lies at `depth`, on a unit scale.

    The best rival lies deeper by an exponential amount with rate `rivals`. The premium is zero
    for a lone bidder and for a value below the reserve.
    """
    shape = {name: params[name] for name in values.parameters()}
    with jax.named_scope("differentiable"):  # No parameter changes the sign of `rivals`.
        contested = jnp.asarray(rivals) > 0
    margin = _premium(values, shape, depth, jnp.where(contested, rivals, 1.0), reserve)
    return jnp.where(contested, margin, 0.0)


def _rival(
    values: Family, params: Params, depth: Array, rate: Array, reserve: Array | None
) -> tuple[Array, Array]:
    """Quadrature points for the best rival's depth, above the reserve, and their probabilities."""
    floor = BOTTOM if reserve is None else values.threshold(reserve, params)
    span = jnp.clip(rate * (floor - depth), 0.0, _REACH)
    points, weights, _ = _rule(rate * depth, span)
    weights = weights * jnp.exp(rate * depth - points)
    # Rescaling to the exact mass cancels much of the rule's error.
    return points / rate, weights * (-jnp.expm1(-span) / weights.sum(0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _premium(
    values: Family, params: Params, depth: Array, rate: Array, reserve: Array | None
) -> Array:
    points, chances = _rival(values, params, depth, rate, reserve)
    return (chances * (values.value(points, params) - (0 if reserve is None else reserve))).sum(0)


@functools.partial(_premium.defjvp, symbolic_zeros=True)
def _premium_slope(values: Family, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Leibniz's rule. The quadrature then runs once, however many parameters there are."""
    params, depth, rate, reserve = primals
    d_params, d_depth, d_rate, d_reserve = tangents
    points, chances = _rival(values, *primals)
    price = 0 if reserve is None else reserve
    parts = chances * (values.value(points, params) - price)
    total = parts.sum(0)
    change = jnp.zeros_like(total)

    def moves(tangent: object) -> bool:
        return tangent is not None and not isinstance(tangent, SymbolicZero)

    def mean(name: str, number: Array) -> Array:
        return (chances * values.value(points, params | {name: number})).sum(0)

    for name in filter(lambda name: moves(d_params[name]), params):
        slope = jax.jacfwd(functools.partial(mean, name))(params[name])
        change += (slope * d_params[name]).reshape(*total.shape, -1).sum(-1)
    if moves(d_depth):
        change += rate * (total - jnp.maximum(values.value(depth, params) - price, 0)) * d_depth
    if moves(d_rate):
        change += (parts * (1 / rate - (points - depth))).sum(0) * d_rate
    if moves(d_reserve):
        change -= chances.sum(0) * d_reserve
    return total, change


def winning_bid(
    values: Family, params: Params, depth: Array, bidders: int, rivals: ArrayLike
) -> Array:
    """`premium` for the highest of a fixed number of bidders, when there is no reserve.

    All auctions then share one smooth bid function. It is solved at a few points and interpolated,
    which is as accurate as the quadrature and far cheaper.
    """
    low, high = np.arcsinh(np.log([1e-17, 40.0]) - _CENTRE)  # the range of bidders·depth
    angles = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
    knots = np.exp(_CENTRE + np.sinh(low + (high - low) * (1 + np.cos(angles)) / 2)) / bidders
    logs = jnp.log(premium(values, params, jnp.asarray(knots, depth.dtype), rivals, None))
    cosines = np.cos(np.outer(np.arange(_TERMS), angles)) * 2 / _TERMS
    series = (jnp.asarray(cosines, depth.dtype) * logs).sum(1)
    x = (2 * _stretched(bidders * depth) - float(low + high)) / float(high - low)
    last = before = jnp.zeros_like(x)
    for k in range(_TERMS - 1, 0, -1):  # Clenshaw's recurrence for a Chebyshev series
        last, before = series[k] - before + 2 * x * last, last
    return jnp.exp(series[0] / 2 + x * last - before)


def _stretched(x: Array) -> Array:
    """arcsinh(log x − centre), spelt out because XLA does not vectorise its arcsinh on a CPU."""
    t = jnp.log(x) - _CENTRE
    sign = jnp.where(t < 0, -1, 1)
    return sign * jnp.log(jnp.sqrt(1 + t * t) + sign * t)


def expected_premium(
    values: Family, params: Params, bidders: Array, rivals: Array, reserve: Array
) -> Array:
    """The winner's mean `premium`: that of a value whose depth has the `runner_up` density."""
    rate = jnp.maximum(jnp.minimum(rivals, bidders), 1e-3)
    span = jnp.minimum(rate * values.threshold(reserve, params), _REACH + 4)
    points, weights, length = _rule(jnp.zeros_like(span) + 1e-14, span)
    density = rivals * runner_up(points / rate, bidders, rivals)
    excess = values.value(points / rate, params) - reserve
    return length / rate * (weights * density * excess).sum(0)


def runner_up(depth: Array, bidders: ArrayLike, rivals: ArrayLike) -> Array:
    """The chance that the top value lies above `depth`, and its best rival's below.

    Times `rivals`, this is also the density of that rival's depth.
    """
    gap = jnp.abs(jnp.asarray(bidders) - rivals) * depth
    close = gap < 1e-6
    relative = jnp.where(close, 1 - gap / 2, -jnp.expm1(-gap) / jnp.where(close, 1.0, gap))
    return bidders * depth * jnp.exp(-jnp.minimum(bidders, rivals) * depth) * relative


def _rule(start: Array, span: Array) -> tuple[Array, Array, Array]:
    """Points in [`start`, `start` + `span`], on a new first axis, their weights, and a factor.

    The integrands are singular just below a tiny `start`, and decay exponentially past one.
    Gauss-Legendre in arcsinh(log x) spreads its points to suit both.
    """
    start = jnp.maximum(start, 1e-30)
    low, high = _stretched(start), _stretched(start + span)
    nodes, weights = (
        jnp.asarray(part, high.dtype).reshape(-1, *[1] * high.ndim) for part in (_NODES, _WEIGHTS)
    )
    grown = jnp.exp(low + (high - low) * (1 + nodes) / 2)
    points = jnp.exp(_CENTRE + (grown - 1 / grown) / 2)
    return points, weights * points * (grown + 1 / grown) / 4, high - low
