"""The covariance of the statistics from each unit's influence on them, in the data."""

import dataclasses

import numpy as np

from jaxii._backend.random import sampling
from jaxii.estimators.indirect.evaluate.autodiff import FEW, Evaluator
from jaxii.estimators.indirect.plan import Stage
from jaxii.inference import covariance
from jaxii.numerics import linalg
from jaxii.numerics.linalg import sandwich

_HALF_CELLS = 50_000  # simulated cells in each half of the estimate of the units' mean influence


@dataclasses.dataclass(frozen=True)
class Variance:
    """Ω, the part of it due to simulation, and the statistics that do not repeat others.

    Attributes:
        influence: Each unit's contribution to the observed less the simulated statistics.
        deviations: Many simulated samples' statistics less their mean, if Ω is their spread.
    """

    omega: np.ndarray
    simulation_noise: np.ndarray
    kept: np.ndarray
    influence: np.ndarray | None = None
    deviations: np.ndarray | None = None


class Sandwich:
    """The plan's formula, on an evaluator's data sets.

    Attributes:
        bread: From an influence on the scores to one on the statistics.
        initial: The covariance of the observed statistics alone, covariates included.
    """

    def __init__(self, evaluator: Evaluator):
        self._evaluator, self._design = evaluator, evaluator.design
        slope, targets = linalg.zeroed(evaluator.observed.slope), self._design.data.targets
        rows = linalg.reciprocal(np.sqrt(np.abs(linalg.diagonal(slope))))
        self.bread = linalg.left_inverse(rows[..., None] * slope, 1e-15) * rows[..., None, :]
        if targets is None:
            omega = self.formula(evaluator.observed.influence)
        else:
            omega = np.tile(targets.cov, (len(slope), 1, 1))
        self.initial = Variance(omega, 0 * omega, self._kept(omega, None))

    @np.errstate(all="ignore")
    def formula(self, influence: np.ndarray) -> np.ndarray:
        """The covariance of statistics whose scores have this `influence`."""
        meat = covariance.meat(influence, self._design.plan.sandwich, self._design.groups)
        return sandwich(self.bread, meat)

    def at(self, free: np.ndarray, stage: Stage) -> Variance:
        """The covariance of the observed statistics less the mean of a stage's simulated ones.

        Each unit contributes its observed influence less its mean simulated one. That is right
        when the auxiliary model misses the conditional mean, and it carries the simulation noise
        of any kind of draws. The simulations are exact (λ = 0), so that statistics which repeat
        each other given the covariates are found to do so.
        """
        design, initial, count = self._design, self.initial, stage.simulations
        plan, random = design.plan, design.structural.traits.random
        if design.data.targets is not None:
            noise = 0 * initial.omega
            if random:
                each = self._evaluator.values(free, stage.smoothing, int(np.clip(count, FEW, 100)))
                noise = covariance.spread(each) / count
            return Variance(initial.omega + noise, noise, initial.kept)
        half = self._half(count)
        used = 2 * half if count >= 2 * half else half
        means = self._evaluator.influence(free, [range(half), range(half, 2 * half)][: 1 + random])
        apart = (means[-1] - means[0]) / 2  # pure simulation noise
        noise = self.formula(apart) * 2 * half / used
        influence = self._evaluator.observed.influence - means[0] - apart * (used > half)
        omega, influence = self.formula(influence), self.bread @ influence
        if not plan.sandwich.mean_corrected:
            plain = plan.sampling == "independent" and random
            noise = initial.omega / count if plain else noise * used / count
            return Variance(initial.omega + noise, noise, initial.kept, influence)
        kept = self._kept(omega, linalg.diagonal(initial.omega))
        if used < count:  # Scale, not subtract, the excess noise: Ω keeps its rank and its sign.
            whitened = linalg.diagonal(sandwich(linalg.whitener(omega, kept), noise))
            share = np.minimum(whitened.sum(-1) / np.maximum(kept.sum(-1), 1), 0.5)
            omega = omega * (1 - (1 - used / count) * share)[:, None, None]
        return Variance(omega, noise * used / count, kept, influence)

    def _half(self, count: int) -> int:
        """Half the simulations over which the units' influence is averaged."""
        design = self._design
        if design.plan.sampling == "sobol":  # Its points are balanced in aligned blocks.
            return min(count, sampling.BLOCK)
        half = min(count, 10 * int(np.clip(_HALF_CELLS // design.cells // 10, 1, 10)))
        if design.external:  # The fit's own simulations will do.
            return max(min(half, count // 2), 1)
        even = half == count and count % 2 == 0 and design.plan.sampling == "independent"
        return count // 2 if even else half

    def _kept(self, omega: np.ndarray, size: np.ndarray | None) -> np.ndarray:
        allowed = ~self._evaluator.pipelines.auxiliary.labels.redundant
        return linalg.independent(omega, linalg.by_precision(1e-11, 1e-5), allowed, size)
