"""What every row of cells shares: their count and their positions."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from bondgraph import Component, ModelError
from bondgraph._language.signals import Value


def count_cells(row: Any) -> int:
    cells = row.cells
    if isinstance(cells, bool) or not hasattr(cells, "__index__") or cells < 1:
        raise ModelError(f"{type(row).__name__} needs a whole number of cells, 1 or more, not {cells!r}.")
    return int(cells)


def locate(row: Component, cells: Sequence[Any], first: Value, pitch: Value) -> None:
    """Give each cell its `position`. Each follows from the one before, so that one law serves them all."""
    for cell, position in zip(cells, [first, *(before.position + pitch for before, _ in pairwise(cells))]):
        row.equation("a = b", a=cell.position, b=position)
