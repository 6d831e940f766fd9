"""What happens at an instant: held values change, switches flip, rules fire and samplers step."""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from bondgraph._errors import Error, ModelError, SolverError, listing, nearest, warn
from bondgraph._graph.structure import Kind, Rule
from bondgraph._language.statements import Sample
from bondgraph._numeric.calls import Point
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.history import History
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.trace import Trace
from bondgraph._units import number

_MOST_ROUNDS = 1000
_MOST_SAMPLES = 1e8


class Event(NamedTuple):
    """Something that happened in a run: a fault's edge, a jump in a law, or a change of a discrete state."""

    time: float
    name: str
    description: str


def instant(time: float) -> float:
    """How far apart two times near this one may be through rounding alone, as 3*0.1 and 0.3 are."""
    return 8 * math.ulp(time)


class Events:
    """The discrete side of one run."""

    def __init__(self, engine: Engine, scenario: Scenario, point: Point, histories: list[History]) -> None:
        self._engine, self._program, self._histories = engine, engine.program, histories
        program, rules = engine.program, engine.program.structure.rules
        self.log = [self._reported(0.0, each) for each in scenario.changes if each.time <= 0 and each.description]
        self.stopped = False
        self._changes = deque(change for change in scenario.changes if change.time > 0)
        self._state_slots = {state: slot for slot, state in enumerate(program.schedule.states)} if rules else {}
        self._triggered = [rule for rule in rules if rule.condition is not None]
        self._conditions = program.reader(rule.condition for rule in self._triggered if rule.condition is not None)
        self._were_true = np.zeros(len(self._triggered), bool)
        self._samplers = self._in_signal_order([rule for rule in rules if rule.period is not None])
        self._periods = [self._period(rule, point) for rule in self._samplers]
        self._counts = [0] * len(self._samplers)
        self.traces = {each.owner: Trace(program, each) for each in program.structure.traced if each.keep}
        self._memories: dict[str, dict[str, Any]] = {owner: {"trace": each} for owner, each in self.traces.items()}

    def check_length(self, end: float) -> None:
        for rule, period in zip(self._samplers, self._periods):
            if end > _MOST_SAMPLES * period:
                raise ModelError(f"'{rule.owner}' would take {end / period:.3g} samples in this run. Check its period.")

    def next_time(self, point: Point, end: float) -> float:
        """The next time at which something is known to happen."""
        time = min([end, *(count * period for count, period in zip(self._counts, self._periods))])
        if self._changes:
            time = min(time, self._changes[0].time)
        for history in self._histories:
            time = history.next_time(point, time)
        if self._engine.clocks.size:
            time = self._next_crossing(point, time)
        return time

    def _next_crossing(self, point: Point, before: float) -> float:
        clocks = self._engine.clocks
        values, slopes = clocks(point).reshape(2, -1)
        above = values >= 0
        nearing = np.flatnonzero(np.where(above, slopes < 0, slopes > 0))
        if not len(nearing):
            return before
        waits = -values[nearing] / slopes[nearing]
        first, time = nearing[np.argmin(waits)], point.t + float(waits.min())
        nudge = math.ulp(time)
        while time < before and (clocks(Point(time, point.x, point.z, point.p))[first] >= 0) == above[first]:
            time, nudge = time + nudge, 2 * nudge
        return time if time < before else before

    def happen(self, point: Point) -> None:
        """Do all that is due at the point's time."""
        program, now = self._program, point.t + instant(point.t)
        contents = self._engine.contents(point)
        modes = point.p[program.mode_slots].copy()
        while self._changes and self._changes[0].time <= now:
            change = self._changes.popleft()
            point.p[program.slots[change.variable]] = change.value
            if change.description:
                self.log.append(self._reported(change.time, change))
        for history in self._histories:
            history.load(point)
        self._agree(point, contents)
        for k, rule in enumerate(self._samplers):
            if self._counts[k] * self._periods[k] <= now:
                self._counts[k] += 1
                contents = self._engine.contents(point)
                self._assign(point, self._updates(rule, point))
                self._agree(point, contents)
        if point.t > 0 and len(modes):
            ruled = {rule.owner for rule in self._triggered}
            flipped = (program.modes[k].owner for k in np.flatnonzero(modes != point.p[program.mode_slots]))
            self.log += [Event(point.t, owner, "switches") for owner in dict.fromkeys(flipped) if owner not in ruled]

    def _agree(self, point: Point, contents: np.ndarray) -> None:
        """Settle the point and fire the rules that this makes true, until none is left. A round fires together."""
        for _ in range(_MOST_ROUNDS):
            self._engine.settle(point)
            if len(contents):
                self._engine.share_out(point, contents)
                contents = self._engine.contents(point)
            if not self._triggered:
                return
            true = self._conditions(point) > 0.5
            firing = [self._triggered[k] for k in np.flatnonzero(true & ~self._were_true)]
            self._were_true = true
            if not firing:
                return
            for rule, updates in [(rule, self._updates(rule, point)) for rule in firing]:
                self._fire(rule, updates, point)
        owners = listing(rule.owner for rule in firing)
        raise SolverError(f"At t = {point.t:.6g} s the events of {owners} undo each other without end.", time=point.t)

    def _fire(self, rule: Rule, updates: dict[int, float], point: Point) -> None:
        if rule.fail:
            raise SolverError(
                f"At t = {point.t:.6g} s in '{rule.owner}': {rule.description}", time=point.t, variable=rule.owner
            )
        if rule.warn and not any(each[1:] == (rule.owner, rule.description) for each in self.log):
            warn(f"At t = {point.t:.6g} s in '{rule.owner}': {rule.description}")
        changed = self._assign(point, updates)
        self.stopped |= rule.stop
        if rule.step is None and (changed or rule.stop or not updates):
            label = self._program.structure.label
            what = ", ".join(
                [f"{label(each)} = {updates[each]:.6g}" for each in changed] + ["stops the run"] * rule.stop
            )
            self.log.append(Event(point.t, rule.owner, what or rule.description))

    def _assign(self, point: Point, updates: dict[int, float]) -> list[int]:
        changed = []
        for variable, value in updates.items():
            vector, slots = (
                (point.x, self._state_slots) if variable in self._state_slots else (point.p, self._program.slots)
            )
            if not math.isfinite(value):
                name = self._program.structure.label(variable)
                raise SolverError(
                    f"At t = {point.t:.6g} s an event sets '{name}' to {value}.", time=point.t, variable=name
                )
            if vector[slots[variable]] != value:
                vector[slots[variable]] = value
                changed.append(variable)
        return changed

    def _updates(self, rule: Rule, point: Point) -> dict[int, float]:
        program = self._program
        updates = dict(zip(rule.targets, program.reader(rule.values)(point).tolist()))
        if rule.step is None:
            return updates
        if rule.owner in self.traces:
            self.traces[rule.owner].add(point)
        values = dict(zip(rule.scope, program.reader(rule.scope.values())(point).tolist()))
        try:
            returned = rule.step(Sample(point.t, values, self._memories.setdefault(rule.owner, {})))
        except Error:
            raise
        except Exception as error:
            message = f"At t = {point.t:.6g} s the step of '{rule.owner}' raised {type(error).__name__}: {error}"
            raise SolverError(message, time=point.t, variable=rule.owner) from error
        settable = self._settable(rule)
        if not hasattr(returned, "items"):
            raise ModelError(
                f"The step of '{rule.owner}' must return a mapping with new values for {listing(settable)}."
            )
        for name, value in returned.items():
            if name not in settable:
                raise ModelError(
                    f"The step of '{rule.owner}' sets '{name}', which is no discrete state of it. "
                    f"{nearest(name, settable)}"
                )
            updates[settable[name]] = (
                value if isinstance(value, float) else number(value, None, f"'{rule.owner}.{name}'")
            )
        return updates

    def _settable(self, rule: Rule) -> dict[str, int]:
        quantities = self._program.structure.quantities
        own = {name: each for name, each in rule.scope.items() if quantities[each].kind is Kind.DISCRETE}
        return {
            name: each for name, each in own.items() if quantities[each].name in (rule.owner, f"{rule.owner}.{name}")
        }

    def _period(self, rule: Rule, point: Point) -> float:
        assert rule.period is not None
        period = float(self._program.reader([rule.period])(point)[0])
        if self._program.structure.quantities[rule.period].kind not in (Kind.PARAMETER, Kind.CONSTANT) or period <= 0:
            raise ModelError(f"The period of '{rule.owner}' must be a constant above zero.")
        return period

    def _in_signal_order(self, rules: list[Rule]) -> list[Rule]:
        """Samplers that are due together step in the order of the signals; in a ring, in the order of their names."""
        if len(rules) < 2:
            return rules
        writer = {each: k for k, rule in enumerate(rules) for each in (*rule.targets, *self._settable(rule).values())}
        feeds: Any = nx.DiGraph()
        feeds.add_nodes_from(range(len(rules)))
        for k, rule in enumerate(rules):
            needs = self._program.schedule.needs([*rule.values, *rule.scope.values()])
            feeds.add_edges_from((writer[each], k) for each in needs if each in writer)
        # The steps of one component share its memory, which no signal shows.
        stepping: dict[str, list[int]] = {}
        for k, rule in enumerate(rules):
            if rule.step is not None:
                stepping.setdefault(rule.owner, []).append(k)
        for own in stepping.values():
            nx.add_cycle(feeds, own)
        rings = nx.condensation(feeds)
        groups = [
            sorted(rings.nodes[ring]["members"], key=lambda k: (rules[k].owner, k))
            for ring in nx.topological_sort(rings)
        ]
        return [rules[k] for group in groups for k in group]

    def _reported(self, time: float, change: Any) -> Event:
        return Event(time, self._program.structure.label(change.variable), change.description)
