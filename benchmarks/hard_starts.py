"""Fits from distant start values: python -m benchmarks.hard_starts

A fit succeeds if it converges within five standard errors of the truth or, for the problems of
Moré, Garbow and Hillstrom (1981), at their least criterion. Its cost is the number of samples
simulated, with or without derivatives, in the whole default fit.
"""

import argparse
import functools
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxii
from benchmarks import coverage
from benchmarks.cases import tractable
from benchmarks.measure import row
from jaxii._backend.progress import Bar

ERROR = 0.01  # the standard error given to each of a test problem's residuals
TENTHS = 0.1 * np.arange(1, 11)
BARD = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
MEYER = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427]
MEYER = np.array([*MEYER, 3820, 3307, 2872])


def helical(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def bard(x):
    u = np.arange(1, 16)
    return BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def box(x):
    decay = np.exp(-TENTHS) - np.exp(-10 * TENTHS)
    return jnp.exp(-TENTHS * x[0]) - jnp.exp(-TENTHS * x[1]) - x[2] * decay


def wood(x):
    pairs = [10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2]]
    return [*pairs, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5]


def jennrich(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


def meyer(x):
    return x[0] * jnp.exp(x[1] / (45 + 5 * np.arange(1, 17) + x[2])) - MEYER


# Residuals, the standard start, and the least sum of squares.
PROBLEMS = {
    "Rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], 0),
    "Powell badly scaled": (
        lambda x: [1e4 * x[0] * x[1] - 1, 1e3 * (jnp.exp(-x).sum() - 1.0001)],
        [0, 1],
        0,
    ),
    "Brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
    "Beale": (
        lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4)),
        [1, 1],
        0,
    ),
    "Jennrich-Sampson": (jennrich, [0.3, 0.4], 124.3622),
    "helical valley": (helical, [-1, 0, 0], 0),
    "Bard": (bard, [1, 1, 1], 8.21488e-3),
    "Meyer": (meyer, [0.02, 4000, 250], 87.9459),
    "Box": (box, [0, 10, 20], 0),
    "Wood": (wood, [-3, -1, -3, -1], 0),
}


def least_squares(name, factor, **options):
    residuals, start, least = PROBLEMS[name]
    start = factor * np.array(start, float)
    model = jaxii.Model(lambda p, *_: {"r": jnp.asarray(residuals(p["x"]))}, None, {"x": start})
    count = len(residuals(jnp.asarray(start)))
    targets = jaxii.Targets({f"r[{i}]": 0.0 for i in range(count)}, ERROR**2 * np.eye(count))
    fit = jaxii.estimate(model, targets, **options)
    return fit.converged and fit.objective < 1.0001 * least / ERROR**2 + 0.1


def recovers(model, truth, covariates, auxiliary=None, **options):
    frame = jaxii.simulate(model, truth, covariates)
    data = covariates.like(frame) if isinstance(covariates, jaxii.Table) else frame
    fit = jaxii.estimate(model, data, auxiliary, **options)
    found, errors = fit.to_dict(), fit._record.layout.unpack(fit.se.to_numpy())
    near = [np.all(np.abs(found[k] - v) < 5 * errors[k]) for k, v in truth.items()]
    return fit.converged and all(near) and np.isfinite(fit.se).all()


def rough(name):
    """A model of the learned score's benchmark from its rough start, on the plain moments."""
    case = tractable.CASES[name]()
    outcome = {"spells": ["years", "ended"], "roy": ["wage", "sector"]}.get(name, ["y"])
    panel, series = (isinstance(case.covariates, k) for k in (jaxii.Panel, jaxii.TimeSeries))

    def moments(d):
        made = {}
        for column in outcome:
            y = jnp.arcsinh(d[column])
            made |= {f"{column} {k}": y**k for k in range(1, 2 if column != outcome[0] else 6)}
            for x in () if series else ("x", "income", "woman"):
                made[f"{column} {x}"] = y * d[x]
            if not series and not panel:
                made[f"{column} spread"] = y**2 * (d["x"] + (column != outcome[0]) * d["x"] ** 2)
            for lag in (1, 2, 4) if panel or series else ():
                before = jnp.arcsinh(d.lag(column, lag, 0.0))
                made |= {f"lag {lag}": y * before, f"squares {lag}": (y * before) ** 2}
        return made

    return recovers(case.model, case.truth, case.covariates, jaxii.Moments(moments), simulations=20)


