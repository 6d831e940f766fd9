"""The model that a controller or an estimator holds of its plant, as CasADi expressions by name."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bondgraph import Model, ModelError, SolverError, State, SteadyState, System
from bondgraph._analysis.forms import set_by
from bondgraph._equations.matching import reachable
from bondgraph._errors import listing
from bondgraph._estimation.dynamics import Dynamics, arguments_of
from bondgraph._graph.structure import Kind
from bondgraph._language.component import as_signal
from bondgraph._language.declarations import Declaration
from bondgraph._language.signals import Formula, Named, Value
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.operations import PLAIN, SX
from bondgraph._numeric.program import Program
from bondgraph._symbolic.law import RESULT, Term
from bondgraph._units import Scale, is_quantity, number, scale_of

Values = Mapping[Any, Value] | None

GIVEN = (Kind.INPUT, Kind.PARAMETER, Kind.FAULT)

_ZERO = 1e-15  # a size below this share of a state's unit size is rounding


class Rebuilt:
    """Leaves its cached properties, which hold CasADi's buffers, out of a pickle or a copy."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {k: v for k, v in self.__dict__.items() if not isinstance(getattr(kind, k, None), cached_property)}


class InternalModel(Rebuilt):
    """A model is compiled at once, so that the controller can then be added to that very model.

    It must be continuous. If it is `commanded`, it may have relays and sampled parts, whose outputs are then given.
    """

    def __init__(
        self,
        model: Model | System,
        owner: str,
        parameters: Mapping[str, Value] | None = None,
        initial: Mapping[str, Value] | None = None,
        *,
        commanded: bool = False,
    ) -> None:
        self.owner, self.system = owner, compiled(model, owner)
        self.structure = structure = self.system._structure
        if structure.delays:
            names = listing(each.owner for each in structure.delays)
            raise ModelError(f"The model of {owner} cannot hold the delay in {names}. Put lags in its place.")
        latches = set(structure.latches())
        self._setters = {
            each: rule.owner for rule in structure.rules for each in set_by(structure, rule) if each not in latches
        }
        if jumping := [
            name
            for each, name in self._setters.items()
            if not commanded or structure.quantities[each].kind is not Kind.DISCRETE
        ]:
            raise ModelError(
                f"The model of {owner} must be continuous, but {listing(jumping)} is sampled or has events. "
                "Give it a model without that part."
            )
        if not self.system.states:
            raise ModelError(f"The model of {owner} has no states.")
        start = self.system.initial_state(parameters=parameters, initial=initial)
        self._start, self._unit_sizes = start._point, start._engine.unit_sizes

    # Names

    def name(self, given: Any, kinds: tuple[Kind, ...] = (), what: str = "variable") -> str:
        """The dotted name of a variable, once it is known to exist and to be of one of those kinds."""
        self.structure.find(given, what, kinds)
        return self.structure.spelt(given)

    def variable(self, name: str) -> int:
        return self.structure.find(name)

    def is_given(self, name: str) -> bool:
        return self.structure.quantities[self.variable(name)].kind in GIVEN

    def unit(self, name: str) -> str | None:
        return self.structure.quantities[self.variable(name)].unit

    def scale(self, name: str) -> Scale:
        """From the unit that a name has in results and logs to SI."""
        unit = self.unit(name)
        return Scale(1.0, 0.0, (), "") if unit is None else scale_of(unit)

    def si_unit(self, name: str) -> str | None:
        unit, scale = self.unit(name), self.scale(name)
        return unit if math.isclose(scale.factor + scale.offset, 1.0) else scale.si

    def bounds(self, name: str) -> tuple[float, float]:
        """The range that the declaration of an input allows."""
        declared: Declaration = self.structure.quantities[self.variable(name)].declaration
        low = declared.at_least if declared.above is None else declared.above
        return -math.inf if low is None else low, math.inf if declared.at_most is None else declared.at_most

    def usual(self, names: Sequence[str]) -> Array:
        """The values of inputs, parameters and fault sizes."""
        return self._start.p[[self._program.slots[self.variable(name)] for name in names]]

    def at_start(self, variable: int) -> float:
        """The value of any variable at the start."""
        program = self._program
        if variable in program.slots:
            return float(self._start.p[program.slots[variable]])
        return float(program.reader([variable])(replace(self._start, p=self._start.p[: program.p.numel()]))[0])

    @cached_property
    def natural(self) -> list[str]:
        """Levels, temperatures and whatever else takes a start value, followed by the states themselves."""
        structure = self.structure
        started = [
            each for each in sorted(structure.starts) if isinstance(structure.quantities[each].declaration, State)
        ]
        names = [structure.label(each) for each in started if structure.quantities[each].kind is Kind.UNKNOWN]
        return list(dict.fromkeys([*names, *self.system.states]))

    # Equations

    @cached_property
    def _program(self) -> Program:
        return Program(self.system._schedule, events=False)

    def expression(self, value: Value) -> SX:
        """A variable by name, in its own unit; or a signal made of the model's variables, in SI."""
        values = self._program.values
        return ca.SX(
            worked_out(
                value,
                lambda variable: values[self.structure.find(variable)],
                ca.SX,
                self._program.t,
                lambda term, arguments: term.evaluate(arguments, PLAIN),
            )
        )

    def equations(self, outputs: Sequence[Value], held: Sequence[str], free: Sequence[str] = ()) -> Any:
        """(t, x, z, p) -> (ode, alg, outputs), where p is `held`, and the constants in `free` are further states."""
        program = self._program
        p, extra, values = (
            ca.SX.sym("p", len(held)),
            ca.SX.sym("free", len(free)),
            ca.SX(self._start.p[: program.p.numel()]),
        )
        for name, symbol in zip([*held, *free], ca.vertsplit(ca.vertcat(p, extra))):
            values[program.slots[self.variable(name)]] = symbol
        whole = ca.Function(
            "whole",
            [program.t, program.x, program.z, program.p],
            [program.ode, program.alg, column(map(self.expression, outputs))],
        )
        ode, alg, read = whole(program.t, program.x, program.z, values)
        results = [column([ode, ca.SX.zeros(len(free))]), column([alg]), column([read])]
        return ca.Function("equations", [program.t, ca.vertcat(program.x, extra), program.z, p], results)

    def dynamics(
        self, outputs: Sequence[Value], held: Sequence[str], free: Sequence[str] = (), sizes: Array | None = None
    ) -> Dynamics:
        sizes = np.ones(len(self._start.x) + len(free)) if sizes is None else sizes
        return Dynamics(self.equations(outputs, held, free), sizes)

    def start(self, held: Sequence[str], free: Sequence[str] = ()) -> Point:
        return Point(0.0, np.concatenate((self._start.x, self.usual(free))), self._start.z.copy(), self.usual(held))

    def direct(self, outputs: Sequence[str], held: Sequence[str]) -> list[str]:
        """Those of `held` that the outputs follow at once."""
        needed = self.system._schedule.needs(map(self.variable, outputs))
        return [name for name in held if self.variable(name) in needed]

    def commands(self, outputs: Sequence[str]) -> dict[str, str]:
        """What events and samples set, and the states or those outputs depend on; each with the part that sets it."""
        schedule, label = self.system._schedule, self.structure.label
        needed = schedule.needs(
            [*map(self.variable, outputs), *(self.structure.rates[each] for each in schedule.states)]
        )
        return {label(each): owner for each, owner in self._setters.items() if each in needed}

    def sizes(self, span: float = 0.0, values: Mapping[str, float] | None = None) -> Array:
        """The usual size of each state.

        An enthalpy may start near zero, so a state counts as at least what would double a temperature or the like.
        One that grows far beyond that within `span`, with the inputs at `values`, counts as what it reaches.
        """
        values, states = values or {}, self.system.states
        start = self.start(list(values))
        dynamics = self.dynamics([name for name in self.natural if name not in states], list(values))
        with np.errstate(all="ignore"):
            doubling = np.abs(dynamics.outputs(start)[:, None] / dynamics.slopes(start).outputs)
        doubling = np.where(doubling > 0, doubling, np.inf).min(axis=0, initial=np.inf)
        sizes = np.maximum(np.abs(start.x), np.where(np.isfinite(doubling), doubling, 0.0))
        units = np.array([self.unit(name) or name for name in states])
        peers = 1e-3 * np.array([sizes[units == unit].max() for unit in units])
        sizes = np.where(sizes > _ZERO * self._unit_sizes, sizes, peers)
        if span:
            start.p = np.array(list(values.values()), float)
            with contextlib.suppress(SolverError):
                reached = np.abs([each.x for each in dynamics.advance(start, span)]).max(axis=0)
                sizes = np.where(reached > 10 * sizes, reached, sizes)
        return np.where(sizes > _ZERO * self._unit_sizes, sizes, self._unit_sizes)


