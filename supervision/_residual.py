"""An ARR as a function of sampled signals."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from bondgraph._equations.closed_form import signal_named
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import NUMPY, Evaluator, evaluator
from bondgraph._symbolic.functions import Expr, normalise, t
from bondgraph.supervision._filters import Filter, Mask
from bondgraph.supervision._relation import ARR, by_order

_GAP_STEPS = 3.5  # a step in time of up to this many usual ones is bridged, however short the window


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
        plain = not any(each.has(sympy.Derivative) for each in relation.conditions)
        terms = by_order(relation.expr) if plain else None
        self._terms = None if terms is None else [evaluator(term, self._symbols) for term in terms]
        self.order = len(terms) - 1 if terms else max(map(_order, self._expanded))

    @cached_property
    def _expanded(self) -> list[Expr]:
        """The ARR and its conditions, with derivatives of single signals only."""
        return [_carried_out(each) for each in (self.relation.expr, *self.relation.conditions)]

    @cached_property
    def _pointwise(self) -> list[Evaluator]:
        jets = [signal.diff(t, order) for order in range(self.order + 1) for signal in self._symbols[1:]]
        return [evaluator(each, [t, *jets]) for each in self._expanded]

    @cached_property
    def _summands(self) -> list[Evaluator]:
        jets = [signal.diff(t, order) for order in range(self.order + 1) for signal in self._symbols[1:]]
        return [evaluator(each, [t, *jets]) for each in sympy.Add.make_args(self._expanded[0])]

    def along(
        self, time: Array, values: Mapping[str, Array], window: float, step: float, noise: Mapping[str, float]
    ) -> Trace | None:
        """The residual on the samples that have all its signals, or None if there are fewer than two.

        `step` is the usual time between samples, and `noise` the standard deviation of each signal.
        """
        present = np.logical_and.reduce([np.isfinite(values[name]) for name in self.signals])
        if present.sum() < 2:
            return None
        rows = [time[present], *(values[name][present] for name in self.signals)]
        return Trace(self, present, rows, window, step, [noise[name] for name in self.signals])


class Trace:
    """A residual along one log. Its arrays cover the samples marked in `present`, and count where `valid`."""

    def __init__(
        self, residual: Residual, present: Mask, rows: list[Array], window: float, step: float, noise: list[float]
    ) -> None:
        self._residual, self._rows, self._noise = residual, rows, noise
        self.present, self.time = present, rows[0]
        self._filter = Filter(self.time, window, residual.order + 1)
        self._window, self.full = window, self._filter.full
        with np.errstate(all="ignore"):
            self.values, undefined = self._filtered(rows)
            outside = self._outside()
        self.valid: Mask = (
            self.full & ~self._filter.sees(undefined | outside) & ~self._filter.spans_gap(_GAP_STEPS * step)
        )

    def _filtered(self, rows: list[Array]) -> tuple[Array, Mask]:
        if self._residual._terms is None:
            values = self._value(
                self._residual._pointwise[0], self._jets if rows is self._rows else self._smoothed(rows)
            )
            return values, ~np.isfinite(values) & self.full
        terms = [self._value(term, rows) for term in self._residual._terms]
        undefined = ~np.isfinite(np.sum(terms, axis=0))
        return self._filter.combine([np.where(undefined, 0.0, term) for term in terms]), undefined

    def _value(self, function: Evaluator, arguments: list[Array]) -> Array:
        return np.broadcast_to(function(arguments, NUMPY), self.time.shape).astype(float)

    def _smoothed(self, rows: list[Array]) -> list[Array]:
        orders = range(self._residual.order + 1)
        return [
            rows[0] - self._window / 2,
            *(self._filter.derivative(row, order) for order in orders for row in rows[1:]),
        ]

    @cached_property
    def _jets(self) -> list[Array]:
        return self._smoothed(self._rows)

    def _spread(self, function: Evaluator, arguments: list[Array], deviations: list[Array | float]) -> Array:
        """The standard deviation of a function whose arguments, after time, have those deviations."""
        centre, variance = self._value(function, arguments), np.zeros(len(self.time))
        for position, deviation in enumerate(deviations, 1):
            if np.any(deviation):
                variance += (self._value(function, _moved(arguments, position, deviation)) - centre) ** 2
        return np.sqrt(variance)

    @cached_property
    def _jet_noise(self) -> list[Array | float]:
        gains = [self._filter.noise_gain(order) for order in range(self._residual.order + 1)]
        return [gain * deviation for gain in gains for deviation in self._noise]

    def _outside(self) -> Mask:
        """Where a condition of validity fails by more than noise can explain."""
        residual, outside = self._residual, np.zeros(len(self.time), bool)
        if not residual.relation.conditions:
            return outside
        raw = residual._terms is not None
        arguments = self._rows + [np.zeros(1)] * (len(self._noise) * residual.order) if raw else self._jets
        for condition in residual._pointwise[1:]:
            allowance = 5 * self._spread(condition, arguments, list(self._noise) if raw else self._jet_noise)
            outside |= ~(self._value(condition, arguments) >= -allowance - 1e-12) & (raw | self.full)
        return outside

    @cached_property
    def noise(self) -> tuple[Array, Array]:
        """The standard deviation that the signals' noise gives the residual, and a bound on the bias that it gives.

        Noise biases a term wherever that is curved within the noise, as a square root is near zero.
        """
        variance, bias = np.zeros((2, len(self.time)))
        with np.errstate(all="ignore"):
            if self._residual._terms is None:
                spread = self._spread(self._residual._pointwise[0], self._jets, self._jet_noise)
                return np.nan_to_num(spread, nan=np.inf), bias
            for order, term in enumerate(self._residual._terms):
                centre = self._value(term, self._rows)
                squares, bends = np.zeros((2, len(self.time)))
                for position, deviation in enumerate(self._noise, 1):
                    if deviation:
                        moved = (self._value(term, _moved(self._rows, position, by)) for by in (deviation, -deviation))
                        up, down = (np.nan_to_num(each - centre, posinf=0.0, neginf=0.0) for each in moved)
                        squares += (up**2 + down**2) / 2
                        bends += np.abs(up + down) / 2
                variance += np.maximum(self._filter.derivative(squares, 0), 0) * self._filter.noise_gain(order) ** 2
                bias += np.abs(self._filter.derivative(bends, order))
        return np.sqrt(variance), bias

    def timing(self, commands: Collection[str]) -> Array:
        """How much the residual depends on when, between two samples, a command changed or a reading jumped."""
        late = [self._rows[0]]
        for name, row, deviation in zip(self._residual.signals, self._rows[1:], self._noise):
            change = np.diff(row, prepend=row[0])
            jumps = np.abs(change) > 3 * np.abs(np.roll(change, 1)) + 8 * deviation
            late.append(np.where(jumps | (name in commands), np.concatenate((row[:1], row[:-1])), row))
        if all(np.array_equal(a, b) for a, b in zip(late, self._rows)):
            return np.zeros(len(self.time))
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(self._filtered(late)[0] - self.values), nan=np.inf)

    def size(self) -> float:
        """The usual size of the largest term that the residual balances."""
        with np.errstate(all="ignore"):
            terms = [np.abs(self._value(each, self._jets)[self.valid]) for each in self._residual._summands]
        return float(np.nan_to_num(np.max(terms, axis=0), posinf=0.0).mean()) if self.valid.any() else 0.0


class Windows(NamedTuple):
    """The range of windows worth trying on a log."""

    step: float
    duration: float

    def ladder(self, residual: Residual) -> list[float]:
        """From two samples a stage, doubling, up to a tenth of the log or 500 samples."""
        shortest = 2 * self.step * (residual.order + 1)
        longest = min(self.duration / 10, 500 * self.step)
        count = int(np.ceil(np.log2(longest / shortest))) if longest > shortest else 0
        return [*(shortest * 2.0**k for k in range(count)), max(longest, shortest)]


def _moved(arguments: list[Array], position: int, by: Array | float) -> list[Array]:
    return [each + by if k == position else each for k, each in enumerate(arguments)]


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
