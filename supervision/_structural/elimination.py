"""Removing torn variables from an ARR: by algebra in d/dt where that is linear, else by saying what gives each."""

from __future__ import annotations

import random
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import sympy
from scipy.optimize import linear_sum_assignment

from bondgraph._equations.closed_form import signal_named
from bondgraph._symbolic.functions import Expr, minimum
from bondgraph.supervision._calculus import differentiate, rate_coefficients, varying_terms
from bondgraph.supervision._structural.writing import names_in, tidied

_MOST_ELIMINATED = 3
_NEVER = 1e6


def assign(expressions: Sequence[Expr], names: Mapping[int, str], stores: Collection[int]) -> dict[int, int]:
    """The expression that should give each named variable: one with its derivative, or one with no derivative at all.

    Any other would difference raw samples. The first kind is preferred for the `stores`, and the second for the rest.
    """
    costs, variables = np.full((len(names), len(expressions)), _NEVER), list(names)
    for column, expression in enumerate(expressions):
        if names_in(expression).isdisjoint(names.values()) or (slopes := rate_coefficients(expression)) is None:
            continue
        # What only a reversed flow would carry cannot be found from the equation.
        forward = expression.replace(lambda part: isinstance(part, minimum) and 0 in part.args, lambda _: sympy.S.Zero)
        given = {name for name, each in slopes.items() if not _cancels(each)} if slopes else names_in(forward)
        for row, (variable, name) in enumerate(names.items()):
            if name in given:
                costs[row, column] = 10 * (bool(slopes) != (variable in stores)) + 0.1 * len(slopes)
    rows, columns = (each.tolist() for each in linear_sum_assignment(costs))
    return {variables[row]: column for row, column in zip(rows, columns) if costs[row, column] < _NEVER}


def _cancels(expression: Expr) -> bool:
    """Whether it is zero as a rational function of its parts. Exact values at random tell that without expanding it."""
    draw = random.Random(0)
    roots = [each for each in expression.atoms(sympy.Pow) if not each.exp.is_Integer]
    parts = [*expression.atoms(sympy.Symbol, sympy.Function), *roots]
    values = {each: sympy.Integer(draw.randrange(10**9, 10**10)) for each in parts}
    return bool(expression.xreplace(values | {x: sympy.Rational(x) for x in expression.atoms(sympy.Float)}) == 0)


def eliminated(expressions: Sequence[Expr], unknowns: Sequence[str], values: Mapping[Expr, Expr]) -> Expr | None:
    """A sum of derivatives of the expressions that is free of the unknowns, if they enter with constant coefficients.

    With s for d/dt the coefficients are polynomials, and the weights are their cofactors. `values` are those of the
    parameters.
    """
    if len(unknowns) > _MOST_ELIMINATED:
        return None
    s, hidden = sympy.Dummy("s"), list(map(signal_named, unknowns))
    matrix, rests = sympy.zeros(len(expressions), len(hidden)), []
    for row, expression in enumerate(expressions):
        rest = []
        for factor, part in varying_terms(expression):
            inner, order = (part.expr, part.derivative_count) if isinstance(part, sympy.Derivative) else (part, 0)
            if inner in hidden:
                matrix[row, hidden.index(inner)] += factor * s**order
            elif part.has(*hidden):
                return None
            else:
                rest.append(factor * part)
        rests.append(sympy.Add(*rest))

    weights = []
    for row in range(len(expressions)):
        minor = matrix[[k for k in range(len(expressions)) if k != row], :].det(method="berkowitz")
        powers = sympy.collect(sympy.expand((-1) ** row * minor), s, evaluate=False)
        weights.append({int(sympy.degree(key, s)): each for key, each in powers.items() if each.xreplace(values) != 0})
    if not weights[0]:
        return None
    lowest = min(power for weight in weights for power in weight)
    unit = next(weight[lowest] for weight in weights if lowest in weight)
    terms: dict[Expr, Expr] = {}
    for weight, known in zip(weights, rests):
        for power, coefficient in weight.items():
            for factor, part in varying_terms(differentiate(known, power - lowest)):
                terms[part] = terms.get(part, 0) + sympy.factor_terms(coefficient / unit) * factor
    return tidied(sympy.Add(*(factor * part for part, factor in terms.items())))
