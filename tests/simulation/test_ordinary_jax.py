"""Simulators may use JAX as anyone would."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import LINE, LINEAR, linear_frame, normal

import jaxii

START = LINEAR.parameters(None)


def mean(p, data):
    return p["a"] + p["b"] * data["x"]


def in_a_loop(u):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + u / 2), (0, 0 * u))[1]


def masked(p, data):
    # The logarithm is NaN in half of the rows, which are never chosen.
    hidden = jnp.where(data["x"] > 0, 0 * jnp.exp(p["b"] * jnp.log(data["x"])), 0)
    return in_a_loop(mean(p, data)) + hidden


def model(way):
    return jaxii.Model(lambda p, e, d, s: {"y": way(p, d) + p["s"] * e}, normal, START)


@pytest.fixture(scope="module")
def plain():
    return jaxii.estimate(LINEAR, linear_frame(), LINE, simulations=10)


def test_params_and_data_are_pytrees(plain):
    def everything(p, data):
        p = jax.tree.map(jnp.multiply, p, {"a": 1.0, "b": 1.0, "s": 1.0})
        p = jax.lax.scan(lambda carry, _: (carry, None), p, length=2)[0]
        return jax.lax.cond(p["s"] > 0, jax.jit(mean), jax.checkpoint(mean), p, data)

    fit = jaxii.estimate(model(everything), linear_frame(), LINE, simulations=10)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-7)


def test_only_an_index_is_an_integer():
    seen = {}

    def simulate(p, e, data, smooth):
        made = {"y": p["a"][data["group"]] + p["a"][data["stata"]] + data["income"] ** 4 / 1e24}
        seen.update({name: data[name].dtype.kind for name in ("group", "stata", "income")})
        return made

    frame = {"group": np.arange(4) % 2, "stata": np.zeros(4), "income": np.full(4, 10**6)}
    made = jaxii.simulate(jaxii.Model(simulate, None, {"a": np.zeros(2)}), {"a": [0, 5]}, frame)
    assert seen == {"group": "i", "stata": "i", "income": "f"}
    np.testing.assert_allclose(made["y"], [1, 6, 1, 6])


def test_reverse_mode_meets_no_masked_nan_and_no_while_loop(plain):
    problem = jaxii.Problem(model(masked), linear_frame(), LINE, simulations=10)
    exact = jaxii.Problem(LINEAR, linear_frame(), LINE, simulations=10)
    for transform in (jax.grad, jax.hessian):
        ours, theirs = (jax.tree.leaves(transform(p.objective)(p.start)) for p in (problem, exact))
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        pytest.param(optax.contrib.sophia(0.01), marks=pytest.mark.slow),
        pytest.param(optax.lookahead(optax.adam(0.05), 5, 0.5), marks=pytest.mark.slow),
    ],
)
def test_any_optax_transformation_works(plain, optimizer):
    options = {"simulations": 10, "optimizer": optimizer, "start": plain.params * 0.9}
    fit = jaxii.estimate(model(masked), linear_frame(), LINE, **options)
    assert ((fit.params - plain.params).abs() < 0.05 * plain.se).all()


def test_an_optimiser_that_needs_more_is_told_what_it_gets():
    needy = optax.GradientTransformationExtraArgs(
        lambda p: (), lambda g, s, p, *, hessian, **_: (g, s)
    )
    with pytest.raises(jaxii.OptionError, match="hessian.*value_fn"):
        jaxii.estimate(LINEAR, linear_frame(), LINE, simulations=10, optimizer=needy)


def test_a_function_with_no_forward_mode_is_named():
    doubled = jax.custom_vjp(lambda u: 2 * u)
    doubled.defvjp(lambda u: (2 * u, None), lambda _, slope: (2 * slope,))
    reverse = model(lambda p, d: doubled(mean(p, d)))
    with pytest.raises(jaxii.ModelError, match="custom_vjp.*ForwardMode"):
        jaxii.estimate(reverse, linear_frame(), LINE, jacobian="autodiff")
    problem = jaxii.Problem(reverse, linear_frame(), LINE, simulations=2)
    assert jax.grad(problem.objective)(problem.start)["b"] < 0


@pytest.mark.slow
def test_diffrax_works_in_forward_mode():
    import diffrax

    def grown(p, data):
        term = diffrax.ODETerm(lambda t, y, rate: rate + 0 * y)
        options = {"args": p["a"], "adjoint": diffrax.ForwardMode()}
        level = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 0.0, **options).ys[0]
        return level + p["b"] * data["x"]

    fits = [jaxii.estimate(m, linear_frame(), LINE, simulations=10) for m in (model(grown), LINEAR)]
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-6)


def test_strict_promotion_breaks_nothing_of_ours(plain):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = jaxii.estimate(LINEAR, linear_frame(), LINE, simulations=10)
        slope = jax.grad(fit.problem.objective)(fit.problem.start)
        assert np.isfinite([*slope.values(), fit.wald_test({"b": 2.0}).pvalue]).all()
    np.testing.assert_allclose(fit.params, plain.params)
