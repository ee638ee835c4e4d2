"""The options of `estimate`: checked, and completed with defaults that suit the problem."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import PyTree

from jaxii._backend.random import keys
from jaxii.errors import OptionError, check_choice, check_count, spelled
from jaxii.estimators.base import Estimator
from jaxii.inference.covariance import Covariance
from jaxii.simulation.structural import Traits

Weighting = str | npt.ArrayLike
METRICS = ("wald", "lr", "lm")
WEIGHTINGS = ("optimal", "diagonal", "identity")


@dataclasses.dataclass(frozen=True, init=False)
class Stage:
    """One stage of the search in `estimate`. Each starts from the estimate of the one before.

    Args:
        simulations: S, the number of simulated samples. None leaves it to the default.
        smoothing: λ, the bandwidth with which discrete choices are smoothed, in units of utility.
            None leaves it to the default.
        steps: The most steps to take, of which the last is a plain Newton step. None iterates
            until the first-order condition holds.

    Examples:
        Get near the answer with 10 simulated samples, and finish with 100:

        >>> data = jaxii.TimeSeries(jaxii.datasets.consumption_and_returns(), "quarter")
        >>> model = jaxii.models.ARMA("consumption_growth")
        >>> fit = jaxii.estimate(model, data, schedule=[jaxii.Stage(10), jaxii.Stage(100)])
        >>> print(fit.params["ar1"].round(1))
        0.3
    """

    simulations: Any
    smoothing: Any
    steps: int | None

    @spelled
    def __init__(
        self, simulations: int | None, smoothing: float | None = None, steps: int | None = None
    ):
        if smoothing is not None and not (
            isinstance(smoothing, numbers.Real) and 0 <= float(smoothing) < math.inf
        ):
            raise OptionError(f"smoothing must be a positive number, not {smoothing!r}.")
        self.__dict__.update(
            simulations=None if simulations is None else check_count("simulations", simulations),
            smoothing=None if smoothing is None else float(smoothing),
            steps=None if steps is None else check_count("steps", steps, 0),
        )


class Optimizer(Protocol):
    """An optax transformation."""

    init: Callable[..., PyTree]
    update: Callable[..., tuple[PyTree, PyTree]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Estimator):
    """All that `estimate` takes besides the model and the data."""

    auxiliary: object = None
    metric: str = "wald"
    weighting: Weighting = "optimal"
    simulations: int | None = None
    smoothing: float | None = None
    schedule: Sequence[Stage] | None = None
    optimizer: Optimizer | None = None
    covariance: Covariance | str | None = None
    pooled: bool = False
    extrapolate: bool | float = False
    sampling: str = "independent"
    batch_size: int | None = None
    devices: str | Sequence[jax.Device] | None = None
    jacobian: str = "auto"
    search: int | None = None
    executor: object = None
    store: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("metric", self.metric, METRICS)
        check_choice("jacobian", self.jacobian, ("auto", "autodiff", "differences"))
        if self.search is not None:
            check_count("search", self.search)
        if self.jacobian == "differences":
            for name in ("optimizer", "smoothing", "extrapolate"):
                if getattr(self, name):
                    raise OptionError(
                        f"jacobian='differences' uses exact simulations and a solver of its own, "
                        f"so {name}= does not apply. Leave it out."
                    )
        check_choice("sampling", self.sampling, keys.SAMPLING)
        if isinstance(self.weighting, str):
            check_choice("weighting", self.weighting, WEIGHTINGS)
        if self.metric == "lr" and not self.weighted("optimal"):
            raise OptionError(
                "The LR metric is weighted by the auxiliary likelihood, so weighting= does not "
                "apply. Leave it out, or use metric='wald'."
            )
        Stage(self.simulations, self.smoothing)
        stages = self.schedule
        if stages is not None and not (
            isinstance(stages, Sequence) and stages and all(isinstance(s, Stage) for s in stages)
        ):
            raise OptionError(f"schedule must be a list of jaxii.Stage, not {stages!r}.")
        if self.optimizer is not None and not (
            hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")
        ):
            raise OptionError(
                f"optimizer must be None or an optax transformation such as optax.adam(0.05), "
                f"not {self.optimizer!r}."
            )
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)
        ratio = self.extrapolate
        if not isinstance(ratio, bool) and not (isinstance(ratio, float) and 0 < ratio < 1):
            raise OptionError(
                f"extrapolate must be True, False or a ratio in (0, 1), not {ratio!r}."
            )

    def weighted(self, name: str) -> bool:
        """Whether the weighting is the one called `name`."""
        return isinstance(self.weighting, str) and self.weighting == name

    @property
    def measures_scales(self) -> bool:
        """Whether λ is left to jaxii, which then finds a scale for each `smooth` call too."""
        given = [self.smoothing, *(stage.smoothing for stage in self.schedule or ())]
        return all(one is None for one in given) and not self.released_defaults

    @property
    def ratio(self) -> float:
        """δ of the Richardson extrapolation from λ and δλ, or zero for none."""
        return 0.5 if self.extrapolate is True else float(self.extrapolate)

    def stages(self, traits: Traits, cells: int) -> tuple[Stage, ...]:
        """The schedule for a model with these `traits`, fitted to `cells` observations."""
        last = self.schedule[-1] if self.schedule else Stage(None)
        count = self.simulations or last.simulations or default_simulations(traits, cells)
        smoothing = last.smoothing if self.smoothing is None else self.smoothing
        if smoothing is None:
            smoothing = default_smoothing(count, cells, bool(self.extrapolate))
        if self.schedule:
            early = list(self.schedule[:-1])
        elif traits.smoothed:
            # A wide first λ reaches across the flat parts of the criterion around a poor start.
            wider = [wide for wide in (0.25, 0.04) if wide > smoothing] or [smoothing]
            early = [Stage(min(count, 10), wide) for wide in wider]
        elif count > 20 and traits.random:
            early = [Stage(10)]
        else:  # Where each simulation has a megabyte of draws, even a few are worth sparing.
            large = traits.draw_bytes >= 2**20 and not self.released_defaults
            early = costly_pilot(count) if large else []
        return tuple(
            Stage(
                (stage.simulations or count) if traits.random else 1,
                smoothing if stage.smoothing is None else stage.smoothing,
                stage.steps,
            )
            for stage in (*early, Stage(count, smoothing, last.steps))
        )

    def covariance_for(self, series: bool, traits: Traits) -> Covariance:
        """The covariance estimator, given whether the data are a time series."""
        chosen = self.covariance
        if chosen is None:
            chosen = "parzen" if series and self.cluster is None else "independent"
        if not isinstance(chosen, Covariance):
            chosen = Covariance("parzen" if chosen == "hac" else chosen)
        if chosen.serial and not series:
            raise OptionError(f"covariance={chosen.kind!r} needs data in a jaxii.TimeSeries.")
        if self.cluster is not None and chosen.kind != "independent":
            raise OptionError(f"cluster= cannot be combined with covariance={chosen.kind!r}.")
        plain = traits.random and not traits.weighted and self.sampling == "independent"
        if chosen.kind == "simulation" and not plain:
            raise OptionError(
                "covariance='simulation' needs simulated samples that vary as real ones do: "
                "independent draws and no weighted rows. Use the default covariance."
            )
        return chosen


def costly_pilot(simulations: int) -> list[Stage]:
    """The first stage, if any, where there are few simulations and each is dear."""
    return [Stage(simulations // 4)] if simulations >= 8 else []


def default_simulations(traits: Traits, cells: int) -> int:
    """Enough that simulation adds a per cent or so to the variance, and five at most."""
    most = 300 if traits.smoothed else 100
    return int(np.clip(3_000_000 // cells // 10 * 10, 20, most))


def default_smoothing(simulations: int, cells: int, extrapolated: bool) -> float:
    """λ in proportion to a standard error, so that its first-order bias is a small part of one.

    Few simulations need a wider λ to keep the criterion smooth, and extrapolation affords one.
    """
    bandwidth = 0.25 / math.sqrt(cells) * max(100 / simulations, 1) ** 0.2
    return float(f"{min(bandwidth, 0.03) * (4 if extrapolated else 1):.2g}")
