"""One instant of a model, at which every variable can be read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bondgraph._analysis.forms import Forms
from bondgraph._graph.structure import Kind
from bondgraph._numeric.calls import Array, Point
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.failures import not_finite
from bondgraph._simulation.profiles import find_row

if TYPE_CHECKING:
    import pandas as pd


class OperatingPoint(Mapping[str, float]):
    """Any variable, input or parameter by name. Iteration gives the states, so it can serve as `initial`."""

    def __init__(self, engine: Engine, point: Point, forms: Forms) -> None:
        self._engine, self._point, self._forms = engine, point, forms
        schedule = engine.program.schedule
        self._structure = structure = schedule.structure
        self._names = [
            structure.label(each)
            for each in (*schedule.states, *schedule.kicks, *structure.without_latches(Kind.DISCRETE))
        ]
        self._slots = {state: slot for slot, state in enumerate(schedule.states)}

    def __getitem__(self, name: str) -> float:
        variable = self._structure.find(name)
        if variable in self._slots:
            return float(self._point.x[self._slots[variable]])
        return float(self._read([variable])[0])

    def profile(self, name: str) -> pd.Series[float]:
        """A variable in every cell, as "tube.temperature", indexed by position."""
        import pandas as pd

        row = find_row(self._structure, name)
        return pd.Series(self._read(row.variables), index=row.axis(self._read), name=self._structure.spelt(name))

    def _read(self, variables: list[int]) -> Array:
        values = self._engine.program.reader(variables)(self._point)
        if not np.isfinite(values).all():
            raise not_finite(self._engine.program, self._point, variables)
        return values

    def __contains__(self, name: object) -> bool:
        return name in self._structure.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        names = list(dict.fromkeys([*self._structure.logged, *self._names]))
        shown = [f"{name}={self[name]:.6g}" for name in names[:20]] + ["..."] * (len(names) > 20)
        return f"<{type(self).__name__} of '{self._structure.name}': {', '.join(shown)}>"
