"""Setting each ARR's window and threshold on logs of the healthy plant."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bondgraph._errors import DataError
from bondgraph._io.samples import Channel, Log, Samples, read_samples
from bondgraph._numeric.calls import Array
from bondgraph.supervision._residuals.check import Feeds, Limits, Traces
from bondgraph.supervision._residuals.feed import Stretch
from bondgraph.supervision._residuals.noise import Noise
from bondgraph.supervision._residuals.residual import Residual
from bondgraph.supervision._residuals.smoothing import usual_step
from bondgraph.supervision._residuals.trace import Errors

_SEEN_DEVIATIONS = 3.0  # what goes beyond these in a healthy log is taken as model error
_LEAST_ERROR = 1e-3  # of the largest term: no model is trusted further, even on exact data
_NEAR_BEST = 1.25  # a shorter window is preferred if its threshold is within this factor of the lowest
_SUSPICIOUS_OFFSET = 0.15  # of the largest term
_SWITCH_SAMPLES, _SWITCH_SHARE = 10, 0.5  # a switch alarms once it is overdue for that share of so many samples
_LASTING = 4  # windows
_FEWEST_JUMPS = 3  # that show whether commands and their effects are logged in step


def read_logs(logs: Log | Iterable[Log], channels: Mapping[str, Channel], label: str) -> list[Samples]:
    """One log or several."""
    several = isinstance(logs, Iterable) and not isinstance(logs, str | os.PathLike) and not hasattr(logs, "columns")
    found = [read_samples(each, channels, label, together=True) for each in (logs if several else [logs])]  # type: ignore[arg-type,union-attr]
    if not found:
        raise DataError("A monitor needs at least one log of the healthy plant.")
    return found


def deviations_for(rate: float) -> float:
    """How many standard deviations Gaussian noise exceeds, on either side, with that probability."""
    return -NormalDist().inv_cdf(rate / 2)


def _weights(thresholds: Array) -> Array:
    """Samples that are much less certain than the best, as while an observer settles, count for less."""
    result: Array = np.minimum(2 * np.quantile(thresholds, 0.25) / thresholds, 1.0) ** 2
    return result


class Calibrated(NamedTuple):
    """The limits of an ARR. It is `biased` if its healthy mean is far from zero. `level` is its usual threshold."""

    limits: Limits
    level: float
    biased: bool


class Calibration:
    """The healthy logs, and the settings that all ARRs share. `window` is None to have each choose its own."""

    def __init__(
        self,
        logs: Sequence[Samples],
        noise: Mapping[str, Noise],
        window: float | None,
        margin: float,
        deviations: float,
    ) -> None:
        self._logs, self._noise, self._window, self._margin, self._deviations = logs, noise, window, margin, deviations

    def of(self, residuals: Sequence[Residual], window: float | None = None, trust: float = 1.0) -> Calibrated | None:
        """For a residual followed by its variants; None if it is never valid for a whole window.

        The least model error is scaled by `trust`, for a sum of ARRs whose largest terms cancel.
        """
        residual = residuals[0]
        steps = [step for log in self._logs if (step := usual_step(log, residual))]
        if not steps:
            return None
        step, duration = max(steps), max(float(log.time[-1] - log.time[0]) for log in self._logs)
        fed = [found for log in self._logs if (found := Feeds(residuals, step, self._noise).push(log.time, log.values))]
        ladder = [_SWITCH_SAMPLES * step] if residual.relation._switch else residual.windows(step, duration)
        if fixed := window or self._window:
            ladder = [fixed]
        ages = [each.age[~each.unfounded] for first, *_ in fed if (each := first.passage) and not each.unfounded.all()]
        start = Limits(
            0.0, step, deviations=self._deviations, lag=float(np.quantile(np.hstack(ages or [np.zeros(1)]), 0.9))
        )
        tried = [found for each in ladder for found in self._tried(residuals, fed, start._replace(window=each), trust)]
        if not tried:
            return None
        lowest = min(each.level for each in tried)
        return next(each for each in tried if each.level <= _NEAR_BEST * lowest)

    def _tried(
        self, residuals: Sequence[Residual], fed: Sequence[list[Stretch]], trial: Limits, trust: float
    ) -> list[Calibrated]:
        """The limits for one window; also without the allowance for skew, if the logs have jumps to judge it by."""
        tables, size = [np.empty((1 + len(Errors._fields), 0))], 0.0
        for stretches in fed:
            traces = Traces(residuals, trial, self._noise)
            values, errors = traces.judged(stretches)
            table = np.array([values, *errors])
            valid = np.asarray(np.isfinite(table).all(axis=0))
            tables.append(table[:, valid])
            size = max(size, traces.own.size(stretches[0], valid))
        values, *rest = np.hstack(tables)
        if not len(values):
            return []
        errors, switch = Errors(*rest), residuals[0].relation._switch
        least = _SWITCH_SHARE if switch else max(_LEAST_ERROR * trust * size, 1e-12)
        trial = trial._replace(
            offset=0.0 if switch else float(np.average(values, weights=_weights(trial.threshold(errors) + least))),
            offset_doubt=min((trial.window / trial.step / len(values)) ** 0.5, 1.0),
        )
        commands = [each.command for each in residuals[0].noises(self._noise)]
        jumps = sum(int(each[0].jump[commands].any(axis=0).sum()) for each in fed)
        found = []
        for skew in (1.0, 0.0) if errors.skew.any() and jumps >= _FEWEST_JUMPS else (1.0,):
            limits = self._settled(trial._replace(skew=skew), values, errors, least)
            level = float(np.median(limits.threshold(errors)))
            found.append(Calibrated(limits, level, abs(limits.offset) > max(_SUSPICIOUS_OFFSET * size, level)))
        return found

    def _settled(self, limits: Limits, values: Array, errors: Errors, least: float) -> Limits:
        # A long log holds larger values by chance alone: one log in ten goes beyond these, at two tries a window.
        seen = max(_SEEN_DEVIATIONS, deviations_for(limits.offset_doubt**2 / 20))
        values, allowance = values - limits.offset, limits.allowance(errors, seen)
        error = max(self._margin * float((np.abs(values) - seen * errors.noise - allowance).max()), least)
        span = min(round(_LASTING * limits.window / limits.step), len(values)) or 1
        totals = np.cumsum(np.pad([values, seen * errors.noise / _LASTING**0.5 + allowance], ((0, 0), (1, 0))), axis=1)
        means, explained = (totals[:, span:] - totals[:, :-span]) / span
        lasting = max(self._margin * float((np.abs(means) - explained).max()), least)
        return limits._replace(model_error=error, lasting_error=min(lasting, error))
