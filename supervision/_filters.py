"""The filter that makes derivatives of noisy, unevenly sampled signals: a chain of trailing means.

With D for d/dt and M for the mean over one stage, M D q is (q(t) - q(t - stage))/stage. A relation
g0 + D g1 + D D g2 = 0 therefore still holds when M M M is applied to all its terms, and nothing is differenced over
less than a stage. The filter forgets all that is older than its window, so it has no start-up error.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bondgraph._numeric.calls import Array

Mask = NDArray[np.bool_]


class Filter:
    """`stages` trailing means that together span `window` seconds. Values in the first window mean nothing."""

    def __init__(self, time: Array, window: float, stages: int) -> None:
        self._time, self._stages, self._stage = time, stages, window / stages
        self.window, self._steps = window, np.diff(time)
        back = np.maximum(time - self._stage, time[0])
        self._left = np.minimum(np.searchsorted(time, back + 1e-9 * self._stage, "right") - 1, len(time) - 2)
        self._into = back - time[self._left]
        self._share = self._into / self._steps[self._left]
        # Each stage reads back to the sample before its start, so a window reaches a little further than its length.
        self._first = np.arange(len(time))
        self.full: Mask = np.ones(len(time), bool)
        for _ in range(stages):
            self.full &= time[self._first] - self._stage >= time[0] - 1e-9 * self._stage
            self._first = self._left[self._first]

    def mean(self, values: Array) -> Array:
        level = values[0]
        values = values - level
        area = np.concatenate(([0.0], np.cumsum(self._steps * (values[1:] + values[:-1]) / 2)))
        earlier = area[self._left] + self._into * (values[self._left] + self._earlier(values)) / 2
        result: Array = level + (area - earlier) / self._stage
        return result

    def slope(self, values: Array) -> Array:
        return (values - self._earlier(values)) / self._stage

    def _earlier(self, values: Array) -> Array:
        result: Array = values[self._left] + self._share * (values[self._left + 1] - values[self._left])
        return result

    def combine(self, terms: Sequence[Array]) -> Array:
        """The filtered value of terms[0] + D terms[1] + D D terms[2] + ..."""
        total = np.zeros(len(self._time))
        for order, term in enumerate(terms):
            total += self.derivative(term, order)
        return total

    def derivative(self, values: Array, order: int) -> Array:
        for stage in range(self._stages):
            values = self.slope(values) if stage < order else self.mean(values)
        return values

    def noise_gain(self, order: int) -> Array:
        """The standard deviation of `derivative` for white noise of unit size, at the sampling rate in each window."""
        count = np.maximum(np.arange(len(self._time)) - self._first, 1)
        step = np.minimum((self._time - self._time[self._first]) / count, self._stage)
        result: Array = np.sqrt(_energy(self._stages, order) * step / self._stage) / self._stage**order
        return result

    def sees(self, flagged: Mask) -> Mask:
        """Whether each window holds a flagged sample."""
        count = np.concatenate(([0], np.cumsum(flagged)))
        result: Mask = count[1:] > count[self._first]
        return result

    def spans_gap(self, longest: float) -> Mask:
        """Whether each window reaches over a step in time that is longer than `longest` and than half a stage."""
        count = np.concatenate(([0], np.cumsum(self._steps > max(longest, self._stage / 2))))
        result: Mask = count > count[self._first]
        return result


@cache
def _energy(stages: int, order: int) -> float:
    """The integral of the squared impulse response, for stages of length 1."""
    points = 200
    response = np.ones(1)
    for stage in range(stages):
        difference = np.concatenate(([1.0], np.zeros(points - 1), [-1.0]))
        response = np.convolve(response, difference if stage < order else np.full(points, 1 / points))
    return float(points * np.sum(response**2))
