"""The compiled loop over a batch of simulations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxii._backend.rewriting import sharing

Carry = tuple[PyTree, list[Array], Array]


class Loop:
    """Runs `one`, which returns a pair, on simulations in vectorised groups of `size`.

    The first of the pair is kept for each simulation. The second is wanted only as a sum, so its
    linear last steps are left to `finish`.
    """

    def __init__(self, one: sharing.Body, draws: PyTree, size: int):
        self._size, self._whole, self._draws = size, size == len(draws[1]), draws
        each, self._finish = sharing.divided(one, jax.tree.map(lambda d: d[0], draws))
        self._each = jax.jit(jax.vmap(each))

    def run(self, first: Array, last: Array, kept: PyTree) -> Carry:
        """`kept` with these simulations' entries, and each place in a group's totals and count."""
        size = self._size

        def step(index: int | Array, carry: Carry) -> Carry:
            kept, totals, sizes = carry
            own, parts = self._each(self._group(index))
            numbers = index * size + jnp.arange(size)
            wanted = (first <= numbers) & (numbers < last)
            totals = [
                total + jnp.where(wanted.reshape(-1, *[1] * (part.ndim - 1)), part, 0)
                for total, part in zip(totals, parts, strict=True)
            ]
            return jax.tree.map(lambda k, o: k.at[index].set(o), kept, own), totals, sizes + wanted

        shapes = self._each.eval_shape(self._group(0))[1]
        start = kept, [jnp.zeros(s.shape, s.dtype) for s in shapes], jnp.zeros(size)
        if self._whole:
            return step(0, start)
        return jax.lax.fori_loop(first // size, -(-last // size), step, start)

    def total(self, first: Array, last: Array) -> Array:
        """The sum of the second of the pair over these simulations."""
        _, totals, sizes = self.run(first, last, None)
        return self.finish([total.sum(0) for total in totals], sizes.sum())

    def finish(self, totals: list[Array], size: Array) -> Array:
        """The sum over `size` simulations, from their `totals`."""
        means = [total * (1 / jnp.maximum(size, 1)).astype(total.dtype) for total in totals]
        return self._finish(means) * size

    def _group(self, index: int | Array) -> PyTree:
        first, size = index * self._size, self._size
        return jax.tree.map(lambda d: jax.lax.dynamic_slice_in_dim(d, first, size), self._draws)
