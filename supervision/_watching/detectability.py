"""The smallest size of each fault that a monitor detects."""

from __future__ import annotations

import math

import numpy as np

from bondgraph._io.samples import Samples
from bondgraph._numeric.calls import Array
from bondgraph.supervision._diagnosis.ranking import Suspects
from bondgraph.supervision._residuals.check import Check
from bondgraph.supervision._residuals.feed import Feed
from bondgraph.supervision._residuals.trace import Trace

_PROBE = 1e-6
_MOST_ROUNDS = 8
_SETTLED = 0.02


def smallest_sizes(suspects: Suspects, samples: Samples, thresholds: Array) -> dict[str, float]:
    """The size at which a step halfway through the log brings some detecting ARR, without its noise, to its threshold.

    The healthy log stands in for the faulty one, since so small a fault barely moves the plant.
    """
    time = samples.time
    since = (time >= (time[0] + time[-1]) / 2).astype(float)
    checks = [(check, row) for check, row in zip(suspects.checks.values(), thresholds) if check.detects]

    def filtered(check: Check, courses: dict[str, Array]) -> Array:
        residual, values = check.sizing.residual, np.full(len(time), np.nan)
        window, step = check.sizing.limits[:2]
        if stretch := Feed(residual, step, suspects.noise, jumps=False).push(time, samples.values | courses):
            values[stretch.present] = Trace(residual, window, step, suspects.noise).values(stretch)
        return values

    healthy = [filtered(check, {}) for check, _ in checks]

    def reach(mode: str, size: float) -> float:
        """The largest response over its threshold. The log lacks the fault, so the ARR is told of its opposite."""
        ratios = [
            np.abs(filtered(check, {mode: -size * since}) - base) / threshold
            for (check, threshold), base in zip(checks, healthy)
            if mode in check.sizing.residual.modes
        ]
        return max((float(each[np.isfinite(each)].max(initial=0.0)) for each in ratios), default=0.0)

    sizes = {}
    for name in suspects.faults:
        if not any(name in check.faults for check, _ in checks):
            sizes[name] = math.inf
        elif (mode := suspects.modes.get(name)) is None:
            sizes[name] = math.nan
        elif mode.switch:
            sizes[name] = 1.0
        else:
            size = _PROBE
            for _ in range(_MOST_ROUNDS):
                ratio = reach(name, size)
                size = size / ratio if ratio > 1e-12 else math.inf
                if size > mode.bounds[1] or math.isinf(size) or abs(ratio - 1) < _SETTLED:
                    break
            sizes[name] = size if size <= mode.bounds[1] else math.inf
    return sizes
