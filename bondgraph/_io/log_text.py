"""Turning the bytes of a log into lines of text."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from bondgraph._errors import DataError
from bondgraph._io.atomic import PathLike

_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"\x1f\x8b", b"%PDF-", b"\x89PNG", b"\x89HDF")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")
_BINARY = "it is not a text file. Workbooks, Parquet files and archives are not read: save the table as CSV."
_PROBE = 4096


def read_lines(path: PathLike, encoding: str | None) -> list[str]:
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError("it is a directory." if Path(path).is_dir() else f"{error.strerror}.") from None
    if content.startswith(_BINARY_STARTS):
        raise DataError(_BINARY)
    # A logger that loses power pads its file with zeros, and DOS ends one with Ctrl-Z.
    text = _decode(content, encoding).rstrip("\0\x1a").replace("\ufeff", "")
    if _CONTROL.search(text, 0, _PROBE):
        raise DataError(_BINARY + (" If it is text, check the option encoding." if encoding else ""))
    if not text or text.isspace():
        raise DataError("it is empty.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (zero := text.find("\0")) >= 0:
        line = text.count("\n", 0, zero) + 1
        raise DataError(f"line {line} is damaged: it holds zero bytes.")
    return text.split("\n")


def _decode(content: bytes, encoding: str | None) -> str:
    stated = encoding or _wide_encoding(content)
    try:
        return content.decode(stated or "utf-8")
    except LookupError:
        raise DataError(f"the option encoding is '{encoding}', which is no known text encoding.") from None
    except UnicodeError as error:
        position = getattr(error, "start", 0)
    if not encoding and _CONTROL.search(content[:_PROBE].decode(stated or "latin-1", "replace").rstrip("\0")):
        raise DataError(_BINARY)
    if not stated:
        # Western text has accents and symbols here and there. Other scripts fill whole words with high bytes.
        if not (foreign := _NOT_WESTERN.search(content)):
            return content.decode("cp1252")
        position = foreign.start()
    line = content.count(b"\n", 0, position) + 1
    raise DataError(
        f"line {line} is not {stated or 'UTF-8'} text. Name the file's code page, such as cp1251 or shift_jis, "
        "with the option encoding."
    )


def _wide_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:_PROBE]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
