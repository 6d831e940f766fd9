"""A first-order model with dead time from a recorded step."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import least_squares

from bondgraph import DataError, ModelError, read_log
from bondgraph._errors import nearest, spelt_right, warn
from bondgraph._io.plots import panels
from bondgraph._io.samples import Channel, Log, read_samples
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.controllers._dead_time import FOPDT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("least_squares", "tangent")
_FEWEST_SAMPLES, _MOST_SCANNED = 5, 2000
_POOR_FIT = 0.1  # of the change of the output


class Record:
    """An input that is held between its samples and was steady at `before`, and the output that it gave."""

    def __init__(self, names: tuple[str, str], time: Array, input: Array, output: Array, before: float) -> None:
        known = np.isfinite(input)
        self.names, self.input_time, self.input = names, time[known], input[known]
        steps = np.diff(self.input, prepend=before)
        self.edges, self.steps = self.input_time[steps != 0], steps[steps != 0]
        self.time, self.output = time[np.isfinite(output)], output[np.isfinite(output)]
        self._lagged: tuple[float, Array] = (math.nan, self.steps)

    def response(self, lag: float, delay: float, rows: slice = slice(None)) -> Array:
        """That of a model of unit gain, at the times of the output."""
        if lag != self._lagged[0]:
            left, gaps = 0.0, np.exp(-np.diff(self.edges, prepend=self.edges[0]) / lag)
            self._lagged = lag, np.array([left := left * a + b for a, b in zip(gaps.tolist(), self.steps.tolist())])
        time = self.time[rows] - delay
        last = np.searchsorted(self.edges, time, "right") - 1
        fading = np.exp(-np.maximum(time - self.edges[last], 0.0) / lag)
        return np.where(last < 0, 0.0, np.cumsum(self.steps)[last] - self._lagged[1][last] * fading)


class StepFit(FOPDT):
    """A `FOPDT` that was identified. `error` is the root mean square of what it leaves of the output."""

    error: float
    _record: Record
    _fitted: Array

    def __init__(self, record: Record, offset: float, gain: float, lag: float, delay: float) -> None:
        super().__init__(gain, lag, delay)
        fitted = offset + gain * record.response(lag, delay)
        vars(self).update(error=float(np.sqrt(np.mean((record.output - fitted) ** 2))), _record=record, _fitted=fitted)

    def plot(self) -> Figure:
        """The output beside the model's, over the input."""
        record = self._record
        title = f"gain {self.gain:.4g}, time constant {self.time_constant:.4g} s, delay {self.delay:.4g} s"
        figure, (above, below) = panels(title, 2)
        above.plot(record.time, record.output, label="plant", linewidth=1.3)
        above.plot(record.time, self._fitted, "--", label="model", linewidth=1.3)
        above.legend(frameon=False)
        below.step(record.input_time, record.input, where="post", linewidth=1.3)
        for panel, name in zip((below, above), record.names):
            panel.set_ylabel(name)
            panel.margins(x=0.02)
        return figure


@spelt_right
def fit_step(
    log: Log, *, input: str, output: str, method: str = "least_squares", input_before: Value = None
) -> StepFit:
    """The `FOPDT` between two columns of a log that starts at rest, in the units of the log.

    "least_squares" takes any number of steps. "tangent" takes one, and draws the tangent at the steepest point. If
    the log starts only at the step, `input_before` is what the input was until then.
    """
    check_method(method)
    table = read_log(log) if isinstance(log, str | os.PathLike) else log
    units = {str(name).lower(): unit for name, unit in getattr(table, "attrs", {}).get("units", {}).items()}
    unit = units.get(str(input).lower())
    channels = {input: Channel(unit, None, True), output: Channel(units.get(str(output).lower()), None, False)}
    source, time, values, _ = read_samples(table, channels)
    commands = values[input][np.isfinite(values[input])]
    if not len(commands):
        raise DataError(f"{source} has no value of '{input}'.")
    before = commands[0] if input_before is None else number(input_before, unit, "input_before")
    record = Record((input, output), time, values[input], values[output], before)
    if not len(record.edges):
        raise DataError(f"'{input}' never changes in {source}. If the log starts at the step, give input_before=.")
    if (record.time > record.edges[0]).sum() < _FEWEST_SAMPLES:
        raise DataError(f"{source} has fewer than {_FEWEST_SAMPLES} samples of '{output}' after the step.")
    return identify(record, method, DataError)


def check_method(method: str) -> None:
    if method not in _METHODS:
        raise ModelError(f"There is no method {method!r:.60} of fitting a step. {nearest(method, _METHODS)}")


