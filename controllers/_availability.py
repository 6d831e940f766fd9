"""The availability of a plant: how far its entropy lies below the tangent plane at a target."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bondgraph import Component, ModelError, OperatingPoint, Parameter, Variable
from bondgraph._errors import listing, nearest
from bondgraph._graph.structure import Kind
from bondgraph._language.signals import Family, Reference, Value
from bondgraph._simulation.result import as_names
from bondgraph.controllers._derivation import Derivation
from bondgraph.controllers._internal_model import InternalModel
from bondgraph.controllers._keywords import Designed, Keywords
from bondgraph.controllers._stores import Store, Target, entropy_of_mixing, find_stores, stand_ins
from bondgraph.library._vessel import Vessel

# With s = y/(2 + y), 1 - log(1 + y)/y is (s - d)/(1 - d) for this continued fraction d, which nothing cancels in.
_FRACTION = "".join(f"{k * k}*s**2/({2 * k + 1} - " for k in range(1, 10)).removesuffix(" - ") + ")" * 9


class Terms(NamedTuple):
    """The variables of one store. With y = T/T_target - 1, `shortfall` is 1 - log(1 + y)/y. `mixing` may be unknown."""

    store: Store
    target: int
    capacity: int
    shortfall: int
    reduced: int
    mixing: int | None


class Availability(Designed):
    """How far the stores of `model` are from a `target`, in J/K. With S(z) the entropy of a store that holds z:

        availability = sum of S(z_target) + dS/dz(z_target) * (z - z_target) - S(z)
        reduced_availability = sum of heat capacity * (y - log(1 + y)),   y = T/T_target - 1

    Neither is ever negative. The second is the thermal part of the first, and the rest comes from composition. Each
    store has both too, as in "A.tube.cell3.availability". `stores` names the components that count; by default all.

    `target` is a steady state or other point, or values by name. Heat capacities must not vary with temperature.
    The full availability needs ideal media; or, in your own component with a field of several ports, a variable
    `entropy`, or `energy` if the field stores entropy.

    It reads the plant's temperatures, concentrations and other states under the names that they have in `model`,
    unless `measurement` maps those to other signals. `parameters` changes those of its model, which are afterwards its
    own: "A.model.tube.length", and likewise "A.target.tube.cell3.temperature".
    """

    model: Any
    target: Any
    stores: Iterable[Any] | None = None
    measurement: Any = None
    parameters: Mapping[Any, Value] | None = None
    availability = Variable("J/K", "of all its stores")
    reduced_availability = Variable("J/K", "the thermal part of that")

    def _design(self) -> None:
        self._begin_design()
        self._measure(self._chosen(self._all))
        self._finish_design({})

    def _begin_design(self) -> None:
        model = self._model = InternalModel(self.model, type(self).__name__, self.parameters)
        self._all = find_stores(model.system)
        if not self._all:
            raise ModelError(f"The model of {model.owner} has no store of heat. Give one of its vessels a temperature.")
        if not isinstance(self.target, Mapping):
            raise ModelError(
                f"The target of {model.owner} is a steady state or a mapping from names to values, "
                f"not {self.target!r:.60}."
            )
        wanted = self.target
        if not isinstance(wanted, OperatingPoint):
            wanted = model.system._point_at({**(self.parameters or {}), **wanted})
        self._freed = stand_ins(model.system._schedule, self._all)
        self._target = Target(model, wanted, self._freed, [model.variable(name) for name in self.parameters or ()])
        self._law = Derivation(model.system._schedule)
        self._aims: dict[int, int] = {}
        self._outputs: dict[int, list[Reference]] = {}

    def _chosen(self, stores: list[Store]) -> list[Store]:
        if self.stores is None:
            return stores
        chosen: set[str] = set()
        for name in map(self._model.structure.spelt, as_names(self.stores)):
            if not (within := {each.name for each in stores if f"{each.name}.".startswith(f"{name}.")}):
                known = [each.name for each in stores]
                raise ModelError(f"{self._model.owner} finds no store of heat in '{name}'. {nearest(name, known)}")
            chosen |= within
        return [each for each in stores if each.name in chosen]

    # The two measures

    def _measure(self, stores: list[Store]) -> list[Terms]:
        law = self._law
        self._check_capacities(stores)
        temperatures = [each.temperature for each in stores]
        targets = self._at_target(temperatures)
        slopes = law.derivatives(temperatures, {each.content: law.constant(1.0) for each in stores})
        terms = []
        for store, target, slope, mixing in zip(stores, targets, slopes, self._mixing(stores, targets)):
            T = store.temperature
            capacity = law.formula("T/slope" if store.entropic else "1/slope", T=T, slope=slope)
            s = law.formula("(T - target)/(T + target)", T=T, target=target)
            shortfall = law.formula("(s - d)/(1 - d)", s=s, d=law.formula(_FRACTION, s=s))
            reduced = law.formula("c*(T - target)/target*psi", c=capacity, T=T, target=target, psi=shortfall)
            terms.append(Terms(store, target, capacity, shortfall, reduced, mixing))
        self._publish("reduced_availability", stores, [each.reduced for each in terms])
        if all(each.mixing is not None for each in terms):
            # Only rounding can make the second part negative.
            self._publish("availability", stores, [law.formula("a + abs(b)", a=x.reduced, b=x.mixing) for x in terms])
        for store in stores:
            if (position := self._own(store, "position")) is not None:
                self._offer(position, self.declare(f"{store.name}.position", Variable("m", "that of the store")))
        return terms

    def _mixing(self, stores: list[Store], targets: list[int]) -> list[int | None]:
        """The availability that each store would have at the temperature of the target."""
        law, states = self._law, set(self._model.system._schedule.states)
        potentials = {k: self._potential(*each) for k, each in enumerate(zip(stores, targets))}
        known = {k: each for k, each in potentials.items() if each is not None}
        free = list(known.values())
        shifts = {each: law.new() for k in known for each in stores[k].others if each in states}
        slopes = [law.constant(0.0) if each is None else each for each in law.derivatives(free, shifts)]
        there = self._at_target([*free, *slopes, *shifts])
        for (state, shift), aim in zip(shifts.items(), there[2 * len(free) :]):
            law.formula("x - aim", shift, x=state, aim=aim)
        here = law.at(free, {store.temperature: each for store, each in zip(stores, targets)}, self._freed)
        found = {
            k: law.formula("here - there - tangent", here=a, there=b, tangent=c)
            for k, a, b, c in zip(known, here, there, there[len(free) :])
        }
        return [found.get(k) for k in range(len(stores))]

    def _potential(self, store: Store, target: int) -> int | None:
        """energy/T_target - entropy, less any part that is linear in what the store holds; None if it is unknown."""
        law = self._law
        if not store.others:
            return law.constant(0.0)
        if isinstance(store.component, Vessel):
            mixing = entropy_of_mixing(store.component)
            return None if mixing is None else law.of(-mixing)
        energy = (self._own(store, "energy") or self._own(store, "enthalpy")) if store.entropic else store.content
        entropy = store.content if store.entropic else self._own(store, "entropy")
        return None if None in (energy, entropy) else law.formula("E/T - S", E=energy, T=target, S=entropy)

    def _check_capacities(self, stores: list[Store]) -> None:
        target, owner = self._target, self._model.owner
        if tied := [each.name for each in stores if each.temperature not in self._freed]:
            raise ModelError(f"{owner} needs a state for the temperature of {listing(tied)}, which other parts set.")
        wanted = np.array([target.values[each.temperature] for each in stores])
        if cold := [each.name for each, value in zip(stores, wanted) if value <= 0]:
            raise ModelError(f"The target of {owner} must be above 0 K, which it is not in {listing(cold)}.")
        points = (
            target.moved({each.temperature: k * T for each, T in zip(stores, wanted)}) for k in (1, 1.05, 1.05**2)
        )
        first, second = np.diff([target.read([each.content for each in stores], point) for point in points], axis=0)
        ratios = second / first / [1.0 if each.entropic else 1.05 for each in stores]
        if varying := [each.name for each, ratio in zip(stores, ratios) if not abs(ratio - 1) < 1e-6]:
            raise ModelError(
                f"{owner} needs heat capacities that do not vary with temperature, unlike {listing(varying)}."
            )

    # Between the model and this component

    def _own(self, store: Store, name: str) -> int | None:
        return self._model.structure.names.get(f"{store.name}.{name}")

    def _at_target(self, variables: list[int]) -> list[int]:
        values, label = self._target.values, self._model.structure.label
        for each in self._law.sources(variables, self._freed):
            if each in values and each not in self._aims:
                self._aims[each] = self._law.new(self._parameter(f"target.{label(each)}", each, values[each]))
        return self._law.at(variables, self._aims, self._freed)

    def _parameter(self, key: str, variable: int, value: float) -> Reference:
        quantity = self._model.structure.quantities[variable]
        given = quantity.declaration if quantity.kind is Kind.PARAMETER else None
        reference = self.declare(key, given or Parameter(quantity.unit, "that of its model"))
        self._assign(key, float(value))
        return reference

    def _offer(self, variable: int, signal: Reference) -> None:
        self._outputs.setdefault(variable, []).append(signal)

    def _publish(self, name: str, stores: list[Store], variables: list[int]) -> None:
        self._offer(self._law.sum(variables), self[name])
        for store, variable in zip(stores, variables):
            self._offer(variable, self.declare(f"{store.name}.{name}", Variable("J/K", "that of one store")))

    def _finish_design(self, inputs: Mapping[str, Value]) -> None:
        """Give a signal to all that the law rests on. `inputs` are read from the plant rather than assumed."""
        model, law, keywords = self._model, self._law, Keywords(self, self._model)
        sources, label = law.sources(self._outputs, self._freed), model.structure.label
        measured = {each: label(each) for each in sources if each in self._target.values}
        given = keywords.mapping("measurement")
        if strangers := [name for name in given if model.variable(name) not in measured]:
            raise ModelError(
                f"{model.owner} does not read '{strangers[0]}'. {nearest(strangers[0], measured.values())}"
            )
        others = {model.variable(name): signal for name, signal in given.items()}
        keywords.read("measurement", {name: others.get(each, name) for each, name in measured.items()})
        law.signals |= {each: Reference(self, f"measurement.{name}") for each, name in measured.items()}
        for name in inputs:
            scale = model.scale(name)
            law.signals[model.variable(name)] = (Reference(self, f"inputs.{name}") - scale.offset) / scale.factor
        for each in (each for each in sources if each not in law.signals):
            value = float(self._target.point.p[self._target.program.slots[each]])
            settable = model.structure.quantities[each].kind in (Kind.PARAMETER, Kind.INPUT)
            law.signals[each] = self._parameter(f"model.{label(each)}", each, value) if settable else value
        guessed = list(model.structure.guesses)
        self._guesses = dict(zip(guessed, self._target.read(guessed).tolist()))
        # All that is left of the model and of the target is their values, which can be pickled and driven.
        self.model, self.target = Family(self, "model"), Family(self, "target")
        del self._target, self._model, self._all

    def build(self) -> None:
        self._law.install(self.add("law", Component()), self._outputs, self._freed, self._guesses)
