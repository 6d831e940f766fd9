"""The glass electrode."""

from __future__ import annotations

from bondgraph import FaultMode, Parameter, Sensor, SignalInput, Variable
from bondgraph._language.signals import Value
from bondgraph._language.statements import Relation, Role
from bondgraph._symbolic.law import read_law


class PHProbe(Sensor):
    """A sensor of a pH, with a lag. An aged electrode loses slope about pH 7.

    time_constant * der(sensed) = pH - sensed,    reading = 7 + (1 - slope_loss) * (sensed - 7) + bias
    """

    variable = SignalInput("", "the pH")
    reading = Variable("", "what the probe shows", logged=True)
    output = Variable("", "the same, as a signal")
    bias = FaultMode("offset of the reading", unit="")
    time_constant = Parameter("s", "lag of the electrode", above=0)
    initial = Parameter("", "what it senses at the start; by default the pH then", default=None)
    slope_loss = FaultMode("share of the slope lost", unit="", at_most=1)
    sensed = Variable("", "the pH at the electrode")

    def __init__(self, variable: Value = None, *, time_constant: Value, initial: Value = None) -> None:
        super().__init__(variable)
        self.time_constant, self.initial = time_constant, initial

    def build(self) -> None:
        self.equation("der(sensed) = (variable - sensed)/time_constant")
        self.start("sensed", self.initial if self.given("initial") else self.variable)
        law = read_law("reading = 7 + (1 - slope_loss)*(sensed - 7) + bias")
        self._body.statements.append(Relation(law, {}, Role.SENSOR))
        self._give_output()
