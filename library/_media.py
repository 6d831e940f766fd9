"""What flows: the interface of a medium, and the liquid of constant properties."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

from bondgraph import Component, Each, ModelError, Parameter
from bondgraph._errors import listing, nearest
from bondgraph._language.signals import Value
from bondgraph.library._formulas import STANDARD_CONCENTRATION, STANDARD_TEMPERATURE, formula, total
from bondgraph.library._species import PROPERTIES, Species

BySpecies = Mapping[str, Value]


class Medium(Component):
    """The properties of a fluid, as formulas of signals. Give one as `medium=` to any one part of a network.

    Streams and vessels count enthalpy from `reference_temperature`, without that of formation. A reaction adds its
    heat at that temperature, so it is counted once. The data of the species are parameters, such as "gas.A.entropy".
    """

    dilute: ClassVar[bool] = False  # whether the species leave the density and the heat capacity as they are
    gaseous: ClassVar[bool] = False

    reference_temperature: Parameter = Parameter("K", "where enthalpy is zero", default=298.15, at_least=0)
    species: Sequence[Species | str] = ()
    activity_coefficient: Each = Each(Parameter("", "by species", default=1.0, above=0), default=None)

    def __post_init__(self) -> None:
        if isinstance(self.species, str | Species) or not isinstance(self.species, Iterable):
            raise ModelError(f'{type(self).__name__} takes a list of species, such as species=[Species("A", ...)].')
        listed = [each if isinstance(each, Species) else Species(each) for each in self.species]
        self._by_name = {each.name: each for each in listed}
        if len(self._by_name) < len(listed):
            names = [each.name for each in listed]
            raise ModelError(f"The species {listing(name for name in names if names.count(name) > 1)} is listed twice.")
        for each in listed:
            for name, declared in PROPERTIES.items():
                if (value := getattr(each, name)) is not None:
                    self.declare(f"{each.name}.{name}", declared)
                    self._assign(f"{each.name}.{name}", value)
        for family in self._families:
            self._check_species(getattr(self, family), family)

    def _check_species(self, names: Iterable[object], what: str) -> None:
        for name in map(str, names):
            if name not in self._by_name:
                raise ModelError(
                    f"The {what} of {type(self).__name__} names '{name}', which is not among its species. "
                    f"{nearest(name, self._by_name)}"
                )

    def has(self, datum: str, species: Iterable[str]) -> bool:
        return all(f"{name}.{datum}" in self._extra for name in species)

    def data(self, datum: str, species: Iterable[str], purpose: str = "") -> list[Value]:
        """One datum of each of these species, as parameters."""
        species = list(species)
        if lacking := [name for name in species if not self.has(datum, [name])]:
            raise ModelError(
                f"{purpose or type(self).__name__} needs the {datum} of {listing(lacking)}. "
                f'Give it in the medium, as in Species("{lacking[0]}", {datum}=...).'
            )
        return [getattr(self, f"{name}.{datum}") for name in species]

    def sum_of(self, datum: str, amounts: BySpecies) -> Value:
        """The mass or the heat capacity, say, of those amounts or concentrations."""
        return total("n*x", n=list(amounts.values()), x=self.data(datum, amounts))

    def _datum(self, datum: str, name: str) -> Value:
        return self.data(datum, [name])[0] if self.has(datum, [name]) else 0.0

    def _standard_state(self, name: str) -> dict[str, Value]:
        capacity = 0.0 if self.dilute else self._datum("heat_capacity", name)
        formation, entropy = self._datum("formation_enthalpy", name), self._datum("entropy", name)
        return {"h": formation, "s": entropy, "cp": capacity, "T0": STANDARD_TEMPERATURE}

    def molar_enthalpy(self, name: str, temperature: Value) -> Value:
        """With that of formation."""
        return formula("h + cp*(T - T0)", T=temperature, **self._standard_state(name))

    def standard_potential(self, name: str, temperature: Value) -> Value:
        """The chemical potential at unit activity. Data that are lacking count as zero: they cancel in a rate."""
        return formula("h + cp*(T - T0) - T*(s + cp*log(T/T0))", T=temperature, **self._standard_state(name))

    def unit_concentration(self, name: str, concentration: BySpecies, temperature: Value) -> Value:
        """The concentration of a species at which its activity would be 1."""
        standard = self._standard_concentration(concentration, temperature)
        if not self.given(f"activity_coefficient.{name}"):
            return standard
        return standard / self.activity_coefficient[name]

    def _standard_concentration(self, concentration: BySpecies, temperature: Value) -> Value:
        return STANDARD_CONCENTRATION

    def density_of(self, concentration: BySpecies, temperature: Value, pressure: Value) -> Value:
        """The density of a stream. Only the proportions of its concentrations matter."""
        raise NotImplementedError

    def stated(self, part: Any, species: Sequence[str], temperature: Value, pressure: Value) -> BySpecies:
        """The concentrations that a vessel or a boundary states through its keywords."""
        raise NotImplementedError


class Liquid(Medium):
    """A liquid of constant density and heat capacity, water by default, with dilute species.

    Its enthalpy is mass * heat_capacity * (T - reference_temperature). Give it as `medium=` to any one part of a
    network. If `species` is given, the network carries exactly those; otherwise it carries those that its parts name.
    An activity is activity_coefficient * concentration / (1000 mol/m3).
    """

    shared_as = "liquid"
    dilute = True

    density: Parameter = Parameter("kg/m3", "density", default=1000.0, above=0)
    heat_capacity: Parameter = Parameter("J/(kg K)", "specific heat capacity", default=4180.0, above=0)

    def density_of(self, concentration: BySpecies, temperature: Value, pressure: Value) -> Value:
        return self.density

    def stated(self, part: Any, species: Sequence[str], temperature: Value, pressure: Value) -> BySpecies:
        if part.proportions():
            raise ModelError(
                f"'{part._label}' is given molar proportions, but the species of a Liquid are dilute. "
                "Give it concentrations, or use a LiquidMixture, a Solution or a gas."
            )
        return {name: part.stated_concentration(name) for name in species}


class _Water(Liquid):
    shared_as = "water"


WATER: Liquid = _Water()
