"""Verdicts on stability, and a sufficient test for a linear system that varies in time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from bondgraph import ModelError
from bondgraph._errors import spelt_right

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, repr=False)
class Stability:
    """The verdict on each of the `conditions` of a test, and the `figures` behind them. It prints as a report."""

    conditions: dict[str, bool]
    figures: dict[str, float]

    @property
    def certified(self) -> bool:
        """Whether all the conditions hold."""
        return all(self.conditions.values())

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        lines = [f"{name}: {'holds' if holds else 'fails'}" for name, holds in self.conditions.items()]
        figures = ", ".join(f"{name} = {value:.4g}" for name, value in self.figures.items())
        return "\n".join(["Stable." if self.certified else "Not shown to be stable.", *lines, figures])


@spelt_right
def check_time_varying(matrix: Callable[[float], ArrayLike], times: ArrayLike) -> Stability:
    """A sufficient test that dx/dt = matrix(t) x decays exponentially, evaluated at `times` that resolve its changes.

    At each time, P solves A'P + PA = -I. Then x'Px falls if every frozen A is stable and dP/dt < I, as it is if P never
    grows. The figures are the least and greatest eigenvalues of P, and the greatest of dP/dt, `growth`.
    """
    grid = np.asarray(times, float)
    if grid.ndim != 1 or len(grid) < 2 or not (np.diff(grid) > 0).all():
        raise ModelError("check_time_varying needs two times or more, in rising order.")
    frozen = np.array([np.atleast_2d(np.asarray(matrix(each), float)) for each in grid.tolist()])
    if frozen.ndim != 3 or frozen.shape[1] != frozen.shape[2] or not np.isfinite(frozen).all():
        raise ModelError("The matrix of check_time_varying must be square and finite at all of those times.")
    slowest = float(np.linalg.eigvals(frozen).real.max())
    if slowest >= 0:
        return Stability({"stable when frozen": False}, {"slowest": slowest})
    P = np.array([solve_continuous_lyapunov(A.T, -np.eye(len(A))) for A in frozen])
    sizes = np.linalg.eigvalsh(P)
    growth = float(np.linalg.eigvalsh(np.diff(P, axis=0) / np.diff(grid)[:, None, None]).max())
    figures = {"slowest": slowest, "least_P": float(sizes.min()), "greatest_P": float(sizes.max()), "growth": growth}
    return Stability({"stable when frozen": True, "dP/dt < I": growth < 1}, figures)
