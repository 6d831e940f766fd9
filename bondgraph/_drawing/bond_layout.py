"""Places on a grid for a bond graph: a frame per component, in the order of the flow, and a lane per domain."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bondgraph._drawing.annealing import anneal
from bondgraph._drawing.arrangement import BOND, PORT, STREAM, arrange

_MOST_FRAMES, _MOST_COLUMNS = 16, 15
_ROOM = 2.4  # places of the grid for each element of a frame

Lane = tuple[int, str]


class Link(NamedTuple):
    """A bond. Those that pass through ports have a `lane`, by which the lanes are sorted from the top."""

    tail: str
    head: str
    lane: Lane | None


def lay_out(frames: Mapping[str, str], links: Sequence[Link]) -> dict[str, tuple[int, int]]:
    """The column and row of each node. Nodes of one frame stay in a rectangle that holds no others."""
    names = list(frames)
    number = {name: k for k, name in enumerate(names)}
    pairs = dict.fromkeys((number[each.tail], number[each.head]) for each in links)
    edges = np.array(list(pairs), np.int64).reshape(-1, 2)
    if len(set(frames.values())) == 1:
        seats = arrange(names, [(each.tail, each.head, BOND) for each in links], _MOST_COLUMNS)
        places = np.array([seats[name][:2] for name in names])
        bounds = np.tile([*places.min(axis=0) - 3, *places.max(axis=0) + 3], (len(names), 1))
        lanes, heat = np.full(len(names), np.nan), 0.15 if len(edges) < len(names) else 1.2
    else:
        (places, bounds, lanes), heat = _framed(frames, links), 3.0
    return {name: (int(x), int(y)) for name, (x, y) in zip(names, anneal(places, edges, bounds, lanes, heat))}


def _framed(frames: Mapping[str, str], links: Sequence[Link]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sizes = Counter(frames.values())
    between = [(frames[tail], frames[head], STREAM if lane and not lane[0] else PORT) for tail, head, lane in links]
    seats = arrange(list(sizes), between, _MOST_FRAMES)
    met: dict[str, list[Lane]] = {name: [] for name in frames}
    in_row: dict[int, set[Lane]] = {seat.row: set() for seat in seats.values()}
    for tail, head, lane in links:
        for name in (tail, head):
            if lane:
                met[name].append(lane)
                in_row[seats[frames[name]].row].add(lane)
    heights = {row: 2 * len(lanes) + 1 for row, lanes in in_row.items()}
    for frame, seat in seats.items():
        heights[seat.row] = max(heights[seat.row], math.ceil(math.sqrt(_ROOM * sizes[frame])))
    inner = Counter(name for tail, head, _ in links if frames[tail] == frames[head] for name in (tail, head))
    branches = {frames[name]: count for name, count in reversed(inner.most_common())}
    widths: Counter[int] = Counter()
    for frame, seat in seats.items():
        wanted = math.ceil((_ROOM if branches.get(frame, 0) > 1 else 1) * sizes[frame] / heights[seat.row])
        widths[seat.column] = max(widths[seat.column], wanted, 1 + (branches.get(frame, 0) > 2))

    bounds, lanes, places = {}, {}, {}
    taken: set[tuple[int, int]] = set()
    for name in sorted(frames, key=lambda name: not met[name]):
        column, row, _ = seats[frames[name]]
        left = sum(width for each, width in widths.items() if each < column)
        top = sum(height + 1 for each, height in heights.items() if each < row)
        bounds[name] = (left, top, left + widths[column] - 1, top + heights[row] - 1)
        order = sorted(in_row[row])
        lanes[name] = top + 1 + 2 * np.mean([order.index(lane) for lane in met[name]]) if met[name] else np.nan
        middle = left + (widths[column] - 1) / 2, lanes[name] if met[name] else top + heights[row] / 2
        cells = itertools.product(range(left, left + widths[column]), range(top, top + heights[row]))
        places[name] = min((cell for cell in cells if cell not in taken), key=lambda cell: math.dist(cell, middle))
        taken.add(places[name])
    first, second, third = (np.array([each[name] for name in frames]) for each in (places, bounds, lanes))
    return first, second, third
