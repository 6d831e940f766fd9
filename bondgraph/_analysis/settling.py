"""The steady state on which a model settles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.sparse import csc_array, diags_array

from bondgraph._errors import SolverError, listing
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.integrator import Stretch
from bondgraph._numeric.interrupts import stop_if_interrupted
from bondgraph._numeric.newton import newton
from bondgraph._numeric.watches import Stake
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.events import Events
from bondgraph._simulation.run import tolerances_for
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.start import Beginning

_MARKS = np.geomspace(1e-3, 1.0, 7)
_CLOSER = np.linspace(0, 1, 33)[1:]
_DECADES, _ZOOMS = 16, 7
_MOST_SWITCHES = 10  # after these a law is held over each span, since a plant that cycles would switch for ever
_AT_REST = 1e-7

Objection = Callable[[Point], str | None]


def find_steady_state(
    engine: Engine, scenario: Scenario, beginning: Beginning, objection: Objection, *, nearest: bool
) -> Point:
    """The steady state on which the model settles; or, if it settles on none or with `nearest`, Newton's.

    Following the motion first keeps every conserved quantity, and keeps away from roots that are not physical.
    One that Newton's method finds alone must meet with no `objection`.
    """
    structure = engine.program.structure
    point = beginning.point.copy()
    events = Events(engine, scenario, point, [])
    search = _Search(engine, beginning, objection)
    events.happen(point)
    for _ in range(100):
        point = search.solve(point, nearest)
        held = point.p.copy()
        events.happen(point)
        if np.array_equal(held, point.p):
            return point
    owners = [event.name for event in events.log] or [mode.owner for mode in engine.program.modes]
    keep = "keeps" if len(set(owners)) == 1 else "keep"
    raise SolverError(f"'{structure.name}' has no steady state: {listing(owners)} {keep} switching.")


class _Search:
    def __init__(self, engine: Engine, beginning: Beginning, objection: Objection) -> None:
        self._engine, self._sizes, self._objection = engine, beginning.sizes, objection
        program = engine.program
        equations = column([program.ode, program.alg])
        self._residuals = program.call(equations)
        self._slopes = program.jacobian(equations, ca.vertcat(program.x, program.z))
        self._tolerances = tolerances_for(engine, beginning, 1e-7, None)

    def solve(self, start: Point, nearest: bool) -> Point:
        if not len(start.x):
            return start
        rates = np.abs(self._slopes.matrix(start).diagonal()[: len(start.x)])
        rates = rates[np.isfinite(rates) & (rates > 0)]
        quickest, slowest = (1 / rates.max(), 1 / rates.min()) if len(rates) else (1.0, 1.0)
        followed, latest = None, start
        if not nearest:
            followed, latest = self._follow(start, quickest)
        if followed:
            return followed
        program, reason = self._engine.program, None
        for guess in (start, latest):
            if (root := self._polish(guess, 1e9 * slowest)) and not (reason := self._objection(root)):
                return root
        if reason:
            raise SolverError(
                f"No steady state of '{program.structure.name}' was found: where the equations balance, {reason}."
            )
        changes = program.rates(latest)
        worst = int(np.argmax(np.nan_to_num(np.abs(changes) / self._sizes, nan=np.inf)))
        name = program.structure.label(program.schedule.states[worst])
        raise SolverError(
            f"No steady state of '{program.structure.name}' was found: '{name}' keeps changing, "
            f"by {changes[worst]:.3g} per second. Check the inputs, or give a guess.",
            variable=name,
        )

    def _follow(self, point: Point, span: float) -> tuple[Point | None, Point]:
        """Integrate over ever longer spans until Newton's method has only a short way left to go."""
        switches, longest = _MOST_SWITCHES, span * 10 ** (_DECADES - 0.5)
        # An implicit unknown may leap at the start, as the pH of a tank does with its first drops.
        while len(point.z) and span > 1e-9 * longest / 10**_DECADES and not self._gets_going(point, 10 * span):
            span /= 1e3
        while span < longest:
            span *= 10
            while True:
                stretch = self._engine.integrator.run(point, span, _MARKS, self._tolerances, frozen=True)
                if not switches or (switched := self._first_switch(point, span, stretch)) is None:
                    break
                point, switches = switched, switches - 1
                self._engine.settle(point, check=False)
            if stretch.failure:
                break
            point = replace(point, x=stretch.x[-1], z=stretch.z[-1], p=point.p.copy())
            self._engine.settle(point, check=False)
            root = self._polish(point, 1e4 * span, 30)
            if root and (np.abs(root.x - point.x) <= 1e-3 * (np.abs(root.x) + 1e-3 * self._sizes)).all():
                return root, point
        return None, point

    def _gets_going(self, point: Point, span: float) -> bool:
        return bool(len(self._engine.integrator.run(point, span, _MARKS, self._tolerances, frozen=True).x))

    def _first_switch(self, start: Point, span: float, stretch: Stretch) -> Point | None:
        """The point just past the first switch of a law, if any. Where the motion ends may depend on where that was."""
        engine = self._engine
        events = np.flatnonzero(engine.watches.stakes == Stake.EVENT)
        if not len(events):
            return None
        sides = engine.sampled(start)[events] >= 0
        before, beyond, length, marks = start, None, span, _MARKS
        for _ in range(_ZOOMS):
            points = [replace(start, x=x, z=z, p=start.p.copy()) for x, z in zip(stretch.x, stretch.z)]
            first = next((k for k, at in enumerate(points) if ((engine.sampled(at)[events] >= 0) != sides).any()), None)
            if first is not None:
                beyond = points[first]
            elif stretch.failure:  # A law that is held past its switch may have no value there.
                first = min(len(points), len(marks) - 1)
            else:
                break
            before = points[first - 1] if first else before
            length *= 1.1 * (marks[first] - (marks[first - 1] if first else 0))
            marks = _CLOSER
            stretch = engine.integrator.run(before, length, marks, self._tolerances, frozen=True)
        return beyond

    def _polish(self, guess: Point, horizon: float, iterations: int = 200) -> Point | None:
        """Newton's method, each step being an implicit Euler step of `horizon`, so that conserved sums stay put."""
        stop_if_interrupted()
        count = len(guess.x)
        shift = diags_array(np.concatenate((np.full(count, 1 / horizon), np.zeros(len(guess.z)))))

        def at(values: Array) -> Point:
            return replace(guess, x=values[:count], z=values[count:], p=guess.p.copy())

        root = newton(
            lambda values: self._residuals(at(values)),
            lambda values: csc_array(self._slopes.matrix(at(values)) - shift),
            np.concatenate((guess.x, guess.z)),
            np.concatenate((1e-3 * self._sizes, np.full(len(guess.z), 1e-6))),
            iterations,
        )
        return at(root) if root is not None and self._rests(at(root)) else None

    def _rests(self, point: Point) -> bool:
        """Whether each rate is nothing beside its terms. Short steps do not show that: a slow drift has them too."""
        program, count = self._engine.program, len(point.x)
        rates = np.abs(program.rates(point))
        sizes = np.concatenate((np.abs(point.x) + self._sizes, np.abs(point.z) + 1e-3))
        terms = (abs(self._slopes.matrix(point)) @ sizes)[:count]
        if (rates > _AT_REST * terms).any():
            terms = terms + abs(program.jacobian(program.ode, program.p).matrix(point)) @ np.abs(point.p)
        return not (rates > _AT_REST * terms).any()
