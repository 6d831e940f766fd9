"""Putting the samples of a log on one rising time axis."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from bondgraph._errors import DataError
from bondgraph._io.log_numbers import Array
from bondgraph._io.log_text import check_size

Line = Callable[[int], int]
Series = tuple[Array, Array]

_SAME_SCAN = 0.25  # of the usual step
_MOST_CELLS_PER_RECORD, _FEW_CELLS = 16, 10**7
_SHORTEST_RUN = 4


def in_order(seconds: Array, values: dict[str, Array], line: Line, advice: str = "") -> Array:
    """Sort the columns in `values` by time, merge the rows of one time, and return those times.

    `line` gives the line number of a row.
    """
    if (seconds[1:] > seconds[:-1]).all():
        return seconds
    _check_one_run(seconds, values.values(), line)
    order = np.argsort(seconds, kind="stable")
    seconds = seconds[order]
    fresh = np.concatenate(([True], seconds[1:] > seconds[:-1]))
    starts, group = np.flatnonzero(fresh), np.cumsum(fresh) - 1
    for name, column in values.items():
        column = column[order]
        values[name] = np.fmin.reduceat(column, starts)
        for row in np.flatnonzero(column > values[name][group])[:1]:
            twin = np.flatnonzero((group == group[row]) & (column < column[row]))[0]
            one, other = sorted((row, twin))
            raise DataError(
                f"lines {line(order[one])} and {line(order[other])} have the same time, but '{name}' is "
                f"{column[one]} in one and {column[other]} in the other. Remove one, or export finer times.{advice}"
            )
    return seconds[starts]


def _check_one_run(seconds: Array, columns: Iterable[Array], line: Line) -> None:
    """Refuse a clock that starts again, where sorting would shuffle two runs into each other."""
    starts = np.flatnonzero(seconds[1:] < seconds[:-1]) + 1
    if not len(starts) or np.median(np.diff([0, *starts, len(seconds)])) < _SHORTEST_RUN:
        return
    first, ends = seconds[: starts[0]], np.append(starts[1:], len(seconds))
    if len(first) < _SHORTEST_RUN:
        return
    columns = [each for each in columns if np.isfinite(each[: len(first)]).any()]
    again = np.abs(seconds[starts] - first[0]) <= 2 * np.median(np.diff(first))
    for start, end in zip(starts[again].tolist(), ends[again].tolist()):
        later = seconds[start:end]
        new = ~np.isin(later[later < first[-1]], first)
        if new.sum() >= max(_SHORTEST_RUN - 1, len(new) / 2) and any(np.isfinite(c[start:end]).any() for c in columns):
            raise DataError(
                f"the time starts again on line {line(start)}, as if a second run began. Give each run a file of its "
                "own or, if they are one, sort the rows by time."
            )


def by_scan(series: Mapping[str, Series]) -> tuple[Array, dict[str, Array]]:
    """A row for each time at which a signal has a value. The stamps of one scan may lie a little apart."""
    times = np.unique(np.concatenate([time for time, _ in series.values()]))
    busiest = max((time for time, _ in series.values()), key=len)
    if len(times) > len(busiest) > 1:
        step = np.median(np.diff(busiest))
        starts = np.flatnonzero(np.diff(times, prepend=-np.inf) > _SAME_SCAN * step)
        scans, spans = times[starts], np.maximum.reduceat(times, starts) - times[starts]
        once = all(np.diff(np.searchsorted(scans, time, "right")).all() for time, _ in series.values())
        times = scans if once and spans.max() < 2 * _SAME_SCAN * step else times
    cells, count = len(times) * len(series), sum(len(time) for time, _ in series.values())
    if cells > max(_MOST_CELLS_PER_RECORD * count, _FEW_CELLS):
        raise DataError(
            f"its {len(series)} tags are logged at different times, so a table of them would be nearly empty. "
            "Put them on one grid with the option period."
        )
    check_size(8 * cells, "its table would take")
    values = {name: np.full(len(times), np.nan) for name in series}
    for name, (time, column) in series.items():
        values[name][np.searchsorted(times, time, "right") - 1] = column
    return times, values


def on_grid(series: Mapping[str, Series], start: float, end: float, period: float) -> tuple[Array, dict[str, Array]]:
    """A row every `period`, with the latest value of each signal."""
    count = (end - start) / period + 1 + 1e-6
    check_size(8 * count * (len(series) + 1), "with that period, its table would take")
    times = start + period * np.arange(int(count))
    reach = times + 1e-6 * period
    return times, {
        name: np.append(np.nan, column)[np.searchsorted(time, reach, "right")]
        for name, (time, column) in series.items()
    }
