"""VAR, GARCH, SNP and NeuralNet against statsmodels, arch, quadrature and plain loops."""

import functools

import arch
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch.data import nasdaq
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import jaxii
from jaxii._backend import compiling
from jaxii.auxiliary.scores import hermite
from jaxii.auxiliary.scores.har import HAR
from jaxii.frames.reader import Reader
from jaxii.frames.sample import replace
from jaxii.frames.table import as_table
from jaxii.numerics.recursion import _blocked, autoregress
from jaxii.solvers import newton

quick = settings(derandomize=True, deadline=None, max_examples=15)


def bound(auxiliary, data, metric="lm"):
    """An auxiliary model and its sample, with every column but `x` counted as simulated."""
    reader = Reader(as_table(data))
    reader.outcomes = tuple(name for name in reader.table.names if name not in ("x", "date"))
    reader.metric = metric
    return auxiliary.bind(reader), reader.sample()


def _fit(problem):
    return problem[0].fit(problem[1], None)


def _rows(problem, theta):
    return problem[0].rows(theta, problem[1])


def fitted(model, sample):
    theta = compiling.call(_fit, (model, sample))
    return pd.Series(model.labels.basis @ theta + model.labels.offset, model.labels.names)


def log_densities(model, sample, values):
    """The log-density of the rows in use, at parameters and for outcomes in the user's units."""
    theta = np.linalg.solve(model.labels.basis, np.asarray(values) - model.labels.offset)
    rows, weights = compiling.call(_rows, (model, sample), theta)
    return rows[weights > 0] - np.log(model.variables.scale[-len(model.leading.usual) :]).sum()


@pytest.fixture(scope="module")
def returns():
    frame = jaxii.datasets.sp500()
    close = nasdaq.load()["Adj Close"]
    return frame.assign(nasdaq=100 * np.diff(np.log(close)))


@functools.cache
def generator(name):
    """An auxiliary model of each kind, on a short series or on skewed independent rows."""
    random = np.random.default_rng(0)
    x = random.normal(size=600)
    rows = {"x": x, "ret": np.sin(2 * x) + np.exp(0.2 * x) * random.gamma(4, 0.3, 600)}
    rows["other"] = 0.5 * rows["ret"] + random.normal(size=600)
    series = jaxii.TimeSeries(jaxii.datasets.sp500()[2000:2600])
    return bound(
        *{
            "VAR": (jaxii.VAR(["ret", "abs(ret)"], 2), series),
            "GARCH": (jaxii.GARCH("ret", errors="student", asymmetric=True), series),
            "HAR": (HAR("ret", signed=True, variance=True), series),
            "SNP": (jaxii.SNP("ret"), series),
            "joint SNP": (jaxii.SNP(["ret", "other"], 3, covariates="x", coefficients="x"), rows),
            "NeuralNet": (jaxii.NeuralNet("ret", "x", hidden=3, components=2), rows),
        }[name]
    )


@jax.jit
def _filtered(slopes, inputs, weights):
    values, back = jax.vjp(autoregress, slopes, inputs)
    moved = jax.jacfwd(lambda slopes: (weights * autoregress(slopes, inputs)).sum())(slopes)
    return values, *back(weights), moved


@quick
@given(st.tuples(*[st.floats(-0.95, 0.95)] * 3))
def test_the_recursion_and_its_derivatives_match_lfilter(roots):
    poly, (inputs, weights) = np.poly(roots), np.random.default_rng(0).normal(size=(2, 101, 2))
    values, d_slopes, d_inputs, forward = _filtered(-poly[1:], inputs, weights)
    expected = signal.lfilter([1], poly, inputs, axis=0)
    adjoint = signal.lfilter([1], poly, weights[::-1], axis=0)[::-1]
    slopes = [(adjoint[k:] * expected[:-k]).sum() for k in (1, 2, 3)]
    pairs = (values, expected), (d_inputs, adjoint), (d_slopes, slopes), (forward, slopes)
    pairs += ((jax.jit(_blocked)(-poly[1:], inputs), expected),)  # as on an accelerator
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=1e-9 * np.abs(theirs).max())


def test_a_maximum_on_a_bound_moves_only_in_its_free_elements():
    def top(c):
        def objective(x):
            return -((x[0] + c) ** 2) - (x[1] - x[0] - c**2) ** 2

        return newton.maximise_in_box(objective, jnp.ones(2), jnp.zeros(2), jnp.full(2, jnp.inf))

    value, slope = jax.jit(lambda c: jax.jvp(top, (c,), (1.0,)))(2.0)
    np.testing.assert_allclose([value, slope], [[0, 4], [0, 4]], atol=1e-9)


