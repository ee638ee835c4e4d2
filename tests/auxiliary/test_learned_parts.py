"""The pieces of the learned score's training, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LINEAR, linear_frame, normal

import jaxii
from jaxii.auxiliary.learned.plain import PlainModel
from jaxii.auxiliary.learned.pools import Neighbourhood
from jaxii.auxiliary.learned.sampler import Sampler
from jaxii.auxiliary.learned.survey import DISTANCE, Survey
from jaxii.simulation.structural import on_observed


def sampler_of(model, frame):
    return Sampler.of(on_observed(model, jaxii.Table(frame), None, None))


def around(model, frame, point, steps):
    columns = np.zeros((1, len(frame), 0), np.float32)
    random = np.random.default_rng(0)
    return Neighbourhood(sampler_of(model, frame), columns, np.array(point), steps, random)


def slopes_in(pool):
    """For each step, the slope of every simulated unit's first outcome."""
    differences = (pool.outcomes[..., 0, 0] - pool.outcomes[..., 1, 0]) / 2
    return np.einsum("bst,bptu->sbu", pool.averaging, differences)


def test_a_steps_sides_share_their_draws_and_its_trials_do_not():
    frame = linear_frame()
    near = around(LINEAR, frame, [1.0, 2.0, 0.5], np.diag([0.3, 0.2, 0.1]))
    near.allot(np.array([1.0, 10.0, 1.0]))
    assert near.directions.tolist() == [0, 1, 1, 1, 2]
    pool = near.pools(2, 20, 3, share=0.25)[1]
    x = frame.set_index("y").x[pool.observed.ravel()].to_numpy().reshape(20, -1)
    np.testing.assert_allclose(slopes_in(pool)[:2], [0.3 + 0 * x, 0.2 * x], rtol=1e-6)
    shocks = (pool.outcomes[:, 0, :, :, 2, 0] - 1 - 2 * x[:, None]) / 0.5
    covariance = np.cov(np.moveaxis(shocks, 1, 0).reshape(5, -1))
    np.testing.assert_allclose(covariance, np.eye(5), atol=4 * np.sqrt(2 / x.size))


def test_a_step_on_which_the_model_fails_is_cut_and_still_gives_the_whole_steps_slope():
    def simulate(params, draws, data, smooth):
        return {"y": params["a"] + draws + 0 * (1.1 - params["a"]) ** 0.5}

    near = around(jaxii.Model(simulate, normal, {"a": 0.0}), linear_frame(), [1.0], np.eye(1))
    pool = near.pools(1, 2, 2)[0]
    assert near.safe[0] == 1 / 16
    np.testing.assert_allclose(slopes_in(pool), 1, rtol=1e-6)


def noisy_survey(seed, noise, features=60, pools=16):
    """A survey of correlated features, and the head that is best in truth."""
    random = np.random.default_rng(seed)
    mixing = random.normal(size=(features, features)) * 0.8 ** np.arange(features)
    covariance, best = mixing @ mixing.T, random.normal(size=(features, 2))
    errors = noise * random.normal(size=(pools, 2, features)) @ mixing.T
    shifts = DISTANCE * (best.T @ covariance + errors)
    covariances = np.broadcast_to(covariance, (pools, features, features))
    return Survey(shifts, 0 * shifts, covariances, np.zeros((pools, features))), best


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([0.5, 5.0, 50.0]))
def test_the_chosen_caution_beats_both_the_old_head_and_a_whole_newton_step(seed, noise):
    survey, best = noisy_survey(seed, noise)
    old = best + np.random.default_rng([seed, 1]).normal(size=best.shape) * noise

    def loss(head):
        return np.trace((head - best).T @ survey.covariance[0] @ (head - best))

    assert loss(survey.best(old)) < min(loss(old), loss(survey.improved(old, 1e-12)))


def test_noise_does_not_add_to_the_information():
    count, noise = 4000, 3.0
    shifts = 1 + noise * np.random.default_rng(0).normal(size=(3, 1, count))
    survey = Survey(shifts, shifts, np.zeros(()), np.zeros(()))
    error = np.sqrt((4 * noise**2 / 3 + noise**4 / 3) / count)
    assert survey.information.item() / count == pytest.approx(1, abs=4 * error)


@pytest.mark.parametrize("rounded", [False, True])
def test_one_outcome_with_no_covariates_still_has_more_plain_moments_than_parameters(rounded):
    def simulate(params, draws, data, smooth):
        return {"y": sum(params["c"][power] * draws**power for power in range(6))}

    y = np.random.default_rng(0).normal(0, 3, size=2000)
    frame = pd.DataFrame({"y": y.round() if rounded else y})
    names = PlainModel.of(
        sampler_of(jaxii.Model(simulate, normal, {"c": np.ones(6)}), frame)
    ).labels.names
    cuts = [float(name.removeprefix("y > ")) for name in names if ">" in name]
    assert len(names) > 6 and len(set(cuts)) == len(cuts)
    assert (frame.y > cuts[0]).mean() == pytest.approx(0.5, abs=0.1 if rounded else 0.001)


def test_the_plain_moments_of_a_few_short_series_tie_them_together():
    def simulate(params, draws, data, smooth):
        return dict.fromkeys("uvw", params["s"] * draws)

    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=list("uvw"))
    model = on_observed(
        jaxii.Model(simulate, normal, {"s": 1.0}), jaxii.TimeSeries(frame), None, None
    )
    names = PlainModel.of(Sampler.of(model)).labels.names
    assert {"u × v", "u × w", "v × w", "w × lag(w, 1)"} <= set(names)
