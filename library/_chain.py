"""The chain of well-mixed cells that tubes, columns, beds and the sides of an exchanger all are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

from bondgraph import Component, Each, FaultMode, ModelError, One, OperatingPoint, Parameter, R, Se, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph.library._cells import count_cells, locate
from bondgraph.library._contents import Contents, Room
from bondgraph.library._entropy import TERMS, Budget, has_budget
from bondgraph.library._faces import Film, FixedInlet, draw_face
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import fixed, total
from bondgraph.library._heat import heat_loss
from bondgraph.library._stream import HEAT, Stream, label_of
from bondgraph.library._transformation import Place, Transformation
from bondgraph.library._vessel import Reacting, Vessel


class Chain(Reacting):
    """Equal cells in series, named cell1, cell2 and so on. Each takes from upstream, whichever way the flow runs.

    `temperature`, `concentration` and the `pressure` of a gas start every cell, and then read the mean of all.
    """

    cells: int = 20
    resistance: Parameter = Parameter("Pa s/kg", "pressure drop per unit of flow, end to end", default=None, above=0)
    blockage = FaultMode("share of the conductance to flow lost", unit="", at_most=0.999999)
    flow = Variable("kg/s", "mass flow out of the outlet")
    outlet_temperature = Variable("K", "temperature of the last cell")
    outlet_concentration = Each(Variable("mol/m3", "concentration in the last cell, by species"))
    amount = Each(Variable("mol", "amount in all the cells, by species"))
    entropy_production = Each(Variable("W/K", "entropy produced in all the cells, by cause"))
    inlet, outlet = FluidPort(holds=True), FluidPort(optional=True)

    def __post_init__(self) -> None:
        count_cells(self)
        super().__post_init__()
        self._prepare()
        self._face = self.add("inlet_face", FixedInlet(self._links)) if self._fixes_inlet() else None
        self._cells = [self.add(f"cell{number}", Cell(self, number)) for number in range(1, self.cells + 1)]
        if self.jacket is not None:
            self.jacket._surround(self._cells)

    def start_from(self, point: OperatingPoint) -> None:
        """Start every cell as it is at a point, such as a steady state, of a model that holds this same component."""
        paths = point._structure.paths if isinstance(point, OperatingPoint) else {}
        if self not in paths:
            raise ModelError(f"'{self._label}' can start only from a point of a model that holds it.")
        medium, thermal, species = self._network
        for cell in self._cells:
            held = {name: max(point[f"{paths[cell]}.concentration.{name}"], 0.0) for name in species}
            if medium.gaseous:
                cell.amount = {name: each * point[f"{paths[cell]}.volume"] for name, each in held.items()}
            elif medium.dilute:
                cell.concentration = held
            else:
                cell.composition = {name: each / sum(held.values()) for name, each in held.items()}
            if thermal:
                cell.temperature = point[f"{paths[cell]}.temperature"]

    def _prepare(self) -> None:
        """Runs before the cells are made."""

    def _fluid_volume(self) -> Value:
        """That of one cell."""
        raise NotImplementedError

    def _solid_volume(self) -> Value:
        return None

    def _solid_heat_capacity(self) -> Value:
        return 0.0

    def _dispersion(self, species: str | None) -> Value:
        """The volume flow that neighbours exchange, for one species or for all; None if they exchange none."""
        return None

    def _conductance(self) -> Value:
        """That between neighbours, in W/K; None if heat moves only with matter."""
        return None

    def _pitch(self) -> Value:
        """The length of a cell, if it has one."""
        return None

    def _is_central(self) -> bool:
        return False

    def _fixes_inlet(self) -> bool:
        return False

    def _links(self) -> dict[str | None, Value]:
        return {HEAT: self._shared.conductance, **self._shared.dispersion}

    def _holds(self, port: FluidPort) -> bool:
        return port.holds and self._face is None

    def _films(self) -> list[tuple[Film, Cell]]:
        return []

    def is_thermal(self) -> bool:
        return super().is_thermal() or any(cell.heat.connected or cell.given("temperature") for cell in self._cells)

    def build(self) -> None:
        self._check_charge()
        (medium, thermal, species), cells = self._network, self._cells
        if medium.gaseous and not self.given("resistance"):
            raise ModelError(
                f"'{self._label}' holds a gas, so it needs a resistance to set the flow from cell to cell."
            )
        self._shared = _Shared(self)
        self.connect(self.inlet, *([self._face] if self._face else []), cells[0].inlet)
        for upstream, downstream in pairwise(cells):
            self.connect(upstream.outlet, downstream.inlet)
        if self.outlet.connected:
            self.connect(cells[-1].outlet, self.outlet)
        if (pitch := self._pitch()) is not None:
            locate(self, cells, pitch / 2, pitch)
        for film, cell in self._films():
            self.connect(film.outlet, cell.film)

        def gather(name: str, over: int = 1) -> None:
            # An explicit weight keeps the whole apart from a single cell, so that each has its own start value.
            self.equation(
                f"{over + 1}*whole = {over + 1}*sum/{over}",
                whole=self[name],
                sum=total("x", x=[cell[name] for cell in cells]),
            )

        for name in ("temperature", *["pressure"] * medium.gaseous, *(f"concentration.{each}" for each in species)):
            gather(name, len(cells))
        for name in ("mass", *["enthalpy"] * thermal, *(f"amount.{each}" for each in species)):
            gather(name)
        for term in (*TERMS, "total") if self._shared.budget else ():
            gather(f"entropy_production.{term}")
        self.equation("outlet_temperature = last", last=cells[-1].temperature)
        for name in species:
            self.equation("c = last", c=self.outlet_concentration[name], last=cells[-1].concentration[name])


class _Shared:
    """The signals that all cells use, made once so that each is one variable."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self.volume, self.solid_volume = chain._fluid_volume(), chain._solid_volume()
        self.solid_heat_capacity = chain._solid_heat_capacity()
        self.conductance = chain._conductance() if chain._network.thermal else None
        self.budget = Budget(chain._network) if has_budget(chain._network) else None

    @cached_property
    def dispersion(self) -> dict[str | None, Value]:
        return {name: self._chain._dispersion(name) for name in (None, *self._chain._network.species)}


