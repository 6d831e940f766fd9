"""What all searches for steady states start from: a model at rest, its values, and a first point."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from bondgraph._analysis.forms import Forms, samplers
from bondgraph._analysis.ranges import Range, amount, declared
from bondgraph._analysis.settling import find_steady_state
from bondgraph._errors import ModelError, ModelWarning, SolverError, listing
from bondgraph._graph.structure import Kind
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Point
from bondgraph._numeric.newton import Sensitivity
from bondgraph._simulation.events import Events
from bondgraph._simulation.scenario import Fault, Scenario
from bondgraph._simulation.start import Beginning

Values = Mapping[str, Value] | None
_WOUND_UP = 1e12


class Setting:
    """With a `guess`, searches start from it as it is. Otherwise they start where the model settles from `initial`."""

    def __init__(
        self,
        forms: Forms,
        inputs: Values,
        parameters: Values,
        initial: Values,
        faults: Iterable[Fault] | None,
        guess: Values = None,
    ) -> None:
        if guess is not None and initial is not None:
            raise ModelError("A steady state takes either initial, to settle from, or guess, to solve from.")
        self.forms, self.form, self.guessed = forms, forms.rest, guess is not None
        self.structure = self.form.structure
        self.scenario = Scenario(self.form.schedule, inputs, parameters, initial if guess is None else guess, faults)
        if self.scenario.driven or any(change.time > 0 for change in self.scenario.changes):
            raise ModelError(
                "A steady state needs constant inputs and faults. Give numbers, and no start or end times."
            )
        self.scenario.values |= {change.variable: change.value for change in self.scenario.changes}
        self.scenario.changes = []
        self.engine = self.form.engine()
        self.beginning = self.begin(self.scenario)
        self.start, self.sizes = self.beginning.point, self.beginning.sizes

    def moved(self, values: Mapping[int, float]) -> Setting:
        """The same with other values of some inputs, parameters or faults."""
        other = copy.copy(self)
        other.scenario = copy.copy(self.scenario)
        other.scenario.values = self.scenario.values | dict(values)
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            other.beginning = self.begin(other.scenario)
        other.start, other.sizes = other.beginning.point, other.beginning.sizes
        return other

    def begin(self, scenario: Scenario) -> Beginning:
        own = self.forms.own
        if samplers(own.structure):
            # What is sampled has no meaningful value before the first sample.
            first = Beginning(own.engine(), scenario)
            Events(own.engine(), scenario, first.point, first.histories).happen(first.point)
            sampled = [each for rule in samplers(own.structure) for each in rule.targets]
            scenario = copy.copy(scenario)
            scenario.initial = dict(zip(sampled, own.engine().program.reader(sampled)(first.point))) | scenario.initial
        beginning = Beginning(self.engine, scenario)
        Events(self.engine, scenario, beginning.point, []).happen(beginning.point)
        return beginning

    def settle(self) -> Point:
        """The steady state with nothing pinned."""
        point = find_steady_state(self.engine, self.scenario, self.beginning, self.breach, nearest=self.guessed)
        sampled = {each for rule in samplers(self.forms.own.structure) for each in rule.targets}
        for state, value, size in zip(self.form.schedule.states, point.x, self.sizes):
            # Beside so large a value, what each sample adds to it is lost in rounding.
            if state in sampled and abs(value) > _WOUND_UP * max(size, 1):
                name = self.structure.label(state)
                raise SolverError(f"'{self.structure.name}' has no steady state: '{name}' winds up.", variable=name)
        return point

    def value(self, variable: int) -> float:
        return float(self.engine.program.reader([variable])(self.start)[0])

    @cached_property
    def limits(self) -> dict[int, Range]:
        """The bounds that components declare for their variables, as that a concentration is not negative."""
        bounds = {each: declared(self.structure, each) for each in self.structure.of_kind(Kind.UNKNOWN)}
        return {variable: ends for variable, ends in bounds.items() if ends != Range()}

    def breach(self, point: Point) -> str | None:
        """The phrase for a variable that is beyond its `limits`, if one is."""
        program, label = self.engine.program, self.structure.label
        values = program.reader(self.limits)(point)
        for (variable, ends), value in zip(self.limits.items(), values):
            if ends.excess(value) and ends.excess(value) > self.resolution(variable, point):
                return f"'{label(variable)}' would be {amount(self.structure, variable, value)}, {ends.passed(value)}"
        return None

    def objection(self, point: Point) -> str | None:
        """Why a root of the equations is no state in which the plant can rest, if it is none."""
        if (breach := self.breach(point)) or not self.structure.rules:
            return breach
        after = point.copy()
        events = Events(self.engine, self.scenario, after, [])
        try:
            events.happen(after)
        except SolverError as error:
            return str(error).removeprefix("At t = 0 s ").rstrip(".")
        if np.array_equal(after.p, point.p) and np.allclose(after.x, point.x, rtol=1e-9, atol=0):
            return None
        return f"{listing(event.name for event in events.log)} would switch"

    def resolution(self, variable: int, point: Point) -> float:
        """By how much a variable moves when the states move by their rounding, generously counted."""
        program = self.engine.program
        slopes = Sensitivity(program, program.vector([variable]), program.x).matrix(point)[0]
        return 1e-9 * float(np.abs(slopes) @ (np.abs(point.x) + self.sizes))
