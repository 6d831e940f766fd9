"""Taking the signals that a model needs out of a log."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from bondgraph._errors import DataError, ModelError, listing, nearest
from bondgraph._io.log_numbers import Array
from bondgraph._units import converted, scale_of

if TYPE_CHECKING:
    import pandas as pd

Log: TypeAlias = "pd.DataFrame | str | os.PathLike[str]"


class Channel(NamedTuple):
    """A logged signal. An input has a `default` for logs that lack it. A `command` may step between samples."""

    unit: str | None
    default: float | None
    command: bool


class Samples(NamedTuple):
    """Signals at rising times, NaN where a value is missing. `assumed` holds the inputs that the log lacks."""

    source: str
    time: Array
    values: dict[str, Array]
    assumed: dict[str, float]


def read_samples(
    log: Log, channels: Mapping[str, Channel], label: str = "The log", *, together: bool = False
) -> Samples:
    """`together` is for a use that compares sensors within a row."""
    import pandas as pd

    if isinstance(log, str | os.PathLike):
        from bondgraph._io.logs import read_log

        log = read_log(log)
    if not isinstance(log, pd.DataFrame):
        raise DataError(f"A log is a pandas DataFrame indexed by seconds, or the path of a file, not {log!r:.60}.")
    source = str(log.attrs.get("source", label))
    time = _seconds(log, source)
    values, assumed = {}, {}
    for name, channel in channels.items():
        column = _column(log, name, channel, channels, source)
        if column is None:
            assert channel.default is not None
            values[name], assumed[name] = np.full(len(time), channel.default), channel.default
        elif channel.command and column in log.attrs.get("sparse", ()):
            raise DataError(
                f"{source} has '{column}' at few of its times. If values were logged only when they changed, hold them "
                "in between with the option period."
            )
        else:
            values[name] = in_unit(
                _numbers(log[column], column, source),
                log.attrs.get("units", {}).get(column),
                channel.unit,
                column,
                source,
            )
    if together and "sparse" in log.attrs:
        _check_together({name: each for name, each in values.items() if not channels[name].command}, source)
    if not (np.diff(time) > 0).all():
        order = np.argsort(time, kind="stable")
        time, values = time[order], {name: each[order] for name, each in values.items()}
        for repeated in time[1:][np.diff(time) == 0][:1]:
            raise DataError(f"{source} has two samples at {repeated:g} s.")
    return Samples(source, time, values, assumed)


def _check_together(sensors: Mapping[str, Array], source: str) -> None:
    """Of a log with a row per tag, the two sensors that are logged most often must share their times."""
    present = {name: ~np.isnan(each) for name, each in sensors.items()}
    names = sorted(present, key=lambda name: -present[name].sum())[:2]
    if names and (present[names[0]] & present[names[-1]]).sum() < present[names[-1]].sum() / 2:
        raise DataError(
            f"{source} has {listing(names)} at different times, so they cannot be compared. "
            "Put them on one grid with the option period."
        )


def _seconds(log: pd.DataFrame, source: str) -> Array:
    index: Any = log.index
    if not len(index):
        raise DataError(f"{source} has no samples.")
    if index.dtype.kind in "mM":
        index = (index - index.min() if index.dtype.kind == "M" else index).total_seconds()
    named = [each for each in log.columns if str(each).lower() in ("t", "time")]
    if (
        named
        and index.name is None
        and np.array_equal(index, np.arange(len(index)))
        and not np.array_equal(index, log[named[0]])
    ):
        raise DataError(f"{source} is indexed by row number, not by seconds. Use log.set_index('{named[0]}').")
    if index.dtype.kind not in "iuf" or not np.isfinite(index.to_numpy(float)).all():
        raise DataError(f"{source} must be indexed by finite times in seconds.")
    return np.asarray(index, float)


def _column(log: pd.DataFrame, name: str, channel: Channel, channels: Mapping[str, Channel], source: str) -> Any:
    """The column of that name, or else the only one that differs from it in letter case alone."""
    found = [each for each in log.columns if each == name]
    found = found or [each for each in log.columns if str(each).lower() == name.lower() and each not in channels]
    if len(found) > 1:
        raise DataError(f"{source} has several columns for '{name}': {listing(map(str, found))}. Keep one.")
    if found:
        return found[0]
    for column, reason in log.attrs.get("unreadable", {}).items():
        if column.lower() == name.lower():
            raise DataError(f"{source} has no numbers in its column '{column}': {reason.rstrip('.')}.")
    if channel.default is not None:
        return None
    others = [str(each) for each in log.columns if each not in channels]
    close = nearest(name, others)
    example = close.split("'")[1] if close.startswith("Did") else "COLUMN"
    raise DataError(
        f"{source} has no column for {'the signal' if channel.command else 'sensor'} '{name}'. Its columns are "
        f"{listing(map(str, log.columns))}. Map one with --column {name}={example}, or read_log(columns=...)."
    )


def _numbers(series: Any, column: object, source: str) -> Array:
    try:
        values: Array = series.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{source} has something other than numbers in its column '{column}'.") from None
    return np.where(np.isfinite(values), values, np.nan)


def in_unit(values: Array, given: str | None, wanted: str | None, column: object, source: str) -> Array:
    if given is None or given == wanted:
        return values
    try:
        if wanted and given.strip("°") in ("C", "F") and scale_of(wanted).dimension == scale_of("K").dimension:
            given = f"deg{given[-1]}"  # and not coulomb or farad
        return np.asarray(converted(values, given, wanted))
    except ModelError as error:
        raise DataError(
            f"The column '{column}' of {source} is in the wrong unit: {error}. The option units can state another."
        ) from None
