"""Float64 functions in plain arithmetic, which XLA can vectorise on a CPU.

XLA's own call the C library's logarithm for one number at a time. `jax.random.normal` is `erf_inv`
of a uniform draw, so that would make the draws the largest cost of a fit. The logarithms here are
right to a few units in the last place, and `erf_inv` to about fourteen digits. Each ends in a
division, which XLA counts as costly, so that it is computed once and not again for every use.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

# With w = −log(1 − x²), erfinv(x)/x is this ratio of polynomials in w. It is a least squares fit of
# the relative error on 0 ≤ w ≤ 37, which is all of float64's range.
_ABOVE = (
    0.8862269254527597, 0.3375876951919753, 0.09306179050114174,
    0.01834034377351895, 0.0027638467150236314, 0.0003292821927523256,
    3.111854708111711e-05, 2.32775076131769e-06, 1.3822790595808655e-07,
    6.522070080701169e-09, 2.2181081305545404e-10, 4.196741388438385e-12,
    1.4153456534693124e-14,
)  # fmt: skip
_BELOW = (
    1.0, 0.11912753452332697, 0.060789433095467166,
    0.0058626310792668735, 0.0012499918329422937, 9.269524271311792e-05,
    1.024143230756001e-05, 5.517534651012139e-07, 3.419980033279051e-08,
    1.227126189832566e-09, 3.624058313827787e-11, 3.2080396445413516e-13,
    2.754350469452655e-16,
)  # fmt: skip


def log(x: Array) -> Array:
    """The natural logarithm."""
    return _guarded(x, _log(jnp.abs(x), x - 1))


def log1p(x: Array) -> Array:
    """The logarithm of one plus `x`."""
    return _guarded(1 + x, _log(1 + x, x))


def erf_inv(x: Array) -> Array:
    """The inverse error function."""
    w = -_log((1 - x) * (1 + x), -x * x)
    edge = jnp.where(jnp.abs(x) == 1, 0.0, jnp.nan)
    return x * _polynomial(_ABOVE, w) / jnp.where(jnp.abs(x) < 1, _polynomial(_BELOW, w), edge)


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


def _polynomial(coefficients: Iterable[float], x: Array) -> Array:
    """Estrin's scheme, in which the processor need not wait for one term to start the next."""
    terms: list[ArrayLike] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return jnp.asarray(terms[0])
