"""The trust region, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import expit
from support import linear_frame, probit_frame

import jaxii
from benchmarks import hard_starts
from jaxii.constraints import Region
from jaxii.solvers.quadratic import Local
from jaxii.solvers.trust_region import Solver, Status

SEEDED = settings(max_examples=40, deadline=None, derandomize=True)


def solver(residuals, jacobian, lower=-np.inf, upper=np.inf, size=2, seen=None, **region):
    def local(points, near):
        if seen is not None:
            seen.extend(points)
        found, slopes = (np.stack([f(at) for at in points]) for f in (residuals, jacobian))
        noise = np.tile(np.eye(found.shape[1]), (len(points), 1, 1))
        return Local(np.square(found).sum(-1) / 2, found, slopes, noise)

    return Solver(local, Region(lower + np.zeros(size), upper + np.zeros(size), **region), 1e-4)


def rosenbrock(units=(1.0, 1.0), **options):
    def residuals(point):
        x, y = point / units
        return np.array([10 * (y - x**2), 1 - x])

    def jacobian(point):
        return np.array([[-20 * point[0] / units[0], 10], [-1, 0]]) / units

    return solver(residuals, jacobian, **options)


def test_no_descent_depends_on_the_others_in_its_stack():
    starts = np.array([[-1.2, 1.0], [0.9, 0.8], [-3.0, -2.0], [np.nan, 0.0]])
    together = rosenbrock().minimise(starts)
    alone = [rosenbrock().minimise(start[None]) for start in starts]
    np.testing.assert_allclose(together.point[:3], 1, atol=1e-7)
    np.testing.assert_allclose(together.point, [one.point[0] for one in alone], rtol=1e-13)
    assert together.iterations.tolist() == [one.iterations[0] for one in alone]
    assert together.status.tolist() == [Status.CONVERGED] * 3 + [Status.NOT_FINITE]


def test_the_state_is_a_pytree_that_no_step_changes():
    descent = rosenbrock()
    state = descent.init(np.array([[-1.2, 1.0]]))
    copy = jax.tree.map(np.copy, state)
    with np.errstate(all="ignore"):
        first, second = descent.step(state), descent.step(copy)
    jax.tree.map(np.testing.assert_array_equal, (state, first), (copy, second))
    assert not descent.terminate(state)


@given(st.integers(-120, 120), st.integers(-120, 120))
@SEEDED
def test_units_change_no_step(first, second):
    units, start = 2.0 ** (3 * np.array([first, second])), np.array([[3.0, 0.5]])
    plain = rosenbrock(lower=0).minimise(start)
    scaled = rosenbrock(units, lower=0).minimise(start * units)
    np.testing.assert_allclose(scaled.path[..., 1:] / units, plain.path[..., 1:], rtol=1e-9)
    np.testing.assert_allclose(plain.point, 1, rtol=1e-7)


@given(st.floats(-300, 300), st.floats(-2, 2), st.floats(-2, 2))
@SEEDED
def test_a_distant_level_carries_off_neither_a_log_variance_nor_a_logit(level, log, logit):
    def inner(point):
        offset = point[0] - level
        return np.array([offset, offset**2 + np.exp(point[1]), offset + 3 * expit(point[2])])

    def jacobian(point):
        share = expit(point[2])
        rows = [
            [1, 0, 0],
            [2 * (point[0] - level), np.exp(point[1]), 0],
            [1, 0, 3 * share * (1 - share)],
        ]
        return np.array(rows) / np.hypot(1, inner(point))[:, None] / 0.002

    truth = np.array([level, log, logit])
    residuals = lambda point: (np.arcsinh(inner(point)) - np.arcsinh(inner(truth))) / 0.002  # noqa: E731
    found = solver(residuals, jacobian, size=3).minimise(np.zeros((1, 3)))
    np.testing.assert_allclose(found.point[0], truth, atol=1e-5)


@given(st.integers(0, 10_000))
@SEEDED
def test_a_bounded_linear_problem_ends_where_scipy_does_and_never_leaves_its_bounds(seed):
    random, seen = np.random.default_rng(seed), []
    matrix, target = random.normal(size=(6, 4)), 3 * random.normal(size=6)
    lower, upper = np.array([0, -1, -np.inf, -np.inf]), np.array([np.inf, 1, 0.5, np.inf])
    descent = solver(lambda x: matrix @ x - target, lambda x: matrix, lower, upper, 4, seen)
    found = descent.minimise(np.full((1, 4), 0.25))
    exact = optimize.lsq_linear(matrix, target, (lower, upper), "bvls")
    np.testing.assert_allclose(found.point[0], exact.x, atol=1e-3)
    assert (found.held[0] == (exact.active_mask != 0)).all()
    assert ((lower < np.array(seen)) & (np.array(seen) < upper)).all()


@given(st.integers(0, 10_000))
@SEEDED
def test_a_curved_constraint_is_followed_to_the_nearest_point_of_a_ball(seed):
    target, seen = 4 * np.random.default_rng(seed).normal(size=3), []
    ball = {"slack": lambda x: np.array([1 - x @ x]), "names": ("the ball",)}
    descent = solver(lambda x: x - target, lambda x: np.eye(3), size=3, seen=seen, **ball)
    found = descent.minimise(np.array([[0.5, -0.5, 0.5]]))
    np.testing.assert_allclose(found.point[0], target / max(np.linalg.norm(target), 1), atol=5e-3)
    assert found.gap[0] < 0.05 and (np.square(seen).sum(-1) < 1).all()


def test_a_step_that_overshoots_onto_a_wall_does_not_slow_the_later_ones():
    wall = lambda x: 1 / (1 - x**2) - 3.2, lambda x: 2 * x[None] / (1 - x**2) ** 2
    found = solver(*wall, 0, 1, 1).minimise(np.array([[0.5]]))
    np.testing.assert_allclose(found.point, np.sqrt(1 - 1 / 3.2), 1e-6)
    assert found.iterations[0] < 12


@pytest.mark.parametrize("gamma", [20.0, 28.0, 38.0])
def test_an_exactly_identified_model_with_a_tiny_parameter_reaches_zero(gamma):
    assert hard_starts.effort(gamma)


@pytest.mark.parametrize("unit", [1e-6, 1e3, 1e6])
def test_differences_do_not_depend_on_the_units_of_a_covariate(unit):
    def simulate(p, rng, d):
        return {"y": p["a"] + p["b"] * d["x"] + rng.normal(size=d.shape) > 0}

    model, frame = jaxii.ExternalModel(simulate, {"a": 0.0, "b": 0.0}), probit_frame()
    plain, scaled = (
        jaxii.estimate(model, data, jaxii.OLS("y ~ x", variance=False))
        for data in (frame, frame.assign(x=frame.x * unit))
    )
    assert ((scaled.params * [1, unit] - plain.params).abs() < 0.1 * plain.se).all()
    np.testing.assert_allclose(scaled.se * [1, unit], plain.se, rtol=0.1)


def test_an_edge_of_nan_is_named_and_a_constraint_follows_it():
    def moments(p, *_):
        return {"m": jnp.where(p["a"] + p["b"] > 1, jnp.array([p["a"], p["b"], p["b"]]), jnp.nan)}

    targets = jaxii.Targets({"m[0]": 0.3, "m[1]": 0.4, "m[2]": 0.4}, np.eye(3) / 100)
    start = {"a": 2.0, "b": 0.1}
    with pytest.warns(jaxii.ConvergenceWarning, match="edge of a region .* NaN.*constraints="):
        assert not jaxii.estimate(jaxii.Model(moments, None, start), targets).converged
    model = jaxii.Model(moments, None, start, constraints=lambda p: p["a"] + p["b"] - 1)
    with pytest.warns(jaxii.ConvergenceWarning, match="on the edge of constraints="):
        fit = jaxii.estimate(model, targets)
    np.testing.assert_allclose([*fit.params, fit.objective], [0.5, 0.5, 6], rtol=1e-4)
    assert fit.converged and fit.j_test().df == 2
    assert fit.j_test().statistic == pytest.approx(6, rel=1e-4)


def test_a_parameter_on_its_bound_counts_as_held():
    def moments(p, *_):
        return {"m1": p["a"], "m2": 0.05 * p["a"] + p["b"], "m3": p["b"]}

    model = jaxii.Model(moments, None, {"a": jaxii.Param(1.0, lower=0), "b": 0.0})
    targets = jaxii.Targets({"m1": -1.0, "m2": 2.2, "m3": -2.2}, np.eye(3))
    with pytest.warns(jaxii.ConvergenceWarning, match="'a' lies on its bound"):
        fit = jaxii.estimate(model, targets)
    np.testing.assert_allclose(fit.statistics()["t"], [-1, 2.2 * 2**0.5, -2.2 * 2**0.5], rtol=1e-4)
    assert (fit.j_test().statistic, fit.j_test().df) == (pytest.approx(10.68, rel=1e-4), 2)


def test_the_multistart_finds_both_signs_of_a_square_under_snlls():
    model = jaxii.Model(lambda p, e, d, s: {"y": p["b"] ** 2 * d["x"]}, None, {"b": 1.0})
    frame = linear_frame()
    root = np.sqrt(frame.x @ frame.y / (frame.x @ frame.x))
    optima = jaxii.snlls(model, frame).multistart([{"b": -3.0}, {"b": 0.5}, {"b": -0.1}])
    found = optima.sort_values("b")[["b", "starts"]]
    np.testing.assert_allclose(found, [[-root, 2], [root, 1]], rtol=1e-6)
