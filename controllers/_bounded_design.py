"""The steady state, set points and poles of a plant under bounded control."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bondgraph import Model, ModelError, StateSpace, SteadyState, System
from bondgraph._errors import listing, spelt_right
from bondgraph._numeric.calls import Array
from bondgraph.controllers._bounded import BoundedIntegrator, DilutionController, Slopes
from bondgraph.controllers._internal_model import Values, pinned_state


@dataclass(frozen=True, eq=False, repr=False)
class BoundedDesign:
    """The steady state at which bounded controllers aim. It prints as a report.

    `setpoints` can be given to `simulate` as its inputs. `outputs` are the steady commands by controller, and the
    design is `feasible` if each lies strictly within its bounds. `poles` are those of the closed loop in continuous
    form, and there are none if it is not feasible. `stable` is local, and allows for sampling. `point` gives any
    variable of the plant there. `notes` say all that is wrong.
    """

    setpoints: dict[str, float]
    outputs: dict[str, float]
    feasible: bool
    stable: bool
    poles: np.ndarray
    point: SteadyState
    notes: list[str]

    def __repr__(self) -> str:
        lines = [f"{name} = {value:.8g}" for name, value in self.setpoints.items()]
        lines += [f"steady output of {name} = {value:.6g}" for name, value in self.outputs.items()]
        if self.feasible:
            poles = ", ".join(f"{pole if pole.imag else pole.real:.3g}" for pole in self.poles)
            lines.append(f"closed-loop poles in 1/s: {poles} ({'locally stable' if self.stable else 'not stable'})")
        return "\n".join([*lines, *self.notes])


class Loop(NamedTuple):
    """A controller of the model, with the values of its parameters."""

    name: str
    controller: BoundedIntegrator
    values: dict[str, float]


class OpenLoops:
    """A model with its bounded controllers in manual, so that their outputs are inputs and know no bounds."""

    def __init__(self, model: Model, parameters: Values) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"Give the Model that holds the plant and its bounded controllers, not {model!r:.60}.")
        closed = model.compile()
        start, self.loops = closed.initial_state(parameters=parameters), []
        with ExitStack() as stack:
            for controller, name in closed._structure.paths.items():
                if isinstance(controller, BoundedIntegrator):
                    keys = ("setpoint", "gain", "low", "high", "initial", "period", "proportional", "band")
                    values = {key: start[f"{name}.{key}"] for key in keys if f"{name}.{key}" in start}
                    self.loops.append(Loop(name, controller, values))
                    stack.enter_context(
                        controller._in_manual(values.get("initial", (values["low"] + values["high"]) / 2))
                    )
            if not self.loops:
                raise ModelError(f"'{model.name}' has no bounded controller. Add and connect them first.")
            self.system: System = model.compile()
        named = {closed._structure.spelt(name): value for name, value in (parameters or {}).items()}
        self.parameters = {name: value for name, value in named.items() if name in self.system._structure.names}

    def design(self, target: Values, guess: Values) -> BoundedDesign:
        point = self._steady_state(target, guess)
        outputs, notes = {loop.name: point[loop.name] for loop in self.loops}, []
        for name, _, values in self.loops:
            if not values["low"] < outputs[name] < values["high"]:
                notes.append(
                    f"The target is out of reach: '{name}' would have to give {outputs[name]:.6g}, and its bounds are "
                    f"{values['low']:g} and {values['high']:g}."
                )
        setpoints = {f"{name}.setpoint": point[f"{name}.measurement"] for name in outputs}
        if notes:
            return BoundedDesign(setpoints, outputs, False, False, np.zeros(0, complex), point, notes)

        measured = [f"{name}.measurement" for name in outputs]
        linear = self.system.linearize(at=point, inputs=list(outputs), outputs=measured, drop_conserved=True)
        slopes = [_slopes(loop, point) for loop in self.loops]
        for k, loop in enumerate(self.loops):
            if isinstance(loop.controller, DilutionController):
                notes += _sign_notes(loop.name, slopes[k].factor, linear.steady_gain()[k, k], point[measured[k]])
        integral = np.array(
            [
                values["gain"] * (outputs[name] - values["low"]) * (outputs[name] - values["high"]) * each.factor
                for (name, _, values), each in zip(self.loops, slopes)
            ]
        )
        proportional = np.array([each.proportional for each in slopes])
        poles = np.sort_complex(np.linalg.eigvals(_closed(linear, proportional, integral, 0.0)))
        stable = bool((poles.real < -1e-10 * np.abs(poles).max()).all())
        periods = {loop.values.get("period", 0.0) for loop in self.loops}
        if len(periods) > 1 or (max(periods) and linear.D.any()):
            notes.append("The sampling is not allowed for: it needs one period, and no direct path through the plant.")
        elif stable and (period := max(periods)):
            step = _closed(linear.discretize(period), proportional, period * integral, 1.0)
            if not (stable := bool(np.abs(np.linalg.eigvals(step)).max() < 1)):
                notes.append(f"The loop is stable in continuous form, but not with a period of {period:g} s.")
        return BoundedDesign(setpoints, outputs, True, stable, poles, point, notes)

    def _steady_state(self, target: Values, guess: Values) -> SteadyState:
        free = {name: (values["low"], values["high"]) for name, _, values in self.loops}
        if target is None:
            target = {f"{name}.measurement": values["setpoint"] for name, _, values in self.loops}
        if not isinstance(target, Mapping) or len(target) != len(free):
            raise ModelError(f"The target maps one variable to its value for each of {listing(free)}.")
        return pinned_state(self.system, target, free, self.parameters, guess, beyond_bounds=True)


def _slopes(loop: Loop, point: SteadyState) -> Slopes:
    return loop.controller._slopes(lambda key: loop.values[key] if key in loop.values else point[f"{loop.name}.{key}"])


def _closed(linear: StateSpace, proportional: Array, integral: Array, kept: float) -> Array:
    """The state matrix with u = theta - proportional*y, where theta steps or moves by integral*y + kept*theta."""
    count = len(integral)
    by_states = np.hstack((-proportional[:, None] * linear.C, np.eye(count)))
    inputs = np.linalg.solve(np.eye(count) + proportional[:, None] * linear.D, by_states)
    free = np.block([[linear.A, 0 * linear.B], [integral[:, None] * linear.C, kept * np.eye(count)]])
    matrix: Array = free + np.vstack((linear.B, integral[:, None] * linear.D)) @ inputs
    return matrix


def _sign_notes(name: str, warmer: float, gain: float, temperature: float) -> list[str]:
    if abs(warmer) <= 1e-9 * temperature:
        return [f"The integrator of '{name}' is frozen, since the feed is at the set point."]
    if warmer * gain > 0:
        return []
    return [
        f"The integrator of '{name}' has the wrong sign here: the feed is {abs(warmer):.3g} K "
        f"{'above' if warmer > 0 else 'below'} the set point, yet the steady gain from its output to the temperature "
        f"is {gain:+.3g}, because more flow also brings more reactant."
    ]


@spelt_right
def design_bounded(
    model: Model, *, target: Values = None, parameters: Values = None, guess: Values = None
) -> BoundedDesign:
    """The set points for a `target`, and whether the bounded controllers of `model` can hold it.

    `target` gives as many variables a value as there are controllers, such as the temperature of the reactor and the
    duty of its jacket. By default it is their present set points. `guess` chooses between several steady states.
    """
    return OpenLoops(model, parameters).design(target, guess)
