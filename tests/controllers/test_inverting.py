"""The controllers that invert a model, on plants other than the bundled reactor."""

import copy

import numpy as np
import pytest
from ph_plants import CARBONATE, PH, neutralisation_tank, protons_lost, water

import bondgraph as bg
from bondgraph.controllers import Feedforward, InvariantController, LinearizingController, ScheduledPID
from bondgraph.library import (
    CSTR,
    AcidBase,
    BatchReactor,
    ChargeCurve,
    Drain,
    FlowSource,
    PHProbe,
    Reaction,
    Tank,
    Valve,
)
from bondgraph.models import heater

TUNING = {"time_constant": 15, "integral_time": 60, "feedforward": 0.75}


def closed(plant, kind, manipulated, controlled, **keywords):
    """The plant is its own model, and is measured without a lag."""
    keywords |= {} if kind is Feedforward else {"measurement": plant[controlled]}
    control = kind(model=plant, manipulated=manipulated, controlled=controlled, **keywords)
    plant.connect(plant.add("control", control), plant[manipulated])
    return plant.compile()


def steady_base_flow(pH, buffer=0.00055):
    carried = 0.0166 * (water(pH) - 3) + buffer * (water(pH) + 30 * (1 - protons_lost(pH, CARBONATE)))
    return -carried / (water(pH) + 3)


def batch(chemistry, **concentration):
    plant = bg.Model()
    burette = plant.add("base", FlowSource(flow=0.0, concentration={"NaOH": 100}))
    plant.connect(
        burette, plant.add("reactor", BatchReactor(volume=1e-3, concentration=concentration, reactions=[chemistry]))
    )
    return plant


def drained_tank():
    plant = bg.Model()
    parts = {"feed": FlowSource(flow=1.0), "tank": Tank(area=0.1, level=0.5), "valve": Valve(cd=0.02), "drain": Drain()}
    plant.connect(*(plant.add(name, part) for name, part in parts.items()))
    plant.add("L", bg.Sensor("tank.level", unit="cm"))
    return plant


@pytest.fixture(scope="module")
def tank():
    plant = neutralisation_tank(pump=True)
    control = InvariantController(
        model=neutralisation_tank(),
        manipulated="base.flow",
        controlled=PH,
        setpoint=7,
        low=0,
        high=0.04,
        period=2,
        **TUNING,
    )
    plant.connect(plant.add("pH", PHProbe(PH, time_constant=3)), plant.add("control", control), plant["base.command"])
    return plant.compile()


@pytest.mark.parametrize("setpoint", [5, 7, 8.3, 10])
def test_direct_law_holds_a_buffered_tank_dosed_with_a_strong_base(tank, setpoint):
    run = tank.simulate(np.arange(0, 401, 2), inputs={"control.setpoint": setpoint}, rtol=1e-6)
    assert run["pH"][run.time >= 180] == pytest.approx(setpoint, abs=0.2)
    assert run["pH"][-1] == pytest.approx(setpoint, abs=0.01)
    assert run["control"][-1] == pytest.approx(steady_base_flow(setpoint), rel=1e-3)


def test_direct_law_recovers_from_a_start_more_alkaline_than_its_reagent(tank):
    run = tank.simulate(600, initial={"reactor.concentration.NaOH": 10}, rtol=1e-6)
    assert run["pH"][[0, -1]] == pytest.approx([12, 7], abs=0.02)


def test_direct_law_rejects_a_change_of_buffer_that_its_model_does_not_know(tank):
    run = tank.simulate(900, inputs={"buffer.flow": "0.00055 + 0.00055*step(t - 100)"}, rtol=1e-6)
    assert run["pH"][-1] == pytest.approx(7, abs=0.005)
    assert run["control"][-1] == pytest.approx(steady_base_flow(7, 0.0011), rel=1e-3)


@pytest.mark.parametrize(
    ("setpoint", "side"), [(2, "below its least"), (11.3, "above its greatest"), (12, "below its least")]
)
def test_a_set_point_beyond_the_feeds_the_pump_or_the_reagent_is_an_error(tank, setpoint, side):
    with pytest.raises(bg.SolverError, match=f"in 'control': its set point is out of reach: .* 'base.flow' {side}"):
        tank.simulate(10, inputs={"control.setpoint": setpoint})


def test_feedforward_follows_a_measured_input_and_may_only_warn_of_its_limit():
    keywords = {"setpoint": 7, "inputs": ["buffer.flow"], "low": 0, "high": 0.02, "strict": False}
    system = closed(neutralisation_tank(), Feedforward, "base.flow", PH, **keywords)
    point = system.steady_state(inputs={"buffer.flow": 0.001})
    assert [point[PH], point["control"]] == pytest.approx([7, steady_base_flow(7, 0.001)])
    with pytest.warns(bg.ModelWarning, match="t = 10 s.*out of reach"):
        run = system.simulate(20, inputs={"control.setpoint": "7 + 4*step(t - 10)"})
    assert run["control"][-1] == 0.02


