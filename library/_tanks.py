"""Open vessels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from bondgraph import ModelError, One, Parameter, Sf, State, Variable
from bondgraph._language.signals import Value
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import formula
from bondgraph.library._shapes import Profile, Shape
from bondgraph.library._stream import MASS
from bondgraph.library._vessel import Vessel

_SPILL_TIME = 1e-3  # s: without a weir, whatever stands above the rim leaves within this time
_FRANCIS = 1.84  # m**0.5/s


class OpenVessel(Vessel):
    """The keywords of a vessel that has, or may have, a level."""

    area: Parameter = Parameter("m2", "cross-section", default=None, above=0)
    cross_section: str | Mapping[Value, Value] | None = None
    level: State = State("m", "depth of the liquid", default=0.0, at_least=0)
    height: Parameter = Parameter("m", "level at which it overflows; never, if left out", default=None, above=0)
    weir_width: Parameter = Parameter("m", "width of the edge over which it overflows", default=None, above=0)
    spill = Variable("kg/s", "mass flow over the rim")
    overflow = FluidPort(optional=True)

    def __post_init__(self) -> None:
        if self.given("area") and self.cross_section is not None:
            raise ModelError(f"{type(self).__name__} takes an area or a cross_section, not both.")
        self._profile = None if self.cross_section is None else Profile(self.cross_section)
        super().__post_init__()

    @property
    def _has_shape(self) -> bool:
        return self.given("area") or self._profile is not None

    def any_species(self, species: Sequence[str]) -> str | None:
        empty = self._has_shape and not self.driven("level") and not self._values.get("level")
        return species[0] if empty else None

    def _fill(self, shape: Shape | None = None, level: Value = None) -> None:
        shape = shape or self._profile or Shape(self.area)
        inner = self._open(shape, self.level if level is None else level)
        if shape.top is not None:
            closes = f"its cross_section closes at {shape.top:.6g} m"
            if self.given("height"):
                self.require("height <= top", f"{closes}, below its height.", top=shape.top * (1 + 1e-6))
            else:
                self.require(
                    "level <= top", f"it is full: {closes}. Give it a height to spill at.", top=shape.top + 1e-6
                )
        if not self.given("height"):
            self._refuse_overflow()
            return
        if self.given("weir_width"):
            law, size = f"{_FRANCIS}*size*max(level - height, 0)**1.5", self.weir_width
        else:
            law, size = f"size*max(level - height, 0)/{_SPILL_TIME}", shape.usual_area
        spill = formula(f"rho*{law}", rho=self.density, size=size, level=self.level, height=self.height)
        self.equation("spill = f", f=spill)
        rim = self.add("rim", One())
        self.connect(inner.bonds[MASS], rim, self.add("weir", Sf(self.spill)))
        if self.overflow.connected:
            self.connect(rim, self.overflow.mass)
            self._convey(self.spill, inner, self._stream(self.overflow), "overflow_")
        else:
            self._shed("spill", inner, "m", m=self.spill)

    def _refuse_overflow(self) -> None:
        if self.overflow.connected or self.given("weir_width"):
            raise ModelError(f"'{self._label}' needs a level that moves, and a height, in order to overflow.")


class Tank(OpenVessel):
    """An open, well-mixed tank with its ports at the bottom: pressure = 9.81 * density * level.

    Its `area` is constant; or its `cross_section` is a text in `level`, or a table {level: area}. Above `height` it
    spills into its `overflow` port, or out of the plant: by Francis's 1.84 * weir_width * head**1.5 in m3/s, or
    without a weir so fast that the level stays at the rim. One that closes at the top, as a sphere does, needs a
    `height` to be filled.

    It may run empty and refill. A run stops with an error if a pump or a source draws from it once it is empty, or
    if a heater takes its last drops past 2000 K.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._has_shape:
            raise ModelError("Tank needs 'area', or else a 'cross_section'.")

    def build(self) -> None:
        self._fill()
