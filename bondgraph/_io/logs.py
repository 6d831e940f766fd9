"""Reading a plant log from delimited text, a workbook or a Parquet file."""

from __future__ import annotations

import os
import re
from array import array
from collections.abc import Callable, Mapping
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from bondgraph._errors import DataError, nearest, spelt_right
from bondgraph._io.atomic import PathLike
from bondgraph._io.log_layout import find_layout
from bondgraph._io.log_names import Heading, answers_to, find_heading, unknown_unit
from bondgraph._io.log_numbers import Array, Unreadable
from bondgraph._io.log_options import Options
from bondgraph._io.log_options import check_options as check_options
from bondgraph._io.log_order import Series, by_scan, in_order, on_grid
from bondgraph._io.log_table import Table, Tabular
from bondgraph._io.log_tags import LongForm, Tags, long_form
from bondgraph._io.log_text import Lines, check_size, open_log
from bondgraph._io.log_time import Times
from bondgraph._io.log_workbook import is_workbook, read_workbook

Chooser = Callable[[list[Heading]], dict[str, Heading]]


@spelt_right
def read_log(
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    tag: str | None = None,
    value: str | None = None,
    period: float | str | None = None,
) -> pd.DataFrame:
    """A CSV, TSV, xlsx or Parquet file as a table of floats, indexed by rising seconds, with a column per signal.

    `columns` maps a signal's name to its column or tag in the file, and `units` to its unit there. `period` asks for
    a row every so many seconds, with each value held until the next.

    The rest is found from the file; where that leaves one open, a `DataError` asks for it. `time` names the time
    column, `time_unit` is its unit, `timezone` that of a local clock, and `day_first` tells whether 01/02/2024 is in
    February. `decimal` is "." or ",", `encoding` the code page, and `sheet` the one to read of a workbook. `tag` and
    `value` name those columns of a file that has a row for each time and tag.

    Numeric times keep their origin, and dates count from the earliest. Missing values are NaN. Signals are not
    converted: `attrs["units"]` holds the units that the file states. `attrs["unreadable"]` tells why a column was
    left out, and `attrs["source"]` is the path.
    """
    options = columns, units, time, time_unit, timezone, day_first, decimal, encoding, sheet, tag, value, period
    return read_with(path, Options(*options))


