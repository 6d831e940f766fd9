"""Equations that a component works out in sympy, rather than writes as text."""

from __future__ import annotations

from collections.abc import Mapping

import sympy

from bondgraph._language.component import Component, plain_name
from bondgraph._language.signals import Value
from bondgraph._symbolic.functions import Expr


def state(component: Component, left: Expr, right: Expr, values: Mapping[str, Value]) -> None:
    """Give the component the equation left = right. Of `values`, it takes those that the two sides name."""
    law = sympy.Eq(left, right, evaluate=False)
    names = {plain_name(each.name) for each in (law.lhs - law.rhs).free_symbols}
    component.equation(law, **{name: value for name, value in values.items() if name in names})
