"""Rust's model on a simulated fleet of the real one's size, matching the logit of replacement.

Both sides push the distribution of the state forward, pool the buses before they do, and carry
the error of the estimated increments into the standard errors. Neither has draws to seed.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

TITLE = "Bus engines: 104 buses, 8,260 months, 90 states, discount 0.9999"
STATES, DISCOUNT = 90, 0.9999
MONTHS = np.repeat([25, 49, 70, 117], [15, 4, 48, 37])
TERMS = np.stack([np.ones(STATES), np.arange(STATES) / STATES])


def data():
    random, increments = np.random.default_rng(0), np.array([0.356, 0.632, 0.012])
    hazard = Bellman().solve([9.77, 2.62], increments)[0]
    state, months = np.zeros(len(MONTHS), int), []
    for month in range(MONTHS.max()):
        replace = (random.random(len(state)) < hazard[state]).astype(int)
        rows = {"bus": np.arange(len(state)), "month": month, "state": state, "replace": replace}
        months.append(pd.DataFrame(rows)[month < MONTHS])
        moves = random.choice(3, len(state), p=increments)
        state = np.minimum(state * (1 - replace) + moves, STATES - 1)
    return pd.concat(months).sort_values(["bus", "month"], ignore_index=True)


def with_jaxii(frame, seed=0):
    import jaxii

    fit = jaxii.estimate(jaxii.models.BusReplacement(), jaxii.Panel(frame, "bus", "month"))
    return fit.params.to_numpy(), fit.se.to_numpy()


def with_numpy(frame, seed=0):
    frame = frame.sort_values(["bus", "month"])
    bus, state, replace = pd.factorize(frame["bus"])[0], *frame[["state", "replace"]].to_numpy().T
    lengths = np.bincount(bus)
    buses, initial = len(lengths), state[np.cumsum(lengths) - lengths]
    running = np.arange(lengths.max())[:, None] < lengths
    mass = running @ np.eye(STATES)[initial]

    origin = (state * (1 - replace))[:-1]
    counted = (bus[1:] == bus[:-1]) & (origin + 2 < STATES)
    moves = np.bincount((3 * bus[1:] + state[1:] - origin)[counted], minlength=3 * buses)
    moves = moves.reshape(buses, 3)
    increments = moves.sum(0) / moves.sum()

    cells = bus * STATES + state
    seen, ones = (np.bincount(cells, w, buses * STATES).reshape(buses, -1) for w in (None, replace))
    observed, bellman = logit(ones.sum(0), seen.sum(0), np.zeros(2)), Bellman()

    def binding(costs, increments=increments):
        hazard, chain = bellman.solve(costs, increments)
        visits = np.zeros(STATES)
        for entering in mass[::-1]:
            visits = visits @ chain + entering
        return logit(hazard * visits, visits, observed)

    rarity = -np.log(replace.mean())
    wear = 2000 * (increments @ np.arange(3)) * rarity / state[replace == 1].mean() ** 2
    costs = optimize.root(lambda c: binding(c) - observed, [2 * rarity, wear], tol=1e-6).x

    step, centre = 1e-6, binding(costs)
    jacobian = np.stack([binding(costs + step * e) - centre for e in np.eye(2)], 1) / step
    shifts = np.eye(3)[1:] - np.eye(3)[0]
    drift = np.stack([binding(costs, increments + step * e) - centre for e in shifts], 1) / step

    # Each bus's observed score less its expected one, and its pull on the increments.
    fitted = special.expit(observed @ TERMS)
    hazard, chain = bellman.solve(costs, increments)
    scores, ahead = (ones - seen * fitted) @ TERMS.T, (TERMS * (hazard - fitted)).T
    for alive in running:
        scores -= alive[:, None] * ahead[initial]
        ahead = chain @ ahead
    information = (TERMS * seen.sum(0) * fitted * (1 - fitted)) @ TERMS.T
    pull = (moves - moves.sum(1, keepdims=True) * increments)[:, 1:] / moves.sum()
    influence = np.linalg.solve(jacobian, np.linalg.solve(information, scores.T) - drift @ pull.T)
    return costs, np.sqrt(np.square(influence).sum(1) * buses / (buses - 1))


class Bellman:
    """Newton's method for the value function, started from its last solution."""

    def __init__(self):
        self.values = np.zeros(STATES)

    def solve(self, costs, increments):
        x, keep = np.arange(STATES), np.zeros((STATES, STATES))
        for j, chance in enumerate(increments):
            keep[x, np.minimum(x + j, STATES - 1)] += chance
        for _ in range(100):
            future = DISCOUNT * keep @ self.values
            kept, renewed = future - 0.001 * costs[1] * x, future[0] - costs[0]
            hazard = special.expit(renewed - kept)
            chain = (1 - hazard)[:, None] * keep + hazard[:, None] * keep[0]
            error = np.logaddexp(kept, renewed) - self.values
            if np.ptp(error) < 1e-12:  # A constant added to the values changes no choice.
                return hazard, chain
            self.values += np.linalg.solve(np.eye(STATES) - DISCOUNT * chain, error - error[0])
            self.values -= self.values[0]
        raise RuntimeError("The Bellman equation did not converge.")


def logit(ones, seen, start):
    for _ in range(100):
        fitted = special.expit(start @ TERMS)
        information = (TERMS * seen * fitted * (1 - fitted)) @ TERMS.T
        step = np.linalg.solve(information, TERMS @ (ones - seen * fitted))
        start = start + step
        if np.abs(step).max() < 1e-8:
            return start
    raise RuntimeError("The logit did not converge.")
