"""The steady state in which some variables have given values, with as many inputs or parameters solved for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

from scipy.sparse.csgraph import structural_rank

from bondgraph._analysis.balance import Balance
from bondgraph._analysis.ranges import Range, amount, scattered
from bondgraph._analysis.setting import Setting
from bondgraph._analysis.steady_state import SteadyState
from bondgraph._errors import Error, ModelError, SolverError, listing
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import factorise

_SCATTERED = 8


def check_counts(pinned: Mapping[int, float], freed: Mapping[int, Range]) -> None:
    if len(pinned) != len(freed):
        raise ModelError(
            f"Each pinned variable takes a free input or parameter, but {len(pinned)} are pinned and {len(freed)} free."
        )


def find_pinned(setting: Setting, pinned: Mapping[int, float], freed: Mapping[int, Range]) -> SteadyState:
    check_counts(pinned, freed)
    if not pinned:
        state = SteadyState(setting, setting.settle())
        if breach := setting.breach(state._point):
            state.notes.append(f"The model settles where no plant can: {breach}.")
        return state
    balance = Balance(setting, pinned, freed)
    y = solve_pinned(balance)
    state = SteadyState(setting, balance.point(y), pinned, freed)
    for variable, value in balance.outside(y).items():
        name = setting.structure.label(variable)
        error = SolverError(
            f"{_goal(balance)} is out of reach: it needs '{name}' = {amount(setting.structure, variable, value)}, "
            f"{freed[variable].passed(value)}.",
            variable=name,
        )
        error.result = state
        raise error
    return state


def solve_pinned(balance: Balance) -> Array:
    """A root at which the plant can rest: one with the freed values within their bounds, if any is found."""
    setting, label = balance.setting, balance.setting.structure.label
    objection, outside, regular = None, None, False
    possible = structural_rank(balance.slopes(balance.pack(setting.start))) == len(balance.sizes)
    for start in first_guesses(balance, _SCATTERED) if possible else ():
        regular = regular or factorise(balance.slopes(start)) is not None
        for method in (balance.solve, lambda y: _approach(balance, y), balance.relax):
            if (root := method(start)) is None:
                continue
            if reason := balance.objection(root):
                objection = objection or reason
            elif not balance.outside(root):
                return root
            else:
                outside = root if outside is None else outside
                break
    if outside is not None:
        return outside
    free = listing(map(label, balance.freed))
    if objection:
        reason = f"where the equations balance, {objection}"
    elif regular:
        reason = f"no value of {free} gave it. It may be out of reach; if not, give a guess"
    else:
        reason = f"{free} cannot set {listing(map(label, balance.pinned))} in a steady state. Free something else"
    raise SolverError(f"No steady state of '{setting.structure.name}' with {_goal(balance)} was found: {reason}.")


def _goal(balance: Balance) -> str:
    structure = balance.setting.structure
    pins = zip(balance.pinned, balance.targets)
    return " and ".join(f"'{structure.label(each)}' = {amount(structure, each, value)}" for each, value in pins)


def first_guesses(balance: Balance, count: int) -> Iterator[Array]:
    """The guess, or where the model settles; then where it settles with `count` other sets of freed values.

    Those in which something has died out are then tried again with it revived.
    """
    tried = []
    for guess in _settled(balance, count):
        tried.append(guess)
        yield guess
    for guess in tried:
        yield from balance.revived(guess)


def _settled(balance: Balance, count: int) -> Iterator[Array]:
    setting = balance.setting
    if not setting.guessed:
        with contextlib.suppress(SolverError):
            yield balance.pack(setting.settle())
    yield balance.pack(setting.start)
    for values in scattered(balance.freed, balance.pack(setting.start)[balance.first_freed :], count):
        with contextlib.suppress(Error):
            yield balance.pack(setting.moved(dict(zip(balance.freed, values))).settle())


def _approach(balance: Balance, y: Array) -> Array | None:
    """Move the targets by steps, from what the pinned variables are at `y` to what is wanted."""
    wanted = balance.targets
    gap = balance.program.reader(balance.pinned)(balance.at(y)) - wanted
    left, step = 1.0, 0.25
    try:
        for _ in range(60):
            trial = max(left - step, 0.0)
            balance.targets = wanted + trial * gap
            root = balance.solve(y, iterations=12)
            if root is not None and not balance.objection(root):
                y, left, step = root, trial, 2 * step
            else:
                step /= 4
            if not left or step < 1e-4:
                break
    finally:
        balance.targets = wanted
    return None if left else y
