"""The connection grammar of streams: what each network carries, and who sets the efforts at each connection.

It runs before any bond of a fluid component is drawn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from bondgraph import ModelError
from bondgraph._errors import listing, nearest, warn
from bondgraph._graph.partition import Partition
from bondgraph.library._media import WATER, Medium
from bondgraph.library._species import SPECIES_NAME
from bondgraph.library._stream import Network

Owners = dict[Any, str]
"""Fluid ports, each with the name of its component."""


def resolve_networks(connections: Sequence[Sequence[tuple[str, Any]]]) -> None:
    """Set `network`, `held`, `species_held` and `supplies` on every port."""

    def groups(passes: Callable[[Any], bool]) -> list[Owners]:
        """The ports of fluid components that are joined by connections, and through the components that pass."""
        joined: Partition[Any] = Partition()
        for connection in connections:
            for _, port in connection:
                joined.join(connection[0][1], port)
                if port.awaits_network and passes(port.component):
                    joined.join(port, port.component)
        found: dict[Any, Owners] = {}
        for name, port in (each for connection in connections for each in connection):
            found.setdefault(joined.root(port), {})[port] = name.rpartition(".")[0]
        return list(found.values())

    for circuit in groups(lambda part: True):
        medium = _medium(_drawn(circuit))
        for port in circuit:
            port.network = Network(medium, medium.gaseous, ())
        thermal = medium.gaseous or any(port.component.is_thermal() for port in _drawn(circuit))
        for port in circuit:
            port.network = Network(medium, thermal, ())
    for section in groups(lambda part: not part._ends_species):
        network = next(iter(section)).network
        network = network._replace(species=_species(network.medium, _drawn(section)))
        for port in section:
            port.network = network
    for point in groups(lambda part: part._transparent):
        holders = _holders(point)
        if len(holders) > 1:
            raise ModelError(
                f"{listing(holders)} {'all' if len(holders) > 2 else 'both'} set the pressure at their connection. "
                "Put a valve or a pipe between them."
            )
        for port in point:
            port.held = bool(holders)
    for point in groups(lambda part: part._transparent and not part._ends_species):
        drawn, held = _drawn(point), bool(_holders(point))
        ends = [port for port in drawn if port.component._ends_species]
        supplier = ends[0] if ends and not held and len(drawn) == 2 else None
        for port in point:
            port.species_held, port.supplies = held or supplier is not None, port is supplier


def _drawn(ports: Owners) -> Owners:
    return {port: name for port, name in ports.items() if port.awaits_network}


def _holders(point: Owners) -> list[str]:
    """The components that set the efforts. One that does so through a part of its own counts once."""
    names = [
        name for port, name in point.items() if (port.component._holds(port) if port.awaits_network else port.holds)
    ]
    return [name for name in dict.fromkeys(names) if not any(name.startswith(f"{other}.") for other in names)]


def _medium(ports: Owners) -> Medium:
    media: dict[Any, str] = {}
    for port, name in ports.items():
        if (medium := port.component.medium) is not None:
            if not isinstance(medium, Medium):
                raise ModelError(f"The medium of '{name}' must be a Liquid, a mixture or a gas, not {medium!r:.60}.")
            media[medium] = name
    if len(media) > 1:
        raise ModelError(f"{listing(media.values())} are connected but have different media. Give them the same one.")
    return next(iter(media), WATER)


def _species(medium: Medium, ports: Owners) -> tuple[str, ...]:
    named = {str(species): name for port, name in ports.items() for species in port.component._species_at(port)}
    for species, name in named.items():
        if medium._by_name and species not in medium._by_name:
            raise ModelError(
                f"'{name}' names the species '{species}', which its medium lacks. {nearest(species, medium._by_name)}"
            )
        if not SPECIES_NAME.fullmatch(species):
            raise ModelError(
                f"'{name}' names the species '{species}'. Start it with a letter, and use no dots or spaces."
            )
    if not medium._by_name:
        _warn_of_absent_species(named, ports)
    if medium.dilute and not named and any(port.component._ends_species for port in ports):
        return ()
    return tuple(medium._by_name or sorted(named))


def _warn_of_absent_species(named: dict[str, str], ports: Owners) -> None:
    present: set[str] = set()
    for port in ports:
        present |= set(map(str, port.component._species_at(port))).difference(port.component._species_only_read())
    for species, name in named.items():
        if species not in present:
            absent = f"A law in '{name}' depends on '{species}', which nothing holds, supplies or makes."
            warn(f"{absent} {nearest(species, present)}")
