"""The population balance of a crystalliser as a bond graph: by its moments, or by classes of size."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np

from bondgraph import C, Component, Domain, Each, ModelError, R, RField, Sf, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph._language.statements import Reading
from bondgraph._numeric.calls import Array
from bondgraph.library._formulas import fixed, formula, total
from bondgraph.library._size_distribution import SizeDistribution, counted
from bondgraph.library._solute import Order, Solute, evaluated, key

USUAL_SIZE, _USUAL_NUMBER = 1e-5, 1e6  # low, since the first few crystals breed all the others
POWERLESS = Domain("population", "", "1/s", "none")  # keeps these bonds out of an audit of energy
_BEND = 1e-3  # m: the size over which a factor is tested for being a straight line
_SEED_ERROR = 0.05
SPILT_SHARE = 1e-3  # of the mass: what may lie at or beyond the end of a grid without a warning


def usual_moment(order: Order) -> float:
    return _USUAL_NUMBER * USUAL_SIZE ** sum(order)


class Setting(NamedTuple):
    """What a crystalliser gives its population. `washout` is the share that leaves per second, if any can."""

    owner: str
    solute: Solute
    seed: SizeDistribution | None
    max_size: list[float]
    nodes: int
    washout: Value


class Population(Component):
    """It gives all moments but that of the volume, which is the crystalliser's store of solid and grows by `uptake`."""

    moment = Each(Variable(None, "sum of the sizes to this power, per m3 of suspension"))
    uptake = Variable("1/s", "rise of the moment of the volume, by nucleation, growth and dissolution")

    def __init__(self, setting: Setting) -> None:
        self._begin()
        self._setting, self._solute = setting, setting.solute
        self._dissolves = setting.solute.dissolution is not None
        self._check()

    def start_of(self, order: Order) -> float:
        seed = self._setting.seed
        return 0.0 if seed is None else seed.moment(*order)

    def growth_lengths(self) -> list[Value]:
        """The growth length along each coordinate. A flow-through vessel does without, to have a steady state."""
        return [] if self._setting.washout is not None else self._lengths

    def emptied(self) -> Value:
        """A signal that turns to 1 when the last crystal has dissolved, if the moments must then be cleared."""
        return None

    def _check(self) -> None:
        """Refuse what the method cannot do."""

    def _speed(self) -> Value:
        solute = self._solute
        return solute.growth_rate - solute.dissolution_rate if self._dissolves else solute.growth_rate

    @cached_property
    def _lengths(self) -> list[Value]:
        speeds = [self._speed(), self._solute.growth_rate_y][: len(self._solute._volume_order)]
        return [self._integral(f"grown_{axis}", speed, USUAL_SIZE) for axis, speed in zip("xy", speeds)]

    def _junction(self, name: str, store: C, washout: Value) -> Zero:
        """`washout` is what leaves with the outflow per unit of effort, if anything does."""
        junction = self.add(f"{name}_balance", Zero(domain=POWERLESS))
        self.connect(junction, self.add(name, store))
        if washout is not None:
            self.connect(junction, self.add(f"{name}_washout", R("f = share*e", share=washout)))
        return junction

    def _integral(self, name: str, rate: Value, usual: float, start: Value = 0.0) -> Value:
        store = self.add(name, C("e = q", initial=start, nominal=usual, domain=POWERLESS))
        self.connect(self.add(f"{name}_source", Sf(fixed(rate))), store)
        return store.q


class Moments(Population):
    """A store for each moment: d(mu_0)/dt = nucleation rate, and d(mu_i)/dt = i G (g0 mu_(i-1) + g1 mu_i).

    That holds while growth is G (g0 + g1 x). With two coordinates, each adds its own such term.
    """

    def build(self) -> None:
        for order in self._solute._orders:
            if order == self._solute._volume_order:
                self.equation("uptake = rate", rate=self._rise(order))
                continue
            name, store = f"mu{key(order)}", C("e = q", initial=self.start_of(order), nominal=usual_moment(order))
            junction = self._junction(name, store, self._setting.washout)
            self.connect(self.add(f"{name}_source", Sf(self._rise(order))), junction)
            self.equation("content = q", content=self.moment[key(order)], q=store.q)
        self._finish()

    def _check(self) -> None:
        solute, owner = self._solute, self._setting.owner
        other = 'Use method="characteristics" or method="upwind".'
        if self._dissolves:
            raise ModelError(f"The moments of '{owner}' do not close: they cannot tell when a crystal is gone. {other}")
        if not any(map(solute.driven, solute._factor_constants())):
            values = {name: solute._numeric(name) for name in solute._factor_constants()}
            factors = evaluated(solute._factors["growth_rate"], values | {"x": _BEND * np.arange(4) / 3}) + np.zeros(4)
            if not np.abs(np.diff(factors, 2)).max() <= 1e-9 * np.abs(factors).max():
                raise ModelError(
                    f"The moments of '{owner}' do not close: its growth is not linear in the size x, so each moment "
                    f"would need others that are not kept. {other}"
                )

    def _finish(self) -> None:
        if self._solute._factor_constants():
            self.require(
                "abs(a - 2*b + c) <= 1e-9*(abs(a) + abs(c))",
                'the moments do not close, since growth is not linear in the size x. Use method="characteristics".',
                **{name: self._solute._factor_at(k * _BEND / 2) for k, name in enumerate("abc")},
            )
        self._trace((), _refuse_distribution, keep=False)

    def _rise(self, order: Order) -> Value:
        solute = self._solute
        if not any(order):
            return self._births()
        if len(order) == 2:
            i, j = order
            terms = [i * solute.growth_rate * self.moment[key((i - 1, j))]] if i else []
            terms += [j * solute.growth_rate_y * self.moment[key((i, j - 1))]] if j else []
            return total("term", term=terms)
        (i,) = order
        values = {"i": i, "G": self._speed(), "below": self.moment[i - 1]}
        if solute._factors["growth_rate"] == 1:
            return formula("i*G*below", **values)
        return formula("i*G*(g0*below + rest)", g0=solute._factor_at(0.0), rest=self._remainder(i), **values)

    def _births(self) -> Value:
        return self._solute.nucleation_rate

    def _remainder(self, order: int) -> Value:
        """The sum of x**(order - 1) (g(x) - g(0)) over the crystals, g being the factor of growth."""
        at = self._solute._factor_at
        return (at(_BEND) - at(0.0)) / _BEND * self.moment[order]


