"""Solving one equation for one symbol, only where the answer is unique. No search is involved."""

from __future__ import annotations

from collections.abc import Set

import sympy

from bondgraph._symbolic import functions as fn
from bondgraph._symbolic.functions import Expr

_INVERSES = {
    sympy.exp: sympy.log,
    sympy.log: sympy.exp,
    fn.slog: sympy.exp,
    sympy.sinh: sympy.asinh,
    sympy.asinh: sympy.sinh,
    sympy.tanh: sympy.atanh,
    sympy.atanh: sympy.tanh,
}


def split_linear(expression: Expr, unknowns: Set[Expr]) -> dict[Expr, Expr] | None:
    """The coefficient of each unknown, with the rest under the key 1; None if the expression is not linear in them."""
    if expression.free_symbols.isdisjoint(unknowns):
        return {1: expression}
    if expression.is_Symbol:
        return {expression: sympy.S.One}
    if expression.is_Add:
        terms: dict[Expr, list[Expr]] = {}
        for term in expression.args:
            if (parts := split_linear(term, unknowns)) is None:
                return None
            for key, coefficient in parts.items():
                terms.setdefault(key, []).append(coefficient)
        return {key: sympy.Add(*coefficients) for key, coefficients in terms.items()}
    if expression.is_Mul:
        factor, varying = _separate(expression, unknowns)
        if len(varying) == 1 and (parts := split_linear(varying[0], unknowns)) is not None:
            return {key: factor * coefficient for key, coefficient in parts.items()}
    if isinstance(expression, fn.where) and expression.args[0].free_symbols.isdisjoint(unknowns):
        condition, first, second = expression.args
        if (a := split_linear(first, unknowns)) is not None and (b := split_linear(second, unknowns)) is not None:
            return {key: fn.where(condition, a.get(key, 0), b.get(key, 0)) for key in {**a, **b}}
    return None


def isolate(residual: Expr, unknown: Expr) -> Expr | None:
    """The one value of `unknown` that makes `residual` zero, or None if it takes a numerical solve."""
    left, right, gain = residual, sympy.S.Zero, sympy.S.One
    while True:
        if (parts := split_linear(left, {unknown})) is not None:
            coefficient = parts.get(unknown, sympy.S.Zero)
            return None if coefficient.is_zero else _quotient(right - parts.get(1, 0), coefficient)
        if left.is_Add or left.is_Mul:
            rest, varying = _separate(left, {unknown})
            if left.is_Add:
                right = right - rest
            else:
                right, gain = _quotient(right, rest), gain * rest
            if len(varying) == 1:
                left = varying[0]
                continue
            undone = _undo_signed_power(varying, right, gain) if left.is_Mul else _undo_common(varying, right, unknown)
        else:
            undone = _undo(left, right, gain, unknown)
        if undone is None:
            return None
        (left, right), gain = undone, sympy.S.One


def _separate(expression: Expr, unknowns: Set[Expr]) -> tuple[Expr, list[Expr]]:
    """The part of a sum or product that is free of the unknowns, and its other operands."""
    free: list[Expr] = []
    varying: list[Expr] = []
    for operand in expression.args:
        (free if operand.free_symbols.isdisjoint(unknowns) else varying).append(operand)
    return expression.func(*free), varying


def _quotient(above: Expr, below: Expr) -> Expr:
    return (-above) / (-below) if below.could_extract_minus_sign() else above / below


def _undo_common(terms: list[Expr], right: Expr, unknown: Expr) -> tuple[Expr, Expr] | None:
    """a*g(x) + b*g(x) = right."""
    coefficients, shapes = zip(*(term.as_independent(unknown, as_Add=False) for term in terms))
    return (sympy.Add(*coefficients) * shapes[0], right) if len(set(shapes)) == 1 else None


def _undo_signed_power(factors: list[Expr], right: Expr, gain: Expr) -> tuple[Expr, Expr] | None:
    """x*|x|**p = right, or sign(x)*|x|**p = right. The smoothing is in the unit of gain*right."""
    found = fn.odd_power(sympy.Mul(*factors))
    if found is None or found[0] != 1 or found[2] <= 0:
        return None
    return found[1], fn.signed_power(right, 1 / found[2], fn.SMOOTHING / gain)


def _undo(left: Expr, right: Expr, gain: Expr, unknown: Expr) -> tuple[Expr, Expr] | None:
    """g(x) = right, for a function g that takes no value twice."""
    first, *others = left.args
    if left.is_Pow and first.is_positive and not first.has(unknown):
        return left.exp, sympy.log(right) / sympy.log(first)
    if any(other.has(unknown) for other in others):
        return None
    if left.func in _INVERSES:
        return first, _INVERSES[left.func](right)
    if isinstance(left, fn.ssqrt):
        return first, fn.ssquare(right, others[0])
    if isinstance(left, fn.spow):  # the rounding is undone only roughly, within its own width
        return first, fn.signed_power(right, 1 / others[1])
    if left.is_Pow and left.exp.is_Number:
        if left.exp == -1:
            return first, 1 / right
        if not left.exp.is_Integer:
            return first, fn.nonnegative(right) ** (1 / left.exp)
        if left.exp.is_odd:
            return first, fn.signed_power(right, 1 / left.exp, fn.SMOOTHING / gain)
    return None
