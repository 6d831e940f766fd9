"""Delayed terms in an ARR, and moving a whole expression back along a delay."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._equations.closed_form import signal_named
from bondgraph._symbolic.functions import Expr, t
from bondgraph.supervision._calculus import Unwritable, differentiate


class Line(NamedTuple):
    """A delay that lasts until the integral of `pace` has grown by the constant `length`: a time, at a pace of 1."""

    length: Expr
    pace: Expr = sympy.S.One

    @property
    def is_fixed(self) -> bool:
        return not self.pace.has(t)

    @property
    def speed(self) -> Expr:
        """How fast the time of entry moves on, as seen at the outlet."""
        if self.pace.has(sympy.Derivative):
            raise Unwritable
        return self.pace / earlier(self.pace, self)


class Moved(sympy.Function):
    """An expression at another time. Its arguments are that expression and a `Line`, less a pace of 1."""

    is_real = True

    @classmethod
    def eval(cls, inner: Expr, *line: Expr) -> Expr:
        if not inner.has(t):
            return inner
        return cls(inner, line[0]) if line[1:] == (1,) else None

    @property
    def line(self) -> Line:
        return Line(*self.args[1:])

    @property
    def name(self) -> str:
        return str(self)

    def _eval_derivative(self, symbol: Expr) -> None:
        """Like that of a signal, its derivative stays as it is."""


class delayed(Moved):
    """What a signal, the time or another delayed term was when that which now leaves the line entered it."""

    @classmethod
    def eval(cls, inner: Expr, *line: Expr) -> Expr:
        if inner == t or isinstance(inner, AppliedUndef | Moved):
            return super().eval(inner, *line)
        return earlier(inner, Line(*line))


class advanced(Moved):
    """What an expression will be when that which now enters the line leaves it. No finished ARR holds one."""


def earlier(expression: Expr, line: Line) -> Expr:
    """The expression as it was at the entry of the line, with the delay taken down to each signal."""

    @cache
    def moved(part: Expr) -> Expr:
        if not part.has(t):
            return part
        if isinstance(part, advanced) and part.line == line:
            return part.args[0]
        if isinstance(part, advanced) and part.line.is_fixed and line.is_fixed:
            return advanced(moved(part.args[0]), *part.line)
        if part == t and line.is_fixed:
            return t - line.length / line.pace
        if part == t or isinstance(part, AppliedUndef | Moved):
            return delayed(part, *line)
        if isinstance(part, sympy.Derivative):
            result = moved(part.expr)
            for _ in range(part.derivative_count):
                result = differentiate(result) / line.speed
            return result
        return part.func(*map(moved, part.args))

    return moved(expression)


def innermost_first(expressions: Iterable[Expr]) -> list[Expr]:
    """Their delayed terms, each after those that it holds."""
    found = {each for expression in expressions for each in expression.atoms(delayed)}
    return sorted(found, key=lambda each: (stage(each), each.name))


def stage(term: Expr) -> tuple[int, str]:
    """The same for delayed terms that can pass through their line together."""
    return len(term.atoms(delayed)), str(term.args[1:])


def chain(term: Expr) -> tuple[Expr, tuple[Line, ...]]:
    """What a delayed term is a delay of, and the lines that it has passed, in turn."""
    lines: list[Line] = []
    while isinstance(term, delayed):
        term, lines = term.args[0], [term.line, *lines]
    return term, tuple(lines)


def named(expression: Expr) -> Expr:
    """The expression with a signal in place of each delayed term."""
    return with_terms(expression, lambda term: signal_named(term.name))


def with_terms(expression: Expr, stand_in: Callable[[Expr], Expr]) -> Expr:
    """The expression with something else in place of each outermost delayed or advanced term."""
    terms = expression.atoms(Moved)
    return expression.xreplace({each: stand_in(each) for each in terms}) if terms else expression
