"""What stands between the bulk of a vessel and a heterogeneous reaction: pores, films, or a layer of ash."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import cache
from typing import ClassVar, NamedTuple

import sympy

from bondgraph import C, Component, FaultMode, ModelError, Parameter, R, Variable
from bondgraph._errors import nearest
from bondgraph._language.declarations import Declaration
from bondgraph._language.signals import Value
from bondgraph._symbolic.functions import Expr
from bondgraph._symbolic.parser import symbol
from bondgraph._units import number
from bondgraph.library._formulas import fixed, formula, total
from bondgraph.library._species import Species
from bondgraph.library._stoichiometry import Stoichiometry
from bondgraph.library._transformation import Law, Place, Site, Transformation, unused

_DIMENSIONS = {"slab": 1, "cylinder": 2, "sphere": 3}


class Intrinsic(NamedTuple):
    """The rate per volume without any transfer is constant * c**order, in the concentration c of `species`."""

    species: str
    order: float
    constant: Value
    reactants: Mapping[str, float]


class Transfer(Component):
    """Given to a reaction as its `transfer`, it turns the intrinsic rate into the one observed."""

    results: ClassVar[Mapping[str, Declaration]]
    in_solids: ClassVar[bool] = False  # whether, in a packed bed, the reaction takes the volume of the packing
    constant_unit: ClassVar[str | None] = None

    transfer_loss = FaultMode("share of the transfer coefficients and diffusivity lost", unit="", at_most=0.999999)

    @property
    def outside(self) -> Collection[str]:
        return ()

    def key(self, reactants: Mapping[str, float]) -> str:
        """The reactant whose transfer limits the rate."""
        return next(name for name in reactants if name not in self.outside)

    def check(self, equation: str, reactants: Mapping[str, float], orders: Mapping[str, float]) -> None:
        for name in self.outside:
            if name not in reactants:
                raise ModelError(f"{type(self).__name__} brings '{name}', which is no reactant of \"{equation}\".")
        if orders[self.key(reactants)] <= 0:
            raise ModelError(f"{type(self).__name__} needs an order above 0 in '{self.key(reactants)}'.")

    def rate(self, place: Place, site: Site, intrinsic: Intrinsic) -> Value:
        """The observed rate per volume."""
        raise NotImplementedError


class PorousCatalyst(Transfer):
    """Grains in whose pores the first reactant diffuses: rate = effectiveness * k * c**n, by Thiele (1939).

        M = size * sqrt((n + 1) * k * c**(n - 1) / (2 * diffusivity))
        slab: tanh(M)/M        cylinder: I1(2M)/(M I0(2M))        sphere: (1/tanh(3M) - 1/(3M))/M

    `shape` is one of those, or a mapping from them to their shares of the volume. A continued fraction gives all three
    within 1e-5. The grains are at the temperature of the fluid, and no film surrounds them.
    """

    results: ClassVar[Mapping[str, Declaration]] = {
        "thiele_modulus": Variable("", "M"),
        "effectiveness": Variable("", "observed rate over intrinsic rate"),
    }
    in_solids = True

    size: Parameter = Parameter("m", "volume of a grain over its outer surface", above=0)
    diffusivity: Parameter = Parameter("m2/s", "effective diffusivity in a grain", above=0)
    shape: str | Mapping[str, float] = "sphere"

    def __post_init__(self) -> None:
        shares = self.shape if isinstance(self.shape, Mapping) else {self.shape: 1.0}
        self._shares = {name: number(share, "", f"The share of '{name}'") for name, share in shares.items()}
        for name in self._shares.keys() - _DIMENSIONS.keys():
            raise ModelError(f"A catalyst has no shape '{name}'. {nearest(str(name), _DIMENSIONS)}")
        if not math.isclose(sum(self._shares.values()), 1, abs_tol=1e-6) or min(self._shares.values()) < 0:
            raise ModelError("The shares of a catalyst's shapes must be 0 or more, and sum to 1.")

    def rate(self, place: Place, site: Site, intrinsic: Intrinsic) -> Value:
        order, c = intrinsic.order, site.concentration[intrinsic.species]
        squared = formula(
            f"L**2*{(order + 1) / 2!r}*k*(c**2 + 1e-40)**{(order - 1) / 2!r}/((1 - lost)*D)",
            L=self.size,
            k=intrinsic.constant,
            c=c,
            lost=self.transfer_loss,
            D=self.diffusivity,
        )
        place.equation("thiele_modulus = sqrt(abs(squared))", squared=squared)
        each = [formula(_effectiveness(_DIMENSIONS[name]), M2=squared) for name in self._shares]
        place.equation("effectiveness = mean", mean=total("w*eta", w=list(self._shares.values()), eta=each))
        return formula(f"eta*k*c**{order!r}", eta=place["effectiveness"], k=intrinsic.constant, c=c)


@cache
def _effectiveness(dimension: int) -> Expr:
    """d I(d/2, x)/(x I(d/2 - 1, x)) at x = d M, by Gauss's continued fraction with a tail after Amos (1974)."""
    depth, square = 16, dimension**2 * symbol("M2")
    last = dimension / 2 - 1 + depth
    fraction = last + 0.5 + sympy.sqrt((last + 0.5) * (last + 1.5) + square)
    for level in reversed(range(depth)):
        fraction = dimension + 2 * level + square / fraction
    return dimension / fraction


