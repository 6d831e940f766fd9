"""Solving a small linear loop inside the CasADi expression, so that the model stays an explicit ODE."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from bondgraph._numeric.operations import SX

LARGEST = 40
"""The most unknowns that are eliminated in this way. A larger loop is left to the sparse DAE solver."""

REST = -1
Row = dict[int, SX]
"""The coefficient of each unknown, with the remainder under REST. A coefficient that is a float is a constant."""


def eliminate(rows: Sequence[Row]) -> dict[int, SX]:
    """Gaussian elimination. Junction rows pivot first; the others pivot by size as the model runs.

    A pivot fixed at compile time could turn zero when a parameter changes or a valve shuts.
    """
    waiting = [dict(row) for row in rows]
    done: list[tuple[int, Row]] = []
    while waiting:
        row = min(waiting, key=lambda each: (not _is_constant(each), len(each)))
        columns = [column for column in row if column != REST]
        if not columns:
            raise ZeroDivisionError
        column = min(columns, key=lambda each: sum(each in other for other in waiting))
        if _is_constant(row):
            column = max([column, *columns], key=lambda each: abs(row[each]))
        others = [other for other in waiting if other is not row and column in other]
        for other in others if not _is_constant(row) else ():
            _swap_if(ca.fabs(other[column]) > ca.fabs(row[column]), row, other)
        for other in others:
            factor = other.pop(column) / row[column]
            for key, value in row.items():
                if key != column:
                    other[key] = other.get(key, 0.0) - factor * value
                    if key != REST and isinstance(other[key], float) and other[key] == 0:
                        del other[key]
        waiting = [other for other in waiting if other is not row]
        done.append((column, row))

    solution: dict[int, SX] = {REST: 1.0}
    for column, row in reversed(done):
        solution[column] = -sum(value * solution[key] for key, value in row.items() if key != column) / row[column]
    del solution[REST]
    return solution


def _is_constant(row: Row) -> bool:
    return all(isinstance(value, float) for column, value in row.items() if column != REST)


def _swap_if(condition: SX, first: Row, second: Row) -> None:
    for key in {*first, *second}:
        a, b = ca.SX(first.get(key, 0.0)), ca.SX(second.get(key, 0.0))
        first[key], second[key] = ca.if_else(condition, b, a), ca.if_else(condition, a, b)
