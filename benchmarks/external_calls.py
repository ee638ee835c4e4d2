"""Simulator calls by jaxii and by estimagic: python -m benchmarks.external_calls

All get the same simulator, draws, moments, diagonal weights and start, which is 25% off the truth.
A program has arrived once its criterion on 20 simulations is within 1 of the best that any found.
jaxii's total includes its standard errors and checks. estimagic's is that of its search alone.
"""

import warnings

import numpy as np
from scipy.stats import norm

import jaxii
from benchmarks.coverage import grid
from benchmarks.measure import row
from jaxii._backend.random import keys

SIMULATIONS, MOST_EVALUATIONS = 20, 600
ASSETS = np.append(0, np.geomspace(0.01, 30, 60))


def consumption_rules(params, data):
    """A life cycle with transitory income risk, by the endogenous grid method."""
    nodes, weights = jaxii.gauss_hermite(7)
    rules = [(ASSETS, ASSETS)]
    for age in range(data.shape[0] + 9, 0, -1):
        income = np.exp(params["risk"] * nodes) if age < data.shape[0] else 0.4 + 0 * nodes
        ahead = np.interp(1.03 * ASSETS[:, None] + income, *rules[0])
        eaten = (1.03 * params["patience"] * ahead ** -params["aversion"] @ weights) ** (
            -1 / params["aversion"]
        )
        rules.insert(0, (np.append(0, ASSETS + eaten), np.append(0, eaten)))
    return {"rules": rules}


def households(params, rng, data):
    income, wealth = np.exp(params["risk"] * rng.normal(size=data.shape)), [np.zeros(data.shape[1])]
    for earned, rule in zip(income, params["rules"], strict=False):
        cash = 1.03 * wealth[-1] + earned
        wealth.append(cash - np.interp(cash, *rule))
    age = np.arange(data.shape[0])[:, None] / data.shape[0] + 0 * income
    return {"wealth": np.array(wealth[1:]), "income": income, "age": age}


def saving_moments(d):
    wealth, income = d["wealth"], d["income"]
    by_age = {f"wealth age^{k}": wealth * d["age"] ** k for k in (0, 1, 3)}
    return by_age | {"income^2": (income - 1) ** 2, "wealth income": wealth * (income - 1)}


def investment_rule(params, data):
    """A firm's choice of capital on a grid, by value iteration with a Markov chain."""
    rho, sigma = params["rho"], params["sigma"]
    shock = np.linspace(-3, 3, 7) * sigma / np.sqrt(1 - rho**2)
    cuts = norm.cdf((shock[:-1] / 2 + shock[1:] / 2 - rho * shock[:, None]) / sigma)
    chain = np.diff(cuts, prepend=0, append=1)
    capital = (params["alpha"] / 0.2) ** (1 / (1 - params["alpha"])) * 0.85 ** (
        np.arange(60, -60, -1) / 8
    )
    rate, profit = (
        capital / capital[:, None] - 0.85,
        np.exp(shock)[:, None] * capital ** params["alpha"],
    )
    dividend = profit[..., None] - capital[:, None] * (rate + params["gamma"] / 2 * rate**2)
    value, last = np.zeros_like(profit), None
    while not np.array_equal(
        policy := (dividend + 0.95 * (chain @ value)[:, None]).argmax(-1), last
    ):
        paid, last = np.take_along_axis(dividend, policy[..., None], -1)[..., 0], policy
        for _ in range(200):
            value = paid + 0.95 * np.take_along_axis(chain @ value, policy, -1)
    return {"cuts": cuts, "policy": policy, "rate": rate, "earnings": profit / capital}


def firms(params, rng, data):
    shock, capital, years = np.full(data.shape[1], 3), np.full(data.shape[1], 60), []
    for chance in rng.random((30 + data.shape[0], data.shape[1])):
        chosen = params["policy"][shock, capital]
        years.append((params["rate"][capital, chosen], params["earnings"][shock, capital]))
        shock, capital = (params["cuts"][shock] < chance[:, None]).sum(1), chosen
    (invests, earns), (before, earned) = (np.stack(years[k:][: data.shape[0]], 1) for k in (30, 29))
    return {"invests": invests, "earns": earns, "before": before, "earned": earned}


