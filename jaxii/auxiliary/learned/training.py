"""Training a network to be the score, while moving toward the estimate.

Distances between parameter values are in the standard errors that one unit would give.
"""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxii._backend import compiling, parallel
from jaxii._backend.progress import Bar
from jaxii.auxiliary.learned import criterion
from jaxii.auxiliary.learned.inputs import Encoding
from jaxii.auxiliary.learned.network import Network
from jaxii.auxiliary.learned.pools import Neighbourhood, Pool
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.auxiliary.learned.survey import DISTANCE, Survey

_BEND = 0.12  # how far the mean of a step's two ends may lie from its middle
_REACH = 3.0  # steps, the longest move toward the data
# Long steps teach the features quickly. But they move a row with extreme covariates so far that
# its differences are no longer slopes, and so they shrink to this share.
_SHORT = 0.25
_ROUNDS, _HALFWAY, _LATE_MOVES, _MOST_WARM_UPS = 12, 6, (8, 10), 12
_COPIES = 2  # of the network. It is fixed, so that the result does not depend on the cores.
_POOL_BATCHES, _SURVEY_BATCHES = 50, 48
_LAST_POOLS, _STEPS_A_SURVEY = 8, 300  # for each of the last surveys: its pools, and training steps
# Moves toward the data are damped where a step's information is below these shares of the usual.
# Untrained features can lead far astray in a direction that they barely see.
_UNTRAINED_DAMPING, _DAMPING, _LAST_DAMPING = 1.0, 0.05, 0.005
_RATE = 0.013


@dataclasses.dataclass(frozen=True)
class Training:
    """A trained network, and how it went.

    Attributes:
        point: The parameters whose score it is.
        distances: Takes a change in the parameters there to one in a unit's standard errors.
        gain: The share by which the last half of the training cut the typical standard error.
        ranges: The least and the greatest value of each outcome in the last simulations.
    """

    network: Network
    point: np.ndarray
    distances: np.ndarray
    gain: float
    ranges: np.ndarray


