"""Linear systems with exact delays, and the margins of a loop."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bondgraph import ModelError, StateSpace
from bondgraph._errors import spelt_right
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.controllers._quasipolynomial import QuasiPolynomial

Ratio = tuple[QuasiPolynomial, QuasiPolynomial]

_PER_DECADE, _PER_TURN, _MOST_TURNS = 200, 32, 20_000


class Margins(NamedTuple):
    """How far a loop is from the edge of stability. A margin that nothing limits is inf, and its frequency None.

    `gain` is the factor nearest to 1 that takes it there, at `gain_frequency` in rad/s. `phase` is the least lag that
    does, in degrees, at `phase_frequency`. `delay` is the least added delay, in s.
    """

    gain: float
    phase: float
    delay: float
    gain_frequency: float | None
    phase_frequency: float | None
    stable: bool

    @property
    def gain_db(self) -> float:
        return 20 * math.log10(self.gain)


class Linear:
    """What has a transfer function. `*` joins two in series, and `+` and `-` in parallel. Nothing is cancelled."""

    __array_ufunc__ = None  # so that a numpy number on the left defers to the methods below

    def _ratio(self) -> Ratio:
        raise NotImplementedError

    def __mul__(self, other: Any) -> TransferFunction:
        (a, b), (c, d) = self._ratio(), ratio_of(other)
        return TransferFunction(a * c, b * d)

    def __add__(self, other: Any) -> TransferFunction:
        (a, b), (c, d) = self._ratio(), ratio_of(other)
        return TransferFunction(a * d + c * b, b * d)

    def __neg__(self) -> TransferFunction:
        return self * -1

    def __sub__(self, other: Any) -> TransferFunction:
        return self + -TransferFunction(other)

    def __rsub__(self, other: Any) -> TransferFunction:
        return TransferFunction(other) - self

    __rmul__, __radd__ = __mul__, __add__

    def feedback(self, other: Any = 1) -> TransferFunction:
        """self/(1 + self*other): this one with `other` in its negative feedback."""
        (a, b), (c, d) = self._ratio(), ratio_of(other)
        return TransferFunction(a * d, b * d + a * c)

    def frequency_response(self, frequencies: Any) -> np.ndarray:
        """The complex gains at angular frequencies in rad/s."""
        s = 1j * _numbers(frequencies, "The frequencies")
        numerator, denominator = (each(s) for each in self._ratio())
        if not denominator.all():
            raise ModelError(f"There is a pole at {s[denominator == 0][0].imag:g} rad/s, so the gain is not finite.")
        return np.asarray(numerator / denominator)

    def rightmost_root(self) -> complex:
        """With this as the loop gain, the pole of the closed loop that has the greatest real part, in 1/s.

        The loop is stable if that part is negative. If poles only approach it as their frequency grows, as under
        derivative action, the imaginary part is inf.
        """
        return self.feedback()._ratio()[1].rightmost_root()

    def margins(self) -> Margins:
        """With this as the loop gain, the margins of the closed loop."""
        numerator, denominator = self._ratio()

        def response(rate: Any) -> Any:
            return numerator(1j * rate) / denominator(1j * rate)

        with np.errstate(all="ignore"):
            rates = _frequencies(numerator, denominator, response)
            unit = _zeros(lambda rate: np.abs(response(rate)) - 1, rates)
            real = np.append(_zeros(lambda rate: np.sin(np.angle(response(rate))), rates), 0.0)
            values = response(real)
        negative = np.isfinite(values) & (values.real < 0) & (np.abs(values.imag) < 1e-6 * np.abs(values))
        factors = list(zip((-1 / values.real[negative]).tolist(), real[negative].tolist()))
        last = _last_gain(numerator, denominator)
        if 0 < abs(last) < math.inf and (last < 0 or numerator.longest > 0):
            factors.append((1 / abs(last), math.inf))
        gain, gain_rate = min(factors, key=lambda each: abs(math.log(each[0])), default=(math.inf, None))
        lags = np.angle(-response(unit))
        phases = list(zip(np.degrees(lags).tolist(), unit.tolist()))
        phase, phase_rate = min(phases, key=lambda each: abs(each[0]), default=(math.inf, None))
        stable = self.rightmost_root().real < 0
        delay = float((lags % (2 * math.pi) / unit).min(initial=math.inf)) if stable and abs(last) < 1 else 0.0
        return Margins(gain, phase, delay, gain_rate, phase_rate, stable)


class TransferFunction(Linear):
    """numerator(s)/denominator(s)*exp(-delay*s), with the coefficients from the highest power down.

    In place of both, it takes a continuous linear model with one input and one output: a `StateSpace`, or one of
    scipy or python-control. Sums and feedback give ratios with several delays.
    """

    @spelt_right
    def __init__(self, numerator: Any, denominator: Any = 1, *, delay: Value = 0) -> None:
        if (late := number(delay, "s", "The delay")) < 0:
            raise ModelError(f"The delay must be at least 0 s, not {late:g}.")
        (a, b), (c, d) = _side(numerator, "numerator"), _side(denominator, "denominator")
        self._numerator, self._denominator = a * d * QuasiPolynomial([(late, [1.0])]), b * c
        if not self._denominator.terms:
            raise ModelError("The denominator of a transfer function cannot be zero.")

    def _ratio(self) -> Ratio:
        return self._numerator, self._denominator

    def __repr__(self) -> str:
        return f"<TransferFunction [{self._numerator}] / [{self._denominator}]>"


def ratio_of(model: Any) -> Ratio:
    """The numerator and the denominator of a number, or of any linear model with one input and one output."""
    if isinstance(model, Linear):
        return model._ratio()
    if getattr(model, "period", None) or getattr(model, "dt", None):
        raise ModelError("That linear model is sampled. Give the continuous one.")
    if isinstance(model, numbers.Real):
        sides: Any = [model], [1.0]
    elif isinstance(model, StateSpace):
        sides = model.transfer_function()
    elif hasattr(model, "A"):
        sides = foreign_state_space(model).transfer_function()
    elif hasattr(model, "to_tf") or hasattr(model, "den"):
        plain = model if hasattr(model, "den") else model.to_tf()
        sides = np.squeeze(plain.num), np.squeeze(plain.den)
    else:
        raise ModelError(f"{model!r:.60} is no linear model. Give a FOPDT, a TransferFunction or a StateSpace.")
    return _polynomial(sides[0], "numerator"), _polynomial(sides[1], "denominator")


def foreign_state_space(model: Any) -> StateSpace:
    """That of scipy or python-control."""
    A, B, C, D = (np.array(each, float) for each in (model.A, model.B, model.C, model.D))
    names = ([f"{stem}{k + 1}" for k in range(count)] for stem, count in zip("xyu", (len(A), *D.shape)))
    states, outputs, inputs = names
    return StateSpace(A, B, C, D, states, inputs, outputs, period=getattr(model, "dt", None) or None)


def _side(given: Any, what: str) -> Ratio:
    one = QuasiPolynomial([(0.0, [1.0])])
    if isinstance(given, QuasiPolynomial):
        return given, one
    return (_polynomial(given, what), one) if isinstance(given, list | tuple | np.ndarray) else ratio_of(given)


def _polynomial(coefficients: Any, what: str) -> QuasiPolynomial:
    return QuasiPolynomial([(0.0, _numbers(coefficients, f"The coefficients of the {what}"))])


def _numbers(given: Any, what: str) -> Array:
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ModelError(f"{what} must be one list of finite numbers, not {given!r:.60}.")
    return values


def _last_gain(numerator: QuasiPolynomial, denominator: QuasiPolynomial) -> float:
    """The gain at the highest frequencies; with several delays, about the greatest that it keeps coming back to."""
    if numerator.degree != denominator.degree or not numerator.terms:
        return 0.0 if numerator.degree <= denominator.degree else math.inf
    above, below = ([p[0] for _, p in side.terms if len(p) > side.degree] for side in (numerator, denominator))
    return float((above[0] if len(above) == 1 else np.abs(above).sum()) / below[0])


def _frequencies(numerator: QuasiPolynomial, denominator: QuasiPolynomial, response: Callable[[Any], Any]) -> Array:
    """Frequencies close enough to show every crossing that could set a margin."""
    corners = np.concatenate((numerator.corners, denominator.corners, (numerator + denominator).corners))
    longest = max(numerator.longest, denominator.longest)
    rates = np.append(np.abs(corners[corners != 0]), [1 / longest] if longest else [])
    low, high = (1e-4 * rates.min(), 1e4 * rates.max()) if len(rates) else (1e-4, 1e4)
    while low > 1e-100 and 1.5 * abs(response(10 * low)) < abs(response(low)) < 1:
        low /= 100
    while high < 1e30 and 1 < abs(response(high)) < abs(response(high / 10)) / 1.5:
        high *= 100
    peaks = (np.abs(corners.imag)[:, None] + corners.real[:, None] * np.linspace(-4, 4, 16)).ravel()
    grid = np.union1d(np.geomspace(low, high, math.ceil(_PER_DECADE * math.log10(high / low))), peaks[peaks > 0])
    if not longest:
        return grid
    # Past the last frequency with as much gain as the first few turns end on, no crossing is nearer to -1.
    turn, gains = 2 * math.pi / longest, np.abs(response(grid))
    least = min(0.9, 1.01 * gains[(grid > turn) & (grid < 4 * turn)].min())
    reach = min(grid[gains >= least].max(initial=0.0), max(2 * rates.max(), grid[gains >= 1].max(initial=0.0)))
    turns = min(math.ceil(reach / turn) + 4, _MOST_TURNS)
    return np.union1d(grid[grid < turns * turn], np.linspace(0, turns * turn, _PER_TURN * turns + 1)[1:] * 0.9999)


def _zeros(function: Callable[[Any], Any], grid: Array) -> Array:
    values = function(grid)
    changes = np.flatnonzero(((values[:-1] < 0) != (values[1:] < 0)) & np.isfinite(values[:-1] + values[1:]))
    low, high, below = grid[changes], grid[changes + 1], values[changes] < 0
    for _ in range(50):
        middle = (low + high) / 2
        same = (function(middle) < 0) == below
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return low


def without_delay(model: Any, what: str) -> tuple[StateSpace, float]:
    """A linear model with one input and one output as the part that has no delay, and its one delay."""
    if hasattr(model, "A"):
        space = model if isinstance(model, StateSpace) else foreign_state_space(model)
        if space.D.shape != (1, 1):
            raise ModelError(f"{what} must have one input and one output. Choose them with select().")
        return space.minimal(), 0.0
    numerator, denominator = (each.terms for each in ratio_of(model))
    if len(numerator) != 1 or len(denominator) != 1 or numerator[0][0] < denominator[0][0]:
        raise ModelError(f"{what} must be a ratio of polynomials, not zero, times at most one delay.")
    (late, above), (early, below) = numerator[0], denominator[0]
    if (order := len(below) - 1) < len(above) - 1:
        raise ModelError(f"{what} cannot have more zeros than poles.")
    above, below = np.pad(above, (order + 1 - len(above), 0)) / below[0], below / below[0]
    A, names = np.eye(order, k=-1), [f"x{k + 1}" for k in range(order)]
    A[:1] = -below[1:]
    C, D = (above - above[0] * below)[None, 1:], above[None, :1]
    return StateSpace(A, np.eye(order, 1), C, D, names, ["u"], ["y"]), late - early