def test_var_matches_statsmodels(returns):
    from statsmodels.tsa.api import VAR

    columns = ["ret", "nasdaq"]
    ours = fitted(*bound(jaxii.VAR(columns, lags=2), jaxii.TimeSeries(returns)))
    theirs = VAR(returns[columns]).fit(2)
    covariance = theirs.sigma_u_mle.to_numpy()[np.tril_indices(2)]
    np.testing.assert_allclose(ours, [*theirs.params.T.to_numpy().ravel(), *covariance], rtol=1e-8)


def test_garch_matches_arch_with_a_slope_on_its_bound(returns):
    auxiliary = jaxii.GARCH("ret", errors="student", asymmetric=True)
    model, sample = bound(auxiliary, jaxii.TimeSeries(returns))
    ours, usual = fitted(model, sample), model.leading.usual.item() * model.variables.scale[-1] ** 2
    model = arch.arch_model(returns.ret, mean="AR", lags=1, o=1, dist="t")
    theirs = model.fit(disp="off", backcast=usual, tol=1e-12).params
    assert ours["alpha[1]"] == 0
    np.testing.assert_allclose([*ours[:-1], 1 / ours["1/df"]], theirs, rtol=1e-3, atol=1e-5)


def test_higher_garch_orders_have_archs_likelihood(returns):
    auxiliary = jaxii.GARCH("ret", 2, 2, lags=0, intercept=False)
    ours = log_densities(*bound(auxiliary, jaxii.TimeSeries(returns)), [0.03, 0.05, 0.1, 0.3, 0.5])
    fixed = arch.arch_model(returns.ret, mean="Zero", p=2, q=2).fix([0.03, 0.05, 0.1, 0.3, 0.5])
    theirs = stats.norm.logpdf(returns.ret, scale=fixed.conditional_volatility)
    np.testing.assert_allclose(ours[300:], theirs[300:], rtol=1e-9)  # They start differently.


def test_multivariate_garch_with_gaps_matches_a_loop(returns):
    frame = returns[:80].copy()
    frame.loc[[0, 30, 31], "ret"] = frame.loc[50, "nasdaq"] = np.nan
    auxiliary = jaxii.GARCH(["ret", "nasdaq"], 1, 1, lags=0, errors="student")
    values = [0.1, -0.1, 0.3, 1.2, 0.4, 0.02, 0.03, 0.1, 0.04, 0.05, 0.7, 1 / 6]
    ours = log_densities(*bound(auxiliary, jaxii.TimeSeries(frame)), values)

    y = frame[["ret", "nasdaq"]].to_numpy()
    usable, unit = np.isfinite(y).all(1), np.array([[1, 0], [1.2, 1]])
    constant = unit @ np.diag([0.3, 0.4]) @ unit.T
    news, memory = np.diag([0.02, 0.03]) + 0.1, np.diag([0.04, 0.05]) + 0.7
    sigma = product = usual = np.cov(y[usable].T, ddof=0)
    expected = []
    for error, use in zip(y[1:] - [0.1, -0.1], usable[1:], strict=True):
        sigma = constant + news * product + memory * sigma
        product = np.outer(error, error) if use else usual
        if use:
            expected.append(stats.multivariate_t.logpdf(error, shape=sigma * 4 / 6, df=6))
    np.testing.assert_allclose(ours, expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["joint SNP", "NeuralNet"])
@pytest.mark.slow
def test_a_fitted_density_integrates_to_one(name):
    model, sample = generator(name)
    outcomes = ["ret", "other"][: 1 + (name == "joint SNP")]
    axis = np.linspace(-12, 12, 97 if len(outcomes) == 2 else 2001)
    grid = np.stack(np.meshgrid(*[axis] * len(outcomes)), -1).reshape(-1, len(outcomes))
    centre, scale = (v[-len(outcomes) :] for v in (model.variables.centre, model.variables.scale))

    def density(point):
        columns = {k: jnp.full(sample.shape, v) for k, v in zip(outcomes, point, strict=True)}
        return jnp.exp(model.rows(jnp.asarray(model.start), replace(sample, columns))[0][:20])

    total = jax.lax.map(density, centre + scale * grid).sum(0)
    np.testing.assert_allclose(total * (axis[1] - axis[0]) ** len(outcomes), 1, rtol=1e-7)


@quick
@given(st.lists(st.floats(-2, 2), min_size=6, max_size=6))
def test_any_hermite_factor_has_mean_one(values):
    z, weights = np.polynomial.hermite_e.hermegauss(12)
    factor = hermite.log_factor([z], dict(zip(hermite.powers(1, 7), values, strict=True)))
    assert weights @ np.exp(factor) / weights.sum() == pytest.approx(1, rel=1e-10)


def test_the_hermite_factor_does_not_overflow_in_single_precision():
    def factor(z):
        return hermite.log_factor([z], dict.fromkeys(hermite.powers(1, 8), 0.1))

    value, slope = jax.jit(jax.value_and_grad(factor))(jnp.float32(1e9))
    assert np.isfinite(value) and slope == pytest.approx(16 / 1e9, rel=1e-3)


