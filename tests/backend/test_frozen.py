"""Each call computes what the user's functions say at that moment, and a result keeps that."""

import dataclasses
import gc
import os
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import normal

import jaxii
from jaxii._backend.digest import Digest

X, NOISE = np.random.default_rng(0).normal(size=(2, 300))
DATA, SLOPE = {"x": X, "y": X + NOISE}, jaxii.OLS("y ~ 0 + x", variance=False)
RATE, TABLE, OPTIONS = 1.0, np.ones(3), types.SimpleNamespace(rate=1.0)


@jax.jit
def jitted(x):
    return x * TABLE[1] * jnp.asarray(TABLE)[0]


def period(carry, x):
    return carry, RATE * x


@jax.custom_jvp
def own_rule(x):
    return RATE * x


own_rule.defjvp(lambda x, t: (own_rule(*x), RATE * t[0]))


@dataclasses.dataclass
class Simulator:  # Such a class has no hash.
    rate: float = 1.0

    def __call__(self, p, e, data, smooth):
        return {"y": self.rate * p["b"] * data["x"] + e}


INSTANCE = Simulator()
WAYS = {
    "a global": lambda v: RATE * v,
    "an attribute": lambda v: OPTIONS.rate * v,
    "an array": lambda v: (TABLE * v[:, None])[:, 0],
    "a jitted helper": jitted,
    "a loop's body": lambda v: jax.lax.scan(period, 0.0, v)[1],
    "a derivative rule": own_rule,
    "the environment": lambda v: float(os.environ.get("RATE", 1)) * v,
}


def through(way):
    return jaxii.Model(lambda p, e, d, s: {"y": way(p["b"] * d["x"]) + e}, normal, {"b": 0.5})


@pytest.fixture
def double(monkeypatch):
    def change():
        monkeypatch.setitem(globals(), "RATE", 2.0)
        monkeypatch.setenv("RATE", "2")
        for owner in (OPTIONS, INSTANCE):
            monkeypatch.setattr(owner, "rate", 2.0)
        TABLE[0] = 2.0

    yield change
    TABLE[0] = 1.0


def fit(model, data=DATA, auxiliary=SLOPE):
    return jaxii.estimate(model, data, auxiliary, simulations=10)


@pytest.mark.parametrize("way", [*WAYS, "an instance"])
def test_a_fit_uses_the_values_of_its_moment(way, double):
    model = through(WAYS[way]) if way in WAYS else jaxii.Model(INSTANCE, normal, {"b": 0.5})
    before = fit(model)
    double()
    after = fit(model)
    np.testing.assert_allclose([2 * after.params, 2 * after.se], [before.params, before.se], 1e-6)


def test_draw_and_the_auxiliaries_use_them_too(double):
    model = jaxii.Model(
        lambda p, e, d, s: {"y": p["s"] * e}, lambda k, d: RATE * normal(k, d), {"s": 1.0}
    )
    auxiliary = jaxii.Stack([
        jaxii.Moments(lambda d: OPTIONS.rate * d["y"] ** 2),
        jaxii.Statistic(lambda d, w: TABLE[0] * (w * d["y"]).sum()),
        jaxii.Likelihood(lambda p, d: -((RATE * d["y"] ** 3 - p["m"]) ** 2), {"m": 0.0}),
    ])  # fmt: skip
    before = fit(model, auxiliary=auxiliary)
    double()
    after = fit(model, auxiliary=auxiliary)
    np.testing.assert_allclose(after.problem.observed, 2 * before.problem.observed, 1e-6)
    np.testing.assert_allclose(2 * after.params, before.params, 1e-3)


def test_an_unchanged_or_retyped_model_compiles_nothing_and_is_traced_once(caplog):
    fit(through(WAYS["a global"]))
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(lambda v: v * RATE, n=1)
    with jax.log_compiles():
        fit(through(counted), {"x": NOISE, "y": X + NOISE})
    assert "Compiling" not in caplog.text


def test_a_first_fit_traces_the_simulator_at_most_three_times():
    chex.clear_trace_counter()
    result = fit(through(chex.assert_max_traces(lambda v: 1.234 * v, n=3)))
    assert result.bootstrap(2).failures.empty and result.problem.objective(result.params) < 1e-6


@pytest.mark.parametrize("way", ["an array", "a jitted helper"])
def test_a_result_keeps_its_model_and_data(way, double):
    data = {name: values.copy() for name, values in DATA.items()}
    model = through(lambda v: 0.9 * WAYS[way](v))
    result = fit(model, data)
    expected = fit(through(lambda v: 0.9 * v)).bootstrap(3).estimates
    double()
    data["x"][:], data["y"][:] = 7, 7
    np.testing.assert_allclose(result.bootstrap(3).estimates, expected, 1e-6)
    np.testing.assert_allclose(result.problem.binding(result.params), X @ (X + NOISE) / (X @ X))


def test_a_checksum_ignores_names_and_the_order_of_terms_and_nothing_else():
    def checksum(function):
        return Digest().program(jax.make_jaxpr(function)(X, X, X))

    same = checksum(lambda a, b, c: a + 2 * b + c)
    assert checksum(lambda u, v, w: (w + u) + v * 2) == same
    others = [
        lambda a, b, c: a + 2 * c + b,
        lambda a, b, c: a + 2.0000001 * b + c,
        lambda a, b, c: (a + 2) * b + c,
        lambda a, b, c: a + 2 * b[::-1] + c,
        lambda a, b, c: a + X * b + c,
        lambda a, b, c: a + NOISE * b + c,
    ]
    assert len({same, *map(checksum, others)}) == 1 + len(others)


def test_an_edit_compiles_only_the_programs_that_it_reaches(caplog):
    def compiled(rate, power):
        model = jaxii.Model(
            lambda p, e, d, s: {"y": rate * p["root"] * d["x"] + e},
            normal,
            {"b": 0.5},
            solve=lambda p, d: {"root": jnp.cbrt(p["b"])},
        )
        caplog.clear()
        with jax.log_compiles():
            result = fit(model, auxiliary=jaxii.Moments(lambda d: {"m": d["x"] ** power * d["y"]}))
        np.testing.assert_allclose(result.problem.observed, np.mean(X**power * DATA["y"]))
        names = "observe", "solution", "draw", "linearise"
        programs = {name for name in names if f"Compiling jit({name})" in caplog.text}
        return programs, rate * np.cbrt(result.params["b"])

    slope = pytest.approx(compiled(1.1, 1)[1], rel=1e-3)
    assert compiled(1.2, 1) == ({"solution", "draw", "linearise"}, slope)
    assert compiled(1.2, 3)[0] == {"observe", "linearise"}
    assert gc.isenabled()
