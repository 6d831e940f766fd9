"""Controllers of the mass that a dosing line delivers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from bondgraph import FaultMode, ModelError, Parameter, SignalInput, Variable
from bondgraph._language.signals import Value
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.parser import parse_expression, symbol
from bondgraph.controllers._keywords import Designed
from bondgraph.controllers._pump_data import PumpData
from bondgraph.controllers._stability import Stability
from bondgraph.controllers._standard_form import standard_form
from bondgraph.controllers._sticking import sticking
from bondgraph.library._dosing import DosingLine
from bondgraph.library._formulas import named_in

# Each in terms of those before it. The last is the command that has caught up with the ramp once the pump has settled.
_START_UP = {
    "pulse_bound": "(gain*(high - zero)*time_constant + flow*delay)/(gain*(high - zero) - flow)",
    "pulse_time": "period*max(3, -floor(-pulse_bound/period))",
    "closing_time": "max(pulse_time + margin + delay, steps*resolution/flow)",
    "pulse": "zero + flow*(pulse_time + delay + time_constant*(1 - exp((pulse_time - closing_time)/time_constant)))"
    "/(gain*(pulse_time + time_constant*(exp(-closing_time/time_constant)"
    " - exp((pulse_time - closing_time)/time_constant))))",
}


class StartUp(NamedTuple):
    """The command `pulse` lasts `pulse_time`, and the loop closes at `closing_time`.

    At full flow the pump would catch up in `least_time`, which is at most `pulse_bound`.
    """

    least_time: float
    pulse_bound: float
    pulse_time: float
    closing_time: float
    pulse: float


class _OnBalance(Designed):
    """Holds the data of a line, and gains a0, a1 and so on, which are parameters of those names."""

    line: DosingLine
    gains: Sequence[Value]
    measurement: SignalInput = SignalInput("kg", "mass delivered; by default the line's balance", default=None)
    period: Parameter = Parameter("s", "time between samples", above=0)
    stuck = FaultMode("1 freezes the output where it is", unit="", at_least=0, at_most=1)
    output = Variable(None, "the command", discrete=True, logged=True)
    error = Variable("kg", "mass that is missing")

    def _design(self) -> None:
        self._pump = PumpData.of(self.line, type(self).__name__)
        if not self._pump.time_constant:
            raise ModelError(f"{type(self).__name__} needs a line with a time_constant, by which its gains are scaled.")
        self.declare("measurement", SignalInput("kg", "mass delivered", default=self.line.balance))

    def _take_gains(self, keyword: str, prefix: str, count: int, *, above: float | None = None) -> None:
        gains = getattr(self, keyword)
        if isinstance(gains, str) or not hasattr(gains, "__len__") or len(gains) != count:
            names = ", ".join(f"a{k}" for k in range(count))
            raise ModelError(f"The {keyword} of {type(self).__name__} are ({names}), not {gains!r:.60}.")
        for k, gain in enumerate(gains):
            self.declare(f"{prefix}a{k}", Parameter(f"1/s**{3 - k}", "a gain", above=above, at_least=0))
            self._assign(f"{prefix}a{k}", gain)

    def _number(self, name: str) -> float:
        declared = self._declaration(name)
        assert declared is not None
        return declared.checked(self._values.get(name, declared.default), f"The {name} of {type(self).__name__}")


class MassController(_OnBalance):
    """Makes a `DosingLine` deliver the mass flow * t from time 0, for a constant `flow` (Barraud, 2006).

    1. In open loop, a pulse makes up for the delay; `start_up` describes it. The loop closes once the pump has had
       `margin` to settle and the balance has moved by `steps`.
    2. With error = flow * t - measurement, mean = measurement/t and the `gains` (a0, a1, a2):

           output = zero + (mean + time_constant * (a0 * integral of error + a1 * error + a2 * (flow - mean)))/gain

    3. From the time `soften_after` the gains decay to `soft_gains`, which keep the rounding of the balance out of the
       flow.

    It keeps the numbers that the line was made with, so a run that changes those gives a wrong model.
    """

    flow: Parameter = Parameter("kg/s", "mass flow wanted", above=0)
    soft_gains: Sequence[Value] | None = None
    soften_after: Parameter = Parameter("s", "when the gains start to soften", default=100.0, at_least=0)
    softening_time: Parameter = Parameter("s", "time constant of that", default=20.0, above=0)
    margin: Parameter = Parameter("s", "by default 5 time constants of the pump", default=None, at_least=0)
    steps: Parameter = Parameter("", "steps of the balance before the loop closes", default=2.0, at_least=0)
    accumulated = Variable("kg s", "the integral of the error", discrete=True)
    pulse_bound = Variable("s", "a bound on the least time to catch up")
    pulse_time = Variable("s", "length of the pulse")
    closing_time = Variable("s", "when the loop closes")
    pulse = Variable(None, "command of the pulse")

    def _design(self) -> None:
        super()._design()
        self._take_gains("gains", "", 3)
        if self.soft_gains is not None:
            self._take_gains("soft_gains", "soft_", 3)
        if not self.given("margin"):
            self.margin = 5 * self._pump.time_constant
        self._check_flow()

    def _check_flow(self) -> None:
        if self.driven("flow"):
            raise ModelError(f"'{self._label}' keeps a constant flow. For one that varies, use a MassTracker.")
        if not self._pump.least_flow <= (flow := self._number("flow")) < self._pump.greatest_flow:
            raise ModelError(f"'{self._label}' is given a flow of {flow:.4g} kg/s, {self._pump.reach}.")

    @property
    def start_up(self) -> StartUp:
        from scipy.optimize import brentq

        pump = self._pump
        values = pump._asdict() | {name: self._number(name) for name in ("flow", "period", "margin", "steps")}
        for name, text in _START_UP.items():
            values[name] = float(
                evaluator(parse_expression(text), list(map(symbol, values)))([*values.values()], NUMPY)
            )

        def lead(time: float) -> float:
            """How far the pump at full flow is ahead of the ramp, per unit of time since it started."""
            lost = pump.time_constant * math.expm1(-time / pump.time_constant)
            return pump.greatest_flow * (1 + lost / time) - values["flow"] * (1 + pump.delay / time)

        least = brentq(lead, 1e-12 * values["pulse_bound"], 2 * values["pulse_bound"], xtol=1e-14)
        return StartUp(least, *(values[name] for name in _START_UP))

    def check_stability(self) -> Stability:
        """Whether the error dies away under the final gains, rounding aside.

        The terms in 1/t vanish, so without the delay it is enough that a0 > 0 and a1/time_constant > a0. With the
        delay and the sampling, the figure `radius` of the poles must be below 1.
        """
        a0, a1 = (self._number(("" if self.soft_gains is None else "soft_") + name) for name in ("a0", "a1"))
        most, radius = a1 / self._pump.time_constant, _radius(self._pump, self._number("period"), a0, a1)
        conditions = {"a0 > 0": a0 > 0, "a1/time_constant > a0": most > a0, "stable with the delay": radius < 1}
        return Stability(conditions, {"greatest_a0": most, "radius": radius})

    def build(self) -> None:
        self._check_flow()
        pump = self._pump
        self.require(f"{pump.least_flow} <= flow < {pump.greatest_flow}", f"its flow is {pump.reach}.")
        for law in (f"{name} = {text}" for name, text in _START_UP.items()):
            self.equation(law, **named_in([law], pump._asdict()))
        self.equation("error = flow*t - measurement")
        hard = "exp(-max(t - soften_after, 0)/softening_time)"
        a0, a1, a2 = (
            f"a{k}" if self.soft_gains is None else f"(soft_a{k} + (a{k} - soft_a{k})*{hard})" for k in range(3)
        )
        mean = "measurement/max(t, period)"
        feedback = f"{a0}*(accumulated + period*error) + {a1}*error + {a2}*(flow - {mean})"
        closed = f"zero + ({mean} + time_constant*({feedback}))/gain"
        opened = "where(t < pulse_time - period/2, pulse, zero + flow/gain)"
        command = f"clip(where(t < closing_time - 1e-6*period, {opened}, {closed}), low, high)"
        updates = [f"output = {sticking(self, command)}", "accumulated = accumulated + period*error"]
        self.every(self.period, *updates, **named_in(updates, pump._asdict()))


class MassTracker(_OnBalance):
    """Makes a `DosingLine` deliver the integral of a `flow` that varies: the inner loop of a cascade.

    With error = that integral - measurement, and the `gains` (a0, a1):

        output = zero + (flow + time_constant * (a0 * integral of error + a1 * error))/gain
    """

    flow: Parameter = Parameter("kg/s", "mass flow wanted", default=0.0, input=True)
    wanted = Variable("kg", "the integral of that flow")
    demand = Variable(None, "the command before its limits")

    def _design(self) -> None:
        super()._design()
        self._take_gains("gains", "", 2, above=0)
        for name in ("low", "high"):
            self.declare(name, Parameter(None, "limit of the command"))
            self._assign(name, getattr(self._pump, name))

    def build(self) -> None:
        pump = self._pump
        self.require(f"abs(2*flow/{pump.greatest_flow} - 1) <= 1 + 1e-9", f"its flow is {pump.reach}.")
        self.equation("der(wanted) = flow")
        self.equation("error = wanted - measurement")
        standard_form(
            self,
            gain=self["a1"] * (pump.time_constant / pump.gain),
            bias=pump.zero + self.flow / pump.gain,
            integral_time=self["a1"] / self["a0"],
        )


def _radius(pump: PumpData, period: float, a0: float, a1: float) -> float:
    """That of the sampled loop, whose states are the mass, the flow, the summed error and the flows still to come."""
    whole, late = divmod(pump.delay, period)
    count, rate = int(whole) + 1, 1 / pump.time_constant
    early_part, late_part = (
        expm(np.array([[0, 1, 0], [0, -rate, rate], [0, 0, 0]]) * each) for each in (late, period - late)
    )
    states = np.eye(3 + count)
    summed = states[2] - period * states[0]
    commands = np.vstack((pump.time_constant * (a0 * summed - a1 * states[0]), states[3:]))
    midway = early_part[:2] @ np.vstack((states[:2], commands[count]))
    after = late_part[:2] @ np.vstack((midway, commands[count - 1]))
    return float(np.abs(np.linalg.eigvals(np.vstack((after, summed, commands[:count])))).max())
