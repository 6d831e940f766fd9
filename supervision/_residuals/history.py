"""Delayed terms on sampled data: the samples that are still on their way along a line, and what leaves it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.filters import GAP_STEPS, Mask
from bondgraph.supervision._residuals.residual import Conveyor, Formula

SLIPS = 3
"""Each delayed row has so many signed errors: that of the line's timing, and those of its rises and its falls."""

_DEVIATIONS = 5.0
_WORST_TIMING = 0.6  # of a sample, by which a jump in the pace may be misplaced
_MOST_SAMPLES = 100_000  # on their way at once, so that memory is bounded while the flow is stopped
_REVERSED = 0.05  # of the length: a line that runs back further holds what no sample has seen
_BRIDGED, _LONGEST_BRIDGED = 0.2, 20  # a gap of up to that share of the transit, and so many usual steps
_MOST_STRETCH = 25.0


class Entering(NamedTuple):
    """Some rows over a stretch, with the standard deviations of their noise, their jumps and their `SLIPS`."""

    rows: list[Array]
    deviations: list[Array | float]
    jumps: list[Array]
    slips: dict[int, Array]


class Leaving(NamedTuple):
    """What leaves a line, a row per source. It lies between sample `left` and the next, `share` of the way on.

    It is not `founded` where the log does not reach back far enough. `spread` is the factor by which its noise
    counts for more, as it is drawn out over more samples. `slopes` are its rates of change with the clock.
    """

    values: Array
    slips: Array
    spread: Array
    founded: Mask
    age: Array
    left: NDArray[np.intp]
    share: Array
    slopes: Array


class History:
    """One line. It takes a log a stretch at a time, and gives the same for stretches of any length."""

    def __init__(self, conveyor: Conveyor, step: float) -> None:
        self._conveyor, self._step = conveyor, step
        self._left: Array | None = None
        self._past: Array | None = None
        self._last = np.zeros(3)  # the pace, the part of the clock that needs no integral, and the clock
        self._was_spoilt = False

    def push(self, entering: Entering, spoilt: Mask) -> Leaving:
        """Samples that are `spoilt` hold a delayed term that is not founded."""
        conveyor, time, count = self._conveyor, entering.rows[0], len(spoilt)
        clocks, behind = self._clocks(time, entering, spoilt)
        sources = [
            np.vstack((entering.rows[k], entering.jumps[k], entering.slips.get(k, np.zeros((SLIPS, count)))))
            for k in conveyor.sources
        ]
        table = np.vstack((*clocks, *sources))
        table = table if self._past is None else np.hstack((self._past, table))
        times, clock, variance, misplaced, gaps, breaks = table[:6]
        carried, now = table[6:].reshape(len(sources), -1, len(times)), np.arange(len(times) - count, len(times))

        def located(position: Array) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
            left = np.clip(np.searchsorted(clock, position, "right") - 1, 0, np.maximum(now - 1, 0))
            right = np.minimum(left + 1, now)
            return left, right, np.clip((position - clock[left]) / np.maximum(clock[right] - clock[left], 1e-300), 0, 1)

        def read(rows: Array, position: Array) -> Array:
            left, right, share = located(position)
            result: Array = rows[..., left] + share * (rows[..., right] - rows[..., left])
            return result

        position = clock[now] - conveyor.length
        left, right, share = located(position)
        width = np.maximum(clock[right] - clock[left], 1e-300)
        doubt = _DEVIATIONS * np.sqrt(variance[now] - variance[left] + 2 * _variance(conveyor.offset, entering))
        doubt += misplaced[now] - misplaced[left] + behind

        founded = (position >= clock[0]) & (doubt < conveyor.length / 2)
        founded &= (now - left < _MOST_SAMPLES) & (gaps[right] == gaps[left]) & (breaks[now] == breaks[left])
        entered = read(times, position)
        founded &= ~self._skips(entered, position, (times[right] - times[left]) / width)
        first = max(
            int(np.searchsorted(clock, clock[-1] - 1.5 * conveyor.length, "right")) - 1,
            len(times) - 2 * _MOST_SAMPLES,
            0,
        )
        self._past = table[:, first:].copy()

        values, slips = read(carried[:, 0], position), read(carried[:, 2:], position)
        slips[:, 0] += (read(carried[:, 0], position + doubt) - read(carried[:, 0], position - doubt)) / 2
        rise, lasted = carried[:, 0][:, right] - carried[:, 0][:, left], times[right] - times[left]
        jump = np.where(lasted > GAP_STEPS * self._step, rise, carried[:, 1][:, right])
        slips[:, 1] += np.maximum(jump, 0)
        slips[:, 2] += np.minimum(jump, 0)
        stretch = width / np.maximum(clock[now] - clock[np.maximum(now - 1, 0)], width / _MOST_STRETCH / 2)
        for slip, k in zip(slips, conveyor.sources):  # a sample that lingers at the outlet does not average out
            slip[1] += _DEVIATIONS * entering.deviations[k] * (stretch > _MOST_STRETCH)
        slopes = np.where(founded, rise / width, 0.0)
        spread, age = np.sqrt(np.clip(stretch, 1, _MOST_STRETCH)), time - entered
        # What is not founded is masked. The latest sample stands in, so that it is the same for any stretch.
        values = np.where(founded, values, carried[:, 0][:, now])
        return Leaving(values, slips * founded, np.where(founded, spread, 1.0), founded, age, left, share, slopes)

    def _skips(self, entered: Array, position: Array, slowness: Array) -> Mask:
        """Where a stop of the flow passes the outlet between two samples, so that none shows what went on during it."""
        table = np.array([entered, position, slowness])
        table = np.hstack((table[:, :1] if self._left is None else self._left, table))
        self._left, (passed, moved, _) = table[:, -1:].copy(), np.diff(table)
        result: Mask = passed > 1.5 * moved * np.maximum(table[2, 1:], table[2, :-1]) + self._step / 2
        return result

    def _clocks(self, time: Array, entering: Entering, spoilt: Mask) -> tuple[list[Array], Array]:
        """Running totals: the time, the clock, its variance, its error from jumps, the gaps, and the breaks.

        A gap spoils what entered during it. A break, which is also a gap in a varying pace, spoils all in the line.
        The clock is the highest so far. With them comes how far noise or a reverse flow has set it back.
        """
        conveyor, rows = self._conveyor, entering.rows
        pace, offset = conveyor.pace(rows), conveyor.offset(rows)
        spoilt = spoilt | ~np.isfinite(pace + offset)
        pace, offset = np.where(spoilt, 0.0, [pace, offset])
        if self._past is None:
            self._last[:2] = pace[0], offset[0]
        before = np.array([time[0], 0, 0, 0, 0, 0]) if self._past is None else self._past[:6, -1]
        step = np.diff(time, prepend=before[0])
        earlier = np.concatenate((self._last[:1], pace[:-1]))
        gained = step * (pace + earlier) / 2
        clock = np.cumsum(np.concatenate((self._last[2:], gained + np.diff(offset, prepend=self._last[1]))))[1:]
        self._last = np.array([pace[-1], offset[-1], clock[-1]])
        highest = np.maximum.accumulate(np.maximum(clock, before[1]))
        behind = highest - clock

        moves = [{k: -entering.jumps[k]} for k in conveyor.pace.uses if k]
        jumps = np.nan_to_num(np.abs(conveyor.pace.changes(rows, moves)[1])).sum(axis=0)
        long = step > GAP_STEPS * self._step
        jumps = np.where(long, np.abs(pace - earlier), jumps)
        gaps = (step > _LONGEST_BRIDGED * self._step) | (long & (np.abs(gained) > _BRIDGED * conveyor.length))
        spoilt |= behind > _REVERSED * conveyor.length
        breaks, self._was_spoilt = spoilt | np.concatenate(([self._was_spoilt], spoilt[:-1])), bool(spoilt[-1])
        breaks |= gaps & bool(conveyor.pace.uses or conveyor.offset.uses)
        gains = [_variance(conveyor.pace, entering) * step**2, _WORST_TIMING * jumps * step, gaps, breaks]
        return [time, highest, *np.cumsum(np.hstack((before[2:, None], gains)), axis=1)[:, 1:]], behind


