"""Working out a control law from the equations of a model, and giving it to a component as equations of its own."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from bondgraph import Component, Variable
from bondgraph._equations.matching import reachable
from bondgraph._equations.schedule import Schedule
from bondgraph._graph.structure import ONE, TIME, Equation, Kind, Quantity
from bondgraph._language.signals import Formula, Value
from bondgraph._language.statements import Relation, Role
from bondgraph._symbolic.law import RESULT, Law, Term, read_formula, read_law
from bondgraph._symbolic.parser import symbol
from bondgraph.controllers._internal_model import worked_out

_TERMS_PER_SUM = 32
_SAME = read_law("a = b")
_COPIED = Variable(None, "a variable of the model that a controller holds")


class _Block(NamedTuple):
    unknowns: tuple[int, ...]
    equations: tuple[Equation, ...]


class Derivation:
    """The sorted equations of a model, to which formulas, derivatives and copies are added. Variables are numbers.

    sympy works once per distinct law, as in the compiler, so the cost grows as the model does.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._structure = structure = schedule.structure.copy()
        self._blocks: dict[int, _Block] = {}
        self.signals: dict[int, Value] = {TIME: Formula(read_formula("t"), {})}
        self._constants = {1.0: ONE}
        for equations, unknowns in schedule.blocks:
            self._state(unknowns, [structure.equations[each] for each in equations])

    def _state(self, unknowns: Sequence[int], equations: Sequence[Equation]) -> None:
        self._blocks |= dict.fromkeys(unknowns, _Block(tuple(unknowns), tuple(equations)))

    def new(self, signal: Value = None, name: str = "term") -> int:
        """A variable that stands for a signal of the component; or, with none, one that is still to be defined."""
        self._structure.quantities.append(Quantity(name))
        variable = len(self._structure.quantities) - 1
        if signal is not None:
            self.signals[variable] = signal
        return variable

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self.new(value)
        return self._constants[value]

    def formula(self, text: str, result: int | None = None, /, **arguments: int | None) -> int:
        """The variable for an expression of others. None stands for zero."""
        law, known = read_formula(text), {"t": TIME} | arguments
        zero = self.constant(0.0)
        return self._apply(law, [zero if (each := known.get(name)) is None else each for name in law.names], result)

    def _apply(self, law: Law, arguments: Sequence[int], result: int | None = None) -> int:
        result = self.new() if result is None else result
        variables = tuple(result if name == RESULT else each for name, each in zip(law.names, arguments))
        self._state([result], [Equation(law, variables, "", Role.DEFINITION)])
        return result

    def sum(self, terms: Sequence[int]) -> int:
        if len(terms) > _TERMS_PER_SUM:
            return self.sum([self.sum(terms[k : k + _TERMS_PER_SUM]) for k in range(0, len(terms), _TERMS_PER_SUM)])
        named = {f"x{k}": each for k, each in enumerate(terms)}
        return terms[0] if len(terms) == 1 else self.formula(" + ".join(named) or "0", **named)

    def least(self, terms: Sequence[int]) -> int:
        """Their minimum, in a form whose corners the simulator does not stop at."""
        queue = deque(terms)
        while len(queue) > 1:
            queue.append(self.formula("(a + b - abs(a - b))/2", a=queue.popleft(), b=queue.popleft()))
        return queue[0]

    def of(self, value: Value) -> int:
        """The variable for a signal made of those of the model."""
        variable: int = worked_out(
            value, self._structure.find, self.constant, TIME, lambda term, given: self._apply(_law_of(term), given)
        )
        return variable

    def causes(self, variables: Sequence[int], among: Iterable[int]) -> list[list[int]]:
        """For each variable, those `among` some others that it is computed from."""
        users, found = _users(variables, self._blocks), {each: list[int]() for each in variables}
        for cause in among:
            for each in found.keys() & reachable([cause], lambda variable: users.get(variable, ())).keys():
                found[each].append(cause)
        return [found[each] for each in variables]

    def derivatives(self, variables: Sequence[int], seeds: Mapping[int, int]) -> list[int | None]:
        """The rates of those variables while each of `seeds` moves at the rate given for it; None where it is zero."""
        rates = dict(seeds)
        moving = _following(variables, seeds, self._blocks)
        rates |= {
            each: self.new(name=f"d({self._structure.label(each)})") for block in moving for each in block.unknowns
        }
        for unknowns, equations in moving:
            differentiated = []
            for equation in equations:
                varying = tuple(k for k, each in enumerate(equation.variables) if each in rates)
                variant = equation.law.differentiated(varying)
                known = [*equation.variables, *(rates[equation.variables[k]] for k in varying)]
                differentiated.append(equation._replace(law=variant.law, variables=variant.pick(known)))
            self._state([rates[each] for each in unknowns], differentiated)
        return [rates.get(each) for each in variables]

    def at(self, variables: Sequence[int], given: Mapping[int, int], freed: Mapping[int, int]) -> list[int]:
        """What those variables would be if each of `given` took the value of another.

        `freed` maps a given variable that is computed to the state for which its equation is then solved.
        """
        copies, blocks = dict(given), self._turned(given, freed)
        moving = _following(variables, given, blocks)
        copies |= {each: self.new(name=self._structure.label(each)) for block in moving for each in block.unknowns}
        for unknowns, equations in moving:
            moved = [each._replace(variables=tuple(copies.get(k, k) for k in each.variables)) for each in equations]
            self._state([copies[each] for each in unknowns], moved)
        return [copies.get(each, each) for each in variables]

    def _turned(self, given: Iterable[int], freed: Mapping[int, int]) -> dict[int, _Block]:
        blocks = dict(self._blocks)
        for variable in given:
            if (block := blocks.pop(variable, None)) is not None:
                blocks[freed[variable]] = _Block((freed[variable],), block.equations)
        return blocks

    def sources(self, variables: Iterable[int], freed: Mapping[int, int]) -> list[int]:
        """The variables of the model that those rest on, where the keys of `freed` are known in place of states."""
        blocks, quantities = self._turned(freed, freed), self._structure.quantities
        needed = (each for each in _needs(variables, blocks) if each not in blocks and each not in self.signals)
        return sorted(each for each in needed if quantities[each].kind is not Kind.CONSTANT)

    def install(
        self,
        host: Component,
        outputs: Mapping[int, Sequence[Value]],
        freed: Mapping[int, int],
        guesses: Mapping[int, float],
    ) -> None:
        """State in `host` all that `outputs` need, and equate each with its signals. `signals` has every source."""
        blocks, quantities = self._turned(freed, freed), self._structure.quantities
        needed, values = _needs(outputs, blocks), dict(self.signals)
        for each in needed:
            if each in blocks:
                values[each] = host.declare(f"{quantities[each].name}#{each}", _COPIED)
                if each in guesses:
                    host.start(values[each], guesses[each], guess=True)
            elif each not in values:
                values[each] = quantities[each].value
        statements = host._editable().statements
        for block in dict.fromkeys(blocks[each] for each in needed if each in blocks):
            for law, variables, _, _, invertible, _ in block.equations:
                bindings = {name: values[each] for name, each in zip(law.names, variables)}
                statements.append(Relation(law, bindings, Role.DEFINITION, invertible))
        for variable, signals in outputs.items():
            statements += [Relation(_SAME, {"a": each, "b": values[variable]}, Role.DEFINITION) for each in signals]


