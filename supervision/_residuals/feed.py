"""The samples that one ARR works on: those that have all its signals, with its delays and unknowns worked out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.filters import GAP_STEPS, Mask
from bondgraph.supervision._residuals.history import Entering, History, Leaving
from bondgraph.supervision._residuals.noise import Noise
from bondgraph.supervision._residuals.observer import Track
from bondgraph.supervision._residuals.residual import Residual

_RESTART_STEPS = 20  # after a longer one, an observer knows nothing
_NOTHING = np.empty(0)


class Passage(NamedTuple):
    """What leaves each line; and by position, the slips of the delayed rows and the factors on their noise.

    Some delayed row is not known where it is `unfounded`. `age` is how far back the oldest reaches.
    """

    leaving: list[Leaving]
    slips: dict[int, Array]
    spreads: dict[int, Array]
    unfounded: Mask
    age: Array


class Stretch(NamedTuple):
    """The samples marked in `present`. `rows` holds their times, the signals and the unknowns.

    `change` is how each signal has changed since the sample before, `step` seconds earlier, and `jump` the same where
    that stands out from its noise and its trend. `trend` is the rest of the change, with any jump that goes the way
    of the last: the stairs of a sampled controller all fall alike between the samples, so their errors add up.
    """

    present: Mask
    rows: list[Array]
    step: Array = _NOTHING
    change: Array = _NOTHING
    jump: Array = _NOTHING
    trend: Array = _NOTHING
    track: Track | None = None
    passage: Passage | None = None


class Feed:
    """Takes a log a stretch at a time. `step` is its usual time between samples.

    Without `jumps`, changes are only worked out for a delay or an observer.
    """

    def __init__(self, residual: Residual, step: float, noise: Mapping[str, Noise], *, jumps: bool = True) -> None:
        self._residual, self._step, self._noise = residual, step, noise
        self._state = residual.observer.start() if residual.observer else None
        self._histories = [History(each, step) for each in residual.conveyors]
        self._jumps = jumps or self._state is not None or bool(self._histories)
        self._tails: dict[int, Array] = {}
        self._ways: dict[int, float] = {}
        self._was_unfounded = False

    @cached_property
    def _noises(self) -> list[Noise]:
        return self._residual.noises(self._noise)

    def push(self, time: Array, values: Mapping[str, Array], *, linearised: bool = False) -> Stretch | None:
        """None if no sample has all the signals. The size of a fault mode is 0 unless `values` has it."""
        residual = self._residual
        present = residual.present(values)
        rows = [time, *(values[name] if name in values else np.zeros(len(time)) for name in residual.given)]
        if not present.all():
            if not present.any():
                return None
            rows = [row[present] for row in rows]
        if not self._jumps:
            return Stretch(present, rows)
        change, jump = self._changes(0, rows)
        stretch = Stretch(present, rows, change[0], change[1:], jump[1:])
        stretch = self._delayed(stretch) if self._histories else stretch
        stretch = stretch._replace(trend=stretch.change - self._turns(stretch.jump))
        return stretch if self._state is None else self._observed(stretch, linearised=linearised)

    def _changes(self, first: int, rows: Sequence[Array]) -> tuple[Array, Array]:
        """The changes and the jumps of the rows from that position on."""
        deviations = np.array([0.0, *(each.deviation for each in self._noises)])[first : first + len(rows), None]
        table = np.array(rows)
        table = np.hstack((self._tails[first] if first in self._tails else table[:, [0, 0, 0]], table))
        self._tails[first], changes = table[:, -3:].copy(), np.diff(table)
        sizes = np.abs(changes)
        sudden = sizes[:, 2:] > 3 * np.minimum(sizes[:, 1:-1], sizes[:, :-2]) + 8 * deviations
        return changes[:, 2:], np.where(sudden, changes[:, 2:], 0.0)

    def _turns(self, jump: Array) -> Array:
        """The jumps that do not go the way of the one before."""
        turns = jump.copy()
        for row in np.flatnonzero(jump.any(axis=1)).tolist():
            signs = np.sign(jump[row, columns := np.flatnonzero(jump[row])])
            turns[row, columns[signs == np.append(self._ways.get(row, 0.0), signs[:-1])]] = 0.0
            self._ways[row] = signs[-1]
        return turns

    def _delayed(self, stretch: Stretch) -> Stretch:
        rows, changes, count = list(stretch.rows), [stretch.change], len(stretch.step)
        deviations: list[Any] = [0.0, *(each.deviation for each in self._noises)]
        entering = Entering(rows, deviations, [np.zeros(count), *stretch.jump], {})
        leaving, spreads, unfounded, ages = [], dict[int, Array](), dict[int, Mask](), dict[int, Array]()
        for conveyor, history in zip(self._residual.conveyors, self._histories):
            used = {*conveyor.sources, *conveyor.pace.uses, *conveyor.offset.uses} & ages.keys()
            with np.errstate(all="ignore"):
                left = history.push(entering, np.any([np.zeros(count, bool), *(unfounded[k] for k in used)], axis=0))
            change, jump = self._changes(len(rows), list(left.values))
            for k, source, slips in zip(conveyor.rows, conveyor.sources, left.slips):
                entering.slips[k], unfounded[k], spreads[k] = slips, ~left.founded, left.spread * spreads.get(source, 1)
                ages[k] = left.age + np.max([np.zeros(count), *(ages[each] for each in used)], axis=0)
            rows += list(left.values)
            entering.jumps.extend(jump)
            changes.append(change)
            leaving.append(left)
        passage = Passage(
            leaving, entering.slips, spreads, np.any([*unfounded.values()], axis=0), np.max([*ages.values()], axis=0)
        )
        return stretch._replace(
            rows=rows, change=np.vstack(changes), jump=np.array(entering.jumps[1:]), passage=passage
        )

    def _observed(self, stretch: Stretch, *, linearised: bool) -> Stretch:
        residual, noises, step, change = self._residual, self._noises, stretch.step, stretch.change
        assert residual.observer is not None
        assert self._state is not None
        # Between samples, a signal that jumps or may have been held is known no better than its change.
        vague = (stretch.jump != 0) | np.array([[each.command] for each in noises]) | (step > GAP_STEPS * self._step)
        variances = np.array([[each.deviation**2 + each.resolution**2] for each in noises]) + vague * change**2 / 6
        fresh = (step == 0) | (step > _RESTART_STEPS * self._step)
        if passage := stretch.passage:
            for k, slips in passage.slips.items():
                variances[k - 1] = variances[k - 1] * passage.spreads[k] ** 2 + (slips**2).sum(axis=0)
            fresh |= passage.unfounded | np.concatenate(([self._was_unfounded], passage.unfounded[:-1]))
            self._was_unfounded = bool(passage.unfounded[-1])
        now = np.array(stretch.rows[1:])
        inputs = [
            fresh,
            stretch.rows[0],
            np.where(fresh, 1e-6 * self._step, step),
            now - change * ~fresh,
            now,
            variances[[name in residual.noisy for name in residual.signals]],
        ]
        track = residual.observer.run(self._state, np.vstack(inputs).T, linearised=linearised)
        return stretch._replace(rows=[*stretch.rows, *track.values], track=track)
