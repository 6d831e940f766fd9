"""The PID controller."""

from __future__ import annotations

from bondgraph import Component, FaultMode, ModelError, Parameter, SignalInput, State, Variable
from bondgraph.controllers._sticking import sticking
from bondgraph.library._continuous_blocks import limited


class PID(Component):
    """A parallel PID with a filtered derivative, limits, and anti-windup by back-calculation.

        error = setpoint - measurement
        demand = proportional*error + integrator + derivative*(error - filtered)/filter_time
        output = demand, kept between low and high
        der(integrator) = integral*error + (output - demand)/tracking_time
        der(filtered) = (error - filtered)/filter_time, from filtered = error

    With a `period` it is sampled. At time 0 and once per period it sets the output from the equations above, with
    period + filter_time in place of filter_time, and then takes one Euler step of the integrator and the filter.
    For a plant whose measurement falls as the output rises, give negative gains.
    """

    measurement: SignalInput = SignalInput(None, "the variable controlled", default=None)
    setpoint: Parameter = Parameter(None, "its wanted value", input=True, like="measurement")
    proportional: Parameter = Parameter(None, "output per unit of error", default=0.0, like="output/measurement")
    integral: Parameter = Parameter(
        None, "output per unit of error and second", default=0.0, like="output/measurement/t"
    )
    derivative: Parameter = Parameter(
        None, "output per unit of error per second", default=None, like="output*t/measurement"
    )
    filter_time: Parameter = Parameter("s", "lag of the derivative", default=None, at_least=0)
    low: Parameter = Parameter(None, "least output", default=None, like="output")
    high: Parameter = Parameter(None, "greatest output", default=None, like="output")
    tracking_time: Parameter = Parameter("s", "by default proportional/integral", default=None, above=0)
    period: Parameter = Parameter("s", "time between samples; continuous if left out", default=None, above=0)
    integrator: State = State(None, "the integral term", default=0.0, like="output")
    drift = FaultMode("error in the rate of the integral term")
    stuck = FaultMode("1 freezes the output where it is", unit="", at_least=0, at_most=1)
    output = Variable(None, "the command", logged=True)
    error = Variable(None, "setpoint less measurement")
    demand = Variable(None, "the command before its limits")
    filtered = Variable(None, "the error after the lag of the derivative")

    def __post_init__(self) -> None:
        if not self.given("integral"):
            self.declare("integrator", Parameter(None, "a constant bias of the output", default=0.0, like="output"))
        if self.given("period"):
            self.declare("output", Variable(None, "the command", discrete=True, logged=True))
            self.declare("filtered", Variable(None, "the error after the lag of the derivative", discrete=True))
            if self.given("integral"):
                self.declare("integrator", State(None, "the integral term", default=0.0, discrete=True, like="output"))

    def build(self) -> None:
        sampled, demand = self.given("period"), "proportional*error + integrator"
        command, rates = limited(self, "demand"), {}
        self.equation("error = setpoint - measurement")
        if self.given("integral"):
            rates["integrator"] = "integral*error + drift"
            if command != "demand":
                tracking = f"min({self._tracking_rate()}, 1/period)" if sampled else self._tracking_rate()
                rates["integrator"] += f" + ({command if sampled else 'output'} - demand)*{tracking}"
        if self.given("derivative") and (sampled or self.given("filter_time") or self._values.get("derivative") != 0):
            rates["filtered"] = f"(error - filtered)/({self._lag(sampled)})"
            demand += f" + derivative*{rates['filtered']}"
            self.start("filtered", self.error)
        self.equation(f"demand = {demand}")
        if sampled:
            self.every(
                self.period,
                f"output = {sticking(self, command)}",
                *(f"{name} = {name} + period*({rate})" for name, rate in rates.items()),
            )
        else:
            self.equation(f"output = {sticking(self, command)}")
            for name, rate in rates.items():
                self.equation(f"der({name}) = {rate}")

    def _tracking_rate(self) -> str:
        if self.given("tracking_time"):
            return "(1/tracking_time)"
        if self._values.get("proportional", 0) == 0 and not self.driven("proportional"):
            raise ModelError(f"'{self._label}' has limits and no proportional gain, so it needs a tracking_time.")
        return "abs(integral/proportional)"

    def _lag(self, sampled: bool) -> str:
        if sampled:
            return "period + filter_time" if self.given("filter_time") else "period"
        if self._values.get("filter_time", 0) == 0 and not self.driven("filter_time"):
            raise ModelError(f"'{self._label}' has a derivative gain, so it needs a filter_time above 0.")
        return "filter_time"
