"""The search for all steady states in a range."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice, pairwise

import casadi as ca
import numpy as np
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from bondgraph._analysis.balance import Balance
from bondgraph._analysis.curve import Curve, Place
from bondgraph._analysis.pinned import check_counts, first_guesses
from bondgraph._analysis.ranges import Range, scattered
from bondgraph._analysis.setting import Setting
from bondgraph._analysis.steady_state import SteadyState
from bondgraph._errors import ModelError, SolverError
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import Sensitivity

_SEEDS, _MOST_SEEDS = 64, 512
_STEP, _STEPS = 0.08, 60
_MOST_MARGINAL, _MOST_ROOTS = 8, 500


def find_all(
    setting: Setting, within: Mapping[int, Range], pinned: Mapping[int, float], freed: Mapping[int, Range]
) -> list[SteadyState]:
    check_counts(pinned, freed)
    for variable, ends in within.items():
        if not np.isfinite(ends.width):
            raise ModelError(f"The search needs both ends of the range of '{setting.structure.label(variable)}'.")
    if not within and not freed:
        raise ModelError('The search needs a range to cover, such as within={"reactor.temperature": (280, 520)}.')
    search = _Search(Balance(setting, pinned, freed), within)
    for guess in first_guesses(search.balance, _SEEDS // 2 if freed else 0):
        search.add(search.balance.solve(guess) if freed else search.balance.relax(guess))
    for guess in search.across():
        search.add(search.balance.solve(guess, iterations=25))
    search.spread()
    found = [(search.values(y).tolist(), state) for y, state in search.roots if search.is_wanted(y)]
    return [state for _, state in sorted(found, key=lambda pair: pair[0])]


class _Search:
    """`roots` holds all that were met, since one outside the range may lead to others inside it."""

    def __init__(self, balance: Balance, within: Mapping[int, Range]) -> None:
        self.balance, self._setting, self._within = balance, balance.setting, dict(within)
        self._pinned = dict(zip(balance.pinned, balance.targets))
        self._read = balance.program.reader([*within, *balance.freed])
        self.roots: list[tuple[Array, SteadyState]] = []
        self._marginal = 0
        program = balance.program
        self._start = balance.at(balance.pack(self._setting.start))
        # What a rate can depend on, wherever the model is.
        links = ca.jacobian_sparsity(ca.vertcat(program.ode, program.alg), ca.vertcat(program.x, program.z))
        self._links = ca.DM(links, 1.0).sparse()

    def values(self, y: Array) -> Array:
        return self._read(self.balance.at(y))

    def is_wanted(self, y: Array) -> bool:
        values = zip(self._within.values(), self.values(y))
        return not self.balance.outside(y) and all(ends.excess(value) <= 1e-9 * ends.width for ends, value in values)

    def add(self, y: Array | None) -> int | None:
        """Keep a root if the plant can rest there, and return its number."""
        if y is None:
            return None
        balance = self.balance
        told = np.r_[: balance.count, balance.first_freed : len(y)]
        for number, (known, _) in enumerate(self.roots):
            if (np.abs(y - known) <= 1e-6 * (np.abs(y) + 1e-2 * balance.sizes))[told].all():
                return number
        if balance.objection(y):
            return None
        state = SteadyState(self._setting, balance.point(y), balance.pinned, balance.freed)
        self.roots.append((y, state))
        self._marginal += self.is_wanted(y) and not balance.is_isolated(y)
        if self._marginal > _MOST_MARGINAL or len(self.roots) > _MOST_ROOTS:
            raise SolverError(
                f"The steady states of '{self._setting.structure.name}' cannot be listed: there are over "
                f"{_MOST_ROOTS}, or they form a continuum, as with a tank that nothing feeds or drains."
            )
        return len(self.roots) - 1

    def across(self) -> Iterator[Array]:
        """Points spread over the range, at which all balances hold but those of the states behind its variables."""
        variables, relaxed = self._behind()
        if not variables:
            return
        count = min(_MOST_SEEDS, _SEEDS * 3 ** (len(variables) - 1))
        ranges = {each: self._within[each] for each in variables}
        seeds = scattered(ranges, np.zeros(len(ranges)), count)
        held = Balance(self._setting, self._pinned | dict(zip(variables, seeds[0])), self.balance.freed, relaxed)
        y = self.roots[0][0] if self.roots else held.pack(self._start)
        misses = 0
        for seed in seeds[np.argsort(seeds[:, 0])]:
            held.targets[len(self._pinned) :] = seed
            root = held.solve(y, iterations=25)
            if root is None or held.objection(root):
                root = held.relax(y) if misses < _SEEDS // 4 else None
                misses += root is None
            if root is not None:
                y = root
                yield root

    def _behind(self) -> tuple[list[int], list[int]]:
        """Those variables of the range that are independent, and as many states that stand for them."""
        program, sums = self.balance.program, self.balance.totals.sums
        variables = [each for each in self._within if each not in self._pinned]
        if not variables or not sums.independent:
            return [], []
        point = self.balance.at(self.roots[0][0]) if self.roots else self._start
        slopes = np.nan_to_num(Sensitivity(program, program.vector(variables), program.x).matrix(point))
        slopes = slopes @ sums.directions() * self._setting.sizes[sums.independent]
        largest = np.abs(slopes).max(axis=1, keepdims=True)
        slopes /= np.where(largest > 0, largest, 1.0)
        _, triangle, order = qr(slopes.T, mode="economic", pivoting=True)
        rows = np.sort(order[: (np.abs(np.diag(triangle)) > 1e-9).sum()])
        if not len(rows):
            return [], []
        # A temperature rests on the enthalpy and the mass. Its own state is the one further downstream.
        depth = np.asarray(self._links.sum(axis=1)).ravel()[sums.independent]
        chosen = qr(slopes[rows] * (1 + depth) ** 6, pivoting=True)[2][: len(rows)]
        return [variables[k] for k in rows], [sums.independent[k] for k in chosen]

    def spread(self) -> None:
        """From each root, let each nonlinear feedback loop out of balance, and see where it comes into balance again.

        That finds the steady states which differ in variables that the range does not name.
        """
        for _ in range(2):
            before = len(self.roots)
            for state in self._loops():
                curve = Curve(Balance(self._setting, self._pinned, self.balance.freed, [state]))
                number = 0
                met: set[int | None] = set()
                while number < len(self.roots):
                    if number not in met and (start := curve.start(self.roots[number][0])):
                        met |= {self.add(self.balance.solve(y)) for y in self._balanced_on(curve, start, state)}
                    number += 1
            if len(self.roots) == before:
                return

    def _loops(self) -> list[int]:
        """For each group of unknowns that depend on each other nonlinearly, the state that most drives itself."""
        balance, program = self.balance, self.balance.program
        if not self.roots:
            return []
        groups = connected_components(self._links, connection="strong")[1]
        rates, unknowns = ca.vertcat(program.ode, program.alg), ca.vertcat(program.x, program.z)
        own = np.nan_to_num(np.diag(Sensitivity(program, program.ode, program.x).matrix(balance.at(self.roots[0][0]))))
        chosen = []
        for group in np.unique(groups):
            members = np.flatnonzero(groups == group).tolist()
            states = [each for each in members if each < balance.count and each not in balance.totals.sums.dependent]
            if states and not ca.is_linear(rates[members], unknowns[members]):
                chosen.append(max(states, key=lambda each: own[each]))
        return chosen

    def _balanced_on(self, curve: Curve, start: Place, state: int) -> Iterator[Array]:
        def rising(place: Place) -> bool:
            return bool(self.balance.program.rates(self.balance.at(place.y))[state] > 0)

        for sign in (1.0, -1.0):
            path = islice(curve.follow(Place(start.y, sign * start.tangent), lambda _: _STEP), _STEPS)
            for first, second in pairwise(path):
                if rising(first) != rising(second):
                    yield curve.locate(first, second, rising, 1e-3)[0].y
