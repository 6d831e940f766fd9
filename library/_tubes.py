"""Reactors that are a chain of cells: the tube, the bubble column, and the fixed and fluidised beds."""

from __future__ import annotations

import math
from typing import Literal

from bondgraph import Each, ModelError, OperatingPoint, Parameter, Result
from bondgraph._errors import nearest
from bondgraph._language.signals import Value
from bondgraph.library._chain import Cell, Chain
from bondgraph.library._entropy import EntropyAudit, audit_entropy
from bondgraph.library._faces import Film
from bondgraph.library._linear_tube import LinearTube, linearize_tube
from bondgraph.library._reaction import Reaction
from bondgraph.library._transfer import Absorption, GasLiquidFilm, PorousCatalyst, ThreePhaseFilm, Transfer
from bondgraph.library._transformation import unused

_CHOICES = {"scheme": ("upwind", "central"), "inlet_condition": ("danckwerts", "fixed")}


class TubularReactor(Chain):
    """A tube with convection and axial dispersion, as `cells` equal cells. With v the velocity and dz a cell's length:

        dc_k/dt = v (c_k-1 - c_k)/dz + dispersion * (c_k+1 - 2 c_k + c_k-1)/dz**2 + the reactions

    No dispersion crosses either end (Danckwerts, 1953), and the cells add one of their own, v dz/2. With
    `scheme="central"` they add none, as the flow carries the mean of two cells, but v dz must be below 2 * dispersion.
    With `inlet_condition="fixed"`, c_0 is the feed's in the dispersion too, and so for conduction.

    Heat is conducted by the effective `conductivity`. Without one, in a `Liquid` it moves with the flow only, and a
    mixture disperses whole, with its heat. A `jacket` shares its wall among the cells, and each has a `heat` port:
    `tube.cell3.heat`. A gas needs a `resistance`. An outlet left open overflows. `inlet_film` and `outlet_film` let
    the end cells exchange heat and species with what lies beyond; with either, the inlet may be left closed.

    `temperature` and `concentration` start every cell, and then read the mean of all.
    """

    length: Parameter = Parameter("m", "length", above=0)
    area: Parameter = Parameter("m2", "cross-section", default=None, above=0)
    diameter: Parameter = Parameter("m", "inner diameter", default=None, above=0)
    dispersion: Parameter = Parameter("m2/s", "axial dispersion coefficient", default=None, at_least=0)
    species_dispersion: Each = Each(
        Parameter("m2/s", "the same, for a species of a Liquid that has its own", default=0.0, at_least=0), default=None
    )
    conductivity: Parameter = Parameter("W/(m K)", "effective axial conductivity", default=None, at_least=0)
    scheme: Literal["upwind", "central"] = "upwind"
    inlet_condition: Literal["danckwerts", "fixed"] = "danckwerts"
    inlet_film: Film | None = None
    outlet_film: Film | None = None

    def __post_init__(self) -> None:
        if self.given("area") == self.given("diameter"):
            raise ModelError(f"{type(self).__name__} needs either an area or a diameter.")
        for name, choices in _CHOICES.items():
            if (chosen := getattr(self, name)) not in choices:
                raise ModelError(f"A tube has no {name} '{chosen}'. {nearest(chosen, choices)}")
        for name in ("inlet_film", "outlet_film"):
            if (film := getattr(self, name)) is None:
                continue
            if not isinstance(film, Film):
                raise ModelError(f"The {name} of a {type(self).__name__} is a Film(...), not {film!r:.60}.")
            setattr(self, name, self.add(name, unused(film)))
            self.inlet.optional = not self._fixes_inlet()
        super().__post_init__()

    def entropy_audit(self, at: Result | OperatingPoint) -> EntropyAudit:
        """The entropy that each cause produces at a point, or on average over a run. It warns of any that is negative.

        It needs a `LiquidMixture` that carries heat, and the formation enthalpy and entropy of every species.
        """
        return audit_entropy(self, at)

    def linearize_fluxes(self, at: OperatingPoint) -> LinearTube:
        """The tube's partial differential equation, linearised about the profile at a point.

        It needs what `entropy_audit` does, and a medium of one density.
        """
        return linearize_tube(self, at)

    def is_thermal(self) -> bool:
        return super().is_thermal() or any(film.is_thermal() for film, _ in self._films())

    def species_named(self) -> list[object]:
        return [*super().species_named(), *(name for film, _ in self._films() for name in film.species_named())]

    def _films(self) -> list[tuple[Film, Cell]]:
        ends = (self.inlet_film, self._cells[0]), (self.outlet_film, self._cells[-1])
        return [(film, cell) for film, cell in ends if film is not None]

    def _is_central(self) -> bool:
        return self.scheme == "central"

    def _fixes_inlet(self) -> bool:
        return self.inlet_condition == "fixed"

    def _pitch(self) -> Value:
        return self.length / self.cells

    def _conductance(self) -> Value:
        return self.conductivity * self._cross_section() / self._pitch() if self.given("conductivity") else None

    def _cross_section(self) -> Value:
        return self.area if self.given("area") else math.pi / 4 * self.diameter**2

    def _open_section(self) -> Value:
        return self._cross_section()

    def _fluid_volume(self) -> Value:
        return self._open_section() * self.length / self.cells

    def _dispersion(self, species: str | None) -> Value:
        if self.given(f"species_dispersion.{species}"):
            if not self._network.medium.dilute:
                raise ModelError(f"'{self._label}' holds a mixture, which has one dispersion for all its species.")
            return self.species_dispersion[species] * self._open_section() * self.cells / self.length
        return self.dispersion * self._open_section() * self.cells / self.length if self.given("dispersion") else None

    def _lend(self, name: str, transfer: Transfer, kind: type[Transfer]) -> None:
        """Put a transfer in the way of the reactions that have none, and whose reactants it brings."""
        if not isinstance(transfer, kind):
            raise ModelError(f"The {name} of a {type(self).__name__} is a {kind.__name__}, not {transfer!r:.60}.")
        shared = self.add(name, unused(transfer))
        setattr(self, name, shared)
        served = [
            each
            for each in self.reactions
            if isinstance(each, Reaction)
            and each._transfer is None
            and set(shared.outside) <= set(each._sides.reactants)
        ]
        if not served:
            raise ModelError(f"The {name} of a {type(self).__name__} serves none of its reactions.")
        for reaction in served:
            reaction._pass_through(shared)