def _needs(variables: Iterable[int], blocks: Mapping[int, _Block]) -> dict[int, None]:
    def sources(variable: int) -> Sequence[int]:
        if (block := blocks.get(variable)) is None:
            return ()
        if variable != block.unknowns[0]:
            return block.unknowns[:1]
        return [each for equation in block.equations for each in equation.variables]

    return reachable(list(variables), sources)


def _users(variables: Iterable[int], blocks: Mapping[int, _Block]) -> dict[int, list[int]]:
    """For all that those variables need, what is computed from it directly."""
    users: dict[int, list[int]] = {}
    for variable in _needs(variables, blocks):
        if (block := blocks.get(variable)) is not None:
            first = block.unknowns[0]
            for source in [first] if variable != first else (k for each in block.equations for k in each.variables):
                users.setdefault(source, []).append(variable)
    return users


def _following(variables: Iterable[int], causes: Iterable[int], blocks: Mapping[int, _Block]) -> list[_Block]:
    """The blocks on the way from any of `causes` to any of `variables`."""
    users = _users(variables, blocks)
    reached = reachable(list(causes), lambda each: users.get(each, ()))
    return [blocks[each] for each in reached if each in blocks and blocks[each].unknowns[0] == each]


@lru_cache(maxsize=4096)
def _law_of(term: Term) -> Law:
    """The law of the formula that the term was solved from, over the same symbols."""
    return Law(symbol(RESULT) - term.expression, term.symbols, symbol(RESULT))
