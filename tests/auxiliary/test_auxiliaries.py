"""Auxiliary fits against statsmodels, and their derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import normal, panel, panel_frame

import jaxii
from jaxii.auxiliary.base import AuxiliaryModel
from jaxii.estimators.indirect.estimator import Indirect


def two_outcomes(params, draws, data, smooth):
    index = params["b"] * data["x"] + draws + params["c"] * draws[::-1]
    return {"y": smooth.step(index), "w": index + jnp.sin(3 * draws)}


def laplace_like(params, data):
    return -jnp.log(params["s"]) - jnp.sqrt(
        1 + ((data["w"] - params["m"] * data["x"]) / params["s"]) ** 2
    )


def products(data):
    return {"yw": data["y"] * data["w"], "auto": data["w"] * data.lag("w")}


def correlation(data, weights):
    y, w = (data[name] - (weights * data[name]).sum() for name in "yw")
    return (weights * y * w).sum() / jnp.sqrt((weights * y**2).sum() * (weights * w**2).sum())


MODEL = jaxii.Model(two_outcomes, normal, {"b": 1.0, "c": 0.2})
EVERYTHING = jaxii.Stack(
    [
        jaxii.OLS("w ~ x + g:lag(y) + I(lag(w)**2)", periods=[2, 3, 5]),
        jaxii.OLS(["w ~ year + x", "y ~ g"]),
        jaxii.Logit("y ~ x + lag(y, fill=0)"),
        jaxii.Moments(products),
        jaxii.Statistic(correlation),
        jaxii.Likelihood(laplace_like, {"m": 0.0, "s": jaxii.Param(1.0, lower=0)}),
    ]
)


def with_lags(frame):
    for k in (1, 2):
        past = frame[["id", "t", "x", "y", "w"]].assign(t=frame.t + k)
        frame = frame.merge(past, on=["id", "t"], how="left", suffixes=("", str(k)))
    return frame


def full_frame():
    frame, random = panel_frame(units=120), np.random.default_rng(1)
    return frame.assign(
        w=frame.x + frame.y + random.normal(size=len(frame)),
        g=random.choice(["a", "b"], len(frame)),
        year=frame.t + 1e6,
        weight=random.uniform(0.5, 2, 120)[frame.id],
    )


@pytest.fixture(scope="module")
def frame():
    frame = full_frame().sample(frac=0.85, random_state=0)
    frame.loc[frame.index[:20], "w"] = np.nan
    return frame


def problem(frame, metric):
    options = {"metric": metric, "simulations": 3, "smoothing": 0.2, "weights": "weight"}
    return jaxii.Problem(MODEL, panel(frame), EVERYTHING, **options)


def test_fits_match_statsmodels_on_a_weighted_unbalanced_panel(frame):
    found, wide = problem(frame, "wald").observed, with_lags(frame)
    rows = wide[wide.t.isin([2, 3, 5])].dropna(subset=["w", "w1"])
    first = smf.wls("w ~ x + g:y1 + I(w1**2)", rows, weights=rows.weight).fit()
    names = {
        "Intercept": "Intercept",
        "x": "x",
        "I(w1 ** 2)": "I(lag(w) ** 2)",
        "g[b]:y1": "g[b]:lag(y)",
    }
    expected = {f"OLS: w ~ {ours} [2…5]": first.params[theirs] for theirs, ours in names.items()}
    expected["OLS: var(w) [2…5]"] = first.ssr / rows.weight.sum()
    rows = wide.dropna(subset="w")
    second, third = (smf.wls(f, rows, weights=rows.weight).fit() for f in ("w ~ t + x", "y ~ g"))
    expected |= {"OLS: w ~ year": second.params["t"], "OLS: y ~ g[T.b]": third.params["g[T.b]"]}
    expected["OLS: w ~ Intercept"] = second.params["Intercept"] - 1e6 * second.params["t"]
    expected["OLS: cov(w, y)"] = np.average(second.resid * third.resid, weights=rows.weight)
    found = found.rename(
        lambda name: name if name.startswith(("OLS", "Logit")) else name.split(": ")[-1]
    )
    import statsmodels.api as sm

    rows = wide.fillna({"y1": 0})
    logit = smf.glm("y ~ x + y1", rows, family=sm.families.Binomial(), var_weights=rows.weight).fit(
        tol=1e-13
    )
    expected["Logit: y ~ lag(y, fill=0)"] = logit.params["y1"]
    expected["Logit: y ~ Intercept"] = logit.params["Intercept"]
    rows = wide.dropna(subset=["w", "w1"])
    expected["auto"] = np.average(rows.w * rows.w1, weights=rows.weight)
    rows = wide.dropna(subset="w")
    covariance = np.cov(rows.y, rows.w, aweights=rows.weight)
    expected["correlation"] = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), rtol=1e-8)


def differences(function, point, step=1e-5):
    moved = ({**point, name: point[name] + sign * step} for name in point for sign in (1, -1))
    values = np.array([function(one) for one in moved])
    return (values[::2] - values[1::2]) / (2 * step)


@pytest.mark.slow
@pytest.mark.parametrize(
    "metric", ["lm", *(pytest.param(name, marks=pytest.mark.slow) for name in ("wald", "lr"))]
)
def test_gradients_match_finite_differences(frame, metric):
    # An intercept a million years away would drown the differences in rounding.
    opened, point = problem(frame.assign(year=frame.t), metric), {"b": 0.9, "c": 0.3}
    gradient = jax.grad(opened.objective)(point)
    np.testing.assert_allclose(
        list(gradient.values()), differences(opened.objective, point), rtol=1e-6
    )
    if metric == "wald":
        jacobian = jax.jacfwd(opened.binding)(point)
        expected = differences(opened.binding, point)
        np.testing.assert_allclose(list(jacobian.values()), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_fast_influence_functions_equal_the_derivative_in_the_weights(frame):
    pipeline = Indirect(auxiliary=EVERYTHING, weights="weight").set_up(MODEL, panel(frame)).pipeline
    bound, data = jax.tree.map(
        lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a,
        (pipeline.auxiliary, pipeline.simulator.data),
    )

    @jax.jit
    def both():
        theta = 1.05 * bound.fit(data, None)
        return bound.influence(theta, data), AuxiliaryModel.influence(bound, theta, data)

    np.testing.assert_allclose(*both(), atol=1e-12)


@pytest.mark.slow
def test_shared_cross_products_of_a_balanced_panel_match_statsmodels():
    frame = full_frame()
    auxiliary = [
        jaxii.OLS("y ~ x + I(x**3)", periods=1),
        jaxii.OLS("y ~ x + lag(y) + lag(x) + lag(y, 2, fill=0) + x:lag(y)", periods=range(2, 6)),
        jaxii.OLS(["w ~ lag(y) + x", "y ~ lag(y) + x"], periods=[3, 5], variance=False),
    ]
    built = Indirect(auxiliary=auxiliary, weights="weight").set_up(MODEL, panel(frame))
    assert len(built.pipeline.auxiliary.blocks) == 1
    wide, expected = with_lags(frame).fillna({"y2": 0}), []
    for text, periods, variance in [
        ("y ~ x + I(x**3)", [1], True),
        ("y ~ x + y1 + x1 + y2 + x:y1", [2, 3, 4, 5], True),
        ("w ~ y1 + x", [3, 5], False),
        ("y ~ y1 + x", [3, 5], False),
    ]:
        rows = wide[wide.t.isin(periods)]
        fit = smf.wls(text, rows, weights=rows.weight).fit()
        expected += [*fit.params, *[fit.ssr / rows.weight.sum()] * variance]
    found = jaxii.Problem(MODEL, panel(frame), auxiliary, weights="weight").observed
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def poisson(params, data):
    index = params["beta"][0] + params["beta"][1] * data["x"]
    return data["w"] * index - jnp.exp(index)


def test_a_likelihood_matches_statsmodels_in_any_units():
    random = np.random.default_rng(2)
    frame = pd.DataFrame({"x": random.normal(size=300)})
    frame["w"] = random.poisson(np.exp(1 + frame.x))
    expected = smf.poisson("w ~ x", frame).fit(disp=0, tol=1e-13).params
    for unit in (1, 1e6):
        auxiliary = jaxii.Likelihood(poisson, {"beta": np.zeros(2)})
        found = jaxii.Problem(MODEL, frame.assign(x=frame.x * unit), auxiliary).observed
        np.testing.assert_allclose(found * [1, unit], expected, rtol=1e-8)
