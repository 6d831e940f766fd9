"""Substituting sorted equations into each other. It is done only when a person asks to read them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import sympy

from bondgraph._equations.matching import Block
from bondgraph._equations.schedule import Schedule, explicit, linear_rows
from bondgraph._graph.structure import Equation, Kind, Structure
from bondgraph._symbolic import printing
from bondgraph._symbolic.functions import Expr, size, t
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol

_LARGEST_SUBSTITUTED = 300  # nodes in an expression; a larger one keeps its own name and equation
_LARGEST_SHOWN, _SMALLEST_NAMED = 60, 6
_LARGEST_LOOP, _MOST_LOOP_SYMBOLS = 40, 12


def signal_named(name: str) -> Expr:
    """A function of time with a user's name."""
    return sympy.Function(name, real=True)(t)


def stand_in(structure: Structure, variable: int) -> Expr:
    """What stands for a variable in the equations of the healthy plant."""
    name, kind, value, _ = structure.quantities[variable]
    if kind is Kind.TIME:
        return t
    if kind in (Kind.CONSTANT, Kind.FAULT, Kind.PROBE):
        return exact(value)
    if kind is Kind.PARAMETER:
        return symbol(name)
    order = 0
    while name.startswith("der(") and name.endswith(")"):
        name, order = name[4:-1], order + 1
    return sympy.Derivative(signal_named(name), (t, order)) if order else signal_named(name)


def solve_linear(equations: list[Equation], block: Block, value: Callable[[int], Expr]) -> list[Expr] | None:
    """The unknowns of a small linear loop in closed form."""
    if len(block.unknowns) > _LARGEST_LOOP or (rows := linear_rows(equations, block)) is None:
        return None
    unknowns = {each: sympy.Dummy() for each in block.unknowns}
    hidden: dict[Expr, Expr] = {}

    def short(expression: Expr) -> Expr:
        number, rest = expression.as_coeff_Mul(rational=True)
        return expression if expression.is_Rational else number * hidden.setdefault(rest, sympy.Dummy())

    lefts, rights = [], []
    for equation, coefficients, rest in rows:
        values = [sympy.S.Zero if each in unknowns else value(each) for each in equation.variables]
        lefts.append(
            sympy.Add(*(short(term.substitute(values)) * unknowns[each] for each, term in coefficients.items()))
        )
        rights.append(rest.substitute(values))
    if len(hidden) > _MOST_LOOP_SYMBOLS:
        return None
    for solution in sympy.linsolve(
        [left + short(right) for left, right in zip(lefts, rights)], list(unknowns.values())
    ):
        if solution.free_symbols.isdisjoint(unknowns.values()):
            return [
                sympy.factor_terms(each).xreplace({dummy: part for part, dummy in hidden.items()}) for each in solution
            ]
    return None


class Equations(Sequence[Any]):
    """The state equations of the healthy plant: a sequence of sympy equations in the user's names.

    States and inputs are functions of `bondgraph.t`, and parameters are symbols. `rates` maps the name of each state
    to its derivative. `constraints` holds what is not substituted into them: loops with no short closed form, and
    very long expressions. `print` gives text, and `latex()` LaTeX; where the equations are long, both keep the
    components' own variables by name and define them below.
    """

    def __init__(self, schedule: Schedule, named: Collection[int] = ()) -> None:
        self._schedule, self._named = schedule, named
        self._values: dict[int, Expr] = {}
        self._kept: dict[Block, list[Expr]] = {}
        structure = schedule.structure
        rates = [structure.rates[state] for state in schedule.states]
        self.states = [structure.label(state) for state in schedule.states]
        self.constraints = self._work_out(rates)
        self.rates = {name: self._value(rate) for name, rate in zip(self.states, rates)}
        self._all = [
            sympy.Eq(sympy.Derivative(stand_in(structure, state), t), self._value(rate), evaluate=False)
            for state, rate in zip(schedule.states, rates)
        ] + self.constraints

    def expression(self, name: str) -> Expr:
        """Any variable in terms of the states, inputs and parameters, and of the unknowns of `defining(name)`."""
        variable = self._schedule.structure.find(name)
        self._work_out([variable])
        return self._value(variable)

    def defining(self, name: str) -> list[Expr]:
        """The constraints that `expression(name)` rests on. There are none if it has a short closed form."""
        return self._work_out([self._schedule.structure.find(name)])

    def latex(self) -> str:
        rows = [f"{printing.latex(each.lhs)} &= {printing.latex(each.rhs)}" for each in self._shown]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def __getitem__(self, index: Any) -> Any:
        return self._all[index]

    def __iter__(self) -> Iterator[Expr]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __repr__(self) -> str:
        return "\n".join(map(printing.text, self._shown)) or "No state equations: the model has no states."

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    @cached_property
    def _shown(self) -> list[Expr]:
        if not any(size(each.rhs) > _LARGEST_SHOWN for each in self):
            return self._all
        structure = self._schedule.structure
        return Equations(self._schedule, {structure.names[name] for name in structure.visible})._all

    def _value(self, variable: int) -> Expr:
        if variable not in self._values:
            self._values[variable] = stand_in(self._schedule.structure, variable)
        return self._values[variable]

    def _work_out(self, variables: Iterable[int]) -> list[Expr]:
        blocks = self._schedule.blocks_for(variables)
        for block in blocks:
            if block not in self._kept:
                self._kept[block] = self._substitute(block)
        return [equation for block in blocks for equation in self._kept[block]]

    def _substitute(self, block: Block) -> list[Expr]:
        structure = self._schedule.structure
        equations = [structure.equations[number] for number in block.equations]
        if term := explicit(structure.equations, block):
            known = [None if each in block.unknowns else self._value(each) for each in equations[0].variables]
            solution = [term.substitute(known)]
        elif (found := solve_linear(structure.equations, block, self._value)) is not None:
            solution = found
        else:
            residuals = [each.law.residual.substitute(list(map(self._value, each.variables))) for each in equations]
            return [sympy.Eq(0, residual, evaluate=False) for residual in residuals]
        kept = []
        for unknown, expression in zip(block.unknowns, solution):
            if size(expression) > (_SMALLEST_NAMED if unknown in self._named else _LARGEST_SUBSTITUTED):
                kept.append(sympy.Eq(self._value(unknown), expression, evaluate=False))
            else:
                self._values[unknown] = expression
        return kept
