"""The non-smooth functions that laws may use, as sympy functions.

sympy's own Max, Heaviside and Piecewise query assumptions whenever they are built, which takes milliseconds, and
their derivatives hold Dirac impulses. These are cheap, and `sympy.lambdify` evaluates them with numpy.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import sympy
from numpy.polynomial import polynomial

Expr = Any  # a sympy expression; sympy ships no types

t = sympy.Symbol("t", real=True)

SMOOTHING = 1e-6
"""Default width, in the SI unit of its argument, over which a signed square root is rounded off."""

ROUNDING = 1e-6
"""How far below zero the argument of a root may stray, through solver error, and still count as zero."""

LEAST_ACTIVITY = 1e-30


class Primitive(sympy.Function):
    """A real function, defined by its numpy form `_imp_` and its partial derivatives."""

    is_real = True
    _imp_: ClassVar[Callable[..., Any]]

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        if not all(argument.is_Number for argument in arguments):
            return None
        value = float(cls._imp_(*map(float, arguments)))
        return sympy.Integer(value) if value in (-1, 0, 1) else sympy.Float(value)

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        return [0] * len(self.args)

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.sympify(self.partials(*self.args)[argindex - 1])

    def _eval_evalf(self, precision: int) -> Expr:
        return self.eval(*(argument.evalf() for argument in self.args))


class step(Primitive):
    """1 for an argument of 0 or more, otherwise 0."""

    _imp_ = staticmethod(lambda x: np.heaviside(x, 1.0))


class floor(Primitive):
    """The largest whole number not above the argument."""

    _imp_ = staticmethod(lambda x: np.floor(x))


class where(Primitive):
    """where(c, a, b) is a if c is 1, and b if it is 0. The branch not taken may be undefined."""

    _imp_ = staticmethod(lambda c, a, b: np.where(np.isnan(c), np.nan, np.where(c != 0, a, b)))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        return 0, arguments[0], 1 - arguments[0]

    def _eval_derivative(self, symbol: Expr) -> Expr:
        condition, first, second = self.args
        return where(condition, first.diff(symbol), second.diff(symbol))

    @classmethod
    def eval(cls, *arguments: Expr) -> Expr:
        condition, first, second = arguments
        if condition.is_Number:
            return second if condition.is_zero else first
        return first if first == second else None


class maximum(Primitive):
    """The larger of two values."""

    _imp_ = staticmethod(lambda a, b: np.maximum(a, b))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        first = step(arguments[0] - arguments[1])
        return first, 1 - first


class minimum(Primitive):
    """The smaller of two values."""

    _imp_ = staticmethod(lambda a, b: np.minimum(a, b))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        second = step(arguments[0] - arguments[1])
        return 1 - second, second


class ssqrt(Primitive):
    """ssqrt(x, d) = x/(x^2 + d^2)^(1/4): sign(x) sqrt(|x|), with a finite slope within about d of zero."""

    _imp_ = staticmethod(lambda x, d: x / np.sqrt(np.hypot(x, d)))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        x, d = arguments
        common = (x**2 + d**2) ** sympy.Rational(-5, 4)
        return (x**2 / 2 + d**2) * common, -x * d / 2 * common


class ssquare(Primitive):
    """The inverse of ssqrt in its first argument: y |y| away from zero."""

    _imp_ = staticmethod(lambda y, d: y * np.sqrt((y * y + np.hypot(y * y, 2 * d)) / 2))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        y, d = arguments
        return _ssquare_slope(y, d), y * d / (sympy.sqrt(y**4 + 4 * d**2) * _ssquare_ratio(y, d))


def _ssquare_ratio(y: Expr, d: Expr) -> Expr:
    return sympy.sqrt((y**2 + sympy.sqrt(y**4 + 4 * d**2)) / 2)


def _ssquare_slope(y: Expr, d: Expr) -> Expr:
    return _ssquare_ratio(y, d) * (1 + y**2 / sympy.sqrt(y**4 + 4 * d**2))


class spow(Primitive):
    """spow(x, d, a) = x (x^2 + d^2)^((a - 1)/2): sign(x) |x|^a, rounded off as ssqrt is. The exponent is a number."""

    _imp_ = staticmethod(lambda x, d, a: x * np.hypot(x, d) ** (a - 1))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        x, d, a = arguments
        common = (x**2 + d**2) ** ((a - 3) / 2)
        return (a * x**2 + d**2) * common, (a - 1) * x * d * common, 0


def signed_power(x: Expr, exponent: Expr, width: Expr = SMOOTHING) -> Expr:
    """sign(x) |x|^exponent, rounded off within `width` of zero if its slope there would be infinite."""
    if exponent == sympy.S.Half:
        return ssqrt(x, width)
    return spow(x, width, exponent) if 0 < exponent < 1 else sympy.sign(x) * sympy.Abs(x) ** exponent


def odd_power(product: Expr) -> tuple[Expr, Expr, Expr] | None:
    """(gain, x, n) if the expression is gain * sign(x) |x|^n, as x*|x|**p, sign(x)*|x|**n or an odd power of x."""
    factors = sympy.Mul.make_args(product)
    for odd in factors:
        x, degree = (odd.args[0], 0) if isinstance(odd, sympy.sign) else (odd, 1)
        for even in factors:
            if (size := absolute_power(even)) and size[0] in (x, -x) and size[1].is_Number:
                return product / (odd * even), x, degree + size[1]
    return next(((product / each, each.base, each.exp) for each in factors if each.is_Pow and each.exp.is_odd), None)


class nonnegative(Primitive):
    """Its argument, and undefined below zero. It keeps the inverse of a root from taking the other branch."""

    _imp_ = staticmethod(lambda x: np.where(x >= -ROUNDING, x, np.nan))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        return (1,)


class slog(Primitive):
    """The logarithm, held at that of 1e-30 below that value, so that a potential stays finite at zero amount."""

    _imp_ = staticmethod(lambda x: np.log(np.maximum(x, LEAST_ACTIVITY)))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        return (1 / maximum(arguments[0], LEAST_ACTIVITY),)


class softplus(Primitive):
    """log(1 + exp(x)): max(x, 0) with its corner rounded off."""

    _imp_ = staticmethod(lambda x: np.logaddexp(x, 0))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        return ((1 + sympy.tanh(arguments[0] / 2)) / 2,)


class interpolate(Primitive):
    """interpolate(x, x0, y0, x1, y1, ...): straight lines between the points, held level beyond the ends."""

    _imp_ = staticmethod(lambda x, *points: np.interp(x, points[::2], points[1::2]))

    def _eval_derivative(self, symbol: Expr) -> Expr:
        x, *points = self.args
        pieces = zip(points[::2], points[1::2], points[2::2], points[3::2])
        slope = sympy.Add(*((y1 - y0) / (x1 - x0) * (step(x - x0) - step(x - x1)) for x0, y0, x1, y1 in pieces))
        return slope * x.diff(symbol)


def cubics(*points: float) -> tuple[Any, Any]:
    """The knots of a `spline`, and a row for each power, from 0 to 3, of the distance past a knot."""
    xs, ys, slopes = np.reshape(np.array(points, float), (-1, 3)).T
    width = np.diff(xs)
    chord, left, right = np.diff(ys) / width, slopes[:-1], slopes[1:]
    return xs, np.array([ys[:-1], left, (3 * chord - 2 * left - right) / width, (left + right - 2 * chord) / width**2])


def _spline(x: Any, order: float, *points: float) -> Any:
    knots, powers = cubics(*points)
    inside = np.clip(x, knots[0], knots[-1])
    piece = np.minimum(np.searchsorted(knots, inside, "right"), len(knots) - 1) - 1
    value = polynomial.polyval(inside - knots[piece], polynomial.polyder(powers, int(order))[:, piece], tensor=False)
    return value * ((knots[0] <= x) & (x < knots[-1])) if order else value


class spline(Primitive):
    """spline(x, k, x0, y0, slope0, x1, ...): derivative k of the cubics through the points, level beyond the ends."""

    _imp_ = staticmethod(_spline)

    def _eval_derivative(self, symbol: Expr) -> Expr:
        x, order, *points = self.args
        return spline(x, order + 1, *points) * x.diff(symbol)


def solve_film(damkohler: Any, order: Any, library: Any) -> Any:
    """Newton's method on the logarithm of eta**(1/order), in which it converges from anywhere."""
    share = -library.log1p(damkohler) / order
    for _ in range(6):
        taken, left = damkohler * library.exp(order * share), library.exp(share)
        share = share - library.log(taken + left) * (taken + left) / (order * taken + left)
    return library.exp(order * share)


