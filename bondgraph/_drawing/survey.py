"""What a flowsheet shows of a model: the components that the user added, and what runs between them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from bondgraph._graph.hierarchy import Hierarchy, dotted
from bondgraph._language.component import Component
from bondgraph._language.fields import FieldPort
from bondgraph._language.ports import Channel, Port
from bondgraph._language.signals import Formula, Reference

_PLAIN_PORTS = {"inlet", "outlet", "heat", "a", "b"}


class Connection(NamedTuple):
    """`kind` is that of the ports, or "bond". `ports` names each end's port where it is not the obvious one."""

    source: str
    target: str
    kind: str
    ports: tuple[str, str] = ("", "")


def units_of(hierarchy: Hierarchy) -> dict[str, Component]:
    """The components that the user added, by name, with nested models opened."""
    parts: dict[str, list[Component]] = {}
    for component, instance in list(hierarchy.instances.items())[1:]:
        # An input given in place of a number, or a shared medium, joins the model without being a part of it.
        if instance.parent or instance.internal or hierarchy.root._body.parts.get(instance.path) is component:
            parts.setdefault(instance.parent, []).append(component)
    units, stack = {}, [hierarchy.root]
    while stack:
        component = stack.pop()
        if component is hierarchy.root or hasattr(component, "_exposed"):
            stack += reversed(parts.get(hierarchy.name_of(component), []))
        else:
            units[hierarchy.name_of(component)] = component
    return units


class Survey:
    """The `units`, their `connections`, and their `signals`, each a source and its reader."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self.units = units_of(hierarchy)
        self._owners: dict[Component, str] = {}
        for component, instance in hierarchy.instances.items():
            if owner := holder(instance.path, self.units):
                self._owners[component] = owner
        self.connections = list(dict.fromkeys(self._connections()))
        self.signals = list(dict.fromkeys(self._signals()))

    def _connections(self) -> Iterator[Connection]:
        for link in self._hierarchy.links:
            ends = [end.port if isinstance(end, Channel) else end for end in link]
            source, target = (self._owners.get(_component_at(end), "") for end in ends)
            if source and target and source != target:
                kind = next((end.kind for end in ends if isinstance(end, Port)), "bond")
                yield Connection(source, target, kind, (self._port(ends[0], source), self._port(ends[1], target)))

    def _port(self, end: Any, unit: str) -> str:
        if not isinstance(end, Port):
            return ""
        inner = self._hierarchy.name_of(end.component)[len(unit) + 1 :]
        return inner if end.name in _PLAIN_PORTS else dotted(inner, end.name)

    def _signals(self) -> Iterator[tuple[str, str]]:
        hierarchy = self._hierarchy
        reads = list(hierarchy.reads)
        # A formula is worked out once, so `reads` has only the first of the components that are given it.
        given = [(each, value) for each in self._owners for value in each._values.values()]
        for reader, value in (*given, *((each, signal) for (each, _), signal in hierarchy.drives.items())):
            reads += [(source, reader) for source in _sources(value)]
        for pair in reads:
            source, target = (self._owners.get(each) for each in pair)
            if source and target and source != target:
                yield source, target


def _sources(value: Any) -> Iterator[Component]:
    stack, seen = [value], set()
    while stack:
        value = stack.pop()
        if isinstance(value, Formula) and value not in seen:
            seen.add(value)
            stack += value.bindings.values()
        elif isinstance(value, Reference | Component):
            yield _component_at(value)


def _component_at(end: Any) -> Any:
    return end.component if isinstance(end, Port | Reference) else end.field if isinstance(end, FieldPort) else end


def holder(name: str, among: Collection[str]) -> str | None:
    """The longest of those names that is `name` or the start of it."""
    while name and name not in among:
        name = name.rpartition(".")[0]
    return name or None


def lineage(name: str) -> list[str]:
    """a, a.b and a.b.c for "a.b.c"."""
    pieces = name.split(".")
    return [".".join(pieces[:count]) for count in range(1, len(pieces) + 1)]


def within(names: Iterable[str], among: Collection[str]) -> set[str]:
    """Those of `among` that the names stand for, hold, or are a part of."""
    members: dict[str, list[str]] = {}
    for each in among:
        for start in lineage(each):
            members.setdefault(start, []).append(each)
    found = set()
    for name in names:
        if name in members:
            found.update(members[name])
        elif whole := holder(name, among):
            found.add(whole)
    return found
