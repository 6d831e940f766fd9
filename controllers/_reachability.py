"""Which distributions a bounded input can make, and by which recipe (Zhang, 2011)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bondgraph import ModelError
from bondgraph._errors import listing, spelt_right
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._symbolic.parser import parse_expression
from bondgraph._units import number
from bondgraph.controllers._recipe import Reason, Recipe
from bondgraph.library import Crystallizer, SizeDistribution, Solute
from bondgraph.library._birth_record import SizeLaw
from bondgraph.library._transformation import unused

Law = Callable[[Array, Array], Any]

_ORDERS = 6
_SCANNED, _HALVINGS = 257, 56
_TOWARDS_AN_EDGE = np.geomspace(1e-7, 2, 60)
_SEED_ERROR = 0.02  # of the largest density beyond the part that nucleation makes


class Controllability(NamedTuple):
    """The register of densities n, shifted once per node of growth: n' = A n + B u, u being the density at birth.

    `rank` is that of its Kalman matrix. But u lies between a `floor` and a `ceiling`, which take the inputs
    `floor_at` and `ceiling_at`. If no input moves it, B is zero.
    """

    A: Array
    B: Array
    rank: int
    floor: float
    ceiling: float
    floor_at: float
    ceiling_at: float


class PopulationBalance:
    """dn/dt + d(speed * size_factor * n)/dx = 0 with n = boundary at x = 0, from n = `seed`, under one bounded input.

    `speed` and `boundary` are functions of (moments, input), which take arrays; moments[k] is that of order k, up
    to 5. `size_factor` is a text in x. The input lies between `low` and `high`, and only counts where the speed is
    above 0. Neither function need be monotonic.
    """

    @spelt_right
    def __init__(
        self,
        *,
        boundary: Law,
        speed: Law,
        low: Value,
        high: Value,
        size_factor: str = "1",
        seed: SizeDistribution | None = None,
    ) -> None:
        if not (callable(boundary) and callable(speed)):
            raise ModelError("The boundary and the speed of a PopulationBalance are functions of (moments, input).")
        self._boundary, self._speed = boundary, speed
        self._seed = None if seed is None else _one_coordinate(seed, "seed")
        self._low, self._high = number(low, None, "low"), number(high, None, "high")
        if self._low >= self._high:
            raise ModelError(f"A PopulationBalance needs low < high, not {self._low:g} and {self._high:g}.")
        self._factor = parse_expression(size_factor)
        if strangers := sorted(each.name for each in self._factor.free_symbols if each.name != "x"):
            raise ModelError(f"The size_factor may use 'x' alone, not {listing(strangers)}.")
        self._input = "input"
        self._columns: dict[str, Callable[[Array], Array]] = {}

    @classmethod
    def of(cls, crystallizer: Crystallizer, *, low: Value, high: Value) -> PopulationBalance:
        """That of a batch crystalliser as it is now, with its temperature as the input."""
        if not isinstance(crystallizer, Crystallizer):
            raise ModelError(f"PopulationBalance.of takes a Crystallizer, not {crystallizer!r:.60}.")
        charge, solute = crystallizer._batch_charge("A PopulationBalance"), unused(crystallizer.solute)
        factor = solute._factors["growth_rate"]
        factor = factor.subs({each: solute._numeric(each.name) for each in factor.free_symbols if each.name != "x"})
        batch = _Batch(solute, charge, float(factor.subs(dict.fromkeys(factor.free_symbols, 0))))
        low, high = number(low, "K", "low"), number(high, "K", "high")
        balance = cls(
            boundary=batch.boundary, speed=batch.speed, low=low, high=high, size_factor=factor, seed=crystallizer.seed
        )
        balance._input, balance._columns = "temperature", {"concentration": batch.concentration}
        return balance

    @spelt_right
    def controllability(self, moments: Mapping[int, float] | SizeDistribution, *, nodes: int = 50) -> Controllability:
        """What the input can do to a register of `nodes`, at a distribution or at its moments by order."""
        from scipy.optimize import minimize_scalar

        _check_count(nodes, "nodes", 1)
        if isinstance(moments, SizeDistribution):
            moments = {k: moments.moment(k) for k in range(_ORDERS)}
        if not isinstance(moments, Mapping) or not set(moments) <= set(range(_ORDERS)):
            raise ModelError("controllability takes a SizeDistribution, or moments by orders 0 to 5, as in {3: 1e-4}.")
        state = np.array([[number(moments.get(k, 0.0), None, f"Moment {k}")] for k in range(_ORDERS)])
        inputs, densities = (each[0] for each in self._scan(state))
        inputs, densities = inputs[np.isfinite(densities)], densities[np.isfinite(densities)]
        if not len(inputs):
            raise ModelError(f"Nothing grows there at any {self._input} from {self._low:g} to {self._high:g}.")

        def extreme(sign: int) -> tuple[float, float]:
            k = int(np.argmin(sign * densities))
            ends = inputs[max(k - 1, 0)], inputs[min(k + 1, len(inputs) - 1)]
            share = minimize_scalar(
                lambda share: sign * self._density(state, np.interp([share], [0, 1], ends))[0], bounds=(0, 1)
            )
            better = share.fun < sign * densities[k]
            return (sign * share.fun, np.interp(share.x, [0, 1], ends)) if better else (densities[k], inputs[k])

        (floor, floor_at), (ceiling, ceiling_at) = (map(float, extreme(sign)) for sign in (1, -1))
        shift, entry = np.eye(nodes, k=-1), np.eye(nodes, 1) * (ceiling - floor > 1e-12 * abs(ceiling))
        columns = [entry]
        for _ in range(nodes - 1):
            columns.append(shift @ columns[-1])
        rank = int(np.linalg.matrix_rank(np.hstack(columns)))
        return Controllability(shift, entry, rank, floor, ceiling, floor_at, ceiling_at)

    @spelt_right
    def reach(self, target: SizeDistribution, *, up_to: Value = None, rows: int = 401) -> Recipe:
        """The recipe that ends on a target, in `rows` even in growth length. Of several, it is the quickest.

        The first nuclei grow `up_to` a size, by default the target's largest. Beyond it lies only the seed, so a
        target that goes further must be what has become of the seed.
        """
        import pandas as pd
        from scipy.integrate import cumulative_trapezoid

        _check_count(rows, "rows", 2)
        largest = float(_one_coordinate(target, "target").sizes[-1])
        top = largest if up_to is None else number(up_to, "m", "up_to")
        if not 0 < top <= largest * (1 + 1e-12):
            raise ModelError(f"up_to must lie within the sizes of the target, up to {largest:g} m, not at {top:g} m.")
        law = SizeLaw(self._factor, {}, max(largest, self._seed.sizes[-1] if self._seed else 0), "the population")
        grown = np.linspace(0, float(law.length(top)), rows)
        if self._seed is not None and law.length(self._seed.sizes[-1]) + grown[-1] >= law.limit:
            raise ModelError(f"The size of the seed blows up before the first nuclei have grown to {top:g} m.")

        sizes = law.size(grown[::-1])
        wanted = target(sizes) * law.factor(sizes) / law.factor(np.zeros(1))
        moments = self._moments(target, law, grown)
        scanned, densities = self._scan(moments)
        inputs = self._fastest_roots(moments, wanted, scanned, densities)

        done = int(np.argmax(np.isnan(inputs))) if np.isnan(inputs).any() else rows
        reason: Reason | None = None
        size, explanation = self._unlike_the_seed(target, law, top), ""
        if size is not None:
            reason, explanation = "not_the_seed", "it differs from the grown seed, which alone can lie there."
        elif done < rows:
            size = float(sizes[done])
            reason, explanation = self._why_not(wanted[done], densities[done])
        grown, inputs, moments = grown[:done], inputs[:done], moments[:, :done]
        slowness = np.broadcast_to(1 / self._speed(moments, inputs), inputs.shape)
        columns = {"time": cumulative_trapezoid(slowness, grown, initial=0) if done else grown, self._input: inputs}
        columns |= {name: column(moments) for name, column in self._columns.items()}
        columns |= {f"moment_{k}": each for k, each in enumerate(moments)}
        table = pd.DataFrame(columns, pd.Index(grown, name="growth_length"))
        return Recipe(table, reason, size, explanation, (self._low, self._high))

    def _moments(self, target: SizeDistribution, law: SizeLaw, grown: Array) -> Array:
        """Those that the population must have at each growth length, a row per order."""
        places, weights = np.polynomial.legendre.leggauss(4)
        births = (grown[:-1, None] + grown[1] * (places + 1) / 2).ravel()
        final = law.size(grown[-1] - births)
        numbers = target(final) * law.factor(final) * np.tile(weights, len(grown) - 1) * grown[1] / 2
        if self._seed is not None:
            births = np.concatenate((-law.length(self._seed.sizes), births))
            numbers = np.concatenate((self._seed._numbers, numbers))
        rows = []
        for length in grown:
            born = births <= length
            rows.append(numbers[born] @ np.vander(law.size(length - births[born]), _ORDERS, increasing=True))
        return np.array(rows).T

    def _unlike_the_seed(self, target: SizeDistribution, law: SizeLaw, top: float) -> float | None:
        sizes = target.sizes[target.sizes > top * (1 + 1e-9)]
        origins = law.size(law.length(sizes) - law.length(top))
        seed = 0 * sizes if self._seed is None else self._seed(origins) * law.factor(origins) / law.factor(sizes)
        wrong = np.abs(target(sizes) - seed) > _SEED_ERROR * seed.max(initial=0) + 1e-9 * target.density.max()
        return float(sizes[wrong][0]) if wrong.any() else None

    def _density(self, moments: Array, inputs: Array) -> Array:
        """The density at birth, or NaN where nothing grows."""
        with np.errstate(all="ignore"):
            return np.where(self._speed(moments, inputs) > 0 * inputs, self._boundary(moments, inputs), np.nan)

    def _scan(self, moments: Array) -> tuple[Array, Array]:
        """Inputs and their densities, a row per state. They crowd to where growth ends, as the density turns there."""
        state = moments[:, :, None]
        even = np.tile(np.linspace(self._low, self._high, _SCANNED), (moments.shape[1], 1))
        grows, scanned = ~np.isnan(self._density(state, even)), [even]
        for inside, outside in ((np.s_[:, :-1], np.s_[:, 1:]), (np.s_[:, 1:], np.s_[:, :-1])):
            if (edges := grows[inside] & ~grows[outside]).any():
                first = np.argmax(edges, axis=1)[:, None]
                near, far = (np.take_along_axis(even[each], first, axis=1) for each in (inside, outside))
                edge = _bisect(lambda inputs: ~np.isnan(self._density(state, inputs)), near, far)
                scanned.append(np.clip(edge + (near - far) * _TOWARDS_AN_EDGE, self._low, self._high))
        inputs = np.sort(np.hstack(scanned), axis=1)
        return inputs, self._density(state, inputs)

    def _fastest_roots(self, moments: Array, wanted: Array, inputs: Array, densities: Array) -> Array:
        """For each state, the input that gives the wanted density at the highest speed; NaN if none does."""
        sides = np.sign(densities - wanted[:, None])
        row, column = np.nonzero(sides[:, :-1] * sides[:, 1:] <= 0)
        state, side = moments[:, row], sides[row, column]
        is_short = partial(self._is_on_side, state, wanted[row], side)
        roots = _bisect(is_short, inputs[row, column], inputs[row, column + 1])
        # A jump in the density changes its side too, but is no root.
        true = np.abs(self._density(state, roots) - wanted[row]) <= 1e-4 * wanted[row] + 1e-12 * wanted.max()
        order = np.argsort(self._speed(state, roots) + 0 * roots)
        fastest = np.full(len(wanted), np.nan)
        for each in order[true[order]]:
            fastest[row[each]] = roots[each]
        return fastest

    def _is_on_side(self, moments: Array, wanted: Array, side: Array, inputs: Array) -> Any:
        return np.sign(self._density(moments, inputs) - wanted) == side

    def _why_not(self, wanted: float, densities: Array) -> tuple[Reason, str]:
        any_input = f"any {self._input} from {self._low:g} to {self._high:g}"
        if np.isnan(densities).all():
            return "above_ceiling", f"it needs more nuclei, but by then nothing grows at {any_input}."
        needs, floor, ceiling = (
            f"it needs nuclei at a density of {wanted:.3g}",
            np.nanmin(densities),
            np.nanmax(densities),
        )
        if wanted < floor:
            return "below_floor", f"{needs}, but by then {any_input} gives at least {floor:.3g}."
        if wanted > ceiling:
            return "above_ceiling", f"{needs}, but by then {any_input} gives at most {ceiling:.3g}."
        return "in_a_gap", f"{needs}, but by then {any_input} gives either more or less."


class _Batch(NamedTuple):
    """The laws of a closed crystalliser in its moments and its temperature."""

    solute: Solute
    charge: float
    factor_at_birth: float

    def concentration(self, moments: Array) -> Any:
        read = self.solute._numeric
        solid_share = read("shape_factor") * moments[3]
        left = self.charge - solid_share * read("density") / read("molar_mass")
        return np.where(left > 0, left / (1 - solid_share), 0.0)

    def speed(self, moments: Array, temperature: Array) -> Any:
        return self._rates(moments, temperature)["growth_rate"]

    def boundary(self, moments: Array, temperature: Array) -> Any:
        rates = self._rates(moments, temperature)
        return rates["nucleation_rate"] / (rates["growth_rate"] * self.factor_at_birth)

    def _rates(self, moments: Array, temperature: Array) -> dict[str, Any]:
        by_order = dict(zip(self.solute._orders, moments))
        return self.solute._rates(self.concentration(moments), temperature, by_order)


def _bisect(holds: Callable[[Array], Any], inside: Array, outside: Array) -> Array:
    """The last points from `inside` towards `outside` at which a condition holds."""
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        found = holds(middle)
        inside, outside = np.where(found, middle, inside), np.where(found, outside, middle)
    return inside


def _one_coordinate(given: Any, what: str) -> SizeDistribution:
    if not isinstance(given, SizeDistribution) or isinstance(given.sizes, tuple):
        raise ModelError(f"The {what} must be a SizeDistribution along one size, not {given!r:.60}.")
    return given


def _check_count(count: Any, name: str, least: int) -> None:
    if not isinstance(count, Integral) or not least <= int(count) <= 20_000:
        raise ModelError(f"{name} must be a whole number from {least} to 20000, not {count!r:.60}.")
