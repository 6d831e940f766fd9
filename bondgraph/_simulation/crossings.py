"""Where the watched functions change sign, judged from samples along a stretch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array

COUNT = 128

# Uneven points, so that no periodic signal can look constant on them.
FRACTIONS: Array = (np.arange(COUNT + 1) + 0.4 * ((np.arange(COUNT + 1) * 0.6180339887498949) % 1 - 0.5)) / COUNT
FRACTIONS[[0, -1]] = 0.0, 1.0


class Suspect(NamedTuple):
    """The samples between which a watch `crosses` zero, or else might do so and come back unseen."""

    before: int
    after: int
    watch: int
    crosses: bool


class DeadBand:
    """Keeps the noise about a corner at which a model rests, as a flow of zero is, from counting as crossings."""

    _NARROWEST, _NOISE = 1e-12, 1e-6

    def __init__(self, is_corner: np.ndarray) -> None:
        self._widths = np.where(is_corner, self._NARROWEST, 0.0)
        self._excursions = np.zeros(len(is_corner))

    def shift(self, values: Array) -> Array:
        """What to add to each watch, so that it must pass zero by the width of its band."""
        sides = np.where(values[0] >= 0, 1.0, -1.0)
        self._excursions = np.fmax(self._excursions, np.fmax.reduce(sides * values, axis=0))
        return sides * self._widths

    def crossed(self, watch: int) -> None:
        """A corner that is crossed again without having been left behind is being crossed by noise."""
        if self._widths[watch] and self._excursions[watch] < self._NOISE:
            self._widths[watch] = max(self._widths[watch], 10 * self._excursions[watch])
        self._excursions[watch] = 0.0


def first_suspect(values: Array, *, dips: bool, leaving: bool) -> Suspect | None:
    """`values` has a row per sample, the first being the start of the stretch, and a column per watch.

    `leaving` tells that the stretch starts on a crossing.
    """
    above = values[0] >= 0
    found = _first(((values >= 0) != above) & ~np.isnan(values))
    distance = np.where(above, values, -values)[: found[0] if found else len(values)]
    if dips and len(distance) > 2:
        with np.errstate(invalid="ignore"):
            if dip := _first(_dips(distance, leaving)):
                return Suspect(max(dip[0] - 1, 0), min(dip[0] + 1, len(values) - 1), dip[1], False)
    return Suspect(found[0] - 1, found[0], found[1], True) if found else None


def _first(flags: np.ndarray) -> tuple[int, int] | None:
    rows = np.flatnonzero(flags.any(axis=1))
    return (int(rows[0]), int(np.argmax(flags[rows[0]]))) if len(rows) else None


def _dips(distance: Array, leaving: bool) -> np.ndarray:
    """The samples beside which the distance from zero may have touched it.

    Inside, that is a low point no further from zero than from a neighbour. At either end, it is a sample that has not
    crossed although the line through the next two has, unless it has only just come from zero.
    """
    flags = np.zeros(distance.shape, bool)
    left, middle, right = distance[:-2], distance[1:-1], distance[2:]
    flags[1:-1] = (middle < left) & (middle <= right) & (middle > 0) & (2 * middle <= np.maximum(left, right))
    for end, near, far in ((0, 1, 2), (len(distance) - 1, len(distance) - 2, len(distance) - 3)):
        rise = distance[far] - distance[near]
        share = (FRACTIONS[near] - FRACTIONS[end]) / (FRACTIONS[far] - FRACTIONS[near])
        flags[end] = (distance[near] < 0.999 * share * rise) & (distance[end] >= 1e-3 * rise * (leaving and not end))
    return flags
