"""From alarms to faults: which can explain them, in what order, and with what onset and size.

A fault is a candidate if it can move every ARR that has alarmed. Candidates are ranked by their misfit to the record,
plus a price for each value that they are free to choose.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bondgraph._numeric.calls import Array
from bondgraph.supervision._diagnosis.averages import Averages
from bondgraph.supervision._diagnosis.fitting import Course, Fit, Fitter, Mode, Shape
from bondgraph.supervision._diagnosis.record import Excerpt
from bondgraph.supervision._residuals.check import Check
from bondgraph.supervision._residuals.noise import Noise

_PRICES: dict[Shape, float] = {"step": 0.0, "ramp": 8.0, "pulse": 16.0}
_PRICE_OF_A_VALUE, _PRICE_OF_A_FAULT = 2.0, 20.0
_PRICE_OF_A_GAIN = 6.0  # for a share lost that comes out below zero
_PRICE_OF_A_STRAY_ALARM = 1e9  # of a further ARR that is blind to a fault, if nothing else is known of that fault
_GOOD_FIT, _POOR_FIT = 1.5, 3.0  # misfits per average
_MOST_PAIRS, _PAIR_MARGIN = 8, 50.0  # how many are fitted, and how far behind the best one may be and still be offered
_MOST_REFINED, _FAR_BEHIND = 6, 3.0  # of the pulses and ramps; a factor on a rough misfit
_INTERVAL = 1.96  # standard deviations
_ONSET_RISE = 7.35  # of the misfit, for 95 % (Siegmund, 1988)


@dataclass(frozen=True)
class Estimate:
    """When a fault began, in seconds, and its size in `unit`, each with a 95 % interval.

    `shape` is "step"; "pulse" if it stopped at `end`; "ramp" if it grows, when the size is the latest; or "irregular",
    when it is a mean. The size is None for a fault whose effect the model does not give.
    """

    onset: float
    onset_interval: tuple[float, float]
    size: float | None
    size_interval: tuple[float, float] | None
    unit: str | None
    shape: Shape
    end: float | None

    def __str__(self) -> str:
        when = "from {:.6g} s ({:.6g} to {:.6g})".format(self.onset, *self.onset_interval)
        when += {"step": "", "ramp": ", growing", "pulse": f" until {self.end or 0:.6g} s"}.get(self.shape, "")
        if self.size is None or self.size_interval is None:
            return when
        low, high = self.size_interval
        size = (
            f"size {self.size:.4g}" + f" {self.unit}" * bool(self.unit) + f" ({low:.4g} to {high:.4g})" * (low < high)
        )
        return f"{size}{', not steady,' * (self.shape == 'irregular')} {when}"


class Suspects(NamedTuple):
    """What a monitor knows of its plant. Of the `faults`, those in `modes` can be sized."""

    checks: Mapping[str, Check]
    faults: Sequence[str]
    modes: Mapping[str, Mode]
    noise: Mapping[str, Noise]


class _Option(NamedTuple):
    """One way for some faults to explain the record. `free` counts the values that it chooses."""

    faults: tuple[str, ...]
    misfit: float
    free: int
    price: float
    fit: Fit | None = None
    irregular: bool = False


class Diagnosis:
    """The verdict on an excerpt, worked out when it is asked for. `alarmed` gives the time of each ARR's first alarm.

    `heard` are the ARRs that have been judged since the detection.
    """

    def __init__(
        self, suspects: Suspects, alarmed: Mapping[str, float], heard: Collection[str], excerpt: Excerpt
    ) -> None:
        self._suspects, self._alarmed, self._heard, self._excerpt = suspects, alarmed, heard, excerpt
        checks = suspects.checks
        self._required = {name for name in alarmed if checks[name].detects}
        signatures = {fault: {name for name in checks if fault in checks[name].faults} for fault in suspects.faults}
        self._moves = {fault: names for fault, names in signatures.items() if not names.isdisjoint(alarmed)}
        self._singles = [fault for fault, names in self._moves.items() if names >= self._required]

    @cached_property
    def explanations(self) -> list[tuple[str, ...]]:
        """Single faults or pairs, likeliest first."""
        return [each.faults for each in self._ranked]

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """For each fault, from the likeliest explanation that holds it."""
        found: dict[str, Estimate] = {}
        for option in self._ranked:
            for fault in option.faults:
                if fault not in found:
                    found[fault] = self._estimate(fault, option)
        return found

    @cached_property
    def notes(self) -> list[str]:
        best = self._ranked[0] if self._ranked else None
        if best is None or not self._covers(best.faults):
            return ["No single fault or pair explains all the alarms. There may be more, or one that the model lacks."]
        notes = ["No single fault explains all the alarms, so pairs are offered."] * (len(best.faults) > 1)
        if self._per_average(best) > _POOR_FIT:
            notes.append(
                f"The best explanation leaves errors {self._per_average(best) ** 0.5:.2g} times those of the healthy "
                "plant. The fault may be one that the model lacks."
            )
        return notes

    def _covers(self, faults: Sequence[str]) -> bool:
        return self._required <= set().union(*(self._moves[fault] for fault in faults))

    @cached_property
    def _fitter(self) -> Fitter | None:
        """On the junction ARRs that a suspect can move. The further ones add nothing unless one of those is masked."""
        checks, (time, values) = self._suspects.checks, self._excerpt.samples()
        names = set(self._alarmed).union(*self._moves.values())
        chosen = [name for name in checks if name in names and checks[name].detects]
        averages = {name: Averages(checks[name], time, values, self._suspects.noise) for name in chosen}
        recent = time[time >= min(self._alarmed.values())]
        if not averages or any(not len(each) or each.ends[-1] < np.median(recent) for each in averages.values()):
            further = [name for name in checks if name in names and name not in averages]
            averages |= {name: Averages(checks[name], time, values, self._suspects.noise) for name in further}
        averages = {name: each for name, each in averages.items() if len(each)}
        return Fitter(averages, time, self._suspects.modes) if averages else None

    def _per_average(self, option: _Option) -> float:
        return option.misfit / max((self._fitter.count if self._fitter else 0) - option.free, 10)

    def _before(self, alarm: float) -> int:
        """How many samples a fault can have begun at, for an alarm at that time."""
        assert self._fitter is not None
        return int(np.clip(np.searchsorted(self._fitter.time, alarm, "right"), 1, len(self._fitter.time)))

    @cached_property
    def _ranked(self) -> list[_Option]:
        if not self._moves:
            return []
        singles = self._options(self._singles)
        least = min(map(self._per_average, singles), default=math.inf)
        steady = min((self._per_average(each) for each in singles if not each.irregular), default=math.inf)
        pairs = self._pairs() if steady > _GOOD_FIT else []
        # Errors of the model let any second fault improve a fit a little.
        pairs = [each for each in pairs if self._per_average(each) < least / _POOR_FIT or least <= _GOOD_FIT]
        options = singles + pairs
        if not options:
            fewest = min(len(self._required - names) for names in self._moves.values())
            nearest = [fault for fault, names in self._moves.items() if len(self._required - names) == fewest]
            options = self._options(nearest)
        scale = max(min(map(self._per_average, options)), 1.0)

        def score(option: _Option) -> float:
            return round(option.misfit / scale + option.price, 2)

        best: dict[tuple[str, ...], _Option] = {}
        for option in sorted(options, key=score):
            best.setdefault(option.faults, option)
        first, *_ = ranked = list(best.values())
        most = score(first) + _PAIR_MARGIN if len(first.faults) > 1 else -math.inf
        return [each for each in ranked if len(each.faults) == 1 or score(each) <= most]

    def _is_sized(self, fault: str) -> bool:
        return fault in self._suspects.modes and self._fitter is not None and bool(self._fitter.holding(fault))

    def _options(self, faults: Sequence[str]) -> list[_Option]:
        """Each fault as a step; and in freer shapes, for as long as none fits."""
        fitter, modes = self._fitter, self._suspects.modes
        if fitter is None:
            return [self._unsized((fault,)) for fault in faults]
        before = self._before(min(self._alarmed.values()))
        sized = list(filter(self._is_sized, faults))
        fits = self._fitted([{each: Course("step", 0.0, 0)} for each in sized], before, len(sized))
        steps = {fault: fit for fault, fit in zip(sized, fits) if math.isfinite(fit.misfit)}
        options = list(map(self._option, steps.values()))
        if min(map(self._per_average, options), default=0) > _GOOD_FIT:
            starts = [
                {fault: Course(shape, 0.0, step.courses[fault].first)}
                for fault, step in steps.items()
                for shape in _PRICES
                if shape == "pulse" or (shape == "ramp" and not modes[fault].switch)
            ]
            options += map(self._option, self._fitted(starts, before, _MOST_REFINED))
        if min(map(self._per_average, options), default=0) > _GOOD_FIT:
            for fault, step in steps.items():
                if not modes[fault].switch:
                    misfit, free = fitter.irregular(fault)
                    # Among faults that could all take such a course, the steadiest is preferred.
                    price = self._option(step).price + _PRICE_OF_A_VALUE * free + math.log1p(step.misfit)
                    options.append(_Option((fault,), misfit, free, price, step, irregular=True))
        return options + [self._unsized((fault,)) for fault in faults if fault not in steps]

    def _fitted(self, starts: Sequence[Mapping[str, Course]], before: int, most: int) -> list[Fit]:
        """A rough fit from each start. At `most` so many are refined, and none far behind one that came out well."""
        assert self._fitter is not None
        fits, bar = [self._fitter.rough(each, before) for each in starts], math.inf
        for k in sorted(range(len(fits)), key=lambda k: fits[k].misfit)[:most]:
            if (rough := fits[k].misfit) > bar:
                break
            fits[k] = self._fitter.fit(starts[k], before)
            if self._per_average(self._option(fits[k])) <= _GOOD_FIT:
                bar = min(bar, _FAR_BEHIND * rough)
        return fits

    def _option(self, fit: Fit) -> _Option:
        price = _PRICE_OF_A_FAULT * (len(fit.courses) - 1)
        for fault, course in fit.courses.items():
            mode = self._suspects.modes[fault]
            gains = course.size < 0 and mode.at_least is None and mode.at_most is not None
            price += _PRICES[course.shape] + _PRICE_OF_A_GAIN * gains
        by_onset = tuple(sorted(fit.courses, key=lambda fault: fit.courses[fault].first))
        return _Option(by_onset, fit.misfit, 2 * len(fit.courses), price, fit)

    def _unsized(self, faults: tuple[str, ...]) -> _Option:
        """Faults of which only the ARRs that they move are known. Silence lowers a rank a little."""
        moved = set().union(*(self._moves[fault] for fault in faults))
        misfit, free = self._fitter.excused(moved) if self._fitter else (0.0, 0)
        silent = [name for name in moved if name in self._heard and name not in self._alarmed]
        price = _PRICE_OF_A_VALUE * free + _PRICE_OF_A_FAULT * (len(faults) - 1)
        price += sum(1.0 if self._suspects.checks[name].detects else 0.1 for name in silent)
        return _Option(
            faults, misfit, free, price + _PRICE_OF_A_STRAY_ALARM * len(self._alarmed.keys() - moved), None, True
        )

    def _pairs(self) -> list[_Option]:
        pairs = [pair for pair in combinations(self._moves, 2) if self._covers(pair)]
        sized = [pair for pair in pairs if all(map(self._is_sized, pair))]
        options = []
        if sized and self._fitter:
            before = len(self._fitter.time)
            rough = sorted(self._fitter.screen(sized, before), key=lambda each: each.misfit)
            fits = self._fitted([each.courses for each in rough[:_MOST_PAIRS]], before, _MOST_PAIRS)
            options = [self._option(each) for each in fits if math.isfinite(each.misfit)]
        if not self._singles:
            vague = sorted(
                (pair for pair in pairs if pair not in sized),
                key=lambda pair: len(self._moves[pair[0]] | self._moves[pair[1]]),
            )
            options += map(self._unsized, vague[: 4 * _MOST_PAIRS])
        return options

    def _estimate(self, fault: str, option: _Option) -> Estimate:
        first, name = min((self._alarmed[name], name) for name in self._moves[fault] & self._alarmed.keys())
        fitter, scale = self._fitter, 1.0
        if fitter and option.fit:
            course = option.fit.courses[fault]
            scale = max(option.fit.misfit / max(fitter.count - 2, 10), 1.0)
        elif fitter and name in fitter.rows:
            course = fitter.onset_in(name, self._before(first))
        else:
            return Estimate(
                first, (first - self._suspects.checks[name].limits.window, first), None, None, None, "irregular", None
            )
        assert course.rises is not None
        likely = np.flatnonzero(course.rises <= _ONSET_RISE * scale)
        time: Array = fitter.time
        onset, interval = (
            float(time[course.first]),
            (float(time[max(likely[0] - 1, 0)]), float(time[min(likely[-1] + 1, len(time) - 1)])),
        )
        if option.fit is None:
            return Estimate(onset, interval, None, None, None, "irregular", None)
        mode, reach = self._suspects.modes[fault], _INTERVAL * course.deviation * scale**0.5
        low, high = np.clip([course.size - reach, course.size + reach], *mode.bounds).tolist()
        end = None if course.last is None else float(time[course.last])
        return Estimate(
            onset, interval, course.size, (low, high), mode.unit, "irregular" if option.irregular else course.shape, end
        )
