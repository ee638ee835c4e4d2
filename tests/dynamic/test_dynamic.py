"""The solver against value iteration and finite differences, and a user's model built on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from support import within

import jaxii
from jaxii import dynamic
from jaxii.models import BusReplacement

ACTIONS, STATES = 3, 5


def primitives(seed, scale=1.0):
    random = np.random.default_rng(seed)
    transitions = random.dirichlet(np.full(STATES, 0.5), (ACTIONS, STATES))
    return scale * random.normal(size=(ACTIONS, STATES)), transitions


def iterate(payoffs, transitions, discount, values):
    worth = payoffs + discount * transitions @ values
    return special.logsumexp(worth, 0), special.softmax(worth, 0)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.5, 0.95, 0.9999]), st.floats(0.01, 300))
def test_values_solve_the_bellman_equation(seed, discount, scale):
    payoffs, transitions = primitives(seed, scale)
    solution = dynamic.solve(payoffs, transitions, discount)
    values, probabilities = iterate(payoffs, transitions, discount, np.asarray(solution.values))
    np.testing.assert_allclose(solution.values, values, rtol=1e-12, atol=1e-10)
    np.testing.assert_allclose(solution.probabilities, probabilities, atol=1e-8)


def test_a_finite_horizon_is_backward_induction_and_a_long_one_is_infinite():
    payoffs, transitions = primitives(0)
    changing, values = payoffs * np.arange(1, 5)[:, None, None], np.arange(1.0, 6)
    solution = dynamic.solve(changing, transitions, 1.0, horizon=4, terminal=values)
    for time in reversed(range(4)):
        values, probabilities = iterate(changing[time], transitions, 1.0, values)
        np.testing.assert_allclose(solution.values[time], values)
        np.testing.assert_allclose(solution.probabilities[time], probabilities)
    long, endless = (dynamic.solve(payoffs, transitions, 0.9, horizon) for horizon in (300, None))
    np.testing.assert_allclose(long.values[0], endless.values)


@pytest.mark.slow
def test_first_and_second_derivatives_agree_with_finite_differences():
    (payoffs, transitions), (extra, other) = primitives(0), primitives(1)
    payoffs[2, 1] = -np.inf

    def outcome(x):
        solution = dynamic.solve(
            payoffs + x[0] * extra, transitions + x[1] * (other - transitions), x[2]
        )
        return solution.stationary()[1].sum() + solution.values[3] / 50

    point, steps = np.array([0.3, 0.4, 0.9]), 1e-6 * np.eye(3)
    value_and_slope = jax.jit(jax.value_and_grad(outcome))
    up, down = ([value_and_slope(point + sign * step) for step in steps] for sign in (1, -1))
    slope, curvature = (
        np.array([u[i] - d[i] for u, d in zip(up, down, strict=True)]) / 2e-6 for i in (0, 1)
    )
    np.testing.assert_allclose(value_and_slope(point)[1], slope, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.hessian(outcome))(point), curvature, rtol=1e-5)


@pytest.mark.slow
def test_float32_keeps_its_digits_at_a_discount_of_9999():
    model = BusReplacement(increments=(0.356, 0.632, 0.012))

    def log_hazard(theta):
        params = {"replacement_cost": theta[0], "operating_cost": theta[1]}
        return (jnp.log(model.solve(params).probabilities[1]),) * 2

    both = jax.jit(jax.jacfwd(log_hazard, has_aux=True))
    double = both(np.array([9.77, 2.62]))
    with jax.enable_x64(False):
        single = both(np.array([9.77, 2.62], np.float32))
    for rough, fine in zip(single, double, strict=True):
        assert rough.dtype == np.float32
        np.testing.assert_allclose(rough, fine, atol=1e-4)


@pytest.mark.parametrize("horizon", [None, 6])
def test_histories_have_the_state_distributions(horizon):
    payoffs, transitions = primitives(2)
    payoffs[0, 0], transitions[1, 2] = -np.inf, np.eye(STATES)[3]
    solution, count = dynamic.solve(payoffs, transitions, 0.9, horizon), 20_000
    initial, entry = np.array([0, 2]), np.array([0, 3])
    exact = np.asarray(solution.distributions(initial, 6, entry))
    drawn = solution.histories(jax.random.key(0), initial.repeat(count), 6, entry.repeat(count))
    states, actions = (np.asarray(part).reshape(6, 2, count) for part in drawn)
    shares = [
        [((actions == a) & (states == s)).mean(-1) for s in range(STATES)] for a in range(ACTIONS)
    ]
    assert (np.abs(shares - exact) <= 4.5 * np.sqrt(exact * (1 - exact) / count)).all()
    np.testing.assert_allclose(exact.sum((0, 1)), np.arange(6)[:, None] >= entry)
    assert (states[:3, 1] == -1).all()


def test_distributions_tend_to_the_stationary_one():
    solution = dynamic.solve(*primitives(3), 0.9)
    last = solution.distributions(np.array([4]), 100)[..., -1, 0]
    np.testing.assert_allclose(solution.stationary(), last, atol=1e-12)


def test_traced_rows_that_do_not_sum_to_one_give_nan():
    payoffs, transitions = primitives(0)
    solved = jax.vmap(lambda mass: dynamic.solve(payoffs, mass * transitions, 0.9).probabilities)
    assert np.isnan(solved(np.array([1.0, 0.9]))).all((1, 2)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u, f: dynamic.solve(u.T, f, 0.9), r"shape \(3, 5\)"),
        (lambda u, f: dynamic.solve(u, f[0], 0.9), "actions, states, states"),
        (lambda u, f: dynamic.solve(u, f.swapaxes(1, 2), 0.9), "action 0 in state 0"),
        (lambda u, f: dynamic.solve(u * np.nan, f, 0.9), "finite"),
        (lambda u, f: dynamic.solve(u, f, 1), "below 1"),
        (lambda u, f: dynamic.solve(u, f, 0.9, terminal=u[0]), "finite horizon"),
        (lambda u, f: dynamic.solve(u, f, 0.9, 6).stationary(), "no stationary"),
        (lambda u, f: dynamic.solve(u, f, 0.9, 6).distributions([0], 7), "outlast"),
        (lambda u, f: dynamic.solve(u, f, 0.9).distributions([5], 7), "from 0 to 4"),
    ],
)
def test_the_solver_refuses_bad_input(call, message):
    with pytest.raises(jaxii.Error, match=message):
        call(*primitives(0))


class Career(dynamic.DynamicChoice):
    """Home, part-time or full-time work, where work builds skill at a rate to be estimated."""

    def parameters(self, table):
        return {"part": 0.0, "full": 0.0, "skill": 0.1, "learning": jaxii.Param(0.5, 0, 1)}

    def payoffs(self, params):
        pay = params["skill"] * jnp.arange(self.states)
        return jnp.stack([0 * pay, params["part"] + pay / 2, params["full"] + pay])

    def transitions(self, params):
        stay = jnp.eye(self.states)
        rise = jnp.eye(self.states, k=1).at[-1, -1].set(1)
        return stay + params["learning"] * jnp.array([0, 0.5, 1])[:, None, None] * (rise - stay)


def workers(count=500, ages=10):
    age, person = np.indices((ages, count)).reshape(2, -1)
    return pd.DataFrame({"person": person, "age": age})


@pytest.mark.slow
def test_a_users_model_with_three_actions_and_a_finite_horizon_recovers_the_truth():
    model = Career("level", "hours", states=6, discount=0.9, actions=3, horizon=12)
    truth = {"part": -0.8, "full": -1.5, "skill": 0.4, "learning": 0.6}
    frame = jaxii.simulate(model, truth, jaxii.Panel(workers(), "person", "age"))
    fit = jaxii.estimate(model, jaxii.Panel(frame, "person", "age"))
    assert fit.converged and within(fit, truth) and fit.j_test().pvalue > 0.001
    assert (fit.se < pd.Series(truth).abs() / 4).all()


class Leaky(Career):
    def transitions(self, params):
        return 0.9 * super().transitions(params)


class Misspelt(Career):
    def payoffs(self, params):
        return params["skil"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Leaky("level", "hours", 6, 0.9, 3), "sum to 0.9"),
        (Misspelt("level", "hours", 6, 0.9, 3), "Did you mean 'skill'"),
        (Career("level", "hours", 6, 0.9), "actions= and states="),
        (Career("level", "hours", 6, 0.9, 3, horizon=5), "spans 10 periods"),
    ],
)
def test_a_users_mistakes_are_named(model, message):
    truth = dict.fromkeys(model.parameters(None), 0.5)
    with pytest.raises(jaxii.Error, match=message):
        jaxii.simulate(model, truth, jaxii.Panel(workers(3), "person", "age"))
