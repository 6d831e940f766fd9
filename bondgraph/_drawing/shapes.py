"""What a picture is made of. Lengths are in CSS pixels, and y runs down."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

Point = tuple[float, float]

INK, GREY, PAPER = "#1f2933", "#616e7c", "#ffffff"
ALERT, ALERT_WASH = "#c81e1e", "#fde3e3"


class Line(NamedTuple):
    """A run of straight strokes. With a `fill` it is closed."""

    points: Sequence[Point]
    colour: str = INK
    width: float = 1.4
    fill: str | None = None
    dashed: bool = False


class Text(NamedTuple):
    """One line of text, whose middle is at the height `y`."""

    x: float
    y: float
    text: str
    size: float = 12
    colour: str = INK
    bold: bool = False
    anchor: Literal["start", "middle"] = "middle"


Shape = Line | Text


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def around(cls, x: float, y: float, half_width: float, half_height: float) -> Box:
        return cls(x - half_width, y - half_height, x + half_width, y + half_height)

    def grown(self, margin: float) -> Box:
        return Box(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def outline(self, radius: float = 0) -> list[Point]:
        """Its corners, rounded by `radius`. A square rounded by half its side is a circle."""
        left, top, right, bottom = self.grown(-radius)
        steps = range(9 if radius else 1)
        return [
            (x + radius * math.cos(angle), y + radius * math.sin(angle))
            for quarter, (x, y) in enumerate([(right, bottom), (left, bottom), (left, top), (right, top)])
            for angle in ((quarter + step / 8) * math.pi / 2 for step in steps)
        ]


def text_width(text: str, size: float, bold: bool = False) -> float:
    """Close to that of DejaVu Sans, which is wider than the fonts that a browser may take in its place."""

    def share(character: str) -> float:
        if character in "mwMW@%" or unicodedata.east_asian_width(character) in "WF":
            return 0.97
        return 0.35 if character in "iljtfrI.,:;'|() " else 0.7 if character.isupper() else 0.62

    return size * (1.13 if bold else 1) * sum(map(share, text))


def extent(shapes: Iterable[Shape]) -> Box:
    points: list[Point] = []
    for shape in shapes:
        if isinstance(shape, Line):
            points += shape.points
        else:
            width = text_width(shape.text, shape.size, shape.bold)
            left = shape.x - width / 2 * (shape.anchor == "middle")
            points += [(left, shape.y - shape.size / 2), (left + width, shape.y + shape.size / 2)]
    xs, ys = zip(*points or [(0, 0)])
    return Box(min(xs), min(ys), max(xs), max(ys))


def moved(shapes: Iterable[Shape], dx: float, dy: float, *, mirrored: bool = False) -> list[Shape]:
    sign = -1 if mirrored else 1
    return [
        shape._replace(points=[(sign * x + dx, y + dy) for x, y in shape.points])
        if isinstance(shape, Line)
        else shape._replace(x=sign * shape.x + dx, y=shape.y + dy)
        for shape in shapes
    ]


def beside(tail: Point, tip: Point, back: float, aside: float) -> Point:
    """The point that lies `back` from the tip of a stroke, and `aside` to its right."""
    length = math.dist(tail, tip) or 1.0
    dx, dy = (tip[0] - tail[0]) / length, (tip[1] - tail[1]) / length
    return tip[0] - back * dx - aside * dy, tip[1] - back * dy + aside * dx


def captioned(
    shapes: list[Shape], title: str, keys: Sequence[tuple[Sequence[Shape], str]], notes: list[str]
) -> list[Shape]:
    """A drawing with its title above, and below it a legend and notes. A key's sample is drawn from x = 0 to 26."""
    box = extent(shapes)
    added: list[Shape] = [Text(box.left, box.top - 26, title, 15, bold=True, anchor="start")]
    x, y = box.left, box.bottom + 30
    for sample, meaning in keys:
        width = 54 + text_width(meaning, 11)
        if x > box.left and x + width > max(box.right, box.left + 480):
            x, y = box.left, y + 22
        added += [*moved(sample, x, y), Text(x + 33, y, meaning, 11, GREY, anchor="start")]
        x += width
    added += [Text(box.left, y + 6 + 17 * k, note, 11, GREY, anchor="start") for k, note in enumerate(notes, 1)]
    return shapes + added
