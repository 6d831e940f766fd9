"""The outcome of a sweep or of a Monte Carlo study."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bondgraph._analysis.cases import Cases
from bondgraph._batch.attempts import Attempt
from bondgraph._errors import ModelError, nearest
from bondgraph._graph.structure import Structure
from bondgraph._io.plots import panels
from bondgraph._numeric.calls import Array
from bondgraph._simulation.result import as_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_LINES = 12, 10


class Reading(NamedTuple):
    """What is kept of a run. `courses` has a row per output time that it reached, and a column per output."""

    values: dict[str, float]
    courses: Array | None


class Sweep:
    """Many runs of one model, numbered from 0. `sweep["L2"]` is an output, with a row per time and a column per run.

    `cases` has a row per run with the values that were varied. `values` has one with the last value of each output, and
    what was measured. `errors` holds the message of each run that failed, whose values are NaN.
    """

    def __init__(
        self, structure: Structure, cases: Cases, times: Array | None, outputs: list[str], attempts: list[Attempt]
    ) -> None:
        import pandas as pd

        runs = pd.RangeIndex(len(attempts), name="run")
        readings = {run: each.value for run, each in enumerate(attempts) if each.error is None}
        self.cases = pd.DataFrame(cases.table, index=runs, columns=cases.names)
        names = list(dict.fromkeys([*outputs, *(name for each in readings.values() for name in each.values)]))
        rows = [each.values for each in readings.values()]
        self.values = pd.DataFrame(rows, index=list(readings), columns=names, dtype=float).reindex(runs)
        self.errors: dict[int, str] = {run: each.error for run, each in enumerate(attempts) if each.error is not None}
        self._name, self._times, self._outputs = structure.name, times, outputs
        self._courses = {run: each.courses for run, each in readings.items()}
        self._units = {name: structure.quantities[structure.find(name)].unit for name in (*outputs, *cases.names)}

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, name: str) -> pd.DataFrame:
        import pandas as pd

        if self._times is None:
            raise ModelError("Steady states have no course in time. Read them from 'values', or give 'times'.")
        if name not in self._outputs:
            raise ModelError(f"'{name}' is not among the 'outputs' that were kept. {nearest(name, self._outputs)}")
        table, column = np.full((len(self._times), len(self)), np.nan), self._outputs.index(name)
        for run, courses in self._courses.items():
            table[: len(courses), run] = courses[:, column]
        return pd.DataFrame(table, index=pd.Index(self._times, name="time"), columns=self.cases.index)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each column of `values`: its statistics over the runs that did not fail."""
        return self.values.describe(percentiles=[0.05, 0.5, 0.95]).T if self.values.shape[1] else self.values.T

    def to_pandas(self) -> pd.DataFrame:
        """`cases`, `values` and the "error" side by side. A varied name that is also a value gains " (given)"."""
        import pandas as pd

        cases = self.cases.rename(columns={name: f"{name} (given)" for name in (*self.values.columns, "error")})
        errors = pd.Series(self.errors, index=cases.index, name="error", dtype=object)
        return pd.concat([cases, self.values.rename(columns={"error": "error (measured)"}), errors], axis=1)

    def plot(self, names: Iterable[str] | None = None) -> Figure:
        """A matplotlib figure. Outputs are drawn in time: a line a run, or for many runs the median and the spread.

        Steady states and measures are drawn against the first name that was varied.
        """
        known = list(self.values.columns)
        shown = (self._outputs or known)[:_MOST_PANELS] if names is None else as_names(names)
        for name in (name for name in shown if name not in known):
            raise ModelError(f"'{name}' is not among the values that were kept. {nearest(name, known)}")
        in_time = self._times is not None and set(shown) <= set(self._outputs)
        failed = f", {len(self.errors)} failed" * bool(self.errors)
        figure, axes = panels(f"{self._name}: {len(self)} runs{failed}", len(shown), 2.4)
        for panel, name in zip(axes, shown):
            panel.set_ylabel(self._label(name), parse_math=False)
            if in_time:
                self._draw_courses(panel, self[name].dropna(axis=1, how="all").dropna(how="all"))
            else:
                panel.plot(self.cases.iloc[:, 0], self.values[name], "o", markersize=3)
                panel.margins(x=0.02)
        if not in_time:
            axes[-1].set_xlabel(self._label(self.cases.columns[0]))
        elif self._courses:
            title = ", ".join(self.cases.columns) if len(self._courses) <= _MOST_LINES else None
            figure.legend(*axes[0].get_legend_handles_labels(), title=title, loc="outside right center", frameon=False)
        return figure

    def _draw_courses(self, panel: Any, table: pd.DataFrame) -> None:
        if table.shape[1] <= _MOST_LINES:
            for run, case in zip(table.columns, self.cases.loc[table.columns].to_numpy()):
                panel.plot(table.index, table[run], linewidth=1.3, label=", ".join(f"{each:.4g}" for each in case))
            return
        least, low, median, high, most = np.nanquantile(table.to_numpy(), [0, 0.05, 0.5, 0.95, 1], axis=1)
        panel.plot(table.index, median, color="C0", linewidth=1.3, label="median")
        panel.fill_between(table.index, low, high, color="C0", alpha=0.3, linewidth=0, label="5 to 95 %")
        panel.fill_between(table.index, least, most, color="C0", alpha=0.12, linewidth=0, label="all runs")

    def _label(self, name: str) -> str:
        return f"{name} [{self._units[name]}]" if self._units.get(name) else name

    def __repr__(self) -> str:
        lines = [f"{len(self)} runs of '{self._name}'" + f", of which {len(self.errors)} failed" * bool(self.errors)]
        if len(self.errors) < len(self):
            table = self.to_pandas().iloc[:, :-1] if len(self) <= 2 * _MOST_LINES else self.summary
            lines += ["", table.to_string(float_format="{:.6g}".format, na_rep="", max_rows=40)]
        return "\n".join([*lines, *(f"Run {run}: {error}" for run, error in list(self.errors.items())[:3])])
