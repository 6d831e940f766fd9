"""The memory of a delay: its input as pieces of polynomial against its clock.

A jump in the input falls between two pieces, so it arrives as an exact jump. Pieces that have left are dropped, and
neighbours that one polynomial can cover are merged, so the memory follows the contents and not the length of the run.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.program import PIECE_DEGREE, Program

FEWEST_SAMPLES = 16
_NEGLIGIBLE = 1e-7  # of the delay's length: a piece this short is kept as a straight line, however it bends
_NOISE_SIZE = 1e-2
_NODES = np.cos(np.linspace(np.pi, 0, 33))


class Piece(NamedTuple):
    """A Chebyshev series over middle +- half, which is used up to `end` and is good to `error`."""

    coefficients: Array
    middle: float
    half: float
    end: float
    error: float = 0.0

    def __call__(self, clock: Array) -> Array:
        return np.asarray(chebyshev.chebval((clock - self.middle) / self.half, self.coefficients), np.float64)


def _fit(clock: Array, signal: Array, end: float, degree: int = PIECE_DEGREE) -> Piece:
    low, high = clock.min(), clock.max()
    middle, half = (low + high) / 2, (high - low) / 2
    basis = chebyshev.chebvander((clock - middle) / half, degree)
    coefficients = np.zeros(PIECE_DEGREE + 1)
    coefficients[: degree + 1] = np.linalg.lstsq(basis, signal - signal[0], rcond=1e-9)[0]
    coefficients[0] += signal[0]
    return Piece(coefficients, middle, half, end, float(np.abs(basis @ coefficients[: degree + 1] - signal).max()))


class History:
    def __init__(self, program: Program, number: int) -> None:
        delay = program.structure.delays[number]
        self._slots = program.piece_slots(number)
        self._clock = program.reader([delay.clock])
        self._size, self._refusals = 0.0, 0
        self._length = 1.0
        self._last_start = 0.0
        self.pieces: deque[Piece] = deque()

    def begin(self, point: Point, initial: float, slope: float, length: float) -> None:
        """Fill the delay with initial + slope*clock, for a clock from -length to 0."""
        coefficients = np.zeros(PIECE_DEGREE + 1)
        coefficients[:2] = initial - slope * length / 2, slope * length / 2
        self.pieces = deque([Piece(coefficients, -length / 2, length / 2, 0.0)])
        self._size, self._length, self._last_start = abs(initial), length, -length
        self._put(point)

    def load(self, point: Point) -> None:
        """Put the piece that is now leaving into the point."""
        position = self._clock(point)[0] - self._length
        while len(self.pieces) > 1 and position - self.pieces[0].end >= 0:
            self.pieces.popleft()
        self._put(point)

    def _put(self, point: Point) -> None:
        piece = self.pieces[0]
        point.p[self._slots] = (*piece.coefficients, piece.middle, piece.half, piece.end)

    def tolerance(self, signal: Array, relative: float) -> float:
        return 10 * relative * max(self._size, float(np.abs(signal).max()), 1e-300)

    def fit(self, clock: Array, signal: Array, last: int, relative: float) -> list[Piece] | None:
        """Pieces that cover the samples up to number `last`, or None if they are too far apart for the tolerance."""
        tolerance = self.tolerance(signal, relative)
        pieces, pending = [], [(0, last)]
        while pending:
            low, high = pending.pop()
            if clock[high] <= clock[low]:
                continue
            if clock[high] - clock[low] <= _NEGLIGIBLE * self._length:
                pieces.append(_fit(clock[[low, high]], signal[[low, high]], clock[high], 1))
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
        self._size = max(self._size, float(np.abs(signal).max()))
        tolerance = self.tolerance(signal, relative)
        for piece in pieces:
            previous = self.pieces[-1]
            if piece.end <= previous.end:
                continue
            old, new = _spread(self._last_start, previous.end), _spread(previous.end, piece.end)
            merged = _fit(np.concatenate((old, new)), np.concatenate((previous(old), piece(new))), piece.end)
            error = merged.error + max(previous.error, piece.error)
            if error <= tolerance:
                self.pieces[-1] = merged._replace(error=error)
            else:
                self.pieces.append(piece)
                self._last_start = previous.end


def _spread(low: float, high: float) -> Array:
    return (low + high) / 2 + (high - low) / 2 * _NODES
