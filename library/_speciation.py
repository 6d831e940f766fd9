"""Complexes in equilibrium with the solutes that they are made of, by the law of mass action."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy

from bondgraph import Component, ModelError, Variable
from bondgraph._errors import listing
from bondgraph._language.signals import Reference, Value
from bondgraph._language.stating import state
from bondgraph._symbolic.functions import Expr, slog, softplus
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol
from bondgraph.library._charge_curve import LN10, PH
from bondgraph.library._formulas import STANDARD_CONCENTRATION
from bondgraph.library._media import BySpecies
from bondgraph.library._stoichiometry import read_stoichiometry

_PROTONS = {"H+": 1, "H3O+": 1, "OH-": -1, "H2O": 0}

Bound = tuple[Expr, dict[str, Value]]
"""An expression, and the signals that its symbols stand for."""


class Complex(NamedTuple):
    """It forms from `parts` and releases `protons`. Its log K is a weighted sum of those given, less `water` pKw."""

    parts: dict[str, float]
    protons: float
    weights: list[float]
    water: float


class Speciation:
    """Each reaction defines one new species. All are rewritten as formations from the solutes and H+."""

    def __init__(self, equations: Sequence[str], solutes: Collection[str]) -> None:
        sides = [read_stoichiometry(each) for each in equations]
        named = [
            name for name in dict.fromkeys(name for each in sides for name in each.species) if name not in _PROTONS
        ]
        self.solutes = [name for name in named if name in solutes]
        new = [name for name in named if name not in solutes]

        def matrix(names: Collection[str]) -> np.ndarray:
            return np.reshape([each.net(name) for each in sides for name in names], (len(sides), len(names)))

        if len(new) != len(sides) or (new and np.linalg.matrix_rank(matrix(new)) < len(new)):
            raise ModelError(
                f"Each of the equilibria must define one new species, but {len(sides)} of them have {listing(new)}. "
                "List the others among the charges, and write water as H2O, H+ and OH-."
            )
        weights = np.linalg.inv(matrix(new))
        parts = np.round(-weights @ matrix(self.solutes), 9)
        protons, water = weights @ matrix(_PROTONS) @ list(_PROTONS.values()), weights @ matrix(["OH-"])[:, 0]
        self.complexes: dict[str, Complex] = {}
        for k, name in enumerate(new):
            if (parts[k] < 0).any() or not parts[k].any():
                raise ModelError(f"'{name}' must form from solutes among the charges, and release only protons.")
            made_of = {solute: float(count) for solute, count in zip(self.solutes, parts[k]) if count}
            self.complexes[name] = Complex(made_of, float(protons[k]), weights[k].tolist(), float(water[k]))

    def results(self) -> dict[str, Variable]:
        forms = [*self.solutes, *self.complexes]
        return {
            **{f"concentration.{name}": Variable("mol/m3", "of this form") for name in forms},
            **{f"log_free.{name}": Variable("", "ln of the share that is free") for name in self.solutes},
        }

    def draw(self, place: Component, totals: BySpecies, constants: list[Value], pKw: Value) -> Mapping[str, Bound]:
        """Add the balance of each solute, and return the protons that a mole of it has released.

        The unknowns are the logarithms of the free shares, so that an absent solute and a constant of 1e-99 do no
        harm. The shares are normalised, and so stay between 0 and 1 while the solver is still far off.
        """
        free = {name: symbol(f"free{k}") for k, name in enumerate(self.solutes)}
        whole = {name: symbol(f"total{k}") for k, name in enumerate(self.solutes)}
        values = {"pKw": pKw, "pH": Reference(place, "pH")} | {f"K{k}": each for k, each in enumerate(constants)}
        values |= {free[name].name: Reference(place, f"log_free.{name}") for name in self.solutes}
        values |= {whole[name].name: totals[name] for name in self.solutes}
        logs = {name: slog(each / STANDARD_CONCENTRATION) for name, each in whole.items()}
        formed = {
            name: LN10 * sum(exact(w) * symbol(f"K{k}") for k, w in enumerate(each.weights))
            + LN10 * (exact(each.water) * symbol("pKw") + exact(each.protons) * PH)
            + sum(exact(count) * (logs[part] + free[part]) for part, count in each.parts.items())
            for name, each in self.complexes.items()
        }
        released = {}
        for solute in self.solutes:
            counts = {name: each.parts[solute] for name, each in self.complexes.items() if solute in each.parts}
            shares = {name: formed[name] - logs[solute] + math.log(count) for name, count in counts.items()}
            # The free share comes last, so that rounding in the others cannot swamp it when it is nearly 1.
            summed = reduce(lambda sum, share: share + softplus(sum - share), [*shares.values(), free[solute]])
            state(place, 0, summed, values)
            place.start(values[free[solute].name], 0.0, guess=True)
            # A complex of several solutes is counted with the first.
            own = [name for name in counts if next(iter(self.complexes[name].parts)) == solute]
            per_mole = {name: sympy.exp(shares[name] - summed) / exact(counts[name]) for name in own}
            for name, share in {solute: sympy.exp(free[solute]), **per_mole}.items():
                form = {"form": Reference(place, f"concentration.{name}")}
                state(place, symbol("form"), share * whole[solute], values | form)
            released[solute] = sum(exact(self.complexes[name].protons) * per_mole[name] for name in own), values
        return released
