"""The bond graph: half arrows, causal strokes, and marks on what is in derivative causality or in a loop."""

from __future__ import annotations

import math
import re
import textwrap
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bondgraph._drawing.bond_layout import Lane, Link, lay_out
from bondgraph._drawing.folding import fold
from bondgraph._drawing.picture import Picture
from bondgraph._drawing.shapes import (
    ALERT,
    ALERT_WASH,
    GREY,
    INK,
    PAPER,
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
from bondgraph._drawing.survey import within
from bondgraph._errors import ModelError, listing
from bondgraph._graph.bonds import Bond
from bondgraph._graph.flatten import Graph

_COLUMN, _ROW = 92, 76
_LONGEST_LINE = 13
_CLEAR = 14  # a bond's number looks for a spot this far from the other bonds
_COLOURS = {"fluid": "#1f5fa8", "heat": "#c2570c", "species": "#1b7f4b"}
_OTHER_COLOURS = ("#6b3fa0", "#0e7490", "#8a6d00", "#a3246b")
_FRAME, _FRAME_WASH = "#d5dbe3", "#f7f9fb"
_DERIVATIVE, _LOOP = Line((), ALERT, 1.6, ALERT_WASH), Line((), "#a16207", 1.4, "#fef3c7", dashed=True)


class _Arrow(NamedTuple):
    """A bond as it is drawn. The stroke is `at_head` or at the tail; one that stands for several has no `number`."""

    tail: str
    head: str
    at_head: bool
    domain: str
    lane: Lane | None
    number: str


def bond_graph(
    graph: Graph,
    units: Collection[str],
    dependent: Sequence[str],
    loops: Sequence[tuple[str, ...]],
    parts: Sequence[str] | None = None,
) -> Picture:
    """Each of `units` gets a frame. With `parts`, all else is left out, or is a word where a bond leads to it."""
    chosen = None if parts is None else within(parts, graph)
    if parts is not None and not chosen:
        raise ModelError(f"There are no bonds in {listing(parts, 'or')}.")
    in_loop = [name for loop in loops for name in loop]
    words, frames = fold(list(graph), units, chosen, {*dependent, *in_loop})
    arrows = list(_arrows(graph, words, chosen))
    sizes = Counter(words.values())
    shown_words = dict.fromkeys(end for each in arrows for end in each[:2] if end not in frames)
    bare = not any(frames.values())
    homes = frames | {word: "" if bare else word.partition("\n")[0] for word in shown_words}
    cells = lay_out(homes, [Link(each.tail, each.head, each.lane) for each in arrows]) if homes else {}

    bodies: dict[str, list[Shape]] = {}
    for name, frame in frames.items():
        label = name.removeprefix(f"{frame}.") if frame else name
        bodies[name] = [Text(0, 0, graph.nodes[name]["kind"], 16, bold=True), *_lines(label, 15, 11 if bare else 9.5)]
    for word in shown_words:
        texts = _lines(word.partition("\n")[0], 0, 11, INK)
        texts += _lines(f"{sizes[word]} elements", 13 * len(texts), 9) * (sizes[word] > 1)
        texts = moved(texts, 0, -6 * (len(texts) - 1))
        bodies[word] = [Line(extent(texts).grown(6).outline(9), GREY, 1.1, PAPER), *texts]
    places = _spread(cells, bodies)
    bodies = {name: moved(body, *places[name]) for name, body in bodies.items()}

    for names, pen in ((dependent, _DERIVATIVE), (in_loop, _LOOP)):
        for name in {words.get(each, each) for each in names} & bodies.keys():
            bodies[name].insert(0, pen._replace(points=extent(bodies[name]).grown(3).outline(5)))

    domains = sorted({each.domain for each in arrows} - {""}, key=lambda name: (name not in _COLOURS, name))
    colours = {name: _OTHER_COLOURS[k % len(_OTHER_COLOURS)] for k, name in enumerate(domains)} | _COLOURS | {"": INK}
    shapes = [*_frames(frames, bodies), *_bonds(arrows, places, bodies, colours)]
    shapes += [shape for body in bodies.values() for shape in body]
    keys = _keys({name: colours[name] for name in domains}, bool(dependent), bool(loops))
    notes = [] if cells else ["This model has no bonds."]
    notes += [f"In derivative causality: {_few(dependent)}."] * bool(dependent)
    notes += [f"Algebraic loop through {_few(loop)}." for loop in loops[:4]]
    notes += [f"There are {len(loops) - 4} more loops."] * (len(loops) > 4)
    notes += ["A rounded box stands for elements that are not shown. Name them as parts to see them."] * bool(words)
    return Picture(graph.name, captioned(shapes, graph.name, keys, notes))


def _few(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)


def _arrows(graph: Graph, words: dict[str, str], chosen: set[str] | None) -> Iterator[_Arrow]:
    merged: set[_Arrow] = set()
    for tail, head, data in sorted(graph.edges(data=True), key=lambda edge: edge[2]["number"]):
        bond, lane = data["bond"], _lane(data["bond"])
        # A neighbour of the chosen parts has a box in each lane. What follows the line break only tells them apart.
        first, second = (
            words.get(end, end) + f"\n{lane}" * (chosen is not None and end not in chosen) for end in (tail, head)
        )
        arrow = _Arrow(first, second, data["stroke"] == head, bond.domain.name if bond.domain else "", lane, "")
        if tail not in words or head not in words:
            yield arrow._replace(number=str(data["number"]))
        elif first != second and arrow not in merged and (chosen is None or {tail, head} & chosen):
            merged.add(arrow)
            yield arrow


def _lane(bond: Bond) -> Lane | None:
    if not bond.declared:
        return None
    domain, channel = bond.declared[0]
    rank = list(_COLOURS).index(domain.name) if domain.name in _COLOURS else len(_COLOURS)
    return rank, channel.rpartition(".")[2] if domain.name == "species" else domain.name


def _lines(name: str, top: float, size: float, colour: str = GREY) -> list[Shape]:
    """A name, broken after a dot, an underscore or a space where it is long."""
    lines = [""]
    for piece in re.findall(r"[^._ ]*[._ ]?", name):
        for chunk in textwrap.wrap(piece, 2 * _LONGEST_LINE, drop_whitespace=False):
            if lines[-1] and len(lines[-1] + chunk) > _LONGEST_LINE:
                lines.append("")
            lines[-1] += chunk
    return [Text(0, top + k * (size + 1.5), line.strip(), size, colour) for k, line in enumerate(lines)]


def _spread(cells: dict[str, tuple[int, int]], bodies: dict[str, list[Shape]]) -> dict[str, Point]:
    """From columns and rows to lengths. Each is as wide as what stands in it needs, and an empty one is narrow."""
    needs: list[dict[int, float]] = [{}, {}]
    for name, (column, row) in cells.items():
        box = extent(bodies[name])
        needs[0][column] = max(needs[0].get(column, _COLUMN), box.right - box.left + 20)
        needs[1][row] = max(needs[1].get(row, _ROW), box.bottom - box.top + 40)
    middles: list[dict[int, float]] = [{}, {}]
    for need, middle, empty in zip(needs, middles, (_COLUMN / 5, _ROW / 2)):
        edge = 0.0
        for index in range(min(need, default=0), max(need, default=0) + 1):
            middle[index] = edge + need.get(index, empty) / 2
            edge += need.get(index, empty)
    return {name: (middles[0][column], middles[1][row]) for name, (column, row) in cells.items()}


def _frames(frames: dict[str, str], bodies: dict[str, list[Shape]]) -> Iterator[Shape]:
    for frame in dict.fromkeys(filter(None, frames.values())):
        box = extent(shape for name in frames if frames[name] == frame for shape in bodies[name]).grown(6)
        middle, half = (box.left + box.right) / 2, max((box.right - box.left) / 2, _COLUMN / 2 - 6)
        title = _lines(frame, 0, 11, INK) if half < _COLUMN else [Text(0, 0, frame, 11)]
        top = box.top - 13 * len(title) - 8
        yield Line(Box(middle - half, top, middle + half, box.bottom).outline(6), _FRAME, 1, _FRAME_WASH)
        yield from moved([each._replace(bold=True) for each in title if isinstance(each, Text)], middle, top + 11)


def _bonds(
    arrows: list[_Arrow], places: dict[str, Point], bodies: dict[str, list[Shape]], colours: dict[str, str]
) -> Iterator[Shape]:
    counts, drawn = Counter(frozenset(each[:2]) for each in arrows), Counter[frozenset[str]]()
    spans = []
    for arrow in arrows:
        pair = frozenset(arrow[:2])
        aside = 15 * (drawn[pair] - (counts[pair] - 1) / 2) * (1 if arrow.tail < arrow.head else -1)
        drawn[pair] += 1
        start, end = places[arrow.tail], places[arrow.head]
        tail = beside(end, start, _clearance(start, end, bodies[arrow.tail]), -aside)
        tip = beside(start, end, _clearance(end, start, bodies[arrow.head]), aside)
        yield from half_arrow(tail, tip, arrow.at_head, colours[arrow.domain])
        spans.append((tail, tip))
    tails, tips = (np.array([complex(*span[end]) for span in spans]) for end in (0, 1))
    for own, (arrow, (tail, tip)) in enumerate(zip(arrows, spans)):
        length = math.dist(tail, tip)
        away = -_barb_side(tail, tip) * (7 + 2 * len(arrow.number) * abs(tip[1] - tail[1]) / length)
        spots = [beside(tail, tip, share * length, away) for share in (0.55, 0.4, 0.7, 0.28)]
        relative = (np.array([[complex(*spot)] for spot in spots]) - tails) / (tips - tails)
        gaps = np.abs((relative - relative.real.clip(0, 1)) * (tips - tails))
        gaps[:, own] = _CLEAR
        if arrow.number:
            x, y = spots[int(gaps.min(axis=1).argmax())]
            yield Text(x, y, arrow.number, 8, colours[arrow.domain])


def _clearance(centre: Point, towards: Point, body: list[Shape]) -> float:
    """How far from the centre of a node a bond has left the last of its lines behind."""
    boxes = [extent([shape]).grown(3.5) for shape in body]
    for distance in range(int(min(0.45 * math.dist(centre, towards), 90)), 12, -1):
        x, y = beside(towards, centre, distance, 0)
        if any(box.left <= x <= box.right and box.top <= y <= box.bottom for box in boxes):
            return distance + 2
    return 14


def _barb_side(tail: Point, tip: Point) -> int:
    """The barb hangs below a bond, or to the left of an upright one."""
    return 1 if (round(tip[0] - tail[0], 6), tip[1] - tail[1]) > (0, 0) else -1


def half_arrow(tail: Point, tip: Point, stroke_at_head: bool, colour: str) -> list[Shape]:
    """Power counts positive towards the barb, and the end with the stroke receives the effort."""
    ends = (tail, tip) if stroke_at_head else (tip, tail)
    barb = beside(tail, tip, 10, 5.5 * _barb_side(tail, tip))
    return [Line([tail, tip, barb], colour, 1.3), Line([beside(*ends, 0, 6.5), beside(*ends, 0, -6.5)], colour, 1.9)]


def _keys(colours: dict[str, str], dependent: bool, loops: bool) -> list[tuple[list[Shape], str]]:
    keys = [(half_arrow((0, 0), (26, 0), True, INK), "half arrow: positive power; stroke: receives the effort")]
    keys += [([Line([(0, 0), (26, 0)], colour, 2)], name) for name, colour in colours.items()]
    sample = Box(2, -7, 26, 7).outline(4)
    keys += [([_DERIVATIVE._replace(points=sample)], "derivative causality")] if dependent else []
    return keys + ([([_LOOP._replace(points=sample)], "in an algebraic loop")] if loops else [])
