"""The port-Hamiltonian form of a true bond graph, and that of the continuum which a chain of cells stands for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bondgraph._analysis.dirac import Opening, Use, dirac_structure
from bondgraph._analysis.hamiltonian import stored_energy
from bondgraph._analysis.operating_point import OperatingPoint
from bondgraph._errors import ModelError, listing, spelt_right
from bondgraph._graph.flatten import Flat
from bondgraph._graph.structure import Equation
from bondgraph._language.signals import Value
from bondgraph._language.statements import Role
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import Sensitivity
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.functions import Expr
from bondgraph._units import number

_ROUNDING = 1e-9


@dataclass(frozen=True, repr=False)
class DistributedPortHamiltonian:
    """F = (P1 d/dx + P0) E + B u and y = -B' E, with P1 symmetric and P0 skew.

    For each of `ports`, E is what the element gives and F what it takes, so that E F is the power into it per metre.
    The stores come first, then the fluxes, then the rest. u y is the power into the sources that `inputs` names.
    Power crosses the ends through the `boundary` ports: E' P1 E / 2 at the far end, less that at the near one.
    """

    P1: Array
    P0: Array
    B: Array
    ports: list[str]
    inputs: list[str]

    @property
    def boundary(self) -> list[str]:
        return [name for name, row in zip(self.ports, self.P1) if row.any()]

    def __repr__(self) -> str:
        matrices = (f"{name} =\n{getattr(self, name)}" for name in ("P1", "P0", "B"))
        return "\n".join([f"ports: {', '.join(self.ports)}", f"inputs: {listing(self.inputs)}", *matrices])


class PortHamiltonian:
    """dx/dt = (J - R) dH/dx + (G - P) u and y = (G + P)' dH/dx + D u, at one point. J is skew and R symmetric.

    x are the `states` and u the values of the sources named in `inputs`; u y is the power that those supply. `gradient`
    is dH/dx at the point. `interconnection` is the skew matrix of the junctions alone, over all `ports`.
    """

    def __init__(self, flat: Flat, point: OperatingPoint, share_flows: bool) -> None:
        self._point = point
        openings, matrix = dirac_structure(flat, point._read)
        uses = np.array([each.use for each in openings])
        dependent = uses == Use.DEPENDENT_STORE
        if tied := np.flatnonzero(dependent & matrix[uses < Use.SOURCE].any(axis=0)).tolist():
            raise ModelError(
                f"{listing(openings[k].element for k in tied)} is tied to other stores, so the model has no explicit "
                "port-Hamiltonian form. Join them into one store, or put a resistance or a spring between them."
            )
        self._openings = openings = [each for each in openings if each.use is not Use.DEPENDENT_STORE]
        self.interconnection: Array = matrix[np.ix_(~dependent, ~dependent)]
        self.ports = [each.name for each in openings]
        self.states, self.inputs = ([x.name for x in openings if x.use is use] for use in (Use.STORE, Use.SOURCE))
        self._check_stores()

        given = point._read([each.given for each in openings]) * [each.signs[0] for each in openings]
        count, whole = len(self.states), self._closed(flat, given, share_flows)
        # A source of flow is counted as it is drawn, not into the element.
        signs = np.array([each.signs[0] for each in openings if each.use is not Use.RESISTANCE])
        whole *= np.outer(signs, signs)
        inner, into, out = whole[:count, :count], whole[:count, count:], -whole[count:, :count].T
        self.J, self.R = (inner - inner.T) / 2, 0.0 - (inner + inner.T) / 2
        self.G, self.P, self.D = (out + into) / 2, (out - into) / 2, 0.0 - whole[count:, count:]
        self.gradient: Array = given[:count]

    def __repr__(self) -> str:
        shown = {"J": self.J, "R": self.R, "G": self.G} | {k: m for k, m in (("P", self.P), ("D", self.D)) if m.any()}
        head = f"states: {listing(self.states)}\ninputs: {listing(self.inputs)}"
        return "\n".join([head, *(f"{name} =\n{matrix}" for name, matrix in shown.items())])

    @cached_property
    def H(self) -> Expr:
        """The stored energy in sympy, in symbols that are named as the `states` are."""
        return stored_energy(self._point, self._elements(Use.STORE))

    def _elements(self, use: Use) -> dict[str, list[Opening]]:
        found: dict[str, list[Opening]] = {}
        for each in self._openings:
            if each.use is use:
                found.setdefault(each.element, []).append(each)
        return found

    def _check_stores(self) -> None:
        """The efforts of the stores must be the gradient of one function."""
        program, stores = self._point._engine.program, self._openings[: len(self.states)]
        if others := set(program.schedule.states).symmetric_difference(each.stored or 0 for each in stores):
            names = listing(map(program.structure.label, sorted(others)))
            raise ModelError(f"A port-Hamiltonian form needs each state to be a store of its own, unlike {names}.")
        efforts, contents = (program.vector(getattr(each, key) for each in stores) for key in ("given", "stored"))
        slopes = Sensitivity(program, efforts, contents).matrix(self._point._point) if stores else np.zeros((0, 0))
        scale = np.sqrt(np.abs(np.outer(slopes.diagonal(), slopes.diagonal()))) + np.abs(slopes)
        for i, j in np.argwhere(np.abs(slopes - slopes.T) > 1e-7 * (scale + scale.T)):
            raise ModelError(
                f"The laws for '{stores[i].name}' and '{stores[j].name}' are not reciprocal at this point, so no "
                "energy gives them. For a mixture, take a point at which no species is absent."
            )

    def _closed(self, flat: Flat, given: Array, share_flows: bool) -> Array:
        """The matrix over the stores and the sources, with the resistances put back."""
        lossy, matrix = np.array([each.use is Use.RESISTANCE for each in self._openings], bool), self.interconnection
        owned: dict[str, list[Equation]] = {}
        for equation in flat.structure.equations:
            if equation.role is Role.RESISTANCE:
                owned.setdefault(equation.owner, []).append(equation)
        needed = list({each: None for laws in owned.values() for law in laws for each in law.variables})
        resistances = self._elements(Use.RESISTANCE)
        needed += [each for ports in resistances.values() for port in ports for each in (port.given, port.taken)]
        values = dict(zip(needed, self._point._read(needed)))
        gains, curved, first = np.zeros((lossy.sum(), lossy.sum())), [], 0
        for name, ports in resistances.items():
            place, first = slice(first, first + len(ports)), first + len(ports)
            gains[place, place], linear = _gain(name, ports, owned[name], values)
            curved += [place.start] * (len(ports) == 1 and not linear)
        loop = np.eye(len(gains)) - gains @ matrix[np.ix_(lossy, lossy)]
        losses = np.linalg.solve(loop, gains @ matrix[np.ix_(lossy, ~lossy)])
        for row in curved if share_flows else ():
            driving = (losses[row] != 0) & (given[~lossy] != 0)
            losses[row, driving] = given[lossy][row] / (driving.sum() * given[~lossy][driving])
        whole: Array = matrix[np.ix_(~lossy, ~lossy)] + matrix[np.ix_(~lossy, lossy)] @ losses
        return whole

    @spelt_right
    def distributed(self, part: Any = None, *, length: Value = None) -> DistributedPortHamiltonian:
        """The continuum that a chain stands for. Its stages are the numbered parts of `part`, or of the whole model.

        `length` is that of the chain, by default the parameter of that name of `part`.
        """
        structure = self._point._structure
        prefix = "" if part is None else f"{structure.spelt(part)}."
        kinds: dict[str, dict[int, int]] = {}
        for k, name in enumerate(self.ports):
            if match := re.fullmatch(rf"{re.escape(prefix)}(\D*)(\d+)(.*)", name):
                kinds.setdefault(match[1] + match[3], {})[int(match[2])] = k
        kinds = {name: stages for name, stages in kinds.items() if len(stages) >= 4}
        what = f"'{prefix[:-1] or structure.name}'"
        if not kinds:
            raise ModelError(f"{what} is no chain: that takes five or more like stages, with numbers in their names.")
        if length is None and f"{prefix}length" not in self._point:
            raise ModelError(f"{what} has no parameter 'length'. Give distributed() the length of the chain.")
        span = self._point[f"{prefix}length"] if length is None else number(length, "m", "The length")
        if span <= 0:
            raise ModelError(f"The length must be above 0 m, not {span:g}.")

        stages = sorted(set.intersection(*map(set, kinds.values())))
        middle = len(stages) // 2
        stencils = [
            _moments(self.interconnection, list(kinds.values()), each) for each in stages[middle - 1 : middle + 1]
        ]
        if len(stencils) < 2 or not np.allclose(stencils[0], stencils[1], _ROUNDING, 0):
            raise ModelError(f"The stages of {what} are not all joined alike, so they stand for no one equation.")
        level, slope, size = stencils[0]
        difference = np.abs(level) <= _ROUNDING * size
        if (
            np.where(difference, np.abs(slope) <= _ROUNDING * size, np.abs(level) < (1 - _ROUNDING) * size) & (size > 0)
        ).any():
            raise ModelError(f"The stages of {what} are joined by more than sums and first differences.")
        first, zeroth = np.where(difference, slope, 0.0), np.where(difference, 0.0, level)

        ports = [self._openings[next(iter(each.values()))] for each in kinds.values()]
        # What an element within a stage gives is counted per metre. Stores and fluxes give intensive values.
        local = np.array([port.use is not Use.STORE and not row.any() for port, row in zip(ports, first)])
        pitch = span / max(len(each) for each, port in zip(kinds.values(), ports) if port.use is Use.STORE)
        zeroth *= pitch ** (np.add.outer(local, local, dtype=float) - 1)
        rank = [(port.use is not Use.STORE) + int(each) for port, each in zip(ports, local)]
        inner = [k for k in np.argsort(rank, kind="stable").tolist() if ports[k].use is not Use.SOURCE]
        outer, names = [k for k, port in enumerate(ports) if port.use is Use.SOURCE], list(kinds)
        P1, P0, B = first[np.ix_(inner, inner)], zeroth[np.ix_(inner, inner)], zeroth[np.ix_(inner, outer)]
        return DistributedPortHamiltonian(P1, P0, B, [names[k] for k in inner], [names[k] for k in outer])


def _moments(matrix: Array, kinds: Sequence[dict[int, int]], stage: int) -> Array:
    """For each pair of kinds of port: the sum of the entries at a stage, their first moment, and the sum of sizes."""
    moments = np.zeros((3, len(kinds), len(kinds)))
    for i, rows in enumerate(kinds):
        for j, columns in enumerate(kinds):
            entries = matrix[rows[stage], list(columns.values())]
            moments[:, i, j] = entries.sum(), entries @ (np.array(list(columns)) - stage), np.abs(entries).sum()
    return moments


def _gain(
    name: str, ports: Sequence[Opening], laws: Sequence[Equation], values: dict[int, float]
) -> tuple[Array, bool]:
    """A matrix that turns what a resistance takes into what it gives, and whether that is its linear law."""
    signs = np.array([port.signs for port in ports]).T
    own = [[port.given for port in ports], [port.taken for port in ports]]
    given, taken = signs * [[values[each] for each in side] for side in own]
    slopes, linear = np.zeros((2, len(laws), len(ports))), True
    with np.errstate(all="ignore"):
        for row, (law, variables, *_) in enumerate(laws):
            places = {
                (side, k): variables.index(x) for side in (0, 1) for k, x in enumerate(own[side]) if x in variables
            }
            linear &= law.linear(tuple(sorted(set(places.values())))) is not None
            for (side, k), place in places.items():
                slopes[side, row, k] = signs[side, k] * law.slope(place).evaluate([values[x] for x in variables], NUMPY)
    try:
        tangent: Array = -np.linalg.solve(*slopes)
    except np.linalg.LinAlgError:
        tangent = np.full((len(ports), len(ports)), np.nan)
    fits = bool(np.allclose(tangent @ taken, given, _ROUNDING, 0))
    if fits and (linear or not taken.any()):
        return tangent, linear
    if not taken.any():
        raise ModelError(
            f"'{name}' has no ratio of effort to flow at this point, so it gives no matrix R. Take another."
        )
    # The power that it passes from port to port is skew, and the power that it loses is symmetric.
    passed = np.outer(given, taken) - np.outer(taken, given)
    lost = 0.0 if abs(given @ taken) <= 1e-13 * np.abs(given) @ np.abs(taken) else given @ taken
    return (passed + lost * np.eye(len(ports))) / (taken @ taken), False
