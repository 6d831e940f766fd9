"""What a monitor concludes."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bondgraph._io.plots import mark, panels
from bondgraph._numeric.calls import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass
class Evidence:
    """The ARRs that have been `checked` at all, `heard` since the detection, and have `alarmed`."""

    began: float | None = None
    detected_at: float | None = None
    checked: set[str] = field(default_factory=set)
    heard: set[str] = field(default_factory=set)
    alarmed: set[str] = field(default_factory=set)


def rank(
    faults: list[str], moves: Mapping[str, Set[str]], detecting: Set[str], evidence: Evidence
) -> tuple[list[str], bool]:
    """The candidates, likeliest first, and whether they explain every alarm of the `detecting` ARRs.

    A small fault leaves some of its ARRs silent, so silence only lowers a rank. An alarm outside a signature excludes.
    """
    if not evidence.alarmed:
        return [], True
    scores = {}
    for fault in faults:
        signature = {name for name, moved_by in moves.items() if fault in moved_by}
        if signature & evidence.alarmed:
            stray = evidence.alarmed - signature
            silent = (signature & evidence.heard) - evidence.alarmed
            scores[fault] = (len(stray & detecting), len(stray), len(silent & detecting), len(silent))
    fewest = min((score[0] for score in scores.values()), default=1)
    return sorted((fault for fault, score in scores.items() if score[0] == fewest), key=scores.__getitem__), not fewest


class Report:
    """`detected_at` is the time of the first alarm, or None. `candidates` are fault names, likeliest first.

    `alarmed` names the ARRs that have alarmed at any time, and `notes` what limits the verdict.
    """

    def __init__(
        self,
        detected_at: float | None,
        candidates: list[str],
        alarmed: list[str],
        notes: list[str],
        time: Array,
        tables: tuple[dict[str, Any], ...],
        origins: Mapping[str, str],
    ) -> None:
        self.detected_at, self.candidates, self.alarmed, self.notes = detected_at, candidates, alarmed, notes
        self._time, self._tables, self._origins = time, tables, origins

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """Each filtered residual less its healthy mean. It is NaN where the ARR cannot be judged."""
        return self._table(0)

    @cached_property
    def thresholds(self) -> pd.DataFrame:
        """The size beyond which each residual alarms."""
        return self._table(1)

    @cached_property
    def alarms(self) -> pd.DataFrame:
        """True where an ARR alarms. It is not latched."""
        return self._table(2)

    def _table(self, number: int) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._tables[number], index=pd.Index(self._time, name="time"))

    def __repr__(self) -> str:
        if self.detected_at is None:
            return "\n".join(["No fault detected.", *self.notes])
        verdict = f"Fault detected at {self.detected_at:.10g} s. Alarms: {', '.join(self.alarmed)}."
        return "\n".join([verdict, f"Candidates, likeliest first: {', '.join(self.candidates) or 'none'}", *self.notes])

    def plot(self) -> Figure:
        """A matplotlib figure of each residual within its threshold."""
        import numpy as np

        verdict = (
            "No fault detected" if self.detected_at is None else f"Fault: {', '.join(self.candidates[:3]) or 'unknown'}"
        )
        figure, axes = panels(verdict, len(self._origins), 1.25)
        for panel, (name, origin) in zip(axes, self._origins.items()):
            residual, threshold, alarm = (table[name] for table in self._tables)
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
