"""Generated simulators give the plain program's values and Jacobians, whatever is rewritten."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import normal

import jaxii
from jaxii import _settings as settings
from jaxii._backend import compiling
from jaxii._backend.rewriting import program, sharing
from jaxii.estimators.indirect.estimator import Indirect

PERIODS, UNITS = 4, 512  # Grids and tables are as long as these, or one longer, on purpose.
GRID = np.linspace(0, 1, UNITS + 1)
ORDER = np.random.default_rng(0).permutation(UNITS)
MIXING = np.random.default_rng(1).normal(size=(PERIODS, PERIODS)) + 3 * np.eye(PERIODS)


def recursion(v, p):
    return jax.lax.scan(lambda last, row: (p["a"] * last + row,) * 2, v[-1], v)[1]


# Each takes an array of the data's shape to another.
STEPS = [
    lambda v, p: v + jnp.exp(-GRID[:, None] * p["a"] * v[0] ** 2)[1:-1].mean(0),
    lambda v, p: v + (p["b"] * GRID)[:-1] + (GRID**2)[1:],
    lambda v, p: jnp.concatenate([v[:, 1:], p["b"] * v[:, :1]], 1),
    lambda v, p: v.reshape(UNITS, PERIODS).T * p["a"],
    lambda v, p: v.reshape(2, -1)[::-1].reshape(v.shape),
    recursion,
    lambda v, p: recursion(v.T, p).T,
    lambda v, p: v[:, ORDER] + p["b"] * v,
    lambda v, p: v + jnp.asarray(GRID)[(jnp.abs(v) * 99).astype(int) % UNITS] * p["b"],
    lambda v, p: jnp.sort(v, axis=1),
    lambda v, p: jnp.take_along_axis(v, jnp.argsort(v, axis=0), 0),
    lambda v, p: v - v.mean(1, keepdims=True) * p["a"],
    lambda v, p: v + v.max(0) - p["b"] * v.sum(0),
    lambda v, p: jnp.cumsum(v, axis=1) / UNITS**0.5,
    lambda v, p: v + (v @ jnp.tanh(v).T / UNITS) @ v,
    lambda v, p: jnp.linalg.solve(MIXING + p["a"], v),
    lambda v, p: jnp.log(v**2 + p["a"]) + jnp.log1p(jnp.exp(-(v**2))),
    lambda v, p: jnp.where(GRID[1:] > 0.5, v, p["b"]).at[1, :3].add(v[0, :3]),
]
AUXILIARIES = [
    jaxii.OLS("y ~ x + lag(y)"),
    jaxii.Moments(lambda d: {"y": d["y"], "xy": d["x"] * d["y"], "lag": d["y"] * d.lag("x")}),
]


def panel():
    time, unit = np.indices((PERIODS, UNITS)).reshape(2, -1)
    x, y = np.random.default_rng(2).normal(size=(2, time.size))
    return jaxii.Panel(pd.DataFrame({"i": unit, "t": time, "x": x, "y": y}), "i", "t")


def compare(seed):
    """The engine's statistics and Jacobian against eager JAX on the user's own function."""
    random = np.random.default_rng(seed)
    steps = [STEPS[i] for i in (seed % len(STEPS), *random.integers(len(STEPS), size=2))]

    def simulate(params, draws, data, smooth):
        values = params["b"] * data["x"] + params["a"] * draws
        for step in steps:
            values = step(values, params)
        return {"y": values}

    model, point = jaxii.Model(simulate, normal, {"a": 0.4, "b": 0.7}), np.array([0.4, 0.7])
    setup = Indirect(auxiliary=AUXILIARIES[seed % 2], simulations=24).set_up(model, panel())
    engine, pipeline = setup.criterion(seed).evaluator, setup.pipeline
    found, data = engine.autodiff(point[None], 0.0, 6, False), pipeline.simulator.data
    draws = pipeline.simulator.draw(engine.streams[0], np.arange(6, dtype=np.uint32))[0]

    def plain(free):
        def one(shocks):
            made = simulate({"a": free[0], "b": free[1]}, shocks, data, None)
            sample = jaxii.Sample(data.columns | made, data.masks, {}, data.weights, data.shape)
            return pipeline.auxiliary.fit(sample, None)

        return (jax.vmap(one)(draws).mean(0),) * 2

    jacobian, mean = jax.jit(jax.jacfwd(plain, has_aux=True))(point)
    np.testing.assert_allclose(found.mean[0], mean, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(found.jacobian[0], jacobian, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    "seed", [0, 1, 14, *(pytest.param(n, marks=pytest.mark.slow) for n in range(18, 36))]
)
def test_a_generated_simulator_has_the_plain_values_and_jacobian(seed):
    compare(seed)


def test_the_switch_runs_no_rewrite_and_gives_the_same_fit(monkeypatch):
    def fit():
        model = jaxii.Model(
            lambda p, e, d, s: {"y": recursion(e, p) + p["b"] * d["x"]},
            normal,
            {"a": 0.1, "b": 0.1},
        )
        return jaxii.estimate(model, panel(), AUXILIARIES[0], simulations=24, weighting="identity")

    rewritten = fit()
    monkeypatch.setenv("JAXII_REWRITES", "0")
    for owner, name in ((sharing, "_divided"), (compiling.vectorising, "call")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("A rewrite ran."))
    plain = fit()
    assert not compiling._cpu_options(False, True).keys() - {settings.FAULTY_PASS}
    np.testing.assert_allclose([plain.params, plain.se], [rewritten.params, rewritten.se], 1e-7)


def test_the_plain_program_runs_where_jaxs_classes_have_changed(monkeypatch):
    def body(x):
        return jnp.log(x), MIXING @ x

    monkeypatch.setattr(type(jax.make_jaxpr(body)(MIXING).jaxpr), "replace", None)
    assert not program.rewritable.__wrapped__()
    monkeypatch.undo()
    for module in (sharing, compiling.vectorising):
        monkeypatch.setattr(module, "rewritable", lambda: False)
        monkeypatch.setattr(module, "Program", None)
    x = np.arange(1.0, PERIODS + 1)
    each, finish = sharing.divided(body, x)
    np.testing.assert_allclose(finish(each(x)[1]), MIXING @ x)
    np.testing.assert_allclose(compiling.vectorising.call(body, x), [np.log(x), MIXING @ x])


def test_an_iterative_solver_is_not_taken_to_be_linear():
    def body(x):
        return None, jax.scipy.sparse.linalg.cg(lambda v: MIXING @ MIXING.T @ v, x, maxiter=1)[0]

    draws = np.random.default_rng(0).normal(size=(6, PERIODS))
    each, finish = sharing.divided(body, draws[0])
    means = [part.mean(0) for part in jax.vmap(each)(draws)[1]]
    np.testing.assert_allclose(finish(means), jax.vmap(body)(draws)[1].mean(0))


@pytest.mark.optimised
def test_a_product_and_a_reduction_over_many_rows_compile_rightly():
    x = np.random.default_rng(0).normal(size=(30_000, 3))
    frame = pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=x.sum(1))

    def simulate(p, e, data, smooth):
        return {"y": jnp.exp(jnp.stack([data[n] for n in "abc"], 1) @ p["b"]).mean() + e}

    b, moments = np.array([0.3, -0.2, 0.1]), lambda d: {n: d["y"] * (1 + d[n]) for n in "abc"}
    model = jaxii.Model(simulate, normal, {"b": b})
    problem = jaxii.Problem(model, frame, jaxii.Moments(moments), simulations=2)
    exact = np.outer(1 + x.mean(0), np.exp(x @ b) @ x / len(x))
    own = jax.jit(jax.jacfwd(problem.binding))({"b": b})["b"]
    setup = Indirect(auxiliary=jaxii.Moments(moments)).set_up(model, jaxii.Table(frame))
    ours = setup.criterion(0).evaluator.autodiff(b[None], 0.0, 2, False).jacobian[0]
    np.testing.assert_allclose([own, ours], [exact, exact], rtol=1e-9)


WITHOUT = """
import sys, jax, jax.extend.core, jax.extend.random, numpy as np
del jax.extend.random.define_prng_impl, jax.extend.core.jaxpr_as_fun, jax.make_user_context
sys.modules["jax.experimental.xla_metadata"] = None
import jaxii
from jaxii._backend.rewriting import program
program._READ["jit"] = {"a parameter that JAX has renamed"}
x, e = np.random.default_rng(0).normal(size=(2, 2000))
draw = lambda key, data: jax.random.normal(key, data.shape)
model = jaxii.Model(lambda p, e, d, s: {"y": p["b"] * d["x"] + e}, draw, {"b": 0})
fit = jaxii.estimate(model, {"x": x, "y": x + e}, jaxii.OLS("y ~ 0 + x", variance=False))
assert abs(fit.params["b"] - x @ (x + e) / (x @ x)) < 0.4 * fit.se["b"]
"""


@pytest.mark.slow
def test_the_plain_program_runs_where_jax_lacks_an_interface():
    done = subprocess.run([sys.executable, "-c", WITHOUT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
