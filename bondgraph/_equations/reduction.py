"""Choosing the states and sorting the equations.

Where stores are tied together, the ties are differentiated (Pantelides, 1988) and the surplus states become ordinary
unknowns (Mattsson and Söderlind, 1993). Nothing is added to the physics.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from bondgraph._equations.dependence import Dependence, find_dependence
from bondgraph._equations.matching import Block, Matching, sparse_pattern
from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelError, listing
from bondgraph._graph.structure import ONE, TIME, Equation, Kind, Quantity, Structure, distinct, with_numbers
from bondgraph._language.statements import Role
from bondgraph._symbolic.law import weighted_sum

_MOST_DIFFERENTIATIONS = 50
_NO_REFERENCE = "A closed circuit needs a ground, or a pressure reference such as a vessel or a drain."
_STEADY = (Kind.CONSTANT, Kind.PARAMETER, Kind.FAULT, Kind.DISCRETE)

# The price of solving an equation for a variable. A division by something that can pass through zero costs more
# than any choice of states, so that the states chosen stay regular wherever such a choice exists.
_PLAIN, _YIELDING_STATE, _STATE, _RISKY = 1.0, 2.0, 3.0, 100.0


def sort_equations(structure: Structure, yielding: Collection[int] = ()) -> Schedule:
    """Sort a structure's equations. The states in `yielding` are the first to give way if some must."""
    return Reduction(structure, yielding).finish()


