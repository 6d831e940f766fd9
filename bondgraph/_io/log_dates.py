"""Reading dates and clock times as seconds from the earliest."""

from __future__ import annotations

import calendar
import datetime
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bondgraph._errors import DataError
from bondgraph._io.log_numbers import Array

_DATE = (
    r"\d{1,4}(?:-\d\d?-|/\d\d?/|\. ?\d\d?\. ?)\d{1,4}|\d{8}(?=T| \d\d?:)"
    r"|\d\d?\.?[-/ ]?[a-z]{3,9}\.?[-/ ]?\d\d(?:\d\d)?|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{4}-[a-z]{3}-\d\d"
)
_STAMP = re.compile(rf"(?:(?:[a-z]{{3,9}},? )??({_DATE})(?:,? +|[T_]|$))?(\d+:\d\d.*|(?<=T)\d{{6}}.*)?", re.I)
_CLOCK = re.compile(
    r"(\d{1,5}):?([0-5]\d)(?::?([0-5]\d|60))?(?:[.,](\d+))? *(?:([ap])\.?m\.?)?"
    r" *(?:(?:UTC|GMT)?([-+])(\d\d?):?(\d\d)?|([a-z]{1,5}))?",
    re.I,
)
_MONTHS = "january february march april may june july august september october november december"
_HOUR, _DAY = 3600, 86400

Integers = NDArray[np.int64]


class _Clock(NamedTuple):
    seconds: int
    nanoseconds: int
    offset: int
    zone: str


def is_stamp(cell: str) -> bool:
    """Whether a cell has the shape of a date, a clock time, or both."""
    return any(_parts(cell))


def is_date(cell: str) -> bool:
    date, clock = _parts(cell)
    return bool(date) and (not clock or not clock.strip("0:."))


def is_clock(cell: str) -> bool:
    date, clock = _parts(cell)
    return bool(clock) and not date


def on_date(date: str, clock: str) -> str:
    """One stamp from the cells of a date column and a time column."""
    return f"{_parts(date)[0] or date.strip() or '?'} {clock.strip() or '?'}"


def read_stamps(cells: Sequence[str], lines: Sequence[int], form: str, day_first: bool | None) -> Array:
    """`form` is what the header says of the format, such as "mm:ss"."""

    def where(row: int) -> str:
        return f"line {lines[row]} has the time {cells[row].strip()[:40]!r}"

    first_date, first_clock = _parts(cells[0])
    stopwatch = not first_date and _counts_minutes(first_clock, form.lower(), where(0))
    read_clock = lru_cache(_DAY)(_read_clock)
    first = read_clock(first_clock, stopwatch)
    dates: dict[str, int] = {}
    table = np.empty((len(cells), 4), np.int64)
    for row, cell in enumerate(cells):
        date, text = _parts(cell)
        clock = read_clock(text, stopwatch)
        if not (first and clock and (date or text)) or (date and clock.seconds > _DAY):
            raise DataError(f"{where(row)}, which is not a date or a clock time.")
        if bool(date) != bool(first_date) or clock.zone != first.zone:
            raise DataError(f"{where(row)}, but {where(0)}. Write all alike, each with its zone offset or none.")
        table[row] = dates.setdefault(date, row), clock.seconds, clock.nanoseconds, clock.offset
    first_row, seconds, nanoseconds, offset = table.T

    if first_date:
        days = np.zeros(len(cells), np.int64)
        days[list(dates.values())] = _day_numbers({date: where(row) for date, row in dates.items()}, day_first)
        seconds = seconds + _DAY * days[first_row]
        if first and not first.zone:
            for row in _clock_changes(seconds):
                raise DataError(f"{where(row)}, where the clock goes back for winter. Export the times in UTC.")
    else:
        period = _HOUR if stopwatch else _DAY
        steps = np.diff(seconds, prepend=seconds[0])
        wraps, falls = steps < -period / 2, steps < 0
        if seconds.max() < period:
            if np.ptp(seconds) > period / 2 and (falls != wraps).any():
                raise DataError(f"{where(int((falls != wraps).argmax()))}, which is out of order. Add the dates.")
            seconds = seconds + period * np.cumsum(wraps)
    seconds = seconds - offset
    if np.ptp(seconds) > 200 * 365 * _DAY:
        raise DataError(f"{where(int(seconds.argmin()))}, centuries before {where(int(seconds.argmax()))}.")
    elapsed = (seconds - seconds.min()) * 10**9 + nanoseconds
    return np.asarray((elapsed - elapsed.min()) / 1e9)


