"""How the volume of an open vessel grows with its level."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from bondgraph import ModelError
from bondgraph._language.signals import Value
from bondgraph._symbolic import functions as fn
from bondgraph._symbolic import printing
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.parser import parse_expression, symbol
from bondgraph._units import number
from bondgraph.library._formulas import GRAVITY, formula

_QUADRATURE_POINTS = 12
_SUMP = 1e-4  # the bottom millimetre is widened by this share of the usual area, so that a pointed one has a level
_NECK = 1e-4  # a vessel that closes widens again over this share of its height, for the same reason
_LEVEL = symbol("level")


class Shape:
    """A constant cross-section."""

    top: float | None = None  # the level at which it closes, as a sphere does

    def __init__(self, area: Value) -> None:
        self.usual_area = area

    def volume_at(self, level: Value) -> Value:
        return self.usual_area * level

    def hydrostatic_law(self) -> tuple[str, dict[str, Value]]:
        """The law between the pressure {e} and the mass {q} of a liquid of constant `density`."""
        return f"{{e}} = {GRAVITY}*{{q}}/area", {"area": self.usual_area}

    def relate_to_mass(self, vessel: Any, density: Value) -> None:
        vessel.equation("level = mass/(rho*area)", rho=density, area=self.usual_area)

    def relate_to_volume(self, vessel: Any) -> Value:
        """State the level of a mixture, and return its pressure."""
        vessel.equation("level = volume/area", area=self.usual_area)
        return formula(f"{GRAVITY}*mass/area", mass=vessel.mass, area=self.usual_area)


class Profile(Shape):
    """A cross-section that varies: a text in `level`, or a table from levels to areas."""

    def __init__(self, cross_section: str | Mapping[Value, Value]) -> None:
        volume = _tabulated(cross_section) if isinstance(cross_section, Mapping) else _integrated(cross_section)
        self.top = None if isinstance(cross_section, Mapping) else _closing_level(cross_section)
        value = evaluator(volume, [_LEVEL])
        depths = np.array([1.0, 0.1, 0.01]) * min(1.0, self.top or 1.0)
        with np.errstate(all="ignore"):
            means = np.array([value([np.float64(level)], NUMPY) / level for level in depths])
        if not means[-1] > 0:
            raise ModelError("The cross_section must be above 0 just above the bottom.")
        super().__init__(float(means[means > 0][0]))
        # Below the bottom and above the top, where only the solver's error and a spill go, the vessel is straight.
        inside: fn.Expr = fn.maximum(_LEVEL, 0)
        outside: fn.Expr = fn.minimum(_LEVEL, 0)
        sump = _SUMP * 1e-3 * sympy.tanh(inside / 1e-3)
        if self.top is not None:
            neck, inside = _NECK * self.top, fn.minimum(inside, self.top)
            outside += neck * fn.softplus((_LEVEL - self.top) / neck)
        self._volume = volume.xreplace({_LEVEL: inside}) + self.usual_area * (sump + outside)

    def volume_at(self, level: Value) -> Value:
        return formula(self._volume, level=level)

    def hydrostatic_law(self) -> tuple[str, dict[str, Value]]:
        law = printing.text(self._volume).replace("level", f"({{e}}/({GRAVITY}*density))")
        return f"{{q}} = density*({law})", {"area": self.usual_area}

    def relate_to_mass(self, vessel: Any, density: Value) -> None:
        vessel.equation(f"level = pressure/({GRAVITY}*rho)", rho=density)
        vessel.start("pressure", GRAVITY * density * vessel.level, guess=True)

    def relate_to_volume(self, vessel: Any) -> Value:
        vessel.equation("volume = filled", filled=self.volume_at(vessel.level))
        return GRAVITY * vessel.density * vessel.level


def _tabulated(table: Mapping[Value, Value]) -> fn.Expr:
    """Straight lines through the areas, which are held beyond the first and the last."""
    points = sorted(
        (number(level, "m", "A level of the cross_section"), number(area, "m2", "An area of the cross_section"))
        for level, area in table.items()
    )
    if len(points) < 2 or points[0][0] < 0 or points[0][1] < 0 or min(area for _, area in points[1:]) <= 0:
        raise ModelError("A cross_section table maps two or more levels to areas above 0, as in {0: 0.1, 1.5: 0.8}.")
    volume = points[0][1] * _LEVEL
    for (low, narrow), (high, wide) in pairwise(points):
        depth = fn.minimum(fn.maximum(_LEVEL - low, 0), high - low)
        volume += (wide - narrow) * (depth**2 / (2 * (high - low)) + fn.maximum(_LEVEL - high, 0))
    return volume


def _closing_level(text: str) -> float | None:
    """The highest level up to which the area stays above zero, if that is under 1000 m."""
    area = evaluator(parse_expression(text), [_LEVEL])

    def is_open(level: float) -> bool:
        with np.errstate(all="ignore"):
            return bool(area([np.float64(level)], NUMPY) > 0)

    for low, high in pairwise(np.geomspace(1e-3, 1e3, 1001).tolist()):
        if is_open(low) and not is_open(high):
            while low < (middle := (low + high) / 2) < high:
                low, high = (middle, high) if is_open(middle) else (low, middle)
            return float(low)
    return None


def _integrated(text: str) -> fn.Expr:
    """Exactly for a polynomial. Otherwise by quadrature in an angle, which copes with a root at either end."""
    area = parse_expression(text)
    if area.free_symbols != {_LEVEL}:
        raise ModelError(
            'A cross_section is a formula in `level` alone, such as "pi*(0.2 + 0.5*level)**2", or a table.'
        )
    if area.is_polynomial(_LEVEL):
        return sympy.Poly(area, _LEVEL).integrate().as_expr()
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    angles = np.pi * (nodes + 1) / 2
    shares = zip((1 - np.cos(angles)) / 2, weights * np.pi * np.sin(angles) / 4)
    return _LEVEL * sympy.Add(*(weight * area.xreplace({_LEVEL: share * _LEVEL}) for share, weight in shares))
