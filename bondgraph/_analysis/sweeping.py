"""Running a model once for each case of a table."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from bondgraph._analysis.cases import Cases
from bondgraph._analysis.forms import Forms
from bondgraph._analysis.pinned import find_pinned
from bondgraph._analysis.ranges import COMPUTED
from bondgraph._analysis.setting import Setting, Values
from bondgraph._analysis.sweep import Reading, Sweep
from bondgraph._batch.attempts import report_failures
from bondgraph._batch.dispatch import run_all
from bondgraph._errors import ModelError
from bondgraph._graph.structure import Kind
from bondgraph._language.signals import Value
from bondgraph._simulation.result import Request, as_names
from bondgraph._simulation.run import output_times, simulate
from bondgraph._simulation.scenario import Fault, Scenario

Measure = Callable[[Any], float | Mapping[str, float]]


class _Start(dict[str, Value]):
    """Start values as plain data. Those of a steady state also say what its delays hold."""

    def __init__(self, initial: Any) -> None:
        super().__init__({} if initial is None else initial.items())
        self._delayed = dict(getattr(initial, "_delayed", {}))


class Trial:
    """The run of one case, and what is kept of it. Without `times` it is a steady state."""

    def __init__(
        self,
        forms: Forms,
        cases: Cases,
        times: Value,
        outputs: list[str],
        measure: Measure | None,
        inputs: Values,
        parameters: Values,
        initial: Values,
        faults: Iterable[Fault] | None,
        tolerances: tuple[Value, Value, Value],
    ) -> None:
        structure = forms.own.structure
        if measure is not None and not callable(measure):
            raise ModelError(f"'measure' takes a function of a run, not {measure!r:.60}.")
        self._faults = [] if faults is None else as_names(faults)
        Scenario(forms.own.schedule, inputs, parameters, initial, self._faults)
        self._forms, self._variables, self._measure, self._tolerances = forms, cases.variables, measure, tolerances
        self.times = None if times is None else output_times(times)
        self.outputs = {name: structure.find(name) for name in outputs}
        if not outputs and measure is None:
            raise ModelError("There is nothing to keep of the runs. Name 'outputs', or give a 'measure'.")
        self._inputs, self._parameters = (
            {name: value for name, value in dict(given or {}).items() if structure.find(name) not in cases.variables}
            for given in (inputs, parameters)
        )
        self._initial = _Start(initial)

    def __call__(self, case: list[float]) -> Reading:
        form, varied = self._forms.own, dict(zip(self._variables, case))
        structure, parameters, initial = form.structure, dict(self._parameters), _Start(self._initial)
        modes = [structure.find(each.mode) for each in self._faults]
        faults = [
            dataclasses.replace(each, size=varied.get(mode, each.size)) for each, mode in zip(self._faults, modes)
        ]
        for variable, value in varied.items():
            name, kind = structure.label(variable), structure.quantities[variable].kind
            if kind in COMPUTED:
                initial.pop(name, None)  # to come last, after any other name of the same variable
                initial[name] = value
            elif kind is not Kind.FAULT:
                parameters[name] = value
            elif variable not in modes:
                faults.append(Fault(name, size=value))
        if self.times is None:
            point = find_pinned(Setting(self._forms, self._inputs, parameters, initial, faults), {}, {})
            return Reading({name: point[name] for name in self.outputs} | self._measured(point), None)
        scenario = Scenario(form.schedule, self._inputs, parameters, initial, faults)
        run = simulate(form.engine(scenario.driven), Request(self.times, scenario, *self._tolerances))
        courses = run._record.values(list(self.outputs.values())) if self.outputs else np.empty((len(run.time), 0))
        # A run that stops itself has its last instant as one more output, which is not among the times asked for.
        on_time = run.time == self.times[: len(courses)]
        return Reading(dict(zip(self.outputs, courses[-1].tolist())) | self._measured(run), courses[on_time])

    def _measured(self, run: Any) -> dict[str, float]:
        if self._measure is None:
            return {}
        given = self._measure(run)
        found = dict(given.items()) if hasattr(given, "items") else {"measure": given}
        for name, value in found.items():
            if not isinstance(value, numbers.Real | np.bool_):
                raise ModelError(f"'measure' must return a number, or numbers by name, but '{name}' is {value!r:.60}.")
        return {str(name): float(value) for name, value in found.items()}


def sweep(trial: Trial, cases: Cases, executor: Executor | None, workers: int | None) -> Sweep:
    structure = trial._forms.own.structure

    def gathered(attempts: Any) -> Sweep:
        return Sweep(structure, cases, trial.times, list(trial.outputs), attempts)

    def name(run: int) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(cases.names, cases.table[run]))

    title = f"{len(cases.table)} runs of {structure.name}"
    attempts = run_all(title, trial, cases.table.tolist(), executor=executor, workers=workers, so_far=gathered)
    report_failures(attempts, name, "the sweep's errors")
    return gathered(attempts)
