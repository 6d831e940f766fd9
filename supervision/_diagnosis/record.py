"""The samples that a monitor keeps for diagnosis: those around the first alarm of each ARR, so a bounded number."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array

_GROWTH = 1.15  # while samples come in, the diagnosis is made again each time those since an alarm have grown so much


class Excerpt(NamedTuple):
    """The first `length` samples of a record, whose `parts` are only ever added to."""

    names: Sequence[str]
    parts: Sequence[Array]
    length: int

    def samples(self) -> tuple[Array, dict[str, Array]]:
        table = np.hstack(self.parts)[:, : self.length]
        return table[0], dict(zip(self.names, table[1:]))


class Record:
    """Keeps `before` seconds ahead of each first alarm, and `after` seconds from it on."""

    def __init__(self, names: Sequence[str], before: float, after: float) -> None:
        self._names, self._before, self._after = names, before, after
        self._recent: Array = np.empty((len(names) + 1, 0))
        self._parts: list[Array] = []
        self._count = self._at_alarm = 0
        self._kept_until = self._wanted_until = self._now = -math.inf

    def push(self, time: Array, table: Array, first_alarms: Collection[float]) -> None:
        """Take samples, with a row per name, and the times among them of any ARR's first alarm."""
        recent, self._now = np.hstack((self._recent, np.vstack((time, table)))), float(time[-1])
        times = recent[0]
        self._recent = recent[:, np.searchsorted(times, self._now - self._before) :]
        if not first_alarms and time[0] > self._wanted_until:
            return
        wanted = times <= self._wanted_until
        for alarm in first_alarms:
            wanted |= (times >= alarm - self._before) & (times <= alarm + self._after)
        part = recent[:, wanted & (times > self._kept_until)]
        if first_alarms:
            self._wanted_until = max(first_alarms) + self._after
            self._at_alarm = self._count + int((part[0] <= max(first_alarms)).sum())
        self._parts.append(part)
        self._count, self._kept_until = self._count + part.shape[1], float(part[0, -1])

    @property
    def wanted_until(self) -> float:
        return self._wanted_until

    def kept(self) -> Array:
        """The times, then a row per name: all that lies around alarms, and the latest samples."""
        return np.hstack((*self._parts, self._recent[:, self._recent[0] > self._kept_until]))

    def excerpt(self) -> Excerpt:
        """What a diagnosis rests on now. It depends on the samples alone, not on how many came at a time."""
        since = self._count - self._at_alarm
        if since and self._now <= self._wanted_until:
            since = int(_GROWTH ** math.floor(math.log(since, _GROWTH)))
        return Excerpt(self._names, self._parts, self._at_alarm + since)
