"""The four-word Threefry generator (Salmon, Moraes, Dror and Shaw, 2011), as a kind of JAX key.

JAX has one too, but its bits for a given key differ between releases, and stores depend on them.
It also always unrolls the twenty rounds. That makes bits fast, but on a CPU XLA fuses one use into
the next, and a chain of three (fold, split, draw) does not compile in any reasonable time. Here
splitting and folding run the rounds in a loop, through which nothing is fused.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

NAME = "threefry4x32"
# Two rotations for each round, repeating after eight.
_ROTATIONS = (10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)
_PARITY = 0x1BD11BDA


@functools.cache
def implementation() -> Any:
    """What `jax.random.wrap_key_data` takes as `impl`."""
    from jax.extend.random import define_prng_impl

    return define_prng_impl(
        key_shape=(4,),
        seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=NAME)),
        split=lambda words, shape: folded(words, _positions(shape)),
        fold_in=folded,
        random_bits=lambda words, width, shape: _bits(words, width, tuple(shape)),
        name="rolled_threefry4x32",
        tag="fry4",
    )


def folded(words: Array, counter: Any, rolled: bool = True) -> Array:
    """The block (0, 0, 0, `counter`) under the key `words`, on a new last axis."""
    return jnp.stack(_encrypt(words, jnp.asarray(counter, jnp.uint32), 3, rolled), -1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    """The block (0, position, 0, 0) of each element, folded down to `width` bits."""
    a, b, c, d = _encrypt(words, _positions(shape), 1, rolled=False)
    if width == 64:
        return (a ^ c).astype(jnp.uint64) << 32 | (b ^ d).astype(jnp.uint64)
    return (a ^ b ^ c ^ d).astype(f"uint{width}")


def _positions(shape: tuple[int, ...]) -> Array:
    strides = (np.uint32(math.prod(shape[axis + 1 :])) for axis in range(len(shape)))
    terms = (lax.broadcasted_iota(np.uint32, shape, axis) * s for axis, s in enumerate(strides))
    return sum(terms, jnp.zeros(shape, jnp.uint32))


def _encrypt(words: Array, counter: Array, place: int, rolled: bool) -> tuple[Array, ...]:
    """The four words of the block that is `counter` at `place`, and zero elsewhere."""

    def mixed(total: Array, word: Array, turn: Any) -> Array:
        rest = lax.shift_right_logical(word, np.uint32(32) - turn)
        return lax.bitwise_xor(total, lax.bitwise_or(lax.shift_left(word, turn), rest))

    def four_rounds(done: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (a, b, c, d), schedule, rotations = carry
        for first, second in rotations[:4]:
            a, c = lax.add(a, b), lax.add(c, d)
            b, d = mixed(c, d, second), mixed(a, b, first)
        schedule = (*schedule[1:], schedule[0])
        added = *schedule[:3], schedule[3] + (done + np.uint32(1))
        return tuple(map(lax.add, (a, b, c, d), added)), schedule, rotations[4:] + rotations[:4]

    zero = jnp.zeros_like(counter)
    block = tuple(words[i] + (counter if i == place else zero) for i in range(4))
    schedule = (*words, words[0] ^ words[1] ^ words[2] ^ words[3] ^ _PARITY)
    carry = block, schedule, jax.tree.map(np.uint32, _ROTATIONS)
    if rolled:
        return lax.fori_loop(np.uint32(0), np.uint32(5), four_rounds, carry)[0]
    for done in np.arange(5, dtype=np.uint32):
        carry = four_rounds(done, carry)
    return carry[0]
