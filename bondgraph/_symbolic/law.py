"""An acausal law. All sympy work on it is done once and shared by every element that obeys it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, wraps
from typing import Any, NamedTuple, TypeVar, cast

import sympy

from bondgraph._errors import ModelError
from bondgraph._symbolic import functions as fn
from bondgraph._symbolic.evaluation import Evaluator, evaluator
from bondgraph._symbolic.functions import Expr
from bondgraph._symbolic.isolation import isolate, split_linear
from bondgraph._symbolic.parser import parse_equation, parse_expression, symbol

RESULT = "(result)"
"""The name that a formula's law gives to its value. No text can hold it."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _remembered(method: _Method) -> _Method:
    @wraps(method)
    def lookup(self: Law, *arguments: Any) -> Any:
        key = (method, arguments)
        try:
            return self._memory[key]
        except KeyError:
            result = self._memory[key] = method(self, *arguments)
            return result

    return cast(_Method, lookup)


class Term:
    """An expression in the symbols of a law."""

    def __init__(self, expression: Expr, symbols: Sequence[Expr]) -> None:
        self.expression = expression
        self.symbols = symbols

    @cached_property
    def evaluate(self) -> Evaluator:
        return evaluator(self.expression, self.symbols)

    @cached_property
    def uses(self) -> tuple[int, ...]:
        """The positions of the symbols that it holds."""
        free = self.expression.free_symbols
        return tuple(position for position, candidate in enumerate(self.symbols) if candidate in free)

    def substitute(self, values: Sequence[Expr]) -> Expr:
        return self.expression.xreplace({self.symbols[position]: values[position] for position in self.uses})


class Variant(NamedTuple):
    """A law made from another. Symbol k of the new law stands for entry `origin[k]` of a list of the old ones."""

    law: Law
    origin: tuple[int, ...]

    def pick(self, variables: Sequence[int]) -> tuple[int, ...]:
        return tuple([variables[position] for position in self.origin])


