"""The sufficient conditions under which the bounded laws converge, evaluated over a region."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from bondgraph import Model, ModelError, Result, Sensor
from bondgraph._errors import listing, spelt_right
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array, Call, column
from bondgraph._numeric.operations import SX
from bondgraph._units import number
from bondgraph.controllers._bounded import DilutionController, FeedTemperatureController
from bondgraph.controllers._bounded_design import BoundedDesign, Loop, OpenLoops
from bondgraph.controllers._internal_model import GIVEN, InternalModel, Values
from bondgraph.controllers._keywords import Conversion
from bondgraph.controllers._reactor_form import ReactorForm, temperature_inputs

_COMPOSITIONS, _TEMPERATURES = 1000, 33


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Whether the hypotheses of a bounded law hold over a region. It prints as a report.

    `conditions` holds the verdict on each that the law needs, and `figures` the constants behind them, in SI. They
    are only sufficient, so a loop that is not `certified` may well converge: `design` has its poles.
    """

    conditions: dict[str, bool]
    figures: dict[str, float]
    design: BoundedDesign
    notes: list[str]
    _lyapunov: Callable[[Result], Array] | None

    @property
    def certified(self) -> bool:
        """Whether every trajectory that stays in the region converges."""
        return all(self.conditions.values())

    def lyapunov(self, run: Result) -> Array:
        """The function that never rises along a run under certified control by heat alone."""
        if self._lyapunov is None or not self.certified:
            raise ModelError("There is a Lyapunov function only for a certified loop that is controlled by heat alone.")
        return self._lyapunov(run)

    def __repr__(self) -> str:
        verdict = (
            "Certified in that region." if self.certified else "Not certified. The conditions are only sufficient."
        )
        lines = [f"{name}: {'holds' if holds else 'fails'}" for name, holds in self.conditions.items()]
        figures = ", ".join(f"{name} = {value:.4g}" for name, value in self.figures.items())
        return "\n".join([verdict, *lines, figures, *self.notes, repr(self.design)])


@spelt_right
def check_bounded(
    model: Model,
    *,
    temperature: Any,
    ranges: Mapping[Any, tuple[Value, Value]],
    target: Values = None,
    parameters: Values = None,
    guess: Values = None,
    lyapunov: Value = None,
    feed_temperature: Any = None,
) -> Certificate:
    """Check the hypotheses of Antonelli and Astolfi (2003) for the jacketed reactor and the controllers in `model`.

    `temperature` names that of the reactor. `ranges` gives the least and the greatest value of it and of each
    concentration that matters; the extremes over them are taken on a grid that includes the corners. `lyapunov` is a
    signal of the concentrations, in place of half their squared distance from the steady state. `feed_temperature`
    names that input if several could be it. The other arguments are those of `design_bounded`.
    """
    opened = OpenLoops(model, parameters)
    heat, second = _law(opened.loops)
    design = opened.design(target, guess)
    values = opened.parameters | design.point.inputs
    plant = InternalModel(opened.system, "check_bounded", values, dict(design.point))
    names, box = _region(plant, temperature, ranges)
    names.append(f"{heat.name}.measurement")
    if second and isinstance(second.controller, FeedTemperatureController):
        feeds = [second.name]
    else:
        feeds = (
            temperature_inputs(plant) if feed_temperature is None else [plant.name(feed_temperature, GIVEN, "input")]
        )
    form = ReactorForm(plant, names, heat.name, feeds, box, lyapunov)
    grid = _Grid(form, box)
    figures = _figures(grid, lyapunov is not None)
    start = opened.system.initial_state(parameters=opened.parameters)
    first = Conversion(plant, names).to_si(np.array([start[name] for name in names]))

    conditions = {
        "positivity": grid.stays_positive(),
        "isothermal stability": figures["alpha2"] > 0,
        "Lipschitz bound": math.isfinite(figures["M"]),
        "measurements": _measured(plant, opened.loops),
        "steady state in the region": _inside(form.steady[:-1], box),
        "steady inputs within bounds": design.feasible,
        "continuous and unclipped": not any(
            "period" in each.values or getattr(each.controller, "clip", False) for each in opened.loops
        ),
    }
    conditions |= _conditions_of_law(form, figures, second, first - form.steady)
    if second and isinstance(second.controller, DilutionController):
        conditions["sign of the dilution loop"] = design.stable
    notes = [] if _inside(first[:-1], box) else ["The model starts outside the region."]
    function = None if second else _along_runs(form, plant, names, heat, design, figures, lyapunov is not None)
    return Certificate({name: bool(holds) for name, holds in conditions.items()}, figures, design, notes, function)


def _law(loops: list[Loop]) -> tuple[Loop, Loop | None]:
    others = [each for each in loops if isinstance(each.controller, FeedTemperatureController | DilutionController)]
    if len(loops) - len(others) != 1 or len(others) > 1:
        raise ModelError(
            "The hypotheses are for one BoundedIntegrator on the jacket, alone or with one FeedTemperatureController "
            f"or DilutionController. The model has {listing(each.name for each in loops)}."
        )
    return next(each for each in loops if each not in others), others[0] if others else None


