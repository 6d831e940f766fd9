"""The arguments that commands share, and their two streams."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from bondgraph._errors import Error

FAULT_FOUND, BAD_INPUT, SOLVER_FAILURE = 1, 2, 3

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A bundled model's name, or file.py[:name].")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def say(message: str) -> None:
    """One line of progress or complaint, on standard error."""
    print(" ".join(message.splitlines()), file=sys.stderr)


def answer(text: object, content: object, as_json: bool) -> None:
    """The result, on standard output."""
    print(json.dumps(content, indent=2, allow_nan=False) if as_json else text)


def pairs(given: Iterable[str] | None, option: str, form: str = "NAME=VALUE") -> list[tuple[str, str]]:
    """The two sides of each use of an option such as --set NAME=VALUE."""
    found = []
    for text in given or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise Error(f"{option} takes {form}, not '{text}'.")
        found.append((name, value))
    return found
