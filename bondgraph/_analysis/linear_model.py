"""The linear model of any plant: its loops opened, its delays approximated, and its samplers stepped."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from bondgraph._analysis.forms import Form, Forms, bearing_on
from bondgraph._analysis.linearization import differentiate
from bondgraph._analysis.operating_point import OperatingPoint
from bondgraph._analysis.ranges import named
from bondgraph._analysis.realization import hold
from bondgraph._analysis.state_space import StateSpace
from bondgraph._errors import ModelError, listing
from bondgraph._graph.structure import Kind, Rule, Structure
from bondgraph._numeric.calls import Point
from bondgraph._simulation.events import Events
from bondgraph._simulation.scenario import Scenario

HIGHEST_ORDER = 30
STABILITY_ORDER = 8
"""The order of the approximant by which stability is judged. Its phase is right to 0.1 degree up to 8 rad of delay."""

_MOST_SAMPLES = 100_000
_SIGNALS = (Kind.UNKNOWN, Kind.DISCRETE, Kind.DELAYED)


def linearize(
    forms: Forms,
    at: OperatingPoint,
    inputs: list[str] | None,
    outputs: list[str] | None,
    states: list[str] | None,
    *,
    open_at: Sequence[str] = (),
    pade: int | None = None,
    period: float | None = None,
    drop_conserved: bool = False,
) -> StateSpace:
    structure = forms.own.structure
    if pade is not None and not (isinstance(pade, numbers.Integral) and 1 <= pade <= HIGHEST_ORDER):
        raise ModelError(
            f"pade is the order of the approximant, a whole number from 1 to {HIGHEST_ORDER}, not {pade!r}."
        )
    opened = {name: named(structure, name, "signal", _SIGNALS) for name in open_at}
    added = {name: structure.names[name] for name in inputs or () if _is_signal(structure, name)}
    added = {name: each for name, each in added.items() if each not in opened.values()}
    if inputs is None and opened:
        inputs = [*map(structure.label, structure.inputs()), *opened]
    if outputs is None:
        outputs = list(structure.logged or states or map(structure.label, forms.own.schedule.states))
    form = forms.cut(opened.values(), added.values())
    delays, samplers = bearing_on(form.schedule, map(structure.find, outputs))
    late = listing(delay.owner for delay in delays)
    if delays and pade is None:
        raise ModelError(
            f"A state-space model cannot hold the delay in {late}. Give pade=3, say, for its approximant of that order."
        )
    form = forms.without_delays(form, delays, int(pade or 0))
    point = form.adopt(at._engine.program, at._point)
    if states is not None:
        added_states = [each for each in form.schedule.states if each in form.origins]
        states = list(dict.fromkeys([*states, *map(form.structure.label, added_states)])) if added_states else states

    steps = _steps(form, point, samplers)
    if steps and period is None:
        raise ModelError(
            f"A continuous state-space model cannot hold {listing(rule.owner for rule in samplers)}, which is sampled. "
            f"Give period={_common_period([own for _, own in steps]):.12g} for the exact sampled model, or open the "
            "loop with open_at."
        )
    sampled = [pair for rule, _ in steps for pair in zip(rule.targets, rule.values)]
    model = differentiate(form, point, inputs, outputs, states, sampled=sampled, drop_conserved=drop_conserved)
    model.notes.extend(f"The loop is open at '{name}'." for name in opened)
    model.notes.extend(f"The input '{name}' is added to that signal." for name in added)
    if delays:
        model.notes.append(f"The delay in {late} is replaced by its Padé approximant of order {pade}/{pade}.")
    if period is None:
        return model
    return _stepped(model, steps, period) if steps else model.discretize(period)


def poles_at(forms: Forms, at: OperatingPoint) -> np.ndarray:
    """The poles that decide stability, in 1/s. A pole z of a sampled loop counts as log(z)/period."""
    form = forms.own
    samplers = form.kept.get(bearing_on, lambda: bearing_on(form.schedule, []))[1]
    periods = at._read([rule.period for rule in samplers if rule.period is not None])
    period = _common_period(periods.tolist()) if samplers else None
    poles = linearize(forms, at, [], [], None, pade=STABILITY_ORDER, period=period, drop_conserved=True).poles()
    if period is None:
        return poles
    return np.sort(np.log(poles[np.abs(poles) > 1e-12].astype(complex)) / period)


def _is_signal(structure: Structure, name: str) -> bool:
    """Whether the name of an input is that of a sensor or a controller's output, which the model works out."""
    variable = structure.names.get(name)
    if variable is None or variable in structure.probes or variable not in structure.logged.values():
        return False
    if structure.quantities[variable].kind is Kind.DISCRETE:
        return any(variable in rule.targets for rule in structure.rules if rule.period is not None)
    return structure.quantities[variable].kind is Kind.UNKNOWN


