"""CVODES and IDAS over one smooth stretch.

Time and states are scaled by parameters. One integrator therefore serves stretches of any length, each state has
its own absolute tolerance, and a short stretch late in a long run loses no precision.
"""

from __future__ import annotations

import contextlib
import io
import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bondgraph._numeric.calls import BUFFERS, Array, Point
from bondgraph._numeric.program import Program

MOST_STEPS = 2000
"""Steps allowed between two points of a stretch. It bounds the time before the caller regains control."""

_KEPT_INTEGRATORS = 24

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
        ode, alg = model(start + pace * tau, x * x_unit if x_unit.numel() else x_unit, z * z_unit, program.p)
        none = ca.SX(0, 1)
        self._dae = ca.Function(
            "dae",
            [tau, x, z, ca.vertcat(start, span, pace, x_unit, z_unit, program.p), none],
            [ca.densify(span * ode / x_unit) if x_unit.numel() else ca.SX(0), ca.densify(alg / _LENGTH), none, none],
            ca.dyn_in(),
            ca.dyn_out(),
        )
        self._plugin = "idas" if program.implicit else "cvodes"
        self._derived: dict[str, Any] = {}
        self._built: dict[tuple[float, int, bytes], tuple[Any, Any, Any]] = {}

    def run(
        self, point: Point, span: float, fractions: Array, tolerances: Tolerances, *, frozen: bool = False
    ) -> Stretch:
        """Integrate from `point` and report at `fractions` of `span`. With `frozen`, the laws see no time pass."""
        with BUFFERS:
            return self._run(point, span, fractions, tolerances, frozen)

    def _run(self, point: Point, span: float, fractions: Array, tolerances: Tolerances, frozen: bool) -> Stretch:
        buffer, run, _ = self._solver(tolerances.relative, fractions, _halvings(span / tolerances.step))
        x0 = point.x / tolerances.states if len(point.x) else np.zeros(1)
        z0, rate = point.z / tolerances.implicit, span / _LENGTH
        p = np.concatenate(([point.t, rate, 0.0 if frozen else rate], tolerances.states, tolerances.implicit, point.p))
        x, z = np.full((len(fractions), self._width), np.nan), np.full((len(fractions), len(z0)), np.nan)
        buffer.set_arg(0, x0.data)
        buffer.set_arg(2, p.data)
        buffer.set_res(0, x.data)
        if len(z0):
            buffer.set_arg(1, z0.data)
            buffer.set_res(1, z.data)
        failure, complaints = None, io.StringIO()
        try:
            with contextlib.redirect_stderr(complaints):
                run()
        except RuntimeError as error:
            if "KeyboardInterrupt" in f"{complaints.getvalue()}{error}":
                raise KeyboardInterrupt from None
            failure = str(error)
        finite = np.isfinite(x).all(axis=1) & np.isfinite(z).all(axis=1)
        reached = len(fractions) if finite.all() else int(np.argmin(finite))
        if reached < len(fractions):
            failure = failure or "a value is not finite"
        steps = int(buffer.stats().get("nsteps", 0)) if reached else 0
        return Stretch(
            x[:reached, : len(point.x)] * tolerances.states, z[:reached] * tolerances.implicit, steps, failure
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


def _halvings(ratio: float) -> int:
    """The longest step is a power of two of the stretch, so that few integrators serve all stretches."""
    return math.ceil(math.log2(ratio) - 1e-9) if ratio > 1 else 0