def test_missing_dose_of_a_batch_decays_exponentially_although_it_dilutes():
    plant = batch(AcidBase({"HAc": ChargeCurve.acid(4.76), "NaOH": 1}), HAc=50)
    system = closed(plant, InvariantController, "base.flow", PH, setpoint=8, time_constant=10, low=0)
    run = system.simulate([0, 10, 30, 200])
    needed = (50 * protons_lost(8, [4.76]) - water(8)) / (100 + water(8))
    assert run["reactor.mass"] - 1 == pytest.approx(needed * -np.expm1(-run.time / 10), abs=1e-8)
    assert run[PH][-1] == pytest.approx(8, abs=1e-4)
    for setpoint in (2, 13.5):
        with pytest.raises(bg.SolverError, match="its set point is out of reach"):
            system.simulate(10, inputs={"control.setpoint": setpoint})


def test_linearisation_is_exact_with_mass_action():
    plant = batch(AcidBase({"Al": 0, "NaOH": 1}, equilibria={"13 Al <=> Al13 + 32 H+": -98.73}), Al=20, NaOH=5)
    run = closed(plant, LinearizingController, "base.flow", PH, setpoint=4.2, time_constant=10, exact=True).simulate(30)
    assert run[PH] - 4.2 == pytest.approx((run[PH][0] - 4.2) * np.exp(-run.time / 10), abs=1e-5)


def test_linearisation_is_exact_with_an_outflow_and_a_rate_that_depends_on_the_pH():
    plant, chemistry = bg.Model(), AcidBase({"HAc": ChargeCurve.acid(4.76), "NaOH": 1})
    souring = Reaction("S -> HAc", law="k0*[S]*pH", constants={"k0": 1e-3, "pH": chemistry.pH})
    reactor = plant.add(
        "reactor", CSTR(volume=1e-3, concentration={"HAc": 10, "S": 50}, reactions=[souring, chemistry])
    )
    plant.connect(plant.add("feed", FlowSource(flow=0.01, concentration={"S": 50})), reactor)
    plant.connect(plant.add("base", FlowSource(flow=0.0, concentration={"NaOH": 100})), reactor)
    run = closed(plant, LinearizingController, "base.flow", PH, setpoint=5, time_constant=10, exact=True).simulate(30)
    assert run[PH] - 5 == pytest.approx((run[PH][0] - 5) * np.exp(-run.time / 10), abs=1e-5)


def test_linearisation_serves_a_level_in_its_own_unit_through_a_valve():
    system = closed(
        drained_tank(), LinearizingController, "valve.opening", "L", setpoint="70 cm", time_constant=50, exact=True
    )
    run = system.simulate(100)
    assert run["L"] == pytest.approx(70 - 20 * np.exp(-run.time / 50), abs=1e-5)
    assert (system.parameters["control.low"], system.parameters["control.high"]) == (0, 1)


def test_scheduled_pid_has_the_gain_and_time_constant_of_the_linear_model():
    keywords = {"setpoint": 0.5, "dead_time": 4, "period": 1}
    point = closed(drained_tank(), ScheduledPID, "feed.flow", "L", **keywords).initial_state()
    linear = drained_tank().compile().linearize(inputs=["feed.flow"], outputs=["tank.level"])
    gain, time = -(linear.C @ linear.B).item() / linear.A.item(), -1 / linear.A.item()
    assert [point["control.process_gain"], point["control.process_time"]] == pytest.approx([gain, time])
    assert point["control.proportional"] == pytest.approx(1 / (gain * (4 / time + 0.2)))


def test_scheduled_pid_stops_on_a_plant_without_a_time_constant():
    plant = batch(AcidBase({"NaOH": 1}))
    system = closed(plant, ScheduledPID, "base.flow", PH, setpoint=9, dead_time=1, period=1)
    with pytest.raises(bg.SolverError, match="has no time constant"):
        system.simulate(5)


def test_a_plant_with_such_a_controller_can_be_copied_and_compiled_again():
    plant = drained_tank()
    first = closed(plant, InvariantController, "feed.flow", "L", setpoint=0.7, **TUNING).simulate(400)["L"]
    assert first[-1] == pytest.approx(70, abs=1e-3)
    assert (copy.deepcopy(plant).compile().simulate(400)["L"] == first).all()


def with_probe():
    plant = neutralisation_tank()
    plant.add("pH", PHProbe(PH, time_constant=3))
    return plant


@pytest.mark.parametrize(
    ("model", "manipulated", "controlled", "message"),
    [
        (with_probe, "base.flow", "pH", "does not act on the rate of 'pH'.* not a probe"),
        (heater.build, "Q1", "T1", "does not act on the rate of 'T1'"),
        (lambda: neutralisation_tank(pump=True), "base.command", PH, "cannot hold the delay"),
        (drained_tank, "valve.opening", "valve.flow", "follows 'valve.opening' at once"),
        (drained_tank, "tank.area", "tank.mass", "linear in 'tank.area'"),
        (drained_tank, ["feed.flow", "valve.opening"], "L", "one manipulated input"),
        (drained_tank, "feed.flow", "tank.levle", "Did you mean 'tank.level'"),
    ],
)
def test_a_model_that_cannot_be_inverted_is_refused(model, manipulated, controlled, message):
    with pytest.raises(bg.ModelError, match=message):
        Feedforward(model=model(), manipulated=manipulated, controlled=controlled, setpoint=1)
