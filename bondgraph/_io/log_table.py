"""The rows of samples in a log, checked against the header and parsed a block at a time."""

from __future__ import annotations

import io
import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bondgraph._errors import DataError
from bondgraph._io.log_dates import is_stamp
from bondgraph._io.log_layout import Layout, is_comment, records
from bondgraph._io.log_names import Heading, is_unit, read_headings
from bondgraph._io.log_numbers import (
    MISSING,
    Array,
    Unreadable,
    ambiguity,
    could_be_grouped,
    has_other_mark,
    is_missing,
    is_number,
    not_a_number,
    proven_mark,
    read_number,
)

_SAMPLED_ROWS, _BLOCK_CELLS = 200, 200_000
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_MISSING = [*MISSING, *map(str.lower, MISSING), *map(str.upper, MISSING)]
_WITH_UNIT = re.compile(r"\s*[-+]?[\d.,]+(?:e[-+]?\d+)?\s*(%|°\w|(?<=\s)[^\W\d]\S{0,9})\s*")
# From pandas 3.1 on, the default parser is exact and asking for that is deprecated.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Block(NamedTuple):
    """Some rows with their line numbers. By position, it gives a column as text, and as numbers if it plainly is."""

    lines: Sequence[int]
    cells: Callable[[int], list[str]]
    parsed: Callable[[int], Array | None]


