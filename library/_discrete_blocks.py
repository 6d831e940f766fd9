"""Signal blocks whose output jumps."""

from __future__ import annotations

from bondgraph import FaultMode, ModelError, Parameter, Variable
from bondgraph.library._continuous_blocks import Block, check_order


class Relay(Block):
    """On-off control with hysteresis: the output turns to 1 when the input falls to `low`, and to 0 at `high`.

    With `reverse` it turns to 1 at `high` and to 0 at `low`. The rule also applies at the start and after any jump.
    While `stuck_on` or `stuck_off` is above 0 the output is held at 1 or at 0. If both have, it is held at 1.
    """

    low: Parameter = Parameter(None, "lower threshold", like="input")
    high: Parameter = Parameter(None, "upper threshold", like="input")
    initial: float = 0
    reverse: bool = False
    output = Variable("", "0 or 1", discrete=True, logged=True)
    stuck_on = FaultMode("1 holds the output at 1", unit="", at_least=0, at_most=1)
    stuck_off = FaultMode("1 holds the output at 0", unit="", at_least=0, at_most=1)

    def build(self) -> None:
        if self.initial not in (0, 1):
            raise ModelError(f"'{self._label}' must start at 0 or 1, not at {self.initial!r}.")
        check_order(self, "low < high")
        self.start("output", float(self.initial))
        rising, falling = ("1 - output", "output") if self.reverse else ("output", "1 - output")
        due = f"({rising})*(input - high) + ({falling})*(low - input) >= 0"
        self.when(
            f"where(stuck_on > 0, output < 0.5, where(stuck_off > 0, output > 0.5, {due}))", "output = 1 - output"
        )


class Quantiser(Block):
    """The input rounded to the nearest multiple of `resolution`. A half rounds up."""

    resolution: Parameter = Parameter(None, "size of a step", above=0, difference=True, like="input")

    def build(self) -> None:
        self.equation("output = resolution*floor(input/resolution + 0.5)")


class Sampler(Block):
    """Takes the input at time 0 and once per `period`, and holds it in between."""

    period: Parameter = Parameter("s", "time between samples", above=0)
    output = Variable(None, "the latest sample", discrete=True)

    def build(self) -> None:
        self.every(self.period, "output = input")
