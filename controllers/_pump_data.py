"""What a controller knows of a dosing line."""

from __future__ import annotations

from typing import NamedTuple

from bondgraph import ModelError
from bondgraph.library._dosing import DosingLine


class PumpData(NamedTuple):
    """The numbers that the line was made with. A run may give the line itself others."""

    gain: float
    zero: float
    low: float
    high: float
    delay: float
    time_constant: float
    resolution: float

    @classmethod
    def of(cls, line: object, owner: str) -> PumpData:
        if not isinstance(line, DosingLine):
            raise ModelError(f"The line of {owner} is a DosingLine, not {line!r:.60}.")
        values = []
        for name in cls._fields:
            declared = line._declared[name]
            value = line._values.get(name, declared.default)
            values.append(0.0 if value is None else declared.checked(value, f"For {owner}, the {name} of the line"))
        return cls(*values)

    @property
    def greatest_flow(self) -> float:
        return self.gain * (self.high - self.zero)

    @property
    def least_flow(self) -> float:
        return max(self.gain * (self.low - self.zero), 0.0)

    @property
    def reach(self) -> str:
        return f"beyond the range of its pump, {self.least_flow:.4g} to {self.greatest_flow:.4g} kg/s"
