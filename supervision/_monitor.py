"""A calibrated monitor, run on a whole log or sample by sample."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bondgraph._errors import DataError, ModelError, listing, nearest
from bondgraph._io.atomic import PathLike
from bondgraph._io.samples import Log, Samples, read_samples
from bondgraph._model import Model
from bondgraph._system import System
from bondgraph._units import number
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._report import Report
from bondgraph.supervision._residuals.smoothing import blocks
from bondgraph.supervision._watching import stored
from bondgraph.supervision._watching.detectability import smallest_sizes
from bondgraph.supervision._watching.session import Session, Tables

_BLOCK = 4096


class Monitor:
    """Made by `Design.monitor` or `load_monitor`. It looks back only, so `run` and `step` give the same answer."""

    def __init__(self, setup: stored.Setup) -> None:
        self._setup, self._checks, self._channels = setup, setup.suspects.checks, setup.channels
        self._origins = {name: check.residual.relation.origin for name, check in self._checks.items()}
        self.reset()

    @property
    def arrs(self) -> dict[str, ARR]:
        """The ARRs as it computes them: with numbers for parameters, and any datum moved."""
        return {name: check.residual.relation for name, check in self._checks.items()}

    @property
    def windows(self) -> dict[str, float]:
        """The length of each ARR's filter, in seconds. An ARR is silent for that long at the start of a log."""
        return {name: check.limits.window for name, check in self._checks.items()}

    @property
    def false_alarm_rate(self) -> float:
        """The share of healthy samples that its thresholds allow to alarm."""
        return self._setup.false_alarm_rate

    @property
    def measured_false_alarm_rate(self) -> float | None:
        """The share that did, of healthy samples that the thresholds were not set on. None if there were too few."""
        return self._setup.measured_rate

    def __repr__(self) -> str:
        faults = self._setup.suspects.faults
        return f"<Monitor of '{self._setup.model['name']}': {len(self._checks)} ARRs, {len(faults)} faults>"

    def run(self, log: Log) -> Report:
        """Check a whole log."""
        return self._run(read_samples(log, self._channels, together=True))

    def _run(self, samples: Samples) -> Report:
        session = self._session()
        parts = [session.push(time, np.array(list(values.values()))) for _, time, values in blocks(samples, _BLOCK)]
        if not session.has_checked:
            empty = [name for name, values in samples.values.items() if not np.isfinite(values).any()]
            least = min(check.limits.window + check.limits.lag for check in self._checks.values())
            reason = f"an ARR needs {least:g} s of valid samples without a gap"
            if empty:
                reason = f"it has no value for {listing(empty)}"
            elif frozen := [name for name, (how, _) in session.availability.lost.items() if how == "frozen"]:
                reason = f"{listing(frozen)} {'are' if len(frozen) > 1 else 'is'} frozen"
            raise DataError(f"{samples.source} cannot be checked: {reason}.")
        return Report(session, samples.time, Tables(*map(np.hstack, zip(*parts))), self._origins, samples.assumed)

    def step(self, time: float, sample: Mapping[str, Any]) -> Report:
        """Take one more sample, by signal name. The report covers all samples so far, but its tables only this one."""
        now, row, assumed = self._accept(time, sample)
        times = np.array([now])
        return Report(self._live, times, self._live.push(times, np.array(row)[:, None]), self._origins, assumed)

    def reset(self) -> None:
        """Forget the samples and alarms that `step` has seen."""
        self._live = self._session()

    def detectable_sizes(self, healthy: Log) -> dict[str, float]:
        """The smallest size of each fault mode that would raise an alarm, if it began halfway through a healthy log.

        It is infinite for a mode that no size brings to an alarm there, and NaN for one that cannot be sized.
        """
        samples = read_samples(healthy, self._channels, "The healthy log")
        report = self._run(samples)
        return smallest_sizes(self._setup.suspects, samples, report._tables.thresholds)

    def save(self, path: PathLike) -> None:
        """Write the monitor as JSON: its ARRs, their limits, and what identifies the model."""
        stored.write(self._setup, path)

    def _session(self) -> Session:
        return Session(self._setup.suspects, cusum=self._setup.cusum)

    def _accept(self, time: float, sample: Mapping[str, Any]) -> tuple[float, list[float], dict[str, float]]:
        if not hasattr(sample, "keys"):
            raise DataError(f"A sample is a mapping from names to values, not {sample!r:.60}.")
        row: list[float] = []
        assumed: dict[str, float] = {}
        try:
            now = number(time, "s", "The time of a sample")
            for name, channel in self._channels.items():
                if name in sample:
                    value = sample[name]
                    missing = value is None or (isinstance(value, float) and not math.isfinite(value))
                    row.append(math.nan if missing else number(value, channel.unit, f"'{name}' at {now:g} s"))
                elif channel.default is not None:
                    row.append(assumed.setdefault(name, channel.default))
                else:
                    raise DataError(
                        f"The sample at {now:g} s has no '{name}'. {nearest(name, map(str, sample.keys()))}"
                    )
        except ModelError as error:
            raise DataError(str(error)) from None
        if now <= self._live.now:
            raise DataError(
                f"The sample at {now:g} s does not come after the one at {self._live.now:g} s. "
                "To start again, call reset()."
            )
        return now, row, assumed


def load_monitor(path: PathLike, model: Model | System) -> Monitor:
    """Read a monitor that `Monitor.save` wrote. It is refused unless `model` is the one that it was made for."""
    return Monitor(stored.read(path, as_system(model, "load_monitor")))


def as_system(model: Model | System, taker: str) -> System:
    if not isinstance(model, Model | System):
        raise ModelError(f"{taker} takes a Model, not {model!r:.60}.")
    return model.compile() if isinstance(model, Model) else model
