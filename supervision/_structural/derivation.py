"""Finding ARRs by derivative causality, with the sensors dualised (Ould Bouamama, Samantaray and others, 2003).

The readings are imposed on the graph like sources. From them each law yields its last unknown, and each store its
flow by differentiation, so that no start value is needed. A constraint that is left with nothing to yield is an ARR.
Laws are used before balances, and few derivatives before many, so those left over are the balances of the junctions.

Where that comes to a halt, a variable can be torn: it is taken as known, and one of the constraints left over must
then give it. A torn store is in integral causality.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterator, KeysView, Sequence
from functools import partial
from typing import Literal

from bondgraph._equations.closed_form import solve_linear, stand_in
from bondgraph._equations.dependence import find_dependence
from bondgraph._equations.matching import UNMATCHED, Block, Matching, reachable
from bondgraph._language.statements import Role
from bondgraph.supervision._structural.forms import BACKWARDS, Form, Forms

Tearing = Literal["whole", "usual"]
"""Whether laws are then kept whole, or taken on their usual branch, which needs fewer stores downstream."""

_MOST_TEARS_TRIED = 40
_MOST_SEARCHES = 20  # for loops between the tears of stores, since each search matches the whole model


class Derivation:
    """One pass over the graph, `without` some constraints and with some more variables `measured`.

    `made` tells how each variable was found and `turn` when. `left` holds the constraints with nothing to yield. With
    `tearing`, the variables in `torn` were taken as known.
    """

    def __init__(
        self,
        forms: Forms,
        without: Collection[int] = (),
        measured: Collection[int] = (),
        *,
        tearing: Tearing | None = None,
    ) -> None:
        self.forms, self._constraints = forms, forms.constraints
        self.made: dict[int, Form | Block] = {}
        self.turn: dict[int, int] = {}
        self.torn: list[int] = []
        self._spent = set(without)
        self._order = dict.fromkeys([*self._constraints.known, *measured], 0)
        self._missing = [sum(each not in self._order for each in form.variables) for form in forms.all]
        self._offers: list[tuple[int, int, int, int]] = []
        self._tearing, self._tearable = tearing, set[int]()
        for index, missing in enumerate(self._missing):
            if missing == 1:
                self._offer(index)
        if tearing:
            self._tear_stores(without, measured)
        self._settle(math.inf)

        self.left: list[Form] = []
        for form, missing in zip(forms.all, self._missing):
            if not missing and self._serves(form):
                self._spent.add(form.constraint)
                self.left.append(form)

    def determines(self, variable: int) -> bool:
        return variable in self._order

    def depth(self, form: Form) -> int:
        """How many derivatives of the signals a form rests on."""
        if form.equation is None:
            return max(self._order[form.variables[0]] + 1, self._order.get(form.variables[1], 0))
        return max((self._order.get(each, 0) for each in form.variables), default=0)

    def sources(self, variable: int) -> list[int]:
        """The variables from which that one was found."""
        how = self.made.get(variable)
        if isinstance(how, Block):
            return [each for number in how.equations for each in self._constraints.variables[number]]
        return list(how.variables) if how else []

    def behind(self, forms: Sequence[Form]) -> KeysView[int]:
        """The variables of those forms, and all that they were found from."""
        return reachable([each for form in forms for each in form.variables], self.sources).keys()

    def constraints_of(self, forms: Sequence[Form]) -> set[int]:
        """The constraints that those forms rest on, with their own."""
        ways = [*forms, *(self.made[each] for each in self.behind(forms) if each in self.made)]
        return {number for how in ways for number in (how.equations if isinstance(how, Block) else [how.constraint])}

    def _serves(self, form: Form) -> bool:
        """An observer can integrate a derivative that enters linearly, so not one inside a max or min."""
        if form.constraint in self._spent:
            return False
        branches = self._tearing and form.equation and form.equation.law.usual_branch()
        return not (branches and (self._tearing == "usual" or self.depth(form)))

    def _offer(self, index: int) -> None:
        form = self.forms.all[index]
        unknown = next(each for each in form.variables if each not in self._order)
        if self._serves(form) and (tier := self.forms.tier(index, unknown)) is not None:
            # A store's flow waits for the store's own derivative, so that the balance is what is left over.
            waits = tier == Role.BALANCE and unknown in self.forms.rates
            heapq.heappush(self._offers, (self.depth(form) + waits, tier, index, unknown))

    def _settle(self, tiers: float, *, loops: bool = True) -> None:
        """Find all that can be found. With a limit on `tiers`, nothing is differentiated either."""
        while True:
            while self._offers and (math.isinf(tiers) or self._offers[0][:2] < (0, tiers)):
                _, _, index, unknown = heapq.heappop(self._offers)
                form = self.forms.all[index]
                if unknown not in self._order and form.constraint not in self._spent:
                    self._spent.add(form.constraint)
                    self.made[unknown] = form
                    self._learn(unknown, self.depth(form))
            if not (loops and self._break_loop()):
                return

    def _learn(self, variable: int, order: int) -> None:
        self._order[variable], self.turn[variable] = order, len(self.turn)
        for index in self.forms.users[variable]:
            self._missing[index] -= 1
            if self._missing[index] == 1:
                self._offer(index)

    def _tear_stores(self, without: Collection[int], measured: Collection[int]) -> None:
        """Tear the stores of the redundant part that cannot be read off the sensors, one by one."""
        constraints = self._constraints
        redundant = constraints.redundant(without, measured)[1]
        self._tearable = {each for number in redundant for each in constraints.variables[number]}
        self._settle(BACKWARDS)
        # A store that the laws of others read, as mass is, goes first. The other way round divides by a temperature.
        defined = {
            variables[law.output]: variables
            for law, variables, _, role, *_ in constraints.equations
            if role is Role.DEFINITION and law.output is not None
        }
        laws = (each.variables for each in constraints.equations if each.role is Role.STORE)
        readers = Counter(k for variables in laws for k in reachable(variables, lambda each: defined.get(each, ())))
        for k, (state, _) in sorted(enumerate(constraints.rates), key=lambda each: -readers[each[1][0]]):
            if len(constraints.equations) + k in redundant and state not in self._order:
                self.torn.append(state)
                self._learn(state, 0)
                self._settle(BACKWARDS, loops=len(self.torn) <= _MOST_SEARCHES)

    def _break_loop(self) -> bool:
        """Solve a linear algebraic loop whose other variables are known, or else tear one that is not linear."""
        equations, structure = self._constraints.equations, self._constraints.structure
        offered = {
            unknown for *_, index, unknown in self._offers if self.forms.all[index].constraint not in self._spent
        }
        stubborn = None
        for block, given in self._loops():
            if len(block.unknowns) > 1 and find_dependence(equations, structure.quantities, block):
                continue
            if len(block.unknowns) > 1 and solve_linear(equations, block, partial(stand_in, structure)):
                self._spent.update(block.equations)
                order = max((self._order[each] for each in given), default=0)
                for unknown in block.unknowns:
                    self.made[unknown] = block
                    self._learn(unknown, order)
                return True
            if stubborn is None and self._is_tearable(block) and offered.isdisjoint(block.unknowns):
                stubborn = block
        if stubborn:
            self.torn.append(max(stubborn.unknowns[:_MOST_TEARS_TRIED], key=lambda each: self._reach(each, stubborn)))
            self._learn(self.torn[-1], 0)
        return stubborn is not None

    def _is_tearable(self, block: Block) -> bool:
        first = self._constraints.equations[block.equations[0]]
        solvable = len(block.unknowns) > 1 or first.invertible
        return solvable and self._tearable.issuperset(block.unknowns) and self.forms.rates.isdisjoint(block.unknowns)

    def _loops(self) -> Iterator[tuple[Block, set[int]]]:
        """The sets of as many equations as unknowns that could be solved now, each with its known variables."""
        equations, width = self._constraints.equations, len(self._constraints.structure.quantities)
        barred = self._spent | self._constraints.checks | self._constraints.delays.keys()
        numbers = [number for number in range(len(equations)) if number not in barred]
        rows = [[each for each in equations[number].variables if each not in self._order] for number in numbers]
        matching = Matching(rows, width)
        free = set(matching.underdetermined(list({each for row in rows for each in row})))
        kept = [k for k, solved in enumerate(matching.solves) if solved != UNMATCHED and solved not in free]
        for members, unknowns in Matching([rows[k] for k in kept], width, [matching.solves[k] for k in kept]).blocks():
            block = Block(tuple(numbers[kept[k]] for k in members), unknowns)
            given = {each for number in block.equations for each in equations[number].variables} - set(unknowns)
            if given <= self._order.keys():
                yield block, given

    def _reach(self, torn: int, block: Block) -> int:
        """How many unknowns of a loop follow from one of them, with no law used against its grain."""
        found, queue = {torn}, [torn]
        for variable in queue:
            for index in self.forms.users[variable]:
                form = self.forms.all[index]
                missing = [each for each in form.variables if each not in found and each not in self._order]
                if form.constraint in block.equations and len(missing) == 1:
                    tier = self.forms.tier(index, missing[0])
                    if tier is not None and tier < BACKWARDS:
                        found.add(missing[0])
                        queue.append(missing[0])
        return len(found)
