"""The sheets of an xlsx workbook, written out as delimited text for the reader of that."""

from __future__ import annotations

import datetime
import tempfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from decimal import Decimal
from itertools import chain, islice
from typing import IO, Any

from bondgraph._errors import DataError, Error, listing, nearest
from bondgraph._io.extras import needs
from bondgraph._io.log_layout import SEARCHED_ROWS, find_layout
from bondgraph._io.log_options import Options
from bondgraph._io.log_table import Table
from bondgraph._io.log_text import Lines, check_size
from bondgraph._io.log_time import Times

_DAMAGED = "it is a damaged workbook. Open it, and save the table as CSV or xlsx."


def is_workbook(file: IO[bytes]) -> bool:
    """For a file that starts like a zip archive."""
    try:
        members = zipfile.ZipFile(file).infolist()
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError):
        raise DataError("it is a damaged or incomplete workbook or archive.") from None
    names = [each.filename for each in members]
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise DataError("it is an ods or xlsb workbook. Save it as xlsx, or save the table as CSV.")
    check_size(sum(each.file_size for each in members), "unpacked, it holds")
    return any(name.startswith("xl/") for name in names)


def read_workbook(file: IO[bytes], options: Options) -> Table:
    with needs("excel", "Reading a workbook"):
        import openpyxl
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions that it drops
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                copy = tempfile.TemporaryFile()  # noqa: SIM115
                try:
                    copy.writelines(f"{line}\n".encode() for line in _lines(_choose(book.worksheets, options)))
                except BaseException:
                    copy.close()
                    raise
    except (Error, MemoryError):
        raise
    except Exception as error:  # each of its parsers has errors of its own
        raise DataError(_DAMAGED) from error
    return _table(Lines(copy, "utf-8"), options)


def _table(lines: Iterable[str], options: Options) -> Table:
    return Table(lines, find_layout(lines, options.time, separator=","), options.decimal)


def _choose(sheets: Sequence[Any], options: Options) -> Any:
    """The sheet that is named, or else the only one that holds a log."""
    if (wanted := options.sheet) is not None:
        for sheet in sheets:
            if sheet.title.strip().lower() == wanted.strip().lower():
                return sheet
        offer = nearest(wanted, [each.title for each in sheets])
        raise DataError(f"it has no sheet '{wanted}', which the option sheet names. {offer}")
    shown = [each for each in sheets if each.sheet_state == "visible"]
    if len(shown) == 1:
        return shown[0]
    marks = [_likeness(each, options) for each in shown]
    likely = [each for each, mark in zip(shown, marks) if mark == max(marks)]
    if len(likely) > 1 and max(marks):
        names = listing(each.title for each in likely)
        raise DataError(f"its sheets {names} may each hold a log. Name one with the option sheet.")
    return likely[0]


def _likeness(sheet: Any, options: Options) -> int:
    """1 if a sheet has samples under a header, and 2 if it also has their times."""
    lines, mark = list(islice(_lines(sheet), SEARCHED_ROWS)) or [""], 0
    try:
        table, mark = _table(lines, options._replace(decimal=".")), 1
        Times(table, options)
    except DataError:
        return mark
    return 2


def _lines(sheet: Any) -> Iterator[str]:
    """A line for each row, with the columns that the first rows fill."""
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = ([_text(cell) for cell in row] for row in sheet.iter_rows())
    head = list(islice(rows, SEARCHED_ROWS))
    filled = sorted({position for row in head for position, text in enumerate(row) if text})
    for row in chain(head, rows):
        yield ",".join(row[position] if position < len(row) else "" for position in filled) if row else ""


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case bool():
            return str(value)
        case int() | float() if "%" in cell.number_format.replace('"%"', "").replace("\\%", ""):
            return f"{_unmarked(Decimal(repr(value)).scaleb(2))}%"
        case int() | float():
            return _unmarked(Decimal(repr(value)))
        case datetime.datetime() | datetime.time():
            return value.isoformat(timespec="milliseconds")
        case datetime.timedelta():
            minutes, seconds = divmod(value.total_seconds(), 60)
            return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def _unmarked(value: Decimal) -> str:
    """A number without a decimal mark, so that it reads alike whichever mark the cells of text have."""
    if value == value.to_integral_value():
        return f"{value:.0f}"
    sign, digits, exponent = value.as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
