"""A sufficient test that boundary inputs make a linear partial differential equation well posed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import qr

from bondgraph._errors import ModelError, spelt_right
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number

_ROUNDING = 1e-11
_SAMPLES, _DEGREE = 201, 16  # where S is a function: the places at which it is judged, and the fit for its slopes


@dataclass(frozen=True, repr=False)
class WellPosedness:
    """`objections` lists the conditions that fail. Any of them means "not certified", and never "ill posed".

    The boundary ports are f = Q (e_end - e_start)/sqrt(2) and e = (e_end + e_start)/sqrt(2), and the inputs are
    W (f, e). `supply` is W [[0, I], [I, 0]] W', which must be positive semidefinite.
    """

    objections: list[str]
    Q: Array
    W: Array
    supply: Array

    @property
    def certified(self) -> bool:
        return not self.objections

    def __repr__(self) -> str:
        return (
            "Certified: well posed and contractive."
            if self.certified
            else f"Not certified: {'; '.join(self.objections)}."
        )


@spelt_right
def check_well_posed(
    *, P: Sequence[Any] = (), G: Sequence[Any] = (), S: Any = None, start: Any, end: Any, length: Value = 1.0
) -> WellPosedness:
    """Test dz/dt = (J - G S G*) e, with J = P[0] + P[1] d/dx + ... skew, G likewise a sum, and e the effort of z.

    The inputs are `start` @ (e, de/dx, ...) at x = 0 plus `end` @ (e, de/dx, ...) at x = `length`, a row for each.
    `S` is a matrix, a function of x, or matrices at evenly spaced places from one end to the other. The test is that
    of Le Gorrec, Zwart and Maschke (2005), as Zhou (2015) applies it to systems with dissipation.
    """
    if (span := number(length, "m", "The length")) <= 0:
        raise ModelError(f"The length must be above 0 m, not {span:g}.")
    skews, couplings = _operators(P, G, S)
    size, count = couplings[0].shape
    places, losses = _losses(S, count, span)
    Q = _boundary_form(skews, couplings)
    basis = _basis_of_range(Q)
    reduced, projection = basis.T @ Q @ basis, np.linalg.pinv(basis)
    rows = [_matrix(each, name) for each, name in ((start, "start"), (end, "end"))]
    if len(rows[0]) != len(rows[1]) or any(each.shape[1] % size for each in rows):
        raise ModelError(f"'start' and 'end' need a row for each input, and {size} column(s) for each derivative of e.")
    near, far = (
        _in_ports(given, projection @ _traces(couplings, places, losses, k), name)
        for given, k, name in zip(rows, (0, -1), ("start", "end"))
    )
    inverse = np.linalg.inv(reduced)
    W = np.hstack(((far - near) @ inverse, far + near)) / math.sqrt(2)
    supply = _cleaned(
        far @ inverse @ far.T - near @ inverse @ near.T, sum(abs(x) @ abs(inverse) @ abs(x.T) for x in (near, far))
    )

    objections = []
    independent = np.linalg.matrix_rank(_balanced(np.hstack((near, far)))[0], _ROUNDING)
    if not len(W) == independent == len(reduced):
        objections.append(f"it takes {len(reduced)} independent inputs, and {independent} of {len(W)} are given")
    failing = [
        x for x, each in zip(places, losses) if not _is_semidefinite(_cleaned(each + each.T, abs(each) + abs(each.T)))
    ]
    if failing:
        objections.append("S + S' is not positive semidefinite" + f" at x = {failing[0]:.3g} m" * (len(places) > 1))
    if not _is_semidefinite(supply):
        objections.append("with the inputs at zero, power can still enter through the ends")
    return WellPosedness(objections, reduced, W, supply)


def _matrix(given: Any, name: str) -> Array:
    try:
        matrix = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        matrix = np.full((1, 1), np.nan)
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise ModelError(f"'{name}' takes matrices of finite numbers, not {given!r:.60}.")
    return matrix


def _operators(P: Any, G: Any, S: Any) -> tuple[list[Array], list[Array]]:
    """The coefficients of both, filled with zeros up to the highest order."""
    if not all(isinstance(each, Sequence | np.ndarray) for each in (P, G)) or max(len(P), len(G)) < 2:
        raise ModelError("P and G list their matrices by order of derivative, from 0. One must reach order 1.")
    if (S is None) != (len(G) == 0):
        raise ModelError("G and S describe the dissipation together. Give both, or neither.")
    skews, couplings = [_matrix(each, "P") for each in P], [_matrix(each, "G") for each in G]
    size, count = couplings[0].shape if couplings else (len(skews[0]), 0)
    if any(each.shape != (size, size) for each in skews) or any(each.shape != (size, count) for each in couplings):
        raise ModelError(f"Every matrix of P must be {size} by {size}, and those of G alike with {size} rows.")
    for order, each in enumerate(skews):
        if not np.allclose(each, -((-1) ** order) * each.T, _ROUNDING, 0):
            raise ModelError(f"P[{order}] must be {'symmetric' if order % 2 else 'skew'}, or J is not skew.")
    orders = max(len(P), len(G))
    skews += [np.zeros((size, size))] * (orders - len(skews))
    return skews, couplings + [np.zeros((size, count))] * (orders - len(couplings))


def _losses(S: Any, count: int, span: float) -> tuple[Array, Array]:
    if S is None:
        return np.zeros(1), np.zeros((1, 0, 0))
    if callable(S):
        S = [_matrix(S(x), "S") for x in np.linspace(0, span, _SAMPLES)]
    listed = isinstance(S, Sequence | np.ndarray) and len(S) and np.ndim(S[0]) == 2
    losses = [_matrix(each, "S") for each in (S if listed else [S])]
    if any(each.shape != (count, count) for each in losses):
        raise ModelError(f"S must be {count} by {count}, as G has {count} column(s).")
    return np.linspace(0, span, len(losses)), np.array(losses)


def _boundary_form(skews: list[Array], couplings: list[Array]) -> Array:
    count, order = couplings[0].shape[1], len(skews) - 1
    extended = [
        np.block([[p, g], [-((-1) ** i) * g.T, np.zeros((count, count))]])
        for i, (p, g) in enumerate(zip(skews, couplings))
    ]
    extended += [0 * extended[0]] * order
    Q = np.block([[(-1) ** j * extended[j + k + 1] for k in range(order)] for j in range(order)])
    if not Q.any():
        raise ModelError("P and G hold no derivative, so the equation has no boundary conditions.")
    return Q


def _basis_of_range(Q: Array) -> Array:
    """The basis that holds a unit matrix, so that the ports are traces themselves wherever they can be."""
    scaled = _balanced(Q)[0]
    chosen = sorted(qr(scaled, pivoting=True)[2][: np.linalg.matrix_rank(scaled, _ROUNDING)])
    basis: Array = np.linalg.solve(Q[np.ix_(chosen, chosen)], Q[chosen]).T
    basis[chosen] = np.eye(len(chosen))
    return basis


def _traces(couplings: list[Array], places: Array, losses: Array, end: int) -> Array:
    """From e and its derivatives at one end to (e, -S G* e) and its derivatives."""
    (size, count), order = couplings[0].shape, len(couplings) - 1
    slopes = [losses[end], *(_derivative(places, losses, k, places[end]) for k in range(1, order))]
    traces = np.zeros((order, size + count, 2 * order, size))
    for k in range(order):
        traces[k, :size, k] = np.eye(size)
        for j in range(k + 1):
            for i, coupling in enumerate(couplings):
                traces[k, size:, i + j] -= math.comb(k, j) * (-1) ** i * slopes[k - j] @ coupling.T
    return traces.reshape(order * (size + count), -1)


def _derivative(places: Array, losses: Array, order: int, at: float) -> Array:
    if len(places) == 1 or not losses.size:
        return np.zeros(losses.shape[1:])
    degree = min(_DEGREE, len(places) - 1)
    return np.apply_along_axis(lambda y: Chebyshev.fit(places, y - y[0], degree).deriv(order)(at), 0, losses)


def _in_ports(inputs: Array, ports: Array, name: str) -> Array:
    """The same inputs as sums of the port variables at that end."""
    width = max(inputs.shape[1], ports.shape[1])
    inputs, ports = (np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in (inputs, ports))
    scaled, rows, columns = _balanced(ports)
    wanted = inputs * columns
    weights: Any = np.linalg.lstsq(scaled.T, wanted.T, rcond=_ROUNDING)[0].T
    largest = np.abs(wanted).max(axis=1, keepdims=True)
    if (np.abs(weights @ scaled - wanted) > 1e-7 * largest).any():
        raise ModelError(f"An input at the {name} uses a value or a slope through which no power crosses that end.")
    return _cleaned(weights, largest) * rows


def _balanced(matrix: Array) -> tuple[Array, Array, Array]:
    """The matrix with its rows and columns scaled to like sizes, and the factors of each."""
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(20):
        sizes = np.abs(rows[:, None] * matrix * columns)
        rows, columns = (
            factors / np.sqrt(np.where(largest > 0, largest, 1.0))
            for factors, largest in ((rows, sizes.max(axis=1)), (columns, sizes.max(axis=0)))
        )
    return rows[:, None] * matrix * columns, rows, columns


def _cleaned(matrix: Array, terms: Any) -> Array:
    """Without the entries that are only the rounding of terms of those sizes."""
    return np.where(np.abs(matrix) > _ROUNDING * terms, matrix, 0.0)


def _is_semidefinite(matrix: Array) -> bool:
    """Whatever the units of its rows."""
    positive = matrix.diagonal() > 0
    if matrix[~positive].any():
        return False
    roots = np.sqrt(matrix.diagonal()[positive])
    return bool((np.linalg.eigvalsh(matrix[np.ix_(positive, positive)] / np.outer(roots, roots)) > -1e-9).all())
