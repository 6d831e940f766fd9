"""The best open-loop start of a delayed linear plant that must catch up with a reference."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy
from numpy.polynomial import Chebyshev, Polynomial, legendre
from scipy.linalg import expm, null_space, qr, solve_triangular

from bondgraph import ModelError, Parameter, SolverError, StateSpace
from bondgraph._errors import spelt_right
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr, normalise, step, t, where
from bondgraph._symbolic.parser import parse_expression
from bondgraph._units import number
from bondgraph.controllers._keywords import count_of
from bondgraph.controllers._pump_data import PumpData
from bondgraph.library._dosing import DosingLine

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_NODES = 24  # of the quadrature, in each piece
_PIECES = 8  # of a polynomial
_HIGHEST_DEGREE = 20
_SLACK = 1e-9
_TIME = Parameter("s", "a time", above=0)


@dataclass(frozen=True, repr=False)
class Precompensation:
    """`command` is an expression in `bondgraph.t`, for the `inputs` of a run; calling gives its values.

    `cost` is the integral of the squared error while it catches up. Close a loop no earlier than `closing_time`.
    """

    command: Expr
    cost: float
    closing_time: float

    def __call__(self, time: ArrayLike) -> Any:
        return _sampled(self.command, time)[()]

    def __repr__(self) -> str:
        return f"<Precompensation: caught up at {self.closing_time:g} s, at a cost of {self.cost:.4g}>"


class _Flat(NamedTuple):
    """input(t - delay) = zero + the sum of weights[k] * the k-th derivative of the output."""

    weights: Array
    zero: float = 0.0
    delay: float = 0.0
    low: float = -math.inf
    high: float = math.inf


class _Basis(NamedTuple):
    """Matrices that take the unknowns to a derivative of the output, and to the inputs that are bounded, less zero."""

    output: Callable[[Array, int], Array]
    inputs: Array
    pieces: int
    matched: int  # how many derivatives must meet the reference at the end
    at_rest: int  # how many must be made zero at the start
    command: Callable[[Array], Expr]


@spelt_right
def precompensate(
    plant: DosingLine | StateSpace,
    reference: Any,
    *,
    duration: Value,
    degree: int | None = None,
    period: Value = None,
    overshoot: Value = None,
    points: int = 61,
    delay: Value = None,
    low: Value = None,
    high: Value = None,
) -> Precompensation:
    """The command that takes a plant from rest onto a `reference`, an expression in t, within `duration` + `delay`.

    The plant is a `DosingLine`, whose output is the mass delivered, or a linear model of one input and one flat
    output: one without zeros. The command minimises the integral of the squared error, between `low` and `high`, with
    the output at most `overshoot` above the reference on a grid of `points`. From `duration` on it follows the
    reference exactly. With `degree` the output is a polynomial until then; with `period` the command is held.

    A `SolverError` tells that no such command exists.
    """
    flat = _flat(plant)
    flat = flat._replace(
        delay=flat.delay if delay is None else number(delay, "s", "The delay"),
        low=flat.low if low is None else number(low, None, "The least command"),
        high=flat.high if high is None else number(high, None, "The greatest command"),
    )
    if flat.delay < 0 or flat.low >= flat.high:
        raise ModelError("precompensate needs a delay of 0 or more, and low < high.")
    span = _TIME.checked(duration, "The duration")
    grid = np.linspace(0, span, max(count_of(points, "The count of points"), 2))
    if (degree is None) == (period is None):
        raise ModelError("precompensate takes either a degree, for a smooth command, or a period, for a held one.")
    basis = _polynomials(flat, span, grid, degree) if period is None else _held(flat, span, period)
    targets = _derivatives(reference, flat)
    following = flat.zero + sum(float(weight) * each for weight, each in zip(flat.weights, targets))
    if not flat.low <= (final := float(_sampled(following, span))) <= flat.high:
        raise ModelError(
            f"Following the reference takes a command of {final:.4g}, beyond the range {flat.low:g} to {flat.high:g}."
        )

    nodes, weights = legendre.leggauss(_NODES)
    times = (np.arange(basis.pieces)[:, None] + (nodes + 1) / 2).ravel() * span / basis.pieces
    roots = np.sqrt(np.tile(weights, basis.pieces) * span / basis.pieces / 2)
    A, b = roots[:, None] * basis.output(times, 0), roots * _sampled(targets[0], times)
    ends = [(0.0, k, 0.0) for k in range(basis.at_rest)]
    ends += [(span, k, float(_sampled(targets[k], span))) for k in range(basis.matched)]
    equal = np.vstack([basis.output(np.array([at]), k) for at, k, _ in ends]), np.array([each for *_, each in ends])
    rows, count = [basis.inputs, -basis.inputs], len(basis.inputs)
    bounds = [np.full(count, flat.high - flat.zero), np.full(count, flat.zero - flat.low)]
    if overshoot is not None:
        rows.append(basis.output(grid, 0))
        bounds.append(_sampled(targets[0], grid) + number(overshoot, None, "The overshoot", difference=True))
    solution = _least_squares(A, b, equal, (np.vstack(rows), np.concatenate(bounds)))
    if solution is None:
        raise SolverError(
            f"No command within its limits catches up with the reference in {span:g} s. Allow a longer duration, more "
            f"overshoot, or {'a higher degree' if period is None else 'a shorter period'}."
        )
    command = where(step(t - span), following, flat.zero + basis.command(solution))
    return Precompensation(command, float(np.sum((A @ solution - b) ** 2)), span + flat.delay)


def _flat(plant: object) -> _Flat:
    if isinstance(plant, DosingLine):
        pump = PumpData.of(plant, "precompensate")
        weights = np.trim_zeros(np.array([0.0, 1.0, pump.time_constant]), "b") / pump.gain
        return _Flat(weights, pump.zero, pump.delay, pump.low, pump.high)
    if not isinstance(plant, StateSpace) or plant.period or plant.D.shape != (1, 1):
        raise ModelError("precompensate takes a DosingLine, or a continuous StateSpace of one input and one output.")
    least = plant.minimal()
    if not len(least.A) or least.D.any() or len(least.zeros()):
        raise ModelError(f"'{plant.outputs[0]}' is no flat output: it must follow the input through lags alone.")
    gain = (least.C @ np.linalg.matrix_power(least.A, len(least.A) - 1) @ least.B).item()
    return _Flat(np.poly(least.A)[::-1].real / gain)


def _derivatives(reference: Any, flat: _Flat) -> list[Expr]:
    """Those of the reference, on the clock of the command."""
    expression = parse_expression(sympy.Float(reference) if isinstance(reference, int | float) else reference)
    if expression.free_symbols - {t}:
        raise ModelError(f'The reference may depend on t alone, as "3e-4*t" does, but it is {expression}.')
    found = [expression.xreplace({t: t + flat.delay})]
    while len(found) < len(flat.weights):
        found.append(normalise(found[-1].diff(t)))
    return found


def _sampled(expression: Expr, times: ArrayLike) -> Array:
    values = np.asarray(times, float)
    with np.errstate(all="ignore"):
        result = np.array(evaluator(expression, [t])([values], NUMPY) + np.zeros_like(values))
    if not np.isfinite(result).all():
        raise ModelError("The reference and its derivatives must be finite.")
    return result


def _polynomials(flat: _Flat, span: float, grid: Array, degree: Any) -> _Basis:
    order = len(flat.weights) - 1
    if not 2 * order <= count_of(degree, "The degree") <= _HIGHEST_DEGREE:
        raise ModelError(f"For this plant the degree must lie between {2 * order} and {_HIGHEST_DEGREE}, not {degree}.")
    members = [Chebyshev.basis(k, [0, span]) for k in range(degree + 1)]

    def output(times: Array, derivative: int) -> Array:
        return np.column_stack([each.deriv(derivative)(times) for each in members])

    def command(solution: Array) -> Expr:
        path = Chebyshev(solution, [0, span])
        series = sum((weight * path.deriv(k) for k, weight in enumerate(flat.weights)), 0 * path)
        powers = series.convert(domain=[0, span], kind=Polynomial).coef
        return sympy.Add(*(float(each) * (2 * t / span - 1) ** k for k, each in enumerate(powers)))

    inputs = np.sum([weight * output(grid, k) for k, weight in enumerate(flat.weights)], axis=0)
    return _Basis(output, inputs, _PIECES, order + 1, order, command)


def _held(flat: _Flat, span: float, period: Value) -> _Basis:
    length, order = _TIME.checked(period, "The period"), len(flat.weights) - 1
    count = round(span / length)
    if not math.isclose(count * length, span) or count < order:
        raise ModelError(f"For this plant the duration must be a whole number of periods, {order} or more.")
    # The states are the output and its derivatives, and then a unit input.
    system = np.eye(order + 1, k=1)
    system[order - 1] = np.append(-flat.weights[:-1], 1) / flat.weights[-1]

    def output(times: Array, derivative: int) -> Array:
        ages = np.maximum(times[:, None] - length * np.arange(count + 1), 0)
        distinct, places = np.unique(ages.round(12), return_inverse=True)
        steps = expm(distinct[:, None, None] * system)[:, derivative, -1]
        return np.array(-np.diff(steps[places].reshape(ages.shape)))

    def command(solution: Array) -> Expr:
        return sympy.Add(*(float(jump) * step(t - k * length) for k, jump in enumerate(np.diff(solution, prepend=0))))

    return _Basis(output, np.eye(count), count, order, 0, command)


def _least_squares(A: Array, b: Array, equal: tuple[Array, Array], bounded: tuple[Array, Array]) -> Array | None:
    """The least |A x - b| with C x = d and G x <= h, or None if there is no such x (Lawson and Hanson, 1974).

    It takes no tolerance in the units of the problem, in which a cost may be 1e-6.
    """
    from scipy.optimize import nnls

    (C, d), (G, h) = equal, (each[np.isfinite(bounded[1])] for each in bounded)
    lengths = np.linalg.norm(C, axis=1)
    particular, free = np.linalg.lstsq(C / lengths[:, None], d / lengths)[0], null_space(C / lengths[:, None])
    Q, R = qr(A @ free, mode="economic")
    spread = solve_triangular(R, free.T, trans="T").T if R.size else free
    best = particular + spread @ (Q.T @ (b - A @ particular))
    # What is left is the shortest y with G spread y <= room.
    room = h - G @ best + _SLACK * (np.abs(h) + np.abs(G) @ np.abs(best))
    if (room >= 0).all():
        return np.array(best)
    size = np.linalg.norm(A @ best - b) + np.linalg.norm(b)
    rows = np.column_stack((G @ spread * size, room))
    rows = rows[rows.any(axis=1)]
    dual = -(rows / np.linalg.norm(rows, axis=1)[:, None]).T
    last = np.eye(len(dual))[-1]
    residual = dual @ nnls(dual, last, maxiter=100 * len(rows))[0] - last
    if np.linalg.norm(residual) < 1e-6:
        return None
    return np.array(best - size * spread @ residual[:-1] / residual[-1])
