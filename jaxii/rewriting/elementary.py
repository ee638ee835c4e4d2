"""Float64 functions in plain arithmetic, which XLA can vectorise on a CPU.

XLA's own call the C library's logarithm for one number at a time. `jax.random.normal` is `erf_inv`
of a uniform draw, so that would make the draws the largest cost of a fit. The logarithms here are
right to a few units in the last place, and `erf_inv` to about thirteen digits. Each ends in a
division, which XLA counts as costly, so that it is computed once and not again for every use.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# With w = −log(1 − x²), x/erfinv(x) is a gentle function of (w + 8)^−½ over all of float64's range.
_SHIFT, _LARGEST, _DEGREE = 8.0, 37.0, 28
_ENDS = _SHIFT**-0.5, (_SHIFT + _LARGEST) ** -0.5
_MIDDLE, _HALF_WIDTH = (_ENDS[0] + _ENDS[1]) / 2, (_ENDS[1] - _ENDS[0]) / 2


def log(x: Array) -> Array:
    """The natural logarithm."""
    return _guarded(x, _log(jnp.abs(x), x - 1))


def log1p(x: Array) -> Array:
    """The logarithm of one plus `x`."""
    return _guarded(1 + x, _log(1 + x, x))


def erf_inv(x: Array) -> Array:
    """The inverse error function."""
    w = -_log((1 - x) * (1 + x), -x * x)
    z = (1 / jnp.sqrt(w + _SHIFT) - _MIDDLE) * (1 / _HALF_WIDTH)
    size, ratio = jnp.abs(x), _polynomial(_coefficients(), z)
    return x / jnp.where(size < 1, ratio, jnp.where(size == 1, 0.0, jnp.nan))


@functools.cache
def _coefficients() -> np.ndarray:
    from scipy.special import erfcinv, erfinv

    def ratio(z: Any) -> Any:
        w = (_MIDDLE + _HALF_WIDTH * z) ** -2 - _SHIFT
        x = np.sqrt(-np.expm1(-w))
        return x / np.where(x < 0.7, erfinv(x), erfcinv(np.exp(-w) / (1 + x)))

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE))


def _log(x: Array, excess: Array) -> Array:
    """Split off the power of two that leaves m within √2 of 1, then sum the series for log m.

    `excess` is x − 1, which the caller may know to more digits.
    """
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    m = jax.lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    # XLA would store a quotient that is used twice, and compute `x` again in a second pass.
    s = jnp.where(power == 0, excess, m - 1) * (1 / (m + 1))
    return power.astype(jnp.int32) * np.log(2) + s * _polynomial(2 / np.arange(1, 22, 2), s * s)


def _guarded(x: Array, logarithm: Array) -> Array:
    return logarithm / jnp.where((x > 0) & (x < jnp.inf), 1.0, jnp.where(x >= 0, 0.0, jnp.nan))


def _polynomial(coefficients: np.ndarray, x: Array) -> Array:
    """Estrin's scheme, in which the processor need not wait for one term to start the next."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]