class film_effectiveness(Primitive):
    """The share eta of its rate that a step of order n keeps behind a film: Da eta + eta**(1/n) = 1 (Garside, 1971)."""

    _imp_ = staticmethod(lambda damkohler, order: solve_film(damkohler, order, np))

    def partials(self, *arguments: Expr) -> Sequence[Expr]:
        damkohler, order = arguments
        left = self ** (1 / order)
        slope = damkohler + left / (order * self)
        return -self / slope, left * sympy.log(self) / (order**2 * slope)


@lru_cache(maxsize=8192)
def size(expression: Expr) -> int:
    """How many parts an expression has when written out. It is quick even where repeated parts make that vast."""
    return 1 + sum(map(size, expression.args))


def sign(x: Expr) -> Expr:
    """-1, 0 or 1, as two steps so that the simulator locates the change."""
    return step(x) - step(-x)


class _Magnitude(sympy.Function):
    is_real = True

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.sign(self.args[0], evaluate=False)


def derivative(expression: Expr, by: Expr) -> Expr:
    """With all values real. sympy would split the absolute value of a fractional power into complex parts."""
    real = expression.replace(
        lambda part: isinstance(part, sympy.Abs) and not part.args[0].is_real, lambda part: _Magnitude(*part.args)
    )
    slope = real.diff(by)
    return slope if real == expression else slope.replace(_Magnitude, lambda x: sympy.Abs(x, evaluate=False))