def _variance(formula: Formula, entering: Entering) -> Array:
    changes = formula.changes(entering.rows, [{k: entering.deviations[k]} for k in formula.uses if k])[1]
    result: Array = np.nan_to_num(changes**2, posinf=0.0).sum(axis=0)
    return result


def carried_back(
    conveyor: Conveyor, leaving: Leaving, rows: Sequence[Array], steps: dict[int, float], slopes: dict[int, Array]
) -> None:
    """Add to the `slopes` of some sums in each row, by position, those that pass through the line.

    They are those through what entered, and those through its timing. `leaving` is from one push of a whole log.
    """
    time, rows = rows[0], rows[: conveyor.rows[0]]
    right = np.minimum(leaving.left + 1, len(time) - 1)

    def at_entry(slope: Array) -> Array:
        result = np.zeros(slope.shape)
        np.add.at(result.T, leaving.left, (slope * (1 - leaving.share)).T)
        np.add.at(result.T, right, (slope * leaving.share).T)
        return result

    by_position = np.sum([slopes[row] * slope for row, slope in zip(conveyor.rows, leaving.slopes)], axis=0)
    by_clock = by_position - at_entry(by_position)
    by_gain = np.cumsum(by_clock[:, ::-1], axis=1)[:, ::-1] * np.diff(time, prepend=time[0]) / 2
    by_pace = by_gain + np.pad(by_gain[:, 1:], ((0, 0), (0, 1)))
    for formula, slope in ((conveyor.offset, by_clock), (conveyor.pace, by_pace)):
        used = [k for k in formula.uses if k in slopes]
        for k, change in zip(used, formula.changes(rows, [{k: steps[k]} for k in used])[1]):
            slopes[k] = slopes[k] + slope * np.nan_to_num(change / steps[k], posinf=0.0, neginf=0.0)
    for row, source in zip(conveyor.rows, conveyor.sources):
        if source in slopes:
            slopes[source] = slopes[source] + at_entry(slopes[row] * leaving.founded)
