"""How noisy a logged signal is, judged from the signal alone."""

from __future__ import annotations

import numpy as np

from bondgraph._numeric.calls import Array

_MOST_SAMPLES = 100_000
_MEDIAN_OF_SQUARE = 0.4549  # for a unit Gaussian


def noise_level(time: Array, values: Array, *, command: bool) -> float:
    """The standard deviation of the white noise that would disturb a filtered value as much as this signal's does.

    Steps and switches do not count as noise. A reading's resolution does, and so does its being held between updates.
    """
    present = np.isfinite(values)
    time, values = time[present][:_MOST_SAMPLES], values[present][:_MOST_SAMPLES]
    changed = np.flatnonzero(np.diff(values)) + 1
    if command or not len(changed):
        return _scatter(time, values)
    moves = np.abs(values[changed] - values[changed - 1])
    resolution = float(moves.min())
    if resolution >= 0.05 * np.median(moves):
        # A reading that only ever takes two or three values may be a switched flow, whose steps are no resolution.
        quanta = resolution / 12**0.5 if len(np.unique(values)) > 3 or len(changed) > 0.1 * len(values) else 0.0
        return max(_scatter(time, values), quanta)
    updates = np.diff(changed)
    if len(updates) > 8 and np.median(updates) > 1:
        return _scatter(time[changed], values[changed]) * float(np.sqrt(np.median(updates)))
    return _scatter(time, values)


def _scatter(time: Array, values: Array) -> float:
    """From how far each sample lies from a cubic through its neighbours, leaving out those beyond five deviations."""
    if len(time) < 8:
        return 0.0
    offsets, inner = (-2, -1, 1, 2), len(time) - 4
    apart = {k: time[2 + k : 2 + k + inner] - time[2:-2] for k in offsets}
    error, gain = np.zeros(inner), np.ones(inner)
    for k in offsets:
        weight = np.prod([apart[j] / (apart[j] - apart[k]) for j in offsets if j != k], axis=0)
        error += weight * (values[2 + k : 2 + k + inner] - values[2:-2])
        gain += weight**2
    squares = error**2 / gain
    return float(np.sqrt(squares[squares <= 25 * np.median(squares) / _MEDIAN_OF_SQUARE].mean()))
