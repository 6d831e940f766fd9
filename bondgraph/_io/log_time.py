"""Finding the time column of a log and reading it as seconds."""

from __future__ import annotations

import datetime
import re
from array import array

import numpy as np

from bondgraph._errors import DataError, listing
from bondgraph._io.log_dates import is_clock, is_date, is_stamp, on_date
from bondgraph._io.log_names import (
    CLOCK_FORMS,
    Heading,
    find_heading,
    names_clock,
    names_date,
    names_time,
    names_utc,
    seconds_in,
    time_unit,
)
from bondgraph._io.log_numbers import Array, Unreadable
from bondgraph._io.log_options import Options
from bondgraph._io.log_stamps import Stamps, has_time, since_earliest
from bondgraph._io.log_table import Block, Tabular
from bondgraph._io.log_zones import DAY, find_zone

SPREADSHEET_1970 = 25569

_COUNTER = re.compile(r"#|[ikn]|n[or]\.?|id|idx|(?:index|row|sample|record|scan|step|count)s?(?:[ _.].*)?", re.I)
_SPREADSHEET_DAYS = (30_000, 60_000)  # 1982 to 2064
_LONGEST_SECONDS = 1e11


class Times:
    """Takes a table's blocks in turn. `headings` are the one or two columns that give the time.

    They hold either `stamps` or numbers.
    """

    def __init__(self, table: Tabular, options: Options) -> None:
        self._table, self._options = table, options
        heading = _find(table) if options.time is None else find_heading(table.headings, options.time, "time")
        self._unit, self._numbers = time_unit(heading), array("d")
        self.headings, self.stamps = [heading], None
        self.zone = datetime.UTC if names_utc(heading) else find_zone(options.timezone or "")
        # What the file states comes first, so that one option can serve for several files.
        if any(map(is_stamp, table.head[heading.position])):
            self.headings = _date_and_clock(table, heading)
            form = self._unit if ":" in self._unit else options.time_unit or "hh:mm" * names_clock(heading.text)
            first = self.stamp([table.head[each.position][0] for each in self.headings])
            self.stamps = Stamps(first, table.first_line, form)
        elif options.time_unit not in (None, *CLOCK_FORMS) and not seconds_in(self._unit):
            self._unit = options.time_unit or ""

    @staticmethod
    def stamp(cells: list[str]) -> str:
        return on_date(*cells) if len(cells) == 2 else cells[0]

    def add(self, block: Block) -> None:
        if self.stamps:
            columns = [block.cells(each.position) for each in self.headings]
            self.stamps.add(list(map(on_date, *columns)) if len(columns) == 2 else columns[0], block.lines)
            return
        position, column = self.headings[0].position, f"the time column '{self.headings[0].text}'"
        try:
            values = self._table.read(block, position)
        except Unreadable as error:
            raise DataError(f"in {column}, {error}, nor a date. Correct it, or use the option time.") from None
        for row in np.flatnonzero(np.isnan(values))[:1].tolist():
            cell = block.cells(position)[row]
            raise DataError(
                f"line {block.lines[row]} has no time: {column} holds {cell!r}. Complete or remove that row."
            )
        self._numbers.frombytes(values.tobytes())

    def seconds(self) -> Array:
        """The time of each row that has been added."""
        if self.stamps:
            return self.stamps.seconds(self._where, self._options.day_first, self.zone)
        values = np.frombuffer(self._numbers)
        if (factor := self.scale(values)) is None:
            local, milliseconds = np.divmod(np.round((values - SPREADSHEET_1970) * DAY * 1e3).astype(np.int64), 1000)
            return since_earliest(local, milliseconds * 10**6, self.zone, self._where)
        # Dividing keeps 700 ms at exactly 0.7 s.
        return values if factor == 1 else values * factor if factor > 1 else values / round(1 / factor)

    def scale(self, values: Array) -> float | None:
        """The seconds in a unit of these numbers, or None if they are a spreadsheet's dates."""
        heading, unit, options = self.headings[0], self._unit, self._options
        in_range = _SPREADSHEET_DAYS[0] < values.min() <= values.max() < _SPREADSHEET_DAYS[1]
        if factor := seconds_in(unit):
            return None if factor == DAY and in_range and (options.time_unit or options.timezone) else factor
        advice = (
            "Give the unit (ms, s, min, h or d) with the option time_unit, or in the column's name, as in "
            f"'{heading.name or 'time'} [s]'"
        )
        if unit and not names_time(unit):
            raise DataError(f"the time column '{heading.text}' is in '{unit}', which is no unit of time. {advice}.")
        signs = (bool(re.search("dat|stamp", heading.text, re.I)), _steps_in_days(values)) if in_range else (False,)
        if all(signs):
            return None
        if any(signs) or values.min() > _LONGEST_SECONDS or (names_date(heading.text) and 19e6 < values.min() < 21e6):
            raise DataError(
                f"line {self._table.first_line} has the time {values[0]:.15g}, which may be a date in days, "
                f"milliseconds or digits rather than seconds. {advice}, or export the dates as text."
            )
        return 1.0

    def _where(self, row: int) -> str:
        block, row = self._table.locate(row)
        return has_time(block.lines[row], self.stamp([block.cells(each.position)[row] for each in self.headings]))


def _steps_in_days(values: Array) -> bool:
    """Whole seconds, counted in days, are small steps that are not round numbers."""
    steps = np.abs(np.diff(values[:10_000]))
    whole = np.allclose(steps * DAY, np.round(steps * DAY), rtol=0, atol=0.01)
    return bool(whole and not np.allclose(steps, np.round(steps, 4), rtol=0, atol=1e-7) and np.median(steps) < 0.05)


def _find(table: Tabular) -> Heading:
    named = [each for each in table.headings if names_time(each.text)]
    if named:
        return min(named, key=lambda each: (each.text != "time", names_date(each.text), each.name == "t"))
    first = table.headings[0]
    if is_stamp(table.head[first.position][0]):
        return first
    plausible = [each for each in table.headings if (each == first or each.name == "T") and _ticks(table, each)]
    if len(plausible) == 1:
        return plausible[0]
    names = listing(each.name for each in table.headings if each.name)
    raise DataError(f"none of its columns is clearly the time. They are {names}. Name one with the option time.")


def _ticks(table: Tabular, heading: Heading) -> bool:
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


def _date_and_clock(table: Tabular, heading: Heading) -> list[Heading]:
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
