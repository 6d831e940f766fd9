"""From the links between ports and elements to the bonds of one graph."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bondgraph._errors import ModelError
from bondgraph._graph.hierarchy import Hierarchy, dotted
from bondgraph._graph.partition import Partition
from bondgraph._language.domains import Domain
from bondgraph._language.elements import Coupling, Element, Zero
from bondgraph._language.fields import Field, FieldPort
from bondgraph._language.ports import Channel, Port
from bondgraph._language.vectors import Vector

Plug = tuple[Element, int | None]
"""An element and the position of one of its ports. A junction has no numbered ports."""


@dataclass(slots=True, eq=False)
class Bond:
    """A bond that points from `tail` to `head`. `effort` and `flow` are its variables in the structure."""

    tail: Element
    tail_port: int | None
    head: Element
    head_port: int | None
    declared: list[tuple[Domain, str]] = field(default_factory=list)
    domain: Domain | None = None
    effort: int = -1
    flow: int = -1


@dataclass(slots=True)
class _Meeting:
    """The elements that reach one bond of a set of connected ports, each with whether its bond points here."""

    name: str
    declared: list[tuple[Domain, str]] = field(default_factory=list)
    plugs: list[tuple[Plug, bool]] = field(default_factory=list)


class Wiring:
    """The elements of a model by name, and the bonds between them."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self.names = {each.component: each.path for each in hierarchy.in_order() if isinstance(each.component, Element)}
        self._parts = set(self.names.values())
        self.bonds: list[Bond] = []
        self._taken: set[Plug] = set()
        self._channels: Partition[tuple[Port, str]] = Partition()
        self._reached: list[tuple[Channel, Plug | None, bool]] = []
        pairs = [pair for link in hierarchy.links for pair in self._scalar_links(*link)]
        self._numbered = {(end.field, end.position) for pair in pairs for end in pair if isinstance(end, FieldPort)}
        for first, second in pairs:
            self._link(first, second)
        for meeting in self._meetings():
            self._close(meeting)
        self._check_complete()

    def _shown(self, end: Any) -> str:
        if isinstance(end, Channel | Port):
            return self._hierarchy.port_name(end.port if isinstance(end, Channel) else end)
        return self._hierarchy.name_of(end.field if isinstance(end, FieldPort) else end)

    def _scalar_links(self, first: Any, second: Any) -> list[tuple[Any, Any]]:
        if isinstance(first, Element) and isinstance(second, Element):
            return [(first, second)]
        if isinstance(first, Port) and isinstance(second, Port):
            self._shown(first), self._shown(second)
            return []
        left, right = _members(first), _members(second)
        if isinstance(first, Field) and len(right) == len(first._sockets):
            left *= len(right)
        elif isinstance(second, Field) and len(left) == len(second._sockets):
            right *= len(left)
        if len(left) != len(right):
            raise ModelError(
                f"'{self._shown(first)}' has {len(left)} bond(s) and '{self._shown(second)}' has {len(right)}, "
                "so they cannot be connected."
            )
        return list(zip(left, right))

    def _key(self, channel: Channel) -> tuple[Port, str]:
        return self._hierarchy.meetings.root(channel.port), channel.key

    def _link(self, first: Any, second: Any) -> None:
        if isinstance(first, Channel) and isinstance(second, Channel):
            self._channels.join(self._key(first), self._key(second))
            self._reached += [(first, None, False), (second, None, False)]
        elif isinstance(first, Channel):
            self._reached.append((first, self._plug(second, False), False))
        elif isinstance(second, Channel):
            self._reached.append((second, self._plug(first, True), True))
        elif first is second:
            raise ModelError(f"'{self._shown(first)}' is connected to itself.")
        else:
            self.bonds.append(Bond(*self._plug(first, True), *self._plug(second, False)))

    def _plug(self, end: Element | FieldPort, outward: bool) -> Plug:
        """Take the port of an element that a new bond arrives at."""
        element = end.field if isinstance(end, FieldPort) else end
        name = self._hierarchy.name_of(element)
        count = len(element._sockets)
        if not count:
            return element, None
        if isinstance(end, FieldPort):
            position, problem = end.position, f"two bonds on its port {end.position + 1}"
        elif element._sided:
            position, problem = int(outward), f"two bonds pointing {'out' if outward else 'in'}"
        else:
            free = (k for k in range(count) if (element, k) not in self._taken and (element, k) not in self._numbered)
            position, problem = next(free, 0), f"more bonds than its {count} port(s)"
        if (element, position) in self._taken:
            raise ModelError(f"'{name}' has {problem}. Join them at a junction first.")
        self._taken.add((element, position))
        return element, position

    def _meetings(self) -> list[_Meeting]:
        meetings: dict[tuple[Port, str], _Meeting] = {}
        for channel, plug, inward in self._reached:
            port_name = self._shown(channel)
            if channel.key not in channel.port.keys():  # noqa: SIM118
                raise ModelError(f"The port '{port_name}' has no bond '{channel.key}'.")
            name = dotted(port_name, channel.key) if channel.key else port_name
            meeting = meetings.setdefault(self._channels.root(self._key(channel)), _Meeting(name))
            meeting.declared.append((channel.port.domain(channel.key), name))
            if plug is not None:
                meeting.plugs.append((plug, inward))
        return list(meetings.values())

    def _close(self, meeting: _Meeting) -> None:
        """A meeting is a 0-junction, left out where it would only pass a bond on or cap an unused one."""
        plugs = sorted(meeting.plugs, key=lambda each: not each[1])
        if not plugs or (len(plugs) == 1 and plugs[0][0][0]._coupling is Coupling.COMMON_EFFORT):
            return
        if [inward for _, inward in plugs] == [True, False] and plugs[0][0][0] is not plugs[1][0][0]:
            self.bonds.append(Bond(*plugs[0][0], *plugs[1][0], meeting.declared))
            return
        junction = Zero()
        # It is named after a port, and a part of the same component may have that name too.
        self.names[junction] = f"{meeting.name}.junction" if meeting.name in self._parts else meeting.name
        for plug, inward in plugs:
            tail, head = (plug, (junction, None)) if inward else ((junction, None), plug)
            self.bonds.append(Bond(tail[0], tail[1], head[0], head[1], meeting.declared))

    def _check_complete(self) -> None:
        self._hierarchy.check_ports()
        bonded = {element for bond in self.bonds for element in (bond.tail, bond.head)}
        for element, name in self.names.items():
            if element not in bonded:
                raise ModelError(f"'{name}' is not connected to anything.")
            for position in range(len(element._sockets)):
                if (element, position) not in self._taken:
                    side = f" (the bond pointing {'out' if position else 'in'})" if element._sided else ""
                    raise ModelError(f"Port {position + 1} of '{name}'{side} is open. Connect something to it.")


def _members(end: Any) -> list[Any]:
    if isinstance(end, Port):
        return [end[key] for key in end.keys()]  # noqa: SIM118
    return list(end.elements) if isinstance(end, Vector) else [end]
