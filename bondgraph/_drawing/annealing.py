"""Moving the nodes of a graph on a grid until its edges are short, square, and clear of each other and of the nodes."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Whole = NDArray[np.int64]
Real = NDArray[np.float64]

_CROSSING, _THROUGH, _SLANT, _LANE, _BACKWARD = 3.0, 45.0, 0.7, 6.0, 0.4
_CLEARANCE = 0.5
_REACH = 3
_MOVES = 7000


def anneal(places: Whole, edges: Whole, bounds: Whole, lanes: Real, heat: float) -> Whole:
    """`places` has a column and a row per node, and `bounds` the least and the greatest of each.

    A node is drawn to the row in `lanes`, unless that is NaN. In turn, each takes a free place nearby with a chance
    that falls with its cost, and the `heat` sinks to nothing. The chances are seeded, so a picture is repeatable.
    """
    places, random = places.copy(), np.random.default_rng(0)
    if not len(edges):
        return places
    sweeps = int(np.clip(_MOVES // len(places), 16, 90))
    for temperature in [*(heat * np.geomspace(1, 0.04, sweeps)), 0.0, 0.0]:
        for node in random.permutation(len(places)):
            low, high = np.maximum(bounds[node, :2], places[node] - _REACH), bounds[node, 2:]
            high = np.minimum(high, places[node] + _REACH)
            free = np.ones(high - low + 1, bool)
            others = np.delete(places, node, axis=0)
            free[tuple((others[((others >= low) & (others <= high)).all(axis=1)] - low).T)] = False
            options = np.argwhere(free) + low
            costs = _costs(node, options, places, edges)
            if not np.isnan(lanes[node]):
                costs += _LANE * np.abs(options[:, 1] - lanes[node])
            places[node] = options[np.argmin(costs - temperature * random.gumbel(size=len(costs)))]
    return places


def _costs(node: int, options: Whole, places: Whole, edges: Whole) -> Real:
    """Points are complex numbers here. The axes of the arrays are the option, the node's own edge, and the other."""
    points, here = places @ np.array([1, 1j]), (options @ np.array([1, 1j]))[:, None, None]
    own = (edges == node).any(axis=1)
    neighbours, outward = edges[own].sum(axis=1) - node, edges[own, 0] == node
    there = points[neighbours][None, :, None]
    seen = np.vstack([options, places[neighbours]])
    low, high = seen.min(axis=0), seen.max(axis=0)
    ends = places[edges]
    rest = edges[~own & ((ends.max(axis=1) >= low) & (ends.min(axis=1) <= high)).all(axis=1)]
    tails, heads = points[rest[:, 0]], points[rest[:, 1]]
    near = ((places >= low) & (places <= high)).all(axis=1)
    near[node] = False

    span = there - here
    costs = np.abs(span) ** 1.5 + _SLANT * (span.real * span.imag != 0)
    costs += _BACKWARD * (span.real * np.where(outward, 1, -1)[None, :, None] < 0)
    total = costs.sum(axis=(1, 2)) + _THROUGH * _passes(here, there, points[near]).sum(axis=(1, 2))
    total += _THROUGH * _passes(tails, heads, here).sum(axis=(1, 2))
    apart = _side(here, there, tails) * _side(here, there, heads) < 0
    crossed = apart & (_side(tails, heads, here) * _side(tails, heads, there) < 0)
    return np.asarray(total + _CROSSING * crossed.sum(axis=(1, 2)))


def _side(start: NDArray[np.complex128], end: NDArray[np.complex128], point: NDArray[np.complex128]) -> Real:
    return ((point - start) * (end - start).conj()).imag


def _passes(start: NDArray[np.complex128], end: NDArray[np.complex128], point: NDArray[np.complex128]) -> Real:
    """1 where an edge runs through a point that is not one of its ends, falling to 0 as it clears it."""
    length = np.abs(end - start)
    relative = (point - start) * (end - start).conj() / length
    between = (relative.real > 0.1) & (relative.real < length - 0.1)
    return np.asarray(between * np.maximum(1 - (relative.imag / _CLEARANCE) ** 2, 0))
