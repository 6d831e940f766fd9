"""The stirred crystalliser."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Literal

from bondgraph import C, Each, ModelError, One, Parameter, R, Se, Sf, Variable, Zero
from bondgraph._errors import nearest
from bondgraph._language.signals import Value
from bondgraph.library._characteristics import Characteristics
from bondgraph.library._contents import Contents, Room
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import formula
from bondgraph.library._media import Liquid
from bondgraph.library._population import Moments, Population, Setting, Upwind, usual_moment
from bondgraph.library._size_distribution import SizeDistribution, lengths
from bondgraph.library._solute import Order, Solute, as_number, key
from bondgraph.library._stream import HEAT
from bondgraph.library._transformation import unused
from bondgraph.library._vessel import Vessel

_METHODS: dict[str, type[Population]] = {"moments": Moments, "upwind": Upwind, "characteristics": Characteristics}
_FEWEST_NODES = 10
_NO_CRYSTALS = 1e-9  # of a usual moment: what keeps the indices at 0, rather than at noise, until there are crystals


class Crystallizer(Vessel):
    """A well-mixed vessel of constant `volume` in which a `solute` crystallises from a `Liquid`.

        dn/dt + d(G n)/dx = -n q/liquid_volume,    G n = nucleation rate at x = 0,    n = seed at the start
        liquid_volume = volume (1 - shape_factor mu_3)

    n is the number density at the size x, and G the growth rate. It is a batch unless its inlet is fed: the volume
    flow q then leaves by the outlet, or overflows, with its share of the crystals. Nothing breaks or agglomerates.

    `method` is "moments", "upwind" or "characteristics". The last two give the distribution, on `nodes` up to
    `max_size`. With an `imposed_temperature`, `duty` is the heat that this takes, and a `jacket` has the temperature
    that delivers it.
    """

    solute: Solute
    volume: Parameter = Parameter("m3", "volume of the suspension", above=0)
    seed: SizeDistribution | None = None
    method: Literal["moments", "upwind", "characteristics"] = "moments"
    max_size: Value = None
    nodes: int = 400
    imposed_temperature: Parameter = Parameter("K", "what it is held at", default=None, above=0, input=True)
    duty = Variable("W", "heat flow that holds the imposed temperature")
    moment = Each(Variable(None, "sum of the sizes to this power, per m3 of suspension"))
    solids = Variable("mol/m3", "crystals per volume of suspension")
    solid_amount = Variable("mol", "all the crystals")
    liquid_volume = Variable("m3", "volume of the liquid")
    crystallization_rate = Variable("mol/s", "what passes from the liquid to the crystals")
    production = Variable("mol/s", "crystals that leave with the outflow")
    heat_release = Variable("W", "heat of crystallisation")
    heat_capacity = Variable("J/K", "heat capacity of the contents")
    growth_length = Variable("m", "integral of the growth rate, less that of dissolution")
    growth_length_y = Variable("m", "the same for the second coordinate")
    mean_size = Variable("m", "mean of x by number")
    variation = Variable("", "standard deviation of x over its mean, by number")
    mass_mean_size = Variable("m", "mean of x by mass")
    mass_variation = Variable("", "standard deviation of x over its mean, by mass")
    mean_size_y = Variable("m", "mean of y by number")
    variation_y = Variable("", "standard deviation of y over its mean, by number")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.solute, Solute):
            raise ModelError(f"The solute of a Crystallizer is a Solute(...), not {self.solute!r:.60}.")
        self.solute = self.add("solute", unused(self.solute))
        self._grid()
        for order in self.solute._orders:
            meaning = "sum of the sizes to this power, per m3 of suspension"
            self.declare(f"moment.{key(order)}", Variable(f"m**{sum(order) - 3}" if sum(order) != 3 else "", meaning))

    def is_thermal(self) -> bool:
        return True

    def species_named(self) -> Iterable[object]:
        return [*super().species_named(), self.solute.species]

    def _holds(self, port: FluidPort) -> bool:
        return port is self.inlet

    def _grid(self) -> list[float]:
        """The largest size along each coordinate, once the options are known to fit together."""
        coordinates = len(self.solute._volume_order)
        if not isinstance(self.method, str) or self.method not in _METHODS:
            raise ModelError(f"A Crystallizer has no method {self.method!r}. {nearest(self.method, _METHODS)}")
        if self.seed is not None and not isinstance(self.seed, SizeDistribution):
            raise ModelError(f"The seed of a Crystallizer is a SizeDistribution, not {self.seed!r:.60}.")
        if not isinstance(self.nodes, Integral) or self.nodes < _FEWEST_NODES:
            raise ModelError(
                f"A Crystallizer needs a whole number of {_FEWEST_NODES} nodes or more, not {self.nodes!r}."
            )
        if self.max_size is None and self.method != "moments":
            raise ModelError(f'With method="{self.method}", a Crystallizer needs the max_size of its grid.')
        ends = [] if self.max_size is None else lengths(self.max_size, "max_size")
        for what, count in (("max_size", len(ends)), ("seed", len(self.seed._axes) if self.seed else 0)):
            if count not in (0, coordinates):
                raise ModelError(f"The solute has {coordinates} size coordinate(s), but the {what} has {count}.")
        return ends

    def build(self) -> None:
        solute, medium = self.solute, self._network.medium
        if not isinstance(medium, Liquid):
            raise ModelError(f"The medium of '{self._label}' must be a Liquid, in which its solute is dissolved.")
        if self.outlet.connected and not self.inlet.connected:
            raise ModelError(f"'{self._label}' is always full, so nothing leaves its outlet unless its inlet is fed.")
        if not self.inlet.connected and not self.reactions and not self._is_charged():
            raise ModelError(
                f"'{self._label}' holds none of its solute. Give it concentration={{\"{solute.species}\": ...}}."
            )
        washout = self.declare("washout", Variable("1/s", "share that leaves")) if self.inlet.connected else None
        setting = Setting(self._label, solute, self.seed, self._grid(), int(self.nodes), washout)
        population = self.add("population", _METHODS[self.method](setting))
        seeded = solute.shape_factor * population.start_of(solute._volume_order)
        if self.seed and (share := solute._numeric("shape_factor") * self.seed.moment(*solute._volume_order)) >= 1:
            raise ModelError(f"The seed of '{self._label}' takes up {share:.3g} times its volume. Are its sizes in m?")

        contents = Contents(self, Room(self.liquid_volume, self.volume * (1 - seeded), self.volume, "(density*V)"))
        self.start("liquid_volume", self.volume * (1 - seeded))
        self.equation("density = rho", rho=medium.density)
        self.equation("mass = density*volume")
        self.equation("heat_capacity = mass*cp + rest", cp=medium.heat_capacity, rest=self._added_heat_capacity())
        if washout is None:
            self._furnish(contents)
        else:
            self.equation("washout = abs(flow)/(density*liquid_volume)", flow=self._pass(contents, self.inlet.mass))
        for reaction in self.reactions:
            assert reaction._site is not None
            reaction._site = reaction._site._replace(volume=self.liquid_volume)
        self._crystallize(contents, population, seeded, washout)
        self._report(population)
        if self.given("imposed_temperature"):
            self._impose_temperature(contents.balances[HEAT])

    def _batch_charge(self, purpose: str) -> float:
        """The solute, dissolved or not, in each m3 of a batch with one size coordinate, for what rests on that."""
        solute, species = self.solute, self.solute.species
        if len(solute._volume_order) > 1 or self.reactions or self.inlet.connected:
            raise ModelError(f"{purpose} needs a batch with one size coordinate, and neither a feed nor reactions.")
        seeded = solute._numeric("shape_factor") * (self.seed.moment(3) if self.seed else 0.0)
        if self.given(f"amount.{species}"):
            dissolved = as_number(self, f"amount.{species}") / as_number(self, "volume")
        else:
            dissolved = (1 - seeded) * as_number(self, f"concentration.{species}")
        return dissolved + seeded * solute._numeric("density") / solute._numeric("molar_mass")

    def _is_charged(self) -> bool:
        return any(self.given(f"{family}.{self.solute.species}") for family in ("concentration", "amount"))

    def _added_heat_capacity(self) -> Value:
        solute = self.solute
        return formula(
            "walls + cs*solid + cl*dissolved",
            walls=super()._solid_heat_capacity(),
            cs=solute.solid_heat_capacity,
            solid=self.solid_amount,
            cl=solute.dissolved_heat_capacity,
            dissolved=self.amount[solute.species],
        )

    def _solid_heat_capacity(self) -> Value:
        """The solvent keeps its heat capacity while the crystals take some of the volume."""
        medium = self._network.medium
        assert isinstance(medium, Liquid)
        return self._added_heat_capacity() + medium.density * medium.heat_capacity * (self.volume - self.liquid_volume)

    def _crystallize(self, contents: Contents, population: Population, seeded: Value, washout: Value) -> None:
        """The solid is a store whose effort is the solubility, so the supersaturation drives the transfer to it."""
        solute, dissolved = self.solute, self.amount[self.solute.species]
        per_volume = self.volume * solute.density / solute.molar_mass
        per_moment = per_volume * solute.shape_factor
        usual = per_moment * usual_moment(solute._volume_order)
        store = C("e = saturation", saturation=solute.saturation, initial=per_volume * seeded, nominal=usual)
        surface, solid = self.add("surface", One()), self.add("solid_balance", Zero())
        transfer = self.add("transfer", R("f = moles*uptake", moles=per_moment, uptake=population.uptake))
        self.connect(contents.balances[solute.species], surface, solid, self.add("solid", store))
        self.connect(surface, transfer)
        self.connect(transfer.e, solute["force"])
        self.connect(self.temperature, solute.temperature)
        self.equation("solid_amount = q", q=store.q)
        self.equation("solids = solid_amount/volume")
        self.equation("liquid_volume = volume - v*solid_amount", v=solute.molar_mass / solute.density)
        self.equation("mu = solid_amount/moles", mu=self.moment[key(solute._volume_order)], moles=per_moment)
        self.equation("crystallization_rate = f", f=transfer.f)
        self.require("liquid_volume > 0.05*volume", "its crystals fill it, and leave no liquid.")
        if washout is not None:
            discharge = self.add("discharge", Sf("f = share*solid", share=washout, solid=store.q))
            self.connect(solid, discharge)
            self.equation("production = f", f=discharge.f)

        # The store counts heat from a datum, at which the solid and the solution differ by another enthalpy.
        self.equation("heat_release = -h*crystallization_rate", h=solute.enthalpy)
        inflow = self.declare("dissolving", Variable("mol/s", "rise of the amount dissolved"))
        self.equation("dissolving = der(amount)", amount=dissolved)
        shifted = formula(
            "heat + (T - datum)*(cs*gained + cl*inflow)",
            heat=self.heat_release,
            T=self.temperature,
            datum=self._network.medium.reference_temperature,
            cs=solute.solid_heat_capacity,
            gained=store.f,
            cl=solute.dissolved_heat_capacity,
            inflow=inflow,
        )
        self.connect(self.add("release", Sf(shifted)), contents.balances[HEAT])

        if (emptied := population.emptied()) is not None:
            moments: dict[str, Value] = {f"mu{k}": self.moment[k] for k in (0, 1, 2, 4, 5)}
            assignments = ["left = left + solid_amount", "solid_amount = 0", *(f"{name} = 0" for name in moments)]
            self.when("emptied > 0.5", *assignments, emptied=emptied, left=dissolved, **moments)

    def _report(self, population: Population) -> None:
        solute = self.solute
        for order in solute._orders:
            self.equation("a = b", a=self.moment[key(order)], b=population.moment[key(order)])
            self.connect(self.moment[key(order)], solute.moment[key(order)])
        for name, length in zip(("growth_length", "growth_length_y"), population.growth_lengths()):
            self.equation(f"{name} = length", length=length)
        if len(solute._volume_order) == 1:
            self._indices("mean_size", "variation", (0,), (1,), (2,))
            self._indices("mass_mean_size", "mass_variation", (3,), (4,), (5,))
        else:
            self._indices("mean_size", "variation", (0, 0), (1, 0), (2, 0))
            self._indices("mean_size_y", "variation_y", (0, 0), (0, 1), (0, 2))

    def _indices(self, mean: str, variation: str, *orders: Order) -> None:
        a, b, c = (self.moment[key(each)] for each in orders)
        least_a, least_b, _ = (_NO_CRYSTALS * usual_moment(each) for each in orders)
        self.equation(f"{mean} = abs(b)/(abs(a) + {least_a})", a=a, b=b)
        self.equation(f"{variation} = sqrt(abs(a*c - b**2))/(abs(b) + {least_b})", a=a, b=b, c=c)

    def _impose_temperature(self, balance: Zero) -> None:
        jacket = self.jacket
        if self.given("temperature"):
            raise ModelError(f"'{self._label}' starts at its imposed_temperature, so it takes no other temperature.")
        thermostat = self.add("thermostat", Se(self.imposed_temperature))
        self.connect(thermostat, balance)
        self.start("temperature", self.imposed_temperature)
        if jacket is None:
            self.equation("duty = f", f=thermostat.f)
            return
        if jacket.given("temperature") or jacket.given("heat_capacity"):
            raise ModelError(
                f"'{self._label}' has an imposed_temperature, from which that of its jacket follows. Give the jacket "
                "its ua alone, or leave out the imposed_temperature."
            )
        needed = self.declare("jacket_temperature", Variable("K", "what the jacket must be at"))
        self.connect(needed, jacket.temperature)
        self.equation("f = 0", f=thermostat.f)
        self.equation("duty = f", f=jacket.heat_flow)
