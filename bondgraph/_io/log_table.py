"""The rows of samples in a log, checked against the header and parsed by column."""

from __future__ import annotations

import io
import re
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bondgraph._errors import DataError
from bondgraph._io.log_layout import Layout, is_comment, records
from bondgraph._io.log_names import read_headings
from bondgraph._io.log_numbers import MISSING, Array, ambiguity, could_be_grouped, proven_mark, read_numbers

_SAMPLED_ROWS = 200
_SWAP_MARKS = bytes.maketrans(b".,", b",.")
# From pandas 3.1 on, the default parser is exact and asking for that is deprecated.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Table:
    """`lines` holds the line number of each row."""

    def __init__(self, lines: Sequence[str], layout: Layout, decimal: str | None) -> None:
        self.headings = read_headings(layout.header.cells, layout.units(), layout.header.line)
        self._positions = [each.position for each in self.headings]
        self._separator = layout.dialect.separator
        self.lines, self._body = _samples(lines, layout, self._positions[-1] + 1)
        self.head = self._read_text(self._positions, _SAMPLED_ROWS)
        self._mark = decimal or self._find_mark()
        self._certain = decimal is not None or (self._separator, self._mark) == (",", ".")
        self._parsed = self._read_numbers()
        self._text: pd.DataFrame | None = None

    def numbers(self, position: int) -> Array:
        """A column with NaN for what is missing or infinite. Raises `Unreadable` if it holds other text."""
        if self._is_parsed(position):
            values = self._parsed[position].to_numpy(float)
        else:
            values = read_numbers(self.cells(position), self.lines, self._mark, certain=self._certain)
        return np.where(np.isfinite(values), values, np.nan)

    def cells(self, position: int) -> list[str]:
        if self._is_parsed(position):
            return self._read_text([position])[position].tolist()
        if self._text is None:
            self._text = self._read_text([each for each in self._positions if not self._is_parsed(each)])
        return self._text[position].tolist()

    def _is_parsed(self, position: int) -> bool:
        return self._parsed[position].dtype.kind in "fiub"

    def _find_mark(self) -> str:
        if self._separator == "," and b'"' not in self._body:
            return "."
        if mark := proven_mark(self.head.to_numpy().ravel()):
            return mark
        if b"." not in self._body and b"," not in self._body:
            return "."
        text = self._read_text(self._positions)
        if mark := proven_mark(pd.unique(text.to_numpy().ravel())):
            return mark
        for position in self._positions:
            cells = text[position].tolist()
            row = next((row for row, cell in enumerate(cells) if could_be_grouped(cell)), None)
            if row is not None and ("," in cells[row] or self._points_may_group(cells)):
                raise ambiguity(cells[row], self.lines[row])
        return "."

    def _points_may_group(self, cells: list[str]) -> bool:
        """Semicolons go with decimal commas. Elsewhere it takes a column like 950, 1.050 to raise the doubt."""
        if self._separator in ",;":
            return self._separator == ";"
        return any(re.fullmatch(r"\s*-?\d{1,3}\s*", cell) for cell in cells)

    def _read_numbers(self) -> pd.DataFrame:
        body, separator = self._body, self._separator
        # Told of a decimal comma, pandas still takes the point in 1.234 for a decimal one.
        if self._mark == ",":
            body, separator = body.translate(_SWAP_MARKS), separator.encode().translate(_SWAP_MARKS).decode()
        missing = [*MISSING, *map(str.lower, MISSING), *map(str.upper, MISSING)]
        return _read(body, separator, self._positions, na_values=missing, **_EXACT)

    def _read_text(self, positions: list[int], rows: int | None = None) -> pd.DataFrame:
        return _read(self._body, self._separator, positions, dtype=object, na_filter=False, nrows=rows)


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


def _samples(lines: Sequence[str], layout: Layout, width: int) -> tuple[Sequence[int], bytes]:
    """The line numbers and the text of the samples. pandas would pad a short row and cut a long one unasked."""
    repeated = [list(filter(None, row.cells)) for row in (layout.header, *layout.subheaders)]
    numbers, kept = array("q"), []
    for line, text, cells in records(lines, layout.dialect, layout.start):
        if len(cells) != width or not cells[0][:1].isdigit():
            filled = [" ".join(cell.split()) for cell in cells if cell.strip()]
            if not filled or filled in repeated or is_comment(text):
                continue
            if len(cells) < width or "".join(cells[len(layout.header.cells) :]).strip():
                raise DataError(
                    f"line {line} has {len(cells)} {'cell' if len(cells) == 1 else 'cells'}, but the header on line "
                    f"{layout.header.line} has {width}: {lines[line - 1][:60]!r}. Complete or remove that row."
                )
        numbers.append(line)
        kept.append(text)
    if not kept:
        raise DataError("it has no rows of samples under a header.")
    return numbers, "\n".join(kept).encode()