def _refuse_distribution(reading: Reading) -> NoReturn:
    raise ModelError(
        f"'{reading.owner}' keeps only the moments of its sizes. For their distribution, give it "
        'method="characteristics" and a max_size.'
    )


class Upwind(Population):
    """A store for each class of size, whose effort is the number density. A link takes crystals from upstream.

    Nuclei enter the first class. None leave the last, so that the solute is conserved.
    """

    def _check(self) -> None:
        owner, _, seed, ends, nodes, _ = self._setting
        if len(ends) == 2:
            raise ModelError(f"'{owner}' has two size coordinates, which need method=\"characteristics\" or moments.")
        self._width = ends[0] / nodes
        self._sizes = self._width * np.arange(1.0, nodes + 1)
        self._numbers = np.zeros(nodes) if seed is None else seed(self._sizes) * self._width
        if seed is not None and abs(self.start_of((3,)) - seed.moment(3)) > _SEED_ERROR * seed.moment(3):
            raise ModelError(
                f"The grid of '{owner}' holds {self.start_of((3,)) / seed.moment(3):.0%} of the mass of its seed. "
                "Give it more nodes, or a max_size above the seed's sizes."
            )

    def start_of(self, order: Order) -> float:
        return float(self._numbers @ self._sizes ** order[0])

    def build(self) -> None:
        solute, width = self._solute, fixed(self._width)
        washout = None if self._setting.washout is None else self._setting.washout * width
        sizes, stores, junctions = [fixed(0.0)], [], []
        for k, start in enumerate(self._numbers.tolist(), 1):
            # Each size follows from the last, so that all classes share their laws.
            sizes.append(formula("below + width", below=sizes[-1], width=width))
            stores.append(C("e = q/width", width=width, initial=start, nominal=_USUAL_NUMBER))
            junctions.append(self._junction(f"class{k}", stores[-1], washout))

        def speed(law: str, size: Value) -> Value:
            return solute[law] if solute._factors[law] == 1 else solute[law] * solute._factor_at(size, law)

        births = self.add("nucleation", Sf(solute.nucleation_rate))
        self.connect(births, junctions[0])
        flows: list[Value] = [births.f]
        if self._dissolves:
            deaths = self.add("vanishing", R("f = back*e", back=speed("dissolution_rate", sizes[1])))
            self.connect(junctions[0], deaths)
            flows = [births.f - deaths.f]
        for k in range(1, len(junctions)):
            speeds = {"ahead": speed("growth_rate", sizes[k])}
            speeds |= {"back": speed("dissolution_rate", sizes[k + 1])} if self._dissolves else {}
            link = RField("f1 = ahead*e1" + " - back*e2" * self._dissolves, "f2 = -f1", **speeds)
            self.connect(junctions[k - 1], self.add(f"link{k}", link), junctions[k])
            flows.append(link.f1)

        numbers = [store.q for store in stores]
        self.equation("uptake = sum", sum=total("f*(b**3 - a**3)", f=flows, a=sizes[:-1], b=sizes[1:]))
        for order in (0, 1, 2, 4, 5):
            summed = total(f"n*x**{order}", n=numbers, x=sizes[1:])
            self.equation("content = sum", content=self.moment[order], sum=summed)
        self.expect(
            f"last*size**3 <= {SPILT_SHARE}*volume + 1e-12",
            f"crystals reach the end of the grid, at {self._sizes[-1]:g} m, and grow no further. Raise its max_size.",
            last=numbers[-1],
            size=sizes[-1],
            volume=self.moment[3],
        )
        self._trace(numbers, _Classes(self._sizes), keep=False)


@dataclass(frozen=True)
class _Classes:
    sizes: Array

    def __call__(self, reading: Reading) -> SizeDistribution:
        return counted([self.sizes], reading.rows[-1], self.sizes[0])