def states_behind(dynamics: Dynamics) -> NDArray[np.bool_]:
    """Which states the outputs depend on, now or later."""
    t, x, z, p = arguments_of(dynamics.equations)
    ode, alg, output = dynamics.equations(t, x, z, p)
    uses = ca.DM(ca.jacobian_sparsity(ca.vertcat(ode, alg, output), ca.vertcat(x, z)), 1).full() > 0
    count = uses.shape[1]
    needed = reachable(np.flatnonzero(uses[count:].any(axis=0)).tolist(), lambda k: np.flatnonzero(uses[k]).tolist())
    return np.isin(np.arange(x.numel()), list(needed))


def compiled(model: Model | System, owner: str) -> System:
    if not isinstance(model, Model | System):
        raise ModelError(f"The model of {owner} is a Model or a compiled System, not {model!r:.60}.")
    return model if isinstance(model, System) else model.compile()


def pinned_state(
    system: System,
    target: Mapping[Any, Value],
    free: Mapping[str, Any],
    parameters: Values,
    guess: Values,
    *,
    beyond_bounds: bool = False,
) -> SteadyState:
    """The steady state with `target`, which may name the `free` inputs themselves."""
    find = system._structure.find
    inputs = {find(name): name for name in free}
    fixed = {inputs[find(name)]: value for name, value in target.items() if find(name) in inputs}
    try:
        return system.steady_state(
            parameters={**(parameters or {}), **fixed},
            pinned={name: value for name, value in target.items() if find(name) not in inputs},
            free={name: bounds for name, bounds in free.items() if name not in fixed},
            guess=guess,
        )
    except SolverError as error:
        if beyond_bounds and isinstance(error.result, SteadyState):
            return error.result
        raise


