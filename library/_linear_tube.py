"""The partial differential equation of a tube, linearised about a profile in the slopes of its entropy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from bondgraph import ModelError, OperatingPoint, WellPosedness, check_well_posed
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.functions import LEAST_ACTIVITY
from bondgraph.library._entropy import path_with_budget
from bondgraph.library._formulas import GAS_CONSTANT, STANDARD_TEMPERATURE


@dataclass(frozen=True, repr=False)
class LinearTube:
    """dz/dt = -d/dx (convection @ w - diffusion @ dw/dx) + source @ w, with a matrix of each at every `position`.

    z are the deviations of the enthalpy and of the mass of each of `species` in a cubic metre, and w those of 1/T and
    of each -mu/T, all taken as independent. `source` is from the reactions and the jacket.
    """

    position: Array
    species: tuple[str, ...]
    convection: Array
    diffusion: Array
    source: Array

    def __repr__(self) -> str:
        return f"<LinearTube: heat and {', '.join(self.species)} at {len(self.position)} positions>"

    def check_well_posed(self) -> WellPosedness:
        """The boundary test, with the whole flux at the inlet and the diffusive flux at the outlet as the inputs.

        A one-way reaction always fails it, however stable the tube is: its product does not act on its rate.
        """
        one, zero = np.eye(len(self.species) + 1), np.zeros_like(self.source[0])
        return check_well_posed(
            G=[np.hstack((one, zero)), np.hstack((zero, -one))],
            S=[np.block([[c, zero], [a, -b]]) for a, b, c in zip(self.convection, self.diffusion, self.source)],
            start=np.block([[-self.convection[0], self.diffusion[0]], [zero, zero]]),
            end=np.block([[zero, zero], [zero, -self.diffusion[-1]]]),
            length=self.position[0] + self.position[-1],
        )


def linearize_tube(tube: Any, at: OperatingPoint) -> LinearTube:
    path = path_with_budget(tube, at, OperatingPoint)
    medium, _, species = tube._network
    if not medium.given("density") or not tube.given("dispersion") or tube.cells < 3:
        raise ModelError(f"To be linearised, '{path}' needs a medium of one density, a dispersion and 3 cells or more.")
    masses = np.array([at[each] for each in medium.data("molar_mass", species)])
    temperature = at.profile(f"{path}.temperature")
    position, volume = temperature.index.to_numpy(), at[f"{path}.cell1.volume"]
    held = np.column_stack([at.profile(f"{path}.concentration.{name}") for name in species])
    states = np.column_stack((temperature, np.maximum(held / held.sum(axis=1, keepdims=True), LEAST_ACTIVITY)))
    slopes = np.gradient(states, position, axis=0, edge_order=2)
    slopes[np.abs(slopes) * position[0] < 1e-13 * states] = 0.0
    local = _local_matrices(tube, at, masses, at[f"{path}.flow"] * 2 * position[0] / volume)
    convection, diffusion, moves = (np.array(each) for each in zip(*map(local, states, slopes)))

    cells = [f"{path}.cell{number}" for number in range(1, tube.cells + 1)]
    seeds = [[f"{cell}.temperature", *(f"{cell}.concentration.{name}" for name in species)] for cell in cells]
    effects = {f"{each._label}.rate": [0, *(masses * list(map(each._sides.net, species)))] for each in tube.reactions}
    if tube.jacket is not None:
        effects["jacket_heat_flow"] = [1, *(0 * masses)]
    source = np.zeros_like(convection)
    for name, effect in effects.items():
        by_state = _partials(at, [f"{cell}.{name}" for cell in cells], seeds)
        source += np.einsum("i,kj,kjl->kil", effect, by_state, moves) / volume
    return LinearTube(position, species, convection, diffusion, source)


def _local_matrices(tube: Any, at: OperatingPoint, masses: Array, mass_flux: float) -> Any:
    """From T, the mole fractions and their slopes: the two matrices of the fluxes, and d(T, concentrations)/dw."""
    medium, _, species = tube._network
    capacities, formation = (
        ca.DM([_value(at, each) for each in medium.data(datum, species)])
        for datum in ("heat_capacity", "formation_enthalpy")
    )
    density, dispersion = at[medium.density], at[tube.dispersion]

    def standard(T: Any) -> Any:
        """The standard potentials over T, but for a constant."""
        return (formation - capacities * STANDARD_TEMPERATURE) / T - capacities * ca.log(T / STANDARD_TEMPERATURE)

    w, w_slope, state, state_slope = (ca.SX.sym(name, len(species) + 1) for name in "abcd")
    T = 1 / w[0]
    moles = ca.exp(-(masses * w[1:] + standard(T)) / GAS_CONSTANT)
    fractions = moles * masses * ca.sum1(moles) / ca.dot(moles, masses)
    flux = mass_flux * fractions - dispersion * density * ca.jtimes(fractions, w, w_slope)
    conductivity = dispersion * density * ca.dot(fractions, capacities / masses)
    conductivity = at[tube.conductivity] if tube.given("conductivity") else conductivity
    enthalpies = (formation + capacities * (T - STANDARD_TEMPERATURE)) / masses
    fluxes = ca.vertcat(ca.dot(flux, enthalpies) - conductivity * ca.jtimes(T, w, w_slope), flux)
    moves = ca.jacobian(ca.vertcat(T, density * fractions / masses), w)
    matrices = ca.Function("matrices", [w, w_slope], [ca.jacobian(fluxes, w), -ca.jacobian(fluxes, w_slope), moves])
    there = ca.vertcat(1 / state[0], -(standard(state[0]) + GAS_CONSTANT * ca.log(state[1:])) / masses)
    whole = ca.Function("local", [state, state_slope], matrices(there, ca.jtimes(there, state, state_slope)))
    return lambda *arguments: [each.full() for each in whole(*arguments)]


def _value(at: OperatingPoint, datum: Any) -> float:
    """A datum that no law of the model uses is no parameter of it, and keeps its own value."""
    return float(at[datum] if at._structure.spelt(datum) in at else datum.component._values[datum.name])


def _partials(at: OperatingPoint, outputs: Sequence[str], seeds: Sequence[Sequence[str]]) -> Array:
    """The derivatives of each output by its own seeds, as if those were independent."""
    schedule, structure = at._engine.program.schedule, at._structure
    variables, count = list(map(structure.find, outputs)), len(seeds[0])
    slopes = {structure.find(name): row for names in seeds for name, row in zip(names, np.eye(count))}
    needed = list(schedule.needs(variables))
    values: Mapping[int, float] = dict(zip(needed, at._read(needed)))
    for block in schedule.blocks_for(variables):
        law, bound, owner, *_ = structure.equations[block.equations[0]]
        if block.unknowns[0] in slopes or slopes.keys().isdisjoint(bound):
            continue
        if len(block.unknowns) > 1:
            raise ModelError(f"The rate in '{owner}' has no closed form, so the tube cannot be linearised in this way.")
        known = [values[each] for each in bound]
        moved = sum(law.slope(k).evaluate(known, NUMPY) * slopes[x] for k, x in enumerate(bound) if x in slopes)
        slopes[block.unknowns[0]] = -moved / law.slope(bound.index(block.unknowns[0])).evaluate(known, NUMPY)
    return np.array([slopes.get(each, np.zeros(count)) for each in variables])
