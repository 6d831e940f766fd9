"""Lines of right angles between symbols, found by A* on a grid."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from bondgraph._drawing.shapes import Box, Point

STEP = 10
"""The pitch of the grid, on which every symbol has its centre and its pins."""

_BEND, _CROSSING, _HUGGING, _SHARED, _OVERLAP = 4.0, 5.0, 0.6, 0.7, 25.0
_MOST_VISITS, _VISITS_IN_ALL = 30_000, 300_000  # for one line and for a sheet; past them a line is drawn directly
_WAYS = ((1, 0), (0, 1), (-1, 0), (0, -1))

Cell = tuple[int, int]


class Pin(NamedTuple):
    """A point of an outline where a line may end, the way out from it, and what choosing it costs."""

    x: int
    y: int
    way: Cell
    cost: float = 0.0


class Board:
    """What stands on the sheet so far."""

    def __init__(self) -> None:
        self._solid: set[Cell] = set()
        self._near: set[Cell] = set()
        self._visits = 0
        self._lines: dict[Cell, dict[bool, frozenset[Hashable]]] = {}  # the nets, by whether they run across

    def block(self, box: Box) -> None:
        self._solid.update(_cells(box))
        self._near.update(_cells(box.grown(STEP)))

    def is_free(self, box: Box) -> bool:
        return not any(cell in self._solid or cell in self._lines for cell in _cells(box))

    def route(self, starts: Sequence[Pin], ends: Sequence[Pin], nets: frozenset[Hashable]) -> list[Point]:
        """The corners of the best line from one of `starts` to one of `ends`. Lines that share a net may merge."""
        cells = self._search(starts, ends, nets) or _direct(starts[0], ends[0])
        for here, there in itertools.pairwise(cells):
            for cell in (here, there):
                self._lines.setdefault(cell, {}).setdefault(here[1] == there[1], nets)
        turns = [b for a, b, c in zip(cells, cells[1:], cells[2:]) if a[0] != c[0] and a[1] != c[1]]
        return [(x * STEP, y * STEP) for x, y in (cells[0], *turns, cells[-1])]

    def _search(self, starts: Sequence[Pin], ends: Sequence[Pin], nets: frozenset[Hashable]) -> list[Cell] | None:
        goals = {(_cell(pin), (-pin.way[0], -pin.way[1])): pin.cost for pin in ends}
        xs, ys = zip(*(cell for cell, _ in goals))
        left, right, top, bottom = min(xs), max(xs), min(ys), max(ys)
        before: dict[tuple[Cell, Cell], tuple[Cell, Cell] | None] = {}
        queue: list[tuple[float, int, float, tuple[Cell, Cell], tuple[Cell, Cell] | None]]
        queue = sorted((pin.cost, k, pin.cost, (_cell(pin), pin.way), None) for k, pin in enumerate(starts))
        count = itertools.count(len(queue))
        most = _MOST_VISITS if self._visits < _VISITS_IN_ALL else _MOST_VISITS // 100
        while queue and len(before) < most:
            _, _, cost, state, parent = heapq.heappop(queue)
            if state in before:
                continue
            before[state] = parent
            self._visits += 1
            if state in goals and parent:
                path = [state]
                while earlier := before[path[-1]]:
                    path.append(earlier)
                return [cell for cell, _ in reversed(path)]
            (x, y), heading = state
            crowded = any(not each & nets for each in self._lines.get((x, y), {}).values())
            for way in _WAYS if parent else (heading,):
                cell = (x + way[0], y + way[1])
                arrives = (cell, way) in goals
                if way == (-heading[0], -heading[1]) or (cell in self._solid and not arrives):
                    continue
                total = cost + self._toll(cell, way, nets) + goals.get((cell, way), 0.0)
                if way != heading:
                    total += _BEND + _OVERLAP * crowded + _BEND * arrives  # an arrow head needs a run before it
                rest = max(left - cell[0], cell[0] - right, 0) + max(top - cell[1], cell[1] - bottom, 0)
                heapq.heappush(queue, (total + rest, next(count), total, (cell, way), state))
        return None

    def _toll(self, cell: Cell, way: Cell, nets: frozenset[Hashable]) -> float:
        toll = 1.0 + _HUGGING * (cell in self._near)
        for across, others in self._lines.get(cell, {}).items():
            if others & nets:
                toll = _SHARED
            else:
                toll += _OVERLAP if across == (way[1] == 0) else _CROSSING
        return toll


def _cell(pin: Pin) -> Cell:
    return pin.x // STEP, pin.y // STEP


def _cells(box: Box) -> Iterator[Cell]:
    columns = range(math.ceil(box.left / STEP), math.floor(box.right / STEP) + 1)
    return itertools.product(columns, range(math.ceil(box.top / STEP), math.floor(box.bottom / STEP) + 1))


def _direct(start: Pin, end: Pin) -> list[Cell]:
    """For a line too long to search for: out of each pin, and then round one corner."""
    first, last = _cell(start), _cell(end)
    near, far = ((x + 2 * pin.way[0], y + 2 * pin.way[1]) for (x, y), pin in ((first, start), (last, end)))
    return list(dict.fromkeys([first, near, (near[0], far[1]), far, last]))
