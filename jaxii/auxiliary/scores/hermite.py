"""The factor by which a squared Hermite polynomial reshapes a standard normal density."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxii._backend.dependence import SCOPE

Powers = tuple[int, ...]  # the degree in each series

# Added to the squared polynomial, so that its roots are dips in the density and not zeros,
# at which the score of a simulated path would be unbounded.
FLOOR = 0.01


def powers(series: int, degree: int) -> list[Powers]:
    """The products of Hermite polynomials of total degree two to `degree`, lowest first."""
    return [
        tuple(chosen.count(i) for i in range(series))
        for total in range(2, degree + 1)
        for chosen in itertools.combinations_with_replacement(range(series), total)
    ]


def log_factor(z: Sequence[Array], coefficients: dict[Powers, Array]) -> Array | float:
    """log (P(z)² + FLOOR) / (1 + Σa² + FLOOR), where P = 1 + Σ a·H and the H are orthonormal.

    Orthonormality makes the denominator the mean of the numerator under the normal density.
    """
    if not coefficients:
        return 0.0
    degree = max(map(sum, coefficients))
    # Dividing P by reach^degree changes no value and no derivative, and nothing can overflow.
    with jax.named_scope(SCOPE):
        shrink = jax.lax.stop_gradient(1 / jnp.maximum(sum(map(jnp.abs, z)), 1.0))
    tables = [_polynomials(series * shrink, shrink**2, degree) for series in z]
    total = shrink**degree
    for each, coefficient in coefficients.items():
        product = math.prod(table[k] for table, k in zip(tables, each, strict=True) if k)
        total += coefficient * product * shrink ** (degree - sum(each))
    floor = FLOOR * shrink ** (2 * degree)
    mean = 1 + FLOOR + sum(coefficient**2 for coefficient in coefficients.values())
    return jnp.log((total**2 + floor) / mean) - 2 * degree * jnp.log(shrink)


def _polynomials(scaled: Array, squared_scale: Array, degree: int) -> list[Array | float]:
    """scaleᵏ·Hₖ(z) for k up to `degree`, given `scaled` = scale·z."""
    table: list[Array | float] = [1.0, scaled]
    for k in range(1, degree):
        step = scaled * table[k] - math.sqrt(k) * squared_scale * table[k - 1]
        table.append(step * (1 / math.sqrt(k + 1)))
    return table
