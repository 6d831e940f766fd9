"""The domain of each bond, and the check of the quantities given to bare elements against it."""

from __future__ import annotations

import sympy

from bondgraph._errors import ModelError
from bondgraph._graph.bonds import Bond, Wiring
from bondgraph._graph.partition import Partition
from bondgraph._language.domains import DOMAINS, Domain
from bondgraph._language.elements import Coupling, Element
from bondgraph._language.statements import Relation
from bondgraph._symbolic.homogeneity import clashing
from bondgraph._symbolic.parser import symbol
from bondgraph._units import scale_of

Ports = dict[tuple[Element, int | None], Bond]


def unit_in(template: str, domain: Domain) -> str:
    return template.format(e=domain.effort, f=domain.flow)


def assign_domains(wiring: Wiring) -> Ports:
    """Give each bond the domain declared anywhere on its junctions. Return a bond for each port of each element."""
    regions: Partition[Bond] = Partition()
    ports: Ports = {}
    claims: list[tuple[Bond, Domain, str]] = []
    for bond in wiring.bonds:
        claims += [(bond, *claim) for claim in bond.declared]
        for element, position in ((bond.tail, bond.tail_port), (bond.head, bond.head_port)):
            regions.join(ports.setdefault((element, position), bond), bond)
            domain = element._outlet_domain if position == 1 and element._sided else element._domain
            if domain is not None:
                claims.append((bond, domain, wiring.names[element]))

    settled: dict[Bond, tuple[Domain, str]] = {}
    for bond, domain, name in claims:
        first, owner = settled.setdefault(regions.root(bond), (domain, name))
        if first != domain:
            raise ModelError(
                f"'{owner}' ({first.name}: {first.effort}, {first.flow}) is joined to '{name}' ({domain.name}: "
                f"{domain.effort}, {domain.flow}). Unlike domains meet only through a TF, a GY or a field."
            )
    choices = {region: ([domain], owner) for region, (domain, owner) in settled.items()}
    for element, name in wiring.names.items():
        for key, unit in element._quantities.items():
            if place := element._unit_of(key):
                _narrow(choices, regions.root(ports[element, place[0]]), place[1], unit, f"{name}.{key}")
    for bond in wiring.bonds if choices else ():
        domains, _ = choices.get(regions.root(bond), ([], ""))
        bond.domain = domains[0] if len(domains) == 1 else None
    for element, name in wiring.names.items():
        if element._coupling and element._sided and "value" in element._quantities:
            _check_modulus(element, name, ports[element, 0].domain, ports[element, 1].domain)
        elif element._quantities:
            _check_laws(element, name, ports)
    return ports


def _check_laws(element: Element, name: str, ports: Ports) -> None:
    """Refuse a keyword whose unit does not fit the law that it stands in."""
    for relation in element._body.statements:
        assert isinstance(relation, Relation)
        units = {"t": "s"} | element._quantities
        for key in relation.law.names:
            if (place := element._unit_of(key)) and (domain := ports[element, place[0]].domain):
                units[key] = unit_in(place[1], domain)
        dimensions = {
            symbol(key): sympy.Mul(
                *(
                    sympy.Symbol(base, positive=True) ** sympy.Rational(str(power))
                    for base, power in scale_of(unit).dimension
                )
            )
            for key, unit in units.items()
        }
        stated = {symbol(key) for key in element._quantities if not element._unit_of(key)}
        if found := sorted(each.name for each in clashing(relation.law.residual.expression, dimensions, stated)):
            given = " and ".join(f"'{name}.{key}' is in {units[key]}" for key in found)
            raise ModelError(f"{given}, so the terms of the law of '{name}' do not agree in dimension.")


def _narrow(choices: dict[Bond, tuple[list[Domain], str]], region: Bond, template: str, unit: str, name: str) -> None:
    """Keep the domains in which `unit` makes sense for this quantity."""
    domains, owner = choices.get(region, (list(DOMAINS.values()), ""))
    fitting = [each for each in domains if scale_of(unit_in(template, each)).dimension == scale_of(unit).dimension]
    if fitting:
        choices[region] = fitting, owner if len(fitting) == len(domains) else name
    elif owner:
        expected = " or ".join(f"{unit_in(template, each)} ({each.name})" for each in domains)
        raise ModelError(f"'{name}' is in {unit}, but it is joined to '{owner}' and so must be in {expected}.")
    else:
        raise ModelError(
            f"'{name}' is in {unit}, which fits no known domain. For a new one, give domain=bg.Domain(...)."
        )


def _check_modulus(element: Element, name: str, near: Domain | None, far: Domain | None) -> None:
    if near is None or far is None:
        return
    passing = element._coupling is Coupling.PASSING
    by_effort = f"({near.effort})/({far.effort if passing else far.flow})"
    by_flow = f"({far.flow if passing else far.effort})/({near.flow})"
    unit = element._quantities["value"]
    if scale_of(unit).dimension not in (scale_of(by_effort).dimension, scale_of(by_flow).dimension):
        raise ModelError(f"'{name}.value' is in {unit}, but from {near.name} to {far.name} it must be in {by_effort}.")
