"""An analytical redundancy relation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._equations.closed_form import signal_named
from bondgraph._symbolic import printing
from bondgraph._symbolic.functions import Expr, normalise, t
from bondgraph._symbolic.isolation import split_linear


@dataclass(frozen=True, repr=False)
class ARR:
    """An expression in logged signals and their derivatives that is zero while the plant is healthy.

    In `expr`, signals are functions of `bondgraph.t`, in the units of the log, and parameters are symbols. `origin`
    names the junction or law that it checks. It is valid while the inequalities in `conditions` hold.

    Where no formula removes them, `expr` also holds the variables named in `unknowns`. They follow from the
    expressions in `defining`, which are all zero, as `method` says.
    """

    expr: Expr
    origin: str
    conditions: tuple[Expr, ...] = ()
    _: KW_ONLY
    unknowns: tuple[str, ...] = ()
    defining: tuple[Expr, ...] = ()
    _guesses: tuple[tuple[float, float], ...] = ()  # for each unknown, a start value and how far off it may be
    _lags: tuple[tuple[str, float], ...] = ()  # the signals that a sampled law holds, with its period
    _switch: bool = False  # it checks a switching rule, so is zero or of full size

    @property
    def method(self) -> Literal["symbolic", "numerical", "observer"]:
        """How it is computed: as it stands, after a solve at each sample, or with a Kalman filter for the unknowns."""
        if not self.unknowns:
            return "symbolic"
        hidden = list(map(signal_named, self.unknowns))
        moving = any(each.has(*hidden) for part in self.defining for each in part.atoms(sympy.Derivative))
        return "observer" if moving else "numerical"

    @property
    def signals(self) -> list[str]:
        """The names of the logged signals that it needs."""
        parts = (self.expr, *self.conditions, *self.defining)
        return sorted({each.name for part in parts for each in part.atoms(AppliedUndef)} - set(self.unknowns))

    def substituted(self, values: Mapping[Expr, Expr]) -> ARR:
        """The same with values in place of some symbols."""
        return replace(
            self,
            expr=_replaced(self.expr, values),
            conditions=tuple(each.func(_replaced(each.lhs, values), 0, evaluate=False) for each in self.conditions),
            defining=tuple(_replaced(each, values) for each in self.defining),
        )

    def latex(self) -> str:
        """The expression, followed by the equations of its unknowns."""
        return ",\\quad ".join([printing.latex(self.expr), *(f"0 = {printing.latex(each)}" for each in self.defining)])

    def __repr__(self) -> str:
        valid = " and ".join(map(printing.text, self.conditions))
        lines = [printing.text(self.expr) + f"   [while {valid}]" * bool(valid)]
        if self.unknowns:
            means = "an observer" if self.method == "observer" else "a numerical solve"
            lines.append(f"    with {', '.join(self.unknowns)} by {means} of")
        return "\n".join([*lines, *(f"    0 = {printing.text(each)}" for each in self.defining)])

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def _replaced(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """A derivative of what has become a constant, or has gained one, is taken again."""
    return expression.xreplace(values).replace(
        lambda part: isinstance(part, sympy.Derivative),
        lambda part: differentiate(part.expr, int(part.derivative_count)),
    )


def differentiate(expression: Expr, order: int = 1) -> Expr:
    """The time derivative, taken through sums and constant factors only. The rest stays whole, to be filtered whole."""
    if not order:
        return expression
    terms = []
    for factor, part in varying_terms(expression):
        if isinstance(part, sympy.Derivative):
            terms.append(factor * sympy.Derivative(part.expr, (t, part.derivative_count + order)))
        elif part.has(t):
            terms.append(factor * sympy.Derivative(part, (t, order)))
    return sympy.Add(*terms)


def by_order(expression: Expr) -> list[Expr] | None:
    """[g0, g1, ...] such that the expression is g0 + der(g1) + der(der(g2)) + ..., with no derivative in any g.

    None if a derivative stands inside a product of signals or a function.
    """
    orders: dict[int, list[Expr]] = {0: []}
    for factor, part in varying_terms(expression):
        order, inner = (part.derivative_count, part.expr) if isinstance(part, sympy.Derivative) else (0, part)
        if inner.has(sympy.Derivative):
            return None
        orders.setdefault(int(order), []).append(factor * inner)
    return [sympy.Add(*orders.get(order, ())) for order in range(max(orders) + 1)]


def varying_terms(expression: Expr) -> list[tuple[Expr, Expr]]:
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


def depth(expression: Expr) -> int:
    """The most derivatives that are taken of any signal in it."""
    derivatives = expression.atoms(sympy.Derivative)
    return max((int(each.derivative_count) + depth(each.expr) for each in derivatives), default=0)


def carried_out(expression: Expr) -> Expr:
    """The same with derivatives of single signals only."""

    def inner(part: Expr) -> Expr:
        result = part.expr
        for _ in range(part.derivative_count):
            result = result.diff(t)
        return result

    done = expression.replace(lambda part: isinstance(part, sympy.Derivative), inner)
    jets = {each: sympy.Dummy(real=True) for each in done.atoms(sympy.Derivative)}
    return normalise(done.xreplace(jets)).xreplace({dummy: jet for jet, dummy in jets.items()})


def divisors(expression: Expr) -> set[Expr]:
    """What it divides by, of what varies and holds no derivative."""
    bases = {each.base for each in expression.atoms(sympy.Pow) if each.exp.is_negative and each.base.has(t)}
    return {each for each in bases if not each.has(sympy.Derivative)}


def is_integrable(expression: Expr) -> bool:
    """Whether it is linear in first derivatives and has no others. Differences of raw samples then add up exactly."""
    return rate_coefficients(expression) is not None


def rate_coefficients(expression: Expr) -> dict[str, Expr] | None:
    """The coefficient of each signal's derivative, if the expression is integrable."""
    if (order := depth(expression)) != 1:
        return None if order else {}
    expanded = carried_out(expression)
    rates = {each: sympy.Dummy(each.expr.name) for each in expanded.atoms(sympy.Derivative)}
    parts = split_linear(expanded.xreplace(rates), set(rates.values()))
    return None if parts is None else {rate.name: each for rate, each in parts.items() if rate != 1}
