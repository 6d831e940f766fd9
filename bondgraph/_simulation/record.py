"""The states at the output times, from which any variable can be worked out later."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.program import Program
from bondgraph._simulation.events import instant
from bondgraph._simulation.failures import not_finite
from bondgraph._simulation.trace import Trace


class Record:
    """The held part of `p` is stored once for each run of outputs over which it does not change."""

    def __init__(self, program: Program, times: Array, start: Point) -> None:
        self.program = program
        self._times = times.copy()
        self._x, self._z = np.empty((len(times), len(start.x))), np.empty((len(times), len(start.z)))
        self._parameters = start.p[: program.first_held].copy()
        self._held: list[tuple[int, Array]] = []
        self.count = 0
        self.traces: dict[str, Trace] = {}

    @property
    def times(self) -> Array:
        return self._times[: self.count]

    def due_before(self, time: float) -> Array:
        return self._times[self.count : max(self.count, int(np.searchsorted(self._times, time)))]

    def take(self, x: Array, z: Array, p: Array) -> None:
        """Store the next outputs."""
        if not len(x):
            return
        held = p[self.program.first_held :]
        if not self._held or not np.array_equal(held, self._held[-1][1]):
            self._held.append((self.count, held.copy()))
        rows = slice(self.count, self.count + len(x))
        self._x[rows], self._z[rows] = x, z
        self.count += len(x)

    def take_now(self, point: Point, *, final: bool) -> None:
        """Store the outputs that fall on this instant. A run that ends early gets its last instant as an output."""
        due = len(self.due_before(point.t + 2 * instant(point.t)))
        if final and not due and self.count < len(self._times):
            self._times[self.count], due = point.t, 1
        for _ in range(due):
            self.take(point.x[None], point.z[None], point.p)

    def point(self, row: int) -> Point:
        held = next(values for first, values in reversed(self._held) if first <= row)
        return Point(float(self._times[row]), self._x[row], self._z[row], np.concatenate((self._parameters, held)))

    def values(self, variables: Sequence[int]) -> Array:
        """A row per output and a column per variable."""
        call = self.program.reader(variables)
        result = np.empty((self.count, len(variables)))
        for (first, held), last in zip(self._held, [*(first for first, _ in self._held[1:]), self.count]):
            rows = slice(first, last)
            result[rows] = call.along(
                self._times[rows], self._x[rows], self._z[rows], np.concatenate((self._parameters, held))
            )
        if not np.isfinite(result).all():
            row, column = np.argwhere(~np.isfinite(result))[0]
            raise not_finite(self.program, self.point(int(row)), [variables[column]])
        return result
