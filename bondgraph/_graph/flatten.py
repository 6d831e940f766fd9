"""Flattening: a hierarchy of components becomes one networkx bond graph and one structure of equations."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import networkx as nx

from bondgraph._errors import ModelError, nearest, warn
from bondgraph._graph.bonds import Wiring
from bondgraph._graph.dimensions import Ports, assign_domains, unit_in
from bondgraph._graph.hierarchy import Hierarchy, Instance, dotted
from bondgraph._graph.likeness import check_likes
from bondgraph._graph.logarithms import cancel_logarithms
from bondgraph._graph.renumbering import renumber
from bondgraph._graph.structure import TIME, Delay, Equation, Kind, Rule, Structure, Traced
from bondgraph._graph.variables import Variables
from bondgraph._language.component import Component
from bondgraph._language.declarations import Parameter
from bondgraph._language.elements import PROBE, Coupling, Element
from bondgraph._language.signals import Reference, Signal
from bondgraph._language.statements import Guess, Relation, Role, Start, Tracing, Transport, Trigger
from bondgraph._symbolic.law import weighted_sum
from bondgraph._units import scale_of

Graph = Any  # a networkx MultiDiGraph, which cannot be subscripted at run time


class Flat(NamedTuple):
    """A flattened model. Graph nodes carry `kind` and `element`; edges carry `number` and `bond`.

    `parts` maps the name of each component to whether it is a bare element that the user added. `hierarchy` is
    kept for pictures.
    """

    graph: Graph
    structure: Structure
    parts: dict[str, bool]
    hierarchy: Hierarchy


def flatten(root: Component) -> Flat:
    if not root._body.parts:
        raise ModelError(f"'{root._label}' is empty. Add components to it first.")
    return _Flattener(root).result()


class _Flattener:
    def __init__(self, root: Component) -> None:
        self.hierarchy = Hierarchy(root)
        self.wiring = Wiring(self.hierarchy)
        self.structure = Structure(root._label)
        self.variables = Variables(self.hierarchy, self.structure)
        self.ends: dict[Element, list[tuple[Any, int | None, bool]]] = {element: [] for element in self.wiring.names}
        self.defined: set[int] = set()

    def result(self) -> Flat:
        structure, variables, names = self.structure, self.variables, self.wiring.names
        ports = assign_domains(self.wiring)
        for number, bond in enumerate(self.wiring.bonds, 1):
            bond.effort, bond.flow = variables.anonymous(f"e{number}"), variables.anonymous(f"f{number}")
            self.ends[bond.tail].append((bond, bond.tail_port, False))
            self.ends[bond.head].append((bond, bond.head_port, True))
        instances = list(self.hierarchy.in_order())
        instances += [
            Instance(each, name, "", True) for each, name in names.items() if each not in self.hierarchy.bodies
        ]
        for instance in instances:
            self._emit(instance)
        for instance in variables.adopted:
            self._emit(instance)
        self._presets()
        self._expose(instances)
        self._warn_of_lost_signals()
        self._give_units(ports)
        self._check_defined()
        new = renumber(structure, variables)
        cancel_logarithms(structure)

        graph: Graph = nx.MultiDiGraph(name=structure.name)
        graph.add_nodes_from((name, {"kind": element.kind, "element": element}) for element, name in names.items())
        for number, bond in enumerate(self.wiring.bonds, 1):
            bond.effort, bond.flow = new[bond.effort], new[bond.flow]
            graph.add_edge(names[bond.tail], names[bond.head], number=number, bond=bond)
        parts = {each.path: isinstance(each.component, Element) and not each.internal for each in instances[1:]}
        structure.paths = {each.component: each.path for each in (*instances, *variables.adopted)}
        self.hierarchy.bodies.clear()  # their formulas can be too deep to pickle
        return Flat(graph, structure, parts, self.hierarchy)

    def _emit(self, instance: Instance) -> None:
        component = instance.component
        if isinstance(component, Element):
            self._attach(component, instance)
        for statement in self.hierarchy.bodies.get(component, component._body).statements:
            match statement:
                case Relation():
                    self._relation(statement, instance)
                case Trigger():
                    self._trigger(statement, instance)
                case Transport():
                    self._transport(statement, instance)
                case Tracing():
                    traced = tuple(self.variables.of(each, instance, "traced") for each in statement.signals)
                    self.structure.traced.append(Traced(instance.path, traced, statement.reader, statement.keep))
                case Guess():
                    variable = self.variables.of(statement.variable, instance, "guess")
                    self.structure.guesses[variable] = self.variables.preset(statement.value, instance, "guess")
                case Start():
                    self.variables.starts[self.variables.own(instance, statement.name)] = statement.value, instance

    def _attach(self, element: Element, instance: Instance) -> None:
        """Tie an element's variables to those of its bonds. A junction adds its balance."""
        own, join, structure = self.variables.own, self.variables.same.join, self.structure
        ends = self.ends[element]
        if not element._sockets:
            shares_effort = element._coupling is Coupling.COMMON_EFFORT
            common = own(instance, "e" if shares_effort else "f")
            for bond, _, _ in ends:
                join(common, bond.effort if shares_effort else bond.flow)
            law = weighted_sum(tuple([1.0 if inward else -1.0 for _, _, inward in ends]))
            summed = tuple([bond.flow if shares_effort else bond.effort for bond, _, _ in ends])
            structure.equations.append(Equation(law, summed, instance.path, Role.BALANCE))
            return
        for bond, position, inward in sorted(ends, key=lambda end: end[1] or 0):
            socket = element._sockets[position or 0]
            for name, on_bond in ((socket.effort, bond.effort), (socket.flow, bond.flow)):
                if name == socket.reverses and not inward:
                    pair = (own(instance, name), on_bond)
                    structure.equations.append(Equation(weighted_sum((1.0, 1.0)), pair, instance.path, Role.DEFINITION))
                else:
                    join(own(instance, name), on_bond)
            if socket.stored:
                stored = own(instance, socket.stored)
                self.variables.rates.append(
                    (stored, own(instance, socket.effort if socket.takes_effort else socket.flow))
                )
                structure.stores[stored] = instance.path
        if output := element._output:
            own(instance, output)
            if PROBE in element._extra:
                structure.probes[own(instance, output)] = own(instance, PROBE)

    def _relation(self, relation: Relation, instance: Instance) -> None:
        law, quantities = relation.law, self.structure.quantities
        bound = self.variables.bind(law, relation.bindings, instance)
        renames = relation.role is Role.DEFINITION and law.is_identity
        if renames and all(quantities[each].kind is Kind.UNKNOWN for each in bound):
            self.variables.same.join(*bound)
            self.defined.update(bound)
            return
        self.structure.equations.append(Equation(law, bound, instance.path, relation.role, relation.invertible))

    def _trigger(self, trigger: Trigger, instance: Instance) -> None:
        of, component = self.variables.of, instance.component
        condition = None if trigger.condition is None else of(trigger.condition, instance, "condition")
        period = None if trigger.condition is not None else of(trigger.period, instance, "period")
        targets = tuple(of(target, instance, target.name) for target, _ in trigger.assignments)
        values = tuple(of(value, instance, f"next({target.name})", True) for target, value in trigger.assignments)
        scope = {}
        if trigger.step:
            for name, declared in (component._declared | component._extra).items():
                if declared.discrete or (
                    declared.is_keyword and (component.given(name) or declared.default is not None)
                ):
                    self.variables.own(instance, name)
            scope = self.variables.by_component.setdefault(component, {})
        rule = Rule(
            instance.path,
            trigger.description,
            condition,
            period,
            targets,
            values,
            trigger.step,
            scope,
            trigger.stop,
            trigger.fail,
            trigger.warn,
        )
        self.structure.rules.append(rule)

    def _transport(self, transport: Transport, instance: Instance) -> None:
        def of(name: str, fallback: int = -1) -> int:
            value = getattr(transport, name)
            return fallback if value is None else self.variables.of(value, instance, name)

        output, signal, quantities = of("output"), of("signal"), self.structure.quantities
        quantities[output] = quantities[output]._replace(kind=Kind.DELAYED)
        delay = Delay(
            instance.path, output, signal, of("length"), of("clock", TIME), of("initial", signal), of("slope")
        )
        layers = tuple(self.variables.of(each, instance, "layer") for layer in transport.layers for each in layer)
        self.structure.delays.append(delay._replace(layers=layers))

    def _presets(self) -> None:
        variables, structure = self.variables, self.structure
        for element, name in self.wiring.names.items():
            for key, value in element._nominals.items():
                instance = self.hierarchy.instances[element]
                structure.nominals[variables.own(instance, key)] = variables.preset(value, instance, f"{name}.nominal")
        while variables.starts:
            variable, (value, instance) = variables.starts.popitem()
            structure.starts[variable] = value if type(value) is float else variables.preset(value, instance, "start")

    def _expose(self, instances: list[Instance]) -> None:
        for instance in instances:
            for name, exposed in instance.component.__dict__.get("_exposed", {}).items():
                if isinstance(exposed, Reference):
                    self.structure.names[dotted(instance.path, name)] = self.variables.of(exposed, instance, name)

    def _warn_of_lost_signals(self) -> None:
        """Nothing reads such a component, or it would have been refused, so the rest of the model is sound."""
        for (driven, name), signal in self.hierarchy.drives.items():
            if driven not in self.hierarchy.instances:
                warn(
                    f"'{signal!r}' is connected to '{driven._label}.{name}', but '{driven._label}' was never added to "
                    f"'{self.structure.name}'. The connection is left out."
                )

    def _give_units(self, ports: Ports) -> None:
        """A bare element's variables take their units from the domain of its bonds, or from the quantity given."""
        quantities = self.structure.quantities
        typed = any(bond.domain for bond in self.wiring.bonds)
        for element in self.wiring.names:
            for name, variable in self.variables.by_component[element].items() if typed or element._quantities else ():
                declared = quantities[variable].declaration
                if declared is None or declared.unit is not None or isinstance(element._values.get(name), Signal):
                    continue
                place = element._unit_of(name)
                if place and (domain := ports[element, place[0]].domain):
                    unit = unit_in(place[1], domain)
                elif name in element._quantities:
                    unit = scale_of(element._quantities[name]).si
                else:
                    continue
                declared = copy.copy(declared)
                declared.unit = unit
                quantities[variable] = quantities[variable]._replace(declaration=declared)
        self.variables.check_dimensions(
            {variable: quantities[variable].unit for variable, _, _ in self.variables.dimensions}
        )
        check_likes(self.variables)

    def _check_defined(self) -> None:
        """Refuse to read a variable that its own component never uses, such as a species that is not there."""
        structure = self.structure
        self.defined.update(integral for integral, _ in self.variables.rates)
        users: dict[int, list[str]] = {}
        for equation in structure.equations:
            for variable in equation.variables:
                users.setdefault(variable, []).append(equation.owner)
        for component, known in self.variables.by_component.items():
            if isinstance(component, Element):
                continue
            path = self.hierarchy.name_of(component)
            for name, variable in known.items():
                owners = users.get(variable, [])
                if variable in self.defined or structure.quantities[variable].kind is not Kind.UNKNOWN or not owners:
                    continue
                related = any(
                    f"{owner}.".startswith(f"{path}.") or f"{path}.".startswith(f"{owner}.") for owner in owners
                )
                if not related and not isinstance(component._declaration(name), Parameter):
                    choices = [dotted(path, other) for other in known if other != name]
                    full = dotted(path, name)
                    raise ModelError(
                        f"'{owners[0]}' reads '{full}', which '{path}' does not have here. {nearest(full, choices)}"
                    )