def worked_out(
    value: Value,
    variable: Callable[[Any], Any],
    constant: Callable[[float], Any],
    time: Any,
    apply: Callable[[Term, list[Any]], Any],
) -> Any:
    """A name, a number or a signal as an expression, of the kind that the other arguments make."""

    def of(value: Value) -> Any:
        signal = Named(value) if isinstance(value, str) and not is_quantity(value) else as_signal(value, "A signal")
        if signal is None:
            return constant(number(value, None, "A signal"))
        if not isinstance(signal, Formula):
            return variable(signal.name if isinstance(signal, Named) else signal)
        law, bindings, scope = signal.law, signal.bindings, signal.scope
        arguments = [
            of(bindings[name])
            if name in bindings
            else time
            if scope is None or name in ("t", RESULT)
            else of(scope[name])
            for name in law.names
        ]
        term = law.solved(law.names.index(RESULT))
        assert term is not None
        return apply(term, arguments)

    return of(value)


def independent_rows(matrix: Array) -> list[int]:
    """The rows that do not follow from those before them, whatever the units of the rows and the columns."""
    scaled = np.array(matrix, float)
    for axis in (1, 0, 1):
        largest = np.abs(scaled).max(axis=axis, keepdims=True, initial=0.0)
        scaled /= np.where(largest > 0, largest, 1.0)
    chosen: list[int] = []
    basis = np.zeros((0, matrix.shape[1]))
    for place, row in enumerate(scaled):
        for _ in range(2):
            row = row - basis.T @ (basis @ row)
        if (length := np.linalg.norm(row)) > 1e-10:
            chosen.append(place)
            basis = np.vstack((basis, row / length))
    return chosen


def output_sizes(dynamics: Dynamics, point: Point, held_sizes: Array) -> Array:
    """The usual size of each output: its value, or the most that a state or an input of its usual size adds to it."""
    by_states = dynamics.slopes(point).outputs * dynamics.sizes
    by_held = held_slopes(dynamics, point)[1] * held_sizes
    sizes = np.abs(np.column_stack((dynamics.outputs(point), by_states, by_held))).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def held_slopes(dynamics: Dynamics, point: Point) -> tuple[Array, Array]:
    """The derivatives of the rates and of the outputs by p."""
    t, x, z, p = arguments_of(dynamics.equations)
    ode, alg, output = dynamics.equations(t, x, z, p)
    rates = column([ode, ca.SX.zeros(p.numel())])
    widened = ca.Function("widened", [t, ca.vertcat(x, p), z, ca.SX(0, 1)], [rates, alg, output])
    both = np.concatenate((point.x, point.p))
    slopes = Dynamics(widened, np.ones(len(both))).slopes(Point(point.t, both, point.z, np.zeros(0)))
    count = len(point.x)
    return slopes.rates[:count, count:], slopes.outputs[:, count:]
