"""What a live monitor keeps over a restart, and its stored format."""

from __future__ import annotations

import json
import math
from typing import Any, NamedTuple, get_args

import numpy as np

from bondgraph._errors import DataError
from bondgraph._io.atomic import PathLike, atomic_file
from bondgraph._io.live_source import ClockKind
from bondgraph._io.stored import check_header, header, reading
from bondgraph.supervision._watching.alarms import Memory
from bondgraph.supervision._watching.stored import Setup

FORMAT, VERSION = "bondgraph.live_state", 1


class State(NamedTuple):
    """The monitor's times count from `origin` on the source's clock."""

    clock: ClockKind
    origin: float
    memory: Memory


def write(state: State, setup: Setup, path: PathLike) -> None:
    """It holds samples and not the insides of filters, so does not depend on how a release computes those."""
    (time, *rows), checks = state.memory.samples.tolist(), setup.suspects.checks
    content = header(FORMAT, VERSION) | {
        "model": setup.model["name"],
        "clock": state.clock,
        "origin": state.origin,
        "alarmed": {
            name: {"origin": checks[name].residual.relation.origin, "time": first}
            for name, first in state.memory.alarmed.items()
        },
        "troubled": state.memory.troubled,
        "diagnosed": state.memory.diagnosed,
        "time": time,
        "signals": {
            name: {"unit": channel.unit, "values": [each if math.isfinite(each) else None for each in row]}
            for (name, channel), row in zip(setup.channels.items(), rows)
        },
    }
    with atomic_file(path) as file:
        file.write(json.dumps(content, allow_nan=False).encode() + b"\n")


def read(path: PathLike, setup: Setup) -> State:
    with reading(path, "the state of a live monitor") as file:
        content = json.load(file)
        check_header(content, FORMAT, VERSION, path)
        _check_fits(content, setup, path)
        samples = np.array([content["time"], *(content["signals"][name]["values"] for name in setup.channels)], float)
        alarmed = {name: float(each["time"]) for name, each in content["alarmed"].items()}
        origin, troubled, diagnosed = (float(content[key]) for key in ("origin", "troubled", "diagnosed"))
        time = samples[0]
        rises = len(time) and np.isfinite([*time, origin, troubled, diagnosed]).all() and (np.diff(time) > 0).all()
        if not rises or content["clock"] not in get_args(ClockKind) or not np.isin([*alarmed.values()], time).all():
            raise ValueError(path)
        return State(content["clock"], origin, Memory(samples, alarmed, troubled, diagnosed))


def _check_fits(content: dict[str, Any], setup: Setup, path: PathLike) -> None:
    """The thresholds may have been set anew."""
    origins = {name: check.residual.relation.origin for name, check in setup.suspects.checks.items()}
    units = {name: each["unit"] for name, each in content["signals"].items()}
    for difference, is_same in {
        f"the model '{content['model']}'": content["model"] == setup.model["name"],
        "other signals or units": units == {name: each.unit for name, each in setup.channels.items()},
        "other ARRs": all(origins.get(name) == each["origin"] for name, each in content["alarmed"].items()),
    }.items():
        if not is_same:
            raise DataError(f"{path} is the state of a monitor with {difference}. Remove it, or name another file.")