def _steps(form: Form, point: Point, samplers: Sequence[Rule]) -> list[tuple[Rule, float]]:
    """The samplers with their periods, in the order in which they step."""
    if not samplers:
        return []
    structure, fixed = form.structure, form.schedule.needs(form.schedule.kicks)
    for rule in samplers:
        if rule.step is not None:
            raise ModelError(
                f"A linear model needs equations, but '{rule.owner}' steps by a Python function. Open the loop at its "
                "output with open_at, and leave its variables out of the outputs."
            )
        for target in rule.targets:
            if structure.quantities[target].kind is not Kind.DISCRETE or target in fixed:
                raise ModelError(
                    f"A linear model cannot hold the jump that '{rule.owner}' gives a store at each sample."
                )
    events = Events(form.engine(), Scenario(form.schedule), point, [])
    return [(rule, period) for rule, period in zip(events._samplers, events._periods) if rule in samplers]


def _common_period(periods: Sequence[float]) -> float:
    shortest = min(periods)
    ratios = [Fraction(period / shortest).limit_denominator(1000) for period in periods]
    return shortest * math.lcm(*(ratio.numerator for ratio in ratios))


def _stepped(model: StateSpace, steps: Sequence[tuple[Rule, float]], period: float) -> StateSpace:
    """The exact model from just before one sample to just before the next. Its outputs are those just after."""
    held = sum(len(rule.targets) for rule, _ in steps)
    count, inputs, outputs = len(model.A), len(model.inputs) - held, len(model.outputs) - held
    # Everything acts on the vector (states, inputs, discrete states).
    reading, size = np.hstack((model.C, model.D)), count + inputs + held
    jumps: dict[Fraction, list[np.ndarray]] = {}
    first = 0
    for rule, own in steps:
        samples = round(period / own)
        if not 1 <= samples <= _MOST_SAMPLES or abs(samples * own - period) > 1e-9 * period:
            raise ModelError(
                f"The period must be a whole multiple, up to {_MOST_SAMPLES}, of the {own:g} s of '{rule.owner}', "
                f"and {period:g} s is not."
            )
        jump, rows = np.eye(size), np.arange(first, first + len(rule.targets))
        jump[count + inputs + rows] = reading[outputs + rows]
        first += len(rule.targets)
        for k in range(samples):
            jumps.setdefault(Fraction(k, samples), []).append(jump)
    times = sorted(jumps)
    gaps = [later - time for time, later in zip(times, [*times[1:], Fraction(1)])]
    flows = {gap: hold(model.A, model.B, float(gap) * period) for gap in set(gaps)}
    whole = np.eye(size)
    for time, gap in zip(times, gaps):
        for jump in jumps[time]:
            whole = jump @ whole
        if not time:
            reading = reading[:outputs] @ whole
        whole = flows[gap] @ whole

    # A discrete state that each sample overwrites before anything reads it, such as a command, is no state.
    kept = [*range(count), *(k for k in range(count + inputs, size) if whole[:, k].any() or reading[:, k].any())]
    given, names = np.arange(count, count + inputs), [*model.states, *model.inputs]
    owners = listing(rule.owner for rule, _ in steps)
    return StateSpace(
        whole[kept][:, kept],
        whole[kept][:, given],
        reading[:, kept],
        reading[:, given],
        [names[k] for k in kept],
        model.inputs[:inputs],
        model.outputs[:outputs],
        period=period,
        notes=[*model.notes, f"The samples of {owners} are exact, and the inputs are held over each period."],
    )
