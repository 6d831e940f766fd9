"""The pipe that a fluid crosses without mixing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bondgraph import Each, FaultMode, ModelError, One, Parameter, R, Se, Sf, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph.library._charge import Charged
from bondgraph.library._continuous_blocks import trace_age
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import ROOM_TEMPERATURE, fixed, formula, total
from bondgraph.library._stream import HEAT, MASS, Stream, label_of

# A backward flow below this, in kg/s, is the solver's noise about zero or the seepage of a check valve.
_BACKFLOW = "(1e-9*holdup + 1e-5*holdup/(holdup + 10))"


class _Filling(Charged):
    """Keywords that say what a pipe, or a length of it, holds at the start."""

    temperature: Parameter = Parameter("K", "of the contents at the start", default=None, above=0)
    concentration: Each = Each(
        Parameter("mol/m3", "of the contents at the start, by species", default=0.0, at_least=0), default=None
    )

    def _stated(self, inflow: Stream, otherwise: Mapping[str, Value]) -> dict[str, Value]:
        """The efforts that the keywords state, by key."""
        medium, thermal, species = inflow.network
        efforts = dict(otherwise)
        if thermal and self.given("temperature"):
            efforts[HEAT] = self.temperature
        if any(self.concentration) or any(self.composition):
            pressure = inflow.pressure if medium.gaseous else None
            efforts |= medium.stated(self, species, efforts.get(HEAT, ROOM_TEMPERATURE), pressure)
        return efforts


class Layer(_Filling):
    """A length of a pipe that starts with contents of its own."""

    volume: Parameter = Parameter("m3", "volume of the layer", at_least=0)


class PlugFlowPipe(_Filling):
    """A full pipe without mixing. What leaves at time t is what entered `delay` earlier:

        volume = the integral of the volume flow from t - delay to t

    A jump arrives as a jump. While the flow is zero the outlet holds its values and the delay grows. A reverse flow
    stops the run with an error. Every parcel keeps its volume and its temperature, so a gas must be near one pressure.

    The pipe starts full of what enters it at the start, unless it is given a `temperature`, or a `concentration` or
    `composition`. `layers` are mappings of those keywords and a `volume`, which fill it from the outlet back.
    """

    volume: Parameter = Parameter("m3", "volume inside", default=None, above=0)
    length: Parameter = Parameter("m", "length", default=None, above=0)
    diameter: Parameter = Parameter("m", "inner diameter", default=None, above=0)
    resistance: Parameter = Parameter("Pa s/kg", "pressure drop per unit of flow", default=None, above=0)
    initial_flow: Parameter = Parameter("kg/s", "flow before the start; by default that then", default=None, above=0)
    layers: Sequence[Mapping[str, Any]] = ()
    fouling = FaultMode("share of the volume lost to deposits", unit="", at_most=0.999999)
    blockage = FaultMode("share of the conductance to flow lost", unit="", at_most=0.999999)
    flow = Variable("kg/s", "mass flow into the inlet")
    delay = Variable("s", "how long ago what is leaving entered")
    entered = Variable("s", "when what is leaving entered")
    turnovers = Variable("", "how many times its volume has passed since the start")
    outlet_temperature = Variable("K", "temperature of what is leaving")
    outlet_concentration = Each(Variable("mol/m3", "concentration of what is leaving, by species"))
    inlet, outlet = FluidPort(), FluidPort()

    def __post_init__(self) -> None:
        if not (self.given("length") == self.given("diameter") != self.given("volume")):
            raise ModelError("PlugFlowPipe needs either a volume, or a length and a diameter.")
        if not isinstance(self.layers, Sequence) or not all(isinstance(each, Mapping) for each in self.layers):
            raise ModelError(
                'The layers of a PlugFlowPipe are a list such as [{"volume": 2.0, "concentration": {"A": 5.0}}], '
                f"not {self.layers!r:.60}."
            )
        self._layers = [self.add(f"layer{k}", Layer(**each)) for k, each in enumerate(self.layers, 1)]

    def is_thermal(self) -> bool:
        return super().is_thermal() or any(each.is_thermal() for each in self._layers)

    def species_named(self) -> Iterable[object]:
        return [*super().species_named(), *(name for each in self._layers for name in each.species_named())]

    def build(self) -> None:
        network = self.inlet.network
        if self.inlet.held and self.outlet.held and not self.given("resistance"):
            raise ModelError(
                f"The pressure is set at both ends of '{self._label}', which has no resistance. "
                "Give it one, or put a valve, a pump or a Pipe beside it."
            )
        inflow = self._stream(self.inlet, read=True)
        forward = formula("max(flow, 0)", flow=self.flow)
        self._shed("entry", inflow, "m", m=forward)
        leaving = self._carry(inflow, forward)
        sources = {key: self.add(f"{label_of(key)}_exit", Se(effort)) for key, effort in leaving.items()}
        outflow, beyond = Stream(network, sources), self._stream(self.outlet)

        path = self.add("path", One())
        self.connect(inflow.bonds[MASS], path)
        self.equation("flow = f", f=path.f)
        if self.given("resistance"):
            law = R("f = (1 - blockage)*e/resistance", blockage=self.blockage, resistance=self.resistance)
            self.connect(path, self.add("friction", law))
        delivered: Value = self.flow
        if network.medium.dilute:
            self.connect(path, beyond.bonds[MASS])
        else:
            # The volumes that enter and leave are equal, so the pipe gains the difference in mass.
            delivered = self.flow * network.medium.sum_of("molar_mass", outflow.concentration) / inflow.density
            inside = self.add("mass_balance", Zero())
            self.connect(path, inside, beyond.bonds[MASS])
            self.connect(inside, self.add("uptake", Sf(self.flow - delivered)))
        self._convey(delivered, outflow, beyond)

    def _carry(self, inflow: Stream, forward: Value) -> dict[str, Value]:
        """Delay the efforts of a stream, and return those that leave, by key."""
        _, thermal, species = inflow.network
        volume = self.volume if self.given("volume") else math.pi / 4 * self.diameter**2 * self.length
        holdup = inflow.density * volume
        pace = formula("flow/((1 - fouling)*holdup)", flow=forward, fouling=self.fouling, holdup=holdup)
        self.equation("der(turnovers) = pace", pace=pace)
        self.require(
            f"flow >= -{_BACKFLOW}",
            "the flow runs backwards, and a plug-flow pipe takes forward flow only. Put a CheckValve before it.",
            holdup=holdup,
        )
        trace_age(self, self.turnovers, 1.0, pace, self.initial_flow / holdup if self.given("initial_flow") else None)

        entering = {HEAT: inflow.temperature} if thermal else {}
        entering |= inflow.true_concentration
        leaving: dict[str, Value] = {HEAT: self.outlet_temperature} if thermal else {}
        leaving |= {name: self.outlet_concentration[name] for name in species}
        if not thermal:
            self.equation(f"outlet_temperature = {ROOM_TEMPERATURE}")
        filling = self._stated(inflow, entering)
        layers = [(each.volume / volume, each._stated(inflow, filling)) for each in self._layers]
        if layers:
            share = total("x", x=[share for share, _ in layers])
            self.require("share <= 1 + 1e-9", "its layers take up more than its volume.", share=share)
        for key, output in leaving.items():
            profile = [(share, fixed(efforts[key]), fixed(efforts[key])) for share, efforts in layers]
            self.retard(output, entering[key], by=1.0, clock=self.turnovers, initial=filling[key], layers=profile)
        return leaving
