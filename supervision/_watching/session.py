"""A monitor at work on one log, which it takes in stretches of any length with the same result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.supervision._diagnosis.ranking import Diagnosis, Suspects
from bondgraph.supervision._diagnosis.record import Record
from bondgraph.supervision._residuals.check import Watch
from bondgraph.supervision._residuals.filters import Mask
from bondgraph.supervision._watching.availability import Availability

_WARM_UP = 1.2  # windows: a filter reaches a few samples further back than its length
_PATIENCE = 10  # usual steps without a value, after which a signal is missing
_LEAST_CHECKED = 0.8


class Tables(NamedTuple):
    """A row per ARR and a column per sample."""

    residuals: Array
    thresholds: Array
    alarms: Mask
    latched: Mask


class Session:
    """`alarmed` gives the time of each ARR's first alarm."""

    def __init__(self, suspects: Suspects, *, cusum: bool) -> None:
        self._suspects, checks = suspects, suspects.checks.values()
        self._names, self._signals = list(suspects.checks), list(suspects.noise)
        self._watches = [Watch(check, suspects.noise, cusum=cusum) for check in checks]
        self._detects = np.array([check.detects for check in checks])
        self._warm_up = _WARM_UP * np.array([[check.limits.window + check.limits.lag] for check in checks])
        step, window = max(check.limits.step for check in checks), max(check.limits.window for check in checks)
        self.availability = Availability(self._signals, suspects.noise, _PATIENCE * step)
        # A cumulative sum alarms late, and an observer takes long to settle.
        reach = 6 if cusum else 3 if any(check.sizing.residual.observer for check in checks) else 1
        lag = max(max(check.limits.lag, check.sizing.limits.lag) for check in checks)
        before, after = reach * max(3 * window, 300 * step), max(6 * window, 1000 * step)
        self._record = Record(self._signals, before + 3 * lag, after + 2 * lag)
        self._began = math.nan
        self._latched, self._heard, self._checked = np.zeros((3, len(checks)), bool)
        self._due, self._judged = np.zeros((2, len(checks)))
        self._latest: tuple[object, Diagnosis] | None = None
        self.now = -math.inf
        self.detected_at: float | None = None
        self.alarmed: dict[str, float] = {}

    def push(self, time: Array, table: Array) -> Tables:
        """Take later samples, with a row per signal."""
        table = self.availability.push(time, table)
        values = dict(zip(self._signals, table))
        residuals, thresholds, alarms = map(np.array, zip(*(watch.push(time, values) for watch in self._watches)))
        self._began, self.now = float(np.fmin(self._began, time[0])), float(time[-1])
        judged, due = np.isfinite(residuals), time >= self._began + self._warm_up
        if self.detected_at is None:
            blind = ~judged[self._detects].all(axis=0) & due.all(axis=0)
            detected = (alarms & (self._detects[:, None] | blind)).any(axis=0)
            self.detected_at = float(time[np.argmax(detected)]) if detected.any() else None
        since = time >= (math.inf if self.detected_at is None else self.detected_at)
        alarms &= since
        latched = np.logical_or.accumulate(alarms, axis=1) | self._latched[:, None]
        new = {
            self._names[k]: float(time[np.argmax(alarms[k])]) for k in np.flatnonzero(latched[:, -1] & ~self._latched)
        }
        self._record.push(time, table, new.values())
        self.alarmed, self._latched = self.alarmed | new, latched[:, -1]
        self._checked |= judged.any(axis=1)
        self._heard |= (judged & since).any(axis=1)
        self._due += due.sum(axis=1)
        self._judged += (judged & due).sum(axis=1)
        return Tables(residuals, thresholds, alarms, latched)

    def recall(self, time: Array, table: Array, alarmed: Mapping[str, float]) -> None:
        """Begin with samples that another session has `kept`, and with its first alarms in place of any they raise."""
        table = self.availability.push(time, table)
        judged = np.isfinite([watch.push(time, dict(zip(self._signals, table)))[0] for watch in self._watches])
        self._began, self.now = float(time[0]), float(time[-1])
        self.alarmed, self.detected_at = dict(alarmed), min(alarmed.values(), default=None)
        self._latched, self._checked = np.isin(self._names, list(alarmed)), np.asarray(judged.any(axis=1))
        self._heard = self._latched | (judged & (time >= min(alarmed.values(), default=math.inf))).any(axis=1)
        self._record.push(time, table, alarmed.values())

    def kept(self) -> Array:
        """The times and the values of the samples that its filters and its diagnosis rest on."""
        return self._record.kept()

    @property
    def gathers_until(self) -> float:
        """The time after which samples add nothing to the diagnosis, unless another ARR alarms."""
        return self._record.wanted_until

    @property
    def has_checked(self) -> bool:
        return bool(self._checked.any())

    def diagnosis(self) -> Diagnosis:
        """The same one is given again until there is enough that is new."""
        excerpt, heard = self._record.excerpt(), [name for name, each in zip(self._names, self._heard) if each]
        key = excerpt.length, len(self.alarmed), len(heard)
        if self._latest is None or self._latest[0] != key:
            self._latest = key, Diagnosis(self._suspects, self.alarmed, heard, excerpt)
        return self._latest[1]

    def notes(self) -> list[str]:
        """What limits the checks."""
        notes = self.availability.notes()
        if unchecked := [name for name, each in zip(self._names, self._checked) if not each]:
            notes.append(f"Not checked, for want of a whole window of valid samples: {', '.join(unchecked)}.")
        patchy = np.flatnonzero(self._detects & self._checked & (self._judged < _LEAST_CHECKED * self._due))
        if shares := [f"{self._names[k]} ({self._judged[k] / self._due[k]:.0%})" for k in patchy]:
            notes.append(f"Missing values, gaps or failed conditions let only part be checked: {', '.join(shares)}.")
        return notes
