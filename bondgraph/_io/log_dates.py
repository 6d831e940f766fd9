"""The ways in which a date and a clock time are written."""

from __future__ import annotations

import datetime
import re
from typing import NamedTuple

import numpy as np

from bondgraph._errors import DataError
from bondgraph._io.log_zones import DAY, EPOCH, HOUR, ZONE_HOURS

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


class Clock(NamedTuple):
    """`zone` is "UTC" if the `offset` from that is known, and otherwise as written."""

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


def read_stamp(cell: str, stopwatch: bool) -> tuple[str, Clock] | None:
    """The date as written, which may be empty, and the clock time. A `stopwatch` shows minutes and seconds."""
    date, text = _parts(cell)
    clock = _read_clock(text, stopwatch)
    return (date, clock) if clock and (date or text) and not (date and clock.seconds > DAY) else None


def _parts(cell: str) -> tuple[str, str]:
    match = _STAMP.fullmatch(cell.strip())
    return (match[1] or "", match[2] or "") if match else ("", "")


def counts_minutes(cell: str, form: str) -> bool | None:
    """Whether a time is minutes and seconds. None if it has two fields, and `form` does not say what they are."""
    match = re.fullmatch(r"\d+:\d\d([.,]\d+)?", cell.strip())
    if not match or re.match(r"h+:m", form.lower()):
        return False
    return True if match[1] or re.match(r"m+(in)?:s", form.lower()) else None


def hours_or_minutes(where: str) -> str:
    return (
        f"{where}, which may be hours or minutes. Set the option time_unit to hh:mm or mm:ss, or add (hh:mm) or "
        "(mm:ss) to the column's name."
    )


def _read_clock(text: str, stopwatch: bool) -> Clock | None:
    if not text:
        return Clock(0, 0, 0, "")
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
    offset = int(f"{sign}1") * (int(zone_hours) * HOUR + int(zone_minutes or 0) * 60) if sign else 0
    offset += HOUR * ZONE_HOURS.get(zone.upper(), 0)
    zone = "UTC" if sign or zone.upper() in ZONE_HOURS else zone.upper()
    return Clock(hours * HOUR + int(minute) * 60 + int(second or 0), int(fraction[:9].ljust(9, "0")), offset, zone)


def day_numbers(dates: dict[str, str], day_first: bool | None) -> list[list[int]]:
    """Each date in days since 1970. `dates` maps it to the phrase that locates it in the file.

    There are two readings if the day may come first or second, and the dates lie equally far apart in both.
    """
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
    if "." in texts[0] or valid[0] == valid[-1]:
        valid = valid[:1]
    if not np.array_equal(np.diff(valid[0]), np.diff(valid[-1])):
        raise open_order(dates[next(text for text, one, other in zip(texts, *valid) if one != other)])
    return [[day - EPOCH.toordinal() for day in days] for days in valid]


def open_order(where: str) -> DataError:
    return DataError(f"{where}, whose day may come first or second. Set the option day_first.")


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
