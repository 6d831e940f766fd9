"""One variable in each of a row of numbered parts, such as the cells of a tube."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bondgraph._errors import ModelError, nearest
from bondgraph._graph.structure import Structure
from bondgraph._numeric.calls import Array

if TYPE_CHECKING:
    import pandas as pd


class Row(NamedTuple):
    """The variables in order, the numbers of their parts, what those are called, and their positions if known."""

    variables: list[int]
    numbers: list[int]
    kind: str
    positions: list[int] | None

    def axis(self, read: Callable[[list[int]], Array]) -> pd.Index[Any]:
        import pandas as pd

        if self.positions is None:
            return pd.Index(self.numbers, name=self.kind)
        return pd.Index([float(each) for each in np.atleast_2d(read(self.positions))[0]], name="position")


def find_row(structure: Structure, given: Any) -> Row:
    """For "tube.temperature", the variables "tube.cell1.temperature", "tube.cell2.temperature" and so on."""
    name = structure.spelt(given)
    for cut in [0, *(dot.end() for dot in re.finditer(r"\.", name))][::-1]:
        head, tail = name[:cut], name[cut:]
        pattern = re.compile(rf"{re.escape(head)}([^\W\d]+)(\d+)\.{re.escape(tail)}")
        rows: dict[str, list[re.Match[str]]] = {}
        for match in filter(None, map(pattern.fullmatch, structure.names)):
            rows.setdefault(match[1], []).append(match)
        if rows:
            kind = max(rows, key=lambda each: len(rows[each]))
            members = sorted(rows[kind], key=lambda match: int(match[2]))
            places = [f"{head}{kind}{each[2]}.position" for each in members]
            positions = [structure.names[each] for each in places] if structure.names.keys() >= set(places) else None
            return Row(
                [structure.names[each[0]] for each in members], [int(each[2]) for each in members], kind, positions
            )
    matches = (re.fullmatch(r"((?:[^.]+\.)*?)[^\W\d]+1\.(.+)", each) for each in structure.visible)
    choices = dict.fromkeys(match[1] + match[2] for match in matches if match)
    raise ModelError(f"'{structure.name}' has no cells with a profile of '{name}'. {nearest(name, choices)}")
