"""Points in a line that have no volume and no resistance."""

from __future__ import annotations

from collections.abc import Iterable

from bondgraph import Each, FaultMode, ModelError, One, Parameter, R, Se, Variable, Zero
from bondgraph.library._fluid import FluidComponent, FluidPort
from bondgraph.library._formulas import ATMOSPHERE, fixed, larger
from bondgraph.library._stream import MASS, Network, Stream, label_of


class Tee(FluidComponent):
    """A point where any number of streams mix or divide, with one pressure, temperature and composition.

    Several connections on one port make such a point too. A `Tee` gives it a name, so that it can be measured.
    """

    _transparent = True

    pressure = Variable("Pa", "gauge pressure; absolute for a gas")
    temperature = Variable("K", "temperature of the mixed stream")
    concentration = Each(Variable("mol/m3", "concentration of the mixed stream, by species"))
    leak = FaultMode("discharge coefficient of a hole", unit="kg/(s Pa**0.5)", at_least=0)
    inlet, outlet = FluidPort(), FluidPort()

    def build(self) -> None:
        network = self.inlet.network
        junctions = {key: self.add(f"{label_of(key)}_balance", Zero()) for key in self.inlet.keys()}  # noqa: SIM118
        for key, junction in junctions.items():
            self.connect(self.inlet[key], junction, self.outlet[key])
        mixed = Stream(network, junctions, self.inlet.held, self.inlet.species_held)
        self.equation("pressure = e", e=mixed.pressure)
        self.equation("temperature = e", e=mixed.temperature)
        medium = network.medium
        for name, each in mixed.true_concentration.items():
            self.equation("c = e", c=self.concentration[name], e=each)
        flow = f"leak*ssqrt({larger(f'p - {ATMOSPHERE * medium.gaseous}', 0)}, 1)"
        self.connect(junctions[MASS], self.add("hole", R(f"f = {flow}", leak=self.leak, p=self.pressure)))
        self._shed("hole", mixed, flow, leak=self.leak, p=self.pressure)


class CompositionBoundary(FluidComponent):
    """Passes mass and heat as they are, and ends the species on each side. It serves a `Liquid` only.

    What leaves the outlet has the stated `concentration`, and what flows back out of the inlet has none. A side on
    which no part names a species carries none. So it gives a plain stream a composition, or drops one.
    """

    _transparent = True
    _ends_species = True

    concentration: Each = Each(
        Parameter("mol/m3", "of what leaves the outlet, by species", default=0.0, at_least=0, input=True), default=None
    )
    concentration_shift = Each(FaultMode("error in the concentration supplied, by species", unit="mol/m3"))
    flow = Variable("kg/s", "mass flow from inlet to outlet")
    inlet, outlet = FluidPort(), FluidPort()

    def _species_at(self, port: FluidPort) -> Iterable[object]:
        return self.concentration if port is self.outlet else ()

    def build(self) -> None:
        medium, thermal, _ = self.inlet.network
        if not medium.dilute:
            raise ModelError(
                f"'{self._label}' cannot change the species of a {type(medium).__name__}, which consists of them. "
                "It serves a Liquid only."
            )
        path = self.add("path", One())
        self.connect(self.inlet.mass, path, self.outlet.mass)
        self.equation("flow = f", f=path.f)
        if thermal:
            self.connect(self.inlet.heat, self.outlet.heat)
        for port, outflow in ((self.inlet, -path.f), (self.outlet, path.f)):
            sources = {}
            for name in port.network.species:
                stated = port is self.outlet and self.given(f"concentration.{name}")
                value = self.concentration[name] + self.concentration_shift[name] if stated else fixed(0)
                sources[name] = self.add(f"{port.name}_{label_of(name)}_source", Se(value))
                if port.supplies:
                    self.connect(sources[name], port[name])
            if not port.supplies:
                species = Network(medium, False, port.network.species)
                beyond = Stream(species, port, port.held, port.species_held)
                self._convey(outflow, Stream(species, sources), beyond, f"{port.name}_")
