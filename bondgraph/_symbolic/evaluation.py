"""Turning a sympy expression into a Python function of numbers, arrays or CasADi symbols."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy

from bondgraph._errors import ModelError
from bondgraph._symbolic import functions as fn
from bondgraph._symbolic.functions import Expr

Operations = Mapping[str, Callable[..., Any]]
"""How a number type does each function, by its sympy name. "root" is a power that needs a base of 0 or more."""

Evaluator = Callable[[Sequence[Any], Operations], Any]


def _root(base: Any, exponent: Any) -> Any:
    rounded = np.where((base < 0) & (base >= -fn.ROUNDING), 0.0, base)
    return np.power(np.where(np.asarray(exponent) % 1 == 0, base, rounded), exponent)


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


ELEMENTARY = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")
INVERSES = ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")

NUMPY: Operations = {
    **{name: getattr(np, name) for name in (*ELEMENTARY, "sign")},
    **{name: getattr(np, f"arc{name[1:]}") for name in INVERSES},
    **{function.__name__: function._imp_ for function in fn.Primitive.__subclasses__()},
    "Abs": np.abs,
    "erf": _erf,
    "root": _root,
}


def check_supported(expression: Expr) -> None:
    """Refuse an expression that holds anything but real arithmetic and known functions."""
    for part in sympy.preorder_traversal(expression):
        if part is sympy.I or part is sympy.zoo:
            raise ModelError(f"{expression} is not a finite real formula.")
        if part.args and not (part.is_Add or part.is_Mul or part.is_Pow or part.func.__name__ in NUMPY):
            raise ModelError(f"{expression} uses '{part.func.__name__}', which a law cannot hold.")


def evaluator(expression: Expr, arguments: Sequence[Expr]) -> Evaluator:
    """A function of the values of `arguments` that computes each distinct part of `expression` once."""
    slots = {argument: position for position, argument in enumerate(arguments)}
    program: list[Callable[[list[Any], Operations], Any]] = []

    def slot(part: Expr) -> int:
        if part not in slots:
            instruction = _instruction(part, slot)
            slots[part] = len(arguments) + len(program)
            program.append(instruction)
        return slots[part]

    result = slot(expression)

    def evaluate(values: Sequence[Any], operations: Operations) -> Any:
        registers = list(values)
        for instruction in program:
            registers.append(instruction(registers, operations))
        return registers[result]

    return evaluate


def _instruction(part: Expr, slot: Callable[[Expr], int]) -> Callable[[list[Any], Operations], Any]:
    if part.is_number:
        constant = float(part) if part.is_extended_real else np.nan
        return lambda registers, operations: constant
    if part.is_Add:
        minus = [term for term in part.args if term.is_Mul and term.args[0].is_Number and term.args[0] < 0]
        plus = set(part.args) - set(minus)
        added = [slot(term) for term in part.args if term in plus]
        return _chained(added, operator.add, [slot(-term) for term in minus], operator.sub, 0.0)
    if part.is_Mul or (part.is_Pow and _divides(part)):
        factors = sympy.Mul.make_args(part)
        above = [slot(factor) for factor in factors if not _divides(factor)]
        below = [slot(1 / factor) for factor in factors if _divides(factor)]
        return _chained(above, operator.mul, below, _divide, 1.0)
    if part.is_Pow and (part.exp.is_Integer or part.base.is_positive):
        base, exponent = slot(part.base), slot(part.exp)
        return lambda registers, operations: registers[base] ** registers[exponent]
    name = "root" if part.is_Pow else part.func.__name__
    operands = [slot(argument) for argument in part.args]
    return lambda registers, operations: operations[name](*(registers[operand] for operand in operands))


def _divide(above: Any, below: Any) -> Any:
    return above / (np.float64(below) if type(below) is float and below == 0 else below)


def _divides(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


def _chained(
    direct: list[int], join: Callable[..., Any], inverse: list[int], undo: Callable[..., Any], neutral: float
) -> Callable[[list[Any], Operations], Any]:
    def instruction(registers: list[Any], operations: Operations) -> Any:
        result = reduce(join, [registers[operand] for operand in direct]) if direct else neutral
        for operand in inverse:
            result = undo(result, registers[operand])
        return result

    return instruction
