"""Newton's method with a safeguard, and the implicit unknowns of a program solved by it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from bondgraph._errors import SolverError, listing
from bondgraph._numeric.calls import Array, MatrixCall, Point
from bondgraph._numeric.operations import SX
from bondgraph._numeric.program import Program

_TOLERANCE, _ROUND_OFF = 1e-12, 1e-8
_MOST_DENSE = 8  # unknowns: up to here, setting up a sparse matrix costs more than solving a dense one
_MOST_BRACKETED, _DOUBLINGS = 12, 24
_LARGEST_SHUNT, _LEAST_SHUNT = 1e3, 1e-24


def factorise(matrix: csc_array | Array, *, ordered: bool = False) -> Callable[[Array], Array] | None:
    """A solver for the matrix, or None if it is singular. One that is `ordered` for sparsity is taken as it is."""
    if isinstance(matrix, np.ndarray):
        factors, pivots, singular = lapack.dgetrf(matrix)
        regular = not singular and np.isfinite(matrix).all()
        return (lambda values: lapack.dgetrs(factors, pivots, values)[0]) if regular else None
    if not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(csc_array(matrix), "NATURAL" if ordered else "COLAMD").solve
    except RuntimeError:
        return None


def newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], csc_array | Array],
    guess: Array,
    scale: Array | float,
    iterations: int = 200,
) -> Array | None:
    """A root, or None. `scale` is the size below which an unknown counts as zero.

    A step is shortened until the next one would be smaller (Deuflhard, 1974). That test does not depend on the
    units of the equations.
    """
    point, value = guess, residual(guess)
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            if not np.isfinite(value).all():
                return None
            if not value.any():
                return point
            slopes = jacobian(point)
            if (solve := factorise(slopes)) is None:
                return None
            step = solve(value)
            weight = 1 / (np.maximum(np.abs(point), np.abs(point - step)) + scale)
            size, damping = np.linalg.norm(weight * step), 1.0
            if size <= _TOLERANCE:
                return point - step
            # A residual this small is rounding in the terms that cancel in it, whatever step it asks for.
            rounding = size <= 1e-3 and (np.abs(value) <= 1e-14 * (abs(slopes) @ np.abs(point))).all()
            while True:
                value = residual(point - damping * step)
                if np.linalg.norm(weight * solve(value)) <= (1 - damping / 4) * size:
                    break
                if rounding or (size <= _ROUND_OFF and damping < 1e-3):
                    return point
                if (damping := damping / 2) < 1e-12:
                    return None
            point = point - damping * step
    return point if size <= _ROUND_OFF else None


def _implicit_root(program: Program, point: Point, guess: Array, scale: Array | float) -> Array | None:
    slopes = program.residual_slopes.dense if len(guess) <= _MOST_DENSE else program.residual_slopes.matrix
    return newton(
        lambda z: program.residuals(Point(point.t, point.x, z, point.p)),
        lambda z: slopes(Point(point.t, point.x, z, point.p)),
        guess,
        scale,
    )


def _root_by_brackets(program: Program, point: Point) -> Array | None:
    """Solve loop by loop. Where Newton's method fails on one, bracket an unknown and solve the others along.

    That finds a root behind a flat stretch or a cliff, as the pH of a solution of complexes is.
    """
    at = point.copy()

    def solve(rows: list[int], columns: list[int]) -> bool:
        def moved(values: Array) -> Point:
            at.z[columns] = values
            return at

        guess = at.z[columns]
        root = newton(
            lambda values: program.residuals(moved(values))[rows],
            lambda values: program.residual_slopes.dense(moved(values))[np.ix_(rows, columns)],
            guess,
            1e-6,
        )
        moved(guess if root is None else root)
        return root is not None

    def bracket(rows: list[int], columns: list[int], row: int, column: int) -> bool:
        others = [each for each in rows if each != row], [each for each in columns if each != column]

        def left_over(value: float) -> float:
            at.z[column] = value
            return float(program.residuals(at)[row]) if not others[0] or solve(*others) else math.nan

        at.z[columns] = point.z[columns]
        root = _bracketed_root(left_over, float(point.z[column]))
        return root is not None and math.isfinite(left_over(root)) and solve(rows, columns)

    count, equations, unknowns, row_ends, column_ends, *_ = program.residual_slopes.function.sparsity_out(0).btf()
    for k in range(count):
        rows, columns = equations[row_ends[k] : row_ends[k + 1]], unknowns[column_ends[k] : column_ends[k + 1]]
        if len(rows) != len(columns) or len(rows) > _MOST_BRACKETED:
            return None
        if not (solve(rows, columns) or any(bracket(rows, columns, *pair) for pair in product(rows, columns))):
            return None
    return _implicit_root(program, point, at.z, 1e-6)


def _bracketed_root(function: Callable[[float], float], guess: float) -> float | None:
    """Look to either side by doubling steps until the sign changes, and then bisect."""
    first = function(guess)
    for side in (1, -1) if math.isfinite(first) else ():
        near = guess
        for far in (guess + side * (1 + abs(guess)) * 2.0**power for power in range(-4, _DOUBLINGS)):
            if not math.isfinite(value := function(far)):
                break
            if value * first <= 0:
                for _ in range(40):
                    middle = (near + far) / 2
                    near, far = (middle, far) if function(middle) * first > 0 else (near, middle)
                return far
            near = far
    return None


def _root_by_shunts(program: Program, point: Point, guess: Array) -> Array | None:
    """Add a linear loss to every resistance, so large that the loop is linear, and take it away by steps.

    Circuit simulators call this gmin stepping. It finds the way past shut valves, choked ones and reversed diodes.
    """
    terms, slopes = program.shunts
    if not len(slopes.pattern[0]):
        return None

    def solve(size: float, start: Array) -> Array | None:
        return newton(
            lambda z: program.residuals(at := replace(point, z=z)) - size * terms(at),
            lambda z: csc_array(program.residual_slopes.matrix(at := replace(point, z=z)) - size * slopes.matrix(at)),
            start,
            1e-6,
            30,
        )

    size, decades = _LARGEST_SHUNT, 1.0
    root = solve(size, guess)
    while root is not None and size > _LEAST_SHUNT:
        if (nearer := solve(size / 10**decades, root)) is not None:
            root, size, decades = nearer, size / 10**decades, min(2 * decades, 3.0)
        elif (decades := decades / 4) < 1e-3:
            break
    return None if root is None else _implicit_root(program, point, root, 1e-6)


def _attempts(program: Program, point: Point) -> Iterator[Array | None]:
    yield _implicit_root(program, point, point.z, 1e-6)
    yield _root_by_shunts(program, point, point.z)
    random = np.random.default_rng(0)
    for size in (1.0, -1.0, 1e-3, 1e3, -1e3, 1e6):
        guess = size * random.uniform(0.5, 1.5, len(point.z))
        yield _implicit_root(program, point, guess, 1e-6)
        if size == 1.0:
            yield _root_by_shunts(program, point, guess)
    yield _root_by_brackets(program, point)


def solve_implicit(program: Program, point: Point) -> None:
    """Make `point.z` satisfy the algebraic equations, from its present value or else from other guesses."""
    if not len(point.z):
        return
    for root in _attempts(program, point):
        if root is not None:
            point.z = root
            return
    failing = ~(np.abs(program.residuals(point)) < 1e-9)
    worst = int(np.argmax(np.where(failing, np.nan_to_num(np.abs(program.residuals(point)), nan=np.inf), 0)))
    block = program.schedule.blocks[program.schedule.block_of[program.implicit[worst]]]
    owners = listing(program.structure.equations[each].owner for each in block.equations)
    name = program.structure.label(program.implicit[worst])
    message = f"At t = {point.t:.6g} s the equations of {owners} have no unique solution for '{name}'."
    raise SolverError(message, time=point.t, variable=name)


def polish_implicit(program: Program, t: Array, x: Array, z: Array, p: Array) -> Array:
    """Implicit unknowns at many points, a row each, taken from the tolerance of the integrator down to rounding."""
    if not z.size:
        return z
    rows, starts = program.residual_slopes.pattern
    count, width = z.shape
    indices = (rows + width * np.arange(count)[:, None]).ravel()
    pointers = np.append(starts[:-1] + len(rows) * np.arange(count)[:, None], len(rows) * count)
    residual = program.residuals.along(t, x, z, p)
    rough = np.ones(count, bool)
    for _ in range(2):
        slopes = program.residual_slopes.along(t, x, z, p).ravel()
        if (solve := factorise(csc_array((slopes, indices, pointers), shape=(z.size, z.size)), ordered=True)) is None:
            break
        step = solve(residual.ravel()).reshape(z.shape)
        rough = (np.abs(step) > 1e-6 * np.abs(z) + 1e-14 * np.abs(z).max(axis=0)).any(axis=1)
        trial = program.residuals.along(t, x, z - step, p)
        better = np.abs(solve(np.nan_to_num(trial).ravel()).reshape(z.shape)).max(axis=1) < np.abs(step).max(axis=1)
        better = (better & np.isfinite(trial).all(axis=1))[:, None]
        z, residual = np.where(better, z - step, z), np.where(better, trial, residual)
    for row in np.flatnonzero(rough):
        root = _implicit_root(program, Point(float(t[row]), x[row], z[row], p), z[row], 1e-12)
        z[row] = z[row] if root is None else root
    return z


class Sensitivity:
    """The derivative of expressions with respect to symbols, with the implicit unknowns solved along."""

    def __init__(self, program: Program, expressions: SX, symbols: SX) -> None:
        self._program = program
        self._direct = program.jacobian(expressions, symbols)
        self._through: tuple[MatrixCall, MatrixCall] | None = None
        if program.implicit:
            self._through = program.jacobian(expressions, program.z), program.jacobian(program.alg, symbols)

    def matrix(self, point: Point) -> Array:
        result: Array = self._direct.matrix(point).toarray()
        if self._through and result.size:
            outer, inner = (each.matrix(point) for each in self._through)
            result -= outer @ self.implicit_solver(point)(inner.toarray())
        return result

    def times(self, point: Point, vector: Array) -> Array:
        result: Array = self._direct.matrix(point) @ vector
        if self._through:
            outer, inner = (each.matrix(point) for each in self._through)
            result -= outer @ self.implicit_solver(point)(inner @ vector)
        return result

    def implicit_solver(self, point: Point) -> Callable[[Array], Array]:
        if (solve := factorise(self._program.residual_slopes.matrix(point))) is None:
            owners = listing(each.owner for each in self._program.constraints)
            raise SolverError(f"The equations of {owners} have no finite slope at this point.", time=point.t)
        return solve
