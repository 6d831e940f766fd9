"""The errors and warnings of the package, and the phrases that their messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

_MOST_LISTED = 12


class Error(Exception):
    """Base of every error that the package raises."""


class ModelError(Error):
    """The model, or a name or value given for it, is wrong."""


class DataError(Error):
    """A log or a stored file cannot be read, written or used."""


class SolverError(Error):
    """A numerical solve failed.

    A failed simulation sets `time`, the `variable` most likely at fault, and `result`, the run up to that time.
    """

    def __init__(self, message: str, *, time: float | None = None, variable: str | None = None) -> None:
        super().__init__(message)
        self.time = time
        self.variable = variable
        self.result: Any = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a simulation. `result` holds the run up to that time."""

    result: Any = None


class ModelWarning(UserWarning):
    """The model runs, but not quite as it was written."""


def listing(names: Iterable[str], last: str = "and") -> str:
    """Quote names as a phrase: 'a', 'b' and 'c'. A long list is cut short."""
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    if len(quoted) > _MOST_LISTED:
        quoted[_MOST_LISTED - 1 :] = [f"{len(quoted) - _MOST_LISTED + 1} more"]
    if len(quoted) < 2:
        return quoted[0] if quoted else "none"
    return f"{', '.join(quoted[:-1])} {last} {quoted[-1]}"


def nearest(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of `choices`, or lists them when none is close."""
    choices = list(choices)
    folded = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(str(name).lower(), folded, n=1):
        return f"Did you mean '{folded[close[0]]}'?"
    return f"Choose from {listing(choices, 'or')}." if choices else "There are none."
