"""Residuals of a whole log, for looking at: filtered no more than its noise needs, and without lag."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bondgraph._errors import DataError, ModelError, listing
from bondgraph._io.samples import Channel, Samples
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.supervision._noise import noise_level
from bondgraph.supervision._residual import Residual
from bondgraph.supervision._trace import Trace, trace_along

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES_TO_CHOOSE_ON = 20_000


def window_length(window: Value) -> float | None:
    if window is None:
        return None
    if (length := number(window, "s", "The window")) <= 0:
        raise ModelError(f"The window must be above 0 s, not {length:g}.")
    return length


def usual_step(samples: Samples, residual: Residual) -> float:
    """The usual time between the samples that have all of a residual's signals."""
    present = residual.present(samples.values)
    if present.sum() < 2:
        empty = [name for name in residual.signals if np.isfinite(samples.values[name]).sum() < 2] or residual.signals
        raise DataError(f"{samples.source} has too few samples with a value for {listing(empty)}.")
    return float(np.median(np.diff(samples.time[present])))


def centred_residuals(
    residuals: Mapping[str, Residual], channels: Mapping[str, Channel], samples: Samples, window: Value
) -> pd.DataFrame:
    import pandas as pd

    length, time = window_length(window), samples.time
    noise = {name: noise_level(time, values, command=channels[name].command) for name, values in samples.values.items()}
    columns: dict[str, Array] = {}
    for name, residual in residuals.items():
        step = usual_step(samples, residual)
        chosen = length or _quietest(residual, samples, step, noise)
        trace = trace_along(residual, time, samples.values, chosen, step, noise)
        if trace is None or not trace.full.any():
            raise DataError(f"{samples.source} is too short: the filter of {name} spans {chosen:g} s.")
        # Within half a window of either end, the nearest whole window stands in.
        first = trace.time[np.argmax(trace.full)]
        columns[name] = np.interp(
            np.maximum(time + chosen / 2, first), trace.time, np.where(trace.valid, trace.values, np.nan)
        )
    table = pd.DataFrame(columns, index=pd.Index(time, name="time"))
    table.attrs["assumed"] = samples.assumed
    return table


def _quietest(residual: Residual, samples: Samples, step: float, noise: Mapping[str, float]) -> float:
    """The window over which the residual changes least: noise falls as it grows, and real change rises."""
    time = samples.time[:_SAMPLES_TO_CHOOSE_ON]
    values = {name: samples.values[name][: len(time)] for name in residual.signals}
    ladder = residual.windows(step, float(samples.time[-1] - time[0]))
    roughness = []
    for window in ladder:
        trace = trace_along(residual, time, values, window, step, noise)
        roughness.append(_roughness(trace, window) if trace else np.inf)
        if trace and len(roughness) == 1 and roughness[0] <= 1e-5 * trace.size():
            break
    return ladder[int(np.argmin(roughness))]


def _roughness(trace: Trace, window: float) -> float:
    time, values = trace.time[trace.valid], trace.values[trace.valid]
    later = time >= time[0] + window if len(time) else time > 0
    if not later.any():
        return np.inf
    return float(np.quantile(np.abs(values[later] - np.interp(time[later] - window, time, values)), 0.7))
