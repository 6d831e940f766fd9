"""Quietening a balance of heat or species with the balance of mass that it holds.

Enthalpy counted from 0 K carries the noise of every flow, times the temperature. Taking away cp Td times the mass
balance moves the datum to Td. In general, an ARR is given the multiple of another that leaves it least noise.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bondgraph._io.samples import Samples
from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.feed import Feed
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
    step = float(np.median(np.diff(log.time[rows])))
    stretch = Feed(own, step, noise, jumps=False).push(log.time, log.values)
    assert stretch is not None
    time, *samples = (row[:: -(-len(rows) // _MOST_SAMPLES)] for row in stretch.rows)
    values, stage = dict(zip(own.signals, samples)), _SAMPLES_PER_STAGE * step
    deviations = {
        name: max(each.deviation, 0.0 if each.command else _LEAST_NOISE * float(np.abs(values[name]).mean()))
        for name, each in zip(own.signals, own.noises(noise))
    }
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
        mine, theirs = (_responses(each, time, values, deviations, stage) for each in (own, other))
        theirs = np.pad(theirs, (0, len(mine) - len(theirs)))
        if mine.any() and theirs.any():
            weight = float(mine @ theirs / (theirs @ theirs))
            left = float(np.linalg.norm(mine - weight * theirs) / np.linalg.norm(mine))
            if left < (best[2] if best else _WORTHWHILE):
                best = name, weight, left
    return best


def _responses(
    residual: Residual, time: Array, values: Mapping[str, Array], deviations: Mapping[str, float], stage: float
) -> Array:
    """How one standard deviation of each signal moves each term, as it weighs after filtering."""
    names, arguments = residual.signals, [time, *(values[name] for name in residual.signals)]
    moves = [{names.index(name) + 1: size} if name in names else {} for name, size in deviations.items()]
    responses = np.zeros((residual.order + 1, len(moves), len(time)))
    with np.errstate(all="ignore"):
        for order, term in enumerate(residual.terms or ()):
            responses[order] = term.changes(arguments, moves)[1] * (2 / stage) ** order
    return np.where(np.isfinite(responses), responses, 0.0).ravel()
