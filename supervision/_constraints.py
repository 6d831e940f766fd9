"""The model as diagnosis sees it: the laws of the healthy plant, what is known, and which laws each fault breaks."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from bondgraph._equations.matching import Matching
from bondgraph._errors import ModelError, nearest
from bondgraph._graph.flatten import Flat
from bondgraph._graph.structure import Kind, with_numbers

_GIVEN = (Kind.TIME, Kind.CONSTANT, Kind.PARAMETER)


class Constraints:
    """Constraints are numbered: first the equations, then the pairs in `rates` of a variable and its derivative."""

    def __init__(self, flat: Flat, faults: Iterable[str] | None, unknown: Iterable[str]) -> None:
        self.structure = structure = flat.structure
        healthy = dict.fromkeys(structure.of_kind(Kind.FAULT, Kind.PROBE), 0.0)
        self.equations = [with_numbers(each, healthy) for each in structure.equations]
        self.rates = list(structure.rates.items())
        self.variables = [each.variables for each in self.equations] + list[tuple[int, ...]](self.rates)
        hidden = {structure.find(name, "input, sensor or parameter") for name in unknown}
        self.signals = {variable: name for name, variable in structure.recorded().items() if variable not in hidden}
        self.known = ({*structure.of_kind(*_GIVEN), *self.signals}) - hidden
        self.faults = _fault_equations(flat, faults)

    def redundant(self, without: Collection[int] = (), measured: Iterable[int] = ()) -> tuple[int, set[int]]:
        """How many constraints there are to spare, and all those that take part in the redundancy."""
        known = self.known.union(measured)
        kept = [number for number in range(len(self.variables)) if number not in without]
        rows = [[each for each in self.variables[number] if each not in known] for number in kept]
        matching = Matching(rows, len(self.structure.quantities))
        return len(rows) - len(matching.solved_by), {kept[k] for k in matching.overdetermined()}


def _fault_equations(flat: Flat, names: Iterable[str] | None) -> dict[str, frozenset[int]]:
    """A mode breaks the equations that hold it. A component breaks all of its own."""
    structure = flat.structure
    modes = {structure.label(each): each for each in structure.of_kind(Kind.FAULT)}
    holding: dict[int, set[int]] = {each: set() for each in modes.values()}
    owned: dict[str, set[int]] = {name: set() for name in flat.parts}
    for number, equation in enumerate(structure.equations):
        for variable in holding.keys() & equation.variables:
            holding[variable].add(number)
        owner = equation.owner
        while owner:
            owned.get(owner, set()).add(number)
            owner = owner.rpartition(".")[0]
    if names is None:
        names = _in_order_of_parts(
            [
                *modes,
                *(name for name, bare in flat.parts.items() if bare and flat.graph.nodes[name]["element"]._sockets),
            ],
            flat,
        )
    found = {}
    for name in names:
        if not isinstance(name, str) or (name not in modes and name not in owned):
            raise ModelError(
                f"'{structure.name}' has no fault mode or component '{name}'. {nearest(name, [*modes, *owned])}"
            )
        found[name] = frozenset(holding[modes[name]] if name in modes else owned[name])
    return found


def _in_order_of_parts(names: Sequence[str], flat: Flat) -> list[str]:
    order = {name: position for position, name in enumerate(flat.parts)}

    def position(name: str) -> int:
        while name and name not in order:
            name = name.rpartition(".")[0]
        return order.get(name, len(order))

    return sorted(names, key=position)
