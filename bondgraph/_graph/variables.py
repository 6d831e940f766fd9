"""Finding the variable that a name, a signal or a number stands for."""

from __future__ import annotations

import math
from collections.abc import Mapping

from bondgraph._errors import ModelError, listing, nearest
from bondgraph._graph.hierarchy import Hierarchy, Instance, dotted
from bondgraph._graph.partition import Partition
from bondgraph._graph.structure import ONE, TIME, Equation, Kind, Preset, Quantity, Recipe, Structure
from bondgraph._language.component import Component, as_signal, plain_name
from bondgraph._language.declarations import Declaration, FaultMode, Parameter, State, Variable
from bondgraph._language.elements import Element, Probe
from bondgraph._language.instruments import Input
from bondgraph._language.signals import Formula, Named, Reference, Value
from bondgraph._language.statements import Role
from bondgraph._symbolic.law import RESULT, Law
from bondgraph._units import conversion, number


class Variables:
    """Makes each variable when it is first asked for, so that a model holds only those that it uses.

    Variables that turn out to be one, such as the efforts on a 0-junction, are joined in `same`.
    """

    def __init__(self, hierarchy: Hierarchy, structure: Structure) -> None:
        self.hierarchy = hierarchy
        self.structure = structure
        self.same: Partition[int] = Partition()
        self.ranks: dict[int, tuple[int, bool]] = {}
        self.rates: list[tuple[int, int]] = []
        self.starts: dict[int, tuple[Value, Instance]] = {}
        self.by_component: dict[Component, dict[str, int]] = {}
        self.adopted: list[Instance] = []
        self.dimensions: list[tuple[int, str, str]] = []
        self.likes: list[tuple[Component, str]] = []
        self._constants = {1.0: ONE}
        self._formulas: dict[tuple[Formula, bool], int] = {}
        self._resolving: list[tuple[Component, str]] = []
        self._by_path: dict[str, Component] = {}
        structure.new(Quantity("t", Kind.TIME))
        structure.quantities.append(Quantity("1", Kind.CONSTANT, 1.0))
        structure.names.clear()

    def anonymous(self, name: str, kind: Kind = Kind.UNKNOWN, value: float = 0.0) -> int:
        self.structure.quantities.append(Quantity(name, kind, value))
        return len(self.structure.quantities) - 1

    def own(self, instance: Instance, name: str) -> int:
        """The variable that a component declares under `name`."""
        known = self.by_component.setdefault(instance.component, {})
        if name not in known:
            known[name] = self._create(instance, name)
        return known[name]

    def of(self, value: Value, instance: Instance, name: str, sampled: bool = False) -> int:
        """The variable for a value that `instance` uses under `name`."""
        signal = value if isinstance(value, Reference) else as_signal(value, f"'{dotted(instance.path, name)}'")
        if isinstance(signal, Named):
            signal = self._named(signal.name, instance)
        if isinstance(signal, Reference):
            self.hierarchy.reads[signal.component, instance.component] = None
            return self.own(self._instance(signal.component, dotted(instance.path, name)), signal.name)
        if isinstance(signal, Formula) and signal.law.is_identity:
            for only in signal.bindings.keys() & signal.law.names:
                return self.of(signal.bindings[only], instance, name)
        if isinstance(signal, Formula):
            return self._formula(signal, instance, name, sampled)
        constant = number(value, None, f"'{dotted(instance.path, name)}'")
        if constant not in self._constants:
            self._constants[constant] = self.anonymous(repr(constant), Kind.CONSTANT, constant)
        return self._constants[constant]

    def bind(self, law: Law, bindings: Mapping[str, Value], instance: Instance, result: int = -1) -> tuple[int, ...]:
        """The variable for each symbol of a law."""
        known = self.by_component.setdefault(instance.component, {})
        variables = []
        for name in law.names:
            if name in bindings:
                variables.append(self.of(bindings[name], instance, name))
            elif name in known:
                variables.append(known[name])
            elif name in ("t", RESULT):
                variables.append(TIME if name == "t" else result)
            elif (plain := plain_name(name)) != name:
                integral = self.of(bindings[plain], instance, plain) if plain in bindings else self.own(instance, plain)
                variables.append(self.anonymous(f"der({self.structure.label(integral)})"))
                self.rates.append((integral, variables[-1]))
            else:
                variables.append(self.own(instance, name))
        return tuple(variables)

    def preset(self, value: Value, instance: Instance, name: str) -> Preset:
        """A value that is worked out before the run, and so adds no equation."""
        signal = as_signal(value, f"'{dotted(instance.path, name)}'")
        if signal is None:
            return number(value, None, f"'{dotted(instance.path, name)}'")
        if not isinstance(signal, Formula):
            return self.of(signal, instance, name)
        scope = instance if signal.scope is None else self._instance(signal.scope, name)
        arguments: list[Preset] = []
        for each in signal.law.names:
            if each in signal.bindings:
                arguments.append(self.preset(signal.bindings[each], scope, each))
            else:
                arguments.append(0.0 if each in ("t", RESULT) else self.own(scope, each))
        return Recipe(signal.law, signal.law.names.index(RESULT), tuple(arguments))

    def _formula(self, formula: Formula, instance: Instance, name: str, sampled: bool) -> int:
        # Operands come first and by a loop: a sum of many signals is a formula as deep as it is long.
        stack = [formula]
        while stack:
            top = stack[-1]
            inner = [each for each in top.bindings.values() if isinstance(each, Formula)]
            if missing := [each for each in inner if (each, False) not in self._formulas]:
                stack += missing
            elif (key := (stack.pop(), sampled and top is formula)) not in self._formulas:
                scope = instance if top.scope is None else self._instance(top.scope, name)
                result = self._formulas[key] = self.anonymous(dotted(instance.path, name))
                variables = self.bind(top.law, top.bindings, scope, result)
                self.structure.equations.append(
                    Equation(top.law, variables, instance.path, Role.DEFINITION, True, key[1])
                )
        return self._formulas[formula, sampled]

    def _instance(self, component: Component, reader: str) -> Instance:
        if component not in self.hierarchy.instances:
            name = reader if isinstance(component, Input) else component.shared_as
            self.adopted.append(self.hierarchy.adopt(component, name or self.hierarchy.name_of(component)))
        return self.hierarchy.instances[component]

    def _named(self, name: str, reader: Instance) -> Reference:
        if len(self._by_path) != len(self.hierarchy.instances):
            self._by_path = {each.path: component for component, each in self.hierarchy.instances.items()}
        path, rest = dotted(reader.parent, name), ""
        while path not in self._by_path:
            path, _, last = path.rpartition(".")
            rest = dotted(last, rest) if rest else last
        component = self._by_path[path]
        found = component._exposed.get(rest) if hasattr(component, "_exposed") else None
        if isinstance(found, Reference):
            return found
        if (rest := rest or component._output or "") and component._declaration(rest):
            return Reference(component, rest)
        choices = [dotted(at, own) for at, each in self._by_path.items() for own in (*each._declared, *each._extra)]
        raise ModelError(f"'{reader.path}' reads '{name}', which the model does not have. {nearest(name, choices)}")

    def _create(self, instance: Instance, name: str) -> int:
        component = instance.component
        full = dotted(instance.path, name)
        declaration = component._declaration(name)
        if declaration is None:
            choices = [*component._declared, *component._extra]
            raise ModelError(f"'{instance.path}' has no variable '{name}'. {nearest(name, choices)}")
        value = self.hierarchy.drives.get((component, name), component._values.get(name, declaration.default))
        bare = name == component._bare and bool(instance.path)
        shown = instance.path if bare else full
        structure = self.structure
        if isinstance(declaration, Parameter) and value is None:
            raise ModelError(f"'{full}' has no value. Give it one by keyword, or connect a signal to it.")
        if isinstance(declaration, Parameter) and not isinstance(value, float | int | str):
            variable = self._driven(instance, name, value, declaration)
        else:
            kind = _kind(declaration, instance)
            given = declaration.checked(value, f"'{full}'") if isinstance(declaration, Parameter) else 0.0
            variable = len(structure.quantities)
            structure.quantities.append(Quantity(shown, kind, given, declaration))
            self.ranks[variable] = (
                instance.path.count("."),
                isinstance(component, Element) and not declaration.is_keyword,
            )
            if isinstance(declaration, State) and value is not None:
                self.starts[variable] = (
                    value if name in component._values else declaration.checked(value, full),
                    instance,
                )
        if declaration.like:
            self.likes.append((component, name))
        if declaration.logged:
            structure.logged[shown] = variable
        if not instance.internal and (
            isinstance(declaration, Variable | State) or getattr(declaration, "input", False)
        ):
            structure.visible.append(shown)
        structure.names[shown] = variable
        structure.names.setdefault(full, variable)
        return variable

    def _driven(self, instance: Instance, name: str, signal: Value, declaration: Declaration) -> int:
        key = (instance.component, name)
        if key in self._resolving:
            circle = [dotted(self.hierarchy.name_of(each), own) for each, own in self._resolving]
            raise ModelError(f"{listing(circle)} are given in terms of each other.")
        self._resolving.append(key)
        variable = self.of(signal, instance, name)
        self._resolving.pop()
        if declaration.unit is not None:
            self.dimensions.append((variable, declaration.unit, dotted(instance.path, name)))
        return variable

    def check_dimensions(self, units: Mapping[int, str | None]) -> None:
        """Refuse a signal that measures something other than the parameter that it drives."""
        for variable, expected, name in self.dimensions:
            if (unit := units[variable]) is not None and unit != expected:
                try:
                    if not math.isclose(sum(conversion(unit, expected)[:2]), 1.0):
                        raise ModelError(f"it is in {unit}, and signals are in SI. Give its component instead")
                except ModelError as error:
                    raise ModelError(f"'{self.structure.label(variable)}' does not suit '{name}': {error}.") from None


def _kind(declaration: Declaration, instance: Instance) -> Kind:
    if isinstance(declaration, Parameter):
        wired_in = instance.internal and isinstance(instance.component, Element)
        return Kind.INPUT if declaration.input and not wired_in else Kind.PARAMETER
    if isinstance(declaration, FaultMode):
        return Kind.FAULT
    if declaration.discrete:
        return Kind.DISCRETE
    return Kind.PROBE if isinstance(declaration, Probe) else Kind.UNKNOWN
