"""Coverage of intervals, and size and power of tests: python -m benchmarks.coverage

Each design is a model that a user might write, fitted with the default schedule, λ, weights and
covariance. The true null sets the first parameter to its true value, and the false one moves it
by four standard errors.
"""

import argparse
import dataclasses
import itertools
import warnings

import jax
import numpy as np
import pandas as pd

import jaxii
from benchmarks.measure import row
from jaxii._backend import parallel
from jaxii.inference.testing import chi_square_tail

TESTS = "Wald", "score", "difference"
RULES = {
    "covariance": {"covariance": "sandwich", "j_test": "chi-square"},
    "weights": {"weights": "data", "j_test": "chi-square"},
    "interval": {"interval": "normal"},
    "j_test": {"j_test": "chi-square"},
}
POWERED = 100  # Power is far from the nominal size, so about this many replications measure it.


def normal(key, data):
    return jax.random.normal(key, data.shape)


def probit(params, draws, data, smooth):
    return {"y": smooth.step(params["a"] + params["b"] * data["x"] + draws)}


def two_normals(key, data):
    unit, cell = jax.random.split(key)
    return jax.random.normal(unit, data.shape[1:]), jax.random.normal(cell, data.shape)


def random_effects_probit(params, draws, data, smooth):
    return {"y": smooth.step(params["b"] * data["x"] + params["spread"] * draws[0] + draws[1])}


def with_presample(key, data):
    return jax.random.normal(key, (data.shape[0] + 1,))


def moving_average(params, draws, data, smooth):
    return {"y": params["mean"] + params["sigma"] * (draws[1:] + params["theta"] * draws[:-1])}


def designs():
    """For each design: the model, the truth, the covariates and the auxiliary model."""
    random = np.random.default_rng(0)
    unit, time = np.indices((800, 5)).reshape(2, -1)
    panel = pd.DataFrame({"id": unit, "t": time, "x": random.normal(size=4000)})
    panel = panel[(time < random.integers(3, 6, 800)[unit]) & (random.random(4000) < 0.9)]
    positive = jaxii.Param(1.0, lower=0)
    return {
        "cross-section": (
            jaxii.Model(probit, normal, {"b": 0.0, "a": 0.0}),
            {"b": 1.0, "a": 0.3},
            pd.DataFrame({"x": random.normal(size=2000)}),
            jaxii.OLS("y ~ x + I(x**2)"),
        ),
        "unbalanced panel": (
            jaxii.Model(random_effects_probit, two_normals, {"b": 0.0, "spread": positive}),
            {"b": 1.0, "spread": 0.8},
            jaxii.Panel(panel, "id", "t"),
            jaxii.OLS("y ~ x + lag(y) + lag(x)"),
        ),
        "time series": (
            jaxii.Model(
                moving_average,
                with_presample,
                {"theta": jaxii.Param(0.0, -1, 1), "mean": 0.0, "sigma": positive},
            ),
            {"theta": 0.5, "mean": 1.0, "sigma": 1.0},
            jaxii.TimeSeries({"t": np.arange(2000)}),
            jaxii.OLS("y ~ lag(y) + lag(y, 2) + lag(y, 3)"),
        ),
    }


def with_common_shock(key, data):
    own, common = jax.random.split(key)
    return jax.random.normal(own, data.shape), jax.random.normal(common, (data.shape[0], 1))


def earnings(params, draws, data, smooth):
    income = params["permanent"] * draws[0].cumsum(0) + params["transitory"] * draws[1]
    return {f"y{year}": row for year, row in enumerate(income)}


def all_covariances(data):
    pairs = itertools.combinations_with_replacement(range(8), 2)
    return {f"y{s} y{t}": data[f"y{s}"] * data[f"y{t}"] for s, t in pairs}


def autoregression(params, draws, data, smooth):
    def quarter(last, shock):
        return (params["rho"] * last + params["sd"] * shock,) * 2

    return {"y": params.get("mean", 0.0) + jax.lax.scan(quarter, 0.0, draws)[1][-data.shape[0] :]}


def pair(key, data):
    return jax.random.normal(key, (2, *data.shape))


def correlated(params, draws, data, smooth):
    rho = params["rho"]
    return {"x": draws[0], "y": rho * draws[0] + (1 - rho**2) ** 0.5 * draws[1]}


def correlation(data):
    x, y = ((data[name] - data[name].mean()) / data[name].std() for name in "xy")
    return x * y


