"""A user's names in other languages, where they must stay text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

_LONGEST_IDENTIFIER = 48


def identifier(name: str) -> str:
    """The nearest thing to a model's name that can name a C function, a Modelica class and a file."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    joined = "_".join(re.findall(r"[A-Za-z0-9]+", plain))[:_LONGEST_IDENTIFIER]
    return joined if joined[:1].isalpha() else f"model_{joined}".rstrip("_")


def spelt_out(character: str) -> str:
    """What stands for a character that a format does not allow."""
    return f"{{U+{ord(character):04X}}}"


def printable(text: str) -> str:
    """The text on one line, without control characters."""
    return "".join(each if each.isprintable() else spelt_out(each) for each in text)


def distinct(names: Iterable[str]) -> list[str]:
    """The same names, with a number after any that has come before."""
    names = list(names)
    taken, seen = set(names), dict[str, None]()
    for name in names:
        free, count = name, 1
        while free in seen or (count > 1 and free in taken):
            count += 1
            free = f"{name}_{count}"
        seen[free] = None
    return list(seen)
