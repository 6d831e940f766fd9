"""Reading a log one row at a time, in the form that its first rows show."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd

from bondgraph._errors import DataError
from bondgraph._io.live_source import ClockKind, Plan, Reading, converter
from bondgraph._io.log_dates import day_numbers, hours_or_minutes, open_order, read_stamp
from bondgraph._io.log_names import Heading, answers_to, bare_unit, read_headings, unknown_unit
from bondgraph._io.log_numbers import not_a_number, read_number
from bondgraph._io.log_options import Options
from bondgraph._io.log_stamps import has_time
from bondgraph._io.log_table import Tabular
from bondgraph._io.log_tags import is_good, long_form
from bondgraph._io.log_time import SPREADSHEET_1970, Times
from bondgraph._io.log_zones import DAY, HOUR, never_shown, offsets
from bondgraph._io.logs import signals_of
from bondgraph._io.samples import read_samples

Cells = Mapping[str, str]

_REMEMBERED_TAGS = 10_000
_YEARS = (-2e9, 2.5e11)  # in seconds since 1970, within what a datetime can hold


class Rows:
    """`table` holds the first rows. Later ones come as their cells, by the text of the heading."""

    def __init__(self, table: Tabular, options: Options, plan: Plan, source: str) -> None:
        self._table, self._options, self._channels, self._source = table, options, plan.channels, source
        self._times = Times(table, options)
        self._headings = {each.text: each for each in table.headings}
        self.form = long_form(table, self._times.headings, options)
        self.clock = _RowClock(table, self._times, options, plan.latest)
        self._signals = lru_cache(_REMEMBERED_TAGS)(self._find_signals)

    def check_columns(self) -> dict[str, float]:
        """Refuse what would be refused in a file. Returns the values of the inputs that have no column."""
        signals = signals_of(self._table.headings, self._times.headings, self._options, lenient=False)
        log = pd.DataFrame(0.0, [0.0], list(signals))
        log.attrs["units"] = {name: each.unit for name, each in signals.items()}
        return read_samples(log, self._channels, self._source).assumed

    def read(self, cells: Cells, line: int, complain: Callable[[DataError], None]) -> Reading:
        """A cell that is no number is NaN, after a complaint. A row that is of no use raises `DataError`."""
        values = {}
        for tag, unit, column, good in self._entries(cells, line):
            for name, convert in self._signals(tag, unit):
                cell, heading = cells[column] if good else "", self._headings.get(column)
                number = self._table.number(cell, heading.position if heading else -1)
                if number is None:
                    complain(not_a_number(cell, line, self._table.mark))
                values[name] = convert(number) if number is not None and math.isfinite(number) else math.nan
        return Reading(self.clock.read(cells, line), values)

    def _entries(self, cells: Cells, line: int) -> list[tuple[str, str, str, bool]]:
        """Each tag with its stated unit, the column of its value, and whether that is good."""
        if not self.form:
            return [(text, "", text, True) for text in cells]
        tag, value, unit, quality = (each.text if each else "" for each in self.form)
        for absent in {tag, value} - cells.keys():
            raise DataError(f"line {line} has no '{absent}'.")
        grade = cells.get(quality, "") if quality else ""
        if (good := is_good(grade)) is None and not self._is_like_the_first(grade):
            good = False
        stated = bare_unit(cells.get(unit, "")) if unit else ""
        return [(" ".join(cells[tag].split()), stated or self.form.value.unit or "", value, good is not False)]

    def _is_like_the_first(self, grade: str) -> bool:
        """A code such as 0 is good if the first rows have no other mark of a good value."""
        assert self.form and self.form.quality  # noqa: PT018
        first = {each.strip() for each in self._table.head[self.form.quality.position] if is_good(each) is not False}
        return first == {grade.strip()}

    def _find_signals(self, tag: str, stated: str) -> list[tuple[str, Callable[[float], float]]]:
        known = None if self.form else self._headings.get(tag)
        heading: Heading = known or read_headings([tag], [], 0)[0]
        columns, units = self._options.columns or {}, self._options.units or {}
        names = [name for name in self._channels if name in columns and answers_to(heading.text, columns[name])]
        if not names and heading not in self._times.headings:
            exact = {*self._channels} & {heading.name, *(each.name for each in self._table.headings)}
            alike = [name for name in self._channels if name.lower() == heading.name.lower() and name not in exact]
            names = [name for name in ([heading.name] if heading.name in exact else alike) if name not in columns]
        found = []
        for name in names:
            unit = units.get(name) or heading.unit or stated or unknown_unit(heading, columns.get(name, name))
            found.append((name, converter(unit, self._channels[name], tag, self._source)))
        return found


class _RowClock:
    """The time of each row on its own. Where a clock shows a time twice, the one nearer the last row's is taken."""

    def __init__(self, table: Tabular, times: Times, options: Options, latest: float | None) -> None:
        self._times, self._mark, self._latest, self._day_first = times, table.mark, latest, options.day_first
        self._factor: float | None = None
        stamps = times.stamps
        if not stamps:
            first = [read_number(cell, table.mark) for cell in table.head[times.headings[0].position]]
            numbers = np.array(first, float)
            if not np.isfinite(numbers).any():
                raise DataError(f"line {table.first_line} has no time. Name its column with the option time.")
            self._factor = times.scale(numbers[np.isfinite(numbers)])
        elif stamps.in_doubt:
            raise DataError(hours_or_minutes(stamps.where_first))
        elif self._day_first is None and re.match(r"\d\d?[-/]\d\d?[-/]", stamps.first_date):
            self._day_first = self._find_order(table)
        zoned = times.zone or (stamps and stamps.first_clock.zone == "UTC")
        dated = stamps.first_date if stamps else self._factor is None
        self.kind: ClockKind = ("utc" if zoned else "local") if dated else "clock" if stamps else "seconds"

    def _find_order(self, table: Tabular) -> bool:
        """Rows that are still to come cannot settle it."""
        assert self._times.stamps
        columns = [table.head[each.position] for each in self._times.headings]
        stamps = [read_stamp(self._times.stamp(list(cells)), False) for cells in zip(*columns)]
        dates, fitting = {each[0]: self._times.stamps.where_first for each in stamps if each and each[0]}, []
        for order in True, False:
            try:
                day_numbers(dates, order)
            except DataError:
                continue
            fitting.append(order)
        if len(fitting) != 1:
            raise open_order(self._times.stamps.where_first)
        return fitting[0]

    def read(self, cells: Cells, line: int) -> float:
        cell = self._times.stamp([cells.get(each.text, "") for each in self._times.headings])
        self._latest = self._seconds(cell, line)
        return self._latest

    def _seconds(self, cell: str, line: int) -> float:
        where = has_time(line, cell)
        if not (stamps := self._times.stamps):
            number = read_number(cell, self._mark)
            if number is None or not math.isfinite(number):
                raise DataError(f"{where}, which is not a number.")
            if self._factor is None:
                return self._in_utc(round((number - SPREADSHEET_1970) * DAY, 3), where)
            return number * self._factor if self._factor >= 1 else number / round(1 / self._factor)
        date, clock = stamps.read(cell, line)
        seconds = clock.seconds - clock.offset + clock.nanoseconds / 1e9
        if not date:
            turn = HOUR if stamps.stopwatch else DAY
            turns = 0 if self._latest is None or clock.seconds >= turn else round((self._latest - seconds) / turn)
            return seconds + turn * turns
        seconds += DAY * day_numbers({date: where}, self._day_first)[0][0]
        return self._in_utc(seconds, where, stated=bool(clock.zone))

    def _in_utc(self, local: float, where: str, *, stated: bool = False) -> float:
        if not _YEARS[0] < local < _YEARS[1]:
            raise DataError(f"{where}, which is centuries off.")
        if stated or not (zone := self._times.zone):
            return local
        before, after = offsets(int(local), zone)
        if before < after:
            raise never_shown(where, zone)
        return min(local - before, local - after, key=lambda each: abs(each - (self._latest or 0.0)))
