"""The ideal split of a stream by species."""

from __future__ import annotations

from collections.abc import Iterable

from bondgraph import Each, FaultMode, ModelError, One, Parameter, Se, Sf, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph.library._fluid import FluidComponent, FluidPort
from bondgraph.library._formulas import formula
from bondgraph.library._media import BySpecies
from bondgraph.library._stream import HEAT, MASS, Stream, label_of

_BACKFLOW = 1e-6  # kg/s: less is the seepage of a check valve


class Separator(FluidComponent):
    """Sends the share `split` of each species to the `overhead`, and the rest to the outlet. It holds nothing.

    The species of a `Liquid` are dilute, so `carrier_split` must say what share of the mass goes with them. Both
    streams have the temperature of the inlet, and the outlet has its pressure. An overhead that is left open leaves
    the plant. A reverse flow stops the run with an error.
    """

    split: Each = Each(Parameter("", "share that goes overhead, by species", default=0.0, at_least=0, at_most=1))
    carrier_split: Parameter = Parameter("", "share of a Liquid that goes overhead", default=None, above=0, at_most=1)
    carry_under = FaultMode("share of the overhead that goes to the outlet instead", unit="", at_least=0, at_most=1)
    flow = Variable("kg/s", "mass flow into the inlet")
    overhead_flow = Variable("kg/s", "mass flow that goes overhead")
    inlet, outlet, overhead = FluidPort(), FluidPort(), FluidPort(optional=True)

    def species_named(self) -> Iterable[object]:
        return self.split

    def build(self) -> None:
        medium, _, species = self.inlet.network
        if medium.dilute != self.given("carrier_split"):
            need = "needs a carrier_split, since" if medium.dilute else "takes no carrier_split, unless"
            raise ModelError(f"'{self._label}' {need} its medium is a Liquid, whose species have no mass of their own.")
        inflow, kept = self._stream(self.inlet, read=True), 1 - self.carry_under
        going = {name: kept * self.split[name] * inflow.concentration[name] for name in species}
        if medium.dilute:
            share = kept * self.carrier_split
        else:
            masses = {
                "part": medium.sum_of("molar_mass", going),
                "whole": medium.sum_of("molar_mass", inflow.concentration),
            }
            share = formula("part/max(whole, 1e-30)", **masses)

        path, parting = self.add("path", One()), self.add("mass_balance", Zero())
        self.connect(inflow.bonds[MASS], path, parting)
        self.equation("flow = f", f=path.f)
        self.equation("overhead_flow = share*flow", share=share)
        self.require(f"flow >= -{_BACKFLOW}", "the flow runs backwards, and a separator takes forward flow only.")
        self._shed("entry", inflow, "max(m, 0)", m=self.flow)
        self.connect(parting, self.add("draw", Sf(self.overhead_flow)))
        staying = {name: inflow.concentration[name] - going[name] for name in species}
        self.connect(parting, self._deliver(self.outlet, inflow, staying, 1 - share))
        if self.overhead.connected:
            self.connect(self.add("lift", Sf(self.overhead_flow)), self._deliver(self.overhead, inflow, going, share))

    def _deliver(self, port: FluidPort, inflow: Stream, taken: BySpecies, share: Value) -> object:
        """Let a share of the mass leave by a port with that much of each concentration. Return its bond of mass."""
        efforts = {name: formula("c/max(share, 1e-30)", c=each, share=share) for name, each in taken.items()}
        efforts[HEAT] = inflow.temperature
        sources = {
            key: self.add(f"{port.name}_{label_of(key)}_source", Se(efforts[key])) for key in inflow.network.keys
        }
        beyond = self._stream(port)
        self._convey(share * self.flow, Stream(inflow.network, sources), beyond, f"{port.name}_flow_of_")
        return beyond.bonds[MASS]
