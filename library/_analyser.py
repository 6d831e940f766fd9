"""The instrument that takes samples and reports them late."""

from __future__ import annotations

from bondgraph import Parameter, Sensor, Variable
from bondgraph._language.signals import Value


class Analyser(Sensor):
    """A `Sensor` that takes a sample at time 0 and once per `period`, and shows it `delay` later, until the next.

    With a `time_constant`, the sample is taken after a first-order lag. The delay may be a signal: an analysis then
    advances at the rate 1/delay, so results never overtake each other. Until the first arrives, the reading is the
    variable's value at the start. `age` is how long ago the sample that is shown was taken.
    """

    period = Parameter("s", "time between samples", above=0)
    delay = Parameter("s", "time from a sample to its result", default=None, above=0)
    time_constant = Parameter("s", "lag before the sample is taken", default=None, above=0)
    age = Variable("s", "how long ago the sample that is shown was taken")
    sample = Variable(None, "the latest sample", discrete=True)
    sample_time = Variable("s", "when it was taken", discrete=True)
    result = Variable(None, "the sample that is shown")
    result_time = Variable("s", "when it was taken")
    lagged = Variable(None, "the variable after the lag")
    progress = Variable("", "how many analyses could have been made in turn since the start")

    def __init__(
        self,
        variable: Value = None,
        *,
        period: Value,
        delay: Value = None,
        time_constant: Value = None,
        unit: str | None = None,
    ) -> None:
        super().__init__(variable, unit=unit)
        self.period = period
        for name, value in (("delay", delay), ("time_constant", time_constant)):
            if not (isinstance(value, int | float) and value == 0):
                setattr(self, name, value)

    def build(self) -> None:
        sampled: Value = self.variable
        if self.given("time_constant"):
            self.equation("der(lagged) = (variable - lagged)/time_constant")
            self.start("lagged", self.variable)
            sampled = self.lagged
        self.start("sample", sampled)
        self.every(self.period, "sample = x", "sample_time = t", x=sampled)
        if not self.given("delay"):
            self.equation("age = t - sample_time")
            self._read(self.sample)
            return
        length: Value = self.delay
        slope: Value = 1.0
        clock = None
        if self.driven("delay"):
            self.require("delay > 0", "its delay must be above 0 s.")
            self.equation("der(progress) = 1/delay")
            length, clock, slope = 1.0, self.progress, self.delay
        self.retard(self.result, self.sample, by=length, clock=clock)
        self.retard(self.result_time, self.sample_time, by=length, clock=clock, initial=0, slope=slope)
        self.equation("age = t - result_time")
        self._read(self.result)
