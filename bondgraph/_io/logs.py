"""Reading a plant log from a delimited text file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bondgraph._errors import DataError, spelt_right
from bondgraph._io.atomic import PathLike
from bondgraph._io.log_layout import find_layout
from bondgraph._io.log_names import Heading, find_heading
from bondgraph._io.log_numbers import Array, Unreadable
from bondgraph._io.log_table import Table
from bondgraph._io.log_text import read_lines
from bondgraph._io.log_time import read_time


@spelt_right
def read_log(
    path: PathLike,
    *,
    columns: Mapping[str, str] | None = None,
    time: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """A delimited text file as a table of floats, indexed by rising seconds, with a column per signal.

    `columns` maps a signal's name to its column in the file. `time` names the time column, `decimal` is "." or ",",
    `encoding` is the file's code page, and `day_first` tells whether 01/02/2024 is in February. These four are found
    from the file; where it leaves one open, a `DataError` asks for it.

    Numeric times keep their origin, and dates count from the earliest. Missing values are NaN. Signals are not
    converted: `attrs["units"]` holds the units that the file states. `attrs["unreadable"]` tells why a column was
    left out, and `attrs["source"]` is the path.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_log takes the path of a file, not a {type(path).__name__}.")
    try:
        check_options(columns=columns, time=time, decimal=decimal, encoding=encoding, day_first=day_first)
        table = _read_table(path, time, decimal, encoding)
        seconds, time_columns = read_time(table, time, day_first)
        signals = _signals(table.headings, time_columns, columns or {})
        values, unreadable = {}, {}
        for name, heading in signals.items():
            try:
                values[name] = table.numbers(heading.position)
            except Unreadable as reason:
                unreadable[name] = str(reason)
        log = _in_order(seconds, values, table.lines)
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {error}") from None
    units = {name: signals[name].unit for name in values if signals[name].unit}
    log.attrs.update(source=os.fspath(path), units=units, unreadable=unreadable)
    return log


def check_options(
    *, columns: object, time: object = None, decimal: object, encoding: object, day_first: object = None
) -> None:
    names = isinstance(columns, Mapping) and all(isinstance(each, str) for each in (*columns, *columns.values()))
    for option, value, valid, expected in (
        ("columns", columns, names, "a mapping from the name of a signal to the name of its column"),
        ("time", time, isinstance(time, str), "the name of a column"),
        ("decimal", decimal, decimal in (".", ","), "'.' or ','"),
        ("encoding", encoding, isinstance(encoding, str), "the name of an encoding"),
        ("day_first", day_first, day_first in (True, False), "True or False"),
    ):
        if value is not None and not valid:
            raise DataError(f"the option {option} must be {expected}, not {value!r:.60}.")


def _read_table(path: PathLike, time: str | None, decimal: str | None, encoding: str | None) -> Table:
    lines = read_lines(path, encoding)
    return Table(lines, find_layout(lines, time), decimal)


def _signals(headings: list[Heading], time_columns: list[Heading], columns: Mapping[str, str]) -> dict[str, Heading]:
    """The column of each signal, in the file's order. A mapped name displaces a column that has that name."""
    mapped = {name: find_heading(headings, column, "columns") for name, column in columns.items()}
    signals: dict[str, Heading] = {}
    for heading in headings:
        names = [name for name in mapped if mapped[name] == heading]
        if heading in time_columns:
            if names:
                raise DataError(f"'{heading.name}' is its time column. Name that with the option time, not columns.")
        elif names:
            signals |= dict.fromkeys(names, heading)
        elif heading.name and heading.name not in mapped:
            signals[heading.name] = heading
    return signals


def _in_order(seconds: Array, values: dict[str, Array], lines: Sequence[int]) -> pd.DataFrame:
    """The rows sorted by time, those of one time merged."""
    if not (np.diff(seconds) > 0).all():
        order = np.argsort(seconds, kind="stable")
        seconds, starts, group = np.unique(seconds[order], return_index=True, return_inverse=True)
        for name, column in values.items():
            column = column[order]
            values[name] = np.fmin.reduceat(column, starts)
            for row in np.flatnonzero(column > values[name][group])[:1]:
                twin = np.flatnonzero((group == group[row]) & (column < column[row]))[0]
                one, other = sorted((row, twin))
                raise DataError(
                    f"lines {lines[order[one]]} and {lines[order[other]]} have the same time, but '{name}' is "
                    f"{column[one]} in one and {column[other]} in the other. Remove one, or export finer times."
                )
    return pd.DataFrame(values, index=pd.Index(seconds, name="time"), copy=False)
