"""What a fluid network carries, and what lies at one place in it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

from bondgraph._language.signals import Value
from bondgraph.library._formulas import ROOM_TEMPERATURE, formula
from bondgraph.library._media import BySpecies, Liquid, Medium
from bondgraph.library._mixtures import Mixture

MASS, HEAT = "(mass)", "(heat)"


def label_of(key: str) -> str:
    """What the elements on one bond of a stream are called."""
    return {MASS: "mass", HEAT: "heat"}.get(key, f"species_{key}")


class Carried(NamedTuple):
    """Something that a stream carries: its flow is mass flow * factor * (effort - datum)."""

    key: str
    label: str
    factor: Value
    datum: Value


class Network(NamedTuple):
    """What every port of one connected fluid network carries."""

    medium: Medium
    thermal: bool
    species: tuple[str, ...]

    @property
    def keys(self) -> list[str]:
        """The bonds that go with the mass."""
        return [*[HEAT] * self.thermal, *self.species]

    def carried(self) -> list[Carried]:
        """For a `Liquid`, in which it is the same everywhere."""
        medium = self.medium
        assert isinstance(medium, Liquid)
        heat = [Carried(HEAT, "heat", medium.heat_capacity, medium.reference_temperature)] * self.thermal
        return heat + [Carried(name, label_of(name), 1 / medium.density, 0) for name in self.species]


class Stream:
    """The fluid at one place. `bonds` gives, by key, the port, junction or source at which each bond attaches.

    The place is `held` if a vessel or a boundary sets its efforts. Its properties can be read from junctions and
    sources only. Where nothing holds a mixture, its concentrations are those that it would have at the usual density
    of its kind, since the streams that meet there settle only their proportions.
    """

    def __init__(self, network: Network, bonds: Any, held: bool = True, species_held: bool = True) -> None:
        self.network, self.bonds = network, bonds
        self._held, self._species_held = held, species_held

    def held(self, key: str) -> bool:
        return self._held if key in (MASS, HEAT) else self._species_held

    @property
    def pressure(self) -> Value:
        return self.bonds[MASS].e

    @property
    def temperature(self) -> Value:
        return self.bonds[HEAT].e if self.network.thermal else ROOM_TEMPERATURE

    @property
    def concentration(self) -> BySpecies:
        return {name: self.bonds[name].e for name in self.network.species}

    @cached_property
    def true_concentration(self) -> BySpecies:
        """The same, and right even where nothing holds a mixture."""
        medium = self.network.medium
        if medium.dilute or self._held:
            return self.concentration
        scale = self.density / formula("max(rho, 1e-30)", rho=medium.sum_of("molar_mass", self.concentration))
        return {name: each * scale for name, each in self.concentration.items()}

    @cached_property
    def density(self) -> Value:
        medium = self.network.medium
        if isinstance(medium, Liquid):
            return medium.density
        return medium.density_of(self.concentration, self.temperature, self.pressure if medium.gaseous else None)

    @cached_property
    def carried(self) -> list[Carried]:
        medium, thermal, species = self.network
        if not isinstance(medium, Mixture):
            return self.network.carried()
        volume: Value = 1 / medium.usual_density
        if self._held:
            volume = formula(f"1/max(rho, {medium.least_density})", rho=medium.sum_of("molar_mass", self.concentration))
        carried = [Carried(name, label_of(name), volume, 0) for name in species]
        if not thermal:
            return carried
        capacity, datum = medium.sum_of("heat_capacity", self.concentration), medium.reference_temperature
        if self._held and (departure := medium.enthalpy_departure(self.concentration, self.temperature)) is not None:
            datum = formula("T - h/max(cp, 1e-12)", T=datum, h=departure, cp=capacity)
        return [Carried(HEAT, "heat", capacity * volume, datum), *carried]
