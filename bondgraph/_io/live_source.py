"""What a source of live data sends, and how its tags become a model's signals."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, Protocol

import numpy as np

from bondgraph._io.samples import Channel, in_unit

# Seconds as given, seconds from a midnight, or seconds since 1970 on a local clock or in UTC.
ClockKind = Literal["seconds", "clock", "local", "utc"]


class Reading(NamedTuple):
    """Values by signal name, in the model's units. Without a time, they are the values that hold at present."""

    time: float | None
    values: dict[str, float]


class Batch(NamedTuple):
    clock: ClockKind
    readings: list[Reading]


class Notice(NamedTuple):
    """A remark for the user, why a piece of input was skipped, or why the source is cut off."""

    kind: Literal["remark", "skipped", "interrupted"]
    text: str


Send = Callable[[Batch | Notice], None]


class Plan(NamedTuple):
    """What a monitor asks of its source. `latest` is the time of the last sample before a restart."""

    channels: Mapping[str, Channel]
    step: float
    latest: float | None


class Source(Protocol):
    """If it `holds`, it sends a value only when that changes."""

    name: str
    holds: bool

    def run(self, plan: Plan, send: Send, stopping: threading.Event) -> None:
        """Returns at the end of the data, or soon after `stopping` is set."""


def converter(unit: str | None, channel: Channel, tag: str, source: str) -> Callable[[float], float]:
    zero, one = in_unit(np.array([0.0, 1.0]), unit, channel.unit, tag, source).tolist()
    return lambda value: zero + (one - zero) * value


def assumption(defaults: Mapping[str, float | None], until: str = "") -> Notice:
    values = ", ".join(f"{name} = {value:g}" for name, value in defaults.items())
    return Notice("remark", f"These inputs keep the model's values{until}: {values}.")