class BubbleColumn(TubularReactor):
    """A `TubularReactor` of liquid, in every cell of which a `gas` dissolves through its films.

    The partial pressure is the same all along, and the bubbles take no volume. The part `absorption` is that transfer.
    """

    gas: GasLiquidFilm

    def _prepare(self) -> None:
        absorption = self.add("absorption", Absorption(self.gas))
        self.gas, self.reactions = absorption["film"], [*self.reactions, absorption]


class FixedBed(TubularReactor):
    """A `TubularReactor` with a packing, which leaves the fluid the share `porosity` and has its temperature.

    With a `catalyst`, the reactions take place in the volume of the packing, and are slowed by its pores.
    """

    porosity: Parameter = Parameter("", "share of the volume that the fluid fills", above=0, at_most=1)
    packing_heat_capacity: Parameter = Parameter(
        "J/(m3 K)", "heat capacity of the packing per volume of bed", default=0.0, at_least=0
    )
    catalyst: PorousCatalyst | None = None

    def _prepare(self) -> None:
        if self.catalyst is not None:
            self._lend("catalyst", self.catalyst, PorousCatalyst)

    def _open_section(self) -> Value:
        return self.porosity * self._cross_section()

    def _solid_volume(self) -> Value:
        return (1 - self.porosity) * self._cross_section() * self.length / self.cells

    def _solid_heat_capacity(self) -> Value:
        return self.packing_heat_capacity * self._cross_section() * self.length / self.cells


class FluidisedBed(TubularReactor):
    """A `TubularReactor` of liquid with a suspended catalyst, on which a `gas` reacts after crossing three films.

    The reactions that consume that gas take it as their transfer, each as if it were alone. The gas is not stored.
    """

    gas: ThreePhaseFilm

    def _prepare(self) -> None:
        self._lend("gas", self.gas, ThreePhaseFilm)