def _region(plant: InternalModel, temperature: Any, ranges: Any) -> tuple[list[str], Array]:
    """The names, with the temperature last, and a row of their least values and one of their greatest, in SI."""
    if not isinstance(ranges, Mapping):
        raise ModelError('ranges takes a mapping such as {"cA": (0, 5100), "T": (298, 420)}.')
    ends, last = {plant.name(name): each for name, each in ranges.items()}, plant.name(temperature)
    if last not in ends or len(ends) < 2:
        raise ModelError(f"ranges needs the temperature '{last}' and at least one concentration.")
    names = [*(name for name in ends if name != last), last]
    box = np.empty((2, len(names)))
    for k, name in enumerate(names):
        if not isinstance(ends[name], tuple | list) or len(ends[name]) != 2:
            raise ModelError(
                f"The range of '{name}' is a pair of its least and greatest values, not {ends[name]!r:.60}."
            )
        box[:, k] = [number(each, plant.unit(name), f"The range of '{name}'") for each in ends[name]]
        if box[0, k] > box[1, k]:
            raise ModelError(f"The range of '{name}' must give its least value first.")
    return names, Conversion(plant, names).to_si(box)


def _inside(point: Array, box: Array) -> bool:
    margin = 1e-6 * np.abs(box).max(axis=0)
    return bool(((box[0] - margin <= point) & (point <= box[1] + margin)).all())


def _measured(plant: InternalModel, loops: list[Loop]) -> bool:
    """Whether all that the laws read comes from sensors and inputs."""
    structure = plant.structure
    sensors = [path for component, path in structure.paths.items() if isinstance(component, Sensor)]
    known = {structure.names.get(f"{path}.{part}") for path in sensors for part in ("variable", "output")}
    read = [structure.names.get(f"{each.name}.{key}") for each in loops for key in ("measurement", "feed_temperature")]
    states = set(plant.system._schedule.states)
    return all(
        each is None or each in known or states.isdisjoint(plant.system._schedule.needs([each])) for each in read
    )


class _Grid:
    """Expressions of a reactor, evaluated over a box."""

    def __init__(self, form: ReactorForm, box: Array) -> None:
        self.form, count = form, box.shape[1] - 1
        random, per_axis = np.random.default_rng(0), int(_COMPOSITIONS ** (1 / count) + 1e-9)
        if per_axis > 1:
            shares = np.array(list(itertools.product(np.linspace(0, 1, min(per_axis, 101)), repeat=count)))
        else:
            shares = random.integers(0, 2, (_COMPOSITIONS, count)).astype(float)
        if per_axis < 5:
            shares = np.vstack((shares, random.uniform(size=(_COMPOSITIONS, count))))
        self.compositions = np.unique(box[0, :-1] + shares * (box[1, :-1] - box[0, :-1]), axis=0)
        self.temperatures = np.unique(np.append(np.linspace(box[0, -1], box[1, -1], _TEMPERATURES), form.steady[-2]))

    def values(self, expression: SX, compositions: Array | None = None, temperatures: Array | None = None) -> Array:
        """A row for each pair of a composition and a temperature."""
        compositions = self.compositions if compositions is None else compositions
        temperatures = self.temperatures if temperatures is None else temperatures
        arguments = [self.form.T, self.form.c, ca.SX(0, 1), ca.SX(0, 1)]
        call, none = Call(ca.Function("values", arguments, [column([ca.vec(expression)])])), np.zeros(0)
        return np.vstack(
            [call.along(np.full(len(compositions), each), compositions, none, none) for each in temperatures]
        )

    def largest(self, expression: SX, compositions: Array | None = None, temperatures: Array | None = None) -> float:
        values = self.values(expression, compositions, temperatures)
        return float(np.where(np.isnan(values), np.inf, values).max())

    def stays_positive(self) -> bool:
        """Whether no species is consumed once it has run out, with the feed and without it."""
        for k, rates in itertools.product(range(self.compositions.shape[1]), (self.form.f, self.form.unfed)):
            emptied = self.compositions.copy()
            emptied[:, k] = 0
            if (
                self.values(rates[k], np.unique(emptied, axis=0)) < -1e-10 * np.abs(self.values(self.form.f[k])).max()
            ).any():
                return False
        return True


