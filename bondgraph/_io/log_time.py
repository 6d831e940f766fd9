"""Finding the time column of a log and reading it as seconds."""

from __future__ import annotations

import re

import numpy as np

from bondgraph._errors import DataError, listing
from bondgraph._io.log_dates import is_clock, is_date, is_stamp, on_date, read_stamps
from bondgraph._io.log_names import Heading, find_heading, names_date, names_time, seconds_in, time_unit
from bondgraph._io.log_numbers import Array, Unreadable
from bondgraph._io.log_table import Table

_COUNTER = re.compile(r"#|[ikn]|n[or]\.?|id|idx|(?:index|row|sample|record|scan|step|count)s?(?:[ _.].*)?", re.I)
_SPREADSHEET_DAYS = (30_000, 60_000)  # 1982 to 2064
_LONGEST_SECONDS = 1e11


def read_time(table: Table, name: str | None, day_first: bool | None) -> tuple[Array, list[Heading]]:
    """The time of each row, and the one or two columns that gave it."""
    heading = _find(table) if name is None else find_heading(table.headings, name, "time")
    if not any(map(is_stamp, table.head[heading.position])):
        return _elapsed(table, heading), [heading]
    used = _date_and_clock(table, heading)
    columns = [table.cells(each.position) for each in used]
    cells = list(map(on_date, *columns)) if len(used) == 2 else columns[0]
    return read_stamps(cells, table.lines, time_unit(heading), day_first), used


def _find(table: Table) -> Heading:
    named = [each for each in table.headings if names_time(each.text)]
    if named:
        return min(named, key=lambda each: (each.text != "time", names_date(each.text), each.name == "t"))
    first = table.headings[0]
    if is_stamp(table.head[0][0]):
        return first
    plausible = [each for each in table.headings if (each == first or each.name == "T") and _ticks(table, each)]
    if len(plausible) == 1:
        return plausible[0]
    names = listing(each.name for each in table.headings if each.name)
    raise DataError(f"none of its columns is clearly the time. They are {names}. Name one with the option time.")


def _ticks(table: Table, heading: Heading) -> bool:
    """Whether a column without a telling name has a unit of time, or else rises in mostly even steps."""
    if unit := time_unit(heading):
        # A letter alone, such as h or d, is more likely a signal than a unit.
        return seconds_in(unit) is not None and len(heading.text) > 1
    try:
        steps = np.diff(table.numbers(heading.position))
    except Unreadable:
        return False
    if _COUNTER.fullmatch(heading.name) or not (steps >= 0).all() or not steps.any():
        return False
    steps = steps[steps > 0]
    usual = np.quantile(steps, 0.5, method="lower")
    return bool(np.mean(np.abs(steps - usual) <= 0.05 * usual) > 0.5)


def _date_and_clock(table: Table, heading: Heading) -> list[Heading]:
    """The column, with its other half if the date and the clock time stand apart."""
    others = [each for each in table.headings if each != heading]
    others = [each for each in others if names_time(each.text) or abs(each.position - heading.position) == 1]
    for other in others:
        for date, clock in (heading, other), (other, heading):
            dates = list(filter(None, table.head[date.position]))
            dated = names_date(date.text) or all(map(is_date, dates))
            if dates and dated and any(map(is_clock, table.head[clock.position])):
                return [date, clock]
    return [heading]


def _elapsed(table: Table, heading: Heading) -> Array:
    column = f"the time column '{heading.text}'"
    try:
        values = table.numbers(heading.position)
    except Unreadable as error:
        raise DataError(f"in {column}, {error}, nor a date. Correct it, or use the option time.") from None
    for row in np.flatnonzero(np.isnan(values))[:1]:
        cell = table.cells(heading.position)[row]
        raise DataError(f"line {table.lines[row]} has no time: {column} holds {cell!r}. Complete or remove that row.")
    unit = time_unit(heading)
    if factor := seconds_in(unit):
        # Dividing keeps 700 ms at exactly 0.7 s.
        return values * factor if factor >= 1 else values / round(1 / factor)
    advice = f"Name the column with its unit, as in '{heading.name or 'time'} [s]', with ms, s, min, h or d"
    if unit and not names_time(unit):
        raise DataError(f"{column} is in '{unit}', which is no unit of time. {advice}.")
    if _may_be_dates(values, heading):
        raise DataError(
            f"line {table.lines[0]} has the time {values[0]:.15g}, which may be a date in days, milliseconds or "
            f"digits rather than seconds. {advice}, or export the dates as text."
        )
    return values


def _may_be_dates(values: Array, heading: Heading) -> bool:
    if values.min() > _LONGEST_SECONDS or (names_date(heading.text) and 19e6 < values.min() < 21e6):
        return True
    if not _SPREADSHEET_DAYS[0] < values.min() <= values.max() < _SPREADSHEET_DAYS[1]:
        return False
    if re.search("dat|stamp", heading.text, re.I):
        return True
    # Whole seconds, counted in days, are small steps that are not round numbers.
    steps = np.abs(np.diff(values))
    whole = np.allclose(steps * 86400, np.round(steps * 86400), rtol=0, atol=0.01)
    return bool(whole and not np.allclose(steps, np.round(steps, 4), rtol=0, atol=1e-7) and np.median(steps) < 0.05)
