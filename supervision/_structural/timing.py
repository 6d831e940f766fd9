"""Making equations with delays computable as the samples come in.

A sensor downstream of a delay tells what entered it only later. An equation that needs this is moved back along the
delay as a whole, so that it speaks of the past. So is one that gives an unknown which another needs delayed.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._equations.closed_form import signal_named
from bondgraph._symbolic.functions import Expr
from bondgraph.supervision._calculus import Unwritable, by_order, varying_terms
from bondgraph.supervision._delays import Line, Moved, advanced, chain, delayed, earlier, named, with_terms
from bondgraph.supervision._structural.writing import names_in

_MOST_MOVES = 12


class Statement(NamedTuple):
    """An expression that is zero while the conditions hold."""

    expr: Expr
    conditions: tuple[Expr, ...] = ()

    @property
    def parts(self) -> tuple[Expr, ...]:
        return self.expr, *self.conditions

    def moved_back(self, line: Line) -> Statement:
        """It is scaled so that its first derivatives keep constant factors, and so can be filtered exactly."""
        scale = line.speed if self.expr.has(sympy.Derivative) else 1
        terms = (factor * (scale * earlier(part, line)) for factor, part in varying_terms(self.expr))
        conditions = (each.func(earlier(each.lhs, line), 0, evaluate=False) for each in self.conditions)
        return Statement(sympy.Add(*terms), tuple(conditions))


def causal(statements: Sequence[Statement], unknowns: Collection[str]) -> list[Statement]:
    """The statements with nothing advanced. Each unknown then stands for its value at one time, which may be past."""
    if not any(part.has(Moved) for each in statements for part in each.parts):
        return list(statements)
    found = list(map(_without_advances, statements))
    for _ in range(_MOST_MOVES * len(found)):
        ages = [_ages(each, unknowns) for each in found]
        oldest = {name: max((each.get(name, ()) for each in ages), key=len) for name in unknowns}
        late = [(k, name) for k, each in enumerate(ages) for name in each if each[name] != oldest[name]]
        if not late:
            return [_renamed(each, unknowns) for each in found]
        k, name = late[0]
        own = ages[k][name]
        if oldest[name][: len(own)] != own:
            break
        found[k] = found[k].moved_back(oldest[name][len(own)])
    raise Unwritable


def undelayed(expression: Expr) -> Expr:
    """The expression as if nothing took time to pass."""
    return with_terms(expression, lambda term: undelayed(term.args[0]))


def _without_advances(statement: Statement) -> Statement:
    for _ in range(_MOST_MOVES):
        terms = {each for part in statement.parts for each in part.atoms(advanced)}
        if not terms:
            return statement
        outermost = max(terms, key=lambda each: (len(each.atoms(advanced)), each.name))
        if any(each.has(advanced) for part in statement.parts for each in part.atoms(delayed)):
            break
        statement = statement.moved_back(outermost.line)
    raise Unwritable


def _ages(statement: Statement, unknowns: Collection[str]) -> dict[str, tuple[Line, ...]]:
    """The lines that each unknown in it has passed. One that is there at two times would need its own history."""
    ages: dict[str, tuple[Line, ...]] = {}
    pending = list(statement.parts)
    while pending:
        part = pending.pop()
        if not isinstance(part, delayed | AppliedUndef):
            pending += part.args
            continue
        source, lines = chain(part)
        if not all(_is_clocked(line, unknowns) for line in lines):
            raise Unwritable
        if getattr(source, "name", None) in unknowns and ages.setdefault(source.name, lines) != lines:
            raise Unwritable
    return ages


def _is_clocked(line: Line, unknowns: Collection[str]) -> bool:
    """Whether the samples give the integral of its pace without being differenced."""
    terms = by_order(named(line.pace))
    known = not names_in(line.length) and names_in(line.pace).isdisjoint(unknowns)
    return known and terms is not None and len(terms) <= 2


def _renamed(statement: Statement, unknowns: Collection[str]) -> Statement:
    hidden = set(map(signal_named, unknowns))

    def plain(part: Expr) -> Expr:
        return with_terms(part, lambda term: source if (source := chain(term)[0]) in hidden else term)

    conditions = (each.func(plain(each.lhs), 0, evaluate=False) for each in statement.conditions)
    return Statement(plain(statement.expr), tuple(conditions))
