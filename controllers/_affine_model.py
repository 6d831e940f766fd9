"""A model as dx/dt = drift + direction * u with 0 = g(x, z), in sympy, derived from its sorted equations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sympy

from bondgraph import ModelError
from bondgraph._equations.closed_form import solve_linear
from bondgraph._equations.matching import Block, reachable
from bondgraph._equations.schedule import explicit
from bondgraph._equations.tearing import tear
from bondgraph._graph.structure import TIME
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr, maximum, minimum, normalise, t
from bondgraph._symbolic.isolation import split_linear
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol
from bondgraph.controllers._internal_model import InternalModel

U = symbol("u")


class AffineModel:
    """Only what the `controlled` variable depends on is kept. Parameters are numbers, unless they are among `inputs`.

    `drift` and `direction` are by state, and `constraints` by the implicit unknowns that each set of them fixes.
    `names` and `starts` give the name and the start value of every symbol.
    """

    def __init__(self, model: InternalModel, manipulated: str, controlled: str, inputs: Sequence[str]) -> None:
        self._model, self._schedule = model, model.system._schedule
        self.names: dict[Expr, str] = {}
        self.starts: dict[Expr, float] = {t: 0.0}
        self.constraints: dict[tuple[Expr, ...], list[Expr]] = {}
        self._values: dict[int, Expr] = {TIME: t}
        self._name(model.variable(manipulated), U.name)
        self.inputs = [self._name(model.variable(name), f"w{k}") for k, name in enumerate(inputs)]
        structure, states = model.structure, set(self._schedule.states)

        def sources(variable: int) -> list[int]:
            return [each for each in self._schedule.needs([structure.rates[variable]]) if each in states]

        output = model.variable(controlled)
        kept = sorted(reachable([each for each in self._schedule.needs([output]) if each in states], sources))
        symbols = [self._name(each, f"x{k}") for k, each in enumerate(kept)]
        for block in self._schedule.blocks_for([output, *(structure.rates[each] for each in kept)]):
            self._substitute(block)
        self.output = self._value(output)
        rates = [split_linear(self._present_branch(self._value(structure.rates[each])), {U}) for each in kept]
        if self.output.has(U):
            raise ModelError(
                f"'{controlled}' follows '{manipulated}' at once, and {model.owner} needs a store between."
            )
        if None in rates or any(each.has(U) for group in self.constraints.values() for each in group):
            raise ModelError(
                f"{model.owner} needs a model whose rates are linear in '{manipulated}'. Let it set a flow that goes "
                "straight into the vessel."
            )
        self.drift = {x: (parts or {}).get(1, sympy.S.Zero) for x, parts in zip(symbols, rates)}
        self.direction = {x: (parts or {}).get(U, sympy.S.Zero) for x, parts in zip(symbols, rates)}
        read = [self.output, *(each for group in self.behind([self.output]).values() for each in group)]
        if not any(each.has(x) for each in read for x in symbols if self.direction[x] != 0):
            raise ModelError(
                f"'{manipulated}' does not act on the rate of '{controlled}' in the model of {model.owner}. "
                "Name the variable itself as controlled, not a probe of it, and leave lags out of that model."
            )

    def behind(self, expressions: Iterable[Expr]) -> dict[tuple[Expr, ...], list[Expr]]:
        """The constraints that these expressions rest on."""
        symbols, found = {each for part in expressions for each in part.free_symbols}, {}
        for unknowns, group in reversed(self.constraints.items()):
            if symbols.intersection(unknowns):
                found[unknowns] = group
                symbols.update(each for part in group for each in part.free_symbols)
        return found

    def _name(self, variable: int, name: str) -> Expr:
        named = self._values[variable] = symbol(name)
        self.names[named], self.starts[named] = self._model.structure.label(variable), self._model.at_start(variable)
        return named

    def _value(self, variable: int) -> Expr:
        if variable not in self._values:
            self._values[variable] = exact(self._model.at_start(variable))
        return self._values[variable]

    def _substitute(self, block: Block) -> None:
        structure = self._model.structure
        if block.unknowns[0] in self._values:
            return
        if term := explicit(structure.equations, block):
            variables = structure.equations[block.equations[0]].variables
            solution = [term.substitute([None if each in block.unknowns else self._value(each) for each in variables])]
        elif (found := solve_linear(structure.equations, block, self._value)) is not None:
            solution = found
        else:
            outer, inner = tear(structure.equations, block, structure.guesses) or (block, [])
            unknowns = tuple(self._name(each, f"z{each}") for each in outer.unknowns)
            for each in inner:
                self._substitute(each)
            equations = (structure.equations[number] for number in outer.equations)
            residuals = (each.law.residual.substitute(list(map(self._value, each.variables))) for each in equations)
            self.constraints[unknowns] = list(map(_cleared, residuals))
            return
        self._values.update(zip(block.unknowns, solution))

    def _present_branch(self, rate: Expr) -> Expr:
        """Take each max and min of the input on the side where it starts; from a corner, on that of a rising input."""

        def choose(part: Expr) -> Expr:
            first, second = part.args
            gap, slope = (
                evaluator(each, list(self.starts))(list(self.starts.values()), NUMPY)
                for each in (first - second, normalise((first - second).diff(U)))
            )
            return first if ((gap or slope) >= 0) == isinstance(part, maximum) else second

        return rate.replace(lambda part: isinstance(part, (maximum, minimum)) and part.has(U), choose)


def _cleared(residual: Expr) -> Expr:
    """A balance of concentrations as one of amounts, which is linear in a dose even though that adds volume."""
    guarded = [each for each in residual.atoms(sympy.Pow) if isinstance(each.base, maximum) and each.exp == -1]
    if len(guarded) != 1 or not guarded[0].base.args[1].is_Number:
        return residual
    inverse = sympy.Dummy()
    parts = split_linear(residual.xreplace({guarded[0]: inverse}), {inverse})
    return residual if parts is None else parts.get(1, 0) * guarded[0].base.args[0] + parts[inverse]
