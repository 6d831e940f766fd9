"""The parameters for which a model passes through several known steady states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csc_array

from bondgraph._analysis.balance import Balance
from bondgraph._analysis.conservation import is_regular
from bondgraph._analysis.forms import Forms
from bondgraph._analysis.ranges import SETTINGS, Range, amount, read_pinned
from bondgraph._analysis.setting import Setting, Values
from bondgraph._errors import ModelError, SolverError, listing
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import factorise, newton


class _Case:
    """One steady state, which follows the free values as they move."""

    def __init__(self, forms: Forms, given: Mapping[str, Value], freed: Mapping[int, Range], shared: Values) -> None:
        structure = forms.rest.structure
        settings = {
            name: value for name, value in given.items() if structure.quantities[structure.find(name)].kind in SETTINGS
        }
        if fixed := [structure.spelt(name) for name in settings if structure.find(name) in freed]:
            raise ModelError(f"{listing(fixed)} is free, so a point cannot set it. Give its first guess in parameters.")
        setting = Setting(forms, None, {**(shared or {}), **settings}, None, None)
        self.targets = read_pinned(structure, {name: value for name, value in given.items() if name not in settings})
        self.start = np.array([setting.value(each) for each in freed])
        self._balance = Balance(setting, dict(zip(freed, self.start)), freed)
        self._read, self._read_slopes = self._balance.reader(list(self.targets))
        self._latest = self._root = self._balance.pack(setting.settle())

    def errors(self, values: Array) -> Array:
        """By how much the targets are missed; NaN if those values have no steady state near the last."""
        balance = self._balance
        balance.targets, guess = values, np.concatenate((self._root[: balance.first_freed], values))
        for method in (balance.solve, balance.relax):
            if (root := method(guess)) is not None and not balance.objection(root):
                self._latest = root
                return np.asarray(self._read(balance.at(root)) - list(self.targets.values()))
        return np.full(len(self.targets), np.nan)

    def slopes(self) -> Array:
        """Those of the errors that were found last, by the free values."""
        balance, root = self._balance, self._latest
        self._root, solve = root, factorise(balance.slopes(root))
        pushes = np.eye(len(root), len(self.start), -balance.first_freed)
        return np.asarray(self._read_slopes.matrix(balance.at(root)) @ (solve(pushes) if solve else np.nan * pushes))


def calibrate(
    forms: Forms, points: Sequence[Mapping[str, Value]], freed: Mapping[int, Range], parameters: Values
) -> dict[str, float]:
    structure, names = forms.rest.structure, [forms.rest.structure.label(each) for each in freed]
    if not isinstance(points, Sequence) or not points or not all(hasattr(each, "items") for each in points):
        raise ModelError(f"calibrate takes a list of points, each a mapping from names to values, not {points!r:.60}.")
    cases = [_Case(forms, each, freed, parameters) for each in points]
    if not (count := sum(len(case.targets) for case in cases)) or count != len(freed):
        raise ModelError(
            f"Each value that the points give for a computed variable takes one free parameter, but they give {count} "
            f"and {len(freed)} are free. For more data than parameters, use fit."
        )
    # What must stay above zero moves by factors, as a rate constant does when its activation energy changes.
    start = np.array([ends.clip(each) for ends, each in zip(freed.values(), cases[0].start)])
    by_factor = np.array([ends.low >= 0 for ends in freed.values()]) & (start > 0)
    sizes = np.where(start == 0, 1.0, np.abs(start))

    def values(moves: Array) -> Array:
        return np.asarray(np.where(by_factor, start * np.exp(np.minimum(moves, 200)), start + sizes * moves))

    def errors(moves: Array) -> Array:
        if any(ends.excess(each) for ends, each in zip(freed.values(), values(moves))):
            return np.full(count, np.nan)
        return np.concatenate([case.errors(values(moves)) for case in cases])

    def slopes(moves: Array) -> csc_array:
        return csc_array(np.vstack([case.slopes() for case in cases]) * np.where(by_factor, values(moves), sizes))

    origin = np.zeros(count)
    if np.isfinite(errors(origin)).all() and not is_regular(slopes(origin)):
        raise ModelError(f"Those points cannot settle {listing(names)}: some change of these moves none of them.")
    if (root := newton(errors, slopes, origin, 1.0, 60)) is None:
        wanted = [
            f"{structure.label(k)} = {amount(structure, k, v)}" for case in cases for k, v in case.targets.items()
        ]
        raise SolverError(
            f"No values of {listing(names)} were found that give {listing(wanted)}. Those may be out of reach within "
            "the bounds; if not, give nearer first guesses in parameters."
        )
    return dict(zip(names, values(root).tolist()))
