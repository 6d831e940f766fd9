"""A fed-batch precipitation reactor whose pH is held by dosing a strong acid."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bondgraph import Component, Fault, Input, Model, ModelError
from bondgraph._errors import nearest, spelt_right
from bondgraph._language.signals import Value
from bondgraph.controllers import (
    PID,
    DoseController,
    Feedforward,
    InvariantController,
    LinearizingController,
    MassController,
    MassTracker,
    ScheduledPID,
    SetpointRamp,
)
from bondgraph.library import AcidBase, BatchReactor, ChargeCurve, DosingLine, FlowSource, PHProbe, Precipitation
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=300,
    fault=Fault("control.stuck", size=1, start=150),
    noise={"pH": 0.005},
    healthy_inputs={"setpoint": "7 + 1.5*step(t - 200)"},
    faulty_inputs={"setpoint": "7 + 1.5*step(t - 200)"},
    settles=False,
    pade=2,
    period=1.0,
)

_WATER = 1000.0  # kg/m3
_PERIOD = 1.0
_CHARGES = {"A": ChargeCurve.acid([3.9, 4.5, 5.5]), "B": ChargeCurve.base([9.0, 11.8]), "acid": -2}
_CONCENTRATIONS = {"A": 400.0, "B": 1000.0, "acid": 500.0}
_DENSITIES = {"A": 1070.0, "B": 1120.0, "acid": 1030.0}
_FLOWS = {"A": 6e-5, "B": 3e-4}  # mol/s
_PUMP: dict[str, Any] = {
    "gain": 3.8 / 60,
    "zero": 0.004,
    "low": 0.004,
    "high": 0.020,
    "delay": 3.5,
    "time_constant": 0.2,
}
_HARD, _SOFT = (0.015, 0.6, 4.0), (5e-4, 0.1, 2.5)
_TUNING: dict[str, Any] = {"time_constant": 15.0, "integral_time": 60.0}
_LAWS: dict[str, type[Component]] = {"direct": InvariantController, "linearizing": LinearizingController}
_PIDS: dict[str, dict[str, Any]] = {
    "pi": {"proportional": -3e-4, "integral_time": 40.0},
    "two_level": {"integral_time": 40.0},
    "pid": {"proportional": -3e-5, "integral_time": 40.0, "derivative_time": 3.0, "filter_time": 2.0},
}
_CONTROLS = [*_LAWS, "cascade", *_PIDS, "scheduled"]


@spelt_right
def build(
    *,
    control: str | None = "direct",
    setpoint: float = 7.0,
    precipitation: Value = None,
    pumps: tuple[str, ...] = ("acid",),
    charges: Mapping[str, Any] | None = None,
    model: Model | None = None,
    volume: Value = 5e-4,
    total_flow: Value = 1.6e-6,
) -> Model:
    """The precursors A and B and the acid flow into a heel of water, and make-up water keeps the `total_flow`.

    `control` is "direct", "cascade", "linearizing", "pi", "two_level", "pid", "scheduled" or None. It sets the input
    `acid_flow`, in mol/s, from the probe pH. `precipitation` is the time from which new precursor turns solid.
    The species in `pumps` come through a dosing line, and the others flow exactly as asked. `charges` replaces charge
    curves. The controller's `model` is by default this plant with control=None and pumps=().

    The layout and the pump are those of Barraud (2006). The chemistry and the tunings are our own.
    """
    if control is not None and control not in _CONTROLS:
        raise ModelError(f"ph_reactor has no control {control!r}. {nearest(control, _CONTROLS)}")
    for name in sorted({*pumps, *(charges or ())} - set(_CHARGES)):
        raise ModelError(f"ph_reactor has no species {name!r}. {nearest(name, _CHARGES)}")
    if control == "cascade" and "acid" not in pumps:
        raise ModelError("The cascade of ph_reactor needs the pump of the acid.")
    plant = Model("ph_reactor")
    wanted = plant.add("setpoint", Input(setpoint, unit=""))
    solid = None
    if precipitation is not None:
        solid = Precipitation(species=_FLOWS, reagent="acid", after=precipitation, pH=wanted)
    chemistry = AcidBase({**_CHARGES, **(charges or {})}, precipitation=solid)
    reactor = plant.add("reactor", BatchReactor(volume=volume, reactions=[chemistry]))
    reagents = sum(_feed(plant, name, pumped=name in pumps, cascade=control == "cascade") for name in _CHARGES)
    total = plant.add("total_flow", Input(total_flow, unit="m3/s"))
    water = plant.add("make_up", FlowSource(flow=_WATER * (total - reagents)))
    water.require("flow >= -1e-12", "the reagents alone are more than the total flow.")
    plant.connect(water, reactor)
    plant.add("pH", PHProbe(chemistry.pH, time_constant=3.0))
    if control is not None:
        # The scheduled PID allows for precipitation by stopping its model at that time instead.
        known = None if control == "scheduled" else precipitation
        same = {"setpoint": setpoint, "charges": charges, "volume": volume, "total_flow": total_flow}
        model = build(control=None, pumps=(), precipitation=known, **same) if model is None else model
        plant.connect(plant.add("control", _controller(plant, control, model, precipitation)), plant["acid_flow"])
    return plant


def _feed(plant: Model, name: str, *, pumped: bool, cascade: bool) -> Value:
    """Add the feed of a species, and return its volume flow."""
    concentration, per_mole = _CONCENTRATIONS[name], _DENSITIES[name] / _CONCENTRATIONS[name]
    if name == "acid" or not pumped:
        flow = plant.add(f"{name}_flow", Input(_FLOWS.get(name, 0.0), unit="mol/s"))
    if not pumped:
        source = FlowSource(flow=_WATER / concentration * flow, concentration={name: concentration})
        plant.connect(plant.add(name, source), plant["reactor"])
        return flow / concentration
    line = DosingLine(
        density=_DENSITIES[name], concentration={name: concentration}, resolution=1e-4, period=_PERIOD, **_PUMP
    )
    plant.connect(plant.add(name, line), plant["reactor"])
    command: Value
    if name != "acid":
        mass = MassController(line=line, flow=_FLOWS[name] * per_mole, gains=_HARD, soft_gains=_SOFT, period=_PERIOD)
        command = plant.add(f"{name}_control", mass)
    elif cascade:
        command = plant.add(
            "acid_control", MassTracker(line=line, flow=flow * per_mole, gains=_HARD[:2], period=_PERIOD)
        )
    else:
        command = _PUMP["zero"] + flow * (per_mole / _PUMP["gain"])
    plant.connect(command, line.command)
    return line.volume_flow


def _controller(plant: Model, control: str, model: Model, precipitation: Value) -> Component:
    probe, wanted, per_kilogram = plant["pH"], plant["setpoint"], _CONCENTRATIONS["acid"] / _DENSITIES["acid"]
    most = _PUMP["gain"] * (_PUMP["high"] - _PUMP["zero"]) * per_kilogram
    sampled: dict[str, Any] = {"low": 0.0, "high": most, "period": _PERIOD}
    inverting = {"model": model.compile(), "manipulated": "acid_flow", "controlled": "reactor.acid_base.pH", **sampled}
    inverting["inputs"] = ["setpoint"]
    if control == "cascade":
        dose = plant["acid.balance"] * per_kilogram
        return DoseController(measurement=dose, setpoint=wanted, feedforward=0.0, **_TUNING, **inverting)
    if control in _LAWS:
        return _LAWS[control](measurement=probe, setpoint=wanted, feedforward=0.75, **_TUNING, **inverting)
    loop = {
        "measurement": probe,
        "setpoint": plant.add("ramp", SetpointRamp(measurement=probe, setpoint=wanted, after=30.0, duration=45.0)),
        "bias": plant.add("bias", Feedforward(setpoint=wanted, **inverting)),
    }
    if control == "scheduled":
        return ScheduledPID(dead_time=_PUMP["delay"], filter_time=2.0, until=precipitation, **loop, **inverting)
    if control == "two_level":
        loop["proportional"] = plant.formula("where(5 <= y <= 9, -3e-6, -3e-4)", y=probe)
    return PID(**_PIDS[control], **loop, **sampled)
