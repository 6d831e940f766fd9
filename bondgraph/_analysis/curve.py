"""Following the curve that a balance with one unknown too many describes, by pseudo-arclength (Keller, 1977)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bondgraph._analysis.balance import Balance
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import factorise

RUNAWAY = "grows without bound"
_STRAIGHT = 0.985  # the least cosine between the tangents at the two ends of a step
_SHORTEST = 1e-8
_PAST_CORNER = 1e-5
_LARGEST_GROWTH = 1e6


class Place(NamedTuple):
    """A point of a curve, and the way in which the curve goes on from it."""

    y: Array
    tangent: Array


class Curve:
    """Lengths count each unknown as a share of the largest that it has been, or of its entry in `widths`.

    Known `roots` tell how large the unknowns get, so that one which starts near zero does not shorten the steps.
    `end` tells why the latest `follow` could not go on. It is empty if the curve closed on itself.
    """

    def __init__(self, balance: Balance, widths: dict[int, float] | None = None, roots: Sequence[Array] = ()) -> None:
        self.balance, self._widths = balance, widths or {}
        self._least: Array = np.max([1e-2 * balance.sizes, *(0.2 * np.abs(each) for each in roots)], axis=0)
        self._largest = self._least
        self.end = ""

    @property
    def weights(self) -> Array:
        weights: Array = 1 / self._largest
        weights[self.balance.count : self.balance.first_freed] = 0.0
        weights[list(self._widths)] = 1 / np.array(list(self._widths.values()))
        return weights

    def start(self, y: Array) -> Place | None:
        """The place of a root, facing either way; None if no single curve passes through it."""
        self._largest = np.maximum(self._least, np.abs(y))
        return self._place(y, np.random.default_rng(0).uniform(0.5, 1.0, len(y)) * self._largest)

    def follow(self, start: Place, longest: Callable[[Place], float]) -> Iterator[Place]:
        """The places after `start`, each at most `longest(place)` along the tangent of the one before."""
        place, step, left = start, longest(start) / 8, False
        bound = _LARGEST_GROWTH * np.maximum(np.abs(start.y), self.balance.sizes)[: self.balance.count]
        while True:
            step = min(step, longest(place))
            self.end = "it cannot be followed further"
            new = self._step(place, step)
            if new is None and step > _SHORTEST:
                step /= 3
                continue
            if (new := new or self._round_corner(place)) is None:
                return
            weights = self.weights
            before, after = ((start.tangent * weights) @ ((each.y - start.y) * weights) for each in (place, new))
            if left and before < 0 <= after and np.abs((new.y - start.y) * weights).max() <= 2 * step:
                self.end = ""
                yield start
                return
            place, step, left = new, max(2 * step, _PAST_CORNER), True
            self._largest = np.maximum(self._largest, np.abs(new.y))
            yield new
            for state in np.flatnonzero(np.abs(new.y[: self.balance.count]) > bound):
                form = self.balance.setting.form
                self.end = f"'{form.structure.label(form.schedule.states[state])}' {RUNAWAY}"
                return

    def between(self, first: Place, second: Place, share: float) -> Place | None:
        """The place at that share of the way along the chord between two neighbours."""
        if share in (0.0, 1.0):
            return second if share else first
        chord = second.y - first.y
        root = self.balance.solve(first.y + share * chord, chord * self.weights**2)
        return None if root is None else self._place(root, chord)

    def locate(
        self, first: Place, second: Place, side: Callable[[Place], object], precision: float = 1e-9
    ) -> tuple[Place, Place]:
        """The places just before and just after the first change of `side` between two neighbours, by bisection."""
        (low, before), (high, after), original = (0.0, first), (1.0, second), side(first)
        while high - low > precision and (middle := self.between(first, second, (low + high) / 2)):
            if side(middle) == original:
                low, before = (low + high) / 2, middle
            else:
                high, after = (low + high) / 2, middle
        return before, after

    def _place(self, y: Array, heading: Array) -> Place | None:
        """A root, with the tangent that lies on the side of `heading`. Its largest weighted entry is 1."""
        weights = self.weights
        if (solve := factorise(self.balance.slopes(y, heading * weights**2))) is None:
            return None
        tangent = solve(np.eye(1, len(y), len(y) - 1)[0])
        return Place(y, tangent / np.abs(tangent * weights).max()) if np.isfinite(tangent).all() else None

    def _step(self, place: Place, step: float, *, straight: bool = True) -> Place | None:
        weights, guess = self.weights, place.y + step * place.tangent
        root = self.balance.solve(guess, place.tangent * weights**2, 8)
        if root is None or np.abs((root - guess) * weights).max() > (0.2 if straight else 5.0) * step:
            return None
        if objection := self.balance.objection(root):
            self.end = objection
            return None
        new = self._place(root, place.tangent)
        return new if new and (not straight or self._cosine(new, place) >= _STRAIGHT) else None

    def _round_corner(self, place: Place) -> Place | None:
        """Go on past a corner of a law, such as the limit of a controller. The curve may turn back there."""
        beyond = self._place(place.y + _PAST_CORNER * place.tangent, place.tangent)
        if beyond is None:
            return None
        for sign in (1.0, -1.0):
            new = self._step(Place(place.y, sign * beyond.tangent), _PAST_CORNER, straight=False)
            if new and self._cosine(new, place) > -1 + 1e-6:
                return new
        return None

    def _cosine(self, first: Place, second: Place) -> float:
        one, other = first.tangent * self.weights, second.tangent * self.weights
        return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other)))
