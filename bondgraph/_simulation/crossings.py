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
    """The samples between which a watch crosses zero, or might do so and come back unseen."""

    before: int
    after: int
    watch: int


def first_suspect(values: Array, *, peaks: bool) -> Suspect | None:
    """`values` has a row per sample, the first being the start of the stretch, and a column per watch."""
    above = values[0] >= 0
    crossed = ((values >= 0) != above) & ~np.isnan(values)
    rows = np.flatnonzero(crossed.any(axis=1))
    found = Suspect(int(rows[0]) - 1, int(rows[0]), int(np.argmax(crossed[rows[0]]))) if len(rows) else None
    if peaks:
        # A dip towards zero is suspect if it is no further from zero than it is from a neighbouring sample.
        distance = np.where(above, values, -values)[: found.after if found else len(values)]
        left, middle, right = distance[:-2], distance[1:-1], distance[2:]
        with np.errstate(invalid="ignore"):
            dips = (middle < left) & (middle <= right) & (middle > 0) & (middle <= np.maximum(left, right) - middle)
        rows = np.flatnonzero(dips.any(axis=1))
        if len(rows):
            return Suspect(int(rows[0]), int(rows[0]) + 2, int(np.argmax(dips[rows[0]])))
    return found


def share_to_crossing(before: Array, after: Array) -> float:
    """How far between two close samples the first watch crosses."""
    crossed = ((before >= 0) != (after >= 0)) & np.isfinite(before - after)
    return float((before[crossed] / (before[crossed] - after[crossed])).min()) if crossed.any() else 1.0
