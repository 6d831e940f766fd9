"""How noisy a logged signal is, judged from the signal alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array

_MOST_SAMPLES = 20_000
_MEDIAN_OF_SQUARE, _QUARTILE_OF_SQUARE = 0.4549, 0.1015  # for a unit Gaussian
_UNDONE = -0.25  # correlation of successive changes: -0.5 for white noise, and 0 for lasting steps
_FREQUENT = 0.1  # of the samples
_UNSEEN_RESOLUTION = 0.01  # of the value of a reading that never moves
_ROUNDING = 1e-7  # of a value: less is the error of a solver, and no noise
_CHANCE = 1e-9  # that a live sensor repeats itself for long enough to be taken as frozen


class Noise(NamedTuple):
    """The errors of a signal. `deviation` is that of its white noise, and a `command` may be held between samples.

    A reading that noise does not dither may also be off by half its `resolution`, for any length of time. One that
    stays exactly the same for more than `repeats` further samples is frozen.
    """

    deviation: float
    command: bool
    resolution: float = 0.0
    repeats: int | None = None


EXACT = Noise(0.0, True)


def noise_of(logs: Sequence[tuple[Array, Array]], *, command: bool, stated: float | None = None) -> Noise:
    """From the times and values of a signal in some logs. A `stated` deviation overrides what they show."""
    deviation = max(noise_level(time, values, command=command) for time, values in logs) if stated is None else stated
    series = [values[np.isfinite(values)] for _, values in logs]
    if command or not any(map(len, series)):
        return Noise(deviation, command)
    changes = np.concatenate([np.diff(each) for each in series])
    moves = np.abs(changes[changes != 0])
    size = max(float(np.abs(each).max(initial=0.0)) for each in series)
    if not len(moves):
        return Noise(deviation, False, _UNSEEN_RESOLUTION * size if stated is None else stated * 12**0.5)
    if len(moves) < 0.02 * len(changes):
        return Noise(deviation, False, float(moves.min()) if moves.min() < 0.05 * size else 0.0)
    if deviation < max(0.1 * np.median(moves), _ROUNDING * size):  # a reading without noise may well come to rest
        return Noise(deviation, False)
    longest = int(np.diff(np.flatnonzero(np.concatenate(([1.0], changes, [1.0])))).max()) - 1
    share = 1 - len(moves) / len(changes)
    return Noise(deviation, False, 0.0, max(1, 3 * longest, math.ceil(math.log(_CHANCE, share)) if share else 0))


def noise_level(time: Array, values: Array, *, command: bool) -> float:
    """The standard deviation of the white noise that would disturb a filtered value as much as this signal's does.

    Steps and switches do not count as noise. A reading's resolution does, and so does its being held between updates.
    """
    present = np.flatnonzero(np.isfinite(values))[:_MOST_SAMPLES]
    time, values = time[present], values[present]
    changed = np.flatnonzero(np.diff(values)) + 1
    if not len(changed) or (command and len(changed) < 0.75 * len(values) and len(np.unique(values)) <= 3):
        return 0.0
    if command:
        return _scatter(time, values)
    moves = np.abs(values[changed] - values[changed - 1])
    resolution = float(moves.min())
    if resolution >= 0.05 * np.median(moves) and len(changed) < len(values) - 1:
        # A reading that only ever takes two or three values may be a switched flow, whose steps are no resolution.
        quanta = resolution / 12**0.5 if len(np.unique(values)) > 3 or len(changed) > 0.1 * len(values) else 0.0
        return max(_scatter(time, values), quanta)
    updates = np.diff(changed)
    if len(updates) > 8 and np.median(updates) > 1:
        return _scatter(time[changed], values[changed]) * float(np.sqrt(np.median(updates)))
    return _scatter(time, values)


def _scatter(time: Array, values: Array) -> float:
    """From how far each sample lies from a cubic through its neighbours, leaving out those beyond five deviations.

    Where switches come so often that they spoil most of those cubics, fewer neighbours tell more. Jumps that are
    frequent and mostly undone at once are no switches, but the flicker of a coarse reading, and so count.
    """
    if len(time) < 8:
        return 0.0
    squares, changes = _squares(time, values, (-2, -1, 1, 2)), np.diff(values)
    cubic = _trimmed(squares, 0.5, _MEDIAN_OF_SQUARE)
    if changes[1:] @ changes[:-1] < _UNDONE * (changes @ changes):
        return float(np.sqrt(squares.mean())) if (squares > 25 * cubic**2).mean() > _FREQUENT else cubic
    fewer = (_trimmed(_squares(time, values, offsets), 0.25, _QUARTILE_OF_SQUARE) for offsets in ((-1, 1), (-1,)))
    least = min((each for each in fewer if each > 0), default=cubic)
    return least if least < cubic / 3 else cubic


def _squares(time: Array, values: Array, offsets: tuple[int, ...]) -> Array:
    """The squared distance of each sample from the polynomial through those neighbours, in units of the noise's."""
    inner = len(time) - 4
    apart = {k: time[2 + k : 2 + k + inner] - time[2:-2] for k in offsets}
    error, gain = np.zeros(inner), np.ones(inner)
    for k in offsets:
        weight = np.prod([apart[j] / (apart[j] - apart[k]) for j in offsets if j != k], axis=0)
        error += weight * (values[2 + k : 2 + k + inner] - values[2:-2])
        gain += weight**2
    return error**2 / gain


def _trimmed(squares: Array, share: float, expected: float) -> float:
    """The root mean square within five deviations, as the quantile at `share` gives those."""
    return float(np.sqrt(squares[squares <= 25 * np.quantile(squares, share) / expected].mean()))
