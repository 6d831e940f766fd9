"""The fluid port, and what all components that have one share."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, ClassVar, Self

from bondgraph import Component, Domain, Port, R, RField, Zero
from bondgraph._language.domains import DOMAINS
from bondgraph._language.signals import Value
from bondgraph.library._formulas import fixed, named_in
from bondgraph.library._media import Medium
from bondgraph.library._networks import resolve_networks
from bondgraph.library._stream import HEAT, MASS, Network, Stream, label_of

# Where streams meet without a volume, nothing sets the temperature or composition once they all stop. This exchange,
# in kg/s, makes it the mean of the neighbours' there. It conserves energy and species.
_STILL_EXCHANGE = 1e-12


class FluidPort(Port):
    """A stream, in either direction. It bundles these bonds:

    - `mass`: pressure in Pa, gauge for a liquid and absolute for a gas, and mass flow in kg/s;
    - `heat`, if the network is thermal: temperature in K, and enthalpy flow in W;
    - `port["A"]` for each species: concentration in mol/m3, and molar flow in mol/s.

    A port that `holds` belongs to a vessel or a boundary, and sets the efforts. The others carry what lies upstream.
    """

    has_network = True
    network: Network
    held: bool  # whether any port at the same connection holds
    species_held: bool  # the same for the species, which a composition boundary may hold
    supplies: bool  # whether this is the port of such a boundary, and does

    def __init__(self, *, holds: bool = False, optional: bool = False) -> None:
        super().__init__("fluid", optional=optional)
        self.holds = holds

    @property
    def kind(self) -> str:
        return "stream"

    @property
    def awaits_network(self) -> bool:
        return isinstance(self.component, FluidComponent)

    @property
    def mass(self) -> Any:
        return self[MASS]

    @property
    def heat(self) -> Any:
        return self[HEAT]

    def keys(self) -> Sequence[str]:
        return [MASS, *self.network.keys]

    def domain(self, key: str) -> Domain:
        return DOMAINS[{MASS: "fluid", HEAT: "heat"}.get(key, "species")]

    @classmethod
    def resolve(cls, connections: Sequence[Sequence[tuple[str, Self]]]) -> None:
        resolve_networks(connections)


class FluidComponent(Component):
    """A component that draws the bonds of its fluid ports itself. All of those ports are in one network.

    A component that only joins other fluid components is a plain `Component`.
    """

    medium: Medium | None = None

    _transparent: ClassVar[bool] = False  # its ports have one pressure and one temperature
    _ends_species: ClassVar[bool] = False  # each of its ports has species of its own

    def is_thermal(self) -> bool:
        """Whether this part makes its network carry heat."""
        return False

    def species_named(self) -> Iterable[object]:
        """The species that this part brings into its network."""
        return ()

    def convey(self, flow: Value, source: FluidPort, target: FluidPort) -> None:
        """Carry heat and species between two ports with the mass `flow`, from whichever side is upstream."""
        self._convey(flow, self._stream(source), self._stream(target))

    def _species_at(self, port: FluidPort) -> Iterable[object]:
        return self.species_named()

    def _species_only_read(self) -> Collection[str]:
        """Those of its species that it neither holds, supplies nor makes."""
        return ()

    def _holds(self, port: FluidPort) -> bool:
        """Whether that port sets the efforts. Its network's medium is known by now."""
        return port.holds

    def _stream(self, port: FluidPort, *, read: bool = False) -> Stream:
        """What lies at one of its ports. To be `read`, or for a mixture, each bond gets a junction."""
        network = port.network
        bonds: dict[str, Any] = {key: port[key] for key in port.keys()}  # noqa: SIM118
        joined = [] if network.medium.dilute else network.keys
        for key in bonds if read else joined:
            bonds[key] = self.add(f"{port.name}_{label_of(key)}", Zero())
            self.connect(*((port[key], bonds[key]) if port.name == "inlet" else (bonds[key], port[key])))
        return Stream(network, bonds, port.held, port.species_held)

    def _convey(self, flow: Value, source: Stream, target: Stream, prefix: str = "", exchange: Value = None) -> None:
        """`exchange` is a mass flow that passes each way besides."""
        for (key, label, factor, datum), far in zip(source.carried, target.carried):
            held = source.held(key) and target.held(key)
            if source.network.medium.dilute:
                still = "" if held else f" + {_STILL_EXCHANGE}*(e1 - e2)"
                law = f"f1 = factor*(max(m, 0)*(e1 - datum) + min(m, 0)*(e2 - datum){still})"
            else:
                here, there = "factor*(e1 - datum)", "far*(e2 - far_datum)"
                law = f"f1 = max(m, 0)*{here} + min(m, 0)*{there}"
                law += "" if exchange is None else f" + x*({here} - {there})"
                # An empty neighbour has no heat capacity, so the temperatures are levelled through a usual one.
                still = "1000*(e1 - e2)" if key == HEAT else f"({here} - {there})"
                law += "" if held else f" + {_STILL_EXCHANGE}*{still}"
            values = {"m": flow, "x": exchange, "factor": factor, "datum": datum}
            values |= {"far": far.factor, "far_datum": far.datum}
            field = self.add(prefix + label, RField(law, "f2 = -f1", **named_in([law], values)))
            self.connect(source.bonds[key], field, target.bonds[key])

    def _shed(self, name: str, source: Stream, flow: str, **values: Value) -> None:
        """Let the heat and species of a mass flow, given as text, leave the plant."""
        for key, label, factor, datum in source.carried:
            law = f"f = ({flow})*factor*(e - datum)"
            outflow = R(law, factor=fixed(factor), datum=fixed(datum), **values)
            self.connect(source.bonds[key], self.add(f"{label}_{name}", outflow))
