"""The crystals in a vessel, by the growth length at which each was born."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from bondgraph import ModelError
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.functions import Expr
from bondgraph.library._size_distribution import SizeDistribution
from bondgraph.library._solute import evaluated

RUNAWAY = 1000
"""A crystal has blown up once it is this many times the largest size that was foreseen."""

GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_WASHED_OUT, _LONGEST_SPAN = 50.0, 0.02  # residence times


class SizeLaw:
    """The size x that a nucleus has after a growth length l, where dx/dl is the `factor` of growth.

    `limit` is the length at which it blows up, if it does.
    """

    def __init__(self, factor: Expr, constants: Mapping[str, float], max_size: float, owner: str) -> None:
        self._factor, self._constants, self.limit = factor, constants, np.inf
        self.is_plain = bool(factor == 1)
        if self.is_plain:
            return
        from scipy.interpolate import CubicHermiteSpline

        x = max_size * np.concatenate(([0], np.geomspace(1e-6, RUNAWAY, 3001)))
        factors = np.array([self.factor(x), self.factor(np.append((x[1:] + x[:-1]) / 2, x[-1]))])
        usable = ((factors > 0) & np.isfinite(factors)).all(axis=0)
        count = len(x) if usable.all() else int(np.argmin(usable))
        if count < len(x) and x[count] <= max_size:
            raise ModelError(
                f"The growth of {owner} must be above 0 at all sizes up to {max_size:g} m, but is not at "
                f'{x[count]:.3g} m. method="upwind" can do without that.'
            )
        x, (at_nodes, between) = x[:count], 1 / factors[:, :count]
        lengths = np.cumsum(np.append(0, np.diff(x) * (at_nodes[:-1] + 4 * between[:-1] + at_nodes[1:]) / 6))
        rising = np.diff(lengths, prepend=-1.0) > 0
        self._size = CubicHermiteSpline(lengths[rising], x[rising], 1 / at_nodes[rising])
        self._length = CubicHermiteSpline(x, lengths, at_nodes)
        if usable.all() or not np.isfinite(factors[:, count]).all():
            self.limit = float(lengths[-1])

    def factor(self, size: Array) -> Array:
        return np.asarray(evaluated(self._factor, {**self._constants, "x": size}) + np.zeros_like(size))

    def size(self, length: Any) -> Any:
        return np.maximum(length, 0) if self.is_plain else self._size(np.clip(length, 0, self._size.x[-1]))

    def length(self, size: Any) -> Any:
        return size if self.is_plain else self._length(np.minimum(size, self._length.x[-1]))


class BirthRecord:
    """Crystals of one birth stay together, so this and the present growth length `now` are the whole distribution.

    Each row of `history` holds the growth length, the count of all crystals so far, the rates of nucleation and growth,
    and the residence times passed. The record is a row of spans, over each of which the density at birth is linear.
    The seed counts as born before the start, and what has dissolved is struck out.
    """

    def __init__(self, history: Array, seed: SizeDistribution | None, law: SizeLaw) -> None:
        length, born, nucleation, growth, washed = _refined(history[:, :5]).T
        self.now, self._seed, self._law = float(length[-1]), seed, law
        least_since = np.minimum.accumulate(length[::-1])[::-1]
        self.first_nucleus, self._seed_left = float(least_since[0]), float(np.exp(-washed[-1]))

        with np.errstate(all="ignore"):
            density = np.where(growth > 0, nucleation / growth, np.nan)
        left = np.where(washed[-1] - washed < _WASHED_OUT, np.exp(washed - washed[-1]), 0.0)
        first, last = (density * left)[:-1], (density * left)[1:]
        first, last = np.nan_to_num([np.where(np.isnan(first), last, first), np.where(np.isnan(last), first, last)])
        numbers = np.diff(born) * np.sqrt(left[:-1] * left[1:])
        spans = np.array([length[:-1], length[1:], least_since[1:], first, last, numbers])
        self._nuclei = spans[:, spans[2] >= spans[0]]
        self._spans = self._nuclei
        if seed is not None and washed[-1] < _WASHED_OUT:
            x, n = seed.sizes[::-1], seed.density[::-1] * self._seed_left
            birth, q = -law.length(x), n * law.factor(x)
            cut = np.minimum(birth[1:], self.first_nucleus)
            spans = np.array([birth[:-1], birth[1:], cut, q[:-1], q[1:], -np.diff(x) * (n[:-1] + n[1:]) / 2])
            self._spans = np.hstack((spans[:, spans[2] >= spans[0]], self._nuclei))

    def cohorts(self, since: float = -np.inf) -> tuple[Array, Array]:
        """Births from `since` on, and the crystals per m3 that each stands for: a quadrature of the distribution."""
        start, end, cut, first, last, numbers = self._spans[:, (self._spans[2] >= since) & (self._spans[5] != 0), None]
        width, mean = end - start, (first + last) / 2
        low, high = (
            np.divide(edge - start, width, out=np.full(width.shape, default), where=width > 0)
            for edge, default in ((np.maximum(start, since), 0.0), (cut, 1.0))
        )
        places = low + (high - low) * GAUSS
        shape = np.divide(first + (last - first) * places, mean, out=np.ones(places.shape), where=mean > 0)
        return (start + width * places).ravel(), (numbers * (high - low) * shape / 2).ravel()

    def density(self, size: Array) -> Array:
        """The number density at those sizes."""
        law, birth = self._law, self.now - self._law.length(size)
        density = np.zeros(np.shape(size))
        if self._nuclei.size:
            start, end, _, first, last, _ = self._nuclei[:, np.searchsorted(self._nuclei[0], birth, "right") - 1]
            place = np.clip(np.divide(birth - start, end - start, out=density, where=end > start), 0, 1)
            density = np.maximum(first + (last - first) * place, 0)
        of_seed: Any = 0.0
        if self._seed is not None:
            origin = law.size(-birth)
            of_seed = self._seed(origin) * law.factor(origin) * self._seed_left
        return np.where(birth > self.first_nucleus, density, of_seed) / law.factor(size)


def _refined(history: Array) -> Array:
    """The history with rows put in, since in a steady flow the solver strides over much of the washout."""
    washed, rows = history[:, 4], np.arange(len(history), dtype=float)
    if not washed[-1] > 0:
        return history
    marks = np.arange(max(washed[-1] - _WASHED_OUT, 0), washed[-1], _LONGEST_SPAN)
    places = np.union1d(rows, np.interp(marks, np.maximum.accumulate(washed), rows))
    return np.column_stack([np.interp(places, rows, column) for column in history.T])
