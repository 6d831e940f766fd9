"""Time derivatives of expressions in signals, kept in the form that filters best."""

from __future__ import annotations

from functools import lru_cache

import sympy

from bondgraph._symbolic.functions import Expr, derivative, normalise, t
from bondgraph._symbolic.isolation import split_linear


class Unwritable(Exception):
    """An expression is too large or needs what is not yet known, or a fault mode leaves a law with no closed form."""


def differentiate(expression: Expr, order: int = 1) -> Expr:
    """The time derivative, taken through sums and constant factors only. The rest stays whole, to be filtered whole."""
    if not order:
        return expression
    terms = []
    for factor, part in varying_terms(expression):
        if isinstance(part, sympy.Derivative):
            terms.append(factor * sympy.Derivative(part.expr, (t, part.derivative_count + order)))
        elif part.has(t):
            terms.append(factor * sympy.Derivative(part, (t, order)))
    return sympy.Add(*terms)


def by_order(expression: Expr) -> list[Expr] | None:
    """[g0, g1, ...] such that the expression is g0 + der(g1) + der(der(g2)) + ..., with no derivative in any g.

    None if a derivative stands inside a product of signals or a function.
    """
    orders: dict[int, list[Expr]] = {0: []}
    for factor, part in varying_terms(expression):
        order, inner = (part.derivative_count, part.expr) if isinstance(part, sympy.Derivative) else (0, part)
        if inner.has(sympy.Derivative):
            return None
        orders.setdefault(int(order), []).append(factor * inner)
    return [sympy.Add(*orders.get(order, ())) for order in range(max(orders) + 1)]


def varying_terms(expression: Expr) -> list[tuple[Expr, Expr]]:
    """The expression as a sum of constant factors times parts that vary."""
    found: list[tuple[Expr, Expr]] = []
    pending = [(sympy.S.One, expression)]
    while pending:
        factor, part = pending.pop()
        if part.is_Add:
            pending += [(factor, each) for each in part.args]
            continue
        constant, varying = part.as_independent(t, as_Add=False)
        (pending if varying.is_Add else found).append((factor * constant, varying))
    return found


def depth(expression: Expr) -> int:
    """The most derivatives that are taken of any signal in it."""
    derivatives = expression.atoms(sympy.Derivative)
    return max((int(each.derivative_count) + depth(each.expr) for each in derivatives), default=0)


@lru_cache(maxsize=1024)
def carried_out(expression: Expr) -> Expr:
    """The same with derivatives of single signals only."""

    def inner(part: Expr) -> Expr:
        result = part.expr
        for _ in range(part.derivative_count):
            result = derivative(result, t)
        return result

    done = expression.replace(lambda part: isinstance(part, sympy.Derivative), inner)
    jets = {each: sympy.Dummy(real=True) for each in done.atoms(sympy.Derivative)}
    return normalise(done.xreplace(jets)).xreplace({dummy: jet for jet, dummy in jets.items()})


def divisors(expression: Expr) -> set[Expr]:
    """What it divides by, of what varies and holds no derivative."""
    bases = {each.base for each in expression.atoms(sympy.Pow) if each.exp.is_negative and each.base.has(t)}
    return {each for each in bases if not each.has(sympy.Derivative)}


def is_integrable(expression: Expr) -> bool:
    """Whether it is linear in first derivatives and has no others. Differences of raw samples then add up exactly."""
    return rate_coefficients(expression) is not None


@lru_cache(maxsize=1024)
def rate_coefficients(expression: Expr) -> dict[str, Expr] | None:
    """The coefficient of each signal's derivative, if the expression is integrable."""
    if (order := depth(expression)) != 1:
        return None if order else {}
    expanded = carried_out(expression)
    rates = {each: sympy.Dummy(each.expr.name) for each in expanded.atoms(sympy.Derivative)}
    parts = split_linear(expanded.xreplace(rates), set(rates.values()))
    return None if parts is None else {rate.name: each for rate, each in parts.items() if rate != 1}