def built_in(name):
    """A built-in model from a start that ignores the data."""
    normals = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 2)), columns=["x", "z"])
    panel = jaxii.Panel(normals.assign(id=normals.index // 5, t=normals.index % 5), "id", "t")
    models, days = jaxii.models, jaxii.TimeSeries({"t": np.arange(1500)})
    model, truth, covariates, start = {
        "ARMA": (
            models.ARMA("y", 1, 1),
            {"mean": 1.0, "ar1": 0.6, "ma1": 0.3, "sigma": 2.0},
            days,
            {"mean": -30.0, "ar1": -0.7, "ma1": 0.0, "sigma": 0.01},
        ),
        "DynamicProbit": (
            models.DynamicProbit("y ~ x"),
            {"Intercept": -0.2, "x": 1.0, "lag": 0.5, "rho": 0.4},
            panel,
            {"Intercept": 2.0, "x": -2.0, "lag": -1.0, "rho": -0.6},
        ),
        "Selection": (
            models.Selection("w ~ x", "y ~ x + z"),
            {"w.Intercept": 1.0, "w.x": 0.5, "y.Intercept": 0.3, "y.x": 0.5, "y.z": 1.0}
            | {"sigma": 0.8, "rho": 0.5},
            normals,
            {
                "w.Intercept": 20.0,
                "w.x": 0,
                "y.Intercept": -1.5,
                "y.z": 0,
                "sigma": 15,
                "rho": -0.8,
            },
        ),
        "Auction": (
            models.Auction("bid ~ x", bidders=4),
            {"Intercept": 1.0, "x": 0.5, "sigma": 0.5},
            normals[:300],
            {"Intercept": -3.0, "x": -1.0, "sigma": 2.0},
        ),
    }[name]
    return recovers(model, truth, covariates, start=start, simulations=30)


def probit(unit, start, **options):
    model, truth, _, auxiliary = coverage.designs()["cross-section"]
    covariates = {"x": unit * np.random.default_rng(0).normal(size=600)}
    truth = truth | {"b": truth["b"] / unit}
    return recovers(model, truth, covariates, auxiliary, start=start, simulations=40, **options)


def in_logs(level, **options):
    """A noisy autoregression whose variances are in logs, and whose mean is far from its start."""

    def simulate(p, e, data, smooth):
        shocks = jnp.exp(p["shock"]) * e[0]
        state = jax.lax.scan(lambda x, u: (jnp.tanh(p["rho"]) * x + u,) * 2, 0.0, shocks)[1]
        return {"y": p["mean"] + state + jnp.exp(p["noise"]) * e[1]}

    model = jaxii.Model(simulate, coverage.pair, {"mean": 0, "rho": 0.3, "shock": 0, "noise": 0})
    truth = {"mean": level, "rho": 1.1, "shock": 1.4, "noise": 1.4}
    auxiliary = jaxii.OLS("y ~ lag(y) + lag(y, 2) + lag(y, 3)")
    return recovers(model, truth, tractable.days(3000), auxiliary, simulations=20, **options)


def effort(gamma):
    """DellaVigna and Pope's cost of effort, whose scale is about 1e-111."""

    def simulate(p, *_):
        pay = p["s"] + np.array([0, 0.01, 0.1])
        return {"e": jnp.exp((jnp.log(pay) - jnp.log(p["k"])) / p["gamma"])}

    made = simulate({"gamma": 33.0, "k": 0.01 / 2000.0**33, "s": 1e-6})["e"]
    targets = jaxii.Targets({f"e[{i}]": float(v) for i, v in enumerate(made)}, 27**2 * np.eye(3))
    start = {"gamma": gamma, "k": 0.01 / 2000.0**gamma, "s": 1e-5}
    model = jaxii.Model(simulate, None, {k: jaxii.Param(v, lower=0) for k, v in start.items()})
    fit = jaxii.estimate(model, targets)
    return fit.converged and fit.objective < 1e-6


def starts():
    """For each kind, the fits by name."""
    fit, stepped = functools.partial, {"jacobian": "differences"}
    return {
        "test problems": {
            f"{name}, {factor} times its start": fit(least_squares, name, factor)
            for name in PROBLEMS
            for factor in (1, 10)
        },
        "test problems by differences": {
            name: fit(least_squares, name, 1, **stepped) for name in PROBLEMS
        },
        "built-in models": {
            name: fit(built_in, name) for name in ("ARMA", "DynamicProbit", "Selection", "Auction")
        },
        "users' models": {name: fit(rough, name) for name in tractable.CASES if name != "brands"},
        "scales": {
            "probit from afar": fit(probit, 1, {"a": -3, "b": 5}),
            "probit from afar, by differences": fit(probit, 1, {"a": -1.5, "b": 3}, **stepped),
            "probit in millions": fit(probit, 1e6, {"b": 0.5}),
            "probit in millions, by differences": fit(probit, 1e6, {"b": 0}, **stepped),
            "probit in millionths, by differences": fit(probit, 1e-6, {"b": 0}, **stepped),
            **{f"log variances, mean {m}": fit(in_logs, m) for m in (5, 50, 500)},
            **{f"the same by differences, {m}": fit(in_logs, m, **stepped) for m in (5, 50, 500)},
            **{f"effort from {gamma}": fit(effort, gamma) for gamma in (20.0, 28.0, 38.0)},
        },
    }


def attempt(fit):
    """Whether a fit succeeds, and how many samples it simulates."""
    with mock.patch.object(Bar, "update") as update, warnings.catch_warnings(action="ignore"):
        try:
            success = bool(fit())
        except jaxii.Error:
            success = False
    return success, sum(call.args[0] for call in update.call_args_list)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=list(starts()), action="append")
    chosen = parser.parse_args().kind
    print(f"| Kind | Fit | Success | Samples |\n|{'---|' * 4}")
    for kind, fits in starts().items():
        for name, fit in fits.items() if kind in (chosen or [kind]) else ():
            success, samples = attempt(fit)
            print(row(kind, name, "yes" if success else "no", samples), flush=True)


if __name__ == "__main__":
    main()
