"""One model in the several forms that its analyses need, each sorted and compiled once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from bondgraph._analysis.conservation import Conservation
from bondgraph._analysis.rewriting import Origins, cut_signal, pass_delays, relax_samplers
from bondgraph._equations.reduction import sort_equations
from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelError
from bondgraph._graph.flatten import Flat
from bondgraph._graph.structure import Delay, Kind, Rule, Structure
from bondgraph._numeric.calls import Point
from bondgraph._numeric.program import Program
from bondgraph._simulation.engine import Engine
from bondgraph._symbolic.functions import Expr

_KEPT = 8
_Kept = TypeVar("_Kept")


class Recent:
    """The last few things that were costly to make. They are not pickled."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, ()

    def get(self, key: Hashable, make: Callable[[], _Kept]) -> _Kept:
        found: _Kept = self._kept.pop(key, None) or make()
        self._kept[key] = found
        if len(self._kept) > _KEPT:
            del self._kept[next(iter(self._kept))]
        return found


class Form:
    """A structure, sorted, and its programs. Variables below the number `shared` are the same in all forms."""

    def __init__(self, unsorted: Structure, schedule: Schedule, shared: int, origins: Origins | None = None) -> None:
        self.unsorted, self.schedule, self.structure = unsorted, schedule, schedule.structure
        self.origins = origins or {}
        self.kept = Recent()
        self._shared, self._engines = shared, Recent()

    def engine(self, driven: Mapping[int, Expr] | None = None) -> Engine:
        return self._engines.get(frozenset((driven or {}).items()), lambda: Engine(Program(self.schedule, driven)))

    @property
    def plain(self) -> Program:
        """The program whose jumps stay in its expressions. Its `p` is that of an engine, without the modes."""
        return self._engines.get("plain", lambda: Program(self.schedule, events=False))

    @property
    def conservation(self) -> Conservation:
        return self._engines.get(Conservation, lambda: Conservation(self.plain))

    def adopt(self, source: Program, point: Point) -> Point:
        """A point of any form of the model as a point of this one."""
        engine = self.engine()
        program = engine.program
        if source is program:
            return point
        sums = [self._origin(each, source.structure) for each in (*self.schedule.states, *program.implicit)]
        sums += [self._origin(each, source.structure) for each in program.slots]
        read = list(dict.fromkeys(each for terms in sums for each in terms))
        known = dict(zip(read, source.reader(read)(point)))
        values = np.array([sum(weight * known[each] for each, weight in terms.items()) for terms in sums], float)
        x, z, held = np.split(values, np.cumsum([len(self.schedule.states), len(program.implicit)]))
        adopted = Point(point.t, x, z, np.concatenate((held, np.zeros(len(program.defaults) - len(held)))))
        engine.settle(adopted)
        return adopted

    def _origin(self, variable: int, source: Structure) -> dict[int, float]:
        if variable in self.origins:
            return self.origins[variable]
        same = variable if variable < self._shared else source.names.get(self.structure.label(variable))
        return {} if same is None else {same: 1.0}


class Forms:
    """`own` is the model as it was written."""

    def __init__(self, flat: Flat, schedule: Schedule) -> None:
        self._flat = flat
        self.own = Form(flat.structure, schedule, len(flat.structure.quantities))
        self._others = Recent()

    @cached_property
    def rest(self) -> Form:
        """A continuous model without delays that has the same steady states."""
        structure = self._flat.structure.copy()
        if not structure.delays and not samplers(structure):
            return self.own
        pass_delays(structure)
        relax_samplers(structure)
        return self._sorted(structure, {})

    def cut(self, opened: Iterable[int] = (), added: Iterable[int] = ()) -> Form:
        """The model with its loops opened at some signals, and with an input added to others."""
        cuts = dict.fromkeys(added, False) | dict.fromkeys(opened, True)
        if not cuts:
            return self.own

        def make() -> Form:
            structure = self._flat.structure.copy()
            origins: Origins = {}
            bonded = {each for *_, bond in self._flat.graph.edges(data="bond") for each in (bond.effort, bond.flow)}
            for signal, is_open in cuts.items():
                if signal in bonded:
                    raise ModelError(
                        f"'{structure.label(signal)}' is on a bond, which cannot be cut. Name a sensor or the output "
                        "of a controller or block."
                    )
                origins |= cut_signal(structure, signal, opened=is_open)
            return self._sorted(structure, origins)

        return self._others.get(frozenset(cuts.items()), make)

    def without_delays(self, form: Form, approximated: Iterable[Delay], order: int) -> Form:
        """A form that `cut` gave, with some delays as Padé filters and the others passing what they take."""
        if not form.structure.delays:
            return form
        chosen = tuple(approximated)

        def make() -> Form:
            structure = form.unsorted.copy()
            origins = pass_delays(structure, chosen, order)
            return self._sorted(structure, form.origins | _through(origins, form.origins))

        return form.kept.get((chosen, order), make)

    def _sorted(self, structure: Structure, origins: Origins) -> Form:
        schedule = sort_equations(structure, self.own.schedule.kicks)
        return Form(structure, schedule, len(self._flat.structure.quantities), origins)


def _through(origins: Origins, earlier: Origins) -> Origins:
    """The same sums, in terms of the variables that the `earlier` changes started from."""
    return {
        variable: {
            source: weight * share
            for each, weight in terms.items()
            for source, share in earlier.get(each, {each: 1.0}).items()
        }
        for variable, terms in origins.items()
    }


def samplers(structure: Structure) -> list[Rule]:
    return [rule for rule in structure.rules if rule.period is not None]


def set_by(structure: Structure, rule: Rule) -> list[int]:
    """The variables that a rule may change."""
    own = [each for each in rule.scope.values() if structure.quantities[each].kind is Kind.DISCRETE]
    own = [each for each in own if f"{structure.label(each)}.".startswith(f"{rule.owner}.")]
    return [*rule.targets, *(own if rule.step else ())]


def bearing_on(schedule: Schedule, variables: Iterable[int]) -> tuple[list[Delay], list[Rule]]:
    """The delays and the samplers on which the states or those variables depend."""
    structure = schedule.structure
    wanted = [*variables, *(structure.rates[state] for state in schedule.states)]
    while True:
        needed = schedule.needs(wanted)
        delays = [delay for delay in structure.delays if delay.output in needed]
        rules = [
            rule
            for rule in samplers(structure)
            if any(each in needed or each in schedule.states for each in set_by(structure, rule))
        ]
        behind = [delay.signal for delay in delays] + [each for rule in rules for each in rule.values]
        if all(each in needed for each in behind):
            return delays, rules
        wanted += behind
