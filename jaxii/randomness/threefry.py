"""JAX's four-word Threefry generator, with keys that can be split without stalling the compiler.

JAX unrolls the twenty rounds of this cipher, which makes its bits fast. But on a CPU, XLA fuses
one use of it into the next, and a chain of three (fold, split, draw) does not compile in any
reasonable time. Here splitting and folding run the rounds in a loop, through which nothing is
fused. The keys and the bits are the same as JAX's.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

NAME = "threefry4x32"
# Salmon, Moraes, Dror and Shaw (2011): two rotations for each round, repeating after eight.
_ROTATIONS = (10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)
_PARITY = 0x1BD11BDA


@functools.cache
def implementation() -> Any:
    """What `jax.random.wrap_key_data` takes as `impl`."""
    from jax.extend.random import define_prng_impl

    def split(words: Array, shape: tuple[int, ...]) -> Array:
        return _encrypt(words, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))

    def bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
        return jax.random.bits(jax.random.wrap_key_data(words, impl=NAME), shape, f"uint{width}")

    return define_prng_impl(
        key_shape=(4,),
        seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl=NAME)),
        split=split,
        fold_in=_encrypt,
        random_bits=bits,
        name="rolled_threefry4x32",
        tag="fry4",
    )


def _encrypt(words: Array, counter: Any) -> Array:
    """The block (0, 0, 0, `counter`) under the key `words`, on a new last axis."""

    def four_rounds(done: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (a, b, c, d), schedule, rotations = carry
        for first, second in rotations[:4]:
            a, c = a + b, c + d
            b, d = c ^ (d << second | d >> (32 - second)), a ^ (b << first | b >> (32 - first))
        schedule = (*schedule[1:], schedule[0])
        block = a + schedule[0], b + schedule[1], c + schedule[2], d + schedule[3] + done + 1
        return block, schedule, rotations[4:] + rotations[:4]

    zero = jnp.zeros(jnp.shape(counter), jnp.uint32)
    block = words[0] + zero, words[1] + zero, words[2] + zero, words[3] + jnp.uint32(counter)
    schedule = (*words, words[0] ^ words[1] ^ words[2] ^ words[3] ^ _PARITY)
    start = block, schedule, jax.tree.map(np.uint32, _ROTATIONS)
    return jnp.stack(jax.lax.fori_loop(np.uint32(0), np.uint32(5), four_rounds, start)[0], -1)
