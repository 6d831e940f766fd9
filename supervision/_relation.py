"""An analytical redundancy relation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import sympy
from sympy.core.function import AppliedUndef

from bondgraph._equations.closed_form import signal_named
from bondgraph._symbolic import printing
from bondgraph._symbolic.functions import Expr
from bondgraph.supervision._calculus import differentiate
from bondgraph.supervision._delays import named


@dataclass(frozen=True, repr=False)
class ARR:
    """An expression in logged signals and their derivatives that is zero while the plant is healthy.

    In `expr`, signals are functions of `bondgraph.t`, in the units of the log, and parameters are symbols. `origin`
    names the junction or law that it checks. It is valid while the inequalities in `conditions` hold.

    Where no formula removes them, `expr` also holds the variables named in `unknowns`. They follow from the
    expressions in `defining`, which are all zero, as `method` says.

    `delayed(x, time)` is x of that time ago, and `delayed(x, amount, flow)` is x of the time since which the integral
    of the flow has grown by that amount.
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
        return sorted({each.name for part in self._parts for each in part.atoms(AppliedUndef)} - set(self.unknowns))

    @property
    def _parts(self) -> tuple[Expr, ...]:
        return self.expr, *self.conditions, *self.defining

    @property
    def _plain(self) -> ARR:
        """The same with each delayed term as a signal of its own."""
        return self._changed(named)

    def substituted(self, values: Mapping[Expr, Expr]) -> ARR:
        """The same with values in place of some symbols."""
        return self._changed(lambda each: _replaced(each, values))

    def _changed(self, change: Callable[[Expr], Expr]) -> ARR:
        return replace(
            self,
            expr=change(self.expr),
            conditions=tuple(each.func(change(each.lhs), 0, evaluate=False) for each in self.conditions),
            defining=tuple(map(change, self.defining)),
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
