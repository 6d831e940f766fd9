"""The constants of a law that a user writes as text."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

from bondgraph import Component, ModelError, Parameter
from bondgraph._errors import nearest
from bondgraph._language.signals import Value
from bondgraph._symbolic.parser import parse_expression

CONSTANT = Parameter(None, "a constant of the law")


def check_constants(part: Component, law: str, constants: Mapping[str, Value] | None, offered: Collection[str]) -> None:
    """Refuse a name in the law that is neither offered nor a constant, and a constant that the law cannot use."""
    kind = type(part).__name__
    if constants is not None and not isinstance(constants, Mapping):
        raise ModelError(f'The constants of {kind} are a mapping, such as {{"k": 2.0}}, not {constants!r:.60}.')
    used, known = {each.name for each in parse_expression(law).free_symbols}, [*offered, *(constants or ())]
    for name in sorted(used.difference(known)):
        raise ModelError(
            f"The law of {kind} uses the unknown name '{name}'. {nearest(name, known)} "
            f'Or give it: constants={{"{name}": ...}}.'
        )
    for name in constants or ():
        if name in offered or hasattr(type(part), name):
            raise ModelError(f"'{name}' already has a meaning in {kind}. Give the constant another name.")
        if name not in used:
            raise ModelError(f"The law of {kind} does not use the constant '{name}'. {nearest(name, used)}")


def declare_constants(
    part: Component, law: str, constants: Mapping[str, Value] | None, offered: Collection[str]
) -> dict[str, Value]:
    """Make each constant a parameter of the part, and return them."""
    check_constants(part, law, constants, offered)
    declared = {name: part.declare(name, CONSTANT) for name in constants or ()}
    for name, value in (constants or {}).items():
        part._assign(name, value)
    return dict(declared)


def renamed(law: str, spelling: Mapping[str, str]) -> str:
    """The text with some of its names spelt otherwise, so that they clash with none of an element's."""
    return re.sub(r"(?<![\w.])[^\W\d]\w*", lambda match: spelling.get(match[0], match[0]), law)
