"""An ARR as a function of sampled signals."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import sympy

from bondgraph._equations.closed_form import signal_named
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import NUMPY, Evaluator, evaluator
from bondgraph._symbolic.functions import Expr, t
from bondgraph.supervision._calculus import by_order, carried_out, depth, divisors
from bondgraph.supervision._delays import chain, innermost_first, named, stage
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._residuals.filters import Mask
from bondgraph.supervision._residuals.noise import EXACT, Noise
from bondgraph.supervision._residuals.observer import Observer


class Formula:
    """An expression as a function of a list of arrays. `uses` holds the positions of those that it reads."""

    def __init__(self, expression: Expr, arguments: Sequence[Expr]) -> None:
        self._evaluate: Evaluator = evaluator(expression, arguments)
        symbols = {each: sympy.Dummy() for each in arguments}
        free = expression.xreplace(symbols).free_symbols
        self.uses = [k for k, each in enumerate(arguments) if symbols[each] in free]

    def __call__(self, arguments: Sequence[Array]) -> Array:
        """The first argument is the time, which sets the least shape."""
        value = self._evaluate(arguments, NUMPY)
        result: Array = value if np.ndim(value) else np.full(arguments[0].shape, value, float)
        return result

    def changes(self, arguments: Sequence[Array], moves: Sequence[Mapping[int, Any]]) -> tuple[Array, Array]:
        """Its value, and a row for each move: how it changes when the arguments at those positions move by so much."""
        batch, shape = list(arguments), (len(moves) + 1, len(arguments[0]))
        for row, move in enumerate(moves, 1):
            for position, shift in move.items():
                if position in self.uses:
                    if batch[position] is arguments[position]:
                        batch[position] = np.empty(shape)
                        batch[position][:] = arguments[position]
                    batch[position][row] += shift
        values = self(batch)
        if values.ndim == 1:
            return values, np.zeros((len(moves), len(values)))
        return values[0], values[1:] - values[0]


class Condition(NamedTuple):
    """A value that must be 0 or more, or above 0 if `strict`. One without derivatives is judged on `raw` samples."""

    value: Formula
    strict: bool
    raw: bool


class Conveyor(NamedTuple):
    """A line that takes the rows at the positions in `sources` to those in `rows`.

    Its clock is `offset` plus the integral of `pace`. The formulas read the rows that come before its own.
    """

    length: float
    pace: Formula
    offset: Formula
    sources: list[int]
    rows: list[int]


class Residual:
    """An ARR whose parameters are numbers. Its rows are the time, its `signals` and then its unknowns.

    The signals are those that are `given`, which are `logged` or are `modes`, and then its delayed terms.

    Where derivatives enter it linearly, its `terms` are computed from the raw samples and then filtered alike, which
    is exact. Otherwise the rows and their derivatives, the jets, are filtered first, which is good while the window is
    short beside the motion. The modes are the sizes of faults.
    """

    def __init__(self, relation: ARR, modes: Collection[str] = ()) -> None:
        self.relation, self.given, delayed = relation, relation.signals, innermost_first(relation._parts)
        self.modes = [name for name in self.given if name in modes]
        self.logged = [name for name in self.given if name not in modes]
        self.signals = [*self.given, *(each.name for each in delayed)]
        self.roots = [*self.given, *(chain(each)[0].name for each in delayed)]
        """The name of what each signal is, or is a delay of."""
        self.noisy = [name for name, root in zip(self.signals, self.roots) if root in self.logged]
        self._symbols = [t, *map(signal_named, [*self.signals, *relation.unknowns])]
        self.conveyors = [self._conveyor(list(terms)) for _, terms in groupby(delayed, stage)]
        self._plain = relation = relation._plain
        # Filtering would hide a signal that passes through a pole, as the opening of a valve that shuts does.
        conditions = [(each.lhs, each.rel_op == ">") for each in relation.conditions]
        conditions += [(abs(each), True) for each in sorted(divisors(relation.expr), key=sympy.default_sort_key)]
        self._conditions = [(carried_out(side), strict) for side, strict in conditions]
        terms = None if any(depth(side) for side, _ in self._conditions) else by_order(relation.expr)
        self.terms = None if terms is None else [Formula(term, self._symbols) for term in terms]
        self.order = (
            len(terms) - 1 if terms else max(map(depth, [self._expanded, *(side for side, _ in self._conditions)]))
        )

    def __deepcopy__(self, memo: object) -> Residual:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """CasADi cannot read back the observer's root finder, so it is built again."""
        return {name: value for name, value in vars(self).items() if name != "observer"}

    def _conveyor(self, terms: Sequence[Expr]) -> Conveyor:
        length, pace = map(named, terms[0].line)
        pace, offset, *_ = *(by_order(pace) or [sympy.nan]), sympy.S.Zero
        rows = [self._symbols.index(named(each)) for each in terms]
        return Conveyor(
            float(length),
            Formula(pace, self._symbols[: rows[0]]),
            Formula(offset, self._symbols[: rows[0]]),
            sources=[self._symbols.index(named(each.args[0])) for each in terms],
            rows=rows,
        )

    def noises(self, noise: Mapping[str, Noise]) -> list[Noise]:
        """That of each signal. A delayed time has none, and is never held."""
        return [
            noise[root] if root in self.logged else EXACT._replace(command=root in self.modes) for root in self.roots
        ]

    @cached_property
    def observer(self) -> Observer | None:
        return Observer(self._plain, self.signals, self.noisy) if self.relation.unknowns else None

    @cached_property
    def _expanded(self) -> Expr:
        return carried_out(self._plain.expr)

    def _of_jets(self, expression: Expr) -> Formula:
        """A function of time, then the rows, then their first derivatives, and so on."""
        jets = (
            sympy.Derivative(each, (t, k)) if k else each for k in range(self.order + 1) for each in self._symbols[1:]
        )
        return Formula(expression, [t, *jets])

    @cached_property
    def pointwise(self) -> Formula:
        return self._of_jets(self._expanded)

    @cached_property
    def summands(self) -> list[Formula]:
        return [self._of_jets(each) for each in sympy.Add.make_args(self._expanded)]

    @cached_property
    def conditions(self) -> list[Condition]:
        return [
            Condition(self._of_jets(side) if depth(side) else Formula(side, self._symbols), strict, not depth(side))
            for side, strict in self._conditions
        ]

    def present(self, values: Mapping[str, Array]) -> Mask:
        """The samples that have all its logged signals."""
        present: Mask = np.isfinite(values[self.logged[0]])
        for name in self.logged[1:]:
            present &= np.isfinite(values[name])
        return present

    def windows(self, step: float, duration: float) -> list[float]:
        """Those worth trying on a log: from two samples a stage, doubling, up to a tenth of it or 500 samples."""
        shortest = 2 * step * (self.order + 1)
        longest = min(duration / 10, 500 * step)
        count = int(np.ceil(np.log2(longest / shortest))) if longest > shortest else 0
        return [*(shortest * 2.0**k for k in range(count)), max(longest, shortest)]