def absolute_power(factor: Expr) -> tuple[Expr, Expr] | None:
    """(x, p) if `factor` is |x|**p."""
    base, exponent = factor.as_base_exp()
    return (base.args[0], exponent) if isinstance(base, sympy.Abs) else None


@lru_cache(maxsize=4096)
def normalise(expression: Expr) -> Expr:
    """Rewrite sympy's non-smooth functions in terms of those above. `sign` stays only where it makes no jump."""
    if not expression.args:
        return expression
    if isinstance(expression, sympy.Piecewise):
        result = sympy.nan
        for value, condition in reversed(expression.args):
            result = where(truth(condition), normalise(value), result)
        return result
    if isinstance(expression, sympy.logic.boolalg.Boolean):
        return truth(expression)
    if expression.is_Mul and any(isinstance(factor, sympy.sign) for factor in expression.args):
        return _signed_product(list(expression.args))
    arguments = [normalise(argument) for argument in expression.args]
    if rewrite := _REWRITES.get(expression.func):
        return rewrite(*arguments)
    return (
        expression if all(new is old for new, old in zip(arguments, expression.args)) else expression.func(*arguments)
    )


def truth(condition: Expr) -> Expr:
    """A sympy condition as an expression that is 1 where it holds and 0 elsewhere."""
    if condition in (sympy.true, sympy.false):
        return sympy.Integer(bool(condition))
    if isinstance(condition, sympy.And):
        return sympy.Mul(*map(truth, condition.args))
    if isinstance(condition, sympy.Or):
        return 1 - sympy.Mul(*(1 - truth(part) for part in condition.args))
    if isinstance(condition, sympy.Not):
        return 1 - truth(condition.args[0])
    if isinstance(condition, sympy.core.relational.Relational):
        return compare(condition.rel_op, normalise(condition.lhs), normalise(condition.rhs))
    return truth(sympy.to_nnf(condition)) if isinstance(condition, sympy.ITE) else condition


def compare(operator: str, left: Expr, right: Expr) -> Expr:
    """1 where `left operator right` holds, otherwise 0."""
    at_least, at_most = step(left - right), step(right - left)
    equal = at_least * at_most
    return {">=": at_least, "<=": at_most, ">": 1 - at_most, "<": 1 - at_least, "==": equal, "!=": 1 - equal}[operator]


def _signed_product(factors: list[Expr]) -> Expr:
    signed = next(factor for factor in factors if isinstance(factor, sympy.sign))
    factors.remove(signed)
    x = signed.args[0]
    for factor in factors:
        base, exponent = absolute_power(factor) or factor.as_base_exp()
        if base in (x, -x) and exponent.is_Number and exponent > 0:
            factors.remove(factor)
            rest, inner = normalise(sympy.Mul(*factors)), normalise(x)
            if absolute_power(factor) and exponent < 1:
                return rest * signed_power(inner, exponent)
            if exponent == 2:
                return rest * inner * sympy.Abs(inner)
            return rest * sympy.sign(inner) * normalise(factor)
    return sign(normalise(x)) * normalise(sympy.Mul(*factors))


def _fold(pairwise: Any) -> Callable[..., Expr]:
    def folded(*arguments: Expr) -> Expr:
        result, *others = sorted(arguments, key=lambda argument: bool(argument.is_number))
        for other in others:
            result = pairwise(result, other)
        return result

    return folded


_REWRITES: dict[Any, Callable[..., Expr]] = {
    sympy.Heaviside: lambda x, *at_zero: step(x),
    sympy.sign: sign,
    sympy.floor: floor,
    sympy.ceiling: lambda x: -floor(-x),
    sympy.Mod: lambda x, period: x - period * floor(x / period),
    sympy.Max: _fold(maximum),
    sympy.Min: _fold(minimum),
}
