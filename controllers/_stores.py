"""The stores of heat in a model, the entropy that they hold, and the point at which they are wanted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from bondgraph import Component, ModelError, OperatingPoint, System
from bondgraph._equations.schedule import Schedule
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.newton import Sensitivity, newton
from bondgraph.controllers._internal_model import InternalModel
from bondgraph.library._entropy import is_ideal_liquid
from bondgraph.library._formulas import GAS_CONSTANT, total
from bondgraph.library._mixtures import Mixture
from bondgraph.library._vessel import Vessel

_THERMAL = ("heat", "thermodynamic")


class Store(NamedTuple):
    """A store with a thermal port. Its `content` is an energy, or else it is `entropic`. `others` are its other ports'.

    `name` is that of the component that it belongs to; of the element, if that component has several.
    """

    name: str
    component: Any
    temperature: int
    content: int
    entropic: bool
    others: tuple[int, ...]


def find_stores(system: System) -> list[Store]:
    flat, structure = system._flat, system._structure
    components: dict[str, Component] = {path: component for component, path in structure.paths.items()}
    ports = [
        (name, element, element._sockets[position or 0])
        for tail, head, bond in flat.graph.edges(data="bond")
        if bond.domain and bond.domain.name in _THERMAL
        for name, element, position in ((tail, bond.tail, bond.tail_port), (head, bond.head, bond.head_port))
        if element._sockets and element._sockets[position or 0].stored
    ]
    true = {each for *ends, bond in flat.graph.edges(data="bond") for each in ends if _is_true(bond)}
    siblings = Counter(name.rpartition(".")[0] for name, _, _ in ports)
    stores = []
    for name, element, socket in ports:
        parent = name.rpartition(".")[0]
        owner = name if flat.parts[name] or siblings[parent] > 1 else parent
        temperature, content = (structure.names[f"{name}.{each}"] for each in (socket.effort, socket.stored))
        others = tuple(structure.names[f"{name}.{each.stored}"] for each in element._sockets if each is not socket)
        stores.append(Store(owner, components[owner], temperature, content, name in true, others))
    return sorted(stores, key=lambda each: each.content)


def _is_true(bond: Any) -> bool:
    return bool(bond.domain and bond.domain.name == "thermodynamic")


def entropy_of_mixing(vessel: Vessel) -> Value:
    """The part of the entropy that is not linear in the amounts; None for a medium that is not ideal."""
    medium, _, species = vessel._network
    if isinstance(medium, Mixture) and not medium.ideal:
        return None
    amounts = [vessel.amount[name] for name in species]
    whole = total("n", n=amounts) if is_ideal_liquid(medium) else vessel.volume
    # This logarithm is smooth through zero, where a solver's error may put an amount.
    return -GAS_CONSTANT / 2 * total("n*log((n/whole)**2 + 1e-60)", n=amounts, whole=whole)


def stand_ins(schedule: Schedule, stores: Sequence[Store]) -> dict[int, int]:
    """The temperatures and concentrations that can be measured in place of states, each with its state."""
    structure, states = schedule.structure, set(schedule.states)

    def is_given_by(variable: int, state: int) -> bool:
        block = schedule.blocks[schedule.block_of[variable]] if variable in schedule.block_of else None
        return bool(block and len(block.equations) == 1 and state in structure.equations[block.equations[0]].variables)

    found = {
        each.temperature: each.content
        for each in stores
        if each.content in states and is_given_by(each.temperature, each.content)
    }
    for state in schedule.states:
        variable = structure.names.get(structure.label(state).replace(".amount.", ".concentration."), state)
        if is_given_by(variable, state) and states.intersection(schedule.needs([variable])) == {state}:
            found[variable] = state
    return found


class Target:
    """The point of a model at which it has the temperatures, concentrations and other states of `wanted`.

    It takes the inputs from there too, but for those `kept`.
    """

    def __init__(
        self, model: InternalModel, wanted: OperatingPoint, freed: Mapping[int, int], kept: Collection[int]
    ) -> None:
        self._model, self._engine = model, model.system._form.engine()
        self.program = program = self._engine.program
        measured = {state: variable for variable, state in freed.items()}
        self._variables = [measured.get(state, state) for state in program.schedule.states]
        names = [model.structure.label(each) for each in self._variables]
        if lacking := [name for name in names if name not in wanted]:
            raise ModelError(f"The target of {model.owner} is a point of another model: it has no '{lacking[0]}'.")
        self.values = dict(zip(self._variables, wanted._read([wanted._structure.find(name) for name in names])))
        self.point = model._start.copy()
        for variable in model.structure.inputs():
            if (name := model.structure.label(variable)) in wanted and variable not in kept:
                self.point.p[program.slots[variable]] = wanted[name]
        self.point = self.moved({})

    @cached_property
    def _slopes(self) -> Sensitivity:
        return Sensitivity(self.program, self.program.vector(self._variables), self.program.x)

    def moved(self, changes: Mapping[int, float]) -> Point:
        """The point with other values for some of the measurements."""
        wanted, read = np.array(list((self.values | dict(changes)).values())), self.program.reader(self._variables)

        def at(states: Array) -> Point:
            point = replace(self.point, x=states, z=self.point.z.copy(), p=self.point.p.copy())
            self._engine.settle(point, check=False)
            return point

        sizes = 1e-6 * self._model._unit_sizes
        root = newton(
            lambda x: read(at(x)) - wanted, lambda x: csc_array(self._slopes.matrix(at(x))), self.point.x, sizes
        )
        if root is None:
            raise ModelError(f"No state of the model of {self._model.owner} has the values of its target.")
        return at(root)

    def read(self, variables: Sequence[int], point: Point | None = None) -> Array:
        return self.program.reader(variables)(point or self.point)
