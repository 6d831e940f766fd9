"""Building every component of a model, and giving each its dotted name."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from bondgraph._errors import ModelError
from bondgraph._graph.partition import Partition
from bondgraph._language.component import Component
from bondgraph._language.elements import Element
from bondgraph._language.ports import Channel, Port
from bondgraph._language.signals import Reference, Value
from bondgraph._language.statements import Body


class Instance(NamedTuple):
    """A component in its place. It is `internal` if some component's `build` made it, rather than the user."""

    component: Component
    path: str
    parent: str
    internal: bool


def dotted(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


class Hierarchy:
    """Every component of a model, built. Those whose ports depend on their network wait until it is known."""

    def __init__(self, root: Component) -> None:
        self.root = root
        self.instances: dict[Component, Instance] = {}
        self.bodies: dict[Component, Body] = {}
        self.links: list[tuple[Any, Any]] = []
        self.drives: dict[tuple[Component, str], Value] = {}
        self.reads: dict[tuple[Component, Component], None] = {}  # each source of a signal, with its reader
        self.meetings: Partition[Port] = Partition()
        self.ports: list[Port] = []
        self._paths: set[str] = set()
        self._driven: dict[Component, set[str]] = {}
        self._joined: set[Port] = set()
        self.place(Instance(root, "", "", False))

    def place(self, top: Instance) -> None:
        """Build a component and all that it holds."""
        waiting = self._descend([top], set())
        while waiting:
            self._resolve_networks()
            waiting = self._descend(waiting[::-1], {instance.component for instance in waiting})

    def adopt(self, component: Component, name: str) -> Instance:
        """Place a component that nobody added, under `name` or the first free name like it."""
        path, count = name, 1
        while path in self._paths:
            count += 1
            path = f"{name}{count}"
        component._christen(path)
        self.place(Instance(component, path, "", False))
        return self.instances[component]

    def in_order(self) -> Iterator[Instance]:
        """Each component, followed by its parts in the order in which they were added."""
        stack = [self.root]
        while stack:
            component = stack.pop()
            yield self.instances[component]
            stack += reversed(self.bodies[component].parts.values())

    def name_of(self, component: Component) -> str:
        if component not in self.instances:
            raise ModelError(f"'{component._label}' is used in '{self.root._label}' but was never added to it.")
        return self.instances[component].path

    def port_name(self, port: Port) -> str:
        return dotted(self.name_of(port.component), port.name)

    def _descend(self, stack: list[Instance], ready: set[Component]) -> list[Instance]:
        waiting = []
        while stack:
            instance = stack.pop()
            component = instance.component
            if component not in ready:
                self._enter(instance)
                if any(getattr(component, name).awaits_network for name in component._ports):
                    waiting.append(instance)
                    continue
            standing = component._body.parts
            body = self.bodies[component] = self._build(component)
            self._record(component, body)
            stack += [
                Instance(part, dotted(instance.path, name), instance.path, instance.internal or name not in standing)
                for name, part in reversed(body.parts.items())
            ]
        return waiting

    def _enter(self, instance: Instance) -> None:
        component = instance.component
        if component in self.instances:
            first = self.instances[component].path or component._label
            raise ModelError(f"'{first}' is added again as '{instance.path}'. Make a new component for each place.")
        self.instances[component] = instance
        self._paths.add(instance.path)
        component._driven = self._driven.get(component, ())
        self.ports += [getattr(component, name) for name in component._ports]

    def _build(self, component: Component) -> Body:
        if isinstance(component, Element):
            return component._body
        for name in component._ports:
            port = getattr(component, name)
            port.connected = port in self._joined
        standing, label = component._body, component._label
        body = component._body = standing.copy()
        component._label = self.instances[component].path or label
        try:
            component.build()
        finally:
            component._body, component._label = standing, label
        return body

    def _record(self, component: Component, body: Body) -> None:
        self.links += body.links
        for link in body.links:
            for end in link:
                port = end.port if isinstance(end, Channel) else end
                if isinstance(port, Port) and port.component is not component:
                    self._joined.add(port)
                    port.connected = True
            if isinstance(link[0], Port) and isinstance(link[1], Port):
                self.meetings.join(*link)
        for signal, target in body.drives:
            key = (target.component, target.name)
            other = self.drives.get(key, target.component._values.get(target.name))
            if other is not None and not isinstance(other, float) and not _same(other, signal):
                raise ModelError(f"'{target!r}' is driven by both '{other!r}' and '{signal!r}'.")
            self.drives[key] = signal
            self._driven.setdefault(target.component, set()).add(target.name)

    def _resolve_networks(self) -> None:
        groups: dict[type[Port], dict[Port, list[tuple[str, Port]]]] = {}
        for port in self.ports:
            port.connected = port in self._joined
            if port.has_network:
                groups.setdefault(type(port), {}).setdefault(self.meetings.root(port), []).append(
                    (self.port_name(port), port)
                )
        for kind, connections in groups.items():
            kind.resolve(list(connections.values()))

    def check_ports(self) -> None:
        """Refuse a required port that nothing is connected to."""
        for port in self.ports:
            if not port.optional and port not in self._joined:
                raise ModelError(f"The {port.kind} port '{self.port_name(port)}' is open. Connect something to it.")


def _same(first: Value, second: Value) -> bool:
    if isinstance(first, Reference) and isinstance(second, Reference):
        return first.component is second.component and first.name == second.name
    return first is second