class Trainer:
    """Holds what changes in training.

    Attributes:
        near: Its steps begin as `sizes`, which are one unit's standard errors, roughly.
        emphasis: The weight of each direction in the criterion.
        surveyed: The batches in a survey's pool, which are fewer if the training is short.
    """

    def __init__(
        self,
        sampler: Sampler,
        encoding: Encoding,
        covariates: np.ndarray,
        point: np.ndarray,
        sizes: np.ndarray,
        seed: int,
        bar: Bar,
    ):
        self.sampler, self.encoding, random = sampler, encoding, np.random.default_rng(seed)
        self.near = Neighbourhood(sampler, covariates, point, np.diag(DISTANCE * sizes), random)
        self.emphasis, self.surveyed, self.bar = np.ones(len(point)), _SURVEY_BATCHES, bar
        inputs = jax.eval_shape(encoding, *self.near.data[:3])[0].shape[-1]
        counts = len(sampler.names), covariates.shape[-1], len(point)
        self.network = Network(inputs, *counts, sampler.histories, random)

    def run(self, steps: int, moves: bool) -> Training:
        """Take about so many `steps` of training. Unless it `moves`, the point stays as it is."""
        self.surveyed = int(np.clip(steps // 36, 10, _SURVEY_BATCHES))
        pools = math.ceil(steps / _ROUNDS / _POOL_BATCHES)
        shares = np.linspace(0, 1, steps - steps % (_ROUNDS * pools), endpoint=False)
        rates = _RATE * np.minimum(shares * 30 + 0.02, 1) * (1 + np.cos(np.pi * shares)) / 2
        rates = rates.reshape(_ROUNDS, pools, -1)
        state = compiling.call(criterion.begin, self.network)
        # The descent compiles on another core during the warm-up.
        pool = self._pools(1, rates.shape[-1], 2)[0]
        arguments = self.network, state, pool, rates[0, 0], self.emphasis
        kernels = compiling.Kernels(compiling.stack([self.encoding]))
        kernels.compile(criterion.descend).ahead(*compiling.repeat(arguments, 1))
        self.bar.set_postfix_str("preparing to learn the score")
        self._warm_up(moves)
        for number in range(_ROUNDS):
            self.bar.set_postfix_str(f"learning the score, {number / _ROUNDS:.0%}", refresh=False)
            if 0 < number < _HALFWAY or (moves and number in _LATE_MOVES):
                self._follow(moves, rescales=number < _HALFWAY)
            if number == _HALFWAY:
                halfway = self.network
            for own in rates[number]:
                state = self._descend(state, own, _SHORT ** min(number / _HALFWAY, 1))
        self.bar.set_postfix_str("solving the last layer")
        return self._finish(halfway, max(steps // _STEPS_A_SURVEY, 2), moves)

    def _warm_up(self, moves: bool) -> None:
        """Find a point near the data and steps of the right length, with the untrained features."""
        for _ in range(_MOST_WARM_UPS):
            survey, blank = self._survey(self.network, self._fresh(2)), 0 * self.network.head
            outputs = survey.through(survey.improved(blank, 1e-3))
            left = self._move(outputs, _UNTRAINED_DAMPING) if moves else 0.0
            change = self._rescale(outputs)
            # A head with large weights that cancel would not survive the first steps of training.
            self._set_head(survey.improved(blank, 0.1) @ change)
            if left < 1 and np.abs(np.log(np.linalg.svd(change)[1])).max() < 0.3:
                break

    def _follow(self, moves: bool, rescales: bool) -> None:
        """Move the point toward the data, and size the steps, by what the network knows so far."""
        head, survey = self.network.head, self._survey(self.network, self._fresh(2))
        outputs = survey.through(survey.improved(head, 0.01))
        if moves:
            self._move(outputs, _DAMPING)
        if rescales:
            self._set_head(head @ self._rescale(outputs))

    def _descend(self, state: PyTree, rates: np.ndarray, share: float) -> PyTree:
        """Train copies of the network side by side, each on its own pool, and average them."""

        def copy(pool: Pool) -> tuple[Network, PyTree]:
            arguments = self.network, state, pool, rates, self.emphasis
            return compiling.call(criterion.descend, self.encoding, *arguments)

        def average(*each: np.ndarray) -> np.ndarray:
            return np.mean(each, 0).astype(each[0].dtype)

        copies = parallel.spread(copy, self._pools(_COPIES, len(rates), 2, share))
        self.network, averaged = jax.tree.map(average, *copies)
        return averaged

    def _finish(self, halfway: Network, count: int, moves: bool) -> Training:
        """Keep the better network, and solve its head on `count` surveys taken together.

        The head is then the score at the mean of their points. Each survey is taken at the
        estimate from those before it, which brings that mean to the estimate itself.
        """
        pools, found = self._fresh(_LAST_POOLS, _SHORT), []
        for network in (halfway, self.network):
            fitting, held = self._survey(network, pools[::2]), self._survey(network, pools[1::2])
            precision = held.through(fitting.best(network.head)).precision
            found.append((precision, network, Survey.joined([fitting, held])))
        most, self.network, survey = max(found, key=lambda one: one[0])
        near, points = self.near, [self.near.point]
        for _ in range(count - 1):
            if moves:
                move = survey.through(survey.best(self.network.head)).scoring_step(_LAST_DAMPING)
                target = np.mean(points, 0) + near.steps @ move / max(np.linalg.norm(move), 1)
                near.move(target - near.point)
            pools = self._fresh(_LAST_POOLS, _SHORT)
            survey = Survey.joined([survey, self._survey(self.network, pools)])
            points.append(near.point)
        self._set_head(survey.best(self.network.head))
        distances, gain = DISTANCE * np.linalg.inv(near.steps), 1 - np.exp(found[0][0] - most)
        return Training(self.network, np.mean(points, 0), distances, float(gain), _ranges(pools))

    def _set_head(self, head: np.ndarray) -> None:
        self.network = eqx.tree_at(lambda n: n.head, self.network, head.astype(np.float32))

    def _move(self, survey: Survey, damping: float) -> float:
        """Take a step of Fisher scoring toward the data, and return how many steps away they were.

        Where the model is wrong, the data's likelihood can curve twice as much as the information
        says. Whole moves then swing about its maximum, so those that are near go half way.
        """
        move = survey.scoring_step(damping)
        left = float(np.linalg.norm(move))
        share = 0.5 if left < 1 else _REACH / max(left, _REACH)
        self.near.move(share * self.near.steps @ move)
        return left

    def _rescale(self, survey: Survey) -> np.ndarray:
        """Make the steps equally long and their effects uncorrelated, by the matrix returned."""
        information, bends = survey.information / DISTANCE**2, survey.curvature / _BEND
        lengths, axes = np.linalg.eigh(
            information + np.diag((bends - np.diag(information)).clip(0))
        )
        change = self.near.turn(axes / np.sqrt(lengths.clip(1 / 6, 25)) @ axes.T)
        self.emphasis = 1 / np.diag(change.T @ information @ change).clip(0.1, 1)
        self.near.allot(self.emphasis)
        return change

    def _fresh(self, count: int, share: float = 1.0) -> list[Pool]:
        return self._pools(count, self.surveyed, 3, share)

    def _pools(self, count: int, batches: int, sides: int, share: float = 1.0) -> list[Pool]:
        before, pools = self.sampler.made, self.near.pools(count, batches, sides, share)
        self.bar.update(self.sampler.made - before)
        return pools

    def _survey(self, network: Network, pools: list[Pool]) -> Survey:
        measure = functools.partial(compiling.call, criterion.measure, self.encoding, network)
        parts = zip(*parallel.spread(measure, pools), strict=True)
        return Survey(*(np.array(part, float) for part in parts))


def _ranges(pools: list[Pool]) -> np.ndarray:
    """The least and the greatest value of each outcome."""
    seen = [np.where(pool.known[:, :, None, :, None], pool.outcomes, np.nan) for pool in pools]
    flat = np.reshape(seen, (-1, seen[0].shape[-1]))
    return np.stack([np.fmin.reduce(flat), np.fmax.reduce(flat)])
