"""Quantiles, against NumPy, closed forms and their own sampling distribution."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import normal, rate_is

import jaxii
from jaxii.frames import sample as samples
from jaxii.frames.reader import Reader


def survey(rows=3000, seed=0):
    """Three age groups, in the first of which three in ten have no wealth."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": random.integers(3, size=rows), "w": random.uniform(0.5, 2, rows)})
    latent = 0.5 + 0.5 * frame.age + random.normal(size=rows)
    return frame.assign(y=np.maximum(latent, 0), sex=random.choice(["f", "m", ""], rows))


def saving(params, draws, data, smooth):
    return {"y": jnp.maximum(params["a"] + params["b"] * data["age"] + params["s"] * draws, 0)}


SAVING = jaxii.Model(saving, normal, {"a": 1.0, "b": 0.2, "s": jaxii.Param(0.7, lower=0)})
TRUTH = {"a": 0.5, "b": 0.5, "s": 1.0}
OTHERS = {"metric": "lr"}, {"metric": "lm"}, {"pooled": True}
BY_AGE = jaxii.Quantiles("y", [0.4, 0.8], by="age")
FRAME = survey()


def bound(auxiliary, table, weights=None):
    reader = Reader(table, None if weights is None else table.numbers(weights))
    reader.outcomes = ("y",)
    return auxiliary.bind(reader), reader.sample()


@eqx.filter_jit
def quantiles(model, sample):
    return model.fit(sample, None)


@eqx.filter_jit
def influence(model, sample):
    return model.influence(quantiles(model, sample), sample)


def test_weighted_quantiles_by_group_are_numpy_s():
    model, sample = bound(jaxii.Quantiles("y", [0.9, 0.5], ["sex", "age"]), jaxii.Table(FRAME), "w")
    expected = {
        f"q{q}(y) [sex={sex}, age={age}]": np.quantile(
            rows.y, q, weights=rows.w, method="inverted_cdf"
        )
        for (sex, age), rows in FRAME[FRAME.sex != ""].groupby(["sex", "age"])
        for q in (0.9, 0.5)
    }
    assert model.labels.names == tuple(expected)
    np.testing.assert_array_equal(quantiles(model, sample), list(expected.values()))


@pytest.mark.parametrize("rows", [40, 41])
def test_a_median_is_the_usual_one_and_counts_stand_for_rows(rows):
    y, counts = np.random.default_rng(rows).normal(size=rows), np.arange(rows) % 3
    model, sample = bound(jaxii.Quantiles("exp(y)"), jaxii.Table({"y": y}))
    assert quantiles(model, sample) == pytest.approx(np.median(np.exp(y)))
    resampled = samples.replace(sample, weights=1.0 * counts)
    assert quantiles(model, resampled) == pytest.approx(np.median(np.exp(y).repeat(counts)))


@pytest.mark.slow
def test_a_panel_s_lags_and_units():
    unit, time = np.indices((50, 5)).reshape(2, -1)
    frame = pd.DataFrame({"i": unit, "t": time, "y": np.random.default_rng(0).normal(size=250)})
    model, sample = bound(jaxii.Quantiles("y - lag(y)", by="t"), jaxii.Panel(frame, "i", "t"))
    changes = np.diff(frame.y.to_numpy().reshape(50, 5)).T
    beta = quantiles(model, sample)
    np.testing.assert_allclose(beta, np.median(changes, 1))
    signs = np.sign(influence(model, sample))
    np.testing.assert_array_equal(signs, np.sign(changes - np.asarray(beta)[:, None]))


@pytest.mark.slow
def test_a_simulated_quantile_is_close_and_has_its_true_derivative():
    model, sample = bound(BY_AGE, jaxii.Table(FRAME), "w")
    exact, move = quantiles(model, sample), np.random.default_rng(1).normal(size=len(FRAME))

    @jax.jit
    def fit(t):
        columns = {"y": sample["y"] * (1 + t * move) - 1}  # of either sign
        moved = samples.replace(sample, columns, weights=sample.weights * jnp.exp(t * move))
        return model.fit(moved, exact) + 1

    errors = np.sqrt(np.square(influence(model, sample)).sum(1))
    assert (np.abs(fit(0.0) - exact) < 0.5 * errors).all()
    np.testing.assert_allclose(jax.jacfwd(fit)(0.0), (fit(1e-8) - fit(-1e-8)) / 2e-8, atol=1e-6)


