"""What the network sees: outcomes and covariates in a form that has no units."""

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.frames.expressions import shifted
from jaxii.frames.table import check_varies
from jaxii.numerics import linalg
from jaxii.numerics.linalg import Numbers

_MOST_ATOMS, _ATOM_SHARE = 8, 0.005
_MEAN_CELLS, _FITTING_CELLS = 2_000_000, 100_000  # simulated, for cells' means and for regressions


class Scales(eqx.Module):
    """Standardises each outcome by the data's median and spread.

    Attributes:
        knee: For a positive and skewed outcome, the value above which it is taken in logs. Zero
            for any other.
    """

    knee: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    gates: tuple[int | None, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, sampler: Sampler) -> "Scales":
        """The scales of the observed data."""
        count, observed = len(sampler.names), sampler.observed()
        unit = cls(np.zeros(count), np.zeros(count), np.ones(count), sampler.gates)
        present, found = unit(np, observed, sampler.known())[1] > 0, []
        for place, name in enumerate(sampler.names):
            values, knee = observed[..., place][present[..., place]], 0.0
            check_varies(name, values)
            if values.min() >= 0 and len(np.unique(values)) > 2:
                least = np.quantile(values[values > 0], 0.01 if values.min() > 0 else 0.5) / 2
                logs = np.arcsinh(values / least)
                if _skewness(values) > max(2 * abs(_skewness(logs)), 1):
                    values, knee = logs, least
            low, centre, high = np.quantile(values, [0.05, 0.5, 0.95])
            found.append((knee, centre, (high - low) / 3.3 if high > low else values.std()))
        knees, centres, spreads = np.transpose(found)
        return cls(knees, centres, spreads, sampler.gates)

    def __call__(self, xp: ModuleType, outcomes: Numbers, known: Numbers) -> tuple[Array, Array]:
        """Standardised outcomes, which are zero where they are not seen, and whether they are."""
        seen = known & ~xp.isnan(outcomes)
        outcomes = xp.where(seen, outcomes, 0.0)
        gates = [1.0 if gate is None else outcomes[..., gate] for gate in self.gates]
        present = xp.stack([seen[..., place] * gate for place, gate in enumerate(gates)], -1)
        return self.standardised(xp, outcomes) * present, present

    def standardised(self, xp: ModuleType, outcomes: Numbers) -> Numbers:
        """Outcomes that are all seen."""
        logs = xp.arcsinh(outcomes / xp.where(self.knee > 0, self.knee, 1.0))
        return (xp.where(self.knee > 0, logs, outcomes) - self.centre) / self.spread


class Covariates(eqx.Module):
    """Turns what a simulator reads into uncorrelated columns of unit variance.

    Where an outcome's mean is not linear in those, its simulated mean in each cell joins them.
    That reaches the network whatever the simulator does with the data.

    Attributes:
        averaged: The places of such outcomes, whose means are those at `point`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    averaged: tuple[int, ...] = eqx.field(static=True)
    point: np.ndarray
    centre: np.ndarray
    whitener: np.ndarray

    @classmethod
    def of(cls, sampler: Sampler, scales: Scales, point: np.ndarray) -> "Covariates":
        """Those of the observed data."""
        named, used = sampler.covariates(), sampler.known().any(-1)
        columns = _stacked(sampler, list(named.values()))
        means, noise = _cell_means(sampler, scales, point)
        linear = np.column_stack([np.ones(used.sum()), columns[used]])
        left = means[used] - linear @ (linalg.left_inverse(linear) @ means[used])
        averaged = np.flatnonzero(np.square(left).mean(0) > 3 * noise + 1e-8)
        columns = np.concatenate([columns, means[..., averaged]], -1)[used]
        centre, covariance = columns.mean(0), np.atleast_2d(np.cov(columns.T))[: columns.shape[1]]
        kept = linalg.independent(covariance, 1e-10, np.ptp(columns, axis=0) > 0)
        whitener = np.zeros((len(centre), kept.sum()))
        whitener[kept] = np.linalg.inv(np.linalg.cholesky(covariance[kept][:, kept])).T
        return cls(tuple(named), tuple(averaged.tolist()), point, centre, whitener)

    def __call__(self, sampler: Sampler, scales: Scales) -> np.ndarray:
        """The columns for `sampler`'s data, which are zero in cells that cannot be simulated."""
        named, blank = sampler.covariates(), np.zeros(sampler.shape)
        columns = _stacked(sampler, [named.get(name, blank) for name in self.names])
        if self.averaged:
            means = _cell_means(sampler, scales, self.point)[0]
            columns = np.concatenate([columns, means[..., self.averaged]], -1)
        usable = sampler.structural.usable.reshape(*sampler.shape, 1)
        return np.where(usable, (columns - self.centre) @ self.whitener, 0).astype(np.float32)


