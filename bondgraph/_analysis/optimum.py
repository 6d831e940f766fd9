"""The best steady state under bounds."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from bondgraph._analysis.balance import Balance
from bondgraph._analysis.pinned import first_guesses
from bondgraph._analysis.ranges import Range, amount
from bondgraph._analysis.setting import Setting
from bondgraph._analysis.steady_state import SteadyState
from bondgraph._errors import ModelError, SolverError, listing
from bondgraph._numeric.calls import Array, column
from bondgraph._numeric.interrupts import complaint_of

_SCATTERED = 8
_ON_BOUND = 1e-7
_FAR = 1e8  # times its size: where an unknown counts as having run away
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-11,
        "acceptable_tol": 1e-8,
        "acceptable_constr_viol_tol": 1e-9,
        "max_iter": 300,
        "mu_init": 1e-3,
        "bound_relax_factor": 0.0,
        "nlp_scaling_method": "none",
    },
}


def find_best(
    setting: Setting,
    objective: int,
    sign: float,
    freed: Mapping[int, Range],
    within: Mapping[int, Range],
    pinned: Mapping[int, float],
) -> SteadyState:
    """The steady state with the least `sign` times the objective, of those that IPOPT finds from several starts."""
    structure, choices = setting.structure, len(freed) - len(pinned)
    if choices < 1:
        raise ModelError("There is nothing to choose: name more inputs or parameters in 'free' than are pinned.")
    if sum(np.isfinite(ends.width) for ends in (*freed.values(), *within.values())) < choices:
        unbounded = listing(structure.label(each) for each, ends in freed.items() if not np.isfinite(ends.width))
        raise ModelError(
            f"The best may lie at infinity. Give {unbounded} a range in 'free', or a variable in 'within'."
        )
    balance = Balance(setting, pinned, freed)
    if balance.totals.move:
        raise ModelError(
            f"{listing(map(structure.label, freed))} would change a conserved total, which the optimiser cannot "
            "follow. Use a continuation."
        )
    problem = _Problem(balance, objective, sign, within)
    found = [y for guess in first_guesses(balance, _SCATTERED) if (y := problem.solve(guess)) is not None]
    if not found:
        raise SolverError(f"No best steady state of '{structure.name}' was found: {problem.reason()}.")
    y = min(found, key=lambda each: sign * problem.values(each)[0])
    state = SteadyState(setting, balance.point(y), chosen=freed)
    state.notes += problem.active(y)
    with contextlib.suppress(ModelError):
        state.notes += [] if state.stable else [f"It is not stable without feedback: its kind is {state.kind}."]
    return state


class _Problem:
    """The unknowns, the equations and the objective are scaled afresh for each start."""

    def __init__(self, balance: Balance, objective: int, sign: float, within: Mapping[int, Range]) -> None:
        self._balance, self._sign, self._within = balance, sign, dict(within)
        program = balance.program
        self._limits = {each: ends for each, ends in balance.setting.limits.items() if each not in within} | dict(
            within
        )
        self._read = program.reader([objective, *self._limits])
        rows = column([program.vector([objective, *self._limits]), balance.equations])
        self._slopes = program.jacobian(rows, balance.unknowns)
        others = [slot for slot in range(len(program.defaults)) if slot not in balance.slots]
        constants = ca.vertcat(program.t, program.p[others, 0])
        evaluate = ca.Function("rows", [balance.unknowns, constants], [rows])
        y, units, weights = (ca.SX.sym("y", each.numel()) for each in (balance.unknowns, balance.unknowns, rows))
        scaled = ca.densify(weights * evaluate(y * units, np.append(0.0, balance.setting.start.p[others])))
        problem = {"x": y, "p": ca.vertcat(units, weights), "f": sign * scaled[0], "g": scaled[1:, 0]}
        self._solver: Any = ca.nlpsol("best", "ipopt", problem, _OPTIONS)
        self._failures: list[str] = []

    def values(self, y: Array) -> Array:
        """The objective, and then the variables that have limits."""
        return self._read(self._balance.at(y))

    def _scales(self, y: Array) -> tuple[Array, Array]:
        balance = self._balance
        units = np.maximum(np.abs(y), 1e-2 * balance.sizes)
        units[balance.first_freed :] = np.maximum(units, balance.sizes)[balance.first_freed :]
        changes = np.nan_to_num(abs(self._slopes.matrix(balance.at(y))) @ units, posinf=0.0)
        changes[0] += 1e-3 * abs(np.nan_to_num(self.values(y)[0]))
        return units, 1 / np.where(changes > 0, changes, 1.0)

    def solve(self, guess: Array) -> Array | None:
        """A local optimum. It is solved for twice, since the scales of the guess may not suit the answer."""
        balance, y = self._balance, guess
        offsets = balance.offsets(balance.setting.start.x, balance.targets)
        first = self._scales(guess)[1][0]
        for _ in range(2):
            units, weights = self._scales(y)
            weights[0] = min(weights[0], 100 * first)  # the slopes of the objective may vanish at its optimum
            low, high = np.transpose([Range()] * balance.first_freed + list(balance.freed.values())) / units
            ends = np.reshape(list(self._limits.values()), (-1, 2)).T * weights[1 : 1 + len(self._limits)]
            # A concentration may be zero throughout, which leaves an interior-point method no room.
            ends += np.outer([-1e-10, 1e-10], [each not in self._within for each in self._limits])
            bounds = np.hstack((ends, [offsets * weights[1 + len(self._limits) :]] * 2))
            scaled = self._run(
                x0=y / units, p=np.append(units, weights), lbx=low, ubx=high, lbg=bounds[0], ubg=bounds[1]
            )
            if scaled is None:
                self._failures.append("the equations cannot be evaluated at its start")
                return None
            y = scaled * units
            if (np.abs(y) > _FAR * np.maximum(np.abs(guess), balance.sizes))[: balance.count].any():
                self._failures.append("it improves without end, as a state grows past all bounds")
                return None
            if not (outcome := self._solver.stats())["success"]:
                self._failures.append(outcome["return_status"])
                return None
        if objection := balance.objection(y):
            self._failures.append(f"at the best point {objection}")
            return None
        return y

    def _run(self, **arguments: Array) -> Array | None:
        solution: dict[str, Any] = {}
        complaint_of(lambda: solution.update(self._solver(**arguments)))
        return solution["x"].full().ravel() if solution else None

    def reason(self) -> str:
        infeasible = [each for each in self._failures if each == "Infeasible_Problem_Detected"]
        if explained := [each for each in self._failures if " " in each]:
            return explained[0]
        if infeasible:
            return "no steady state was found that meets the bounds and the pins"
        return f"the optimiser stopped with {listing(self._failures)}. A corner in a law can cause that"

    def active(self, y: Array) -> Iterator[str]:
        """A sentence for each bound of the user's on which the optimum lies."""
        balance, structure = self._balance, self._balance.setting.structure
        units, weights = self._scales(y)
        freed = zip(balance.freed.items(), y[balance.first_freed :], units[balance.first_freed :])
        limited = zip(self._limits.items(), self.values(y)[1:], 1 / weights[1:])
        for (variable, ends), value, size in (*freed, *(each for each in limited if each[0][0] in self._within)):
            for side, bound in zip(("lower", "upper"), ends):
                if abs(value - bound) <= _ON_BOUND * size:
                    yield f"'{structure.label(variable)}' is at its {side} bound, {amount(structure, variable, bound)}."
