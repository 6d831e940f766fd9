"""The Kalman filter step, against closed forms and the textbook recursion."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bondgraph as bg
from bondgraph._estimation.dynamics import Dynamics
from bondgraph._estimation.kalman import Belief, predict, update
from bondgraph._numeric.calls import Point

NONE = np.zeros(0)


def model(equations, sizes, implicit=0):
    t, x, z, p = ca.SX.sym("t"), ca.SX.sym("x", len(sizes)), ca.SX.sym("z", implicit), ca.SX.sym("p")
    return Dynamics(ca.Function("model", [t, x, z, p], [ca.SX(each) for each in equations(x, z, p)]), np.array(sizes))


def belief(mean, deviations, implicit=NONE):
    return Belief(Point(0.0, np.array(mean, float), implicit, np.zeros(1)), np.diag(np.array(deviations, float)))


@pytest.mark.parametrize("units", [[1.0, 1.0], [1e-9, 1e9]])
def test_linear_filter_is_the_textbook_recursion_with_uneven_and_missing_samples(units):
    A, G, S = np.array([[0.0, 1.0], [-4.0, -0.3]]), np.array([[0.0], [0.5]]), np.diag(units)
    noise, random = np.array([0.1, 0.3]), np.random.default_rng(0)
    dynamics = model(lambda x, z, p: (S @ (A @ (x / units) + ca.vertcat(0, p)), z, x / units), units)
    now, mean, covariance = belief([units[0], 0], units), np.array([1.0, 0.0]), np.eye(2)

    def moments(t, both, force):
        spread = both[2:].reshape(2, 2)
        return [*(A @ both[:2] + [0, force]), *(A @ spread + spread @ A.T + G @ G.T).ravel()]

    for k in range(12):
        span, force, measured = random.uniform(0.05, 2), random.normal(), random.normal(size=2)
        measured[[k % 3 == 0, k % 4 == 0]] = np.nan
        both = solve_ivp(moments, (0, span), [*mean, *covariance.ravel()], args=[force], rtol=1e-11, atol=1e-13).y
        mean, covariance, seen = both[:2, -1], both[2:, -1].reshape(2, 2), ~np.isnan(measured)
        expected = (covariance + np.diag(noise**2))[np.ix_(seen, seen)]
        gain, surprise = covariance[:, seen] @ np.linalg.inv(expected), (measured - mean)[seen]
        mean, covariance = mean + gain @ surprise, covariance - gain @ covariance[seen]

        now = predict(dynamics, now, now.point.t + span, np.array([force]), S @ G)
        now, innovation = update(dynamics, now, measured, noise)
        np.testing.assert_allclose(now.point.x / units, mean, atol=1e-6)
        np.testing.assert_allclose(now.root @ now.root.T / np.outer(units, units), covariance, atol=1e-9)
        np.testing.assert_allclose(innovation.deviations[seen] ** 2, np.diag(expected), rtol=1e-7)
        assert innovation.score == pytest.approx(surprise @ np.linalg.solve(expected, surprise), rel=1e-5)
        assert np.isnan(innovation.values[~seen]).all()


def test_stiff_state_reaches_its_stationary_variance_beside_a_random_walk():
    dynamics = model(lambda x, z, p: (ca.vertcat(-1e6 * x[0], 0), z, x), [1, 1])
    root = predict(dynamics, belief([1, 1], [1, 0]), 100.0, np.zeros(1), np.diag([2.0, 3.0])).root
    np.testing.assert_allclose(root @ root.T, np.diag([4 / 2e6, 900]), rtol=1e-7, atol=1e-15)


def test_very_exact_measurement_leaves_a_positive_variance():
    dynamics = model(lambda x, z, p: (0 * x, z, x), [1])
    now = belief([0], [1e5])
    for _ in range(4):
        now, _ = update(dynamics, now, np.ones(1), np.array([1e-5]))
    assert abs(now.root[0, 0]) == pytest.approx(1e-5 / 2, rel=1e-4)


def test_implicit_unknown_is_solved_along():
    """z = x^2 is hidden in a cubic, so x = 1/(1 + t) and its sensitivity to the start is x^2."""
    dynamics = model(lambda x, z, p: (-z, z**3 + z - x**6 - x**2, z), [1], implicit=1)
    now = predict(dynamics, belief([1], [0.1], np.zeros(1)), 0.5, np.zeros(1), np.zeros((1, 0)))
    assert (now.point.x[0], abs(now.root[0, 0])) == pytest.approx((1 / 1.5, 0.1 / 1.5**2), rel=1e-3)
    _, innovation = update(dynamics, now, np.array([0.5]), np.array([1e-6]))
    assert (innovation.values[0], innovation.deviations[0]) == pytest.approx((0.5 - 1 / 1.5**2, 0.2 / 1.5**3), rel=1e-3)


def test_model_that_blows_up_raises():
    dynamics = model(lambda x, z, p: (x**2, z, x), [1])
    with pytest.raises(bg.SolverError, match="cannot be integrated"):
        predict(dynamics, belief([1], [1]), 2.0, np.zeros(1), np.zeros((1, 0)))
