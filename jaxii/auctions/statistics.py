"""Start values and auxiliary models for an `Auction`."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxii import OLS, AbstractModel, Likelihood, Sample, Stack, toolkit
from jaxii.auctions import records
from jaxii.auctions.values import Distribution, Family
from jaxii.auxiliary.base import Auxiliary, AuxiliaryModel
from jaxii.frames.reader import Reader
from jaxii.frames.table import Table, check_varies
from jaxii.params import Param, Params, Values


class Format(AbstractModel):
    """The columns and the rules of an `Auction`, whose arguments they are."""

    bid: str
    terms: str
    bidders: int | str
    reserve: float | str | None
    values: Family
    rule: str
    auction: str | None
    sold: str | None
    heterogeneity: bool
    risk_aversion: bool


def start(model: Format, table: Table) -> dict[str, float]:
    """Regress log winning bids on the terms, taking each for a typical second-highest value."""
    bids, bidders = table.numbers(model.bid), records.column(table, model.bidders)
    rows = (bids > 0) & (bidders > 0)
    if model.auction:
        rows &= table.numbers(records.RANK) == 1
    logs = np.log(np.where(rows, bids, np.nan))
    check_varies(model.bid, logs[rows])
    residuals = toolkit.regress(table, model.terms, logs).residuals
    shape = {name: param.start for name, param in model.values.parameters().items()}
    depths = np.multiply.outer([1.0, 0.6, 1.6], 1.7 / np.where(bidders > 2, bidders, 2.0))
    middle, high, low = np.log(np.asarray(_values(model.values, depths, shape), float))
    spread, found = np.nanstd(residuals), {}
    if "sigma" in shape and not isinstance(model.values, Distribution):  # log value ∝ sigma
        factor = np.clip(2 * spread / (high - low)[~np.isnan(residuals)].mean(), 0.02, 1.6)
        middle, found = middle * factor, {"sigma": float(factor * shape["sigma"])}
    if model.heterogeneity:
        found["heterogeneity"] = max(0.7 * spread, 0.01)
    return toolkit.regress(table, model.terms, logs - middle).coefficients | found


def default(model: Format, table: Table) -> Stack:
    """See `Auction.default_auxiliary`."""
    bid, bidders = toolkit.quote(model.bid), records.column(table, model.bidders)
    reserve, extras = records.column(table, model.reserve), ["1"]
    if isinstance(model.bidders, str):
        extras.append(f"log({toolkit.quote(model.bidders)})")
    if isinstance(model.reserve, str) and (reserve > 0).any():
        table.add(
            "log_reserve", np.log(np.where(reserve == 0, reserve[reserve > 0].min(), reserve))
        )
        extras.append("log_reserve")
    free = (bidders == 1) & (reserve == 0)
    if model.sold or free.any():  # Keep the log finite, and skip the lots that go for nothing.
        table.add("lowest_bid", np.where(free, np.nan, reserve))
        bid = f"np.maximum({bid}, lowest_bid)"
    if model.auction:
        table.add("rank_share", table.numbers(records.RANK) / (bidders + 1))
        extras.append("rank_share")

    def extended(outcome: str, terms: str = model.terms) -> str:
        return toolkit.extend(table, f"{outcome} ~ {terms}", extras)

    level = extended(f"log({bid})")
    members = [OLS(level)]
    if model.sold and (table.numbers(model.sold) == 0).any():
        members.append(OLS(extended(toolkit.quote(model.sold)), variance=False))
    if model.auction and (model.heterogeneity or model.risk_aversion):
        # What an auction's bids have in common drops out of the gaps between them.
        members.append(OLS(extended(f"I(log(lag({bid})) - log({bid}))", "1"), variance=False))
    elif model.heterogeneity or model.risk_aversion:
        typical = _log_bids(table, model.bid, level.partition("~")[2]).fitted
        table.add("typical_log_bid", typical)
        powers = [extended(f"I((log({bid}) - typical_log_bid)**{k})", "1") for k in (2, 3)]
        members = [OLS(text, variance=False) for text in (level, *powers)] + members[1:]
    return Stack(members)


@dataclasses.dataclass(frozen=True)
class PseudoML(Auxiliary):
    """Maximum likelihood as if bids were values. It takes its start from the data."""

    bid: str
    terms: str
    values: Family

    def __call__(self, params: Params, data: Sample) -> Array:
        index = data.linear(params, self.terms)
        bids = jnp.where(data[self.bid] > 0, data[self.bid], 1.0)  # A bid not made has no weight.
        return self.values.log_density(bids * jnp.exp(-index), params) - index

    def bind(self, reader: Reader) -> AuxiliaryModel:
        slopes, _, residuals = _log_bids(reader.table, self.bid, self.terms)
        params = slopes | self.values.parameters()
        if "sigma" in params and not isinstance(self.values, Distribution):
            params["sigma"] = Param(np.nanstd(residuals), lower=0)
        return Likelihood(self, params).bind(reader)


@dataclasses.dataclass(frozen=True)
class Powers:
    """Each power of the bid times each instrument."""

    bid: str
    instruments: str
    powers: int

    def __call__(self, data: Sample) -> dict[str, Array]:
        built = data.design(self.instruments)
        return {
            f"{self.bid}^{power} × {name}": data[self.bid] ** power * instrument
            for power in range(1, self.powers + 1)
            for name, instrument in zip(built.names, built.matrix, strict=True)
        }


def _log_bids(table: Table, bid: str, terms: str) -> toolkit.Regression:
    bids = table.numbers(bid)
    return toolkit.regress(table, terms, np.log(np.where(bids > 0, bids, np.nan)))


@eqx.filter_jit
def _values(values: Family, depths: np.ndarray, params: Values) -> Array:
    return values.value(jnp.asarray(depths), dict(params))
