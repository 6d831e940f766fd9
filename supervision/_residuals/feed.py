"""The samples that one ARR works on: those that have all its signals, with its unknowns worked out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.filters import Mask
from bondgraph.supervision._residuals.noise import EXACT, Noise
from bondgraph.supervision._residuals.observer import Track
from bondgraph.supervision._residuals.residual import Residual

GAP_STEPS = 3.5  # a step in time of up to this many usual ones is bridged, however short the window
_RESTART_STEPS = 20  # after a longer one, an observer knows nothing
_NOTHING = np.empty(0)


class Stretch(NamedTuple):
    """The samples marked in `present`. `rows` holds their times, the signals and the unknowns.

    `change` is how each signal has changed since the sample before, `step` seconds earlier, and `jump` the same where
    that stands out from its noise and its trend.
    """

    present: Mask
    rows: list[Array]
    step: Array
    change: Array
    jump: Array
    track: Track | None


class Feed:
    """Takes a log a stretch at a time. `step` is its usual time between samples.

    Without `jumps`, changes are only worked out for an observer.
    """

    def __init__(self, residual: Residual, step: float, noise: Mapping[str, Noise], *, jumps: bool = True) -> None:
        self._residual, self._step, self._jumps = residual, step, jumps
        self._noise = noise
        self._tail: Array | None = None
        self._state = residual.observer.start() if residual.observer else None

    def push(self, time: Array, values: Mapping[str, Array], *, linearised: bool = False) -> Stretch | None:
        """None if no sample has all the signals. The size of a fault mode is 0 unless `values` has it."""
        residual = self._residual
        present = residual.present(values)
        rows = [time, *(values[name] if name in values else np.zeros(len(time)) for name in residual.signals)]
        if not present.all():
            if not present.any():
                return None
            rows = [row[present] for row in rows]
        if not self._jumps and self._state is None:
            return Stretch(present, rows, _NOTHING, _NOTHING, _NOTHING, None)

        noise = [EXACT if name in residual.modes else self._noise[name] for name in residual.signals]
        deviations, table = np.array([[each.deviation] for each in noise]), np.array(rows)
        table = np.hstack((table[:, [0, 0, 0]] if self._tail is None else self._tail, table))
        self._tail, changes = table[:, -3:].copy(), np.diff(table)
        step, change, sizes = changes[0, 2:], changes[1:, 2:], np.abs(changes[1:])
        sudden = sizes[:, 2:] > 3 * np.minimum(sizes[:, 1:-1], sizes[:, :-2]) + 8 * deviations
        jump = np.where(sudden, change, 0.0)
        if self._state is None or residual.observer is None:
            return Stretch(present, rows, step, change, jump, None)

        # Between samples, a signal that jumps or may have been held is known no better than its change.
        vague = sudden | np.array([[each.command] for each in noise]) | (step > GAP_STEPS * self._step)
        variances = deviations**2 + np.array([[each.resolution**2] for each in noise]) + vague * change**2 / 6
        fresh = (step == 0) | (step > _RESTART_STEPS * self._step)
        logged = [name not in residual.modes for name in residual.signals]
        now = table[1:, 3:]
        inputs = [
            fresh,
            rows[0],
            np.where(fresh, 1e-6 * self._step, step),
            now - change * ~fresh,
            now,
            variances[logged],
        ]
        track = residual.observer.run(self._state, np.vstack(inputs).T, linearised=linearised)
        return Stretch(present, [*rows, *track.values], step, change, jump, track)