def _parts(cell: str) -> tuple[str, str]:
    match = _STAMP.fullmatch(cell.strip())
    return (match[1] or "", match[2] or "") if match else ("", "")


def _counts_minutes(clock: str, form: str, where: str) -> bool:
    """Whether a time of two fields is minutes and seconds, rather than hours and minutes."""
    match = re.fullmatch(r"(\d+):\d\d([.,]\d+)?", clock)
    if not match or re.match(r"h+:m", form):
        return False
    if match[2] or re.match(r"m+(in)?:s", form):
        return True
    if 0 < int(match[1]) < 24:
        return False
    raise DataError(f"{where}, which may be hours or minutes. Add (hh:mm) or (mm:ss) to the column's name.")


def _read_clock(text: str, stopwatch: bool) -> _Clock | None:
    if not text:
        return _Clock(0, 0, 0, "")
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour, minute, second, fraction, half, sign, zone_hours, zone_minutes, zone = match.groups("")
    if len(hour) > 2 and ":" not in text[:6]:
        hour, minute, second = text[:2], text[2:4], text[4:6]
    if stopwatch and not second:
        hour, minute, second = "0", hour, minute
    if (fraction and not second) or (half and int(hour) > 12):
        return None
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    offset = int(f"{sign}1") * (int(zone_hours) * _HOUR + int(zone_minutes or 0) * 60) if sign else 0
    zone = "UTC" if sign or zone.upper() in ("Z", "GMT") else zone.upper()
    return _Clock(hours * _HOUR + int(minute) * 60 + int(second or 0), int(fraction[:9].ljust(9, "0")), offset, zone)


def _day_numbers(dates: dict[str, str], day_first: bool | None) -> list[int]:
    """Each date as a count of days. `dates` maps it to the phrase that locates it in the file."""
    texts = list(dates)
    if day_first is None and len(texts) > 1:
        fields = [re.findall(r"\d+|[a-z]+", text.lower()) for text in texts]
        if all(len(each[0]) == len(each[-1]) == 2 and each[:2] == fields[0][:2] for each in fields):
            raise DataError(
                f"{dates[texts[0]]}, whose year may come first or last. "
                "Write it with four digits or, if it comes last, set the option day_first."
            )
    orders = (True, False) if day_first is None else (day_first,)
    readings = [[_day_number(text, order) for text in texts] for order in orders]
    valid = [days for days in readings if all(days)]
    if not valid:
        wrong = texts[max(days.index(0) for days in readings)]
        hint = "in the order of the other rows" if day_first is None else "in the order that the option day_first sets"
        either = _day_number(wrong, True) or _day_number(wrong, False)
        raise DataError(f"{dates[wrong]}, which is not a date{f' {hint}' if either else ''}.")
    # Dates with points have the day first wherever they are in use.
    if not np.array_equal(np.diff(valid[0]), np.diff(valid[-1])) and "." not in texts[0]:
        doubtful = next(text for text, one, other in zip(texts, *valid) if one != other)
        raise DataError(f"{dates[doubtful]}, whose day may come first or second. Set the option day_first.")
    return valid[0]


def _day_number(text: str, day_first: bool) -> int:
    """Zero if there is no such date."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    if len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:]]
    if fields[0].isdigit() and len(fields[0]) == 4:
        year, month, day = fields
    elif fields[1].isalpha() or (day_first and fields[0].isdigit()):
        day, month, year = fields
    else:
        month, day, year = fields
    if month.isalpha():
        month = next((str(n) for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)), "0")
    if len(year) == 2:
        year = ("19" if year > "68" else "20") + year
    try:
        return datetime.date(int(year), int(month), int(day)).toordinal() if len(year) == 4 else 0
    except ValueError:
        return 0


def _clock_changes(seconds: Integers) -> list[int]:
    """The rows where a local clock, rising on both sides, falls by nearly an hour early on a Sunday."""
    steps = np.diff(seconds)
    if (steps < 0).sum() * 4 > len(steps):
        return []
    rows = np.flatnonzero((steps >= -_HOUR) & (steps <= -_HOUR * 3 / 4)) + 1
    sunday = (seconds[rows] // _DAY - 1) % 7 == calendar.SUNDAY
    return [int(row) for row in rows[sunday & (seconds[rows] % _DAY < 4 * _HOUR)]]
