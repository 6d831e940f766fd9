"""Tracking a moving set point through the balance of the plant itself."""

from __future__ import annotations

from bondgraph import Component, Parameter, SignalInput, Variable
from bondgraph.library._continuous_blocks import limited


class BacksteppingController(Component):
    """For a plant with capacity * der(measurement) = conductance * (output - measurement) + load, as in a jacket:

        output = measurement + (capacity * (der(setpoint) + gain * (setpoint - measurement)) - load)/conductance

    While those three are right and the output is within `low` and `high`, the error decays as exp(-gain t). The set
    point is differentiated exactly, so it may come from an outer loop. It has no integral action.
    """

    measurement: SignalInput = SignalInput(None, "the variable controlled", default=None)
    setpoint: Parameter = Parameter(None, "its wanted value", input=True, like="measurement")
    gain: Parameter = Parameter("1/s", "rate at which the error decays", above=0)
    capacity: Parameter = Parameter(None, "what the plant stores per unit of the measurement", above=0)
    conductance: Parameter = Parameter(None, "flow per unit by which the output exceeds the measurement", above=0)
    load: Parameter = Parameter(None, "the flow that enters besides, such as a heat of reaction", default=0.0)
    low: Parameter = Parameter(None, "least output", default=None, like="measurement")
    high: Parameter = Parameter(None, "greatest output", default=None, like="measurement")
    output = Variable(None, "the command", logged=True)
    error = Variable(None, "setpoint less measurement")
    demand = Variable(None, "the command before its limits")

    def build(self) -> None:
        self.equation("error = setpoint - measurement")
        self.equation("demand = measurement + (capacity*(der(setpoint) + gain*error) - load)/conductance")
        self.equation(f"output = {limited(self, 'demand')}")
