"""A distribution of sizes: a seed, a target or a product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from bondgraph import ModelError
from bondgraph._errors import listing, spelt_right
from bondgraph._io.plots import panels
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr
from bondgraph._symbolic.parser import parse_expression, symbol
from bondgraph._units import number as to_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NODES = {1: 2001, 2: 401}  # along each axis of a formula, by the number of axes
_DEVIATIONS = 8
_MICRONS = 1e6


class SizeDistribution:
    """Crystals per m3 of suspension and per metre of size, along one size x or two, x and y.

    `density` is a text in x (and y), a function of arrays, a pandas Series indexed by size, or values at `sizes`.
    A text or a function needs `sizes` or a `max_size`. For two coordinates, either is a pair. Values are joined by
    straight lines, and there are no crystals beyond the sizes. Called with sizes, it gives the density there.
    """

    @spelt_right
    def __init__(self, density: Any, *, sizes: Any = None, max_size: Value = None) -> None:
        if sizes is None and hasattr(density, "to_numpy"):
            sizes, density = density.index.to_numpy(), density.to_numpy()
        is_formula = isinstance(density, str | sympy.Basic)
        if (sizes is None) == (max_size is None) or (sizes is None and not (is_formula or callable(density))):
            raise ModelError("A SizeDistribution needs its sizes, or else a max_size if its density is a formula.")
        if sizes is None:
            ends = lengths(max_size, "max_size")
            sizes = [np.linspace(0, end, _NODES[len(ends)]) for end in ends]
        self._axes = _read_axes(sizes)
        if is_formula:
            density = partial(_evaluate, _read_formula(density, "xy"[: len(self._axes)]))
        self._function: Callable[..., Any] | None = density if callable(density) else None
        self.density = self._checked(self(*np.ix_(*self._axes)) if self._function else density)
        self._numbers: Array = self.density * reduce(np.multiply.outer, map(trapezoid_weights, self._axes))

    @classmethod
    def normal(cls, *, number: Value, mean: Value, deviation: Value) -> SizeDistribution:
        """`number` crystals per m3, normally distributed. For two coordinates, `mean` and `deviation` are pairs."""
        means, deviations = lengths(mean, "mean"), lengths(deviation, "deviation")
        if len(means) != len(deviations):
            raise ModelError("A normal distribution needs as many deviations as means.")
        count = to_number(number, "1/m3", "The number of crystals")
        sizes = [np.linspace(max(m - _DEVIATIONS * d, 0), m + _DEVIATIONS * d, 401) for m, d in zip(means, deviations)]
        shape = cls(partial(_bell, 1.0, means, deviations), sizes=sizes)
        return cls(partial(_bell, count / shape.number, means, deviations), sizes=sizes)

    def __repr__(self) -> str:
        means = " by ".join(f"{_MICRONS * each:.4g}" for each in np.atleast_1d(self.mean_size))
        return f"<SizeDistribution: {self.number:.4g} crystals per m3, of mean size {means} µm>"

    def __call__(self, *sizes: Any) -> Array:
        if len(sizes) != len(self._axes):
            raise ModelError(f"This distribution has {len(self._axes)} size coordinate(s), not {len(sizes)}.")
        points = np.broadcast_arrays(*(np.asarray(each, float) for each in sizes))
        inside = np.all([(axis[0] <= x) & (x <= axis[-1] * (1 + 1e-12)) for x, axis in zip(points, self._axes)], axis=0)
        points = tuple(np.clip(x, axis[0], axis[-1]) for x, axis in zip(points, self._axes))
        if self._function:
            with np.errstate(all="ignore"):
                values = self._function(*points)
        else:
            from scipy.interpolate import interpn

            values = interpn(self._axes, self.density, np.stack(points, axis=-1)).reshape(inside.shape)
        return np.where(inside, values, 0.0)

    @property
    def sizes(self) -> Any:
        """The sizes in m at which `density` is given; a pair for two coordinates."""
        return self._axes[0] if len(self._axes) == 1 else tuple(self._axes)

    def moment(self, *orders: float) -> float:
        """The sum of x**order over the crystals in one m3; with two orders, of x**i * y**j."""
        if len(orders) != len(self._axes):
            raise ModelError(f"A moment of this distribution has {len(self._axes)} order(s), not {len(orders)}.")
        powers = (axis**order for axis, order in zip(self._axes, orders))
        return float((self._numbers * reduce(np.multiply.outer, powers)).sum())

    @property
    def number(self) -> float:
        """Crystals per m3."""
        return float(self._numbers.sum())

    @property
    def mean_size(self) -> Any:
        """The mean by number, in m. This and the other indices are pairs for two coordinates, and 0 for no crystals."""
        return self._indices(by_mass=False)[0]

    @property
    def variation(self) -> Any:
        """The standard deviation over the mean, by number."""
        return self._indices(by_mass=False)[1]

    @property
    def mass_mean_size(self) -> Any:
        """The mean by mass, in m."""
        return self._indices(by_mass=True)[0]

    @property
    def mass_variation(self) -> Any:
        """The standard deviation over the mean, by mass."""
        return self._indices(by_mass=True)[1]

    def error_from(self, target: SizeDistribution) -> float:
        """The norm of the difference from a target over that of the target, at the target's sizes."""
        if not isinstance(target, SizeDistribution) or not target.density.any():
            raise ModelError("The target must be a SizeDistribution that holds some crystals.")
        return float(np.linalg.norm(self(*np.ix_(*target._axes)) - target.density) / np.linalg.norm(target.density))

    @spelt_right
    def plot(self, *, target: SizeDistribution | None = None) -> Figure:
        """A matplotlib figure of the density by number and by mass, beside a `target` if one is given."""
        if len(self._axes) == 2:
            if target is not None:
                raise ModelError("A target can be plotted for one size coordinate only.")
            return self._plot_mesh()
        figure, (by_number, by_mass) = panels("Size distribution", 2, 2.4)
        for each, label, style in ((self, "distribution", "-"), (target, "target", "--")):
            if each is not None:
                mass = each.sizes**3 * each.density / (each.moment(3) or 1.0)
                by_number.plot(_MICRONS * each.sizes, each.density, style, label=label, linewidth=1.3)
                by_mass.plot(_MICRONS * each.sizes, 100 * mass / _MICRONS, style, linewidth=1.3)
        if target is not None:
            by_number.legend(frameon=False)
        by_number.set_ylabel("number [1/m⁴]")
        by_mass.set(xlabel="size [µm]", ylabel="mass [%/µm]")
        return figure

    def _plot_mesh(self) -> Figure:
        from matplotlib.colors import LogNorm

        figure, (panel,) = panels("Size distribution", 1, 4.5)
        top = self.density.max() or 1.0
        shown = np.ma.masked_less(self.density.T, 1e-5 * top)
        mesh = panel.pcolormesh(*(_MICRONS * each for each in self._axes), shown, norm=LogNorm(1e-5 * top, top))
        figure.colorbar(mesh, label="number [1/m⁵]")
        panel.set(xlabel="x [µm]", ylabel="y [µm]")
        return figure

    def _indices(self, *, by_mass: bool) -> Any:
        base = np.array(volume_order(len(self._axes))) * by_mass
        rows = []
        for unit in np.eye(len(base)):
            total, first, second = (self.moment(*(base + k * unit)) for k in range(3))
            rows.append((first / total, max(total * second / first**2 - 1, 0) ** 0.5) if first > 0 else (0.0, 0.0))
        return rows[0] if len(rows) == 1 else tuple(zip(*rows))

    def _checked(self, values: Any) -> Array:
        shape = tuple(map(len, self._axes))
        try:
            density: Array = np.array(values, float)
        except (TypeError, ValueError):
            raise ModelError(f"The density of a SizeDistribution must be numbers, not {values!r:.60}.") from None
        if density.shape != shape:
            raise ModelError(
                f"The sizes of a SizeDistribution have the shape {shape}, and its density {density.shape}."
            )
        for place in np.argwhere(~(np.isfinite(density) & (density >= 0)))[:1]:
            size = " by ".join(f"{axis[k]:g}" for axis, k in zip(self._axes, place))
            raise ModelError(
                f"The density of a SizeDistribution must be finite and at least 0, but is {density[tuple(place)]:g} "
                f"at the size {size} m."
            )
        return density