def identify(record: Record, method: str, error: type[Exception], start: float | None = None) -> StepFit:
    """`start` is the output at rest, if that is known exactly."""
    input, output = record.names
    if np.ptp(record.output) <= 1e-10 * np.abs(record.output).max():
        raise error(f"'{output}' does not respond to '{input}' in that time.")
    if method == "tangent" and len(record.edges) > 1:
        raise error(f"The tangent needs a single step, but '{input}' changes {len(record.edges)} times.")
    offset, gain, lag, delay = _tangent(record) if method == "tangent" else _least_squares(record, start)
    change = abs(gain) * np.ptp(np.append(record.response(lag, delay), 0.0))
    if change <= max(1e-3 * np.ptp(record.output), _noise(record.output)):
        raise error(f"'{output}' shows no lasting response to '{input}', so it has no first-order model.")
    fit = StepFit(record, offset, gain, lag, delay)
    if delay + 3 * lag > record.time[-1] - record.edges[0]:
        warn(
            f"'{output}' has not settled by the end, or was not at rest at the start, so the gain and the time "
            "constant are uncertain."
        )
    elif method != "tangent" and fit.error > _POOR_FIT * change:
        warn(
            f"A first order with dead time fits '{output}' poorly: it is off by {fit.error / change:.0%} of the change."
        )
    return fit


def _least_squares(record: Record, start: float | None) -> tuple[float, float, float, float]:
    """The gain and the offset are linear, so only the two times are searched for: on a grid, then from its best."""
    span, size = float(record.time[-1] - record.edges[0]), float(np.ptp(record.output))

    def solved(lag: float, delay: float, rows: slice = slice(None)) -> tuple[float, float, Array]:
        shape, output = record.response(lag, delay, rows), record.output[rows]
        middle, level = (float(shape.mean()), float(output.mean())) if start is None else (0.0, start)
        shape, output = shape - middle, output - level
        gain = float(shape @ output) / max(float(shape @ shape), 1e-300)
        return level - gain * middle, gain, (output - gain * shape) / size

    def errors(scaled: Array) -> Array:
        return solved(span * math.exp(scaled[0]), span * scaled[1])[2]

    some = slice(None, None, math.ceil(len(record.time) / _MOST_SCANNED))
    delays = span * np.union1d(np.linspace(0, 0.95, 30), np.geomspace(1e-4, 0.3, 25))
    grid = [(lag, delay) for lag in span * np.geomspace(1e-4, 3, 15) for delay in delays]
    grid.sort(key=lambda each: float(np.sum(solved(each[0], each[1], some)[2] ** 2)))
    ends = [
        least_squares(
            errors,
            [math.log(lag / span), max(delay / span, 1e-6)],
            bounds=([math.log(1e-7), 0], [math.log(1e3), 1]),
            x_scale=[1, min(lag / span, 1)],
            xtol=1e-12,
            ftol=1e-12,
            gtol=1e-12,
        )
        for lag, delay in grid[:4]
    ]
    best = min(ends, key=lambda each: each.cost).x
    lag, delay = span * math.exp(best[0]), span * float(best[1]) * bool(best[1] > 1e-7)
    return *solved(lag, delay)[:2], lag, delay


def _tangent(record: Record) -> tuple[float, float, float, float]:
    """The tangent is a line through as few neighbouring samples as give its slope to 3 % despite the noise."""
    time, edge = record.time - record.edges[0], int(np.searchsorted(record.time, record.edges[0]))
    offset = float(record.output[: max(edge, 1)].mean())
    change = float(record.output[time >= 0.95 * time[-1]].mean()) - offset
    if not change:
        return offset, 0.0, float(time[-1]), 0.0
    time, rise = time[max(edge - 1, 0) :], (record.output[max(edge - 1, 0) :] - offset) / change
    noise, width = _noise(rise), 2
    sums = np.cumsum(np.pad([time, rise, time * time, time * rise], ((0, 0), (1, 0))), axis=1)
    while True:
        t, y, tt, ty = (sums[:, width:] - sums[:, :-width]) / width
        spread = np.maximum(tt - t * t, 1e-300)
        slopes = (ty - t * y) / spread
        k = int(np.argmax(slopes))
        if noise <= 0.03 * slopes[k] * math.sqrt(width * spread[k]) or 4 * width > len(time):
            break
        width = math.ceil(1.3 * width)
    if slopes[k] <= 0:
        return offset, 0.0, float(time[-1]), 0.0
    return offset, change / float(record.steps[0]), 1 / float(slopes[k]), max(float(t[k] - y[k] / slopes[k]), 0.0)


def _noise(signal: Array) -> float:
    """Its standard deviation, from third differences, without the few that a corner makes large."""
    sizes = np.sort(np.abs(np.diff(signal, 3)))
    kept = sizes[: max(min(len(sizes) - 4, int(0.95 * len(sizes))), 1)]
    return float(1.15 * np.sqrt(np.mean(kept**2) / 20))
