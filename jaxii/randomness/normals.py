"""A float64 inverse error function that XLA can vectorise on a CPU.

`jax.random.normal` is this function of a uniform draw. XLA's own calls the C library's logarithm
for one number at a time, which makes the draws the largest cost of a fit. This one agrees with it
to about thirteen digits.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# With w = −log(1 − x²), erfinv(x)/x is a gentle function of (w + 8)^−½ over all of float64's range.
_SHIFT, _LARGEST, _DEGREE = 8.0, 37.0, 32
_ENDS = _SHIFT**-0.5, (_SHIFT + _LARGEST) ** -0.5
_MIDDLE, _HALF_WIDTH = (_ENDS[0] + _ENDS[1]) / 2, (_ENDS[1] - _ENDS[0]) / 2


@jax.jit
def erf_inv(x: Array) -> Array:
    """The inverse error function."""
    w = -_log((1 - x) * (1 + x))
    ratio = _horner(_coefficients(), (1 / jnp.sqrt(w + _SHIFT) - _MIDDLE) * (1 / _HALF_WIDTH))
    size = jnp.abs(x)
    return x * jnp.where(size < 1, ratio, jnp.where(size == 1, jnp.inf, jnp.nan))


@functools.cache
def _coefficients() -> np.ndarray:
    from scipy.special import erfcinv, erfinv

    def ratio(z: Any) -> Any:
        w = (_MIDDLE + _HALF_WIDTH * z) ** -2 - _SHIFT
        x = np.sqrt(-np.expm1(-w))
        return np.where(x < 0.7, erfinv(x), erfcinv(np.exp(-w) / (1 + x))) / x

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE))


def _log(x: Array) -> Array:
    """Split off the power of two that leaves m within √2 of 1, then sum the series for log m."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    m = jax.lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    return power.astype(jnp.int32) * np.log(2) + s * _horner(2 / np.arange(1, 22, 2), s * s)


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1], jnp.zeros_like(x))
