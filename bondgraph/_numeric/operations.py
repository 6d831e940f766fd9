"""The functions of a law in CasADi. Each jump becomes a held mode and a function whose zero the simulator watches."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import polynomial

from bondgraph._symbolic.evaluation import ELEMENTARY, INVERSES, Operations
from bondgraph._symbolic.functions import LEAST_ACTIVITY, ROUNDING, cubics, solve_film

SX = Any

_RESOLVED = 1e-7


class Mode(NamedTuple):
    """A jump in the law of `owner`. `symbol` holds its value, which `update` works out afresh at events."""

    owner: str
    symbol: SX
    update: SX
    watches: tuple[SX, ...]


def _root(base: SX, exponent: SX) -> SX:
    """A power whose base may reach zero, with a slope that stays finite there."""
    positive = base > 0
    safe = ca.if_else(positive, base, 1)
    if isinstance(exponent, float):
        power = ca.sqrt(safe) if exponent == 0.5 else safe**exponent
        return ca.if_else(positive, power, ca.if_else(base >= -ROUNDING, 0 if exponent > 0 else math.inf, math.nan))
    whole = exponent == ca.floor(exponent)
    at_zero = ca.if_else(base >= -ROUNDING, ca.if_else(exponent > 0, 0, math.inf), math.nan)
    return ca.if_else(ca.logic_or(positive, whole), ca.if_else(whole, base, safe) ** exponent, at_zero)


def _rounded_size(x: SX, width: SX) -> SX:
    """|x| rounded off; more widely where x is a difference of large terms, since the solver cannot resolve it there."""
    return ca.hypot(x, ca.hypot(width, _RESOLVED * _cancelled(ca.SX(x), 4)))


def _cancelled(x: SX, depth: int) -> SX:
    """The size of a term that cancels in x when x is zero; 0 if there is none."""
    if depth and (x.is_op(ca.OP_SUB) or x.is_op(ca.OP_ADD)):
        return x.dep(0)
    if depth and x.is_op(ca.OP_NEG):
        return _cancelled(x.dep(0), depth - 1)
    if depth and x.is_op(ca.OP_DIV):
        return _cancelled(x.dep(0), depth - 1) / x.dep(1)
    if depth and x.is_op(ca.OP_MUL):
        return _cancelled(x.dep(0), depth - 1) * x.dep(1) + x.dep(0) * _cancelled(x.dep(1), depth - 1)
    return ca.SX(0)


def _interpolate(x: SX, *points: float) -> SX:
    xs, ys = ca.DM(points[::2]), ca.DM(points[1::2])
    return ys[0] + ca.dot(ca.diff(ys) / ca.diff(xs), ca.fmin(ca.fmax(x - xs[:-1], 0), ca.diff(xs)))


def _spline(x: SX, order: float, *points: float) -> SX:
    """A sum over all pieces, since an expression cannot look one up."""
    knots, powers = cubics(*points)
    past = ca.fmin(ca.fmax(x - ca.DM(knots[:-1]), 0), ca.DM(np.diff(knots)))
    constant, *rows = polynomial.polyder(powers, int(order))
    rise = 0
    for row in reversed(rows):
        rise = (rise + ca.DM(row)) * past
    if not order:
        return constant[0] + ca.sum1(rise)
    return ca.dot(-ca.diff(x >= ca.DM(knots)), ca.DM(constant) + rise)


PLAIN: Operations = {
    **{name: getattr(ca, name) for name in (*ELEMENTARY, *INVERSES, "sign", "erf", "floor")},
    "Abs": ca.fabs,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "where": ca.if_else,
    "step": lambda x: x >= 0,
    "root": _root,
    "ssqrt": lambda x, width: x / ca.sqrt(_rounded_size(x, width)),
    "spow": lambda x, width, power: x * _rounded_size(x, width) ** (power - 1),
    "ssquare": lambda y, width: y * ca.sqrt((y * y + ca.hypot(y * y, 2 * width)) / 2),
    "slog": lambda x: ca.log(ca.fmax(x, LEAST_ACTIVITY)),
    "softplus": lambda x: ca.fmax(x, 0) + ca.log1p(ca.exp(-ca.fabs(x))),
    "nonnegative": lambda x: ca.if_else(x >= -ROUNDING, x, math.nan),
    "interpolate": _interpolate,
    "spline": _spline,
    "film_effectiveness": lambda damkohler, order: solve_film(damkohler, order, ca),
}


class Switching:
    """Operations that collect what a solver could step over, as they meet it.

    Those are the `modes` of jumps; `corners`, at whose zeros a flat stretch ends; `turns`, at whose zeros a function
    of time does all its changing; and the `phases` of periodic functions.
    """

    def __init__(self) -> None:
        self.owner = ""
        self.modes: list[Mode] = []
        self.turns: list[SX] = []
        self.phases: list[SX] = []
        self._corners: dict[tuple[str, str, int, object], SX] = {}
        self.operations: Operations = {
            **PLAIN,
            "step": self._step,
            "floor": self._floor,
            "maximum": lambda a, b: self._limit("maximum", a, b),
            "minimum": lambda a, b: self._limit("minimum", a, b),
            "interpolate": self._table,
            "spline": self._smooth_table,
            "exp": _noting("exp", self.turns, lambda x: x + 10),
            **{name: _noting(name, self.turns, lambda x: x) for name in ("Abs", "tanh", "erf", "atan")},
            **{name: _noting(name, self.phases, lambda x: x) for name in ("sin", "cos")},
        }

    @property
    def corners(self) -> list[SX]:
        """max(x, 0) and min(x, 0) in one element, as in what a stream carries, are flat on neither side: left out."""
        other = {"maximum": "minimum", "minimum": "maximum"}
        return [each for (name, *rest), each in self._corners.items() if (other.get(name), *rest) not in self._corners]

    def _limit(self, name: str, a: SX, b: SX) -> SX:
        a, b = ca.SX(a), ca.SX(b)
        key = (name, self.owner, a.element_hash(), float(b) if b.is_constant() else b.element_hash())
        self._corners.setdefault(key, a - b)
        return PLAIN[name](a, b)

    def _table(self, x: SX, *points: float) -> SX:
        self._corners["table", self.owner, len(self._corners), None] = x - ca.DM(points[::2])
        return _interpolate(x, *points)

    def _smooth_table(self, x: SX, order: float, *points: float) -> SX:
        """Only its ends are corners, unless it is a schedule, whose points cost little and may mark a short pulse."""
        knots = points[::3]
        is_schedule = [each.name() for each in ca.symvar(ca.SX(x))] == ["t"]
        stops = knots if is_schedule else (knots[0], knots[-1])
        self._corners["table", self.owner, len(self._corners), None] = x - ca.DM(stops)
        return _spline(x, order, *points)

    def _step(self, x: SX) -> SX:
        self.modes.append(Mode(self.owner, ca.SX.sym(f"step_{len(self.modes)}"), x >= 0, (x,)))
        return self.modes[-1].symbol

    def _floor(self, x: SX) -> SX:
        whole = ca.SX.sym(f"floor_{len(self.modes)}")
        self.modes.append(Mode(self.owner, whole, ca.floor(x), (x - whole, x - (whole + 1))))
        return whole


def _noting(name: str, notes: list[SX], noted: Callable[[SX], SX]) -> Callable[[SX], SX]:
    def operation(x: SX) -> SX:
        notes.append(noted(x))
        return PLAIN[name](x)

    return operation
