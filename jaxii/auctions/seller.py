"""Counterfactual reserve prices for a fitted auction, with standard errors."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxii import Result, toolkit
from jaxii.auctions import records
from jaxii.auctions.model import Auction
from jaxii.auctions.revenue import Lots
from jaxii.auctions.values import Pareto
from jaxii.errors import DataError, OptionError, spelled
from jaxii.params import Params
from jaxii.results import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Amount: TypeAlias = float | str | Sequence[float] | np.ndarray | pd.Series
_COLUMNS = ["estimate", "se", "lower", "upper"]
_TITLES = {"revenue": "Revenue", "profit": "Profit", "unsold": "Unsold lots"}
_TOGETHER = 2000  # The delta method forms the covariance of all that it is given at once.


class Seller:
    """The seller of the lots to which an `Auction` was fitted.

    An amount is a number, the name of a column, or an array with an entry for each lot. The number
    of potential bidders does not respond to the reserve.

    Args:
        fit: A result of `jaxii.estimate` or `jaxii.snlls`.
        value: What an unsold lot is worth to the seller, in the units of the bids.
        quantity: The size of each lot, if bids are prices per unit.

    Examples:
        The best reserve price for a seller who values each lot at 1:

        >>> model = jaxii.models.Auction("bid ~ 1", bidders=4, reserve=1.0, rule="second-price")
        >>> lots = {"lot": np.arange(2000)}
        >>> sales = jaxii.simulate(model, {"Intercept": 0.0, "sigma": 0.5}, lots)
        >>> seller = jaxii.auctions.Seller(jaxii.estimate(model, sales), value=1.0)
        >>> print(seller.optimal_reserve()["estimate"].mean().round(1))
        1.5
    """

    @spelled
    def __init__(self, fit: Result, value: Amount = 0.0, quantity: Amount = 1.0):
        setup = fit._live().setup if isinstance(fit, Result) else None
        if setup is None or not isinstance(setup.model, Auction):
            raise OptionError("Seller takes the result of estimating a jaxii.models.Auction.")
        model, structural, table = setup.model, setup.structural, setup.structural.reader.table
        if isinstance(model.values, Pareto) and fit.params["sigma"] >= 1:
            raise OptionError(
                f"Pareto values with sigma = {fit.params['sigma']:.3g} have no mean, so a higher "
                "reserve always earns more. Use another distribution."
            )
        self._fit, self._table, self._params = fit, table, fit.to_dict()
        self._rows = structural.usable & (
            table.numbers(records.RANK) == 1 if model.auction else True
        )
        labels = table.frame.to_pandas()
        labels = pd.Index(labels[model.auction]) if model.auction else labels.index
        self._index = labels[table.to_grid(np.arange(len(labels)), 0)[self._rows]]
        built = toolkit.design(table, model.terms)
        self._lots = Lots(
            model.values,
            built.names,
            model.heterogeneity,
            model.risk_aversion,
            jnp.asarray(built.matrix[:, self._rows]),
            jnp.asarray(self._amount("bidders", model.bidders)),
            jnp.asarray(self._amount("value", value)),
        )
        self._actual = self._amount("reserve", model.reserve or 0.0)
        self._quantity = self._amount("quantity", quantity)

    @spelled
    def optimal_reserve(self, level: float = 0.95) -> pd.DataFrame:
        """The reserve price that maximises expected profit, a row for each lot.

        The columns are `estimate`, `se`, and the `lower` and `upper` limits at this `level`.
        """
        best = self._best
        starts = range(0, len(self._index), _TOGETHER)
        parts = [self._delta(best[first : first + _TOGETHER], level) for first in starts]
        return pd.concat(parts).set_axis(self._index)

    @spelled
    def outcomes(self, reserve: Amount | None = None, level: float = 0.95) -> pd.DataFrame:
        """Expected totals over the lots, with standard errors and intervals at this `level`.

        `reserve` is an amount, `"optimal"`, or None for the reserves that were used. The rows are
        the mean `reserve`, then `revenue`, `profit`, the number `unsold`, and the `gain` in
        profit over the reserves that were used.
        """
        if isinstance(reserve, str) and reserve == "optimal":
            prices = self._best
        else:
            prices = self._sure(
                self._actual if reserve is None else self._amount("reserve", reserve)
            )
        totals, before = self._totals(prices), self._totals(self._sure(self._actual))
        rows = np.vstack([prices.mean(0), totals, totals[1] - before[1]])
        return self._delta(rows, level).set_axis(["reserve", *_TITLES, "gain"])

    @spelled
    def plot(self, level: float = 0.95) -> "Figure":
        """A figure of revenue, profit and unsold lots as all reserves move in proportion.

        The bands are intervals at this `level`.
        """
        best = self._best[:, 0]
        factors = np.linspace(0, max(2.0, 1.1 * self._actual.mean() / best.mean()), 41)
        totals = np.stack([self._totals(self._sure(factor * best)) for factor in factors], 1)
        curves, actual = (
            self._delta(np.vstack(list(totals)), level),
            self._totals(self._sure(self._actual)),
        )
        figure, axes = plots.panels(3, (3.6, 3.1))
        for place, (axis, title) in enumerate(zip(axes, _TITLES.values(), strict=True)):
            curve, x = curves[place * len(factors) :][: len(factors)], factors * best.mean()
            axis.fill_between(x, curve["lower"], curve["upper"], color=plots.BLUE, alpha=0.2, lw=0)
            axis.plot(x, curve["estimate"], color=plots.BLUE)
            axis.axvline(best.mean(), color=plots.RED, linewidth=1, label="optimal")
            axis.plot(self._actual.mean(), actual[place, 0], "ko", label="reserves used")
            axis.set(title=title, xlabel="mean reserve price")
        axes[-1].legend(frameon=False)
        return figure

    # Below, each row of an array is a number followed by its derivatives in the parameters.

    @functools.cached_property
    def _best(self) -> np.ndarray:
        best = np.asarray(_optimal(self._lots, self._params), float)
        if np.isnan(best[:, 0]).any():
            raise OptionError(
                "Profit keeps rising with the reserve price: the upper tail of values is too heavy "
                "for there to be an optimum. Use another distribution."
            )
        return best

    def _sure(self, amounts: np.ndarray) -> np.ndarray:
        return np.pad(amounts[:, None], ((0, 0), (0, len(self._fit.params))))

    def _totals(self, prices: np.ndarray) -> np.ndarray:
        return np.asarray(_totals(self._lots, self._params, prices, self._quantity), float)

    def _delta(self, rows: np.ndarray, level: float) -> pd.DataFrame:
        def tangent_line(params: Params) -> Array:
            moved = ravel_pytree(params)[0] - ravel_pytree(self._params)[0]
            return rows[:, 0] + rows[:, 1:] @ moved

        return self._fit.delta_method(tangent_line, level)[_COLUMNS]

    def _amount(self, name: str, amount: Amount) -> np.ndarray:
        if isinstance(amount, str):
            values = self._table.numbers(amount)[self._rows]
        elif isinstance(amount, numbers.Real):
            values = np.full(len(self._index), float(amount))
        elif isinstance(amount, pd.Series) and not amount.index.equals(self._index):
            values = amount.reindex(self._index).to_numpy(float)
        elif np.shape(amount) == self._index.shape:
            values = np.asarray(amount, float)
        else:
            raise OptionError(
                f"{name} must be a number, a column's name, or one value for each of the "
                f"{len(self._index)} lots."
            )
        wrong = ~((values >= 0) & (values < math.inf))
        if wrong.any():
            raise DataError(f"{name} is missing or negative for {wrong.sum()} lots. Correct it.")
        return values


@eqx.filter_jit
def _optimal(lots: Lots, params: Params) -> Array:
    return _with_derivatives(lambda at, _: lots.optimal_reserve(at), params)


@eqx.filter_jit
def _totals(lots: Lots, params: Params, prices: np.ndarray, quantity: np.ndarray) -> Array:
    def totals(at: Params, step: Array) -> Array:
        each = lots.outcomes(at, prices[:, 0] + prices[:, 1:] @ step)
        money = [each[name] @ quantity for name in ("revenue", "profit")]
        return jnp.stack([*money, each["unsold"].sum()])

    return _with_derivatives(totals, params)


def _with_derivatives(function: Callable[[Params, Array], Array], params: Params) -> Array:
    flat, unravel = ravel_pytree(params)
    both = jax.jacfwd(lambda step: (function(unravel(flat + step), step),) * 2, has_aux=True)
    jacobian, value = both(jnp.zeros_like(flat))
    return jnp.column_stack([value, jacobian])
