"""One ARR of a monitor: its threshold, its cumulative sums and its alarms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.feed import Feed, Stretch
from bondgraph.supervision._residuals.filters import Mask
from bondgraph.supervision._residuals.noise import Noise
from bondgraph.supervision._residuals.residual import Residual
from bondgraph.supervision._residuals.trace import Errors, Trace

_REFERENCE = 0.5  # standard deviations that a residual must exceed for its cumulative sum to grow
_CEILING = 1.25  # of the alarm level, so that a sum falls again soon after a fault has ended


class Limits(NamedTuple):
    """A healthy residual, filtered over `window`, stays within `threshold` of `offset`.

    `lasting_error` is the part of the `model_error` that stays for several windows.
    `offset_doubt` is the standard deviation of the offset, as a share of that of the residual's noise. `skew` is 1 if
    a command may be logged one sample out of step with its effect, and 0 if the healthy logs show that it is not.
    `lag` is how far back its delayed terms usually reach.
    """

    window: float
    step: float
    offset: float = 0.0
    model_error: float = 0.0
    lasting_error: float = 0.0
    deviations: float = 5.5
    offset_doubt: float = 0.0
    skew: float = 1.0
    lag: float = 0.0

    def allowance(self, errors: Errors, deviations: float) -> Array:
        """All but the model error and the white noise, with chance errors taken at so many standard deviations."""
        timing = np.minimum(errors.timing, deviations * errors.scatter)
        result: Array = deviations * errors.drift + errors.doubt + timing
        return result + errors.skew if self.skew else result

    def threshold(self, errors: Errors) -> Array:
        return self.model_error + self.deviations * errors.noise + self.allowance(errors, self.deviations)


class Sizing(NamedTuple):
    """An ARR with fault modes in it, and the limits of its healthy value."""

    residual: Residual
    limits: Limits


class Check(NamedTuple):
    """`variants` are the residual with each uncertain value at its bound. `faults` can move it, in some mode.

    The junction ARRs `detect`. The others are combinations of them, so are heard only after a detection, or while
    one of those cannot be judged.
    """

    residual: Residual
    variants: tuple[Residual, ...]
    limits: Limits
    faults: frozenset[str]
    detects: bool
    sizing: Sizing


class Feeds:
    """The feeds of a residual and of its variants."""

    def __init__(self, residuals: Sequence[Residual], step: float, noise: Mapping[str, Noise]) -> None:
        self._feeds = [Feed(each, step, noise, jumps=not k) for k, each in enumerate(residuals)]

    def push(self, time: Array, values: Mapping[str, Array]) -> list[Stretch]:
        """A stretch for each; none if no sample has all the signals."""
        if not (first := self._feeds[0].push(time, values)):
            return []
        if len(self._feeds) > 1:
            time, values = time[first.present], {name: each[first.present] for name, each in values.items()}
        return [first, *filter(None, (feed.push(time, values) for feed in self._feeds[1:]))]


class Traces:
    """The trace of a residual, in whose doubt is counted how far each variant lies from it."""

    def __init__(self, residuals: Sequence[Residual], limits: Limits, noise: Mapping[str, Noise]) -> None:
        self.own, *self._variants = (Trace(each, limits.window, limits.step, noise) for each in residuals)

    def judged(self, stretches: Sequence[Stretch]) -> tuple[Array, Errors]:
        values, errors = self.own.judged(stretches[0])
        for trace, stretch in zip(self._variants, stretches[1:]):
            apart = np.abs(trace.values(stretch) - values)
            errors = errors._replace(doubt=errors.doubt + np.where(np.isnan(apart), np.inf, apart))
        return values, errors


class Watch:
    """A check at work on a log, which it takes a stretch at a time."""

    def __init__(self, check: Check, noise: Mapping[str, Noise], *, cusum: bool = False) -> None:
        residuals, self._limits = [check.residual, *check.variants], check.limits
        self._feeds, self._traces = Feeds(residuals, check.limits.step, noise), Traces(residuals, check.limits, noise)
        self._sums = [0.0, 0.0] if cusum and not check.residual.relation._switch else []

    def push(self, time: Array, values: Mapping[str, Array]) -> tuple[Array, Array, Mask]:
        """The residual less its healthy mean and its threshold, both NaN where it cannot be judged, and its alarms."""
        table, alarms, limits = np.full((2, len(time)), np.nan), np.zeros(len(time), bool), self._limits
        if stretches := self._feeds.push(time, values):
            filtered, errors = self._traces.judged(stretches)
            filtered, threshold, present = filtered - limits.offset, limits.threshold(errors), stretches[0].present
            judged = np.isfinite(filtered + threshold)
            table[:, present] = np.where(judged, [filtered, threshold], np.nan)
            alarms = np.abs(table[0]) > table[1]
            if self._sums and judged.any():
                rows = np.flatnonzero(present)[judged]
                alarms[rows] |= self._summed(table[:, rows], errors.noise[judged], stretches[0].step[judged])
        return table[0], table[1], alarms

    def _summed(self, table: Array, noise: Array, step: Array) -> Mask:
        """Page's (1954) test on each side. A window counts as one independent sample."""
        limits, (values, threshold) = self._limits, table
        slack = threshold - (limits.deviations - _REFERENCE - 3 * limits.offset_doubt) * noise
        slack -= limits.model_error - limits.lasting_error
        weight = step / limits.window / np.maximum(noise, limits.model_error / limits.deviations)
        level, alarms = limits.deviations**2 / (4 * _REFERENCE), np.zeros(len(values), bool)
        ceiling = _CEILING * level
        for side, sign in enumerate((1, -1)):
            gains = ((sign * values - slack) * weight).tolist()
            sums = list(
                accumulate(gains, lambda total, gain: min(max(total + gain, 0.0), ceiling), initial=self._sums[side])
            )
            self._sums[side] = sums[-1]
            alarms |= np.array(sums[1:]) > level
        return alarms
