"""Controllers of one input that invert a model: for a pH, or any output that rises or falls with a dose."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from bondgraph import FaultMode, Model, ModelError, Parameter, SignalInput, System, Variable
from bondgraph._graph.structure import Kind
from bondgraph._language.signals import Reference, Value
from bondgraph.controllers._affine_model import AffineModel
from bondgraph.controllers._internal_model import InternalModel
from bondgraph.controllers._keywords import Designed, Keywords, Signals
from bondgraph.controllers._nominal import Level, Nominal
from bondgraph.controllers._standard_form import standard_form

_ROUNDING = 1e-9


class InvertingController(Designed):
    """Runs `model` beside the plant on its own output, and derives its law from the equations of that model."""

    model: Model | System
    manipulated: Any
    controlled: Any
    inputs: Signals = None
    parameters: Mapping[Any, Value] | None = None
    initial: Mapping[Any, Value] | None = None
    setpoint: Parameter = Parameter(None, "wanted value of the controlled variable", input=True)
    low: Parameter = Parameter(None, "least output", default=None)
    high: Parameter = Parameter(None, "greatest output", default=None)
    period: Parameter = Parameter("s", "time between samples; continuous if left out", default=None, above=0)
    stuck = FaultMode("1 freezes the output where it is", unit="", at_least=0, at_most=1)
    output = Variable(None, "the command", logged=True)
    demand = Variable(None, "the command before its limits")
    error = Variable(None, "what the feedback acts on")

    def _design(self) -> None:
        model = InternalModel(self.model, type(self).__name__, self.parameters, self.initial)
        keywords = Keywords(self, model)
        manipulated = keywords.manipulated()
        controlled = keywords.names("controlled", self.controlled, (Kind.UNKNOWN,), "computed variable")
        if len(manipulated) != 1 or len(controlled) != 1:
            raise ModelError(f"{model.owner} takes one manipulated input and one controlled variable.")
        (self._manipulated,), (self._controlled,) = manipulated, controlled
        inputs = keywords.inputs([])
        if model.variable(self._manipulated) in map(model.variable, inputs):
            raise ModelError(f"{model.owner} sets '{self._manipulated}', so it cannot also read it among its inputs.")
        self._affine = AffineModel(model, self._manipulated, self._controlled, list(inputs))
        self._scales = {name: model.scale(name) for name in (self._controlled, *inputs)}
        self._inputs = list(inputs)
        keywords.read("inputs", inputs)
        unit = model.unit(self._manipulated)
        self.declare("setpoint", Parameter(model.si_unit(self._controlled), "its wanted value", input=True))
        self.declare("output", Variable(unit, "the command", discrete=self.given("period"), logged=True))
        for name, end in zip(("low", "high"), model.bounds(self._manipulated)):
            self.declare(name, Parameter(unit, self._declared[name].description, default=None))
            if math.isfinite(end) and not self.given(name):
                self._assign(name, end)

    def _in_unit_of(self, name: str, signal: Value) -> Value:
        factor, offset = self._scales[name][:2]
        return signal if (factor, offset) == (1, 0) else (signal - offset) / factor

    def _run_model(self, until: Value = None) -> Nominal:
        signals = [self._in_unit_of(name, Reference(self, f"inputs.{name}")) for name in self._inputs]
        return Nominal(self, self._affine, signals, until)

    def _level(self, nominal: Nominal, name: str) -> Level:
        """That of the "setpoint" or of the "measurement"."""
        return Level(nominal, f"at_{name}", self._in_unit_of(self._controlled, self[name]))


class Feedforward(InvertingController):
    """The input that would hold `controlled` at its set point in `model`. It serves as the `bias` of a PID.

    The model is continuous, without the lags and delays of pump and probe, and its rates are linear in `manipulated`.
    It runs beside the plant on this controller's output. `inputs` are others that it reads from the plant.

    A set point is out of reach if holding it takes an input beyond `low` and `high`, or if from the start no input
    within them leads towards it. That stops a run; without `strict`, it only gives a warning.
    """

    strict: bool = True
    holding = Variable(None, "the input that holds the set point in its model")

    def build(self) -> None:
        self._aim(self._run_model())
        self.equation("error = 0")
        standard_form(self, gain=0.0, bias=self.holding)

    def _aim(self, nominal: Nominal) -> Level:
        target = self._level(nominal, "setpoint")
        self.equation("holding = u", u=target.holding())
        capacity = target.capacity()
        ends = {name: sign for name, sign in (("low", -1), ("high", 1)) if self.given(name)}
        margin = f"{_ROUNDING}*({' + '.join(f'abs({name})' for name in ends)})"
        for name, sign in ends.items():
            excess, side = f"{sign}*(holding - {name})", "below its least" if sign < 0 else "above its greatest"
            stranded = self.declare(
                f"stranded_{name}", Variable("", "1 if nothing led to the set point", discrete=True)
            )
            away = f"{excess} >= -{margin} and {sign}*dose > 1e-6*abs(capacity)"
            self.start(stranded, self.formula(away, dose=target.dose, capacity=capacity))
            condition = f"{excess} > {margin} or stranded_{name} > 0"
            message = f"its set point is out of reach: it takes a '{self._manipulated}' {side} output."
            if self.strict:
                self.require(f"not ({condition})", f"{message} To run on regardless, give it strict=False.")
            else:
                self.expect(f"not ({condition})", message)
        return target


class _Proportioning(Feedforward):
    """output = feedforward * holding + (dose error + its integral/integral_time)/time_constant."""

    measurement: SignalInput = SignalInput(None, "the variable controlled", default=None)
    time_constant: Parameter = Parameter("s", "within which an error is made good", above=0)
    integral_time: Parameter = Parameter("s", "no integral action if left out", default=None, above=0)
    feedforward: Parameter = Parameter("", "share of the holding input that is fed forward", default=1.0, at_least=0)

    def _apply(self, holding: Value, capacity: Value = 1.0) -> None:
        standard_form(
            self,
            gain=capacity / self.time_constant,
            bias=self.feedforward * holding,
            integral_time=self.integral_time if self.given("integral_time") else None,
        )


class InvariantController(_Proportioning):
    """A PI on the dose that is missing, as its model reads that from the measurement (Barraud, 2006).

    With H(y) the dose, the integral of the input, at which the model would have the value y:

        error = H(setpoint) - H(measurement)
        output = feedforward * holding + (error + integral of error/integral_time)/time_constant

    The loop is then an integrator of unit gain at every pH and every volume, so one tuning serves all set points.
    The other keywords are those of `Feedforward`; limits and sampling are those of the PID in standard form.
    """

    def build(self) -> None:
        nominal = self._run_model()
        wanted, present = self._aim(nominal), self._level(nominal, "measurement")
        self.equation("error = wanted - present", wanted=wanted.dose, present=present.dose)
        self._apply(self.holding)


class DoseController(_Proportioning):
    """The law of the `InvariantController` with error = H(setpoint) - measurement, which is the dose delivered so far.

    It suits a weighed reagent. It never reads the controlled variable, so an error of its model stays.
    """

    measurement: SignalInput = SignalInput(None, "the integral of the input delivered since the start", default=None)
    commanded = Variable(None, "the integral of the output")

    def build(self) -> None:
        wanted = self._aim(self._run_model())
        self.equation("der(commanded) = output")
        self.equation("error = commanded + missing - measurement", missing=wanted.dose)
        self._apply(self.holding)


class LinearizingController(_Proportioning):
    """Input-output linearisation of a model, which may be implicit, with one store between input and output.

    The model gives capacity(y) * der(y) = input - holding(y). With error = setpoint - measurement:

        output = feedforward * holding(setpoint) + capacity(y) * (error + its integral/integral_time)/time_constant

    With `exact`, holding(y) takes the place of holding(setpoint), and an error decays as exp(-t/time_constant). The
    law rests on the slopes of the model, so it suffers more from a poor fit than the `InvariantController` does.
    """

    exact: bool = False
    capacity = Variable(None, "dose per unit of the controlled variable, at the measurement")

    def build(self) -> None:
        nominal = self._run_model()
        self._aim(nominal)
        present = self._level(nominal, "measurement")
        self.equation("capacity = slope/unit", slope=present.capacity(), unit=self._scales[self._controlled].factor)
        self.equation("error = setpoint - measurement")
        self._apply(present.holding() if self.exact else self.holding, self.capacity)


class ScheduledPID(InvertingController):
    """A PID in standard form, tuned afresh from its model linearised at the measurement and at the present time.

    With that `process_gain` K, that `process_time` T and the `dead_time` L, Tavakoli and Tavakoli (2003) give

        proportional = 1/(K * (L/T + 0.2)),    integral_time = (0.3 L/T + 1.2)/(1/T + 0.08/L),    derivative_time = T/90

    The model is that of `Feedforward`, and stops at the time `until`. A run stops if T is not above 0.
    """

    measurement: SignalInput = SignalInput(None, "the variable controlled", default=None)
    dead_time: Parameter = Parameter("s", "delay of the plant, which its model lacks", above=0)
    filter_time: Parameter = Parameter("s", "lag of the derivative", default=None, at_least=0)
    bias: Parameter = Parameter(None, "output at no error", default=0.0)
    until: Parameter = Parameter("s", "when its model stops changing; never, if left out", default=None, at_least=0)
    process_gain = Variable(None, "steady change of the controlled variable per unit of input")
    process_time = Variable("s", "time constant of the linearised model")
    proportional = Variable(None, "output per unit of error")
    integral_time = Variable("s", "time within which the integral repeats the proportional term")
    derivative_time = Variable("s", "time by which the derivative looks ahead")

    def build(self) -> None:
        nominal = self._run_model(self.until if self.given("until") else None)
        capacity, stiffness = self._level(nominal, "measurement").linearised()
        message = f"its model does not settle at the present '{self._controlled}', so it has no time constant."
        self.require("capacity*stiffness > 0", message, capacity=capacity, stiffness=stiffness)
        self.equation("process_gain = unit/stiffness", stiffness=stiffness, unit=self._scales[self._controlled].factor)
        self.equation("process_time = capacity/stiffness", capacity=capacity, stiffness=stiffness)
        self.equation("proportional = 1/(process_gain*(dead_time/process_time + 0.2))")
        self.equation("integral_time = (0.3*dead_time/process_time + 1.2)/(1/process_time + 0.08/dead_time)")
        self.equation("derivative_time = process_time/90")
        self.equation("error = setpoint - measurement")
        times = {"integral_time": self.integral_time, "derivative_time": self.derivative_time}
        standard_form(self, gain=self.proportional, bias=self.bias, **times)
