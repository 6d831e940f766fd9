"""The bounded integrator, and the temperature controllers for a stirred reactor that are built on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ClassVar, NamedTuple

from bondgraph import Component, FaultMode, ModelError, Parameter, SignalInput, Variable
from bondgraph.controllers._sticking import sticking
from bondgraph.library._continuous_blocks import check_order


class Slopes(NamedTuple):
    """A law near its set point: output = integrator - proportional*deviation, and error = factor*deviation."""

    factor: float
    proportional: float


class BoundedIntegrator(Component):
    """An integrator that never leaves the interval from `low` to `high` (Antonelli and Astolfi, 2003).

        error = measurement - setpoint
        der(output) = gain*(output - low)*(output - high)*error

    A positive error drives the output down. With no set point, `measurement` is the error itself. The state is the
    logit, log((output - low)/(high - output)), whose rate is -gain*(high - low)*error: the output itself cannot be
    integrated once it is within the solver's tolerance of a bound. The logit is not clamped, so it winds up while the
    set point is out of reach.

    With a `period` it is sampled: it sets the output from the logit, and then takes one Euler step of the logit.
    From the jacket temperature to the jacket duty, it is the bounded heat controller of a stirred reactor.
    """

    measurement: SignalInput = SignalInput(None, "the variable controlled, or any error", default=None)
    setpoint: Parameter = Parameter(None, "its wanted value", default=0.0, input=True, like="measurement")
    gain: Parameter = Parameter(
        None, "per unit of output, unit of error and second", above=0, like="1/output/measurement/t"
    )
    low: Parameter = Parameter(None, "lower bound of the integrator", like="output")
    high: Parameter = Parameter(None, "upper bound of the integrator", like="output")
    initial: Parameter = Parameter(None, "the integrator at the start; by default midway", default=None, like="output")
    period: Parameter = Parameter("s", "time between samples; continuous if left out", default=None, above=0)
    stuck = FaultMode("1 freezes the output where it is", unit="", at_least=0, at_most=1)
    output = Variable(None, "the command", logged=True)
    error = Variable(None, "what is integrated")
    integrator = Variable(None, "the bounded integral")
    logit = Variable("", "the state")
    share = Variable("", "where the integrator stands, from 0 at low to 1 at high")

    _ERROR: ClassVar[str] = "measurement - setpoint"
    _manual = False

    def __post_init__(self) -> None:
        if self.given("period"):
            self.declare("output", Variable(None, "the command", discrete=True, logged=True))
            self.declare("logit", Variable("", "the state", discrete=True))

    def build(self) -> None:
        sampled = self.given("period")
        self._check_bounds()
        self.equation(f"error = {self._ERROR}")
        if self._manual:
            return
        # tanh, unlike exp, does not overflow, and the two products make each bound exact.
        self.equation("share = (1 + tanh(logit/2))/2")
        self.equation("integrator = low*(1 - share) + high*share")
        if self.given("initial"):
            # The floors keep a wrong start finite, so that the check of the bounds can name it.
            self.start("logit", self.formula("log(max(initial - low, 1e-300)) - log(max(high - initial, 1e-300))"))
        output, rate = f"output = {sticking(self, self._command())}", "-gain*(high - low)*error"
        if sampled:
            self.every(self.period, output, f"logit = logit + period*({rate})")
        else:
            self.equation(output)
            self.equation(f"der(logit) = {rate}")

    @contextmanager
    def _in_manual(self, output: float) -> Iterator[None]:
        """A model that is compiled meanwhile has this loop open, with the output as an input."""
        standing = self._extra
        self._extra = standing | {"output": Parameter(None, "the command", default=output, input=True)}
        self._manual = True
        try:
            yield
        finally:
            self._extra, self._manual = standing, False

    def _command(self) -> str:
        return "integrator"

    def _slopes(self, value: Callable[[str], float]) -> Slopes:
        """The law where the measurement is at the set point. `value` gives the parameters and signals there."""
        return Slopes(1.0, 0.0)

    def _check_bounds(self) -> None:
        check_order(self, "low < high")
        if not self.given("initial") or any(map(self.driven, ("low", "initial", "high"))):
            return
        low, initial, high = (self._values[name] for name in ("low", "initial", "high"))
        if not low < initial < high:
            raise ModelError(
                f"'{self._label}' must start strictly between {low:g} and {high:g}, not at {initial:g}. "
                "On a bound it would never move."
            )
        self.require("low < initial and initial < high", "it must start strictly between low and high.")


class _TemperatureController(BoundedIntegrator):
    """A bounded integrator with a proportional term, which can take the output past the bounds."""

    measurement: SignalInput = SignalInput("K", "the temperature of the reactor", default=None)
    setpoint: Parameter = Parameter("K", "its wanted value", input=True, above=0)
    clip: bool = False

    _DEMAND: ClassVar[str]

    def _command(self) -> str:
        return f"min(max({self._DEMAND}, low), high)" if self.clip else self._DEMAND


class FeedTemperatureController(_TemperatureController):
    """Holds the temperature of a reactor by that of its feed (Antonelli and Astolfi, 2003).

        error = measurement - setpoint, which a `BoundedIntegrator` takes
        output = integrator - proportional*error

    Only the integrator is bounded. With `clip` the output is kept within the same bounds, and the integrator is left
    as it is. Beside a `BoundedIntegrator` on the jacket it can hold a steady state that is unstable in open loop.
    """

    proportional: Parameter = Parameter("", "K of feed per K of error", at_least=0)

    _DEMAND = "integrator - proportional*error"

    def _slopes(self, value: Callable[[str], float]) -> Slopes:
        return Slopes(1.0, value("proportional"))


class DilutionController(_TemperatureController):
    """Holds the temperature of a reactor by its dilution rate, or its feed flow (Antonelli and Astolfi, 2003).

        error = (feed_temperature - setpoint)*(measurement - setpoint), which a `BoundedIntegrator` takes
        output = integrator + proportional*sat((measurement - setpoint)/band)*sat((measurement - feed_temperature)/band)

    sat clips to between -1 and 1. With `clip` the output is kept within the bounds of the integrator. The law works
    only where more flow moves the steady temperature towards that of the feed, which `design_bounded` checks.
    """

    feed_temperature: SignalInput = SignalInput("K", "the temperature of the feed", default=None)
    gain: Parameter = Parameter(None, "per unit of output, K² and second", above=0, like="1/output/band/band/t")
    proportional: Parameter = Parameter(None, "the most that the proportional term adds", at_least=0, like="output")
    band: Parameter = Parameter("K", "where that term saturates", default=5.0, above=0, difference=True)

    _ERROR = "(feed_temperature - setpoint)*(measurement - setpoint)"
    _DEMAND = (
        "integrator + proportional*min(max((measurement - setpoint)/band, -1), 1)"
        "*min(max((measurement - feed_temperature)/band, -1), 1)"
    )

    def _slopes(self, value: Callable[[str], float]) -> Slopes:
        warmer, band = value("feed_temperature") - value("measurement"), value("band")
        return Slopes(warmer, value("proportional") * min(max(warmer / band, -1), 1) / band)
