"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from bondgraph._errors import DataError

PathLike = str | os.PathLike[str]
FORMULA_SIGNS = ("=", "+", "-", "@")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it has been written without error."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = error.strerror if target.parent.is_dir() else "its folder does not exist"
        raise DataError(f"Cannot write {path}: {reason}.") from error


def save_table(table: Any, path: PathLike) -> None:
    """Write a pandas table as CSV. A name that a spreadsheet would run as a formula gets an apostrophe before it."""
    header = [f"'{name}" if str(name).startswith(FORMULA_SIGNS) else name for name in table.columns]
    with atomic_file(path) as file:
        table.to_csv(file, header=header, lineterminator="\n")
