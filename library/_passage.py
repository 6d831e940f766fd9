"""What moves a fluid and stores none."""

from __future__ import annotations

from bondgraph import One, R, Variable
from bondgraph._language.signals import Value
from bondgraph.library._fluid import FluidComponent, FluidPort
from bondgraph.library._formulas import ATMOSPHERE, formula
from bondgraph.library._stream import MASS, Stream

SEEPAGE = 1e-12
"""The share that a shut valve keeps open beside a connection without a vessel, or nothing would set the pressure."""


class Passage(FluidComponent):
    """One 1-junction between two ports. Heat and species follow the flow in either direction."""

    flow = Variable("kg/s", "mass flow from inlet to outlet")
    pressure_drop = Variable("Pa", "pressure at the inlet less that at the outlet")
    inlet, outlet = FluidPort(), FluidPort()

    def _ends(self, *, read: bool = False) -> tuple[Stream, Stream]:
        """What lies at the inlet and at the outlet. A law that needs their pressures or temperatures must `read`."""
        read = read or self.inlet.network.medium.gaseous or not self._between_holders
        return self._stream(self.inlet, read=read), self._stream(self.outlet, read=read)

    @property
    def _between_holders(self) -> bool:
        return self.inlet.held and self.outlet.held

    def _path(self, ends: tuple[Stream, Stream]) -> One:
        path = self.add("path", One())
        self.connect(ends[0].bonds[MASS], path, ends[1].bonds[MASS])
        self.equation("flow = f", f=path.f)
        if not self._between_holders:
            # With these guessed, the solver is left the flows and pressures of a network, and all else follows.
            self.start(self.flow, 0.0, guess=True)
            for end in ends:
                self.start(end.pressure, ATMOSPHERE * end.network.medium.gaseous, guess=True)
        return path

    def _pass_through(self, resistance: R, ends: tuple[Stream, Stream]) -> None:
        self.connect(self._path(ends), self.add("resistance", resistance))
        self.equation("pressure_drop = e", e=resistance.e)
        self._convey(self.flow, *ends)

    def _upstream(self, inlet: Value, outlet: Value) -> Value:
        """A property of the side with the higher pressure. It passes from one to the other within about 1 Pa."""
        if inlet is outlet:
            return inlet
        return formula("(a + b)/2 + (a - b)/2*drop/sqrt(drop**2 + 1)", a=inlet, b=outlet, drop=self.pressure_drop)

    def _may_seep(self) -> bool:
        """Whether a valve here must never shut quite. A flow that is forced through it all the same stops the run."""
        if self._between_holders:
            return False
        self.require("abs(pressure_drop) < 1e12", "it is shut, and a flow is being forced through it.")
        return True
