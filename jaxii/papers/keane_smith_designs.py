"""The experiments of Keane and Smith (2003): models, covariates, auxiliaries and schedules."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxii import OLS, AbstractModel, Panel, Stack, Stage, sml
from jaxii.auxiliary.base import Auxiliary
from jaxii.models.dynamic_probit import DynamicProbit
from jaxii.models.multinomial_probit import MultinomialProbit
from jaxii.models.selection import Selection

_SML = {"sml1": 25, "sml2": 50}


@dataclasses.dataclass(frozen=True)
class Design:
    """One table's experiment.

    Attributes:
        covariates: `covariates(seed, size)` draws them for `size` individuals.
        size: The number of individuals that the printed figures correspond to.
        truths: The true parameters of each case, by its label.
        auxiliaries: The auxiliary models by their number. They go with the LR metric.
        schedule: The two steps.
        draws: The GHK draws of each row of simulated maximum likelihood, by its name.
    """

    model: AbstractModel
    covariates: Callable[..., Panel | pd.DataFrame]
    size: int
    truths: Mapping[str, Mapping[str, float]]
    auxiliaries: Mapping[int, Auxiliary]
    schedule: Sequence[Stage]
    draws: Mapping[str, int]

    def estimators(self) -> dict[str, dict[str, Any]]:
        """The options of `monte_carlo` for each row of the table, such as `sml2` and `gii3`."""
        shared = {"metric": "lr", "schedule": self.schedule}
        return {
            **{name: {"estimator": sml, "simulations": n} for name, n in self.draws.items()},
            **{f"gii{k}": {"auxiliary": one, **shared} for k, one in self.auxiliaries.items()},
        }


def two_steps(smoothing: float) -> tuple[Stage, Stage]:
    """Converge with 10 simulations at this λ, then take one Newton step with 300 at 0.003."""
    return Stage(10, smoothing), Stage(300, 0.003, steps=1)


@dataclasses.dataclass(frozen=True)
class Histories:
    """Panels of one standard normal covariate. The first `hidden` choices are not observed."""

    periods: int
    hidden: int = 0

    def __call__(self, seed: int, size: int) -> Panel:
        time = np.repeat(np.arange(1, self.periods + 1), size)
        columns = {
            "id": np.tile(np.arange(size), self.periods),
            "t": time,
            "x": np.random.default_rng(seed).standard_normal(len(time)),
        }
        if self.hidden:  # Simulation fills a column of outcomes, and leaves its gaps.
            columns["y"] = np.where(time > self.hidden, 0.0, np.nan)
        return Panel(pd.DataFrame(columns), unit="id", time="t")

    def by_period(self, equations: Sequence[tuple[int, int]], cubic: bool) -> Stack:
        """A linear probability model for each of the first observed periods.

        Each of `equations` counts the lags of y and of x, and the last serves all later periods.
        With `cubic`, the first has x³ as well.
        """
        members = []
        for place, (choices, covariates) in enumerate(equations):
            terms = ["x", "I(x**3)"] if cubic and place == 0 else ["x"]
            terms += [f"lag(y, {k + 1})" for k in range(choices)]
            terms += [f"lag(x, {k + 1})" for k in range(covariates)]
            first = self.hidden + 1 + place
            last = self.periods if place == len(equations) - 1 else first
            members.append(OLS("y ~ " + " + ".join(terms), periods=range(first, last + 1)))
        return Stack(members)

    def auxiliaries(self) -> dict[int, Auxiliary]:
        """Auxiliary models #1 to #4. Covariates from before the first choice stand in for it."""
        if self.hidden:
            second = [(0, 1), (1, 1), (1, 1), (1, 1)]
            third = [(0, 2), (1, 2), (2, 2), (3, 2)]
            fourth = [(0, 3), (1, 3), (2, 3), (3, 3), (4, 3)]
        else:
            second = [(0, 0), (1, 1), (1, 1), (1, 1)]
            third = [(0, 0), (1, 1), (2, 2), (3, 2)]
            fourth = [(0, 0), (1, 1), (2, 2), (3, 3), (4, 3)]
        return {
            1: OLS("y ~ x + lag(y, 1, fill=0)"),
            2: self.by_period(second, cubic=False),
            3: self.by_period(third, cubic=True),
            4: self.by_period(fourth, cubic=True),
        }


@dataclasses.dataclass(frozen=True)
class Normals:
    """Cross-sections of independent standard normal covariates with these `names`."""

    names: tuple[str, ...]

    def __call__(self, seed: int, size: int) -> pd.DataFrame:
        values = np.random.default_rng(seed).standard_normal((len(self.names), size))
        return pd.DataFrame(dict(zip(self.names, values, strict=True)))

    def polynomial(self, outcomes: Sequence[str], degree: int, *extra: str) -> OLS:
        """A system of regressions on all products up to `degree`, and on `extra` terms."""
        terms = [
            factors[0] if order == 1 else f"I({' * '.join(factors)})"
            for order in range(1, degree + 1)
            for factors in itertools.combinations_with_replacement(self.names, order)
        ]
        return OLS([f"{outcome} ~ {' + '.join([*terms, *extra])}" for outcome in outcomes])


def _dynamic(histories: Histories, lagged: bool, smoothing: float) -> Design:
    return Design(
        DynamicProbit("y ~ 0 + x", lagged=lagged),
        histories,
        500,
        {
            f"rho={rho}": {"x": 1.0, "rho": rho} | ({"lag": 0.2} if lagged else {})
            for rho in (0.0, 0.4, 0.85)
        },
        histories.auxiliaries(),
        two_steps(smoothing),
        {} if histories.hidden else _SML,
    )


def _multinomial(c1: float) -> Design:
    covariates, choices = Normals(("x1", "x2", "x3")), ("y_1", "y_2")
    truth = {"1.Intercept": 0.0, "1.x1": 1.0, "1.x2": 1.0}
    truth |= {"2.Intercept": 0.0, "2.x1": 1.0, "2.x3": 1.0, "chol.2.1": c1, "chol.2.2": 1.0}
    return Design(
        MultinomialProbit("y ~ x1", alternatives=(3, 1, 2), own={1: "x2", 2: "x3"}),
        covariates,
        2000,
        {f"c1={c1:.3g}": truth},
        {
            1: covariates.polynomial(choices, 1),
            2: covariates.polynomial(choices, 2, "I(x1 * x2 * x3)"),
            3: covariates.polynomial(choices, 3),
            4: covariates.polynomial(choices, 4),
        },
        two_steps(0.03),
        _SML,
    )


def _selection() -> Design:
    """Section 5 gives the model and the form of the auxiliary. The numbers follow Model 4's."""
    covariates = Normals(("x1", "x2"))
    truth = {"w.Intercept": 0.0, "w.x1": 1.0, "y.Intercept": 0.0, "y.x2": 1.0, "y.w": 0.5}
    return Design(
        Selection(outcome="w ~ x1", selection="y ~ x2 + w"),
        covariates,
        2000,
        {f"rho={rho}": truth | {"sigma": 1.0, "rho": rho} for rho in (0.0, 0.5)},
        {degree: covariates.polynomial(("w", "y"), degree) for degree in (1, 2, 3)},
        two_steps(0.03),
        {"ml": 1},  # With one utility the likelihood is exact.
    )


SELECTION = _selection()
TABLES = {
    1: _dynamic(Histories(5), lagged=False, smoothing=0.03),
    2: _dynamic(Histories(10), lagged=True, smoothing=0.05),
    3: _dynamic(Histories(15, hidden=5), lagged=True, smoothing=0.05),
    4: _multinomial(0.0),
    5: _multinomial(4 / 3),
}
