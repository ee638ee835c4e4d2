"""The three metrics as least squares problems, and the covariances that weight them."""

import dataclasses

import numpy as np
import pandas as pd

from jaxii._backend.random import sampling
from jaxii.auxiliary.base import Labels
from jaxii.errors import OptionError
from jaxii.estimators.indirect.design import Design
from jaxii.estimators.indirect.engine import Binding, Engine
from jaxii.estimators.indirect.options import Stage, Weighting
from jaxii.inference import covariance
from jaxii.numerics import linalg
from jaxii.numerics.linalg import apply, sandwich, transpose
from jaxii.solvers.gauss_newton import Local

_HALF_CELLS = 50_000  # simulated cells in each half of the estimate of the units' mean influence
_SPREAD_CELLS = 50_000_000
_SPREAD = 500  # the fewest simulations for covariance="simulation"


@dataclasses.dataclass(frozen=True)
class Variance:
    """Ω, the part of it due to simulation, and the statistics that do not repeat others.

    Attributes:
        influence: Each unit's contribution to the observed less the simulated statistics.
    """

    omega: np.ndarray
    simulation_noise: np.ndarray
    kept: np.ndarray
    influence: np.ndarray | None = None


class Criterion:
    """A metric on an engine's data sets. It starts with weights that need no estimate.

    Attributes:
        initial: The covariance of the observed statistics alone, covariates included.
        factor: R, where the weighting matrix is R'R.
    """

    def __init__(self, engine: Engine, labels: Labels):
        self.engine, self.design, self.options = engine, engine.design, engine.design.estimator
        self.target, self._redundant = engine.observed.target, labels.redundant
        self.basis, self.offset = labels.basis, labels.offset
        if self.options.metric == "lm":  # Scores transform inversely to parameters.
            self.basis, self.offset = transpose(np.linalg.inv(labels.basis)), 0 * labels.offset
        self._bread = _inverse(engine.observed.slope)
        if (targets := self.design.data.targets) is None:
            omega = self.meat(engine.observed.influence)
        else:
            omega = np.tile(targets.cov, (len(self.target), 1, 1))
        self.initial = Variance(omega, 0 * omega, self._kept(omega, None))
        if self.options.metric == "lr":
            self._top, _, hessian = engine.likelihood(engine.observed.beta)
            self._factor, self._inverse_factor, _ = linalg.square_root(-hessian)
        self.reweigh(self.initial)

    @property
    def adaptive(self) -> bool:
        """Whether the weights depend on an estimate, and matter."""
        named = self.options.weighted("optimal") or self.options.weighted("diagonal")
        return named and not self.likelihood and len(self.design.names) > len(self.design.start)

    def reweigh(self, variance: Variance, weighting: str | None = None) -> None:
        """Take the weights from `variance`. A `weighting` overrides the user's, and the metric."""
        self.variance = variance
        self.likelihood = self.options.metric == "lr" and weighting is None
        self._last: tuple[Binding, Local] | None = None
        chosen = weighting or self.options.weighting
        name, targets = chosen if isinstance(chosen, str) else "given", self.design.data.targets
        if targets is not None and name == "diagonal":  # Weights as papers state them.
            variance = self.initial
        if self.likelihood:
            self.factor = self._factor
        elif name == "optimal":
            self.factor = linalg.whitener(variance.omega, variance.kept)
        elif name == "diagonal":
            own, whole = (
                linalg.diagonal(sandwich(self.basis, v.omega)) for v in (variance, self.initial)
            )
            moving = own > linalg.by_precision(1e-10, 1e-5) * whole
            self.factor = np.sqrt(linalg.reciprocal(own) * moving)[..., None] * self.basis
        else:
            self.factor = _given_factor(chosen, self.design.names) @ self.basis

    def local(self, free: np.ndarray, stage: Stage) -> Local:
        """Half the criterion at `free`, as a least squares problem."""
        binding = self.engine.binding(free, stage.smoothing, stage.simulations, self.options.pooled)
        last = self._last
        if last is None or last[0] is not binding:
            last = self._last = binding, self._local(binding)
        return last[1]

    def residuals(self, free: np.ndarray, stage: Stage) -> np.ndarray:
        """Those of `local`, at less cost since no derivative is taken. Not for the LR metric."""
        each = self.engine.evaluate(free, stage.smoothing, stage.simulations, self.options.pooled)
        return apply(self.factor, each.mean(1) - self.target)

    @np.errstate(all="ignore")
    def _local(self, binding: Binding) -> Local:
        factor = self.factor
        if self.likelihood:
            value, gradient, hessian = self.engine.likelihood(binding.mean)
            here, inverse, concave = linalg.square_root(-hessian)
            # Far from the data the likelihood need not be concave. At their fit it is.
            factor = np.where(concave[:, None, None], here, factor)
            inverse = np.where(concave[:, None, None], inverse, self._inverse_factor)
            value, residual = self._top - value, -apply(inverse, gradient)
        else:
            residual = apply(factor, binding.mean - self.target)
            value = np.square(residual).sum(-1) / 2
        noise = sandwich(factor, self.variance.omega)
        return Local(value, residual, factor @ binding.jacobian, noise, binding)

    def variance_at(self, free: np.ndarray, count: int, diagnose: bool = False) -> Variance:
        """The covariance of the observed statistics less the mean of `count` simulated ones.

        Each unit contributes its observed influence less its mean simulated one. That is right
        when the auxiliary model misses the conditional mean, and it carries the simulation noise
        of any kind of draws. The simulations are exact (λ = 0), so that statistics which repeat
        each other given the covariates are found to do so. Without `diagnose`, Ω is the same but
        its part due to simulation may be left at zero.
        """
        spec, observed = self.design.covariance, self.engine.observed.influence
        random = self.design.structural.traits.random
        if self.design.data.targets is not None:
            return self._with_targets(free, count)
        half = min(count, 10 * int(np.clip(_HALF_CELLS // self.design.cells // 10, 1, 10)))
        if self.options.sampling == "sobol":  # Its points are balanced in aligned blocks.
            half = min(count, sampling.BLOCK)
        if self.design.external:  # The fit's own simulations will do.
            half = max(min(half, count // 2), 1)
        elif half == count and count % 2 == 0 and self.options.sampling == "independent":
            half = count // 2
        used = 2 * half if count >= 2 * half else half
        halves = [range(half if random else 1)]
        if random and (diagnose or half < count or not spec.mean_corrected):
            halves.append(range(half, 2 * half))
        means = self.engine.influence(free, 0.0, halves)
        # The difference between two halves is pure simulation noise.
        apart = (means[-1] - means[0]) / 2
        noise = self.meat(apart) * 2 * half / used
        influence = observed - means[0] - apart if used > half else observed - means[0]
        omega = self.meat(influence)
        if not spec.mean_corrected:
            plain = self.options.sampling == "independent"
            noise = self.initial.omega / count if plain and random else noise * used / count
            return Variance(self.initial.omega + noise, noise, self.initial.kept)
        kept = self._kept(omega, linalg.diagonal(self.initial.omega))
        if spec.kind == "simulation":
            draws = max(_SPREAD, 25 * len(self.design.names))
            spread = covariance.spread(self.engine.values(free, 0.0, draws, False))
            return Variance(spread * (1 + 1 / count), spread / count, kept)
        if used < count:  # Scale, not subtract, the excess noise: Ω keeps its rank and its sign.
            whitened = linalg.diagonal(sandwich(linalg.whitener(omega, kept), noise))
            share = np.minimum(whitened.sum(-1) / np.maximum(kept.sum(-1), 1), 0.5)
            omega = omega * (1 - (1 - used / count) * share)[:, None, None]
        return Variance(
            omega, noise * used / count, kept, self._bread @ influence if diagnose else None
        )

    def departures(self, free: np.ndarray, numbers: range) -> np.ndarray:
        """Each unit's influence on the statistics in some simulations, less that in the data."""
        # The first is left out, since with S = 1 it is also the mean that the data's are less.
        each = self.engine.influence(free, 0.0, [range(s + 1, s + 2) for s in numbers])
        return self._bread @ (each - self.engine.observed.influence)

    def _with_targets(self, free: np.ndarray, count: int) -> Variance:
        """The stated covariance, and the noise in a mean of `count` simulations."""
        noise = 0 * self.initial.omega
        if self.design.structural.traits.random:
            smoothing = self.design.stages[-1].smoothing
            each = self.engine.values(free, smoothing, int(np.clip(count, 20, 100)), False)
            noise = covariance.spread(each) / count
        return Variance(self.initial.omega + noise, noise, self.initial.kept)

    def meat(self, influence: np.ndarray) -> np.ndarray:
        """The formula: the covariance of statistics whose scores have this `influence`."""
        with np.errstate(all="ignore"):
            meat = covariance.meat(influence, self.design.covariance, self.design.groups)
            return sandwich(self._bread, meat)

    def _kept(self, omega: np.ndarray, size: np.ndarray | None) -> np.ndarray:
        return linalg.independent(omega, linalg.by_precision(1e-11, 1e-5), ~self._redundant, size)


def spread_count(design: Design) -> int:
    """How many simulations a check of the covariance takes. Large samples make do with fewer."""
    most = _SPREAD if design.mimics else 200  # Otherwise each is a data set to be fitted.
    affordable = int(np.clip(_SPREAD_CELLS // design.cells, 200, most))
    return max(affordable, 25 * len(design.names))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    rows = linalg.reciprocal(np.sqrt(np.abs(linalg.tamed(linalg.diagonal(matrix)))))
    return linalg.left_inverse(rows[..., None] * linalg.tamed(matrix), 1e-15) * rows[..., None, :]


def _given_factor(weighting: Weighting, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(weighting, str):
        return np.eye(len(names))
    if isinstance(weighting, pd.DataFrame) and {*weighting.index} == {*weighting} == {*names}:
        weighting = weighting.loc[list(names), list(names)]
    try:
        matrix = np.asarray(weighting, float)
    except (TypeError, ValueError) as error:
        raise OptionError(f"weighting must be a name or a matrix, not {weighting!r}.") from error
    if matrix.shape != (len(names), len(names)):
        raise OptionError(
            f"The weighting matrix has shape {matrix.shape}, but there are {len(names)} "
            f"statistics: {', '.join(names)}."
        )
    factor = linalg.square_root(matrix)[0]
    size = np.sqrt(np.abs(np.diag(matrix)))
    if not (
        size.any() and (np.abs(factor.T @ factor - matrix) <= 1e-6 * np.outer(size, size)).all()
    ):
        raise OptionError(
            "The weighting matrix must be finite, symmetric and positive semidefinite."
        )
    return factor
