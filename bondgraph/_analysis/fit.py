"""The outcome of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bondgraph._analysis.descent import CONVERGED
from bondgraph._analysis.misfit import Misfit, Unknown
from bondgraph._graph.structure import Kind
from bondgraph._io.plots import literal, panels
from bondgraph._simulation.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Values fitted to logs, and how far they can be trusted. It prints as a report.

    `values` and `intervals` (95 %) are by name; with several logs, a start value is named "tank.level in log 2".
    `unidentifiable` lists those that the data do not determine, whose intervals are their bounds. `rmse` is by sensor,
    over all logs. `runs` holds the fitted run of each log, and `notes` say what else there is to know.
    """

    def __init__(
        self,
        values: dict[Unknown, float],
        intervals: dict[str, tuple[float, float]],
        unidentifiable: list[str],
        rmse: dict[str, float],
        status: str,
        notes: list[str],
        runs: list[Result],
        misfit: Misfit,
    ) -> None:
        self.values = {each.name: value for each, value in values.items()}
        self.intervals, self.unidentifiable, self.rmse = intervals, unidentifiable, rmse
        self.status, self.notes, self.runs = status, notes, runs
        self._variables = {each.name: each.variable for each in values}
        self._structure, self._experiments, self._outputs = runs[0]._structure, misfit.experiments, misfit.outputs

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters and constant inputs that were fitted or given, in the form that `simulate` takes."""
        structure, scenario = self._structure, self.runs[0]._request.scenario
        varying = {each.variable for each in scenario.changes}
        varying |= set(map(structure.find, self._experiments[0].logged_inputs))
        return {
            structure.label(variable): value
            for variable, value in scenario.values.items()
            if variable not in varying and structure.quantities[variable].kind is not Kind.FAULT
        }

    @property
    def initial(self) -> list[dict[str, float]]:
        """For each log, the start values that were fitted or given, in the form that `simulate` takes."""
        label = self._structure.label
        return [{label(each): value for each, value in run._request.scenario.initial.items()} for run in self.runs]

    def plot(self) -> Figure:
        """A matplotlib figure. For each log and sensor it has the readings with the model, above their residuals."""
        structure = self._structure
        shown = [
            (experiment, run, name, readings)
            for experiment, run in zip(self._experiments, self.runs)
            for name, readings in zip(self._outputs, experiment.readings.T)
            if name not in experiment.unread
        ]
        figure, axes = panels(structure.name + " (not converged)" * (not self.converged), 2 * len(shown), 1.7)
        axes[0].get_gridspec().set_height_ratios([2, 1] * len(shown))
        for upper, lower, (experiment, run, name, readings) in zip(axes[::2], axes[1::2], shown):
            gaps, taken = readings - run[name], ~np.isnan(readings)
            upper.plot(run.time[taken], readings[taken], ".", color="0.55", markersize=3, label="measured")
            upper.plot(run.time, run[name], linewidth=1.3, label="model")
            lower.plot(run.time[taken], gaps[taken], color="0.4", linewidth=0.8)
            lower.axhline(0, color="C0", linewidth=1)
            unit = self._unit(structure.find(name))
            upper.set_ylabel(literal(f"{name} [{unit}]" if unit else name))
            lower.set_ylabel("residual")
            source = f"{experiment.source.rpartition('/')[2]}: " * (len(self.runs) > 1)
            heading = f"{source}RMSE {np.sqrt(np.nanmean(gaps**2)):.3g} {unit}"
            upper.set_title(heading, loc="right", fontsize="medium", parse_math=False)
        axes[0].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return figure

    def _unit(self, variable: int) -> str:
        return self._structure.quantities[variable].unit or ""

    def __repr__(self) -> str:
        rows = [("", "value" if self.converged else "last tried", "95 % interval" * self.converged, "")]
        for name, value in self.values.items():
            interval = "{:.6g} to {:.6g}".format(*self.intervals[name]) if self.converged else ""
            verdict = "not identifiable" if name in self.unidentifiable else interval
            rows.append((name, f"{value:.6g}", verdict, self._unit(self._variables[name])))
        widths = [max(map(len, column)) for column in zip(*rows)]
        table = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
        errors = [
            f"RMSE of {name}: {value:.4g} {self._unit(self._structure.find(name))}".rstrip()
            for name, value in self.rmse.items()
        ]
        heading = f"Fit of '{self._structure.name}' to {len(self.runs)} log(s): {self.status}"
        return "\n".join([heading, "", *table, "", *errors, *self.notes])
