"""Coverage of intervals, and size and power of tests: python -m benchmarks.coverage

Each design is a model that a user might write, fitted with the default schedule, λ, weights and
covariance. The true null sets the first parameter to its true value, and the false one moves it
by four standard errors. The J test's power is its rejection of the model with that wrong value.
"""

import argparse
import functools

import jax
import numpy as np
import pandas as pd

import jaxii
from benchmarks.measure import row
from jaxii._backend import parallel
from jaxii.estimators.indirect import schedule
from jaxii.estimators.indirect.restricted import Restricted
from jaxii.inference.testing import chi_square_tail, critical_value
from jaxii.montecarlo import executors
from jaxii.montecarlo.experiment import Experiment
from jaxii.numerics import linalg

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


def batch(experiment, indices):
    """For some replications: whether each interval covers and each test rejects."""
    ((_, criterion),) = experiment.criteria(indices)
    fits = schedule.run(criterion, experiment.starts(), diagnose=False)
    truth = np.array(list(experiment.true_values().values()))
    errors = np.sqrt(linalg.diagonal(fits.match.covariance))
    j, df = fits.match.j_statistic()
    covered = np.abs(fits.point - truth) < critical_value(0.95) * errors
    found = {f"covers {i}": column for i, column in enumerate(covered.T)}
    found |= {"J size": chi_square_tail(j, df) < 0.05, "good": fits.converged}
    restricted = Restricted(criterion, fits.match, fits.point)
    nulls = {"size": truth[0], "power": truth[0] - 4 * typical_error(experiment)}
    for label, value in list(nulls.items())[: 1 + (indices[0] < POWERED)]:
        _, rise, score, _, met = restricted.at(0, value)
        wald = ((fits.point[:, 0] - value) / errors[:, 0]) ** 2
        for name, statistic in (("Wald", wald), ("score", score), ("difference", rise)):
            found[f"{name} {label}"] = chi_square_tail(statistic, 1) < 0.05
        found["good"] = found["good"] & met
        if label == "power":
            found["J power"] = chi_square_tail(restricted.floor + rise, df + 1) < 0.05
    return pd.DataFrame(found, dtype=float)[: len(indices)]


def typical_error(experiment):
    """The first parameter's standard error on one data set, which scales the false null."""
    if "error" not in vars(experiment):
        vars(experiment)["error"] = experiment.run([0])[0].se[0]
    return vars(experiment)["error"]


def cell(design, metric, simulations, replications, seed=0):
    """The rates over all replications, failed ones included, and the number that failed."""
    model, truth, data, auxiliary = design
    options = {"auxiliary": auxiliary, "metric": metric, "simulations": simulations}
    experiment = Experiment(model, truth, data, options, seed)
    typical_error(experiment)
    groups = [indices for _, indices in executors.jobs(0, experiment, replications)]
    rows = pd.concat(parallel.spread(functools.partial(batch, experiment), groups))
    return rows.drop(columns="good").mean(), int((rows["good"] == 0).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--design", choices=list(designs()), action="append")
    arguments = parser.parse_args()
    tests = ("J", "Wald", "score", "difference")
    print(
        f"| Design | Metric | S | Coverage | {' | '.join(tests)} | Power | Failed |\n|{'---|' * 10}"
    )
    for name, design in designs().items():
        for metric in ("wald", "lr", "lm") if name in (arguments.design or [name]) else ():
            for simulations in (1, 50):
                rates, failed = cell(design, metric, simulations, arguments.replications)

                def shown(rate, nominal):
                    text = f"{100 * rate:.1f}"
                    return text if abs(rate - nominal) < 0.0201 else f"**{text}**"

                coverage = ", ".join(shown(rate, 0.95) for rate in rates.filter(like="covers"))
                sizes = " | ".join(shown(rates[f"{test} size"], 0.05) for test in tests)
                power = ", ".join(f"{100 * rates[f'{test} power']:.0f}" for test in tests)
                print(
                    row(name, metric, simulations, coverage, sizes, power, failed),
                    flush=True,
                )


if __name__ == "__main__":
    main()
