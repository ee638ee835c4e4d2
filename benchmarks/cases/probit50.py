"""A probit with 50 parameters, matched to the linear probability model in two steps."""

import numpy as np
import pandas as pd
from scipy.special import expit

TITLE = "Probit with 50 parameters (5,000 rows, two steps)"
NAMES = [f"x{i}" for i in range(1, 50)]
FORMULA = "y ~ " + " + ".join(NAMES)


def data():
    random = np.random.default_rng(1)
    x = random.normal(size=(5000, 49))
    y = x @ np.linspace(-0.25, 0.25, 49) + random.normal(size=5000) > 0
    return pd.DataFrame(x, columns=NAMES).assign(y=y.astype(float))


def with_jaxii(frame, seed=0):
    import jaxii

    fit = jaxii.estimate(
        jaxii.models.DynamicProbit(FORMULA, lagged=False, serial=False),
        frame,
        jaxii.OLS(FORMULA, variance=False),
        schedule=[jaxii.Stage(10, 0.03), jaxii.Stage(300, 0.003, steps=1)],
        start=dict.fromkeys(["Intercept", *NAMES], 0.0),
        seed=seed,
    )
    return fit.params.to_numpy(), fit.se.to_numpy()


def with_numpy(frame, seed=0):
    x, y = np.column_stack([np.ones(len(frame)), frame[NAMES]]), frame["y"].to_numpy()
    draws = np.random.default_rng(seed).standard_normal((300, len(y)))
    projection = np.linalg.solve(x.T @ x, x.T)

    def binding(params, count, smoothing):
        # The coefficients are linear in y, so one regression on the mean outcome serves all.
        index = x @ params
        total = sum(
            expit((index + part) / smoothing).sum(0)
            for part in np.split(draws[:count], count // 10)
        )
        return projection @ total / count

    def newton(params, count, smoothing):
        value = binding(params, count, smoothing)
        moved = np.array([binding(params + 1e-6 * e, count, smoothing) for e in np.eye(50)])
        inverse = np.linalg.inv((moved - value).T / 1e-6)
        return inverse @ (projection @ y - value), inverse @ projection

    params = np.zeros(50)
    for _ in range(50):
        step, influence = newton(params, 10, 0.03)
        params = params + step
        if (np.abs(step) < 0.2 * y.std() * np.linalg.norm(influence, axis=1)).all():
            break
    step, influence = newton(params, 300, 0.003)
    params = params + step
    error = y - (x @ params + draws[:20] >= 0).mean(0)
    return params, np.linalg.norm(influence * error, axis=1) * np.sqrt((301 / 300) / (21 / 20))
