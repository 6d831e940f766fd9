"""A calibrated monitor, run on a whole log or sample by sample."""

from __future__ import annotations

import json
import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bondgraph._errors import DataError, ModelError, listing, nearest
from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._io.samples import Channel, Log, Samples, read_samples
from bondgraph._io.stored import check_header, header, reading
from bondgraph._model import Model
from bondgraph._numeric.calls import Array
from bondgraph._system import System
from bondgraph._units import number
from bondgraph.supervision._calibration import Limits
from bondgraph.supervision._encoding import decode, encode
from bondgraph.supervision._fingerprint import check_fingerprint
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._report import Evidence, Report, rank
from bondgraph.supervision._residual import Residual
from bondgraph.supervision._trace import trace_along

FORMAT, VERSION = "bondgraph.monitor", 1
_WARM_UP = 1.2  # windows: a filter reaches a few samples further back than its length


class Check(NamedTuple):
    """One ARR of a monitor, with the faults that move it.

    The junction ARRs `detect`. The others are combinations of them, so are heard only after a detection, or while
    one of those cannot be judged.
    """

    residual: Residual
    limits: Limits
    faults: frozenset[str]
    detects: bool


class Monitor:
    """Made by `Design.monitor` or `load_monitor`. It looks back only, so `run` and `step` give the same answer."""

    def __init__(
        self,
        checks: dict[str, Check],
        channels: dict[str, Channel],
        noise: dict[str, float],
        faults: list[str],
        model: dict[str, Any],
    ) -> None:
        self._checks, self._channels, self._noise, self._faults, self._model = checks, channels, noise, faults, model
        self._commands = [name for name, channel in channels.items() if channel.command]
        self._detecting = {name for name, check in checks.items() if check.detects}
        self.reset()

    @property
    def windows(self) -> dict[str, float]:
        """The length of each ARR's filter, in seconds. An ARR is silent for that long at the start of a log."""
        return {name: check.limits.window for name, check in self._checks.items()}

    def __repr__(self) -> str:
        return f"<Monitor of '{self._model['name']}': {len(self._checks)} ARRs, {len(self._faults)} faults>"

    def run(self, log: Log) -> Report:
        """Check a whole log."""
        samples = read_samples(log, self._channels)
        residuals, thresholds = self._evaluate(samples)
        checked = [name for name, values in residuals.items() if np.isfinite(values).any()]
        if not checked:
            empty = [name for name, values in samples.values.items() if not np.isfinite(values).any()]
            reason = (
                f"it has no value for {listing(empty)}"
                if empty
                else f"an ARR needs {min(self.windows.values()):g} s of valid samples without a gap"
            )
            raise DataError(f"{samples.source} cannot be checked: {reason}.")
        evidence = Evidence()
        alarms = self._weigh(samples.time, residuals, thresholds, evidence)
        report = self._report(samples, samples.time, (residuals, thresholds, alarms), evidence)
        shares = {name: self._share_checked(name, samples.time, residuals[name]) for name in checked}
        if patchy := [
            f"{name} ({share:.0%})" for name, share in shares.items() if share < 0.8 and name in self._detecting
        ]:
            report.notes.append(
                f"Missing values, gaps or failed conditions let only part be checked: {', '.join(patchy)}."
            )
        return report

    def _share_checked(self, name: str, time: Array, residual: Array) -> float:
        due = time >= min(time[0] + _WARM_UP * self._checks[name].limits.window, time[-1])
        return float(np.isfinite(residual[due]).mean())

    def step(self, time: float, sample: Mapping[str, Any]) -> Report:
        """Take one more sample, by signal name. The report covers all samples so far, but its tables only this one."""
        now, row, assumed = self._accept(time, sample)
        self._recent.append((now, row))
        # Twice the window leaves room for samples with missing values before it.
        keep = 2 * max(check.limits.window + 4 * check.limits.step for check in self._checks.values())
        while len(self._recent) > 3 and self._recent[2][0] < now - keep:
            self._recent.popleft()
        times, rows = np.array([each for each, _ in self._recent]), np.array([each for _, each in self._recent]).T
        samples = Samples("The stream", times, dict(zip(self._channels, rows)), assumed)
        residuals, thresholds = (
            {name: values[-1:] for name, values in table.items()} for table in self._evaluate(samples)
        )
        alarms = self._weigh(times[-1:], residuals, thresholds, self._evidence)
        return self._report(samples, times[-1:], (residuals, thresholds, alarms), self._evidence)

    def reset(self) -> None:
        """Forget the samples and alarms that `step` has seen."""
        self._recent: deque[tuple[float, list[float]]] = deque()
        self._evidence = Evidence()

    def save(self, path: PathLike) -> None:
        """Write the monitor as JSON: its ARRs, their limits, and what identifies the model."""
        content = header(FORMAT, VERSION) | {
            "model": self._model,
            "faults": self._faults,
            "signals": {
                name: channel._asdict() | {"noise": self._noise[name]} for name, channel in self._channels.items()
            },
            "arrs": {
                name: {
                    "origin": residual.relation.origin,
                    "expression": encode(residual.relation.expr),
                    "conditions": [encode(each) for each in residual.relation.conditions],
                    "limits": limits._asdict(),
                    "faults": sorted(faults),
                    "detects": detects,
                }
                for name, (residual, limits, faults, detects) in self._checks.items()
            },
        }
        with atomic_file(path) as file:
            file.write(json.dumps(content, allow_nan=False).encode() + b"\n")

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
        if self._recent and now <= self._recent[-1][0]:
            raise DataError(
                f"The sample at {now:g} s does not come after the one at {self._recent[-1][0]:g} s. "
                "To start again, call reset()."
            )
        return now, row, assumed

    def _evaluate(self, samples: Samples) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each residual less its healthy mean, and its threshold. Both are NaN where the ARR cannot be judged."""
        residuals, thresholds = {}, {}
        for name, (residual, limits, _, _) in self._checks.items():
            residuals[name], thresholds[name] = np.full((2, len(samples.time)), np.nan)
            if trace := trace_along(residual, samples.time, samples.values, limits.window, limits.step, self._noise):
                rows = np.flatnonzero(trace.present)[trace.valid]
                residuals[name][rows] = trace.values[trace.valid] - limits.offset
                thresholds[name][rows] = limits.threshold(trace, self._commands)[trace.valid]
                unbounded = np.isinf(thresholds[name])
                residuals[name][unbounded] = thresholds[name][unbounded] = np.nan
        return residuals, thresholds

    def _weigh(
        self, time: Array, residuals: dict[str, Array], thresholds: dict[str, Array], evidence: Evidence
    ) -> dict[str, Any]:
        """The alarms at these times, which are added to the evidence."""
        alarms = {name: np.abs(residuals[name]) > thresholds[name] for name in self._checks}
        if evidence.began is None:
            evidence.began = float(time[0])
        blind = np.isnan([residuals[name] for name in self._detecting]).any(axis=0) & (
            time > evidence.began + _WARM_UP * max(self.windows.values())
        )
        detected = np.any(
            [alarms[name] if name in self._detecting else alarms[name] & blind for name in alarms], axis=0
        )
        if evidence.detected_at is None and detected.any():
            evidence.detected_at = float(time[np.argmax(detected)])
        since = time >= (math.inf if evidence.detected_at is None else evidence.detected_at)
        for name in self._checks:
            alarms[name] &= since
            judged = np.isfinite(residuals[name])
            for names, holds in (
                (evidence.checked, judged),
                (evidence.heard, judged & since),
                (evidence.alarmed, alarms[name]),
            ):
                if holds.any():
                    names.add(name)
        return alarms

    def _report(self, samples: Samples, time: Array, tables: tuple[dict[str, Any], ...], evidence: Evidence) -> Report:
        candidates, explained = rank(
            self._faults, {name: check.faults for name, check in self._checks.items()}, self._detecting, evidence
        )
        notes = []
        if samples.assumed:
            values = ", ".join(f"{name} = {value:g}" for name, value in samples.assumed.items())
            notes.append(f"Inputs that the log lacks keep the model's values: {values}.")
        if unchecked := [name for name in self._checks if name not in evidence.checked]:
            notes.append(f"Not checked, for want of a whole window of valid samples: {', '.join(unchecked)}.")
        if lacking := [name for name, values in samples.values.items() if np.isnan(values).mean() > 0.2]:
            notes.append(f"Many values are missing for {', '.join(lacking)}.")
        if not explained:
            notes.append("No single fault explains all the alarms. There may be several, or one that the model lacks.")
        alarmed = [name for name in self._checks if name in evidence.alarmed]
        return Report(
            evidence.detected_at,
            candidates,
            alarmed,
            notes,
            time,
            tables,
            {name: check.residual.relation.origin for name, check in self._checks.items()},
        )


def load_monitor(path: PathLike, model: Model | System) -> Monitor:
    """Read a monitor that `Monitor.save` wrote. It is refused unless `model` is the one that it was made for."""
    system = model.compile() if isinstance(model, Model) else model
    with reading(path, "a monitor") as file:
        content = json.load(file)
        check_header(content, FORMAT, VERSION, path)
        signals, checks = content["signals"], {}
        for name, each in sorted(content["arrs"].items(), key=lambda item: (len(item[0]), item[0])):
            relation = ARR(decode(each["expression"]), str(each["origin"]), tuple(map(decode, each["conditions"])))
            limits = Limits(**{key: float(value) for key, value in each["limits"].items()})
            if (
                not all(map(math.isfinite, limits))
                or min(limits.window, limits.step, limits.model_error) <= 0
                or not set(relation.signals) <= set(signals)
            ):
                raise ValueError(name)
            checks[name] = Check(Residual(relation), limits, frozenset(each["faults"]), bool(each["detects"]))
        channels = {name: Channel(each["unit"], each["default"], each["command"]) for name, each in signals.items()}
        noise = {name: float(each["noise"]) for name, each in signals.items()}
        if not any(check.detects for check in checks.values()) or not all(map(math.isfinite, noise.values())):
            raise ValueError(path)
        check_fingerprint(content["model"], system, path)
        return Monitor(checks, channels, noise, list(content["faults"]), content["model"])
