"""Quietening a balance of heat or species with the balance of mass that it holds.

Enthalpy counted from 0 K carries the noise of every flow, times the temperature. Taking away cp Td times the mass
balance moves the datum to Td. In general, an ARR is given the multiple of another that leaves it least noise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from bondgraph._io.samples import Samples
from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.noise import Noise
from bondgraph.supervision._residuals.residual import Residual

_WORTHWHILE = 0.5  # of the noise, at most, must be left
_MOST_SAMPLES = 2000
_LEAST_NOISE = 1e-5  # of a reading
_SAMPLES_PER_STAGE = 50


def quieter(
    own: Residual, others: Mapping[str, Residual], logs: Sequence[Samples], noise: Mapping[str, Noise]
) -> tuple[str, float, float] | None:
    """The other ARR to take away, its weight, and the share of the noise left; None if that gains little.

    Only one that needs no further signal or condition will do.
    """
    best: tuple[str, float, float] | None = None
    log = max(logs, key=lambda each: int(own.present(each.values).sum()))
    rows = np.flatnonzero(own.present(log.values))
    if own.terms is None or own.observer or own.relation._switch or len(rows) < 2:
        return None
    stage = _SAMPLES_PER_STAGE * float(np.median(np.diff(log.time[rows])))
    rows = rows[:: -(-len(rows) // _MOST_SAMPLES)]
    for name, other in others.items():
        if (
            other.terms is None
            or other.observer
            or other.relation._switch
            or other.order > own.order
            or not set(other.signals) < set(own.signals)
            or not set(other.relation.conditions) <= set(own.relation.conditions)
        ):
            continue
        mine, theirs = (_responses(each, own, log, rows, noise, stage) for each in (own, other))
        if mine.any() and theirs.any():
            weight = float(mine @ theirs / (theirs @ theirs))
            left = float(np.linalg.norm(mine - weight * theirs) / np.linalg.norm(mine))
            if left < (best[2] if best else _WORTHWHILE):
                best = name, weight, left
    return best


def _responses(
    residual: Residual, like: Residual, log: Samples, rows: NDArray[np.intp], noise: Mapping[str, Noise], stage: float
) -> Array:
    """How one standard deviation of each signal of `like` moves each term, as it weighs after filtering."""
    arguments = [log.time[rows], *(log.values[name][rows] for name in residual.signals)]
    moves = []
    for name in like.signals:
        least = 0.0 if noise[name].command else _LEAST_NOISE * float(np.abs(log.values[name][rows]).mean())
        size = max(noise[name].deviation, least)
        moves.append({residual.signals.index(name) + 1: size} if name in residual.signals else {})
    responses = np.zeros((like.order + 1, len(moves), len(rows)))
    with np.errstate(all="ignore"):
        for order, term in enumerate(residual.terms or ()):
            responses[order] = term.changes(arguments, moves)[1] * (2 / stage) ** order
    return np.where(np.isfinite(responses), responses, 0.0).ravel()
