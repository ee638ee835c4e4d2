"""Holding the sandwich formula against simulated samples, whose true spread can be seen.

The formula takes a statistic's derivative in the row weights for its influence function, and the
units for independent. On simulations both can be tested: the formula, applied to each simulated
sample, should give the covariance that the statistics have across them.
"""

import statistics

import numpy as np

from jaxii.inference import covariance
from jaxii.numerics import linalg
from jaxii.numerics.linalg import diagonal, sandwich, transpose

_NEGLIGIBLE = 0.1  # a difference in log variance, at which a 95% interval covers 94%
_ERRATIC = 0.3  # the standard deviation of the formula's log variance: 22 degrees of freedom
_UNLIKE = 4.0  # of those standard deviations, beyond which the data are not the model's
_PER_TERM = 20  # the fewest simulations for each curved term of a regression
_TAIL = 10  # simulations beyond the last quantile of J that is read off directly


def log_variances(directions: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The log variance along each row of `directions`."""
    with np.errstate(all="ignore"):
        return np.log(diagonal(sandwich(directions, covariances)))


def differ(first: np.ndarray, second: np.ndarray, error: np.ndarray, critical: float) -> np.ndarray:
    """Whether two sets of log variances differ anywhere by more than chance and than matters.

    `critical` is in standard errors, for two variances. With more it rises, so that a false alarm
    is no likelier.
    """
    normal = statistics.NormalDist()
    critical = -normal.inv_cdf(normal.cdf(-critical) * min(2 / first.shape[-1], 1))
    with np.errstate(invalid="ignore"):
        return np.asarray(
            (np.abs(first - second) > np.maximum(critical * error, _NEGLIGIBLE)).any(-1)
        )


def formula_noise(influence: np.ndarray, groups: int, most: float = _ERRATIC**2) -> np.ndarray:
    """The sampling variance of the formula's log variance, for each row of `influence`.

    Long tails raise it above that of normal data. A formula so noisy as to be erratic gets no such
    allowance, since that is itself a fault.
    """
    noise = 1 / covariance.freedom(np.square(influence)) - 1 / groups
    return np.maximum(np.where(noise < most, noise, 0), 2 / groups)


def is_erratic(formulas: np.ndarray) -> bool:
    """Whether log variances from the formula, one row for each sample, vary too much to use."""
    return bool((~(formulas.std(0, ddof=1) <= _ERRATIC)).any())


def shortfall(own: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """What each of the formula's variances on the data lacks of its mean on `simulated` samples.

    It is zero where the formula is steady, and where the data's is too small to be chance, since
    the data then show the model to be wrong.
    """
    mean, logs = np.ma.masked_invalid(simulated).mean(0), np.ma.log(simulated)
    spread = logs.std(0, ddof=1)
    chance = logs.mean(0) - np.log(own) < _UNLIKE * spread
    return np.ma.filled(np.ma.where((spread > _ERRATIC) & chance & (mean > own), mean - own, 0), 0)


def leverage(influence: np.ndarray, sensitivity: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """How much one unit typically sways weights that are estimated from the data.

    `whitener` maps statistics to independent over-identifying restrictions. The result is about
    half the share by which the sandwich understates a variance (Windmeijer, 2005), and it grows
    with the bias that Altonji and Segal (1996) describe.
    """
    own = np.square(whitener @ influence).sum(-2, keepdims=True)
    shares = np.concatenate([np.square(sensitivity @ influence), own], -2)
    sway = (shares * own).sum(-1) * linalg.reciprocal(shares.sum(-1))
    # The last row is the J test's. It bears more, since a large term also widens its own weight.
    return np.asarray(np.maximum(sway[..., :-1].max(-1), sway[..., -1] / 3))


def corrected(
    observed: np.ndarray, formula: np.ndarray, spread: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """The data's own sandwich, mended by how the `formula` misses the `spread` in simulations.

    Where the formula misses a source of variance, such as a shared shock, that is added. Where it
    overstates, it is scaled down. The data's heteroskedasticity and clusters are kept either way.
    """
    whitener = linalg.whitener(formula, kept)
    ratios, turns = np.linalg.eigh(sandwich(whitener, spread))
    forward = transpose(turns) @ whitener
    back = formula @ transpose(forward)
    shrink = np.sqrt(np.clip(ratios, 0, 1))[:, None] * forward
    return sandwich(back, sandwich(shrink, observed) + np.diag(np.maximum(ratios - 1, 0)))


def without_bends(values: np.ndarray, fitted: np.ndarray, samples: int) -> np.ndarray:
    """Each row of `values`, less its regression on the products of the same row of `fitted`.

    Parameters are fitted to the data, but not to each simulation. So where a statistic bends in
    them, a simulation's own scores for those parameters move it as the data's cannot. The first
    so many rows are the `samples` that give the regression. Few of them support only the squares.
    """
    first, second = np.triu_indices(fitted.shape[1])
    choices = fitted[:, first] * fitted[:, second], fitted**2, fitted[:, :0]
    bends = next(own for own in choices if _PER_TERM * own.shape[1] <= samples)

    def residual(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.asarray(left - right @ np.linalg.lstsq(right[:samples], left[:samples])[0])

    net = residual(values, residual(bends, np.column_stack([np.ones(len(fitted)), fitted])))
    net[:samples] *= np.sqrt(samples / (samples - bends.shape[1]))
    return net


def as_chi_square(statistic: float, simulated: np.ndarray, df: int) -> float:
    """The χ² value that has the tail which `statistic` has among its `simulated` values."""
    from scipy.special import chdtri

    ordered = np.sort(simulated)[:-_TAIL]
    quantiles = chdtri(df, 1 - np.arange(1, len(ordered) + 1) / (len(simulated) + 1))
    if statistic > ordered[-1]:
        return float(statistic * quantiles[-1] / ordered[-1])
    return float(np.interp(statistic, [0, *ordered], [0, *quantiles]))
