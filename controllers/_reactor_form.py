"""A compiled plant in the form that the proofs of the bounded laws assume."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from bondgraph import ModelError
from bondgraph._errors import listing
from bondgraph._estimation.dynamics import arguments_of
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._numeric.operations import SX
from bondgraph._units import scale_of
from bondgraph.controllers._internal_model import InternalModel, independent_rows
from bondgraph.controllers._keywords import Conversion


class ReactorForm:
    """dc/dt = f(c, T),    dT/dt = d (T_in - T) + B(c, T) + q1 (Tj - T),    dTj/dt = Q/Cj - q2 (Tj - T)

    all in SI, with the inputs at their steady values. The expressions are in the symbols `c` and `T`. `names` are
    those of c, T and Tj. `samples` of (c, T), a row each, are where the form is checked.
    """

    def __init__(
        self, model: InternalModel, names: Sequence[str], duty: str, feeds: Sequence[str], samples: Array, W: Value
    ) -> None:
        self._names, inputs, count = names, list(dict.fromkeys([*model.system.inputs, *feeds])), len(names)
        start = model.start(inputs)
        if len(start.z):
            raise self._refusal("it has an algebraic loop")
        listed = [*names, *model.natural]
        dynamics, units = model.dynamics(listed, inputs), Conversion(model, listed)
        slopes = dynamics.slopes(start).outputs * units.factors[:, None]
        chosen = independent_rows(slopes)
        if chosen[:count] != list(range(count)):
            raise self._refusal("they are not independent states")
        slopes, steady = slopes[chosen], units.to_si(dynamics.outputs(start))[chosen]
        self.steady = steady[:count]

        s, (t, _, z, p) = ca.SX.sym("s", len(chosen)), arguments_of(dynamics.equations)
        x = ca.DM(start.x) + ca.DM(np.linalg.inv(slopes)) @ (s - steady)
        ode, _, read = model.equations([*names, 0.0 if W is None else W], inputs)(0 * t, x, z, p)
        rates = ca.DM(slopes[:count]) @ ode
        self._checks = ca.Function("checks", [s, p], [read[:count], ca.jacobian(rates, s), ca.jacobian(rates, p)])
        self._others, self._inputs, self._units = [listed[k] for k in chosen[count:]], start.p, Conversion(model, names)
        by_states, by_inputs = self._slopes_at(steady)

        entering = [name for name in feeds if by_inputs[-2, inputs.index(name)] > 0]
        if len(entering) != 1:
            raise ModelError(
                f"It is not clear which input is the temperature of the feed; there are {listing(entering)}. "
                "Name it by feed_temperature=."
            )
        feed, scale = inputs.index(entering[0]), model.scale(entering[0])
        self.dilution = float(by_inputs[-2, feed] / scale.factor)
        self.feed_temperature = float(start.p[feed] * scale.factor + scale.offset)
        self.q1, self.q2 = float(by_states[-2, count - 1]), float(-by_states[-1, count - 1])
        self.warming = float(by_inputs[-1, inputs.index(duty)])  # 1/Cj
        if not (self.q1 > 0 and self.q2 > 0 and self.warming > 0):
            raise self._refusal(f"'{duty}' does not heat a jacket that heats the reactor")
        self._check(steady, samples)

        self.c, self.T = ca.SX.sym("c", count - 2), ca.SX.sym("T")
        whole = ca.Function("rates", [s, p], [rates, read[-1]])
        point = ca.vertcat(self.c, self.T, self.T, ca.DM(steady[count:]))
        both, self.W = whole(point, start.p)
        self.f: SX = both[:-2]
        self.B: SX = both[-2] - self.dilution * (self.feed_temperature - self.T)
        self.unfed: SX = whole(point, 0 * start.p)[0][:-2]

    def _slopes_at(self, point: Array) -> tuple[Array, Array]:
        read, by_states, by_inputs = (each.full() for each in self._checks(point, self._inputs))
        count = len(self._names)
        if not np.allclose(self._units.to_si(read[:, 0]), point[:count], rtol=1e-7, atol=1e-7 * np.abs(point).max()):
            raise self._refusal("its volume or its properties vary")
        return by_states, by_inputs

    def _check(self, steady: Array, samples: Array) -> None:
        count, sizes = len(self._names), np.maximum(np.abs(steady), 1.0)
        expected = np.zeros((2, count))
        expected[0, -2:], expected[1, -2:] = (self.q2, -self.q2), (self.q1, -self.q2)
        for sample in (steady[: count - 1], *samples):
            slopes = self._slopes_at(np.concatenate((sample, steady[count - 1 :])))[0]
            shares = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)) * sizes
            matter = (shares[:, count:] > 1e-9 * shares.max(axis=1, keepdims=True)).any(axis=0)
            if missing := [name for name, each in zip(self._others, matter) if each]:
                raise ModelError(f"The reactor also depends on {listing(missing)}. A concentration needs a range too.")
            jacket = np.array([slopes[-1, :count], slopes[:, count - 1]])
            if np.abs(jacket - expected).max() > 1e-7 * max(self.q1, self.q2):
                raise self._refusal("its jacket exchanges heat other than by one constant conductance to the reactor")

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(
            f"In {listing(self._names)} the plant is not a jacketed reactor of constant volume: {reason}."
        )


def temperature_inputs(model: InternalModel) -> list[str]:
    kelvin = scale_of("K").dimension
    return [name for name in model.system.inputs if model.scale(name).dimension == kelvin]
