"""Text and LaTeX for expressions in the user's dotted names."""

from __future__ import annotations

from typing import Any

from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from bondgraph._symbolic.functions import Expr

_SPELLING = {"maximum": "max", "minimum": "min", "Abs": "abs"}
_LATEX_ESCAPES = str.maketrans({character: f"\\{character}" for character in "_%&#${}"})


class _Text(StrPrinter):
    def _print_Function(self, expr: Expr) -> str:
        name: str = expr.func.__name__
        if isinstance(expr, AppliedUndef):
            return name
        return f"{_SPELLING.get(name, name)}({self.stringify(expr.args, ', ')})"

    def _print_Derivative(self, expr: Expr) -> str:
        order = expr.derivative_count
        return f"{'der(' * order}{self._print(expr.expr)}{')' * order}"

    def _print_Float(self, expr: Expr) -> str:
        return f"{float(expr):.12g}"

    def _print_Relational(self, expr: Expr) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op.replace('==', '=')} {self._print(expr.rhs)}"


class _Latex(LatexPrinter):
    def _print_Symbol(self, expr: Expr, style: str = "plain") -> str:
        return "t" if expr.name == "t" else rf"\mathrm{{{expr.name.translate(_LATEX_ESCAPES)}}}"

    def _print_Function(self, expr: Expr, exp: Any = None) -> str:
        if isinstance(expr, AppliedUndef):
            return self._print_Symbol(expr) + (f"^{{{exp}}}" if exp else "")
        return str(super()._print_Function(expr, exp))

    def _hprint_Function(self, func: str) -> str:
        return str(super()._hprint_Function(_SPELLING.get(func, func)))


def text(expression: Expr) -> str:
    return str(_Text().doprint(expression))


def latex(expression: Expr) -> str:
    return str(_Latex().doprint(expression))
