"""Calling CasADi functions from Python through buffers, which costs a hundredth of a plain call."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

Array = NDArray[np.float64]

BUFFERS = threading.RLock()
"""Held while a buffer is in use, since the runs of one system share theirs."""


@dataclass
class Point:
    """All that fixes the value of every variable: time, states, implicit unknowns, and what is held."""

    t: float
    x: Array
    z: Array
    p: Array

    def copy(self) -> Point:
        return Point(self.t, self.x.copy(), self.z.copy(), self.p.copy())


class Call:
    """A function of (t, x, z, p) with one output."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.size: int = function.nnz_out(0)
        self._buffer, self._run = function.buffer()
        self._mapped: dict[int, tuple[Any, Any, Any]] = {}

    def __call__(self, point: Point) -> Array:
        return _invoke(
            self._buffer, self._run, (np.array([point.t], float), point.x, point.z, point.p), np.empty(self.size)
        )

    def along(self, t: Array, x: Array, z: Array, p: Array) -> Array:
        """The values at several points that share `p`. Arguments and result have a row per point."""
        count = len(t)
        if not count or not self.size:
            return np.empty((count, self.size))
        if count not in self._mapped:
            mapped = self.function.map(count, [False, False, False, True], [False])
            self._mapped[count] = (*mapped.buffer(), mapped)
        arguments = [np.ascontiguousarray(each) for each in (t, x, z, p)]
        return _invoke(*self._mapped[count][:2], arguments, np.empty((count, self.size)))


class MatrixCall(Call):
    """The same for a sparse matrix."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        sparsity = function.sparsity_out(0)
        self.pattern = np.array(sparsity.row(), np.int32), np.array(sparsity.colind(), np.int32)
        self._shape, self._columns = sparsity.shape, np.array(sparsity.get_col(), int)

    def matrix(self, point: Point) -> csc_array:
        return csc_array((self(point), *self.pattern), shape=self._shape)

    def dense(self, point: Point) -> Array:
        result = np.zeros(self._shape)
        result[self.pattern[0], self._columns] = self(point)
        return result


def _invoke(buffer: Any, run: Any, arguments: Any, result: Array) -> Array:
    if result.size:
        with BUFFERS:
            for position, argument in enumerate(arguments):
                if argument.size:
                    buffer.set_arg(position, argument.data)
            buffer.set_res(0, result.data)
            run()
    return result


def column(entries: Any) -> Any:
    """A dense SX column, which may be empty."""
    return ca.densify(ca.SX(ca.vcat([ca.SX(0, 1), *entries])))
