"""Noise that enters a running plant."""

from __future__ import annotations

import zlib
from functools import partial

import numpy as np

from bondgraph import ModelError, Parameter, Sample, SignalInput, Variable
from bondgraph.library._continuous_blocks import Block


class Noise(Block):
    """output = input + a Gaussian number that is drawn at time 0 and once per `period`, and held in between.

    With no input it is a source. Every run with one `seed` has the same noise, and blocks with different names have
    independent noises.
    """

    input: SignalInput = SignalInput(None, "the clean signal", default=0.0)
    deviation: Parameter = Parameter(None, "standard deviation", at_least=0, difference=True, like="input")
    period: Parameter = Parameter("s", "time between draws", above=0)
    seed: Parameter = Parameter("", "a whole number", default=0.0, at_least=0)
    draw = Variable("", "the latest draw, of unit variance", discrete=True)

    def build(self) -> None:
        self.equation("output = input + deviation*draw")
        self.every(self.period, step=partial(_draw, self._label))


def _draw(name: str, now: Sample) -> dict[str, float]:
    if not now.memory:
        if not now["seed"].is_integer():
            raise ModelError(f"The seed of '{name}' must be a whole number, not {now['seed']:g}.")
        now.memory["random"] = np.random.default_rng([int(now["seed"]), zlib.crc32(name.encode())])
    return {"draw": now.memory["random"].standard_normal()}
