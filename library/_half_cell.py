"""An electrode: a reaction whose affinity drives a current."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from bondgraph import TF, FaultMode, ModelError, One, Parameter, Port, R, Se, Sf, Variable
from bondgraph._language.signals import Value
from bondgraph.library._formulas import FARADAY, total
from bondgraph.library._media import Medium
from bondgraph.library._species import Species
from bondgraph.library._stoichiometry import read_stoichiometry
from bondgraph.library._transformation import Place, Site, Transformation


class HalfCell(Transformation):
    """An electrode reaction such as "Zn -> Zn2+", without its electrons, for a vessel's `reactions`. By Nernst:

        emf = standard_potential - R T/(electrons F) * sum(nu_i * log(activity_i))
        current = electrons * F * rate        voltage at the `terminal` = emf - resistance * current

    It runs either way, as the circuit demands. `solids` have an activity of 1, are not stored and never run out.
    With an `enthalpy`, what the terminal does not take of it heats the vessel. Nernst's law has no value at zero
    concentration, so a run stops if the circuit draws on a species of which less than 1e-7 mol/m3 is left.
    """

    electrons = Parameter("", "electrons per reaction as written", above=0)
    standard_potential = Parameter("V", "emf at unit activities")
    resistance = Parameter("ohm", "internal resistance", default=0.0, at_least=0)
    passivation = FaultMode("added internal resistance", unit="ohm", at_least=0)
    emf = Variable("V", "electromotive force")
    current = Variable("A", "current out of the terminal")
    terminal = Port("electrical")

    def __init__(
        self,
        equation: str,
        *,
        electrons: Value,
        standard_potential: Value,
        resistance: Value = None,
        solids: Iterable[Species | str] = (),
        enthalpy: Value = None,
        name: str | None = None,
    ) -> None:
        values = {"electrons": electrons, "standard_potential": standard_potential, "resistance": resistance}
        super().__init__(equation, read_stoichiometry(equation), name, enthalpy=enthalpy, **values)
        self._solids = [str(each) for each in ([solids] if isinstance(solids, str | Species) else solids)]
        for solid in self._solids:
            if solid not in self._sides.species:
                raise ModelError(f"The solid '{solid}' is not in \"{equation}\".")

    @property
    def outside(self) -> Collection[str]:
        return self._solids

    def declare_results(self, place: Place) -> None:
        raise ModelError(f'The half cell "{self.text}" has one terminal, so it needs a well-mixed vessel, not a tube.')

    def uses_affinities(self, medium: Medium) -> bool:
        return True

    def _draw_on_affinities(self, place: Place, site: Site) -> None:
        net = {name: self._sides.net(name) for name in self.species}
        extent, circuit = self.couple(self, site, "extent", net, 1), self.add("circuit", One())
        charge = FARADAY * self.electrons
        standard = total("nu*g", nu=list(net.values()), g=[site.potentials[name].standard for name in net])
        faraday = self.add("faraday", TF(charge))
        self.connect(self.add("electrode", Se(charge * self.standard_potential + standard)), extent, faraday, circuit)
        self.connect(circuit, self.terminal)
        losses = self.add("losses", R("e = (resistance + added)*f", resistance=self.resistance, added=self.passivation))
        self.connect(circuit, losses)
        self.equation("rate = f", f=extent.f)
        self.equation("emf = e", e=faraday.e2)
        self.equation("current = f", f=circuit.f)
        self.equation("affinity = e", e=faraday.e1)
        for name, coefficient in net.items():
            if coefficient:
                values = {"c": site.concentration[name], "made": coefficient * self.rate}
                self.require("c > 1e-7 or made > -1e-15", f"it has run out of '{name}'.", **values)
        if (heat := self.heat(site.medium)) is not None:
            law = "f = -heat*rate - (emf - drop)*current"
            release = Sf(law, heat=heat, rate=self.rate, emf=self.emf, drop=losses.e, current=self.current)
            self.connect(self.add("release", release), site.heat)
