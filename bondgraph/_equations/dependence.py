"""Finding linear equations that follow from each other, which no matching can see.

Three capacitors in a ring, or a loop of unit gain, have as many equations as unknowns and are singular all the same.
The test is exact, so that it does not depend on units or on how far apart the coefficients are.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bondgraph._equations.matching import Block, sparse_pattern
from bondgraph._graph.structure import Equation, Kind, Quantity
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.law import Law
from bondgraph._symbolic.parser import symbol

_MANY_ROWS = 200  # beyond these, neighbours are put together so that elimination does not fill in
_PRIME = (1 << 61) - 1


class Dependence(NamedTuple):
    """Equations whose weighted sum is free of a block's unknowns: the law `combined` over `variables`.

    It holds for the values in `pinned` of the parameters that the weights rest on.
    """

    equations: list[int]
    combined: Law
    variables: tuple[int, ...]
    pinned: dict[int, float]


class _Row(NamedTuple):
    equation: int
    coefficients: dict[int, Fraction]
    parameters: set[int]


def find_dependence(equations: Sequence[Equation], quantities: Sequence[Quantity], block: Block) -> Dependence | None:
    """A smallest dependent set among the block's equations with constant coefficients, if there is one."""
    unknowns = set(block.unknowns)
    rows = [row for each in block.equations if (row := _constant_row(equations[each], each, quantities, unknowns))]
    if len(rows) > _MANY_ROWS:
        pattern = sparse_pattern([list(row.coefficients) for row in rows], len(quantities))
        rows = [rows[k] for k in reverse_cuthill_mckee(pattern @ pattern.T, symmetric_mode=True)]
    modular = [{key: _modular(value) for key, value in row.coefficients.items()} for row in rows]
    found = _first_dependent(modular, lambda value: pow(value, -1, _PRIME), lambda value: value % _PRIME)
    if found is None:
        return None
    # Negative columns record how each row is combined. They would fill in, so they are added only now.
    marked = [row.coefficients | {-1 - k: Fraction(1)} for k, row in enumerate(rows[: found[0] + 1])]
    found = _first_dependent(marked, lambda value: 1 / value, lambda value: value)
    if found is None:
        return None
    weights = {rows[-1 - key].equation: weight for key, weight in found[1].items()}
    pinned = {each: quantities[each].value for row in rows if row.equation in weights for each in row.parameters}

    numbers = {each: sympy.Rational(_rational(value)) for each, value in pinned.items()} | dict.fromkeys(
        unknowns, sympy.S.Zero
    )
    terms = []
    for number, weight in weights.items():
        equation = equations[number]
        values = [numbers.get(each, symbol(f"x{each}")) for each in equation.variables]
        terms.append(sympy.Rational(weight) * equation.law.residual.substitute(values))
    residual = sympy.Add(*terms)
    variables = tuple(sorted(int(each.name[1:]) for each in residual.free_symbols))
    return Dependence(sorted(weights), Law(residual, [symbol(f"x{each}") for each in variables]), variables, pinned)


def _constant_row(equation: Equation, number: int, quantities: Sequence[Quantity], unknowns: set[int]) -> _Row | None:
    positions = tuple(k for k, each in enumerate(equation.variables) if each in unknowns)
    if (linear := equation.law.linear(positions)) is None:
        return None
    parameters = {equation.variables[k] for term in linear[0] for k in term.uses}
    if any(quantities[each].kind is not Kind.PARAMETER for each in parameters):
        return None
    values = [np.float64(quantities[each].value) for each in equation.variables] if parameters else None
    with np.errstate(all="ignore"):
        slopes = [
            float(term.evaluate(values, NUMPY) if values and term.uses else term.expression) for term in linear[0]
        ]
    if not all(map(math.isfinite, slopes)):
        return None
    return _Row(
        number, {equation.variables[k]: _rational(slope) for k, slope in zip(positions, slopes) if slope}, parameters
    )


@lru_cache(maxsize=4096)
def _rational(value: float) -> Fraction:
    """The fraction that a float was probably meant to be, so that 0.1*10 and 3*(1/3) are 1."""
    simple = Fraction(value).limit_denominator(10_000)
    return simple if math.isclose(simple, value, rel_tol=1e-15) else Fraction(repr(value))


def _modular(value: Fraction) -> int:
    return value.numerator * pow(value.denominator, -1, _PRIME) % _PRIME


def _first_dependent(
    rows: Sequence[dict[int, Any]], invert: Callable[[Any], Any], reduce: Callable[[Any], Any]
) -> tuple[int, dict[int, Any]] | None:
    """Sparse elimination in any field: the first row that loses all its columns of 0 and above, and what is left."""
    remaining = Counter(column for row in rows for column in row)
    pivots: list[tuple[int, dict[int, Any]]] = []
    pivot_of: dict[int, int] = {}
    for number, original in enumerate(rows):
        row = dict(original)
        remaining.subtract(row.keys())
        due = sorted(pivot_of[column] for column in row if column in pivot_of)
        while due:
            column, pivot = pivots[heapq.heappop(due)]
            if (factor := row.pop(column, None)) is None:
                continue
            for other, value in pivot.items():
                if other not in row and other in pivot_of:
                    heapq.heappush(due, pivot_of[other])
                row[other] = reduce(row.get(other, 0) - factor * value)
                if not row[other]:
                    del row[other]
        candidates = [column for column in row if column >= 0]
        if not candidates:
            return number, row
        column = min(candidates, key=remaining.__getitem__)
        scale = invert(row.pop(column))
        pivot_of[column] = len(pivots)
        pivots.append((column, {other: reduce(value * scale) for other, value in row.items()}))
    return None
