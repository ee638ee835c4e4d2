"""Antithetic and scrambled Sobol draws for any model, as kinds of JAX random key.

Such a key holds an ordinary key and the number of a simulation. Splitting and folding act on
the ordinary key, and the number decides which bits come out. Every sampler of `jax.random` is a
function of those bits, so a model's `draw` needs no change. Within one simulation the bits are
independent and uniform, as always: only the dependence between simulations differs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxii._backend.random import threefry

Shape = tuple[int, ...]

BLOCK = 8  # consecutive Sobol points that are shuffled together
_DIGITS = 16  # leading binary digits that are stratified; the others are independent
# Joe and Kuo's (2008) primitive polynomials and first direction numbers, for their dimensions 2, 3
# and 8. With the first, no two of these have the same leading digit throughout a block.
_POLYNOMIALS = ((0b11, (1,)), (0b111, (1, 3)), (0b100101, (1, 1, 5, 5, 17)))
_DIMENSIONS = 1 + len(_POLYNOMIALS)


def numbered(stream: Array, index: Array, sampling: str) -> PRNGKeyArray:
    """The key of simulation `index` among the antithetic or Sobol simulations of `stream`."""
    words = jnp.append(stream, jnp.asarray(index, jnp.uint32))
    return jax.random.wrap_key_data(words, impl=_kind(sampling))


@functools.cache
def _kind(sampling: str) -> Any:
    from jax.extend.random import define_prng_impl

    bits: Callable[..., Array] = {"antithetic": _antithetic, "sobol": _sobol}[sampling]
    ordinary = threefry.implementation()

    def inner(words: Array) -> PRNGKeyArray:
        return jax.random.wrap_key_data(words[:4], impl=ordinary)

    def outer(keys: PRNGKeyArray, index: Any) -> Array:
        last = jnp.full((*keys.shape, 1), index, jnp.uint32)
        return jnp.concatenate([jax.random.key_data(keys), last], -1)

    return define_prng_impl(
        key_shape=(5,),
        seed=lambda seed: outer(jax.random.key(seed, impl=ordinary), 0),
        split=lambda words, shape: outer(jax.random.split(inner(words), shape), words[4]),
        fold_in=lambda words, data: outer(jax.random.fold_in(inner(words), data), words[4]),
        random_bits=lambda words, width, shape: bits(
            inner(words), words[4], np.dtype(f"uint{width}"), tuple(shape)
        ),
        name=sampling,
        tag=sampling,
    )


def _antithetic(key: PRNGKeyArray, index: Array, dtype: np.dtype, shape: Shape) -> Array:
    """An odd simulation has the complement of the bits before it, which turns u into 1 − u."""
    bits = jax.random.bits(jax.random.fold_in(key, index // 2), shape, dtype)
    return jnp.where(index % 2 == 1, ~bits, bits)


def _sobol(key: PRNGKeyArray, index: Array, dtype: np.dtype, shape: Shape) -> Array:
    """Point `index` of a sequence of its own for each element of the last axis.

    The leading axes are the dimensions, taken four at a time, since a block of points can
    balance no more. Each sequence is also visited in an order of its own. If all kept the
    same order, products of draws from two of them would never average out.
    """
    leading, columns = math.prod(shape[:-1]), math.prod(shape[-1:])
    width = min(leading, _DIMENSIONS) or 1
    groups = -(-leading // width)
    labels = jnp.stack([index >> _DIGITS, index // BLOCK, index])
    scrambling, ordering, own = jax.vmap(jax.random.fold_in)(jax.random.split(key, 3), labels)

    place = _shuffled(index, jax.random.bits(ordering, (groups, 1, columns), jnp.uint32))
    digits = jnp.zeros((groups, width, columns), jnp.uint32)
    for bit, direction in enumerate(_directions()[:, :width, None]):
        digits ^= (place >> bit & 1) * direction
    # The first digit is the lowest bit here. Multiplying by a random odd number and adding another
    # gives any two points the joint law that Owen's (1995) nested scrambling would.
    words = jax.random.bits(scrambling, digits.shape, jnp.uint32)
    digits = _reversed(digits * (words | 1) + (words >> _DIGITS))
    digits = digits.reshape(groups * width, columns)[:leading].reshape(shape)

    spare = 8 * dtype.itemsize - _DIGITS
    if spare <= 0:
        return (digits >> -spare).astype(dtype)
    return digits.astype(dtype) << spare | jax.random.bits(own, shape, dtype) >> _DIGITS


def _shuffled(index: Array, words: Array) -> Array:
    """`index` moved within its block by x ↦ ax + b in the field of eight elements.

    With a ≠ 0 and b taken from random `words`, any two places go to any other two alike.
    """
    factor, moved = (words >> 3) % 7 + 1, words & 7
    for bit in range(3):
        moved ^= (index >> bit & 1) * factor
        factor = (factor << 1) ^ (factor >> 2) * 0b1011
    return index // BLOCK * BLOCK + moved


def _reversed(digits: Array) -> Array:
    """The low sixteen bits in the opposite order."""
    for span, mask in ((1, 0x5555), (2, 0x3333), (4, 0x0F0F), (8, 0x00FF)):
        digits = (digits & mask) << span | (digits >> span) & mask
    return digits


@functools.cache
def _directions() -> np.ndarray:
    """Sobol's direction numbers by bit of the index and by dimension, first digit lowest."""
    table = [[1] * _DIGITS]
    for polynomial, first in _POLYNOMIALS:
        numbers, degree = list(first), len(first)
        while len(numbers) < _DIGITS:
            number = numbers[-degree]
            for back in range(1, degree + 1):
                number ^= (polynomial >> (degree - back) & 1) * (numbers[-back] << back)
            numbers.append(number)
        table.append(numbers)
    mirrored = [[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in table]
    return np.array(mirrored, np.uint32).T
