"""The values that a user pins, frees or limits, checked and in numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelError
from bondgraph._graph.structure import Kind, Structure
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._simulation.result import as_names
from bondgraph._simulation.scenario import checked
from bondgraph._units import number

Ranges = Mapping[str, tuple[Value, Value]] | None
Free = Iterable[str] | Mapping[str, tuple[Value, Value] | None] | None
"""Names, or a mapping from names to (low, high). Either end may be None."""

SETTINGS = (Kind.INPUT, Kind.PARAMETER, Kind.FAULT)
COMPUTED = (Kind.UNKNOWN, Kind.DISCRETE)


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    @property
    def width(self) -> float:
        return self.high - self.low

    def excess(self, value: float) -> float:
        """How far a value lies outside."""
        return max(self.low - value, value - self.high, 0.0)

    def clip(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def inside(self, other: Range) -> Range:
        return Range(max(self.low, other.low), min(self.high, other.high))

    def passed(self, value: float) -> str:
        """The phrase for a value that lies outside."""
        return f"below its bound of {self.low:g}" if value < self.low else f"above its bound of {self.high:g}"


def named(structure: Structure, name: str, what: str, kinds: tuple[Kind, ...]) -> int:
    """A variable of one of those kinds. A misspelt name is answered with the nearest of all, aliases included."""
    structure.find(name)
    return structure.find(name, what, kinds)


def declared(structure: Structure, variable: int) -> Range:
    """The bounds that a variable's component gives it."""
    declaration = structure.quantities[variable].declaration
    if declaration is None:
        return Range()
    lows = [each for each in (declaration.above, declaration.at_least) if each is not None]
    return Range(max(lows, default=-math.inf), math.inf if declaration.at_most is None else declaration.at_most)


def amount(structure: Structure, variable: int, value: float) -> str:
    """A value with its unit."""
    return f"{value:.6g} {structure.quantities[variable].unit or ''}".rstrip()


def read_range(structure: Structure, variable: int, given: Any) -> Range:
    name, _, _, declaration = structure.quantities[variable]
    if given is None:
        return Range()
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 2:
        raise ModelError(f"The range of '{name}' is a pair (low, high), not {given!r:.60}.")
    unit, difference = (declaration.unit, declaration.difference) if declaration else (None, False)
    low, high = (
        end
        if value is None or (isinstance(value, float) and value == end)
        else number(value, unit, f"A bound of '{name}'", difference=difference)
        for value, end in zip(given, Range())
    )
    if low >= high:
        raise ModelError(f"The range of '{name}' must rise, but goes from {low:g} to {high:g}.")
    return Range(low, high)


def read_free(schedule: Schedule, free: Any, kinds: tuple[Kind, ...] = SETTINGS) -> dict[int, Range]:
    """The freed variables, each with the bounds that both the user and its component set."""
    structure, found = schedule.structure, {}
    what = "input, parameter or fault mode" if kinds == SETTINGS else "parameter, input, fault mode or start value"
    given = free.items() if hasattr(free, "items") else [(name, None) for name in as_names(free) if name is not None]
    for name, ends in given:
        variable = named(structure, name, what, kinds)
        label, own = structure.label(variable), declared(structure, variable)
        if variable in found:
            raise ModelError(f"'{label}' is named twice.")
        if variable in schedule.pinned:
            raise ModelError(f"'{label}' decides how many states the model has, so it cannot vary.")
        found[variable] = read_range(structure, variable, ends).inside(own)
        if found[variable].width <= 0:
            raise ModelError(f"The range of '{label}' lies outside what it can take: {own.low:g} to {own.high:g}.")
    return found


def read_within(structure: Structure, within: Any) -> dict[int, Range]:
    variables = _computed(structure, within, "within", "(low, high)")
    return {variable: read_range(structure, variable, ends) for variable, ends in variables.items()}


def read_pinned(structure: Structure, pinned: Any) -> dict[int, float]:
    variables = _computed(structure, pinned, "pinned", "values")
    return {each: checked(structure, each, value, structure.label(each)) for each, value in variables.items()}


def _computed(structure: Structure, given: Any, keyword: str, what: str) -> dict[int, Any]:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"'{keyword}' takes a mapping from names to {what}, not {given!r:.60}.")
    found = {}
    for name, value in () if given is None else given.items():
        variable = named(structure, name, "computed variable", COMPUTED)
        if variable in found:
            raise ModelError(f"'{structure.label(variable)}' is named twice in '{keyword}'.")
        found[variable] = value
    return found


def scattered(ranges: Mapping[int, Range], usual: Array, count: int, seed: int = 0) -> Array:
    """`count` rows of values, spread evenly over the ranges; where a range is open, about the `usual` value."""
    random, columns = np.random.default_rng(seed), []
    for ends, value in zip(ranges.values(), usual):
        shares = (random.permutation(count) + random.uniform(0.1, 0.9, count)) / count
        if not np.isfinite(ends.width):
            value = ends.clip(value)
            reach = 0.75 * abs(value) or 1.0
            ends = ends.inside(
                Range(value / 4, 4 * value) if value > 0 <= ends.low else Range(value - reach, value + reach)
            )
        wide = 0 < 10 * ends.low < ends.high
        columns.append(ends.low * (ends.high / ends.low) ** shares if wide else ends.low + ends.width * shares)
    return np.array(columns).reshape(len(ranges), count).T
