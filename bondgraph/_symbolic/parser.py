"""Reading mathematics from text. The text is parsed and never evaluated."""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

import sympy

from bondgraph._errors import ModelError, nearest
from bondgraph._symbolic import functions as fn
from bondgraph._symbolic.evaluation import check_supported
from bondgraph._symbolic.functions import Expr

LONGEST = 10_000
DEEPEST = 30
LARGEST_EXPONENT = 1000
MOST_PARTS = 20_000
_LARGEST_EXACT = 10_000  # sympy raises exact numbers to any power asked, however long that takes

_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
_COMPARISONS = {ast.Gt: ">", ast.GtE: ">=", ast.Lt: "<", ast.LtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
_UNARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "atanh", "exp", "log", "erf")

FUNCTIONS: dict[str, tuple[Callable[..., Expr], tuple[int, ...]]] = {
    **{name: (getattr(sympy, name), (1,)) for name in (*_UNARY, "sqrt", "sign")},
    "abs": (sympy.Abs, (1,)),
    "atan2": (sympy.atan2, (2,)),
    "log10": (lambda x: sympy.log(x) / math.log(10), (1,)),
    "slog": (fn.slog, (1,)),
    "softplus": (fn.softplus, (1,)),
    "film_effectiveness": (fn.film_effectiveness, (2,)),
    "step": (fn.step, (1,)),
    "floor": (fn.floor, (1,)),
    "mod": (lambda x, period: x - period * fn.floor(x / period), (2,)),
    "max": (fn.maximum, (2,)),
    "min": (fn.minimum, (2,)),
    "clip": (lambda x, low, high: fn.minimum(fn.maximum(x, low), high), (3,)),
    "where": (fn.where, (3,)),
    "ssqrt": (lambda x, width=fn.SMOOTHING: fn.ssqrt(x, width), (1, 2)),
}


def symbol(name: str) -> Expr:
    return sympy.Symbol(name, real=True)


def parse_equation(law: Any) -> tuple[Expr, Expr]:
    """The two sides of a law given as text or as a sympy equation."""
    if isinstance(law, sympy.Eq):
        return parse_expression(law.lhs), parse_expression(law.rhs)
    if not isinstance(law, str):
        raise ModelError(f'The law {_shown(law)} is not an equation. Write it as "e = ..." or as sympy.Eq(e, ...).')
    sides = _EQUALS.split(law)
    if len(sides) != 2:
        raise ModelError(f"The law {_shown(law)} must have exactly one '=', as in \"e = k*f\".")
    return _parse(sides[0], law), _parse(sides[1], law)


def parse_expression(source: Any) -> Expr:
    """An expression given as text or in sympy, over real symbols and the functions that the compiler knows."""
    if isinstance(source, str):
        return _parse(source, source)
    if not isinstance(source, sympy.Basic):
        raise ModelError(f"{_shown(source)} is not a formula.")
    expression = fn.normalise(source.xreplace({free: symbol(free.name) for free in source.free_symbols}))
    check_supported(expression)
    return expression


def _shown(source: object) -> str:
    text = " ".join(str(source)[:200].split())
    return f'"{text}"' if len(text) <= 80 else f'"{text[:77]}..."'


def _parse(text: str, whole: str) -> Expr:
    try:
        if len(whole) > LONGEST:
            raise ModelError(f"it is longer than {LONGEST} characters")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(text.replace("^", "**").replace("#", "$").split()), mode="eval")
        except (RecursionError, MemoryError):
            raise ModelError("it is nested too deeply") from None
        except (SyntaxError, ValueError) as error:
            raise ModelError(f"it is malformed ({getattr(error, 'msg', error)})") from None
        return _bounded(fn.normalise(_convert(tree.body, 0)))
    except ModelError as error:
        raise ModelError(f"Cannot read {_shown(whole)}: {str(error).rstrip('.')}.".replace("?.", "?")) from None


