"""The junction structure of a true bond graph, as one skew matrix over the ports of its other elements."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from bondgraph._errors import ModelError, listing
from bondgraph._graph.flatten import Flat
from bondgraph._language.elements import GY, TF, Claim, Coupling
from bondgraph._numeric.calls import Array


class Use(IntEnum):
    STORE = 0
    RESISTANCE = 1
    SOURCE = 2
    DEPENDENT_STORE = 3


class Opening(NamedTuple):
    """A port of an element. It gives the junctions `sign` * `given`, and takes `taken` from them; both are variables.

    With these signs the product of the two is the power into the element. `stored` is its state, if it has one.
    """

    name: str
    element: str
    use: Use
    given: int
    taken: int
    signs: tuple[float, float]
    stored: int | None
    gives_flow: bool


class Dirac(NamedTuple):
    """What the openings take is `matrix` times what they give."""

    openings: list[Opening]
    matrix: Array


def dirac_structure(flat: Flat, read: Callable[[list[int]], Array]) -> Dirac:
    """`read` gives the values of variables, for the moduli."""
    graph, names = flat.graph, flat.structure.names
    ends: dict[str, list[tuple[int, int, float, bool]]] = {name: [] for name in graph}
    for number, (tail, head, edge) in enumerate(graph.edges(data=True)):
        bond = edge["bond"]
        if bond.domain and bond.domain.power != "product":
            raise ModelError(
                f"The bond from '{tail}' to '{head}' is a pseudo bond ({bond.domain.name}). A port-Hamiltonian form "
                "needs effort times flow to be the power on every bond."
            )
        ends[tail].append((bond.tail_port or 0, 2 * number, -1.0, edge["stroke"] == tail))
        ends[head].append((bond.head_port or 0, 2 * number, 1.0, edge["stroke"] == head))

    elements: dict[str, Any] = dict(graph.nodes(data="element"))
    two_ports = [name for name, each in elements.items() if each._coupling and each._sockets]
    if others := [name for name in two_ports if not isinstance(elements[name], TF | GY)]:
        raise ModelError(f"{listing(others)} need not conserve power, so the model has no port-Hamiltonian form.")
    keys = [next(key for key in ("m", "r", "value") if key in elements[name]._extra) for name in two_ports]
    moduli = dict(zip(two_ports, read([names[f"{name}.{key}"] for name, key in zip(two_ports, keys)])))

    # The unknowns are the effort and the flow of each bond. The last rows set what the openings give.
    rows: list[dict[int, float]] = []
    found: list[tuple[Opening, dict[int, float], tuple[int, float]]] = []
    for name, element in elements.items():
        bonds = sorted(ends[name])
        if element._coupling:
            rows += _constraints(element._coupling, bonds, moduli.get(name, 0.0))
            continue
        for position, effort, inward, gives_flow in bonds:
            socket = element._sockets[position]
            # Where a bond points out, one of its two variables changes sign.
            signs = (inward, 1.0) if socket.reverses == socket.effort else (1.0, inward)
            given, taken = ((effort + k, signs[k]) for k in ((1, 0) if gives_flow else (0, 1)))
            if getattr(element, "_detects", False):
                rows.append(dict([given]))
            else:
                found.append((_opening(flat, name, element, socket, inward, gives_flow), dict([given]), taken))
    found.sort(key=lambda each: each[0].use)
    rows += [given for _, given, _ in found]
    entries = [(value, row, column) for row, each in enumerate(rows) for column, value in each.items()]
    values, *places = map(np.array, zip(*entries))
    try:
        solver = splu(csc_array((values, (places[0], places[1])), shape=(len(rows), len(rows))))
    except RuntimeError:
        raise ModelError("The junctions of the model are singular at this point: a modulus may be zero.") from None
    solution = solver.solve(np.eye(len(rows), len(found), len(found) - len(rows)))
    return Dirac([each for each, _, _ in found], np.array([sign * solution[k] for _, _, (k, sign) in found]))


def _constraints(coupling: Coupling, bonds: list[tuple[int, int, float, bool]], m: float) -> list[dict[int, float]]:
    if coupling in (Coupling.COMMON_EFFORT, Coupling.COMMON_FLOW):
        shared = int(coupling is Coupling.COMMON_FLOW)
        equal = [{bonds[0][1] + shared: 1.0, each[1] + shared: -1.0} for each in bonds[1:]]
        return [*equal, {effort + 1 - shared: inward for _, effort, inward, _ in bonds}]
    (_, e1, _, _), (_, e2, _, _) = bonds
    if coupling is Coupling.PASSING:
        return [{e1: 1.0, e2: -m}, {e2 + 1: 1.0, e1 + 1: -m}]
    return [{e1: 1.0, e2 + 1: -m}, {e2: 1.0, e1 + 1: -m}]


def _opening(flat: Flat, name: str, element: Any, socket: Any, inward: float, gives_flow: bool) -> Opening:
    structure = flat.structure
    variables = [structure.names[f"{name}.{each}"] for each in (socket.effort, socket.flow)]
    signs = [1.0, 1.0 if socket.reverses else inward]
    order = -1 if gives_flow else 1
    (given, taken), (first, second) = variables[::order], signs[::order]
    if socket.stored:
        stored = structure.names[f"{name}.{socket.stored}"]
        use = Use.STORE if socket.takes_effort == gives_flow else Use.DEPENDENT_STORE
        return Opening(structure.label(stored), name, use, given, taken, (first, second), stored, gives_flow)
    use = Use.RESISTANCE if any(each.claim is Claim.FREE for each in element._sockets) else Use.SOURCE
    label = name if len(element._sockets) == 1 else f"{name}.{socket.flow}"
    return Opening(label, name, use, given, taken, (first, second), None, gives_flow)