class Encoding(eqx.Module):
    """Each outcome as a level, as a surprise, and as an indicator of each of its mass points.

    A surprise is the residual of a regression on the covariates, the outcomes before it and the
    last period's, so that the network need not find a small difference between large inputs.

    Attributes:
        slopes: Those regressions over their residuals' spread, without and with a last period.
        tails: How far out a surprise starts to grow as its logarithm.
        owners: The outcome to which each of the mass points, `atoms`, belongs.
    """

    scales: Scales
    slopes: np.ndarray
    tails: np.ndarray
    atoms: np.ndarray
    owners: tuple[int, ...] = eqx.field(static=True)
    histories: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        sampler: Sampler,
        scales: Scales,
        covariates: np.ndarray,
        point: np.ndarray,
        exact: bool,
    ) -> "Encoding":
        """The encoding that suits simulations at `point`. Only `exact` ones have mass points."""
        known, count = sampler.known(), len(sampler.names)
        samples = sampler.samples(point, 1, _affordable(sampler, _FITTING_CELLS, 1))
        samples = np.moveaxis(samples, 0, 1)
        levels, present = scales(np, samples, known[:, None])
        terms, later = _terms(np, levels, present, covariates[:, None], sampler.histories)
        slopes, tails = np.zeros((2, terms.shape[-1], count)), np.ones(count)
        for place in range(count):
            free = np.ones(terms.shape[-1], bool)
            free[place:count] = free[count + place : 2 * count] = False
            sizes = [np.ones(1)]
            for lagged in (0, 1):
                rows = (present[..., place] > 0) & (later[..., 0] == lagged)
                if rows.sum() > 5 * free.sum():
                    own = terms[rows][:: max(rows.sum() // _FITTING_CELLS, 1)]
                    slopes[lagged, :, place] = _surprise(own, place, free)
                    sizes.append(np.abs(own @ slopes[lagged, :, place]))
            tails[place] = np.clip(40 / max(np.quantile(np.concatenate(sizes), 0.9999), 1), 1, 12)
        observed, atoms = sampler.observed(), {}
        for place in range(count if exact else 0):
            simulated = samples[..., place][present[..., place] > 0]
            atoms[place] = _mass_points(observed[..., place][known[..., place]], simulated)
        owners = tuple(place for place, own in atoms.items() for _ in own)
        values = np.concatenate([[], *atoms.values()])
        return cls(scales, slopes, tails, values, owners, sampler.histories)

    def __call__(self, outcomes: Numbers, known: Numbers, covariates: Numbers) -> tuple[Array, ...]:
        """The inputs (surprises, their sizes and levels come first), and the cells with any."""
        levels, present = self.scales(jnp, outcomes, known)
        terms, later = _terms(jnp, levels, present, covariates, self.histories)
        surprises = terms @ self.slopes[0]
        if self.histories:
            surprises = jnp.where(later, terms @ self.slopes[1], surprises)
        # Only that difference needs float64, in which logarithms are slow.
        surprises, levels, present, tails = (
            jnp.asarray(part, jnp.float32) for part in (surprises, levels, present, self.tails)
        )
        surprises = tails * jnp.arcsinh(surprises * present / tails)
        owners = np.array(self.owners, int)
        atoms = jnp.isclose(outcomes[..., owners], self.atoms, 1e-6, 0) * present[..., owners]
        covariates = jnp.broadcast_to(covariates, (*levels.shape[:-1], covariates.shape[-1]))
        sizes = present * (jnp.log(0.3 + surprises**2) + 0.1)
        parts = surprises, sizes, 2 * jnp.arcsinh(levels / 2), present - 1, atoms, covariates
        inputs = jnp.concatenate([part.astype(jnp.float32) for part in parts], -1)
        return inputs, present.max(-1).astype(jnp.float32)


def _terms(
    xp: ModuleType, levels: Numbers, present: Numbers, covariates: Numbers, histories: bool
) -> tuple[Numbers, Numbers]:
    """The regressors of the surprises, and which cells follow a period with outcomes."""
    covariates = xp.broadcast_to(covariates, (*levels.shape[:-1], covariates.shape[-1]))
    now, ones = xp.concatenate([levels, present, covariates], -1), xp.ones_like(levels[..., :1])
    if not histories:
        return xp.concatenate([now, ones], -1), ones < 0
    before, later = (shifted(xp, part, 1, -now.ndim, 0.0) for part in (now, present))
    return xp.concatenate([now, before, ones], -1), later.max(-1, keepdims=True) > 0


def _surprise(terms: np.ndarray, place: int, free: np.ndarray) -> np.ndarray:
    """The combination of `terms` that is the one at `place` less its fit, over its spread."""
    sizes = np.abs(terms - np.median(terms, 0)).max(-1)
    # Rows far out get little weight, since the outcomes need have no variance.
    terms = terms / np.sqrt(1 + np.square(sizes / np.quantile(sizes, 0.99).clip(1)))[:, None]
    products, slopes = terms.T @ terms, np.zeros(terms.shape[-1])
    slopes[free] = -np.linalg.lstsq(products[free][:, free], products[free, place], 1e-10)[0]
    slopes[place] = 1
    spread = (terms @ slopes).std()
    return slopes / spread if spread > 1e-6 else 0 * slopes


def _mass_points(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """The commonest values of both. An outcome with two values needs no indicators."""
    values, counts = np.unique(observed, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: _MOST_ATOMS if len(values) > 2 else 0]
    shares = [np.isclose(simulated, values[place], 1e-6, 0).mean() for place in common]
    return np.sort(values[common][np.array(shares) > _ATOM_SHARE])


def _cell_means(sampler: Sampler, scales: Scales, point: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's mean outcomes over simulations, and their average variance as estimates."""
    count, known = _affordable(sampler, _MEAN_CELLS, 8), sampler.known()
    levels = 2 * np.arcsinh(scales(np, sampler.samples(point, 0, count), known)[0] / 2)
    return levels.mean(0), levels.var(0, ddof=1)[known.any(-1)].mean(0) / count


def _affordable(sampler: Sampler, cells: int, least: int) -> int:
    most = 400 if sampler.structural.runner is None else 50
    return int(np.clip(cells // np.prod(sampler.shape), least, most))


def _stacked(sampler: Sampler, columns: list[np.ndarray]) -> np.ndarray:
    return np.moveaxis(np.reshape(columns, (len(columns), *sampler.shape)), 0, -1)


def _skewness(values: np.ndarray) -> float:
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)
