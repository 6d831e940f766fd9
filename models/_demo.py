"""What the demo of a bundled model consists of."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple

from bondgraph import Fault
from bondgraph._language.signals import Value


class Demo(NamedTuple):
    """A healthy run and a faulty one of `duration` seconds, each with its own inputs, logged with `noise`.

    A plant that never `settles`, as one under relays, is linearised at its start. One with delays or samplers needs
    the `pade` and the `period` of its linear model. One that is too large to monitor names another function of its
    module as the `variant` to show.
    """

    duration: float
    fault: Fault
    noise: Mapping[str, float]
    healthy_inputs: Mapping[str, Value]
    faulty_inputs: Mapping[str, Value]
    settles: bool = True
    pade: int | None = None
    period: float | None = None
    variant: str | None = None
    arrs: Literal["best", "junction"] = "best"
