"""Job search with a reservation wage, after Flinn and Heckman (1982)."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from jaxii import toolkit
from jaxii._backend import compiling
from jaxii.auxiliary import regressors
from jaxii.auxiliary.ols import OLS
from jaxii.auxiliary.stack import Stack
from jaxii.errors import DataError, OptionError, listing, spelled
from jaxii.frames import formula as formulas
from jaxii.frames.expressions import quote
from jaxii.frames.reader import design
from jaxii.frames.sample import Sample
from jaxii.frames.table import Table, as_table
from jaxii.model import AbstractModel, Outcomes, Weighted
from jaxii.params import Param, Params, Space, Values
from jaxii.smoothing import Smooth

_MOST_STEPS = 100


class JobSearch(AbstractModel):
    """An unemployed worker takes the first offer above the reservation wage w*.

        log W ~ N(x·offer, sigma²),    offers arrive at the rate λ = exp(z·arrival)
        w* = v·benefit + λ / (interest + separation) · E[max(W − w*, 0)]

    A spell's duration is exponential with rate λ·P(W ≥ w*), and the accepted wage is an offer
    truncated at w*, so its support depends on the parameters. Coefficients are named as in
    `offer.educ`, `arrival.Intercept` and `benefit.Intercept`.

    Args:
        wage: The log of the accepted wage, and the covariates x, such as `"lwage ~ educ"`. Whatever
            stands there for a censored spell is ignored.
        duration: The length of the spell, and the covariates z, such as `"months ~ urban"`.
        benefit: The covariates v of the flow value of unemployment, in units of the wage.
        found: The column that is 1 if the spell ended in a job, and 0 if it was censored.
        limit: The duration at which a spell is or would have been censored: a number or a column.
            Without `found` and `limit`, every spell is complete.
        interest: The rate of discount, for each unit of duration.
        separation: The rate at which jobs end. Spells of search identify neither of these rates.
    """

    wage: str
    duration: str
    terms: tuple[tuple[str, str], ...]
    found: str | None
    limit: float | str | None
    impatience: float

    @spelled
    def __init__(
        self,
        wage: str,
        duration: str,
        benefit: str = "1",
        *,
        found: str | None = None,
        limit: float | str | None = None,
        interest: float = 0.005,
        separation: float = 0.0,
    ):
        parsed = [formulas.parse(text) for text in (wage, duration, benefit)]
        self.wage, self.duration = parsed[0].outcome, parsed[1].outcome
        if parsed[2].outcomes:
            raise OptionError(f"benefit= takes covariates alone, such as 'kids', not {benefit!r}.")
        if (found is None) != (limit is None):
            raise OptionError("Censoring needs both found= and limit=. Give both, or neither.")
        if not (limit is None or isinstance(limit, str) or (_is_rate(limit) and limit > 0)):
            raise OptionError(f"limit must be a positive duration or a column, not {limit!r}.")
        if not (_is_rate(interest) and _is_rate(separation) and interest + separation > 0):
            raise OptionError("interest and separation must be at least zero, and not both zero.")
        mentioned = formulas.mentioned(term for formula in parsed for term in formula.terms)
        if clash := {self.wage, self.duration, found} & {*mentioned}:
            raise DataError(f"Take the outcome {listing(clash)} out of the covariates.")
        prefixes = ("offer.", "arrival.", "benefit.")
        self.terms = tuple(zip(prefixes, (formula.right for formula in parsed), strict=True))
        self.found, self.impatience = found, float(interest + separation)
        self.limit = limit if limit is None or isinstance(limit, str) else float(limit)

    def parameters(self, table: Table) -> Values:
        blocks = [toolkit.coefficients(table, terms, prefix) for prefix, terms in self.terms]
        return blocks[0] | blocks[1] | blocks[2] | {"sigma": Param(0.5, lower=0)}

    def draw(self, key: PRNGKeyArray, data: Sample) -> Array:
        return jax.random.uniform(key, (2, *data.shape), minval=jnp.finfo(data.weights.dtype).eps)

    def simulate(self, params: Params, draws: Array, data: Sample, smooth: Smooth) -> Outcomes:
        mean, arrival, benefit = (data.linear(params, terms, name) for name, terms in self.terms)
        sigma, arrival = params["sigma"], jnp.exp(arrival)
        reservation = _reservation_wage(mean, sigma, benefit, arrival / self.impatience)
        accepted = ndtr(-_cutoff(reservation, mean, sigma))
        wage, hazard = mean - sigma * ndtri(draws[0] * accepted), arrival * accepted
        if self.found is None or self.limit is None:
            return {self.wage: wage, self.duration: -jnp.log1p(-draws[1]) / hazard}
        # Each worker appears twice, censored and not, weighted by the chance of each. So there is
        # no indicator to smooth.
        limit = (
            data[self.limit] if isinstance(self.limit, str) else jnp.full(data.shape, self.limit)
        )
        ended = -jnp.expm1(-hazard * limit)
        outcomes = {
            self.wage: wage,
            self.duration: jnp.stack([limit, -jnp.log1p(-draws[1] * ended) / hazard]),
            self.found: jnp.stack([jnp.zeros(data.shape), jnp.ones(data.shape)]),
        }
        return Weighted(outcomes, jnp.stack([jnp.exp(-hazard * limit), ended]))

    def observed_if(self) -> dict[str, str]:
        return {} if self.found is None else {self.wage: self.found}

    @spelled
    def reservation_wage(self, params: Values, data: Any) -> np.ndarray:
        """The reservation wage (not its log) of each row of `data`, at `params` by name."""
        table = as_table(data)
        space = Space.declare(self.parameters(table)).assign(params, every=True).check()
        values, indices = space.layout.unpack(space.values), []
        for prefix, terms in self.terms:
            built = design(table, terms)
            index = np.tensordot([values[prefix + name] for name in built.names], built.matrix, 1)
            indices.append(np.where(built.known, index, np.nan))
        mean, arrival, benefit = indices
        others = values["sigma"], benefit, np.exp(arrival) / self.impatience
        return table.to_rows(compiling.call(_reservation_wage, mean, *others))

    def prepare(self, table: Table) -> Table:
        if isinstance(self.limit, str):
            limit = table.numbers(self.limit)
            if (limit <= 0).any():
                raise DataError(f"The censoring limit {self.limit!r} must be positive in all rows.")
        return table

    def start(self, table: Table) -> Values:
        """The parameters at which half of all offers would be accepted."""
        duration, found, wages = self._observed(table)
        offer = self.terms[0][1]
        _, terms, seen = toolkit.regression(table, offer, wages)
        sigma = np.std(seen - toolkit.least_squares(terms, seen) @ terms) / np.sqrt(1 - 2 / np.pi)
        means = wages - sigma * np.sqrt(2 / np.pi)
        rate = 2 * np.nanmean(found) / np.nanmean(duration)
        surplus = np.exp(sigma**2 / 2) * (1 + math.erf(sigma / np.sqrt(2))) / 2 - 0.5
        flow = np.exp(np.nanmean(means)) * (1 - rate / self.impatience * surplus)
        start = {"sigma": sigma}
        targets = means, np.full(table.shape, np.log(rate)), np.full(table.shape, flow)
        for (prefix, text), target in zip(self.terms, targets, strict=True):
            names, terms, target = toolkit.regression(table, text, target)
            slopes = toolkit.least_squares(terms, target)
            start |= {prefix + name: slope for name, slope in zip(names, slopes, strict=True)}
        return start

    def default_auxiliary(self, table: Table) -> Stack:
        """Regressions on all covariates of the wage, its lower tail, and the spell's excess length.

        The tail tells offers from reservation wages. The excess is the score of an exponential
        duration. Both involve rough fits to the data, which are the same in every sample.
        """
        duration, found, wages = self._observed(table)
        wage, spell = quote(self.wage), quote(self.duration)
        terms = [formulas.spell(t) for _, text in self.terms for t in formulas.parse(text).terms]
        right = regressors.extend(table, f"{spell} ~ 1", terms).partition("~")[2]
        _, known, seen = toolkit.regression(table, right, wages)
        built = design(table, right)
        fitted = np.tensordot(toolkit.least_squares(known, seen), built.matrix, 1)
        residuals = (wages - fitted)[built.known & ~np.isnan(wages)]
        table.add("low_wage", np.where(built.known, fitted + np.quantile(residuals, 0.1), np.nan))
        table.add("tail_width", np.full(table.shape, 0.4 * residuals.std()))
        table.add("exit_rate", np.full(table.shape, np.nanmean(found) / np.nanmean(duration)))
        tail = f"np.tanh(({wage} - low_wage) / tail_width)"
        excess = f"I(exit_rate * {spell} - {quote(self.found) if self.found else 1})"
        others = [OLS(f"{outcome} ~ {right}", variance=False) for outcome in (tail, excess)]
        return Stack([OLS(f"{wage} ~ {right}"), *others])

    def _observed(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The durations, whether each spell ended, and the wages of those that did."""
        duration = table.numbers(self.duration)
        if (duration < 0).any():
            raise DataError(f"Durations {self.duration!r} cannot be negative. Check their coding.")
        if self.found is None:
            return duration, 1 + 0 * duration, table.numbers(self.wage)
        found = table.numbers(self.found)
        found = found if (found[~np.isnan(found)] == 1).all() else table.binary(self.found)
        limit = table.numbers(self.limit) if isinstance(self.limit, str) else self.limit
        share = duration / limit
        wrong = (share > 1 + 1e-6) | ((found == 0) & (share < 1 - 1e-6))
        if wrong.any():
            raise DataError(
                f"In {wrong.sum()} rows, {self.duration!r} is beyond limit={self.limit!r}, or is "
                "censored before it. Give as limit= a column of each worker's follow-up time."
            )
        return duration, found, np.where(found == 1, table.numbers(self.wage), np.nan)


