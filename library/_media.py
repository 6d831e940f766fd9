"""What flows: a liquid, and the species dissolved in it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from bondgraph import Component, ModelError, Parameter
from bondgraph._errors import listing
from bondgraph._language.signals import Value

GRAVITY = 9.81
GAS_CONSTANT = 8.314462618
ROOM_TEMPERATURE = 293.15

SPECIES_NAME = re.compile(r"[^\W\d][^\s.]*")
_MOLAR_MASS = Parameter("kg/mol", "mass of one mole", above=0)


@dataclass(frozen=True)
class Species:
    """A dissolved substance. Where all the molar masses of a reaction are known, its mass balance is checked.

    Wherever a species is taken, its name will do.
    """

    name: str
    _: KW_ONLY
    molar_mass: Value = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not SPECIES_NAME.fullmatch(self.name):
            raise ModelError(f"{self.name!r} cannot name a species: start with a letter, and use no dots or spaces.")
        if self.molar_mass is not None:
            object.__setattr__(self, "molar_mass", _MOLAR_MASS.checked(self.molar_mass, f"'{self.name}.molar_mass'"))

    def __str__(self) -> str:
        return self.name


class Liquid(Component):
    """A liquid of constant density and heat capacity, water by default, with dilute species.

    Its enthalpy is mass * heat_capacity * (T - reference_temperature). Give it as `medium=` to any one part of a
    network. If `species` is given, the network carries exactly those; otherwise it carries those that its parts name.
    """

    shared_as = "liquid"

    density: Parameter = Parameter("kg/m3", "density", default=1000.0, above=0)
    heat_capacity: Parameter = Parameter("J/(kg K)", "specific heat capacity", default=4180.0, above=0)
    reference_temperature: Parameter = Parameter("K", "where enthalpy is zero", default=298.15, at_least=0)
    species: Sequence[Species | str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.species, str | Species):
            raise ModelError('A liquid takes a list of species, such as species=["A", "B"].')
        listed = [each if isinstance(each, Species) else Species(each) for each in self.species]
        self._by_name = {each.name: each for each in listed}
        if len(self._by_name) < len(listed):
            names = [each.name for each in listed]
            raise ModelError(f"The species {listing(name for name in names if names.count(name) > 1)} is listed twice.")


class _Water(Liquid):
    shared_as = "water"


WATER: Liquid = _Water()
