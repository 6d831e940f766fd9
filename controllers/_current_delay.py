"""The base of the controllers that work out their plant's delay at each sample, around an inner controller."""

from __future__ import annotations

from bisect import bisect_right

from bondgraph import Component, ModelError, Parameter, Sample, SignalInput, SolverError, State, Variable
from bondgraph._errors import listing
from bondgraph._language.signals import Value
from bondgraph.controllers._apparent_delay import front
from bondgraph.controllers._keywords import Designed
from bondgraph.library import TransportDelay

_SPARE = 4096  # samples kept beyond twice the longest delay so far, in case a longer one comes
_NEEDS = {"flow": "volume", "volume": "flow", "initial_flow": "flow", "length": "dispersion", "dispersion": "length"}


class Trail:
    """The past of a sampled signal, joined by straight lines. Before its first sample it had that value.

    What is older than any delay is likely to need is thinned out, so the memory does not follow the length of a run.
    """

    def __init__(self) -> None:
        self.times: list[float] = []
        self._values: list[float] = []
        self._longest = 0.0

    def delayed(self, time: float, value: float, delay: float) -> float:
        """Add a sample, and return the signal of `delay` before it."""
        times, values = self.times, self._values
        times.append(time)
        values.append(value)
        self._longest = max(self._longest, delay)
        if len(times) > _SPARE and times[_SPARE] < time - 2 * self._longest:
            del times[1:_SPARE:2], values[1:_SPARE:2]
        after = bisect_right(times, time - delay)
        if not 0 < after < len(times):
            return values[-1 if after else 0]
        share = (time - delay - times[after - 1]) / (times[after] - times[after - 1])
        return values[after - 1] + share * (values[after] - values[after - 1])


class DelayCompensator(Designed):
    """The plant's delay is `delay`, a number or a signal; or the time in which `flow` has passed `volume`; or else
    the model's. With a `length` and a `dispersion` it is the apparent delay of that transit. It is taken as it was
    `measurement_delay` ago, and added to that.
    """

    measurement: SignalInput = SignalInput(None, "the variable controlled", default=None)
    setpoint: Parameter = Parameter(None, "its wanted value", default=None, input=True, like="measurement")
    period: Parameter = Parameter("s", "time between samples", above=0)
    initial: Parameter = Parameter(
        None, "the command at which the plant rests at the start", default=None, like="output"
    )
    low: Parameter = Parameter(None, "least output", default=None, like="output")
    high: Parameter = Parameter(None, "greatest output", default=None, like="output")
    delay: Parameter = Parameter("s", "the plant's delay", default=None, at_least=0)
    flow: Parameter = Parameter(None, "measured flow through the line", default=None, at_least=0)
    volume: Parameter = Parameter(None, "contents of the line, in the unit of flow*s", default=None, above=0)
    initial_flow: Parameter = Parameter(None, "flow before the start", default=None, above=0, like="flow")
    length: Parameter = Parameter("m", "length of the line", default=None, above=0)
    dispersion: Parameter = Parameter("m2/s", "axial dispersion coefficient", default=None, at_least=0)
    measurement_delay: Parameter = Parameter("s", "age of the measurement", default=None, at_least=0)
    output = Variable(None, "the command", logged=True)
    current_delay = Variable("s", "the whole delay, at the latest sample", discrete=True)
    transit = Variable("s", "the plant's delay, before dispersion and the measurement are allowed for")

    def _passed_on(self) -> dict[str, Value]:
        """The keywords that go to an inner controller of its own making."""
        if not self.given("setpoint"):
            raise ModelError(f"{type(self).__name__} needs 'setpoint'.")
        passed = {name: self[name] for name in ("setpoint", "period", "low", "high") if self.given(name)}
        return passed | {"integrator": self.initial if self.given("initial") else 0.0}

    def _enclose(self, inner: Component, measurement: Value, rest: Value) -> None:
        """Add the inner controller. Its name sorts after this one's, so at a common sample it steps second."""
        slots = [name for name in (*inner._declared, *inner._extra) if name.partition(".")[0] == "measurement"]
        command = inner._declaration(inner._output or "")
        if len(set(slots)) != 1 or command is None:
            raise ModelError(f"The controller inside '{self._label}' must have one measurement and one output.")
        assert inner._output is not None
        inner._assign(slots[0], measurement)
        # Only the outer command is logged. Before its first sample the plant sees the one at which it rests.
        if command.discrete:
            inner.declare(inner._output, State(command.unit, command.description, default=0.0, discrete=True))
            inner._assign(inner._output, rest)
        else:
            inner.declare(inner._output, Variable(command.unit, command.description))
        self.equation("output = command", command=inner)

    def _find_transit(self, otherwise: float | None) -> None:
        if lacking := [(name, other) for name, other in _NEEDS.items() if self.given(name) and not self.given(other)]:
            raise ModelError(f"'{self._label}' is given '{lacking[0][0]}', so it needs '{lacking[0][1]}' too.")
        if self.given("flow") and self.given("delay"):
            raise ModelError(f"'{self._label}' takes either a delay, or a flow and a volume.")
        if self.given("flow"):
            keywords = {name: self[name] for name in ("flow", "volume", "initial_flow") if self.given(name)}
            self.equation("transit = delay", delay=self.add("line", TransportDelay(input=0.0, **keywords)).delay)
        elif self.given("delay"):
            self.equation("transit = delay")
        elif otherwise or (otherwise == 0 and self.given("measurement_delay")):
            self.equation("transit = delay", delay=otherwise)
        else:
            sources = listing(["delay", "flow", "measurement_delay"], "or")
            raise ModelError(f"The model of '{self._label}' has no delay, so it needs {sources}.")

    def _delay_at(self, now: Sample) -> float:
        transit, age = now["transit"], now.get("measurement_delay", 0.0)
        if not min(transit, age) >= -1e-9 * now["period"]:
            message = f"At t = {now.time:.6g} s '{self._label}' is told of a delay of {min(transit, age):g} s."
            raise SolverError(f"{message} A delay cannot be negative.", time=now.time, variable=self._label)
        transit, age = max(transit, 0.0), max(age, 0.0)
        if "measurement_delay" in now:
            transit = now.memory.setdefault("transits", Trail()).delayed(now.time, transit, age)
        if "dispersion" in now and transit:
            transit = front(transit, 2 * now["dispersion"] * (transit / now["length"]) ** 2).delay
        return transit + age
