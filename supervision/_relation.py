"""An analytical redundancy relation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._symbolic import printing
from bondgraph._symbolic.functions import Expr, t


@dataclass(frozen=True, repr=False)
class ARR:
    """An expression in logged signals and their derivatives that is zero while the plant is healthy.

    In `expr`, signals are functions of `bondgraph.t`, in the units of the log, and parameters are symbols. `origin`
    names the junction or law that it checks. It is valid while the inequalities in `conditions` hold.
    """

    expr: Expr
    origin: str
    conditions: tuple[Expr, ...] = ()

    @property
    def signals(self) -> list[str]:
        """The names of the logged signals that it needs."""
        return sorted({each.name for part in (self.expr, *self.conditions) for each in part.atoms(AppliedUndef)})

    def substituted(self, values: Mapping[Expr, Expr]) -> ARR:
        """The same with values in place of some symbols."""
        conditions = (each.func(each.lhs.xreplace(values), 0, evaluate=False) for each in self.conditions)
        return ARR(self.expr.xreplace(values), self.origin, tuple(conditions))

    def latex(self) -> str:
        return printing.latex(self.expr)

    def __repr__(self) -> str:
        valid = " and ".join(map(printing.text, self.conditions))
        return printing.text(self.expr) + f"   [while {valid}]" * bool(valid)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def differentiate(expression: Expr) -> Expr:
    """The time derivative, taken through sums and constant factors only. The rest stays whole, to be filtered whole."""
    terms = []
    for factor, part in _terms(expression):
        if isinstance(part, sympy.Derivative):
            terms.append(factor * sympy.Derivative(part.expr, (t, part.derivative_count + 1)))
        elif part != 1:
            terms.append(factor * sympy.Derivative(part, t))
    return sympy.Add(*terms)


def by_order(expression: Expr) -> list[Expr] | None:
    """[g0, g1, ...] such that the expression is g0 + der(g1) + der(der(g2)) + ..., with no derivative in any g.

    None if a derivative stands inside a product of signals or a function.
    """
    orders: dict[int, list[Expr]] = {0: []}
    for factor, part in _terms(expression):
        order, inner = (part.derivative_count, part.expr) if isinstance(part, sympy.Derivative) else (0, part)
        if inner.has(sympy.Derivative):
            return None
        orders.setdefault(int(order), []).append(factor * inner)
    return [sympy.Add(*orders.get(order, ())) for order in range(max(orders) + 1)]


def _terms(expression: Expr) -> list[tuple[Expr, Expr]]:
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
