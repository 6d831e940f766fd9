"""Reading the cells of a log as numbers: decimal marks, grouped digits, switches and missing values."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from bondgraph._errors import DataError

Array = NDArray[np.float64]

MISSING = (
    *("", "-", "--", "---", "\u2013", "\u2014", "?", "???", "NaN", "-NaN", "NA", "N/A", "n.a.", "<NA>", "NaT"),
    *("null", "None", "nil", "missing", "Infinity", "-Infinity", "+Infinity", "inf", "-inf", "+inf", "∞", "-∞"),
    *("#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "1.#QNAN", "-1.#IND", "1.#INF"),
    *("Bad", "Bad Input", "Bad Data", "No Data", "I/O Timeout", "Comm Fail", "Calc Failed", "Scan Off", "Shutdown"),
    *("Not Connect", "Pt Created", "Intf Shut", "Over Range", "Under Range", "Error", "Err", "Invalid"),
)
_WORDS = {word.lower(): math.nan for word in MISSING} | {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_GROUPING = " '\u2019\u00a0\u202f\u2009"
_ASCII = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in b"0123456789+-.,"}  # the minus sign, full-width forms
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_PLAIN = {mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in _OTHER.items()}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Unreadable(DataError):
    """A column holds something other than numbers."""


def is_missing(cell: str) -> bool:
    return math.isnan(_WORDS.get(cell.strip().lower(), 0.0))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(_tidy(cell)) for pattern in _NUMBER.values())


def could_be_grouped(cell: str) -> bool:
    """Whether a cell is like 1.234 or 1,234, whose mark may be a decimal one or may set off thousands."""
    return bool(_EITHER.fullmatch(_tidy(cell)))


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in one way only."""
    votes: Counter[str] = Counter()
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_tidy(cell))]
        if len(marks) == 1:
            votes[marks[0]] += 1
    return votes.most_common(1)[0][0] if votes else None


def ambiguity(cell: str, line: int) -> DataError:
    return DataError(
        f"line {line} has '{cell.strip()}', whose mark may be a decimal mark or may set off thousands. "
        "Set the option decimal to '.' or ','."
    )


def read_number(cell: str, mark: str) -> float | None:
    """None if the cell holds other text."""
    text = _tidy(cell)
    return float(text.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(text) else _WORDS.get(text)


def has_other_mark(cell: str, mark: str) -> bool:
    return _OTHER[mark] in _tidy(cell) and is_number(cell)


def not_a_number(cell: str, line: int, mark: str) -> Unreadable:
    reason = f"line {line} has {cell.strip()[:40]!r}, which is not a number"
    return Unreadable(reason + f" with the decimal mark '{mark}' (see the option decimal)" * is_number(cell))


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_ASCII)).strip().lower()
