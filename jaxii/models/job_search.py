"""Job search with a reservation wage, after Flinn and Heckman (1982)."""

import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from jaxii import OLS, Sample, Stack, toolkit
from jaxii.errors import DataError, OptionError, listing, spelled
from jaxii.frames import formula as formulas
from jaxii.frames.table import Table, as_table
from jaxii.model import AbstractModel, Outcomes, Weighted
from jaxii.params import Param, Params, Values
from jaxii.smoothing import Smooth
from jaxii.solvers import roots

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

    Examples:
        A higher benefit raises the reservation wage:

        >>> model = jaxii.models.JobSearch("lwage ~ 1", "months ~ 1", benefit="0 + benefit")
        >>> params = {"offer.Intercept": 2.0, "arrival.Intercept": -2.0, "benefit.benefit": 1.0}
        >>> print(model.reservation_wage(params | {"sigma": 0.3}, {"benefit": [0.0, 5.0]}).round(1))
        [ 9.6 10.6]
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
        market = _Market(mean, sigma, benefit, arrival / self.impatience)
        with jax.named_scope("differentiable"):  # Φ and its inverse are computed piecewise.
            accepted = ndtr(-_cutoff(_reservation_wage(market), market))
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
    def reservation_wage(self, params: Values, data: object) -> np.ndarray:
        """The reservation wage (not its log) of each row of `data`, at `params` by name."""
        table = as_table(data)
        values, indices = toolkit.assign(self.parameters(table), params), []
        for prefix, terms in self.terms:
            built = toolkit.design(table, terms)
            index = np.tensordot([values[prefix + name] for name in built.names], built.matrix, 1)
            indices.append(np.where(built.known, index, np.nan))
        mean, arrival, benefit = map(jnp.asarray, indices)
        market = _Market(mean, values["sigma"], benefit, jnp.exp(arrival) / self.impatience)
        return table.to_rows(np.asarray(_reservation_wage(market)))

    def prepare(self, table: Table) -> Table:
        if isinstance(self.limit, str):
            limit = table.numbers(self.limit)
            if (limit <= 0).any():
                raise DataError(f"The censoring limit {self.limit!r} must be positive in all rows.")
        return table

    def start(self, table: Table) -> Values:
        """The parameters at which half of all offers would be accepted."""
        duration, found, wages = self._observed(table)
        residuals = toolkit.regress(table, self.terms[0][1], wages).residuals
        sigma = np.nanstd(residuals) / np.sqrt(1 - 2 / np.pi)
        means = wages - sigma * np.sqrt(2 / np.pi)
        rate = 2 * np.nanmean(found) / np.nanmean(duration)
        surplus = np.exp(sigma**2 / 2) * (1 + math.erf(sigma / np.sqrt(2))) / 2 - 0.5
        flow = np.exp(np.nanmean(means)) * (1 - rate / self.impatience * surplus)
        start = {"sigma": sigma}
        targets = means, np.full(table.shape, np.log(rate)), np.full(table.shape, flow)
        for (prefix, text), target in zip(self.terms, targets, strict=True):
            start |= toolkit.regress(table, text, target, prefix).coefficients
        return start

    def default_auxiliary(self, table: Table) -> Stack:
        """Regressions on all covariates of the wage, its lower tail, and the spell's excess length.

        The tail tells offers from reservation wages. The excess is the score of an exponential
        duration. Both involve rough fits to the data, which are the same in every sample.
        """
        duration, found, wages = self._observed(table)
        wage, spell = toolkit.quote(self.wage), toolkit.quote(self.duration)
        terms = [formulas.spell(t) for _, text in self.terms for t in formulas.parse(text).terms]
        right = toolkit.extend(table, f"{spell} ~ 1", terms).partition("~")[2]
        _, fitted, residuals = toolkit.regress(table, right, wages)
        table.add("low_wage", fitted + np.nanquantile(residuals, 0.1))
        table.add("tail_width", np.full(table.shape, 0.4 * np.nanstd(residuals)))
        table.add("exit_rate", np.full(table.shape, np.nanmean(found) / np.nanmean(duration)))
        tail = f"np.tanh(({wage} - low_wage) / tail_width)"
        excess = f"I(exit_rate * {spell} - {toolkit.quote(self.found) if self.found else 1})"
        others = [OLS(f"{outcome} ~ {right}", variance=False) for outcome in (tail, excess)]
        return Stack([OLS(f"{wage} ~ {right}"), *others])

    def _observed(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The durations, whether each spell ended, and the wages of those that did."""
        duration = table.numbers(self.duration)
        if (duration < 0).any():
            raise DataError(f"Durations {self.duration!r} cannot be negative. Check their coding.")
        if self.found is None:
            return duration, np.where(np.isnan(duration), np.nan, 1.0), table.numbers(self.wage)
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


def _is_rate(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) < math.inf


class _Market(NamedTuple):
    """Each worker's offers, flow value of unemployment, and λ / (interest + separation)."""

    mean: Array
    sigma: Array
    benefit: Array
    patience: Array


def _cutoff(wage: Array, market: _Market) -> Array:
    """The standardised log of `wage`. Every offer beats a wage that is not positive."""
    with jax.named_scope("differentiable"):
        log_wage = jnp.log(jnp.where(wage > 0, wage, 1.0))
        return jnp.where(wage > 0, (log_wage - market.mean) / market.sigma, -40.0)


def _excess(wage: Array, market: _Market) -> Array:
    """w − benefit − patience·E[max(W − w, 0)], which is zero at the reservation wage."""
    (mean, sigma, benefit, patience), cutoff = market, _cutoff(wage, market)
    surplus = jnp.exp(mean + sigma**2 / 2) * ndtr(sigma - cutoff) - wage * ndtr(-cutoff)
    return wage - benefit - patience * surplus


def _over_slope(wage: Array, market: _Market, excess: Array) -> Array:
    return excess / (1 + market.patience * ndtr(-_cutoff(wage, market)))


def _newton(market: _Market) -> Array:
    average = jnp.exp(market.mean + market.sigma**2 / 2)

    def step(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Array]:
        wage = state[0]
        change = _over_slope(wage, market, _excess(wage, market))
        moving = abs(change) > jnp.finfo(wage.dtype).eps ** 0.6 * (average + abs(wage))
        return (wage - change, moving), ~moving.any()

    # The value of taking any offer is below the root. The equation is concave, so from there
    # Newton's steps rise to the root without overshooting.
    start = (market.benefit + market.patience * average) / (1 + market.patience)
    (wage, moving), _ = roots.iterate(step, (start, jnp.ones(start.shape, bool)), _MOST_STEPS)
    return jnp.where(moving, jnp.nan, wage)


@jax.jit
def _reservation_wage(market: _Market) -> Array:
    return roots.root(_newton, _excess, _over_slope, market)
