"""Keane and Smith's Model 2: Model 1 with a lagged choice, over ten periods."""

from benchmarks import peers
from benchmarks.cases import model1

TITLE = "Model 2 (N = 1,000, T = 10, auxiliary #3, two steps)"
START = {"x": 0.8, "lag": 0.1, "rho": 0.2}


def data():
    return model1.data(periods=10, lag=0.2)


def with_jaxii(frame, seed=0, simulations=300):
    import jaxii

    return model1.fit(
        frame, jaxii.models.DynamicProbit("y ~ 0 + x"), START, seed, 0.05, simulations
    )


def with_numpy(frame, seed=0):
    return peers.two_steps(frame, [*START.values()], 0.05, peers.by_equation, seed)


def with_numpy_shared_products(frame, seed=0):
    return peers.two_steps(frame, [*START.values()], 0.05, peers.shared, seed)
