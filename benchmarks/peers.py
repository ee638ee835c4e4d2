"""Keane and Smith's estimator of the dynamic probit, written without JAX.

The estimator is auxiliary #3, the LR metric and their two steps, with finite differences and
sandwich standard errors. Three versions differ only in how they form the cross-products:

- `by_equation`: vectorised NumPy, with a design matrix for each equation. Simulations go through
  in batches that fit the cache, and the covariates' columns are filled once.
- `shared`: NumPy with jaxii's own trick, every product formed once in one matrix product.
- `compiled`: the same in a fused, parallel Numba kernel.
"""

import functools

import numpy as np
from scipy.special import expit

BATCH, STEP = 10, 1e-6


class Problem:
    """One data set. A series is a row of `[1, x₁³, x₁ … x_T, y₁ … y_T]`."""

    def __init__(self, frame, lagged, products, seed):
        frame = frame.sort_values(["t", "id"])
        periods = frame["t"].nunique()
        self.x, self.y = (frame[name].to_numpy(float).reshape(periods, -1) for name in "xy")
        self.lagged, self.products = lagged, products
        self.fixed = np.vstack([np.ones_like(self.x[0]), self.x[0] ** 3, self.x])
        self.fixed_products = self.fixed @ self.fixed.T
        x, y = 2 + np.arange(periods), 2 + periods + np.arange(periods)
        late = [
            [0, x[t], y[t - 1], x[t - 1], y[t - 2], x[t - 2], y[t - 3], y[t]]
            for t in range(3, periods)
        ]
        early = (
            [0, x[0], 1, y[0]],
            [0, x[1], y[0], x[0], y[1]],
            [0, x[2], y[1], x[1], y[0], x[0], y[2]],
        )
        self.equations = [np.array([rows]) for rows in early] + [np.array(late)]
        self.sizes = [len(rows) * self.x.shape[1] for rows in self.equations]
        self.draws = np.random.default_rng(seed).standard_normal((300, *self.x.shape))
        self.designs = {}
        self.grams = by_equation_of(self, self.y[None])
        self.observed = self.fit(self.grams)[0]

    def simulate(self, params, draws, smoothing, step=expit):
        slope, *lag, rho = params
        y, error = np.empty_like(draws), 0.0
        for t in range(len(self.x)):
            error = rho * error + draws[:, t]
            utility = (slope * self.x[t] + error) / smoothing
            y[:, t] = step(utility)
            if lag and t:
                y[:, t] += y[:, t - 1] * (step(utility + lag[0] / smoothing) - y[:, t])
        return y

    def fit(self, grams):
        parts = []
        for gram, size in zip(grams, self.sizes, strict=True):
            slopes = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[..., 0]
            parts += [
                slopes,
                (gram[:, -1, -1:] - (slopes * gram[:, :-1, -1]).sum(1)[:, None]) / size,
            ]
        return np.hstack(parts)

    def binding(self, params, count, smoothing):
        return self.fit(self.products(self, params, self.draws[:count], smoothing)).mean(0)

    def linearise(self, params, count, smoothing):
        value = self.binding(params, count, smoothing)
        moved = [self.binding(params + STEP * e, count, smoothing) for e in np.eye(len(params))]
        return value, (np.array(moved) - value).T / STEP

    def split(self, theta):
        return np.split(theta, np.cumsum([rows.shape[1] for rows in self.equations])[:-1])

    def likelihood(self, theta):
        """The observed data's score at `theta`, and minus its Hessian."""
        score, information, at = [], np.zeros((len(theta), len(theta))), 0
        for (gram,), size, own in zip(self.grams, self.sizes, self.split(theta), strict=True):
            loading, variance, last = np.append(-own[:-1], 1), own[-1], at + len(own) - 1
            crossed = gram @ loading
            score += [
                *crossed[:-1] / variance,
                (loading @ crossed / variance - size) / (2 * variance),
            ]
            information[at:last, at:last] = gram[:-1, :-1] / variance
            information[at:last, last] = information[last, at:last] = crossed[:-1] / variance**2
            information[last, last] = (loading @ crossed / variance - size / 2) / variance**2
            at = last + 1
        return np.array(score), information

    def scores(self, y):
        """Each unit's score at the observed fit, averaged over the samples in `y`."""
        series, parts = (
            np.concatenate([np.broadcast_to(self.fixed, (len(y), *self.fixed.shape)), y], 1),
            [],
        )
        for rows, own in zip(self.equations, self.split(self.observed), strict=True):
            columns = series[:, rows]
            error = columns[:, :, -1] - np.einsum("spkn,k->spn", columns[:, :, :-1], own[:-1])
            parts += [np.einsum("spkn,spn->kn", columns[:, :, :-1], error) / own[-1]]
            parts += [(error**2).sum((0, 1))[None] / (2 * own[-1] ** 2)]
        return np.vstack(parts) / len(y)

    def score_covariance(self, params):
        exact = self.simulate(params, self.draws[:20], 1.0, lambda utility: 1.0 * (utility >= 0))
        return (
            np.cov(self.scores(self.y[None]) - self.scores(exact))
            * self.y.shape[1]
            * (301 / 300)
            / (21 / 20)
        )


