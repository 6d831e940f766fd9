"""The fed-batch reactor under each of its controllers, against runs integrated directly from its equations."""

import warnings
from functools import cache

import numpy as np
import pytest
from ph_plants import ACID, BASE, CASES, PH, PLANT, TOLERANCES, water
from scipy.optimize import brentq

import bondgraph as bg
from bondgraph.controllers import DoseController, Feedforward, LinearizingController, ScheduledPID
from bondgraph.library import ChargeCurve
from bondgraph.models import ph_reactor

LOOPS, SECONDS = CASES["sampled_loops"], np.arange(601.0)
INVERTING = {"manipulated": "acid_flow", "controlled": PH}


def ideal(**keywords):
    return ph_reactor.build(control=None, pumps=(), **keywords)


@cache
def system(control="direct", precipitation=None, pumps=("acid",), flaw=None):
    model = None
    if flaw == "ignores precipitation":
        model = ideal()
    elif flaw == "forgets the acid in the solid":
        model = ideal()
        for name in "AB":
            model.connect(
                PLANT[f"q_{name}"] * bg.step(precipitation - bg.t) * model.add(f"{name}_on", bg.Input(1.0)),
                model[f"{name}_flow"],
            )
    elif flaw == "polynomial":
        grid = np.linspace(3, 12, 91)
        with warnings.catch_warnings(action="ignore", category=bg.ModelWarning):
            model = ideal(charges={"B": ChargeCurve.fit(dict(zip(grid, BASE(grid))), kind="polynomial")})
    plant = ph_reactor.build(control=control, precipitation=precipitation, pumps=pumps, model=model)
    if flaw == "integrates the wrong way":
        plant.connect(plant.add("negative", bg.Input(-60.0)), plant["control.integral_time"])
    return plant.compile()


@cache
def sampled_run(name):
    settings = LOOPS[name]["settings"]
    control, flaw = {"derivative": "linearizing"}.get(settings["law"], settings["law"]), None
    if control == "pid" and "T_d" not in settings:
        control = "two_level" if "K_c_zone" in settings else "pi"
    if settings.get("printed"):
        flaw = "forgets the acid in the solid" if control == "direct" else "integrates the wrong way"
    elif "hB_degree" in settings:
        flaw = "polynomial"
    elif "t_bar_plant" in settings and "t_bar_ctrl" not in settings:
        flaw = "ignores precipitation"
    pumps = ("A", "B", "acid") if settings.get("precursor_pumps") else ("acid",)
    values = {"setpoint": settings["pH_c"]}
    if "true_q_B_factor" in settings:
        values["B_flow"] = PLANT["q_B"] * settings["true_q_B_factor"]
    if "beta" in settings:
        values["control.feedforward"] = settings["beta"]
    return system(control, settings.get("t_bar_plant"), pumps, flaw).simulate(SECONDS, parameters=values)


def errors(name):
    return np.abs(sampled_run(name)["pH"] - LOOPS[name]["settings"]["pH_c"])


def settling(name):
    return np.flatnonzero(errors(name) > 0.2)[-1] + 1


@pytest.mark.parametrize("case", CASES["open_loop"])
def test_open_loop_has_the_reference_values(case):
    run = system(None, pumps=()).simulate(case["t"], inputs={"acid_flow": case["q_u"]})
    assert run[PH] == pytest.approx(case["pH"], rel=TOLERANCES["algebraic_rel"])
    assert run["reactor.volume"][-1] == pytest.approx(1.46e-3, rel=1e-12)


def test_holding_flow_has_the_reference_values():
    plant = ideal()
    plant.add("bias", Feedforward(model=plant, setpoint=7, **INVERTING))
    compiled = plant.compile()
    found = [compiled.initial_state(inputs={"bias.setpoint": case["pH"]})["bias"] for case in CASES["chemistry"]]
    assert found == pytest.approx([case["q_u_c"] for case in CASES["chemistry"]], rel=TOLERANCES["algebraic_rel"])


@pytest.mark.parametrize("case", CASES["ideal_loops"], ids=lambda case: case["law"])
def test_continuous_laws_on_an_ideal_pump_have_the_reference_values(case):
    start, volume = case["t0"], PLANT["V0"] + PLANT["q_tot"] * case["t0"]
    amounts = {"A": PLANT["q_A"] * start, "B": PLANT["q_B"] * start}
    amounts["acid"] = (water(10) * volume + ACID(10) * amounts["A"] + BASE(10) * amounts["B"]) / 2 if start else 0.0
    plant, initial = ideal(volume=volume), {f"reactor.concentration.{k}": v / volume for k, v in amounts.items()}
    keywords = {"model": plant, "initial": initial, "setpoint": case["pH_c"], "time_constant": case["tau"], **INVERTING}
    if case["law"] == "derivative":
        control = LinearizingController(measurement=PH, exact=True, **keywords)
    else:
        dose = plant["reactor.amount.acid"] - amounts["acid"]
        control = DoseController(
            measurement=dose, integral_time=case["Ti"], feedforward=0 if case["Ti"] else 1, **keywords
        )
    plant.connect(plant.add("control", control), plant["acid_flow"])
    run = plant.compile().simulate(np.subtract(case["t"], start), initial=initial)
    assert run[PH] == pytest.approx(case["pH"], abs=TOLERANCES["ideal_loop_pH_abs"])
    assert run["reactor.amount.acid"] == pytest.approx(case["N_u"], rel=1e-6)


