"""The errors and warnings of the package, and the phrases that their messages share."""

from __future__ import annotations

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_MOST_LISTED = 12


class Error(Exception):
    """Base of every error that the package raises."""


class ModelError(Error):
    """The model, or a name or value given for it, is wrong."""


class UnknownKeyword(ModelError, TypeError):
    """A function or a component was given a keyword that it does not take."""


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


def warn(message: str) -> None:
    """Give a `ModelWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("bondgraph", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(ModelWarning(message), stacklevel=level)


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


def spelt_right(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make a function answer a misspelt keyword with the nearest one that it takes."""
    parameters = inspect.signature(function).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return function
    label = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @functools.wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        for name in keywords:
            if name not in parameters:
                choices = [each for each in parameters if each != "self"]
                raise UnknownKeyword(f"{label} has no keyword '{name}'. {nearest(name, choices)}")
        return function(*arguments, **keywords)

    return checked
