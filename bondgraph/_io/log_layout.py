"""Finding the separator, the header and the first row of samples in a log."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from bondgraph._errors import DataError
from bondgraph._io.log_dates import is_stamp
from bondgraph._io.log_names import answers_to, bare_unit, is_unit, names_time, seconds_in
from bondgraph._io.log_numbers import is_missing, is_number

SEARCHED_ROWS = 500
_MOST_SUBHEADERS = 3
_MOST_LINES_IN_A_ROW = 100
_UNIT = r"(?:(?<![\])]) [\[(][^\])]*[\])]+)?"
_COMMENT_MARKS = ("#", "```", "//")


class Dialect(NamedTuple):
    """Cells aligned with spaces are picked out by the pattern `cell`, and then joined by the separator."""

    separator: str
    cell: re.Pattern[str] | None = None


_DIALECTS = (
    *map(Dialect, "\t;|,"),
    Dialect("\t", re.compile(rf'"[^"]*"|\S+(?:(?<=\d) \d\d?:\d\d\S*)?(?: [AP]M\b)?{_UNIT}')),
    Dialect("\t", re.compile(r'"[^"]*"|\S+(?: \S+)*')),
    Dialect("\t", re.compile(rf'"[^"]*"|\S+(?: [AP]M\b)?{_UNIT}')),
)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


class Layout(NamedTuple):
    """`subheaders` are the rows of text between the header and the samples, which begin on line `start`."""

    dialect: Dialect
    header: Row
    subheaders: list[Row]
    start: int

    def units(self) -> list[str]:
        return max((row.cells for row in self.subheaders), key=lambda cells: sum(map(is_unit, cells)), default=[])


def is_comment(text: str) -> bool:
    """A row that begins with a spreadsheet's #N/A is not one."""
    text = text.lstrip()
    return text.startswith(_COMMENT_MARKS) and not is_missing(re.split(r"[\s,;|]", text, maxsplit=1)[0])


def records(lines: Iterable[str], dialect: Dialect, start: int = 1) -> Iterator[tuple[int, str, list[str]]]:
    """The line number, text and cells of each row from line `start` on. A quoted cell may span lines."""
    separator, cell = dialect
    numbered = enumerate(islice(lines, start - 1, None), start)
    for line, text in numbered:
        if cell:
            text = separator.join(cell.findall(text))
        if '"' not in text:
            yield line, text, text.split(separator)
            continue
        try:
            cells = _unquote(text, separator)
            following = islice(numbered, _MOST_LINES_IN_A_ROW)
            while cells[-1].endswith("\n") and not is_comment(text):
                text = f"{text} {next(following)[1]}"
                cells = _unquote(text, separator)
                if not cells[-1].endswith("\n"):
                    _unquote(text, separator, strict=True)
        except (StopIteration, csv.Error):
            raise DataError(f"line {line} opens a quotation mark that is not closed.") from None
        yield line, text, cells


def _unquote(text: str, separator: str, *, strict: bool = False) -> list[str]:
    """The last cell ends in a line break if its quotation mark is still open."""
    return next(csv.reader([text + "\n"], delimiter=separator, skipinitialspace=True, strict=strict))


def find_layout(
    lines: Iterable[str],
    time: str | None,
    needed: str = "the time and at least one signal",
    separator: str | None = None,
) -> Layout:
    """The reading of the first rows that looks most like a header above samples. Among equals, the first.

    `time` names a column that the header is known by, and `needed` is what an error asks for.
    """
    stated = re.fullmatch(r'"?sep=([\t!#-/:-@^|~])"?[,;\s]*', next(iter(lines)), re.I)
    separator = separator or (stated[1] if stated else None)
    found: list[tuple[tuple[bool, ...], Layout]] = []
    failure, has_values = None, False
    for dialect in [Dialect(separator)] if separator else _DIALECTS:
        rows: list[Row] = []
        try:
            rows.extend(islice(_rows(lines, dialect, 2 if stated else 1), SEARCHED_ROWS))
        except DataError as error:
            failure = error
        has_values = has_values or any(_is_value(row.cells[0]) for row in rows)
        found.extend(_candidates(rows, dialect, time))
    if found:
        return max(found, key=lambda each: each[0])[1]
    if failure:
        raise failure
    if has_values:
        raise DataError(f"it has no header. Above the samples, a row must name {needed}.")
    raise DataError("it has no rows of samples under a header.")


def _rows(lines: Iterable[str], dialect: Dialect, start: int) -> Iterator[Row]:
    for line, text, cells in records(lines, dialect, start):
        cells = [" ".join(cell.split()) for cell in cells]
        # numpy.savetxt writes the header as a comment.
        if (comment := is_comment(text)) and not (len(cells) > 1 and cells[0] == "#" and not dialect.cell):
            cells[0] = cells[0].lstrip("#/` ")
            cells = cells[1:] if dialect.cell and not cells[0] else cells
        if any(cells):
            yield Row(line, cells, comment)


def _candidates(rows: list[Row], dialect: Dialect, time: str | None) -> Iterator[tuple[tuple[bool, ...], Layout]]:
    def is_time(cell: str) -> bool:
        return answers_to(cell, time) if time else names_time(cell)

    sample_widths = set()
    for index, header in enumerate(rows):
        cells = header.cells
        if _is_value(cells[0]) and not header.comment:
            sample_widths.add(_width(cells))
        # Below samples of its own width, a row is not the header: those samples would be lost as a title.
        if _width(cells) < 2 or _width(cells) in sample_widths:
            continue
        position = next((position for position, cell in enumerate(cells) if is_time(cell)), None)
        named, wordy = position is not None, not any(map(_is_value, cells))
        if not named and (not wordy or re.search("[,;|]", cells[0])):
            continue
        subheaders: list[Row] = []
        for row in islice((row for row in rows[index + 1 :] if not row.comment), _MOST_SUBHEADERS + 1):
            below = "".join(row.cells[position or 0 :][:1])
            if any(map(_is_value, row.cells)) and not seconds_in(below):
                fits = _width(row.cells) <= len(cells) and _width(cells) <= len(row.cells)
                score = _is_value(below), fits, wordy, named, not header.comment
                yield score, Layout(dialect, header, subheaders, row.line)
                break
            if (not named or is_time(below)) and not _only_units(row.cells, position or 0):
                break
            subheaders.append(row)


def _only_units(cells: list[str], time_position: int) -> bool:
    others = [cell for position, cell in enumerate(cells) if position != time_position and bare_unit(cell)]
    time = "".join(cells[time_position:][:1])
    return seconds_in(time) is not None or (time != "t" and bool(others) and all(map(_is_lone_unit, others)))


def _is_lone_unit(cell: str) -> bool:
    """A letter alone, such as T or h, is more likely the name of a signal."""
    return (len(cell) > 1 or cell in "mK%") and not re.fullmatch(r"[A-Z]\w*\d", cell) and is_unit(cell)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _width(cells: list[str]) -> int:
    return max((position for position, cell in enumerate(cells, 1) if cell), default=0)
