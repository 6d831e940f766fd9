"""Media that consist of their species, and the liquid ones among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

from bondgraph import ModelError, Parameter
from bondgraph._language.signals import Value
from bondgraph.library._formulas import STANDARD_CONCENTRATION, formula, larger, total
from bondgraph.library._media import BySpecies, Medium
from bondgraph.library._species import Species

_TRACE = 1e-30  # added to each molar proportion, so that a stream that has stopped keeps a composition


class Mixture(Medium):
    """A fluid whose mass, volume and heat capacity are those of its species."""

    ideal: ClassVar[bool] = True
    usual_density: ClassVar[float]
    least_density: ClassVar[float]  # contents are never divided by less, so that an empty vessel stays finite
    _needs: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._by_name:
            raise ModelError(f"{type(self).__name__} needs its species.")
        for datum in self._needs:
            self.data(datum, self._by_name)

    @property
    def filler(self) -> str | None:
        """The species that is meant when no composition is given."""
        return next(iter(self._by_name)) if len(self._by_name) == 1 else None

    def molar_density(self, fractions: BySpecies, temperature: Value, pressure: Value) -> Value:
        raise NotImplementedError

    def enthalpy_departure(self, concentration: BySpecies, temperature: Value) -> Value:
        """How far the enthalpy of a unit volume is from that of the ideal mixture; None if it never is."""
        return None

    def stated(self, part: Any, species: Sequence[str], temperature: Value, pressure: Value) -> BySpecies:
        if any(part.concentration):
            raise ModelError(
                f"'{part._label}' is given concentrations, which do not settle a {type(self).__name__}. "
                f'Give its molar proportions, as in composition={{"{species[0]}": 1}}.'
            )
        proportions = part.proportions()
        if not proportions and (filler := self.filler or part.any_species(species)):
            proportions = {filler: 1.0}
        if not proportions:
            raise ModelError(f"'{part._label}' needs its molar proportions, as in composition={{\"{species[0]}\": 1}}.")
        whole = total(f"(x + {_TRACE})", x=list(proportions.values()))
        fractions = {name: formula(f"(x + {_TRACE})/whole", x=x, whole=whole) for name, x in proportions.items()}
        density = self.molar_density(fractions, temperature, pressure)
        return {name: fractions[name] * density if name in fractions else 0.0 for name in species}


class LiquidMixture(Mixture):
    """An ideal mixture of liquids: volumes add, and an activity is activity_coefficient * mole fraction.

    Each species needs its molar_mass and density, and its heat_capacity if the network carries heat. If the mixture
    is given one `density` instead, all that enters a full vessel also leaves it, which makes a long tube much cheaper.
    """

    shared_as = "liquid"
    usual_density, least_density = 1000.0, 1.0
    _needs = ("molar_mass",)

    density: Parameter = Parameter("kg/m3", "density, the same at every composition", default=None, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.given("density"):
            self.data("density", self._by_name)
        elif own := [name for name in self._by_name if self.has("density", [name])]:
            raise ModelError(f"{type(self).__name__} is given a density, and so is '{own[0]}'. Give one or the other.")

    @property
    def remainder(self) -> str | None:
        """At one density, the species that makes up the mass of a full vessel, and so needs no state there."""
        return (self.filler or list(self._by_name)[-1]) if self.given("density") else None

    def volume_of(self, amounts: BySpecies) -> Value:
        if self.given("density"):
            return self.sum_of("molar_mass", amounts) / self.density
        masses, densities = self.data("molar_mass", amounts), self.data("density", amounts)
        return total("n*M/rho", n=list(amounts.values()), M=masses, rho=densities)

    def molar_density(self, fractions: BySpecies, temperature: Value, pressure: Value) -> Value:
        return 1 / self.volume_of(fractions)

    def density_of(self, concentration: BySpecies, temperature: Value, pressure: Value) -> Value:
        if self.given("density"):
            return self.density
        return formula(
            f"{larger('mass', self.least_density)}/({larger('volume', self.least_density / self.usual_density)})",
            mass=self.sum_of("molar_mass", concentration),
            volume=self.volume_of(concentration),
        )

    def _standard_concentration(self, concentration: BySpecies, temperature: Value) -> Value:
        return formula("max(c, 1)", c=total("c", c=list(concentration.values())))


class Solution(LiquidMixture):
    """Solutes in a `solvent`, which is one of the species. Volumes add.

    An activity is activity_coefficient * concentration / (1000 mol/m3). Where concentrations are stated, the solvent
    fills the rest of the volume.
    """

    solvent: Species | str

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_species([self.solvent], "solvent")

    @property
    def filler(self) -> str:
        return str(self.solvent)

    def stated(self, part: Any, species: Sequence[str], temperature: Value, pressure: Value) -> BySpecies:
        if part.proportions() and any(part.concentration):
            raise ModelError(f"'{part._label}' is given both concentrations and molar proportions. Keep one of them.")
        if part.proportions():
            return super().stated(part, species, temperature, pressure)
        if self.filler in list(part.concentration):
            raise ModelError(f"'{part._label}' is given a concentration of the solvent, which only fills what is left.")
        solutes = {name: part.stated_concentration(name) for name in species if name != self.filler}
        left = 1 - self.volume_of(solutes)
        part.require("left >= 0", "its solutes take up more than the whole volume.", left=left)
        return solutes | {self.filler: left / self.volume_of({self.filler: 1.0})}

    def _standard_concentration(self, concentration: BySpecies, temperature: Value) -> Value:
        return STANDARD_CONCENTRATION
