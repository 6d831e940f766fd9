"""The memory of a delay: its input as pieces of polynomial against its clock.

A jump in the input falls between two pieces, so it arrives as an exact jump. Pieces that have left are dropped, and
neighbours that one polynomial can cover are merged, so the memory follows the contents and not the length of the run.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from bondgraph._graph.structure import TIME
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.program import PIECE_DEGREE, Program
from bondgraph._simulation.crossings import FRACTIONS

FEWEST_SAMPLES = 16
_NEGLIGIBLE = 1e-7  # of the delay's length: a piece this short is kept as a straight line, however it bends
_ROUNDING = 1e-12  # of the delay's length: a piece with no more than this left has gone
_UNSEEN = 1e-9  # of the delay's length: a piece this short is not kept, or a valve that seeps would fill the memory
_STRAIGHT = 1e-3  # of the tolerance: how near to a line a signal must be to count as one
_NOISE_SIZE = 1e-2
_DEGREES = np.arange(PIECE_DEGREE + 1.0)
_NODES = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2

# A Chebyshev series times these gives its value and its slope at the low end of its range, and at the high end.
_HIGH = np.array([np.ones_like(_DEGREES), _DEGREES**2])
_LOW = _HIGH * (-1) ** _DEGREES * [[1], [-1]]


def _basis(places: Array) -> Array:
    angles: Array = np.arccos(np.minimum(np.maximum(places, -1.0), 1.0))[:, None] * _DEGREES
    return np.cos(angles)


# Where the samples of a stretch lie while the clock runs evenly, as it mostly does.
_EVEN = 2 * FRACTIONS - 1
_EVEN_BASIS = _basis(_EVEN)
_EVEN_INVERSE = np.linalg.pinv(_EVEN_BASIS)
_NODE_BASIS = _basis(2 * _NODES - 1)


class Piece(NamedTuple):
    """A Chebyshev series over middle +- half, which is used up to `end` and is good to `error`.

    One that is a straight line has its value in the middle and its slope as `line`, in plain numbers.
    """

    coefficients: Array
    middle: float
    half: float
    end: float
    error: float = 0.0
    line: tuple[float, float] | None = None

    def at_nodes(self, start: float) -> Array:
        """Its values at the nodes of the range from `start` to its end."""
        if abs(start + self.half - self.middle) + abs(self.end - self.half - self.middle) <= 1e-12 * self.half:
            return _NODE_BASIS @ self.coefficients
        return _basis((start - self.middle + (self.end - start) * _NODES) / self.half) @ self.coefficients


def _line(low: float, high: float, first: float, last: float, error: float = 0.0) -> Piece:
    coefficients, level, half = np.zeros(PIECE_DEGREE + 1), (first + last) / 2, (high - low) / 2
    coefficients[0], coefficients[1] = level, (last - first) / 2
    return Piece(coefficients, (low + high) / 2, half, high, error, (level, (last - first) / (high - low)))


def _fit(clock: Array, signal: Array, end: float) -> Piece:
    low, high = float(clock.min()), float(clock.max())
    middle, half = (low + high) / 2, (high - low) / 2
    places, change = (clock - middle) / half, signal - signal[0]
    if len(places) == len(_EVEN) and np.abs(places - _EVEN).max() < 1e-10:
        basis, coefficients = _EVEN_BASIS, _EVEN_INVERSE @ change
    else:
        basis = _basis(places)
        coefficients = np.asarray(np.linalg.lstsq(basis, change, rcond=1e-9)[0], np.float64)
    error = float(np.abs(basis @ coefficients - change).max())
    coefficients[0] += signal[0]
    return Piece(coefficients, middle, half, end, error)


def _straight(clock: Array, signal: Array, last: int, tolerance: float) -> Piece | None:
    """The line from the first sample to number `last`, if all of them lie on it."""
    low, high, first, final = clock.item(0), clock.item(last), signal.item(0), signal.item(last)
    slope, k = (final - first) / (high - low), last // 2
    if not abs(first + slope * (clock.item(k) - low) - signal.item(k)) <= tolerance:
        return None
    error = float(np.abs(signal - first - slope * (clock - low)).max())
    return _line(low, high, first, final, error) if error <= tolerance else None


def _merged(first: Piece, start: float, second: Piece, tolerance: float) -> Piece | None:
    """One piece for both, if there is one. The first is used from `start`."""
    middle, half, error = (start + second.end) / 2, (second.end - start) / 2, max(first.error, second.error)
    if first.line and second.line:
        low, left = (first.line[0] + first.line[1] * (each - first.middle) for each in (start, first.end))
        right, high = (second.line[0] + second.line[1] * (each - second.middle) for each in (first.end, second.end))
        joint = low + (high - low) * (first.end - start) / (2 * half)
        if (off := error + max(abs(joint - left), abs(joint - right))) <= _STRAIGHT * tolerance:
            return _line(start, second.end, low, high, off)
    if abs(first.middle + first.half - (second.middle - second.half)) <= 1e-9 * half:
        # Most pairs that cannot be merged meet in a jump or a corner, which is cheap to see.
        value, slope = (_HIGH @ first.coefficients).tolist()
        next_value, next_slope = (_LOW @ second.coefficients).tolist()
        corner = abs(slope / first.half - next_slope / second.half) * min(first.half, second.half)
        if abs(value - next_value) > 2 * tolerance or corner > 2 * PIECE_DEGREE**2 * tolerance:
            return None
    joint = (first.end - start) / half
    basis = _basis(np.concatenate((joint * _NODES - 1, (2 - joint) * _NODES + (joint - 1))))
    signal = np.concatenate((first.at_nodes(start), second.at_nodes(first.end)))
    change = signal - signal[0]
    coefficients = dposv(basis.T @ basis, change @ basis)[1]
    error += float(np.abs(basis @ coefficients - change).max())
    coefficients[0] += signal[0]
    return Piece(coefficients, middle, half, second.end, error) if error <= tolerance else None


class History:
    def __init__(self, program: Program, number: int) -> None:
        delay = program.structure.delays[number]
        self._slots = program.piece_slots(number)
        pace = program.structure.rates.get(delay.clock)
        self._clock = None if delay.clock == TIME else program.reader([delay.clock, *([] if pace is None else [pace])])
        self._size, self._refusals = 0.0, 0
        self._length = 1.0
        self._last_start = 0.0
        self._loaded: Piece | None = None
        self.pieces: deque[Piece] = deque()

    def begin(
        self, point: Point, initial: float, slope: float, length: float, layers: Iterable[Iterable[float]] = ()
    ) -> None:
        """Fill the delay with `layers`, and what they leave of it with a line that ends on `initial`.

        A layer is its extent and the values at its two ends. The first is the first to leave.
        """
        now = float(np.nan_to_num(self._read(point)[0]))
        self.pieces, self._size, self._length, self._loaded = deque(), abs(initial), length, None
        left = length
        for extent, first, last in layers:
            if extent > 0 and left > _ROUNDING * length:
                self._last_start, left = now - left, max(left - extent, 0.0)
                self.pieces.append(_line(self._last_start, now - left, first, last))
                self._size = max(self._size, abs(first), abs(last))
        if left > _ROUNDING * length:
            self._last_start = now - left
            self.pieces.append(_line(now - left, now, initial - slope * left, initial))
        self._put(point)

    def load(self, point: Point) -> None:
        """Put the piece that is now leaving into the point."""
        clock = self._read(point)[0]
        position = clock - self._length + self._slack(clock)
        while len(self.pieces) > 1 and position >= self.pieces[0].end:
            self.pieces.popleft()
        self._put(point)

    def next_time(self, point: Point, before: float) -> float:
        """When the piece that is leaving will have left at the clock's present pace, unless `before` comes first.

        While the pace is constant, this saves the search for a crossing.
        """
        clock, *paces = self._read(point)
        if not paces or not paces[0] > 0:
            return before
        left = self.pieces[0].end - (clock - self._length)
        if left + self._slack(clock) / 2 >= paces[0] * (before - point.t):
            return before
        return min(before, point.t + max(float(left / paces[0]), 32 * math.ulp(point.t)))

    def _read(self, point: Point) -> list[float]:
        """The clock, and its pace if that is known."""
        return [point.t, 1.0] if self._clock is None else list(self._clock(point).tolist())

    def _slack(self, clock: float) -> float:
        return _ROUNDING * self._length + 16 * math.ulp(clock)

    def _put(self, point: Point) -> None:
        if (piece := self.pieces[0]) is not self._loaded:
            # The end is watched a little late, so that a stretch which was aimed at it does not cross it.
            watched = piece.end + self._slack(piece.end + self._length)
            point.p[self._slots] = (*piece.coefficients.tolist(), piece.middle, piece.half, watched)
            self._loaded = piece

    def fit(self, clock: Array, signal: Array, last: int, relative: float) -> list[Piece] | None:
        """Pieces that cover the samples up to number `last`, or None if they are too far apart for the tolerance."""
        if not clock[last] > clock[0]:
            return []
        if line := _straight(clock, signal, last, _STRAIGHT * 10 * relative * self._size):
            self._refusals = 0
            return [line]
        tolerance = 10 * relative * max(self._size, float(np.abs(signal).max()), 1e-300)
        pieces, pending = [], [(0, last)]
        while pending:
            low, high = pending.pop()
            if clock[high] <= clock[low]:
                continue
            if clock[high] - clock[low] <= _NEGLIGIBLE * self._length:
                pieces.append(_line(clock[low], clock[high], signal[low], signal[high]))
                continue
            first = max(0, min(low, high + 1 - FEWEST_SAMPLES))
            window = slice(first, max(high + 1, first + FEWEST_SAMPLES))
            piece = _fit(clock[window], signal[window], clock[high])
            if piece.error <= tolerance / 2:
                pieces.append(piece)
            elif high - low >= FEWEST_SAMPLES:
                pending += [((low + high) // 2, high), (low, (low + high) // 2)]
            else:
                # What three shorter stretches cannot cure, and is tiny, is the solver's own noise.
                self._refusals += 1
                if self._refusals > 3 and piece.error < relative * _NOISE_SIZE:
                    self._size = max(self._size, piece.error / relative)
                return None
        self._refusals = 0
        return pieces

    def extend(self, pieces: list[Piece], signal: Array, relative: float) -> None:
        curved = len(pieces) != 1 or not pieces[0].line
        self._size = max(self._size, float(np.abs(signal).max()) if curved else abs(signal.item(-1)))
        tolerance = 10 * relative * max(self._size, 1e-300)
        for piece in pieces:
            previous = self.pieces[-1]
            if piece.end <= previous.end + _UNSEEN * self._length:
                continue
            if merged := _merged(previous, self._last_start, piece, tolerance):
                self.pieces[-1] = merged
            else:
                self.pieces.append(piece)
                self._last_start = previous.end
