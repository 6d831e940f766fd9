"""What a monitor concludes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bondgraph._io.plots import mark, panels
from bondgraph._numeric.calls import Array
from bondgraph.supervision._diagnosis.ranking import Estimate
from bondgraph.supervision._watching.session import Session, Tables

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_SHOWN = 3


class Report:
    """`detected_at` is the time of the first alarm, or None. `alarmed` names the ARRs that have alarmed at any time.

    `unavailable` maps each signal that has been "missing" or "frozen" to that word. The diagnosis is worked out when
    it is first read.
    """

    def __init__(
        self, session: Session, time: Array, tables: Tables, origins: Mapping[str, str], assumed: Mapping[str, float]
    ) -> None:
        self.detected_at = session.detected_at
        self.alarmed = [name for name in origins if name in session.alarmed]
        self.unavailable = {name: how for name, (how, _) in session.availability.lost.items()}
        self._time, self._tables, self._origins = time, tables, origins
        self._diagnosis = session.diagnosis() if self.alarmed else None
        self._notes = session.notes()
        if assumed:
            values = ", ".join(f"{name} = {value:g}" for name, value in assumed.items())
            self._notes.insert(0, f"Inputs that the log lacks keep the model's values: {values}.")

    @cached_property
    def explanations(self) -> list[tuple[str, ...]]:
        """The faults that can explain the alarms, likeliest first: single ones, and pairs if no single one will do."""
        return list(self._diagnosis.explanations) if self._diagnosis else []

    @cached_property
    def candidates(self) -> list[str]:
        """The names of those faults, likeliest first."""
        return list(dict.fromkeys(fault for each in self.explanations for fault in each))

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """The onset and size of each candidate, if it is the true one."""
        return dict(self._diagnosis.estimates) if self._diagnosis else {}

    @cached_property
    def notes(self) -> list[str]:
        """What limits the verdict."""
        return self._notes + (self._diagnosis.notes if self._diagnosis else [])

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """Each filtered residual less its healthy mean. It is NaN where the ARR cannot be judged."""
        return self._table(self._tables.residuals)

    @cached_property
    def thresholds(self) -> pd.DataFrame:
        """The size beyond which each residual alarms."""
        return self._table(self._tables.thresholds)

    @cached_property
    def alarms(self) -> pd.DataFrame:
        """True where an ARR alarms. It is not latched."""
        return self._table(self._tables.alarms)

    @cached_property
    def latched(self) -> pd.DataFrame:
        """True from each ARR's first alarm on."""
        return self._table(self._tables.latched)

    def _table(self, rows: Any) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(rows.T, index=pd.Index(self._time, name="time"), columns=list(self._origins))

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the verdict, and not the means to reach it."""
        verdict = {name: getattr(self, name) for name in ("explanations", "estimates", "notes")}
        return self.__dict__ | verdict | {"_diagnosis": None}

    def __repr__(self) -> str:
        if self.detected_at is None:
            return "\n".join(["No fault detected.", *self.notes])
        lines = [
            f"Fault detected at {self.detected_at:.10g} s. Alarms: {', '.join(self.alarmed)}.",
            f"Candidates, likeliest first: {', '.join(map(' + '.join, self.explanations)) or 'none'}",
        ]
        lines += [f"  {name}: {self.estimates[name]}" for name in self.candidates[:_MOST_SHOWN]]
        return "\n".join([*lines, *self.notes])

    def plot(self) -> Figure:
        """A matplotlib figure of each residual within its threshold."""
        verdict = (
            "No fault detected" if self.detected_at is None else f"Fault: {', '.join(self.candidates[:3]) or 'unknown'}"
        )
        figure, axes = panels(verdict, len(self._origins), 1.25)
        for panel, (name, origin), residual, threshold, alarm in zip(axes, self._origins.items(), *self._tables[:3]):
            panel.fill_between(self._time, -threshold, threshold, color="tab:green", alpha=0.15, linewidth=0)
            panel.plot(self._time, residual, color="0.25", linewidth=1)
            panel.plot(self._time, np.where(alarm, residual, np.nan), color="tab:red", linewidth=1.5)
            panel.set_ylabel(name, rotation=0, ha="right", va="center", fontweight="bold")
            panel.text(1.01, 0.5, origin, transform=panel.transAxes, va="center", color="0.4", fontsize=9)
            if np.isfinite(threshold).any():
                reach = 1.15 * max(np.nanmax(np.abs(residual)), np.quantile(threshold[np.isfinite(threshold)], 0.9))
                panel.set_ylim(-reach, reach)
        axes[0].set_xlim(self._time[0], max(self._time[-1], self._time[0] + 1e-9))
        if self.detected_at is not None:
            mark(axes, self.detected_at, "detected")
        return figure
