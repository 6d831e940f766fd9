"""A residual along one log, with the errors that noise, sampling and filtering give it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import NUMPY, Evaluator
from bondgraph.supervision._filters import Filter, Mask
from bondgraph.supervision._residual import Residual

_GAP_STEPS = 3.5  # a step in time of up to this many usual ones is bridged, however short the window
_WORST_TIMING = 0.6  # of the effect of a whole sample: the trapezoid rule is off by at most half


def trace_along(
    residual: Residual, time: Array, values: Mapping[str, Array], window: float, step: float, noise: Mapping[str, float]
) -> Trace | None:
    """The residual on the samples that have all its signals, or None if there are fewer than two.

    `step` is the usual time between samples, and `noise` the standard deviation of each signal.
    """
    present = residual.present(values)
    if present.sum() < 2:
        return None
    rows = [time[present], *(values[name][present] for name in residual.signals)]
    return Trace(residual, present, rows, window, step, [noise[name] for name in residual.signals])


class Trace:
    """A residual along one log. Its arrays cover the samples marked in `present`, and count where `valid`."""

    def __init__(
        self, residual: Residual, present: Mask, rows: list[Array], window: float, step: float, noise: list[float]
    ) -> None:
        self._residual, self._rows, self._noise = residual, rows, noise
        self.present, self.time = present, rows[0]
        self._filter = Filter(self.time, window, residual.order + 1)
        self.full = self._filter.full
        with np.errstate(all="ignore"):
            self.values, undefined = self._filtered(rows)
            outside = self._outside()
        self.valid: Mask = (
            self.full & ~self._filter.sees(undefined | outside) & ~self._filter.spans_gap(_GAP_STEPS * step)
        )

    def _filtered(self, rows: list[Array]) -> tuple[Array, Mask]:
        if self._residual.terms is None:
            values = self._value(
                self._residual.pointwise, self._jets if rows is self._rows else self._smoothed(rows, self._filter)
            )
            return values, ~np.isfinite(values) & self.full
        terms = [self._value(term, rows) for term in self._residual.terms]
        undefined = ~np.isfinite(np.sum(terms, axis=0))
        return self._filter.combine([np.where(undefined, 0.0, term) for term in terms]), undefined

    def _value(self, function: Evaluator, arguments: list[Array]) -> Array:
        return np.broadcast_to(function(arguments, NUMPY), self.time.shape).astype(float)

    def _smoothed(self, rows: list[Array], by: Filter) -> list[Array]:
        """The time in the middle of the window, then the filtered signals, their first derivatives, and so on."""
        orders = range(self._residual.order + 1)
        return [rows[0] - by.window / 2, *(by.derivative(row, order) for order in orders for row in rows[1:])]

    @cached_property
    def _jets(self) -> list[Array]:
        return self._smoothed(self._rows, self._filter)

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
        """Where a condition of validity fails beyond noise; for a strict one, where it does not hold beyond noise."""
        outside = np.zeros(len(self.time), bool)
        for value, strict, raw in self._residual.conditions:
            arguments = self._rows + [np.zeros(1)] * (len(self._noise) * self._residual.order) if raw else self._jets
            allowance = 5 * self._spread(value, arguments, list(self._noise) if raw else self._jet_noise)
            least = allowance + 1e-9 if strict else -allowance - 1e-12
            outside |= ~(self._value(value, arguments) >= least) & (raw | self.full)
        return outside

    @cached_property
    def noise(self) -> tuple[Array, Array]:
        """The standard deviation that the signals' noise gives the residual, and a bound on the bias that it gives.

        Noise biases a term wherever that is curved within the noise, as a square root is near zero.
        """
        variance, bias = np.zeros((2, len(self.time)))
        with np.errstate(all="ignore"):
            if self._residual.terms is None:
                spread = self._spread(self._residual.pointwise, self._jets, self._jet_noise)
                return np.nan_to_num(spread, nan=np.inf, posinf=np.inf), bias
            for order, term in enumerate(self._residual.terms):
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
        """How much the residual depends on what happened between samples.

        A jump may have come at any time in its interval, each independently. A command may have been held or ramped.
        """
        doubt, held = np.zeros(len(self.time)), list(self._rows)
        with np.errstate(all="ignore"):
            for position, (name, deviation) in enumerate(zip(self._residual.signals, self._noise), 1):
                row = self._rows[position]
                change = np.diff(row, prepend=row[0])
                before = np.minimum(*(np.concatenate((np.zeros(k), np.abs(change)))[: len(row)] for k in (1, 2)))
                jump = np.where(np.abs(change) > 3 * before + 8 * deviation, change, 0.0)
                for part in (np.maximum(jump, 0), np.minimum(jump, 0)):
                    if part.any():
                        doubt += np.abs(self._filtered(_moved(self._rows, position, -part))[0] - self.values)
                if name in commands and (change != jump).any():
                    held[position] = row - change + jump
            if any(new is not old for new, old in zip(held, self._rows)):
                doubt += np.abs(self._filtered(held)[0] - self.values)
        return np.nan_to_num(_WORST_TIMING * doubt, nan=np.inf, posinf=np.inf)

    def filtering(self) -> Array:
        """The error of filtering the signals before a nonlinear ARR, from what changes if most of that is done after.

        Two filters are tried for that part. A flat one warns early, and one of the residual's own shape warns late.
        """
        residual, window = self._residual, self._filter.window
        error = np.zeros(len(self.time))
        if residual.terms is not None:
            return error
        inner = Filter(self.time, window / 4, residual.order + 1)
        jets = self._smoothed(self._rows, inner)
        with np.errstate(all="ignore"):
            early = self._value(residual.pointwise, jets)
            undefined = ~np.isfinite(early) & inner.full
            for stages, margin in ((1, 2.0), (residual.order + 1, 3.0)):
                outer = Filter(self.time, 3 * window / 4, stages)
                late = self._value(
                    residual.pointwise, [self.time - window / 2, *(outer.derivative(each, 0) for each in jets[1:])]
                )
                gap = np.abs(outer.derivative(np.where(undefined | ~inner.full, 0.0, early), 0) - late)
                unknown = (outer.sees(undefined) | ~np.isfinite(gap)) & self.full
                gap = np.where(unknown | ~self.full, 0.0, gap)
                error = np.maximum(error, np.where(unknown, np.inf, margin * np.maximum(gap, outer.mean(gap))))
        return error

    def size(self) -> float:
        """The usual size of the largest term that the residual balances."""
        with np.errstate(all="ignore"):
            terms = [np.abs(self._value(each, self._jets)[self.valid]) for each in self._residual.summands]
        return float(np.nan_to_num(np.max(terms, axis=0), posinf=0.0).mean()) if self.valid.any() else 0.0


def _moved(arguments: list[Array], position: int, by: Array | float) -> list[Array]:
    return [each + by if k == position else each for k, each in enumerate(arguments)]
