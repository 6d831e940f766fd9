"""The fluid port, and what all components that have one share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

from bondgraph import Component, Domain, ModelError, Port, RField
from bondgraph._errors import listing, nearest
from bondgraph._graph.partition import Partition
from bondgraph._language.domains import DOMAINS
from bondgraph._language.signals import Value
from bondgraph.library._media import SPECIES_NAME, WATER, Liquid

MASS, HEAT = "(mass)", "(heat)"

# Where streams meet without a volume, nothing sets the temperature or composition once they all stop. This exchange,
# in kg/s, makes it the mean of the neighbours' there. It conserves energy and species.
_STILL_EXCHANGE = 1e-12


class Carried(NamedTuple):
    """Something that a stream carries: its flow is mass flow * factor * (effort - datum)."""

    key: str
    label: str
    factor: Value
    datum: Value


class Network(NamedTuple):
    """What every port of one connected fluid network carries."""

    medium: Liquid
    thermal: bool
    species: tuple[str, ...]

    def carried(self) -> list[Carried]:
        heat = [Carried(HEAT, "heat", self.medium.heat_capacity, self.medium.reference_temperature)] * self.thermal
        return heat + [Carried(name, f"species_{name}", 1 / self.medium.density, 0) for name in self.species]


class FluidPort(Port):
    """A stream, in either direction. It bundles these bonds:

    - `mass`: gauge pressure in Pa, and mass flow in kg/s;
    - `heat`, if the network is thermal: temperature in K, and enthalpy flow in W;
    - `port["A"]` for each species: concentration in mol/m3, and molar flow in mol/s.

    A port that `holds` belongs to a vessel or a boundary, and sets the efforts. The others carry what lies upstream.
    """

    has_network = True
    network: Network
    held: bool  # whether any port at the same connection holds

    def __init__(self, *, holds: bool = False, optional: bool = False) -> None:
        super().__init__("fluid", optional=optional)
        self.holds = holds

    @property
    def kind(self) -> str:
        return "stream"

    @property
    def mass(self) -> Any:
        return self[MASS]

    @property
    def heat(self) -> Any:
        return self[HEAT]

    def keys(self) -> Sequence[str]:
        return [MASS, *[HEAT] * self.network.thermal, *self.network.species]

    def domain(self, key: str) -> Domain:
        return DOMAINS[{MASS: "fluid", HEAT: "heat"}.get(key, "species")]

    @classmethod
    def resolve(cls, connections: Sequence[Sequence[tuple[str, Self]]]) -> None:
        circuits: Partition[Port | Component] = Partition()
        for connection in connections:
            holders = [name.rpartition(".")[0] for name, port in connection if port.holds]
            if len(holders) > 1:
                raise ModelError(
                    f"{listing(holders)} {'all' if len(holders) > 2 else 'both'} set the pressure at their connection. "
                    "Put a valve or a pipe between them."
                )
            for _, port in connection:
                port.held = bool(holders)
                circuits.join(connection[0][1], port)
                if isinstance(port.component, FluidComponent):
                    circuits.join(port, port.component)
        members: dict[Port | Component, list[tuple[str, FluidPort]]] = {}
        for name, port in (each for connection in connections for each in connection):
            members.setdefault(circuits.root(port), []).append((name.rpartition(".")[0], port))
        for ports in members.values():
            network = _network(
                {port.component: name for name, port in ports if isinstance(port.component, FluidComponent)}
            )
            for _, member in ports:
                member.network = network


def _network(parts: dict[FluidComponent, str]) -> Network:
    media = {part.medium: name for part, name in parts.items() if part.medium is not None}
    if len(media) > 1:
        raise ModelError(f"{listing(media.values())} are connected but have different media. Give them the same one.")
    medium = next(iter(media), WATER)
    if not isinstance(medium, Liquid):
        raise ModelError(f"The medium of '{media[medium]}' must be a Liquid, not {medium!r:.60}.")
    named = {str(species): name for part, name in parts.items() for species in part.species_named()}
    for species, name in named.items():
        if medium._by_name and species not in medium._by_name:
            raise ModelError(
                f"'{name}' names the species '{species}', which its medium lacks. {nearest(species, medium._by_name)}"
            )
        if not SPECIES_NAME.fullmatch(species):
            raise ModelError(
                f"'{name}' names the species '{species}'. Start it with a letter, and use no dots or spaces."
            )
    return Network(medium, any(part.is_thermal() for part in parts), tuple(medium._by_name or sorted(named)))


class FluidComponent(Component):
    """A component that draws the bonds of its fluid ports itself. All of those ports are in one network.

    A component that only joins other fluid components is a plain `Component`.
    """

    medium: Liquid | None = None

    def is_thermal(self) -> bool:
        """Whether this part makes its network carry heat."""
        return False

    def species_named(self) -> Iterable[object]:
        """The species that this part brings into its network."""
        return ()

    def convey(self, flow: Value, source: FluidPort, target: FluidPort) -> None:
        """Carry heat and species between two ports with the mass `flow`, from whichever side is upstream."""
        for carried in source.network.carried():
            self._convey(flow, carried, source[carried.key], target[carried.key], source.held and target.held)

    def _convey(self, flow: Value, carried: Carried, source: Any, target: Any, held: bool) -> None:
        exchange = "" if held else f" + {_STILL_EXCHANGE}*(e1 - e2)"
        law = f"f1 = factor*(max(m, 0)*(e1 - datum) + min(m, 0)*(e2 - datum){exchange})"
        field = RField(law, "f2 = -f1", m=flow, factor=carried.factor, datum=fixed(self, carried.datum))
        self.connect(source, self.add(carried.label, field), target)


def fixed(component: Component, value: Value) -> Value:
    """A number as a signal, so that an element that takes it gets no parameter of its own."""
    return component.formula("value", value=value) if isinstance(value, int | float) else value
