"""Reading a column of dates or clock times as seconds from the earliest."""

from __future__ import annotations

import datetime
import re
from array import array
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bondgraph._errors import DataError, warn
from bondgraph._io.log_dates import Clock, counts_minutes, day_numbers, hours_or_minutes, open_order, read_stamp
from bondgraph._io.log_numbers import Array
from bondgraph._io.log_zones import DAY, HOUR, Integers, Where, check_steady, in_utc

_WITHIN_HOUR = re.compile(r"(?<=\d):(\d\d):(\d\d)(?:[.,](\d{1,9}))?(?!\d)")
_ZERO = ord("0")


def has_time(line: int, cell: str) -> str:
    return f"line {line} has the time {cell.strip()[:40]!r}"


class Stamps:
    """Takes the column a block at a time. `form` is what is known of the format, such as "mm:ss"."""

    def __init__(self, first: str, line: int, form: str) -> None:
        self.where_first = has_time(line, first)
        minutes = counts_minutes(first, form)
        if minutes is None and not 0 < int(first.partition(":")[0]) < 24:
            raise DataError(hours_or_minutes(self.where_first))
        self.stopwatch, self.in_doubt = bool(minutes), minutes is None
        self.first_date, self.first_clock = self._parsed(first, line)
        self._dates: dict[str, tuple[int, str]] = {}
        self._columns = [array("i") for _ in range(3)]  # the date's number, seconds and nanoseconds

    def read(self, cell: str, line: int) -> tuple[str, Clock]:
        """A stamp, which must be of the same kind as the first."""
        date, clock = self._parsed(cell, line)
        if bool(date) != bool(self.first_date) or clock.zone != self.first_clock.zone:
            raise DataError(
                f"{has_time(line, cell)}, but {self.where_first}. Write all alike, each with its zone offset or none."
            )
        return date, clock

    def _parsed(self, cell: str, line: int) -> tuple[str, Clock]:
        if not (stamp := read_stamp(cell, self.stopwatch)):
            raise DataError(f"{has_time(line, cell)}, which is not a date or a clock time.")
        return stamp

    def add(self, cells: list[str], lines: Sequence[int]) -> None:
        stems, within = _by_hour(cells)
        index, _ = pd.factorize(stems)
        firsts = np.unique(index, return_index=True)[1]
        table = np.empty((len(firsts), 3), np.int64)
        for k, row in enumerate(firsts.tolist()):
            date, clock = self.read(cells[row], lines[row])
            if date not in self._dates:
                self._dates[date] = len(self._dates), has_time(lines[row], cells[row])
            table[k] = self._dates[date][0], clock.seconds - clock.offset + self.first_clock.offset, clock.nanoseconds
        table[:, 1:] -= within[firsts]
        table = table[index]
        table[:, 1:] += within
        for column, values in zip(self._columns, table.T):
            column.frombytes(values.astype(np.intc).tobytes())

    def seconds(self, where: Where, day_first: bool | None, zone: datetime.tzinfo | None) -> Array:
        dates, clock, nanoseconds = (np.frombuffer(each, np.intc) for each in self._columns)
        if not self.first_date:
            return elapsed(self._unwrapped(clock.astype(np.int64), where), nanoseconds, where)
        readings = day_numbers({date: place for date, (_, place) in self._dates.items()}, day_first)
        found, zone = [], datetime.UTC if self.first_clock.zone else zone
        for days in readings:
            try:
                found.append(since_earliest((DAY * np.array(days))[dates] + clock, nanoseconds, zone, where))
            except DataError:
                if len(readings) == 1 or zone in (None, datetime.UTC):
                    raise
        if len(found) < len(readings) or not np.array_equal(found[0], found[-1]):
            raise open_order(self.where_first)
        return found[0]

    def _unwrapped(self, seconds: Integers, where: Where) -> Integers:
        period = HOUR if self.stopwatch else DAY
        steps = np.diff(seconds, prepend=seconds[0])
        wraps, falls = steps < -period / 2, steps < 0
        if self.in_doubt and seconds.max() > DAY:
            raise DataError(hours_or_minutes(self.where_first))
        if self.in_doubt and not wraps.any():
            warn(f"In a log, {hours_or_minutes(self.where_first)} Hours are assumed.")
        if seconds.max() >= period:
            return seconds
        if np.ptp(seconds) > period / 2 and (falls != wraps).any():
            raise DataError(f"{where(int((falls != wraps).argmax()))}, which is out of order. Add the dates.")
        return seconds + period * np.cumsum(wraps)


def since_earliest(local: Integers, nanoseconds: np.ndarray, zone: datetime.tzinfo | None, where: Where) -> Array:
    """From seconds since 1970 on a clock of that zone, or of an unknown one."""
    _check_span(local, where)
    if zone is None:
        check_steady(local, where)
    return elapsed(local if zone in (None, datetime.UTC) else in_utc(local, zone, where), nanoseconds, where)


def elapsed(seconds: Integers, nanoseconds: np.ndarray, where: Where) -> Array:
    """Overwrites `seconds`."""
    _check_span(seconds, where)
    seconds -= seconds.min()
    seconds *= 10**9
    seconds += nanoseconds
    seconds -= seconds.min()
    return seconds / 1e9


def _check_span(seconds: Integers, where: Where) -> None:
    if np.ptp(seconds) > 200 * 365 * DAY:
        raise DataError(f"{where(int(seconds.argmin()))}, centuries before {where(int(seconds.argmax()))}.")


def _by_hour(cells: list[str]) -> tuple[np.ndarray, Integers]:
    """A key for each stamp, and its seconds and nanoseconds within the hour. Stamps of one key differ in those alone.

    Most files write all stamps alike, so that only one in each hour has to be taken apart.
    """
    match, text, width = _WITHIN_HOUR.search(cells[0]), "\n".join([*cells, ""]), len(cells[0]) + 1
    if match and text.isascii() and len(text) == width * len(cells):
        letters = np.frombuffer(text.encode(), np.uint8).reshape(-1, width).copy()
        places = [place for group in (1, 2, 3) for place in range(*match.span(group))]
        digits = letters[:, places].astype(np.int64) - _ZERO
        shapes = np.where((letters >= _ZERO) & (letters <= _ZERO + 9), _ZERO, letters)
        if (shapes == shapes[0]).all() and (digits[:, [0, 2]] < 6).all():
            letters[:, places] = _ZERO
            changes = np.concatenate(([True], (letters[1:] != letters[:-1]).any(axis=1)))
            within = digits[:, :4] @ [600, 60, 10, 1], digits[:, 4:] @ 10 ** np.arange(8, 12 - len(places), -1)
            return np.cumsum(changes), np.column_stack(within)
    return np.array(cells, object), np.zeros((len(cells), 2), np.int64)
