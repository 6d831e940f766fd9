"""A set point that takes over from the measurement without a bump."""

from __future__ import annotations

from bondgraph import Component, Parameter, SignalInput, Variable


class SetpointRamp(Component):
    """The measurement until the time `after`; then a ramp from there, which reaches `setpoint` within `duration`.

    A PID that takes it as its set point sees no error at first, and so gives its bias.
    """

    measurement: SignalInput = SignalInput(None, "the variable controlled", default=None)
    setpoint: Parameter = Parameter(None, "its wanted value", input=True, like="measurement")
    after: Parameter = Parameter("s", "when the loop closes", default=0.0, at_least=0)
    duration: Parameter = Parameter("s", "length of the ramp", above=0)
    origin = Variable(None, "the measurement when the loop closed", discrete=True)
    output = Variable(None, "the set point for now")

    def build(self) -> None:
        self.start("origin", self.measurement)
        self.when("t >= after", "origin = measurement")
        ramp = "origin + (setpoint - origin)*min((t - after)/duration, 1)"
        self.equation(f"output = where(t >= after, {ramp}, measurement)")
