"""Means by group, variances and correlations, against pandas and closed forms."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from support import LINEAR, normal

import jaxii
from jaxii.frames.reader import Reader

ROWS = 900
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RANDOM.normal(size=ROWS), "w": RANDOM.uniform(0.5, 2, ROWS)})
FRAME["y"], FRAME["old"] = 1 + FRAME.x + RANDOM.normal(size=ROWS), 1.0 * (FRAME.x > 0)
FRAME["region"] = RANDOM.choice(["north", "south", "south ", None], ROWS)
UNCORRECTED = jaxii.Covariance(mean_corrected=False)  # the data's own variance, times 1 + 1/S
SCALE = np.sqrt(1 + 1 / 10)


def observed(model, data, auxiliary, **options):
    options = {"simulations": 10, "covariance": UNCORRECTED} | options
    return jaxii.estimate(model, data, auxiliary, **options).statistics()


def test_means_by_group_are_those_of_pandas():
    moments = jaxii.Moments(lambda d: {"mean": d["y"], "square": d["y"] ** 2}, ["region", "old"])
    found = observed(LINEAR, FRAME, moments, weights="w")
    assert len(found) == 8
    for (region, old), rows in FRAME.groupby([FRAME.region.str.strip(), "old"]):
        for name, values in (("mean", rows.y), ("square", rows.y**2)):
            mean, row = np.average(values, weights=rows.w), f"{name} [region={region}, old={old:g}]"
            error = np.linalg.norm(rows.w * (values - mean)) / rows.w.sum()
            assert found.observed[row] == pytest.approx(mean)
            assert found.se[row] == pytest.approx(error * SCALE, rel=1 / 600)  # n / (n - 1)


def test_a_simulated_outcome_cannot_define_groups():
    with pytest.raises(jaxii.DataError, match="'y', which the model simulates.*Group by a cov"):
        jaxii.estimate(LINEAR, FRAME, jaxii.Moments(lambda d: d["y"], by="y"))


@pytest.mark.slow
def test_a_variance_and_a_correlation_have_the_delta_method_s_errors():
    both = jaxii.Statistic(lambda d, w: {"var": d.var("y"), "corr": d.corr("y", d["x"])})
    found = observed(LINEAR, FRAME, both, fixed={"a": 1.0}, start={"b": 0.5})
    x, y = ((FRAME[name] - FRAME[name].mean()) / FRAME[name].std(ddof=0) for name in "xy")
    r, variance = FRAME.x.corr(FRAME.y), FRAME.y.var(ddof=0)
    np.testing.assert_allclose(found.observed, [variance, r])
    spreads = [variance * (y**2).std(), (x * y - r * (x**2 + y**2) / 2).std()]
    np.testing.assert_allclose(found.se, SCALE * np.array(spreads) / np.sqrt(ROWS))


@pytest.mark.slow
def test_an_autocorrelation_pairs_only_neighbours_in_one_unit():
    def moving_average(params, draws, data, smooth):
        return {"y": draws + params["theta"] * jax.numpy.roll(draws, 1, 0)}

    frame = FRAME.assign(i=np.arange(ROWS) // 6, t=np.arange(ROWS) % 6).sample(700, random_state=0)
    pairs = frame.merge(frame.assign(t=frame.t + 1), on=["i", "t"])
    found = observed(
        jaxii.Model(moving_average, normal, {"theta": 0.1}),
        jaxii.Panel(frame, "i", "t"),
        jaxii.Statistic(lambda d, w: d.corr("y", d.lag("y"))),
    )
    assert found.observed.item() == pytest.approx(pairs.y_x.corr(pairs.y_y))


@pytest.mark.slow
def test_statistics_of_a_hidden_outcome_use_the_rows_that_show_it():
    frame = FRAME.assign(wage=np.exp(FRAME.y).where(FRAME.old == 1), g=np.arange(ROWS) % 30)
    reader = Reader(jaxii.Table(frame.fillna({"wage": 0})))
    reader.outcomes, reader.gates = ("wage", "old"), {"wage": "old"}
    parts = jaxii.Quantiles("log(wage)"), jaxii.OLS("log(wage) ~ 1 | g"), jaxii.OLS("log(wage) ~ 1")
    model = jaxii.Stack(parts).bind(reader)
    found = model.labels.basis @ eqx.filter_jit(model.fit)(reader.sample(), None)
    found += model.labels.offset
    y = FRAME.y[FRAME.old == 1]
    within = (y - y.groupby(frame.g).transform("mean")).var(ddof=0)
    np.testing.assert_allclose(found, [y.median(), within, y.mean(), y.var(ddof=0)])
