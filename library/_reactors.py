"""Stirred reactors."""

from __future__ import annotations

from bondgraph import Each, ModelError, Parameter, Sf, State, Variable
from bondgraph.library._contents import Contents, Room
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import ROOM_TEMPERATURE, fixed
from bondgraph.library._shapes import Shape
from bondgraph.library._stream import HEAT
from bondgraph.library._tanks import OpenVessel

_FEED = ("flow", "feed_temperature")


class CSTR(OpenVessel):
    """A well-mixed reactor of any medium. Its reactions are named r1, r2 and so on, unless they have a `name`.

    With `area` it is a `Tank`, whose level moves. With `volume` it is a `GasVessel`; or, for a liquid, it is always
    full, and what enters also leaves. An outlet left open then overflows. A `Liquid` is fed through the inlet or, if
    that is left open, by `flow`, `feed_temperature` and `feed_concentration`.
    """

    volume: Parameter = Parameter("m3", "volume of the contents", default=None, above=0)
    flow: Parameter = Parameter("kg/s", "mass flow through a constant volume", default=0.0, at_least=0, input=True)
    feed_temperature: Parameter = Parameter(
        "K", "temperature of that flow", default=ROOM_TEMPERATURE, above=0, input=True
    )
    feed_concentration: Each = Each(
        Parameter("mol/m3", "concentration of that flow, by species", default=0.0, at_least=0, input=True), default=None
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._has_shape == self.given("volume"):
            raise ModelError("CSTR needs either an area, for a level that moves, or a constant volume.")
        if self._has_shape:
            self.declare("volume", Variable("m3", "volume of the contents"))
        elif self.given("level") or self.given("height"):
            raise ModelError("A CSTR of constant volume has no level. Give it an area instead, or no level.")

    def is_thermal(self) -> bool:
        return super().is_thermal() or self.given("feed_temperature")

    def _holds(self, port: FluidPort) -> bool:
        return port.holds and (port is self.inlet or self._has_shape or self._network.medium.gaseous)

    def build(self) -> None:
        medium = self._network.medium
        fed = any(map(self.given, _FEED)) or any(self.feed_concentration)
        if fed and (self._has_shape or self.inlet.connected or not medium.dilute):
            raise ModelError(
                f"'{self._label}' takes its own flow and feed only with a Liquid, a volume and an open inlet."
            )
        if self._has_shape:
            self._fill()
            return
        self._refuse_overflow()
        if medium.gaseous:
            self._seal(self._closed(Room(self.volume, self.volume, self.volume)))
            return
        if any(self.amount) and not medium.dilute:
            raise ModelError(f"'{self._label}' is always full, so it takes a composition and no amounts.")
        contents = self._full(self.volume)
        self._pass(contents, self.inlet.mass if self.inlet.connected else self._feed(contents))

    def _feed(self, contents: Contents) -> Sf:
        if not self._network.medium.dilute:
            return self.add("source", Sf(fixed(0)))
        for key, label, factor, datum in self._network.carried():
            effort = self.feed_temperature - datum if key == HEAT else self.feed_concentration[key]
            self.connect(self.add(f"{label}_feed", Sf(self.flow * factor * effort)), contents.balances[key])
        return self.add("source", Sf(self.flow))


class BatchReactor(OpenVessel):
    """A well-mixed reactor without an outlet. Fed through its inlet, it is a semi-batch reactor.

    For a gas, `volume` is that of the rigid vessel. For a liquid it is that of the charge at the start, which is taken
    to stand as high as it is wide; or give an `area` and a `level`, as for a `Tank`.
    """

    volume: State = State("m3", "volume of the contents", default=None, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._has_shape == self.given("volume") or (self.given("volume") and self.given("level")):
            raise ModelError("BatchReactor needs either a volume, or an area and a level.")
        self._charged = (
            None if self._has_shape else self.declare("charge", Parameter("m3", "volume at the start", above=0))
        )
        if self._charged is not None:
            self._values["charge"] = self._values.pop("volume")

    def _offered(self) -> dict[str, object]:
        return {name: port for name, port in super()._offered().items() if name != "outlet"}

    def build(self) -> None:
        if self.outlet.connected:
            raise ModelError(f"'{self._label}' is a batch reactor, so it has no outlet. Use a CSTR.")
        if self._charged is None:
            self._fill()
        elif self._network.medium.gaseous:
            self._refuse_overflow()
            self.equation("volume = charge")
            self._seal(self._closed(Room(self._charged, self._charged, self._charged)))
        elif any(self.amount) and not self._network.medium.dilute:
            raise ModelError(f"The amounts given to '{self._label}' settle its volume too. Give it an area instead.")
        else:
            self._fill(Shape(self._charged ** (2 / 3)), self._charged ** (1 / 3))