class Law:
    """The equation `residual = 0` over a fixed order of symbols, which are addressed by position.

    `output` is the position of the symbol that the law was written for, as `e` is in "e = k*f".
    """

    def __init__(self, residual: Expr, symbols: Sequence[Expr], output: Expr | None = None) -> None:
        self.symbols = tuple(symbols)
        self.names: tuple[str, ...] = tuple(each.name for each in self.symbols)
        self.residual = Term(residual, self.symbols)
        self.output = self.symbols.index(output) if output in self.symbols else None
        self._memory: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Law, (self.residual.expression, self.symbols, self._output_symbol)

    def __deepcopy__(self, memo: object) -> Law:
        return self

    @property
    def _output_symbol(self) -> Expr | None:
        return None if self.output is None else self.symbols[self.output]

    @cached_property
    def is_identity(self) -> bool:
        """Whether the law says only that two things are equal."""
        if len(self.symbols) != 2:
            return False
        first, second = self.symbols
        return self.residual.expression in (first - second, second - first)

    @cached_property
    def smoothed(self) -> Term:
        """The residual with a slope at zero for each odd power that has none, so that a loop stays regular at rest.

        The term added is nowhere larger than the smoothing of a root, and dies away from zero.
        """
        terms = sympy.Add.make_args(self.residual.expression)
        added = []
        for term in terms:
            gain, x, power = fn.odd_power(term) or (0, 0, 0)
            if power > 1 and not any(other is not term and other.has(x) for other in terms):
                edge = (fn.SMOOTHING / (abs(gain) + 1e-30)) ** (1 / power)
                added.append(gain * x * edge ** (power - 1) / (1 + (x / edge) ** 4))
        return Term(sympy.Add(*terms, *added), self.symbols)

    @_remembered
    def solved(self, position: int) -> Term | None:
        """That symbol in terms of the others, if there is exactly one such value."""
        solution = isolate(self.residual.expression, self.symbols[position])
        return None if solution is None else Term(solution, self.symbols)

    @_remembered
    def linear(self, positions: tuple[int, ...]) -> tuple[list[Term], Term] | None:
        """The coefficients of those symbols and the remainder, if the law is linear in all of them together."""
        unknowns = [self.symbols[position] for position in positions]
        if (parts := split_linear(self.residual.expression, set(unknowns))) is None:
            return None
        *coefficients, rest = (Term(parts.get(key, sympy.S.Zero), self.symbols) for key in (*unknowns, 1))
        return coefficients, rest

    @_remembered
    def slope(self, position: int) -> Term:
        """The partial derivative of the residual."""
        if linear := self.linear((position,)):
            return linear[0][0]
        return Term(fn.normalise(fn.derivative(self.residual.expression, self.symbols[position])), self.symbols)

    @_remembered
    def differentiated(self, varying: tuple[int, ...]) -> Variant:
        """The time derivative. Its origins count through the old symbols, then the rates of the `varying` ones."""
        rates = [sympy.Dummy(real=True) for _ in varying]
        residual = sympy.Add(*(self.slope(position).expression * rate for position, rate in zip(varying, rates)))
        output = rates[varying.index(self.output)] if self.output in varying else None
        return _variant(residual, [*self.symbols, *rates], output)

    @_remembered
    def fixed(self, values: tuple[tuple[int, float], ...]) -> Variant:
        """The law with numbers in place of some symbols."""
        numbers = {self.symbols[position]: exact(value) for position, value in values}
        return _variant(self.residual.expression.xreplace(numbers), self.symbols, self._output_symbol)

    @_remembered
    def merged(self, same_as: tuple[int, ...]) -> Variant:
        """The law when symbol k stands for the same variable as symbol `same_as[k]`."""
        renaming = {old: self.symbols[position] for old, position in zip(self.symbols, same_as)}
        return _variant(self.residual.expression.xreplace(renaming), self.symbols, self._output_symbol)

    @_remembered
    def usual_branch(self) -> tuple[Variant, list[Term]] | None:
        """The law for forward flow and values within their limits, and the terms that are then 0 or more.

        max(x, 0) and min(x, 0) are taken at x >= 0. Any other max or min is taken at its first argument.
        """
        conditions: dict[Expr, None] = {}

        def choose(part: Expr) -> Expr:
            first, second = part.args if not part.args[0].is_Number else part.args[::-1]
            larger = isinstance(part, fn.maximum) or second.is_zero
            conditions[first - second if larger else second - first] = None
            return second if isinstance(part, fn.minimum) and second.is_zero else first

        residual = self.residual.expression.replace(lambda part: isinstance(part, (fn.maximum, fn.minimum)), choose)
        if not conditions:
            return None
        return _variant(residual, self.symbols, self._output_symbol), [Term(each, self.symbols) for each in conditions]


def exact(value: float) -> Expr:
    """A number for sympy, whole where it can be so that zeros and ones vanish from products."""
    return sympy.Integer(value) if float(value).is_integer() and abs(value) <= 1e4 else sympy.Float(value)


def _variant(residual: Expr, symbols: Sequence[Expr], output: Expr | None) -> Variant:
    free = residual.free_symbols
    origin = tuple(position for position, each in enumerate(symbols) if each in free)
    return Variant(Law(residual, [symbols[position] for position in origin], output), origin)


def law_between(left: Expr, right: Expr) -> Law:
    """The law left = right, over its symbols in the order of their names."""
    residual = left - right
    explicit = left.is_Symbol and left not in right.free_symbols
    return Law(residual, sorted(residual.free_symbols, key=lambda each: each.name), left if explicit else None)


def read_law(source: Any) -> Law:
    """The law given by a text or a sympy equation."""
    if not isinstance(source, str | sympy.Basic):
        raise ModelError(f'{source!r:.60} is not a law. Write it as text, such as "e = k*f".')
    return _read_law(source)


@lru_cache(maxsize=4096)
def _read_law(source: Any) -> Law:
    return law_between(*parse_equation(source))


@lru_cache(maxsize=4096)
def read_formula(source: Any) -> Law:
    """The law that gives RESULT the value of an expression."""
    return law_between(symbol(RESULT), parse_expression(source))


@lru_cache(maxsize=4096)
def weighted_sum(weights: tuple[float, ...]) -> Law:
    """The law of a junction: the weighted sum of its variables is zero."""
    symbols = [symbol(f"x{position}") for position in range(len(weights))]
    return Law(sympy.Add(*(exact(weight) * each for weight, each in zip(weights, symbols))), symbols)
