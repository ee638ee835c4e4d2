"""Constrained parameters in their natural form, against closed forms and SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxii
from jaxii import Param

EVEN = np.full(3, 1 / 3)


def reported(start, kind, seen=None):
    """A model whose statistics are its parameter's elements, and which notes every value."""

    def simulate(p, rng, data):
        if seen is not None:
            seen.append(p["v"])
        return {"v": p["v"]}

    return jaxii.ExternalModel(simulate, {"v": Param(start, constraint=kind)})


def traced(start, kind):
    return jaxii.Model(lambda p, *_: {"v": p["v"]}, None, {"v": Param(start, constraint=kind)})


def targets(values, error=0.01):
    """A vector's elements, or those of a matrix's lower triangle."""
    places = [i for i in np.ndindex(np.shape(values)) if i[0] >= i[-1]]
    named = {f"v[{','.join(map(str, i))}]": np.asarray(values)[i] for i in places}
    return jaxii.Targets(named, error**2 * np.eye(len(named)))


def types(p, u, data, smooth):
    above = [smooth.step(u - edge) for edge in jnp.cumsum(p["share"])[:2]]
    return {"second": above[0] - above[1], "third": above[1]}


TYPES = jaxii.Model(
    types,
    lambda key, data: jax.random.uniform(key, data.shape),
    {"share": Param(EVEN, constraint="simplex")},
)
COUNTS = jaxii.Moments(lambda d: {"second": d["second"], "third": d["third"]})
PEOPLE = pd.DataFrame({"second": np.repeat([0, 1, 0], [500, 300, 200])})
PEOPLE["third"] = np.repeat([0, 1], [800, 200])


def test_shares_have_the_multinomial_covariance_everywhere(tmp_path):
    fit, shares = jaxii.estimate(TYPES, PEOPLE, COUNTS), np.array([0.5, 0.3, 0.2])
    exact = (np.diag(shares) - np.outer(shares, shares)) / 1000
    np.testing.assert_allclose(fit.params, shares, atol=0.004)
    np.testing.assert_allclose(fit.cov, exact, rtol=0.15)
    assert fit.params.sum() == pytest.approx(1) and fit.j_test().df == 0
    assert "fixed" not in fit.summary()
    wald, rise = (test({"share[2]": 0.23}) for test in (fit.wald_test, fit.criterion_test))
    assert wald.statistic == pytest.approx(rise.statistic, rel=0.15)
    ends = fit.conf_int(method="criterion", names="share[2]")
    np.testing.assert_allclose(ends, fit.conf_int(names="share[2]"), atol=0.004)
    assert fit.multistart(4)["starts"].tolist() == [4]
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(jaxii.load(tmp_path / "fit.json").tidy(), fit.tidy())
    study = jaxii.monte_carlo(TYPES, {"share": shares}, PEOPLE, COUNTS, replications=4)
    np.testing.assert_allclose(study.estimates.sum(axis=1), 1)
    np.testing.assert_allclose(study.se.mean(), np.sqrt(np.diag(exact)), rtol=0.1)


def test_a_fixed_share_leaves_the_rest_to_the_others():
    fit = jaxii.estimate(traced(EVEN, "simplex"), targets([0.2, 0.3, 0.4]), fixed={"v[2]": 0.4})
    np.testing.assert_allclose(fit.params, [0.25, 0.35, 0.4])
    np.testing.assert_allclose(fit.se, [0.01 / 2**0.5, 0.01 / 2**0.5, 0])
    assert fit.j_test().df == 2


CASES = {
    "simplex": (EVEN, [0.7, 0.5, -0.1], [0.6, 0.4, 0], lambda v: (v >= 0).all()),
    "increasing": ([0, 1, 2], [1, 3, 2], [1, 2.5, 2.5], lambda v: (np.diff(v) > 0).all()),
    "correlation": (
        np.eye(3),
        [[1, -0.7, -0.7], [-0.7, 1, -0.7], [-0.7, -0.7, 1]],
        1.5 * np.eye(3) - 0.5,
        lambda v: np.linalg.eigvalsh(v).min() > 0 and (np.diag(v) == 1).all() and (v == v.T).all(),
    ),
}


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.parametrize("search", [None, 8])
def test_a_target_outside_is_projected_and_the_simulator_stays_inside(kind, search):
    (start, wanted, nearest, inside), seen = CASES[kind], []
    with jaxii.errors.quietly():
        fit = jaxii.estimate(reported(start, kind, seen), targets(wanted, 0.1), search=search)
    np.testing.assert_allclose(fit.to_dict()["v"], nearest, atol=0.01)
    assert fit.converged and all(map(inside, seen))
    assert any("lies on" in text for text in fit.warnings)


