"""The multinomial probit: its probabilities, its two layouts of data, and the travel example."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxii
from jaxii import cli
from jaxii.examples import travel
from jaxii.models import MultinomialProbit

MODES = ["car", "bus", "rail"]
WIDE = MultinomialProbit("y ~ x", MODES, attributes="cost", own={"rail": "z"})
LONG = MultinomialProbit("y ~ x", MODES, "cost", {"rail": "z"}, case="id", alternative="mode")
TRUTH = {"cost": -1.0, "bus.Intercept": 0.2, "bus.x": 0.5, "rail.Intercept": -0.2, "rail.x": -0.5}
TRUTH |= {"rail.z": 0.7, "chol.rail.bus": 0.6, "chol.rail.rail": 0.9}


def utilities(frame, p):
    cost = p["cost"] * frame[[f"cost_{mode}" for mode in MODES]].to_numpy().T
    bus = p["bus.Intercept"] + p["bus.x"] * frame.x
    rail = p["rail.Intercept"] + p["rail.x"] * frame.x + p["rail.z"] * frame.z
    loadings = np.array([[0, 0], [1, 0], [p["chol.rail.bus"], p["chol.rail.rail"]]])
    return cost + np.array([0 * bus, bus, rail]), loadings


def exact(frame, params):
    """The probability of each mode in each row, as a bivariate normal integral."""
    (means, loadings), result = utilities(frame, params), []
    for j in range(3):
        margins = np.eye(3)[j] - np.delete(np.eye(3), j, 0)
        normal = stats.multivariate_normal(cov=margins @ loadings @ loadings.T @ margins.T)
        result.append(normal.cdf((margins @ means).T))
    return np.array(result)


def lengthen(wide):
    parts = [
        wide[["x", "z"]].assign(
            id=wide.index, mode=mode, cost=wide[f"cost_{mode}"], y=(wide.y == mode).astype(float)
        )
        for mode in MODES
    ]
    return pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def wide():
    """Choices generated without jaxii."""
    random, names = np.random.default_rng(0), ["x", "z", *(f"cost_{mode}" for mode in MODES)]
    frame = pd.DataFrame(random.normal(size=(1000, 5)), columns=names)
    means, loadings = utilities(frame, TRUTH)
    return frame.assign(
        y=np.take(MODES, (means + loadings @ random.normal(size=(2, 1000))).argmax(0))
    )


@pytest.fixture(scope="module")
def fit(wide):
    return jaxii.estimate(WIDE, wide, simulations=50)


@settings(derandomize=True, deadline=None, max_examples=5)
@given(st.floats(-1.5, 1.5), st.floats(0.3, 2), st.floats(-1, 1))
def test_simulated_shares_are_the_normal_integrals(c1, c2, x):
    params = TRUTH | {"chol.rail.bus": c1, "chol.rail.rail": c2}
    row = {"x": x, "z": 0.5, "cost_car": 0.3, "cost_bus": 0.0, "cost_rail": -0.2}
    frame = pd.DataFrame(row, index=range(20_000))
    choices, chance = jaxii.simulate(WIDE, params, frame).y, exact(frame[:1], params)
    shares = np.array([(choices == mode).mean() for mode in MODES])
    assert (np.abs(shares - chance) < 4 * np.sqrt(chance * (1 - chance) / len(frame))).all()


@pytest.mark.slow
def test_the_default_auxiliary_is_nearly_as_good_as_maximum_likelihood(wide, fit):
    best = jaxii.sml(WIDE, wide, simulations=200)
    chosen = np.array([wide.y == mode for mode in MODES])
    error = np.sqrt(-2 * best.measures["log_likelihood_bias"])
    assert (
        abs(best.measures["log_likelihood"] - np.log(exact(wide, best.params)[chosen]).sum())
        < 4 * error
    )
    assert fit.converged and list(fit.params.index) == list(TRUTH)
    assert ((fit.params - pd.Series(TRUTH)).abs() < 3.5 * fit.se).all()
    assert ((fit.params - best.params).abs() < best.se).all()
    assert (fit.se < 1.3 * best.se).all()


@pytest.mark.slow
def test_long_data_in_any_order_give_the_same_fit_and_the_same_simulation(wide, fit):
    long = lengthen(wide)
    long = long.join(pd.get_dummies(long[["mode"]]))  # mode_bus and the like are no clash.
    np.testing.assert_allclose(jaxii.estimate(LONG, long, simulations=50).params, fit.params)
    made = jaxii.simulate(LONG, TRUTH, long.drop(columns="y"))
    assert made.index.equals(long.index)
    chosen = made[made.y == 1].sort_values("id")["mode"]
    assert list(chosen) == list(jaxii.simulate(WIDE, TRUTH, wide).y)


def test_missing_choices_and_covariates_stay_missing_and_are_counted(wide):
    frame = wide.assign(y=wide.y.mask(wide.index < 10), z=wide.z.mask(wide.index >= 995))
    assert list(np.flatnonzero(jaxii.simulate(WIDE, TRUTH, frame).y.isna())) == [
        *range(10),
        *range(995, 1000),
    ]
    fit = jaxii.sml(WIDE, frame, simulations=200)
    assert "985 of 1,000 rows used" in fit.summary()
    kept = frame[10:995]
    value = np.log(exact(kept, fit.params)[np.array([kept.y == mode for mode in MODES])]).sum()
    assert abs(fit.measures["log_likelihood"] - value) < 4 * np.sqrt(
        -2 * fit.measures["log_likelihood_bias"]
    )


def test_two_alternatives_in_a_panel_are_a_binary_probit_clustered_by_unit(wide):
    frame = wide.assign(y=(wide.y == "bus").astype(int), id=wide.index // 4, t=wide.index % 4)
    fit = jaxii.sml(MultinomialProbit("y ~ x", [0, 1]), jaxii.Panel(frame, "id", "t"))
    options = {"groups": frame.id, "use_correction": False}
    probit = sm.Probit(frame.y, sm.add_constant(frame.x))
    probit = probit.fit(disp=0, cov_type="cluster", cov_kwds=options)
    np.testing.assert_allclose(fit.params, probit.params, atol=1e-5)
    np.testing.assert_allclose(fit.se, probit.bse, rtol=5e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_travel_example_reaches_exact_maximum_likelihood(capsys):
    assert cli.main(["--no-cache", "example", "travel"]) == 0
    printed = capsys.readouterr().out

    def figure(label):
        return float(re.search(rf"^{label} +(\S+)", printed, re.MULTILINE)[1])

    for name, (value, se) in travel.MAXIMUM_LIKELIHOOD.items():
        assert abs(figure(name) - value) < 4 * se / np.sqrt(1000)  # the noise of 1,000 draws
    error = np.sqrt(-2 * figure("log_likelihood_bias"))
    assert abs(figure("log_likelihood") - travel.LOG_LIKELIHOOD) < 4 * error
    assert "by indirect inference" in printed


def test_a_case_may_be_spelled_differently_in_each_row(wide):
    long = lengthen(wide)
    messy = long.assign(
        id=long.id.astype(object).mask(long["mode"] == "bus", long.id.map(" {}".format))
    )
    expected, found = (LONG.prepare(jaxii.Table(frame)) for frame in (long, messy))
    assert found.names == expected.names
    for name in ("x", "cost_bus", "y_rail"):
        np.testing.assert_array_equal(found.numbers(name), expected.numbers(name))


def first(long):
    return long["id"] == 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(y=d.y.mask(first(d), 0)), "no alternative as chosen in 1 cases.*id=0"),
        (lambda d: d.assign(y=d.y.mask(first(d), 1)), "several alternatives as chosen"),
        (lambda d: d.assign(y=2 * d.y), "not coded 0 and 1"),
        (lambda d: d.assign(y=d.y.mask(first(d) & (d.y == 0))), "missing for only some"),
        (lambda d: d[~(first(d) & (d["mode"] == "bus"))], "id=0 has 0 for 'bus'"),
        (lambda d: pd.concat([d, d[first(d)]]), "id=0 has 2 for 'car'"),
        (lambda d: d.replace({"mode": {"bus": "Bus"}}), "holds 'Bus', and the alternatives"),
        (lambda d: d.assign(x=d.cost), "'x' differs among the rows of a case.*attributes="),
        (lambda d: d.assign(cost=d.x), "'cost' is the same for all alternatives"),
        (lambda d: d.assign(z=d.x), "'rail.z' is collinear with 'rail.x'"),
        (lambda d: d.assign(id=d.id.mask(first(d))), "'id' is missing in 3 rows"),
        (lambda d: d.assign(id=d.id.astype(str).mask(first(d), ".")), "'id' is missing in 3 rows"),
        (lambda d: d.assign(cost_bus=1.0), "Rename column 'cost_bus'"),
        (lambda d: d.drop(columns="cost"), "no column 'cost'"),
        (lambda d: d.drop(columns="y"), "no such column"),
    ],
)
def test_mistakes_in_long_data_are_named(wide, spoil, message):
    with pytest.raises(jaxii.Error, match=message):
        jaxii.estimate(LONG, spoil(lengthen(wide)))


def test_mistakes_in_wide_data_and_in_the_model_are_named(wide):
    with pytest.raises(jaxii.DataError, match="Nobody chooses 'bus'"):
        jaxii.estimate(WIDE, wide[wide.y != "bus"])
    with pytest.raises(jaxii.DataError, match="no column 'cost_bus'"):
        jaxii.estimate(WIDE, wide.drop(columns="cost_bus"))
    with pytest.raises(jaxii.OptionError, match="two or more distinct"):
        MultinomialProbit("y ~ x", ["a", "a"])
    with pytest.raises(jaxii.OptionError, match="both case= and alternative="):
        MultinomialProbit("y ~ x", MODES, case="id")
    with pytest.raises(jaxii.OptionError, match="Did you mean 'rail'"):
        MultinomialProbit("y ~ x", MODES, own={"rails": "z"})
    with pytest.raises(jaxii.DataError, match="it is the outcome"):
        MultinomialProbit("y ~ y_bus", MODES)