class GasLiquidFilm(Transfer):
    """A gas `species` at a set partial pressure, which crosses a gas film and a liquid film and is not stored.

        resistance = 1/(henry * gas_transfer) + 1/(enhancement * liquid_transfer)
        (pressure/henry - c)/resistance = nu * k * c**n,  with c the concentration where it reacts

    As the `transfer` of a reaction it suits a fast one. For a slow one, give it to an `Absorption`.
    """

    results: ClassVar[Mapping[str, Declaration]] = {
        "reacting_concentration": Variable("mol/m3", "concentration of the gas where it reacts")
    }

    species: Species | str
    pressure: Parameter = Parameter("Pa", "partial pressure in the gas", at_least=0, input=True)
    henry: Parameter = Parameter("Pa m3/mol", "pressure over concentration at the interface", above=0)
    gas_transfer: Parameter = Parameter("mol/(m3 Pa s)", "gas-side coefficient times area per volume", above=0)
    liquid_transfer: Parameter = Parameter("1/s", "liquid-side coefficient times area per volume", above=0)
    enhancement: Parameter = Parameter("", "factor by which the reaction speeds the liquid film", default=1.0, above=0)

    @property
    def outside(self) -> Collection[str]:
        return [str(self.species)]

    def key(self, reactants: Mapping[str, float]) -> str:
        return str(self.species)

    def resistance(self) -> Value:
        films = 1 / (self.henry * self.gas_transfer) + 1 / (self.enhancement * self.liquid_transfer)
        return films / (1 - self.transfer_loss)

    def rate(self, place: Place, site: Site, intrinsic: Intrinsic) -> Value:
        order, inside = intrinsic.order, place["reacting_concentration"]
        saturation = self.pressure / self.henry
        # The power is made odd, so that the balance has one root.
        power = "c" if order == 1 else f"c*(c**2 + 1e-40)**{(order - 1) / 2!r}"
        place.equation(
            f"saturation = c + {intrinsic.reactants[intrinsic.species]!r}*resistance*k*{power}",
            saturation=saturation,
            c=inside,
            resistance=self.resistance(),
            k=intrinsic.constant,
        )
        place.start(inside, saturation, guess=True)
        return formula(f"k*{power}", k=intrinsic.constant, c=inside)


class ThreePhaseFilm(GasLiquidFilm):
    """As `GasLiquidFilm`, with a catalyst: 1/solid_transfer joins the resistance, and `effectiveness` scales k."""

    solid_transfer: Parameter = Parameter("1/s", "coefficient at the catalyst times its area per volume", above=0)
    effectiveness: Parameter = Parameter("", "effectiveness of the catalyst", default=1.0, above=0)

    def resistance(self) -> Value:
        return super().resistance() + 1 / ((1 - self.transfer_loss) * self.solid_transfer)

    def rate(self, place: Place, site: Site, intrinsic: Intrinsic) -> Value:
        return super().rate(place, site, intrinsic._replace(constant=self.effectiveness * intrinsic.constant))


