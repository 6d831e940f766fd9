"""The filter that makes derivatives of noisy, unevenly sampled signals: a chain of trailing means.

With D for d/dt and M for the mean over one stage, M D q is (q(t) - q(t - stage))/stage. A relation
g0 + D g1 + D D g2 = 0 therefore still holds when M M M is applied to all its terms, and nothing is differenced over
less than a stage. The filter forgets all that is older than its window, so it has no start-up error.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bondgraph._numeric.calls import Array

Mask = NDArray[np.bool_]

GAP_STEPS = 3.5  # a step in time of up to this many usual ones is bridged, however short the window
_ROUNDING = 1e-9  # of a stage


class Filter:
    """`stages` trailing means that together span `window` seconds, fed a stretch of samples at a time.

    After each `advance`, whatever is filtered is given once, under its own key, with a column per sample. The filter
    keeps one stage of its past. Values mean nothing until the window is `full`.
    """

    def __init__(self, window: float, stages: int) -> None:
        self.window, self.stages, self.stage = window, stages, window / stages
        self._past: dict[Hashable, Array] = {}
        self._time: Array = np.empty(0)
        self._seen = 0

    def advance(self, time: Array) -> None:
        """Move on to these times."""
        every, count = np.concatenate((self._time, time)), len(time)
        back = time - self.stage
        left = np.searchsorted(every, back + _ROUNDING * self.stage, "right") - 1
        early = left < 0
        np.maximum(left, 0, out=left)
        self.time, self._kept, self._drop = time, len(self._time), int(left[-1])
        self._steps = np.diff(every)
        # On an even grid, slices serve, and often nothing lies between samples.
        even = count > 1 and bool((np.diff(left) == 1).all())
        self._left = slice(left[0], left[-1] + 1) if even else left
        self._into = np.maximum(back - every[self._left], 0.0)
        self._between = bool((self._into > _ROUNDING * self.stage).any())
        if self._between:
            self._right = slice(left[0] + 1, left[-1] + 2) if even else np.minimum(left + 1, len(every) - 1)
            self._share = self._into / np.maximum(every[self._right] - every[self._left], 1e-300)
        self._time = every[self._drop :]

        # Each stage reads back to the sample before its start, so a window reaches a little further than its length.
        self._numbers = np.arange(self._seen, self._seen + count, dtype=float)
        first, self._seen = np.array([time, self._numbers]), self._seen + count
        for stage in range(self.stages):
            first = self._joined(("first", stage), first)[:, self._left]
            if early.any():
                first = np.where(early, -np.inf, first)
        self._first = first
        self.full: Mask = first[0] > -np.inf

    def _joined(self, key: Hashable, values: Array) -> Array:
        past = self._past.get(key)
        joined = values if past is None else np.concatenate((past, values), axis=-1)
        self._past[key] = joined[..., self._drop :].copy()
        return joined

    def _earlier(self, values: Array) -> Array:
        left: Array = values[..., self._left]
        return left + self._share * (values[..., self._right] - left) if self._between else left

    def mean(self, key: Hashable, values: Array) -> Array:
        joined = self._joined(key, values)
        level = joined[..., :1]
        joined = joined - level
        twice = np.zeros(joined.shape)
        np.cumsum(self._steps * (joined[..., 1:] + joined[..., :-1]), axis=-1, out=twice[..., 1:])
        area = twice[..., self._kept :] - twice[..., self._left]
        if self._between:
            area -= self._into * (joined[..., self._left] + self._earlier(joined))
        result: Array = level + area * (0.5 / self.stage)
        return result

    def slope(self, key: Hashable, values: Array) -> Array:
        return (values - self._earlier(self._joined(key, values))) * (1 / self.stage)

    def combine(self, key: Hashable, terms: Sequence[Array]) -> Array:
        """The filtered value of terms[0] + D terms[1] + D D terms[2] + ... Later terms may have fewer rows."""
        total = terms[0]
        for stage in range(1, self.stages + 1):
            total = self.mean((key, stage), total)
            if stage < len(terms):
                term = terms[stage]
                for count in range(stage):
                    term = self.slope((key, stage, count), term)
                total[: len(term)] += term
        return total

    def jets(self, key: Hashable, values: Array, highest: int) -> list[Array]:
        """The filtered values, their first derivatives, and so on."""
        jets = []
        for order in range(highest + 1):
            smoothed = values = self.slope((key, order), values) if order else values
            for stage in range(order, self.stages):
                smoothed = self.mean((key, order, stage), smoothed)
            jets.append(smoothed)
        return jets

    def noise_gains(self, highest: int) -> list[Array]:
        """The standard deviation of each of `jets` for white noise of unit size, at each window's sampling rate."""
        with np.errstate(invalid="ignore"):
            step = np.fmin((self.time - self._first[0]) / (self._numbers - self._first[1]), self.stage)
        return [np.sqrt(step * self.impulse_gain(order)) for order in range(highest + 1)]

    def impulse_gain(self, order: int) -> float:
        """The variance of a filtered derivative, for one independent impulse of unit variance a second."""
        return _energy(self.stages, order) / self.stage ** (2 * order + 1)

    def sees(self, key: Hashable, flagged: Mask, *, since: int = 0) -> Mask:
        """Whether each window holds a flagged sample, and `since` samples before it."""
        latest = self._past.get(key, np.float64(-1.0))
        if flagged.any():
            latest = np.maximum.accumulate(np.where(flagged, self._numbers - since, latest))
            self._past[key] = latest[-1]
        result: Mask = latest >= self._first[1]
        return result

    def spans_gap(self, key: Hashable, longest: float) -> Mask:
        """Whether each window reaches over a step in time that is longer than `longest` and than half a stage."""
        steps = self._steps[self._kept - 1 :] if self._kept else np.concatenate(([0.0], self._steps))
        return self.sees(key, steps > max(longest, self.stage / 2), since=1)


@cache
def _energy(stages: int, order: int) -> float:
    """The integral of the squared impulse response, for stages of length 1."""
    points = 200
    response = np.ones(1)
    for stage in range(stages):
        difference = np.concatenate(([1.0], np.zeros(points - 1), [-1.0]))
        response = np.convolve(response, difference if stage < order else np.full(points, 1 / points))
    return float(points * np.sum(response**2))
