"""Local clocks: turning their times into UTC, and noticing when one changes for summer or winter.

Times are whole seconds since 1970, as the clock shows them, in the order of the file.
"""

from __future__ import annotations

import calendar
import datetime
import zoneinfo
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bondgraph._errors import DataError

Integers = NDArray[np.int64]
Where = Callable[[int], str]

HOUR, DAY = 3600, 86400
EPOCH = datetime.datetime(1970, 1, 1)
ZONE_HOURS = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT WET",
        1: "CET MEZ BST WEST",
        2: "CEST MESZ EET",
        3: "EEST",
        10: "AEST",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
        -4: "EDT",
        -5: "EST CDT",
        -6: "CST MDT",
        -7: "MST PDT",
        -8: "PST",
    }.items()
    for name in names.split()
}
_QUARTER = 900  # clocks change on a quarter of an hour
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)


def find_zone(name: str) -> datetime.tzinfo | None:
    try:
        return datetime.UTC if name.upper() == "UTC" else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def offsets(local: int, zone: datetime.tzinfo) -> tuple[int, int]:
    """How far the zone is ahead of UTC before and after a change at that time. The same twice if there is none."""
    moment = EPOCH + datetime.timedelta(seconds=local)
    before, after = (zone.utcoffset(moment.replace(fold=fold)) or datetime.timedelta() for fold in (0, 1))
    return int(before.total_seconds()), int(after.total_seconds())


def never_shown(where: str, zone: datetime.tzinfo) -> DataError:
    return DataError(
        f"{where}, which the clocks of {zone} skip. Check the option timezone: a clock that never changes is UTC."
    )


def in_utc(local: Integers, zone: datetime.tzinfo, where: Where) -> Integers:
    """The order of the rows tells the two passes through a repeated hour apart."""
    import pandas as pd

    index, quarters = pd.factorize(local // _QUARTER)
    before, after = np.array([offsets(_QUARTER * each, zone) for each in quarters.tolist()]).T
    for row in np.flatnonzero((before < after)[index])[:1].tolist():
        raise never_shown(where(row), zone)
    utc: Integers = local - before[index]
    repeated, direction = np.flatnonzero((before > after)[index]), _direction(local)
    apart = (np.diff(repeated) > 1) | (np.abs(np.diff(local[repeated])) > DAY)
    for rows in np.split(repeated, np.flatnonzero(apart) + 1) if len(repeated) else ():
        rows, shift = rows[::direction], int((before - after)[index[rows[0]]])
        first = _first_pass(local, rows, direction, shift)
        if first is None:
            raise DataError(
                f"{where(int(rows[0]))}, which comes twice in {zone}, and the order of the rows does not tell which is "
                "meant. Export the times in UTC, or remove the rows of that hour."
            )
        utc[rows[first:]] += shift
    return utc


def _first_pass(local: Integers, rows: NDArray[np.intp], direction: int, shift: int) -> int | None:
    """How many of these rows, which lie in a repeated hour, come before the clock goes back."""
    times = local[rows]
    steps = np.diff(times)
    falls = np.flatnonzero(steps < -shift / 5)
    if len(falls):
        return int(falls[0]) + 1 if len(falls) == 1 else None
    previous, following = (
        local[row] if 0 <= row < len(local) else None for row in (rows[0] - direction, rows[-1] + direction)
    )
    if following is None or following < times[0]:
        return len(rows)
    if previous is None or previous > times[0]:
        return 0
    hourly = not steps.any() and len(rows) % 2 == 0 and following - previous == 2 * shift
    return len(rows) // 2 if hourly else None


def _direction(local: Integers) -> int:
    return -1 if (local[1:] < local[:-1]).sum() > (local[1:] > local[:-1]).sum() else 1


def check_steady(local: Integers, where: Where) -> None:
    """Refuse times that skip or repeat an hour early on a Sunday in spring or autumn, as a local clock does."""
    days = np.arange(local.min() // DAY, local.max() // DAY + 1)
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
    sundays = days[((days + EPOCH.weekday()) % 7 == calendar.SUNDAY) & np.isin(months, _MONTHS_OF_CHANGE)]
    direction = _direction(local) if len(sundays) else 1
    for midnight in (DAY * sundays).tolist():
        rows = np.flatnonzero((local >= midnight - 2 * HOUR) & (local < midnight + 6 * HOUR))[::direction]
        if change := _change(local[rows] - midnight):
            raise DataError(
                f"{where(int(rows[change[0]]))}, where it seems that the clock goes {change[1]}. Name the zone "
                "with the option timezone, as in Europe/Paris. A clock that never changes is UTC."
            )


def _change(night: Integers) -> tuple[int, str] | None:
    """The place and the kind of a change of the clock, among times that count from midnight."""
    distinct = np.unique(night)
    if len(distinct) < 3:
        return None
    gaps, steps, hours = np.diff(distinct), np.diff(night), night // HOUR
    usual = np.quantile(gaps, 0.5, method="lower")
    falls = (steps <= -HOUR / 4) & (hours[1:] == hours[:-1]) & (hours[1:] < 4)
    if falls.any() and (steps < 0).sum() * 4 <= len(steps):
        return int(falls.argmax()) + 1, "back for winter"
    counts = np.bincount(hours + 2, minlength=8)
    for hour in range(4):
        before, within, after = counts[hour + 1 : hour + 4]
        if min(before, after) and abs(before - after) <= 1 and within >= max(1.9 * before, before + after - 1):
            return int((hours == hour).argmax()), "back for winter"
        if before and after and not within:
            last, resumed = night[hours < hour].max(), night[hours > hour].min()
            if usual <= HOUR and resumed - last <= HOUR + 1.5 * usual:
                return int((night == resumed).argmax()), "forward for summer"
    return None
