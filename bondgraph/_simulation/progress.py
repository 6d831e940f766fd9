"""A progress bar for a long run, on a terminal only."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from bondgraph._numeric.interrupts import stop_if_interrupted

QUIET_SECONDS = 2.0


class _Open(threading.local):
    innermost: Progress | None = None


_OPEN = _Open()


class Progress:
    """Shows nothing until the run has lasted a while, and leaves nothing behind.

    One that is inside another shows nothing itself, and keeps the outer one alive.
    """

    def __init__(self, name: str, end: float, *, shown: bool = True) -> None:
        self._name, self._end, self._reached, self._stream = name, end, 0.0, sys.stderr
        self._due = time.monotonic() + QUIET_SECONDS if shown and getattr(sys.stderr, "isatty", bool)() else None
        self._bar: Any = None
        self._outer = _OPEN.innermost if shown else None
        self.on_update: Callable[[], None] | None = None

    def update(self, reached: float) -> None:
        stop_if_interrupted()
        self._reached = reached
        if self.on_update:
            self.on_update()
        if self._outer:
            self._outer.update(self._outer._reached)
        if self._outer or self._due is None or time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress as Bar

            console = Console(file=self._stream)
            self._bar = Bar(
                console=console, transient=True, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
            )
            self._bar.add_task(escape(self._name), total=self._end)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=reached, refresh=True)
        self._due = time.monotonic() + 0.1

    def __enter__(self) -> Progress:
        self._before, _OPEN.innermost = _OPEN.innermost, self
        return self

    def __exit__(self, *exception: object) -> None:
        _OPEN.innermost = self._before
        if self._bar is not None:
            self._bar.stop()
