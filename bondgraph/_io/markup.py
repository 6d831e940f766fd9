"""A user's text, and tables of it, in HTML and SVG."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable, Sequence

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """The text with a stand-in for each character that XML forbids."""
    return _UNPRINTABLE.sub("\ufffd", str(text))


def escaped(text: object) -> str:
    """Text that stays text, in an element or in an attribute."""
    return html.escape(printable(text))


def table(corner: object, columns: Iterable[object], rows: Iterable[Sequence[object]]) -> str:
    """A table in which the first cell of each row heads it. Its class keeps a notebook from reading formulas in it."""
    head = "".join(f"<th>{escaped(each)}</th>" for each in (corner, *columns))
    body = "".join(
        f"<tr><th>{escaped(first)}</th>{''.join(f'<td>{escaped(cell)}</td>' for cell in rest)}</tr>"
        for first, *rest in rows
    )
    return f'<table class="tex2jax_ignore mathjax_ignore"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
