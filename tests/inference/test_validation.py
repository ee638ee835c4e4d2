"""Standard errors where the plain sandwich fails, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import LINE, LINEAR, PARABOLA, linear_frame, normal, rate_is

import jaxii
from benchmarks import coverage, dynamic_coverage
from jaxii.estimators.indirect import jacobians
from jaxii.estimators.indirect.estimator import Indirect
from jaxii.examples import travel
from jaxii.inference import covariance, testing

DESIGNS = coverage.hard_designs()
SPREAD = 3.3 / 1000**0.5  # the tolerance of a standard error that comes from 500 simulations


def fit(name, change=lambda frame: frame, **options):
    model, truth, data, auxiliary = DESIGNS[name]
    frame = change(jaxii.simulate(model, truth, data))
    frame = data.like(frame) if isinstance(data, jaxii.Table) else frame
    return jaxii.estimate(model, frame, auxiliary, **options)


def test_a_shared_shock_is_counted_and_the_datas_own_variance_is_kept():
    plain, exact = fit("shared shock"), 0.25 / 12 + 1 / 3600
    assert plain.se["mean"] == pytest.approx(exact**0.5, rel=SPREAD)
    assert "actual spread" in plain.summary()
    with pytest.raises(jaxii.OptionError, match="Resampling would give wrong errors"):
        plain.bootstrap(9, "resample")
    effects = 3 * np.random.default_rng(0).normal(size=300)  # The model has no unit effects.
    richer = fit("shared shock", lambda frame: frame.assign(y=frame.y + effects[frame.id]))
    assert richer.se["mean"] == pytest.approx((exact + effects.var() / 300) ** 0.5, rel=SPREAD)
    assert fit("shared shock", covariance="independent").se["mean"] < exact**0.5 / 5


def test_a_mean_inside_a_moment_and_a_median_have_their_known_errors():
    found = fit("mean inside a moment")
    assert found.se["rho"] == pytest.approx((1 - found.params["rho"] ** 2) / 1000**0.5, rel=SPREAD)
    assert fit("interpolated median").se["mean"] == pytest.approx((np.pi / 1000) ** 0.5, rel=SPREAD)


def test_a_valid_formula_keeps_its_robustness_to_heteroskedasticity():
    frame = linear_frame()
    frame["y"] = 1 + 2 * frame.x + (frame.y - 1 - 2 * frame.x) * frame.x**2
    slope = jaxii.Statistic(lambda d, w: (w * d["x"] * d["y"]).sum() / (w * d["x"] ** 2).sum())
    found = jaxii.estimate(LINEAR, frame, slope, fixed={"a": 1.0, "s": 0.5})
    white = np.linalg.norm(frame.x * (frame.y - 1 - found.params["b"] * frame.x)) / (
        frame.x @ frame.x
    )
    assert found.se["b"] == pytest.approx(white, rel=0.02)
    assert found.summary().details["Covariance"] == "sandwich, independent rows"


def test_a_group_that_is_sometimes_empty_has_errors():
    found = fit("rare group", lambda frame: frame.assign(rich=1.0 * (frame.index < 4)))
    share = jax.scipy.stats.norm.cdf(found.params["cut"])
    cut = (share * (1 - share) / 300) ** 0.5 / jax.scipy.stats.norm.pdf(found.params["cut"])
    np.testing.assert_allclose(found.se, [cut, 300**-0.5], rtol=0.25)


@pytest.mark.optimised
def test_a_bootstrap_respects_clusters_or_refuses():
    random, school = np.random.default_rng(1), np.repeat(np.arange(50), 20)
    data = {"school": school, "y": random.normal(size=50)[school] + random.normal(size=1000)}
    model = jaxii.Model(lambda p, e, d, s: {"y": p["mean"] + e}, normal, {"mean": 0.0})
    found = jaxii.estimate(model, data, jaxii.OLS("y ~ 1", variance=False), cluster="school")
    assert found.bootstrap(200).se["mean"] == pytest.approx(found.se["mean"], rel=3.3 / 400**0.5)
    with pytest.raises(jaxii.OptionError, match="kind='resample'"):
        found.bootstrap(9, "parametric")


def test_an_interval_stays_within_bounds_and_only_a_bound_is_called_one(tmp_path):
    def bounded(upper):
        params = {"a": 0.0, "b": jaxii.Param(1.0, 0, upper), "s": jaxii.Param(1.0, 0)}
        return jaxii.Model(LINEAR._simulate, normal, params)

    free = jaxii.estimate(LINEAR, linear_frame(), LINE)
    upper = free.params["b"] + free.se["b"]
    jaxii.estimate(bounded(upper), linear_frame(), LINE).save(tmp_path / "fit.json")
    assert jaxii.load(tmp_path / "fit.json").conf_int().loc["b", "upper"] == upper
    with pytest.warns(jaxii.ConvergenceWarning) as caught:
        jaxii.infer(bounded(1.9), {"a": 1, "b": 1.0, "s": 0.5}, linear_frame(), LINE)
    assert not any("lies on its bound" in str(one.message) for one in caught)


def test_a_rejection_is_put_in_words():
    frame = linear_frame()
    found = jaxii.estimate(LINEAR, frame.assign(y=frame.y + 0.07 * frame.x**2), PARABOLA)
    assert found.j_test().pvalue < 0.05
    assert "rejects the model" in found.summary() and "'y ~ I(x ** 2)' (t =" in found.summary()


def test_a_calibrated_statistic_has_the_chi_square_tail():
    simulated = 3 * np.random.default_rng(0).chisquare(4, 20_000)
    for value in (1.0, 9.49, 60.0):
        assert testing.as_chi_square(3 * value, 4, simulated) == pytest.approx(value, rel=0.08)


def test_a_smooth_model_pays_for_no_check_of_its_jacobian(monkeypatch):
    checks = []
    monkeypatch.setattr(jacobians, "missed", lambda *arguments: checks.append(1))
    model = jaxii.Model(
        lambda p, e, data, smooth: {"y": p["a"] + e[1:] + p["b"] * e[:-1]},
        lambda key, data: jax.random.normal(key, (data.shape[0] + 1,)),
        {"a": 0.0, "b": 0.3},
    )
    series = jaxii.TimeSeries({"t": np.arange(2000)})
    series = series.like(jaxii.simulate(model, {"a": 1.0, "b": 0.4}, series))
    assert jaxii.estimate(model, series, jaxii.OLS("y ~ lag(y)")).converged and not checks


@pytest.mark.slow
def test_other_weights_that_give_no_optimum_do_not_replace_a_fit():
    with jaxii.errors.quietly():
        fit = jaxii.estimate(travel.MODEL, travel.data())
    assert fit.params.abs().max() < 20  # Under the model's weights they run off to thousands.


def test_the_noise_of_the_formula_allows_for_long_tails():
    influence = np.random.default_rng(0).laplace(size=(4000, 500))
    actual = np.log(np.square(influence).sum(-1)).var()
    assert covariance.log_variance_noise(influence, 500).mean() == pytest.approx(actual, rel=0.1)


@pytest.mark.parametrize(
    ("statistic", "ties"),
    [
        (lambda d, w: d.corr("x", "y"), False),
        (lambda d, w: (w * d["x"]) @ d["y"], False),
        (lambda d, w: (w * (d["x"] - d["x"].mean()) * d["y"]).sum(), True),
        (lambda d, w: (d["y"] - (w * d["y"]).sum()).std() * d.cov("x", "y"), True),
        (lambda d, w: (w * d["x"] * d["y"] * (d["x"] > (w * d["x"]).sum())).sum(), True),
    ],
)
def test_only_a_plain_weighted_sum_is_trusted_to_keep_units_apart(statistic, ties):
    model, truth, data, _ = DESIGNS["mean inside a moment"]
    frame = jaxii.Table(jaxii.simulate(model, truth, data))
    assert Indirect(auxiliary=jaxii.Statistic(statistic)).set_up(model, frame).pools_units == ties


def test_the_bias_of_a_default_bandwidth_is_removed():
    model, truth, data, auxiliary = coverage.designs()["cross-section"]
    frame, options = jaxii.simulate(model, truth, data), {"metric": "lr", "simulations": 6}
    mended = jaxii.estimate(model, frame, auxiliary, **options)
    exact = jaxii.estimate(model, frame, auxiliary, jacobian="differences", **options)
    biased = jaxii.estimate(model, frame, auxiliary, smoothing=0.0098, **options)
    assert "removed" in mended.summary() and "removed" not in biased.summary()
    gaps = [(np.abs(one.params - exact.params) / exact.se).max() for one in (mended, biased)]
    assert gaps[0] < 0.1 < gaps[1]


def short_series():
    model, truth, data, _ = DESIGNS["200 quarters"]
    frame = jaxii.simulate(model, truth, data)
    y = frame["y"].to_numpy()
    found = jaxii.estimate(model, data.like(frame), jaxii.OLS("y ~ 0 + lag(y)"))
    return found, y[1:] @ y[:-1] / (y[:-1] @ y[:-1])


def test_a_short_series_has_the_skewed_interval_of_least_squares():
    found, least_squares = short_series()
    assert "rough" in found.summary() and "conf_int(method='simulation')" in found.summary()
    grid, y = np.linspace(0.6, 0.99, 79)[:, None], np.zeros((79, 4000))
    products = squares = 0
    for period, shock in enumerate(np.random.default_rng(0).normal(size=(300, 4000))):
        last, y = y, grid * y + shock
        if period > 100:
            products, squares = products + last * y, squares + last**2
    tails = np.quantile(products / squares, [0.975, 0.025], axis=1)
    ends = [np.interp(least_squares, tail, grid[:, 0]) for tail in tails]
    lower, upper = found.conf_int(method="simulation", names=["rho"]).loc["rho"]
    np.testing.assert_allclose([lower, upper], ends, atol=0.5 * found.se["rho"])


def test_an_interval_does_not_depend_on_how_the_other_parameters_are_written():
    model, truth, data, auxiliary = DESIGNS["200 quarters"]

    def bend(rho):
        return 1 + 100 * (rho - 0.9) ** 2

    def bent(p, draws, data, smooth):
        return coverage.autoregression({**p, "sd": p["sd"] * bend(p["rho"])}, draws, data, smooth)

    start = {"rho": jaxii.Param(0.9, -1, 1), "sd": jaxii.Param(1.0, lower=0)}
    frame = data.like(jaxii.simulate(model, truth, data))
    plain = jaxii.estimate(
        jaxii.Model(coverage.autoregression, model.draw, start), frame, auxiliary
    )
    # The bend is in the other parameter, which changes by a third across the interval of rho.
    with pytest.warns(jaxii.EstimationWarning, match="interval of 'sd' cannot be trusted"):
        other = jaxii.estimate(jaxii.Model(bent, model.draw, start), frame, auxiliary)
    ends = (one.conf_int(method="simulation", names="rho").loc["rho"] for one in (plain, other))
    np.testing.assert_allclose(*ends, atol=0.2 * plain.se["rho"])


@pytest.mark.slow
@pytest.mark.monte_carlo
def test_rare_replacements_get_the_spread_of_generated_fleets():
    model, _, fleet, statistics = dynamic_coverage.DESIGNS["bus-all"]()
    found = jaxii.estimate(model, fleet, statistics)
    logit = jaxii.estimate(model, fleet)
    # The formula claims 0.65 of the logit's errors, a gain that these statistics do not have.
    assert "spread" in found.summary() and (found.se > 0.75 * logit.se).all()


@pytest.mark.parametrize("fresh", [0.0, 1.0])
def test_shocks_that_ignore_the_key_keep_the_sandwich(fresh):
    ours, u, v = np.random.default_rng(0).normal(size=(3, 400))
    model = jaxii.Model(
        lambda p, e, data, smooth: {"u": p["a"] + ours, "v": p["b"] + e},
        lambda key, data: fresh * normal(key, data) + (1 - fresh) * ours[::-1],
        {"a": 0.0, "b": 0.0},
    )
    means = jaxii.Moments(lambda data: {"u": data["u"], "v": data["v"]})
    found = jaxii.estimate(model, {"u": u, "v": v}, means)
    assert found.se["a"] == pytest.approx((u - ours).std() / 20, rel=0.01)


def test_a_model_without_shocks_keeps_the_sandwich_of_a_small_sample():
    model = jaxii.Model(lambda p, e, d, s: {"y": p["a"] + p["b"] * d["x"]}, None, {"a": 0, "b": 1})
    frame, cubic = linear_frame()[:40], jaxii.OLS("y ~ x + I(x**2) + I(x**3)", variance=False)
    plain = jaxii.estimate(model, frame, cubic, covariance="independent")
    np.testing.assert_allclose(jaxii.estimate(model, frame, cubic).se, plain.se)


@pytest.mark.parametrize("simulations", [20, 100])
def test_a_smooth_statistic_with_steep_ripples_gets_differences(simulations):
    model = jaxii.Model(lambda p, e, d, s: {"y": p["mean"] + e}, normal, {"mean": 0.0})
    rippled = jaxii.Moments(lambda d: d["y"] + 0.01 * jax.numpy.sin(30_000 * d["y"]))
    y = np.random.default_rng(0).normal(1, 1, 200)
    found = jaxii.estimate(model, {"y": y}, rippled, simulations=simulations)
    assert "autodiff's was simulation noise" in found.summary()
    assert found.params["mean"] == pytest.approx(y.mean(), abs=3.3 / (200 * simulations) ** 0.5)
    assert found.se["mean"] == pytest.approx(
        y.std() * (1 + 1 / simulations) ** 0.5 / 200**0.5, 0.05
    )


def test_one_spike_among_many_simulations_is_seen():
    def simulate(params, draws, data, smooth):
        steep = 0.01 * jax.numpy.sin(1e7 * params["mean"]) * (draws > 4.0)
        return {"y": params["mean"] + draws + steep}

    y = np.random.default_rng(0).normal(1, 1, 200)
    model, mean = jaxii.Model(simulate, normal, {"mean": 0.0}), jaxii.Moments(lambda d: d["y"])
    found = jaxii.estimate(model, {"y": y}, mean, simulations=400)
    assert found.se["mean"] == pytest.approx(y.std() / 200**0.5, rel=0.05)


def test_a_means_test_allows_for_the_error_in_the_persistence():
    model, truth, _, auxiliary = DESIGNS["mean of 200 quarters"]
    quarters = jaxii.TimeSeries({"t": np.arange(500)})
    frame = quarters.like(jaxii.simulate(model, truth, quarters))
    table = jaxii.estimate(model, frame, auxiliary).tidy()
    # The mean's variance goes as 1/(1 − ρ)², and this is its log's change over one s.e. of ρ.
    freedom = 2 / (2 * np.log1p(table.se["rho"] / (1 - table.estimate["rho"]))) ** 2
    tails = [2 * stats.t.sf(table.z["mean"], share * freedom) for share in (1.2, 0.8)]
    assert tails[0] < table.pvalue["mean"] < tails[1]


@pytest.mark.slow
@pytest.mark.monte_carlo
def test_j_has_its_size_although_the_first_estimate_is_biased():
    _, size, failed = coverage.study(DESIGNS["36 covariances"], 150)
    assert rate_is(size, 0.05, 150) and not failed


def test_a_large_shared_shock_is_not_taken_for_a_lost_model():
    """By the sandwich, which omits the shock, these data are far beyond the model."""

    def draw(key, data):
        own, shared = jax.random.split(key)
        return jax.random.normal(own, (2, *data.shape)), jax.random.normal(shared, (2, 1))

    def simulate(params, draws, data, smooth):
        both = params["mean"] + draws[0] + 0.5 * draws[1]
        return {"y": both[0], "z": both[1]}

    model, rows = jaxii.Model(simulate, draw, {"mean": 0.0}), 2000
    noise = np.random.default_rng(0).normal(size=(2, rows))
    frame = {"y": 1.5 + noise[0], "z": 0.5 + noise[1]}
    means = jaxii.Moments(lambda d: {"y": d["y"], "z": d["z"]})
    fit = jaxii.estimate(model, frame, means)
    assert fit.se["mean"] == pytest.approx(np.sqrt((0.25 + 1 / rows) / 2), rel=0.12)
    assert fit.j_test().pvalue > 0.05
