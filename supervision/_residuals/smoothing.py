"""Residuals of a whole log, for looking at: filtered no more than its noise needs, and without lag."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bondgraph._errors import DataError, ModelError, listing
from bondgraph._io.samples import Channel, Samples
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.supervision._residuals.feed import Feed
from bondgraph.supervision._residuals.filters import Filter, Mask
from bondgraph.supervision._residuals.noise import Noise, noise_level
from bondgraph.supervision._residuals.residual import Residual
from bondgraph.supervision._residuals.trace import Trace

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES_TO_CHOOSE_ON = 20_000
_BLOCK = 16_384  # samples at a time, so that the work stays in the processor's cache


def window_length(window: Value) -> float | None:
    if window is None:
        return None
    if (length := number(window, "s", "The window")) <= 0:
        raise ModelError(f"The window must be above 0 s, not {length:g}.")
    return length


def usual_step(samples: Samples, residual: Residual) -> float | None:
    """The usual time between the samples that have all of a residual's signals; None if there are not two."""
    for count in (_SAMPLES_TO_CHOOSE_ON, None):
        time = samples.time[:count][residual.present({name: samples.values[name][:count] for name in residual.logged})]
        if len(time) > 1:
            return float(np.median(np.diff(time)))
    return None


def too_few(samples: Samples) -> DataError:
    empty = [name for name, values in samples.values.items() if np.isfinite(values).sum() < 2]
    return DataError(f"{samples.source} has too few samples with a value for {listing(empty or samples.values)}.")


def blocks(samples: Samples, size: int = _BLOCK) -> Iterator[tuple[slice, Array, dict[str, Array]]]:
    """The log in parts: where each lies, its times and its values."""
    for start in range(0, len(samples.time), size):
        part = slice(start, start + size)
        yield part, samples.time[part], {name: values[part] for name, values in samples.values.items()}


class _NoiseWhenAsked(dict[str, Noise]):
    def __init__(self, samples: Samples, channels: Mapping[str, Channel]) -> None:
        self._samples, self._channels = samples, channels

    def __missing__(self, name: str) -> Noise:
        command = self._channels[name].command
        self[name] = Noise(noise_level(self._samples.time, self._samples.values[name], command=command), command)
        return self[name]


def centred_residuals(
    residuals: Mapping[str, Residual], channels: Mapping[str, Channel], samples: Samples, window: Value
) -> pd.DataFrame:
    import pandas as pd

    length, time, noise = window_length(window), samples.time, _NoiseWhenAsked(samples, channels)
    steps = {name: step for name, each in residuals.items() if (step := usual_step(samples, each))}
    if not steps:
        raise too_few(samples)
    patchy = {name for name, values in samples.values.items() if np.isnan(values.sum())}
    table, rows = np.full((len(residuals), len(time)), np.nan), {name: k for k, name in enumerate(residuals)}
    filters: dict[tuple[float, int], Filter] = {}
    lanes, windows = {}, {}
    for name, step in steps.items():
        residual = residuals[name]
        windows[name] = chosen = length or _quietest(residual, samples, step, noise)
        if time[-1] - time[0] < chosen:
            raise DataError(f"{samples.source} is too short: the filter of {name} spans {chosen:g} s.")
        shape = chosen, residual.order + 1
        shared = filters.setdefault(shape, Filter(*shape)) if patchy.isdisjoint(residual.signals) else None
        lanes[name] = Feed(residual, step, noise, jumps=False), Trace(residual, chosen, step, noise, shared)
    for part, times, values in blocks(samples):
        for shared in filters.values():
            shared.advance(times)
        for name, (feed, trace) in lanes.items():
            if stretch := feed.push(times, values):
                whole = len(stretch.rows[0]) == len(times)
                table[rows[name], part][slice(None) if whole else stretch.present] = trace.values(stretch)
    even = np.ptp(np.diff(time)) <= 1e-6 * (time[1] - time[0])
    for name, chosen in windows.items():
        present = None if patchy.isdisjoint(residuals[name].signals) else residuals[name].present(samples.values)
        _centre(table[rows[name]], time, present, chosen, residuals[name].order + 1, even=bool(even))
    frame = pd.DataFrame(table.T, index=pd.Index(time, name="time"), columns=list(residuals), copy=False)
    frame.attrs["assumed"] = samples.assumed
    return frame


def _centre(values: Array, time: Array, present: Mask | None, window: float, stages: int, *, even: bool) -> None:
    """Move trailing values back by half a window. Within that of either end, the nearest whole window stands in."""
    times, known = (time, values) if present is None else (time[present], values[present])
    first = 0
    for _ in range(stages):
        first = min(int(np.searchsorted(times, times[first] + window / stages * (1 - 1e-9))), len(times) - 1)
    shift = window / 2 / (time[1] - time[0])
    if even and present is None and abs(shift - round(shift)) < 1e-6 and (shift := round(shift)):
        values[:first] = values[first]
        values[:-shift] = values[shift:]
        values[-shift:] = values[-1]
    else:
        values[:] = np.interp(np.maximum(time + window / 2, times[first]), times, known)
        values[(time < times[0] - window) | (time > times[-1] + window)] = np.nan


def _quietest(residual: Residual, samples: Samples, step: float, noise: Mapping[str, Noise]) -> float:
    """The window over which the residual changes least: noise falls as it grows, and real change rises."""
    ladder = residual.windows(step, float(samples.time[-1] - samples.time[0]))
    _, time, values = next(blocks(samples, _SAMPLES_TO_CHOOSE_ON))
    if residual.relation._switch or not (stretch := Feed(residual, step, noise, jumps=False).push(time, values)):
        return ladder[0]
    roughness: list[float] = []
    for window in ladder:
        trace = Trace(residual, window, step, noise)
        filtered = trace.values(stretch)
        valid = np.isfinite(filtered)
        roughness.append(_roughness(stretch.rows[0][valid], filtered[valid], window))
        if len(roughness) == 1 and roughness[0] <= 1e-5 * trace.size(stretch, valid):
            break
    return ladder[int(np.argmin(roughness))]


def _roughness(time: Array, values: Array, window: float) -> float:
    later = time >= time[0] + window if len(time) else time > 0
    if not later.any():
        return np.inf
    return float(np.quantile(np.abs(values[later] - np.interp(time[later] - window, time, values)), 0.7))
