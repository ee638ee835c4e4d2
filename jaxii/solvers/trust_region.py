"""The solver of every estimator: Gauss-Newton in a trust region, for a stack of problems at once.

The simulations run in JAX. The algebra here is parameters by parameters, so it stays on the host,
where it needs no compiling, is always in float64, and can be interrupted. Every length is a change
in the residuals, so no parameter's units matter.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxii.constraints import Region
from jaxii.numerics import linalg
from jaxii.numerics.linalg import apply, by_precision, transpose
from jaxii.solvers.coordinates import Coordinates
from jaxii.solvers.quadratic import Limits, Local, Quadratic, column_norms, updated_secant

_COLLAPSE = 3.0  # the fall in the logarithm of a parameter's effect at which a step is refused
_FAIR_PART = 0.3  # of a step's gain, for which a parameter may go on losing its effect
_PATIENCE = 15  # steps that must gain a hundredth of a χ², and of what the Newton step promises


class Status(enum.IntEnum):
    """Why a descent ended. `EDGE` is against a region where the criterion is not finite."""

    RUNNING, CONVERGED, STALLED, EDGE, OUT_OF_STEPS, NOT_FINITE = range(6)


class State(NamedTuple):
    """Where a descent stands. The first axis of every field runs over the problems.

    Steps, and all that concerns them, are in the `Coordinates` that `by_factors` gives.

    Attributes:
        radius: The longest step that is trusted, once multiplied by `scale`.
        scale: The size of each column of the Jacobian, with a fading memory of larger ones.
        longest: The longest step that each parameter may take.
        fading: The sign of the move by which each has been seen to lose its effect, or zero.
        secant: The curvature that Gauss-Newton leaves out.
        augmented: Whether `secant` improved the last prediction, and so is used in the next.
        newton: The Gauss-Newton step within the region, whose length in standard errors is `gap`.
        held: The bounds, and then the inequalities, that stop that step.
        undefined: The last step at which the criterion was not finite.
        mark: The criterion at the last multiple of `_PATIENCE` steps.
    """

    point: np.ndarray
    local: Local
    by_factors: np.ndarray
    radius: np.ndarray
    scale: np.ndarray
    longest: np.ndarray
    fading: np.ndarray
    secant: np.ndarray
    augmented: np.ndarray
    newton: np.ndarray
    gap: np.ndarray
    held: np.ndarray
    undefined: np.ndarray
    mark: np.ndarray
    steps: np.ndarray
    status: np.ndarray


class _Trial(NamedTuple):
    """A step that has been tried, and what it showed.

    Attributes:
        ratio: The fall in the criterion, over the fall that was predicted.
        errors: The step's length, in standard errors.
        damped: Whether the radius shortened it.
    """

    step: np.ndarray
    point: np.ndarray
    local: Local
    ratio: np.ndarray
    errors: np.ndarray
    damped: np.ndarray
    augmented: np.ndarray
    by_factors: np.ndarray


class Solution(NamedTuple):
    """Where the solver stopped. The first axis of every field runs over the problems.

    Attributes:
        step: The last, unevaluated Newton step. `local` was evaluated at `point - step`.
        gap: The length of the Newton step from there, in standard errors. After a very quick
            descent, what that step is expected to leave.
        held: The bounds, and then the inequalities, on which the point lies.
        path: The criterion and then the point, at the start and after each step.
    """

    point: np.ndarray
    step: np.ndarray
    local: Local
    gap: np.ndarray
    held: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    path: np.ndarray


def tolerances() -> tuple[float, float]:
    """The gap to aim for, and the largest at which the first-order condition counts as met.

    They differ because a kink in the criterion, or rounding, can stop the descent just short.
    """
    return by_precision(1e-4, 1e-2), by_precision(0.05, 0.1)


@dataclasses.dataclass(frozen=True)
class Solver:
    """A criterion, the region in which to minimise it, and when to stop.

    Attributes:
        local: The criterion at some points, given what it was at the last ones accepted, if any.
        tolerance: The gap, in standard errors, at which to stop.
        screen: The value and the residuals alone, if they cost far less than the Jacobian.
        rough: Whether the criterion is a staircase, whose Jacobian is taken over many stairs.
    """

    local: Callable[[np.ndarray, Local | None], Local]
    region: Region
    tolerance: float
    screen: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    rough: bool = False
    most_steps: int = 200

    @np.errstate(all="ignore")  # A step that overflows is simply refused.
    def minimise(
        self,
        start: np.ndarray,
        steps: int | None = None,
        near: Local | None = None,
        report: Callable[[State], None] = lambda state: None,
    ) -> Solution:
        """Descend from `start` until the gap is within the tolerance, and take that last step.

        With `steps`, stop after that many, of which the last is a Newton step however long.
        """
        if steps is not None:
            self = dataclasses.replace(self, most_steps=max(steps - 1, 0))
        states = [self.init(start, near)]
        while not self.terminate(states[-1]):
            report(states[-1])
            states.append(self.step(states[-1]))
        end = states[-1]
        finish = (end.status == Status.CONVERGED) & (self._stride(end, end.newton) <= 1)
        if steps is not None:
            finish = np.isfinite(end.gap) & (steps > 0)
        coordinates = self._coordinates(end)
        last = coordinates.inside(lambda limits: self._newton(end, limits)[0], end.longest)
        point = np.where(finish[:, None], coordinates.moved(last), end.point)
        held = end.held & ((end.gap < 1) | finish)[:, None]  # not merely on its way there
        path = np.stack([np.column_stack([2 * s.local.value, s.point]) for s in states], 1)
        rest = end.local, end.gap, held, end.status, end.steps + finish, path
        return Solution(point, point - end.point, *rest)

    def init(self, point: np.ndarray, near: Local | None = None) -> State:
        """The state at the start."""
        local, (count, size) = self.local(point, near), point.shape
        state = State(
            point,
            local,
            by_factors=np.zeros(point.shape, bool),
            radius=100 * np.linalg.norm(linalg.zeroed(local.residual), axis=-1),
            scale=column_norms(linalg.zeroed(local.jacobian)),
            longest=np.full(point.shape, np.inf),
            fading=np.zeros(point.shape),
            secant=np.zeros((count, size, size)),
            augmented=np.zeros(count, bool),
            newton=0 * point,
            gap=np.full(count, np.nan),
            held=np.zeros((count, size + len(self.region.names)), bool),
            undefined=np.full(count, -np.inf),
            mark=np.asarray(local.value),
            steps=np.zeros(count, int),
            status=np.where(local.finite, Status.RUNNING, Status.NOT_FINITE),
        )
        return self._judged(state, np.zeros(count, bool), np.zeros(count, bool))

    def terminate(self, state: State) -> bool:
        """Whether every problem has ended."""
        return not (state.status == Status.RUNNING).any()

    def step(self, state: State) -> State:
        """Try one step for each problem that is running, and learn from how it turns out."""
        running, trial = state.status == Status.RUNNING, self._trial(state)
        lower, local = running & (trial.ratio > 1e-4), trial.local
        if self.screen is not None and lower.any():
            local = select(lower, self.local(trial.point, state.local), local)
        known = (running if self.screen is None else lower) & local.finite  # It has its Jacobian.
        reached = state._replace(point=trial.point, local=local)
        before, after = (self._coordinates(one).of(one.local) for one in (state, reached))
        # No derivative leads back from where a parameter has stopped mattering, as a log variance
        # has at minus a hundred. So a step may take away only part of each parameter's effect.
        loss = np.fmin(_loss(before, after), _loss(state.local, local))
        loss = np.where(known[:, None], np.nan_to_num(loss), 0)
        accepted = lower & local.finite & (loss < _COLLAPSE).all(-1)

        scale = np.maximum(state.scale / 2, column_norms(linalg.zeroed(after.jacobian)))
        learned = updated_secant(state.secant, trial.step, before, after)
        moved = select(accepted, reached._replace(scale=scale), state)._replace(
            **_trust(state, trial, accepted, loss),
            secant=select(known & (not self.rough), learned, state.secant),
            augmented=trial.augmented,
            undefined=np.where(local.finite, state.undefined, state.steps),
            steps=state.steps + 1,
        )
        # A staircase shows nothing over a part of a stair, nor any criterion within its rounding.
        least = 0.3 * np.minimum(state.gap, 1) if self.rough else 0.01 * self.tolerance
        stuck = ~accepted & (trial.errors < least)
        judged = self._judged(self._switched(moved, trial.by_factors), accepted, stuck)
        return select(running, judged, state)

    def _trial(self, state: State) -> _Trial:
        running, coordinates = state.status == Status.RUNNING, self._coordinates(state)
        here = coordinates.of(state.local)
        model = Quadratic.of(here.jacobian, state.scale)
        damping = model.damping(linalg.zeroed(here.residual), state.radius)
        secant = state.secant * state.augmented[:, None, None]

        def gain(residual: np.ndarray, step: np.ndarray, secant: np.ndarray = secant) -> np.ndarray:
            curvature = (step * apply(secant, step)).sum(-1) / 2
            return np.asarray(_fall(residual, apply(here.jacobian, step)) - curvature)

        def propose(residual: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            solve = functools.partial(model.step, residual, damping=damping, secant=secant)
            patient = functools.partial(_unhurried, solve, functools.partial(gain, residual))
            return coordinates.inside(
                lambda limits: patient(limits, state.fading) * wanted[:, None], state.longest
            )

        step = propose(here.residual, running)
        local, fall = self._tried(state, model, coordinates.moved(step))
        predicted = gain(here.residual, step)
        plain, second = (gain(here.residual, step, own * state.secant) for own in (0, 1))
        augmented = np.abs(fall - second) < np.abs(fall - plain)
        by_factors = coordinates.straighter(state.local, step, local.residual)
        # A straight step climbs the wall of a curved valley. The second-order correction adds what
        # the Jacobian did not predict to the residuals, and solves again.
        if (poor := running & (fall < 0.25 * predicted)).any():
            bent = propose(local.residual - apply(here.jacobian, step), poor)
            hope = fall + _fall(local.residual, apply(here.jacobian, bent - step))
            slight = _length(state, bent - step) < 0.75 * _length(state, step)
            if (poor := poor & slight & (hope > 0.5 * predicted)).any():
                other = bent, *self._tried(state, model, coordinates.moved(bent))
                step, local, fall = select(poor & (other[2] > fall), other, (step, local, fall))
        ratio = np.where(predicted > 0, np.nan_to_num(fall / predicted, nan=-np.inf), -np.inf)
        errors = np.linalg.norm(apply(model.precision(here.noise), step), axis=-1)
        shown = damping > 0, augmented, by_factors
        return _Trial(step, coordinates.moved(step), local, ratio, errors, *shown)

    def _tried(self, state: State, model: Quadratic, point: np.ndarray) -> tuple[Local, np.ndarray]:
        """The criterion at `point`, with the old Jacobian if there is a screen, and its fall."""
        if self.screen is None:
            trial = self.local(point, state.local)
        else:
            value, residual = self.screen(point)
            trial = state.local._replace(value=value, residual=residual)
        fall = state.local.value - trial.value
        if self.rough:  # Near the optimum the rest of the criterion changes only by its ripples.
            before, after = (apply(transpose(model.left), v.residual) for v in (state.local, trial))
            fall = np.where(state.gap < 3, _fall(before, after - before), fall)
        return trial, np.where(trial.finite, fall, np.nan)

    def _judged(self, state: State, accepted: np.ndarray, stuck: np.ndarray) -> State:
        """`state` with its Newton step and its status."""
        newton, held, gap = self._newton(state, self._coordinates(state).limits(1.0))
        # The last Newton step will shrink the gap by at least as much as the one before did.
        left = gap * np.minimum(gap / state.gap, 1)
        quick = accepted & (np.maximum(gap, self._stride(state, newton)) < 0.05)
        gap = np.where(quick & (left <= self.tolerance), left, gap)
        # A bound may only seem to bind, until a step toward it shows that factors are straighter.
        near = (gap <= self.tolerance) & (state.held | ~held).all(-1)
        due = (state.steps % _PATIENCE == 0) & (state.steps > 0)
        least = 0.005 * np.maximum(gap**2, 1) * linalg.diagonal(state.local.noise).mean(-1)
        stuck = stuck | (due & (state.mark - state.local.value < least))
        spent = state.steps >= self.most_steps
        edge = (stuck | spent) & (state.steps - state.undefined < 5)
        status = np.select(
            [state.status != Status.RUNNING, near, edge, stuck, spent],
            [state.status, Status.CONVERGED, Status.EDGE, Status.STALLED, Status.OUT_OF_STEPS],
        )
        mark = np.where(due, state.local.value, state.mark)
        return state._replace(newton=newton, gap=gap, held=held, mark=mark, status=status)

    def _coordinates(self, state: State) -> Coordinates:
        return Coordinates(self.region, state.point, state.by_factors)

    def _newton(self, state: State, limits: Limits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        local = self._coordinates(state).of(state.local)
        model = Quadratic.of(local.jacobian)
        step, held = model.step(local.residual, limits)
        gap = np.linalg.norm(apply(model.precision(local.noise), step), axis=-1)
        return step, held, np.where(local.finite, gap, np.nan)

    def _stride(self, state: State, step: np.ndarray) -> np.ndarray:
        """The most that any one parameter's move would shift the residuals, in standard errors.

        Along a flat direction the moves cancel, and a tiny part of a standard error is a leap.
        """
        effects = np.abs(step * self._coordinates(state).units) * column_norms(state.local.jacobian)
        return np.asarray(effects.max(-1) / np.sqrt(linalg.diagonal(state.local.noise).mean(-1)))

    def _switched(self, state: State, by_factors: np.ndarray) -> State:
        """`state` in other coordinates. A first move by factors is at most tenfold."""
        if not (changed := by_factors != state.by_factors).any():
            return state
        new = state._replace(by_factors=by_factors)
        return new._replace(
            scale=state.scale
            * np.abs(self._coordinates(new).units / self._coordinates(state).units),
            longest=np.where(changed, np.where(by_factors, np.log(10), np.inf), state.longest),
            fading=state.fading * ~changed,
            secant=state.secant * ~changed.any(-1)[:, None, None],
        )


def _trust(
    state: State, trial: _Trial, accepted: np.ndarray, loss: np.ndarray
) -> dict[str, np.ndarray]:
    """How far to trust the next step, after a `trial` that cost each parameter this `loss`."""
    length, sizes = _length(state, trial.step), np.abs(trial.step)
    grown = np.maximum(state.radius * np.where(trial.damped, 2, 1), 2 * length)
    radius = np.where(trial.ratio > 0.75, grown, state.radius)
    back = np.clip(1 / (2 - np.minimum(trial.ratio, 0)), 0.25, 0.5)  # to the foot of a parabola
    radius = np.where((trial.ratio < 0.25) | ~accepted, back * np.minimum(length, radius), radius)
    shorter = sizes * np.maximum(_COLLAPSE / 2 / loss, 0.03)
    longer = np.maximum(state.longest, 3 * sizes * accepted[:, None])
    longest = np.where((loss > _COLLAPSE / 2) & (sizes > 0), shorter, longer)
    # A parameter may have lost its effect through another's move, and must not be stuck for it.
    least = 1e-3 * np.minimum(radius, length)[:, None] * linalg.reciprocal(state.scale)
    fading = np.where((loss > _COLLAPSE / 6) & (sizes > 0), np.sign(trial.step), state.fading)
    return {"radius": radius, "longest": np.fmax(longest, least), "fading": fading}


def select(mask: np.ndarray, first: PyTree, second: PyTree) -> PyTree:
    """Problems of the pytree `first` where `mask` holds, and of `second` elsewhere."""
    if mask.all() or not mask.any():
        return first if mask.all() else second
    return jax.tree.map(
        lambda a, b: np.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


def _unhurried(
    solve: Callable[[Limits], tuple[np.ndarray, np.ndarray]],
    gain: Callable[[np.ndarray], np.ndarray],
    limits: Limits,
    fading: np.ndarray,
) -> np.ndarray:
    """The step, in which a parameter that is fading waits for the others unless it is needed.

    Far from the data, Gauss-Newton asks most of the parameters that matter least.
    """
    step = solve(limits)[0]
    least = (1 - _FAIR_PART) * np.abs(gain(step))
    for index in np.flatnonzero((fading * step > 0).any(0)):
        held = (fading * step > 0) & (np.arange(step.shape[1]) == index)
        lower, upper = (np.where(held, 0, end) for end in (limits.lower, limits.upper))
        other = solve(narrower := limits._replace(lower=lower, upper=upper))[0]
        waits = held.any(-1) & (gain(other) > least)
        step, limits = select(waits, (other, narrower), (step, limits))
    return step


def _fall(residual: np.ndarray, change: np.ndarray) -> np.ndarray:
    """How far half the sum of squares falls when `residual` changes so."""
    return np.asarray(-(change * (residual + change / 2)).sum(-1))


def _length(state: State, step: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(state.scale * step, axis=-1))


def _loss(before: Local, after: Local) -> np.ndarray:
    """The fall in the logarithm of each parameter's effect on the residuals."""
    return np.asarray(np.log(column_norms(before.jacobian) / column_norms(after.jacobian)))