class Absorption(Transformation):
    """A gas that dissolves through a `GasLiquidFilm`, for a vessel's `reactions`. It may also be stripped out.

    rate = volume * (pressure/henry - concentration)/resistance. `enthalpy` is the heat of solution.
    """

    def __init__(self, film: GasLiquidFilm, *, enthalpy: Value = None, name: str | None = None) -> None:
        if type(film) is not GasLiquidFilm:
            raise ModelError(f"Absorption takes a GasLiquidFilm, not {film!r:.60}.")
        super().__init__(f"-> {film.species}", Stoichiometry({}, {str(film.species): 1.0}), name, enthalpy=enthalpy)
        self.add("film", unused(film))

    def law(self, place: Place, site: Site, affinities: bool) -> Law:
        film = self["film"]
        values = {"V": place.volume, "P": film.pressure, "H": film.henry, "resistance": film.resistance()}
        return "V*(P/H - c)/resistance", values | {"c": site.concentration[str(film.species)]}


class ShrinkingCore(Transfer):
    """Grains of a solid `species` that a fluid reactant consumes from outside in (Yagi and Kunii, 1955).

    For "a A + b B -> ..." with B the solid, a core of radius r in a grain of radius R, and k in m/s:

        W = a r**2/(R**2 film_transfer) + a (R - r) r/(R diffusivity) + 1/k
        rate per grain = 4 pi r**2 c/W        dr/dt = -b c/(molar_density W)

    Without a `diffusivity` no ash stays, and W = a/film_transfer + 1/k. With `averaged`, the rate is its mean over the
    life of a grain. It stops when the solid is gone. The grains stay in the vessel and take none of its volume.
    """

    results: ClassVar[Mapping[str, Declaration]] = {"conversion": Variable("", "share of the solid consumed")}
    constant_unit = "m/s"

    species: Species | str
    radius: Parameter = Parameter("m", "radius of a fresh grain", above=0)
    molar_density: Parameter = Parameter("mol/m3", "amount of the solid per volume of grain", above=0)
    grains: Parameter = Parameter("1/m3", "number of grains per volume of fluid", above=0)
    film_transfer: Parameter = Parameter("m/s", "coefficient of the film around a grain", above=0)
    diffusivity: Parameter = Parameter("m2/s", "effective diffusivity in the ash", default=None, above=0)
    averaged: bool = False

    @property
    def outside(self) -> Collection[str]:
        return [str(self.species)]

    def check(self, equation: str, reactants: Mapping[str, float], orders: Mapping[str, float]) -> None:
        if len(reactants) != 2 or str(self.species) not in reactants or orders[self.key(reactants)] != 1:
            raise ModelError(
                f"ShrinkingCore needs two reactants, the solid '{self.species}' and a fluid of order 1, "
                f'which "{equation}" does not have.'
            )

    def rate(self, place: Place, site: Site, intrinsic: Intrinsic) -> Value:
        # The store holds r/R, or the share of the solid that is left if the rate is averaged.
        core = place.add("core", C("e = q", initial=1.0))
        ash = self.given("diffusivity")
        if self.averaged:
            resistance = "1/(3*kg) + R/(6*D)" if ash else "1/kg"
        else:
            resistance = "x**2/kg + R*x*(1 - x)/D" if ash else "1/kg"
        flux = formula(
            f"step(x)*c*k/(1 + {intrinsic.reactants[intrinsic.species]!r}*k*({resistance})/(1 - lost))",
            x=core.q,
            c=site.concentration[intrinsic.species],
            k=intrinsic.constant,
            lost=self.transfer_loss,
            kg=self.film_transfer,
            R=self.radius,
            D=self.diffusivity,
        )
        solid = fixed(intrinsic.reactants[str(self.species)])
        wear = R("f = b*flux/(density*R)", b=solid, flux=flux, density=self.molar_density, R=self.radius)
        place.connect(core, place.add("recession", wear))
        place.equation(f"conversion = 1 - x**{1 if self.averaged else 3}", x=core.q)
        surface = "4*pi*R**2/3" if self.averaged else "4*pi*(R*x)**2"
        return formula(f"grains*{surface}*flux", grains=self.grains, R=self.radius, x=core.q, flux=flux)
