"""What every export starts from: the variables by role, their values at the start, and what no export can hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from bondgraph._analysis.forms import Form
from bondgraph._analysis.setting import Values
from bondgraph._errors import ModelError, listing
from bondgraph._export.names import distinct, identifier
from bondgraph._graph.structure import Kind, Preset, Recipe, Rule
from bondgraph._numeric.calls import column
from bondgraph._numeric.operations import SX
from bondgraph._simulation.events import Events
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.start import Beginning, StartValues
from bondgraph._symbolic.evaluation import NUMPY, Operations


class Subject:
    """A model with the values that it is exported with. `target`, such as "an FMU", is what refusals call the export.

    `point` is the start before any event has fired. `notes` gathers what the user must know of the result.
    """

    def __init__(self, form: Form, target: str, outputs: Sequence[str], parameters: Values, initial: Values) -> None:
        self.form, self.schedule, self.structure = form, form.schedule, form.structure
        structure, self._target = form.structure, target
        self.name, self.identifier = structure.name, identifier(structure.name)
        if structure.delays:
            raise self.refusal(
                f"the delay in {listing(each.owner for each in structure.delays)} needs a history. "
                "Use a chain of cells in its place, or export a linear model with a Padé approximant."
            )
        if stepped := [rule.owner for rule in structure.rules if rule.step]:
            raise self.refusal(
                f"it runs Python code at each sample, in {listing(stepped)}. Export the plant without that."
            )
        self.outputs = {name: self._output(name) for name in outputs}
        self.states, self.inputs = self.schedule.states, structure.of_kind(Kind.INPUT)
        self.parameters = [each for each in structure.of_kind(Kind.PARAMETER) if each not in self.schedule.pinned]
        self.faults, self.discrete = structure.of_kind(Kind.FAULT), structure.of_kind(Kind.DISCRETE)

        self._scenario = Scenario(self.schedule, parameters=parameters, initial=initial)
        self.engine = form.engine()
        self.program = self.engine.program
        self._check_impulses()
        beginning = Beginning(self.engine, self._scenario)
        self.point, self.sizes = beginning.point, beginning.sizes
        events = Events(self.engine, self._scenario, self.point, [])
        self.samplers: list[Rule] = events._samplers
        self.triggered = [rule for rule in structure.rules if rule.condition is not None]
        self.settled = self.point.copy()
        """The start once its events have fired."""
        events.happen(self.settled)

        self.notes: list[str] = []
        if rates := [each for each in self.inputs if not structure.quantities[each].declaration]:
            self.notes.append(
                f"An input sets what a store holds, so the export also takes {listing(map(self.label, rates))}. "
                "Give that derivative too where the input varies."
            )

    def refusal(self, reason: str) -> ModelError:
        return ModelError(f"'{self.name}' cannot be exported as {self._target}: {reason}")

    def label(self, variable: int) -> str:
        return self._labels[variable]

    @cached_property
    def _labels(self) -> list[str]:
        """The names of the variables, made unique: the inner ones of a component may share one."""
        names, quantities = self.structure.names, self.structure.quantities
        inner = [k for k, each in enumerate(quantities) if names.get(each.name) != k]
        renamed = dict(zip(inner, distinct([*names, *(quantities[k].name for k in inner)])[len(names) :]))
        return [renamed.get(k, each.name) for k, each in enumerate(quantities)]

    def unit(self, variable: int) -> str | None:
        return self.structure.quantities[variable].unit

    def description(self, variable: int) -> str:
        declaration = self.structure.quantities[variable].declaration
        return str(declaration.description) if declaration else ""

    def bounds(self, variable: int) -> tuple[float, float]:
        """The least and the most that a parameter, an input or a fault can be."""
        declared = self.structure.quantities[variable].declaration
        if not declared:
            return -math.inf, math.inf
        least = -math.inf if declared.at_least is None else declared.at_least
        if declared.above is not None:
            least = max(least, declared.above + max(math.ulp(declared.above), float(np.finfo(float).tiny)))
        return float(least), math.inf if declared.at_most is None else float(declared.at_most)

    def values(self, variables: Sequence[int]) -> list[float]:
        """At the start."""
        return [float(each) for each in self.program.call(self.program.vector(variables))(self.point)]

    @cached_property
    def constants(self) -> dict[int, float]:
        """What is a plain number in an export. A parameter is one if it decides how many states there are."""
        quantities = self.structure.quantities
        fixed = [*self.structure.of_kind(Kind.CONSTANT, Kind.PROBE), *self.schedule.pinned]
        return {each: float(quantities[each].value) for each in fixed}

    @cached_property
    def healthy_rules(self) -> list[Rule]:
        """The rules, less those that serve fault modes alone."""
        latches = set(self.structure.latches())
        return [rule for rule in (*self.triggered, *self.samplers) if not rule.targets or set(rule.targets) - latches]

    def starts(
        self, read: Callable[[int], Any], operations: Operations, fits: Callable[[Any], bool] = lambda value: True
    ) -> dict[int, Any]:
        """The start of each state, discrete or not, in terms of what `read` gives, so that it follows the parameters.

        One that had to be solved for or shared out between stores stays a number, as does one that no longer `fits`.
        """
        structure, held = self.structure, [*self.states, *self.discrete]
        known: dict[int, Any] = dict(self._scenario.initial)
        actual, opened = dict(zip(held, self.values(held))), set[int]()

        def worked_out(preset: Preset) -> Any:
            if not isinstance(preset, Recipe):
                return preset if isinstance(preset, float) else start_of(preset)
            term, arguments = preset.law.solved(preset.position), [worked_out(each) for each in preset.arguments]
            assert term is not None
            if any(arguments[k] is None for k in term.uses):
                return None
            if all(isinstance(arguments[k], float) for k in term.uses):
                return float(term.evaluate(arguments, NUMPY))
            value = term.evaluate(arguments, operations)
            return value if fits(value) else None

        def start_of(variable: int) -> Any:
            if variable not in known and variable in structure.starts and variable not in opened:
                opened.add(variable)
                known[variable] = worked_out(structure.starts[variable])
            if variable in known:
                return known[variable]
            fixed = actual.get(variable, self.constants.get(variable))
            return read(variable) if fixed is None else fixed

        numbers = StartValues(self.engine, self._scenario, self.point.copy())
        found = {each: start_of(each) for each in held if math.isclose(numbers.of(each), actual[each], rel_tol=1e-9)}
        if unfit := [self.label(each) for each, value in found.items() if value is None]:
            self.notes.append(f"The start of {listing(unfit)} is a number, and does not follow the parameters.")
        return actual | {each: value for each, value in found.items() if value is not None}

    def _output(self, name: str) -> int:
        variable = self.structure.find(name)
        given = self.structure.quantities[variable].kind in (Kind.INPUT, Kind.PARAMETER, Kind.FAULT, Kind.TIME)
        if given and name == self.structure.label(variable):
            raise ModelError(f"'{name}' cannot be an output, since it is given to the model. Put a sensor on it.")
        return variable

    def _check_impulses(self) -> None:
        """The simulator shares out the contents of tied stores after a jump. No export does."""
        program, kicks = self.program, self.schedule.kicks

        def rests_on(expression: SX, symbols: SX) -> bool:
            looped = bool(program.implicit) and ca.depends_on(expression, program.z)
            return bool(symbols.numel() and ca.depends_on(column([expression, *[program.alg] * looped]), symbols))

        if not kicks or not self.states or not rests_on(program.ode, program.vector(kicks.values())):
            return
        targets = {each for rule in self.structure.rules for each in rule.targets} - set(self.structure.latches())
        jumps = column([program.vector(sorted(targets)), *(mode.symbol for mode in program.modes)])
        if struck := [each for each in kicks if rests_on(program.vector([each]), jumps)]:
            raise self.refusal(
                f"a switch makes {listing(map(self.label, struck))} jump, which takes an impulse through the stores "
                "tied to it. Put a resistance between them."
            )
