"""Signal blocks without events of their own. Each has an `output`, and all but `Sum` have one `input`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import sympy

from bondgraph import Component, ModelError, Parameter, SignalInput, Variable, t
from bondgraph._errors import listing
from bondgraph._language.signals import Value
from bondgraph._symbolic.functions import interpolate, spline
from bondgraph._units import number, scale_of, split_quantity


class Block(Component):
    """A block with one input and one output."""

    input: SignalInput = SignalInput(None, "the signal taken", default=None)
    output = Variable(None, "the signal given")


class Gain(Block):
    """output = gain * input."""

    gain: Parameter = Parameter(None, "factor")

    def build(self) -> None:
        self.equation("output = gain*input")


class Sum(Component):
    """output = the sum of `terms`, each times its weight. The weights are 1 unless given."""

    terms: Sequence[Value]
    weights: Sequence[Value] | None = None
    output = Variable(None, "the sum")

    def build(self) -> None:
        if not isinstance(self.terms, Sequence) or not self.terms:
            raise ModelError(f"'{self._label}' needs a list of terms.")
        weights = [1] * len(self.terms) if self.weights is None else list(self.weights)
        if len(weights) != len(self.terms):
            raise ModelError(f"'{self._label}' has {len(self.terms)} terms but {len(weights)} weights.")
        bindings = {f"x{k}": term for k, term in enumerate(self.terms)} | {
            f"w{k}": each for k, each in enumerate(weights)
        }
        self.equation("output = " + " + ".join(f"w{k}*x{k}" for k in range(len(weights))), **bindings)


class Limit(Block):
    """The input, kept between `low` and `high`. Either may be left out."""

    low: Parameter = Parameter(None, "least output", default=None, like="input")
    high: Parameter = Parameter(None, "greatest output", default=None, like="input")

    def build(self) -> None:
        self.equation(f"output = {limited(self, 'input')}")


def limited(component: Component, value: str) -> str:
    """The text of `value` kept within those of the component's parameters `low` and `high` that were given."""
    if component.given("low") and component.given("high"):
        check_order(component, "low <= high")
    value = f"max({value}, low)" if component.given("low") else value
    return f"min({value}, high)" if component.given("high") else value


def check_order(component: Component, condition: str) -> None:
    """Refuse `low` and `high` in the wrong order: now if they are numbers, and in a run if they change."""
    low, high = component._values.get("low"), component._values.get("high")
    message = f"it needs {condition}."
    if isinstance(low, float) and isinstance(high, float) and (low > high or (low == high and "=" not in condition)):
        raise ModelError(f"'{component._label}' has low = {low:g} and high = {high:g}, but {message}")
    component.require(condition, message)


class Lag(Block):
    """A first-order lag: time_constant * der(output) = input - output."""

    time_constant: Parameter = Parameter("s", "time constant", above=0)
    initial: Parameter = Parameter(None, "output at the start; by default the input then", default=None, like="input")

    def build(self) -> None:
        self.equation("der(output) = (input - output)/time_constant")
        self.start("output", self.initial if self.given("initial") else self.input)


class Delay(Block):
    """output(t) = input(t - time). Jumps arrive as jumps."""

    time: Parameter = Parameter("s", "length of the delay", above=0)
    initial: Parameter = Parameter(
        None, "input before the start; by default its value then", default=None, like="input"
    )

    def build(self) -> None:
        self.retard(self.output, self.input, by=self.time, initial=self.initial if self.given("initial") else None)


class TransportDelay(Block):
    """Plug flow: the output is the input of the time since which `volume` has passed.

    While the flow is zero the output holds. A negative flow is an error.
    Any pair of units will do, such as m3 and m3/s, or kg and kg/s.
    """

    volume: Parameter = Parameter(None, "contents of the line", above=0)
    flow: Parameter = Parameter(None, "flow through the line", input=True, at_least=0)
    initial: Parameter = Parameter(None, "contents at the start; by default the input then", default=None, like="input")
    initial_flow: Parameter = Parameter(
        None, "flow before the start; by default that then", default=None, above=0, like="flow"
    )
    delay = Variable("s", "how long ago what is leaving entered")
    entered = Variable("s", "when what is leaving entered")
    throughput = Variable(None, "all that has passed since the start")

    def build(self) -> None:
        if unit := self._quantities.get("volume"):
            self.declare("flow", Parameter(f"({scale_of(unit).si})/s", "flow through the line", input=True, at_least=0))
            if "flow" in self._quantities:
                number(f"1 {self._quantities['flow']}", f"({unit})/s", f"'{self._label}.flow'")
        self.equation("der(throughput) = flow")
        self.require("flow >= -1e-12*volume", "the flow is negative, and a transport delay takes forward flow only.")
        initial = self.initial if self.given("initial") else None
        self.retard(self.output, self.input, by=self.volume, clock=self.throughput, initial=initial)
        trace_age(
            self, self.throughput, self.volume, self.flow, self.initial_flow if self.given("initial_flow") else None
        )


def trace_age(line: Component, clock: Value, length: Value, pace: Value, earlier_pace: Value) -> None:
    """State a line's variables `entered` and `delay`. Its clock ran at `earlier_pace`, if given, until the start."""
    # This is 1/pace, or 0 at rest, without a jump for the simulator to watch.
    slope = line.formula("pace/(pace**2 + 1e-200)", pace=pace)
    past = [] if earlier_pace is None else [(length, -length / earlier_pace, 0.0)]
    line.retard(line["entered"], t, by=length, clock=clock, initial=0, slope=slope, layers=past)
    line.equation("delay = t - entered")


class Table(Block):
    """A look-up table: straight lines through the points (x, y), held level beyond the ends.

    For a schedule, give it `input=bondgraph.t`. With `smooth` the lines are cubics that have no corners and never
    overshoot (Fritsch and Butland, 1984), so the solver need not stop at each point.
    """

    x: Sequence[Value]
    y: Sequence[Value]
    smooth: bool = False

    def build(self) -> None:
        try:
            x, y = ([number(each, None, f"An entry of '{self._label}'") for each in side] for side in (self.x, self.y))
        except TypeError:
            raise ModelError(f"'{self._label}' needs lists of numbers as its x and y.") from None
        for side in (self.x, self.y):
            units = {unit for each in side if (unit := split_quantity(each)[1]) is not None}
            if len({scale_of(unit).dimension for unit in units}) > 1:
                raise ModelError(f"'{self._label}' mixes the units {listing(sorted(units))} in one list.")
        if len(x) != len(y) or len(x) < 2:
            raise ModelError(f"'{self._label}' needs as many x as y, two or more, but has {len(x)} and {len(y)}.")
        if any(second <= first for first, second in pairwise(x)):
            raise ModelError(f"The x of '{self._label}' must rise from each entry to the next.")
        if self.smooth:
            from scipy.interpolate import PchipInterpolator

            slopes = PchipInterpolator(x, y)(x, 1)
            curve = spline(sympy.Symbol("input"), 0, *(sympy.Float(each) for row in zip(x, y, slopes) for each in row))
        else:
            curve = interpolate(sympy.Symbol("input"), *(sympy.Float(each) for row in zip(x, y) for each in row))
        self.equation(sympy.Eq(sympy.Symbol("output"), curve, evaluate=False))
