"""A monitor that follows a source of data until that ends or it is stopped."""

from __future__ import annotations

import datetime
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bondgraph._errors import DataError
from bondgraph._io.live_scans import Scans
from bondgraph._io.live_source import Batch, ClockKind, Notice, Plan, Source
from bondgraph._io.log_zones import EPOCH
from bondgraph.supervision._watching import live_state
from bondgraph.supervision._watching.alarms import Alarms, Event
from bondgraph.supervision._watching.stored import Setup

_LATE_STEPS, _SILENT_STEPS = 5, 20
_LEAST_SILENCE, _SAVING_INTERVAL, _TICK, _FAREWELL = 60.0, 10.0, 0.2, 5.0  # seconds
_BACKLOG = 16  # messages, beyond which the source has to wait
_CLOCKS = {"seconds": "numbers", "clock": "clock times", "local": "dates without a zone", "utc": "dates with a zone"}


class Settings(NamedTuple):
    """The inputs among the `mapped` signals wait for their first value. The others start at the model's."""

    state: Path | None
    lateness: float | None
    period: float | None
    mapped: Collection[str]


class Live:
    """Gives each event to `emit`, and each remark on the data to `say`."""

    def __init__(
        self,
        setup: Setup,
        source: Source,
        settings: Settings,
        emit: Callable[[Event], None],
        say: Callable[[str], None],
    ) -> None:
        self._setup, self._source, self._path, self._emit, self._say = setup, source, settings.state, emit, say
        state = live_state.read(self._path, setup) if self._path and self._path.expanduser().exists() else None
        self._alarms = Alarms(setup, state.memory if state else None)
        self._clock: ClockKind | None = state.clock if state else None
        self._origin = state.origin if state else None
        self._now = float(state.memory.samples[0, -1]) if state else None
        held = {n: c.default for n, c in setup.channels.items() if c.default is not None and n not in settings.mapped}
        if state:
            last = zip(setup.channels.items(), state.memory.samples[1:, -1].tolist())
            held |= {name: value for (name, each), value in last if each.command and math.isfinite(value)}
            alarmed = f", with alarms on {', '.join(state.memory.alarmed)}" * bool(state.memory.alarmed)
            say(f"Resuming after {self._moment(self._now or 0.0)}{alarmed}.")
        step = settings.period or self._alarms.step
        self._plan = Plan(setup.channels, step, state.origin + state.memory.samples[0, -1] if state else None)
        lateness = _LATE_STEPS * step if settings.lateness is None else settings.lateness
        self._scans = Scans(
            setup.channels,
            held,
            step=step,
            lateness=lateness,
            holds=source.holds,
            even=bool(settings.period),
            latest=self._plan.latest,
        )
        self._silence = max(_LEAST_SILENCE, _SILENT_STEPS * step + 2 * lateness)
        self._counts: Counter[str] = Counter()
        self._interruption: str | None = None
        self._heard_at = self._saved_at = time.monotonic()
        self._is_saved = True

    def run(self, is_stopped: Callable[[], bool]) -> bool:
        """Returns whether there was a fault."""
        inbox: queue.Queue[Batch | Notice | Exception | None] = queue.Queue(_BACKLOG)
        stopping = threading.Event()

        def listen() -> None:
            try:
                self._source.run(self._plan, inbox.put, stopping)
                inbox.put(None)
            except Exception as error:
                inbox.put(error)

        threading.Thread(target=listen, daemon=True).start()
        last_call, failure = math.inf, None
        try:
            while time.monotonic() < last_call or not inbox.empty():
                if is_stopped() and not stopping.is_set():
                    stopping.set()
                    # A server is told goodbye. A pipe that is waited on cannot be.
                    last_call = time.monotonic() + (_FAREWELL if self._source.holds else _TICK)
                try:
                    message = inbox.get(timeout=_TICK)
                except queue.Empty:
                    self._tick()
                    continue
                if message is None or isinstance(message, Exception):
                    failure = message
                    break
                self._take(message)
                self._tick()
        finally:
            was_stopped = stopping.is_set()
            stopping.set()
        self._finish(failure, was_stopped)
        return self._alarms.has_alarmed

    def _finish(self, failure: Exception | None, was_stopped: bool) -> None:
        self._scans.flush()
        self._check()
        self._tell(self._alarms.conclude())
        self._save()
        if failure:
            raise failure
        counts = self._counts
        self._say(f"Took {counts['samples']} samples. Too late: {counts['late']}. Unreadable: {counts['skipped']}.")
        if not was_stopped and not self._alarms.has_checked:
            raise DataError(f"{self._source.name} ended before any ARR had a whole window of valid samples to check.")

    def _take(self, message: Batch | Notice) -> None:
        if isinstance(message, Batch):
            if self._clock not in (None, message.clock):
                raise DataError(
                    f"{self._path} was kept while the times were {_CLOCKS[self._clock or 'seconds']}, and now they are "
                    f"{_CLOCKS[message.clock]}. Remove it, or name another file."
                )
            self._clock = message.clock
            for reading in message.readings:
                if not self._scans.add(reading):
                    self._count_late(reading.time or 0.0)
            self._check()
        elif message.kind == "interrupted":
            self._interrupt(message.text)
        elif message.kind == "skipped":
            self._count("skipped", f"Skipped: {message.text}")
        else:
            self._say(message.text)

    def _count_late(self, when: float) -> None:
        advice = "If the clock was set back, start again without the state. Otherwise --lateness waits longer."
        moment = self._moment(when - (self._origin or 0.0))
        self._count("late", f"A reading for {moment} came after that time was checked, and is left out. {advice}")

    def _count(self, kind: str, remark: str) -> None:
        """A trouble that goes on is mentioned ever more seldom."""
        self._counts[kind] += 1
        if (count := self._counts[kind]) == 1 or str(count).rstrip("0") == "1":
            self._say(remark + f" ({count} so far)" * (count > 1))

    def _tick(self) -> None:
        if not self._interruption and time.monotonic() > self._heard_at + self._silence:
            self._interrupt(f"no new sample has come for {self._silence:g} s.")
        if time.monotonic() > self._saved_at + _SAVING_INTERVAL:
            self._try_to_save()

    def _interrupt(self, reason: str) -> None:
        self._scans.flush()
        self._check()
        if reason != self._interruption:
            self._interruption = reason
            self._tell([{"event": "interrupted", "time": self._now, "reason": reason}])

    def _check(self) -> None:
        if not self._scans.ready:
            return
        times, *rows = np.array(self._scans.ready).T
        self._scans.ready.clear()
        if self._origin is None:
            self._origin = 0.0 if self._clock == "seconds" else float(times[0])
        # Seconds since 1970 are exact to less than a microsecond.
        times = times if self._clock == "seconds" else np.round(times - self._origin, 6)
        if self._interruption:
            self._interruption = None
            self._tell([{"event": "resumed", "time": float(times[0])}])
        self._now, self._is_saved = float(times[-1]), False
        self._counts["samples"] += len(times)
        if self._tell(self._alarms.push(times, np.array(rows))):
            self._try_to_save()
        self._heard_at = time.monotonic()

    def _tell(self, events: Iterable[Event]) -> bool:
        """Events go out before the state is saved, so that a crash may repeat one but loses none."""
        told = False
        for event in events:
            stamp = None if event["time"] is None else self._timestamp(event["time"])
            self._emit({"event": event["event"], "time": event["time"], "timestamp": stamp} | event)
            told, self._is_saved = True, self._now is None
        return told

    def _timestamp(self, seconds: float) -> str | None:
        if self._clock not in ("local", "utc"):
            return None
        moment = EPOCH + datetime.timedelta(seconds=round((self._origin or 0.0) + seconds, 3))
        return moment.isoformat(timespec="milliseconds") + "Z" * (self._clock == "utc")

    def _moment(self, seconds: float) -> str:
        return self._timestamp(seconds) or f"{seconds:.12g} s"

    def _try_to_save(self) -> None:
        """A full disk must not end the watch."""
        try:
            self._save()
        except DataError as error:
            self._count("unsaved", str(error))

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        if self._path and not self._is_saved and self._clock and self._origin is not None:
            live_state.write(
                live_state.State(self._clock, self._origin, self._alarms.memory()), self._setup, self._path
            )
            self._is_saved = True
