"""The flowsheet: equipment along its streams, then the instruments and their signals in the room that is left."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import networkx as nx

from bondgraph._drawing.arrangement import BOND, PORT, STREAM, arrange
from bondgraph._drawing.picture import Picture
from bondgraph._drawing.routing import STEP, Board, Pin
from bondgraph._drawing.shapes import (
    ALERT,
    ALERT_WASH,
    GREY,
    INK,
    Box,
    Line,
    Point,
    Shape,
    Text,
    beside,
    captioned,
    extent,
    moved,
)
from bondgraph._drawing.survey import Connection, Survey, within
from bondgraph._drawing.symbols import HEAT, SIGNAL, Symbol, equipment_symbol, kind_of, other_symbol
from bondgraph._graph.hierarchy import Hierarchy
from bondgraph._language.elements import Element
from bondgraph._language.instruments import Sensor

_MOST_COLUMNS, _MOST_UNITS = 12, 400
_PENS = {
    "stream": Line((), INK, 2.0),
    "heat": Line((), HEAT, 1.8),
    "power": Line((), GREY, 1.6),
    "measurement": Line((), SIGNAL, 0.9),
    "signal": Line((), SIGNAL, 1.1, dashed=True),
}


def flowsheet(hierarchy: Hierarchy, parts: list[str] | None = None, marked: Sequence[str] = ()) -> Picture:
    """`parts` names what is shown, with its instruments, and `marked` what stands out."""
    survey, title = Survey(hierarchy), hierarchy.root._label
    stressed = within(marked, survey.units)
    shown = list(survey.units)
    if parts is not None:
        chosen = within(parts, survey.units)
        chosen |= {b for a, b in survey.signals if a in chosen and isinstance(survey.units[b], Sensor)}
        shown = [name for name in shown if name in chosen]
    notes = []
    if len(shown) > _MOST_UNITS:
        middle = next((place for place, name in enumerate(shown) if name in stressed), 0)
        notes.append(f"Only {_MOST_UNITS} of the {len(shown)} components are shown. Name parts to see the others.")
        shown = shown[: max(middle + _MOST_UNITS // 2, _MOST_UNITS)][-_MOST_UNITS:]
    if unseen := [name for name in marked if not within([name], shown)]:
        notes.append(f"Marked, but not on this sheet: {', '.join(unseen)}.")
    sheet = _Sheet(survey, shown, stressed)
    keys = [([pen._replace(points=[(0, 0), (26, 0)])], kind) for kind, pen in _PENS.items() if kind in sheet.kinds]
    return Picture(title, captioned(sheet.shapes(), title, keys, notes))


class _Sheet:
    def __init__(self, survey: Survey, shown: list[str], marked: set[str]) -> None:
        self._units, self._marked = {name: survey.units[name] for name in shown}, marked
        self._board = Board()
        self._symbols: dict[str, Symbol] = {}
        self._places: dict[str, tuple[int, int]] = {}
        self._mirrored: set[str] = set()
        self._lines: list[Shape] = []
        self.kinds: set[str] = set()
        connected = {name for each in survey.connections for name in each[:2]}
        connections = [each for each in survey.connections if {*each[:2]} <= self._units.keys()]
        # A medium or a reaction that is added by name is read by its vessels, but is no part of a flowsheet.
        signals: Any = nx.DiGraph(
            (a, b) for a, b in survey.signals if {a, b} <= self._units.keys() and self._is_drawn(a, connected)
        )
        equipment = []
        for name, component in self._units.items():
            if self._is_drawn(name, connected) or name in signals or name in marked:
                own = equipment_symbol(component)
                self._symbols[name] = own or other_symbol(name, component, connected=name in connected)
                equipment += [name] * self._symbols[name].labelled
        signals.add_nodes_from(self._symbols)
        self._signals = signals
        streams = [each for each in connections if each.kind == "stream"]
        self._sides = {each.target: -1 for each in streams} | {each.source: 1 for each in streams}
        self._seat(equipment, connections)
        for connection in sorted(connections, key=lambda each: self._distance(*each[:2])):
            self._connect(connection)
        for source, reader in [edge for edge in signals.edges if {*edge} <= self._places.keys()]:
            self._signal(source, reader)
        for name in self._instruments():
            self._hang(name)
            for edge in (*signals.in_edges(name), *signals.out_edges(name)):
                if {*edge} <= self._places.keys():
                    self._signal(*edge)

    def shapes(self) -> list[Shape]:
        washes: list[Shape] = []
        symbols: list[Shape] = []
        for name, (x, y) in self._places.items():
            own = [*self._symbols[name].shapes, *self._label(name)]
            drawn = moved(own, x, y, mirrored=name in self._mirrored)
            if name in self._marked:
                washes.append(Line(extent(drawn).grown(7).outline(8), ALERT, 2, ALERT_WASH))
            symbols += drawn
        return [*washes, *self._lines, *symbols]

    def _is_drawn(self, name: str, connected: set[str]) -> bool:
        component = self._units[name]
        classes = {base.__name__ for base in type(component).__mro__}
        return name in connected or not classes & {"Medium", "Transformation", "Transfer"}

    def _label(self, name: str) -> list[Shape]:
        symbol, component = self._symbols[name], self._units[name]
        if not symbol.labelled:
            return []
        lines: list[Shape] = [Text(0, symbol.half_height + 12, name, 12, bold=True)]
        if not isinstance(component, Element):
            lines.append(Text(0, symbol.half_height + 25, kind_of(component), 9, GREY))
        return lines

    def _put(self, name: str, x: int, y: int) -> None:
        self._places[name] = x, y
        self._board.block(Box.around(x, y, *self._symbols[name][1:3]))
        if label := self._label(name):
            self._board.block(extent(moved(label, x, y)).grown(3))

    def _seat(self, equipment: list[str], connections: list[Connection]) -> None:
        links = [
            (each.source, each.target, {"stream": STREAM, "bond": BOND}.get(each.kind, PORT)) for each in connections
        ]
        seats = arrange(equipment, links, _MOST_COLUMNS)
        widths: Counter[int] = Counter()
        heights: Counter[int] = Counter()
        for name, seat in seats.items():
            label, symbol = extent(self._label(name)), self._symbols[name]
            hung = sum(each not in seats for each in nx.all_neighbors(self._signals, name))
            width = max(2 * symbol.half_width + 60, label.right - label.left + 16, 40 * min(hung, 4))
            widths[seat.column] = max(widths[seat.column], 2 * STEP * math.ceil(width / 2 / STEP))
            heights[seat.row] = max(heights[seat.row], 2 * symbol.half_height + 70 + (0, 70, 100)[min(hung, 2)])
        for name, seat in seats.items():
            x = sum(width for column, width in widths.items() if column < seat.column) + widths[seat.column] // 2
            self._put(name, x, sum(height for row, height in heights.items() if row <= seat.row))
            self._mirrored |= {name} if seat.mirrored else set()

    def _distance(self, first: str, second: str) -> float:
        return math.dist(self._places[first], self._places[second])

    def _pins(self, name: str, side: int = 0) -> list[Pin]:
        """Where a line can meet a symbol: for `side` 1 its outlet, for -1 its inlet, and for 0 anywhere else."""
        symbol, (x, y) = self._symbols[name], self._places[name]
        way = (-side if name in self._mirrored else side, 0)
        pins = symbol.pins()
        if symbol.inline:
            pins = [pin for pin in pins if ((pin.way == way and not pin.y) if side else not pin.way[0])]
        elif side:
            pins = [pin._replace(cost=pin.cost + 3 * (pin.way != way)) for pin in pins]
        return [pin._replace(x=pin.x + x, y=pin.y + y) for pin in pins]

    def _connect(self, connection: Connection) -> None:
        source, target, kind, ports = connection
        stream = kind == "stream"
        ends = [
            (name, side * (stream or (kind != "bond" and not self._symbols[name].inline)), port)
            for name, side, port in zip((source, target), (1, -1), ports)
        ]
        nets = frozenset([connection, *(end for end in ends if stream and self._symbols[end[0]].inline)])
        starts, stops = (self._pins(name, side) for name, side, _ in ends)
        points = self._draw(kind if kind in ("stream", "heat") else "power", starts, stops, nets)
        for port, (x, y), (next_x, next_y) in zip(ports, (points[0], points[-1]), (points[1], points[-2])):
            if port:
                text = Text(x + 7, y + math.copysign(12, next_y - y or -1), port, 9, GREY, anchor="start")
                box = extent([text])
                self._lines += moved([text], (box.left - box.right - 12) * (next_x < x), 0)
                self._board.block(extent(self._lines[-1:]))

    def _draw(self, kind: str, starts: list[Pin], ends: list[Pin], nets: frozenset[Hashable]) -> list[Point]:
        pen, points = _PENS[kind], self._board.route(starts, ends, nets)
        self.kinds.add(kind)
        if kind == "measurement":
            self._lines.append(pen._replace(points=points))
        else:
            tail, tip, size = points[-2], points[-1], 5 + 2 * pen.width
            head = [tip, beside(tail, tip, size, 0.42 * size), beside(tail, tip, size, -0.42 * size)]
            shaft = pen._replace(points=[*points[:-1], beside(tail, tip, size - 1, 0)])
            self._lines += [shaft, Line(head, pen.colour, 0.5, pen.colour)]
        return points

    def _tap(self, name: str, reader: str) -> tuple[int, int] | None:
        """Where a sensor meets the line beside a valve or a pump, if a signal or another sensor needs its top."""
        symbol, (x, y) = self._symbols[name], self._places[name]
        if not isinstance(self._units[reader], Sensor) or not symbol.inline or name not in self._sides:
            return None
        side = self._sides[name] * (-1 if name in self._mirrored else 1)
        first = not self._signals.in_degree(name) and reader == next(iter(self._signals[name]))
        return None if first or symbol.half_width > 3 * STEP else (x + side * (symbol.half_width + STEP), y)

    def _signal(self, source: str, reader: str) -> None:
        equipment = self._symbols[source].labelled
        nets = {(source, reader) if equipment else source, *[("into", reader)] * self._symbols[reader].inline}
        starts = self._pins(source)
        if tap := self._tap(source, reader):
            starts = [Pin(*tap, (0, way)) for way in (1, -1)]
        kind = "measurement" if equipment and isinstance(self._units[reader], Sensor) else "signal"
        self._draw(kind, starts, self._pins(reader), frozenset(nets))

    def _instruments(self) -> Iterator[str]:
        """Those of a loop first, from its sensors on, so that they get the best places."""
        signals, waiting = self._signals, [name for name in self._symbols if name not in self._places]

        def urgency(name: str) -> tuple[bool, bool, bool, int]:
            placed = sum(each in self._places for each in nx.all_neighbors(signals, name))
            return placed > 0, signals.out_degree(name) > 0, isinstance(self._units[name], Sensor), placed

        while waiting:
            waiting.remove(name := max(waiting, key=urgency))
            yield name

    def _hang(self, name: str) -> None:
        """Put an instrument in the free place nearest to what it reads and drives, above rather than below."""
        symbol, signals = self._symbols[name], self._signals
        near = [each for each in nx.all_neighbors(signals, name) if each in self._places]
        taps = [self._tap(each, name) for each in near]
        anchors = [tap or self._places[each] for each, tap in zip(near, taps)] or [(0, 0)]
        reach = [
            0 if tap else self._symbols[each].half_width - self._symbols[each].corner for each, tap in zip(near, taps)
        ]
        in_line = not any(self._symbols[each].labelled for each in near)  # a block diagram reads from left to right
        lead = -1 if near and not any(each in self._places for each in signals.pred[name]) else 1
        down = -1 if any(taps) else 1

        def cost(place: tuple[int, int]) -> float:
            total = 0.0
            for (x, y), slack in zip(anchors, reach or [0]):
                dx, dy = place[0] - x, place[1] - y
                total += abs(dx) + 1.3 * abs(dy) + 30 * (abs(dx) > slack and dy != 0) + 45 * (down * dy > 0)
                total += 60 * (dy != 0) + 60 * (lead * dx < 0) if in_line else 50 * (abs(dy) < 30 and len(near) < 2)
            return total

        gap = 0 if isinstance(self._units[name], Sensor) else STEP
        for radius in itertools.count(200, 200):
            offsets = range(-radius, radius + 1, STEP * radius // 200)
            # Around the middle anchor, and in line with each of the others.
            xs, ys = ({*each, *(sorted(each)[len(each) // 2] + k for k in offsets)} for each in zip(*anchors))
            for x, y in sorted(itertools.product(sorted(xs, reverse=True), sorted(ys)), key=cost):
                if self._board.is_free(
                    Box.around(x, y, symbol.half_width + STEP + 2 * gap, symbol.half_height + 20 + gap)
                ):
                    return self._put(name, x, y)
        return None