@pytest.mark.slow
def test_bic_finds_garch_in_returns_and_nothing_in_normal_noise():
    model, _ = generator("SNP")
    assert {"alpha[1]", "beta[1]"} <= set(model.labels.names)
    noise = jaxii.TimeSeries({"ret": np.random.default_rng(0).normal(size=600)})
    plain, _ = bound(jaxii.SNP("ret"), noise)
    assert plain.labels.names == ("ret ~ Intercept", "ret ~ lag(ret, 1)", "var(ret)")


def test_bic_finds_skewness():
    skewed = jaxii.TimeSeries({"ret": np.random.default_rng(0).gamma(3, size=600)})
    model, _ = bound(jaxii.SNP("ret"), skewed)
    assert model.start[model.labels.names.index("hermite[3]")] > 0
    assert "alpha[1]" not in model.labels.names


@pytest.mark.slow
def test_a_networks_redundant_scores_are_those_that_the_others_explain():
    model, sample = generator("NeuralNet")
    scores = np.asarray(jax.jit(lambda theta: model.influence(theta, sample))(model.start)).T
    redundant, largest = model.labels.redundant, np.square(scores).sum(0).max()
    assert 0 < redundant.sum() < len(redundant) - 5
    for j in range(1, len(redundant)):
        earlier, own = scores[:, :j][:, ~redundant[:j]], scores[:, j]
        left = np.square(own - earlier @ np.linalg.lstsq(earlier, own)[0]).sum()
        assert redundant[j] == (left < max(0.01 * own @ own, 1e-6 * largest))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["VAR", "GARCH", "HAR", "SNP", "joint SNP", "NeuralNet"])
def test_derivatives_match_finite_differences_and_survive_wild_paths(name):
    model, sample = generator(name)
    push = np.random.default_rng(1).normal(size=sample.shape)

    def statistics(step):
        moved = replace(sample, {"ret": sample["ret"] + step * push})
        closed = name in ("VAR", "HAR")
        return model.fit(moved, None) if closed else model.score(jnp.asarray(model.start), moved)

    both = jax.jit(lambda step: jax.jvp(statistics, (step,), (1.0,)))
    slope, difference = both(0.1)[1], (both(0.1 + 1e-6)[0] - both(0.1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(slope, difference, rtol=1e-6, atol=1e-7 * np.abs(slope).max())
    assert np.isfinite(both(1e6)).all()


def test_the_garch_fit_is_differentiated_through_its_first_order_condition(returns):
    auxiliary = jaxii.GARCH("ret", lags=0, intercept=False)
    model, sample = bound(auxiliary, jaxii.TimeSeries(returns[:600]))
    push = np.random.default_rng(1).normal(size=sample.shape)

    def fit(step):
        return model.fit(replace(sample, {"ret": sample["ret"] + step * push}), None)

    both = jax.jit(lambda step: jax.jvp(fit, (step,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_a_fit_on_a_bound_is_refused_outside_the_score_metric(returns):
    model, auxiliary = jaxii.models.StochasticVolatility("ret"), jaxii.GARCH("ret", asymmetric=True)
    with pytest.raises(jaxii.DataError, match=r"'alpha\[1\]'.*metric='lm'"):
        jaxii.estimate(model, jaxii.TimeSeries(returns), auxiliary)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxii.VAR(["ret", "ret"]), "twice"),
        (lambda: jaxii.VAR("ret ~ x"), "takes a column"),
        (lambda: jaxii.VAR("rte"), "Did you mean 'ret'"),
        (lambda: jaxii.VAR("ret", covariates="0 + x"), "keeps its constant"),
        (lambda: jaxii.GARCH("ret", arch=0), "at least 1"),
        (lambda: jaxii.GARCH("ret", error="student"), "Did you mean 'errors'"),
        (lambda: jaxii.GARCH(["ret", "I(2 * ret)"], lags=0), "collinear"),
        (lambda: jaxii.SNP("ret", 2), "add nothing"),
        (lambda: jaxii.SNP("ret", arch=0, garch=1), "need arch="),
        (lambda: jaxii.NeuralNet("ret", decay=0), "positive"),
        (lambda: jaxii.NeuralNet(["ret", "x"]), "one outcome"),
        (lambda: jaxii.NeuralNet("ret"), "Use metric='lm'"),
    ],
)
def test_mistakes_are_named(make, message):
    ret, x = np.random.default_rng(0).normal(size=(2, 100))
    with pytest.raises(jaxii.Error, match=message):
        bound(make(), jaxii.TimeSeries({"ret": ret, "x": x}), "wald")


@pytest.mark.parametrize("kind", ["VAR", "GARCH"])
def test_independent_rows_are_refused(kind, returns):
    with pytest.raises(jaxii.DataError, match="TimeSeries"):
        bound(getattr(jaxii, kind)("ret"), returns)
