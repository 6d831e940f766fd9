"""One run of a job, and what came of it, in a form that any process can read."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from bondgraph._errors import Error, ModelWarning, warn

Job = Callable[[Any], Any]
"""A function of one case. It holds all that the cases share. Its cases and values are plain data."""

_MOST_WARNINGS = 10


class Attempt(NamedTuple):
    """A `value`, or else the message of an `error`. Its `kind` is plain `Error` if it is not one of the package's."""

    value: Any = None
    error: str | None = None
    kind: type[Error] = Error
    warned: tuple[tuple[type[Warning], str], ...] = ()


NOT_RUN = Attempt(error="It was not run, because of Ctrl-C.")


def caught(job: Job, case: Any) -> Attempt:
    try:
        return Attempt(job(case))
    except Error as error:
        return Attempt(error=str(error), kind=_known(type(error)))
    except Exception as error:
        return Attempt(error=f"{type(error).__name__}: {error}")


def attempt(job: Job, case: Any) -> Attempt:
    """The same, with the warnings held back."""
    with warnings.catch_warnings(record=True, action="always") as given:
        outcome = caught(job, case)
    return outcome._replace(warned=tuple(dict.fromkeys((_known(each.category), str(each.message)) for each in given)))


def _known(kind: type) -> Any:
    """The nearest class that every process has."""
    return next(each for each in kind.__mro__ if each.__module__ in ("builtins", Error.__module__))


def repeat_warnings(attempts: Iterable[Attempt]) -> None:
    """Give each warning of the runs once, in the order of the runs."""
    distinct = list(dict.fromkeys(warning for each in attempts for warning in each.warned))
    for category, message in distinct[:_MOST_WARNINGS]:
        if category is ModelWarning:
            warn(message)
        else:
            warnings.warn(message, category, stacklevel=2)
    if len(distinct) > _MOST_WARNINGS:
        warn(f"The runs gave {len(distinct) - _MOST_WARNINGS} more warning(s).")


def report_failures(attempts: list[Attempt], name: Callable[[int], str], record: str) -> None:
    """Warn of failed runs, or raise if there are no others. `name` says which run a number stands for."""
    failed = [k for k, each in enumerate(attempts) if each.error is not None]
    if not failed:
        return
    first = f"With {name(failed[0])}: {attempts[failed[0]].error}"
    if len(failed) == len(attempts):
        raise attempts[0].kind(f"Every run failed. {first}")
    warn(f"{len(failed)} of {len(attempts)} runs failed; see {record}. {first}")
