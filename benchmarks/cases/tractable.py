"""Models written as a user would write them, whose likelihoods happen to be known.

Each has rough start values. The likelihood is the yardstick for the learned score, which never
sees it. A panel's columns are arrays of periods by units.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import norm

import jaxii
from jaxii import Param

Named = Mapping[str, Any]
POSITIVE, SHARE, CORRELATION = Param(1.0, lower=0), Param(0.5, 0, 1), Param(0.0, -1, 1)
NODES, MASSES = np.polynomial.hermite_e.hermegauss(32)
LOG_MASSES = np.log(MASSES / MASSES.sum())


@dataclasses.dataclass(frozen=True)
class Case:
    """A model, its true parameters, its covariates, and the log-likelihood of a whole sample."""

    model: jaxii.AbstractModel
    truth: Named
    covariates: Any
    likelihood: Callable[[Named, Named], Array]


def normals(count: int) -> Callable[[Array, jaxii.Sample], Array]:
    """A `draw` of so many normal shocks for each cell."""
    return lambda key, data: jax.random.normal(key, (count, *data.shape))


def rows(count: int) -> pd.DataFrame:
    """A normal, a skewed and a binary covariate."""
    random = np.random.default_rng(0)
    x = random.normal(size=count)
    income = np.exp(3 + 0.2 * x + 0.5 * random.normal(size=count))
    return pd.DataFrame({"x": x, "income": income, "woman": random.integers(2, size=count) * 1.0})


def people(units: int, periods: int) -> jaxii.Panel:
    """A balanced panel of the same covariates."""
    unit, period = np.divmod(np.arange(units * periods), periods)
    return jaxii.Panel(rows(units * periods).assign(id=unit, t=period), unit="id", time="t")


def days(count: int) -> jaxii.TimeSeries:
    """A series with no covariates."""
    return jaxii.TimeSeries(pd.DataFrame({"day": range(count)}))


def index(p: Named, d: Any) -> Array:
    """A linear index in the three covariates."""
    return p["a"] + p["x"] * d["x"] + p["income"] * d["income"] + p["woman"] * d["woman"]


INDEX = {"a": 0.0, "x": 0.0, "income": 0.0, "woman": 0.0}
SLOPES = {"a": -0.3, "x": 0.6, "income": 0.02, "woman": -0.4}


def ordered_probit() -> Case:
    """Four ordered answers."""

    def cuts(p: Named) -> Array:
        return jnp.cumsum(jnp.array([0.0, p["first"], p["second"]]))

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        return {"y": sum(smooth.step(index(p, d) + e[0] - cut) for cut in cuts(p))}

    def likelihood(p: Named, d: Named) -> Array:
        ends, y = jnp.r_[-30, cuts(p), 30], d["y"].astype(int)
        return jnp.log(norm.cdf(ends[y + 1] - index(p, d)) - norm.cdf(ends[y] - index(p, d))).sum()

    model = jaxii.Model(simulate, normals(1), INDEX | {"first": POSITIVE, "second": POSITIVE})
    return Case(model, SLOPES | {"first": 0.6, "second": 0.8}, rows(1000), likelihood)


def student() -> Case:
    """A regression whose errors have three degrees of freedom and a scale that varies."""

    def scale(p: Named, d: Any) -> Array:
        return p["s"] * jnp.exp(p["g"] * d["x"])

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        return {"y": index(p, d) + scale(p, d) * e}

    def likelihood(p: Named, d: Named) -> Array:
        return stats.t.logpdf(d["y"], 3, index(p, d), scale(p, d)).sum()

    start = INDEX | {"s": POSITIVE, "g": 0.0}
    model = jaxii.Model(simulate, lambda key, d: jax.random.t(key, 3, d.shape), start)
    return Case(model, SLOPES | {"s": 0.4, "g": 0.4}, rows(1000), likelihood)


def mixture() -> Case:
    """Two hidden types, each with normal outcomes."""

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        high = norm.cdf(e[0]) < p["share"]
        return {"y": jnp.where(high, p["m"] + p["gap"] + p["t"] * e[1], p["m"] + p["s"] * e[1])}

    def likelihood(p: Named, d: Named) -> Array:
        high, low = norm.pdf(d["y"], p["m"] + p["gap"], p["t"]), norm.pdf(d["y"], p["m"], p["s"])
        return jnp.log(p["share"] * high + (1 - p["share"]) * low).sum()

    start = {"m": 0.0, "gap": POSITIVE, "s": POSITIVE, "t": POSITIVE, "share": SHARE}
    truth = {"m": 1.0, "gap": 3.0, "s": 0.7, "t": 1.4, "share": 0.3}
    return Case(jaxii.Model(simulate, normals(2), start), truth, rows(2000), likelihood)


def frontier() -> Case:
    """A production frontier, less a half-normal inefficiency."""

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        return {"y": index(p, d) + p["noise"] * e[0] - p["slack"] * jnp.abs(e[1])}

    def likelihood(p: Named, d: Named) -> Array:
        scale, left = jnp.hypot(p["noise"], p["slack"]), d["y"] - index(p, d)
        skew = norm.logcdf(-left * p["slack"] / p["noise"] / scale)
        return (norm.logpdf(left, 0, scale) + skew).sum()

    model = jaxii.Model(simulate, normals(2), INDEX | {"noise": POSITIVE, "slack": POSITIVE})
    return Case(model, SLOPES | {"noise": 0.2, "slack": 0.5}, rows(1000), likelihood)


def spells() -> Case:
    """Weibull durations, censored after three years."""

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        length = (e * jnp.exp(-index(p, d))) ** (1 / p["shape"])
        return {"years": jnp.minimum(length, 3.0), "ended": smooth.step(3.0 - length)}

    def likelihood(p: Named, d: Named) -> Array:
        hazard = index(p, d) + jnp.log(p["shape"]) + (p["shape"] - 1) * jnp.log(d["years"])
        return (d["ended"] * hazard - jnp.exp(index(p, d)) * d["years"] ** p["shape"]).sum()

    draw = lambda key, d: jax.random.exponential(key, d.shape)  # noqa: E731
    model = jaxii.Model(simulate, draw, INDEX | {"shape": POSITIVE})
    return Case(model, SLOPES | {"a": -0.8, "shape": 0.8}, rows(1000), likelihood)


def visits() -> Case:
    """Poisson counts, with extra zeros."""

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        counts = jnp.arange(50.0)[:, None]
        below = jnp.cumsum(stats.poisson.pmf(counts, jnp.exp(index(p, d))), 0)
        return {"y": (below < norm.cdf(e[0])).sum(0) * (norm.cdf(e[1]) > p["never"])}

    def likelihood(p: Named, d: Named) -> Array:
        chance = jnp.exp(d["y"] * index(p, d) - jnp.exp(index(p, d)) - gammaln(d["y"] + 1))
        return jnp.log((1 - p["never"]) * chance + p["never"] * (d["y"] == 0)).sum()

    model = jaxii.Model(simulate, normals(2), INDEX | {"never": SHARE})
    truth = SLOPES | {"a": 0.6, "x": 0.4, "income": 0.01, "never": 0.25}
    return Case(model, truth, rows(1000), likelihood)


def roy() -> Case:
    """Each person takes the sector that pays more, and only that wage is seen."""

    def means(p: Named, d: Any) -> tuple[Array, Array]:
        return index(p, d), p["b"] + p["bx"] * d["x"]

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        first, second = means(p, d)
        first += p["s"] * e[0]
        second += p["t"] * (p["rho"] * e[0] + jnp.sqrt(1 - p["rho"] ** 2) * e[1])
        return {"sector": smooth.step(second - first), "wage": jnp.maximum(first, second)}

    def likelihood(p: Named, d: Named) -> Array:
        first, second = means(p, d)
        shocks = jnp.stack([(d["wage"] - first) / p["s"], (d["wage"] - second) / p["t"]])
        own, other = jnp.where(d["sector"] > 0, shocks[::-1], shocks)
        lower = norm.logcdf((other - p["rho"] * own) / jnp.sqrt(1 - p["rho"] ** 2))
        return (
            norm.logpdf(own) - jnp.log(jnp.where(d["sector"] > 0, p["t"], p["s"])) + lower
        ).sum()

    start = INDEX | {"b": 0.0, "bx": 0.0, "s": POSITIVE, "t": POSITIVE, "rho": CORRELATION}
    truth = SLOPES | {"b": 0.0, "bx": 0.1, "s": 0.6, "t": 0.9, "rho": 0.3}
    return Case(jaxii.Model(simulate, normals(2), start), truth, rows(2000), likelihood)


def brands() -> Case:
    """A logit among four brands, whose choice is one column of codes."""

    def utilities(p: Named, d: Any) -> Array:
        own = p["brand"][:, None] + p["rich"][:, None] * d["income"]
        prices = jnp.stack([d[f"price{brand}"] for brand in range(4)])
        return jnp.concatenate([0 * own[:1], own]) + p["price"] * prices

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        return {"y": jnp.argmax(utilities(p, d) + e, 0)}

    def likelihood(p: Named, d: Named) -> Array:
        chosen = jax.nn.one_hot(d["y"].astype(int), 4, axis=0)
        return (chosen * jax.nn.log_softmax(utilities(p, d), 0)).sum()

    prices = np.random.default_rng(1).uniform(1, 3, (4, 1000))
    frame = rows(1000).assign(**{f"price{brand}": prices[brand] for brand in range(4)})
    start = {"brand": np.zeros(3), "rich": np.zeros(3), "price": 0.0}
    truth = {"brand": np.array([0.5, -1, 0]), "rich": np.array([-0.02, 0.03, 0.01]), "price": -1.5}
    model = jaxii.Model(simulate, lambda key, d: jax.random.gumbel(key, (4, *d.shape)), start)
    return Case(model, truth, frame, likelihood)


def random_effects() -> Case:
    """A panel probit with a lag and a lasting taste."""

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        def period(last: Array, utility: Array) -> tuple[Array, Array]:
            return (smooth.step(utility + p["lag"] * last),) * 2

        utilities = index(p, d) + p["taste"] * e[1, 0] + e[0]
        return {"y": jax.lax.scan(period, jnp.zeros(d.shape[1]), utilities)[1]}

    def likelihood(p: Named, d: Named) -> Array:
        last = jnp.concatenate([0 * d["y"][:1], d["y"][:-1]])
        utility = index(p, d) + p["lag"] * last + p["taste"] * NODES[:, None, None]
        paths = norm.logcdf((2 * d["y"] - 1) * utility).sum(1)
        return logsumexp(paths + LOG_MASSES[:, None], 0).sum()

    model = jaxii.Model(simulate, normals(2), INDEX | {"lag": 0.0, "taste": POSITIVE})
    return Case(model, SLOPES | {"lag": 0.6, "taste": 0.8}, people(500, 6), likelihood)


def earnings() -> Case:
    """Log earnings: a lasting level, a persistent shock and noise."""

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        def period(last: Array, shock: Array) -> tuple[Array, Array]:
            return (p["rho"] * last + p["shock"] * shock,) * 2

        persistent = jax.lax.scan(period, jnp.zeros(d.shape[1]), e[0])[1]
        rest = p["level"] * e[1, 0] + p["noise"] * e[2]
        return {"y": p["a"] + p["x"] * d["x"] + persistent + rest}

    def likelihood(p: Named, d: Named) -> Array:
        apart = np.subtract.outer(*[np.arange(len(d["y"]))] * 2)
        effects = p["shock"] * jnp.tril(p["rho"] ** apart.clip(0))
        covariance = effects @ effects.T + p["level"] ** 2 + p["noise"] ** 2 * (apart == 0)
        left = (d["y"] - p["a"] - p["x"] * d["x"]).T
        return stats.multivariate_normal.logpdf(left, np.zeros(len(apart)), covariance).sum()

    start = {"a": 0.0, "x": 0.0, "rho": SHARE} | dict.fromkeys(
        ["shock", "level", "noise"], POSITIVE
    )
    truth = {"a": 10.0, "x": 0.1, "rho": 0.85, "shock": 0.2, "level": 0.3, "noise": 0.2}
    return Case(jaxii.Model(simulate, normals(3), start), truth, people(600, 10), likelihood)


def garch() -> Case:
    """Returns whose variance follows a GARCH(1, 1)."""

    def following(p: Named, variance: Array, shock: Array) -> Array:
        return p["omega"] + p["alpha"] * shock**2 + p["beta"] * variance

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        def day(variance: Array, draw: Array) -> tuple[Array, Array]:
            return following(p, variance, variance**0.5 * draw), variance**0.5 * draw

        return {"y": p["mean"] + jax.lax.scan(day, 1.0, e[0])[1]}

    def likelihood(p: Named, d: Named) -> Array:
        def day(variance: Array, shock: Array) -> tuple[Array, Array]:
            return following(p, variance, shock), norm.logpdf(shock, 0, variance**0.5)

        return jax.lax.scan(day, 1.0, d["y"] - p["mean"])[1].sum()

    start = {"mean": 0.0, "omega": Param(0.3, lower=0), "alpha": Param(0.1, 0, 1), "beta": SHARE}
    truth = {"mean": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
    return Case(jaxii.Model(simulate, normals(1), start), truth, days(3000), likelihood)


def regimes() -> Case:
    """Growth that switches between a hidden boom and a hidden slump."""

    def simulate(p: Named, e: Array, d: Any, smooth: Any) -> Named:
        def quarter(slump: Array, draw: Array) -> tuple[Array, Array]:
            return (draw < jnp.where(slump, 1 - p["leave"], p["enter"]),) * 2

        slumps = jax.lax.scan(quarter, False, norm.cdf(e[0]))[1]
        return {"y": p["boom"] - p["drop"] * slumps + p["s"] * e[1]}

    def likelihood(p: Named, d: Named) -> Array:
        def quarter(belief: Array, y: Array) -> tuple[Array, Array]:
            prior = belief * (1 - p["leave"]) + (1 - belief) * p["enter"]
            slump = prior * norm.pdf(y, p["boom"] - p["drop"], p["s"])
            either = slump + (1 - prior) * norm.pdf(y, p["boom"], p["s"])
            return slump / either, jnp.log(either)

        return jax.lax.scan(quarter, 0.0, d["y"])[1].sum()

    chance = Param(0.3, 0, 1)
    start = {"boom": 0.0, "drop": POSITIVE, "s": POSITIVE, "enter": chance, "leave": chance}
    truth = {"boom": 1.0, "drop": 1.6, "s": 0.7, "enter": 0.06, "leave": 0.2}
    return Case(jaxii.Model(simulate, normals(2), start), truth, days(1000), likelihood)


CASES = {
    make.__name__: make
    for make in (ordered_probit, student, mixture, frontier, spells, visits, roy, brands)
    + (random_effects, earnings, garch, regimes)
}
