"""The compiled loop over a batch of simulations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxii._backend.rewriting import sharing, tiling


class Loop:
    """Runs `one`, which returns a pair, on simulations in groups of `width`.

    The first of the pair is kept for each simulation. The second is wanted only as a sum, so its
    linear last steps are left to `finish`. Given the number of `units`, a sample too large for the
    cache is taken a tile at a time, and then only the first `count` simulations may be asked for.
    """

    def __init__(
        self,
        one: Callable[[PyTree], tuple[Any, Array]],
        draws: PyTree,
        width: int,
        units: int = 0,
        count: Any = None,
    ):
        self._width, self._whole = width, width == len(draws[1])
        each, self._finish = sharing.divided(one, jax.tree.map(lambda d: d[0], draws))
        if units and width == 1 and jax.default_backend() == "cpu":
            each, draws = tiling.summed_first(each, draws, count, units)
        self._draws = draws
        self._each = jax.jit(jax.vmap(each))

    def run(self, first: Array, last: Array, kept: Any) -> tuple[Any, list[Array], Array]:
        """`kept` with these simulations' entries, and each place in a group's totals and count."""
        width = self._width

        def step(index: Any, carry: Any) -> Any:
            kept, totals, sizes = carry
            own, parts = self._each(self._group(index))
            numbers = index * width + jnp.arange(width)
            wanted = (first <= numbers) & (numbers < last)
            totals = [
                total + jnp.where(wanted.reshape(-1, *[1] * (part.ndim - 1)), part, 0)
                for total, part in zip(totals, parts, strict=True)
            ]
            return jax.tree.map(lambda k, o: k.at[index].set(o), kept, own), totals, sizes + wanted

        shapes = self._each.eval_shape(self._group(0))[1]
        start = kept, [jnp.zeros(s.shape, s.dtype) for s in shapes], jnp.zeros(width)
        if self._whole:
            return step(0, start)
        return jax.lax.fori_loop(first // width, -(-last // width), step, start)

    def finish(self, totals: list[Array], size: Array) -> Array:
        """The sum over `size` simulations, from their `totals`."""
        means = [total * (1 / jnp.maximum(size, 1)).astype(total.dtype) for total in totals]
        return self._finish(means) * size

    def _group(self, index: Any) -> PyTree:
        first, width = index * self._width, self._width
        return jax.tree.map(lambda d: jax.lax.dynamic_slice_in_dim(d, first, width), self._draws)
