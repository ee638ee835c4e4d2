"""Training a network to be the score, while moving toward the estimate.

A unit here is a row, a panel's unit, or a window of a long history. Distances between parameter
values are in the standard errors that one such unit would give.
"""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import numpy as np

from jaxii._backend import compiling, parallel
from jaxii._backend.progress import Bar
from jaxii.auxiliary.learned import criterion
from jaxii.auxiliary.learned.criterion import DISTANCE, Pool, Survey
from jaxii.auxiliary.learned.inputs import Encoding
from jaxii.auxiliary.learned.network import Network
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.errors import ModelError, listing

WINDOW = 100  # periods
_BEND = 0.12  # how far the mean of a step's two ends may lie from its middle
_REACH = 3.0  # steps, the longest move toward the data
_ROUNDS, _RESCALING, _LATE_MOVES, _MOST_WARM_UPS = 12, 6, (7, 8, 9, 10), 12
_BATCH_CELLS, _POOL_BATCHES, _SURVEY_BATCHES = 2048, 200, 48
_EXTERNAL_SAMPLES = 16  # in a pool, for each side of θ
_RATE = 0.01
_CAUTIONS = (1.0, 0.1, 0.01, 1e-3, 1e-4)


@dataclasses.dataclass(frozen=True)
class Training:
    """A trained network, and how it went.

    Attributes:
        point: The parameters near which it was last trained.
        distances: Takes a change in the parameters there to one in a unit's standard errors.
        gain: The share by which the last half of the training cut the typical standard error.
        ranges: The least and the greatest value of each outcome in the last simulations.
    """

    network: Network
    point: np.ndarray
    distances: np.ndarray
    gain: float
    ranges: np.ndarray


def count_units(sampler: Sampler) -> int:
    """How many units the data have."""
    return len(_windows(sampler.known()))


