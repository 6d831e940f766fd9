"""Which faults move an ARR, from the slopes of the laws at generic points.

An ARR is a weighted sum of the constraints in which all unknowns cancel. A fault moves it unless its own share
cancels too, as that of a leak does where it carries the same temperature as an outflow. Each weight and slope is a
vector over the points, and d/dt is a fixed matrix that mixes them, so nothing cancels that only would at rest.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array, csc_array

from bondgraph._equations.matching import UNMATCHED, Block, Matching
from bondgraph._graph.structure import Equation
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import factorise
from bondgraph._symbolic import functions as fn
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.law import Law, Term, exact
from bondgraph.supervision._structural.derivation import Derivation
from bondgraph.supervision._structural.forms import Form, Forms, on_usual_branch
from bondgraph.supervision._structural.generic import COUNT

Weights = dict[int, Array]
"""For each constraint its weight, above the sum of the magnitudes that make that up."""

_RATE = np.array([[0.0137, -0.0291], [0.0473, 0.0219]])
_CANCELLED = 1e-10
_TRIAL_SIZE = 0.137
_JITTER = 1e-7


class Slopes:
    """The slopes of all constraints at `values`, on their usual branch unless a variable in `fixed` decides that.

    Without values, any slope that is not a plain number is taken at random. What cancels then does so in every mode.
    """

    def __init__(self, forms: Forms, values: Array | None, fixed: Collection[int] = ()) -> None:
        self._forms, self._constraints, self._values, self._fixed = forms, forms.constraints, values, set(fixed)
        self._names = list(self._constraints.faults)
        self._rows: dict[tuple[int, bool], dict[int, Array]] = {}
        self._effects: dict[tuple[int, int], Array] = {}

    def weights(self, derivation: Derivation, forms: Sequence[Form]) -> Weights:
        """The weights in the ARR of the first form, carried back through its derivation.

        The other forms and the equations of loops get weights at random.
        """
        weights: Weights = {}
        shares: dict[int, Array] = {}

        def spread(form: Form, weight: Array) -> None:
            weights[form.constraint] = weight = np.array([weight, np.abs(weight)])
            if form.equation is None:
                parts = {form.variables[0]: -weight[0] @ _RATE, form.variables[1]: weight[0]}
            else:
                parts = {variable: weight[0] * slope for variable, slope in self._row(form).items()}
            for variable, part in parts.items():
                shares[variable] = shares.get(variable, 0.0) + np.array([part, np.abs(part)])

        for k, form in enumerate(forms):
            spread(form, _random(form.constraint, 0) if k else np.ones(COUNT))
        needed = derivation.behind(forms)
        for variable in sorted(needed & derivation.made.keys(), key=derivation.turn.__getitem__, reverse=True):
            how = derivation.made[variable]
            if variable not in shares or not _stands(shares[variable]):
                continue
            if isinstance(how, Block):
                for number in set(how.equations) - weights.keys():
                    spread(self._forms.whole[number], _random(number, 0))
            else:
                slope = self._row(how).get(variable) if how.equation else np.ones(COUNT)
                spread(how, -shares[variable][0] / (_random(how.constraint, variable) if slope is None else slope))
        return weights

    def moved(self, weights: Weights) -> int:
        """A bit for each fault that moves the ARR with those weights."""
        return sum(1 << bit for bit, share in self._shares(weights) if _stands(share))

    def reach(self, without: Collection[int] = (), measured: Iterable[int] = ()) -> int:
        """A bit for each fault that some ARR sees, of all that do `without` some constraints.

        The Dulmage-Mendelsohn decomposition bounds them. A random vector of the left null space confirms each: it
        has cancelled if rounding, or a slight change of the slopes, decides its value.
        """
        known, whole = self._constraints.known.union(measured), self._forms.whole
        forms = [form for form in whole if form.constraint not in without]
        rows = [[k for k in (self._row(each) if each.equation else each.variables) if k not in known] for each in forms]
        matching = Matching(rows, len(self._constraints.structure.quantities))
        part = matching.overdetermined()
        spare = [k for k in part if matching.solves[k] == UNMATCHED]
        matched = [k for k in part if matching.solves[k] != UNMATCHED]
        forms = [forms[k] for k in matched + spare]
        matrix = self._matrix(forms, {matching.solves[k]: column for column, k in enumerate(matched)})
        random, shares = np.random.default_rng(0), []
        free = random.uniform(1, 2, len(spare) * COUNT)
        for jitter in (0.0, _JITTER):
            trial = matrix.copy()
            trial.data = trial.data * (1 + jitter * random.uniform(-1, 1, trial.nnz))
            if (vector := _null_vector(trial, free)) is None:
                return _union(self._forms.faults[form.constraint] for form in forms)
            weights = {form.constraint: np.array([each, each]) for form, each in zip(forms, vector.reshape(-1, COUNT))}
            shares.append(self._shares(weights))
        return sum(
            1 << bit
            for (bit, plain), (_, jittered) in zip(*shares)
            if (np.abs(plain[0] - jittered[0]) < 0.01 * np.abs(plain[0])).any() and _stands(plain)
        )

    def _matrix(self, forms: Sequence[Form], columns: Mapping[int, int]) -> csc_array:
        """The transposed slopes: a row per unknown and point, a column per constraint and point."""
        entries: list[tuple[int, int, float]] = []
        for row, form in enumerate(forms):
            slopes = self._row(form) if form.equation else {form.variables[1]: np.ones(COUNT)}
            for variable in slopes.keys() & columns.keys():
                entries += [(columns[variable] * COUNT + k, row * COUNT + k, slopes[variable][k]) for k in range(COUNT)]
            if form.equation is None and (column := columns.get(form.variables[0])) is not None:
                entries += [(column * COUNT + j, row * COUNT + k, -each) for (k, j), each in np.ndenumerate(_RATE)]
        table = np.array(entries).reshape(-1, 3).T
        shape = (len(columns) * COUNT, len(forms) * COUNT)
        return csc_array(coo_array((table[2], (table[0].astype(int), table[1].astype(int))), shape=shape))

    def _shares(self, weights: Weights) -> list[tuple[int, Array]]:
        """The share of each fault that alters one of the constraints, above the sum of its magnitudes."""
        constraints, shares = self._constraints, []
        touched = _union(self._forms.faults[number] for number in weights)
        while touched:
            bit = touched.bit_length() - 1
            touched ^= 1 << bit
            name, share = self._names[bit], np.zeros((2, COUNT))
            for number in constraints.faults[name] & weights.keys():
                effect = (
                    self._effect(number, constraints.modes[name]) if name in constraints.modes else _random(number, 1)
                )
                if _stands(weights[number]):
                    share += weights[number][0] * effect, np.abs(weights[number][1] * effect)
            shares.append((bit, share))
        return shares

    def _row(self, form: Form) -> dict[int, Array]:
        """The slopes that are not zero, by variable."""
        assert form.equation is not None
        key = form.constraint, bool(form.conditions)
        if key not in self._rows:
            equation = form.equation if self._values is None else self._branch(form.equation)
            slopes = {
                variable: self._value(equation.law.slope(k), equation, _random(form.constraint, variable))
                for k, variable in enumerate(equation.variables)
                if variable not in self._constraints.known
            }
            self._rows[key] = {variable: slope for variable, slope in slopes.items() if slope.any()}
        return self._rows[key]

    def _effect(self, number: int, mode: int) -> Array:
        """How much a fault mode of some size changes a constraint."""
        if self._values is None:
            return _random(number, mode)
        if (number, mode) not in self._effects:
            equation = self._branch(self._constraints.faulty(number, {mode}))
            change = _change(equation.law, equation.variables.index(mode)) if mode in equation.variables else None
            self._effects[number, mode] = (
                np.zeros(COUNT) if change is None else self._value(change, equation, _random(number, mode))
            )
        return self._effects[number, mode]

    def _branch(self, equation: Equation) -> Equation:
        branch = equation.law.usual_branch()
        decided = branch and any(equation.variables[k] in self._fixed for term in branch[1] for k in term.uses)
        return equation if decided else on_usual_branch(equation)

    def _value(self, term: Term, equation: Equation, random: Array) -> Array:
        """A law with jumps or flat stretches may act elsewhere though it does not here."""
        flat = _has_flats(equation.law) and self._fixed.isdisjoint(equation.variables)
        if term.expression.is_Number:
            value = np.full(COUNT, float(term.expression))
        elif self._values is None:
            return random
        else:
            with np.errstate(all="ignore"):
                value = term.evaluate([self._values[each] for each in equation.variables], NUMPY) + np.zeros(COUNT)
        unknown = ~np.isfinite(value) | ((value == 0) & (flat or self._values is None))
        return np.where(unknown, random, value)


def _null_vector(matrix: csc_array, free: Array) -> Array | None:
    """The vector that ends in `free` and that the matrix takes to zero."""
    size = matrix.shape[0]
    if not size:
        return free
    square, target = csc_array(matrix[:, :size]), -(matrix[:, size:] @ free)
    if (solve := factorise(square)) is None:
        return None
    head = solve(target)
    for _ in range(2):  # refinement makes the small entries as exact as the large ones
        head += solve(target - square @ head)
    return np.concatenate((head, free)) if np.isfinite(head).all() else None


def _stands(share: Array) -> bool:
    return bool((np.abs(share[0]) > _CANCELLED * share[1]).any())


def _union(masks: Iterable[int]) -> int:
    union = 0
    for mask in masks:
        union |= mask
    return union


def _random(first: int, second: int) -> Array:
    """Between 1 and 2, and as good as random."""
    phase = 1e3 * (2 + first) ** 0.5 + 1e2 * (3 + second) ** 0.5
    return np.asarray(1.5 + np.sin(phase * np.arange(1.0, COUNT + 1) ** 0.5) / 2)


@lru_cache(maxsize=4096)
def _has_flats(law: Law) -> bool:
    return bool(law.residual.expression.has(fn.step, fn.where, fn.floor, fn.interpolate))


@lru_cache(maxsize=4096)
def _change(law: Law, position: int) -> Term:
    """The residual with that symbol at a trial size, less the same at zero, per unit of size."""
    if linear := law.linear((position,)):
        return linear[0][0]
    at_size, at_zero = (
        law.residual.expression.xreplace({law.symbols[position]: exact(each)}) for each in (_TRIAL_SIZE, 0)
    )
    return Term((at_size - at_zero) / _TRIAL_SIZE, law.symbols)
