"""Signals that a component puts together from others, and the constants that they use."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from bondgraph._language.signals import Formula, Value
from bondgraph._symbolic.law import read_formula, read_law

GRAVITY = 9.81
GAS_CONSTANT = 8.314462618
FARADAY = 96485.33212
ROOM_TEMPERATURE = 293.15
ATMOSPHERE = 101_325.0
STANDARD_TEMPERATURE, STANDARD_PRESSURE, STANDARD_CONCENTRATION = 298.15, 1e5, 1000.0

_TERMS_PER_LAW = 32


def formula(expression: Any, /, **values: Value) -> Value:
    """A signal. Of `values`, it takes those that the expression names."""
    law = read_formula(expression)
    return Formula(law, {name: value for name, value in values.items() if name in law.names})


def fixed(value: Value) -> Value:
    """A number as a signal, so that an element that takes it gets no parameter of its own."""
    return formula("value", value=value) if isinstance(value, int | float) else value


def larger(first: object, second: object) -> str:
    """The text of max(first, second), in a form whose corner the simulator does not stop at.

    It suits a guard against division by zero, and a corner that the law as a whole does not have.
    """
    return f"(({first}) + ({second}) + abs(({first}) - ({second})))/2"


def named_in(laws: Sequence[str], values: dict[str, Value]) -> dict[str, Value]:
    """Those of `values` that the laws name, as the keywords of an element."""
    used = {name for law in laws for name in read_law(law).names}
    return {name: fixed(value) for name, value in values.items() if name in used}


def total(term: str, /, **values: Value) -> Value:
    """A sum of like terms. A list gives each term its own value, and any other value is common to all."""
    columns = {name: each for name, each in values.items() if isinstance(each, list)}
    count = len(next(iter(columns.values())))
    if count == 1 and term in columns:
        return columns[term][0]
    if count > _TERMS_PER_LAW:
        parts = [
            total(term, **(values | {name: each[first : first + _TERMS_PER_LAW] for name, each in columns.items()}))
            for first in range(0, count, _TERMS_PER_LAW)
        ]
        return total("part", part=parts)
    names = re.compile(rf"\b({'|'.join(columns)})\b")
    text = " + ".join(names.sub(rf"\g<1>_{k}", term) for k in range(count))
    common = {name: each for name, each in values.items() if name not in columns}
    own = {f"{name}_{k}": value for name, each in columns.items() for k, value in enumerate(each)}
    return formula(text or "0", **common, **own)
