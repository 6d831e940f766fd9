"""What a monitor has to tell as samples come in without end: alarms, diagnoses, and that all is well again."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from bondgraph._errors import Error
from bondgraph._numeric.calls import Array
from bondgraph.supervision._watching.session import Session, Tables
from bondgraph.supervision._watching.stored import Setup

Event = dict[str, Any]

_CALM_WINDOWS, _CALM_STEPS = 5, 60  # without an alarm, after which a fault is over
_GAP_STEPS = 10
_SPACING = 3  # the factor by which the time since an alarm grows from one diagnosis to the next


class Memory(NamedTuple):
    """All that it takes to go on. `samples` has their times, and then a row per signal.

    While a fault lasts, `alarmed` has each ARR's first alarm, and `troubled` is the last time that was not calm.
    """

    samples: Array
    alarmed: dict[str, float]
    troubled: float
    diagnosed: float


class Alarms:
    """`step` is the usual time between samples. `has_alarmed` counts a fault that was open at the start."""

    def __init__(self, setup: Setup, memory: Memory | None = None) -> None:
        self._setup, limits = setup, [each.limits for each in setup.suspects.checks.values()]
        self.step, self._window = min(each.step for each in limits), max(each.window for each in limits)
        self._gap = _GAP_STEPS * max(each.step for each in limits)
        self._calm = max(_CALM_WINDOWS * self._window, _CALM_STEPS * self.step) + max(each.lag for each in limits)
        self._unavailable: dict[str, str] = {}
        self._begin(memory)
        self.has_alarmed, self.has_checked = bool(self._session.alarmed), self._session.has_checked

    def _begin(self, memory: Memory | None) -> None:
        self._session = Session(self._setup.suspects, cusum=self._setup.cusum)
        self._troubled, self._diagnosed = (memory.troubled, memory.diagnosed) if memory else (0.0, 0.0)
        if memory:
            self._session.recall(memory.samples[0], memory.samples[1:], memory.alarmed)

    def memory(self) -> Memory:
        return Memory(self._session.kept(), self._session.alarmed, self._troubled, self._diagnosed)

    def push(self, time: Array, table: Array) -> Iterator[Event]:
        """Alarms, diagnoses and their end do not depend on how many samples come at once."""
        while len(time):
            due, over = self._next_diagnosis(), self._troubled + self._calm if self._session.alarmed else math.inf
            count = int(np.searchsorted(time, min(time[0] + self._window, due, over))) + 1
            yield from sorted(self._judge(time[:count], table[:, :count]), key=lambda event: event["time"])
            time, table = time[count:], table[:, count:]
            if self._session.alarmed and self._session.now >= self._troubled + self._calm:
                yield from self._clear()
            elif self._session.now >= self._next_diagnosis():
                yield from self.conclude()

    def conclude(self) -> Iterator[Event]:
        """A diagnosis, if there are samples that the last one did not have."""
        session = self._session
        if session.now <= self._diagnosed or self._next_diagnosis() == math.inf:
            return
        event: Event = {"event": "diagnosis", "time": session.now, "detected_at": session.detected_at}
        event |= {"alarmed": list(session.alarmed), "candidates": [], "explanations": [], "estimates": {}}
        try:
            diagnosis = session.diagnosis()
            event["candidates"] = list(dict.fromkeys(fault for each in diagnosis.explanations for fault in each))
            event["estimates"] = {name: asdict(each) for name, each in diagnosis.estimates.items()}
            event |= {"explanations": diagnosis.explanations, "notes": diagnosis.notes}
        except Error as error:  # the watch must go on
            event["notes"] = [f"The diagnosis failed: {error}"]
        self._diagnosed = session.now
        yield event

    def _next_diagnosis(self) -> float:
        if not self._session.alarmed:
            return math.inf
        alarm, wait = max(self._session.alarmed.values()), self._window
        last = self._session.gathers_until
        while alarm + wait <= self._diagnosed:
            wait *= _SPACING
        return min(alarm + wait, last) if self._diagnosed < last else math.inf

    def _judge(self, time: Array, table: Array) -> Iterator[Event]:
        session, before = self._session, np.append(self._session.now, time[:-1])
        known = session.alarmed
        for row in np.flatnonzero((time - before > self._gap) & np.isfinite(before)).tolist():
            yield {"event": "gap", "time": float(time[row]), "seconds": float(time[row] - before[row])}
        session.availability.lost.clear()
        tables = session.push(time, table)
        self.has_checked |= session.has_checked
        yield from self._first_alarms(time, tables, [name for name in session.alarmed if name not in known])
        yield from self._availability(float(time[0]))
        if (troubled := (tables.alarms | (tables.latched & np.isnan(tables.residuals))).any(axis=0)).any():
            self._troubled = float(time[troubled][-1])

    def _first_alarms(self, time: Array, tables: Tables, names: list[str]) -> Iterator[Event]:
        checks = self._setup.suspects.checks
        if names:
            self.has_alarmed, self._diagnosed = True, float(np.nextafter(time[0], -math.inf))
        for name in names:
            row = list(checks).index(name)
            column = int(tables.alarms[row].argmax())
            yield {
                "event": "alarm",
                "time": float(time[column]),
                "arr": name,
                "origin": checks[name].residual.relation.origin,
                "residual": float(tables.residuals[row, column]),
                "threshold": float(tables.thresholds[row, column]),
                "detected_at": self._session.detected_at,
            }

    def _availability(self, now: float) -> Iterator[Event]:
        lost = self._session.availability.lost
        for name in [name for name in self._unavailable if name not in lost]:
            del self._unavailable[name]
            yield {"event": "available", "time": now, "signal": name}
        for name, (how, since) in lost.items():
            if self._unavailable.get(name) != how:
                self._unavailable[name] = how
                yield {"event": "unavailable", "time": since, "signal": name, "reason": how}

    def _clear(self) -> Iterator[Event]:
        """The next fault is diagnosed afresh, with filters that the calm samples have filled."""
        yield from self.conclude()
        session = self._session
        yield {"event": "clear", "time": session.now, "detected_at": session.detected_at, "last_alarm": self._troubled}
        samples = session.kept()
        self._begin(Memory(samples[:, samples[0] > self._troubled], {}, 0.0, 0.0))
