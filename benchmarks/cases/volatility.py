"""Stochastic volatility by EMM with the Gaussian GARCH(1,1) score, on 5,030 daily returns.

Both sides fit the GARCH model, solve its three mean scores on 10 and then on 100 simulated paths,
and take standard errors from a Parzen HAC covariance of the observed scores.
"""

import numpy as np
import pandas as pd
from scipy import optimize, signal

TITLE = "Stochastic volatility, EMM with a GARCH score"
SIMULATIONS = 100
_PATHS_AT_ONCE = 5  # so that a batch stays in cache


def data():
    import arch.data.sp500

    returns = 100 * np.diff(np.log(arch.data.sp500.load()["Adj Close"].to_numpy()))
    return pd.DataFrame({"ret": returns - returns.mean()})


def with_jaxii(frame, seed=0):
    import jaxii

    fit = jaxii.estimate(
        jaxii.models.StochasticVolatility("ret", lags=0, burn_in=0),
        jaxii.TimeSeries(frame),
        jaxii.GARCH("ret", lags=0, intercept=False),
        metric="lm",
        simulations=SIMULATIONS,
        fixed={"mean": 0.0},
        covariance=jaxii.Covariance("parzen", lags=10, mean_corrected=False),
        seed=seed,
    )
    return fit.params.to_numpy()[1:], fit.se.to_numpy()[1:]


def with_numpy(frame, seed=0):
    unit = np.sqrt(np.mean(frame["ret"].to_numpy() ** 2))
    squares = (frame["ret"].to_numpy() / unit) ** 2
    periods = len(squares)

    def loss(theta):
        variance = _variance(theta, squares)
        value = np.mean(np.log(variance) + squares / variance) / 2
        return value, -_mean_score(theta, squares[None])

    bounds = [(1e-6, None), (0, None), (0, 0.9999)]
    theta = optimize.minimize(
        loss, [0.1, 0.1, 0.8], jac=True, method="SLSQP", bounds=bounds, tol=1e-12
    ).x
    omega = _parzen(_scores(theta, squares), 11) * (1 + 1 / SIMULATIONS) / periods
    root = np.linalg.inv(np.linalg.cholesky(omega))

    eta, z_squared = np.random.default_rng(seed).standard_normal((2, SIMULATIONS, periods))
    z_squared **= 2

    def residual(params, count):
        scale, persistence, volatility = params
        total = np.zeros(3)
        for first in range(0, count, _PATHS_AT_ONCE):
            batch = slice(first, first + _PATHS_AT_ONCE)
            before = eta[batch, :1] * 2 * volatility * (1 / np.sqrt(1 - persistence**2) - 1)
            path = signal.lfilter([2 * volatility], [1, -persistence], eta[batch], zi=before)[0]
            np.exp(path, out=path)
            path *= z_squared[batch]
            path *= scale**2
            total += _mean_score(theta, path)
        return root @ total * _PATHS_AT_ONCE / count

    params = np.array([0.75, 0.97, 0.09])
    for count, tolerance in ((10, 0.2), (SIMULATIONS, 1e-4)):
        params, jacobian = _newton(lambda p, n=count: residual(p, n), params, tolerance)
    errors = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    return params * [unit, 1, 1], errors * [unit, 1, 1]


def _newton(residual, params, tolerance):
    """Newton steps with halving, until one is shorter than `tolerance` standard errors."""
    value = residual(params)
    for _ in range(50):
        jacobian = np.stack([residual(params + 1e-7 * e) - value for e in np.eye(3)], 1) / 1e-7
        inverse = np.linalg.inv(jacobian)
        step = -inverse @ value
        if (np.abs(step) < tolerance * np.linalg.norm(inverse, axis=1)).all():
            return params + step, jacobian
        for _ in range(30):
            if abs(params[1] + step[1]) < 1:
                trial = residual(params + step)
                if trial @ trial < value @ value:
                    break
            step /= 2
        params, value = params + step, trial
    raise RuntimeError("Newton's method did not converge.")


def _variance(theta, squares):
    """The GARCH variance, from a presample variance and square of one."""
    omega, alpha, beta = theta
    level = omega / (1 - beta)
    before = np.full((*squares.shape[:-1], 1), omega + alpha + beta - level)
    return signal.lfilter([0, alpha], [1, -beta], squares, zi=before)[0] + level


def _mean_score(theta, squares):
    """The mean score over paths and periods, by one pass forward and one back."""
    variance = _variance(theta, squares)
    pull = squares - variance
    pull /= variance
    pull /= variance
    adjoint = signal.lfilter([0.5], [1, -theta[2]], pull[:, ::-1])[:, ::-1]
    slopes = (np.einsum("st,st", adjoint[:, 1:], past[:, :-1]) for past in (squares, variance))
    first = adjoint[:, 0].sum()
    return np.array([adjoint.sum(), *(first + slope for slope in slopes)]) / squares.size


def _scores(theta, squares):
    """The score of each period."""
    variance = _variance(theta, squares)
    inputs = np.ones((3, len(squares)))
    inputs[1:, 1:] = squares[:-1], variance[:-1]
    return signal.lfilter([0.5], [1, -theta[2]], inputs) * (squares - variance) / variance**2


def _parzen(scores, bandwidth):
    total = scores @ scores.T
    for lag in range(1, bandwidth):
        x = lag / bandwidth
        product = scores[:, lag:] @ scores[:, :-lag].T
        total += (1 - 6 * x**2 + 6 * x**3 if x <= 0.5 else 2 * (1 - x) ** 3) * (product + product.T)
    return total / scores.shape[1]
