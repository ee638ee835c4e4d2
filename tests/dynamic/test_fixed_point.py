"""Fixed points against closed forms, quantecon's policy iteration and finite differences."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quantecon.markov import DiscreteDP

import jaxii
from jaxii import dynamic

ASSETS = 30 * np.linspace(0, 1, 40) ** 2


def savings(rho, discount):
    """The utility of each income, wealth and saving, and the Bellman operator on that grid."""
    logs, transitions = dynamic.tauchen(5, rho, 0.2)
    eaten = jnp.exp(logs)[:, None, None] + (1.02 * ASSETS[:, None] - ASSETS)
    utility = jnp.where(eaten > 0, -1 / jnp.where(eaten > 0, eaten, 1.0) ** 2, -jnp.inf)
    return utility, lambda value: (utility + discount * (transitions @ value)[:, None]).max(-1)


@jax.jit
def value_function(point):
    return dynamic.fixed_point(savings(*point)[1], jnp.zeros((5, 40)))


def endogenous_grid(point):
    logs, transitions = dynamic.tauchen(5, point[0], point[1])
    cash = 1.02 * ASSETS + jnp.exp(logs)[:, None]

    def update(later):
        now = (0.96 * 1.02 * transitions @ later ** -point[2]) ** (-1 / point[2])
        return jnp.minimum(cash, jax.vmap(dynamic.interpolate)(cash, now + ASSETS, now))

    return update, cash


def differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.stack([function(point + h) - function(point - h) for h in steps], -1) / (2 * step)


def test_a_value_function_is_that_of_policy_iteration_in_far_fewer_steps_than_plain_iteration():
    transitions = np.asarray(dynamic.tauchen(5, 0.8, 0.2).transitions)
    moves = np.einsum("yz,a,bc->yabzc", transitions, np.ones(40), np.eye(40)).reshape(200, 40, 200)
    rewards = np.asarray(savings(0.8, 0.95)[0]).reshape(200, 40)
    found = value_function(np.array([0.8, 0.95]))
    np.testing.assert_allclose(
        found.value.ravel(), DiscreteDP(rewards, moves, 0.95).solve().v, 1e-8
    )
    assert found.status.startswith("Converged") and found.steps < np.log(4e-11) / np.log(0.95) / 2


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_value_functions_derivatives_match_finite_differences(mode):
    def some(point):
        return value_function(point).value[::2, ::13]

    point = np.array([0.8, 0.95])
    np.testing.assert_allclose(jax.jit(mode(some))(point), differences(some, point, 1e-5), 1e-3)


@pytest.mark.slow
def test_policies_are_those_of_plain_iteration_at_many_parameters_at_once():
    def plain(point):
        update, start = endogenous_grid(point)
        return jax.lax.fori_loop(0, 2000, lambda _, policy: update(policy), start)

    def ours(point):
        return dynamic.fixed_point(*endogenous_grid(point)).value

    points = np.random.default_rng(0).uniform([0.3, 0.05, 1.0], [0.95, 0.4, 5.0], (40, 3))
    np.testing.assert_allclose(*(jax.jit(jax.vmap(f))(points) for f in (ours, plain)), 1e-7)


@pytest.mark.slow
def test_a_pytree_in_very_different_units_has_its_closed_form_and_two_derivatives():
    def solved(a):
        def update(x):
            return {"big": 1e9 + a * x["big"], "small": (1e-9 * a + 0.9 * x["small"][0], 0.0)}

        value = dynamic.fixed_point(update, {"big": jnp.zeros(2), "small": (0, 1)}).value
        return jnp.stack([value["big"][0] / 1e9, value["small"][0] * 1e9])

    found = jax.jit(lambda a: [solved(a), jax.jacrev(solved)(a), jax.hessian(solved)(a)])(0.75)
    np.testing.assert_allclose(found, [[4, 7.5], [16, 10], [128, 0]], rtol=1e-8, atol=1e-7)


def test_one_huge_element_does_not_loosen_the_tolerance_of_the_others():
    flows, rates = np.append(-1e15, np.ones(99)), np.linspace(0, 0.98, 100)
    found = dynamic.fixed_point(lambda x: flows + rates * x, np.zeros(100))
    np.testing.assert_allclose(found.value, flows / (1 - rates), 1e-8)


def test_integers_and_loops_around_the_solver_survive_differentiation():
    @jax.jit
    def total(rates, place):
        def one(carry, rate):
            return carry + dynamic.fixed_point(lambda x: rates[place] + rate * x, 0.0).value, None

        return jax.lax.scan(one, 0.0, rates)[0]

    np.testing.assert_allclose(jax.grad(total)(jnp.array([0.5, 0.8]), 1), [3.2, 27], 1e-8)


def test_failures_are_nan_with_a_reason_and_spare_the_rest_of_a_batch():
    found = jax.vmap(value_function)(np.array([[0.8, 0.95], [0.8, 1.01]]))
    assert found.converged.tolist() == [True, False]
    assert np.isfinite(found.value[0]).all() and np.isnan(found.value[1]).all()
    assert "NaN or infinity" in dynamic.fixed_point(lambda x: jnp.log(x - 1), 1.5).status
    assert "After 3 steps" in dynamic.fixed_point(jnp.cos, 0.0, steps=3).status
    # The equation x = 1 + 1.05·x has the root −20, which is no present value.
    both = jax.value_and_grad(lambda a: dynamic.fixed_point(lambda x: a + 1.05 * x, 0.0)[0])
    value, slope = jax.jit(both)(1.0)
    assert np.isnan(value) and np.isnan(slope)


def test_float32_converges_to_its_own_precision():
    exact = value_function(np.array([0.8, 0.95])).value
    with jax.enable_x64(False):
        single = np.asarray(value_function(np.float32([0.8, 0.95])).value)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, exact, 2 * 3e-6 / (1 - 0.95) + 1e-5)


def test_the_solver_and_its_derivative_lower_for_cuda_without_callbacks():
    slope = jax.jit(jax.grad(lambda p: dynamic.fixed_point(*endogenous_grid(p)).value.sum()))
    lowered = jax.export.export(slope, platforms=["cuda"])(np.array([0.8, 0.2, 2.0]))
    assert not re.search(r"custom_call @\w*callback", lowered.mlir_module())


def test_mistakes_are_named():
    with pytest.raises(jaxii.ModelError, match="keep the shapes"):
        dynamic.fixed_point(lambda x: x.sum(), jnp.zeros(3))
    with pytest.raises(jaxii.ModelError, match="a function and a first guess"):
        dynamic.fixed_point(jnp.zeros(3), jnp.cos)
    with pytest.raises(jaxii.OptionError, match="tolerance"):
        dynamic.fixed_point(jnp.cos, 0.0, tolerance=0)
    with pytest.raises(jaxii.OptionError, match="Did you mean 'steps'"):
        dynamic.fixed_point(jnp.cos, 0.0, step=5)
