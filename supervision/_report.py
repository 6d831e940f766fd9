"""What a monitor concludes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bondgraph._errors import DataError, spelt_right
from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._io.samples import Log
from bondgraph._model import Model
from bondgraph._numeric.calls import Array
from bondgraph._system import System
from bondgraph.supervision._diagnosis.ranking import Estimate
from bondgraph.supervision._plots import residual_plot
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
        self._first_alarms, self._assumed, self._checks = dict(session.alarmed), assumed, session._suspects.checks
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

    @cached_property
    def _reads(self) -> dict[str, list[str]]:
        return {name: check.residual.relation.signals for name, check in self._checks.items()}

    @cached_property
    def _moved_by(self) -> dict[str, frozenset[str]]:
        return {name: check.faults for name, check in self._checks.items()}

    def _table(self, rows: Any) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(rows.T, index=pd.Index(self._time, name="time"), columns=list(self._origins))

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the verdict, and not the means to reach it."""
        verdict = {name: getattr(self, name) for name in ("explanations", "estimates", "notes", "_reads", "_moved_by")}
        return self.__dict__ | verdict | {"_diagnosis": None, "_checks": {}}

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
        return residual_plot(verdict, self._time, self._tables, self._origins, list(self._origins), self.detected_at)

    @spelt_right
    def save(self, path: PathLike, model: Model | System, *, log: Log | None = None) -> None:
        """Write one HTML page that opens offline: the verdict, the suspect on the model's flowsheet, and the evidence.

        With the `log` that was checked, the page plots its readings too.
        """
        from bondgraph.supervision._page import page

        check_page_name(path)
        content = page(self, model, log).encode()
        with atomic_file(path) as file:
            file.write(content)


def check_page_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise DataError(f"Cannot write {path}: a report is a web page, so its name must end in .html.")
