"""All the PI and PID gains that stabilise a first-order model with dead time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.optimize import brentq

from bondgraph import ModelError
from bondgraph._errors import spelt_right
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.controllers._dead_time import FOPDT, Gains, lag_angle, with_delay
from bondgraph.controllers._tuning import USUAL_RULE, Rule, read_rule, read_rules, rule_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHORTER, _LONGER = np.geomspace(1, 1e-6, 400), np.geomspace(1, 1e3, 200)


class StabilityRegion:
    """The gains with integral action that stabilise a `FOPDT` (Silva, Datta and Bhattacharyya, 2005).

    `gains in region` tests some `Gains`. `pi_range` and `pid_range` are the open intervals of the proportional gain
    within which some PI or PID controller is stable. Under a negative process gain, all the gains change sign.
    """

    def __init__(self, process: FOPDT) -> None:
        self.process = process = with_delay(process)
        self._ratio = process.delay / process.time_constant
        self._summit = lag_angle(1 + self._ratio)
        self.pi_range = _rising(-1 / process.gain, process.ultimate_point().gain)
        self.pid_range = _rising(-1 / process.gain, self._loop_gain(self._summit) / process.gain)

    def __repr__(self) -> str:
        ranges = (f"{low:.6g} to {high:.6g}" for low, high in (self.pi_range, self.pid_range))
        return "<StabilityRegion: proportional from {} for PI, and from {} for PID>".format(*ranges)

    def __contains__(self, gains: object) -> bool:
        if not isinstance(gains, Gains):
            raise ModelError(f"A stability region holds Gains(proportional, integral, derivative), not {gains!r:.60}.")
        if not gains.integral:
            raise ModelError("The region is that of controllers with integral action. Use rightmost_root for others.")
        sides = self._sides(gains.proportional)
        return bool(sides) and all(a * gains.integral + b * gains.derivative < c for a, b, c in sides)

    def integral_limit(self, proportional: float) -> float:
        """A PI controller is stable for integral gains between 0 and this, which is 0 outside `pi_range`."""
        proportional = number(proportional, None, "The proportional gain")
        if not self.pi_range[0] < proportional < self.pi_range[1]:
            return 0.0
        slope, offset = self._line(proportional, 0.0, self._summit)
        return -offset / slope

    def boundary(self) -> Array:
        """The curve that bounds the PI region, as rows of (proportional, integral). An integral gain of 0 closes it."""
        angles = np.linspace(0, lag_angle(self._ratio), 201)
        integral = angles * (np.sin(angles) + angles * np.cos(angles) / self._ratio) / self.process.delay
        return np.column_stack(([self._loop_gain(each) for each in angles], integral)) / self.process.gain

    def polygon(self, proportional: float) -> Array:
        """The corners of the PID region at that gain, as rows of (integral, derivative); none outside `pid_range`."""
        proportional = number(proportional, None, "The proportional gain")
        if not (sides := self._sides(proportional)):
            return np.zeros((0, 2))
        slope, offset = self._line(proportional, 0.0, self._summit)
        most = self.process.time_constant / self.process.gain
        widest = 2 * (most - offset) / slope
        corners = np.array([(0.0, -most), (widest, -most), (widest, most), (0.0, most)])
        for a, b, c in sides:
            corners = _clipped(corners, c - corners @ (a, b))
        distinct = (np.abs(corners - np.roll(corners, 1, axis=0)) > 1e-9 * np.abs([widest, most])).any(axis=1)
        return np.array(corners[distinct])

    @spelt_right
    def plot(self, *, rules: Iterable[Rule] | None = None, proportional: Iterable[float] | None = None) -> Figure:
        """The PI region with the `rules` in it, and the PID region at some `proportional` gains."""
        from bondgraph.controllers._region_plots import plot_region

        low, high = self.pid_range
        slices = np.linspace(low, high, 8)[1:-1] if proportional is None else np.atleast_1d(np.array(proportional))
        tuned = {rule_name(rule): read_rule(rule)(self.process) for rule in read_rules(rules)}
        return plot_region(self.process, self.boundary(), tuned, {each: self.polygon(each) for each in slices.tolist()})

    @spelt_right
    def plot_rules(self, *, rules: Iterable[Rule] | None = None) -> Figure:
        """The gains of the `rules` and their limits, without units, against the ratio of delay to time constant."""
        from bondgraph.controllers._region_plots import plot_rules

        ratios = np.geomspace(min(1e-2, self._ratio / 2), max(1e2, 2 * self._ratio), 121)
        regions = [StabilityRegion(FOPDT(1.0, 1.0, each)) for each in ratios]
        curves = {}
        for rule in read_rules(rules):
            tuned = [read_rule(rule)(each.process) for each in regions]
            limits = [region.integral_limit(each.proportional) for region, each in zip(regions, tuned)]
            curves[rule_name(rule)] = np.array(
                [(each.proportional, each.integral, most) for each, most in zip(tuned, limits)]
            )
        return plot_rules(ratios, np.array([each.pi_range[1] for each in regions]), curves, self._ratio)

    def _loop_gain(self, angle: float) -> float:
        """The proportional gain times the process gain that can put a pole at the frequency angle/delay."""
        return angle * math.sin(angle) / self._ratio - math.cos(angle)

    def _line(self, proportional: float, low: float, high: float) -> tuple[float, float]:
        """derivative = slope*integral + offset puts a pole on the imaginary axis, at an angle between those two."""
        gain, delay = self.process.gain, self.process.delay
        angle = max(brentq(lambda x: self._loop_gain(x) - gain * proportional, low, high, xtol=1e-15), 1e-100)
        return (delay / angle) ** 2, -delay * (math.sin(angle) / angle + math.cos(angle) / self._ratio) / gain

    def _sides(self, proportional: float) -> list[tuple[float, float, float]]:
        """(a, b, c) for each condition a*integral + b*derivative < c; none if no controller is stable."""
        gain, lag = self.process.gain, self.process.time_constant
        if not -1 < gain * proportional < self._loop_gain(self._summit):
            return []
        slope, offset = self._line(proportional, 0.0, self._summit)
        sides = [(-gain, 0.0, 0.0), (0.0, gain, lag), (0.0, -gain, lag), (gain * slope, -gain, -gain * offset)]
        if gain * proportional > 1:
            slope, offset = self._line(proportional, self._summit, 2 * math.pi)
            sides.append((-gain * slope, gain, gain * offset))
        return sides


def _rising(one: float, other: float) -> tuple[float, float]:
    return min(one, other), max(one, other)


def _clipped(corners: Array, room: Array) -> Array:
    """The part of a convex polygon over which a linear function, given at its corners, is not negative."""
    kept = []
    for (here, left), (there, later) in pairwise([*zip(corners, room), *zip(corners[:1], room)]):
        if left >= 0:
            kept.append(here)
        if left * later < 0:
            kept.append(here + (there - here) * left / (left - later))
    return np.array(kept).reshape(-1, 2)


class DelayTolerance(NamedTuple):
    """A loop that is tuned for (1 + error) times the true delay is stable for errors between `low` and `high`.

    At the error `gain_limit`, the proportional gain alone passes its limit. -1 and inf mean that there is no limit.
    """

    low: float
    high: float
    gain_limit: float


@spelt_right
def delay_tolerance(process: FOPDT, rule: Rule = USUAL_RULE) -> DelayTolerance:
    """By how much the delay that a rule is given may be wrong. Unlike a delay margin, this changes the gains."""
    region, tuned = StabilityRegion(process), read_rule(rule)
    if (nominal := tuned(process)) not in region:
        raise ModelError(f"The rule '{rule_name(rule)}' gives an unstable loop even with the true delay.")
    low, high = region.pid_range if nominal.derivative else region.pi_range

    def edge(holds: Callable[[Gains], bool], factors: Array, otherwise: float) -> float:
        def fails(factor: float) -> bool:
            return not holds(tuned(FOPDT(process.gain, process.time_constant, factor * process.delay)))

        for good, bad in pairwise(factors.tolist()):
            if fails(bad):
                for _ in range(45):
                    middle = (good + bad) / 2
                    good, bad = (good, middle) if fails(middle) else (middle, bad)
                return float(good - 1)
        return otherwise

    stable = region.__contains__
    gain_limit = edge(lambda gains: low < gains.proportional < high, _SHORTER, -1.0)
    return DelayTolerance(edge(stable, _SHORTER, -1.0), edge(stable, _LONGER, math.inf), gain_limit)
