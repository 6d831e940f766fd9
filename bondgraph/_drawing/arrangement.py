"""Columns and rows for the parts of a plant: its longest train in a line, and the others beside what they join."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import networkx as nx

STREAM, PORT, BOND = 10, 2, 1
"""The weights of links. A train has links of one weight, and what hangs on a bare bond sits straight below."""


class Seat(NamedTuple):
    """What is `mirrored` runs from right to left."""

    column: int
    row: int
    mirrored: bool = False


def arrange(names: Sequence[str], links: Iterable[tuple[str, str, int]], most_columns: int) -> dict[str, Seat]:
    """A link is a source, a target and a weight. A longer line than `most_columns` turns back below."""
    graph: Any = nx.DiGraph()
    graph.add_nodes_from(names)
    for source, target, weight in sorted(links, key=lambda link: link[2]):
        if source != target:
            graph.add_edge(source, target, weight=weight)
    order = {name: place for place, name in enumerate(names)}
    seats: dict[str, Seat] = {}
    top = 0
    for island in sorted(nx.weakly_connected_components(graph), key=len, reverse=True):
        local = _wrapped(_seated(graph, sorted(island, key=order.__getitem__)), most_columns)
        seats |= {name: seat._replace(row=seat.row + top) for name, seat in local.items()}
        top += 1 + max(seat.row for seat in local.values())
    return seats


def _forward(graph: Any, names: list[str]) -> list[str]:
    """The names in the order of the flow, in which only what closes a recycle runs back."""
    finished: list[str] = []
    seen: set[str] = set()
    for start in sorted(names, key=lambda name: graph.in_degree(name) > 0):
        stack = [] if start in seen else [(start, iter(graph[start]))]
        seen.add(start)
        while stack:
            following = next((each for each in stack[-1][1] if each not in seen), None)
            if following is None:
                finished.append(stack.pop()[0])
            else:
                seen.add(following)
                stack.append((following, iter(graph[following])))
    return finished[::-1]


def _trains(graph: Any, names: list[str]) -> list[list[str]]:
    """Chains that hold each name once, the longest first."""
    flow = _forward(graph, names)
    length: dict[str, int] = {}
    for name in reversed(flow):
        onward = (length[each] + link["weight"] for each, link in graph[name].items() if each in length)
        length[name] = max(onward, default=0)
    trains, left = [], set(names)
    for start in sorted(names, key=lambda name: -length[name]):
        train, choices = [], [start] * (start in left)
        while choices:
            train.append(last := choices[0])
            left.remove(last)
            choices = [each for each in graph[last] if each in left and length[each] < length[last]]
            choices.sort(key=lambda each: -length[each] - graph[last][each]["weight"])
        trains += [train] * bool(train)
    return trains


def _links(graph: Any, name: str) -> list[Any]:
    return [*graph.pred[name].values(), *graph[name].values()]


def _seated(graph: Any, names: list[str]) -> dict[str, Seat]:
    heaviest = {name: max((each["weight"] for each in _links(graph, name)), default=0) for name in names}
    main: Any = nx.DiGraph()
    main.add_nodes_from(names)
    main.add_edges_from(
        (a, b, link) for a, b, link in graph.edges(names, data=True) if heaviest[a] == heaviest[b] == link["weight"]
    )
    first, *waiting = _trains(main, names)
    seats = {name: Seat(column, 0) for column, name in enumerate(first)}
    taken = {seat[:2] for seat in seats.values()}
    while waiting:
        train = next(t for t in waiting if any(other in seats for name in t for other in nx.all_neighbors(graph, name)))
        waiting.remove(train)
        columns, near, mirrored = _beside(graph, train, seats)
        rows = (near + side * step for step in itertools.count() for side in (1, -1))
        span = range(min(columns), max(columns) + 1)
        row = next(row for row in rows if not any((column, row) in taken for column in span))
        taken.update((column, row) for column in span)
        seats |= {name: Seat(column, row, mirrored) for name, column in zip(train, columns)}
    return seats


def _beside(graph: Any, train: list[str], seats: dict[str, Seat]) -> tuple[list[int], int, bool]:
    """The columns of a train, the row that it should be near, and whether it runs back."""
    places = range(len(train))
    feeds = [(k, seats[a], link) for k in places for a, link in graph.pred[train[k]].items() if a in seats]
    drains = [(k, seats[b], link) for k in places for b, link in graph[train[k]].items() if b in seats]
    heaviest = max(link["weight"] for _, _, link in feeds + drains)
    feeds, drains = ([each for each in side if each[2]["weight"] == heaviest] for side in (feeds, drains))
    if feeds and drains and feeds[0][0] <= drains[-1][0]:
        (first, source, _), (last, target, _) = feeds[0], drains[-1]
        way = -1 if target.column <= source.column else 1
        start = (source.column + target.column - way * (first + last)) // 2
        return [start + way * k for k in places], source.row, way < 0
    place, anchor, link = feeds[0] if feeds else drains[-1]
    way = -1 if anchor.mirrored else 1
    step = (1 if feeds else -1) * (link["weight"] > BOND)
    return [anchor.column + way * (k - place + step) for k in places], anchor.row, anchor.mirrored


def _wrapped(seats: dict[str, Seat], most_columns: int) -> dict[str, Seat]:
    left = min(seat.column for seat in seats.values())
    count = 1 + max(seat.column for seat in seats.values()) - left
    most_columns = max(most_columns, math.ceil(1.5 * math.sqrt(count)))
    width = math.ceil(count / math.ceil(count / most_columns))
    bands = {name: divmod(seat.column - left, width) for name, seat in seats.items()}
    rows = {key: row for row, key in enumerate(sorted({(bands[name][0], seat.row) for name, seat in seats.items()}))}
    return {
        name: Seat(
            width - 1 - column if band % 2 else column, rows[band, seats[name].row], seats[name].mirrored != band % 2
        )
        for name, (band, column) in bands.items()
    }
