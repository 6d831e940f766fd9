"""The mean charge that a mole of a solute carries, as a function of the pH."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import sympy

from bondgraph import ModelError
from bondgraph._errors import spelt_right, warn
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr, normalise
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol
from bondgraph._units import number
from bondgraph.library._curve_fits import fitted, through
from bondgraph.library._titration import Titration

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

PH = symbol("pH")
LN10 = math.log(10)

_GRID = 2001
_LEVEL = 1e-6  # charge per pH unit: a slope below this is rounding


class ChargeCurve:
    """h(pH), the charge per mole of a solute that was neutral when it was added. It falls as the pH rises.

    Make one by `acid`, `base`, `table` or `fit`, and give it to an `AcidBase`. Calling it gives h for numbers or
    arrays, and `slope` gives dh/dpH. `expression` is h in sympy. A table or a fit is level beyond the ends of `range`.
    """

    pKa: tuple[float, ...] = ()
    range: tuple[float, float] = (0.0, 14.0)
    error: float = 0.0
    """The largest miss of a fit at its points."""

    _form: Expr  # in pH, and in pKa1, pKa2 and so on
    _titrations: tuple[Titration, ...] = ()

    def __init__(self, *arguments: object, **keywords: object) -> None:
        raise ModelError("Make a ChargeCurve by ChargeCurve.acid(...), .base(...), .table(...) or .fit(...).")

    @classmethod
    def _of(cls, form: Expr, **members: Any) -> ChargeCurve:
        curve = cls.__new__(cls)
        vars(curve).update(members, _form=form)
        return curve

    @classmethod
    @spelt_right
    def acid(cls, pKa: float | Iterable[float], *, charge: float = 0) -> ChargeCurve:
        """A weak acid, by its stepwise constants: h = charge - the mean number of protons given up.

        `charge` is h at low pH. For a salt it is that of the counter-ions: 1 for sodium bicarbonate.
        """
        constants = _constants(pKa)
        return cls._of(exact(number(charge, "", "The charge")) - _protons_lost(len(constants)), pKa=constants)

    @classmethod
    def base(cls, pKa: float | Iterable[float]) -> ChargeCurve:
        """A weak base, by the stepwise constants of its protonated form: h = the mean number of protons taken up."""
        constants = _constants(pKa)
        return cls.acid(constants, charge=len(constants))

    @classmethod
    @spelt_right
    def table(cls, points: Mapping[float, float]) -> ChargeCurve:
        """Cubics through the points {pH: h}, which have no corners and never overshoot."""
        from scipy.interpolate import PchipInterpolator

        pH, charge = _points(points)
        if len(pH) < 2:
            raise ModelError("A table of charges needs two points or more.")
        curve = cls._of(through(PH, pH, PchipInterpolator(pH, charge)), range=(float(pH[0]), float(pH[-1])))
        curve._warn_of_rises("Check those points.")
        return curve

    @classmethod
    @spelt_right
    def fit(
        cls,
        data: Titration | Iterable[Titration] | Mapping[float, float],
        *,
        kind: Literal["monotone", "spline", "polynomial"] = "monotone",
        degree: int | None = None,
        knots: int | Sequence[float] | None = None,
        within: tuple[float, float] | None = None,
    ) -> ChargeCurve:
        """The least-squares curve through titrations, pooled, or through points {pH: h}.

        A "spline" is cubic between its `knots`, with two continuous derivatives. These are a list of inner pH values,
        or a count that is spread over the points. By default they are half a unit apart, and the spline is smoothed
        as far as the noise requires. A "monotone" spline never rises. A "polynomial" has the `degree`, 9 by default.
        Only the points `within` a range of pH count. A curve that rises anywhere gives a warning.
        """
        titrations = () if isinstance(data, Mapping) else _titrations(data)
        pH, charge = _points(data) if isinstance(data, Mapping) else _pooled(titrations)
        low, high = _range(within)
        kept = (pH >= low) & (pH <= high)
        pH, charge = pH[kept], charge[kept]
        form = fitted(PH, pH, charge, kind, degree, knots)
        curve = cls._of(form, range=(float(pH[0]), float(pH[-1])), _titrations=titrations)
        curve.error = float(np.abs(curve(pH) - charge).max())
        curve._warn_of_rises('Fit it with kind="monotone".')
        return curve

    @property
    def expression(self) -> Expr:
        return self._form.xreplace({symbol(f"pKa{k}"): sympy.Float(each) for k, each in enumerate(self.pKa, 1)})

    def __call__(self, pH: ArrayLike) -> Any:
        return _evaluated(self.expression, pH)

    def slope(self, pH: ArrayLike) -> Any:
        return _evaluated(normalise(self.expression.diff(PH)), pH)

    @property
    def monotone(self) -> bool:
        """Whether it never rises, as the pH needs in order to be unique."""
        return not len(self._rising())

    @spelt_right
    def spread(
        self, titrations: Iterable[Titration] | None = None, *, within: tuple[float, float] | None = None
    ) -> float:
        """How far titrations at different concentrations are from each other: by default, those that it was fitted to.

        It is half the widest gap between them at one pH, as a share of the largest charge. It is 0 if charge is
        proportional to concentration, as a curve assumes. What is interpolated is their distance from this curve.
        """
        compared = self._titrations if titrations is None else _titrations(titrations)
        low, high = _range(within)
        grid = np.linspace(max(low, self.range[0]), min(high, self.range[1]), _GRID)
        misses = []
        for each in compared:
            pH, charge = _pooled([each])
            kept = (pH >= self.range[0]) & (pH <= self.range[1])
            if kept.any():
                misses.append(np.interp(grid, pH[kept], (charge - self(pH))[kept], left=np.nan, right=np.nan))
        table = np.reshape(misses, (-1, _GRID))
        shared = np.isfinite(table).sum(axis=0) > 1
        if not shared.any():
            raise ModelError("A spread needs two titrations or more whose ranges of pH overlap.")
        gaps = np.nanmax(table[:, shared], axis=0) - np.nanmin(table[:, shared], axis=0)
        return float(gaps.max() / 2 / np.abs(self(grid[shared])).max())

    def __repr__(self) -> str:
        if self.pKa:
            return f"<ChargeCurve with pKa {', '.join(f'{each:g}' for each in self.pKa)}>"
        return f"<ChargeCurve on pH {self.range[0]:.3g} to {self.range[1]:.3g}, within {self.error:.2g} of its points>"

    def _rising(self) -> Array:
        grid = np.linspace(*self.range, _GRID)
        return np.array(grid[:-1][np.diff(self(grid)) > _LEVEL * np.diff(grid)])

    def _warn_of_rises(self, remedy: str) -> None:
        if len(rising := self._rising()):
            step = (self.range[1] - self.range[0]) / (_GRID - 1)
            runs = np.split(rising, np.flatnonzero(np.diff(rising) > 1.5 * step) + 1)
            places = ", ".join(f"{run[0]:.2f} to {run[-1] + step:.2f}" for run in runs[:6])
            message = (
                f"The charge curve is not monotone: it rises on pH {places}{' and more' * (len(runs) > 6)}. There the "
                f"pH may not be unique, and a controller's gain may take the wrong sign. {remedy}"
            )
            warn(message)


@lru_cache(maxsize=32)
def _protons_lost(count: int) -> Expr:
    """The mean of i over the forms that have lost i protons, whose weights are 10**(i*pH - pKa1 - ... - pKai)."""
    exponents = accumulate(PH - symbol(f"pKa{k}") for k in range(1, count + 1))
    weights = [sympy.exp(LN10 * each) for each in exponents]
    return sympy.Add(*(k * each for k, each in enumerate(weights, 1))) / (1 + sympy.Add(*weights))


def _evaluated(expression: Expr, pH: ArrayLike) -> Any:
    values = np.asarray(pH, float)
    result = evaluator(expression, [PH])([values], NUMPY) + np.zeros_like(values)
    return result if values.ndim else float(result)


def _constants(pKa: Any) -> tuple[float, ...]:
    listed = pKa if isinstance(pKa, Iterable) and not isinstance(pKa, str) else [pKa]
    constants = tuple(number(each, "", "A pKa") for each in listed)
    if not constants:
        raise ModelError("A weak acid or base needs a pKa. Give a strong one as a number, such as -1 for HCl.")
    if any(second < first - 2 for first, second in pairwise(constants)):
        raise ModelError(f"List the pKa values from that of the first proton lost, the lowest, not as {constants}.")
    return constants


def _points(points: Any) -> tuple[Array, Array]:
    if not hasattr(points, "items"):
        raise ModelError(f"The points of a charge curve are a mapping from pH to charge, not {points!r:.60}.")
    pairs = sorted((number(pH, "", "A pH"), number(each, "", f"The charge at pH {pH}")) for pH, each in points.items())
    pH, charge = np.reshape(pairs, (-1, 2)).T
    return pH, charge


def _titrations(data: Any) -> tuple[Titration, ...]:
    listed = tuple(data) if isinstance(data, Iterable) and not isinstance(data, str) else (data,)
    if not listed or not all(isinstance(each, Titration) for each in listed):
        raise ModelError(f"Give a list of titrations, such as [Titration.read(path, ...)], not {data!r:.60}.")
    return listed


def _pooled(titrations: Sequence[Titration]) -> tuple[Array, Array]:
    pH, charge = (np.concatenate([getattr(each, name) for each in titrations]) for name in ("pH", "charge"))
    order = np.argsort(pH)
    return pH[order], charge[order]


def _range(within: Any) -> tuple[float, float]:
    if within is None:
        return -math.inf, math.inf
    ends = [number(each, "", "An end of 'within'") for each in within] if isinstance(within, tuple | list) else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ModelError(f"'within' is the lowest and the highest pH, such as (4, 10), not {within!r:.60}.")
    return ends[0], ends[1]
