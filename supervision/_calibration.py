"""Setting each ARR's window and threshold on logs of the healthy plant."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bondgraph._errors import DataError, ModelError, ModelWarning, listing
from bondgraph._io.samples import Channel, Log, Samples, read_samples
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.supervision._noise import noise_level
from bondgraph.supervision._residual import Residual
from bondgraph.supervision._smoothing import usual_step, window_length
from bondgraph.supervision._trace import Trace, trace_along

DEVIATIONS = 5.5
"""A threshold allows this many standard deviations of filtered noise. Gaussian noise passes it once in 26 million."""

_SEEN_DEVIATIONS = 3.0  # what goes beyond these in a healthy log is taken as model error
_LEAST_ERROR = 1e-3  # of the largest term: no model is trusted further, even on exact data
_NEAR_BEST = 1.25  # a shorter window is preferred if its threshold is within this factor of the lowest
_SUSPICIOUS_OFFSET = 0.15  # of the largest term
_FEWEST_SAMPLES = 20


class Limits(NamedTuple):
    """A healthy residual, filtered over `window`, stays within `threshold` of `offset`."""

    window: float
    step: float
    offset: float
    model_error: float

    def threshold(self, trace: Trace, commands: Iterable[str]) -> Array:
        return self.model_error + DEVIATIONS * trace.noise[0] + _doubt(trace, commands)


def _doubt(trace: Trace, commands: Iterable[str]) -> Array:
    """The errors that noise, sampling and filtering make for certain, though their sign is not known."""
    return trace.noise[1] + trace.timing(set(commands)) + trace.filtering()


def calibrate(
    residuals: Mapping[str, Residual],
    channels: Mapping[str, Channel],
    healthy: Log | Iterable[Log],
    window: Value,
    margin: float,
) -> tuple[dict[str, Limits], dict[str, float]]:
    """The limits of each ARR that the logs exercise, and the noise of each signal."""
    length, margin = window_length(window), number(margin, "", "The margin")
    if margin < 1:
        raise ModelError(f"The margin must be at least 1, not {margin:g}.")
    several = (
        isinstance(healthy, Iterable) and not isinstance(healthy, str | os.PathLike) and not hasattr(healthy, "columns")
    )
    logs = [read_samples(each, channels, "The healthy log") for each in (healthy if several else [healthy])]  # type: ignore[arg-type,union-attr]
    if not logs:
        raise DataError("A monitor needs at least one log of the healthy plant.")
    if max(len(log.time) for log in logs) < _FEWEST_SAMPLES:
        raise DataError(f"{logs[0].source} is too short to calibrate on: it needs at least {_FEWEST_SAMPLES} samples.")
    noise = {
        name: max(noise_level(log.time, log.values[name], command=each.command) for log in logs)
        for name, each in channels.items()
    }
    flat = [
        name for name, each in channels.items() if not each.command and all(_is_flat(log.values[name]) for log in logs)
    ]
    commands = [name for name, channel in channels.items() if channel.command]
    duration = max(float(log.time[-1] - log.time[0]) for log in logs)
    limits, biased = {}, []
    for name, residual in residuals.items():
        step = max(usual_step(log, residual) for log in logs)
        ladder = residual.windows(step, duration)
        tried = [
            found
            for each in ([length] if length else ladder if set(flat).isdisjoint(residual.signals) else ladder[-1:])
            if (found := _limits(residual, logs, Limits(each, step, 0.0, 0.0), noise, commands, margin))
        ]
        if tried:
            lowest = min(level for level, _, _ in tried)
            limits[name], size = next((found, size) for level, found, size in tried if level <= _NEAR_BEST * lowest)
            if abs(limits[name].offset) > max(_SUSPICIOUS_OFFSET * size, lowest):
                biased.append(name)
    if not limits:
        raise DataError(f"No ARR is valid for a whole window anywhere in {listing(log.source for log in logs)}.")
    for names, message in (
        (
            [name for name in residuals if name not in limits],
            "The monitor leaves out {}: not valid for a whole window in any healthy log.",
        ),
        (
            flat,
            "The healthy logs never show {} move, so noise and resolution are unknown. Add a log with some change.",
        ),
        (
            biased,
            "The healthy logs leave {} far from zero, and the monitor takes that as normal. "
            "Check the model, and that they are healthy.",
        ),
    ):
        if names:
            warnings.warn(ModelWarning(message.format(listing(names))), stacklevel=4)
    return limits, noise


def _is_flat(values: Array) -> bool:
    return len(np.unique(values[np.isfinite(values)])) < 2


def _limits(
    residual: Residual,
    logs: list[Samples],
    trial: Limits,
    noise: Mapping[str, float],
    commands: list[str],
    margin: float,
) -> tuple[float, Limits, float] | None:
    """The limits for one window, between the usual height of their threshold and the size of the largest term."""
    traces = [trace_along(residual, log.time, log.values, trial.window, trial.step, noise) for log in logs]
    usable = [trace for trace in traces if trace and trace.valid.any()]
    if not usable:
        return None
    rows = [np.array([each.values, each.noise[0], _doubt(each, commands)])[:, each.valid] for each in usable]
    table = np.hstack(rows)
    values, spread, doubt = table[:, np.isfinite(table).all(axis=0)]
    if not len(values):
        return None
    offset = float(values.mean())
    unexplained = float((np.abs(values - offset) - _SEEN_DEVIATIONS * spread - doubt).max())
    size = max(each.size() for each in usable)
    error = max(margin * unexplained, _LEAST_ERROR * size, 1e-12)
    return error + float(np.median(DEVIATIONS * spread + doubt)), trial._replace(offset=offset, model_error=error), size
