"""The entropy that a chain of cells produces, cause by cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bondgraph import ModelError, OperatingPoint, Result
from bondgraph._errors import listing, warn
from bondgraph._language.signals import Value
from bondgraph.library._formulas import GAS_CONSTANT, formula, total
from bondgraph.library._mixtures import LiquidMixture, Solution
from bondgraph.library._stream import HEAT, Network, Stream
from bondgraph.library._transformation import Place
from bondgraph.library._vessel import Vessel

TERMS = ("jacket", "reaction", "conduction", "dispersion", "inlet", "grid")
_ROUNDING = 1e-9  # of the largest term in any cell

Terms = dict[str, Value]


def has_budget(network: Network) -> bool:
    """Whether the medium has an entropy from which its potentials follow."""
    medium, thermal, species = network
    known = all(medium.has(datum, species) for datum in ("heat_capacity", "formation_enthalpy", "entropy"))
    return thermal and known and is_ideal_liquid(medium)


def is_ideal_liquid(medium: object) -> bool:
    """Whether activities are mole fractions."""
    return isinstance(medium, LiquidMixture) and not isinstance(medium, Solution)


class _State(NamedTuple):
    """A temperature; and by species, the amount in a kilogram and the logarithm of the mole fraction."""

    temperature: Value
    held: list[Value]
    logarithms: list[Value]


class Budget:
    """Formulas for the entropy produced, which sum exactly to what the cells gain beyond what enters them.

    A flow of enthalpy H and of amounts N between two states produces H * step(1/T) - sum(N * step(mu/T)). What that
    leaves beside conduction and dispersion is the error of the grid, which vanishes as the cells shrink.
    """

    def __init__(self, network: Network) -> None:
        self._medium, _, self._species = network
        self._capacities = self._medium.data("heat_capacity", self._species)
        self._datum = self._medium.reference_temperature
        self._states: dict[Vessel, _State] = {}

    def state(self, cell: Vessel) -> _State:
        if cell not in self._states:
            held = [cell.concentration[name] / cell.density for name in self._species]
            self._states[cell] = self._state(cell.temperature, held)
        return self._states[cell]

    def state_of(self, stream: Stream) -> _State:
        return self._state(stream.temperature, [each / stream.density for each in stream.true_concentration.values()])

    def _state(self, temperature: Value, held: list[Value]) -> _State:
        whole = total("n", n=held)
        return _State(temperature, held, [formula("slog(n/whole)", n=each, whole=whole) for each in held])

    def within(self, cell: Any, places: Sequence[Place], jacketed: bool) -> Terms:
        """In one cell."""
        reacting = [each for each in places if not each._definition.outside]
        terms = {"reaction": total("x", x=[self._reaction(cell, each) for each in reacting])}
        if jacketed:
            heating = {"Q": cell.jacket_heat_flow, "T": cell.temperature, "Tj": cell.jacket_temperature}
            terms["jacket"] = formula("Q*(1/T - 1/Tj)", **heating)
        return terms

    def _reaction(self, cell: Vessel, place: Place) -> Value:
        medium, reaction, temperature = self._medium, place._definition, cell.temperature
        if reaction.uses_affinities(medium):
            return place.entropy_production
        names, held = reaction._sides.species, {name: cell.concentration[name] for name in self._species}
        affinity = total(
            f"(-nu)*(g + {GAS_CONSTANT}*T*slog(c/unit))",
            nu=list(map(reaction._sides.net, names)),
            g=[medium.standard_potential(name, temperature) for name in names],
            c=[held[name] for name in names],
            unit=[medium.unit_concentration(name, held, temperature) for name in names],
            T=temperature,
        )
        return affinity * place.rate / temperature

    def across(self, near: _State, far: _State, flows: Mapping[str, Value], exchange: Value, ua: Value) -> Terms:
        """Between two states, which swap the mass flow `exchange` and have the conductance `ua`."""
        conduction = formula("ua*(T1 - T2)**2/(T1*T2)", ua=ua, T1=near.temperature, T2=far.temperature)
        dispersion = total(
            f"{GAS_CONSTANT}*x*(a - b)*(u - w)",
            x=exchange,
            a=near.held,
            b=far.held,
            u=near.logarithms,
            w=far.logarithms,
        )
        grid = formula("a - b - c", a=self._produced(near, far, flows), b=conduction, c=dispersion)
        return {"conduction": conduction, "dispersion": dispersion, "grid": grid}

    def _produced(self, near: _State, far: _State, flows: Mapping[str, Value]) -> Value:
        amounts = [flows[name] for name in self._species]
        return formula(
            f"(H + C*datum)*(1/T2 - 1/T1) + C*log(T2/T1) + {GAS_CONSTANT}*mixing",
            H=flows[HEAT],
            C=total("n*cp", n=amounts, cp=self._capacities),
            datum=self._datum,
            T1=near.temperature,
            T2=far.temperature,
            mixing=total("n*(u - w)", n=amounts, u=near.logarithms, w=far.logarithms),
        )

    def at_inlet(self, cell: Vessel, flows: Mapping[str, Value], flow: Value, exchange: Value, ua: Value) -> Terms:
        """As the feed mixes into the state at the very inlet, and from there to the middle of the first cell.

        That state is the one from which half a cell passes on just what the feed brings.
        """
        first, amounts = self.state(cell), [flows[name] for name in self._species]
        capacity = total("n*cp", n=amounts, cp=self._capacities)

        def upstream(swapped: Value, conductance: Value) -> _State:
            held = [
                formula("a + (n - m*a)/(abs(m) + 2*x + 1e-30)", a=a, n=n, m=flow, x=swapped)
                for a, n in zip(first.held, amounts)
            ]
            law = "T + (H - C*(T - datum))/(abs(C) + 2*ua + 1e-30)"
            values = {"T": first.temperature, "H": flows[HEAT], "C": capacity, "datum": self._datum}
            return self._state(formula(law, ua=conductance, **values), held)

        feed, entrance = upstream(0.0, 0.0), upstream(exchange, ua)
        terms = self.across(entrance, first, flows, 2 * exchange, 2 * ua)
        return terms | {"inlet": self._produced(feed, entrance, flows)}


@dataclass(frozen=True, repr=False)
class EntropyAudit:
    """`production` is in W/K, by cause. `negative` names the causes that destroy entropy in any cell at any time.

    "grid" is what the finite cells add. It is no physical process, so its sign is not judged.
    """

    production: dict[str, float]
    negative: list[str]

    @property
    def total(self) -> float:
        return sum(self.production.values())

    def __repr__(self) -> str:
        rows = (self.production | {"total": self.total}).items()
        return "\n".join(
            f"{name:<12}{value:>14.6g} W/K{'  negative' * (name in self.negative)}" for name, value in rows
        )


def path_with_budget(chain: Any, at: Any, kinds: Any) -> str:
    """The name of a chain in a run or at a point, once its entropy is sure to be known there."""
    if not isinstance(at, kinds) or chain not in at._structure.paths:
        raise ModelError(f"{at!r:.60} is no operating point of a model that holds '{chain._label}'.")
    path: str = at._structure.paths[chain]
    if f"{path}.entropy_production.total" not in at:
        raise ModelError(
            f"The entropy of '{path}' is known only if it holds a LiquidMixture that carries heat, and each species "
            "has its formation_enthalpy and entropy."
        )
    return path


def audit_entropy(chain: Any, at: Result | OperatingPoint) -> EntropyAudit:
    path = path_with_budget(chain, at, Result | OperatingPoint)
    local = {term: np.atleast_2d(at.profile(f"{path}.entropy_production.{term}")) for term in TERMS}
    times = at.time if isinstance(at, Result) else np.zeros(1)
    weights = np.convolve(np.diff(times), [1, 1]) if times[-1] > times[0] else None
    production = {term: float(np.average(values.sum(axis=1), weights=weights)) for term, values in local.items()}
    floor = _ROUNDING * max(1.0, *(np.abs(values).max() for values in local.values()))
    negative = [term for term, values in local.items() if term != "grid" and values.min() < -floor]
    if negative:
        hint = " A one-way rate law runs on past equilibrium: write it with <=> and thermodynamic=True."
        message = f"'{path}' breaks the second law: the entropy production of {listing(negative)} is negative."
        warn(message + hint * ("reaction" in negative))
    return EntropyAudit(production, negative)
