"""The linear-quadratic regulator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import block_diag, solve_continuous_are, solve_discrete_are

from bondgraph import ModelError, Parameter, Signal, SolverError, StateSpace, SteadyState, Variable
from bondgraph._errors import listing
from bondgraph._language.signals import Reference, Value
from bondgraph._numeric.calls import Array
from bondgraph.controllers._internal_model import independent_rows, pinned_state
from bondgraph.controllers._keywords import Keywords
from bondgraph.controllers._multivariable import ModelBasedController

if TYPE_CHECKING:
    import pandas as pd

_WEIGHT = Parameter(None, "a weight", at_least=0)


class LQR(ModelBasedController):
    """State feedback that is optimal for `model`, linearised at the steady state that has the set points.

        output = steady input - gain @ (measurement - steady measurement, integrals of measurement - setpoint)

    It minimises the integral of weight*deviation^2 over the variables and inputs in `weight`, plus that of
    integral*(integral of the error)^2 over the measurements in `integral`. With a `period` it is sampled, and
    minimises the sum over the samples. The measurements must fix the states that matter; they may be estimates.

    `setpoint` has one entry for each manipulated input, or none to take the model's own steady state; `guess` chooses
    between several. The gain is designed once. A run can move the set points, and the steady values then follow the
    linear model. `low` and `high` clip the outputs, with anti-windup by back-calculation.
    """

    integral: Mapping[Any, Value] | None = None
    guess: Mapping[Any, Value] | None = None
    period: Parameter = Parameter("s", "time between samples; continuous if left out", default=None, above=0)

    @property
    def gain(self) -> pd.DataFrame:
        """A row per manipulated input, and a column per measurement and integral, in the units of their names."""
        import pandas as pd

        return pd.DataFrame(
            self._gain, self._manipulated, [*self._states, *(f"integral.{name}" for name in self._integrated)]
        )

    @property
    def point(self) -> SteadyState:
        """The steady state of its model."""
        return self._point

    def poles(self) -> np.ndarray:
        """Those of the closed linear loop: in 1/s, or in the z-plane if it is sampled."""
        return self._poles.copy()

    # The design

    def _design(self) -> None:
        keywords = self._begin_with_model(sampled=self.given("period"))
        model, manipulated = self._model, self._manipulated
        self._step = (
            type(self).period.checked(self._values["period"], "The period of LQR") if self.given("period") else 0.0
        )
        measured, setpoints = keywords.measurements(), keywords.numbers("setpoint")
        low, high = keywords.mapping("low"), keywords.mapping("high")
        weights, integrals = (
            {name: _WEIGHT.checked(value, f"The {key} of '{name}'") for name, value in keywords.mapping(key).items()}
            for key in ("weight", "integral")
        )
        for keyword, names in (("low", low), ("high", high)):
            keywords.among(keyword, names, manipulated, "manipulated")
        keywords.among("integral", integrals, [name for name in setpoints if name in measured], "measured and set")
        if free := [name for name in manipulated if not weights.get(name)]:
            raise ModelError(f"LQR needs a weight above 0 for {listing(free)}, or its gain would be infinite.")
        if len(setpoints) not in (0, len(manipulated)):
            raise ModelError(
                f"LQR needs as many set points as manipulated inputs, not {len(setpoints)} for {len(manipulated)}. "
                "An input may have one itself."
            )
        weights = {name: 1.0 for name in setpoints if name not in weights} | weights
        self._targets, self._integrated = list(setpoints), [name for name in integrals if integrals[name]]
        self._limits = self._ranges(manipulated, low, high)
        self._point = self._steady_state(setpoints)
        linear = self._linear(list(measured), [*weights, *setpoints])
        self._solve(linear, weights, [integrals[name] for name in self._integrated])
        self._follow = self._steady_shifts(linear)

        keywords.read("measurement", {name: measured[name] for name in (*self._states, *self._integrated)})
        self._keyed = {"setpoint": list(setpoints), "low": list(low), "high": list(high)}
        for keyword, values in (("setpoint", setpoints), ("low", low), ("high", high)):
            keywords.offer(keyword, values)
        for name in manipulated:
            self.declare(f"demand.{name}", Variable(model.unit(name), "the command before its limits"))
        for name in self._integrated:
            self.declare(f"integrator.{name}", Variable(None, "the integral of the error", discrete=bool(self._step)))

    def _steady_state(self, setpoints: dict[str, float]) -> SteadyState:
        ends = [[end if np.isfinite(end) else None for end in pair] for pair in self._limits.T.tolist()]
        free = dict(zip(self._manipulated, map(tuple, ends))) if setpoints else {}
        point = pinned_state(self._model.system, setpoints, free, self.parameters, self.guess)
        for name, least, most in zip(self._manipulated, *self._limits):
            if not least <= point[name] <= most:
                raise SolverError(
                    f"The steady state of LQR has '{name}' = {point[name]:g}, which is beyond its limits."
                )
        return point

    def _linear(self, measured: list[str], watched: list[str]) -> StateSpace:
        """The model whose states are measurements, without the states on which nothing that it watches depends."""
        outputs = list(dict.fromkeys([*measured, *watched]))
        full = self._model.system.linearize(
            at=self._point, inputs=self._manipulated, outputs=outputs, drop_conserved=True
        )
        matter = full.C.any(axis=0)
        for _ in full.states:
            matter = matter | full.A[matter].any(axis=0)
        A, B, C = full.A[np.ix_(matter, matter)], full.B[matter], full.C[:, matter]
        usable = [k for k in range(len(measured)) if not full.D[k].any()]
        chosen = independent_rows(np.vstack((C[usable], np.eye(len(A)))))
        if missing := [np.array(full.states)[matter][k - len(usable)] for k in chosen if k >= len(usable)]:
            raise ModelError(
                f"The measurements of LQR, {listing(measured)}, do not fix the state of its model. Measure "
                f"{listing(missing)} too, or give it the estimates of an ExtendedKalmanFilter."
            )
        rows = [usable[k] for k in chosen]
        self._states, back = [outputs[k] for k in rows], np.linalg.inv(C[rows])
        return StateSpace(C[rows] @ A @ back, C[rows] @ B, C @ back, full.D, self._states, self._manipulated, outputs)

    def _solve(self, linear: StateSpace, weights: dict[str, float], integrals: list[float]) -> None:
        step, count, inputs = self._step, len(integrals), len(self._manipulated)
        plant = linear.discretize(step) if step else linear
        errors, weighed = (
            linear.select(outputs=names) if names else None for names in (self._integrated, list(weights))
        )
        assert weighed is not None
        A, B = block_diag(plant.A, np.eye(count) * bool(step)), np.vstack((plant.B, np.zeros((count, inputs))))
        if errors is not None:
            A[-count:, :-count], B[-count:] = (step or 1) * errors.C, (step or 1) * errors.D
        # Inputs of unit weight keep the equation well scaled, whatever their units.
        units = 1 / np.sqrt([weights[name] for name in self._manipulated])
        roots = np.sqrt(list(weights.values()))[:, None]
        C, D, B = np.hstack((roots * weighed.C, np.zeros((len(roots), count)))), roots * weighed.D * units, B * units
        Q, R, N = C.T @ C + np.diag([0.0] * len(linear.A) + integrals), D.T @ D, C.T @ D
        try:
            if step:
                cost = solve_discrete_are(A, B, Q, R, s=N)
                gain = np.linalg.solve(R + B.T @ cost @ B, B.T @ cost @ A + N.T)
            else:
                gain = np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R, s=N) + N.T)
        except (np.linalg.LinAlgError, ValueError):
            raise _unstabilised(linear) from None
        self._poles = np.sort_complex(np.linalg.eigvals(A - B @ gain))
        rates = np.log(self._poles + 1e-30) / step if step else self._poles
        if not (rates.real < -1e-12 * np.abs(rates).max()).all():
            raise _unstabilised(linear)
        self._gain = units[:, None] * gain
        pace = float(np.exp(np.log(np.abs(rates)).mean()))
        self._unwinding = np.linalg.pinv(gain[:, len(linear.A) :]) / units * (min(pace, 1 / step) if step else pace)

    def _steady_shifts(self, linear: StateSpace) -> Array:
        """How much each output moves with each set point, at fixed measurements."""
        if not self._targets:
            return np.zeros((len(self._manipulated), 0))
        aimed, states = linear.select(outputs=self._targets), len(linear.A)
        balance = np.block([[aimed.A, aimed.B], [aimed.C, aimed.D]])
        if len(independent_rows(balance)) < len(balance):
            raise ModelError(f"{listing(self._manipulated)} cannot move {listing(self._targets)} in this steady state.")
        shifts = np.linalg.inv(balance)[:, states:]
        follow: Array = shifts[states:] + self._gain[:, :states] @ shifts[:states]
        return follow

    # The equations

    def build(self) -> None:
        keywords, point = Keywords(self, self._model), self._point
        in_si = {key for keyword, names in self._keyed.items() for key in keywords.in_si(keyword, names)}

        def signal(keyword: str, name: str) -> Signal:
            """In the unit of its name."""
            key, scale = f"{keyword}.{name}", self._model.scale(name)
            converted = (keyword == "measurement" or key in in_si) and (scale.factor, scale.offset) != (1, 0)
            return (Reference(self, key) - scale.offset) / scale.factor if converted else Reference(self, key)

        deviations = [signal("measurement", name) - point[name] for name in self._states]
        deviations += [signal("setpoint", name) - point[name] for name in self._targets]
        integrators = [Reference(self, f"integrator.{name}") for name in self._integrated]
        by_states, by_integrals = np.split(-self._gain, [len(self._states)], axis=1)
        updates, excesses = {}, []
        for k, name in enumerate(self._manipulated):
            command: Signal = Reference(self, f"demand.{name}")
            demand = _sum(point[name], [*by_states[k], *self._follow[k], *by_integrals[k]], [*deviations, *integrators])
            self.equation("a = b", a=command, b=demand)
            for keyword, function, end in zip(("low", "high"), ("max", "min"), self._model.bounds(name)):
                for limit in [signal(keyword, name)] if name in self._keyed[keyword] else []:
                    command = self.formula(f"{function}(a, b)", a=command, b=limit)
                command = self.formula(f"{function}(a, b)", a=command, b=end) if np.isfinite(end) else command
            updates[self.output[name]] = command
            excesses.append(Reference(self, f"demand.{name}") - command)
        for k, (name, integrator) in enumerate(zip(self._integrated, integrators)):
            rate = _sum(signal("measurement", name) - signal("setpoint", name), list(self._unwinding[k]), excesses)
            if self._step:
                updates[integrator] = integrator + self.period * rate
            else:
                self.equation("der(a) = b", a=integrator, b=rate)
        self._apply(updates)

    def _apply(self, updates: dict[Reference, Signal]) -> None:
        if not self._step:
            for target, value in updates.items():
                self.equation("a = b", a=target, b=value)
            return
        for name in self._manipulated:
            self.start(f"output.{name}", self._point[name])
        bindings: dict[str, Any] = {
            f"{key}{k}": each for k, pair in enumerate(updates.items()) for key, each in zip("ab", pair)
        }
        self.every(self.period, *(f"a{k} = b{k}" for k in range(len(updates))), **bindings)


def _sum(first: Value, weights: list[float], terms: list[Signal]) -> Any:
    return sum((float(weight) * term for weight, term in zip(weights, terms)), first)


def _unstabilised(linear: StateSpace) -> ModelError:
    stuck = [f"{pole if pole.imag else pole.real:.3g}" for pole in linear.uncontrollable_poles() if pole.real >= -1e-12]
    if stuck:
        return ModelError(
            f"LQR cannot stabilise its model: {listing(linear.inputs)} cannot move the pole {listing(stuck)}."
        )
    return ModelError("LQR finds no gain that stabilises its model. Weigh a variable that shows each undamped motion.")
