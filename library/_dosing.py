"""A pump that doses a reagent from a weighed tank."""

from __future__ import annotations

from bondgraph import TF, C, FaultMode, ModelError, One, Parameter, Se, Sf, Variable
from bondgraph.library._boundaries import _Feed
from bondgraph.library._continuous_blocks import Delay, Lag, check_order
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import ATMOSPHERE, fixed
from bondgraph.library._stream import Stream


class DosingLine(_Feed):
    """A pump that draws a reagent from a tank on a balance, whatever the pressure. It is at rest before the start.

        time_constant * der(flow) = -flow + gain * (command(t - delay) - zero),    low <= command <= high
        der(delivered) = flow
        balance = delivered, rounded to the nearest multiple of `resolution`; a half rounds down

    The command is by default a current of 4 to 20 mA. With a `period` the balance is sampled; otherwise each of its
    steps is an event. In a `Liquid`, a reagent of another `density` adds its own volume, and flow * concentration /
    density of each species. An outlet that is left open discharges to the air.
    """

    command: Parameter = Parameter(None, "what the pump is told; by default zero", default=0.004, input=True)
    gain: Parameter = Parameter(None, "mass flow per unit of command", above=0)
    zero: Parameter = Parameter(None, "command that gives no flow", default=0.004)
    low: Parameter = Parameter(None, "least command; by default zero", default=0.004)
    high: Parameter = Parameter(None, "greatest command", default=0.020)
    delay: Parameter = Parameter("s", "dead time of the pump", default=None, above=0)
    time_constant: Parameter = Parameter("s", "lag of the pump", default=None, above=0)
    density: Parameter = Parameter("kg/m3", "of the reagent; by default the medium's", default=None, above=0)
    supply: Parameter = Parameter("kg", "what the tank holds at the start; endless if left out", default=None, above=0)
    resolution: Parameter = Parameter("kg", "step of the balance; exact if left out", default=None, above=0)
    period: Parameter = Parameter("s", "time between readings; continuous if left out", default=None, above=0)
    loss = FaultMode("share of the flow not delivered", unit="", at_most=1)
    flow = Variable("kg/s", "mass flow of the reagent")
    volume_flow = Variable("m3/s", "volume flow of the reagent")
    delivered = Variable("kg", "mass that has left the tank")
    balance = Variable("kg", "what the balance shows of that")
    outlet = FluidPort(optional=True)

    def __post_init__(self) -> None:
        for name in ("command", "low"):
            if self.given("zero") and not self.given(name):
                self._assign(name, self._values["zero"])
        if self.given("period"):
            self.declare("balance", Variable("kg", "what the balance shows of that", discrete=True))

    def build(self) -> None:
        network = self.outlet.network
        if network.medium.gaseous or (self.given("density") and not network.medium.dilute):
            raise ModelError(f"'{self._label}' doses liquids only, and takes a density only in a Liquid.")
        reagent = Stream(network, self._sources(network, ATMOSPHERE))
        density = self.density if self.given("density") else reagent.density
        self._pump()
        tank = self.add("tank", C("e = 0*q", nominal=self.gain * (self.high - self.zero)))
        path, mixing = self.add("path", One()), self.add("mixing", TF(reagent.density / density))
        self.connect(tank, path, mixing, self.outlet.mass if self.outlet.connected else self.add("air", Se(fixed(0))))
        self.connect(path, self.add("pump", Sf(self.flow)))
        if self.outlet.connected:
            self._convey(mixing.f2, reagent, self._stream(self.outlet))
        self.equation("volume_flow = flow/rho", rho=density)
        self.equation("delivered = -q", q=tank.q)
        if self.given("supply"):
            self.require("delivered <= supply", "its tank has run empty.")
        reading = "-resolution*floor(0.5 - delivered/resolution)" if self.given("resolution") else "delivered"
        if self.given("period"):
            self.every(self.period, f"balance = {reading}")
        else:
            self.equation(f"balance = {reading}")

    def _pump(self) -> None:
        check_order(self, "low < high")
        flow = self.formula("gain*(clip(command, low, high) - zero)")
        if self.given("delay"):
            flow = self.add("dead_time", Delay(input=flow, time=self.delay, initial=0)).output
        if self.given("time_constant"):
            flow = self.add("lag", Lag(input=flow, time_constant=self.time_constant, initial=0)).output
        self.equation("flow = (1 - loss)*ideal", ideal=flow)
