"""Simulating units a step either side of a point in the parameters, in several directions.

A unit here is a row, a panel's unit, or a window of a long history.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxii._backend import parallel
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.auxiliary.learned.survey import DISTANCE
from jaxii.errors import ModelError, listing

_WINDOW = 100  # periods
_BATCH_CELLS, _FEWEST_UNITS = 2048, 2
_TRIALS = 1.5  # for each parameter, on average
_FEWEST_TRIALS = 4  # A variance needs several simulations of a unit, however few the parameters.
_EXTERNAL_SAMPLES = 8  # in a pool, for each side
_ATTEMPTS = 20


class Pool(NamedTuple):
    """Batches of units, which are on each field's first axis.

    Attributes:
        outcomes: Its axes are batch, period, trial, unit, side and outcome. A trial simulates one
            direction, with draws of its own that its sides share. The sides are ahead of the
            point, behind it and, for a survey, the point itself.
        averaging: Steps by trials. It turns the trials' differences into those of whole steps.
    """

    outcomes: np.ndarray
    averaging: np.ndarray
    observed: np.ndarray
    known: np.ndarray
    covariates: np.ndarray
    weights: np.ndarray


class Neighbourhood:
    """Where the score is being learned.

    Attributes:
        point: The parameters at the centre, and `last` those before its last move.
        steps: A column for each direction in which the score is learned.
        safe: The share of each step that can be taken without the model failing.
        directions: The step that each trial takes.
        units: How many a batch has.
    """

    def __init__(
        self,
        sampler: Sampler,
        covariates: np.ndarray,
        point: np.ndarray,
        steps: np.ndarray,
        random: np.random.Generator,
    ):
        self.sampler, self.random = sampler, random
        self.point, self.last, self.steps, self.safe = point, point, steps, np.ones(len(point))
        self.data = sampler.observed(), sampler.known(), covariates, sampler.weights
        self.windows, self.length = windows(self.data[1]), min(sampler.shape[0], _WINDOW)
        trials = max(math.ceil(_TRIALS * len(point)), _FEWEST_TRIALS)
        self.directions = np.arange(trials) % len(point)
        self.units = max(_BATCH_CELLS // (2 * min(trials, 18) * self.length), _FEWEST_UNITS)

    def move(self, change: np.ndarray) -> None:
        """Move the centre. Steps need room, so it stays a standard error or two from a bound."""
        lower, upper = self.sampler.structural.space.bounds
        errors = np.linalg.norm(self.steps, axis=1) / DISTANCE / math.sqrt(len(self.windows))
        below, above = (
            np.maximum(np.minimum(0.6 * room, room - 1.5 * errors), 0)
            for room in (self.point - lower, upper - self.point)
        )
        step, region = np.clip(change, -below, above), self.sampler.structural.space.region
        self.last, self.point = self.point, region.moved(self.point, step, 0.6)

    def turn(self, change: np.ndarray) -> np.ndarray:
        """Multiply the steps by `change`, as far as the bounds allow. Returns the matrix used."""
        change = change * self._room(self.steps @ change)
        self.steps, self.safe = self.steps @ change, np.minimum(2 * self.safe, 1)
        return change

    def _room(self, steps: np.ndarray) -> np.ndarray:
        """The share of each step that keeps well within the bounds."""
        share = self.sampler.structural.space.region.share
        return np.array([min(share(self.point, way, 0.5) for way in (s, -s)) for s in steps.T])

    def allot(self, noise: np.ndarray) -> None:
        """Give each step one trial, and each spare trial to the step whose `noise` is greatest."""
        counts = np.ones(len(noise), int)
        for _ in range(len(self.directions) - len(noise)):
            counts[np.argmax(noise / counts)] += 1
        self.directions = np.repeat(np.arange(len(noise)), counts)

    def pools(self, count: int, batches: int, sides: int, share: float = 1.0) -> list[Pool]:
        """So many independent pools, simulated that `share` of a step from the centre.

        Where the model fails, the step is cut and the centre goes back toward `last`.
        """
        for _ in range(_ATTEMPTS):
            shares = np.minimum(share, np.minimum(self.safe, self._room(self.steps)))
            pools, failed = self._attempt(count, batches, sides, shares)
            if not len(failed):
                return pools
            self.safe[failed] = shares[failed] / 2
            self.point = (self.point + self.last) / 2
        at = zip(self.sampler.structural.space.free_labels, self.point, strict=True)
        raise ModelError(
            f"The simulator returns NaN or infinity near {listing(f'{k}={v:.4g}' for k, v in at)}, "
            "where the score is to be learned. Bound the parameters with jaxii.Param."
        )

    def _attempt(
        self, count: int, batches: int, sides: int, shares: np.ndarray
    ) -> tuple[list[Pool], np.ndarray]:
        """The pools, and the directions in which the model failed."""
        sampler, total, available = self.sampler, batches * self.units, len(self.windows)
        external, samples = sampler.structural.runner is not None, count * total / available
        if external:  # Its simulations are dear, and serve again.
            samples = min(samples, count * math.ceil(_EXTERNAL_SAMPLES / len(self.directions)))
        # The pools take the units in turn, so that together they see each about equally often.
        places, samples = (
            np.arange(count * total).reshape(count, batches, 1, -1),
            math.ceil(samples),
        )
        chosen = self.random.permutation(self.windows)[places % available]
        cells = chosen[..., 0] + np.arange(self.length)[:, None], chosen[..., 1]
        picks = places // max(available, math.ceil(count * total / samples)), *cells

        def trial(job: tuple[int, int]) -> tuple[np.ndarray, bool]:
            direction, seed = job
            ends = np.outer((1, -1, 0)[:sides], shares[direction] * self.steps[:, direction])
            made = sampler.simulate(self.point + ends, seed, samples)
            return made[picks], self._failed(made)

        jobs = [(int(one), int(self.random.integers(2**62))) for one in self.directions]
        # A user's plain Python need not be safe on threads.
        outcomes, failed = zip(*(map if external else parallel.spread)(trial, jobs), strict=True)
        sampler.made += len(jobs) * sides * samples
        own = self.directions == np.arange(len(shares))[:, None]
        averaging = (own / (own.sum(1) * shares)[:, None]).astype(np.float32)
        averaging = np.broadcast_to(averaging, (count, batches, *own.shape))
        parts = np.stack(outcomes, 3), averaging, *(part[cells] for part in self.data)
        return [Pool(*one) for one in zip(*parts, strict=True)], self.directions[list(failed)]

    def _failed(self, samples: np.ndarray) -> bool:
        """Whether an outcome that should be there is not a number."""
        known = self.data[1][:, :, None]
        lost = ~(np.abs(samples) < 1e30) & known
        for place, gate in enumerate(self.sampler.gates):
            if gate is not None:
                lost[..., place] &= samples[..., gate] > 0
        if self.sampler.structural.traits.weighted:  # A row that is NaN was not sampled.
            return bool(np.isinf(samples).any() or (lost == known).all((0, 1, 2, 4)).any())
        return bool(lost.any())


def windows(known: np.ndarray) -> np.ndarray:
    """The first period and the unit of each window that has an outcome."""
    periods, length = len(known), min(len(known), _WINDOW)
    starts = np.linspace(0, periods - length, math.ceil(periods / length)).round().astype(int)
    used = np.stack([known[start : start + length].any((0, 2)) for start in starts])
    places, units = np.nonzero(used)
    return np.column_stack([starts[places], units])
