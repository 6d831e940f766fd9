"""Choosing the blend nearest a recipe that keeps the product within limits while the pipes flush."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.controllers._optimisation import Bounds, Outcome, Status
from bondgraph.controllers._quadratic import nearest_point
from bondgraph.library._parcels import SLIVER, Contents

Points = int | Literal["all"]

LEVELS = 3
_TOLERANCES = (1e-9, 1e-7, 1e-7)  # by level: a large penalty magnifies rounding
_PENALTY = 1000.0
_LEAST_GIVE = 3e-4  # of the largest excess: a stiffer soft limit would look like a hard one to the solver
_FREE_ROUNDS, _MOST_ROUNDS = 5, 60
_TRACE = 1e-10  # a fraction below this is rounding, and would give its pipe an endless flush time


class Demand(NamedTuple):
    """The recipe and the bounds of the fractions, and the limits of the product as `excess @ fractions <= 0`.

    A row of `excess` is in scales of its property. `owners` has 1 in that row for the property.
    """

    recipe: Array
    least: Array
    most: Array
    excess: Array
    owners: Array


class Choice(NamedTuple):
    """`fractions` is None unless a problem was solved."""

    fractions: Array | None
    level: int
    outcome: Outcome


def choose(contents: Contents, demand: Demand, previous: Array, points: Points, *, exact: bool) -> Choice:
    """Solve at the first level that is feasible. The parcels are timed by the `previous` blend, unless `exact`."""
    frozen = _transient(contents, demand, previous, points)
    for level in range(LEVELS):
        rows = frozen if level < 2 else frozen[:0]
        choice = _solve(demand, rows, level)
        if exact and level < 2:
            choice = _retimed(contents, demand, points, rows, choice)
        if choice.outcome.status is not Status.INFEASIBLE:
            break
    return choice


def _retimed(contents: Contents, demand: Demand, points: Points, rows: Array, choice: Choice) -> Choice:
    """Solve again with the timing of each answer, until an answer has been held to the limits of its own timing.

    The limits change by steps with the timing, so the answers can cycle. Keeping the earlier limits too ends that.
    """
    for rounds in range(1, _MOST_ROUNDS):
        if choice.fractions is None:
            return choice
        own = _transient(contents, demand, choice.fractions, points)
        if rounds >= _FREE_ROUNDS:
            own = _distinct(np.vstack((rows, own)))
        if np.array_equal(own, rows):
            return choice
        rows, choice = own, _solve(demand, own, choice.level)
    return choice if choice.level else Choice(None, 0, Outcome(Status.INFEASIBLE, None, "its timing does not settle"))


def _transient(contents: Contents, demand: Demand, timing: Array, points: Points) -> Array:
    """A row for each limit at each point before the last: its `excess` by the fractions fed, then its `owners`."""
    outlook = contents.outlook(timing)
    flush = float(outlook.ends[-2]) if len(outlook.ends) > 1 else 0.0
    if points == "all":
        mixes = outlook.values[: max(len(outlook.ends) - 1, 1)]
    else:
        mixes = outlook.at(np.linspace(0, flush, points)[:-1] * (1 + 10 * SLIVER))
    excess = (demand.excess @ mixes).reshape(-1, len(timing))
    return _distinct(np.hstack((excess, np.tile(demand.owners, (len(mixes), 1)))))


def _distinct(rows: Array) -> Array:
    return np.unique(rows.round(13), axis=0)


def _solve(demand: Demand, transient: Array, level: int) -> Choice:
    """The unknowns are the fractions, and a slack per property that is scaled to cost as much as they do."""
    bases, slacks = len(demand.recipe), demand.owners.shape[1]
    limits = np.vstack((transient, np.hstack((demand.excess, demand.owners * (level == 2)))))
    give = max(1 / math.sqrt(_PENALTY), _LEAST_GIVE * np.abs(demand.excess).max(initial=0.0))
    limits[:, bases:] *= -give if level else 0.0
    limits /= np.abs(limits).max(axis=1, keepdims=True, initial=1.0)
    whole, none = np.append(np.ones(bases), np.zeros(slacks)), np.zeros(slacks)
    bounds = Bounds(
        np.append(demand.least, none - np.inf),
        np.append(demand.most, none + np.inf),
        np.append(1.0, np.full(len(limits), -np.inf)),
        np.append(1.0, np.zeros(len(limits))),
    )
    outcome = nearest_point(np.append(demand.recipe, none), np.vstack((whole, limits)), bounds, _TOLERANCES[level])
    if outcome.solution is None:
        return Choice(None, level, outcome)
    fractions = outcome.solution.unknowns[:bases]
    return Choice(np.clip(np.where(fractions > _TRACE, fractions, 0.0), demand.least, demand.most), level, outcome)