def _is_rate(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) < math.inf


def _cutoff(wage: Array, mean: Array, sigma: Array) -> Array:
    """The standardised log of `wage`. Every offer beats a wage that is not positive."""
    positive = wage > 0
    return jnp.where(positive, (jnp.log(jnp.where(positive, wage, 1.0)) - mean) / sigma, -40.0)


def _reservation_wage(mean: Array, sigma: Array, benefit: Array, patience: Array) -> Array:
    """The root of w − benefit − patience·E[max(W − w, 0)], differentiated implicitly."""
    average = jnp.exp(mean + sigma**2 / 2)

    def equation(wage: Array) -> tuple[Array, Array]:
        cutoff = _cutoff(wage, mean, sigma)
        accepted = ndtr(-cutoff)
        surplus = average * ndtr(sigma - cutoff) - wage * accepted
        return wage - benefit - patience * surplus, 1 + patience * accepted

    def newton(_: Any, start: Array) -> Array:
        def step(state: Any) -> Any:
            wage, _, count = state
            error, slope = equation(wage)
            moving = jnp.abs(error / slope) > jnp.finfo(wage.dtype).eps ** 0.6 * (
                average + abs(wage)
            )
            return wage - error / slope, moving, count + 1

        first = start, jnp.ones(start.shape, bool), jnp.array(0)
        wage, moving, _ = jax.lax.while_loop(
            lambda state: state[1].any() & (state[2] < _MOST_STEPS), step, first
        )
        return jnp.where(moving, jnp.nan, wage)

    # The value of taking any offer is below the root. The equation is concave, so from there
    # Newton's steps rise to the root without overshooting.
    start = (benefit + patience * average) / (1 + patience)
    return jax.lax.custom_root(
        lambda wage: equation(wage)[0],
        start,
        newton,
        lambda linear, right: right / linear(jnp.ones_like(right)),
    )