def firm_moments(d):
    rate, earns = d["invests"] - 0.15, d["earns"] - 0.33
    return {
        "earns": earns,
        "earns^2": earns**2,
        "earns change^2": (d["earns"] - d["earned"]) ** 2,
        "invests^2": rate**2,
        "invests earns": rate * earns,
        "invests change^2": (d["invests"] - d["before"]) ** 2,
    }


# For each: the simulator, its solver, the moments, the data's shape, and each truth and bounds.
MODELS = {
    "life cycle": (
        *(households, consumption_rules, saving_moments, (30, 1000)),
        {"aversion": (3.0, 1.1, 10), "patience": (0.94, 0.5, 1.05), "risk": (0.3, 0.02, 1)},
    ),
    "firm on a grid": (
        *(firms, investment_rule, firm_moments, (10, 1000)),
        {
            "alpha": (0.6, 0.1, 0.95),
            "gamma": (0.5, 0.01, 3),
            "rho": (0.7, 0, 0.98),
            "sigma": (0.2, 0.01, 1),
        },
    ),
}


def race(simulate, solve, moments, shape, ranges):
    """For each program, the calls that it had spent at each point tried, and its total."""
    import estimagic
    import optimagic

    calls, path, data = [0], [], grid(*shape)

    def counted(params, rng, data):
        calls[0] += 1
        return simulate(params, rng, data)

    def noted(params, data):
        path.append((calls[0], tuple(params[name] for name in ranges)))
        return solve(params, data)

    start = {name: jaxii.Param(0.75 * truth, *bounds) for name, (truth, *bounds) in ranges.items()}
    model = jaxii.ExternalModel(counted, start, noted)
    frame = jaxii.simulate(model, {name: truth for name, (truth, *_) in ranges.items()}, data)
    columns = {name: data.to_grid(frame[name].to_numpy(), np.nan) for name in frame.columns[2:]}
    by_unit = np.array([values.mean(0) for values in moments(columns).values()])
    observed, covariance = by_unit.mean(1), np.cov(by_unit) / shape[1]
    stream, known = keys.stream(0, keys.Purpose.SIMULATION), {}

    def simulated(point):
        if (point := tuple(point)) not in known:
            params = dict(zip(ranges, point, strict=True))
            params |= solve(params, data)
            generators = (np.random.default_rng([*stream, s]) for s in range(SIMULATIONS))
            samples = (moments(simulate(params, rng, data)).values() for rng in generators)
            known[point] = np.mean([[values.mean() for values in one] for one in samples], 0)
        return known[point]

    def theirs(point):
        path.append((calls[0], tuple(point)))
        calls[0] += SIMULATIONS
        return simulated(point)

    calls[0], path[:] = 0, []
    weights = np.diag(1 / np.diag(covariance))
    jaxii.estimate(model, data.like(frame), jaxii.Moments(moments), weighting=weights)
    runs = {"jaxii": (list(path), calls[0])}
    truth, lower, upper = np.array(list(ranges.values())).T
    for algorithm in ("scipy_neldermead", "scipy_ls_trf", "pounders"):
        calls[0], path[:] = 0, []
        limit = {
            "stopping_maxiter" if algorithm == "pounders" else "stopping_maxfun": MOST_EVALUATIONS
        }
        options = {"algorithm": algorithm, "algo_options": limit}
        bounds = optimagic.Bounds(lower=lower, upper=upper)
        estimagic.estimate_msm(
            theirs,
            observed,
            covariance,
            0.75 * truth,
            options,
            bounds=bounds,
            weights="diagonal",
            jacobian=lambda point: np.eye(len(observed), len(point)),
        )
        runs[algorithm] = list(path), calls[0]

    def criterion(point):
        return np.square(simulated(point) - observed) @ np.diag(weights)

    return {
        name: ([(n, criterion(p)) for n, p in own], total) for name, (own, total) in runs.items()
    }


def main():
    print(row("Model", "Program", "Best criterion", "Calls to arrive", "Calls in all"))
    print("|---" * 5 + "|")
    for title, design in MODELS.items():
        with warnings.catch_warnings(action="ignore"):
            runs = race(*design)
        best = {name: min(value for _, value in path) for name, (path, _) in runs.items()}
        for name, (path, total) in runs.items():
            near = (
                f"{spent + SIMULATIONS:,}"
                for spent, value in path
                if value <= min(best.values()) + 1
            )
            print(
                row(title, name, f"{best[name]:.1f}", next(near, "never"), f"{total:,}"), flush=True
            )


if __name__ == "__main__":
    main()
