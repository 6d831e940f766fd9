"""Making sure that Ctrl-C stops the work.

CasADi catches a `KeyboardInterrupt` that falls inside it. It then raises another error, reports a failed solve, or goes
on as if nothing had happened. So the key is noted when it is pressed, and the note is what counts.
"""

from __future__ import annotations

import contextlib
import io
import signal
import threading
from collections.abc import Callable
from types import FrameType


class _Note(threading.local):
    pressed = False


_NOTE = _Note()


def _on_interrupt(_: int, frame: FrameType | None) -> None:
    _NOTE.pressed = True
    # An error in the middle of swapping the handlers would leave this one in place.
    while frame and frame.f_code not in (_Guard.__enter__.__code__, _Guard.__exit__.__code__):
        frame = frame.f_back
    if frame is None:
        raise KeyboardInterrupt


def stop_if_interrupted() -> None:
    """For a long loop to call on each round."""
    if _NOTE.pressed:
        raise KeyboardInterrupt


class _Guard(contextlib.ContextDecorator):
    def __enter__(self) -> None:
        self._outermost = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._outermost:
            _NOTE.pressed = False
            signal.signal(signal.SIGINT, _on_interrupt)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._outermost:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        pressed, _NOTE.pressed = _NOTE.pressed, _NOTE.pressed and not self._outermost
        if pressed and not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None

    def _recreate_cm(self) -> _Guard:
        return _Guard()


def interruptible() -> _Guard:
    """After Ctrl-C the block or function ends in a `KeyboardInterrupt`. A handler of the user's own is left alone."""
    return _Guard()


def complaint_of(run: Callable[[], object]) -> str | None:
    """Run a CasADi solver quietly, and return its error if it has one. Ctrl-C is raised again."""
    complaint = None
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            run()
        except (RuntimeError, SystemError) as error:
            complaint = str(error) if error.__cause__ is None else repr(error.__cause__)
    if _NOTE.pressed or "KeyboardInterrupt" in f"{printed.getvalue()}{complaint}":
        raise KeyboardInterrupt
    return complaint