def by_equation_of(problem, y):
    grams, first = [], len(problem.fixed)
    for number, rows in enumerate(problem.equations):
        if (number, len(y)) not in problem.designs:
            filled = problem.fixed[np.minimum(rows.T, first - 1)]
            problem.designs[number, len(y)] = np.tile(filled, (len(y), 1, 1, 1))
        design = problem.designs[number, len(y)]
        for column in np.flatnonzero(rows[0] >= first):
            design[:, column] = y[:, rows[0, column] - first : rows[-1, column] - first + 1]
        flat = design.reshape(len(y), rows.shape[1], -1)
        grams.append(flat @ flat.transpose(0, 2, 1))
    return grams


def by_equation(problem, params, draws, smoothing):
    batches = [
        by_equation_of(problem, problem.simulate(params, draws[at : at + BATCH], smoothing))
        for at in range(0, len(draws), BATCH)
    ]
    return [np.concatenate(grams) for grams in zip(*batches, strict=True)]


def shared(problem, params, draws, smoothing):
    moving = []
    for at in range(0, len(draws), BATCH):
        y = problem.simulate(
            params, draws[at : at + BATCH], smoothing, lambda u: 0.5 + 0.5 * np.tanh(0.5 * u)
        )
        moving.append(np.concatenate([y @ problem.fixed.T, y @ y.transpose(0, 2, 1)], 2))
    return _gather(problem, np.concatenate(moving))


def compiled(problem, params, draws, smoothing):
    lag = params[1] if problem.lagged else 0.0
    return _gather(problem, _kernel()(problem.fixed, draws, params[0], lag, params[-1], smoothing))


def _gather(problem, moving):
    first = len(problem.fixed)
    full = np.empty((len(moving), moving.shape[2], moving.shape[2]))
    full[:, :first, :first], full[:, first:] = problem.fixed_products, moving
    full[:, :first, first:] = moving[:, :, :first].transpose(0, 2, 1)
    return [full[:, rows[:, :, None], rows[:, None, :]].sum(1) for rows in problem.equations]


@functools.cache
def _kernel():
    import numba

    @numba.njit(fastmath=True, inline="always")
    def step(u):
        return 1.0 if u > 36 else 0.0 if u < -36 else 1 / (1 + np.exp(-u))

    @numba.njit(parallel=True, fastmath=True)
    def kernel(fixed, draws, slope, lag, rho, smoothing):
        count, periods, units = draws.shape
        first = len(fixed)
        out = np.empty((count, periods, first + periods))
        for s in numba.prange(count):
            y, error = np.empty((periods, units)), np.zeros(units)
            for t in range(periods):
                for i in range(units):
                    error[i] = rho * error[i] + draws[s, t, i]
                    u = (slope * fixed[2 + t, i] + error[i]) / smoothing
                    y[t, i] = step(u)
                    if lag != 0 and t > 0:
                        y[t, i] += y[t - 1, i] * (step(u + lag / smoothing) - y[t, i])
                for j in range(first + t + 1):
                    other, total = fixed[j] if j < first else y[j - first], 0.0
                    for i in range(units):
                        total += y[t, i] * other[i]
                    out[s, t, j] = total
                    if j >= first:
                        out[s, j - first, first + t] = total
        return out

    return kernel


def two_steps(frame, start, first_smoothing, products, seed):
    """Gauss-Newton at S = 10 to a fifth of a standard error, then one Newton step at S = 300."""
    problem, params = Problem(frame, len(start) == 3, products, seed), np.array(start)

    def newton(params, count, smoothing):
        value, jacobian = problem.linearise(params, count, smoothing)
        score, information = problem.likelihood(value)
        bread = np.linalg.inv(jacobian.T @ information @ jacobian)
        return bread @ jacobian.T @ score, bread, jacobian

    for _ in range(50):
        step, bread, _ = newton(params, 10, first_smoothing)
        params = params + step
        if (np.abs(step) < 0.2 * np.sqrt(np.diag(bread))).all():
            break
    step, _, jacobian = newton(params, 300, 0.003)
    bread = np.linalg.inv(jacobian.T @ problem.likelihood(problem.observed)[1] @ jacobian)
    meat = jacobian.T @ problem.score_covariance(params + step) @ jacobian
    return params + step, np.sqrt(np.diag(bread @ meat @ bread))


def by_estimagic(frame, start, seed):
    """`estimate_msm` with L-BFGS-B on the same statistics and weights, at the final S and λ."""
    import estimagic

    problem = Problem(frame, len(start) == 3, by_equation, seed)
    information = problem.likelihood(problem.observed)[1]
    root = np.linalg.cholesky(information).T  # It takes weights by name only, so whiten instead.
    inverse = root @ np.linalg.inv(information)
    fit = estimagic.estimate_msm(
        lambda params: root @ problem.binding(params, 300, 0.003),
        root @ problem.observed,
        inverse @ problem.score_covariance(start) @ inverse.T,
        np.array(start),
        optimize_options="scipy_lbfgsb",
        weights="identity",
    )
    return fit.params, fit.se()