class Tabular(ABC):
    """Named columns, which are read in blocks of rows. `head` holds the first cells of each, and `mark` is decimal."""

    def __init__(self, headings: list[Heading], decimal: str | None, separator: str) -> None:
        self.headings, self._separator = headings, separator
        first = next(self.blocks(_SAMPLED_ROWS), None)
        if first is None:
            raise DataError("it has no rows of samples under a header.")
        self.head, self.first_line = {each.position: first.cells(each.position) for each in headings}, first.lines[0]
        self._suffixes = {each.position: unit for each in headings if (unit := self._unit_in_cells(each))}
        self.headings = [each._replace(unit=self._suffixes.get(each.position, each.unit)) for each in headings]
        self.mark = decimal or self._find_mark()
        self._certain = decimal is not None or (separator, self.mark) == (",", ".")
        self._proven: set[int] = set()

    @abstractmethod
    def blocks(self, rows: int | None = None) -> Iterator[Block]: ...

    @abstractmethod
    def _may_hold_other_marks(self) -> bool:
        """False if it is quickly seen that no number has a mark but a decimal point."""

    def numbers(self, position: int) -> Array:
        """A whole column. Raises `Unreadable` if it holds other text."""
        return np.concatenate([self.read(block, position) for block in self.blocks()])

    def read(self, block: Block, position: int, refuse: Callable[[int, Unreadable], None] | None = None) -> Array:
        """A column of a block, with NaN for what is missing or infinite.

        Other text raises `Unreadable`, unless `refuse` is there to be told of each such row.
        """
        values = None if position in self._suffixes else block.parsed(position)
        if values is None:
            cells = block.cells(position)
            index, distinct = pd.factorize(np.array(cells, object))
            numbers = [self.number(cell, position) for cell in distinct]
            for row in np.flatnonzero(np.array([each is None for each in numbers])[index]).tolist():
                if refuse is None:
                    raise not_a_number(cells[row], block.lines[row], self.mark)
                refuse(row, not_a_number(cells[row], block.lines[row], self.mark))
            for cell, number in zip(distinct, numbers) if not self._certain else ():
                if number is not None and position not in self._proven and self._is_in_doubt(cell, position):
                    raise ambiguity(cell, block.lines[cells.index(cell)])
            values = np.array(numbers, float)[index]
        return np.where(np.isfinite(values), values, np.nan)

    def number(self, cell: str, position: int) -> float | None:
        """None if the cell holds other text, or lacks the unit that the others of its column have."""
        bare = self._bare(cell, position)
        return None if position in self._suffixes and is_number(cell) else read_number(bare, self.mark)

    def locate(self, row: int) -> tuple[Block, int]:
        """The block that holds a row of the whole table, and its place there."""
        for block in self.blocks():
            if row < len(block.lines):
                return block, row
            row -= len(block.lines)
        raise DataError("it changed while it was being read.")

    def line(self, row: int) -> int:
        block, row = self.locate(row)
        return block.lines[row]

    def _block_rows(self) -> int:
        return max(_BLOCK_CELLS // (self.headings[-1].position + 1), _SAMPLED_ROWS)

    def _unit_in_cells(self, heading: Heading) -> str | None:
        """As in "12 mm" or "45%"."""
        matches = [_WITH_UNIT.fullmatch(cell) for cell in self.head[heading.position] if not is_missing(cell)]
        units = {match and match[1] for match in matches}
        unit = units.pop() if len(units) == 1 else None
        return unit if unit and heading.unit in (None, unit) and is_unit(unit) else None

    def _bare(self, cell: str, position: int) -> str:
        return cell.strip().removesuffix(self._suffixes[position]) if position in self._suffixes else cell

    def _distinct(self, block: Block, position: int) -> list[str]:
        return [self._bare(cell, position) for cell in dict.fromkeys(block.cells(position))]

    def _is_in_doubt(self, cell: str, position: int) -> bool:
        """The other mark sets off thousands only where the column itself proves it."""
        if not has_other_mark(self._bare(cell, position), self.mark):
            return False
        if any(proven_mark(self._distinct(block, position)) == self.mark for block in self.blocks()):
            self._proven.add(position)
        return position not in self._proven

    def _find_mark(self) -> str:
        positions = [position for position, cells in self.head.items() if not is_stamp(cells[0])]
        if mark := proven_mark(self._bare(cell, position) for position in positions for cell in self.head[position]):
            return mark
        if not self._may_hold_other_marks():
            return "."
        doubts: dict[int, tuple[str, int]] = {}
        short: set[int] = set()
        for block in self.blocks():
            columns = {position: self._distinct(block, position) for position in positions}
            if mark := proven_mark(cell for cells in columns.values() for cell in cells):
                return mark
            for position, cells in columns.items():
                if position not in doubts and any(map(could_be_grouped, cells)):
                    bare = (self._bare(cell, position) for cell in block.cells(position))
                    doubts[position] = next(each for each in zip(bare, block.lines) if could_be_grouped(each[0]))
                if any(re.fullmatch(r"\s*-?\d{1,3}\s*", cell) for cell in cells):
                    short.add(position)
        # Semicolons go with decimal commas. Elsewhere it takes a column like 950, 1.050 to put a point in doubt.
        for position, (cell, line) in sorted(doubts.items()):
            if "," in cell or self._separator == ";" or (self._separator != "," and position in short):
                raise ambiguity(cell, line)
        return "."


class Table(Tabular):
    """Delimited text. `lines` is gone through more than once."""

    def __init__(self, lines: Iterable[str], layout: Layout, decimal: str | None) -> None:
        self._lines, self.layout = lines, layout
        self._repeated = [list(filter(None, row.cells)) for row in (layout.header, *layout.subheaders)]
        headings = read_headings(layout.header.cells, layout.units(), layout.header.line)
        super().__init__(headings, decimal, layout.dialect.separator)

    def blocks(self, rows: int | None = None) -> Iterator[Block]:
        remaining, width = records(self._lines, self.layout.dialect, self.layout.start), self.headings[-1].position + 1
        samples = (
            (line, text)
            for line, text, cells in remaining
            if (len(cells) == width and cells[0][:1].isdigit()) or self.is_sample(line, text, cells)
        )
        while taken := list(islice(samples, rows or self._block_rows())):
            lines, texts = zip(*taken)
            yield self._block(array("q", lines), "\n".join(texts).encode())

    def is_sample(self, line: int, text: str, cells: list[str]) -> bool:
        """Raises for a row of the wrong length, which pandas would pad or cut unasked."""
        header, width = self.layout.header, self.headings[-1].position + 1
        filled = [" ".join(cell.split()) for cell in cells if cell.strip()]
        if not filled or filled in self._repeated or is_comment(text):
            return False
        if len(cells) < width or "".join(cells[len(header.cells) :]).strip():
            raise DataError(
                f"line {line} has {len(cells)} {'cell' if len(cells) == 1 else 'cells'}, but the header on line "
                f"{header.line} has {width}: {text[:60]!r}. Complete or remove that row."
            )
        return True

    def _may_hold_other_marks(self) -> bool:
        if self._separator == ",":
            return any('"' in line for line in self._lines)
        return any("." in line or "," in line for line in islice(self._lines, self.layout.start - 1, None))

    @cached_property
    def _numeric(self) -> list[int]:
        """The columns that are worth giving to the fast parser."""
        return [position for position, cells in self.head.items() if any(map(is_number, cells)) or is_missing(cells[0])]

    def _block(self, lines: Sequence[int], body: bytes) -> Block:
        texts: dict[int, list[str]] = {}

        @cache
        def numbers() -> dict[int, Array]:
            content, separator = body, self._separator
            # Told of a decimal comma, pandas still takes the point in 1.234 for a decimal one.
            if self.mark == ",":
                content, separator = body.translate(_SWAP_MARKS), separator.encode().translate(_SWAP_MARKS).decode()
            table = _read(content, separator, self._numeric, na_values=_MISSING, **_EXACT)
            return {k: table[k].to_numpy(float) for k in self._numeric if table[k].dtype.kind in "fiub"}

        def cells(position: int) -> list[str]:
            if position not in texts:
                # Once two columns have been asked for as text, more are likely to be.
                wanted = [each.position for each in self.headings] if len(texts) > 1 else [position]
                table = _read(body, self._separator, wanted, dtype=object, na_filter=False)
                texts.update({k: table[k].tolist() for k in wanted})
            return texts[position]

        return Block(lines, cells, lambda position: numbers().get(position) if position in self._numeric else None)


def _read(body: bytes, separator: str, positions: list[int], **options: Any) -> pd.DataFrame:
    table: pd.DataFrame = pd.read_csv(
        io.BytesIO(body),
        sep=separator,
        header=None,
        usecols=positions,
        engine="c",
        low_memory=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        keep_default_na=False,
        **options,
    )
    return table
