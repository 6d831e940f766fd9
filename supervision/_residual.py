"""An ARR as a function of sampled signals."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from bondgraph._equations.closed_form import signal_named
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import Evaluator, evaluator
from bondgraph._symbolic.functions import Expr, normalise, t
from bondgraph.supervision._filters import Mask
from bondgraph.supervision._relation import ARR, by_order

HIGHEST_NESTED_ORDER = 4


def is_computable(relation: ARR) -> bool:
    """Whether it can be evaluated on samples. Each derivative taken through a nonlinear law multiplies the work."""

    def depth(part: Expr) -> int:
        own = int(part.derivative_count) if isinstance(part, sympy.Derivative) else 0
        return own + max(map(depth, part.args), default=0)

    return depth(relation.expr) <= HIGHEST_NESTED_ORDER or by_order(relation.expr) is not None


class Condition(NamedTuple):
    """A value that must be 0 or more, or above 0 if `strict`. One without derivatives is judged on `raw` samples."""

    value: Evaluator
    strict: bool
    raw: bool


class Residual:
    """An ARR whose parameters are numbers.

    Where derivatives enter it linearly, its terms are computed from the raw samples and then filtered alike, which is
    exact. Otherwise the signals and their derivatives are filtered first, which is good while the window is short
    beside the motion.
    """

    def __init__(self, relation: ARR) -> None:
        self.relation = relation
        self.signals = relation.signals
        self._symbols = [t, *map(signal_named, self.signals)]
        # Filtering would hide a signal that passes through a pole, as the opening of a valve that shuts does.
        divisors = {each.base for each in relation.expr.atoms(sympy.Pow) if each.exp.is_negative and each.base.has(t)}
        conditions = [(each.lhs, each.rel_op == ">") for each in relation.conditions]
        conditions += [(abs(each), True) for each in divisors if not each.has(sympy.Derivative)]
        self._conditions = [(_carried_out(side), strict) for side, strict in conditions]
        terms = None if any(_order(side) for side, _ in self._conditions) else by_order(relation.expr)
        self.terms = None if terms is None else [evaluator(term, self._symbols) for term in terms]
        self.order = (
            len(terms) - 1 if terms else max(map(_order, [self._expanded, *(side for side, _ in self._conditions)]))
        )

    @cached_property
    def _expanded(self) -> Expr:
        """The ARR with derivatives of single signals only."""
        return _carried_out(self.relation.expr)

    def _of_jets(self, expression: Expr) -> Evaluator:
        """A function of time, then the signals, then their first derivatives, and so on."""
        return evaluator(
            expression, [t, *(signal.diff(t, k) for k in range(self.order + 1) for signal in self._symbols[1:])]
        )

    @cached_property
    def pointwise(self) -> Evaluator:
        return self._of_jets(self._expanded)

    @cached_property
    def summands(self) -> list[Evaluator]:
        return [self._of_jets(each) for each in sympy.Add.make_args(self._expanded)]

    @cached_property
    def conditions(self) -> list[Condition]:
        return [Condition(self._of_jets(side), strict, not _order(side)) for side, strict in self._conditions]

    def present(self, values: Mapping[str, Array]) -> Mask:
        """The samples that have all its signals."""
        return np.asarray(np.logical_and.reduce([np.isfinite(values[name]) for name in self.signals]))

    def windows(self, step: float, duration: float) -> list[float]:
        """Those worth trying on a log: from two samples a stage, doubling, up to a tenth of it or 500 samples."""
        shortest = 2 * step * (self.order + 1)
        longest = min(duration / 10, 500 * step)
        count = int(np.ceil(np.log2(longest / shortest))) if longest > shortest else 0
        return [*(shortest * 2.0**k for k in range(count)), max(longest, shortest)]


def _carried_out(expression: Expr) -> Expr:
    def inner(part: Expr) -> Expr:
        result = part.expr
        for _ in range(part.derivative_count):
            result = result.diff(t)
        return result

    done = expression.replace(lambda part: isinstance(part, sympy.Derivative), inner)
    jets = {each: sympy.Dummy(real=True) for each in done.atoms(sympy.Derivative)}
    return normalise(done.xreplace(jets)).xreplace({dummy: jet for jet, dummy in jets.items()})


def _order(expression: Expr) -> int:
    return max((int(each.derivative_count) for each in expression.atoms(sympy.Derivative)), default=0)
