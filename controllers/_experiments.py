"""Step and relay tests on a simulated plant."""

from __future__ import annotations

import math

import numpy as np

from bondgraph import Fault, Model, ModelError, OperatingPoint, Result, SolverError, System
from bondgraph._analysis.forms import Form
from bondgraph._equations.reduction import sort_equations
from bondgraph._errors import spelt_right, warn
from bondgraph._graph.structure import Equation, Kind, Quantity, Rule
from bondgraph._language.signals import Value
from bondgraph._language.statements import Role
from bondgraph._numeric.calls import Array
from bondgraph._simulation.result import Request
from bondgraph._simulation.run import RELATIVE_TOLERANCE, simulate
from bondgraph._simulation.scenario import Change, Scenario, checked
from bondgraph._symbolic.law import RESULT, read_formula
from bondgraph._units import number
from bondgraph.controllers._dead_time import UltimatePoint
from bondgraph.controllers._internal_model import compiled
from bondgraph.controllers._step_fit import Record, StepFit, check_method, identify

_SAMPLES = 2000
_FEWEST_SWITCHES, _MOST_SWITCHES = 5, 25
_RELAY = "the relay of the test"


class _Bench:
    """A plant at a point, with one input to move and one output to read."""

    def __init__(self, model: Model | System, test: str, input: str, output: str, duration: Value, at: object) -> None:
        self.system = system = compiled(model, test)
        self.structure = structure = system._structure
        self.names = structure.spelt(input), structure.spelt(output)
        self.input, self.output = structure.find(input, "input", (Kind.INPUT,)), structure.find(output)
        self.duration = number(duration, "s", "The duration")
        if self.duration <= 0:
            raise ModelError(f"The duration must be above 0 s, not {self.duration:g}.")
        self.point = system.steady_state() if at is None else system._operating_point(at)  # type: ignore[arg-type]
        self.command, self.start = self.point[self.names[0]], self.point[self.names[1]]

    def change(self, variable: int, value: Value, what: str) -> float:
        return number(value, self.structure.quantities[variable].unit, what, difference=True)

    def moved(self, size: float) -> float:
        return checked(self.structure, self.input, self.command + size, self.names[0], " in this test")

    def scenario(self) -> Scenario:
        system, point = self.system, self.point
        values = {name: point[name] for name in (*system.inputs, *system.parameters)}
        faults = [Fault(name, size=point[name]) for name in system.fault_modes if point[name]]
        return Scenario(system._schedule, None, values, point, faults)

    def step(self, size: float, samples: int = _SAMPLES) -> tuple[Array, Array]:
        """The times and the output, from one sample before the step."""
        scenario, times = self.scenario(), np.linspace(0, self.duration * (1 + 1 / samples), samples + 2)
        scenario.changes.append(Change(times[1], self.input, self.moved(size)))
        run = _run(self.system._form, scenario, times)
        return run.time - times[1], run[self.names[1]]


def _run(form: Form, scenario: Scenario, times: Array) -> Result:
    return simulate(form.engine(), Request(times, scenario, RELATIVE_TOLERANCE, None, None))


@spelt_right
def step_test(
    model: Model | System,
    *,
    input: str,
    output: str,
    size: Value,
    duration: Value,
    at: OperatingPoint | None = None,
    method: str = "least_squares",
) -> StepFit:
    """The `FOPDT` from a step of an input by `size`, at a point: by default, the steady state.

    The `method` is "least_squares", or "tangent" for the tangent at the steepest point.
    """
    check_method(method)
    bench = _Bench(model, "step_test", input, output, duration, at)
    if not (step := bench.change(bench.input, size, "The size of the step")):
        raise ModelError("The size of the step cannot be 0.")
    times, values = bench.step(step, _SAMPLES * (8 if method == "tangent" else 1))
    record = Record(bench.names, times, bench.command + step * (times >= 0), values, bench.command)
    return identify(record, method, ModelError, float(values[0]))


