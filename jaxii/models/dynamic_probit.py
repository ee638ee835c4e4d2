"""The dynamic probit: Models 1, 2 and 3 of Keane and Smith (2003)."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxii import OLS, AbstractModel, Sample, Table, ghk, toolkit
from jaxii.errors import DataError, check_choice, spelled
from jaxii.frames import formula as formulas
from jaxii.frames.expressions import shifted
from jaxii.params import Param, Params, Values
from jaxii.smoothing import Smooth

Flags = TypeVar("Flags", np.ndarray, Array)
Past = tuple[Array, Array]  # the last choice and the last error


class DynamicProbit(AbstractModel):
    """A binary choice over time, with state dependence and serially correlated errors.

        y[t] = 1 if x[t]·β + lag·y[t−1] + ε[t] ≥ 0,    ε[t] = rho·ε[t−1] + η[t],    η ~ N(0, 1)

    A unit's history starts, from ε = 0, in its first period with covariates. Rows with covariates
    and no outcome are simulated but not matched, as in Keane and Smith's (2003) Model 3.

    Args:
        formula: The outcome and the covariates, such as `"y ~ x"`.
        lagged: Whether the last choice enters utility, with coefficient `lag`.
        serial: Whether errors are serially correlated, with coefficient `rho`.
        initial: `"zero"` starts from y = 0. `"observed"` takes each unit's first observed outcome
            as given, with ε = 0 in that period.

    Examples:
        Members of a union tend to stay members:

        >>> data = jaxii.Panel(jaxii.datasets.union(), unit="nr", time="year")
        >>> model = jaxii.models.DynamicProbit("union ~ married", serial=False)
        >>> print(jaxii.sml(model, data).params["lag"].round(1))
        1.8
    """

    outcome: str
    covariates: str
    lagged: bool
    serial: bool
    initial: str

    @spelled
    def __init__(
        self, formula: str, lagged: bool = True, serial: bool = True, initial: str = "zero"
    ):
        check_choice("initial", initial, ("zero", "observed"))
        parsed = formulas.parse(formula)
        if parsed.outcome in formulas.mentioned(parsed.terms):
            raise DataError(
                f"Take {parsed.outcome!r} out of the covariates: lagged=True adds its lag."
            )
        self.outcome, self.covariates = parsed.outcome, parsed.right
        self.lagged, self.serial, self.initial = lagged, serial, initial

    def parameters(self, table: Table) -> Values:
        dynamics = {"lag": Param(0.0)} if self.lagged else {}
        dynamics |= {"rho": Param(0.0, lower=-1, upper=1)} if self.serial else {}
        return toolkit.coefficients(table, self.covariates, reserved=dynamics) | dynamics

    def draw(self, key: PRNGKeyArray, data: Sample) -> Array:
        return jax.random.normal(key, data.shape)

    def simulate(self, params: Params, draws: Array, data: Sample, smooth: Smooth) -> Params:
        if not self._dynamic:
            return {self.outcome: smooth.step(data.linear(params, self.covariates) + draws, 1.0)}
        lag, rho = params.get("lag", 0.0), params.get("rho", 0.0)
        if self.initial == "observed":
            seen = data.known(self.outcome)
            running = jnp.cumsum(seen, 0) - seen > 0
            given = jnp.where(seen, data[self.outcome], 0.0)
        else:
            running = jnp.cumsum(data.design(self.covariates).known, 0) > 0
            given = jnp.zeros(data.shape)

        def period(past: Past, now: tuple[Array, ...]) -> tuple[Past, Array]:
            (last, error), (index, shock, running, given) = past, now
            error = jnp.where(running, rho * error + shock, 0.0)
            choice = smooth.step(index + error, 1.0)
            if self.lagged:  # Mixing over the last choice has a far quieter gradient than nesting.
                choice += last * (smooth.step(index + lag + error, 1.0) - choice)
            choice = jnp.where(running, choice, given)
            return (choice, error), choice

        zeros = jnp.zeros(data.shape[1:])
        inputs = data.linear(params, self.covariates), draws, running, given
        return {self.outcome: jax.lax.scan(period, (zeros, zeros), inputs)[1]}

    def likelihood(self, params: Params, data: Sample) -> ghk.Orthant:
        """Given the observed lags, each choice reveals the sign of an index plus an AR(1) error."""
        seen = data.known(self.outcome)
        running = self._running(seen, data.design(self.covariates).known)
        choice = jnp.where(seen, data[self.outcome], 0.0)
        index = data.linear(params, self.covariates)
        if self.lagged:
            index += params["lag"] * shifted(jnp, choice, 1, -choice.ndim, 0.0)
        sign = jnp.where(seen & running, 2 * choice - 1, 0.0)
        if not self.serial:  # Each row is then a case of its own, and its probability is exact.
            return ghk.Orthant(index[None], sign[None], 0.0, 1.0)
        rho = params["rho"] * shifted(jnp, running, 1, -choice.ndim, False)
        return ghk.Orthant(index, sign, rho[:, None], 1.0)

    def likelihood_rows(self, table: Table) -> np.ndarray:
        """The choices that the likelihood explains. The lag of each must be known."""
        seen = table.known(self.outcome)
        running = self._running(seen, toolkit.design(table, self.covariates).known)
        blind = seen & shifted(np, running & ~seen, 1, -seen.ndim, False)
        if self.lagged and blind.any():
            raise DataError(
                f"In {blind.sum()} rows, {self.outcome!r} follows a period of the same history in "
                "which it or a covariate is missing, and GHK needs the lagged choice. Use "
                "jaxii.estimate, which simulates through gaps, or end each history at its first "
                "gap. If only the first periods are missing, initial='observed' starts after them."
            )
        return seen & running

    @property
    def _dynamic(self) -> bool:
        return self.lagged or self.serial or self.initial == "observed"

    def _running(self, seen: Flags, covered: Flags) -> Flags:
        """The periods of each history, given where the outcome and the covariates are known."""
        return seen.cumsum(0) - seen > 0 if self.initial == "observed" else covered.cumsum(0) > 0

    def prepare(self, table: Table) -> Table:
        if not table.ordered and self._dynamic:
            raise DataError(
                "A dynamic probit needs jaxii.Panel(frame, unit=..., time=...). For independent "
                "rows, pass lagged=False and serial=False."
            )
        return table

    def start(self, table: Table) -> Values:
        outcome = table.binary(self.outcome)
        return toolkit.regress(table, self.covariates, outcome, probit=True).coefficients

    def default_auxiliary(self, table: Table) -> OLS:
        """A linear probability model in the covariates, two of their lags and three of y."""
        y, text = toolkit.quote(self.outcome), self.covariates
        depths = range(1, 4) if self.lagged or self.serial else range(0)
        terms = [
            formulas.spell(term)
            for term in formulas.parse(text).terms
            if len(term) == 1 and term[0].plain and all(map(table.is_numeric, term[0].columns))
        ]
        extras = ["1"]
        for k in depths:
            # With an observed start, the first period is given, so it must not be matched.
            fill = "" if k == 1 and self.initial == "observed" else ", fill=0"
            known = shifted(np, table.known(self.outcome), k, -len(table.shape), False)
            table.add(f"no_lag_{k}", ~known)
            extras += [f"lag({y}, {k}{fill})", f"no_lag_{k}"]
            extras += [
                f"lag({t.strip('{}')}, {k}, fill=0)" for t in terms if k < 3 and _moves(table, t)
            ]
        base = f"{y} ~ {text}"
        if self.initial == "observed":
            base += f" + lag({y}, 1)"
        return OLS(
            toolkit.extend(table, base, [e for e in extras if e not in base]), variance=False
        )


def _moves(table: Table, term: str) -> bool:
    """Whether a covariate changes over time within some unit."""
    (factor,) = formulas.parse(f"0 + {term}").terms[0]
    values = formulas.evaluate(table, factor, np.zeros(table.shape, bool))
    return bool((np.abs(np.diff(values, axis=0)) > 0).any())