def shifted(params, draws, data, smooth):
    return {"y": params["mean"] + params.get("sd", 1.0) * draws}


def median(data, weights):
    order = data["y"].argsort()
    return jax.numpy.interp(0.5, weights[order].cumsum(), data["y"][order])


def rare_group(params, draws, data, smooth):
    return {"rich": smooth.step(params["cut"] + draws[0]), "y": params["mean"] + draws[1]}


def by_group(data, weights):
    share = (weights * data["rich"]).sum()
    among = (weights * data["rich"] * data["y"]).sum() / share
    return {"share": share, "mean": (weights * data["y"]).sum(), "among": among}


def queue(params, rng, data):
    """The waits of successive customers at each of many counters, by Lindley's recursion."""
    waits, wait = [], np.zeros(data.shape[1])
    for _ in range(data.shape[0]):
        service, gap = rng.exponential(size=(2, len(wait)))
        wait = np.maximum(wait + params["service"] * service - params["gap"] * gap, 0)
        waits.append(wait)
    return {"wait": np.array(waits), "idle": np.array(waits) == 0}


def grid(periods, units):
    time, unit = np.indices((periods, units)).reshape(2, -1)
    return jaxii.Panel({"id": unit, "t": time}, "id", "t")


def rows(count):
    return {"x": np.random.default_rng(0).normal(size=count)}


def hard_designs():
    """Designs on which the plain sandwich or plain autodiff is wrong, in the same form."""
    scale, unit = jaxii.Param(0.3, lower=0), jaxii.Param(0.5, -1, 1)
    return {
        "shared shock": (
            jaxii.Model(
                lambda p, e, data, smooth: {"y": p["mean"] + e[0] + 0.5 * e[1]},
                with_common_shock,
                {"mean": 0.0},
            ),
            {"mean": 1.0},
            grid(12, 300),
            jaxii.OLS("y ~ 1", variance=False),
        ),
        "36 covariances": (
            jaxii.Model(
                earnings,
                lambda key, data: jax.random.laplace(key, (2, 8, *data.shape)) / 2**0.5,
                {"permanent": scale, "transitory": scale},
            ),
            {"permanent": 0.15, "transitory": 0.25},
            rows(500),
            jaxii.Moments(all_covariances),
        ),
        "200 quarters": (
            jaxii.Model(
                autoregression,
                lambda key, data: jax.random.normal(key, (data.shape[0] + 100,)),
                {"rho": unit, "sd": scale},
            ),
            {"rho": 0.9, "sd": 1.0},
            jaxii.TimeSeries({"t": np.arange(200)}),
            jaxii.Moments(
                lambda d: {f"lag {k}": d["y"] * d.lag("y", k, 0.0) for k in (0, 1, 2, 4)}
            ),
        ),
        "mean of 200 quarters": (
            jaxii.Model(
                autoregression,
                lambda key, data: jax.random.normal(key, (data.shape[0] + 100,)),
                {"mean": 0.0, "rho": unit, "sd": scale},
            ),
            {"mean": 1.0, "rho": 0.9, "sd": 1.0},
            jaxii.TimeSeries({"t": np.arange(200)}),
            jaxii.OLS("y ~ lag(y)"),
        ),
        "mean inside a moment": (
            jaxii.Model(correlated, pair, {"rho": unit}),
            {"rho": 0.9},
            {"id": np.arange(1000)},
            jaxii.Moments(correlation),
        ),
        "threshold": (
            jaxii.Model(shifted, normal, {"mean": 0.0, "sd": scale}),
            {"mean": 1.0, "sd": 1.0},
            rows(1000),
            jaxii.Moments(lambda d: {"mean": d["y"], "tail": d["y"] ** 2 * (d["y"] > 1.5)}),
        ),
        "interpolated median": (
            jaxii.Model(shifted, normal, {"mean": 0.0}),
            {"mean": 0.0},
            rows(500),
            jaxii.Statistic(median),
        ),
        "rare group": (
            jaxii.Model(rare_group, pair, {"cut": 0.0, "mean": 0.0}),
            {"cut": -2.0, "mean": 1.0},
            rows(300),
            jaxii.Statistic(by_group),
        ),
        "queue in Python": (
            jaxii.ExternalModel(queue, {"service": scale, "gap": scale}),
            {"service": 0.7, "gap": 1.0},
            grid(10, 200),
            jaxii.Moments(
                lambda d: {"wait": d["wait"], "idle": d["idle"], "square": d["wait"] ** 2}
            ),
        ),
        "hard probit": (
            jaxii.Model(
                lambda p, e, data, smooth: {"y": p["a"] + p["b"] * data["x"] + e > 0},
                normal,
                {"b": 0.5, "a": 0.0},
            ),
            {"b": 1.0, "a": 0.3},
            rows(1000),
            jaxii.OLS("y ~ x + I(x**2)"),
        ),
    }


