"""A steady state, and its stability."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from bondgraph._analysis.linear_model import poles_at
from bondgraph._analysis.operating_point import OperatingPoint
from bondgraph._analysis.setting import Setting
from bondgraph._graph.structure import Kind
from bondgraph._numeric.calls import Point

_ON_AXIS, _ROUNDING = 1e-7, 1e-13  # a real part counts as zero below these shares of its own pole and of the largest
_REAL = 1e-4  # rounding splits a multiple pole, so a smaller share of imaginary part does not make it complex


class SteadyState(OperatingPoint):
    """An operating point at which nothing changes.

    `inputs` and `parameters` hold the values at which it is steady, freed ones included, in the form that `simulate`
    takes. `notes` say what else there is to know, such as the bounds on which an optimum lies.
    """

    def __init__(
        self,
        setting: Setting,
        point: Point,
        pinned: Iterable[int] = (),
        freed: Iterable[int] = (),
        chosen: Iterable[int] = (),
    ) -> None:
        """`freed` values follow from the pins. Those `chosen` differ from the setting's for another reason."""
        super().__init__(setting.engine, point, setting.forms)
        self._setting, self._pinned, self._freed = setting, list(pinned), list(freed)
        self._solved = [*chosen, *freed]
        self.notes: list[str] = []

    @property
    def inputs(self) -> dict[str, float]:
        return self._values(self._structure.inputs())

    @property
    def parameters(self) -> dict[str, float]:
        return self._values(self._structure.of_kind(Kind.PARAMETER))

    def poles(self) -> np.ndarray:
        """The poles there in 1/s, in order of their real parts, without those of conserved quantities.

        A delay counts as its Padé approximant of order 8, and a pole z of a sampled loop as log(z)/period.
        """
        return self._poles.copy()

    @property
    def stable(self) -> bool:
        """Whether small disturbances die out, with the inputs held. A pin is no controller, and plays no part."""
        return bool((sides(self._poles) < 0).all())

    @property
    def kind(self) -> str:
        """A "stable node", "stable focus", "saddle", "unstable node" or "unstable focus"; or else "marginal"."""
        side, turning = sides(self._poles), oscillating(self._poles)
        if (side < 0).all():
            return "stable focus" if turning.any() else "stable node"
        if not (side > 0).any():
            return "marginal"
        if (side < 0).any() and not turning[side > 0].all():
            return "saddle"
        return "unstable focus" if turning[side > 0].any() else "unstable node"

    @property
    def frequency(self) -> float:
        """The angular frequency, in rad/s, of the pair of poles nearest the imaginary axis; 0 if there is no pair."""
        pairs = self._poles[oscillating(self._poles)]
        return float(abs(pairs[np.argmin(np.abs(pairs.real))].imag)) if len(pairs) else 0.0

    @property
    def _delayed(self) -> dict[str, float]:
        """What each delay is full of, by the name of its output. A delay of time itself is left out."""
        quantities = self._structure.quantities
        level = [
            each.output
            for each in self._forms.own.structure.delays
            if quantities[each.slope].kind is Kind.CONSTANT and not quantities[each.slope].value
        ]
        return dict(zip(map(self._structure.label, level), self._read(level).tolist())) if level else {}

    @cached_property
    def _poles(self) -> np.ndarray:
        return poles_at(self._forms, self)

    def _values(self, variables: list[int]) -> dict[str, float]:
        slots = self._engine.program.slots
        return {self._structure.label(each): float(self._point.p[slots[each]]) for each in variables}

    def __repr__(self) -> str:
        freed = "".join(f"; {name}={value:.6g}" for name, value in self._values(self._solved).items())
        return "\n".join([f"{super().__repr__().removesuffix('>')}{freed}>", *self.notes])


def sides(poles: np.ndarray) -> np.ndarray:
    """-1 for each pole that decays, 1 for each that grows, and 0 for each on the imaginary axis."""
    noise = _ON_AXIS * np.abs(poles) + _ROUNDING * np.abs(poles).max(initial=0.0)
    return np.where(np.abs(poles.real) > noise, np.sign(poles.real), 0.0)


def oscillating(poles: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(poles.imag) > _REAL * np.abs(poles))
