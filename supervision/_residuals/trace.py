"""A residual along a log, with the errors that noise, sampling and filtering give it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.feed import Stretch
from bondgraph.supervision._residuals.filters import GAP_STEPS, Filter, Mask
from bondgraph.supervision._residuals.noise import Noise
from bondgraph.supervision._residuals.residual import Formula, Residual

_WORST_TIMING = 0.6  # of the effect of a whole sample: the trapezoid rule is off by at most half
_DEAD_BAND = 6.0  # standard deviations by which a switch must be overdue
_SMALL = 1e-3

Move = dict[int, Any]


class Errors(NamedTuple):
    """How far a healthy residual can be from zero, by cause.

    `noise` is a standard deviation, and so is `drift`, that of an observer's slow error. `doubt` bounds the errors
    that are made for certain, though their sign is not known. `timing` bounds the effect of not knowing when each jump
    came, and `scatter` is its standard deviation. `skew` bounds that of a command logged one sample out of step.
    """

    noise: Array
    drift: Array
    doubt: Array
    timing: Array
    scatter: Array
    skew: Array


class Trace:
    """Filters the stretches of one `Feed` in turn. `step` is the usual time between their samples.

    A filter that is `shared` with other traces is advanced by its owner.
    """

    def __init__(
        self, residual: Residual, window: float, step: float, noise: Mapping[str, Noise], shared: Filter | None = None
    ) -> None:
        self._residual, self._step, self._noise, self._owns = residual, step, noise, shared is None
        self._filter = shared or Filter(window, residual.order + 1)
        self._key = 0 if shared is None else id(self)
        self._totals: Array = np.zeros((2, 1))
        if residual.terms is None:
            self._inner = Filter(window / 4, residual.order + 1)
            self._outers = [(Filter(3 * window / 4, 1), 2.0), (Filter(3 * window / 4, residual.order + 1), 3.0)]

    def values(self, stretch: Stretch) -> Array:
        """The filtered residual, NaN where it cannot be judged. A trace gives either these or `judged` ones."""
        with np.errstate(all="ignore"):
            excluded = self._begin(stretch)
            if self._residual.terms is None:
                jets = self._jets(stretch, np.array(stretch.rows[1:]))[0]
                return self._masked(self._residual.pointwise(jets), self._outside(stretch, jets) | excluded)
            terms = [self._term(each, stretch) for each in self._residual.terms]
            for term in terms:
                excluded |= ~np.isfinite(term)
            if excluded.any():
                terms = [np.where(excluded, 0.0, term) for term in terms]
            return self._masked(self._filter.combine((self._key, "terms"), terms), excluded)

    def judged(self, stretch: Stretch) -> tuple[Array, Errors]:
        """The same with its errors, which are infinite where they cannot be bounded."""
        if self._residual.relation._switch:
            values = self.values(stretch)
            return values, Errors(*np.zeros((6, len(values))))
        with np.errstate(all="ignore"):
            excluded = self._begin(stretch)
            values, errors = (self._by_jets if self._residual.terms is None else self._by_terms)(stretch, excluded)
            table = np.array(errors)
            return values, Errors(*np.where(np.isnan(table), np.inf, table))

    def size(self, stretch: Stretch, valid: Mask) -> float:
        """The usual size of the largest term that the residual balances, on a whole log that `valid` comes from."""
        by = Filter(self._filter.window, self._filter.stages)
        by.advance(stretch.rows[0])
        jets = _listed(by, by.jets(0, _finite(np.array(stretch.rows[1:])), self._residual.order))
        with np.errstate(all="ignore"):
            terms = [np.abs(each(jets)[valid]) for each in self._residual.summands]
        return float(_finite(np.max(terms, axis=0)).mean()) if valid.any() else 0.0

    def _begin(self, stretch: Stretch) -> Mask:
        """Move on to a stretch, and return its samples at which a condition of validity fails."""
        if self._owns:
            self._filter.advance(stretch.rows[0])
        excluded = self._outside(stretch, None)
        if stretch.passage:
            excluded |= stretch.passage.unfounded
        return excluded | np.isnan(stretch.track.values[0]) if stretch.track else excluded

    def _masked(self, values: Array, excluded: Mask) -> Array:
        by, key = self._filter, self._key
        if self._residual.terms is None:
            excluded = excluded | (~np.isfinite(values) & by.full)
        spoilt = by.sees((key, "excluded"), excluded) | by.spans_gap((key, "gap"), GAP_STEPS * self._step)
        return np.where(spoilt | ~by.full, np.nan, values)

    @cached_property
    def _noises(self) -> dict[int, Noise]:
        """By position."""
        return dict(enumerate(self._residual.noises(self._noise), 1))

    def _shift(self, stretch: Stretch, position: int, by: Any) -> Move:
        """A move of one signal, with that of the unknowns which follow it at once."""
        residual, move = self._residual, {position: by}
        if stretch.track and (name := residual.signals[position - 1]) in residual.noisy:
            direct = stretch.track.direct[residual.noisy.index(name)]
            move |= dict(enumerate(direct * by, len(residual.signals) + 1))
        return move

    def _deviation(self, stretch: Stretch, position: int, *, slow: bool = True) -> Any:
        """The standard deviation of a row. That of an unknown is its white part, and its `slow` part if asked."""
        residual = self._residual
        if (unknown := position - len(residual.signals) - 1) < 0:
            spread = stretch.passage.spreads.get(position, 1.0) if stretch.passage else 1.0
            return self._noises[position].deviation * spread
        assert stretch.track is not None
        sizes = np.array([[self._noises[residual.signals.index(name) + 1].deviation] for name in residual.noisy])
        white = ((stretch.track.direct[:, unknown] * sizes) ** 2).sum(axis=0)
        return np.sqrt(white + slow * stretch.track.doubt[unknown] ** 2)

    def _outside(self, stretch: Stretch, jets: list[Array] | None) -> Mask:
        """Where a condition fails beyond noise; for a strict one, where it does not hold beyond noise.

        The conditions are those on raw samples, or else those on the `jets`.
        """
        outside = np.zeros(len(stretch.rows[0]), bool)
        for side, strict, raw in self._residual.conditions:
            if raw != (jets is None):
                continue
            if not strict and (side(jets or stretch.rows) >= 0).all():
                continue
            deviations = (
                self._jet_deviations(stretch) if jets else {k: self._deviation(stretch, k) for k in side.uses if k}
            )
            value, changes = side.changes(jets or stretch.rows, [{k: deviations[k]} for k in side.uses if k])
            allowance = 5 * np.sqrt((changes**2).sum(axis=0))
            outside |= ~(value >= (allowance + 1e-9 if strict else -allowance - 1e-12)) & (raw | self._filter.full)
        return outside

    def _term(self, term: Formula, stretch: Stretch) -> Array:
        """A switch is overdue only if it also is with each signal off by its noise."""
        if not self._residual.relation._switch:
            return term(stretch.rows)
        moves = []
        for k in filter(None, term.uses):
            band = _DEAD_BAND * self._deviation(stretch, k) + 1e-9
            band += self._noises[k].resolution if k in self._noises else 0.0
            moves += [{k: band}, {k: -band}]
        value, changes = term.changes(stretch.rows, moves)
        return np.where((np.abs(changes) > np.abs(value) / 2).any(axis=0), 0.0, value)

    def _lagged(self, stretch: Stretch) -> list[tuple[int, Array]]:
        """How much each signal that a sampled law holds changes in one period."""
        periods = dict(self._residual.relation._lags)
        return [
            (k + 1, stretch.change[k] * periods[root] / np.maximum(stretch.step, 1e-300))
            for k, root in enumerate(self._residual.roots)
            if root in periods
        ]

    def _by_terms(self, stretch: Stretch, excluded: Mask) -> tuple[Array, Errors]:
        """The errors of each term are worked out on the raw samples, and filtered along with it."""
        residual, by, terms = self._residual, self._filter, self._residual.terms or []
        noises = self._noises
        noisy = [(k, self._deviation(stretch, k)) for k, each in noises.items() if each.deviation]
        jumped = {k: -stretch.jump[k - 1] for k in noises if stretch.jump[k - 1].any()}
        doubts = enumerate(stretch.track.doubt, len(noises) + 1) if stretch.track else ()
        groups: list[list[Move]] = [
            [self._shift(stretch, k, deviation) for k, deviation in noisy],
            [self._shift(stretch, k, -deviation) for k, deviation in noisy],
            [{k: jump} for k, jump in jumped.items() if residual.order or noises[k].command],
            [self._shift(stretch, k, each.resolution / 2) for k, each in noises.items() if each.resolution],
            [{k: _SMALL * doubt} for k, doubt in doubts],
            [{k: -stretch.trend[k - 1] for k, each in noises.items() if each.command}],
            [{k: _SMALL * change} for k, change in self._lagged(stretch)],
            [{k: slip} for k, slip in _slips(stretch)],
        ]
        ends = np.cumsum(list(map(len, groups))).tolist()
        # The staircase of a held signal leaves a ripple, unless a stage spans many periods.
        ripple = min(max((period for _, period in residual.relation._lags), default=0.0) / by.stage, 1.0) / _SMALL
        signed, squares, gains = [], [], np.array(by.noise_gains(residual.order)) ** 2
        bounds, scatter = np.zeros((3, len(excluded))), np.zeros(len(excluded))
        for order, term in enumerate(terms):
            value, changes = term.changes(stretch.rows, [move for group in groups for move in group])
            excluded |= ~np.isfinite(value)
            changes = _finite(changes)
            up, down, jumps, coarse, slow, held, lags, slips = (changes[a:b] for a, b in zip([0, *ends], ends))
            # Noise biases a term wherever that is curved within the noise, as a square root is near zero.
            bias = np.abs(up + down).sum(axis=0) / 2
            signed.append(np.vstack((value, bias, _WORST_TIMING * held, lags / _SMALL, slips)))
            jumps = jumps if order < max(residual.order, 1) else jumps[:0]
            squares.append((up**2 + down**2).sum(axis=0) / 2)
            scatter += by.impulse_gain(order) * (jumps**2).sum(axis=0) / 12
            coarse = np.vstack((coarse, ripple * lags))
            bounds += (2 / by.stage) ** order * np.array([np.abs(each).sum(axis=0) for each in (jumps, coarse, slow)])

        count, none = len(signed[0]), np.zeros(len(excluded))
        signed = [np.where(excluded, 0.0, each) for each in signed]
        rest = np.where(excluded, 0.0, np.vstack((scatter, bounds, *squares)))
        if residual.order:
            # A jump's error is an impulse in the step that holds it, so it enters as the derivative of a total.
            totals = self._totals + np.cumsum(rest[:2] * [stretch.step**2, stretch.step], axis=1)
            self._totals, rest[:2], signed[1] = totals[:, -1:], 0.0, np.vstack((signed[1], totals))
        filtered = by.combine((self._key, "terms"), [np.vstack((signed[0], rest)), *signed[1:]])
        value, filtered = self._masked(filtered[0], excluded), np.abs(filtered)
        scatter, jumps, coarse, slow = filtered[count : count + 4]
        noise, doubt = np.sqrt((filtered[count + 4 :] * gains).sum(axis=0)), filtered[1:count].sum(axis=0) + coarse
        if residual.order:
            return value, Errors(noise, slow / _SMALL, doubt, _WORST_TIMING * jumps, np.sqrt(scatter), none)
        return value, Errors(noise, slow / _SMALL, doubt, none, none, 2 * _WORST_TIMING * jumps)

    def _jets(self, stretch: Stretch, table: Array) -> tuple[list[Array], list[Array]]:
        """The arguments of the pointwise residual, and all the filtered rows of `table` by order."""
        filtered = self._filter.jets((self._key, "jets"), _finite(table), self._residual.order)
        return _listed(self._filter, [each[: len(stretch.rows) - 1] for each in filtered]), filtered

    def _jet_deviations(self, stretch: Stretch) -> dict[int, Array]:
        width = len(stretch.rows) - 1
        deviations = [self._deviation(stretch, k, slow=False) for k in range(1, width + 1)]
        gains = self._filter.noise_gains(self._residual.order)
        return {
            1 + order * width + k: gain * each for order, gain in enumerate(gains) for k, each in enumerate(deviations)
        }

    def _by_jets(self, stretch: Stretch, excluded: Mask) -> tuple[Array, Errors]:
        """The errors of each row are filtered along with it, and then carried through the residual."""
        residual, by, width = self._residual, self._filter, len(stretch.rows) - 1
        noises = self._noises
        parts = [(k, -side(stretch.jump[k - 1], 0)) for k in noises for side in (np.maximum, np.minimum)]
        held = -_WORST_TIMING * stretch.trend
        parts += (
            [(k, held[k - 1]) for k, each in noises.items() if each.command] + self._lagged(stretch) + _slips(stretch)
        )
        jets, filtered = self._jets(stretch, np.array([*stretch.rows[1:], *(part for _, part in parts)]))
        orders = range(residual.order + 1)

        def bounded(position: int, size: Any) -> list[Move]:
            return [{position + order * width: size * (2 / by.stage) ** order} for order in orders]

        doubts = enumerate(stretch.track.doubt, len(noises) + 1) if stretch.track else ()
        groups: list[list[Move]] = [
            [{k: each} for k, each in self._jet_deviations(stretch).items() if k in residual.pointwise.uses],
            [
                {position + order * width: filtered[order][row] for order in orders}
                for row, (position, _) in enumerate(parts, width)
                if filtered[0][row].any()
            ],
            [move for k, each in noises.items() if each.resolution for move in bounded(k, each.resolution / 2)],
            [move for k, doubt in doubts for move in bounded(k, _SMALL * doubt)],
        ]
        ends = np.cumsum(list(map(len, groups))).tolist()
        value, changes = residual.pointwise.changes(jets, [move for group in groups for move in group])
        noise, timing, coarse, slow = (np.abs(changes[a:b]) for a, b in zip([0, *ends], ends))
        doubt = timing.sum(axis=0) + coarse.sum(axis=0) + self._filtering(stretch)
        none = np.zeros(len(value))
        errors = Errors(np.sqrt((noise**2).sum(axis=0)), slow.sum(axis=0) / _SMALL, doubt, none, none, none)
        return self._masked(value, excluded | self._outside(stretch, jets)), errors

    def _filtering(self, stretch: Stretch) -> Array:
        """The error of filtering the signals before a nonlinear ARR, from what changes if most of that is done after.

        Two filters are tried for that part. A flat one warns early, and one of the residual's own shape warns late.
        """
        residual, inner, time = self._residual, self._inner, stretch.rows[0]
        inner.advance(time)
        jets = _listed(inner, inner.jets(0, _finite(np.array(stretch.rows[1:])), residual.order))
        early, error = residual.pointwise(jets), np.zeros(len(time))
        undefined, full = ~np.isfinite(early) & inner.full, self._filter.full
        table = np.array([np.where(undefined | ~inner.full, 0.0, early), *jets[1:]])
        for outer, margin in self._outers:
            outer.advance(time)
            smoothed = outer.combine(0, [table])
            gap = np.abs(smoothed[0] - residual.pointwise([time - self._filter.window / 2, *smoothed[1:]]))
            unknown = (outer.sees(1, undefined) | ~np.isfinite(gap)) & full
            gap = np.where(unknown | ~full, 0.0, gap)
            error = np.maximum(error, np.where(unknown, np.inf, margin * np.maximum(gap, outer.mean(2, gap))))
        return error


def _slips(stretch: Stretch) -> list[tuple[int, Array]]:
    """How far off each delayed row may be, for each cause."""
    return [(k, each) for k, slips in stretch.passage.slips.items() for each in slips] if stretch.passage else []


def _listed(by: Filter, jets: Sequence[Array]) -> list[Array]:
    """The time in the middle of the window, then the filtered rows, their first derivatives, and so on."""
    return [by.time - by.window / 2, *(row for each in jets for row in each)]


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