def test_scheduled_gains_have_the_reference_values_and_stop_with_their_model():
    plant = ideal()
    reading = plant.add("reading", bg.Input(7.0))
    keywords = {"measurement": reading, "setpoint": reading, "dead_time": 3.5, "filter_time": 2, "until": 300}
    plant.add("pid", ScheduledPID(model=plant, **keywords, **INVERTING))
    compiled, names = (
        plant.compile(),
        ("process_gain", "process_time", "proportional", "integral_time", "derivative_time"),
    )
    for case in CASES["scheduled_gains"]:
        run = compiled.simulate([case["t"], 400], inputs={"reading": case["pH"]})
        expected = [case[each] for each in ("K", "T", "K_c", "T_i", "T_d")]
        assert [run[f"pid.{each}"][0] for each in names] == pytest.approx(expected, rel=TOLERANCES["algebraic_rel"])
    assert run["pid.process_time"][1] == pytest.approx(case["T"])


@pytest.mark.parametrize("name", [name for name, case in LOOPS.items() if case["check"] == "trajectory"])
def test_sampled_run_follows_its_reference(name):
    case, run = LOOPS[name], sampled_run(name)
    rows, tolerance = np.array(case["t"], int), TOLERANCES["trajectory_pH_abs"]
    assert run[PH][rows] == pytest.approx(case["pH"], abs=tolerance)
    assert run["pH"][rows] == pytest.approx(case["pH_probe"], abs=tolerance)
    assert run["acid.command"][rows] == pytest.approx(case["I"], abs=TOLERANCES["trajectory_I_abs"])
    assert run["acid.delivered"][rows] * 500 / 1030 == pytest.approx(case["N_u"], rel=1e-3)
    assert settling(name) == pytest.approx(case["settling_time"], abs=TOLERANCES["trajectory_settling_abs"])
    assert errors(name)[180:].max() == pytest.approx(case["max_error_180_600"], abs=tolerance)


BOUNDS = {
    "cascade_pH7": lambda name: settling(name) <= 180,
    "cascade_pH10": lambda name: settling(name) <= 180,
    "cascade_base_error": lambda name: abs(sampled_run(name)["pH"][-1] - 7.83) <= 0.03,
    "precip_ignored": lambda name: errors(name)[240:321].max() < 0.1 and errors(name)[500:].max() > 1,
    "precip_printed_feedforward": lambda name: errors(name)[180:].max() > 0.4,
    "full_rig": lambda name: settling(name) <= 150 and errors(name)[180:].max() < 0.1,
    "derivative_printed_sign": lambda name: sampled_run(name)["pH"][-1] > 11,
    "direct_fitted": lambda name: errors(name)[180:].max() < 0.2,
    "derivative_fitted": lambda name: errors(name)[180:].max() > 0.25,
    "pi_pH7": lambda name: errors(name)[180:].max() > 0.4,
    "two_level_pH7": lambda name: errors(name)[500:].max() > 0.2,
}


@pytest.mark.parametrize("name", [name for name, case in LOOPS.items() if case["check"] == "band"])
def test_sampled_run_succeeds_or_fails_within_its_bounds(name):
    assert BOUNDS[name](name)
    assert errors(name)[180:].max() == pytest.approx(LOOPS[name]["max_error_180_600"], rel=1e-3)


@pytest.mark.parametrize("setpoint", np.arange(4, 10.1, 0.5))
def test_one_tuning_brings_every_set_point_within_a_fifth_of_a_unit_in_two_minutes(setpoint):
    run = system().simulate(SECONDS[110:181], inputs={"setpoint": setpoint}, rtol=1e-6)
    assert run["pH"] == pytest.approx(setpoint, abs=0.2)


def test_scheduled_pid_keeps_the_gains_that_it_had_when_precipitation_began():
    run = system("scheduled", 60.0).simulate(SECONDS[200:251], rtol=1e-6)
    assert run["pH"] == pytest.approx(7, abs=0.2)
    assert run["control.process_time"] == pytest.approx(60, abs=0.1)


def test_loop_turns_unstable_at_the_critical_gain():
    """The reference takes the hold as half a period of delay, and the integral as continuous."""
    tau, integral_time = (system().parameters[f"control.{each}"] for each in ("time_constant", "integral_time"))
    plant = ph_reactor.build(control=None).compile()
    point = plant.initial_state(inputs={"acid_flow": 1e-4})
    linear = plant.linearize(at=point, inputs=["acid_flow"], outputs=["acid.delivered"], pade=6)

    def loop(frequency):
        s = 1j * frequency
        dose = (linear.C @ np.linalg.solve(s * np.eye(len(linear.A)) - linear.A, linear.B)).item() * 500 / 1030
        return dose * (1 + 1 / (integral_time * s)) / tau * np.exp(-s / 2) / (1 + PLANT["tau_probe"] * s)

    crossing = brentq(lambda frequency: loop(frequency).imag, 0.1, 0.4, xtol=1e-14)
    case = CASES["critical_gain"]
    assert [-1 / loop(crossing).real, 2 * np.pi / crossing] == pytest.approx([case["factor"], case["period"]], rel=1e-6)


@pytest.mark.parametrize("control", ["direct", "cascade", "pi"])
@pytest.mark.parametrize("setpoint", [0.5, 12])
def test_an_unreachable_set_point_is_an_error(control, setpoint):
    with pytest.raises(bg.SolverError, match="its set point is out of reach"):
        system(control).simulate(600, inputs={"setpoint": setpoint})


def test_reagents_beyond_the_total_flow_are_an_error():
    with pytest.raises(bg.SolverError, match="in 'make_up': the reagents alone are more than the total flow"):
        system().simulate(600, inputs={"total_flow": 6e-7})


def test_misspelt_keywords_are_refused():
    with pytest.raises(bg.ModelError, match="Did you mean 'direct'"):
        ph_reactor.build(control="dirct")
    with pytest.raises(bg.ModelError, match="Did you mean 'acid'"):
        ph_reactor.build(pumps=("acids",))