def _figures(grid: _Grid, own_function: bool) -> dict[str, float]:
    form = grid.form
    c, T, steady, held, feed = form.c, form.T, form.steady[:-2], form.steady[-2:-1], np.array([form.feed_temperature])

    def quotient(expression: SX) -> SX:
        """Its difference quotient between T and the steady temperature."""
        change = (expression - ca.substitute(expression, T, held[0])) / (T - held[0])
        return ca.if_else(ca.fabs(T - held[0]) < 1e-5, ca.jacobian(expression, T), change)

    if own_function:
        away = grid.compositions[np.linalg.norm(grid.compositions - steady, axis=1) > 1e-4 * np.linalg.norm(steady)]
        if not len(away):
            raise ModelError("A Lyapunov function of your own needs a region larger than the steady state.")
        slope, distance = ca.gradient(form.W, c), ca.norm_2(c - steady)
        alpha2 = -grid.largest(ca.dot(slope, form.f) / distance**2, away, held)
        alpha3 = grid.largest(ca.norm_2(slope) / distance, away, held)
        if grid.largest(ca.substitute(form.W, c, ca.DM(steady)) - form.W, away, held) >= 0:
            raise ModelError("The Lyapunov function must have its least value at the steady concentrations.")
    else:
        slopes = grid.values(ca.jacobian(form.f, c), None, held).reshape(-1, len(steady), len(steady))
        symmetric = -(slopes + slopes.transpose(0, 2, 1)) / 2
        alpha2, alpha3 = float(np.linalg.eigvalsh(symmetric).min()) if np.isfinite(slopes).all() else -math.inf, 1.0
    nodes, weights = np.polynomial.legendre.leggauss(8)
    gradient = ca.Function("gradient", [c, T], [ca.gradient(form.B, c)])
    mean = sum(float(w) / 2 * gradient((c - steady) * (node + 1) / 2 + steady, T) for node, w in zip(nodes, weights))

    M, omega = grid.largest(ca.norm_2(quotient(form.f))), grid.largest(ca.norm_2(mean))
    B2, d = grid.largest(quotient(form.B), steady[None]), form.dilution
    reach = alpha3 * M / alpha2 if alpha2 > 0 else math.inf
    S = B2 + (reach * omega if omega else 0.0)
    omega_feed = grid.largest(ca.norm_2(mean), None, feed)
    widest = float(np.linalg.norm(grid.compositions - steady, axis=1).max())
    most = form.feed_temperature * reach * math.sqrt(form.q2 / (form.q1 + form.q2))
    return {
        "d": d,
        "alpha2": alpha2,
        "alpha3": alpha3,
        "M": M,
        "B2": B2,
        "Omega": omega,
        "S": S,
        "S_feed": grid.largest(quotient(form.B), steady[None], feed) + (reach * omega_feed if omega_feed else 0.0),
        "least_proportional": max(0.0, S / d - 1),
        "most_proportional": most / widest if widest > 1e-7 * np.linalg.norm(steady) else math.inf,
    } | ({"lambda": alpha2 * (d - B2) / (form.q2 * omega**2)} if d > S and omega else {})


def _conditions_of_law(
    form: ReactorForm, figures: dict[str, float], second: Loop | None, start: Array
) -> dict[str, bool]:
    if second is None:
        return {"S < d": figures["S"] < figures["d"]}
    if isinstance(second.controller, DilutionController):
        return {"S_feed <= d": figures["S_feed"] <= figures["d"]}
    gain, distance = second.values["proportional"], math.sqrt(start[-2] ** 2 + form.q1 / form.q2 * start[-1] ** 2)
    return {
        "S < d (1 + proportional)": figures["S"] < figures["d"] * (1 + gain),
        "feed temperature stays positive": gain <= figures["most_proportional"]
        and gain * distance <= form.feed_temperature,
    }


def _along_runs(
    form: ReactorForm,
    plant: InternalModel,
    names: list[str],
    heat: Loop,
    design: BoundedDesign,
    figures: dict[str, float],
    own_function: bool,
) -> Callable[[Result], Array] | None:
    """W + lambda (q2 xi^2 + q1 eta^2)/2 + w(duty), where xi and eta are the errors of the two temperatures."""
    if "lambda" not in figures or not design.feasible:
        return None
    low, high, weight = heat.values["low"], heat.values["high"], figures["lambda"]
    share = (design.outputs[heat.name] - low) / (high - low)
    gain = heat.values["gain"] / (form.warming * weight * form.q1)
    W = ca.Function("W", [form.c, form.T], [form.W if own_function else ca.sumsqr(form.c - form.steady[:-2]) / 2])

    def along(run: Result) -> Array:
        states = Conversion(plant, names).to_si(np.column_stack([run[name] for name in names]))
        (xi, eta), logit = (states - form.steady)[:, -2:].T, run[f"{heat.name}.logit"]
        w = share * (np.logaddexp(0, -logit) + math.log(share)) + (1 - share) * (
            np.logaddexp(0, logit) + math.log1p(-share)
        )
        isothermal = W(states[:, :-2].T, form.steady[-2]).full()[0] - float(W(form.steady[:-2], form.steady[-2]))
        total: Array = isothermal + weight * (form.q2 * xi**2 + form.q1 * eta**2) / 2 + w / gain
        return total

    return along
