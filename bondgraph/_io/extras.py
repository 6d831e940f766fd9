"""Saying what to install when an optional package is missing."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from bondgraph._errors import Error


@contextmanager
def needs(extra: str, purpose: str) -> Iterator[None]:
    """Goes round the imports that an extra provides."""
    try:
        yield
    except ImportError as error:
        package = (error.name or extra).partition(".")[0]
        raise Error(
            f'{purpose} needs {package}: pip install {package}, or install "bondgraph-process[{extra}]".'
        ) from None
