"""A hydrodesulphurisation unit, whose sulphur is measured half an hour after the temperature that sets it."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from bondgraph import Component, Fault, Input, Model, ModelError, Sensor, step, t
from bondgraph._errors import nearest, spelt_right
from bondgraph._language.signals import Value
from bondgraph._units import number
from bondgraph.controllers import FOPDT, PID, AdaptivePI, SmithPredictor, tune
from bondgraph.library import CSTR, Drain, FixedBed, FlowSource, Liquid, PlugFlowPipe, Reaction, Separator
from bondgraph.library._formulas import GAS_CONSTANT
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=18_000,
    fault=Fault("reactor.r1.deactivation", size=0.2, start=9000),
    noise={"sulphur": 0.05, "T_out": 0.02},
    healthy_inputs={},
    faulty_inputs={},
    pade=3,
    period=30.0,
    variant="coarse",
)

CONTROL_MODEL = FOPDT(gain=-2.0, time_constant=496.8, delay=1620.0)
"""From T_in in K to the sulphur in ppm, at the usual feed."""

CALIBRATION = [{"T_in": 623.0, "T_out": 643.0, "sulphur": 50.0}, {"T_in": 628.0, "sulphur": 40.0}]
"""What is known of the steady states at the usual feed."""

# Oil and gas count as one fluid with their mean properties, per mole: m3, kg and J/K.
_MOLAR_VOLUME, _MOLAR_MASS, _HEAT_CAPACITY = 2.5e-4, 0.1, 300.0
_USUAL_FEED, _HYDROGEN, _FEED_SULPHUR = 555.0, 0.5, 350.0  # mol/s, mole fraction, ppm
_PPM = 6.25e-6  # the mole fraction of RSH in an oil with 1 ppm of sulphur
_DRUM, _PIPE = 1.043e5, 2.79e5  # mol
_BED_HEAT_CAPACITY, _DIFFUSIVITY = 2.5e6, 1e-3  # J/(m3 K) with the fluid, and m2/s
_KINETICS = {
    "rate_constant": 1.429195e7 * _MOLAR_VOLUME**2,
    "activation_energy": 67884.27 * GAS_CONSTANT / 8.314,
    "enthalpy": -6.436503e6,
}

_CONTROLS = ("pi", "adaptive_pi", "smith", "adaptive_smith")


class _Schedule(NamedTuple):
    """A value before the start, and those that follow, by the hour at which they do."""

    before: float
    changes: dict[int, float]

    def signal(self) -> Value:
        levels = pairwise([self.before, *self.changes.values()])
        jumps = ((new - old) * step(t - 3600 * hour) for hour, (old, new) in zip(self.changes, levels))
        return sum(jumps, self.before)


# The feed, as a share of the usual, and the set point.
_SCENARIOS = {
    "rejection": (_Schedule(1.0, {0: 1.3, 5: 1.0, 10: 0.7, 15: 1.0}), _Schedule(50.0, {})),
    "tracking": (_Schedule(0.8, {}), _Schedule(50.0, {0: 60.0, 9: 50.0, 16: 40.0, 22: 50.0})),
}


@spelt_right
def build(
    *,
    control: str | None = "adaptive_smith",
    scenario: str | None = "rejection",
    feed: Value = None,
    period: Value = 30.0,
    cells: int = 20,
    inlet_condition: str = "fixed",
    kinetics: Mapping[str, Value] | None = None,
) -> Model:
    """It starts at the steady state with 50 ppm. The inputs are T_in, the feed F in mol/s, and `control.setpoint`.

    `control` is "pi", "adaptive_pi", "smith", "adaptive_smith" or None. The `scenario` "rejection" sets the feed to
    1.3, 1, 0.7 and 1 times the usual for 5 h each. "tracking" has 0.8 times the usual, and set points of 60, 50, 40 and
    50 ppm from 0, 9, 16 and 22 h. With no scenario, or no control, the feed is `feed`, by default 555 mol/s.
    `kinetics` are keywords of the `Reaction`, such as `calibrate` gives.

    The plant is that of Barraud (2006), who gives the calibration and the control model. The rest is assumed.
    """
    for what, name, choices in (("control", control, _CONTROLS), ("scenario", scenario, _SCENARIOS)):
        if name is not None and name not in choices:
            raise ModelError(f"hds_unit has no {what} {name!r}. {nearest(name, choices)}")
    share = 1.0 if feed is None else number(feed, "mol/s", "The feed") / _USUAL_FEED
    feeds, setpoints = _Schedule(share, {}), _Schedule(50.0, {})
    if control and scenario:
        if feed is not None:
            raise ModelError(f"The scenario '{scenario}' sets the feed. To give your own, add scenario=None.")
        feeds, setpoints = _SCENARIOS[scenario]
    plant = _unit(feeds.before * _USUAL_FEED, cells, inlet_condition, kinetics)
    steady = plant.compile().steady_state(pinned={"sulphur": 50.0}, free=["T_in"])
    plant["T_in"].value, plant["drum"].temperature = steady["T_in"], steady["drum.temperature"]
    plant["drum"].concentration = {name: steady[f"drum.concentration.{name}"] for name in ("RSH", "RH")}
    plant["reactor"].start_from(steady)
    plant["pipe"].initial_flow = steady["pipe.flow"]
    if feeds.changes:
        plant["F"].value = _USUAL_FEED * feeds.signal()
    if control:
        controller = _controller(control, plant["F"], steady, setpoint=setpoints.signal(), period=period)
        plant.connect(plant["sulphur"], plant.add("control", controller), plant["T_in"])
    return plant


def coarse() -> Model:
    """The unit on two cells, under a PI at the usual feed: small enough to monitor in seconds."""
    return build(control="pi", scenario=None, cells=2)


@spelt_right
def calibrate(
    *, cells: int = 20, inlet_condition: str = "fixed", kinetics: Mapping[str, Value] | None = None
) -> dict[str, float]:
    """The `kinetics` for `build` that meet `CALIBRATION` on that grid, searched for from those given."""
    system = _unit(_USUAL_FEED, cells, inlet_condition, kinetics).compile()
    found = system.calibrate(CALIBRATION, free=[f"reactor.r1.{name}" for name in _KINETICS])
    return dict(zip(_KINETICS, found.values()))


def _unit(feed: float, cells: int, inlet_condition: Any, kinetics: Mapping[str, Value] | None) -> Model:
    plant = Model("hds_unit")
    temperature, molar_flow = plant.add("T_in", Input(623.0, unit="K")), plant.add("F", Input(feed, unit="mol/s"))
    fluid = plant.add("fluid", Liquid(density=_MOLAR_MASS / _MOLAR_VOLUME, heat_capacity=_HEAT_CAPACITY / _MOLAR_MASS))
    thiol = _PPM * _FEED_SULPHUR * (1 - _HYDROGEN)
    fractions = {"RSH": thiol, "H2": _HYDROGEN, "RH": 1 - _HYDROGEN - thiol}
    mixed = {name: each / _MOLAR_VOLUME for name, each in fractions.items()}
    source = FlowSource(flow=_MOLAR_MASS * molar_flow, temperature=temperature, concentration=mixed, medium=fluid)
    reactor = FixedBed(
        length=12.0,
        area=5.0,
        cells=cells,
        porosity=1.0,
        packing_heat_capacity=_BED_HEAT_CAPACITY - _HEAT_CAPACITY / _MOLAR_VOLUME,
        dispersion=_DIFFUSIVITY,
        conductivity=_DIFFUSIVITY * _BED_HEAT_CAPACITY,
        inlet_condition=inlet_condition,
        reactions=[Reaction("RSH + H2 -> RH + H2S", **{**_KINETICS, **(kinetics or {})})],
        temperature=623.0,
        concentration=mixed,
    )
    # The reaction turns gas into as much gas, so the feed's share of it is what leaves.
    separator = Separator(split={"H2": 1.0, "H2S": 1.0}, carrier_split=_HYDROGEN)
    drum = CSTR(volume=_DRUM * _MOLAR_VOLUME, temperature=643.0)
    pipe = PlugFlowPipe(volume=_PIPE * _MOLAR_VOLUME)
    parts = {"feed": source, "reactor": reactor, "separator": separator, "drum": drum, "pipe": pipe, "product": Drain()}
    plant.connect(*(plant.add(name, part) for name, part in parts.items()))
    plant.add("sulphur", Sensor(pipe.outlet_concentration["RSH"] * (_MOLAR_VOLUME / _PPM)))
    plant.add("T_out", Sensor(reactor.outlet_temperature))
    return plant


def _controller(control: str, feed: Value, steady: Mapping[str, float], **common: Value) -> Component:
    if control == "pi":
        return PID(**tune(CONTROL_MODEL), integrator=steady["T_in"], **common)
    if control != "smith":
        common |= {"flow": feed, "volume": CONTROL_MODEL.delay * _USUAL_FEED, "initial_flow": steady["F"]}
    kind = AdaptivePI if control == "adaptive_pi" else SmithPredictor
    return kind(model=CONTROL_MODEL, initial=steady["T_in"], **common)
