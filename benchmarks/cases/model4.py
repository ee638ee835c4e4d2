"""Keane and Smith's three-alternative probit, by their two steps on cubic probability models."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg

TITLE = "Multinomial probit (Model 4): N = 2,000, 43 statistics, LR metric, two steps"
NAMES = ("1.Intercept", "1.x1", "1.x2", "2.Intercept", "2.x1", "2.x3", "chol.2.1", "chol.2.2")
TRUTH = np.array([0.0, 1.0, 1.0, 0.0, 1.0, 1.0, 0.0, 1.0])  # also the start, as in the paper
_STEP = 1e-6


def data():
    random = np.random.default_rng(4)
    x = random.standard_normal((3, 2000))
    first, second = _utilities(TRUTH, x, random.standard_normal((2, 2000)))
    y = np.array([3, 1, 2])[np.argmax([0 * first, first, second], axis=0)]
    return pd.DataFrame({"x1": x[0], "x2": x[1], "x3": x[2], "y": y})


def with_jaxii(frame, seed=0):
    import jaxii
    from jaxii.papers.keane_smith_designs import TABLES

    design, start = TABLES[4], dict(zip(NAMES, TRUTH, strict=True))
    fit = jaxii.estimate(design.model, frame, start=start, seed=seed, **design.estimators()["gii3"])
    return fit.params[list(NAMES)].to_numpy(), fit.se[list(NAMES)].to_numpy()


def with_numpy(frame, seed=0):
    x = frame[["x1", "x2", "x3"]].to_numpy().T.copy()
    y = np.stack([frame["y"] == 1, frame["y"] == 2]).astype(float)
    size = y.shape[1]
    products = (c for k in range(4) for c in itertools.combinations_with_replacement(range(3), k))
    z = np.stack([x[list(factors)].prod(0) for factors in products])
    # The estimator is the same in any basis of the regressors. An orthonormal one needs no solves.
    z = np.linalg.qr(z.T)[0] * np.sqrt(size)
    draws = np.random.default_rng(seed).standard_normal((300, 2, size))
    observed = _regress(y[None], z)[0]

    def binding(point, count, smoothing):
        # Ten simulations at a time stay in cache.
        groups = (draws[first : first + 10] for first in range(0, count, 10))
        return np.mean([_regress(_choices(point, x, g, smoothing), z) for g in groups], (0, 1))

    def newton(point, theta, count, smoothing):
        moved = [binding(point + _STEP * unit, count, smoothing) for unit in np.eye(len(point))]
        jacobian = (np.array(moved) - theta).T / _STEP
        _, gradient, information = _likelihood(theta, observed)
        curvature = jacobian.T @ information @ jacobian
        return np.linalg.solve(curvature, jacobian.T @ gradient), jacobian, curvature

    point, theta = TRUTH, binding(TRUTH, 10, 0.03)
    for _ in range(50):
        step, _, curvature = newton(point, theta, 10, 0.03)
        if (np.abs(step) < 0.2 * np.sqrt(np.diag(np.linalg.inv(size * curvature)))).all():
            point = point + step  # The first step only supplies a start, as in jaxii.
            break
        for _ in range(20):
            trial = binding(point + step, 10, 0.03)
            if _likelihood(trial, observed)[0] > _likelihood(theta, observed)[0]:
                break
            step = step / 2
        point, theta = point + step, trial
    step, jacobian, _ = newton(point, binding(point, 300, 0.003), 300, 0.003)
    point = point + step

    # Simulations share the covariates, so each row's influence is net of its mean simulated one.
    simulated = [_influence(one, z) for one in _choices(point, x, draws[:20], 1e-9)]
    influence = _influence(y, z) - np.mean(simulated, 0)
    weighted = jacobian.T @ _likelihood(observed, observed)[2]
    moves = np.linalg.solve(weighted @ jacobian, weighted) @ influence / size
    return point, np.sqrt(np.square(moves).sum(1) * (1 + 1 / 300) / (1 + 1 / 20))


def _utilities(point, x, shocks):
    first = point[0] + point[1] * x[0] + point[2] * x[1] + shocks[0]
    second = point[3] + point[4] * x[0] + point[5] * x[2]
    return first, second + point[6] * shocks[0] + point[7] * shocks[1]


def _choices(point, x, draws, smoothing):
    """The smoothed indicators of the first two alternatives: simulations by 2 by rows."""
    first, second = _utilities(point, x, draws.swapaxes(0, 1))
    top = np.maximum(np.maximum(first, second), 0.0)
    # The floor changes nothing that rounding would keep, and avoids slow denormal numbers.
    odds = np.stack([first - top, second - top, -top], 1)
    odds *= 1 / smoothing
    np.exp(np.maximum(odds, -100.0, out=odds), out=odds)
    return odds[:, :2] / odds.sum(1, keepdims=True)


def _regress(y, z):
    """For each sample, both equations' coefficients and then the three residual covariances."""
    slopes = (y.reshape(-1, len(z)) @ z).reshape(len(y), 2, -1) / len(z)
    covariance = y @ y.mT / len(z) - slopes @ slopes.mT
    return np.hstack([slopes.reshape(len(y), -1), covariance[:, [0, 1, 1], [0, 0, 1]]])


def _split(theta):
    return theta[:-3].reshape(2, -1), theta[[-3, -2, -2, -1]].reshape(2, 2)


def _likelihood(theta, observed):
    """The observed data's mean log-likelihood at `theta`, its gradient, and the information."""
    (slopes, covariance), (fitted, residual) = _split(theta), _split(observed)
    precision, miss = np.linalg.inv(covariance), fitted - slopes
    squares = residual + miss @ miss.T
    value = -(np.linalg.slogdet(covariance)[1] + (precision * squares).sum()) / 2
    spread = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]])
    turn = precision @ (squares - covariance) @ precision / 2
    gradient = np.append(precision @ miss, turn.ravel() @ spread)
    information = linalg.block_diag(
        np.kron(precision, np.eye(slopes.shape[1])),
        spread.T @ np.kron(precision, precision) @ spread / 2,
    )
    return value, gradient, information


def _influence(y, z):
    slopes, covariance = _split(_regress(y[None], z)[0])
    errors = y - slopes @ z.T
    squares = errors[[0, 1, 1]] * errors[[0, 0, 1]] - covariance[[0, 1, 1], [0, 0, 1]][:, None]
    return np.vstack([(errors[:, None] * z.T).reshape(-1, len(z)), squares])
