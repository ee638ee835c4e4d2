"""Work of an absurd size is refused at once, or goes in pieces between which Ctrl-C is heard."""

import jax
import numpy as np
import pytest
from scipy import signal, stats
from support import CURVED, LINE, LINEAR, linear_frame

import jaxii
from jaxii import dynamic
from jaxii._backend import compiling, memory
from jaxii.dynamic import markov
from jaxii.estimators.snlls import criterion

MILLION, PAIR = 10**6, np.arange(2.0)
LONG, SQUARE = np.zeros(MILLION), np.broadcast_to(1 / MILLION, (MILLION, MILLION))
ABSURD = {
    "search": lambda: jaxii.estimate(LINEAR, linear_frame(), LINE, search=10**10),
    "multistart": lambda: jaxii.estimate(LINEAR, linear_frame(), LINE).multistart(10**400),
    "snlls": lambda: jaxii.snlls(CURVED, linear_frame(), simulations=2**31),
    "tauchen": lambda: dynamic.tauchen(MILLION, 0.9, 0.1),
    "traced tauchen": lambda: jax.jit(lambda rho: dynamic.tauchen(MILLION, rho, 0.1))(0.9),
    "rouwenhorst": lambda: dynamic.rouwenhorst(MILLION, 0.9, 0.1),
    "stationary": lambda: dynamic.stationary_distribution(SQUARE),
    "chain": lambda: dynamic.simulate_chain(np.eye(1000), np.eye(1000)[0], LONG[None], None),
    "interpolate": lambda: dynamic.interpolate((LONG[:, None], LONG), (PAIR, PAIR), np.eye(2)),
    "maximum": lambda: dynamic.grid_maximum(PAIR + LONG[:, None, None], PAIR + LONG[:, None]),
    "nodes": lambda: jaxii.gauss_hermite(10**11),
    "ARMA": lambda: jaxii.models.ARMA("y", ar=10**9),
    "VAR": lambda: jaxii.VAR("y", lags=10**9),
    "GARCH": lambda: jaxii.GARCH("y", arch=10**9),
    "SNP": lambda: jaxii.SNP("y", degree=10**9),
    "network": lambda: jaxii.NeuralNet("y", hidden=10**9),
    "volatility": lambda: jaxii.models.StochasticVolatility("y", lags=10**9),
    "growth": lambda: jaxii.models.BrockMirman(["consumption", "output"], nodes=1000),
    "horizon": lambda: dynamic.solve(np.eye(2), np.full((2, 2, 2), 0.5), 0.9, horizon=10**12),
    "periods": lambda: dynamic.solve(np.eye(2), np.full((2, 2, 2), 0.5), 0.9).distributions(
        [0], 10**12
    ),
    "unforeseen": jaxii.errors.spelled(lambda: np.zeros(2**59)),
    "covariance": lambda: jaxii.ghk.autoregression(SQUARE),
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_size_is_refused(name):
    with pytest.raises(jaxii.ResourceError, match="fewer|smaller|Shorten"):
        ABSURD[name]()


def test_a_search_is_refused_past_the_end_of_sobols_sequence(monkeypatch):
    fit = jaxii.estimate(LINEAR, linear_frame(), LINE)
    monkeypatch.setattr(memory, "limit", lambda: np.inf)
    with pytest.raises(jaxii.ResourceError, match="At most 1,073,741,824 points"):
        fit.multistart(10**12)


def outer_product(vector):
    return vector[:, None] * vector


def test_no_compiled_step_is_run_that_the_compiler_says_cannot_fit():
    with pytest.raises(jaxii.ResourceError, match="One compiled step needs about 7,450"):
        compiling.call(outer_product, LONG)


@pytest.mark.optimised
def test_snlls_simulates_in_short_calls_and_their_length_changes_nothing(monkeypatch):
    def fit():
        found = jaxii.snlls(CURVED, linear_frame(), simulations=120, two_draws=True)
        return [found.params, found.se]

    def noted(kernel, *arguments):
        lengths.append(np.diff(arguments[2]).item())
        if len(lengths) == 2 and interrupt:
            raise KeyboardInterrupt
        return call(kernel, *arguments)

    whole, lengths, call, interrupt = fit(), [], compiling.Compiled.__call__, True
    monkeypatch.setattr(compiling.Compiled, "__call__", noted)
    with pytest.raises(KeyboardInterrupt):
        jaxii.snlls(CURVED, linear_frame(), simulations=10**9)
    assert max(lengths) * len(linear_frame()) < 10**7

    lengths, interrupt = [], False
    monkeypatch.setattr(criterion, "_CELLS_IN_A_CALL", 1)
    np.testing.assert_allclose(fit(), whole, rtol=1e-8)
    assert set(lengths) == {50, 20}


def test_rouwenhorsts_chain_is_the_same_when_built_in_pieces(monkeypatch):
    monkeypatch.setattr(markov, "_UPDATES", 3 * 9**2)
    stay = [stats.binom.pmf(range(on + 1), on, 0.8) for on in range(9)]
    exact = [np.convolve(stay[on], stay[8 - on][::-1]) for on in range(9)]
    np.testing.assert_allclose(dynamic.rouwenhorst(9, 0.6, 1.0).transitions, exact, rtol=1e-12)


@pytest.mark.parametrize("lags, periods", [(101, 110), (MILLION, 5), (3, 1)])
def test_an_autoregression_may_have_any_number_of_lags(lags, periods):
    slopes, inputs = 0.5 / np.arange(1, lags + 1) ** 2, np.sin(np.arange(1.0, periods + 1))
    exact = signal.lfilter([1.0], np.r_[1.0, -slopes[:periods]], inputs)
    np.testing.assert_allclose(jaxii.toolkit.autoregress(slopes, inputs), exact)
