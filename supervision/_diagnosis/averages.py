"""An ARR over a record, as some dozens of overlapping averages whose slope in every sample is known.

That gives the covariance of the averages, within an ARR and between ARRs, and their response to a fault of any
course in time.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array, diags_array

from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.check import Check, Feeds, Traces
from bondgraph.supervision._residuals.feed import Feed, Stretch
from bondgraph.supervision._residuals.history import carried_back
from bondgraph.supervision._residuals.noise import Noise

AVERAGES = 40
_PROBE = 1e-6

Matrix = Any  # sparse or dense, with a row per average and a column per sample


class Averages:
    """The averages of one check's `sizing` residual, over those parts of a record where it is valid.

    `ends` are the times at which they end, and `doubt` bounds their errors that are not noise.
    """

    def __init__(self, check: Check, time: Array, values: Mapping[str, Array], noise: Mapping[str, Noise]) -> None:
        self.residual, self.limits = check.sizing
        self._time, self._values, self._noise = time, values, noise
        self.ends: Array = np.empty(0)
        self._through_healthy: Array | None = None
        same = check.sizing.limits == check.limits
        residuals = [check.residual, *check.variants] if same else [self.residual]
        stretches = Feeds(residuals, self.limits.step, noise).push(time, values)
        own = Feed(self.residual, self.limits.step, noise).push(time, values)
        if not stretches or own is None or len(own.rows[0]) < self.residual.order + 4:
            return
        self._healthy, times = own, own.rows[0]
        self._spread = csr_array(diags_array(np.ones(len(time)), format="csr")[np.flatnonzero(own.present)])

        pieces = max(self.residual.order, 1) + 1
        hop = max(len(times) / AVERAGES, 2) * float(np.median(np.diff(times)))
        self.span = pieces * hop if self.residual.terms is not None else self.limits.window
        filtered, errors = Traces(residuals, self.limits._replace(window=self.span), noise).judged(stretches)
        doubt = errors.doubt + 3 * errors.drift + self.limits.skew * errors.skew
        # The trace's window is full a few samples later than an average's.
        valid, hop = np.isfinite(filtered + doubt), max(self.span / pieces, hop / 2)
        judged = stretches[0].rows[0]
        ends = np.arange(times[-1], times[0] + self.span, -hop)[::-1]
        after = np.minimum(np.searchsorted(judged, ends), len(judged) - 1)
        kept = valid[after] & valid[np.maximum(after - 1, 0)]
        self.ends, self.doubt = ends[kept], doubt[after[kept]]
        if len(self.ends):
            self._operators = _operators(times, self.ends, self.span, pieces, self.residual.order)

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def mean(self) -> Matrix:
        """The slopes in an offset of the residual itself."""
        return self._operators[0] @ self._spread

    def values(self, courses: Mapping[str, Array]) -> Array:
        """The averages, less the healthy mean, if the fault modes take those courses."""
        return self.linearised(courses, {})[0]

    def linearised(self, courses: Mapping[str, Array], probes: Mapping[str, float]) -> tuple[Array, dict[str, Matrix]]:
        """The same, and the slopes in the signals named in `probes`, each over a step of that size."""
        values, slopes = self._linearised(courses, probes)
        return values, {name: whole for name, (whole, _) in slopes.items()}

    def disturbances(self) -> dict[tuple[str, str], Matrix]:
        """The response to independent errors of unit size: the noise of each sample, and the time of each jump."""
        residual, found = self.residual, {}
        sizes = {
            name: float(np.abs(self._healthy.rows[residual.signals.index(name) + 1]).max()) for name in residual.logged
        }
        probes = {name: max(self._noise[name].deviation, _PROBE * size) or _PROBE for name, size in sizes.items()}
        for name, (whole, lower) in self._linearised({}, probes)[1].items():
            if deviation := self._noise[name].deviation:
                found[name, "noise"] = whole * deviation
            if (jump := self._healthy.jump[residual.signals.index(name)]).any() and lower is not None:
                found[name, "jumps"] = lower @ diags_array(jump @ self._spread / 12**0.5)
        return found

    def _linearised(
        self, courses: Mapping[str, Array], probes: Mapping[str, float]
    ) -> tuple[Array, dict[str, tuple[Matrix, Matrix | None]]]:
        """Each slope comes with its part that is integrated, which is all that the time of a jump matters to."""
        residual, healthy = (
            self.residual,
            not any(courses[name].any() for name in self.residual.modes if name in courses),
        )
        through = self._through_healthy if healthy else None
        anew = not healthy or bool(residual.observer and probes and through is None)
        stretch = self._stretch(courses, linearised=bool(probes)) if anew else self._healthy
        positions = {name: residual.signals.index(name) + 1 for name in probes if name in residual.signals}
        steps = {positions[name]: probes[name] for name in positions}
        if stretch.passage and positions:
            for k in stretch.passage.slips:
                steps[k] = probes.get(residual.roots[k - 1]) or _PROBE * (float(np.abs(stretch.rows[k]).max()) or 1.0)
        signals = list(steps)
        if stretch.track and positions:
            spreads = enumerate(residual.relation._guesses, len(residual.signals) + 1)
            steps |= {position: _PROBE * spread for position, (_, spread) in spreads}
        with np.errstate(all="ignore"):
            values, parts = (self._by_jets if residual.terms is None else self._by_terms)(stretch.rows, steps)
        slopes = {}
        for position in signals:
            integrated = parts[position][: None if residual.terms is None else -1]
            slopes[position] = _sum(parts[position]), _sum(integrated) if integrated else None
        if residual.observer and stretch.track and positions:
            unknowns = range(len(residual.signals) + 1, len(stretch.rows))
            if through is None:
                weights = np.array([_sum(parts[position]).toarray() for position in unknowns]).T
                through = residual.observer.carried_back(stretch.track, weights)
                self._through_healthy = through if healthy else self._through_healthy
            for position, (whole, lower) in slopes.items():
                more = csr_array(through[:, :, position - 1].T)
                slopes[position] = whole + more, more if lower is None else lower + more
        if stretch.passage and positions:
            dense = {position: whole.toarray() for position, (whole, _) in slopes.items()}
            for conveyor, leaving in reversed(list(zip(residual.conveyors, stretch.passage.leaving))):
                carried_back(conveyor, leaving, stretch.rows, steps, dense)
            slopes = {position: (csr_array(dense[position]), lower) for position, (_, lower) in slopes.items()}
        spread, widened = self._spread, {}
        for name, position in positions.items():
            whole, lower = slopes[position]
            widened[name] = whole @ spread, None if lower is None else lower @ spread
        return values - self.limits.offset, widened

    def _stretch(self, courses: Mapping[str, Array], *, linearised: bool) -> Stretch:
        residual, healthy = self.residual, self._healthy
        if residual.observer or residual.conveyors:
            feed = Feed(residual, self.limits.step, self._noise)
            return feed.push(self._time, {**self._values, **courses}, linearised=linearised) or healthy
        rows = [
            courses[name][healthy.present] if name in courses else row
            for name, row in zip(residual.signals, healthy.rows[1:])
        ]
        return healthy._replace(rows=[healthy.rows[0], *rows])

    def _by_terms(self, rows: Sequence[Array], steps: Mapping[int, float]) -> tuple[Array, dict[int, list[Matrix]]]:
        values, parts = np.zeros(len(self)), {position: list[Matrix]() for position in steps}
        for operator, term in zip(self._operators, self.residual.terms or ()):
            value, changes = term.changes(rows, [{position: step} for position, step in steps.items()])
            values += operator @ value
            for (position, step), change in zip(steps.items(), changes):
                scaled = operator.copy()
                scaled.data *= np.where(np.isfinite(change), change / step, 0.0)[operator.indices]
                parts[position].append(scaled)
        return values, parts

    def _by_jets(self, rows: Sequence[Array], steps: Mapping[int, float]) -> tuple[Array, dict[int, list[Matrix]]]:
        width, orders = len(rows) - 1, range(len(self._operators))
        jets = [self.ends - self.span / 2, *(operator @ row for operator in self._operators for row in rows[1:])]
        # A step in a derivative is as small, for its kind, as one in the signal.
        moves = [(position, order, step / self.span**order) for position, step in steps.items() for order in orders]
        values, changes = self.residual.pointwise.changes(jets, [{k + order * width: step} for k, order, step in moves])
        parts = {position: list[Matrix]() for position in steps}
        for (position, order, step), change in zip(moves, changes):
            parts[position].append(
                diags_array(np.where(np.isfinite(change), change / step, 0.0)) @ self._operators[order]
            )
        return values, parts


def _sum(matrices: Sequence[Matrix]) -> Matrix:
    return sum(matrices[1:], matrices[0])


def _operators(time: Array, ends: Array, span: float, pieces: int, highest: int) -> list[Matrix]:
    """For each order up to the `highest`, the matrix that takes samples to averages of that derivative.

    Neighbours are differenced or averaged alike for all orders, and then weighted by a B-spline.
    """
    chains: list[Matrix] = [csr_array(diags_array(np.ones(len(time))))]
    for _ in range(highest):
        shape = (len(time) - 1, len(time))
        mean = diags_array([0.5, 0.5], offsets=[0, 1], shape=shape)
        slope = diags_array(1 / np.diff(time)) @ diags_array([-1.0, 1.0], offsets=[0, 1], shape=shape)
        chains = [*(mean @ each for each in chains), slope @ chains[-1]]
        widths, time = np.diff(time), (time[1:] + time[:-1]) / 2
    if not highest:
        widths = np.gradient(time)
    bump = BSpline.basis_element(np.linspace(0, 1, pieces + 1), extrapolate=False)
    firsts, lasts = np.searchsorted(time, ends - span, "right"), np.searchsorted(time, ends)
    columns = [np.arange(first, last) for first, last in zip(firsts, lasts)]
    weights = [np.nan_to_num(bump((end - time[each]) / span)) * widths[each] for end, each in zip(ends, columns)]
    data = np.concatenate([each / (each.sum() or 1.0) for each in weights])
    starts = np.cumsum([0, *map(len, columns)])
    averaging = csr_array((data, np.concatenate(columns), starts), shape=(len(ends), len(time)))
    return [csr_array(averaging @ each) for each in chains]
