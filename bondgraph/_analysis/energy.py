"""Where the energy of a run came from and went."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bondgraph._equations.matching import Block
from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelWarning
from bondgraph._graph.bonds import Bond
from bondgraph._graph.flatten import Graph
from bondgraph._graph.structure import Equation, Kind, Quantity
from bondgraph._language.elements import Claim, Coupling
from bondgraph._language.statements import Role
from bondgraph._numeric.program import Program
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.result import Result
from bondgraph._simulation.run import simulate
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.law import read_law

_PRODUCT, _FLOW = read_law("a = b*c"), read_law("a = b")


@dataclass(frozen=True, repr=False)
class EnergyAudit:
    """Joules over a run, by element: given by sources, gained by stores, and lost in resistances.

    `ignored` names the elements whose pseudo bonds carry no power.
    """

    supplied: dict[str, float]
    stored: dict[str, float]
    dissipated: dict[str, float]
    ignored: list[str]

    @property
    def imbalance(self) -> float:
        """Supplied, less stored and dissipated. Beyond solver error it shows an impulse, or a field with no energy."""
        return sum(self.supplied.values()) - sum(self.stored.values()) - sum(self.dissipated.values())

    def __repr__(self) -> str:
        lines = []
        for heading in ("supplied", "stored", "dissipated"):
            entries: dict[str, float] = getattr(self, heading)
            lines.append(f"{heading:<32}{sum(entries.values()):>14.6g} J")
            lines += [f"  {name:<30}{value:>14.6g} J" for name, value in entries.items()]
        return "\n".join([*lines, f"{'imbalance':<32}{self.imbalance:>14.6g} J"])


def audit(graph: Graph, result: Result) -> EnergyAudit:
    """Repeat the run with the power into each element integrated beside the states."""
    ports, ignored = _powered_ports(graph)
    schedule, integrals = _with_integrals(result._record.program.schedule, [bond for _, bond, _ in ports])
    request = result._request._replace(times=result.time[[0, -1]])
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        repeated = simulate(Engine(Program(schedule, request.scenario.driven)), request)
    first, last = repeated._record.values(integrals)[[0, -1]]
    taken: dict[str, float] = {}
    for (name, _, sign), energy in zip(ports, last - first):
        taken[name] = taken.get(name, 0.0) + sign * float(energy)

    report = EnergyAudit({}, {}, {}, [name for name in ignored if name not in taken])
    laws: dict[str, list[Equation]] = {}
    for number, equation in enumerate(schedule.structure.equations):
        if equation.role is Role.STORE and number not in schedule.rewritten:
            laws.setdefault(equation.owner, []).append(equation)
    pseudo = {name for name, bond, _ in ports if bond.domain and bond.domain.power != "product"} | set(ignored)
    for name, energy in taken.items():
        element = graph.nodes[name]["element"]
        claims = {socket.claim for socket in element._sockets}
        if Claim.STORE in claims:
            gained = None if name in pseudo else _energy_gained(name, element, laws[name], repeated)
            report.stored[name] = energy if gained is None else gained
        elif Claim.FREE in claims:
            report.dissipated[name] = energy
        else:
            report.supplied[name] = -energy
    return report


def _powered_ports(graph: Graph) -> tuple[list[tuple[str, Bond, float]], list[str]]:
    """Each bond that carries power into an element, with its sign; and the elements on bonds that carry none."""
    ports, ignored = [], []
    for tail, head, bond in graph.edges(data="bond"):
        power = bond.domain.power if bond.domain else "product"
        for name, other, sign in ((tail, head, -1.0), (head, tail, 1.0)):
            element = graph.nodes[name]["element"]
            if getattr(element, "_detects", False) or (element._coupling and not _converts(graph, name, element)):
                continue
            if power == "none":
                ignored.append(name)
            elif power == "product" or not _only_throttles(graph, name, other, element):
                ports.append((name, bond, sign))
    return ports, list(dict.fromkeys(ignored))


def _converts(graph: Graph, name: str, element: Any) -> bool:
    """Whether a TF or GY touches a pseudo bond, and so gives or takes power as a heat of reaction does."""
    if not element._sided:
        return False
    bonds = [bond for *_, bond in (*graph.in_edges(name, data="bond"), *graph.out_edges(name, data="bond"))]
    return any(bond.domain and bond.domain.power != "product" for bond in bonds)


def _only_throttles(graph: Graph, name: str, junction: str, element: Any) -> bool:
    """Whether a one-port sits on a 1-junction that heat passes through. It then sets the heat flow but takes none."""
    if graph.nodes[junction]["element"]._coupling is not Coupling.COMMON_FLOW or len(element._sockets) != 1:
        return False
    sets_flow = element._sockets[0].claim is Claim.FREE or element.kind == "Sf"
    return sets_flow and all(set(side(junction)) - {name} for side in (graph.predecessors, graph.successors))


def _with_integrals(schedule: Schedule, bonds: list[Bond]) -> tuple[Schedule, list[int]]:
    structure, blocks = schedule.structure.copy(), list(schedule.blocks)
    integrals: list[int] = []
    for bond in bonds:
        energy, power = (structure.new(Quantity(f"{what}({len(integrals)})")) for what in ("energy", "power"))
        product = bond.domain is None or bond.domain.power == "product"
        law, variables = (_PRODUCT, (power, bond.effort, bond.flow)) if product else (_FLOW, (power, bond.flow))
        blocks.append(Block((len(structure.equations),), (power,)))
        structure.equations.append(Equation(law, variables, "energy audit", Role.DEFINITION))
        structure.rates[energy] = power
        integrals.append(energy)
    return replace(schedule, structure=structure, blocks=blocks, states=schedule.states + integrals), integrals


def _energy_gained(name: str, element: Any, laws: list[Equation], run: Result) -> float | None:
    """The integral of e dq along the straight line from the first contents to the last, so not along the run.

    None if the laws are implicit, or are modulated and so have no energy of their own, or the integral fails.
    """
    from scipy.integrate import quad

    structure = run._structure
    stored = [structure.names[f"{name}.{socket.stored}"] for socket in element._sockets]
    first, last = run._record.values(stored)[[0, -1]]
    parts = []
    for socket, change in zip(element._sockets, last - first):
        output = structure.names[f"{name}.{socket.flow if socket.takes_effort else socket.effort}"]
        for law, variables, *_ in laws:
            others = [each for each in variables if each != output and each not in stored]
            constant = all(structure.quantities[each].kind is Kind.PARAMETER for each in others)
            if output in variables and constant and (term := law.solved(variables.index(output))):
                parts.append((change, term, variables, dict(zip(others, run._record.values(others)[0]))))
                break
        else:
            return None

    def power(share: float) -> float:
        contents = dict(zip(stored, first + share * (last - first)))
        return sum(
            change * float(term.evaluate([(contents | given).get(each) for each in variables], NUMPY))
            for change, term, variables, given in parts
        )

    with np.errstate(all="ignore"):
        energy, _, *trouble = quad(
            power, 0, 1, epsabs=0, epsrel=1e-9, limit=5000, points=np.linspace(0, 1, 17), full_output=True
        )
    return float(energy) if len(trouble) == 1 and np.isfinite(energy) else None