class Reduction:
    """A copy of a structure, changed step by step until each unknown has one equation."""

    def __init__(self, structure: Structure, yielding: Collection[int] = ()) -> None:
        self.structure = structure.copy()
        self.yielding = set(yielding)
        self.dummies: set[int] = set()  # variables that have a rate but are not integrated
        self.differentiated: set[int] = set()
        self.origins: dict[int, list[str]] = {}
        self.schedule = Schedule(self.structure, [], [], {}, {}, {}, set())

    def finish(self) -> Schedule:
        structure, rounds, repairs = self.structure, 0, 0
        while True:
            states = self._states()
            is_unknown = [each.kind is Kind.UNKNOWN for each in structure.quantities]
            for state in states:
                is_unknown[state] = False
            matching = Matching.of(structure.equations, is_unknown)
            if tied := matching.overdetermined():
                released = self._release(tied, set(states))
                blocks = [Block(tuple(tied[k] for k in each.equations), each.unknowns) for each in released.blocks()]
            else:
                self._check_determined(matching, [each for each, unknown in enumerate(is_unknown) if unknown])
                blocks = matching.blocks()
            if self._repair(blocks):
                repairs += 1
            elif tied:
                self._differentiate(tied, released, states)
                rounds += 1
            else:
                self._check_directions(blocks)
                self.schedule.states, self.schedule.blocks = states, blocks
                return self.schedule
            if rounds > _MOST_DIFFERENTIATIONS or repairs > len(structure.equations):
                stuck = tied or [each for block in blocks if len(block.equations) > 1 for each in block.equations]
                raise ModelError(f"The equations of {listing(self._owners(stuck))} are singular: they fix no motion.")

    def _states(self) -> list[int]:
        quantities = self.structure.quantities
        return [
            each for each in self.structure.rates if quantities[each].kind is Kind.UNKNOWN and each not in self.dummies
        ]

    def _release(self, tied: list[int], states: set[int]) -> Matching:
        """Match the tied equations with the states as unknowns too. The variables left over are the new states."""
        quantities = self.structure.quantities
        rows, prices = [], []
        for number in tied:
            law, variables = self.structure.equations[number][:2]
            positions = [k for k, each in enumerate(variables) if quantities[each].kind is Kind.UNKNOWN]
            rows.append([variables[k] for k in positions])
            for k in positions:
                linear = law.linear((k,))
                regular = linear and all(quantities[variables[j]].kind in _STEADY for j in linear[0][0].uses)
                price = (
                    _PLAIN
                    if variables[k] not in states
                    else _YIELDING_STATE
                    if variables[k] in self.yielding
                    else _STATE
                )
                prices.append(price if regular else price + _RISKY)
        if surplus := Matching(rows, len(quantities)).overdetermined():
            if combined := [tied[k] for k in surplus if tied[k] in self.origins]:
                raise ModelError(self._singular(self.origins[combined[0]]))
            owners = listing(self._owners(tied[k] for k in surplus))
            raise ModelError(f"The equations of {owners} set the same variable more than once. Remove one of them.")
        _, columns = min_weight_full_bipartite_matching(sparse_pattern(rows, len(quantities), prices))
        return Matching(rows, len(quantities), columns.tolist())

    def _differentiate(self, tied: list[int], released: Matching, states: list[int]) -> None:
        for state in states:
            if state in released.solved_by:
                self.demote(state)
        for unknown in {each for row in released.rows for each in row}:
            if unknown in released.solved_by:
                self.dummies.add(unknown)
            else:
                self.dummies.discard(unknown)
        for number in tied:
            if number not in self.differentiated:
                self.differentiate(number)

    def demote(self, state: int) -> None:
        """Stop integrating a state. What fills it must now equal the derivative of its computed value."""
        structure = self.structure
        name = structure.label(state)
        self.dummies.add(state)
        if state in self.schedule.kicks:
            return
        flow = self.schedule.flows[state] = structure.rates.pop(state)
        kick = self.schedule.kicks[state] = structure.new(Quantity(f"kick({name})", Kind.PROBE))
        owner = structure.stores.get(state, name.rpartition(".")[0] or name)
        self.add(Equation(weighted_sum((1.0, -1.0, -1.0)), (flow, self.rate(state), kick), owner, Role.STORE))

    def differentiate(self, number: int, constant: Collection[int] = ()) -> None:
        """Add the time derivative of an equation."""
        equation, quantities = self.structure.equations[number], self.structure.quantities
        variables = equation.variables
        varying = tuple(
            k for k, each in enumerate(variables) if quantities[each].kind not in _STEADY and each not in constant
        )
        variant = equation.law.differentiated(varying)
        extended = variant.pick([*variables, *(self.rate(variables[k]) for k in varying)])
        self.add(with_numbers(distinct(Equation(variant.law, extended, equation.owner, equation.role)), {ONE: 1.0}))
        self.differentiated.add(number)

    def add(self, equation: Equation) -> None:
        self.schedule.rewritten.add(len(self.structure.equations))
        self.structure.equations.append(equation)

    def rate(self, variable: int) -> int:
        """The time derivative of a variable, which is made if it does not exist yet."""
        structure = self.structure
        if variable == TIME:
            return ONE
        if variable not in structure.rates:
            name, kind = structure.quantities[variable][:2]
            if kind is Kind.DELAYED:
                raise ModelError(
                    f"The delayed signal '{name}' fixes a store directly. Put a resistance or a lag between them."
                )
            structure.rates[variable] = structure.new(Quantity(f"der({name})", kind))
        return structure.rates[variable]

    def _repair(self, blocks: Sequence[Block]) -> bool:
        """Replace one of a dependent set of equations by their combination, so that a matching sees the tie."""
        repaired = False
        for block in blocks:
            if len(block.equations) > 1 and (
                found := find_dependence(self.structure.equations, self.structure.quantities, block)
            ):
                replaced = max(found.equations, key=lambda number: (number not in self.differentiated, number))
                self.origins[replaced] = self._crossed(found, block)
                old = self.structure.equations[replaced]
                self.structure.equations[replaced] = Equation(found.combined, found.variables, old.owner, old.role)
                self.schedule.pinned |= found.pinned
                self.schedule.rewritten.add(replaced)
                repaired = True
        return repaired

    def _owners(self, numbers: Iterable[int]) -> list[str]:
        equations = self.structure.equations
        return list(dict.fromkeys(name for each in numbers for name in self.origins.get(each, [equations[each].owner])))

    def _crossed(self, found: Dependence, block: Block) -> list[str]:
        """The owners of dependent equations, and the junctions whose common variable they share."""
        structure = self.structure
        junctions = {each.owner for each in structure.equations if each.role is Role.BALANCE}
        inside = set(block.unknowns) & {
            each for number in found.equations for each in structure.equations[number].variables
        }
        crossed = [name[:-2] for name, each in structure.names.items() if each in inside and name[:-2] in junctions]
        return [*self._owners(found.equations), *crossed]

    def _singular(self, names: list[str]) -> str:
        loop, label = listing(names), self.structure.label
        pinned = {label(each): value for each, value in self.schedule.pinned.items()}
        if values := ", ".join(f"{name} = {pinned[name]:g}" for name in pinned if name.rpartition(".")[0] in names):
            return f"The loop through {loop} is singular with {values}: its equations have no unique solution."
        return (
            f"The loop through {loop} is singular: nothing fixes its effort or the flow around it. {_NO_REFERENCE} "
            "Of parts in series only one can force the flow, so give other pumps a slip."
        )

    def _check_determined(self, matching: Matching, unknowns: list[int]) -> None:
        if len(matching.solved_by) < len(unknowns):
            free = set(matching.underdetermined(unknowns))
            labels = [self.structure.label(each) for each in sorted(free)]
            named = listing([name for name in labels if name in self.structure.names] or labels)
            missing = len(unknowns) - len(matching.solved_by)
            bonded = any(
                each.role is Role.BALANCE and not free.isdisjoint(each.variables) for each in self.structure.equations
            )
            raise ModelError(
                f"Nothing determines {named}: the model lacks {missing} equation(s).{f' {_NO_REFERENCE}' * bonded}"
            )

    def _check_directions(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            law, variables, owner, _, invertible, _ = self.structure.equations[block.equations[0]]
            if (
                invertible
                or len(block.unknowns) > 1
                or law.output is None
                or variables[law.output] == block.unknowns[0]
            ):
                continue
            raise ModelError(
                f"Causal conflict: the law of '{owner}' is declared not invertible, but its "
                f"'{law.names[law.output]}' is set by the rest of the model. Allow it with invertible=True."
            )
