"""CVODES and IDAS over one smooth stretch.

Time and states are scaled by parameters. One integrator therefore serves stretches of any length, each state has
its own absolute tolerance, and a short stretch late in a long run loses no precision.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bondgraph._numeric.calls import BUFFERS, Array, Point
from bondgraph._numeric.interrupts import complaint_of
from bondgraph._numeric.program import Program

MOST_STEPS = 2000
"""Steps allowed between two points of a stretch. It bounds the time before the caller regains control."""

_KEPT_INTEGRATORS = 24
_DENSE_ROW = 100

# The length of a stretch in the solver's own time. CasADi skips, without a word, to any output less than 1e-9 ahead.
_LENGTH = 2.0**60


class Tolerances(NamedTuple):
    """The relative tolerance, and the absolute ones of the states and the implicit unknowns, and the longest step."""

    relative: float
    states: Array
    implicit: Array
    step: float = math.inf


class Stretch(NamedTuple):
    """A row for each point that was reached, and the solver's complaint if it did not reach them all."""

    x: Array
    z: Array
    steps: int
    failure: str | None


class Integrator:
    def __init__(self, program: Program) -> None:
        # SUNDIALS needs a state, so a model without one gets an idle one.
        self._width = max(program.x.numel(), 1)
        tau, start, span, pace = (ca.SX.sym(name) for name in ("tau", "start", "span", "pace"))
        x, x_unit = ca.SX.sym("x", self._width), ca.SX.sym("x_unit", program.x.numel())
        z, z_unit = ca.SX.sym("z", program.z.numel()), ca.SX.sym("z_unit", program.z.numel())
        model = ca.Function("model", [program.t, program.x, program.z, program.p], [program.ode, program.alg])
        self._order, self._back = _dense_last(model)
        states = x[self._back, 0] * x_unit if x_unit.numel() else x_unit
        ode, alg = model(start + pace * tau, states, z * z_unit, program.p)
        rates = ca.densify(span * ode / x_unit)[self._order, 0] if x_unit.numel() else ca.SX(0)
        none = ca.SX(0, 1)
        self._dae = ca.Function(
            "dae",
            [tau, x, z, ca.vertcat(start, span, pace, x_unit, z_unit, program.p), none],
            [rates, ca.densify(alg / _LENGTH), none, none],
            ca.dyn_in(),
            ca.dyn_out(),
        )
        self._plugin = "idas" if program.implicit else "cvodes"
        self._derived = _split_jacobian(self._dae)
        self._built: dict[tuple[float, int, bytes], tuple[Any, Any, Any]] = {}

    def run(
        self, point: Point, span: float, fractions: Array, tolerances: Tolerances, *, frozen: bool = False
    ) -> Stretch:
        """Integrate from `point` and report at `fractions` of `span`. With `frozen`, the laws see no time pass."""
        with BUFFERS:
            return self._run(point, span, fractions, tolerances, frozen)

    def _run(self, point: Point, span: float, fractions: Array, tolerances: Tolerances, frozen: bool) -> Stretch:
        buffer, run, _ = self._solver(tolerances.relative, fractions, _halvings(span / tolerances.step))
        x0 = (point.x / tolerances.states)[self._order] if len(point.x) else np.zeros(1)
        z0, rate = point.z / tolerances.implicit, span / _LENGTH
        p = np.concatenate(([point.t, rate, 0.0 if frozen else rate], tolerances.states, tolerances.implicit, point.p))
        x, z = np.full((len(fractions), self._width), np.nan), np.full((len(fractions), len(z0)), np.nan)
        buffer.set_arg(0, x0.data)
        buffer.set_arg(2, p.data)
        buffer.set_res(0, x.data)
        if len(z0):
            buffer.set_arg(1, z0.data)
            buffer.set_res(1, z.data)
        failure = complaint_of(run)
        finite = np.isfinite(x).all(axis=1) & np.isfinite(z).all(axis=1)
        reached = len(fractions) if finite.all() else int(np.argmin(finite))
        if reached < len(fractions):
            failure = failure or "a value is not finite"
        steps = int(buffer.stats().get("nsteps", 0)) if reached else 0
        return Stretch(
            np.ascontiguousarray(x[:reached, self._back])[:, : len(point.x)] * tolerances.states,
            z[:reached] * tolerances.implicit,
            steps,
            failure,
        )

    def _solver(self, relative: float, fractions: Array, halvings: int) -> tuple[Any, Any, Any]:
        key = (relative, halvings, fractions.tobytes())
        found = self._built.pop(key, None)
        if found is None:
            options = {
                "reltol": relative,
                "abstol": 1.0,
                "linear_solver": "csparse",
                "max_step_size": _LENGTH / 2**halvings,
                "max_num_steps": MOST_STEPS,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
                "cache": self._derived,
            }
            if self._plugin == "idas":
                # An implicit unknown may all but jump, as the pressure between two valves does when they shut.
                # It is solved for again wherever it is read, so only the states set the size of a step.
                options["suppress_algebraic"] = True
            function = ca.integrator("stretch", self._plugin, self._dae, 0.0, (_LENGTH * fractions).tolist(), options)
            self._derived = function.cache()
            found = (*function.buffer(), function)
            if len(self._built) >= _KEPT_INTEGRATORS:
                del self._built[next(iter(self._built))]
        self._built[key] = found
        return found


def _dense_last(model: Any) -> tuple[Any, Any]:
    """The solver's order of the states, and the way back. One that meets most others fills the factors if early."""
    count = model.numel_in(1)
    if count > _DENSE_ROW:
        pattern = model.jac_sparsity(0, 1)
        dense = np.maximum(np.bincount(pattern.row(), minlength=count), np.diff(pattern.colind())) > _DENSE_ROW
        if dense.any():
            order = np.argsort(dense, kind="stable")
            return order, np.argsort(order)
    return slice(None), slice(None)


def _split_jacobian(dae: Any) -> dict[str, Any]:
    """For the integrators' cache, the Jacobian of a model with a few dense rows, as where all cells feed one total.

    CasADi sweeps in one direction only, so with a dense column too it would take a sweep per state. Here the dense
    rows are swept backwards and the rest forwards.
    """
    arguments = dae.sx_in()
    count, (ode, alg, *_) = arguments[1].numel(), dae(*arguments)
    rows, unknowns = ca.vertcat(ode, alg), ca.vertcat(*arguments[1:3])
    if unknowns.numel() <= _DENSE_ROW:
        return {}
    dense = np.bincount(ca.jacobian_sparsity(rows, unknowns).row(), minlength=rows.numel()) > _DENSE_ROW
    if not dense.any() or dense.sum() > _DENSE_ROW:
        return {}
    order = np.argsort(dense, kind="stable")
    parts = [ca.jacobian(rows[each.tolist()], unknowns) for each in np.split(order, [len(order) - dense.sum()])]
    whole = ca.vertcat(*parts)[np.argsort(order).tolist(), :]
    sides = slice(0, count), slice(count, rows.numel())
    blocks = [whole[row, column] for column in sides for row in sides]
    names = ["jac_ode_x", "jac_alg_x", "jac_ode_z", "jac_alg_z"]
    return {"jacF": ca.Function("jacF", arguments, blocks, dae.name_in(), names)}


def _halvings(ratio: float) -> int:
    """The longest step is a power of two of the stretch, so that few integrators serve all stretches."""
    return math.ceil(math.log2(ratio) - 1e-9) if ratio > 1 else 0
