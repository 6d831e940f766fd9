"""The transfer function of a model, with its delays kept exact."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import breadth_first_order

from bondgraph import Model, ModelError, OperatingPoint, StateSpace, System
from bondgraph._analysis.forms import Form, bearing_on
from bondgraph._analysis.linearization import differentiate
from bondgraph._analysis.rewriting import cut_delays
from bondgraph._equations.reduction import sort_equations
from bondgraph._errors import listing, spelt_right
from bondgraph._graph.structure import ONE, TIME, Delay
from bondgraph._numeric.calls import Array
from bondgraph.controllers._internal_model import compiled
from bondgraph.controllers._quasipolynomial import QuasiPolynomial
from bondgraph.controllers._transfer_function import TransferFunction

_MOST_DELAYS = 8


@spelt_right
def transfer_function(
    model: Model | System, *, input: str, output: str, at: OperatingPoint | None = None
) -> TransferFunction:
    """The linear model from an input to any variable, with exact delays, at a steady state: by default the model's.

    The delays may lie in series, in parallel or in loops.
    """
    system = compiled(model, "transfer_function")
    point = system.steady_state() if at is None else system._operating_point(at)
    own, names = system._forms.own, [system._structure.spelt(each) for each in (input, output)]
    delays, samplers = bearing_on(own.schedule, [own.structure.find(names[1])])
    if sampled := [rule.owner for rule in samplers]:
        raise ModelError(
            f"A transfer function cannot hold {listing(sampled)}, which is sampled. Use a model without it, and "
            "count half its period as a delay."
        )
    if ages := [each.owner for each in delays if point._read([each.slope])[0]]:
        raise ModelError(
            f"A transfer function cannot hold the age of what leaves {listing(ages)}. Use pade in linearize."
        )
    structure = own.unsorted.copy()
    leaving, entering = cut_delays(structure, delays)
    form = Form(structure, sort_equations(structure, own.schedule.kicks), len(own.unsorted.quantities))
    cut = differentiate(
        form, form.adopt(point._engine.program, point._point), [names[0], *leaving], [names[1], *entering]
    )
    kept = _on_the_way(cut)
    if len(kept) > _MOST_DELAYS + 1:
        raise ModelError(f"'{names[1]}' follows '{names[0]}' through more than {_MOST_DELAYS} delayed signals.")
    times = [_duration(point, delays[k - 1]) for k in kept[1:]]
    return _closed(_part(cut, kept).minimal(), times)


def _duration(point: OperatingPoint, delay: Delay) -> float:
    pace = ONE if delay.clock == TIME else point._forms.own.structure.rates.get(delay.clock)
    length, rate = point._read([delay.length, ONE if pace is None else pace]).tolist()
    if pace is None or not rate > 0:
        raise ModelError(f"The delay in '{delay.owner}' has no fixed length at that point, as when nothing flows.")
    return float(length / rate)


def _part(model: StateSpace, channels: list[int]) -> StateSpace:
    return model.select(inputs=[model.inputs[k] for k in channels], outputs=[model.outputs[k] for k in channels])


def _on_the_way(cut: StateSpace) -> list[int]:
    """Channel 0, and the delays that the input reaches and that reach the output."""
    count = len(cut.A)
    feeds = np.block([[cut.A, cut.B], [cut.C, cut.D]]).T != 0
    after, before = (set(breadth_first_order(each, count, return_predecessors=False)) for each in (feeds, feeds.T))
    return [0, *(int(node) - count for node in sorted(after & before) if node > count)]


def _closed(cut: StateSpace, times: list[float]) -> TransferFunction:
    """Close the delays by Cramer's rule: each set of them brings a minor of the transfer matrix."""
    poles, lines = cut.poles(), range(1, len(times) + 1)
    rates = np.append(np.abs(poles[poles != 0]), 1 / np.array(times))
    probes = np.exp(0.7j) * (np.geomspace(rates.min() / 3, np.median(rates), 3) if len(rates) else np.ones(3))
    gains = np.array([cut.C @ np.linalg.solve(s * np.eye(len(poles)) - cut.A, cut.B) + cut.D for s in probes])
    above: list[tuple[float, Array]] = []
    below = [(0.0, _monic(poles))]
    for chosen in (list(each) for size in range(len(times) + 1) for each in combinations(lines, size)):
        delay, sign = sum(times[k - 1] for k in chosen), (-1) ** len(chosen)
        for terms, channels in ((above, [0, *chosen]), (below, chosen)):
            if channels:
                terms.append((delay, sign * _minor(_part(cut, channels), probes, gains[:, channels][:, :, channels])))
    result = TransferFunction(QuasiPolynomial(above), QuasiPolynomial(below))

    numerator, denominator = result._ratio()
    for s, gain in zip(probes, gains):
        late = np.exp(-s * np.array(times))
        exact = gain[0, 0] + gain[0, 1:] * late @ np.linalg.solve(np.eye(len(times)) - gain[1:, 1:] * late, gain[1:, 0])
        if not abs(numerator(s) / denominator(s) - exact) <= 1e-6 * abs(exact):
            raise ModelError(
                f"With {len(poles)} states, the coefficients of that transfer function are lost to rounding. Use fewer "
                "cells, or the FOPDT of a step test."
            )
    return result


def _minor(part: StateSpace, probes: np.ndarray, gains: np.ndarray) -> Array:
    """The determinant of a square transfer matrix, whose `gains` at the `probes` are known, times that of s - A."""
    determinants = np.linalg.det(gains)
    terms = _largest_terms(gains)
    if ((np.abs(determinants) <= 1e-10 * terms) | (terms == 0)).all():
        return np.zeros(1)
    least, hidden = part.minimal(), list(part.poles())
    for pole in least.poles():
        hidden.pop(int(np.argmin(np.abs(np.array(hidden) - pole))))
    zeros, s = least.zeros(), probes[0]
    factor = determinants[0] * np.exp(np.log(s - least.poles()).sum() - np.log(s - zeros).sum())
    return np.asarray(factor.real * _monic(np.concatenate((zeros, hidden))))


def _largest_terms(gains: np.ndarray) -> Array:
    """The largest of the products that each determinant sums."""
    with np.errstate(divide="ignore"):
        costs = np.minimum(-np.log(np.abs(gains)), 1e4)
    return np.exp([-each[linear_sum_assignment(each)].sum() for each in costs])


def _monic(roots: np.ndarray) -> Array:
    return np.asarray(np.atleast_1d(np.poly(roots)).real)
