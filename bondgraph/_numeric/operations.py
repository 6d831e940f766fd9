"""The functions of a law in CasADi. Each jump becomes a held mode and a function whose zero the simulator watches."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from bondgraph._symbolic.evaluation import ELEMENTARY, INVERSES, Operations
from bondgraph._symbolic.functions import ROUNDING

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


def _signed_root(x: SX, width: SX) -> SX:
    """The rounding is widened where x is a difference of large terms, since the solver cannot resolve it there."""
    return x / ca.sqrt(ca.hypot(x, ca.hypot(width, _RESOLVED * _cancelled(ca.SX(x), 4))))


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


PLAIN: Operations = {
    **{name: getattr(ca, name) for name in (*ELEMENTARY, *INVERSES, "sign", "erf", "floor")},
    "Abs": ca.fabs,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    "where": ca.if_else,
    "step": lambda x: x >= 0,
    "root": _root,
    "ssqrt": _signed_root,
    "ssquare": lambda y, width: y * ca.sqrt((y * y + ca.hypot(y * y, 2 * width)) / 2),
    "nonnegative": lambda x: ca.if_else(x >= -ROUNDING, x, math.nan),
    "interpolate": _interpolate,
}


class Switching:
    """Operations that collect the modes of the jumps, and the arguments of the kinks, that they meet."""

    def __init__(self) -> None:
        self.owner = ""
        self.modes: list[Mode] = []
        self.kinks: list[SX] = []
        self.operations: Operations = {
            **PLAIN,
            "step": self._step,
            "floor": self._floor,
            "Abs": self._kinked("Abs", lambda x: x),
            "maximum": self._kinked("maximum", lambda a, b: a - b),
            "minimum": self._kinked("minimum", lambda a, b: a - b),
            "interpolate": self._kinked("interpolate", lambda x, *points: x - ca.DM(points[::2])),
        }

    def _step(self, x: SX) -> SX:
        self.modes.append(Mode(self.owner, ca.SX.sym(f"step_{len(self.modes)}"), x >= 0, (x,)))
        return self.modes[-1].symbol

    def _floor(self, x: SX) -> SX:
        whole = ca.SX.sym(f"floor_{len(self.modes)}")
        self.modes.append(Mode(self.owner, whole, ca.floor(x), (x - whole, x - (whole + 1))))
        return whole

    def _kinked(self, name: str, argument: Callable[..., SX]) -> Callable[..., SX]:
        def operation(*operands: SX) -> SX:
            self.kinks.append(argument(*operands))
            return PLAIN[name](*operands)

        return operation
