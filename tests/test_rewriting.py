"""The speed-ups that rewrite a traced function leave its values alone."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxii import rewriting
from jaxii.randomness import normals


def test_the_fast_inverse_error_function_matches_scipy_into_the_tails():
    tails = 1 - 2.0 ** -np.arange(1, 54)
    x = np.concatenate([np.linspace(-1, 1, 10_001), tails, -tails, 1 - tails, [1.5, np.nan]])
    np.testing.assert_allclose(normals.erf_inv(x), special.erfinv(x), rtol=1e-12)


def test_substitution_reaches_inside_a_sampler():
    def draw():
        return {"e": jax.random.normal(jax.random.key(0), (1000,)), "none": None}

    fast = rewriting.substituted(draw, "erf_inv", normals.erf_inv)
    np.testing.assert_allclose(fast["e"], draw()["e"], rtol=1e-11)
    assert "erf_inv " not in str(
        jax.make_jaxpr(lambda: rewriting.substituted(draw, "erf_inv", jax.jit(jnp.sin)))()
    )


def test_hoisting_takes_shared_products_out_of_the_body():
    matrix = jnp.arange(9.0).reshape(3, 3)

    def body(vector):
        return {"y": jnp.exp(-matrix @ matrix / 99) * vector}

    tight = rewriting.hoisted(body, jnp.zeros(3))
    np.testing.assert_allclose(tight(jnp.ones(3))["y"], body(jnp.ones(3))["y"])
    assert "dot_general" not in str(jax.make_jaxpr(tight)(jnp.ones(3)))
