"""The Brock-Mirman economy, against its closed form and its own equilibrium conditions."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxii
from jaxii.models import BrockMirman, brock_mirman, coleman

SERIES = brock_mirman.LEVELS + brock_mirman.GROWTH_RATES + brock_mirman.RETURNS
MODEL = BrockMirman(SERIES, calibrated={}, trend=True, nodes=5, burn_in=0)
GENERAL = {
    "discount": 0.96,
    "risk_aversion": 4.0,
    "capital_share": 0.36,
    "depreciation": 0.1,
    "productivity": 1.5,
    "technology_persistence": 0.8,
    "technology_sigma": 0.03,
    "taste_persistence": 0.5,
    "taste_sigma": 0.04,
    "growth": 0.01,
}
DRAWS = np.random.default_rng(0).normal(size=(2, 301))


@jax.jit
def paths(params, draws):
    return MODEL.simulate(params, draws, None, None)


def log_shocks(params, draws):
    for name, drawn in zip(("technology", "taste"), draws, strict=True):
        rho, sigma = params[f"{name}_persistence"], params[f"{name}_sigma"]
        yield lfilter([sigma], [1, -rho], np.append(drawn[0] / np.sqrt(1 - rho**2), drawn[1:]))


def test_log_utility_with_full_depreciation_is_the_closed_form():
    params = GENERAL | {"risk_aversion": 1.0, "depreciation": 1.0, "growth": 0.0}
    beta, alpha, level = params["discount"], params["capital_share"], params["productivity"]
    technology, taste = log_shocks(params, DRAWS)
    # Output over consumption is Σ (αβ)^j·E v₂(t+j)/v₂(t), and the price is a like sum.
    ahead, rho = np.arange(1500)[:, None], params["taste_persistence"]
    variance = params["taste_sigma"] ** 2 * (1 - rho ** (2 * ahead)) / (1 - rho**2)
    expected = np.exp((rho**ahead - 1) * taste + variance / 2)
    share = 1 / ((alpha * beta) ** ahead * expected).sum(0)
    ratio = (beta**ahead * (1 - alpha**ahead) * expected).sum(0) * share

    capital = [(alpha * beta * level) ** (1 / (1 - alpha))]
    for shock, eaten in zip(technology, share, strict=True):
        capital.append((1 - eaten) * level * capital[-1] ** alpha * np.exp(shock))
    capital = np.array(capital)
    output = level * capital[:-1] ** alpha * np.exp(technology)
    # The shocks are independent, so the bond is capital's return at the harmonic mean of v₁'.
    harmonic = params["technology_persistence"] * technology - params["technology_sigma"] ** 2 / 2
    bond = (alpha * level * capital[1:] ** (alpha - 1) * np.exp(harmonic))[:-1]
    price = ratio * output
    stock = (price[1:] + output[1:] - bond * capital[1:-1]) / price[:-1]
    exact = {
        "consumption": (share * output)[1:],
        "output": output[1:],
        "capital": capital[1:-1],
        "consumption_growth": np.diff(np.log(share * output)),
        "output_growth": np.diff(np.log(output)),
        "bond_return": bond - 1,
        "stock_return": stock - 1,
        "excess_return": stock - bond,
    }
    simulated = paths(params, DRAWS)
    for name in SERIES:
        np.testing.assert_allclose(simulated[name], exact[name], atol=1e-6, err_msg=name)


def test_capital_the_bond_and_the_stock_are_all_priced_at_one():
    """Branch a path at its last period, over the points of a fine rule."""
    points, weights = np.polynomial.hermite_e.hermegauss(7)
    prices = np.zeros(3)
    for i, j in np.ndindex(7, 7):
        draws = np.column_stack([DRAWS[:, :-1], [points[i], points[j]]])
        last = {name: float(values[-1]) for name, values in paths(GENERAL, draws).items()}
        taste = np.diff(list(log_shocks(GENERAL, draws))[1])[-1]
        factor = 0.96 * np.exp(taste - 4 * last["consumption_growth"])
        capital = 0.36 * last["output"] / last["capital"] - 0.1
        returns = 1 + np.array([capital, last["bond_return"], last["stock_return"]])
        prices += weights[i] * weights[j] / (2 * np.pi) * factor * returns
    np.testing.assert_allclose(prices, 1, atol=1e-6)


def test_the_resource_constraint_holds():
    path = paths(GENERAL, DRAWS)
    left = path["output"] + 0.9 * path["capital"] - path["consumption"]
    np.testing.assert_allclose(np.exp(0.01) * path["capital"][1:], left[:-1], rtol=1e-12)


@pytest.mark.slow
def test_implicit_derivatives_match_finite_differences():
    def policy(point):
        return coleman.solve(coleman.Economy(*point), 3)

    point = np.array([GENERAL[name] for name in coleman.Economy._fields])
    solve, steps = jax.jit(policy), 1e-6 * np.eye(len(point))
    differences = np.stack([solve(point + h) - solve(point - h) for h in steps], -1) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.jacrev(policy))(point), differences, atol=1e-6)


def test_euler_errors_are_small_and_fall_with_the_nodes():
    params = {"risk_aversion": 2, "productivity": 1, "technology_persistence": 0.95}
    params |= {"technology_sigma": 0.007, "taste_persistence": 0.5, "taste_sigma": 0.01}
    coarse, usual = (np.abs(BrockMirman(nodes=n).euler_errors(params)).max() for n in (2, 4))
    assert usual < 1e-7 < 1e-6 < coarse < 1e-3
    with pytest.raises(jaxii.ModelError, match="No equilibrium"):
        BrockMirman().euler_errors(params | {"technology_sigma": 500})


def test_start_values_come_from_the_level_of_consumption():
    table = jaxii.TimeSeries(
        {"c": np.asarray(paths(GENERAL | {"growth": 0.0}, DRAWS)["consumption"])}
    )
    calibrated = {name: GENERAL[name] for name in brock_mirman.QUARTERLY}
    start = BrockMirman({"consumption": "c"}, calibrated=calibrated).start(table)
    assert start["productivity"] == pytest.approx(1.5, rel=0.05)
    assert 0.5 < start["technology_sigma"] / 0.03 < 2


def test_mistakes_are_named():
    with pytest.raises(jaxii.OptionError, match="Did you mean 'consumption'"):
        BrockMirman(["consumtion"])
    with pytest.raises(jaxii.OptionError, match="column of its own"):
        BrockMirman({"output": "y", "capital": "y"})
    with pytest.raises(jaxii.ModelError, match="outside its bounds"):
        BrockMirman(calibrated={"discount": 1.2})
    with pytest.raises(jaxii.DataError, match="TimeSeries"):
        jaxii.estimate(BrockMirman("output"), {"output": [1.0, 2.0]})
    swings = jaxii.TimeSeries({"y": np.array([-2.0, 3.0, 1.0])})
    with pytest.raises(jaxii.DataError, match="not always positive"):
        BrockMirman({"output": "y"}).start(swings)
    with pytest.raises(jaxii.DataError, match="per cent"):
        BrockMirman({"stock_return": "y"}).start(swings)


def test_the_quarterly_data_have_the_reference_moments():
    frame = jaxii.datasets.consumption_and_returns().set_index("quarter")
    assert [str(frame.index[0]), str(frame.index[-1]), len(frame)] == ["1959Q2", "2009Q3", 202]
    np.testing.assert_allclose(frame.mean(), [0.00563, 0.01363], atol=5e-6)
    np.testing.assert_allclose(frame.std(), [0.00695, 0.08675], atol=5e-6)