@spelt_right
def relay_test(
    model: Model | System,
    *,
    input: str,
    output: str,
    amplitude: Value,
    duration: Value,
    at: OperatingPoint | None = None,
    hysteresis: Value = 0,
) -> UltimatePoint:
    """An estimate of the ultimate point, from the oscillation under a relay (Åström and Hägglund, 1984).

    The input is moved by `amplitude` either way, each time the output passes its value at the point by `hysteresis`.
    The gain is 4*amplitude/(pi*a), where a is the amplitude of the output in the last cycle. The test ends after
    `duration` or 12 cycles.
    """
    bench = _Bench(model, "relay_test", input, output, duration, at)
    size = bench.change(bench.input, amplitude, "The amplitude")
    band = bench.change(bench.output, hysteresis, "The hysteresis")
    if size <= 0 or band < 0:
        raise ModelError(
            f"A relay needs an amplitude above 0 and a hysteresis of at least 0, not {size:g} and {band:g}."
        )
    bench.moved(-size)
    sign, noise = _direction(bench, size)
    form, scenario = _under_relay(bench, sign * size * max(band, noise)), bench.scenario()
    del scenario.values[bench.input]
    scenario.initial[bench.input] = bench.moved(size)

    events = _run(form, scenario, np.array([bench.duration])).events
    switches = np.unique([event.time for event in events if event.name == _RELAY])
    if len(switches) < _FEWEST_SWITCHES:
        raise ModelError(
            f"The relay switched {len(switches)} times in {bench.duration:g} s, and a test takes {_FEWEST_SWITCHES}. "
            "Give a longer duration, or less hysteresis."
        )
    earlier, period = np.diff(switches[-5::2]).tolist()
    swing = (
        float(np.ptp(_run(form, scenario, np.linspace(switches[-3], switches[-1], 2 * _SAMPLES))[bench.names[1]])) / 2
    )
    if band <= noise and swing < 100 * noise:
        raise ModelError(
            f"The oscillation of '{bench.names[1]}' dies away under the relay. Its lag never reaches half a turn, so "
            "it has no ultimate point."
        )
    if abs(period - earlier) > 0.02 * period:
        warn(f"The relay's cycle has not settled: its last two periods are {earlier:.4g} s and {period:.4g} s.")
    return UltimatePoint(sign * 4 * size / (math.pi * swing), period)


def _under_relay(bench: _Bench, threshold: float) -> Form:
    """The input turns about its usual value each time the two deviations, multiplied, reach the `threshold`."""
    structure, command = bench.system._flat.structure.copy(), bench.input
    structure.quantities[command] = structure.quantities[command]._replace(kind=Kind.DISCRETE)
    count = structure.new(Quantity("(switches)", Kind.DISCRETE))

    def signal(text: str, *, sampled: bool = False) -> int:
        law, result = read_formula(text), structure.new(Quantity(f"({text})"))
        known = {"u": command, "y": bench.output, "n": count, RESULT: result}
        variables = tuple(known[name] for name in law.names)
        structure.equations.append(Equation(law, variables, _RELAY, Role.DEFINITION, sampled=sampled))
        return result

    due = signal(f"(y - {bench.start!r})*(u - {bench.command!r})/{threshold!r} >= 1")
    turned = signal(f"{2 * bench.command!r} - u", sampled=True), signal("n + 1", sampled=True)
    switch = Rule(_RELAY, "switches", due, None, (command, count), turned, None, {}, False, False)
    end = switch._replace(condition=signal(f"n >= {_MOST_SWITCHES}"), targets=(), values=(), stop=True)
    structure.rules = [*structure.rules, switch, end]
    return Form(structure, sort_equations(structure, bench.system._schedule.kicks), 0)


def _direction(bench: _Bench, size: float) -> tuple[float, float]:
    """The way in which a rise of the input moves the output, and the change of the output that is solver's noise."""
    try:
        values = bench.step(size)[1]
    except SolverError as error:
        # Without the relay, a plant that is unstable or integrates may not last for the whole time.
        if error.result is None or len(error.result.time) < 3:
            raise
        values = error.result[bench.names[1]]
    change = values - bench.start
    moved = np.abs(change) > 100 * RELATIVE_TOLERANCE * abs(bench.start) + 1e-300
    if not moved.any():
        raise ModelError(f"'{bench.names[1]}' does not respond to '{bench.names[0]}' in that time.")
    # One that runs away would make the later change no measure of its cycle.
    early = np.abs(change[: np.argmax(moved) + _SAMPLES // 20]).max()
    noise = 1e-6 * float(early) + 10 * RELATIVE_TOLERANCE * abs(bench.start)
    return math.copysign(1, change[np.argmax(np.abs(change))]), noise
