"""Studies and bootstraps whose fits are compiled whole, held to the solver on the host."""

import collections
from unittest import mock

import jax
import numpy as np
import pytest
from support import (
    PARABOLA,
    PROBIT,
    as_accelerator,
    covariates,
    normal,
    probit_frame,
    probit_outcome,
)

import jaxii
from jaxii._backend import memory, traffic
from jaxii.estimators.indirect import replications

TRUTH = {"a": 0.3, "b": 1.0}


def study(replications, model=PROBIT, auxiliary=PARABOLA, **options):
    options = {"simulations": 10, "replications": replications} | options
    return jaxii.monte_carlo(model, TRUTH, covariates(), auxiliary, **options)


@pytest.fixture
def host(monkeypatch):
    """Notes each stack that the host's solver is given."""
    monkeypatch.setattr(replications, "from_host", noted := mock.Mock(wraps=replications.from_host))
    return noted


@pytest.fixture
def both(monkeypatch, host):
    """Runs some work on the host and then whole, which may leave so many fits to the host."""

    def run(work, left=0):
        monkeypatch.setenv("JAXII_WHOLE_FITS", "0")
        first = work()
        monkeypatch.setenv("JAXII_WHOLE_FITS", "1")
        host.reset_mock()
        second = work()
        assert host.call_count == left
        return first, second

    return run


def agree(first, second, within=0.01, errors=0.002):
    assert ((first.estimates - second.estimates).abs() <= within * first.se).all(axis=None)
    np.testing.assert_allclose(first.se, second.se, rtol=errors)


@pytest.mark.optimised
def test_a_large_study_is_compiled_whole_and_a_replication_is_the_single_fit(host):
    large = study(1000)
    assert not host.called and large.failures.empty
    frame = jaxii.simulate(PROBIT, TRUTH, covariates(), seed=(0, 777))
    fit = jaxii.estimate(PROBIT, frame, PARABOLA, start=TRUTH, seed=(0, 777), plan=large.plan)
    assert (np.abs(large.estimates.loc[777] - fit.params) < 0.01 * fit.se).all()
    np.testing.assert_allclose(large.se.loc[777], fit.se, rtol=0.002)
    assert large.replications.loc[777, "j_statistic"] == pytest.approx(
        fit.j_test().statistic, abs=0.01
    )

    with traffic.counted() as fewer:
        study(1000, plan=large.plan, seed=1)
    with traffic.counted() as more, mock.patch.object(replications, "whole") as traced:
        study(1200, plan=large.plan, seed=1)
    assert more.trips - fewer.trips == 2  # for two more batches of 100
    assert not traced.called


@pytest.mark.parametrize("away", [{"start": {"b": 3.0}}, {"fixed": {"b": 0.5}}])
def test_a_study_that_starts_away_from_the_truth_keeps_the_guarded_solver(away, host):
    with mock.patch.object(replications, "repays_compiling", return_value=True):
        study(2, vectorize=1, **away)
    assert host.called


@pytest.mark.optimised
@pytest.mark.slow
def test_a_program_is_not_shared_by_other_bounds_and_memory_splits_a_batch(both, monkeypatch):
    bounded = jaxii.Model(probit_outcome, normal, {"a": 0.0, "b": jaxii.Param(0.5, 0, 1.02)})
    plan = both(lambda: study(20))[0].plan
    on_host, whole = both(lambda: study(20, bounded, plan=plan))
    held = on_host.estimates["b"] > 1.0199
    assert held.any() and held.equals(whole.estimates["b"].between(1.0199, 1.02))
    np.testing.assert_allclose(whole.estimates[held], on_host.estimates[held], atol=1e-4)

    limit = 4 * memory.MIB
    monkeypatch.setattr(memory, "limit", lambda: limit)
    with as_accelerator() as calls:
        agree(whole, study(20, bounded, plan=plan, vectorize=20), 1e-6, 1e-6)
    sizes = collections.Counter(
        len(kernel.arrays[0]) for name, kernel, _ in calls if name == "fits"
    )
    ((size, count),) = sizes.items()
    assert size < 20 <= size * count


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parametric", "resample"])
def test_both_bootstraps(both, kind, host, monkeypatch):
    fit = jaxii.estimate(PROBIT, probit_frame(), PARABOLA, simulations=10)
    on_host, whole = both(lambda: fit.bootstrap(30, kind=kind))
    monkeypatch.delenv("JAXII_WHOLE_FITS")
    monkeypatch.setattr(replications, "repays_compiling", lambda *_: True)
    assert fit.bootstrap(30, kind=kind).estimates.equals(whole.estimates) and not host.called
    assert ((on_host.estimates - whole.estimates).abs() < 0.01 * fit.se).all(axis=None)


@pytest.mark.slow
def test_a_solved_model_by_differences_continues_a_store_from_the_other_solver(both, tmp_path):
    def solve(p, data):
        return {"cut": jaxii.dynamic.fixed_point(lambda v: (p["a"] + v) / 2, 0.0).value}

    def simulate(p, e, data, smooth):
        return {"y": p["cut"] + p["b"] * data["x"] + e > 0}

    model = jaxii.Model(simulate, normal, {"a": 0.0, "b": 0.5}, solve)
    on_host, whole = both(lambda: study(20, model, simulations=50))
    assert whole.plan.jacobian == "differences"
    agree(on_host, whole, 0.25, 0.15)  # A descent on a staircase may stop that far short.

    study(3, model, simulations=50, store=tmp_path)
    with mock.patch.dict("os.environ", JAXII_WHOLE_FITS="0"):
        mixed = study(6, model, simulations=50, store=tmp_path).estimates
    np.testing.assert_allclose(mixed[:3], whole.estimates[:3], rtol=1e-9)
    np.testing.assert_allclose(mixed[3:], on_host.estimates[3:6], rtol=1e-9)


@pytest.mark.slow
def test_a_series_has_the_same_degrees_of_freedom(both):
    periods, truth = jaxii.TimeSeries({"t": np.arange(100)}), {"rho": 0.9}
    model = jaxii.Model(
        lambda p, e, data, smooth: {
            "y": jax.lax.scan(lambda y, u: (p["rho"] * y + u,) * 2, 0.0, e)[1]
        },
        normal,
        {"rho": jaxii.Param(0.5, -1, 1)},
    )
    square = jaxii.Moments(lambda data: data["y"] ** 2)
    on_host, whole = both(lambda: jaxii.monte_carlo(model, truth, periods, square, replications=9))
    agree(on_host, whole)
    freedom = [[one.freedom[0] for one in study._done[0]] for study in (on_host, whole)]
    assert max(freedom[0]) < 100
    np.testing.assert_allclose(*freedom, rtol=0.01)


@pytest.mark.slow
def test_the_host_takes_over_where_a_statistic_is_constant(both):
    model = jaxii.Model(lambda p, e, d, _: {"y": p["a"] + p["b"] * e}, normal, TRUTH)
    tail = jaxii.Moments(lambda d: {"y": d["y"], "yy": d["y"] ** 2, "far": d["y"] > 3.3})
    frames = (jaxii.simulate(model, TRUTH, covariates(), seed=(0, n)) for n in range(8))
    empty = sum(frame["y"].max() <= 3.3 for frame in frames)
    assert 0 < empty < 8
    options = {"vectorize": 8, "covariance": "independent"}
    agree(*both(lambda: study(8, model, tail, **options), left=empty), 0.25, 0.15)
