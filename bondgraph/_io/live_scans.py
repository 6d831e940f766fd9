"""Making samples at rising times of readings that come late, out of order, or a signal at a time."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Mapping

from bondgraph._io.live_source import Reading
from bondgraph._io.samples import Channel

# In usual steps between samples:
_SCAN = 0.9  # how long one scan of the sensors may take
_SIMULTANEOUS = 0.25  # how long after the sensors a command may be stamped, and still be of their scan
_SAME_TIME = 1e-3
_CREDIBLE_LEAP = 10
_LONGEST_HOLD = 10**5


class Scans:
    """Adds to `ready` a row for each scan: its time, then a value for each channel.

    A reading waits until the data are `lateness` further on. Commands keep their last value, and so do sensors if
    `holds`. With `even`, there is a row every `step` instead. `held` has the values to begin with.
    """

    def __init__(
        self,
        channels: Mapping[str, Channel],
        held: Mapping[str, float],
        *,
        step: float,
        lateness: float,
        holds: bool,
        even: bool,
        latest: float | None,
    ) -> None:
        self._names, self._step, self._lateness, self._even = list(channels), step, lateness, even
        self._sensors = {name for name, each in channels.items() if not each.command} or set(channels)
        self._forgotten = set() if holds or even else self._sensors
        self._floor = -math.inf if latest is None else latest + _SAME_TIME * step
        self._values = dict.fromkeys(channels, math.nan) | dict(held)
        self._stamps = dict.fromkeys(channels, self._floor)
        self._waiting: list[tuple[float, int, dict[str, float]]] = []
        self._order = itertools.count()
        self._arrived = self._reached = -math.inf
        self._start: float | None = None  # of the row that is being filled
        self._scanned: dict[str, float] = {}
        self.ready: list[list[float]] = []

    def add(self, reading: Reading) -> bool:
        """False if it is too late for its row. Values that are held still count from then on."""
        time, values = reading
        if time is None or time < self._floor:
            for name in values.keys() - self._forgotten:
                if time is None or time > self._stamps[name]:
                    self._values[name], self._stamps[name] = values[name], time or -math.inf
            return time is None
        heapq.heappush(self._waiting, (time, next(self._order), values))
        # It takes two times to move on, so that one wild stamp does not make all that follow late.
        if time != self._arrived:
            self._reached, self._arrived = max(self._reached, min(time, self._arrived)), time
        self._release(self._reached - self._lateness)
        return True

    def flush(self) -> None:
        """Wait no longer, since the data have ended or been cut off."""
        reached = self._reached if self._reached > -math.inf else self._arrived
        self._release(reached + self._lateness + _CREDIBLE_LEAP * self._step)
        self._waiting.clear()
        self._close()

    def _release(self, until: float) -> None:
        while self._waiting and self._waiting[0][0] <= until:
            time, _, values = heapq.heappop(self._waiting)
            if self._even:
                self._advance(time)
            else:
                self._scan(time, values.keys() & self._sensors)
            for name, value in values.items():
                if time > self._stamps[name] or (time == self._stamps[name] and not math.isnan(value)):
                    self._values[name], self._stamps[name] = value, time

    def _advance(self, time: float) -> None:
        if self._start is None or time - self._start > _LONGEST_HOLD * self._step:
            self._close()
            self._start = time
        first = self._start
        for count in range(1, math.ceil((time - first) / self._step - _SAME_TIME) + 1):
            self._close()
            self._start = first + count * self._step

    def _scan(self, time: float, sensors: set[str]) -> None:
        if self._start is not None:
            if sensors:
                repeats = any(self._scanned.get(name, time) < time for name in sensors)
                is_over = repeats or time > self._start + _SCAN * self._step
            else:
                is_over = time > max(self._scanned.values()) + _SIMULTANEOUS * self._step
            if is_over:
                self._close()
        if sensors and self._start is None:
            self._start = self._floor = time
        self._scanned |= dict.fromkeys(sensors, time)

    def _close(self) -> None:
        if self._start is not None:
            self.ready.append([self._start, *(self._values[name] for name in self._names)])
            self._values |= dict.fromkeys(self._forgotten, math.nan)
            self._floor = self._start + _SAME_TIME * self._step
            self._start, self._scanned = None, {}
