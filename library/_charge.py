"""What vessels and boundaries share: keywords that say what fluid they hold or supply."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from bondgraph import Each, Parameter
from bondgraph._language.signals import Value
from bondgraph.library._fluid import FluidComponent
from bondgraph.library._media import BySpecies


class Charged(FluidComponent):
    """A subclass declares `temperature` and `concentration`. The medium reads them through the methods below."""

    composition: Each = Each(
        Parameter("", "molar proportions of a mixture, by species", default=0.0, at_least=0), default=None
    )

    def is_thermal(self) -> bool:
        return self.given("temperature")

    def species_named(self) -> Iterable[object]:
        return [name for family in self._families for name in getattr(self, family)]

    def proportions(self) -> BySpecies:
        """The molar proportions that were given."""
        return {name: self.composition[name] for name in self.composition}

    def stated_concentration(self, name: str) -> Value:
        concentration: Any = self["concentration"]
        return concentration[name]

    def any_species(self, species: Sequence[str]) -> str | None:
        """A species to assume where no composition is given and none matters."""
        return None
