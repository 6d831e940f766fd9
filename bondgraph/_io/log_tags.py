"""Logs in long form, as historians export them: a row for each time, tag and value."""

from __future__ import annotations

import re
from array import array
from typing import NamedTuple

import numpy as np
import pandas as pd

from bondgraph._errors import DataError, listing
from bondgraph._io.log_dates import is_stamp
from bondgraph._io.log_names import Heading, answers_to, bare_unit, find_heading, read_headings
from bondgraph._io.log_numbers import Array, Unreadable, is_missing, is_number, read_number
from bondgraph._io.log_options import Options
from bondgraph._io.log_table import Block, Tabular

_TAG = re.compile(r"tag(name|id|index|path)?|nodeid|pointname|messstelle")
_WEAK_TAG = re.compile(
    r"(variable|var|signal|sensor|point|item|channel|parameter|metric|attribute)(name|id)?|name|field"
)
_VALUE = re.compile(r"(tag|var|numeric)?val(ue)?|reading|pv|(mess)?wert|valeur|valor|valore|waarde")
_UNIT = re.compile(r"(eng|engineering)?units?|uom|eu|einheit|unité|unidad")
_QUALITY = re.compile(r"(opc|data)?(quality|status)(code)?|qualität|qualité")
_GOOD = re.compile(r"(good.*|ok|valid|normal|gut|bon)?", re.I)
_BAD = re.compile(r"(bad|uncertain|questionable|doubtful|suspect|stale|schlecht|mauvais).*", re.I)
_GOOD_CLASSIC, _BAD_UA = range(192, 256), 2**30  # the codes of OPC


class LongForm(NamedTuple):
    tag: Heading
    value: Heading
    unit: Heading | None
    quality: Heading | None


def long_form(table: Tabular, times: list[Heading], options: Options) -> LongForm | None:
    """The columns' parts, if the table has a row for each tag and time."""
    others = [each for each in table.headings if each not in times and each.name]

    def named(pattern: re.Pattern[str]) -> list[Heading]:
        return [each for each in others if pattern.fullmatch(re.sub(r"[\W_]", "", each.name.lower()))]

    def holds_text(heading: Heading) -> bool:
        cells = table.head[heading.position]
        return all(
            cell.strip() and not is_stamp(cell) and table.number(cell, heading.position) is None for cell in cells
        )

    unit, quality = (next(iter(named(pattern)), None) for pattern in (_UNIT, _QUALITY))
    stamps = list(zip(*(table.head[each.position] for each in times)))
    repeats = len(set(stamps)) <= len(stamps) / 2
    tags = [each for each in named(_TAG) + named(_WEAK_TAG) if holds_text(each)] or (named(_TAG) if repeats else [])
    tags = [find_heading(table.headings, options.tag, "tag")] if options.tag else tags[:1]
    values = [find_heading(table.headings, options.value, "value")] if options.value else named(_VALUE)
    plain = bool(tags and values) or repeats
    rest = [each for each in others if each not in (unit, quality, *tags, *values)]
    tags = tags or list(filter(holds_text, rest))
    values = values or [each for each in rest if any(map(is_number, table.head[each.position]))]
    if not (options.tag or options.value):
        # To map the column of values to a signal is to say that it holds only one.
        mapped = any(answers_to(each.text, tag) for each in values for tag in (options.columns or {}).values())
        if not plain or mapped or len(tags) != 1 or len(values) != 1:
            return None
    for option, found in ("tag", tags), ("value", values):
        if len(found) != 1 or tags == values:
            names = listing(each.name for each in others)
            raise DataError(f"it is not clear which of {names} holds the {option}s. Name it with the option {option}.")
    return LongForm(tags[0], values[0], unit, quality)


def is_good(quality: str) -> bool | None:
    """None for a code such as 0 or 1, which means good in one system and bad in another."""
    quality = quality.strip()
    if _GOOD.fullmatch(quality):
        return True
    if _BAD.fullmatch(quality) or is_missing(quality):
        return False
    code = read_number(quality, ".")
    return True if code in _GOOD_CLASSIC else False if code is not None and abs(code) >= _BAD_UA else None


class Tags:
    """Takes the blocks of a table in long form. `unreadable` gives the reason by the position of a tag's heading."""

    def __init__(self, table: Tabular, form: LongForm) -> None:
        self._table, self._form = table, form
        self._tags: dict[str, int] = {}
        self._qualities: dict[str, int] = {}
        self._units: dict[int, str] = {}
        self._codes, self._grades, self._values = array("i"), array("i"), array("d")
        self.unreadable: dict[int, str] = {}

    def add(self, block: Block) -> None:
        tag, value, unit, quality = self._form
        codes = _coded(block.cells(tag.position), self._tags)
        if "" in self._tags:
            line = block.lines[int(np.argmax(codes == self._tags[""]))]
            raise DataError(f"line {line} has no tag in the column '{tag.text}'. Complete or remove that row.")

        def refuse(row: int, reason: Unreadable) -> None:
            self.unreadable.setdefault(int(codes[row]), str(reason))

        self._codes.frombytes(codes.tobytes())
        self._values.frombytes(self._table.read(block, value.position, refuse).tobytes())
        if quality:
            self._grades.frombytes(_coded(block.cells(quality.position), self._qualities).tobytes())
        for code, cell in dict.fromkeys(zip(codes.tolist(), block.cells(unit.position))) if unit else ():
            if (stated := bare_unit(cell)) and self._units.setdefault(code, stated) != stated:
                self.unreadable.setdefault(code, f"its unit is both {self._units[code]} and {stated}")

    def headings(self) -> list[Heading]:
        """One for each tag, in the order in which they first come."""
        units = [self._units.get(code) or self._form.value.unit or "" for code in self._tags.values()]
        found = read_headings(list(self._tags), units, self._table.first_line)
        return [each._replace(unit=each.unit or unit or None) for each, unit in zip(found, units)]

    def records(self) -> tuple[np.ndarray, Array]:
        """For each row, the position of its tag's heading, and its value."""
        values = np.frombuffer(self._values)
        if self._form.quality:
            values[~self._good(self._form.quality)[np.frombuffer(self._grades, np.intc)]] = np.nan
        return np.frombuffer(self._codes, np.intc), values

    def _good(self, column: Heading) -> np.ndarray:
        verdicts = {quality: is_good(quality) for quality in self._qualities}
        doubtful = [quality for quality, verdict in verdicts.items() if verdict is None]
        classic = any(read_number(quality, ".") in _GOOD_CLASSIC for quality in verdicts)
        if classic and all(map(is_number, doubtful)):
            verdicts |= dict.fromkeys(doubtful, False)
        elif len(doubtful) == 1 and not any(verdicts.values()):
            verdicts[doubtful[0]] = True
        elif doubtful:
            raise DataError(
                f"its column '{column.text}' holds {listing(verdicts)}, and it is not clear which of them mark good "
                "values. Write Good and Bad there, or remove the column."
            )
        return np.array(list(verdicts.values()), bool)


def _coded(cells: list[str], codes: dict[str, int]) -> np.ndarray:
    """The number of each cell's text. `codes` gains those that are new."""
    index, distinct = pd.factorize(np.array(cells, object))
    return np.array([codes.setdefault(" ".join(each.split()), len(codes)) for each in distinct], np.intc)[index]
