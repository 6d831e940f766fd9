"""What passes between two cells of a chain, and through its ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from bondgraph import FaultMode, One, Parameter, R, RField, Se, Sf, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph.library._boundaries import _Feed
from bondgraph.library._fluid import FluidComponent, FluidPort
from bondgraph.library._formulas import ATMOSPHERE, fixed, named_in, total
from bondgraph.library._passage import Passage
from bondgraph.library._stream import HEAT, Stream, label_of

_HERE, _THERE = "factor*(e1 - datum)", "far*(e2 - far_datum)"  # what a kilogram holds on each side


def draw_face(
    cell: FluidComponent, flow: Value, near: Stream, far: Stream, exchange: Value, *, central: bool, mixes_heat: bool
) -> None:
    """Carry heat and species with the mass `flow`, and with the mass flow `exchange` that passes each way besides.

    What is exchanged takes the enthalpy of its species at the mean temperature, and `mixes_heat` or not.
    """
    for (key, label, factor, datum), other in zip(near.carried, far.carried):
        if not central:
            law = f"max(m, 0)*{_HERE} + min(m, 0)*{_THERE}"
        elif key == HEAT:
            law = "m*(factor + far)*(e1 - datum + e2 - far_datum)/4"
        else:
            law = f"m*({_HERE} + {_THERE})/2"
        if exchange is not None and key == HEAT and not mixes_heat:
            law += " + x*(factor - far)*(e1 - datum + e2 - far_datum)/2"
        elif exchange is not None:
            law += f" + x*({_HERE} - {_THERE})"
        values = {"m": flow, "x": exchange, "factor": factor, "datum": datum}
        values |= {"far": other.factor, "far_datum": other.datum}
        field = RField(f"f1 = {law}", "f2 = -f1", **named_in([f"f1 = {law}"], values))
        cell.connect(near.bonds[key], cell.add(label, field), far.bonds[key])


class Film(_Feed):
    """A large body of fluid behind a film that no net mass crosses, for an end of a tube or the port of a vessel.

    With w a mass fraction, and the density that of the fluid outside, these flow in:

        mass of a species = area * mass_transfer * density * (w outside - w inside)
        heat = area * heat_transfer * (temperature - that inside) + the enthalpy of each species on the side it leaves
    """

    area: Parameter = Parameter("m2", "area of the film", above=0)
    mass_transfer: Parameter = Parameter("m/s", "mass transfer coefficient", default=0.0, at_least=0)
    heat_transfer: Parameter = Parameter("W/(m2 K)", "heat transfer coefficient", default=0.0, at_least=0)
    fouling = FaultMode("share of both coefficients lost", unit="", at_most=1)
    heat_flow = Variable("W", "flow of heat and enthalpy inwards")
    outlet = FluidPort()

    def any_species(self, species: Sequence[str]) -> str | None:
        return None if self.given("mass_transfer") else species[0]

    def build(self) -> None:
        network = self.outlet.network
        self.connect(self.add("seal", Sf(fixed(0))), self.outlet.mass)
        sources = self._sources(network, ATMOSPHERE)
        outside, inside = Stream(network, sources), self._stream(self.outlet)
        medium, area = network.medium, (1 - self.fouling) * self.area
        swapped = area * self.mass_transfer * medium.density_of(outside.concentration, outside.temperature, ATMOSPHERE)
        crossing = []
        for (key, label, factor, _), other in zip(outside.carried, inside.carried):
            if key != HEAT:
                law = "f1 = x*(factor*e1 - far*e2)"
                crossing.append(RField(law, "f2 = -f1", x=swapped, factor=factor, far=other.factor))
                self.connect(sources[key], self.add(label, crossing[-1]), inside.bonds[key])
        if not network.thermal:
            return
        values: dict[str, Any] = {"ua": area * self.heat_transfer, "entering": 0.0, "leaving": 0.0}
        if not medium.dilute:
            moving = {"n": [each.f1 for each in crossing], "cp": medium.data("heat_capacity", network.species)}
            values |= {"entering": total("cp*max(n, 0)", **moving), "leaving": total("cp*min(n, 0)", **moving)}
        law = "f1 = ua*(e1 - e2) + entering*(e1 - datum) + leaving*(e2 - datum)"
        heat = RField(law, "f2 = -f1", **named_in([law], values | {"datum": medium.reference_temperature}))
        self.connect(sources[HEAT], self.add("heat", heat), inside.bonds[HEAT])
        self.equation("heat_flow = f", f=heat.f1)


class FixedInlet(Passage):
    """The inlet face of a tube, where the fluid is held as it is fed: dispersion and conduction cross it as if a
    cell of the feed lay outside. What crosses does not come out of the stream.
    """

    def __init__(self, links: Callable[[], dict[str | None, Value]]) -> None:
        """`links` gives the conductance for heat and, by species and under None for all, the volume flow exchanged."""
        super().__init__()
        self._links = links

    def build(self) -> None:
        feed, cell = ends = self._ends(read=True)
        self._feed = feed
        self._path(ends)
        self._convey(self.flow, feed, cell, "carried_")
        network, links = feed.network, self._links()
        held = {key: self.add(f"{label_of(key)}_held", Zero()) for key in network.keys}
        efforts = {HEAT: feed.temperature, **feed.true_concentration}
        for key, junction in held.items():
            self.connect(self.add(f"{label_of(key)}_source", Se(efforts[key])), junction)
            if links[key] is not None and (key == HEAT or network.medium.dilute):
                gradient = self.add(f"{label_of(key)}_gradient", One())
                self.connect(junction, gradient, cell.bonds[key])
                self.connect(gradient, self.add(f"{label_of(key)}_dispersion", R("f = q*e", q=links[key])))
        if not network.medium.dilute and links[None] is not None:
            exchange, near = links[None] * feed.density, Stream(network, held)
            draw_face(self, fixed(0), near, cell, exchange, central=False, mixes_heat=links[HEAT] is None)
