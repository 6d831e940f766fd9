"""Where a stream enters or leaves the plant."""

from __future__ import annotations

from collections.abc import Sequence

from bondgraph import Each, FaultMode, ModelError, Parameter, Se, Sf, Variable
from bondgraph._language.signals import Value
from bondgraph.library._charge import Charged
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import ATMOSPHERE, ROOM_TEMPERATURE, fixed
from bondgraph.library._media import BySpecies
from bondgraph.library._mixtures import Mixture
from bondgraph.library._stream import HEAT, Network, Stream, label_of


class _Boundary(Charged):
    temperature: Parameter = Parameter("K", "of what enters the plant", default=ROOM_TEMPERATURE, above=0, input=True)
    concentration: Each = Each(
        Parameter("mol/m3", "of what enters the plant, by species", default=0.0, at_least=0, input=True), default=None
    )
    composition: Each = Each(
        Parameter("", "molar proportions of a mixture, by species", default=0.0, at_least=0, input=True), default=None
    )

    def _stated_temperature(self) -> Value:
        return self.temperature

    def _sources(self, network: Network, pressure: Value) -> dict[str, Se]:
        """A source of effort for the heat and for each species."""
        temperature = self._stated_temperature()
        efforts = {HEAT: temperature, **network.medium.stated(self, network.species, temperature, pressure)}
        return {key: self.add(f"{label_of(key)}_source", Se(fixed(efforts[key]))) for key in network.keys}

    def _declare_pressure(self, network: Network) -> None:
        """Unless it is given, the pressure is the atmosphere's: 0 for a liquid, and absolute for a gas."""
        if network.medium.gaseous:
            self.declare("pressure", Parameter("Pa", "absolute pressure", default=ATMOSPHERE, at_least=0, input=True))
        else:
            self._extra.pop("pressure", None)


class _Feed(_Boundary):
    temperature_shift = FaultMode("error in the temperature supplied", unit="K")
    concentration_shift = Each(FaultMode("error in the concentration supplied, by species", unit="mol/m3"))
    composition_shift = Each(FaultMode("error in the molar proportion supplied, by species", unit=""))

    def _stated_temperature(self) -> Value:
        return self.temperature + self.temperature_shift

    def stated_concentration(self, name: str) -> Value:
        stated = self.concentration[name]
        return stated + self.concentration_shift[name] if self.given(f"concentration.{name}") else stated

    def proportions(self) -> BySpecies:
        given = super().proportions()
        return {name: each + self.composition_shift[name] for name, each in given.items()} if len(given) > 1 else given


class FlowSource(_Feed):
    """Delivers a mass flow whatever the pressure. A negative flow draws from what it is connected to.

    For a mixture, `molar_flow` can take the place of `flow` and `composition`.
    """

    flow: Parameter = Parameter("kg/s", "mass flow commanded", default=None, input=True)
    molar_flow: Each = Each(
        Parameter("mol/s", "molar flow commanded, by species", default=0.0, at_least=0, input=True), default=None
    )
    loss = FaultMode("share of the flow not delivered", unit="", at_most=1)
    delivered = Variable("kg/s", "mass flow delivered")
    outlet = FluidPort()

    def __post_init__(self) -> None:
        if not any(self.molar_flow) and not self.given("flow"):
            raise ModelError("FlowSource needs 'flow'.")
        if any(self.molar_flow) and (self.given("flow") or any(self.composition) or any(self.concentration)):
            raise ModelError("The molar_flow of a FlowSource sets both its flow and its composition. Give it no other.")

    def proportions(self) -> BySpecies:
        return {name: self.molar_flow[name] for name in self.molar_flow} or super().proportions()

    def any_species(self, species: Sequence[str]) -> str | None:
        if any(self.molar_flow):
            return None
        self.require("delivered <= 0", "it is given no composition, so it can only draw.")
        return species[0]

    def build(self) -> None:
        network = self.outlet.network
        medium, flow = network.medium, self.flow
        if any(self.molar_flow) and isinstance(medium, Mixture):
            flow = medium.sum_of("molar_mass", self.proportions())
        source = self.add("source", Sf("f = (1 - loss)*flow", loss=self.loss, flow=flow))
        self.connect(source, self.outlet.mass)
        self.equation("delivered = f", f=source.f)
        # What a kilogram holds depends on the pressure in a real gas only.
        real = isinstance(medium, Mixture) and not medium.ideal
        supply = Stream(network, self._sources(network, source.e if real else ATMOSPHERE))
        self._convey(source.f, supply, self._stream(self.outlet))


class Reservoir(_Feed):
    """A supply at a set pressure, so large that nothing drawn from it or returned to it changes it."""

    pressure: Parameter = Parameter("Pa", "gauge pressure; absolute for a gas", default=0.0, input=True)
    pressure_shift = FaultMode("error in the pressure supplied", unit="Pa")
    outlet = FluidPort(holds=True)

    def build(self) -> None:
        self._declare_pressure(self.outlet.network)
        source = self.add("source", Se(self.pressure + self.pressure_shift))
        self.connect(source, self.outlet.mass)
        for key, each in self._sources(self.outlet.network, source.e).items():
            self.connect(each, self.outlet[key])


class Drain(_Boundary):
    """The surroundings, at a set pressure. Its temperature and what it holds matter only if the flow reverses.

    A mixture then comes back as its solvent or its first species, unless a composition is given.
    """

    pressure: Parameter = Parameter("Pa", "gauge pressure; absolute for a gas", default=0.0, input=True)
    back_pressure = FaultMode("rise in the pressure", unit="Pa")
    flow = Variable("kg/s", "mass flow received")
    inlet = FluidPort(holds=True)

    def any_species(self, species: Sequence[str]) -> str | None:
        return species[0]

    def build(self) -> None:
        self._declare_pressure(self.inlet.network)
        sink = self.add("sink", Se(self.pressure + self.back_pressure))
        self.connect(self.inlet.mass, sink)
        self.equation("flow = f", f=sink.f)
        for key, each in self._sources(self.inlet.network, sink.e).items():
            self.connect(self.inlet[key], each)
