"""Typed ports: where the bonds of a component meet the outside."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from bondgraph._language.domains import Domain, domain_named

if TYPE_CHECKING:
    from bondgraph._language.component import Component


class Port:
    """One bond of a domain. Ports that are connected share their effort, and their flows sum to zero.

    A port named `inlet` or `outlet` is the one that `connect` takes on that side. One that is not `optional` must
    be connected. A subclass may bundle several bonds: `port[key]` is then one of them.
    """

    has_network: ClassVar[bool] = False
    """Whether the bonds depend on what is connected, which `resolve` settles."""

    component: Component

    def __init__(self, domain: str | Domain, *, optional: bool = False) -> None:
        self._domain = domain_named(domain)
        self.optional = optional
        self.name = ""
        self.connected = False

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, component: Any, owner: type) -> Self:
        if component is None:
            return self
        bound = component.__dict__[self.name] = copy.copy(self)
        bound.component = component
        return bound

    def __getitem__(self, key: object) -> Channel:
        return Channel(self, str(key))

    def __iter__(self) -> Any:
        raise TypeError("A port is not iterable.")

    def __repr__(self) -> str:
        return f"{self.component._label}.{self.name}" if hasattr(self, "component") else type(self).__name__

    @property
    def kind(self) -> str:
        """What the port carries. Only ports of one kind can be connected."""
        return self._domain.name

    @property
    def awaits_network(self) -> bool:
        """Whether its component can be built only after `resolve` has run."""
        return self.has_network

    def keys(self) -> Sequence[str]:
        """The keys of its bonds."""
        return ("",)

    def domain(self, key: str) -> Domain:
        """The domain of one of its bonds."""
        return self._domain

    @classmethod
    def resolve(cls, connections: Sequence[Sequence[tuple[str, Self]]]) -> None:
        """Settle what the ports of this class carry. Each connection lists the ports that meet, with their names."""


class HeatPort(Port):
    """Temperature in K and heat flow in W."""

    def __init__(self, *, optional: bool = False) -> None:
        super().__init__("heat", optional=optional)


class Channel(NamedTuple):
    """One bond of a port that bundles several."""

    port: Port
    key: str

    def __repr__(self) -> str:
        return f"{self.port!r}[{self.key}]"
