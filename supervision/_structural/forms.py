"""The ways in which each constraint can yield an unknown, and the order in which they are preferred."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bondgraph._graph.structure import Equation, Kind
from bondgraph._language.statements import Role
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.functions import maximum, minimum
from bondgraph._symbolic.law import Term
from bondgraph.supervision._structural.constraints import Constraints

BACKWARDS = len(Role)  # a law solved against its grain, which may divide by zero as a shut valve's does
_CONDITIONAL = BACKWARDS + 1


class Form(NamedTuple):
    """One way to use a constraint: whole, or on its usual branch only. `equation` is None for a derivative."""

    constraint: int
    variables: tuple[int, ...]
    equation: Equation | None
    conditions: tuple[Term, ...] = ()


def on_usual_branch(equation: Equation) -> Equation:
    """The equation for forward flow and values within their limits."""
    if (branch := equation.law.usual_branch()) is None:
        return equation
    return equation._replace(law=branch[0].law, variables=branch[0].pick(equation.variables))


class Forms:
    """What all derivations on one model share."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self.whole = [Form(number, each.variables, each) for number, each in enumerate(constraints.equations)]
        self.whole += [Form(len(constraints.equations) + k, pair, None) for k, pair in enumerate(constraints.rates)]
        self.all: list[Form] = []
        for form in self.whole:
            self.all.append(form)
            if (equation := form.equation) and (branch := equation.law.usual_branch()):
                narrowed, conditions = on_usual_branch(equation), branch[1]
                needed = {*narrowed.variables, *(equation.variables[k] for term in conditions for k in term.uses)}
                self.all.append(Form(form.constraint, tuple(sorted(needed)), narrowed, tuple(conditions)))
        self.rates = {rate for _, rate in constraints.rates}
        self.users: dict[int, list[int]] = {}
        for index, form in enumerate(self.all):
            for variable in form.variables:
                self.users.setdefault(variable, []).append(index)
        self.faults = [0] * len(constraints.variables)
        for bit, broken in enumerate(constraints.faults.values()):
            for number in broken:
                self.faults[number] |= 1 << bit
        self._tiers: dict[tuple[int, int], int | None] = {}

    def tier(self, index: int, unknown: int) -> int | None:
        """How late a form should be used to yield that unknown; None if it cannot."""
        if (index, unknown) not in self._tiers:
            self._tiers[index, unknown] = self._tier(self.all[index], unknown)
        return self._tiers[index, unknown]

    def _tier(self, form: Form, unknown: int) -> int | None:
        if form.equation is None:
            return Role.STORE if unknown == form.variables[1] else None
        law, variables, _, role, invertible, _ = form.equation
        if unknown not in variables or form.constraint in self.constraints.checks:
            return None
        if delay := self.constraints.delays.get(form.constraint):
            if unknown in (delay.length, delay.clock):
                return None
            return role if unknown == delay.output else _CONDITIONAL
        position, quantities = variables.index(unknown), self.constraints.structure.quantities
        backwards = law.output is not None and position != law.output
        if law.solved(position) is None or (backwards and not invertible):
            return None
        slope = law.slope(position)
        others = [variables[k] for k in slope.uses if k != position]
        modulated = any(quantities[each].kind is not Kind.PARAMETER for each in others)
        if others and not modulated:
            with np.errstate(all="ignore"):
                if (
                    slope.evaluate(
                        [np.float64(1.0 if each == unknown else quantities[each].value) for each in variables], NUMPY
                    )
                    == 0
                ):
                    return None
        if form.conditions:
            return role if role <= Role.STORE and backwards and not self._narrows(form) else _CONDITIONAL
        if (
            backwards
            and law.usual_branch()
            and (law.linear((position,)) is None or slope.expression.has(maximum, minimum))
        ):
            return None
        return BACKWARDS if backwards and (role is Role.RESISTANCE or (modulated and role is Role.SOURCE)) else role

    def _narrows(self, form: Form) -> bool:
        return len(form.variables) < len(self.constraints.variables[form.constraint])
