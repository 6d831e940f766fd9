"""An ARR as nested JSON lists, so that a saved monitor holds its own ARRs and nothing in it is ever executed.

A number stands for itself and "t" for time. Otherwise a list starts with "signal", "der", "delayed", "+", "*", "^" or
the name of a function. A condition compares with zero, and starts with ">" or ">=".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._equations.closed_form import signal_named
from bondgraph._symbolic import functions
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.functions import Expr, t
from bondgraph._symbolic.law import exact
from bondgraph.supervision._delays import delayed
from bondgraph.supervision._relation import ARR

_OPERATORS = {"+": sympy.Add, "*": sympy.Mul, "^": sympy.Pow}
_NAMES = {operator: name for name, operator in _OPERATORS.items()}
_PRIMITIVES = {each.__name__: each for each in functions.Primitive.__subclasses__()}
_HIGHEST_ORDER = 50


def encode_relation(relation: ARR) -> dict[str, Any]:
    """An ARR whose parameters are numbers."""
    return {
        "origin": relation.origin,
        "expression": encode(relation.expr),
        "conditions": list(map(encode, relation.conditions)),
        "unknowns": [[name, *guess] for name, guess in zip(relation.unknowns, relation._guesses)],
        "defining": list(map(encode, relation.defining)),
        "lags": dict(relation._lags),
        "switch": relation._switch,
    }


def decode_relation(content: Mapping[str, Any]) -> ARR:
    guesses = tuple((float(start), float(spread)) for _, start, spread in content["unknowns"])
    if len(guesses) != len(content["defining"]) or not all(math.isfinite(a) and 0 < b < math.inf for a, b in guesses):
        raise ValueError(guesses)
    return ARR(
        decode(content["expression"]),
        str(content["origin"]),
        tuple(map(decode, content["conditions"])),
        unknowns=tuple(str(each[0]) for each in content["unknowns"]),
        defining=tuple(map(decode, content["defining"])),
        _guesses=guesses,
        _lags=tuple((str(name), float(period)) for name, period in sorted(content["lags"].items())),
        _switch=bool(content["switch"]),
    )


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
            return exact(tree)
        case ["signal", str(name)]:
            return signal_named(name)
        case ["der", inner, int(order)] if 0 < order <= _HIGHEST_ORDER:
            return sympy.Derivative(decode(inner), (t, order))
        case [">" | ">=" as operator, side]:
            return sympy.Rel(decode(side), 0, operator, evaluate=False)
        case ["delayed", inner, *line] if len(line) in (1, 2):
            return delayed(decode(inner), *map(decode, line))
        case ["^", base, int() | float() as exponent] if abs(exponent) <= 1000 and float(exponent).is_integer():
            return decode(base) ** int(exponent)
        case [str(name), *operands] if name in _OPERATORS or name in NUMPY:
            return (_OPERATORS.get(name) or _PRIMITIVES.get(name) or getattr(sympy, name))(*map(decode, operands))
    raise ValueError(tree)
