"""A progress bar for a long run, on a terminal only."""

from __future__ import annotations

import sys
import time
from typing import Any

from bondgraph._numeric.interrupts import stop_if_interrupted

QUIET_SECONDS = 2.0


class Progress:
    """Shows nothing until the run has lasted a while, and leaves nothing behind."""

    def __init__(self, name: str, end: float) -> None:
        self._name, self._end = name, end
        self._due = time.monotonic() + QUIET_SECONDS if getattr(sys.stderr, "isatty", bool)() else None
        self._bar: Any = None

    def update(self, reached: float) -> None:
        stop_if_interrupted()
        if self._due is None or time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress as Bar

            console = Console(file=sys.stderr)
            self._bar = Bar(
                console=console, transient=True, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
            )
            self._bar.add_task(escape(self._name), total=self._end)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=reached, refresh=True)
        self._due = time.monotonic() + 0.1

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()
