"""The options that settle what a log leaves open."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from bondgraph._errors import DataError, ModelError
from bondgraph._io.log_names import CLOCK_FORMS, seconds_in
from bondgraph._io.log_zones import find_zone
from bondgraph._units import number


class Options(NamedTuple):
    """As `read_log` takes them."""

    columns: Mapping[str, str] | None = None
    units: Mapping[str, str] | None = None
    time: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    tag: str | None = None
    value: str | None = None
    period: float | str | None = None

    def seconds(self) -> float | None:
        """The period."""
        try:
            seconds = None if self.period is None else number(self.period, "s", "the option period")
        except ModelError as error:
            raise DataError(str(error)) from None
        if seconds is not None and not 0 < seconds < float("inf"):
            raise DataError(f"the option period must be a time above zero, not {self.period!r:.60}.")
        return seconds


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _is_names(value: object) -> bool:
    return isinstance(value, Mapping) and all(map(_is_text, (*value, *value.values())))


def _is_time_unit(value: object) -> bool:
    return isinstance(value, str) and (value in CLOCK_FORMS or seconds_in(value) is not None)


_EXPECTED: dict[str, tuple[Any, str]] = {
    "columns": (_is_names, "a mapping from the name of a signal to the name of its column"),
    "units": (_is_names, "a mapping from the name of a signal to its unit in the file"),
    "time_unit": (_is_time_unit, "ns, us, ms, s, min, h, d, hh:mm or mm:ss"),
    "timezone": (lambda value: _is_text(value) and find_zone(value), "a zone such as Europe/Paris or UTC"),
    "day_first": (lambda value: value in (True, False), "True or False"),
    "decimal": (lambda value: value in (".", ","), "'.' or ','"),
    "encoding": (_is_text, "the name of an encoding"),
    "sheet": (_is_text, "the name of a sheet"),
    **dict.fromkeys(("time", "tag", "value"), (_is_text, "the name of a column")),
}


def check_options(**options: Any) -> None:
    for option, (is_valid, expected) in _EXPECTED.items():
        if (value := options.get(option)) is not None and not is_valid(value):
            raise DataError(f"the option {option} must be {expected}, not {value!r:.60}.")
    Options(period=options.get("period")).seconds()
