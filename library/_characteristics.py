"""The population balance along its characteristics: each crystal keeps its place in a register that growth shifts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from bondgraph import ModelError, Sample, SolverError, Variable
from bondgraph._errors import warn
from bondgraph._language.signals import Value
from bondgraph._language.statements import Reading
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.functions import Expr
from bondgraph.library._birth_record import GAUSS, RUNAWAY, BirthRecord, SizeLaw
from bondgraph.library._formulas import formula
from bondgraph.library._population import SPILT_SHARE, USUAL_SIZE, Moments, usual_moment
from bondgraph.library._size_distribution import SizeDistribution, counted, trapezoid_weights
from bondgraph.library._solute import key

_NODES_PER_SHIFT = 4
_FEWEST_CRYSTALS = 1e-3  # per m3
_FLANKS = np.array([-1e-3, 1e-3])
_FITTED_AT = np.cos(np.pi * (np.arange(4) + 0.5) / 4)
_HELD = Variable(None, "a coefficient that the register gave at its last shift", discrete=True)


class Characteristics(Moments):
    """The moments carry the balances, and the run keeps the history of births, from which the distribution follows.

    Where the moments do not close, the register gives what they lack as cubics in the growth length, anew every few
    nodes: the part of growth that depends on size, and the density of the crystals that are about to vanish.
    """

    anchor = Variable("m", "growth length at the last shift", discrete=True)
    stride = Variable("m", "growth length from one shift to the next", discrete=True)
    exposure = Variable("", "residence times passed at the last shift", discrete=True)
    occupied = Variable("", "0 once the last crystal has dissolved", discrete=True)

    def _check(self) -> None:
        factors = self._solute._factors
        if self._dissolves and factors["dissolution_rate"] != factors["growth_rate"]:
            raise ModelError(
                f"The growth and the dissolution of '{self._setting.owner}' depend on size in different ways, so its "
                'crystals keep no fixed order. Give both laws the same factor in x, or use method="upwind".'
            )
        self._sized = factors["growth_rate"] != 1

    def _cubic(self, name: str) -> Value:
        coefficients = {f"c{k}": self.declare(f"{name}_{k}", _HELD) for k in range(4)}
        cubic = formula("c0 + u*(c1 + u*(c2 + u*c3))", u=(self._lengths[0] - self.anchor) / self.stride, **coefficients)
        if self._setting.washout is None:
            return cubic
        return formula("cubic*exp(then - now)", cubic=cubic, then=self.exposure, now=self._washed)

    def _births(self) -> Value:
        births = self._solute.nucleation_rate
        return births - self._solute.dissolution_rate * self._cubic("vanishing") if self._dissolves else births

    def _speed(self) -> Value:
        solute = self._solute
        return solute.growth_rate - self.occupied * solute.dissolution_rate if self._dissolves else solute.growth_rate

    def _remainder(self, order: int) -> Value:
        return self._cubic(f"rest{order}")

    @cached_property
    def _washed(self) -> Value:
        return 0.0 if self._setting.washout is None else self._integral("residence", self._setting.washout, 1.0)

    def _finish(self) -> None:
        solute, (owner, _, seed, ends, nodes, _) = self._solute, self._setting
        number = self.moment[key(solute._orders[0])]
        born = self._integral("born", solute.nucleation_rate, usual_moment((0,)), start=number)
        history = [self._lengths[0], born, solute.nucleation_rate, solute.growth_rate, self._washed]
        if len(ends) == 2:
            self._trace([*history, self._lengths[1]], _Mesh(owner, seed, ends, nodes))
            return
        names = solute._factor_constants()
        if driven := [name for name in names if solute.driven(name)]:
            raise ModelError(f"'{owner}' needs a constant factor of growth, but a signal drives '{driven[0]}'.")
        register = _Register(owner, seed, ends[0], nodes, solute._factors["growth_rate"], names, self._dissolves)
        self._trace([*history, *(solute[name] for name in names)], register)
        if self._sized or self._dissolves:
            self.start("anchor", -2 * USUAL_SIZE)
            self.start("stride", USUAL_SIZE)
            self.start("occupied", 1.0)
            self._step_when("abs(length - anchor) >= stride", register.shift, length=self._lengths[0])
        if self._dissolves:
            self._step_when("dC < -1e-7*Csat", register.shift, dC=solute.supersaturation, Csat=solute.saturation)

    def growth_lengths(self) -> list[Value]:
        return self._lengths

    def emptied(self) -> Value:
        return 1 - self.occupied if self._dissolves else None


@dataclass(frozen=True)
class _Register:
    """One size coordinate. A row of its history is that of a `BirthRecord`, then the `constants` of the `factor`."""

    owner: str
    seed: SizeDistribution | None
    max_size: float
    nodes: int
    factor: Expr
    constants: Sequence[str]
    dissolves: bool

    def __call__(self, reading: Reading) -> SizeDistribution:
        _check_start(reading.owner, reading.rows, self.seed)
        law = self._law(reading.rows)
        record, top = BirthRecord(reading.rows, self.seed, law), float(law.length(self.max_size))
        births, numbers = record.cohorts()
        sizes = law.size(record.now - births)
        _check_range(self.owner, reading.time, numbers * sizes**3, sizes > self.max_size)
        # The nodes move with the crystals, so that none mixes two values. Two more flank the oldest nuclei, at a jump.
        spacing, front = top / self.nodes, record.now - record.first_nucleus
        lengths = np.append(record.now % spacing + spacing * np.arange(self.nodes), front + spacing * _FLANKS)
        nodes = _apart(law.size(np.sort(np.append(0, lengths[lengths > 0]))), 1e-3 * spacing, self.max_size)
        return SizeDistribution(record.density, sizes=nodes)

    def shift(self, now: Sample) -> dict[str, float]:
        rows = now.memory["trace"].rows
        if "law" not in now.memory:
            _check_start(self.owner, rows, self.seed)
            now.memory["law"] = self._law(rows)
        law = now.memory["law"]
        length, growing = rows[-1, 0], rows[-1, 3] > 0
        stride = _NODES_PER_SHIFT * float(law.length(self.max_size)) / self.nodes
        held = {"anchor": length, "stride": stride, "exposure": rows[-1, 4], "occupied": 1.0}
        if growing and law.is_plain:
            return held
        record = BirthRecord(rows, self.seed, law)
        births, numbers = record.cohorts()
        if not law.is_plain:
            room = law.limit - (length - births[numbers > 0].min(initial=length))
            if room <= 0:
                raise SolverError(
                    f"At t = {now.time:.6g} s the size of the largest crystals in '{self.owner}' blows up: it has "
                    f"passed {RUNAWAY} times the max_size after a growth length of {law.limit:.3g} m. Their growth law "
                    "cannot hold at such sizes. End the batch sooner, or give the law a limit.",
                    time=now.time,
                    variable=self.owner,
                )
            held["stride"] = stride = min(stride, max(room / 4, 1e-3 * stride))
            sums = _size_dependent_growth(record, law, stride, one_way=growing or not self.dissolves)
            held |= {f"rest{order + 1}_{k}": value for (k, order), value in np.ndenumerate(sums)}
        if self.dissolves:
            held["occupied"] = float(growing or numbers.sum() > _FEWEST_CRYSTALS)
            cubic = held["occupied"] * _vanishing(record, stride)
            held |= {f"vanishing_{k}": value for k, value in enumerate(cubic)}
        return held

    def _law(self, rows: Array) -> SizeLaw:
        return SizeLaw(self.factor, dict(zip(self.constants, rows[-1, 5:])), self.max_size, f"'{self.owner}'")


def _size_dependent_growth(record: BirthRecord, law: SizeLaw, stride: float, *, one_way: bool) -> Array:
    """Cubics, over the next stride, for the sums of x**k (g(x) - g(0)): a column for each k from 0 to 4.

    The nuclei to come are taken to be as many as in the last stride, so that in the end each has been counted once.
    """
    births, numbers = record.cohorts()
    coming = numbers[births > record.now - stride].sum() * one_way
    births, numbers = _pooled(births, numbers, stride / _NODES_PER_SHIFT)
    places, sums = (_FITTED_AT + 1) / 2 if one_way else _FITTED_AT, []
    for place in places:
        sizes = law.size(np.append(record.now + stride * place - births, stride * place * GAUSS))
        excess = (law.factor(sizes) - law.factor(np.zeros(1))) * np.append(numbers, [coming * place / 2] * 2)
        sums.append(excess @ np.vander(sizes, 5, increasing=True))
    return np.asarray(polynomial.polyfit(places, sums, 3), float)


def _pooled(births: Array, numbers: Array, spacing: float) -> tuple[Array, Array]:
    """One cohort, at their mean, for all those within a node."""
    firsts = np.flatnonzero(np.diff(births // spacing, prepend=np.nan))
    weights = np.abs(numbers) + 1e-200
    means = np.add.reduceat(weights * births, firsts) / np.add.reduceat(weights, firsts)
    return means, np.add.reduceat(numbers, firsts)


def _vanishing(record: BirthRecord, stride: float) -> Array:
    """The cubic, over the last stride, that has the first four moments of the crystals born in it."""
    births, numbers = record.cohorts(record.now - stride)
    series = numbers @ legendre.legvander(2 * (births - record.now) / stride + 1, 3) * (2 * np.arange(4) + 1) / stride
    values = legendre.legval(_FITTED_AT, series)
    return np.asarray(polynomial.polyfit((_FITTED_AT - 1) / 2, values, 3), float)


@dataclass(frozen=True)
class _Mesh:
    """Two size coordinates. A node enters along both each time that x has grown by its fixed step.

    The seed moves as it is. The nuclei lie on a curve, so each node on it gets all that were born nearest to it.
    """

    owner: str
    seed: SizeDistribution | None
    max_size: Sequence[float]
    nodes: int

    def __call__(self, reading: Reading) -> SizeDistribution:
        _check_start(reading.owner, reading.rows, self.seed)
        rows, steps = reading.rows, np.array(self.max_size) / self.nodes
        grown = rows[-1, [0, 5]]
        entries = steps[0] * np.arange(int(max(grown[0], 0) / steps[0]), 0, -1)
        born_at = (entries, np.interp(entries, *np.maximum.accumulate(rows[:, [0, 5]]).T))
        axes = [
            _apart(np.concatenate(([0], total - entered, total + step * np.arange(self.nodes))), step, end)
            for total, entered, step, end in zip(grown, born_at, steps, self.max_size)
        ]
        areas = np.outer(*map(trapezoid_weights, axes))
        numbers = np.zeros(areas.shape)

        births, counts = BirthRecord(rows, None, SizeLaw(1, {}, 0.0, "")).cohorts()
        sizes = [grown[0] - births, grown[1] - np.interp(births, *np.maximum.accumulate(rows[:, [0, 5]]).T)]
        outside = (sizes[0] > self.max_size[0]) | (sizes[1] > self.max_size[1])
        places = [np.interp(each[~outside], axis, np.arange(len(axis))) for each, axis in zip(sizes, axes)]
        # Sharing each cohort between two nodes keeps its mean size.
        below = [np.minimum(each.astype(int), len(axis) - 2) for each, axis in zip(places, axes)]
        for i, j in np.ndindex(2, 2):
            shares = (1 - np.abs(below[0] + i - places[0])) * (1 - np.abs(below[1] + j - places[1]))
            np.add.at(numbers, (below[0] + i, below[1] + j), counts[~outside] * shares)
        volumes = counts * sizes[0] ** 2 * sizes[1]
        if self.seed is not None:
            left = np.exp(-rows[-1, 4])
            numbers += left * areas * self.seed(*np.ix_(axes[0] - grown[0], axes[1] - grown[1]))
            x, y = np.ix_(*(axis + total for axis, total in zip(self.seed.sizes, grown)))
            volumes = np.append(volumes, left * self.seed._numbers * x**2 * y)
            outside = np.append(outside, (x > self.max_size[0]) | (y > self.max_size[1]))
        _check_range(self.owner, reading.time, volumes, outside)
        return counted(axes, numbers, areas)


def _apart(nodes: Array, step: float, end: float) -> Any:
    """Those of the nodes, up to `end`, that do not fall on the one before."""
    nodes = np.append(np.maximum.accumulate(nodes[nodes < end]), end)
    return nodes[np.diff(nodes, prepend=-step) > 1e-6 * step]


def _check_start(owner: str, rows: Array, seed: SizeDistribution | None) -> None:
    if rows[0, 0] != 0 or not np.isclose(rows[0, 1], seed.number if seed else 0.0, rtol=1e-6, atol=_FEWEST_CRYSTALS):
        raise ModelError(
            f"'{owner}' was started from moments that are not those of its seed, so its sizes are unknown. To go on "
            "from an earlier run, give that run's distribution as the seed."
        )


def _check_range(owner: str, time: float, volumes: Array, outside: Any) -> None:
    if (spilt := volumes[outside].sum()) > SPILT_SHARE * volumes.sum() + 1e-12:
        warn(
            f"At t = {time:.6g} s crystals have left the grid of '{owner}': {spilt / volumes.sum():.1%} of their mass "
            "is in its balances but not in this distribution. Raise its max_size."
        )
