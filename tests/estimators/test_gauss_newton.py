"""The descent, mostly on Rosenbrock's function, whose minimum is at (1, 1)."""

import numpy as np

from jaxii.solvers import gauss_newton

STARTS = np.array([[-1.2, 1.0], [0.9, 0.8], [-3.0, -2.0]])
FREE = np.full(2, -np.inf), np.full(2, np.inf)


def residuals(points):
    x, y = points.T
    return np.stack([10 * (y - x**2), 1 - x], -1)


def descend(starts, **options):
    """The solution, and how many Jacobians it took."""
    asked = []

    def evaluate(points):
        asked.append(points)
        slopes = np.array([[[-20 * x, 10], [-1, 0]] for x in points[:, 0]])
        value, noise = np.square(residuals(points)).sum(-1) / 2, 0 * slopes + np.eye(2)
        return gauss_newton.Local(value, residuals(points), slopes, noise)

    return gauss_newton.minimise(evaluate, starts, FREE, 1e-4, limit=500, **options), len(asked)


def test_steps_corrected_by_residuals_alone_reach_the_minimum_with_half_the_jacobians():
    (plain, many), (bent, few) = descend(STARTS[:1]), descend(STARTS[:1], residuals=residuals)
    np.testing.assert_allclose([plain.point, bent.point], 1, atol=1e-7)
    assert few <= many / 2


def test_no_descent_depends_on_the_others_in_its_stack():
    together = descend(STARTS, residuals=residuals)[0]
    alone = [descend(start[None], residuals=residuals)[0] for start in STARTS]
    np.testing.assert_allclose(together.point, [one.point[0] for one in alone], rtol=1e-13)
    assert together.iterations.tolist() == [one.iterations[0] for one in alone]


def test_a_step_that_overshoots_onto_a_wall_does_not_slow_the_later_ones():
    def evaluate(points):
        gap, slope = 1 / (1 - points**2) - 3.2, 2 * points / (1 - points**2) ** 2
        return gauss_newton.Local(gap[:, 0] ** 2 / 2, gap, slope[..., None], np.ones((1, 1, 1)))

    found = gauss_newton.minimise(evaluate, np.array([[0.5]]), (np.zeros(1), np.ones(1)), 1e-4)
    np.testing.assert_allclose(found.point, np.sqrt(1 - 1 / 3.2), 1e-6)
    assert found.iterations[0] < 12
