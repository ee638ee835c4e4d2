"""Distributions of private values, on a unit scale.

A value is located by its depth, −log F(value). Depth keeps its precision in both tails, and the
highest of n values has a depth that is exponential with rate n, whatever F is.
"""

import abc
import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike

from jaxii.errors import ModelError, check_choice, spelled
from jaxii.params import Param, Params, Values, declare

BOTTOM = 1e4  # the depth of a value that every bidder exceeds


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A distribution of positive values. `params` holds the parameters of its shape."""

    def parameters(self) -> dict[str, Param]:
        """The parameters of its shape."""
        return {"sigma": Param(0.5, lower=0)}

    def unbounded(self) -> bool:
        """Whether every positive value is possible, so that no parameter moves the support."""
        return True

    @abc.abstractmethod
    def value(self, depth: Array, params: Params) -> Array:
        """The quantile at probability exp(−`depth`)."""

    @abc.abstractmethod
    def depth(self, value: Array, params: Params) -> Array:
        """−log F at a positive `value`."""

    @abc.abstractmethod
    def log_density(self, value: Array, params: Params) -> Array:
        """log f at a positive `value`."""

    def threshold(self, reserve: ArrayLike, params: Params) -> Array:
        """The depth of a `reserve` price, which may be zero."""
        with jax.named_scope("differentiable"):  # Depth reaches the bottom as the reserve falls.
            positive = jnp.asarray(reserve) > 0
            depth = self.depth(jnp.where(positive, reserve, 1.0), params)
            return jnp.where(positive, jnp.minimum(depth, BOTTOM), BOTTOM)


class Lognormal(Family):
    """exp(sigma·Z), with Z standard normal."""

    def value(self, depth: Array, params: Params) -> Array:
        return jnp.exp(params["sigma"] * _normal_quantile(depth))

    def depth(self, value: Array, params: Params) -> Array:
        return _normal_depth(jnp.log(value) / params["sigma"])

    def log_density(self, value: Array, params: Params) -> Array:
        z = jnp.log(value) / params["sigma"]
        return -(z**2) / 2 - jnp.log(params["sigma"] * value * math.sqrt(2 * math.pi))


class Exponential(Family):
    """E, standard exponential. It has no parameter."""

    def parameters(self) -> dict[str, Param]:
        return {}

    def value(self, depth: Array, params: Params) -> Array:
        return _other_tail(depth)

    def depth(self, value: Array, params: Params) -> Array:
        return _other_tail(value)

    def log_density(self, value: Array, params: Params) -> Array:
        return -value


class Weibull(Family):
    """E to the power sigma. The usual shape parameter is 1/sigma."""

    def value(self, depth: Array, params: Params) -> Array:
        return jnp.exp(params["sigma"] * jnp.log(_positive(_other_tail(depth))))

    def depth(self, value: Array, params: Params) -> Array:
        return _other_tail(jnp.exp(self._log_hazard(value, params)))

    def log_density(self, value: Array, params: Params) -> Array:
        hazard = self._log_hazard(value, params)
        return hazard - jnp.exp(hazard) - jnp.log(params["sigma"] * value)

    def _log_hazard(self, value: Array, params: Params) -> Array:
        # Beyond these limits F is 0 or 1 to within rounding, and derivatives would overflow.
        limit = math.log(jnp.finfo(value.dtype).max) / 3
        return jnp.clip(jnp.log(value) / params["sigma"], -limit, limit)


class Pareto(Family):
    """exp(sigma·E), which is at least one. The tail index is 1/sigma."""

    def unbounded(self) -> bool:
        return False

    def value(self, depth: Array, params: Params) -> Array:
        return jnp.exp(params["sigma"] * _other_tail(depth))

    def depth(self, value: Array, params: Params) -> Array:
        inside = _other_tail(jnp.log(jnp.where(value > 1, value, 2.0)) / params["sigma"])
        return jnp.where(value > 1, inside, BOTTOM)

    def log_density(self, value: Array, params: Params) -> Array:
        inside = -jnp.log(params["sigma"]) - (1 + 1 / params["sigma"]) * jnp.log(value)
        return jnp.where(value > 1, inside, -jnp.inf)


@dataclasses.dataclass(frozen=True, init=False)
class Distribution(Family):
    """Your own continuous distribution of positive values, before covariates scale it.

    Args:
        cdf: `cdf(value, params)`, elementwise in JAX, for every positive value.
        quantile: `quantile(probability, params)`, its inverse.
        params: Start values of its parameters by name, if it has any: numbers or `Param`s.

    Examples:
        With values uniform on (0, 1), each of two bidders bids half of her value:

        >>> uniform = jaxii.auctions.Distribution(
        ...     cdf=lambda value, params: jnp.clip(value, 0, 1),
        ...     quantile=lambda probability, params: probability,
        ... )
        >>> print(jaxii.auctions.equilibrium_bid(0.8, bidders=2, values=uniform).round(2))
        0.4
    """

    _cdf: Callable[..., Array]
    _quantile: Callable[..., Array]
    _names: tuple[str, ...]
    _params: tuple[Param, ...] = dataclasses.field(compare=False)

    @spelled
    def __init__(
        self,
        cdf: Callable[..., Array],
        quantile: Callable[..., Array],
        params: Values | None = None,
    ):
        if not callable(cdf) or not callable(quantile):
            raise ModelError("Call Distribution(cdf, quantile, params) with two functions.")
        declared = declare(params) if params else {}
        self.__dict__.update(
            _cdf=cdf, _quantile=quantile, _names=tuple(declared), _params=tuple(declared.values())
        )
        chances, start = jnp.array([0.1, 0.5, 0.9]), self._start()
        values = quantile(chances, start)
        if not ((values > 0).all() and jnp.allclose(cdf(values, start), chances, atol=1e-4)):
            raise ModelError(
                "quantile must give positive values, and cdf must undo it. At the start values "
                f"the quantiles of {chances} are {values}, where cdf is {cdf(values, start)}."
            )

    def parameters(self) -> dict[str, Param]:
        return dict(zip(self._names, self._params, strict=True))

    def unbounded(self) -> bool:
        with jax.ensure_compile_time_eval():
            lowest, highest = self._quantile(jnp.array([0.0, 1.0]), self._start()).tolist()
        return lowest == 0 and highest == math.inf

    def value(self, depth: Array, params: Params) -> Array:
        return self._quantile(_positive(jnp.exp(-depth - jnp.finfo(depth.dtype).eps)), params)

    def depth(self, value: Array, params: Params) -> Array:
        below = self._cdf(value, params)
        return jnp.where(below <= 0, BOTTOM, -jnp.log(jnp.where(below <= 0, 1.0, below)))

    def log_density(self, value: Array, params: Params) -> Array:
        return jnp.log(jax.jvp(lambda v: self._cdf(v, params), (value,), (0 * value + 1,))[1])

    def _start(self) -> Params:
        return {name: jnp.asarray(param.start) for name, param in self.parameters().items()}


_NAMED: dict[str, Callable[[], Family]] = {
    "lognormal": Lognormal,
    "exponential": Exponential,
    "weibull": Weibull,
    "pareto": Pareto,
}


def family(values: str | Family) -> Family:
    """The distribution that a user named or built."""
    if isinstance(values, Family):
        return values
    name = values.lower() if isinstance(values, str) else values
    check_choice("distribution of values", name, _NAMED)
    return _NAMED[name]()


def _positive(values: Array) -> Array:
    return jnp.maximum(values, math.sqrt(jnp.finfo(values.dtype).tiny))


def _other_tail(depth: Array) -> Array:
    """−log(1 − p), given −log p. It is its own inverse."""
    with jax.named_scope("differentiable"):
        return -jax.nn.log1mexp(_positive(depth))


@jax.custom_jvp
def _normal_quantile(depth: Array) -> Array:
    upper = depth < math.log(2)
    z = special.ndtri(_positive(jnp.where(upper, -jnp.expm1(-depth), jnp.exp(-depth))))
    return jnp.where(upper, -z, z)


@_normal_quantile.defjvp
def _normal_quantile_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The closed form spares differentiating ndtri's rational approximations.
    z = _normal_quantile(*primals)
    return z, -math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2 - primals[0]) * tangents[0]


@jax.custom_jvp
def _normal_depth(z: Array) -> Array:
    tail = special.erfc(jnp.abs(z) / math.sqrt(2)) / 2
    lower = jnp.where(tail < _positive(tail), BOTTOM, -jnp.log(_positive(tail)))
    return jnp.where(z > 0, -jnp.log1p(-tail), lower)


@_normal_depth.defjvp
def _normal_depth_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    depth = _normal_depth(*primals)
    hazard = jnp.exp(jnp.where(depth < BOTTOM, depth - primals[0] ** 2 / 2, -BOTTOM))
    return depth, -hazard / math.sqrt(2 * math.pi) * tangents[0]
