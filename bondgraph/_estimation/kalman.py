"""The two steps of a continuous-discrete extended Kalman filter, in square-root form.

    dx = ode(t, x, z, p) dt + diffusion dW,    y = output(t, x, z, p) + noise

The covariance is kept as a factor, and changed by orthogonal transformations alone (Morf and Kailath, 1975). It
therefore stays symmetric and positive, also where it is singular or the states differ in size by many decades.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_triangular

from bondgraph._errors import SolverError
from bondgraph._estimation.dynamics import PIECES, Dynamics
from bondgraph._numeric.calls import Array, Point


class Belief(NamedTuple):
    """The estimate `point.x`, whose covariance is root @ root.T. `root` has a row per state."""

    point: Point
    root: Array


class Innovation(NamedTuple):
    """Measured less predicted outputs, and the standard deviation of each; both NaN where nothing was measured.

    While the model holds, `score` follows a chi-squared law with one degree of freedom per value measured.
    """

    values: Array
    deviations: Array
    score: float


class Transition(NamedTuple):
    """One interval: where it ends, d(end)/d(start), and a square factor of the covariance that noise adds."""

    end: Point
    matrix: Array
    root: Array


def predict(dynamics: Dynamics, belief: Belief, time: float, held: Array, diffusion: Array) -> Belief:
    """The belief at a later `time`, with p at `held` until then.

    `diffusion` has a row per state and a column per source of noise, in the state's unit per root of a second.
    """
    start = Point(belief.point.t, belief.point.x, belief.point.z, np.ascontiguousarray(held, float))
    return carried(belief.root, transition(dynamics, start, time, diffusion))


def carried(root: Array, step: Transition) -> Belief:
    """The belief at the end of an interval, from the covariance factor at its start."""
    return Belief(step.end, _triangle(np.hstack((step.matrix @ root, step.root))))


def transition(dynamics: Dynamics, start: Point, time: float, diffusion: Array) -> Transition:
    sizes, span = dynamics.sizes, time - start.t
    matrix, covariance = np.eye(len(sizes)), np.zeros((len(sizes), len(sizes)))
    if span < 0:
        raise ValueError(f"A filter cannot go back from {start.t} s to {time} s.")
    if span == 0:
        return Transition(dynamics.settled(start), matrix, covariance)
    *middles, end = dynamics.advance(start, span)
    end.t, scaled = time, diffusion / sizes[:, None]
    with np.errstate(all="ignore"):
        for middle in middles:
            rates = dynamics.slopes(middle).rates * sizes / sizes[:, None]
            step, added = _discretised(rates, scaled @ scaled.T, span / PIECES)
            matrix, covariance = step @ matrix, step @ covariance @ step.T + added
    if not (np.isfinite(matrix).all() and np.isfinite(covariance).all()):
        raise SolverError(f"Between t = {start.t:.6g} s and {time:.6g} s the uncertainty overflows.", time=start.t)
    return Transition(end, matrix * sizes[:, None] / sizes, sizes[:, None] * _factor(covariance))


def update(
    dynamics: Dynamics, belief: Belief, measured: Array, noise: Array, held: Array | None = None
) -> tuple[Belief, Innovation]:
    """The belief once the outputs have been `measured`, with NaN for those that were not.

    `noise` holds their standard deviations, which must be above 0. `held` is p at this instant, if it has changed.
    """
    point = belief.point
    if held is not None:
        point = Point(point.t, point.x, point.z, np.ascontiguousarray(held, float))
    point = dynamics.settled(point)
    seen = np.flatnonzero(np.isfinite(measured))
    values, deviations = np.full((2, len(measured)), np.nan)
    if not (count := len(seen)):
        return Belief(point, belief.root), Innovation(values, deviations, 0.0)
    values[seen] = measured[seen] - dynamics.outputs(point)[seen]
    if not np.isfinite(values[seen]).all():
        raise SolverError(f"At t = {point.t:.6g} s an output of the model is not finite.", time=point.t)
    before = np.zeros((count + len(point.x), count + belief.root.shape[1]))
    before[:count, :count] = np.diag(noise[seen])
    before[:count, count:] = dynamics.slopes(point).outputs[seen] @ belief.root
    before[count:, count:] = belief.root
    after = _triangle(before)
    deviations[seen] = np.linalg.norm(after[:count], axis=1)
    whitened = solve_triangular(after[:count, :count], values[seen], lower=True, check_finite=False)
    moved = dynamics.settled(Point(point.t, point.x + after[count:, :count] @ whitened, point.z, point.p))
    return Belief(moved, after[count:, count:]), Innovation(values, deviations, float(whitened @ whitened))


def _triangle(wide: Array) -> Array:
    """The square lower triangle L with L @ L.T = wide @ wide.T."""
    upper = np.asarray(np.linalg.qr(wide.T, mode="r"))
    square = np.zeros((len(wide), len(wide)))
    square[:, : len(upper)] = upper.T
    return square


def _factor(covariance: Array) -> Array:
    """A factor of a covariance that may be singular. It is taken of the correlations, so no small variance is lost."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisors = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariance / divisors / divisors[:, None])
    root: Array = deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    return root


def _discretised(rates: Array, intensity: Array, span: float) -> tuple[Array, Array]:
    """The transition matrix and the noise covariance of a linear model (Van Loan, 1978).

    His exponential runs the model backwards and overflows if that is stiff, so it is taken of a short step and doubled.
    """
    n, size = len(rates), np.abs(intensity).max(initial=0.0) or 1.0
    doublings = max(math.ceil(math.log2(np.abs(rates).sum(axis=1).max() * span + 1e-300)), 0)
    short = span / 2**doublings
    whole = np.zeros((2 * n, 2 * n))
    whole[:n, :n], whole[:n, n:], whole[n:, n:] = -rates * short, intensity / size, rates.T * short
    exponential = expm(whole)
    matrix = exponential[n:, n:].T
    covariance = matrix @ exponential[:n, n:] * (size * short)
    for _ in range(doublings):
        matrix, covariance = matrix @ matrix, covariance + matrix @ covariance @ matrix.T
    return matrix, (covariance + covariance.T) / 2
