"""The two ends of a blending tree: the feed of a base, and the blender."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from bondgraph import Each, FaultMode, ModelError, One, Parameter, Se, Sf, Variable
from bondgraph._errors import listing, nearest
from bondgraph._language.signals import Family, Value
from bondgraph.library._fluid import FluidComponent, FluidPort
from bondgraph.library._formulas import ROOM_TEMPERATURE, fixed, formula, total
from bondgraph.library._media import Liquid
from bondgraph.library._stream import HEAT, MASS, Network, Stream, label_of

_NO_FLOW = 1e-12  # m3/s
_BACKFLOW = 1e-9  # m3/s: less is the solver's noise about a flow of zero


class BaseFeed(FluidComponent):
    """Delivers a volume flow of one base of a blend, whatever the pressure.

    The base has the name under which the feed is added. It travels as a species of that name with a concentration of
    1, so that downstream its concentration is its share of the volume.
    """

    flow: Parameter = Parameter("m3/s", "volume flow commanded", at_least=0, input=True)
    temperature: Parameter = Parameter("K", "of the base", default=ROOM_TEMPERATURE, above=0, input=True)
    loss = FaultMode("share of the flow not delivered", unit="", at_most=1)
    delivered = Variable("m3/s", "volume flow delivered")
    outlet = FluidPort()

    def is_thermal(self) -> bool:
        return self.given("temperature")

    def species_named(self) -> Iterable[object]:
        return [self._label.rpartition(".")[2]]

    def build(self) -> None:
        network = self.outlet.network
        density = _density(network, self._label)
        law = Sf("f = (1 - loss)*density*flow", loss=self.loss, density=density, flow=self.flow)
        self.connect(source := self.add("source", law), self.outlet.mass)
        self.equation("delivered = f/density", f=source.f, density=density)
        efforts = {HEAT: self.temperature} | dict.fromkeys(map(str, self.species_named()), 1.0)
        supply = {key: self.add(f"{label_of(key)}_source", Se(fixed(efforts.get(key, 0.0)))) for key in network.keys}
        self._convey(source.f, Stream(network, supply), self._stream(self.outlet))


class Blender(FluidComponent):
    """Mixes the streams at its inlet, with no volume and no pressure drop. Properties blend linearly by volume:

        product[property] = the sum, over the bases, of properties[property][base] * fraction[base]

    A base is a species whose concentration is 1 where it is pure. While nothing flows there is no product: `flowing`
    and the fractions are 0, and `product` shows a mean of what stands at the inlet. A reverse flow stops the run.
    """

    properties: Any
    flow = Variable("m3/s", "volume flow of the product")
    flowing = Variable("", "1 while there is a product, and 0 while nothing flows")
    fraction = Each(Variable("", "share of the product's volume, by base"))
    inlet, outlet = FluidPort(), FluidPort()

    def __post_init__(self) -> None:
        table = read_table(self.properties, "The properties of a Blender")
        self._properties, self._bases = list(table), list(next(iter(table.values())))
        for name, row in table.items():
            self.declare(f"product.{name}", Variable(None, "a property of the product"))
            for base, value in row.items():
                self.declare(f"properties.{name}.{base}", Parameter(None, "a property of a base"))
                self.declare(f"shift.{name}.{base}", FaultMode("change in a property of a base"))
                self._assign(f"properties.{name}.{base}", value)
        self.properties = Family(self, "properties")

    @property
    def product(self) -> Family:
        """The properties of the product, by name."""
        return Family(self, "product")

    def build(self) -> None:
        if not isinstance(self.properties, Family):
            raise ModelError(f"The properties of '{self._label}' were replaced. Make a new Blender, or set parameters.")
        network = self.inlet.network
        density = _density(network, self._label)
        if absent := [base for base in self._bases if base not in network.species]:
            others = [each for each in network.species if each not in self._bases]
            hint = nearest(absent[0], others) if others else "Connect a BaseFeed of that name, or leave it out."
            raise ModelError(f"'{self._label}' has properties for {listing(absent)}, which nothing supplies. {hint}")
        mixed, beyond = self._stream(self.inlet, read=True), self._stream(self.outlet)
        self.connect(mixed.bonds[MASS], path := self.add("path", One()), beyond.bonds[MASS])
        self.equation("flow = f/density", f=path.f, density=density)
        self.require(f"flow >= -{_BACKFLOW}", "the flow runs backwards, and a blender takes forward flow only.")
        # What lies beyond must not show in the mix once the flow stops.
        self._shed("entry", mixed, "m", m=formula("max(f, 0)", f=path.f))
        leaving = {key: self.add(f"{label_of(key)}_exit", Se(mixed.bonds[key].e)) for key in network.keys}
        self._convey(path.f, Stream(network, leaving), beyond)

        shares = [mixed.concentration[base] for base in self._bases]
        self.equation(f"flowing = where(flow > {_NO_FLOW}, 1, 0)")
        for base, share in zip(self._bases, shares):
            self.equation("fraction = flowing*share", fraction=self.fraction[base], share=share)
        self.expect(
            "flowing*abs(whole - 1) < 1e-3",
            f"the fractions of {listing(self._bases)} do not sum to 1, so the properties of the product are wrong. "
            "Give it the properties of every base, and fill the pipes with bases.",
            whole=total("x", x=shares),
        )
        for name in self._properties:
            values, shifts = (
                [Family(self, f"{family}.{name}")[base] for base in self._bases] for family in ("properties", "shift")
            )
            self.equation("y = blend", y=self.product[name], blend=total("(b + d)*x", b=values, d=shifts, x=shares))


def read_table(table: object, what: str) -> dict[str, dict[str, Value]]:
    """A mapping of mappings that all have the same keys, with those in one order."""
    if not (isinstance(table, Mapping) and table and all(isinstance(row, Mapping) and row for row in table.values())):
        raise ModelError(
            f'{what} are a mapping of mappings, such as {{"sulphur": {{"light": 30, "heavy": 110}}}}, '
            f"not {table!r:.60}."
        )
    columns = list(dict.fromkeys(column for row in table.values() for column in row))
    for name in (*table, *columns):
        if not isinstance(name, str) or not name or "." in name:
            raise ModelError(f"{what} have the name {name!r}. A name is a text without dots.")
    if both := [name for name in table if name in columns]:
        raise ModelError(f"{what} use {listing(both)} for both a row and a column. Rename one.")
    for name, row in table.items():
        if lacking := [column for column in columns if row.get(column) is None]:
            raise ModelError(f"{what} lack the '{name}' of {listing(lacking)}.")
    return {name: {column: row[column] for column in columns} for name, row in table.items()}


def _density(network: Network, label: str) -> Value:
    if not isinstance(network.medium, Liquid):
        raise ModelError(
            f"'{label}' blends by volume, and serves a Liquid only, not a {type(network.medium).__name__}."
        )
    return network.medium.density
