"""A chemical species and its data."""

from __future__ import annotations

import re
from dataclasses import KW_ONLY, dataclass

from bondgraph import ModelError, Parameter
from bondgraph._language.signals import Value
from bondgraph.library._formulas import GAS_CONSTANT

SPECIES_NAME = re.compile(r"[^\W\d][^\s.]*")

PROPERTIES = {
    "molar_mass": Parameter("kg/mol", "mass of one mole", above=0),
    "density": Parameter("kg/m3", "density of the pure liquid", above=0),
    "heat_capacity": Parameter("J/(mol K)", "molar heat capacity at constant pressure", above=0),
    "formation_enthalpy": Parameter("J/mol", "enthalpy of formation at 298.15 K"),
    "entropy": Parameter("J/(mol K)", "entropy at 298.15 K in the standard state"),
}
_GAS_CONSTANT = Parameter("J/(kg K)", "specific gas constant", above=0)
_RATIO = Parameter("", "cp/cv", above=1)


@dataclass(frozen=True)
class Species:
    """A substance, with those of its data that the medium needs. Wherever a species is taken, its name will do.

    `molar_mass` is in kg/mol, and `density`, that of the pure liquid, in kg/m3. `heat_capacity` (at constant pressure)
    and `entropy` are in J/(mol K). `formation_enthalpy`, in J/mol, and `entropy` are those at 298.15 K.
    Where all the molar masses of a reaction are known, its mass balance is checked.
    """

    name: str
    _: KW_ONLY
    molar_mass: Value = None
    density: Value = None
    heat_capacity: Value = None
    formation_enthalpy: Value = None
    entropy: Value = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not SPECIES_NAME.fullmatch(self.name):
            raise ModelError(f"{self.name!r} cannot name a species: start with a letter, and use no dots or spaces.")
        for name, declared in PROPERTIES.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, declared.checked(value, f"'{self.name}.{name}'"))

    @classmethod
    def perfect_gas(cls, name: str, *, gas_constant: Value, heat_capacity_ratio: Value) -> Species:
        """A gas from its constant in J/(kg K) and its cp/cv."""
        constant = _GAS_CONSTANT.checked(gas_constant, f"'{name}.gas_constant'")
        ratio = _RATIO.checked(heat_capacity_ratio, f"'{name}.heat_capacity_ratio'")
        return cls(name, molar_mass=GAS_CONSTANT / constant, heat_capacity=GAS_CONSTANT * ratio / (ratio - 1))

    def __str__(self) -> str:
        return self.name
