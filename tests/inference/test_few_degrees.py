"""Intervals and tests where a few rows or clusters carry a standard error."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import normal

import jaxii

LEVEL = jaxii.Model(lambda p, e, d, s: {"y": p["mean"] + 0 * d["x"]}, None, {"mean": 0.0})
LINE = jaxii.Model(lambda p, e, d, s: {"y": p["a"] + p["b"] * d["x"]}, None, {"a": 0.0, "b": 0.0})
AVERAGE = jaxii.OLS("y ~ 1", variance=False)


def uniform(rows):
    x, y = np.random.default_rng(0).uniform(-1, 1.5, (2, rows))
    return pd.DataFrame({"x": x, "y": y})


def test_a_small_samples_mean_gets_students_own_test(tmp_path):
    frame = uniform(15)
    jaxii.estimate(LEVEL, frame, AVERAGE).save(tmp_path / "fit.json")
    fit, exact = jaxii.load(tmp_path / "fit.json"), stats.ttest_1samp(frame.y, 0)
    for level in (0.9, 0.99):
        np.testing.assert_allclose(fit.conf_int(level).iloc[0], exact.confidence_interval(level))
    doubled = fit.delta_method(lambda p: 2 * p["mean"])
    found = fit.tidy().pvalue.item(), fit.wald_test({"mean": 0}).pvalue, doubled.pvalue.item()
    np.testing.assert_allclose(found, exact.pvalue)
    assert "on 14 degrees of freedom" in fit.summary().notes[-1]


@pytest.mark.parametrize("rows, options", [(500, {}), (15, {"covariance": "independent"})])
def test_many_rows_or_a_named_covariance_keep_normal_intervals(rows, options):
    fit = jaxii.estimate(LEVEL, uniform(rows), AVERAGE, **options)
    expected = stats.norm.interval(0.95, fit.params["mean"], fit.se["mean"])
    np.testing.assert_allclose(fit.conf_int().iloc[0], expected)
    assert not fit.summary().notes


def test_few_clusters_count_as_so_many_rows_and_warn():
    schools = uniform(12).reset_index(names="school")
    with pytest.warns(jaxii.EstimationWarning, match="only 12 clusters by 'school'"):
        fit = jaxii.estimate(LEVEL, pd.concat([schools] * 30), AVERAGE, cluster="school")
    expected = stats.ttest_1samp(schools.y, 0).confidence_interval()
    np.testing.assert_allclose(fit.conf_int().iloc[0], expected)


def test_snlls_allows_for_leverage_however_many_rows_there_are():
    frame = uniform(1000).assign(x=lambda f: np.where(f.index < 5, 60 * f.x, f.x))
    fit, theirs = jaxii.snlls(LINE, frame), smf.ols("y ~ x", frame).fit(cov_type="HC2")
    np.testing.assert_allclose(fit.se, theirs.bse * np.sqrt(1000 / 999), rtol=1e-6)
    design = np.c_[np.ones(1000), frame.x]
    residual_maker = np.eye(1000) - design @ np.linalg.pinv(design)
    parts = residual_maker * np.linalg.pinv(design)[1] / np.sqrt(np.diag(residual_maker))
    eigenvalues = np.linalg.eigvalsh(parts.T @ parts)  # as in Bell and McCaffrey
    freedom = eigenvalues.sum() ** 2 / np.square(eigenvalues).sum()
    expected = stats.t.interval(0.95, freedom, fit.params["b"], fit.se["b"])
    np.testing.assert_allclose(fit.conf_int().loc["b"], expected, rtol=1e-6)


def test_a_studys_coverage_is_that_of_its_fits_intervals():
    model = jaxii.Model(lambda p, e, d, s: {"y": p["mean"] + e}, normal, {"mean": 0.0})
    problem, options = (model, {"mean": 1.0}, uniform(6)[["x"]]), {"simulations": 4}
    study = jaxii.monte_carlo(*problem, estimator=jaxii.snlls, replications=60, **options)
    ratios = ((study.estimates - 1) / study.se)["mean"].abs()
    for level in (0.8, 0.95, 0.99):
        covered = (ratios < stats.t.ppf((1 + level) / 2, 5)).mean()
        assert study.summary(level).coverage.item() == covered
    assert covered > (ratios < stats.norm.ppf(0.995)).mean()


NOISY_LINE = jaxii.Model(
    lambda p, e, d, s: {"y": p["a"] + p["b"] * d["x"] + e}, normal, {"a": 0.0, "b": 0.0}
)


def skewed_errors(reach):
    """A fit to 100 lognormal quantiles up to `reach`, the plain sandwich, and the true error."""
    model = jaxii.Model(
        lambda p, e, d, s: {"y": p["mean"] + jnp.exp(e) - np.exp(0.5)}, normal, {"mean": 0.0}
    )
    frame = pd.DataFrame({"y": stats.lognorm.ppf(np.linspace(0.005, reach, 100), 1)})
    plain = jaxii.estimate(model, frame, AVERAGE, covariance="independent").se.item()
    return jaxii.estimate(model, frame, AVERAGE), plain, stats.lognorm.std(1) / 10


def test_a_sample_that_lacks_its_long_tail_gets_the_models_error():
    fit, plain, exact = skewed_errors(0.98)
    assert plain < 0.75 * exact
    assert fit.se.item() == pytest.approx(exact, rel=0.2)
    assert fit.plan.covariance == "simulation"


def test_a_sandwich_that_is_larger_than_the_models_stands():
    fit, plain, exact = skewed_errors(0.99995)
    assert fit.se.item() == pytest.approx(plain)
    assert plain > 2 * exact


def test_data_far_calmer_than_the_model_keep_their_sandwich():
    frame = uniform(12).assign(y=lambda f: f.x + f.y / 30)
    auxiliary = jaxii.OLS("y ~ x", variance=False)
    fits = (
        jaxii.estimate(NOISY_LINE, frame, auxiliary, covariance=kind, simulations=20_000)
        for kind in (None, "independent")
    )
    np.testing.assert_allclose(*(fit.se for fit in fits))
