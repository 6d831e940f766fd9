"""From a design's ARRs and logs of the healthy plant to all that a monitor is."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from bondgraph._equations.closed_form import signal_named
from bondgraph._errors import DataError, listing, warn
from bondgraph._io.samples import Channel, Samples
from bondgraph._symbolic.functions import Expr, step
from bondgraph.supervision._diagnosis.fitting import Mode
from bondgraph.supervision._diagnosis.ranking import Suspects
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._residuals.check import Check, Sizing, Watch
from bondgraph.supervision._residuals.noise import noise_of
from bondgraph.supervision._residuals.residual import Residual
from bondgraph.supervision._residuals.smoothing import too_few, usual_step
from bondgraph.supervision._structural.catalogue import Draft
from bondgraph.supervision._watching.calibration import Calibration, deviations_for
from bondgraph.supervision._watching.datum import quieter

_FEWEST_SAMPLES = 20
_HELD_OUT = 1 / 3  # of a single log


class Settings(NamedTuple):
    """`values` are the parameters', and each of `variants` puts one uncertain value at its bound."""

    values: Mapping[Expr, Expr]
    variants: Sequence[Mapping[Expr, Expr]]
    window: float | None
    margin: float
    false_alarm_rate: float
    cusum: bool
    noise: Mapping[str, float]