def counted(axes: Sequence[Array], numbers: Array, widths: Value) -> SizeDistribution:
    """The distribution that has these numbers of crystals at its nodes, each of which stands for a cell that wide."""
    distribution = SizeDistribution(np.maximum(numbers, 0) / widths, sizes=axes)
    distribution._numbers = numbers
    return distribution


def volume_order(coordinates: int) -> tuple[int, ...]:
    """The moment to which the volume of the crystals is proportional."""
    return (3,) if coordinates == 1 else (2, 1)


def trapezoid_weights(sizes: Array) -> Array:
    gaps = np.diff(sizes, prepend=sizes[0], append=sizes[-1])
    return (gaps[1:] + gaps[:-1]) / 2


def lengths(given: Value, what: str) -> list[float]:
    """One length in m, or two."""
    values = [to_number(each, "m", what) for each in (given if isinstance(given, list | tuple) else [given])]
    if len(values) not in (1, 2) or min(values) <= 0:
        raise ModelError(f"{what} must be a length above 0 m, or a pair of them, not {given!r:.60}.")
    return values


def _read_axes(sizes: Any) -> list[Array]:
    def in_metres(axis: Any) -> Array:
        if isinstance(axis, np.ndarray) and axis.dtype.kind in "iuf":
            return np.array(axis, float)
        return np.array([to_number(each, "m", "A size") for each in axis])

    try:
        axes = [in_metres(each) for each in (sizes if np.ndim(sizes[0]) else [sizes])]
    except (TypeError, IndexError, KeyError):
        axes = []
    if len(axes) not in (1, 2) or not all(
        x.ndim == 1 and len(x) > 1 and np.isfinite(x).all() and x[0] >= 0 and (np.diff(x) > 0).all() for x in axes
    ):
        raise ModelError("The sizes of a SizeDistribution must be two or more that rise from 0 m or above.")
    return axes


def _read_formula(text: Any, names: str) -> Expr:
    expression = parse_expression(text)
    if strangers := sorted({each.name for each in expression.free_symbols} - set(names)):
        raise ModelError(f"The density of this distribution may use {listing(names)} alone, not {listing(strangers)}.")
    return expression


def _evaluate(expression: Expr, *sizes: Array) -> Any:
    return evaluator(expression, [symbol(name) for name in "xy"[: len(sizes)]])(sizes, NUMPY)


def _bell(height: float, means: Sequence[float], deviations: Sequence[float], *sizes: Array) -> Any:
    return height * np.exp(-sum(((x - m) / d) ** 2 for x, m, d in zip(sizes, means, deviations)) / 2)
