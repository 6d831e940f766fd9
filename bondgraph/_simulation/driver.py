"""The simulator's own clock: it integrates smooth stretches, and stops wherever something happens."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from bondgraph._errors import SolverError, listing
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.integrator import MOST_STEPS, Stretch, Tolerances
from bondgraph._numeric.newton import polish_implicit
from bondgraph._numeric.watches import Stake
from bondgraph._simulation.crossings import COUNT, FRACTIONS, DeadBand, first_suspect
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.events import Events, instant
from bondgraph._simulation.failures import breakdown
from bondgraph._simulation.progress import Progress
from bondgraph._simulation.record import Record
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.start import Beginning

_END = np.ones(1)
_STEPS_PER_STRETCH = {Stake.EVENT: COUNT, Stake.ACCURACY: 4 * COUNT, Stake.VALIDITY: 50 * COUNT}
_STEPS_PER_PERIOD = 64
_IMPLICIT_TOLERANCE = 1e-6  # only ends IDAS's iterations: what it does to a state is held to that state's tolerance
_LOCATED = 3e-6  # a crossing is interpolated once it lies within this share of an ordinary stretch
_TOGETHER = 1e-4  # crossings within this share of that last interval count as one
_FINEST = 1e-15  # the share of the run below which no pulse is looked for
_CHATTER_EVENTS, _CHATTER_SHARE = 100, 1e-6
_STALL_STEPS, _HOPELESS_STEPS = 500_000, 2e8
_VALUES_PER_CALL = 300_000  # states times outputs; it keeps each call to the solver short


class Driver:
    """One run. `record` holds its outputs so far and `events.log` its events, however it ends."""

    def __init__(
        self, engine: Engine, scenario: Scenario, beginning: Beginning, times: Array, tolerances: Tolerances
    ) -> None:
        self.engine, self.point, self.tolerances = engine, beginning.point, tolerances
        self.record = Record(engine.program, times, self.point)
        self.events = Events(engine, scenario, self.point, beginning.histories)
        self.record.traces = self._traces = self.events.traces
        self._histories, self._sizes = beginning.histories, beginning.sizes
        self._end = float(times[-1])
        self._watch_count = engine.sampled.size - 2 * len(self._histories)
        stake = Stake.EVENT if self._histories or self._traces else Stake(engine.watches.stakes.max(initial=0))
        self._steps = _STEPS_PER_STRETCH[stake]
        self._reach = self._end / 64 if stake is Stake.EVENT else self._end
        self._band = DeadBand(engine.watches.stakes == Stake.ACCURACY)
        self._zoom, self._crossed_at = math.inf, math.nan
        self._crossings: deque[tuple[float, str]] = deque(maxlen=_CHATTER_EVENTS)
        self._work, self._work_since = 0, 0.0

    def run(self, progress: Progress) -> None:
        point, events = self.point, self.events
        events.check_length(self._end)
        while True:
            events.happen(point)
            self.record.take_now(point, final=events.stopped)
            if events.stopped or point.t >= self._end:
                return
            stop, crossed = events.next_time(point, self._end), False
            while not crossed and point.t < stop:
                progress.update(point.t)
                if stop - point.t <= instant(stop):
                    point.t = stop
                else:
                    crossed = self._advance(stop)

    def _advance(self, stop: float) -> bool:
        """Integrate one stretch, or part of it. Return whether it ended on a crossing."""
        point, record = self.point, self.record
        longest = self._longest_step()
        length = min(
            self._reach, self._zoom, longest * (self._steps / 2 if self.engine.sampled.size else MOST_STEPS / 4)
        )
        until = stop if point.t + 1.01 * length >= stop else point.t + max(length, 2 * instant(point.t))
        outputs = record.due_before(until - instant(until))
        most = max(16, _VALUES_PER_CALL // (len(point.x) + len(point.z) + 1))
        if len(outputs) > most:
            outputs, until = outputs[:most], float(outputs[most])
        span = until - point.t
        marks = FRACTIONS[1:] if self.engine.sampled.size or self._traces else _END
        wanted = np.maximum((outputs - point.t) / span, 0.0)
        fractions = np.union1d(marks, wanted[wanted > 0]) if len(outputs) else marks
        stretch = self.engine.integrator.run(point, span, fractions, self._tolerances()._replace(step=longest))
        self._count_work(stretch, stop)

        # Row 0 is the start of the stretch.
        grid = np.concatenate(([0.0], fractions[: len(stretch.x)]))
        x, z = np.vstack((point.x, stretch.x)), np.vstack((point.z, stretch.z))
        times = np.where(grid == 1.0, until, point.t + span * grid)
        crossing = None
        if self.engine.sampled.size:
            rows = np.searchsorted(grid, FRACTIONS[grid[-1] >= FRACTIONS])
            if self.engine.watches_implicit:
                z[rows] = polish_implicit(self.engine.program, times[rows], x[rows], z[rows], point.p)
            last, crossing = self._inspect(times[rows], x[rows], z[rows], stretch, span)
            row = int(rows[last])
        else:
            row = len(grid) - 1
            if stretch.failure:
                self._shorten(span * (fractions[row] - grid[row]) / 4)
            else:
                self._reach = max(self._reach, span * min(10.0, MOST_STEPS * len(fractions) / (2 * stretch.steps + 1)))

        reached = crossing or Point(float(times[row]), x[row].copy(), z[row].copy(), point.p)
        passed = np.searchsorted(grid, wanted[outputs < reached.t - instant(reached.t)])
        implicit = polish_implicit(self.engine.program, times[passed], x[passed], z[passed], point.p)
        record.take(x[passed], implicit, point.p)
        if self._traces and reached.t > point.t:
            kept = np.searchsorted(grid, FRACTIONS[grid[row] >= FRACTIONS])[:: max(1, COUNT // (stretch.steps + 1))]
            for trace in self._traces.values():
                trace.extend(times[kept], x[kept], z[kept], reached)
        point.t, point.x, point.z = reached.t, reached.x, reached.z
        return crossing is not None

    def _inspect(self, times: Array, x: Array, z: Array, stretch: Stretch, span: float) -> tuple[int, Point | None]:
        """Decide up to which sample a watched stretch can be trusted, and whether a crossing follows it."""
        if stretch.steps > 2 * self._steps and span > _LOCATED * self._reach:
            self._shorten(span * max(0.1, 0.8 * self._steps / stretch.steps))
            return 0, None
        values = self.engine.sampled.along(times, x, z, self.point.p)
        shift = self._band.shift(values[:, : self._watch_count])
        watches = values[:, : self._watch_count] + shift
        finest = span / COUNT <= max(_FINEST * self._end, 4 * instant(times[-1]))
        suspect = first_suspect(watches, dips=not finest, leaving=self._crossed_at == self.point.t)
        close = finest or bool(suspect and suspect.crosses and span / COUNT <= _LOCATED * min(self._reach, self._end))
        if stretch.failure and not suspect:
            self._shorten(span * max(len(times) - 1, 8) / COUNT / 2)
            return 0, None
        last, crossing = suspect.before if suspect else COUNT, None
        if suspect and close:
            self._band.crossed(suspect.watch)
            crossing = self._cross(times[last:], x[last:], z[last:], watches[last], shift, suspect.watch)
        if not self._remember(values[:, self._watch_count :], last + (crossing is not None), crossing):
            self._shorten(span / 2)
            return 0, None
        if not suspect and span >= 0.99 * self._reach:
            self._reach *= min(4.0, max(0.5, 0.8 * self._steps / (stretch.steps + 1)))
        # The bracket is widened a little, since a new start moves the crossing within the solver's tolerance.
        self._zoom = 1.1 * (times[suspect.after] - times[last]) if suspect and not close else math.inf
        return last, crossing

    def _cross(self, times: Array, x: Array, z: Array, watches: Array, shift: Array, watch: int) -> Point:
        """The point just past the first crossing between the first two samples, found by bisection."""
        start, length, above = float(times[0]), float(times[1] - times[0]), watches >= 0

        def at(share: float) -> Point:
            time = max(start + share * length, math.nextafter(start, math.inf))
            return Point(time, x[0] + share * (x[1] - x[0]), z[0] + share * (z[1] - z[0]), self.point.p)

        def crossed(share: float) -> int:
            return int(((self.engine.sampled(at(share))[: self._watch_count] + shift >= 0) != above).sum())

        low, high = 0.0, 1.0
        while high - low > 1e-10:
            middle = (low + high) / 2
            low, high = (low, middle) if crossed(middle) else (middle, high)
        later = min(high + _TOGETHER, 1.0)
        point = at(later if crossed(later) > crossed(high) else high)
        self._crossed_at = point.t
        if not (owner := self.engine.watches.owners[watch]):
            return point
        self._crossings.append((point.t, owner))
        if len(self._crossings) == _CHATTER_EVENTS and point.t - self._crossings[0][0] < _CHATTER_SHARE * max(
            point.t, self._reach
        ):
            names = [name for _, name in self._crossings]
            raise SolverError(
                f"At t = {point.t:.6g} s {listing(names)} chatters: it switched {_CHATTER_EVENTS} times in "
                f"{point.t - self._crossings[0][0]:.3g} s. Give the switch some hysteresis, or smooth it with tanh.",
                time=point.t,
                variable=owner,
            )
        return point

    def _remember(self, samples: Array, last: int, crossing: Point | None) -> bool:
        """Add the delays' inputs to their histories, unless the samples are too far apart to describe them."""
        if not last or not self._histories:
            return True
        if crossing:
            samples = samples[: last + 1].copy()
            samples[last] = self.engine.sampled(crossing)[self._watch_count :]
        relative, columns = self.tolerances.relative, samples.T
        if not np.isfinite(samples[: last + 1]).all():
            return False
        fitted = [
            each.fit(columns[2 * k], columns[2 * k + 1], last, relative) for k, each in enumerate(self._histories)
        ]
        if any(pieces is None for pieces in fitted):
            return False
        for k, (history, pieces) in enumerate(zip(self._histories, fitted)):
            history.extend(pieces or [], columns[2 * k + 1][: last + 1], relative)
        return True

    def _longest_step(self) -> float:
        """While nothing responds to a periodic function, the solver could leap whole periods of it."""
        if not self.engine.paces.size:
            return self.tolerances.step
        pace = np.nan_to_num(np.abs(self.engine.paces(self.point)), posinf=0.0).max(initial=0.0)
        return min(self.tolerances.step, 2 * math.pi / (_STEPS_PER_PERIOD * float(pace)) if pace else math.inf)

    def _tolerances(self) -> Tolerances:
        """An implicit unknown has no declared size, so its tolerance follows the largest value that it has had."""
        if len(self.point.z):
            relative = max(self.tolerances.relative, _IMPLICIT_TOLERANCE)
            implicit = np.maximum(self.tolerances.implicit, relative * np.abs(self.point.z))
            self.tolerances = self.tolerances._replace(implicit=implicit)
        return self.tolerances

    def _shorten(self, length: float) -> None:
        if length < max(4 * instant(self.point.t), 1e-20 * self._end):
            raise breakdown(self.engine.program, self.point, self._sizes, self._end, "the solver cannot go on")
        self._reach, self._zoom = length, math.inf

    def _count_work(self, stretch: Stretch, stop: float) -> None:
        """Give up on a run whose pace means that it would not end."""
        self._work += max(stretch.steps, COUNT if stop - self.point.t > self._reach else 0) + MOST_STEPS * bool(
            stretch.failure
        )
        if self._work >= _STALL_STEPS:
            covered = self.point.t - self._work_since
            if (
                self._end - self.point.t
            ) * self._work > _HOPELESS_STEPS * covered and self.point.t < 2 * self._work_since:
                what = f"the run stalls: its last {self._work} steps covered {covered:.3g} s"
                raise breakdown(self.engine.program, self.point, self._sizes, self._end, what)
            self._work, self._work_since = 0, self.point.t
