"""The high-gain observer of a chain of integrators whose clock may slow or stop, and that of a crystalliser."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb

from bondgraph import C, Component, Each, ModelError, Parameter, Sf, SignalInput, Variable
from bondgraph._errors import listing, spelt_right
from bondgraph._language.signals import Value
from bondgraph.library import Crystallizer
from bondgraph.library._formulas import fixed
from bondgraph.library._population import POWERLESS
from bondgraph.library._transformation import unused

# What the solver is asked to resolve of the innovation, as a usual size in units of the measurement's.
_RESOLVED, _RESOLVED_BY_DERIVATIVE = 1e-2, 1e-6


class HighGainObserver(Component):
    """Estimates x_1 to x_n from the measurement x_1, in a plant with der(x_i) = pace * a_i * x_(i+1) + drift_i.

        der(estimate_i) = pace*a_i*estimate_(i+1) + drift_i + pace*k_i*(measurement - estimate_1)
        k_i = binomial(n, i) gain**i/(a_1 ... a_(i-1))

    `chain` lists a_1 to a_(n-1). `pace`, 0 or more, and the n `drifts` may be any known signals. All poles lie at
    -gain per unit of the integral of the pace (Gauthier and others, 1992), and at a pace of 0 nothing is
    corrected. The estimates start at `initial`, or at 0, and may peak far from the truth before they converge.

    A very high gain magnifies the rounding of measurement - estimate_1. With `differentiate`, that difference is
    integrated from the exact derivative of the measurement instead, which a delayed one does not have.
    """

    measurement: SignalInput = SignalInput(None, "the first state of the chain", default=None)
    chain: Sequence[Value]
    drifts: Sequence[Value] | None = None
    initial: Sequence[Value] | None = None
    pace: Parameter = Parameter(None, "rate of the chain's own clock", default=1.0, at_least=0)
    gain: Parameter = Parameter(None, "rate at which errors decay, on that clock", above=0)
    nominal: Parameter = Parameter(None, "usual size of the measurement", default=1.0, above=0)
    differentiate: bool = False
    estimate = Each(Variable(None, "of each state, numbered from 1"))
    innovation = Variable(None, "the measurement less its estimate")

    def _listed(self, name: str, count: int) -> list[Value]:
        given = getattr(self, name)
        if given is not None and (isinstance(given, str) or not hasattr(given, "__len__") or len(given) != count):
            raise ModelError(f"'{self._label}' estimates {count} states, so its {name} must be a list of {count}.")
        return [0.0] * count if given is None else list(given)

    def build(self) -> None:
        if isinstance(self.chain, str) or not hasattr(self.chain, "__len__"):
            raise ModelError(
                f"The chain of '{self._label}' is a list of the factors from each state to the one before."
            )
        if any(isinstance(each, int | float) and each == 0 for each in self.chain):
            raise ModelError(f"The chain of '{self._label}' has a factor of 0, beyond which no state can be observed.")
        count = len(self.chain) + 1
        drifts, starts = self._listed("drifts", count), self._listed("initial", count)
        self.require("pace >= -1e-12/gain", "its pace is negative, which would make it diverge.")
        resolved = self.nominal * (_RESOLVED_BY_DERIVATIVE if self.differentiate else _RESOLVED)
        scale: Value = 1.0  # gain**(i - 1)/(a_1 ... a_(i-1))
        for i, (drift, start) in enumerate(zip(drifts, starts), 1):
            rate = self.pace * (comb(count, i) * scale * self.gain) * self.innovation + drift
            if i < count:
                rate = rate + self.pace * self.chain[i - 1] * self.estimate[i + 1]
            if i == 1 and self.differentiate:
                slope = self.declare("slope", Variable(None, "derivative of the measurement"))
                self.equation("slope = der(measurement)")
                self._integrate("state1", self.innovation, slope - rate, self.measurement - start, resolved)
            else:
                self._integrate(f"state{i}", self.estimate[i], rate, start, resolved * scale)
            if i < count:
                scale = self.gain * scale / self.chain[i - 1]
        self.equation("innovation = measurement - first", first=self.estimate[1])

    def _integrate(self, name: str, variable: Value, rate: Value, start: Value, usual: Value) -> None:
        store = self.add(name, C("e = q", initial=start, nominal=usual, domain=POWERLESS))
        self.connect(self.add(f"{name}_source", Sf(fixed(rate))), store)
        self.equation("content = q", content=variable, q=store.q)


class MomentObserver(Component):
    """Estimates the moments 0 to 3 of a batch `crystallizer` from its `concentration` and `temperature`.

    The balance of the solute turns the concentration into mu_3, and against the growth length the moments are a chain
    of integrators for a `HighGainObserver` (Zhang, 2011). `gain` is per metre of growth. It has its own copy
    of the solute, whose laws see measured values only. It stands for its estimate of mu_0.
    """

    concentration = SignalInput("mol/m3", "measured concentration of the solute")
    temperature = SignalInput("K", "measured temperature")
    gain = Parameter("1/m", "rate at which errors decay, per length grown", above=0)
    charge = Parameter("mol/m3", "solute in the batch, dissolved or not, per volume of suspension", above=0)
    moment = Each(Variable(None, "estimate of the moment of that order"))
    output = Variable("1/m3", "estimate of the number of crystals", logged=True)

    @spelt_right
    def __init__(
        self,
        crystallizer: Crystallizer,
        *,
        gain: Value,
        concentration: Value = None,
        temperature: Value = None,
        differentiate: bool = False,
    ) -> None:
        if not isinstance(crystallizer, Crystallizer):
            raise ModelError(f"A MomentObserver takes a Crystallizer, not {crystallizer!r:.60}.")
        charge, solute = crystallizer._batch_charge("A MomentObserver"), crystallizer.solute
        if solute._factors["growth_rate"] != 1:
            raise ModelError("A MomentObserver needs growth that does not depend on size.")
        if unseen := [f"mu{k}" for k in (0, 1, 2, 4, 5) if solute._uses((k,))]:
            raise ModelError(
                f"A MomentObserver needs laws of what is measured, and cannot give them {listing(unseen)}."
            )
        super().__init__(gain=gain, concentration=concentration, temperature=temperature, charge=charge)
        self._solute, self._differentiate = self.add("solute", unused(solute)), differentiate

    def build(self) -> None:
        solute = self._solute
        data = {"v": solute.molar_mass / solute.density, "kv": solute.shape_factor}
        measured = self.formula("v/kv*(charge - concentration)/(1 - v*concentration)", **data)
        self.connect(self.concentration, solute.concentration)
        self.connect(self.temperature, solute.temperature)
        self.connect(measured, solute.moment[3])
        chain = HighGainObserver(
            measurement=measured,
            chain=[3.0, 2.0, 1.0],
            drifts=[0.0, 0.0, 0.0, solute.nucleation_rate],
            pace=solute.growth_rate,
            gain=self.gain,
            nominal=self.formula("v/kv*charge", **data),
            differentiate=self._differentiate,
        )
        self.add("chain", chain)
        for order in range(4):
            self.equation("a = b", a=self.moment[order], b=chain.estimate[4 - order])
        self.equation("output = b", b=chain.estimate[4])
