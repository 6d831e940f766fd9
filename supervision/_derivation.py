"""Finding ARRs by derivative causality, with the sensors dualised (Ould Bouamama, Samantaray and others, 2003).

The readings are imposed on the graph like sources. From them each law yields its last unknown, and each store its
flow by differentiation, so that no start value is needed. A constraint that is left with nothing to yield is an ARR.
Laws are used before balances, and few derivatives before many, so those left over are the balances of the junctions.
"""

from __future__ import annotations

import heapq
from collections.abc import Collection
from typing import NamedTuple

import sympy

from bondgraph._equations.closed_form import signal_named, solve_linear, stand_in
from bondgraph._equations.dependence import find_dependence
from bondgraph._equations.matching import UNMATCHED, Block, Matching, reachable
from bondgraph._language.statements import Role
from bondgraph._symbolic.functions import Expr, size, t
from bondgraph.supervision._forms import Form, Forms
from bondgraph.supervision._relation import ARR, differentiate

_LARGEST = 20_000  # parts in an expression; each store eliminated can double them


class _TooLarge(Exception):
    pass


class Found(NamedTuple):
    """A constraint with nothing left to yield. `faults` has a bit for each fault whose equations it rests on."""

    form: Form
    faults: int
    order: int


class Derivation:
    """One pass of derivative causality, `without` some constraints and with some more variables `measured`."""

    def __init__(self, forms: Forms, without: Collection[int] = (), measured: Collection[int] = ()) -> None:
        self._forms, self._constraints = forms, forms.constraints
        self._spent = set(without)
        self._order = dict.fromkeys([*self._constraints.known, *measured], 0)
        self._faults = dict.fromkeys(self._order, 0)
        self._made: dict[int, Form | Block] = {}
        self._turn: dict[int, int] = {}
        self._values: dict[int, Expr] = {}
        self._missing = [sum(each not in self._order for each in form.variables) for form in forms.all]
        self._offers: list[tuple[int, int, int, int]] = []
        for index, missing in enumerate(self._missing):
            if missing == 1:
                self._offer(index)
        self._propagate()
        while self._break_loop():
            self._propagate()

        self.found: list[Found] = []
        for form, missing in zip(forms.all, self._missing):
            if not missing and form.constraint not in self._spent:
                self._spent.add(form.constraint)
                self.found.append(Found(form, self._rests_on([form.constraint], form.variables), self._depth(form)))

    def determines(self, variable: int) -> bool:
        return variable in self._order

    def _depth(self, form: Form) -> int:
        if form.equation is None:
            return max(self._order[form.variables[0]] + 1, self._order.get(form.variables[1], 0))
        return max((self._order.get(each, 0) for each in form.variables), default=0)

    def _rests_on(self, constraints: Collection[int], variables: Collection[int]) -> int:
        faults = 0
        for mask in [
            *(self._forms.faults[each] for each in constraints),
            *(self._faults.get(each, 0) for each in variables),
        ]:
            faults |= mask
        return faults

    def _offer(self, index: int) -> None:
        form = self._forms.all[index]
        unknown = next(each for each in form.variables if each not in self._order)
        if form.constraint not in self._spent and (tier := self._forms.tier(index, unknown)) is not None:
            # A store's flow waits for the store's own derivative, so that the balance is what is left over.
            waits = tier == Role.BALANCE and unknown in self._forms.rates
            heapq.heappush(self._offers, (self._depth(form) + waits, tier, index, unknown))

    def _propagate(self) -> None:
        while self._offers:
            _, _, index, unknown = heapq.heappop(self._offers)
            form = self._forms.all[index]
            if unknown not in self._order and form.constraint not in self._spent:
                self._spent.add(form.constraint)
                self._learn(unknown, form, self._depth(form), self._rests_on([form.constraint], form.variables))

    def _learn(self, variable: int, how: Form | Block, order: int, faults: int) -> None:
        self._order[variable], self._faults[variable], self._made[variable] = order, faults, how
        self._turn[variable] = len(self._turn)
        for index in self._forms.users[variable]:
            self._missing[index] -= 1
            if self._missing[index] == 1:
                self._offer(index)

    def _break_loop(self) -> bool:
        """Solve a linear algebraic loop whose other variables are known, if there is one."""
        equations, structure = self._constraints.equations, self._constraints.structure
        numbers = [number for number in range(len(equations)) if number not in self._spent]
        rows = [[each for each in equations[number].variables if each not in self._order] for number in numbers]
        matching = Matching(rows, len(structure.quantities))
        free = set(matching.underdetermined(list({each for row in rows for each in row})))
        kept = [k for k, solved in enumerate(matching.solves) if solved != UNMATCHED and solved not in free]
        square = Matching([rows[k] for k in kept], len(structure.quantities), [matching.solves[k] for k in kept])
        for members, unknowns in square.blocks():
            block = Block(tuple(numbers[kept[k]] for k in members), unknowns)
            given = {each for number in block.equations for each in equations[number].variables} - set(unknowns)
            if (
                len(unknowns) == 1
                or not given <= self._order.keys()
                or find_dependence(equations, structure.quantities, block)
            ):
                continue
            try:
                solution = solve_linear(equations, block, self._value)
            except _TooLarge:
                continue
            if solution is not None:
                self._spent.update(block.equations)
                self._values.update(zip(unknowns, solution))
                order, faults = (
                    max((self._order[each] for each in given), default=0),
                    self._rests_on(block.equations, given),
                )
                for unknown in unknowns:
                    self._learn(unknown, block, order, faults)
                return True
        return False

    def _sources(self, variable: int) -> list[int]:
        how = self._made.get(variable)
        if isinstance(how, Block):
            return [each for number in how.equations for each in self._constraints.variables[number]]
        return list(how.variables) if how else []

    def _value(self, variable: int) -> Expr:
        """A known or derived variable in terms of the logged signals. The stack stands in for recursion."""
        values, stack = self._values, [variable]
        while stack:
            top = stack[-1]
            if top not in values and (
                missing := [each for each in self._sources(top) if each != top and each not in values]
            ):
                stack += missing
            elif stack.pop() not in values:
                if size(value := self._worked_out(top)) > _LARGEST:
                    raise _TooLarge
                values[top] = value
        return values[variable]

    def _worked_out(self, variable: int) -> Expr:
        form, signals = self._made.get(variable), self._constraints.signals
        if not isinstance(form, Form):
            return (
                signal_named(signals[variable])
                if variable in signals
                else stand_in(self._constraints.structure, variable)
            )
        if form.equation is None:
            return differentiate(self._values[form.variables[0]])
        law, variables = form.equation[:2]
        term = law.solved(variables.index(variable))
        assert term is not None
        return term.substitute([self._values.get(each) for each in variables])

    def relation(self, found: Found) -> ARR | None:
        """The ARR in closed form, or None if it is zero whatever the plant does, or too large to write."""
        form, structure = found.form, self._constraints.structure
        try:
            values = [self._value(each) for each in form.variables]
        except _TooLarge:
            return None
        if form.equation is None:
            expression, origin = (
                values[1] - differentiate(values[0]),
                structure.stores.get(form.variables[0], structure.label(form.variables[0])),
            )
        else:
            expression = form.equation.law.residual.substitute([self._values[each] for each in form.equation.variables])
            origin = form.equation.owner
        if not expression.atoms(sympy.core.function.AppliedUndef):
            return None
        used = [(form, -1), *((self._made.get(each), each) for each in reachable(form.variables, self._sources))]
        conditions = []
        for how, solved in used:
            for term in how.conditions if isinstance(how, Form) else ():
                assert isinstance(how, Form)
                variables = self._constraints.variables[how.constraint]
                side = self._without_positive_factors(term.substitute([self._values.get(each) for each in variables]))
                # At a limit the output no longer tells what went in, so a law solved back must be clear of it.
                strict = any(variables[k] == solved for k in term.uses)
                if not (side.is_positive if strict else side.is_nonnegative):
                    conditions.append(sympy.Rel(side, 0, ">" if strict else ">=", evaluate=False))
        return ARR(_tidied(expression), origin, tuple(dict.fromkeys(conditions)))

    def signature(self, found: Found) -> int:
        """The faults that move an ARR: those of `found`, less those whose share cancels, as a recycled flow's does.

        Each constraint's weight in the ARR is carried back through the derivation. Slopes that are not plain numbers
        are taken at random, so that only a cancellation which holds for any values is found.
        """
        weights: dict[int, tuple[float, float]] = {}  # the sum for each variable, and the sum of magnitudes

        def spread(form: Form, weight: float) -> None:
            for variable in form.variables:
                total, size = weights.get(variable, (0.0, 0.0))
                share = weight * self._forms.slope(form, variable)
                weights[variable] = total + share, size + abs(share)

        faults, needed = self._forms.faults[found.form.constraint], reachable(found.form.variables, self._sources)
        spread(found.form, 1.0)
        for variable in sorted(needed.keys() & self._made.keys(), key=self._turn.__getitem__, reverse=True):
            how, (total, size) = self._made[variable], weights.get(variable, (0.0, 0.0))
            if isinstance(how, Block):
                return found.faults
            if abs(total) > 1e-12 * size:
                faults |= self._forms.faults[how.constraint]
                spread(how, -total / self._forms.slope(how, variable))
        return faults

    def _without_positive_factors(self, condition: Expr) -> Expr:
        structure, kept = self._constraints.structure, []
        for factor in sympy.Mul.make_args(sympy.factor_terms(condition)):
            base = factor.as_base_exp()[0]
            declared = (
                structure.quantities[structure.names[base.name]].declaration if base.is_Symbol and base != t else None
            )
            if not (factor.is_positive or (declared and declared.above is not None and declared.above >= 0)):
                kept.append(factor)
        return _tidied(sympy.Mul(*kept))


def _tidied(expression: Expr) -> Expr:
    """Without the factors of 1.0 that a constant and its inverse leave."""
    ones = [each for each in expression.atoms(sympy.Float) if abs(abs(each) - 1) < 1e-15]
    return expression.xreplace({each: sympy.sign(each) for each in ones})
