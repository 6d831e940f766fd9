"""Opening a log, and turning its bytes into lines of text a stretch at a time."""

from __future__ import annotations

import codecs
import os
import re
import stat
import tempfile
import weakref
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO

from bondgraph._errors import DataError
from bondgraph._io.atomic import PathLike

LARGEST = 32 * 10**9  # bytes, of a file and of the table of floats that it makes

_BINARY = "it is not a text file, nor a table in another format that can be read."
_ARCHIVE = "it is an archive. Unpack it first."
_BINARY_STARTS = {
    b"\xd0\xcf\x11\xe0": "it is an xls workbook, or one with a password. Save it as xlsx without one, or as CSV.",
    b"PK\x03\x04": "it is an archive or a workbook. Unpack it, or save the table as CSV.",
    b"PAR1\x15": "it is a Parquet file, where text is needed. Save the table as CSV.",
    **dict.fromkeys((b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"), _ARCHIVE),
    **dict.fromkeys((b"%PDF-", b"\x89PNG", b"\x89HDF"), _BINARY),
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")
_PROBE, _CHUNK, _LONGEST_LINE = 4096, 2**17, 2**23


def check_size(size: float, what: str) -> None:
    if size > LARGEST:
        raise DataError(
            f"{what} {size / 1e9:,.1f} GB, and the limit is {LARGEST / 1e9:g} GB. "
            "Export a shorter time or fewer signals."
        )


def open_log(path: PathLike) -> IO[bytes]:
    """A file that can be read more than once, so a pipe is copied."""
    try:
        file = Path(path).expanduser().open("rb")
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode) and status.st_size <= LARGEST:
            return file
        with file:
            check_size(status.st_size, "it holds")
            if stat.S_ISCHR(status.st_mode) and not file.isatty():
                raise DataError("it is a device, not a file.")
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            while chunk := file.read(_CHUNK):
                copy.write(chunk)
                check_size(copy.tell(), "it holds over")
            copy.seek(0)
            return copy
    except OSError as error:
        raise DataError("it is a directory." if Path(path).is_dir() else f"{error.strerror}.") from None


def read_lines(path: PathLike, encoding: str | None) -> Lines:
    return Lines(open_log(path), encoding)


class Lines:
    """The lines of a file, as it was when opened. They can be gone through many times, and are never all in memory."""

    def __init__(self, file: IO[bytes], encoding: str | None) -> None:
        weakref.finalize(self, file.close)
        self._file, self._size = file, file.seek(0, os.SEEK_END)
        start = next(self._chunks(), b"")[:_PROBE]
        stated = check_encoding(encoding) or wide_encoding(start)
        check_is_text(start, stated)
        self._encoding = stated or self._narrow_encoding()
        if not any(line.strip() for line in self):
            raise DataError("it is empty.")

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self._stretches())

    def _chunks(self) -> Iterator[bytes]:
        for offset in range(0, self._size, _CHUNK):
            self._file.seek(offset)
            yield self._file.read(min(_CHUNK, self._size - offset))

    def _stretches(self) -> Iterator[list[str]]:
        splitter = Splitter(self._encoding)
        yield from map(splitter.feed, self._chunks())
        yield splitter.feed(b"")

    def _narrow_encoding(self) -> str:
        try:
            for _ in codecs.iterdecode(self._chunks(), "utf-8"):
                pass
        except UnicodeError:
            # Western text has accents and symbols here and there. Other scripts fill whole words with high bytes.
            if not any(_NOT_WESTERN.search(chunk) for chunk in self._chunks() if not chunk.isascii()):
                return "cp1252"
        return "utf-8"


class Splitter:
    """Makes lines of bytes that come in pieces. An empty piece is the end."""

    def __init__(self, encoding: str, errors: str = "strict") -> None:
        self._name = "UTF-8" if encoding == "utf-8" else encoding
        self._decoder = codecs.getincrementaldecoder(encoding)(errors)
        self._strict, self._rest, self._count = errors == "strict", "", 0
        self._padded = self._after_return = False

    def feed(self, chunk: bytes) -> list[str]:
        try:
            text = self._decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            line = self._count + chunk.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"line {line} is not {self._name} text. Name the file's code page, such as cp1251 or shift_jis, "
                "with the option encoding."
            ) from None
        if text:
            text, self._after_return = text.removeprefix("\n" * self._after_return), text.endswith("\r")
        text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
        lines = (self._rest + (self._unpadded(text) if self._strict else text)).split("\n")
        self._rest = lines.pop() if chunk else ""
        self._count += len(lines)
        if len(self._rest) > _LONGEST_LINE:
            raise DataError(f"line {self._count + 1} runs on for millions of characters, so this is no table.")
        return lines if chunk else [line.rstrip("\x1a") for line in lines]  # DOS ends a file with Ctrl-Z

    def _unpadded(self, text: str) -> str:
        """A logger that loses power pads its file with zeros."""
        zero = 0 if self._padded else text.find("\0")
        if zero < 0:
            return text
        if text.count("\0") + text.count("\x1a", zero) < len(text) - zero:
            line = self._count + text.count("\n", 0, zero) + 1
            raise DataError(f"line {line} is damaged: it holds zero bytes.")
        self._padded = True
        return text[:zero]


def check_is_text(start: bytes, encoding: str | None) -> None:
    for mark, reason in _BINARY_STARTS.items():
        if start.startswith(mark):
            raise DataError(reason)
    if _CONTROL.search(start[:_PROBE].decode(encoding or "latin-1", "replace").rstrip("\0")):
        raise DataError(_BINARY + (" If it is text, check the option encoding." if encoding else ""))


def check_encoding(encoding: str | None) -> str | None:
    try:
        b"    ".decode(encoding or "ascii", "replace")
    except (LookupError, ValueError):
        raise DataError(f"the option encoding is '{encoding}', which is no known text encoding.") from None
    return encoding


def wide_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
