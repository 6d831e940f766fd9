"""The past of some variables, as finely as the solver stepped, whatever the output times."""

from __future__ import annotations

import numpy as np

from bondgraph._graph.structure import Traced
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.program import Program


class Trace:
    """An instant at which something jumps has a row from before it and one from after."""

    def __init__(self, program: Program, traced: Traced) -> None:
        self._read = program.reader(traced.variables)
        self._blocks = [np.empty((0, 1 + len(traced.variables)))]

    def add(self, point: Point) -> None:
        self._blocks.append(np.append(point.t, self._read(point))[None])

    def extend(self, times: Array, x: Array, z: Array, end: Point) -> None:
        """Add some samples of a stretch, and the point on which it ended."""
        self._blocks.append(np.column_stack((times, self._read.along(times, x, z, end.p))))
        if end.t > times[-1]:
            self.add(end)

    @property
    def rows(self) -> Array:
        return self.until(np.inf)

    def until(self, time: float) -> Array:
        """A row for each sample up to that time, and a column for each variable."""
        if len(self._blocks) > 1:
            self._blocks = [np.concatenate(self._blocks)]
        table = self._blocks[0]
        return table[: np.searchsorted(table[:, 0], time, "right"), 1:]
