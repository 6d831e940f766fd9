"""Weighted least squares from one start, and the judgement of whether it converged."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from bondgraph._analysis.misfit import Misfit
from bondgraph._analysis.sensitivity import AUTOMATIC
from bondgraph._analysis.uncertainty import Information, correlation_length
from bondgraph._errors import Error
from bondgraph._numeric.calls import Array
from bondgraph._numeric.interrupts import stop_if_interrupted

CONVERGED = "converged"
_FINEST = 1e-4  # of a sensor's swing: the least noise assumed, so that an exact column does not take all the weight
_ROUNDS = 6
_LEFT_TO_GAIN = 0.1  # of chi-square: less is a step of under a third of a standard error


class Outcome(NamedTuple):
    """Where a descent ended. The `score` is minus twice the log-likelihood, but for a constant."""

    places: Array
    gaps: Array
    score: float
    status: str
    information: Information
    weights: Array
    method: str


class Descent:
    """A sensor's weight is one over its `noise`. Where that is not given, it is estimated along with the fit."""

    def __init__(self, misfit: Misfit, noise: Mapping[int, float], iterations: int) -> None:
        self._misfit, self._iterations = misfit, iterations
        channels = range(len(misfit.outputs))
        self._counts = np.maximum(np.bincount(misfit.channels, minlength=len(channels)), 1)
        self.given = np.array([noise.get(each, np.nan) for each in channels])
        readings = [misfit.readings[misfit.channels == each] for each in channels]
        self.swings = np.array(
            [max(each.std(), 1e-3 * np.abs(each).max()) or 1.0 if len(each) else 1.0 for each in readings]
        )

    def rmse(self, gaps: Array) -> Array:
        return np.sqrt(np.bincount(self._misfit.channels, gaps**2, len(self._counts)) / self._counts)

    def lengths(self, gaps: Array) -> Array:
        """For each gap, how many successive ones of its sensor and log count as one."""
        misfit, lengths = self._misfit, np.ones(len(gaps))
        series = misfit.logs * len(self._counts) + misfit.channels
        for number in np.unique(series):
            lengths[series == number] = correlation_length(gaps[series == number])
        return lengths

    def from_start(self, places: Array) -> Outcome:
        """It raises if the model cannot be run at the start."""
        misfit = self._misfit
        noise, left = np.where(np.isnan(self.given), self.swings, self.given), self._iterations
        for _ in range(_ROUNDS):
            weights = 1 / noise[misfit.channels]
            places, gaps, information, used = self._minimise(places, weights, left)
            change, noise, left = self._noise(gaps) / noise, self._noise(gaps), left - used
            change = change[np.unique(misfit.channels)]
            if left <= 0 or change.max() < 1.05 * change.min():
                break
        score = self._counts @ (2 * np.log(noise) + (self.rmse(gaps) / noise) ** 2)
        gain = self._gain(places, gaps, information, weights)
        if left <= 0 and gain > _LEFT_TO_GAIN / 100:
            status = f"not converged: it was still improving after {self._iterations} iteration(s)"
        elif gain < _LEFT_TO_GAIN * max(1.0, min(len(gaps) / 100, self.lengths(gaps).mean())):
            # Correlated residuals excuse a larger gain, but never one of more than a thousandth of the whole.
            status = CONVERGED
        else:
            status = "not converged: it stalled where the slopes promise a better fit, at a jump or a failing run"
        return Outcome(places, gaps, float(score), status, information, weights, misfit.method)

    def _noise(self, gaps: Array) -> Array:
        return np.where(np.isnan(self.given), np.maximum(self.rmse(gaps), _FINEST * self.swings), self.given)

    def _minimise(self, start: Array, weights: Array, limit: int) -> tuple[Array, Array, Information, int]:
        """The trust-region reflective method (Branch, Coleman and Li, 1999), in steps from the start."""
        misfit, (low, high) = self._misfit, self._misfit.bounds
        margin = np.minimum(1e-3, (high - low) / 100)
        start = np.clip(start, low + margin, high - margin)
        latest: list[Information] = []

        def residuals(step: Array) -> Array:
            try:
                return np.append(weights * misfit.gaps(start + step), np.zeros(len(step)))
            except Error:
                if not step.any():
                    raise
                return np.full(len(weights) + len(step), np.inf)

        def slopes(step: Array) -> Array:
            stop_if_interrupted()
            weighted = weights[:, None] * misfit.slopes(start + step)
            latest[:] = [Information(weighted, weights * misfit.readings, 1e-5 if misfit.method == AUTOMATIC else 2e-4)]
            return latest[0].steadied()

        # A gain of 1e-4 in chi-square is a hundredth of a standard error.
        enough = float(np.clip(1e-4 / len(weights), 1e-8, 1e-6))
        bounds = (low - start, high - start)
        found = least_squares(
            residuals, 0 * start, slopes, bounds, ftol=enough, xtol=1e-8, gtol=1e-12, max_nfev=limit + 1
        )
        return start + found.x, found.fun[: len(weights)] / weights, latest[0], found.nfev - 1

    def _gain(self, places: Array, gaps: Array, information: Information, weights: Array) -> float:
        """By how much chi-square would still fall in a Gauss-Newton step within the bounds."""
        misfit, slopes = self._misfit, information.steadied()
        residuals = np.append(weights * gaps, np.zeros(len(places)))
        low, high = np.maximum(misfit.bounds[0] - places, -0.1), np.minimum(misfit.bounds[1] - places, 0.1)
        after = residuals + slopes @ lsq_linear(slopes, -residuals, (low, high), method="bvls").x
        noise = np.maximum(self.rmse(gaps), _FINEST * self.swings)[misfit.channels]
        return float((residuals @ residuals - after @ after) / np.mean((weights * noise) ** 2))
