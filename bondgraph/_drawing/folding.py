"""Choosing what a bond graph shows: which elements stand in which frame, and which are folded into one word."""

from __future__ import annotations

import re
import string
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from bondgraph._drawing.survey import holder, lineage

_MOST_ELEMENTS = 260
_LONGEST_ROW = 3
_NUMBERED = re.compile(r".*\.[a-z]{3,}[0-9]+")  # a word, so neither the reaction r1 nor the species C2


class Folding(NamedTuple):
    """`words` gives the word that stands for each element not shown, and `frames` the frame of each that is."""

    words: dict[str, str]
    frames: dict[str, str]


def fold(elements: list[str], units: Collection[str], chosen: set[str] | None, notable: set[str]) -> Folding:
    """Of a row of cells only the ends are shown, and the first that holds a `notable` element.

    Then the largest components become words until the rest fits. So does all that is not `chosen`.
    """
    unit_of = {name: holder(name, units) or name.rpartition(".")[0] for name in elements}
    words = {name: unit_of[name] for name in elements if chosen is not None and name not in chosen}
    shown = [name for name in elements if name not in words]
    cells = {name: cell for name in shown if (cell := _cell_of(name, unit_of[name]))}
    rows: dict[str, dict[int, str]] = {}
    for cell in cells.values():
        stem = cell.rstrip(string.digits)
        rows.setdefault(stem, {})[int(cell[len(stem) :])] = cell
    telling = {cells[name] for name in notable if name in cells}
    folded: dict[str, str] = {}
    for row in (list(dict(sorted(each.items())).values()) for each in rows.values() if len(each) > _LONGEST_ROW):
        kept = sorted({0, len(row) - 1, next((k for k, cell in enumerate(row) if cell in telling), 0)})
        for between in (row[first + 1 : last] for first, last in pairwise(kept) if last - first > 2):
            folded |= dict.fromkeys(between, f"{between[0]} to {between[-1].rpartition('.')[2]}")
    words |= {name: folded[cell] for name, cell in cells.items() if cell in folded}

    sizes = Counter(unit_of[name] for name in shown if name not in words)
    total, whole = sizes.total(), set()
    for unit, size in sizes.most_common() if len(sizes) > 1 and chosen is None else ():
        if total > _MOST_ELEMENTS and size > _MOST_ELEMENTS // 4:
            whole.add(unit)
            total -= size - 1
    words |= {name: unit_of[name] for name in shown if unit_of[name] in whole}
    shown = [name for name in shown if name not in words]
    words |= dict.fromkeys(shown[_MOST_ELEMENTS:], "the rest")
    holders = unit_of | {name: cell for name, cell in cells.items() if cell != name}
    frames = {name: holders[name] * (name != holders[name]) for name in shown[:_MOST_ELEMENTS]}
    return Folding(words, frames)


def _cell_of(element: str, unit: str) -> str | None:
    """The numbered part of a unit, such as "tube.cell7", that is or holds an element."""
    return next((each for each in lineage(element)[unit.count(".") + 1 :] if _NUMBERED.fullmatch(each)), None)