@pytest.mark.parametrize("q", [0.33, 0.5, 0.9])
def test_the_error_is_the_textbook_s_even_beside_a_mass_point(q):
    y = np.maximum(0.5 + stats.norm.ppf((np.arange(4000) + 0.5) / 4000), 0)  # 31% are zero
    model, sample = bound(jaxii.Quantiles("y", q), jaxii.Table({"y": y}))
    error = np.linalg.norm(influence(model, sample))
    assert error == pytest.approx(
        np.sqrt(q * (1 - q) / 4000) / stats.norm.pdf(stats.norm.ppf(q)), 0.02
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start": {"a": -0.3, "b": 1.0}},
        *(pytest.param(o, marks=pytest.mark.slow) for o in OTHERS),
    ],
)
def test_the_truth_is_recovered_from_censored_wealth(options):
    fit = jaxii.estimate(SAVING, FRAME, BY_AGE, weights="w", simulations=20, **options)
    assert ((fit.params - pd.Series(TRUTH)).abs() < 3.5 * fit.se).all()
    assert fit.se.max() < 0.06


@pytest.mark.slow
@pytest.mark.monte_carlo
def test_intervals_cover_and_the_bootstrap_agrees():
    options = {"weights": "w", "simulations": 10}
    study = jaxii.monte_carlo(
        SAVING, TRUTH, FRAME[["age", "w"]], BY_AGE, replications=400, **options
    )
    assert all(rate_is(rate, 0.95, 400) for rate in study.summary()["coverage"])
    fit = jaxii.estimate(SAVING, FRAME, BY_AGE, **options)
    # Each method estimates densities from about 200 rows, to within 1/√200.
    tolerance = 3.3 * np.sqrt(1 / 200 + 1 / (2 * 200))
    np.testing.assert_allclose(fit.bootstrap(200, kind="resample").se, fit.se, rtol=tolerance)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxii.Quantiles("y", 0.2, "age"), r"q0.2\(y\) \[age=0\] lies inside a mass point"),
        (lambda: jaxii.Quantiles("y", 50), "between 0 and 1"),
        (lambda: jaxii.Quantiles("y", [0.5, 0.5]), "different ones"),
        (lambda: jaxii.Quantiles(["y", "w"]), "one column"),
        (lambda: jaxii.Quantiles("y", by=FRAME.age), "name of a column"),
        (lambda: jaxii.Quantiles("y", by="w"), "pandas.cut"),
        (lambda: jaxii.Quantiles("w", by="y"), "'y', which the model simulates"),
        (lambda: jaxii.Quantiles("y", by="agee"), "Did you mean 'age'"),
        (lambda: jaxii.Quantiles("log(y)"), "infinite or undefined"),
        (lambda: jaxii.Quantiles("C(y)"), "Cannot take quantiles"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(jaxii.Error, match=message):
        bound(make(), jaxii.Table(FRAME))


def test_a_start_at_which_nobody_has_wealth_is_named():
    with pytest.raises(jaxii.IdentificationError, match="inside a mass point.*start="):
        jaxii.estimate(SAVING, FRAME, BY_AGE, weights="w", simulations=20, start={"a": -9.0})


def test_weighted_copies_of_the_rows_count_as_rows():
    model, sample = bound(jaxii.Quantiles("y", [0.4, 0.8], "sex"), jaxii.Table(FRAME))
    y, weights = np.random.default_rng(2).uniform(size=(2, 3, len(FRAME)))
    found = quantiles(model, samples.replace(sample, {"y": y}, weights=weights))
    expected = [
        np.quantile(
            y[:, own].ravel(), [0.4, 0.8], weights=weights[:, own].ravel(), method="inverted_cdf"
        )
        for own in (FRAME.sex == "f", FRAME.sex == "m")
    ]
    np.testing.assert_array_equal(found, np.ravel(expected))
