"""Where a stream enters or leaves the plant."""

from __future__ import annotations

from collections.abc import Iterable

from bondgraph import Each, FaultMode, Parameter, Se, Sf, Variable
from bondgraph.library._fluid import HEAT, Carried, FluidComponent, FluidPort
from bondgraph.library._media import ROOM_TEMPERATURE


class _Boundary(FluidComponent):
    temperature: Parameter = Parameter("K", "of what enters the plant", default=ROOM_TEMPERATURE, above=0, input=True)
    concentration: Each = Each(
        Parameter("mol/m3", "of what enters the plant, by species", default=0.0, at_least=0, input=True), default=None
    )

    def is_thermal(self) -> bool:
        return self.given("temperature")

    def species_named(self) -> Iterable[object]:
        return self.concentration

    def _effort(self, carried: Carried) -> Se:
        value = self.temperature if carried.key == HEAT else self.concentration[carried.key]
        return self.add(f"{carried.label}_source", Se(value))


class _Feed(_Boundary):
    temperature_shift = FaultMode("error in the temperature supplied", unit="K")
    concentration_shift = Each(FaultMode("error in the concentration supplied, by species", unit="mol/m3"))

    def _effort(self, carried: Carried) -> Se:
        if carried.key == HEAT:
            value = self.temperature + self.temperature_shift
        elif self.given(f"concentration.{carried.key}"):
            value = self.concentration[carried.key] + self.concentration_shift[carried.key]
        else:
            return super()._effort(carried)
        return self.add(f"{carried.label}_source", Se(value))


class FlowSource(_Feed):
    """Delivers a mass flow whatever the pressure. A negative flow draws from what it is connected to."""

    flow: Parameter = Parameter("kg/s", "mass flow commanded", input=True)
    loss = FaultMode("share of the flow not delivered", unit="", at_most=1)
    delivered = Variable("kg/s", "mass flow delivered")
    outlet = FluidPort()

    def build(self) -> None:
        source = self.add("source", Sf("f = (1 - loss)*flow", loss=self.loss, flow=self.flow))
        self.connect(source, self.outlet.mass)
        self.equation("delivered = f", f=source.f)
        for carried in self.outlet.network.carried():
            self._convey(source.f, carried, self._effort(carried), self.outlet[carried.key], self.outlet.held)


class Reservoir(_Feed):
    """A supply at a set pressure, so large that nothing drawn from it or returned to it changes it."""

    pressure: Parameter = Parameter("Pa", "gauge pressure", default=0.0, input=True)
    pressure_shift = FaultMode("error in the pressure supplied", unit="Pa")
    outlet = FluidPort(holds=True)

    def build(self) -> None:
        self.connect(self.add("source", Se(self.pressure + self.pressure_shift)), self.outlet.mass)
        for carried in self.outlet.network.carried():
            self.connect(self._effort(carried), self.outlet[carried.key])


class Drain(_Boundary):
    """The surroundings, at a set pressure. Its temperature and concentrations matter only if the flow reverses."""

    pressure: Parameter = Parameter("Pa", "gauge pressure", default=0.0, input=True)
    back_pressure = FaultMode("rise in the pressure", unit="Pa")
    flow = Variable("kg/s", "mass flow received")
    inlet = FluidPort(holds=True)

    def build(self) -> None:
        sink = self.add("sink", Se(self.pressure + self.back_pressure))
        self.connect(self.inlet.mass, sink)
        self.equation("flow = f", f=sink.f)
        for carried in self.inlet.network.carried():
            self.connect(self.inlet[carried.key], self._effort(carried))
