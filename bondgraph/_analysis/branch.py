"""Steady states along a varied quantity: the outcome of a continuation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from bondgraph._analysis.ranges import Range, amount
from bondgraph._analysis.steady_state import SteadyState
from bondgraph._graph.structure import Structure
from bondgraph._io.plots import panels
from bondgraph._numeric.calls import Array
from bondgraph._simulation.result import as_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PLOTTED = 6


class Branch:
    """`branch["name"]` is any variable at the `points`, which are in order along the curve.

    `pieces` holds the same points in the separate runs that lie in the range. `folds` and `hopf_points` are among
    them. `complete` is false if a piece ends inside the range, and `notes` then say why.
    """

    def __init__(self, structure: Structure, varied: int, freed: Mapping[int, Range]) -> None:
        self._structure, self._varied = structure, varied
        self._freed = {variable: ends for variable, ends in freed.items() if variable != varied}
        self.pieces: list[list[SteadyState]] = []
        self.folds: list[SteadyState] = []
        self.hopf_points: list[SteadyState] = []
        self.complete = True
        self.notes: list[str] = []

    @property
    def points(self) -> list[SteadyState]:
        return [point for piece in self.pieces for point in piece]

    @property
    def stable(self) -> np.ndarray:
        """Whether each point is stable. A fold or a Hopf point is not."""
        critical = {id(point) for point in (*self.folds, *self.hopf_points)}
        return np.array([id(point) not in critical and point.stable for point in self.points])

    @property
    def feasible(self) -> np.ndarray:
        """Whether the free values of each point lie within their bounds."""
        return np.array([self._is_feasible(point) for point in self.points])

    def __getitem__(self, name: str) -> Array:
        return _values(self.points, self._structure.find(name))

    def to_pandas(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """A row per point: what varies, the variables named, and "stable" and "feasible"."""
        import pandas as pd

        columns = {name: self[name] for name in (self._structure.label(self._varied), *self._shown(names))}
        return pd.DataFrame(columns | {"stable": self.stable, "feasible": self.feasible})

    def plot(self, names: Iterable[str] | None = None) -> Figure:
        """A matplotlib figure with a panel per variable: by default the free values, and the sensors or the states."""
        structure = self._structure
        shown = self._shown(names)[: _MOST_PLOTTED if names is None else None]
        figure, axes = panels(structure.name, len(shown), 4.5 if len(shown) == 1 else 2.4)
        for panel, name in zip(axes, shown):
            self._draw(panel, structure.find(name))
            panel.set_ylabel(self._heading(name).replace(" [", "\n["))
            panel.margins(x=0.01)
        axes[-1].set_xlabel(self._heading(structure.label(self._varied)))
        lines, labels = axes[0].get_legend_handles_labels()
        legend = dict(zip(labels, lines))
        axes[0].legend(legend.values(), legend, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return figure

    def _draw(self, panel: Any, variable: int) -> None:
        critical = {id(point) for point in (*self.folds, *self.hopf_points)}

        def look(pair: tuple[SteadyState, SteadyState]) -> tuple[bool, bool]:
            ordinary = [point for point in pair if id(point) not in critical]
            return bool(ordinary) and all(each.stable for each in ordinary), all(map(self._is_feasible, pair))

        for piece in self.pieces:
            for (stable, feasible), run in groupby(pairwise(piece), look):
                pairs = list(run)
                points = [pairs[0][0], *(second for _, second in pairs)]
                panel.plot(
                    _values(points, self._varied),
                    _values(points, variable),
                    linestyle="-" if stable else "--",
                    color="C0" if feasible else "0.7",
                    label=("stable" if stable else "unstable") + ("" if feasible else ", out of bounds"),
                )
        for label, points, style in (("fold", self.folds, "oC1"), ("Hopf point", self.hopf_points, "sC3")):
            if points:
                panel.plot(_values(points, self._varied), _values(points, variable), style, label=label)

    def _is_feasible(self, point: SteadyState) -> bool:
        values = point._read(list(self._freed))
        return all(ends.excess(value) <= 1e-9 * abs(value) for ends, value in zip(self._freed.values(), values))

    def _shown(self, names: Iterable[str] | None) -> list[str]:
        structure = self._structure
        if names is not None:
            return list(map(structure.spelt, as_names(names)))
        usual = [*map(structure.label, self._freed), *(structure.logged or self.points[0])]
        return [name for name in usual if structure.find(name) != self._varied]

    def _heading(self, name: str) -> str:
        unit = self._structure.quantities[self._structure.find(name)].unit
        return f"{name} [{unit}]" if unit else name

    def __repr__(self) -> str:
        structure = self._structure

        def where(point: SteadyState) -> str:
            variables = [self._varied, *self._freed]
            values = zip(variables, point._read(variables))
            return ", ".join(f"{structure.label(each)} = {amount(structure, each, value)}" for each, value in values)

        values = _values(self.points, self._varied)
        lines = [
            f"Steady states of '{structure.name}' for {structure.label(self._varied)} from {values.min():.6g} to "
            f"{amount(structure, self._varied, values.max())}: {len(values)} points in {len(self.pieces)} piece(s), "
            f"{self.stable.sum()} stable" + f", {(~self.feasible).sum()} out of bounds" * (not self.feasible.all())
        ]
        lines += [f"Fold at {where(point)}" for point in self.folds]
        lines += [f"Hopf point at {where(point)}, {point.frequency:.6g} rad/s" for point in self.hopf_points]
        return "\n".join(lines + self.notes)


def _values(points: Iterable[SteadyState], variable: int) -> Array:
    return np.array([point._read([variable])[0] for point in points])