class Trainer:
    """Holds what changes in training.

    Attributes:
        point: The parameters at which the score is being learned, and `last` those before them.
        steps: A column for each direction in which it is learned. They begin as `sizes`, which
            are one unit's standard errors, roughly.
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
    ):
        self.sampler, self.encoding, self.point, self.last = sampler, encoding, point, point
        self.steps, self.random = np.diag(DISTANCE * sizes), np.random.default_rng(seed)
        self.emphasis, self.surveyed = np.ones(len(point)), _SURVEY_BATCHES
        self.data = sampler.observed(), sampler.known(), covariates, sampler.weights
        self.windows, self.length = _windows(self.data[1]), min(sampler.shape[0], WINDOW)
        # A variance needs several simulations of a unit, however few the parameters.
        self.directions = np.tile(np.arange(len(point)), 2 if len(point) < 3 else 1)
        self.batch = max(_BATCH_CELLS // (2 * min(len(self.directions), 12) * self.length), 2)
        inputs = jax.eval_shape(encoding, *self.data[:3])[0].shape[-1]
        counts = len(sampler.names), covariates.shape[-1], len(point)
        self.network = Network(inputs, *counts, sampler.histories, self.random)

    def run(self, steps: int, moves: bool, bar: Bar) -> Training:
        """Take about so many `steps` of training. Unless it `moves`, the point stays as it is."""
        self.surveyed = 2 * int(np.clip(steps // 72, 5, _SURVEY_BATCHES // 2))
        pools = math.ceil(steps / _ROUNDS / _POOL_BATCHES)
        shares = np.linspace(0, 1, steps - steps % (_ROUNDS * pools), endpoint=False)
        rates = _RATE * np.minimum(shares * 30 + 0.02, 1) * (1 + np.cos(np.pi * shares)) / 2
        rates, state = (
            rates.reshape(_ROUNDS, pools, -1),
            compiling.call(criterion.begin, self.network),
        )
        # The descent compiles on another core during the warm-up.
        arguments = self.network, state, self._pool(rates.shape[-1], 2), rates[0, 0], self.emphasis
        kernels = compiling.Kernels(compiling.stack([self.encoding]))
        kernels.compile(criterion.descend).ahead(*compiling.repeat(arguments, 1))
        bar.set_postfix_str("preparing to learn the score")
        self._warm_up(moves)
        for number in range(_ROUNDS):
            bar.set_postfix_str(f"learning the score, {number / _ROUNDS:.0%}", refresh=False)
            if 0 < number < _RESCALING or (moves and number in _LATE_MOVES):
                head, survey = self.network.head, self._survey(self._fresh(2))
                outputs = survey.through(survey.improved(head, 0.01))
                if moves:
                    self._move(outputs, damped=True)
                if number < _RESCALING:
                    self._set_head(head @ self._rescale(outputs))
            if number == _RESCALING:
                halfway = self.network
            for own in rates[number]:
                made, pool = self.sampler.made, self._pool(len(own), 2)
                self.network, state = compiling.call(
                    criterion.descend, self.encoding, self.network, state, pool, own, self.emphasis
                )
                bar.update(self.sampler.made - made)
        return self._best([halfway, self.network])

    def _warm_up(self, moves: bool) -> None:
        """Find a point near the data and steps of the right length, with the untrained features."""
        for _ in range(_MOST_WARM_UPS):
            survey, blank = self._survey(self._fresh(2)), 0 * self.network.head
            outputs = survey.through(survey.improved(blank, 1e-3))
            left = self._move(outputs, damped=False) if moves else 0.0
            change = self._rescale(outputs)
            # A head with large weights that cancel would not survive the first steps of training.
            self._set_head(survey.improved(blank, 0.1) @ change)
            if left < 1 and np.abs(np.log(np.linalg.svd(change)[1])).max() < 0.3:
                break

    def _best(self, networks: list[Network]) -> Training:
        """The network and the head with the most information on fresh simulations."""
        # A step moves a row with extreme covariates very far, so the last ones are shorter.
        distances, self.steps = DISTANCE * np.linalg.inv(self.steps), self.steps / 2
        fitting, held = self._fresh(12), self._fresh(4)
        found = []
        for self.network in networks:
            survey, fresh = self._survey(fitting), self._survey(held)
            trained = np.asarray(self.network.head, float) / 2
            heads = [trained, *(survey.improved(trained, caution) for caution in _CAUTIONS)]
            sizes = [fresh.through(head).precision for head in heads]
            self._set_head(2 * heads[int(np.argmax(sizes))])
            found.append((max(sizes), self.network))
        seen = [np.where(pool.known[:, :, None, None], pool.outcomes, np.nan) for pool in held]
        flat = np.reshape(seen, (-1, len(self.sampler.names)))
        ranges = np.stack([np.fmin.reduce(flat), np.fmax.reduce(flat)])
        most, best = max(found, key=lambda pair: pair[0])
        gain = 1 - np.exp(found[0][0] - most)
        return Training(best, self.point, distances, float(gain), ranges)

    def _set_head(self, head: np.ndarray) -> None:
        self.network = eqx.tree_at(lambda n: n.head, self.network, head.astype(np.float32))

    def _move(self, survey: Survey, damped: bool) -> float:
        """Take a step of Fisher scoring toward the data, and return how many steps away they were.

        Where the model is wrong, the data's likelihood can curve twice as much as the information
        says. Whole moves then swing about its maximum, so `damped` ones that are near go half way.
        """
        slopes, size = survey.shifts.mean(0), len(self.point)
        move = np.linalg.solve(
            slopes @ slopes.T + 0.05 * DISTANCE**2 * np.eye(size), slopes @ survey.gap
        )
        left = float(np.linalg.norm(move))
        share = 0.5 if damped and left < 1 else _REACH / max(left, _REACH)
        lower, upper = self.sampler.structural.space.bounds
        # Steps need room, so the point stays a standard error or two from a bound.
        margin = 1.5 * np.linalg.norm(self.steps, axis=1) / DISTANCE / math.sqrt(len(self.windows))
        below, above = (
            np.maximum(np.minimum(0.6 * room, room - margin), 0)
            for room in (self.point - lower, upper - self.point)
        )
        move = np.clip(share * self.steps @ move, -below, above)
        self.last, self.point = self.point, self.point + move
        return left

    def _rescale(self, survey: Survey) -> np.ndarray:
        """Make the steps equally long and their effects uncorrelated, by the matrix returned."""
        information = survey.information / DISTANCE**2
        bends = np.sqrt((survey.bends[0] * survey.bends[1]).sum(-1).clip(0)) / _BEND
        lengths, axes = np.linalg.eigh(
            information + np.diag((bends - np.diag(information)).clip(0))
        )
        change = axes / np.sqrt(lengths.clip(1 / 6, 25)) @ axes.T
        change = change * self._room(self.steps @ change)
        self.steps = self.steps @ change
        self.emphasis = 1 / np.diag(change.T @ information @ change).clip(0.1, 1)
        return change

    def _room(self, steps: np.ndarray) -> np.ndarray:
        """The share of each step that keeps well within the bounds."""
        lower, upper = self.sampler.structural.space.bounds
        room = np.minimum(self.point - lower, upper - self.point)
        return 1 / np.maximum((np.abs(steps) / (0.5 * room[:, None])).max(0), 1)

    def _pool(self, batches: int, sides: int) -> Pool:
        sampler, total = self.sampler, batches * self.batch
        self.steps = self.steps * self._room(self.steps)
        count = math.ceil(total / len(self.windows))
        if sampler.structural.runner is not None:  # Its simulations are dear, and serve again.
            count = min(count, math.ceil(_EXTERNAL_SAMPLES / len(self.directions)))
        places = np.arange(total).reshape(batches, 1, -1)
        starts, units = np.moveaxis(
            self.random.permutation(self.windows)[places % len(self.windows)], -1, 0
        )
        cells = starts + np.arange(self.length)[:, None], units
        picks = (places // len(self.windows) % count, *cells)
        outcomes = [self._sides(direction, sides, count, picks) for direction in self.directions]
        return Pool(np.stack(outcomes, 2), *(part[cells] for part in self.data))

    def _sides(
        self, direction: int, sides: int, count: int, picks: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """Units simulated either side of the point. Where the model fails, the step is cut."""
        seed, known = int(self.random.integers(2**62)), self.data[1]
        for _ in range(20):
            ends = [self.point + sign * self.steps[:, direction] for sign in (1, -1, 0)[:sides]]
            samples = [self.sampler.simulate(end, seed, count) for end in ends]
            if all(self._defined(one, known) for one in samples):
                return np.stack([one[picks] for one in samples], 2)
            self.steps[:, direction] /= 2
            self.point = (self.point + self.last) / 2
        at = zip(self.sampler.structural.space.free_labels, self.point, strict=True)
        raise ModelError(
            f"The simulator returns NaN or infinity near {listing(f'{k}={v:.4g}' for k, v in at)}, "
            "where the score is to be learned. Bound the parameters with jaxii.Param."
        )

    def _defined(self, samples: np.ndarray, known: np.ndarray) -> bool:
        lost = ~(np.abs(samples) < 1e30) & known
        for place, gate in enumerate(self.sampler.gates):
            if gate is not None:
                lost[..., place] &= samples[..., gate] > 0
        if self.sampler.structural.traits.weighted:  # A row that is NaN was not sampled.
            return not np.isinf(samples).any() and lost.sum() < len(samples) * known.sum()
        return not lost.any()

    def _fresh(self, count: int) -> list[Pool]:
        return [self._pool(self.surveyed, 3) for _ in range(count)]

    def _survey(self, pools: list[Pool]) -> Survey:
        measure = functools.partial(compiling.call, criterion.measure, self.encoding, self.network)
        parts = zip(*parallel.spread(measure, pools), strict=True)
        shifts, bends, covariance, gap = (np.mean(part, 0, float) for part in parts)
        by_direction = (2, -1, len(self.point), shifts.shape[-1])
        return Survey(
            shifts.reshape(by_direction).mean(1),
            bends.reshape(by_direction).mean(1),
            covariance,
            gap,
        )


def _windows(known: np.ndarray) -> np.ndarray:
    """The first period and the unit of each window that has an outcome."""
    periods, length = len(known), min(len(known), WINDOW)
    starts = np.linspace(0, periods - length, math.ceil(periods / length)).round().astype(int)
    used = np.stack([known[start : start + length].any((0, 2)) for start in starts])
    places, units = np.nonzero(used)
    return np.column_stack([starts[places], units])