class Cell(Vessel):
    """One cell of a chain: a full vessel whose outlet also has the resistance and the dispersion to the next."""

    position = Variable("m", "distance of its middle from the inlet")
    jacket_temperature = Variable("K", "temperature of the jacket around it")
    jacket_heat_flow = Variable("W", "heat flow from the jacket")
    entropy_production = Each(Variable("W/K", "entropy produced in it and on the way to the next cell, by cause"))
    inlet, outlet = FluidPort(holds=True), FluidPort(optional=True)
    film = FluidPort(holds=True, optional=True)

    def __init__(self, chain: Chain, number: int) -> None:
        Component.__init__(self)
        self._chain, self._number = chain, number
        self._local = [(each, self.add(each._label, Place(each))) for each in chain.reactions]

    @property
    def _next(self) -> Cell | None:
        cells = self._chain._cells
        return cells[self._number] if self._number < len(cells) else None

    def _charge(self) -> Reacting:
        return self if any(self.composition) else self._chain

    def _check_charge(self) -> None:
        """The chain has done so."""

    def _places(self) -> Sequence[tuple[Transformation, Place]]:
        return self._local

    def _solid_heat_capacity(self) -> Value:
        return self._chain._shared.solid_heat_capacity

    def _solid_volume(self) -> Value:
        return self._chain._shared.solid_volume

    def _lagging(self) -> R:
        return heat_loss(self._chain.heat_loss, 1 / self._chain.cells)

    def build(self) -> None:
        chain, medium = self._chain, self._network.medium
        shared, volume = chain._shared, chain._shared.volume
        self.equation("volume = share", share=volume)
        for name in ["temperature", *(f"concentration.{each}" for each in self._network.species if medium.dilute)]:
            if not self.given(name):
                self.start(name, chain[name])
        contents = self._closed(Room(volume, volume, volume)) if medium.gaseous else self._full(volume)
        resistance = None
        if chain.given("resistance"):
            law = "f = (1 - blockage)*count*e/resistance"
            resistance = R(law, blockage=chain.blockage, count=fixed(chain.cells), resistance=chain.resistance)
        exchange = None
        if not medium.dilute and shared.dispersion[None] is not None:
            exchange = shared.dispersion[None] * self.density
        if self._next is not None:
            self._disperse(contents)
        outflow = self._pass(contents, self.inlet.mass, resistance, None if self._next is None else exchange)
        if self._next is None:
            self.equation("a = b", a=chain.flow, b=outflow)
        elif self._number == 1 and chain._is_central():
            self._check_grid(outflow, exchange)
        if self.film.connected:
            self.connect(self.film.mass, self.add("film_pressure", Se(fixed(0))))
            for key in self._network.keys:
                self.connect(self.film[key], contents.balances[key])
        if shared.budget:
            self._account(shared.budget, outflow, exchange)

    def _admit(self, key: str, balance: Zero) -> None:
        """The entropy of mixing at the inlet needs the flows that enter."""
        metered = self._number == 1 and self._chain._shared.budget
        self.connect(self.inlet[key], *([self.add(f"{label_of(key)}_inflow", One())] if metered else []), balance)

    def _convey(self, flow: Value, source: Stream, target: Stream, prefix: str = "", exchange: Value = None) -> None:
        central, conducts = self._chain._is_central(), self._chain._shared.conductance is not None
        if self._next is not None and (central or (conducts and exchange is not None)):
            draw_face(self, flow, source, target, exchange, central=central, mixes_heat=not conducts)
        else:
            super()._convey(flow, source, target, prefix, exchange)

    def _disperse(self, contents: Contents) -> None:
        """Conduction, and the dispersion of dilute species."""
        shared, (medium, _, species) = self._chain._shared, self._network
        conductances = {
            HEAT: shared.conductance,
            **{name: shared.dispersion[name] for name in species if medium.dilute},
        }
        for key, conductance in conductances.items():
            if conductance is not None:
                gradient = self.add(f"{label_of(key)}_gradient", One())
                self.connect(contents.balances[key], gradient, self.outlet[key])
                self.connect(gradient, self.add(f"{label_of(key)}_dispersion", R("f = q*e", q=conductance)))

    def _heat_capacity(self) -> Value:
        """That of a kilogram of the fluid."""
        medium: Any = self._network.medium
        if medium.dilute:
            return medium.heat_capacity
        return medium.sum_of("heat_capacity", {name: self.amount[name] for name in self._network.species}) / self.mass

    def _check_grid(self, flow: Value, exchange: Value) -> None:
        """Central differences oscillate where the flow outruns twice what neighbours exchange."""
        shared, (medium, thermal, species) = self._chain._shared, self._network
        exchanges = {"dispersion": exchange}
        if medium.dilute:
            own = {name: shared.dispersion[name] for name in species}
            exchanges = {f"dispersion of {k}": None if q is None else q * self.density for k, q in own.items()}
        if shared.conductance is not None:
            exchanges["thermal diffusivity"] = shared.conductance / self._heat_capacity()
        elif thermal and medium.dilute:
            exchanges["thermal diffusivity"] = None
        for what, swapped in exchanges.items():
            self.expect(
                "abs(flow) <= 2*swapped",
                f"the grid is too coarse for the flow: velocity * cell length is over twice the {what}, so profiles "
                'can oscillate and go negative. Use more cells, or scheme="upwind".',
                flow=flow,
                swapped=0.0 if swapped is None else swapped,
            )

    def _account(self, budget: Budget, flow: Value, exchange: Value) -> None:
        """State the entropy that this cell produces."""
        keys, parts, conductance = self._network.keys, self._body.parts, self._chain._shared.conductance
        if conductance is None and exchange is not None:
            conductance = exchange * self._heat_capacity()
        links = exchange if exchange is not None else 0.0, conductance if conductance is not None else 0.0
        terms = [budget.within(self, [place for _, place in self._local], self._chain.jacket is not None)]
        if self._number == 1:
            entering = {key: self[f"{label_of(key)}_inflow"].f for key in keys}
            if face := self._chain._face:
                terms.append(budget.across(budget.state_of(face._feed), budget.state(self), entering, *links))
            else:
                terms.append(budget.at_inlet(self, entering, flow, *links))
        if self._next is not None:
            flows = {key: self[label_of(key)].f1 for key in keys}
            if "heat_dispersion" in parts:
                flows[HEAT] += self["heat_dispersion"].f
            terms.append(budget.across(budget.state(self), budget.state(self._next), flows, *links))
        for term in TERMS:
            shares = [each[term] for each in terms if term in each]
            self.equation("a = b", a=self.entropy_production[term], b=total("x", x=shares))
        whole = total("x", x=[self.entropy_production[term] for term in TERMS])
        self.equation("a = b", a=self.entropy_production["total"], b=whole)
