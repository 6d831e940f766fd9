"""The symbol of each kind of component on a flowsheet, drawn about the origin with its flow from left to right."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from bondgraph._drawing.routing import STEP, Pin
from bondgraph._drawing.shapes import GREY, INK, PAPER, Box, Line, Shape, Text, text_width
from bondgraph._language.component import Component
from bondgraph._language.elements import Element
from bondgraph._language.instruments import Input, Sensor

SIGNAL, HEAT = "#2563a8", "#c2570c"
_LIQUID, _WARM, _PANEL = "#dcecf8", "#fdeedd", "#f3f6fa"


class Symbol(NamedTuple):
    """Streams meet an `inline` symbol at its two ends only. Pins lie on the straight part of its outline: all but
    `corner` from each end of a side. One that is not `labelled` holds its own name.
    """

    shapes: list[Shape]
    half_width: int
    half_height: int
    corner: int = STEP
    inline: bool = False
    labelled: bool = True

    def pins(self) -> list[Pin]:
        """Those nearest the middle of a side cost least."""
        width, height = self.half_width, self.half_height
        across, down = (range(-max(half - self.corner, 0), max(half - self.corner, 0) + 1, STEP) for half in self[1:3])
        pins = [Pin(side * width, y, (side, 0), abs(y) / 25) for side in (1, -1) for y in down]
        return pins + [Pin(x, side * height, (0, side), abs(x) / 25) for side in (-1, 1) for x in across]


def _body(half_width: float, half_height: float, radius: float = 0, fill: str = PAPER, colour: str = INK) -> Line:
    return Line(Box.around(0, 0, half_width, half_height).outline(radius), colour, fill=fill)


def _tank() -> Symbol:
    liquid = Line(Box(-29, -14, 29, 39).outline(3), _LIQUID, 0, _LIQUID)
    return Symbol([_body(30, 40, 4), liquid, Line([(-30, -14), (30, -14)], SIGNAL, 0.8)], 30, 40)


def _reactor() -> Symbol:
    blades = Line([(-14, 14), (14, 24), (14, 14), (-14, 24)], width=1.1, fill=PAPER)
    shapes: list[Shape] = [_body(40, 40, 14), Line(Box(-39, -14, 39, 39).outline(13), _LIQUID, 0, _LIQUID)]
    shapes += [Line(Box(-39, -14, 39, 5).outline(), _LIQUID, 0, _LIQUID), Line([(-40, -14), (40, -14)], SIGNAL, 0.8)]
    motor = Line(Box(-5, -40, 5, -30).outline(), width=1.1, fill=PAPER)
    return Symbol([*shapes, Line([(0, -30), (0, 19)], width=1.1), blades, motor], 40, 40, 20)


def _drum() -> Symbol:
    return Symbol([_body(30, 40, 20, _PANEL)], 30, 40, 20)


def _tube() -> Symbol:
    cells = [Line([(x, -20), (x, 20)], GREY, 0.7) for x in range(-36, 37, 12)]
    return Symbol([_body(50, 20, 9, _LIQUID), *cells], 50, 20, inline=True)


def _pipe() -> Symbol:
    return Symbol([_body(30, 10, 2, _LIQUID)], 30, 10, inline=True)


def _valve() -> Symbol:
    stem = [Line([(0, 0), (0, -14)]), Line([(-8, -14), (-6, -18), (0, -20), (6, -18), (8, -14)], fill=PAPER)]
    return Symbol([Line([(-20, -11), (20, 11), (20, -11), (-20, 11)], fill=PAPER), *stem], 20, 20, 20, inline=True)


def _check_valve() -> Symbol:
    return Symbol([Line([(-20, -10), (20, 0), (-20, 10)], fill=PAPER), Line([(19, -10), (19, 10)])], 20, 10, 20, True)


def _pump() -> Symbol:
    return Symbol([_body(20, 20, 20), Line([(-7, -18.5), (20, 0), (-7, 18.5)])], 20, 20, 20, inline=True)


def _boundary() -> Symbol:
    return Symbol([Line([(-20, -10), (9, -10), (20, 0), (9, 10), (-20, 10)], fill=_LIQUID)], 20, 10, inline=True)


def _fitting() -> Symbol:
    return Symbol([Line([(-10, 0), (0, -10), (10, 0), (0, 10)], fill=PAPER)], 10, 10)


def _exchanger() -> Symbol:
    coil = Line([(-40, 0), (-24, 0), (-16, -10), (-5, 10), (5, -10), (16, 10), (24, 0), (40, 0)])
    return Symbol([_body(40, 20, 12, _WARM), coil], 40, 20, 20)


def _wall() -> Symbol:
    hatching = [Line([(-10, y + 8), (10, y)], HEAT, 0.8) for y in range(-20, 13, 8)]
    return Symbol([_body(10, 20, 0, _WARM), *hatching], 10, 20)


def _thermal(letter: str, radius: int) -> Callable[[], Symbol]:
    return lambda: Symbol([_body(20, 20, radius, _WARM), Text(0, 0, letter, 14, HEAT)], 20, 20, max(radius, STEP))


# By the names of a component's class and of its bases, so that a subclass keeps the symbol.
_EQUIPMENT: dict[str, Callable[[], Symbol]] = {
    name: draw
    for names, draw in {
        "CSTR BatchReactor Crystallizer": _reactor,
        "OpenVessel": _tank,
        "Vessel Separator Blender": _drum,
        "Chain": _tube,
        "Pipe PlugFlowPipe Restriction": _pipe,
        "Valve GasValve": _valve,
        "CheckValve": _check_valve,
        "Pump MotorPump CentrifugalPump": _pump,
        "FlowSource Reservoir Drain DosingLine BaseFeed": _boundary,
        "Tee CompositionBoundary": _fitting,
        "HeatExchanger": _exchanger,
        "Wall": _wall,
        "ThermalMass Jacket": _thermal("C", 3),
        "HeatSource": _thermal("Q", 20),
        "Ambient": _thermal("T", 20),
    }.items()
    for name in names.split()
}


def kind_of(component: Component) -> str:
    return type(component).__name__.lstrip("_")


def equipment_symbol(component: Component) -> Symbol | None:
    for base in type(component).__mro__:
        if base.__name__ in _EQUIPMENT and base.__module__.startswith("bondgraph."):
            return _EQUIPMENT[base.__name__]()
    if isinstance(component, Element):
        return Symbol([_body(20, 20, 6, _PANEL, GREY), Text(0, 0, component.kind, 15, bold=True)], 20, 20)
    return None


def other_symbol(name: str, component: Component, *, connected: bool) -> Symbol:
    """For what has no symbol of its own: a bubble for a sensor, and a box for anything else."""
    if connected:
        return Symbol([_body(30, 30, 3, _PANEL)], 30, 30)
    if isinstance(component, Sensor):
        half = _half(text_width(name, 11, True) + 8)
        return Symbol([_body(half, 20, 20, colour=SIGNAL), Text(0, 0, name, 11, bold=True)], half, 20, 20, False, False)
    if isinstance(component, Input):
        half = _half(text_width(name, 11) + 10)
        return Symbol([_body(half, 10, 3, colour=SIGNAL), Text(0, 0, name, 11)], half, 10, labelled=False)
    half = _half(max(text_width(name, 11, True), text_width(kind_of(component), 9)) + 10)
    texts = [Text(0, -6, name, 11, bold=True), Text(0, 8, kind_of(component), 9, GREY)]
    return Symbol([_body(half, 20, 3, _PANEL, SIGNAL), *texts], half, 20, labelled=False)


def _half(width: float) -> int:
    return max(2, math.ceil(width / 2 / STEP)) * STEP
