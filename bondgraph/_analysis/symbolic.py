"""A, B, C and D in sympy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from scipy.linalg import qr
from sympy.core.function import AppliedUndef

from bondgraph._analysis.forms import Form, samplers
from bondgraph._analysis.linearization import differentiate, unlisted_derivatives
from bondgraph._analysis.operating_point import OperatingPoint
from bondgraph._analysis.state_space import StateSpace
from bondgraph._equations.closed_form import Equations
from bondgraph._errors import ModelError, listing
from bondgraph._graph.structure import Kind, Structure
from bondgraph._symbolic import printing
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr, t
from bondgraph._symbolic.parser import symbol

_MATRICES = "ABCD"
_LARGEST_LOOP = 12


@dataclass(frozen=True, eq=False, repr=False)
class SymbolicStateSpace:
    """The linear model of the healthy plant at any point, as sympy matrices.

    Their symbols are real and have the names of the model's parameters, inputs and variables. `constraints` define
    those variables in them that are neither states nor inputs, such as the unknowns of a nonlinear loop.
    """

    A: Any
    B: Any
    C: Any
    D: Any
    states: list[str]
    inputs: list[str]
    outputs: list[str]
    constraints: list[Any]

    def transfer_function(self) -> Any:
        """The matrix C (s I - A)^-1 B + D in the symbol s. Its size grows quickly with the number of states."""
        # Long entries stand aside while the algebra is done.
        hidden: dict[Expr, Expr] = {}

        def short(entry: Expr) -> Expr:
            return entry if entry.is_number else hidden.setdefault(entry, sympy.Dummy())

        A, B, C, D = (getattr(self, key).applyfunc(short) for key in _MATRICES)
        pencil = sympy.Symbol("s") * sympy.eye(A.rows) - A
        denominator, adjugate = (pencil.det("berkowitz"), pencil.adjugate()) if A.rows else (1, pencil)
        shown = {dummy: entry for entry, dummy in hidden.items()}

        def tidy(numerator: Expr) -> Expr:
            parts = sympy.fraction(sympy.cancel(numerator / denominator))
            above, below = (
                sympy.collect(sympy.expand(each.xreplace(shown)), sympy.Symbol("s"), sympy.factor) for each in parts
            )
            return above / below

        return (C * adjugate * B + D * denominator).applyfunc(tidy)

    def at(self, point: Mapping[str, float]) -> StateSpace:
        """The matrices in numbers, at an operating point or at values for all their symbols by name."""
        matrices = [getattr(self, key) for key in _MATRICES]
        symbols = sorted(set().union(*(each.free_symbols for each in matrices)), key=str)
        if missing := [each.name for each in symbols if each != t and each.name not in point]:
            raise ModelError(f"The matrices need values for {listing(missing)}.")
        values = [np.float64(0.0 if each == t else point[each.name]) for each in symbols]
        with np.errstate(all="ignore"):
            A, B, C, D = (
                np.array([evaluator(entry, symbols)(values, NUMPY) for entry in each], float).reshape(each.shape)
                for each in matrices
            )
        if not all(np.isfinite(each).all() for each in (A, B, C, D)):
            raise ModelError("The matrices are not finite at that point.")
        return StateSpace(A, B, C, D, list(self.states), list(self.inputs), list(self.outputs))

    def _repr_latex_(self) -> str:
        vectors = zip("xuy", (self.states, self.inputs, self.outputs))
        shown = {key: sympy.Matrix([list(map(symbol, names))]).T for key, names in vectors if names}
        shown |= {key: getattr(self, key) for key in _MATRICES if len(getattr(self, key))}
        rows = [f"{key} &= {printing.latex(matrix)}" for key, matrix in shown.items()]
        rows += [f"&{printing.latex(each)}" for each in self.constraints]
        return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"

    def __repr__(self) -> str:
        lines = [f"{key}: {', '.join(getattr(self, key)) or 'none'}" for key in ("states", "inputs", "outputs")]
        for key in _MATRICES:
            entries = sorted(getattr(self, key).todok().items())
            lines += [f"{key}[{row}, {at}] = {printing.text(entry)}" for (row, at), entry in entries] or [f"{key} = 0"]
        return "\n".join(lines + list(map(printing.text, self.constraints)))


def linearize_symbolically(
    form: Form,
    equations: Equations,
    start: Callable[[], OperatingPoint],
    inputs: list[str] | None = None,
    outputs: list[str] | None = None,
    states: list[str] | None = None,
) -> SymbolicStateSpace:
    """Whether `states` are a closed set, and which derivatives of inputs are needed, is decided at the `start`."""
    structure = form.structure
    if owners := [each.owner for each in structure.delays] + [each.owner for each in samplers(structure)]:
        raise ModelError(f"Symbolic matrices cannot hold the delay or the samples of {listing(owners)}. Use linearize.")
    outputs = list(structure.logged or states or equations.states) if outputs is None else outputs
    point = start()
    inputs = differentiate(form, point._point, inputs, outputs, states).inputs
    causes = [_symbol_of(structure, name) for name in inputs]
    stores = list(map(symbol, equations.states))
    named = [*outputs, *(states or ())]
    read = [_plain(equations.expression(name)) for name in named]
    defining = [*equations.constraints, *(each for name in named for each in equations.defining(name))]
    constraints = [sympy.Eq(_plain(each.lhs), _plain(each.rhs), evaluate=False) for each in dict.fromkeys(defining)]
    calculus = _Calculus(structure, constraints, stores)
    rates = sympy.Matrix(len(stores), 1, [_plain(each) for each in equations.rates.values()])
    shown, chosen = (sympy.Matrix(len(part), 1, part) for part in (read[: len(outputs)], read[len(outputs) :]))

    back, replaced = sympy.eye(len(stores)), {}
    if states is not None:
        slopes = calculus.slopes(chosen, stores)
        rates, picked = slopes * rates, _picked(slopes, point, states)
        back = sympy.eye(len(stores))[:, picked] * slopes[:, picked].inv("LU")
        replaced = _solved_for(stores, dict(zip(map(symbol, states), chosen)))
    A, C = (calculus.slopes(each, stores) * back for each in (rates, shown))
    B, D = (calculus.slopes(each, causes) for each in (rates, shown))
    listed = list(map(structure.find, inputs))
    for column in range(len(listed)):
        # Where an input fixes a store, the states are shifted so that its derivative leaves them.
        chain = [symbol(structure.label(each)) for each in unlisted_derivatives(structure, listed[column], listed)]
        pushed = sympy.zeros(A.rows, 1)
        for derivative in reversed(chain):
            pushed = calculus.slopes(rates, [derivative]) + A * pushed
        B[:, column], D[:, column] = B[:, column] + A * pushed, D[:, column] + C * pushed
    A, B, C, D = (each.xreplace(replaced).applyfunc(sympy.factor_terms).as_immutable() for each in (A, B, C, D))
    left = set().union(*(each.free_symbols for each in (A, B, C, D)))
    constraints = [each.xreplace(replaced) for each in constraints] if left & set(calculus.unknowns) else []
    return SymbolicStateSpace(A, B, C, D, list(states or equations.states), list(inputs), list(outputs), constraints)


class _Calculus:
    """Derivatives in which the unknowns of the constraints move along."""

    def __init__(self, structure: Structure, constraints: Sequence[Expr], stores: Sequence[Expr]) -> None:
        self._residuals = sympy.Matrix(len(constraints), 1, [each.lhs - each.rhs for each in constraints])
        computed = {symbol(each.name) for each in structure.quantities if each.kind is Kind.UNKNOWN}
        self.unknowns = sorted((self._residuals.free_symbols & computed) - set(stores), key=str)
        if sum(each.lhs == 0 for each in constraints) > _LARGEST_LOOP or len(self.unknowns) != len(constraints):
            raise ModelError(
                f"The loop through {listing(map(str, self.unknowns))} is too large for a closed form. Use linearize."
            )

    def slopes(self, values: Expr, by: Sequence[Expr]) -> Expr:
        direct = _jacobian(values, by)
        if not values.free_symbols & set(self.unknowns) or not by:
            return direct
        moves = _jacobian(self._residuals, self.unknowns).LUsolve(_jacobian(self._residuals, by), lambda e: e == 0)
        return direct - _jacobian(values, self.unknowns) * moves


def _jacobian(values: Expr, by: Sequence[Expr]) -> Expr:
    held = [each.free_symbols for each in values]
    return sympy.Matrix(values.rows, len(by), lambda row, at: values[row].diff(by[at]) if by[at] in held[row] else 0)


def _plain(expression: Expr) -> Expr:
    """The same with a symbol for each function of time."""
    expression = sympy.sympify(expression)
    rates = {
        each: symbol(f"{'der(' * each.derivative_count}{each.expr.name}{')' * each.derivative_count}")
        for each in expression.atoms(sympy.Derivative)
    }
    return expression.xreplace(rates | {each: symbol(each.name) for each in expression.atoms(AppliedUndef)})


def _symbol_of(structure: Structure, name: str) -> Expr:
    return symbol(
        structure.label(structure.find(name, "input or parameter", (Kind.INPUT, Kind.PARAMETER, Kind.DISCRETE)))
    )


def _picked(slopes: Expr, point: OperatingPoint, states: Sequence[str]) -> list[int]:
    """As many stores as there are chosen states, by which those can be moved at will."""
    if slopes.rows == slopes.cols:
        return list(range(slopes.cols))
    empty = sympy.zeros(0, 0)
    numbers = SymbolicStateSpace(slopes, empty, empty, empty, [], [], [], []).at(point).A
    numbers /= np.abs(numbers).max(axis=1, keepdims=True)
    return sorted(qr(numbers, pivoting=True)[2][: len(states)].tolist())


def _solved_for(stores: Sequence[Expr], definitions: dict[Expr, Expr]) -> dict[Expr, Expr]:
    """The stores in terms of the chosen states, as far as each definition is linear in the one store left in it."""
    solved: dict[Expr, Expr] = {}
    for _ in definitions:
        for state, definition in definitions.items():
            known = definition.xreplace(solved)
            left = [each for each in stores if known.has(each) and each not in definitions]
            if len(left) == 1 and not (slope := known.diff(left[0])).has(left[0]):
                solved[left[0]] = (state - known.xreplace({left[0]: 0})) / slope
    return solved
