"""Rust's model in NumPy, sharing nothing with jaxii: its likelihood, and exact histories."""

import numpy as np
import pandas as pd
from scipy import optimize, special


def hazard(replacement_cost, costs, increments, discount):
    """The chance of replacing in each state, by Newton steps on Rust's expected value function."""
    size = len(costs)
    moves = np.zeros((size, size))
    for state in range(size):
        for step, chance in enumerate(increments):
            moves[state, min(state + step, size - 1)] += chance
    expected = np.zeros(size)
    for _ in range(14):
        keep = discount * expected - costs
        replace = discount * expected[0] - replacement_cost - costs[0]
        chance = special.expit(replace - keep)
        slope = moves * (1 - chance)
        slope[:, 0] += moves @ chance
        error = moves @ np.logaddexp(keep, replace) - expected
        expected = expected + np.linalg.solve(np.eye(size) - discount * slope, error)
    assert np.abs(error).max() < 1e-8
    return chance


def linear_hazard(theta, increments, discount, states):
    return hazard(theta[0], 0.001 * theta[1] * np.arange(states), increments, discount)


def maximum_likelihood(frame, discount=0.9999, states=90):
    """Nested fixed point estimates, their outer-product standard errors, and the increments."""
    before = frame.groupby("bus")[["state", "replace"]].shift()
    moves = (frame["state"] - before["state"] * (1 - before["replace"])).dropna().astype(int)
    increments, rows = np.bincount(moves) / len(moves), frame.loc[moves.index]
    state, replaced = rows["state"].to_numpy(), rows["replace"].to_numpy() == 1

    def logliks(theta):
        chance = linear_hazard(theta, increments, discount, states)[state]
        return np.log(np.where(replaced, chance, 1 - chance))

    def scores(theta):
        return np.array([logliks(theta + h) - logliks(theta - h) for h in 1e-4 * np.eye(2)]) / 2e-4

    found = optimize.minimize(
        lambda theta: -logliks(theta).sum(), [8.0, 2.0], jac=lambda theta: -scores(theta).sum(1)
    )
    each = scores(found.x)
    assert np.abs(each.sum(1)).max() < 1e-3
    return found.x, np.sqrt(np.diag(np.linalg.inv(each @ each.T))), increments


def histories(random, chance, increments, initial, entry, periods):
    """States and choices by period and bus. A bus waits in its first state until it enters."""
    states, choices = np.zeros((2, periods, len(initial)), int)
    state = initial
    for time in range(periods):
        states[time] = state = np.where(time <= entry, initial, state)
        choices[time] = random.random(len(state)) < chance[state]
        steps = np.searchsorted(np.cumsum(increments)[:-1], random.random(len(state)))
        state = np.minimum(np.where(choices[time], 0, state) + steps, len(chance) - 1)
    return states, choices


def ragged_fleet(seed, chance, increments, buses, periods):
    """Buses that enter late and used, leave early, and have gaps and blank choices."""
    random = np.random.default_rng(seed)
    entry, initial = random.integers(5, size=buses), random.integers(4, size=buses)
    leaving = periods - random.integers(8, size=buses)
    entry[0], leaving[0] = 0, periods
    state, choice = histories(random, chance, increments, initial, entry, periods)
    month, bus = np.indices(state.shape)
    kept = (random.random(state.shape) > 0.07) | (month == entry) | (bus == 0)
    choice = np.where(random.random(state.shape) < 0.03, np.nan, choice)
    columns = {"bus": bus, "month": month, "state": state, "replace": choice}
    rows = kept & (entry <= month) & (month < leaving)
    return pd.DataFrame({name: values[rows] for name, values in columns.items()})


def completed_spells(choices, seen, entry):
    """In each month with a recorded replacement, the months since the last, or since entry."""
    lengths, last = np.zeros(choices.shape), entry - 1
    for time, ended in enumerate(seen & (choices == 1)):
        lengths[time] = np.where(ended, time - last, 0)
        last = np.where(ended, time, last)
    return lengths


def statistics(states, choices, spells, weights, size, bands):
    """The logit, the mean state at replacement, the hazards, and the mean completed spell."""
    months = np.bincount(states.ravel(), weights.ravel(), size)
    ones = np.bincount(states.ravel(), (weights * choices).ravel(), size)
    terms, logit = np.vander(np.arange(size), 2, increasing=True), np.zeros(2)
    for _ in range(25):
        fitted = special.expit(terms @ logit)
        curvature = terms.T * (months * fitted * (1 - fitted)) @ terms
        logit = logit + np.linalg.solve(curvature, terms.T @ (ones - months * fitted))
    hazards = np.add.reduceat(ones, [0, *bands]) / np.add.reduceat(months, [0, *bands])
    mileage, time = np.arange(size) @ ones / ones.sum(), (weights * spells).sum() / ones.sum()
    return np.array([*logit, mileage, *hazards, time])
