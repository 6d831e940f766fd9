"""What all stored formats share: a name, a version, and clear errors on reading."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from bondgraph._errors import DataError, Error
from bondgraph._io.atomic import PathLike


def header(name: str, version: int) -> dict[str, Any]:
    return {"format": name, "version": version}


def check_header(content: Mapping[str, Any], name: str, newest: int, path: PathLike) -> int:
    """The version of a stored file, once it is known to be of this format and not from a later release."""
    if content["format"] != name:
        raise DataError(f"{path} holds '{content['format']}', not '{name}'.")
    version = int(content["version"])
    if version > newest:
        raise DataError(
            f"{path} has format version {version}, and this release reads up to {newest}. Upgrade bondgraph."
        )
    return version


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[BinaryIO]:
    """An open file. Whatever goes wrong in taking it apart becomes a `DataError` that names it."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with file:
            yield file
    except Error:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise DataError(f"{path} is damaged, or is not {what} saved by bondgraph.") from error
