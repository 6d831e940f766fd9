"""Following delimited text or JSON lines as they come down a pipe."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Iterator
from itertools import chain

from bondgraph._errors import DataError
from bondgraph._io.live_rows import Cells, Rows
from bondgraph._io.live_source import Batch, Notice, Plan, Send, assumption
from bondgraph._io.log_layout import SEARCHED_ROWS, Dialect, Layout, Row, find_layout, records
from bondgraph._io.log_options import Options
from bondgraph._io.log_table import Table
from bondgraph._io.log_text import Splitter, check_encoding, check_is_text, wide_encoding

_CHUNK = 2**16
_TELLING_ROWS = 8  # enough to tell the header from a title, and to see the form of the rest


class TextSource:
    """`read` gives up to so many bytes as soon as there are any, and none at the end."""

    name, holds = "Standard input", False

    def __init__(self, read: Callable[[int], bytes], options: Options) -> None:
        self._read, self._options = read, options

    def run(self, plan: Plan, send: Send, stopping: threading.Event) -> None:
        try:
            self._follow(plan, send, stopping)
        except DataError as error:
            raise DataError(f"Cannot read standard input: {error}") from None

    def _follow(self, plan: Plan, send: Send, stopping: threading.Event) -> None:
        stretches, head = self._stretches(), list[str]()
        table, is_json = self._first_rows(stretches, head)
        rows = Rows(table, self._options, plan, "it")
        if rows.form or is_json:
            mapped = self._options.columns or {}
            inputs = {name: each.default for name, each in plan.channels.items() if name not in mapped}
            if defaults := {name: value for name, value in inputs.items() if value is not None}:
                send(assumption(defaults, " until the data give others"))
        elif assumed := rows.check_columns():
            send(assumption(assumed))

        def complain(error: DataError) -> None:
            send(Notice("skipped", str(error)))

        count, start = 0, 1 if is_json else table.layout.start
        for lines in chain([head], stretches):
            readings = []
            for number, line in enumerate(lines, count + 1):
                try:
                    if number >= start and (
                        cells := _members(line, number) if is_json else _cells(table, line, number)
                    ):
                        readings.append(rows.read(cells, number, complain))
                except DataError as error:
                    complain(error)
            count += len(lines)
            send(Batch(rows.clock.kind, [each for each in readings if each.values]))
            if stopping.is_set():
                return

    def _stretches(self) -> Iterator[list[str]]:
        start = b""
        while len(start) < 4 and (chunk := self._read(_CHUNK)):
            start += chunk
        encoding = check_encoding(self._options.encoding) or wide_encoding(start)
        check_is_text(start, encoding)
        splitter = Splitter(encoding or _narrow_encoding(start), errors="replace")
        yield splitter.feed(start)
        yield from map(splitter.feed, iter(lambda: self._read(_CHUNK), b""))
        yield splitter.feed(b"")

    def _first_rows(self, stretches: Iterator[list[str]], head: list[str]) -> tuple[Table, bool]:
        """Adds lines to `head` until they show the form. Also tells whether they are JSON."""
        for lines in stretches:
            head += lines
            number, first = next(((k, line) for k, line in enumerate(head, 1) if line.strip()), (0, ""))
            if first.lstrip().startswith("{"):
                return _json_table(_members(first, number), number), True
            try:
                layout = find_layout(head or [""], self._options.time)
            except DataError:
                if len(head) > SEARCHED_ROWS:
                    raise
                continue
            if len(head) >= layout.start + _TELLING_ROWS:
                break
        if not any(map(str.strip, head)):
            raise DataError("it is empty.")
        layout = find_layout(head, self._options.time)
        # A damaged row among the first ones is skipped later, like any other.
        rest = head[layout.start - 1 : layout.start + SEARCHED_ROWS]
        widths = [len(_split(line, layout.dialect) or ()) for line in rest]
        whole = [line if width == widths[0] else "" for line, width in zip(rest, widths)]
        return Table(head[: layout.start - 1] + whole, layout, self._options.decimal), False


def _narrow_encoding(start: bytes) -> str:
    try:
        start[: start.rfind(b"\n") + 1].decode()
    except UnicodeError:
        return "cp1252"
    return "utf-8"


def _split(line: str, dialect: Dialect) -> list[str] | None:
    try:
        return next(records([line], dialect))[2]
    except DataError:
        return None


def _cells(table: Table, line: str, number: int) -> Cells:
    if (cells := _split(line, table.layout.dialect)) is None:
        raise DataError(f"line {number} opens a quotation mark that is not closed.")
    return {each.text: cells[each.position] for each in table.headings} if table.is_sample(number, line, cells) else {}


def _members(line: str, number: int) -> Cells:
    try:
        content = json.loads(line) if line.strip() else {}
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise DataError(f"line {number} is not a JSON object: {line[:60]!r}.")
    return {" ".join(key.split()): "" if value is None else str(value) for key, value in content.items() if key.strip()}


def _json_table(members: Cells, number: int) -> Table:
    if not members:
        raise DataError(f"line {number} has no time.")
    row = ",".join('"' + " ".join(cell.split()).replace('"', '""') + '"' for cell in members.values())
    return Table([""] * (number - 1) + [row], Layout(Dialect(","), Row(number, list(members), False), [], number), ".")
