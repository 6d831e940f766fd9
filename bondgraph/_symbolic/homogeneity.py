"""Whether the terms of a law agree in dimension, as far as the dimensions of its symbols are known."""

from __future__ import annotations

from collections.abc import Mapping, Set

import sympy

from bondgraph._symbolic import functions as fn
from bondgraph._symbolic.functions import Expr

_PURE_FACTORS = (0.25, 0.5, 1, 2, 3, 4)  # any other number in a law may stand for a constant with a unit


class _Mismatch(Exception):
    pass


def clashing(expression: Expr, dimensions: Mapping[Expr, Expr], stated: Set[Expr]) -> set[Expr]:
    """Those of the `stated` symbols that stand in a sum of unlike terms, or give a function an argument with a unit.

    A dimension is a product of powers of positive symbols. Terms that hold a symbol of unknown dimension pass.
    """

    def of(part: Expr) -> Expr | None:
        if not part.args:
            return (
                dimensions.get(part) if part.is_Symbol else sympy.S.One if abs(float(part)) in _PURE_FACTORS else None
            )
        inner = [of(argument) for argument in part.args]
        if part.is_Mul:
            return None if None in inner else sympy.Mul(*inner)
        if part.is_Pow:
            return inner[0] ** sympy.Rational(str(part.exp)) if inner[0] is not None and part.exp.is_Number else None
        if part.is_Add or isinstance(part, fn.maximum | fn.minimum | sympy.Abs):
            return common(part.args, inner)
        if isinstance(part, fn.ssqrt):
            return None if inner[0] is None else sympy.sqrt(inner[0])
        if isinstance(part, fn.step | sympy.sign):
            return sympy.S.One
        if isinstance(part, fn.Primitive) or len(inner) > 1:
            return None
        if inner[0] not in (None, 1) and (names := part.free_symbols & stated):
            raise _Mismatch(names)
        return sympy.S.One

    def common(terms: tuple[Expr, ...], inner: list[Expr | None]) -> Expr | None:
        # Only a lone variable, or a term with a stated unit in it, is sure to have no unit hidden in a number.
        sure = [
            (term, dimension)
            for term, dimension in zip(terms, inner)
            if dimension is not None and (term.free_symbols & stated or term.is_Symbol or (-term).is_Symbol)
        ]
        if len({dimension for _, dimension in sure}) > 1:
            if names := {each for term, _ in sure for each in term.free_symbols & stated}:
                raise _Mismatch(names)
            return None
        return sure[0][1] if sure else None

    try:
        of(expression)
    except _Mismatch as mismatch:
        return set(mismatch.args[0])
    return set()
