"""Reading the mappings that a design's calls take."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bondgraph._equations.closed_form import signal_named
from bondgraph._errors import ModelError, nearest
from bondgraph._graph.structure import Kind, Structure
from bondgraph._io.samples import Channel
from bondgraph._language.signals import Value
from bondgraph._symbolic.functions import Expr
from bondgraph._symbolic.parser import symbol
from bondgraph._units import number


def items(given: Any, keyword: str) -> Iterable[tuple[Any, Any]]:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"'{keyword}' takes a mapping by name, not {given!r:.60}.")
    return () if given is None else given.items()


def prices(names: Sequence[str], costs: Mapping[str, Value]) -> list[float]:
    for name in costs:
        if name not in names:
            raise ModelError(f"'{name}' has a cost but is no candidate. {nearest(name, names)}")
    return [_size(costs.get(name, 1.0), "", f"The cost of '{name}'") for name in names]


def deviations(
    structure: Structure, channels: Mapping[str, Channel], noise: Mapping[str, Value] | None
) -> dict[str, float]:
    """Standard deviations by signal, in its unit."""
    found, recorded = {}, structure.recorded()
    for key, value in items(noise, "noise"):
        if (name := structure.spelt(key)) not in recorded:
            raise ModelError(f"The log has no signal '{name}' to state the noise of. {nearest(name, channels)}")
        found[name] = _size(value, structure.quantities[recorded[name]].unit, f"The noise on '{name}'")
    return found


def variants(structure: Structure, uncertainty: Mapping[str, Value] | None) -> list[dict[Expr, Expr]]:
    """For each uncertain parameter or signal, what to put in its place for it to be at its bound."""
    found, recorded = [], {variable: name for name, variable in structure.recorded().items()}
    for key, value in items(uncertainty, "uncertainty"):
        variable = structure.find(key, "parameter or signal")
        name, kind, _, _ = quantity = structure.quantities[variable]
        if kind is not Kind.PARAMETER and variable not in recorded:
            raise ModelError(f"'{name}' is neither a parameter nor logged, so it cannot be given an uncertainty.")
        stand_in = symbol(name) if kind is Kind.PARAMETER else signal_named(recorded[variable])
        relative = isinstance(value, str) and value.rstrip().endswith("%") and quantity.unit != "%"
        size = _size(value, "" if relative else quantity.unit, f"The uncertainty of '{name}'")
        found.append({stand_in: stand_in * (1 + size) if relative else stand_in + size})
    return found


def _size(value: Value, unit: str | None, what: str) -> float:
    if (size := number(value, unit, what, difference=True)) < 0:
        raise ModelError(f"{what} must be at least 0, not {size:g}.")
    return size
