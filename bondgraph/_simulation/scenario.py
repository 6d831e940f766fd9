"""What a user asks of one run: its parameters, inputs, start values and faults, checked and in numbers."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelError, listing, spelt_right
from bondgraph._graph.structure import Kind, Structure
from bondgraph._language.declarations import Declaration
from bondgraph._language.signals import Value
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr, t
from bondgraph._symbolic.parser import parse_expression
from bondgraph._units import is_quantity, number


@dataclass(frozen=True)
class Fault:
    """A fault mode, such as "tank.leak", that has `size` from `start` until `end`. Faults of one mode add up."""

    mode: str
    _: KW_ONLY
    size: Value
    start: Value = 0.0
    end: Value = None


Fault.__init__ = spelt_right(Fault.__init__)  # type: ignore[method-assign]


class Change(NamedTuple):
    """A held variable takes a value at a time. Those with a `description` are reported as events."""

    time: float
    variable: int
    value: float
    description: str = ""


class Scenario:
    """`values` replace the model's own at the start, `driven` inputs are expressions in time, `changes` come later."""

    def __init__(
        self,
        schedule: Schedule,
        inputs: Mapping[str, Value] | None = None,
        parameters: Mapping[str, Value] | None = None,
        initial: Mapping[str, Value] | None = None,
        faults: Iterable[Fault] | None = None,
    ) -> None:
        self._structure = structure = schedule.structure
        self.values: dict[int, float] = {}
        self.driven: dict[int, Expr] = {}
        self.changes: list[Change] = []
        self.initial: dict[int, float] = {}
        for name, value in _items(parameters, "parameters"):
            variable = structure.find(name, "parameter", (Kind.PARAMETER, Kind.INPUT))
            self.values[variable] = checked(structure, variable, value, name)
            if schedule.pinned.get(variable, self.values[variable]) != self.values[variable]:
                raise ModelError(
                    f"'{name}' decides how many states the model has. Change it in the model and compile again."
                )
        for name, value in _items(inputs, "inputs"):
            self._input(structure.find(name, "input", (Kind.INPUT,)), name, value)
        for name, value in _items(initial, "initial"):
            variable = structure.find(name, "variable with a start value", (Kind.UNKNOWN, Kind.DISCRETE))
            self.initial[variable] = checked(structure, variable, value, name)
        # A steady state also says what its delays hold.
        held: Mapping[str, float] = getattr(initial, "_delayed", {})
        self.contents = {structure.names[name]: value for name, value in held.items() if name in structure.names}
        self._faults([faults] if isinstance(faults, Fault) else list(faults or ()))
        self.changes.sort(key=lambda change: change.time)

    def check_driven(self, times: np.ndarray) -> None:
        """Refuse an expression that is seen to leave its input's bounds."""
        for variable, expression in self.driven.items():
            samples = np.union1d(times, np.linspace(0.0, times[-1], 1001))
            with np.errstate(all="ignore"):
                values = np.broadcast_to(evaluator(expression, [t])([samples], NUMPY), samples.shape)
            for k in (np.argmin(values), np.argmax(values)):
                rounded = round(float(values[k]), 12)
                checked(
                    self._structure, variable, rounded, self._structure.label(variable), f" at t = {samples[k]:g} s"
                )

    def _input(self, variable: int, name: str, value: Value) -> None:
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(value, pandas.Series):
            self._series(variable, name, value)
        elif (isinstance(value, str) and not is_quantity(value)) or (
            isinstance(value, sympy.Basic) and value.free_symbols
        ):
            expression = self.driven[variable] = parse_expression(value)
            if strangers := expression.free_symbols - {t}:
                raise ModelError(
                    f"The input '{name}' may depend on t alone, not on {listing(sorted(map(str, strangers)))}."
                )
        elif callable(value) or isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
            raise ModelError(
                f"The input '{name}' must be a number, an expression in bg.t or a pandas Series indexed by seconds."
            )
        else:
            self.values[variable] = checked(self._structure, variable, value, name)

    def _series(self, variable: int, name: str, series: Any) -> None:
        index = series.index.total_seconds() if series.index.dtype.kind == "m" else series.index
        if index.dtype.kind not in "iuf" or series.dtype.kind not in "iufb" or series.empty:
            raise ModelError(f"The series for the input '{name}' must hold numbers and be indexed by seconds.")
        times, values = index.to_numpy(float), series.to_numpy(float, na_value=np.nan)
        if not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
            raise ModelError(f"The times of the series for the input '{name}' must be finite and must not go back.")
        for k in (np.argmin(values), np.argmax(values)):
            checked(self._structure, variable, float(values[k]), name, f" at t = {times[k]:g} s")
        self.values[variable] = float(values[0])
        self.changes += [
            Change(float(times[k]), variable, float(values[k])) for k in np.flatnonzero(np.diff(values)) + 1
        ]

    def _faults(self, faults: list[Fault]) -> None:
        structure = self._structure
        spans: dict[int, list[tuple[float, float, float]]] = {}
        for fault in faults:
            if not isinstance(fault, Fault):
                raise ModelError(f'A fault is given as bg.Fault("tank.leak", size=...), not as {fault!r:.60}.')
            modes = [structure.label(each) for each in structure.of_kind(Kind.FAULT)]
            if own := [mode for mode in modes if mode.startswith(f"{fault.mode}.")]:
                raise ModelError(
                    f"'{fault.mode}' is a component. A simulation needs a fault mode: {listing(own, 'or')}."
                )
            variable = structure.find(fault.mode, "fault mode", (Kind.FAULT,))
            start = number(fault.start, "s", f"The start of '{fault.mode}'")
            end = math.inf if fault.end is None else number(fault.end, "s", f"The end of '{fault.mode}'")
            if end <= start:
                raise ModelError(f"The fault '{fault.mode}' must end after it starts, not at {end:g} s.")
            spans.setdefault(variable, []).append((start, end, checked(structure, variable, fault.size, fault.mode)))
        for variable, listed in spans.items():
            for time in sorted({edge for span in listed for edge in span[:2]} - {math.inf}):
                total = math.fsum(size for start, end, size in listed if start <= time < end)
                checked(structure, variable, total, structure.label(variable), f" in all at t = {time:g} s")
                self.changes.append(
                    Change(time, variable, total, f"fault of size {total:g}" if total else "fault ends")
                )


def checked(structure: Structure, variable: int, value: Value, name: str, when: str = "") -> float:
    """A user's value for a variable, in its unit and within its bounds."""
    declaration: Declaration | None = structure.quantities[variable].declaration
    return declaration.checked(value, f"'{name}'{when}") if declaration else number(value, None, f"'{name}'{when}")


def _items(given: Any, keyword: str) -> Iterable[tuple[str, Value]]:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"'{keyword}' takes a mapping from names to values, not {given!r:.60}.")
    return () if given is None else given.items()
