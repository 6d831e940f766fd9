"""Least-squares polynomials and splines of a charge against the pH, as sympy expressions."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import chebyshev

from bondgraph import DataError, ModelError
from bondgraph._errors import nearest
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.functions import Expr, maximum, minimum, spline
from bondgraph._units import number

_KINDS = ("monotone", "spline", "polynomial")
_USUAL_DEGREE, _HIGHEST_DEGREE = 9, 20
_LONGEST_PIECE, _STIFFNESSES = 0.5, np.geomspace(1e-3, 10, 17)


def fitted(argument: Expr, pH: Array, charge: Array, kind: str, degree: Any, knots: Any) -> Expr:
    """The points are in order of pH. The result is level beyond their range."""
    if kind not in _KINDS:
        raise ModelError(f"There is no fit of the kind {kind!r}. {nearest(kind, _KINDS)}")
    if (knots if kind == "polynomial" else degree) is not None:
        raise ModelError("A polynomial takes a degree, and a spline takes knots.")
    if len(np.unique(pH)) < 2:
        raise DataError("A fit needs points at two values of the pH or more, within its range.")
    if kind != "polynomial":
        return _spline(argument, pH, charge, knots, monotone=kind == "monotone")
    degree = _USUAL_DEGREE if degree is None else _count(degree, "degree", 1, _HIGHEST_DEGREE)
    return _polynomial(argument, pH, charge, degree)


def through(argument: Expr, pH: Array, curve: Any) -> Expr:
    """The cubics that have the values and slopes of one of scipy's curves at these knots."""
    return spline(argument, 0, *map(sympy.Float, np.column_stack((pH, curve(pH), curve(pH, 1))).ravel()))


def _polynomial(argument: Expr, pH: Array, charge: Array, degree: int) -> Expr:
    """It is fitted in Chebyshev's basis, with the argument clamped to the range and scaled to run from -1 to 1."""
    middle, half = (pH[-1] + pH[0]) / 2, (pH[-1] - pH[0]) / 2
    basis = chebyshev.chebvander((pH - middle) / half, degree)
    _check_rank(basis, "lower the degree")
    powers = chebyshev.cheb2poly(np.linalg.lstsq(basis, charge)[0])
    scaled = (minimum(maximum(argument, sympy.Float(pH[0])), sympy.Float(pH[-1])) - middle) / half
    return sympy.Add(*(float(each) * scaled**power for power, each in enumerate(powers)))


def _spline(argument: Expr, pH: Array, charge: Array, knots: Any, *, monotone: bool) -> Expr:
    """A B-spline whose coefficients never rise never does so itself."""
    from scipy.interpolate import BSpline
    from scipy.optimize import lsq_linear

    breaks = _breaks(pH, knots)
    padded = np.pad(breaks, 3, mode="edge")
    basis = BSpline.design_matrix(pH, padded, 3).toarray()
    unit = np.eye(basis.shape[1])
    if knots is None:
        bends = BSpline(padded, unit, 3)(breaks, 2)
        basis = np.vstack((basis, _stiffness(basis, charge, bends) * bends))
        charge = np.pad(charge, (0, len(bends)))
    _check_rank(basis, "take fewer knots")
    summing = np.tri(len(unit))
    greatest_steps = np.append(np.inf, np.full(len(unit) - 1, 0.0 if monotone else np.inf))
    steps = lsq_linear(basis @ summing, charge, (-np.inf, greatest_steps), method="bvls").x
    return through(argument, breaks, BSpline(padded, summing @ steps, 3))


def _stiffness(basis: Array, charge: Array, bends: Array) -> float:
    """The weight of the curvature, by generalised cross-validation (Craven and Wahba, 1979).

    A titration has no points where the pH leaps, and without it the spline would be free there.
    """

    def score(weight: float) -> float:
        fitting = np.linalg.qr(np.vstack((basis, weight * bends)))[0][: len(charge)]
        misses = charge - fitting @ (fitting.T @ charge)
        return float(misses @ misses / max(len(charge) - np.sum(fitting**2), 1e-6) ** 2)

    return float(min(_STIFFNESSES, key=score))


def _breaks(pH: Array, knots: Any) -> Array:
    """The knots, with both ends."""
    if knots is None:
        return np.linspace(pH[0], pH[-1], math.ceil((pH[-1] - pH[0]) / _LONGEST_PIECE) + 1)
    if isinstance(knots, str) or not isinstance(knots, Iterable):
        count = _count(knots, "count of knots", 0, len(pH))
        return np.unique(np.quantile(pH, np.linspace(0, 1, count + 2)))
    inner = [number(each, "", "A knot") for each in knots]
    if not all(pH[0] < each < pH[-1] for each in inner):
        raise ModelError(f"The knots must lie between the ends of the points, pH {pH[0]:.4g} and {pH[-1]:.4g}.")
    return np.unique([pH[0], *inner, pH[-1]])


def _count(value: Any, what: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise ModelError(f"The {what} must be a whole number from {least} to {most}, not {value!r:.60}.")
    return int(value)


def _check_rank(basis: Array, remedy: str) -> None:
    points, coefficients = basis.shape
    if np.linalg.matrix_rank(basis) < coefficients:
        raise DataError(
            f"{points} points do not fix the {coefficients} coefficients of this fit. Add some, or {remedy}."
        )
