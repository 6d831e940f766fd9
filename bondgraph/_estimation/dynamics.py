"""A differential-algebraic model that can be advanced over an interval, observed and linearised."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csc_array

from bondgraph._errors import SolverError
from bondgraph._numeric.calls import BUFFERS, Array, Call, Point
from bondgraph._numeric.interrupts import complaint_of
from bondgraph._numeric.newton import newton

PIECES = 4
"""An interval is cut into this many pieces, and the model is linearised in the middle of each."""

_MARKS = np.append((np.arange(PIECES) + 0.5) / PIECES, 1.0)
_TOLERANCE = 1e-9


class Slopes(NamedTuple):
    """The derivatives of the rates and of the outputs by the states, with the implicit unknowns solved along."""

    rates: Array
    outputs: Array


def arguments_of(equations: Any) -> list[Any]:
    """Fresh symbols for t, x, z and p."""
    return [ca.SX.sym(name, equations.numel_in(k)) for k, name in enumerate("txzp")]


class Dynamics:
    """dx/dt = ode(t, x, z, p), 0 = alg(t, x, z, p) and y = output(t, x, z, p).

    `equations` is a CasADi function from (t, x, z, p) to (ode, alg, output); z may be empty. p is all that is held
    over an interval, such as inputs. `sizes` are the usual sizes of the states. A `Point` holds the four arguments.
    """

    def __init__(self, equations: Any, sizes: Array) -> None:
        self.equations, self.sizes = equations, np.asarray(sizes, float)
        arguments = arguments_of(equations)
        _, x, z, _ = arguments
        ode, alg, output = equations(*arguments)

        def call(expression: Any) -> Call:
            return Call(ca.Function("values", arguments, [ca.densify(expression)]))

        self.outputs = call(output)
        self._residuals, self._residual_slopes = call(alg), call(ca.jacobian(alg, z).T)
        self._slopes = call(ca.jacobian(ca.vertcat(ode, output, alg), ca.vertcat(x, z)).T)

    def settled(self, point: Point) -> Point:
        """The same point with implicit unknowns that fit it, found from those that it has."""
        count = len(point.z)
        if not count:
            return point
        for guess in (point.z, *(np.full(count, each) for each in (1.0, -1.0, 1e-3, 1e3))):
            z = newton(
                lambda z: self._residuals(Point(point.t, point.x, z, point.p)),
                lambda z: csc_array(self._residual_slopes(Point(point.t, point.x, z, point.p)).reshape(count, count)),
                guess,
                1e-6,
            )
            if z is not None:
                return Point(point.t, point.x, z, point.p)
        raise SolverError(f"At t = {point.t:.6g} s the model's algebraic equations have no solution.", time=point.t)

    def slopes(self, point: Point) -> Slopes:
        """The linear model at a settled point."""
        n, m = len(point.x), len(point.z)
        whole = self._slopes(point).reshape(-1, n + m)
        kept = len(whole) - m
        result = whole[:kept, :n]
        if m and np.isfinite(whole).all():
            try:
                result = result - whole[:kept, n:] @ np.linalg.solve(whole[kept:, n:], whole[kept:, :n])
            except np.linalg.LinAlgError:
                result = np.full_like(result, np.nan)
        if not (np.isfinite(whole).all() and np.isfinite(result).all()):
            raise SolverError(f"At t = {point.t:.6g} s the model has no finite slope.", time=point.t)
        return Slopes(result[:n], result[n:])

    def advance(self, point: Point, span: float) -> list[Point]:
        """The points in the middle of each of the `PIECES` of an interval, followed by the one at its end."""
        point, (buffer, run, _) = self.settled(point), self._solver
        x, z = np.full((len(_MARKS), len(point.x)), np.nan), np.full((len(_MARKS), len(point.z)), np.nan)
        arguments = (point.x / self.sizes, np.ascontiguousarray(point.z), np.concatenate(([point.t, span], point.p)))
        with BUFFERS:
            for position, argument in enumerate(arguments):
                if argument.size:
                    buffer.set_arg(position, argument.data)
            for position, result in enumerate((x, z)):
                if result.size:
                    buffer.set_res(position, result.data)
            if complaint_of(run) is not None:
                x[-1] = np.nan
        if not (np.isfinite(x).all() and np.isfinite(z).all()):
            message = f"The model cannot be integrated from t = {point.t:.6g} s to {point.t + span:.6g} s."
            raise SolverError(message, time=point.t)
        return [Point(point.t + span * mark, x[k] * self.sizes, z[k], point.p) for k, mark in enumerate(_MARKS)]

    @cached_property
    def _solver(self) -> tuple[Any, Any, Any]:
        """Time is scaled by the span, so that one integrator serves intervals of any length."""
        _, x, z, p = arguments_of(self.equations)
        share, start, span = (ca.SX.sym(name) for name in ("share", "start", "span"))
        ode, alg, _ = self.equations(start + span * share, x * self.sizes, z, p)
        problem = {"t": share, "x": x, "p": ca.vertcat(start, span, p), "ode": ca.densify(span * ode / self.sizes)}
        options = {
            "reltol": _TOLERANCE,
            "abstol": _TOLERANCE / 10,
            "linear_solver": "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if z.numel():
            problem |= {"z": z, "alg": ca.densify(alg)}
        function = ca.integrator("interval", "idas" if z.numel() else "cvodes", problem, 0.0, _MARKS.tolist(), options)
        return (*function.buffer(), function)
