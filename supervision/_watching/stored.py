"""A calibrated monitor as data, and its stored format."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._io.samples import Channel
from bondgraph._io.stored import check_header, header, reading
from bondgraph._system import System
from bondgraph.supervision._diagnosis.fitting import Mode
from bondgraph.supervision._diagnosis.ranking import Suspects
from bondgraph.supervision._residuals.check import Check, Limits, Sizing
from bondgraph.supervision._residuals.noise import Noise
from bondgraph.supervision._residuals.residual import Residual
from bondgraph.supervision._watching.encoding import decode_relation, encode_relation
from bondgraph.supervision._watching.fingerprint import check_fingerprint

FORMAT, VERSION = "bondgraph.monitor", 2


class Setup(NamedTuple):
    """All that a monitor is. `model` identifies the model, and `measured_rate` is None if it is not known."""

    suspects: Suspects
    channels: dict[str, Channel]
    model: dict[str, Any]
    cusum: bool
    false_alarm_rate: float
    measured_rate: float | None


def write(setup: Setup, path: PathLike) -> None:
    checks, faults, modes, noise = setup.suspects
    content = header(FORMAT, VERSION) | {
        "model": setup.model,
        "cusum": setup.cusum,
        "false_alarm_rate": setup.false_alarm_rate,
        "measured_rate": setup.measured_rate,
        "faults": list(faults),
        "modes": {name: mode._asdict() for name, mode in modes.items()},
        "signals": {
            name: channel._asdict()
            | {"noise": noise[name].deviation, "resolution": noise[name].resolution, "repeats": noise[name].repeats}
            for name, channel in setup.channels.items()
        },
        "arrs": {
            name: encode_relation(check.residual.relation)
            | {
                "limits": check.limits._asdict(),
                "faults": sorted(check.faults),
                "detects": check.detects,
                "variants": [encode_relation(each.relation) for each in check.variants],
                "sizing": encode_relation(check.sizing.residual.relation) | {"limits": check.sizing.limits._asdict()},
            }
            for name, check in checks.items()
        },
        "order": list(checks),
    }
    with atomic_file(path) as file:
        file.write(json.dumps(content, allow_nan=False).encode() + b"\n")


def read(path: PathLike, system: System) -> Setup:
    with reading(path, "a monitor") as file:
        content = json.load(file)
        if check_header(content, FORMAT, VERSION, path) == 1:
            content = _from_version_1(content)
        signals, faults = content["signals"], list(map(str, content["faults"]))
        channels = {
            name: Channel(each["unit"], _optional(each["default"]), bool(each["command"]))
            for name, each in signals.items()
        }
        noise = {
            name: Noise(
                _finite(each["noise"]),
                bool(each["command"]),
                _finite(each["resolution"]),
                None if each["repeats"] is None else int(each["repeats"]),
            )
            for name, each in signals.items()
        }
        modes = {
            name: Mode(each["unit"], _optional(each["at_least"]), _optional(each["at_most"]), bool(each["switch"]))
            for name, each in content["modes"].items()
        }
        checks = {name: _check(content["arrs"][name], channels, modes) for name in content["order"]}
        if not any(check.detects for check in checks.values()):
            raise ValueError(path)
        check_fingerprint(content["model"], system, path)
        rates = _finite(content["false_alarm_rate"]), _optional(content["measured_rate"])
        return Setup(Suspects(checks, faults, modes, noise), channels, content["model"], bool(content["cusum"]), *rates)


def _check(content: Mapping[str, Any], channels: Mapping[str, Channel], modes: Mapping[str, Mode]) -> Check:
    def residual(part: Mapping[str, Any], allowed: Mapping[str, Mode]) -> Residual:
        found = Residual(decode_relation(part), allowed)
        if not found.logged or not set(found.logged) <= channels.keys():
            raise ValueError(found.logged)
        return found

    return Check(
        residual(content, {}),
        tuple(residual(each, {}) for each in content["variants"]),
        _limits(content["limits"]),
        frozenset(content["faults"]),
        bool(content["detects"]),
        Sizing(residual(content["sizing"], modes), _limits(content["sizing"]["limits"])),
    )


def _limits(content: Mapping[str, Any]) -> Limits:
    limits = Limits(*(_finite(content[key]) for key in Limits._fields))
    if min(limits.window, limits.step, limits.model_error, limits.deviations) <= 0:
        raise ValueError(limits)
    return limits


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(value)
    return float(value)


def _optional(value: Any) -> float | None:
    return None if value is None else _finite(value)


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Its ARRs have no unknowns and hold no fault modes, and its thresholds stand at 5.5 standard deviations."""
    arrs = {}
    for name, each in content["arrs"].items():
        limits = each["limits"] | {
            "lasting_error": each["limits"]["model_error"],
            "deviations": 5.5,
            "offset_doubt": 0.0,
            "skew": 1.0,
            "lag": 0.0,
        }
        plain = each | {"unknowns": [], "defining": [], "lags": {}, "switch": False, "limits": limits}
        arrs[name] = plain | {"variants": [], "sizing": plain}
    return content | {
        "cusum": False,
        "false_alarm_rate": math.erfc(5.5 / 2**0.5) * sum(each["detects"] for each in arrs.values()),
        "measured_rate": None,
        "modes": {},
        "signals": {name: each | {"resolution": 0.0, "repeats": None} for name, each in content["signals"].items()},
        "arrs": arrs,
        "order": sorted(arrs, key=lambda name: (len(name), name)),
    }
