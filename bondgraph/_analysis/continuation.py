"""Following steady states as one quantity varies, and locating their folds and Hopf points."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from bondgraph._analysis.balance import Balance
from bondgraph._analysis.branch import Branch
from bondgraph._analysis.curve import RUNAWAY, Curve, Place
from bondgraph._analysis.pinned import solve_pinned
from bondgraph._analysis.ranges import SETTINGS, Range, amount, declared
from bondgraph._analysis.setting import Setting
from bondgraph._analysis.steady_state import SteadyState, oscillating, sides
from bondgraph._errors import ModelError, SolverError
from bondgraph._numeric.calls import Array, Point

_STEPS_ACROSS, _LONGEST = 64, 0.04  # the fewest steps over the range, and the greatest share by which a state moves
_MARGIN = 2.0  # widths of the range by which a branch is followed past it, in case it folds back
_MOST_STEPS, _MOST_OUTSIDE = 3000, 150


def follow_branch(
    setting: Setting, varied: int, ends: Range, pinned: Mapping[int, float], freed: Mapping[int, Range]
) -> Branch:
    structure = setting.structure
    name, is_setting = structure.label(varied), structure.quantities[varied].kind in SETTINGS
    if not np.isfinite(ends.width):
        raise ModelError(f"A continuation needs both ends of the range of '{name}'.")
    if varied in pinned or varied in freed:
        raise ModelError(f"'{name}' is what varies, so it cannot be pinned or free as well.")
    if len(freed) != len(pinned) + (not is_setting):
        also = "" if is_setting else f", and so does '{name}', which the model works out"
        raise ModelError(
            f"Each pinned variable takes a free input or parameter{also}. "
            f"{len(pinned)} are pinned and {len(freed)} free."
        )
    return _Continuation(setting, varied, ends, pinned, freed, is_setting).run()


class _Continuation:
    def __init__(
        self,
        setting: Setting,
        varied: int,
        ends: Range,
        pinned: Mapping[int, float],
        freed: Mapping[int, Range],
        is_setting: bool,
    ) -> None:
        self._setting, self._varied, self._ends = setting, varied, ends
        self._pinned, self._freed, self._is_setting = dict(pinned), dict(freed), is_setting
        self._balance = balance = Balance(setting, pinned, self._freed | ({varied: ends} if is_setting else {}))
        self._roots = list(self._seeds())
        self._curve = Curve(balance, {len(balance.sizes) - 1: ends.width} if is_setting else {}, self._roots)
        self._value, self._slopes = balance.reader([varied])
        wider = Range(ends.low - _MARGIN * ends.width, ends.high + _MARGIN * ends.width)
        self._reach = wider.inside(declared(setting.structure, varied))
        self._branch = Branch(setting.structure, varied, balance.freed)

    def run(self) -> Branch:
        paths: list[list[Place]] = []
        for y in self._roots:
            if (start := self._curve.start(y)) and not any(self._passes(path, y) for path in paths):
                paths.append(self._trace(start))
        for path in paths:
            for piece in self._pieces(path):
                if any(self._is_inner(self._at(place)) for place in piece):
                    self._add(piece)
        if not self._branch.points:
            raise SolverError(
                f"No branch of steady states of '{self._setting.structure.name}' was found for "
                f"{self._where(self._ends.low)} to {self._ends.high:g}. Check the range, or give a guess."
            )
        return self._branch

    def _seeds(self) -> Iterator[Array]:
        """The steady states at the ends of the range and inside it, which need not lie on one branch."""
        ends, setting = self._ends, self._setting
        usual = setting.value(self._varied)
        values = [ends.low, ends.high, ends.low + ends.width / 2]
        values.insert(0 if setting.guessed else 2, ends.clip(usual))
        for value in dict.fromkeys(values):
            with contextlib.suppress(SolverError, ModelError):
                there = setting.moved({self._varied: value}) if self._is_setting else setting
                pinned = self._pinned | ({} if self._is_setting else {self._varied: value})
                for point in self._rests(there, pinned):
                    if not self._balance.objection(y := self._balance.pack(point)):
                        yield y

    def _rests(self, setting: Setting, pinned: Mapping[int, float]) -> Iterator[Point]:
        """One steady state; and where something has died out in it, another in which that lives."""
        balance = Balance(setting, pinned, self._freed)
        y = solve_pinned(balance) if pinned else balance.pack(setting.settle())
        yield balance.at(y)
        for guess in balance.revived(y):
            if (root := balance.relax(guess)) is not None:
                yield balance.at(root)

    def _at(self, place: Place) -> float:
        return float(self._value(self._balance.at(place.y))[0])

    def _pace(self, place: Place) -> float:
        """How fast the varied quantity moves along the tangent."""
        return float((self._slopes.matrix(self._balance.at(place.y)) @ place.tangent)[0])

    def _longest(self, place: Place) -> float:
        step = 1 / max(1 / _LONGEST, _STEPS_ACROSS * abs(self._pace(place)) / self._ends.width)
        return 3 * step if self._ends.excess(self._at(place)) > self._ends.width / 10 else step

    def _trace(self, start: Place) -> list[Place]:
        """The whole path through a place, in the direction in which the varied quantity rises there."""
        if self._pace(start) < 0:
            start = Place(start.y, -start.tangent)
        ahead, closed = self._one_way(start)
        behind = [] if closed else self._one_way(Place(start.y, -start.tangent))[0]
        return [*(Place(y, -tangent) for y, tangent in reversed(behind)), start, *ahead]

    def _one_way(self, start: Place) -> tuple[list[Place], bool]:
        """The places on one side of the start, and whether they lead back to it."""
        places: list[Place] = []
        outside = 0
        for place in self._curve.follow(start, self._longest):
            places.append(place)
            outside = outside + 1 if self._ends.excess(self._at(place)) else 0
            if outside > _MOST_OUTSIDE or self._reach.excess(self._at(place)):
                return places, False
            if len(places) == _MOST_STEPS:
                self._curve.end = f"{_MOST_STEPS} steps did not bring it to an end"
                break
        last, end = self._at((places or [start])[-1]), self._curve.end
        if end and (self._is_inner(last) or (not self._ends.excess(last) and end.endswith(RUNAWAY))):
            self._branch.complete = False
            self._branch.notes.append(f"A branch ends at {self._where(last)}: {end}.")
        return places, not end

    def _is_inner(self, value: float) -> bool:
        return min(value - self._ends.low, self._ends.high - value) > 1e-6 * self._ends.width

    def _passes(self, path: list[Place], y: Array) -> bool:
        points = (np.array([place.y for place in path]) - y) * self._curve.weights
        chords = np.diff(points, axis=0, append=points[-1:])
        lengths = (chords * chords).sum(axis=1)
        shares = np.clip(-(points * chords).sum(axis=1) / np.where(lengths > 0, lengths, 1.0), 0, 1)
        gaps = np.linalg.norm(points + shares[:, None] * chords, axis=1)
        return bool((gaps <= 0.04 * np.sqrt(lengths) + 1e-5).any())

    def _pieces(self, path: list[Place]) -> Iterator[list[Place]]:
        """The parts of a path that lie in the range, each with a place on the ends that it crosses."""

        def inside(place: Place) -> bool:
            return self._ends.excess(self._at(place)) <= 1e-12 * self._ends.width

        piece = [path[0]] if inside(path[0]) else []
        for first, second in pairwise(path):
            if inside(first) != inside(second):
                edge, known = self._curve.locate(first, second, inside)[inside(second)], (first, second)[inside(second)]
                if abs(self._at(edge) - self._at(known)) > 1e-9 * self._ends.width:
                    piece.append(edge)
            if inside(second):
                piece.append(second)
            elif piece:
                yield piece
                piece = []
        if piece:
            yield piece

    def _state(self, place: Place) -> SteadyState:
        pinned, chosen = (self._pinned, [self._varied]) if self._is_setting else ([*self._pinned, self._varied], [])
        return SteadyState(self._setting, self._balance.point(place.y), pinned, self._freed, chosen)

    def _rises(self, place: Place) -> bool:
        """Which way the branch runs: in the one freed value that there is, or else in the varied quantity."""
        if len(self._balance.freed) == 1:
            return bool(place.tangent[-1] * self._curve.weights[-1] > -1e-9)
        return self._pace(place) > -1e-9 * self._ends.width

    def _add(self, piece: list[Place]) -> None:
        branch, states = self._branch, [self._state(place) for place in piece]
        points = states[:1]
        for (first, second), (one, other) in zip(pairwise(piece), pairwise(states)):
            marks = []
            change = abs(_growing(other) - _growing(one))
            if folds := self._rises(first) != self._rises(second):
                fold = self._curve.locate(first, second, self._rises)[0]
                if self._is_inner(self._at(fold)):
                    marks.append((fold, self._state(fold)))
                    branch.folds.append(marks[-1][1])
            if change > folds:
                marks += self._crossings(first, second, folds)
            marks.sort(key=lambda mark: np.linalg.norm((mark[0].y - first.y) * self._curve.weights))
            points += [*(state for _, state in marks), other]
        branch.pieces.append(points)

    def _crossings(self, first: Place, second: Place, folds: bool) -> Iterator[tuple[Place, SteadyState]]:
        """The places between two neighbours at which poles cross the imaginary axis, other than at a fold."""
        last = _growing(self._state(second))
        for _ in range(10):
            if _growing(self._state(first)) == last:
                return
            before, first = self._curve.locate(first, second, lambda place: _growing(self._state(place)))
            state = self._state(before)
            poles, where = state.poles(), self._where(self._at(before))
            if (oscillating(poles) & (np.abs(poles.real) < 1e-5 * np.abs(poles))).any():
                self._branch.hopf_points.append(state)
            elif folds:
                continue
            else:
                self._branch.notes.append(
                    f"Stability changes at {where}, at neither a fold nor a Hopf point. Another branch may cross there."
                )
            yield before, state

    def _where(self, value: float) -> str:
        structure = self._setting.structure
        return f"'{structure.label(self._varied)}' = {amount(structure, self._varied, value)}"


def _growing(state: SteadyState) -> int:
    return int((sides(state.poles()) > 0).sum())
