"""Valves, pipes and other restrictions."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Literal

from bondgraph import FaultMode, ModelError, Parameter, R, Variable
from bondgraph._errors import nearest
from bondgraph._language.signals import Value
from bondgraph._symbolic.functions import interpolate
from bondgraph._symbolic.law import read_formula
from bondgraph._symbolic.parser import symbol
from bondgraph._units import number
from bondgraph.library._constants import declare_constants, renamed
from bondgraph.library._formulas import GAS_CONSTANT, fixed, formula, larger
from bondgraph.library._gases import IdealGas
from bondgraph.library._passage import SEEPAGE, Passage
from bondgraph.library._stream import Stream

_KV_PER_CV = 0.864978  # a US gallon per minute at 1 psi, in m3/h at 1 bar
_CHECK_SEEPAGE = 1e4 * SEEPAGE  # so that what seeps through a shut valve passes it far from its corner
_CHARACTERISTICS = ("linear", "equal_percentage")


class _Throttle(Passage):
    """A passage whose stem sets the share of it that is open."""

    opening: Parameter = Parameter("", "0 is shut and 1 fully open", default=1.0, at_least=0, at_most=1, input=True)
    characteristic: Literal["linear", "equal_percentage"] | Mapping[float, float] = "linear"
    rangeability: Parameter = Parameter("", "of the equal-percentage characteristic", default=50.0, above=1)
    blockage = FaultMode("share of the capacity lost", unit="", at_most=1)

    def __post_init__(self) -> None:
        shape = self.characteristic
        if isinstance(shape, Mapping):
            self._table = sorted((number(x, "", "An opening"), number(y, "", "A share")) for x, y in shape.items())
            rising = all(a[1] <= b[1] for a, b in pairwise(self._table))
            if len(shape) < 2 or not rising or not all(0 <= each <= 1 for point in self._table for each in point):
                raise ModelError(
                    "A tabulated characteristic maps two or more openings to the share of the full flow, "
                    "both from 0 to 1 and rising, as in {0: 0, 0.5: 0.2, 1: 1}."
                )
        elif shape not in _CHARACTERISTICS:
            raise ModelError(f"There is no characteristic {shape!r:.60}. {nearest(str(shape), _CHARACTERISTICS)}")
        if self.given("rangeability") and shape != "equal_percentage":
            raise ModelError('A rangeability belongs to characteristic="equal_percentage".')

    def _share(self) -> tuple[str, dict[str, Value]]:
        """The share that is open, as text, and the values that it names."""
        text = "clip(opening, 0, 1)" if self.driven("opening") else "opening"
        opening: Value = self.opening
        if isinstance(self.characteristic, Mapping):
            points = [each for point in self._table for each in point]
            text, opening = "opening", formula(interpolate(symbol("x"), *points), x=opening)
        elif self.characteristic == "equal_percentage":
            law = f"min(r**({text} - 1), 100*{text}*r**(-0.99))"
            text, opening = "opening", formula(law, r=self.rangeability, opening=opening)
        text = f"(1 - blockage)*{text}"
        return f"({text} + {SEEPAGE})" if self._may_seep() else text, {"blockage": self.blockage, "opening": opening}


class Valve(_Throttle):
    """A valve in turbulent flow: flow = share * cd * sqrt(pressure_drop), with the sign of the drop.

    Its size is one of `cd`, `kv` and `cv`; the last two take the density upstream. The share is the `opening`; or, with
    the "equal_percentage" characteristic, rangeability**(opening - 1), which falls to 0 over the last 1 % of travel;
    or that of a table {opening: share}. For a gas it holds while the drop is small beside the pressure.

    The root is rounded off within about 1 Pa of zero. A signal that drives the opening is limited to [0, 1].
    Beside a connection without a vessel, a shut valve keeps 1e-12 of its cd, or nothing would set the pressure there.
    """

    cd: Parameter = Parameter("kg/(s Pa**0.5)", "discharge coefficient when fully open", default=None, above=0)
    kv: Parameter = Parameter("m3/h", "flow of water at a drop of 1 bar, fully open", default=None, above=0)
    cv: Parameter = Parameter("gal/min", "flow of water at a drop of 1 psi, fully open", default=None, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(map(self.given, ("cd", "kv", "cv"))) != 1:
            raise ModelError("Valve needs 'cd', or else one of 'kv' and 'cv'.")

    def build(self) -> None:
        ends = self._ends()
        cd: Value = self.cd
        if not self.given("cd"):
            density = self._upstream(ends[0].density, ends[1].density)
            cd = formula("kv*sqrt(rho)/36000", kv=self.kv if self.given("kv") else _KV_PER_CV * self.cv, rho=density)
        share, values = self._share()
        self._pass_through(R(f"f = {share}*cd*ssqrt(e, 1)", cd=cd, **values), ends)


class CheckValve(Passage):
    """A valve that passes forward flow only: flow = cd * sqrt(pressure_drop - cracking_pressure), or else 0.

    Beside a connection without a vessel it keeps 1e-8 of its cd when shut, and opens 1 Pa late.
    """

    cd: Parameter = Parameter("kg/(s Pa**0.5)", "discharge coefficient when open", above=0)
    cracking_pressure: Parameter = Parameter("Pa", "the drop at which it opens", default=0.0, at_least=0)
    blockage = FaultMode("share of cd lost", unit="", at_most=1)
    backflow = FaultMode("share of cd that stays open in reverse", unit="", at_least=0, at_most=1)

    def build(self) -> None:
        ends = self._ends()
        forward, backward = "ssqrt(max(e - cracking, 0), 1)", "backflow*min(ssqrt(e, 1), 0)"
        if self._may_seep():
            # A dead end rests just where the valve cracks, so that corner is rounded off.
            forward = "ssqrt(softplus(40*(e - cracking - 1))/40, 1)"
            backward = f"{_CHECK_SEEPAGE}*ssqrt(e, 1) - backflow*ssqrt(softplus(-40*(e + 1))/40, 1)"
        law = f"f = cd*((1 - blockage)*{forward} + {backward})"
        seat = R(law, cd=self.cd, cracking=self.cracking_pressure, blockage=self.blockage, backflow=self.backflow)
        self._pass_through(seat, ends)


class Pipe(Passage):
    """A level pipe in turbulent flow, by Darcy and Weisbach: flow = cd * sqrt(pressure_drop), with the drop's sign.

    cd = sqrt(density * diameter**5 * pi**2 / (8 * length * friction_factor)). It has no volume, inertia or delay.
    """

    diameter: Parameter = Parameter("m", "inner diameter", above=0)
    length: Parameter = Parameter("m", "length, with that equivalent to its fittings", above=0)
    friction_factor: Parameter = Parameter("", "Darcy's friction factor", default=0.02, above=0)
    blockage = FaultMode("share of cd lost", unit="", at_most=1)
    cd = Variable("kg/(s Pa**0.5)", "discharge coefficient of the clean pipe")

    def build(self) -> None:
        ends = self._ends()
        density = self._upstream(ends[0].density, ends[1].density)
        self.equation("cd = pi*sqrt(density*diameter**5/(8*length*friction_factor))", density=density)
        share = f"(1 - blockage + {SEEPAGE})" if self._may_seep() else "(1 - blockage)"
        self._pass_through(R(f"f = {share}*cd*ssqrt(e, 1)", cd=self.cd, blockage=self.blockage), ends)


class GasValve(_Throttle):
    """A nozzle, by Saint-Venant and Wantzel, which chokes. With P, T, M and k = cp/cv of the side at higher pressure:

        flow = share * area * P * sqrt(2 k/(k - 1) * M/(R T) * (r**(2/k) - r**((k + 1)/k)))
        r = max(other pressure/P, (2/(k + 1))**(k/(k - 1)))

    The share is as in a `Valve`. The root is rounded off where r is within about 1e-6 of 1. The law is that of an ideal
    gas, whatever the equation of state.
    """

    area: Parameter = Parameter("m2", "effective area of the throat when fully open", above=0)

    def build(self) -> None:
        medium = self.inlet.network.medium
        if not isinstance(medium, IdealGas):
            raise ModelError(f"'{self._label}' passes a gas. Give a part of its network a medium such as IdealGas().")
        ends = self._ends()
        forward, backward = _nozzle_flux(medium, *ends), _nozzle_flux(medium, *ends[::-1])
        share, values = self._share()
        # The slight slope lets the solver find the pressure at a tee into which every stream is choked.
        law = f"f = {share}*area*(forward - backward + 1e-11*e)"
        self._pass_through(R(law, area=self.area, forward=forward, backward=backward, **values), ends)


def _nozzle_flux(medium: IdealGas, source: Stream, target: Stream) -> Value:
    """The mass flow per unit area from `source`, or 0 if its pressure is the lower. x is (k - 1)/k."""
    x = GAS_CONSTANT / medium.mean("heat_capacity", source.concentration)
    pressure = formula(larger("P", 1e-6), P=source.pressure)
    fall = formula(f"{larger('P - beyond', 0)}/P", beyond=target.pressure, P=pressure)
    ratio = formula(larger("1 - fall", "(1 - x/(2 - x))**(1/x)"), fall=fall, x=x)
    law = "sqrt(2*P*rho/x)*r**(1 - x)*ssqrt(1 - r**x, 1e-6*x)"
    return formula(law, P=pressure, rho=source.density, r=ratio, x=x)


class Restriction(Passage):
    """A passage with your own `law` for its mass flow, such as "k*pressure_drop" for a filter.

    The law may use `pressure_drop`, the `constants`, and the `pressure`, `temperature`, `density` and, in a gas,
    `molar_mass` of the side at higher pressure. It should be odd in the drop, and rise with it.
    """

    law: str
    constants: Mapping[str, Value] | None = None
    blockage = FaultMode("share of the flow lost", unit="", at_most=1)

    def __post_init__(self) -> None:
        offered = ("pressure_drop", "pressure", "temperature", "density", "molar_mass", "t")
        self._own = declare_constants(self, self.law, self.constants, offered)

    def build(self) -> None:
        medium: Any = self.inlet.network.medium
        wanted = [name for name in ("pressure", "temperature", "density") if name in read_formula(self.law).names]
        ends = self._ends(read=bool(wanted))
        values: dict[str, Value] = {
            name: self._upstream(*(fixed(getattr(end, name)) for end in ends)) for name in wanted
        }
        if "molar_mass" in read_formula(self.law).names:
            if not medium.gaseous:
                raise ModelError(f"The law of '{self._label}' uses molar_mass, which is offered for a gas only.")
            values["molar_mass"] = self._upstream(*(medium.mean("molar_mass", end.concentration) for end in ends))
        names = {"pressure_drop": "e"} | {name: f"own_{name}" for name in self._own}
        values |= {f"own_{name}": value for name, value in self._own.items()}
        law = f"f = (1 - blockage{f' + {SEEPAGE}' * self._may_seep()})*({renamed(self.law, names)})"
        self._pass_through(R(law, blockage=self.blockage, **values), ends)
