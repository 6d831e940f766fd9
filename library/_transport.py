"""Components that move a liquid and store none: the valve and the static pump."""

from __future__ import annotations

from bondgraph import FaultMode, One, Parameter, R, Variable
from bondgraph.library._fluid import FluidComponent, FluidPort

_SEEPAGE = 1e-12


class _Passage(FluidComponent):
    """One resistance on a 1-junction. Heat and species follow the flow in either direction."""

    flow = Variable("kg/s", "mass flow from inlet to outlet")
    pressure_drop = Variable("Pa", "pressure at the inlet less that at the outlet")
    inlet, outlet = FluidPort(), FluidPort()

    def _pass_through(self, resistance: R) -> None:
        path = self.add("path", One())
        self.connect(self.inlet.mass, path, self.outlet.mass)
        self.connect(path, self.add("resistance", resistance))
        self.equation("flow = f", f=path.f)
        self.equation("pressure_drop = e", e=resistance.e)
        self.convey(self.flow, self.inlet, self.outlet)


class Valve(_Passage):
    """A valve or pipe in turbulent flow: flow = opening * cd * sqrt(pressure_drop), with the sign of the drop.

    The root is rounded off within about 1 Pa of zero. A signal that drives the opening is limited to [0, 1].
    Beside a connection without a vessel, a shut valve keeps 1e-12 of its cd, or nothing would set the pressure there.
    """

    cd: Parameter = Parameter("kg/(s Pa**0.5)", "discharge coefficient when fully open", above=0)
    opening: Parameter = Parameter("", "0 is shut and 1 fully open", default=1.0, at_least=0, at_most=1, input=True)
    blockage = FaultMode("share of cd lost", unit="", at_most=1)

    def build(self) -> None:
        opening = "clip(opening, 0, 1)" if self.driven("opening") else "opening"
        share = f"(1 - blockage)*{opening}"
        if not (self.inlet.held and self.outlet.held):
            share = f"({share} + {_SEEPAGE})"
            self.require("abs(pressure_drop) < 1e12", "it is shut, and a flow is being forced through it.")
        law = f"f = {share}*cd*ssqrt(e, 1)"
        self._pass_through(R(law, blockage=self.blockage, opening=self.opening, cd=self.cd))


class Pump(_Passage):
    """A pump without inertia or heat: flow = capacity * speed - slip * (pressure at the outlet - that at the inlet).

    At rest, a pump with slip lets the liquid flow back.
    """

    capacity: Parameter = Parameter("kg/s", "flow at full speed against no pressure", above=0)
    slip: Parameter = Parameter("kg/(s Pa)", "flow lost per unit of pressure rise", default=0.0, at_least=0)
    speed: Parameter = Parameter("", "share of full speed", default=1.0, input=True)
    wear = FaultMode("share of the capacity lost", unit="", at_most=1)

    def build(self) -> None:
        law = "f = (1 - wear)*capacity*speed + slip*e"
        self._pass_through(R(law, wear=self.wear, capacity=self.capacity, speed=self.speed, slip=self.slip))
