"""Laws as Modelica text. They are evaluated on `Text` as they are on numbers, so that zeros and ones drop out.

The text keeps to what pymoca reads too: it defines no functions, has no noEvent, and writes x/y as x*y^(-1).
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from bondgraph._export.names import printable, spelt_out
from bondgraph._symbolic.evaluation import ELEMENTARY, NUMPY, Operations
from bondgraph._symbolic.functions import LEAST_ACTIVITY, cubics

_IF, _SUM, _PRODUCT, _POWER, _ATOM = range(5)

UNREAD_BY_PYMOCA = ("asin", "acos", "atan", "atan2", "Modelica.Math.Special.erf")


class Unwritable(Exception):
    """A law holds what Modelica cannot say. The argument names it."""


class Text:
    """An expression, and how tightly it binds. One that is 1 where x >= 0, and else 0, has x as its `step`."""

    __array_ufunc__ = None  # so that numpy's numbers leave the arithmetic to this class

    def __init__(self, text: str, binding: int = _ATOM, step: Text | None = None) -> None:
        self.text, self.binding, self.step = text, binding, step

    def __add__(self, other: Operand) -> Operand:
        return _sum(self, other)

    def __radd__(self, other: Operand) -> Operand:
        return _sum(other, self)

    def __sub__(self, other: Operand) -> Operand:
        return _sum(self, -other)

    def __rsub__(self, other: Operand) -> Operand:
        return _sum(other, -self)

    def __neg__(self) -> Text:
        return _Negated(self)

    def __mul__(self, other: Operand) -> Operand:
        return _product(self, other)

    def __rmul__(self, other: Operand) -> Operand:
        return _product(other, self)

    def __truediv__(self, other: Operand) -> Operand:
        return _product(self, _power(other, -1.0))

    def __rtruediv__(self, other: Operand) -> Operand:
        return _product(other, _power(self, -1.0))

    def __pow__(self, other: Operand) -> Operand:
        return _power(self, other)

    def __rpow__(self, other: Operand) -> Operand:
        return _power(other, self)


class _Negated(Text):
    """Modelica allows a sign only at the start of a sum, so it is carried outwards."""

    def __init__(self, inner: Text) -> None:
        super().__init__(f"-{_bound(inner, _PRODUCT)}", _SUM)
        self.inner = inner

    def __neg__(self) -> Text:
        return self.inner


Operand = Any  # a Text or a float


def written(value: Operand) -> str:
    if isinstance(value, Text):
        return value.text
    if not math.isfinite(value):
        raise Unwritable(f"the number {value}")
    return repr(float(value) + 0.0).removesuffix(".0") if abs(value) < 1e9 else repr(float(value))


def holds(value: Operand) -> str:
    """The condition that a value which is 0 or 1 is 1."""
    if not isinstance(value, Text):
        return "true" if value else "false"
    return f"{_bound(value.step, _SUM)} >= 0" if value.step else f"{_bound(value, _SUM)} > 0.5"


def is_simple(value: Operand) -> bool:
    """Whether it is a number or a name, with or without a sign."""
    value = value.inner if isinstance(value, _Negated) else value
    return not isinstance(value, Text) or (value.binding == _ATOM and value.text.startswith("'"))


def quoted(name: str) -> str:
    """A name as an identifier. Between quotes it can hold dots and spaces, but only ASCII."""
    plain = re.sub(r"[^ -_a-}]", lambda match: spelt_out(match[0]), name)
    return "'" + re.sub(r"""(['"\\])""", r"\\\1", plain) + "'"


def string(text: str) -> str:
    """pymoca would take a backslash at the end for that of the closing quote, so a space follows it."""
    return '"' + re.sub(r'(["\\])', r"\\\1", printable(text)) + " " * text.endswith("\\") + '"'


def _is_negative(value: Operand) -> bool:
    return isinstance(value, _Negated) if isinstance(value, Text) else bool(value < 0)


def _bound(value: Operand, least: int) -> str:
    binding = value.binding if isinstance(value, Text) else _SUM if value < 0 else _ATOM
    return written(value) if binding >= least else f"({written(value)})"


def _sum(left: Operand, right: Operand) -> Operand:
    if left == 0 or right == 0:
        return right if left == 0 else left
    if _is_negative(left) and not _is_negative(right):
        left, right = right, left
    after = _bound(right, _SUM)
    return Text(f"{_bound(left, _SUM)} " + (f"- {after[1:]}" if after.startswith("-") else f"+ {after}"), _SUM)


def _product(left: Operand, right: Operand) -> Operand:
    if left == 0 or right == 0:
        return 0.0
    if _is_negative(left) or _is_negative(right):
        return -(_product(-left, right) if _is_negative(left) else _product(left, -right))
    if left == 1 or right == 1:
        return right if left == 1 else left
    return Text(f"{_bound(left, _PRODUCT)}*{_bound(right, _PRODUCT)}", _PRODUCT)


def _power(base: Operand, exponent: Operand) -> Operand:
    if exponent == 0 or base == 1:
        return 1.0
    return base if exponent == 1 else Text(f"{_bound(base, _ATOM)}^{_bound(exponent, _ATOM)}", _POWER)


def _call(name: str) -> Callable[..., Operand]:
    return lambda *arguments: Text(f"{name}({', '.join(map(written, arguments))})")


def _where(condition: Operand, first: Operand, second: Operand) -> Operand:
    if not isinstance(condition, Text):
        return first if condition else second
    if not isinstance(second, Text) and math.isnan(second):
        return first
    return Text(f"if {holds(condition)} then {_bound(first, _SUM)} else {_bound(second, _SUM)}", _IF)


def _step(x: Text) -> Text:
    return Text(f"if {_bound(x, _SUM)} >= 0 then 1 else 0", _IF, x)


_max, _min, _abs, _log, _exp, _sqrt, _floor = map(_call, ("max", "min", "abs", "log", "exp", "sqrt", "floor"))


def _root(base: Operand, exponent: Operand) -> Operand:
    """A base that strays below zero counts as zero, unless the power is whole."""
    if isinstance(exponent, Text):
        whole = _step(_floor(exponent) - exponent)
        return (_max(base, 0.0) + _where(whole, _min(base, 0.0), 0.0)) ** exponent
    if float(exponent).is_integer():
        return base**exponent
    return _sqrt(_max(base, 0.0)) if exponent == 0.5 else _max(base, 0.0) ** exponent


def _past(x: Operand, start: float, end: float) -> Operand:
    return _min(_max(x - start, 0.0), end - start)


def _interpolate(x: Operand, *points: float) -> Operand:
    pieces = zip(points[::2], points[1::2], points[2::2], points[3::2])
    return sum(((y1 - y0) / (x1 - x0) * _past(x, x0, x1) for x0, y0, x1, y1 in pieces), points[1])


def _spline(x: Operand, order: float, *points: float) -> Operand:
    knots, powers = cubics(*points)
    total: Operand = 0.0 if order else powers[0, 0]
    for start, end, (constant, *others) in zip(knots, knots[1:], polynomial.polyder(powers, int(order)).T):
        rise = sum((each * _past(x, start, end) ** float(k) for k, each in enumerate(others, 1)), 0.0)
        total += (_step(x - start) - _step(x - end)) * (constant + rise) if order else rise
    return total


def operations(variable_for: Callable[[Operand], Operand]) -> Operations:
    """The functions of laws. `variable_for` declares a further variable, where a value is used over and over."""

    def film(damkohler: Operand, order: Operand) -> Operand:
        """The iterations of `solve_film`, with a variable for each."""
        share = variable_for(-_log(1.0 + damkohler) / order)
        for _ in range(6):
            taken, left = damkohler * _exp(order * share), _exp(share)
            share = variable_for(share - _log(taken + left) * (taken + left) / (order * taken + left))
        return _exp(order * share)

    on_text: dict[str, Callable[..., Operand]] = {
        **{name: _call(name) for name in (*ELEMENTARY, "sign")},
        **{name.rpartition(".")[2]: _call(name) for name in UNREAD_BY_PYMOCA},
        "asinh": lambda x: _call("sign")(x) * _log(_abs(x) + _sqrt(x**2.0 + 1.0)),
        "acosh": lambda x: _log(x + _sqrt(x**2.0 - 1.0)),
        "atanh": lambda x: 0.5 * _log((1.0 + x) / (1.0 - x)),
        "Abs": _abs,
        "floor": _floor,
        "maximum": _max,
        "minimum": _min,
        "where": _where,
        "step": _step,
        "root": _root,
        "ssqrt": lambda x, width: x * (x**2.0 + width**2.0) ** -0.25,
        "spow": lambda x, width, power: x * (x**2.0 + width**2.0) ** ((power - 1) / 2),
        "ssquare": lambda y, width: y * _sqrt(0.5 * (y**2.0 + _sqrt(y**4.0 + 4.0 * width**2.0))),
        "slog": lambda x: _log(_max(x, LEAST_ACTIVITY)),
        "softplus": lambda x: _max(x, 0.0) + _log(1.0 + _exp(-_abs(x))),
        "nonnegative": lambda x: x,
        "interpolate": _interpolate,
        "spline": _spline,
        "film_effectiveness": film,
    }

    def either(name: str) -> Callable[..., Operand]:
        def operation(*arguments: Operand) -> Operand:
            if not any(isinstance(each, Text) for each in arguments):
                with np.errstate(all="ignore"):
                    return float(NUMPY[name](*arguments))
            if name not in on_text:
                raise Unwritable(f"the function '{name}'")
            return on_text[name](*arguments)

        return operation

    return {name: either(name) for name in NUMPY}
