"""The PID controller."""

from __future__ import annotations

from bondgraph import Component, FaultMode, ModelError, Parameter, SignalInput, State, Variable
from bondgraph._errors import listing
from bondgraph.controllers._standard_form import derivative_lag, standard_form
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
    For a plant whose measurement falls as the output rises, give negative gains. A `bias` adds to the demand.

    With `integral_time` or `derivative_time` it takes the standard form, in which a signal may vary the gain:

        demand = bias + proportional*(error + accumulated/integral_time + derivative_time*der(filtered))

    `accumulated` is the integral of the error. Sampled, it includes the present sample, and stands still while that
    would push the demand further beyond a limit. Continuous, it is calculated back within the integral time.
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
    integral_time: Parameter = Parameter("s", "in place of integral", default=None, above=0)
    derivative_time: Parameter = Parameter("s", "in place of derivative", default=None, at_least=0)
    bias: Parameter = Parameter(None, "added to the demand", default=None, like="output")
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
        self.equation("error = setpoint - measurement")
        times = {name: self[name] for name in ("integral_time", "derivative_time") if self.given(name)}
        if not times:
            self._parallel_form()
        elif others := list(filter(self.given, ("integral", "derivative", "tracking_time", "integrator"))):
            raise ModelError(
                f"'{self._label}' has {listing(times)}, of the standard form, so it takes no '{others[0]}'."
            )
        elif not self.driven("proportional") and not self._values.get("proportional"):
            raise ModelError(f"'{self._label}' has {listing(times)}, so it needs a proportional gain.")
        else:
            standard_form(self, gain=self.proportional, bias=self.bias if self.given("bias") else 0.0, **times)

    def _parallel_form(self) -> None:
        sampled, demand = self.given("period"), "proportional*error + integrator" + " + bias" * self.given("bias")
        command, rates = limited(self, "demand"), {}
        if self.given("integral"):
            rates["integrator"] = "integral*error + drift"
            if command != "demand":
                tracking = f"min({self._tracking_rate()}, 1/period)" if sampled else self._tracking_rate()
                rates["integrator"] += f" + ({command if sampled else 'output'} - demand)*{tracking}"
        if self.given("derivative") and (sampled or self.given("filter_time") or self._values.get("derivative") != 0):
            rates["filtered"] = f"(error - filtered)/({derivative_lag(self)})"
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