def study(design, replications, seed=0, without=None, **options):
    """Coverage for each parameter, the J test's size, and the number of failed replications.

    `without` names one of the `RULES` to take out of the plan. If it is not in it, this is None.
    """
    with warnings.catch_warnings(action="ignore"):
        if without is not None:
            plan = jaxii.monte_carlo(*design, replications=1, seed=seed, **options).plan
            options["plan"] = dataclasses.replace(plan, **RULES[without])
            if getattr(plan, without) == RULES[without][without]:
                return None
        found = jaxii.monte_carlo(*design, replications=replications, seed=seed, **options)
    table = found.summary()
    return table["coverage"], table["j_rejection"].iloc[0], len(found.failures)


def rejections(design, simulations, replications, seed=0):
    """How often each test of the first parameter rejects the truth, and a value 4 s.e. away."""
    model, truth, data, auxiliary = design
    name, value = next(iter(truth.items()))

    def fit(number):
        frame = jaxii.simulate(model, truth, data, seed=(seed, number))
        frame = data.like(frame) if isinstance(data, jaxii.Table) else frame
        options = {"simulations": simulations, "start": truth, "seed": (seed, number)}
        return jaxii.estimate(model, frame, auxiliary, **options)

    def one(number):
        found, row = fit(number), {}
        restricted = found._profiler()._restricted
        for label, null in list(nulls.items())[: 2 if number < POWERED else 1]:
            _, rise, score, *_ = restricted.at(0, null)
            wald = ((found.params[name] - null) / found.se[name]) ** 2
            for test, statistic in zip(TESTS, (wald, score, rise), strict=True):
                row[label, test] = chi_square_tail(statistic, 1) < 0.05
        return row

    with warnings.catch_warnings(action="ignore"):
        nulls = {"size": value, "power": value - 4 * fit(0).se[name]}
        return pd.DataFrame(parallel.spread(one, range(replications)), dtype=float).mean()


def shown(rate, nominal):
    """A rate in per cent, in bold if it is over two points from its nominal value."""
    if np.isnan(rate):
        return ""
    return f"{100 * rate:.1f}" if abs(rate - nominal) < 0.0201 else f"**{100 * rate:.1f}**"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--design", choices=[*designs(), *hard_designs()], action="append")
    parser.add_argument("--simulations", type=int, nargs="+", default=[1, 50], metavar="S")
    parser.add_argument("--without", choices=RULES, help="a rule to leave out of the hard designs")
    parser.add_argument("--plan", choices=["each"], help="let each replication choose its plan")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tests", action="store_true", help="the tests of one parameter instead")
    arguments = parser.parse_args()
    chosen = {k: v for k, v in designs().items() if k in (arguments.design or [k])}
    if arguments.tests:
        print(f"| Design | S | {' | '.join(TESTS)} | Power |\n|{'---|' * 6}")
        for (name, design), count in itertools.product(chosen.items(), arguments.simulations):
            rates = rejections(design, count, arguments.replications, arguments.seed)
            sizes = [shown(rates["size", test], 0.05) for test in TESTS]
            power = ", ".join(f"{100 * rates['power', test]:.0f}" for test in TESTS)
            print(row(name, count, *sizes, power), flush=True)
        return
    print(f"| Design | Metric | S | Coverage | J | Failed |\n|{'---|' * 6}")
    for name, design in chosen.items():
        for metric, count in itertools.product(("wald", "lr", "lm"), arguments.simulations):
            rates, size, failed = study(
                design, arguments.replications, arguments.seed, metric=metric, simulations=count
            )
            covered = ", ".join(shown(rate, 0.95) for rate in rates)
            print(row(name, metric, count, covered, shown(size, 0.05), failed), flush=True)
    for name, design in hard_designs().items():
        options = arguments.replications, arguments.seed, arguments.without
        wanted = name in (arguments.design or [name])
        if wanted and (found := study(design, *options, plan=arguments.plan)):
            rates, size, failed = found
            covered = ", ".join(shown(rate, 0.95) for rate in rates)
            print(row(name, "wald", "default", covered, shown(size, 0.05), failed), flush=True)


if __name__ == "__main__":
    main()