def _convert(node: ast.expr, depth: int) -> Expr:
    if depth > DEEPEST:
        raise ModelError(f"it is nested more than {DEEPEST} levels deep")

    def inner(child: ast.expr) -> Expr:
        return _bounded(_convert(child, depth + 1))

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return _number(value)
        case ast.Name(id=name):
            return _number(math.pi) if name == "pi" else symbol(name)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return -inner(operand) if isinstance(sign, ast.USub) else inner(operand)
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return 1 - inner(operand)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            terms = _chain(node, ast.Add, ast.Sub)
            return _checked(sympy.Add(*(-inner(term) if minus else inner(term) for term, minus in terms)))
        case ast.BinOp(op=ast.Mult() | ast.Div()):
            factors = _chain(node, ast.Mult, ast.Div)
            return _checked(sympy.Mul(*(1 / inner(factor) if over else inner(factor) for factor, over in factors)))
        case ast.BinOp(op=ast.Pow(), left=left, right=right):
            return _power(inner(left), inner(right))
        case ast.Compare(left=left, ops=operators, comparators=others) if {*map(type, operators)} <= {*_COMPARISONS}:
            sides = [inner(side) for side in (left, *others)]
            return sympy.Mul(*map(fn.compare, (_COMPARISONS[type(op)] for op in operators), sides, sides[1:]))
        case ast.BoolOp(op=ast.And(), values=parts):
            return sympy.Mul(*map(inner, parts))
        case ast.BoolOp(values=parts):
            return 1 - sympy.Mul(*(1 - inner(part) for part in parts))
        case ast.Call(func=ast.Name(id="der"), args=[ast.Name(id=name)], keywords=[]):
            return symbol(f"der({name})")
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _call(name, [inner(argument) for argument in arguments])
    raise ModelError("it holds more than numbers, names, + - * / **, comparisons and mathematical functions")


def _chain(node: ast.expr, direct: type, inverse: type) -> list[tuple[ast.expr, bool]]:
    """The operands of a - b + c, each with whether it is inverted. A long sum is flat, not deep."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, (direct, inverse)):
        operands.append((node.right, isinstance(node.op, inverse)))
        node = node.left
    return [(node, False), *reversed(operands)]


def _call(name: str, arguments: list[Expr]) -> Expr:
    if name == "der":
        raise ModelError("der() takes the name of one variable")
    if name not in FUNCTIONS:
        raise ModelError(f"'{name}' is not a known function. {nearest(name, FUNCTIONS)}")
    function, counts = FUNCTIONS[name]
    if len(arguments) not in counts:
        raise ModelError(f"{name}() takes {' or '.join(map(str, counts))} argument(s), not {len(arguments)}")
    return _checked(function(*arguments))


def _bounded(expression: Expr) -> Expr:
    """mod, sign and comparisons repeat their arguments, so a short text can stand for a vast expression."""
    if fn.size(expression) > MOST_PARTS:
        raise ModelError(f"written out it has more than {MOST_PARTS} parts")
    return expression


def _power(base: Expr, exponent: Expr) -> Expr:
    if exponent.is_Number:
        if abs(exponent) > LARGEST_EXPONENT:
            raise ModelError(f"it has an exponent beyond {LARGEST_EXPONENT}")
        if float(2 * exponent).is_integer():
            exponent = sympy.Rational(int(2 * exponent), 2)
    return _checked(base**exponent)


def _number(value: Any) -> Expr:
    try:
        result = float(value)
    except (TypeError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise ModelError("part of it is not a finite real number")
    return sympy.Integer(result) if result.is_integer() and abs(result) <= _LARGEST_EXACT else sympy.Float(result)


def _checked(expression: Expr) -> Expr:
    """Reduce constant parts to finite numbers, so that no later step meets a huge exact one."""
    if expression.is_Rational and max(abs(expression.p), expression.q) <= _LARGEST_EXACT:
        return expression
    if expression.is_number:
        return _number(expression)
    if expression.is_Pow and expression.exp.is_Number and abs(expression.exp) > LARGEST_EXPONENT:
        raise ModelError(f"it has an exponent beyond {LARGEST_EXPONENT}")
    if expression.is_Mul or expression.is_Add:
        return expression.func(*map(_checked, expression.args))
    return expression
