"""Changing one value of a scenario, and differencing what follows from it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

from bondgraph._analysis.ranges import COMPUTED, Range, declared
from bondgraph._errors import Error, ModelError, ModelWarning
from bondgraph._graph.structure import Kind, Structure
from bondgraph._numeric.calls import Array
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.scenario import Change, Scenario
from bondgraph._simulation.start import Beginning


class Direction(NamedTuple):
    """A parameter, input, fault or start value, what it is in a scenario, and a change that is large for it."""

    variable: int
    value: float
    size: float


def direction_of(engine: Engine, scenario: Scenario, variable: int) -> Direction:
    program = engine.program
    if variable in scenario.driven:
        name = program.structure.label(variable)
        raise ModelError(f"The input '{name}' is an expression in time. Give it as a number, so that it can vary.")
    sizes = [each.value for each in scenario.changes if each.variable == variable and each.value]
    if sizes and program.structure.quantities[variable].kind is Kind.FAULT:
        value = sizes[0]
    else:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            value = scenario.initial.get(variable, program.reader([variable])(Beginning(engine, scenario).point)[0])
    return Direction(variable, float(value), abs(float(value)) or 1.0)


def follows(structure: Structure, change: Change) -> bool:
    """Whether a later value moves with its variable: each sample of a series does, and a fault while it lasts."""
    return bool(change.value) or structure.quantities[change.variable].kind is not Kind.FAULT


def nudged(structure: Structure, scenario: Scenario, steps: Mapping[Direction, float]) -> Scenario:
    other = copy.copy(scenario)
    other.values, other.initial = dict(scenario.values), dict(scenario.initial)
    for (variable, value, _), step in steps.items():
        if structure.quantities[variable].kind in COMPUTED:
            other.initial[variable] = value + step
            continue
        timed = [each for each in other.changes if each.variable == variable and follows(structure, each)]
        if timed:
            other.changes = [
                each._replace(value=each.value + step)
                if each.variable == variable and follows(structure, each)
                else each
                for each in other.changes
            ]
        if not timed or structure.quantities[variable].kind is not Kind.FAULT:
            other.values[variable] = value + step
    return other


def difference(
    structure: Structure, scenario: Scenario, direction: Direction, share: float, outcome: Callable[[Scenario], Array]
) -> Array:
    """The change of an outcome per `size` of a direction, to second order. Beside a bound it looks one way only."""
    step, ends = share * direction.size, declared(structure, direction.variable)

    def at(steps: float) -> Array:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            return outcome(nudged(structure, scenario, {direction: steps * step}))

    if not Range(ends.low + step, ends.high - step).excess(direction.value):
        try:
            return (at(1) - at(-1)) / (2 * share)
        except Error:
            pass
    way = -1 if direction.value + 2 * step > ends.high else 1
    return way * (4 * at(way) - at(2 * way) - 3 * at(0)) / (2 * share)