class Commissioning:
    """Calibrates the drafts. `suspects` is the result."""

    def __init__(
        self,
        drafts: Mapping[str, Draft],
        channels: Mapping[str, Channel],
        modes: Mapping[str, Mode],
        faults: Sequence[str],
        logs: Sequence[Samples],
        settings: Settings,
    ) -> None:
        if max(len(log.time) for log in logs) < _FEWEST_SAMPLES:
            raise DataError(
                f"{logs[0].source} is too short to calibrate on: it needs at least {_FEWEST_SAMPLES} samples."
            )
        self._logs, self._settings, self._drafts = logs, settings, dict(drafts)
        self._noise = {
            name: noise_of(
                [(log.time, log.values[name]) for log in logs], command=each.command, stated=settings.noise.get(name)
            )
            for name, each in channels.items()
        }
        self._deviations = deviations_for(settings.false_alarm_rate / sum(each.detects for each in drafts.values()))
        self._residuals = {name: self._residual(each.relation) for name, each in drafts.items()}
        if not any(usual_step(log, each) for log in logs for each in self._residuals.values()):
            raise too_few(logs[0])
        self._trust = dict.fromkeys(drafts, 1.0)
        self._move_datums()

        calibration, checks, biased = self._calibration(logs), {}, []
        for name, draft in self._drafts.items():
            residuals = [self._residuals[name], *self._variants(draft.relation)]
            if found := calibration.of(residuals, trust=self._trust[name]):
                sizing = Sizing(self._residual(draft.faulty, modes), found.limits)
                if draft.faulty.unknowns != draft.relation.unknowns:
                    own = calibration.of([sizing.residual])
                    sizing = sizing._replace(limits=own.limits) if own else sizing._replace(residual=residuals[0])
                checks[name] = Check(
                    residuals[0], tuple(residuals[1:]), found.limits, draft.faults, draft.detects, sizing
                )
                biased += [name] * found.biased
        if not checks:
            raise DataError(f"No ARR is valid for a whole window anywhere in {listing(log.source for log in logs)}.")
        if any(draft.detects and name not in checks for name, draft in drafts.items()):
            # A junction ARR that is left out can never be judged, so the further ones must detect in its place.
            checks = {name: check._replace(detects=True) for name, check in checks.items()}
        self._warn([name for name in drafts if name not in checks], biased)
        self.suspects = Suspects(checks, faults, _sizable(checks, modes), self._noise)

    def _calibration(self, logs: Sequence[Samples]) -> Calibration:
        return Calibration(logs, self._noise, self._settings.window, self._settings.margin, self._deviations)

    def _residual(self, relation: ARR, modes: Collection[str] = ()) -> Residual:
        return Residual(relation.substituted(self._settings.values), modes)

    def _variants(self, relation: ARR) -> list[Residual]:
        parts = (relation.expr, *relation.defining)
        changes = [each for each in self._settings.variants if any(part.has(*each) for part in parts)]
        return [self._residual(relation.substituted(each)) for each in changes]

    def _move_datums(self) -> None:
        originals, residuals = dict(self._drafts), dict(self._residuals)
        for name, draft in originals.items():
            others = {
                key: residuals[key]
                for key, each in originals.items()
                if each.detects and each.faults <= draft.faults and not (each.faulty.unknowns or draft.faulty.unknowns)
            }
            if found := quieter(residuals[name], others, self._logs, self._noise):
                other, weight, self._trust[name] = originals[found[0]], found[1], found[2]
                self._drafts[name] = draft._replace(
                    relation=replace(draft.relation, expr=draft.relation.expr - weight * other.relation.expr),
                    faulty=replace(draft.faulty, expr=draft.faulty.expr - weight * other.faulty.expr),
                )
                self._residuals[name] = self._residual(self._drafts[name].relation)

    def _warn(self, left_out: Sequence[str], biased: Sequence[str]) -> None:
        flat = [
            name
            for name, each in self._noise.items()
            if not each.command
            and name not in self._settings.noise
            and {len(np.unique(log.values[name][np.isfinite(log.values[name])])) for log in self._logs} - {0} == {1}
        ]
        for names, message in (
            (left_out, "The monitor leaves out {}: not valid for a whole window in any healthy log."),
            (
                flat,
                "The healthy logs never show {} move, so a resolution of 1 % of the reading is assumed. "
                "Add a log with some change, or state the noise.",
            ),
            (
                biased,
                "The healthy logs leave {} far from zero, and the monitor takes that as normal. "
                "Check the model, and that they are healthy.",
            ),
        ):
            if names:
                warn(message.format(listing(names)))

    def measured_rate(self, validation: Sequence[Samples] | None) -> float | None:
        """The share of samples with an alarm, in healthy data that the limits were not set on.

        With no logs for that, the limits are set again without the last healthy log, or the end of the only one.
        """
        checks = {name: check for name, check in self.suspects.checks.items() if check.detects}
        if validation is not None:
            return self._share_alarming(checks.values(), [(log, 0) for log in validation])
        *earlier, last = self._logs
        start = 0 if earlier else round(len(last.time) * (1 - _HELD_OUT))
        head = last._replace(time=last.time[:start], values={name: each[:start] for name, each in last.values.items()})
        calibration, again = self._calibration(earlier or [head]), []
        for name, check in checks.items():
            if found := calibration.of([check.residual, *check.variants], check.limits.window, self._trust[name]):
                again.append(check._replace(limits=found.limits))
        return self._share_alarming(again, [(last, start)])

    def _share_alarming(self, checks: Collection[Check], parts: Sequence[tuple[Samples, int]]) -> float | None:
        judged = alarming = 0
        for log, start in parts if checks else ():
            found = [Watch(each, self._noise, cusum=self._settings.cusum).push(log.time, log.values) for each in checks]
            judged += int(np.isfinite([values for values, _, _ in found])[:, start:].any(axis=0).sum())
            alarming += int(np.array([alarms for _, _, alarms in found])[:, start:].any(axis=0).sum())
        return alarming / judged if judged else None


def _sizable(checks: Mapping[str, Check], modes: Mapping[str, Mode]) -> dict[str, Mode]:
    """The modes that some ARR holds. One that stands in conditions alone is a switch."""
    found = {}
    for name, mode in modes.items():
        relations = [check.sizing.residual.relation for check in checks.values() if name in check.sizing.residual.modes]
        if parts := [part for each in relations for part in (each.expr, *each.defining)]:
            smooth = (part.xreplace({each: sympy.Dummy() for each in part.atoms(step)}) for part in parts)
            found[name] = mode._replace(switch=not any(each.has(signal_named(name)) for each in smooth))
    return found