def read_with(path: PathLike, options: Options, *, lenient: bool = False) -> pd.DataFrame:
    """If `lenient`, a log may have a signal under its own name, in place of the column that is mapped to it."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_log takes the path of a file, not a {type(path).__name__}.")
    start = b""

    def in_its_terms(text: object) -> str:
        return re.sub(r"\bline(?=s? \d)", "row", str(text)) if start in (b"PAR1", b"PK\x03\x04") else str(text)

    try:
        check_options(**options._asdict())
        with open_log(path) as file:
            start = file.read(4)
            table = _table(file, start, options)
            times = Times(table, options)
            form = long_form(table, times.headings, options)

            def choose(headings: list[Heading]) -> dict[str, Heading]:
                return signals_of(headings, [] if form else times.headings, options, lenient=lenient)

            if form:
                found = _long(table, times, form, choose, options.seconds())
            else:
                found = _wide(table, times, choose, options.seconds())
        for name in () if lenient else (options.units or {}).keys() - found.signals.keys():
            raise DataError(f"it has no signal '{name}', which the option units names. {nearest(name, found.signals)}")
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {in_its_terms(error)}") from None
    log = pd.DataFrame(found.values, index=pd.Index(found.seconds, name="time", copy=False), copy=False)
    log.attrs.update(
        source=os.fspath(path),
        units={name: unit for name in found.values if (unit := found.signals[name].unit)},
        unreadable={name: in_its_terms(found.unreadable[name]) for name in found.signals if name in found.unreadable},
        **({"sparse": found.sparse} if found.sparse else {}),
    )
    return log


class _Found(NamedTuple):
    signals: dict[str, Heading]
    seconds: Array
    values: dict[str, Array]
    unreadable: dict[str, str]
    sparse: list[str]


def _table(file: IO[bytes], start: bytes, options: Options) -> Tabular:
    if start == b"PAR1":
        from bondgraph._io.log_parquet import ParquetTable

        return ParquetTable(file, options.decimal)
    if start == b"PK\x03\x04" and is_workbook(file):
        return read_workbook(file, options)
    lines = Lines(file, options.encoding)
    return Table(lines, find_layout(lines, options.time), options.decimal)


def signals_of(headings: list[Heading], times: list[Heading], options: Options, *, lenient: bool) -> dict[str, Heading]:
    """The column of each signal, in the file's order. A mapped name displaces a column that has that name."""

    def has(name: str) -> bool:
        return any(answers_to(each.text, name) for each in headings)

    columns = {name: tag for name, tag in (options.columns or {}).items() if not lenient or has(tag) or not has(name)}
    mapped = {name: find_heading(headings, tag, "columns") for name, tag in columns.items()}
    signals: dict[str, Heading] = {}
    for heading in headings:
        names = [name for name in mapped if mapped[name] == heading]
        if names and heading in times:
            raise DataError(f"'{heading.name}' is its time column. Name that with the option time, not columns.")
        signals |= {name: heading._replace(unit=heading.unit or unknown_unit(heading, columns[name])) for name in names}
        if not names and heading.name and heading.name not in mapped and heading not in times:
            signals[heading.name] = heading
    for name, unit in (options.units or {}).items():
        if name in (options.columns or {}) and name not in columns:
            continue  # the unit is that of the mapped column, which this log does not have
        for key in [name] if name in signals else [each for each in signals if each.lower() == name.lower()]:
            signals[key] = signals[key]._replace(unit=unit)
    return signals


def _wide(table: Tabular, times: Times, choose: Chooser, period: float | None) -> _Found:
    signals = choose(table.headings)
    columns, unreadable, count = {name: array("d") for name in signals}, {}, 0
    for block in table.blocks():
        times.add(block)
        for name in list(columns):
            try:
                columns[name].frombytes(table.read(block, signals[name].position).tobytes())
            except Unreadable as reason:
                unreadable[name] = str(reason)
                del columns[name]
        count += len(block.lines)
        check_size(8 * count * (len(columns) + 1), "its table would take over")
    values = {name: np.frombuffer(columns.pop(name)) for name in list(columns)}
    advice = " If each row is for one tag, name the column of tags with the option tag." * bool(unreadable)
    seconds = in_order(times.seconds(), values, table.line, advice)
    if period:
        series = {name: (seconds[~np.isnan(each)], each[~np.isnan(each)]) for name, each in values.items()}
        seconds, values = on_grid(series, seconds[0], seconds[-1], period)
    return _Found(signals, seconds, values, unreadable, [])


def _long(table: Tabular, times: Times, form: LongForm, choose: Chooser, period: float | None) -> _Found:
    tags = Tags(table, form)
    for block in table.blocks():
        times.add(block)
        tags.add(block)
    signals, seconds, (codes, numbers) = choose(tags.headings()), times.seconds(), tags.records()
    order = np.argsort(codes, kind="stable")
    rows_of = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    unreadable = {name: why for name, each in signals.items() if (why := tags.unreadable.get(each.position))}

    def series_of(name: str) -> Series:
        rows = rows_of[signals[name].position]
        column = {name: numbers[rows]}
        return in_order(seconds[rows], column, lambda row: table.line(rows[row])), column[name]

    series = {name: series_of(name) for name in signals if name not in unreadable}
    if not series:
        raise DataError(f"none of its tags has numbers: {next(iter(unreadable.values()))}.")
    if period:
        return _Found(signals, *on_grid(series, seconds.min(), seconds.max(), period), unreadable, [])
    scans, values = by_scan(series)
    sparse = [name for name, (time, _) in series.items() if len(time) < 0.6 * len(scans)]
    return _Found(signals, scans, values, unreadable, sparse)
