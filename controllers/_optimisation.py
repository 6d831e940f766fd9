"""A nonlinear program that is solved again at every sample, with slightly different data."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import solveh_banded

from bondgraph._numeric.calls import BUFFERS, Array, Call, Point, column
from bondgraph._numeric.interrupts import complaint_of
from bondgraph._numeric.operations import SX


class Status(IntEnum):
    SOLVED = 0
    INFEASIBLE = 1
    FAILED = 2


class Iterate(NamedTuple):
    """The unknowns, and the multipliers of their bounds and of the constraints."""

    unknowns: Array
    of_bounds: Array
    of_constraints: Array


class Bounds(NamedTuple):
    least: Array
    most: Array
    least_constraint: Array
    most_constraint: Array


class Outcome(NamedTuple):
    """`solution` is None unless the problem was solved, so that nothing can be taken from a failed solve."""

    status: Status
    solution: Iterate | None
    reason: str


_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-9, "acceptable_constr_viol_tol": 1e-6, "bound_relax_factor": 0.0}
_COLD = {"max_iter": 500, "mu_init": 1e-2}
_WARM = {
    "max_iter": 60,
    "mu_init": 1e-7,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}


class Optimiser:
    """Minimises `cost` by the quickest method that succeeds: Newton's from the last solution, IPOPT from there, or
    IPOPT afresh. The unknowns should be scaled to about 1, and be in the order of time.
    """

    def __init__(self, unknowns: SX, data: SX, cost: SX, constraints: SX) -> None:
        self._newton = _ActiveSetNewton(unknowns, data, cost, constraints)
        self._solvers: dict[bool, tuple[Any, Any, Any]] = {}
        problem = {"x": unknowns, "p": data, "f": cost, "g": constraints}
        derived: dict[str, Any] = {}
        for warm, settings in ((False, _COLD), (True, _WARM)):
            function = ca.nlpsol("optimiser", "ipopt", problem, _QUIET | {"ipopt": _IPOPT | settings, "cache": derived})
            self._solvers[warm], derived = (*function.buffer(), function), function.cache()

    def solve(self, data: Array, bounds: Bounds, guesses: list[Array], warm: Iterate | None = None) -> Outcome:
        if (bounds.least > bounds.most).any() or (bounds.least_constraint > bounds.most_constraint).any():
            return Outcome(Status.INFEASIBLE, None, "a low limit is above its high limit")
        if warm is not None and (solution := self._newton.solve(data, bounds, warm)) is not None:
            return Outcome(Status.SOLVED, solution, "")
        if warm is not None and (outcome := self._attempt(True, data, bounds, warm)).solution is not None:
            return outcome
        outcomes = []
        for guess in guesses:
            start = Iterate(guess, np.zeros(len(guess)), np.zeros(len(bounds.least_constraint)))
            outcomes.append(self._attempt(False, data, bounds, start))
            if outcomes[-1].solution is not None:
                break
        return min(outcomes, key=lambda each: each.status)

    def _attempt(self, warm: bool, data: Array, bounds: Bounds, start: Iterate) -> Outcome:
        found = Iterate(*(np.full(len(each), np.nan) for each in start))
        arguments = [np.ascontiguousarray(each, float) for each in (start.unknowns, data, *bounds, *start[1:])]
        with BUFFERS:
            buffer, run, _ = self._solvers[warm]
            for position, argument in enumerate(arguments):
                buffer.set_arg(position, argument.data)
            for position, result in zip((0, 3, 4), found):
                buffer.set_res(position, result.data)
            complaint = complaint_of(run)
            verdict = buffer.stats()["return_status"] if complaint is None else complaint.rpartition("\n")[2]
        if verdict in ("Solve_Succeeded", "Solved_To_Acceptable_Level") and np.isfinite(found.unknowns).all():
            return Outcome(Status.SOLVED, found, "")
        status = Status.INFEASIBLE if verdict == "Infeasible_Problem_Detected" else Status.FAILED
        return Outcome(status, None, f"IPOPT: {verdict.replace('_', ' ').lower()}")


class _ActiveSetNewton:
    """Newton's method on the optimality conditions, with the active limits read from the multipliers at each step
    (Hintermüller, Ito and Kunisch, 2002).

    The multipliers are eliminated by a stiff penalty, which leaves a band matrix. Its Cholesky factor exists only if
    the cost curves upwards along the active constraints, so what this returns is a strict local minimum.
    """

    _PENALTY, _PULL, _MOST_STEPS, _TOLERANCE = 1e10, 1e3, 12, 1e-8

    def __init__(self, unknowns: SX, data: SX, cost: SX, constraints: SX) -> None:
        rows = column([unknowns, constraints])
        multipliers, stiffness, gaps = (ca.SX.sym(name, rows.numel()) for name in ("multipliers", "stiffness", "gaps"))
        slopes, step = ca.jacobian(rows, unknowns), ca.SX.sym("step", unknowns.numel())
        curvature, gradient = ca.hessian(cost + ca.dot(multipliers, rows), unknowns)
        matrix = ca.tril(curvature + slopes.T @ ca.diag(stiffness) @ slopes)
        below, columns = map(np.array, matrix.sparsity().get_triplet())
        self._places, self._shape = (below - columns, columns), ((below - columns).max() + 1, unknowns.numel())

        system = column([gradient + slopes.T @ (stiffness * gaps), *matrix.nonzeros()])
        self._rows = function_of(unknowns, data, rows)
        self._changes = function_of(unknowns, ca.vertcat(data, step), slopes @ step)
        self._system = function_of(unknowns, ca.vertcat(data, multipliers, stiffness, gaps), system)

    def solve(self, data: Array, bounds: Bounds, start: Iterate) -> Iterate | None:
        x, multipliers = start.unknowns, np.concatenate(start[1:])
        least, most = np.concatenate(bounds[::2]), np.concatenate(bounds[1::2])
        band, settled = np.zeros(self._shape), np.zeros(0, bool)
        for _ in range(self._MOST_STEPS):
            if not np.isfinite(rows := self._rows(x, data)).all():
                return None
            upper = multipliers + self._PULL * (rows - most) > 0
            active = upper | (multipliers + self._PULL * (rows - least) < 0) | (least == most)
            gaps, multipliers = np.where(active, rows - np.where(upper, most, least), 0.0), active * multipliers
            if np.array_equal(active, settled) and np.abs(gaps).max() <= self._TOLERANCE:
                return Iterate(x, multipliers[: len(x)], multipliers[len(x) :])
            system = self._system(x, np.concatenate((data, multipliers, self._PENALTY * active, gaps)))
            band[self._places] = system[len(x) :]
            try:
                step = -solveh_banded(band, system[: len(x)], lower=True, check_finite=False).astype(float)
            except np.linalg.LinAlgError:
                return None
            if not (size := np.abs(step).max()) <= 2:
                return None
            multipliers = multipliers + self._PENALTY * active * (gaps + self._changes(x, np.append(data, step)))
            x, settled = x + step, active if size <= self._TOLERANCE else active[:0]
        return None


def function_of(unknowns: SX, data: SX, expression: SX) -> Callable[[Array, Array], Array]:
    """An expression as a quick function of the unknowns and the data of a problem."""
    call = Call(ca.Function("values", [ca.SX.sym("t"), unknowns, ca.SX(0, 1), data], [column([expression])]))
    return lambda values, given: call(Point(0.0, values, values[:0], given))


def shifted(iterate: Iterate, stages: int) -> Iterate:
    """The same one stage later, with the last stage repeated. Each vector is `stages` blocks of one length."""

    def later(values: Array) -> Array:
        rows = values.reshape(stages, -1)
        return np.concatenate((rows[1:], rows[-1:])).ravel()

    return Iterate(*map(later, iterate))
