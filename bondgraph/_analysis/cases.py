"""The cases of a sweep or of a Monte Carlo study: a table with a row per run, checked and in numbers."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bondgraph._analysis.ranges import COMPUTED, SETTINGS, read_free, read_range
from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelError, listing
from bondgraph._graph.structure import Structure
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._simulation.result import as_names
from bondgraph._simulation.scenario import checked

Over = Mapping[str, Any] | Iterable[Mapping[str, Value]]
_MOST_RUNS = 1_000_000


class Cases(NamedTuple):
    """`table` has a column for each of the `variables`, which the user knows by those `names`."""

    names: list[str]
    variables: list[int]
    table: Array


def listed(schedule: Schedule, over: Any) -> Cases:
    """Every combination of the values in a mapping; or the rows of a DataFrame, or of a list of mappings."""
    structure = schedule.structure
    if hasattr(over, "columns"):
        over = over.to_dict("records")
    if isinstance(over, Mapping):
        names, variables = _varied(schedule, over)
        axes = [_axis(structure, *each) for each in zip(names, variables, over.values())]
        _check_count(math.prod(map(len, axes)))
        return Cases(names, variables, np.array(list(itertools.product(*axes))))
    rows = as_names(over)
    if not all(isinstance(row, Mapping) for row in rows):
        raise ModelError(
            f"A sweep takes a mapping from names to values, a list of mappings or a DataFrame, not {over!r:.60}."
        )
    _check_count(len(rows))
    names, variables = _varied(schedule, rows[0])
    for k, row in enumerate(rows):
        if odd := set(row) ^ set(rows[0]):
            raise ModelError(f"All cases must set the same names, but 0 and {k} differ in {listing(map(str, odd))}.")
    table = [
        [
            checked(structure, each, row[key], name, f" in case {k}")
            for key, name, each in zip(rows[0], names, variables)
        ]
        for k, row in enumerate(rows)
    ]
    return Cases(names, variables, np.array(table))


def drawn(schedule: Schedule, distributions: Any, runs: int, seed: int) -> Cases:
    """Each variable has a random stream of its own, so that more runs or more names leave the other draws alone."""
    if not isinstance(distributions, Mapping):
        raise ModelError(f"monte_carlo takes a mapping from names to distributions, not {distributions!r:.60}.")
    for keyword, value, least in (("runs", runs, 1), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ModelError(f"{keyword} must be a whole number of {least} or more, not {value!r:.60}.")
    _check_count(runs)
    names, variables = _varied(schedule, distributions)
    structure, columns = schedule.structure, []
    for name, variable, distribution in zip(names, variables, distributions.values()):
        stream = np.random.SeedSequence(int(seed), spawn_key=tuple(structure.label(variable).encode()))
        columns.append(_quantiles(structure, name, variable, distribution, np.random.default_rng(stream).random(runs)))
    return Cases(names, variables, np.column_stack(columns))


def _quantiles(structure: Structure, name: str, variable: int, distribution: Any, shares: Array) -> Array:
    if inverse := getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None):
        try:
            values = np.asarray(inverse(shares), float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != shares.shape or not np.isfinite(values).all():
            raise ModelError(f"The distribution of '{name}' does not give finite numbers. Check its parameters.")
        return values
    if not isinstance(distribution, tuple) or len(distribution) != 2:
        raise ModelError(
            f"The distribution of '{name}' must be one of scipy.stats, such as norm(1, 0.1), or a tuple (low, high), "
            f"not {distribution!r:.60}."
        )
    ends = read_range(structure, variable, distribution)
    if not math.isfinite(ends.width):
        raise ModelError(f"The range of '{name}' needs both its ends.")
    return ends.low + ends.width * shares


def _varied(schedule: Schedule, given: Iterable[str]) -> tuple[list[str], list[int]]:
    if not (keys := list(given)):
        raise ModelError("Name at least one parameter, input, fault mode or start value to vary.")
    return list(map(schedule.structure.spelt, keys)), list(read_free(schedule, keys, (*SETTINGS, *COMPUTED)))


def _axis(structure: Structure, name: str, variable: int, values: Any) -> list[float]:
    single = getattr(values, "ndim", None) == 0
    if not (axis := [checked(structure, variable, each, name) for each in ([values] if single else as_names(values))]):
        raise ModelError(f"The sweep has no values for '{name}'.")
    return axis


def _check_count(count: int) -> None:
    if not 1 <= count <= _MOST_RUNS:
        raise ModelError(f"There must be from 1 to {_MOST_RUNS:,} runs, not {count:,}.")
