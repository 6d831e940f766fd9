"""Small dense quadratic programs, whose constraints may repeat or contradict each other."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from bondgraph._numeric.calls import BUFFERS, Array
from bondgraph._numeric.interrupts import complaint_of
from bondgraph.controllers._optimisation import Bounds, Iterate, Outcome, Status

_MOST_ITERATIONS = 1000
_OPTIMAL, _INFEASIBLE = 1, -1
_TRUSTED = 1e-6


@lru_cache(maxsize=64)
def _solver(unknowns: int, rows: int, tolerance: float) -> tuple[Any, Any, Any]:
    shapes = {"h": ca.Sparsity.dense(unknowns, unknowns), "a": ca.Sparsity.dense(rows, unknowns)}
    settings = {"primal_tol": tolerance, "iter_limit": _MOST_ITERATIONS}
    function = ca.conic("nearest", "daqp", shapes, {"error_on_fail": False, "daqp": settings})
    return (*function.buffer(), function)


def nearest_point(target: Array, matrix: Array, bounds: Bounds, tolerance: float) -> Outcome:
    """Minimise |x - target|^2 within bounds on x and on matrix @ x, to a `tolerance`, by the active-set solver DAQP."""
    if (bounds.least > bounds.most).any():
        return Outcome(Status.INFEASIBLE, None, "a low limit is above its high limit")
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        return Outcome(Status.FAILED, None, "its data are not finite")
    # Rows that bind nothing round the count up, so that a few solvers serve all sizes.
    count, rows = len(target), len(matrix)
    spare = (1 << rows.bit_length()) - rows
    padded = np.vstack((matrix, np.ones((spare, count))))
    least = np.append(bounds.least_constraint, np.full(spare, -np.inf))
    most = np.append(bounds.most_constraint, np.full(spare, np.inf))
    given = (np.eye(count), -target, padded.T, least, most, bounds.least, bounds.most)
    arguments = [np.array(each, float).ravel() for each in given]
    found = Iterate(np.full(count, np.nan), np.zeros(count), np.zeros(len(padded)))
    with BUFFERS:
        buffer, run, function = _solver(count, len(padded), tolerance)
        for name, argument in zip(("h", "g", "a", "lba", "uba", "lbx", "ubx"), arguments):
            buffer.set_arg(function.index_in(name), argument.data)
        for name, result in zip(("x", "lam_x", "lam_a"), found):
            buffer.set_res(function.index_out(name), result.data)
        if (complaint := complaint_of(run)) is not None:
            return Outcome(Status.FAILED, None, complaint.rpartition("\n")[2])
        verdict = buffer.stats()["return_status"]
    if verdict == _INFEASIBLE:
        return Outcome(Status.INFEASIBLE, None, "the limits contradict each other")
    if verdict != _OPTIMAL:
        return Outcome(Status.FAILED, None, f"DAQP ended with the flag {verdict}")
    x, values = found.unknowns, padded @ found.unknowns
    if not np.concatenate((bounds.least - x, x - bounds.most, least - values, values - most)).max() <= _TRUSTED:
        # Limits that only just contradict each other can pass for dependent ones.
        return Outcome(Status.INFEASIBLE, None, "the limits contradict each other")
    return Outcome(Status.SOLVED, found._replace(of_constraints=found.of_constraints[:rows]), "")
