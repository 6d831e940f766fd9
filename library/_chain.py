"""The chain of well-mixed cells that tubes, columns, beds and the sides of an exchanger all are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

from bondgraph import Component, Each, FaultMode, ModelError, One, Parameter, R, Variable
from bondgraph._language.signals import Value
from bondgraph.library._contents import Contents, Room
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import fixed, total
from bondgraph.library._heat import heat_loss
from bondgraph.library._stream import label_of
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
    inlet, outlet = FluidPort(holds=True), FluidPort(optional=True)

    def __post_init__(self) -> None:
        if isinstance(self.cells, bool) or not hasattr(self.cells, "__index__") or self.cells < 1:
            raise ModelError(f"{type(self).__name__} needs a whole number of cells, 1 or more, not {self.cells!r}.")
        super().__post_init__()
        self._prepare()
        self._cells = [self.add(f"cell{number}", Cell(self)) for number in range(1, self.cells + 1)]
        if self.jacket is not None:
            self.jacket._surround([cell.heat for cell in self._cells])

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

    def is_thermal(self) -> bool:
        return super().is_thermal() or any(cell.heat.connected for cell in self._cells)

    def build(self) -> None:
        self._check_charge()
        (medium, thermal, species), cells = self._network, self._cells
        if medium.gaseous and not self.given("resistance"):
            raise ModelError(
                f"'{self._label}' holds a gas, so it needs a resistance to set the flow from cell to cell."
            )
        self._shared = _Shared(self)
        self.connect(self.inlet, cells[0].inlet)
        for upstream, downstream in pairwise(cells):
            self.connect(upstream.outlet, downstream.inlet)
        if self.outlet.connected:
            self.connect(cells[-1].outlet, self.outlet)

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
        self.equation("outlet_temperature = last", last=cells[-1].temperature)
        for name in species:
            self.equation("c = last", c=self.outlet_concentration[name], last=cells[-1].concentration[name])


class _Shared:
    """The signals that all cells use, made once so that each is one variable."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self.volume, self.solid_volume = chain._fluid_volume(), chain._solid_volume()
        self.solid_heat_capacity = chain._solid_heat_capacity()

    @cached_property
    def dispersion(self) -> dict[str | None, Value]:
        return {name: self._chain._dispersion(name) for name in (None, *self._chain._network.species)}


class Cell(Vessel):
    """One cell of a chain: a full vessel whose outlet also has the resistance and the dispersion to the next."""

    inlet, outlet = FluidPort(holds=True), FluidPort(optional=True)

    def __init__(self, chain: Chain) -> None:
        Component.__init__(self)
        self._chain = chain
        self._local = [(each, self.add(each._label, Place(each))) for each in chain.reactions]

    def _charge(self) -> Reacting:
        return self._chain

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
        volume, last = chain._shared.volume, self is chain._cells[-1]
        self.equation("volume = share", share=volume)
        self.start("temperature", chain.temperature)
        for name in self._network.species if medium.dilute else ():
            self.start(f"concentration.{name}", chain.concentration[name])
        contents = self._closed(Room(volume, volume, volume)) if medium.gaseous else self._full(volume)
        resistance = None
        if chain.given("resistance"):
            law = "f = (1 - blockage)*count*e/resistance"
            resistance = R(law, blockage=chain.blockage, count=fixed(chain.cells), resistance=chain.resistance)
        exchange = None
        if medium.dilute and not last:
            self._disperse(contents)
        elif not last and (swapped := chain._shared.dispersion[None]) is not None:
            exchange = swapped * self.density
        outflow = self._pass(contents, self.inlet.mass, resistance, exchange)
        if last:
            self.equation("a = b", a=chain.flow, b=outflow)

    def _disperse(self, contents: Contents) -> None:
        for name in self._network.species:
            if (swapped := self._chain._shared.dispersion[name]) is not None:
                gradient = self.add(f"{label_of(name)}_gradient", One())
                self.connect(contents.balances[name], gradient, self.outlet[name])
                self.connect(gradient, self.add(f"{label_of(name)}_dispersion", R("f = q*e", q=swapped)))