def test_a_covariance_matrix_on_its_edge_agrees_with_slsqp():
    wanted = np.array([[1.0, 0, 0], [1.5, 2.0, 0], [0.3, -1.0, 0.5]])
    with pytest.warns(jaxii.ConvergenceWarning, match="covariance constraint of 'v'"):
        fit = jaxii.estimate(traced(np.eye(3), "covariance"), targets(wanted, 0.1))
    lower = np.tril_indices(3)

    def least_eigenvalue(elements):
        matrix = np.zeros((3, 3))
        matrix[lower] = elements
        return np.linalg.eigvalsh(matrix)[0]

    exact = optimize.minimize(
        lambda v: np.square(v - wanted[lower]).sum(),
        np.diag([1.0, 2, 3])[lower],
        method="SLSQP",
        constraints={"type": "ineq", "fun": least_eigenvalue},
        tol=1e-12,
    )
    np.testing.assert_allclose(fit.to_dict()["v"][lower], exact.x, atol=0.002)
    assert fit.converged


def test_a_covariance_matrix_has_the_wishart_errors_and_a_fixed_element_is_mirrored():
    def simulate(p, e, data, smooth):
        return dict(zip("xy", jnp.linalg.cholesky(p["v"]) @ e, strict=True))

    model = jaxii.Model(
        simulate,
        lambda key, data: jax.random.normal(key, (2, *data.shape)),
        {"v": Param(np.eye(2), constraint="covariance")},
    )
    frame = jaxii.simulate(model, {"v": [[4, -1.5], [-1.5, 1]]}, pd.DataFrame(index=range(4000)))
    squares = jaxii.Moments(lambda d: {a + b: d[a] * d[b] for a, b in ("xx", "xy", "yy")})
    fit, sample = jaxii.estimate(model, frame, squares), (frame.T @ frame).to_numpy() / 4000
    errors = np.sqrt((sample**2 + np.outer(np.diag(sample), np.diag(sample))) / 4000).ravel()
    assert (np.abs(fit.params - sample.ravel()) < 0.4 * errors).all()
    np.testing.assert_allclose(fit.se, errors, rtol=0.1)
    held = jaxii.estimate(model, frame, squares, fixed={"v[0,1]": -1.5})
    assert held.params["v[1,0]"] == -1.5 and held.se["v[1,0]"] == 0 and held.j_test().df == 1


def test_snlls_keeps_to_a_constraint():
    def simulate(p, e, data, smooth):
        return {"y": p["w"][0] * data["x"] + p["w"][1] * data["z"]}

    x, z, noise = np.random.default_rng(0).normal(size=(3, 300))
    y = 0.3 * x + 0.8 * z + noise
    model = jaxii.Model(simulate, None, {"w": Param([0.5, 0.5], constraint="simplex")})
    fit, slope = (
        jaxii.snlls(model, {"x": x, "z": z, "y": y}),
        (x - z) @ (y - z) / (x - z).dot(x - z),
    )
    np.testing.assert_allclose(fit.params, [slope, 1 - slope], rtol=1e-6)
    assert fit.se.iloc[0] == fit.se.iloc[1] > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Param([0.5, 0.6], constraint="simplex"), "add to one"),
        (lambda: Param([[1, 2], [2, 1]], constraint="covariance"), "positive definite"),
        (lambda: Param(1.0, constraint="increasing"), "a vector"),
        (lambda: Param([0, 1], constraint="ordered"), "no constraint 'ordered'"),
        (lambda: jaxii.simulate(TYPES, {"share": [0.5, 0.5, 0.5]}, PEOPLE), "'share' must be"),
        (lambda: stated(lambda p: p["v"] - 2), "break constraints=, which is -1"),
        (lambda: stated(lambda p: p["v"] > 0), "must return numbers"),
        (lambda: stated(lambda p: [p["v"] - 1, 1 - p["v"]]), "For an equality"),
        (lambda: stated(lambda p: p["w"]), "no parameter 'w'"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(jaxii.ModelError, match=message):
        call()


def stated(constraints):
    model = jaxii.Model(lambda p, *_: {"v": p["v"]}, None, {"v": 1.0}, constraints=constraints)
    return jaxii.estimate(model, jaxii.Targets({"v": 3.0}, se=[1.0]))


def test_a_start_on_the_edge_is_moved_inside():
    assert stated(lambda p: p["v"] - 1).params["v"] == pytest.approx(3)
    fit = jaxii.estimate(traced([0, 0, 0], "increasing"), targets([1, 2, 3]), fixed={"v[0]": 1})
    np.testing.assert_allclose(fit.params, [1, 2, 3])
    fit = jaxii.estimate(traced([1, 0, 0], "simplex"), targets([0.2, 0.3, 0.5]))
    np.testing.assert_allclose(fit.params, [0.2, 0.3, 0.5])
