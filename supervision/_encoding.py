"""An ARR as nested JSON lists, so that a saved monitor holds its own ARRs and nothing in it is ever executed.

A number stands for itself and "t" for time. Otherwise a list starts with "signal", "der", "+", "*", "^" or the name
of a function. A condition compares with zero, and starts with ">" or ">=".
"""

from __future__ import annotations

import math
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._equations.closed_form import signal_named
from bondgraph._symbolic import functions
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.functions import Expr, t

_OPERATORS = {"+": sympy.Add, "*": sympy.Mul, "^": sympy.Pow}
_NAMES = {operator: name for name, operator in _OPERATORS.items()}
_PRIMITIVES = {each.__name__: each for each in functions.Primitive.__subclasses__()}
_HIGHEST_ORDER = 50


def encode(expression: Expr) -> Any:
    if expression.is_number:
        return float(expression)
    if expression == t:
        return "t"
    if isinstance(expression, AppliedUndef):
        return ["signal", expression.name]
    if isinstance(expression, sympy.Derivative):
        return ["der", encode(expression.expr), int(expression.derivative_count)]
    if expression.is_Relational:
        return [expression.rel_op, encode(expression.lhs)]
    return [_NAMES.get(expression.func, expression.func.__name__), *map(encode, expression.args)]


def decode(tree: Any) -> Expr:
    match tree:
        case "t":
            return t
        case int() | float() if math.isfinite(tree):
            return sympy.Float(tree)
        case ["signal", str(name)]:
            return signal_named(name)
        case ["der", inner, int(order)] if 0 < order <= _HIGHEST_ORDER:
            return sympy.Derivative(decode(inner), (t, order))
        case [">" | ">=" as operator, side]:
            return sympy.Rel(decode(side), 0, operator, evaluate=False)
        case ["^", base, int() | float() as exponent] if abs(exponent) <= 1000 and float(exponent).is_integer():
            return decode(base) ** int(exponent)
        case [str(name), *operands] if name in _OPERATORS or name in NUMPY:
            return (_OPERATORS.get(name) or _PRIMITIVES.get(name) or getattr(sympy, name))(*map(decode, operands))
    raise ValueError(tree)
