"""Sample selection: Heckman's (1979) model, and section 5 of Keane and Smith (2003)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxii import OLS, AbstractModel, Sample, Stack, Table, ghk, toolkit
from jaxii.errors import DataError, spelled
from jaxii.frames import formula as formulas
from jaxii.params import Param, Params, Values
from jaxii.smoothing import Smooth


class Selection(AbstractModel):
    """Sample selection: a wage that is seen only for those who work.

        wage = x·β + sigma·η₁,    works = 1 if z·γ + δ·wage + η₂ ≥ 0,    corr(η₁, η₂) = rho

    Coefficients are named after their equation, as in `lwage.educ`. The wage of those who do not
    work may be missing; whatever stands there is ignored.

    Args:
        outcome: The wage equation, such as `"lwage ~ educ"`.
        selection: The work equation, such as `"inlf ~ educ + age"`, which is Heckman's form with
            δ = 0. Naming the wage among its terms, as in `"inlf ~ age + lwage"`, gives Keane and
            Smith's form. That needs a covariate that moves the wage and not utility.

    Examples:
        The return to a year of education, allowing for who chooses to work:

        >>> model = jaxii.models.Selection("lwage ~ educ + exper", "inlf ~ educ + age + kidslt6")
        >>> fit = jaxii.sml(model, jaxii.datasets.mroz())
        >>> print(fit.params["lwage.educ"].round(1))
        0.1
    """

    wage: str
    works: str
    wage_terms: str
    work_terms: str
    wage_in_utility: bool

    @spelled
    def __init__(self, outcome: str, selection: str):
        first, second = formulas.parse(outcome), formulas.parse(selection)
        self.wage, self.works, self.wage_terms = first.outcome, second.outcome, first.right
        others = [term for term in second.terms if formulas.name(term) != self.wage]
        if {self.wage, self.works} & {*formulas.mentioned([*others, *first.terms])}:
            raise DataError(
                f"The only outcome that may be a regressor is {self.wage!r}, as a term of its own "
                "in the selection equation."
            )
        self.wage_in_utility = len(others) < len(second.terms)
        self.work_terms = " + ".join(["0", *map(formulas.spell, others)])

    def parameters(self, table: Table) -> Values:
        return {
            **toolkit.coefficients(table, self.wage_terms, f"{self.wage}."),
            **toolkit.coefficients(table, self.work_terms, f"{self.works}."),
            **({f"{self.works}.{self.wage}": 0.0} if self.wage_in_utility else {}),
            "sigma": Param(1.0, lower=0),
            "rho": Param(0.0, lower=-1, upper=1),
        }

    def draw(self, key: PRNGKeyArray, data: Sample) -> Array:
        return jax.random.normal(key, (2, *data.shape))

    def simulate(self, params: Params, draws: Array, data: Sample, smooth: Smooth) -> Params:
        rho = params["rho"]
        wage = data.linear(params, self.wage_terms, f"{self.wage}.") + params["sigma"] * draws[0]
        taste = rho * draws[0] + jnp.sqrt(1 - rho**2) * draws[1]
        utility = data.linear(params, self.work_terms, f"{self.works}.") + taste
        if self.wage_in_utility:
            utility += params[f"{self.works}.{self.wage}"] * wage
        return {self.wage: wage, self.works: smooth.step(utility, 1.0)}

    def likelihood(self, params: Params, data: Sample) -> ghk.Orthant:
        """The density of the wage, if it is seen, times the probability of the choice given it."""
        sigma, rho = params["sigma"], params["rho"]
        delta = params[f"{self.works}.{self.wage}"] if self.wage_in_utility else 0.0
        sign = (2 * data[self.works] - 1) * data.known(self.works)
        paid = (sign > 0) & data.known(self.wage)
        expected = data.linear(params, self.wage_terms, f"{self.wage}.")
        shock = jnp.where(paid, (data[self.wage] - expected) / sigma, 0.0)
        loading = delta * sigma + rho  # of utility on η₁
        mean = data.linear(params, self.work_terms, f"{self.works}.") + delta * expected
        scale = jnp.sqrt(1 - rho**2 + jnp.where(paid, 0.0, loading**2))
        density = jnp.where(paid, jax.scipy.stats.norm.logpdf(shock) - jnp.log(sigma), 0.0)
        return ghk.Orthant((mean + loading * shock)[None], sign, 0.0, scale, density)

    def likelihood_rows(self, table: Table) -> np.ndarray:
        """The rows whose choice is known. A worker without a wage counts by the choice alone."""
        return table.known(self.works)

    def observed_if(self) -> dict[str, str]:
        return {self.wage: self.works}

    def start(self, table: Table) -> Values:
        works = table.binary(self.works)
        work = toolkit.regress(table, self.work_terms, works, f"{self.works}.", probit=True)
        wages = np.where(works == 1, table.numbers(self.wage), np.nan)
        pay = toolkit.regress(table, self.wage_terms, wages, f"{self.wage}.")
        return work.coefficients | pay.coefficients | {"sigma": np.nanstd(pay.residuals)}

    def default_auxiliary(self, table: Table) -> Stack:
        """Heckman's two steps, each by least squares: work, and the wage among workers.

        Both get the inverse Mills ratio of a rough probit. It is only a regressor that is the
        same in every sample, so it need not be right.
        """
        from scipy.special import log_ndtr

        wage, works = toolkit.quote(self.wage), toolkit.quote(self.works)
        choice = f"{works} ~ {self.work_terms}"
        if self.wage_in_utility:
            terms = formulas.parse(self.wage_terms).terms
            choice = toolkit.extend(table, choice, map(formulas.spell, terms))
        right = choice.partition("~")[2]
        index = toolkit.regress(table, right, table.numbers(self.works), probit=True).fitted
        mills = np.exp(-(index**2) / 2 - log_ndtr(index)) / np.sqrt(2 * np.pi)
        table.add("mills_ratio", mills)
        work = OLS(toolkit.extend(table, choice, ["mills_ratio"]), variance=False)
        pay = toolkit.extend(table, f"{wage} ~ {self.wage_terms}", ["mills_ratio"])
        return Stack([work, OLS(pay)])
