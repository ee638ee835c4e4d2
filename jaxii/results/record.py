"""The plain data of a result: all that is printed, and all that is saved."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxii import errors
from jaxii.errors import ConvergenceWarning, IdentificationWarning, listing
from jaxii.inference.diagnostics import Identification
from jaxii.inference.match import Match
from jaxii.params import Layout

Doubt = tuple[type[errors.EstimationWarning], str]


@dataclasses.dataclass(frozen=True)
class Record:
    """An estimate and what is known about it.

    Attributes:
        values: Every parameter, fixed ones included, in the order of `layout`.
        covariance: That of the estimated ones.
        gap: The Newton step that remains, in standard errors.
        rows: The number of rows used.
        details: Lines for the head of the summary, by label.
        measures: Named numbers, such as a log-likelihood or an R².
        warnings: Reasons for doubt.
        notes: Facts about the fit that are no reason for doubt.
        statistics: The names of the matched statistics, if the estimator matches any.
    """

    method: str
    model: str
    outcome: str
    layout: Layout
    values: np.ndarray
    covariance: np.ndarray
    converged: bool
    gap: float
    objective: float
    iterations: int
    rows: int
    identification: Identification
    details: dict[str, str] = dataclasses.field(default_factory=dict)
    measures: dict[str, float] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    statistics: tuple[str, ...] = ()
    match: Match | None = None


def solver_doubts(
    labels: Sequence[str], start: np.ndarray, point: np.ndarray, found: Any, advice: str
) -> list[Doubt]:
    """Doubts about the first lane of `found`, which has `converged`, `gap` and `on_bound`."""
    doubts: list[Doubt] = []
    gap, bound = found.gap[0], np.flatnonzero(found.on_bound[0]).tolist()
    if not found.converged[0]:
        if not np.isfinite(gap):
            state = "the criterion is not finite where it stopped"
        elif gap > 0.01:
            state = f"a Newton step of {gap:.2g} standard errors remains"
        else:
            state = "where it stopped, the criterion is flat or too few statistics vary"
        lead = "never moved from its start" if (start == point).all() else "did not converge"
        doubts.append((ConvergenceWarning, f"The fit {lead}: {state}. {advice}"))
    if len(bound):
        text = (
            f"The estimate of {listing(labels[i] for i in bound)} lies on its bound, where "
            "standard errors and tests do not hold. Widen the bound, or hold it with fixed=."
        )
        doubts.append((ConvergenceWarning, text))
    return doubts


def identification_doubts(found: Identification) -> list[Doubt]:
    """Doubts about parameters that the data cannot tell apart."""
    if not found.confounded:
        return []
    remedy = "Hold one with fixed=, or add statistics that respond to them."
    if found.noise_share:
        remedy = (
            f"There, {min(found.noise_share, 1):.0%} of the apparent information is simulation "
            f"noise, so the standard errors are too small. Raise simulations or smoothing. {remedy}"
        )
    return [(IdentificationWarning, f"Not identified, or only weakly. {found} {remedy}")]


def warn(doubts: Iterable[Doubt]) -> tuple[str, ...]:
    """Issue each doubt as a warning at the user's call, and return the texts."""
    doubts = list(doubts)
    for category, text in doubts:
        errors.warn(category, text)
    return tuple(text for _, text in doubts)
