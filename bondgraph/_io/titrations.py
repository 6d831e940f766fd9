"""Reading the volumes and the pH of a titration from delimited text."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence

import numpy as np

from bondgraph._errors import DataError, ModelError, listing
from bondgraph._io.atomic import PathLike
from bondgraph._io.log_layout import find_layout
from bondgraph._io.log_names import Heading, find_heading
from bondgraph._io.log_numbers import Array, Unreadable
from bondgraph._io.log_table import Table
from bondgraph._io.log_text import read_lines
from bondgraph._io.logs import check_options
from bondgraph._units import conversion

_PH = re.compile(r"ph(?![a-z])|.*[\s_(\[]ph[)\]]?$", re.I)
_VOLUME = re.compile(r"v(?![a-z])|.*vol|.*added", re.I)
_LAST_WORD = re.compile(r".*[\s_/,]([^\s_/,]+)")


def read_titration(
    path: PathLike, columns: Mapping[str, str] | None, unit: str | None, decimal: str | None, encoding: str | None
) -> tuple[Array, Array]:
    """The volumes added, in m3, and the pH, from the rows that have both."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"A titration is read from the path of a file, not from a {type(path).__name__}.")
    try:
        check_options(columns=columns, decimal=decimal, encoding=encoding)
        columns = columns or {}
        if strangers := set(columns) - {"added", "pH"}:
            raise DataError(f"the option columns takes 'added' and 'pH', not {listing(sorted(strangers))}.")
        lines = read_lines(path, encoding)
        table = Table(lines, find_layout(lines, columns.get("pH", "pH"), "the volume and the pH"), decimal)
        named = [each for each in table.headings if each.name]
        pH = _choose(table.headings, columns, "pH", [each for each in named if _PH.match(each.text)])
        others = [each for each in named if each != pH]
        likely = [each for each in others if _stated_unit(each)] or [
            each for each in others if _VOLUME.match(each.name)
        ]
        added = _choose(table.headings, columns, "added", likely or others)
        values = np.array([_numbers(table, added) * _factor(added, unit), _numbers(table, pH)])
        complete = np.isfinite(values).all(axis=0)
        if not complete.any():
            raise DataError(f"no row has both '{added.name}' and '{pH.name}'.")
    except DataError as error:
        raise DataError(f"Cannot read {os.fspath(path)}: {error}") from None
    return values[0, complete], values[1, complete]


def _choose(headings: Sequence[Heading], columns: Mapping[str, str], key: str, likely: list[Heading]) -> Heading:
    if key in columns:
        return find_heading(headings, columns[key], "columns")
    if len(likely) != 1:
        raise DataError(
            f"it is not clear which column is the {'volume added' if key == 'added' else key}. Its columns are "
            f'{listing(each.name for each in headings if each.name)}. Name one: columns={{"{key}": ...}}.'
        )
    return likely[0]


def _numbers(table: Table, heading: Heading) -> Array:
    try:
        return table.numbers(heading.position)
    except Unreadable as reason:
        raise DataError(f"in the column '{heading.name}', {reason}.") from None


def _in_cubic_metres(unit: str) -> float | None:
    """No burette holds a megalitre, so ML is taken for mL."""
    try:
        return conversion("mL" if unit.lower() == "ml" else unit, "m3").factor
    except ModelError:
        return None


def _stated_unit(heading: Heading) -> float | None:
    """The unit of volume in "V [mL]", in a units row, or in "V/mL", "volume_ml" or "mL"."""
    return _in_cubic_metres(heading.unit or _LAST_WORD.sub(r"\1", heading.text).strip("()[]"))


def _factor(heading: Heading, unit: str | None) -> float:
    stated, given = _stated_unit(heading), None if unit is None else _in_cubic_metres(str(unit))
    if unit is not None and given is None:
        raise DataError(f"the option unit must be a unit of volume, such as 'mL', not {unit!r:.60}.")
    if heading.unit and not stated:
        raise DataError(f"the column '{heading.name}' is in {heading.unit}, which is no unit of volume.")
    if stated and given and not np.isclose(stated, given, atol=0):
        raise DataError(f"the column '{heading.text}' states another unit than the option unit, '{unit}'.")
    if (factor := stated or given) is None:
        raise DataError(f"the column '{heading.text}' states no unit of volume. Give one, such as unit=\"mL\".")
    return factor
