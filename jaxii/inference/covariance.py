"""The covariance of observed less simulated statistics, from each unit's influence on them."""

import dataclasses

import numpy as np

from jaxii.errors import OptionError, check_choice, check_count, spelled
from jaxii.numerics import linalg
from jaxii.numerics.arrays import traced, xp

KINDS = ("independent", "parzen", "bartlett", "simulation")


@dataclasses.dataclass(frozen=True, init=False)
class Covariance:
    """How to estimate the sampling covariance of the statistics.

    Args:
        kind: `"independent"` for independent rows, units or clusters; `"parzen"` or `"bartlett"`
            for serial correlation (HAC); `"simulation"` for the spread across simulated samples,
            which takes the model to be true.
        lags: The number of autocovariances that a HAC kernel weights. By default it follows
            Andrews's (1991) AR(1) rule, and is at least Gallant and Tauchen's n^(1/5).
        mean_corrected: Whether to subtract each unit's simulated mean influence, as in Gallant
            and Tauchen's (28) and (30). False gives their (20) and (23), which overstate the
            variance when the auxiliary model misses the conditional mean.

    Examples:
        >>> data = jaxii.TimeSeries(jaxii.datasets.consumption_and_returns(), "quarter")
        >>> model = jaxii.models.ARMA("consumption_growth")
        >>> fit = jaxii.estimate(model, data, covariance=jaxii.Covariance("bartlett", lags=4))
        >>> print(fit.se["ar1"].round(1))
        0.1
    """

    kind: str
    lags: int | None
    mean_corrected: bool

    @spelled
    def __init__(
        self, kind: str = "independent", lags: int | None = None, mean_corrected: bool = True
    ):
        check_choice("covariance", kind, KINDS)
        self.__dict__.update(kind=kind, lags=lags, mean_corrected=mean_corrected)
        if lags is not None and not self.serial:
            raise OptionError("lags= belongs to the 'parzen' and 'bartlett' covariances.")
        if lags is not None:
            check_count("lags", lags, 0)
        if kind == "simulation" and not mean_corrected:
            raise OptionError("mean_corrected= does not apply to the 'simulation' covariance.")

    @property
    def serial(self) -> bool:
        """Whether this allows for serial correlation."""
        return self.kind in ("parzen", "bartlett")


def meat(influence: np.ndarray, covariance: Covariance, groups: int) -> np.ndarray:
    """The covariance of the sum of `influence` over its last axis, which has `groups` members."""
    correction = groups / max(groups - 1, 1)
    if not covariance.serial:
        return correction * (influence @ linalg.transpose(influence))
    product = influence @ linalg.transpose(smoothed(influence, covariance))
    return correction * (product + linalg.transpose(product)) / 2


def smoothed(influence: np.ndarray, covariance: Covariance) -> np.ndarray:
    """Each period's `influence` with its neighbours', under the weights of any HAC kernel."""
    if not covariance.serial:
        return influence
    length, width = influence.shape[-1], bandwidth(influence, covariance)[..., None]
    # Padding past the longest lag keeps the transform from wrapping round. Its length is a round
    # number, since a large prime factor would make it several times slower.
    longest = length if traced(width) else int(min(xp.nan_to_num(width, nan=1).max(), length))
    unit = 2 ** max((length + longest).bit_length() - 4, 0)
    size = -(-(length + longest) // unit) * unit
    lags = xp.minimum(np.arange(size), size - np.arange(size))
    weights = xp.where(lags <= longest, kernel(covariance.kind, lags / width), 0.0)
    spectrum = xp.fft.rfft(influence, size) * xp.fft.rfft(weights)[..., None, :]
    return xp.fft.irfft(spectrum, size)[..., :length]


def log_variances(directions: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The log variance along each row of `directions`."""
    with np.errstate(all="ignore"):
        return xp.log(linalg.diagonal(linalg.sandwich(directions, covariances)))


def log_variance_noise(influence: np.ndarray, groups: int) -> np.ndarray:
    """The sampling variance of the log of each row's sum of squares, and at least normal data's."""
    squares = xp.square(influence)
    shares = squares * linalg.reciprocal(squares.sum(-1, keepdims=True))
    return xp.maximum(xp.square(shares).sum(-1) - 1 / groups, 2 / groups)


def kernel(kind: str, distance: np.ndarray) -> np.ndarray:
    """The weight of an autocovariance at `distance` bandwidths."""
    near = xp.maximum(1 - distance, 0.0)
    if kind == "bartlett":
        return near
    return xp.where(distance <= 0.5, 1 - 6 * distance**2 * near, 2 * near**3)


def bandwidth(influence: np.ndarray, covariance: Covariance) -> np.ndarray:
    """The lag at which the kernel reaches zero."""
    if covariance.lags is not None:
        return np.full(influence.shape[:-2], covariance.lags + 1.0)
    length, squares = influence.shape[-1], xp.square(influence).sum(-1)
    rho = (influence[..., 1:] * influence[..., :-1]).sum(-1) * linalg.reciprocal(squares)
    rho = xp.clip(linalg.zeroed(rho), -0.97, 0.97)
    level = ((1 + rho) / (1 - rho)) ** 2  # Each series is scaled to unit variance.
    if covariance.kind == "bartlett":
        constant, power, curvature = 1.1447, 1 / 3, (2 * rho / (1 - rho**2)) ** 2
    else:
        constant, power, curvature = 2.6614, 1 / 5, (2 * rho / (1 - rho) ** 2) ** 2
    chosen = constant * (length * (curvature * level).sum(-1) / level.sum(-1)) ** power
    return xp.maximum(chosen, xp.floor(length**0.2))


def spread(statistics: np.ndarray) -> np.ndarray:
    """The covariance across the simulations, on the last axis but one, in which all are defined."""
    defined = linalg.finite(statistics, 1)[..., None]
    count = defined.sum(-2, keepdims=True)
    with np.errstate(all="ignore"):
        mean = xp.where(defined, statistics, 0).sum(-2, keepdims=True) / count
        centred = xp.where(defined, statistics - mean, 0)
        return linalg.transpose(centred) @ centred / xp.where(count > 1, count - 1, np.nan)
