"""The weighted sums of states that never change, such as the atoms of a closed reactor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import qr
from scipy.sparse import csc_array, diags_array

from bondgraph._errors import SolverError
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.newton import Sensitivity, factorise, solve_implicit
from bondgraph._numeric.program import Program

_RANK = 1e-11
_TINY = 1e-100  # anything smaller is zero, so that scaling by it cannot overflow
_SPREADS = (0.01, 0.01, 0.3, 1.5)  # of the points tried: near, and far enough to pass the corners of a law


class Sums(NamedTuple):
    """`weights @ x` is constant. Row k holds the state `dependent[k]` with the weight 1, and no other row holds it."""

    weights: Array
    dependent: list[int]

    @property
    def independent(self) -> list[int]:
        return sorted(set(range(self.weights.shape[1])) - set(self.dependent))

    def directions(self) -> Array:
        """The ways in which the states can move: a column for each that is independent."""
        basis = np.eye(self.weights.shape[1])[:, self.independent]
        basis[self.dependent] = -self.weights[:, self.independent]
        return basis

    def seen_in(self, slopes: Array, sizes: Array) -> Sums:
        """Those of the sums that other coordinates can express, which have these slopes by the states."""
        if not self.dependent:
            return Sums(np.zeros((0, len(slopes))), [])
        directions = self.directions()
        moves = slopes @ directions
        moves[np.abs(moves) < 100 * _RANK * (np.abs(slopes) @ np.abs(directions))] = 0.0
        return left_null(moves, np.abs(slopes) @ sizes)


class Conservation:
    """A sum is conserved if its rate and the slopes of its rate vanish at several points, chosen at random.

    One point would not do: a fold, or x' = -x**3 at 0, has a zero eigenvalue and conserves nothing.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._all_slopes = program.jacobian(column([program.ode, program.alg]), ca.vertcat(program.x, program.z))
        self._slopes = Sensitivity(program, program.ode, program.x)

    def sums(self, point: Point, sizes: Array, varied: Sequence[int] = (), pushes: Array | None = None) -> Sums:
        """Those that hold whatever the entries `varied` of p are, and that the columns of `pushes` do not move."""
        count, random = len(point.x), np.random.default_rng(0)
        none = Sums(np.zeros((0, count)), [])
        columns = [] if pushes is None else [pushes]
        for spread in _SPREADS if count else ():
            trial = self._near(point, sizes, list(varied), spread, random)
            try:
                solve_implicit(self._program, trial)
                if is_regular(self._all_slopes.matrix(trial)):
                    return none
                found = np.column_stack((self._slopes.matrix(trial), self._program.rates(trial)))
            except SolverError:
                continue
            if np.isfinite(found).all():
                columns.append(found)
        return left_null(np.hstack(columns), sizes) if len(columns) > (pushes is not None) else none

    def _near(self, point: Point, sizes: Array, varied: list[int], spread: float, random: np.random.Generator) -> Point:
        trial = Point(point.t, point.x.copy(), point.z.copy(), point.p[: len(self._program.defaults)].copy())
        trial.x *= np.exp(spread * random.uniform(-1, 1, len(sizes)))
        trial.x += spread * sizes * random.uniform(0.1, 1, len(sizes))
        held = trial.p[varied]
        trial.p[varied] = np.where(held == 0, 1e-3, held) * random.uniform(0.8, 0.99, len(varied))
        return trial


def is_regular(matrix: csc_array, condition: float = 1e9) -> bool:
    """Whether a sparse square matrix is far from singular, whatever the units of its rows and columns."""
    for axis in (1, 0):
        largest = abs(matrix).max(axis=axis).toarray().ravel()
        if not (np.isfinite(largest).all() and (largest > _TINY).all()):
            return False
        matrix = csc_array(diags_array(1 / largest) @ matrix if axis else matrix @ diags_array(1 / largest))
    solve = factorise(matrix)
    return solve is not None and bool(
        np.abs(solve(np.random.default_rng(0).normal(size=matrix.shape[0]))).max() < condition
    )


def left_null(matrix: Array, sizes: Array) -> Sums:
    """The sums that no column of the matrix changes. `sizes` are the usual sizes of what its rows stand for."""
    matrix = np.where(np.abs(matrix) < _TINY, 0.0, matrix)
    rows, matrix = 1 / np.maximum(sizes, _TINY), matrix[:, matrix.any(axis=0)]
    for _ in range(3):
        matrix = matrix / np.abs(rows[:, None] * matrix).max(axis=0, initial=0.0)
        largest = np.abs(matrix).max(axis=1, initial=0.0)
        rows = 1 / np.where(largest > 0, largest, 1.0)
    padded = np.column_stack((rows[:, None] * matrix, np.zeros((len(rows), max(0, len(rows) - matrix.shape[1])))))
    left, values, _ = np.linalg.svd(padded, full_matrices=False)
    null = left[:, values <= _RANK * values[0]].T
    if not len(null):
        return Sums(null, [])
    # Where it makes little difference, the later states give way: products rather than reactants.
    order = qr(null * np.linspace(1, 1.5, len(rows)), pivoting=True)[2]
    dependent = sorted(order[: len(null)].tolist())
    weights = np.linalg.solve(null[:, dependent], null)
    weights[np.abs(weights) < 100 * _RANK] = 0.0
    return Sums(weights * rows / rows[dependent, None], dependent)
