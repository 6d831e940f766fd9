"""Which sensors can be relied on: those that are neither missing nor frozen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.noise import Noise

_FEWEST_REPEATS = 10  # before a sensor is reported as frozen
_MANY_MISSING = 0.2


class Availability:
    """Follows a table with a row per name. A signal is missing once it has had no value for `patience` seconds.

    `lost` maps each signal that has been "missing" or "frozen" to that word and the time at which it first was.
    """

    def __init__(self, names: Sequence[str], noise: Mapping[str, Noise], patience: float) -> None:
        self._names, self._patience = names, patience
        self._allowed = np.array([[np.inf if (most := noise[name].repeats) is None else most] for name in names])
        self._last = np.full((len(names), 1), np.nan)
        self._repeats, self._empty = np.zeros((2, len(names), 1))
        self._valued_at: Array | None = None
        self._count = 0
        self.lost: dict[str, tuple[str, float]] = {}

    def push(self, time: Array, table: Array) -> Array:
        """The table without the values of frozen sensors."""
        numbers, empty = np.arange(1.0, len(time) + 1), np.isnan(table)
        changed = table != np.hstack((self._last, table[:, :-1]))
        repeats = numbers - np.maximum.accumulate(np.where(changed, numbers, -self._repeats), axis=1)
        earlier = time[0] if self._valued_at is None else self._valued_at
        valued_at = np.maximum.accumulate(np.where(empty, earlier, time), axis=1)
        self._last, self._repeats, self._valued_at = table[:, -1:].copy(), repeats[:, -1:], valued_at[:, -1:]
        self._count, self._empty = self._count + len(time), self._empty + empty.sum(axis=1, keepdims=True)
        frozen, missing = repeats >= np.maximum(2 * self._allowed, _FEWEST_REPEATS), time - valued_at > self._patience
        for row in np.flatnonzero((frozen | missing).any(axis=1)).tolist():
            first = int(np.argmax(frozen[row] | missing[row]))
            self.lost.setdefault(self._names[row], ("frozen" if frozen[row, first] else "missing", float(time[first])))
        return np.where(repeats > self._allowed, np.nan, table)

    def notes(self) -> list[str]:
        notes = [
            f"{name} was found {how} at {time:.10g} s. The ARRs that need it are masked while it is."
            for name, (how, time) in sorted(self.lost.items())
        ]
        if lacking := [self._names[row] for row in np.flatnonzero(self._empty > _MANY_MISSING * self._count).tolist()]:
            notes.append(f"Many values are missing for {', '.join(lacking)}.")
        return notes
