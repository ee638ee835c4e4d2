"""The evaluator inside a fit that is compiled whole. Its arrays are traced, and it keeps none."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxii._backend import memory
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.evaluate import differences
from jaxii.estimators.indirect.evaluate.autodiff import Binding, Evaluator, defined_mean
from jaxii.estimators.indirect.pipeline import Pipeline
from jaxii.estimators.indirect.plan import Stage
from jaxii.numerics import linalg
from jaxii.numerics.arrays import xp
from jaxii.numerics.linalg import Numbers

_DRAW_BYTES = 64 * memory.MIB  # Past this, each evaluation makes its draws again, a part at a time.


class Whole(Evaluator):
    """An evaluator for a stack of one data set, by autodiff or by differences."""

    def __init__(self, design: Design, pipelines: Pipeline, streams: Numbers):
        self.design, self.pipelines, self.streams = design, pipelines, streams
        self._pipeline = pipeline = jax.tree.map(_first, pipelines)
        observed, self._digest = pipeline.observation().observe()
        self._beta, self.observed = observed.beta, jax.tree.map(lambda v: v[None], observed)
        self._most = max(_DRAW_BYTES // max(design.structural.traits.draw_bytes, 1), 1)
        count = design.plan.stages[-1].simulations
        self._made = self._draw(0, count) if count <= self._most else None

    def likelihood(self, beta: Numbers) -> tuple[Numbers, ...]:
        parts = self._pipeline.observation().likelihood(jnp.asarray(beta[0]), self._digest)
        return tuple(part[None] for part in parts)

    def values(self, free: Numbers, smoothing: float, count: int, pooled: bool = False) -> Numbers:
        return self._remembered(free, smoothing, count, pooled, False, False).each

    def linearise(
        self, free: Numbers, stage: Stage, whitener: Numbers, near: Binding | None, last: bool
    ) -> Binding:
        if not self._wants_each(stage):
            return self._mean(free, stage.smoothing, stage.simulations)
        if not self.design.differences:
            return super().linearise(free, stage, whitener, near, last)
        point, size, pooled = free[0], free.shape[1], self.design.plan.pooled
        room = 0.9 * jnp.abs(jnp.stack(self.design.space.bounds) - point).min(0)

        def measure(jacobian: Numbers, _: None = None) -> tuple[Numbers, Numbers]:
            """Central differences, along the axes that an earlier `jacobian` gives."""
            first: Numbers = jnp.diag(0.01 * jnp.where(point != 0, jnp.abs(point), 1.0))
            steps = differences.axes(point, whitener[0] @ linalg.zeroed(jacobian), first)
            steps /= jnp.maximum((jnp.abs(steps) / room[:, None]).max(0), 1)
            points = point + jnp.concatenate([steps.T, -steps.T, jnp.zeros((1, size))])
            each = jax.lax.map(
                lambda x: self.values(x[None], 0.0, stage.simulations, pooled), points
            )
            means = defined_mean(each[:, 0])
            return jnp.linalg.solve(steps.T, (means[:size] - means[size:-1]) / 2).T, each[-1]

        if near is None:  # Each round sizes the steps of the next.
            jacobian, rounds = jax.lax.scan(measure, jnp.zeros((len(self._beta), size)), length=4)
            each = rounds[-1]
        else:
            jacobian, each = measure(near.jacobian[0])
        return Binding(defined_mean(each), xp.asarray(jacobian[None]), each)

    def blank(self, stage: Stage) -> Binding:
        """A binding of zeros, with the shapes of a `stage`'s."""
        size, count = len(self._beta), 1 if self.design.plan.pooled else stage.simulations
        count *= self._wants_each(stage)
        shapes = (1, size), (1, size, len(self.design.space.free)), (1, count, size)
        return Binding(*map(np.zeros, shapes))

    def influence(self, free: Numbers, sets: Sequence[range]) -> Numbers:
        point, solution = jnp.append(free[0], 0.0), self._solved_at(free, False)[0]

        def total(draws: PyTree, wanted: Numbers, vectorised: int) -> Numbers:
            span = jnp.array(0), wanted
            return self._pipeline.influence(self._beta, point, solution, draws, *span, vectorised)

        return jnp.stack([self._parts(total, own).sum(0)[None] / len(own) for own in sets])

    def _remembered(
        self,
        free: Numbers,
        smoothing: float,
        count: int,
        pooled: bool,
        singly: bool,
        slopes: bool,
    ) -> Binding:
        point, solved = jnp.append(free[0], smoothing), self._solved_at(free, slopes)
        kernel = functools.partial(self._pipeline.linearise, self._beta, point, solved)

        def block(draws: PyTree, wanted: Numbers, vectorised: int) -> Numbers:
            return kernel(draws, wanted, jnp.array(False), vectorised, pooled, slopes)

        if pooled:
            rows = block(self._draw(0, count), jnp.array(count), count)
        else:
            rows = jnp.concatenate(self._parts(block, range(count)))[:count]
        return Binding(rows[:, 0].mean(0)[None], rows[:, 1:].mean(0).T[None], rows[None, :, 0])

    def _mean(self, free: Numbers, smoothing: float, count: int) -> Binding:
        """A binding without each simulation's statistics, which can cost more than their mean."""
        request = self._beta, jnp.append(free[0], smoothing), self._solved_at(free, True)
        total = functools.partial(self._pipeline.total, *request)
        rows = self._parts(total, range(count)).sum(0) / count
        return Binding(rows[None, 0], rows[1:].T[None], rows[None, :0])

    def jacobian(self, free: Numbers, smoothing: float, count: int) -> Numbers:
        return self._mean(free, smoothing, count).jacobian

    def _wants_each(self, stage: Stage) -> bool:
        plan = self.design.plan
        return bool(self.design.differences or plan.pooled or plan.debias or stage.steps)

    def _solved_at(self, free: Numbers, slopes: bool) -> PyTree:
        simulator = self._pipeline.simulator
        return simulator.solution(jnp.asarray(free[0]), slopes) if simulator.solves else ({}, None)

    def _parts(self, work: Callable[[PyTree, Numbers, int], Numbers], numbers: range) -> Numbers:
        """`work` on these simulations, in as few equal parts as memory allows, stacked."""
        parts = math.ceil(len(numbers) / self._most)
        size = math.ceil(len(numbers) / parts)
        vectorised = math.gcd(size, self.design.vectorised)
        if parts == 1 and self._made is not None and numbers.stop <= len(self._made[1]):
            draws = jax.tree.map(lambda made: made[numbers.start : numbers.stop], self._made)
            return work(draws, jnp.array(size), vectorised)[None]

        def part(first: Numbers) -> Numbers:
            wanted = jnp.minimum(numbers.stop - first, size)
            return work(self._draw(first, size), wanted, vectorised)

        return jax.lax.map(part, numbers.start + size * jnp.arange(parts))

    def _draw(self, first: int | Numbers, count: int) -> PyTree:
        indices = (first + jnp.arange(count)).astype(jnp.uint32)
        draw = functools.partial(self._pipeline.simulator.draw, jnp.asarray(self.streams[0]))
        # Made outside a loop, they would be fused into each of their uses, and made again there.
        groups = indices.reshape(-1, math.gcd(count, self.design.vectorised, count // 2 or 1))
        return jax.tree.map(lambda v: v.reshape(count, *v.shape[2:]), jax.lax.map(draw, groups))


def _first(leaf: PyTree) -> PyTree:
    return jnp.asarray(leaf[0]) if isinstance(leaf, np.ndarray | jax.Array) else leaf
