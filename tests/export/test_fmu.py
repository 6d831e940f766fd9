"""FMUs, as FMPy validates and runs them."""

import importlib.util
import os
import zipfile
from functools import cache
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from export_plants import AWKWARD, NAMES, assert_follows, exported, needs_compiler, plant
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from netlist import alone, graph

import bondgraph as bg

pytestmark = needs_compiler

_HAS_CVODE = (Path(fmpy.__file__).parent / "sundials" / fmpy.platform_tuple).is_dir()
KINDS = [
    pytest.param("ModelExchange", marks=pytest.mark.skipif(not _HAS_CVODE, reason="FMPy has no CVODE here")),
    "CoSimulation",
]
both_kinds = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("units")
    return cache(lambda name: str(exported(plant(name).system, folder / f"{name}.fmu")))


def simulated(path, kind, times, names, **keywords):
    table = fmpy.simulate_fmu(
        str(path),
        fmi_type=kind,
        stop_time=times[-1],
        output_interval=times[1],
        output=names,
        record_events=False,
        **keywords,
    )
    rows = np.searchsorted(table["time"], times + 1e-9) - 1
    np.testing.assert_allclose(table["time"][rows], times, atol=1e-9)
    return {name: table[name][rows] for name in names}


def failure(path, kind, **keywords):
    messages = []
    with pytest.raises(FMICallException):
        fmpy.simulate_fmu(path, fmi_type=kind, logger=lambda *words: messages.append(words[-1].decode()), **keywords)
    return " ".join(messages)


@pytest.mark.parametrize("name", NAMES)
def test_unit_is_valid(unit, name):
    assert validate_fmu(unit(name)) == []


@both_kinds
@pytest.mark.parametrize("name", [each for each in NAMES if each != "awkward"])
def test_unit_runs_to_our_results(unit, name, kind):
    system, times, run = plant(name)
    assert_follows(simulated(unit(name), kind, times, [*system.outputs, *system.states]), run, 2e-6)


@both_kinds
def test_start_up_of_a_plant_with_relays_controllers_and_reactions(unit, kind):
    system, times, run = plant("abc")
    assert len(run.events) > 100
    assert_follows(simulated(unit("abc"), kind, times, system.outputs), run, 2e-6)


@pytest.mark.parametrize("name", ["relay", "check_valve", "ball", "sampled"])
def test_one_long_step_of_co_simulation_misses_no_event(unit, name):
    system, times, run = plant(name)
    ends = simulated(unit(name), "CoSimulation", times[[0, -1]], system.outputs)
    assert {key: each[-1] for key, each in ends.items()} == pytest.approx({key: run[key][-1] for key in ends}, abs=1e-6)


@both_kinds
def test_short_pulses_late_in_a_long_run_are_seen_in_full(tmp_path, kind):
    areas = {
        "exp(-((t - 300)/0.5)**2)": np.sqrt(np.pi) / 2,
        "step(t - 400) - step(t - 400.01)": 0.01,
        "max(0, 1 - abs(t - 500))": 1,
        "step(mod(t, 97) - 96.9)": 1,
        "step(sin(t/50) - 0.99999)": 3 * 100 * np.arccos(0.99999),
    }
    model = bg.Model("pulses")
    for k, law in enumerate(areas):
        model.connect(model.add(f"F{k}", bg.Sf(f"f = {law}")), model.add(f"C{k}", bg.C(1.0)))
    system = model.compile()
    ends = simulated(exported(system, tmp_path / "a.fmu"), kind, np.array([0, 1000]), system.states)
    assert [ends[f"C{k}.q"][-1] for k in range(len(areas))] == pytest.approx(list(areas.values()), rel=1e-5)


@both_kinds
def test_start_follows_the_parameters_unless_a_state_is_set(unit, kind):
    system, times, _ = plant("nonlinear")
    areas, masses = {"upper.area": 0.3, "lower.area": 0.2}, {"lower.mass": 75.0}
    values = simulated(unit("nonlinear"), kind, times, ["L1", "L2", "pipe.flow"], start_values=areas | masses)
    assert (values["L1"][0], values["L2"][0]) == pytest.approx((0.5, 0.375))
    assert_follows(values, system.simulate(times, parameters=areas, initial=masses), 2e-6)


@both_kinds
def test_inputs_and_faults_change_during_a_run(unit, kind):
    system, times, _ = plant("sampled")
    rows = [(0, 1, 0), (3, 1, 0), (3, 2, 0), (7, 2, 0), (7, 2, 0.5), (11, 2, 0.5)]
    signals = np.array(rows, [("time", float), ("pi.setpoint", float), ("y.bias", float)])
    run = system.simulate(
        times, inputs={"pi.setpoint": pd.Series([1.0, 2.0], [0, 3])}, faults=[bg.Fault("y.bias", size=0.5, start=7)]
    )
    assert_follows(simulated(unit("sampled"), kind, times, ["C.q"], input=signals), run, 2e-6)


@both_kinds
def test_values_given_at_the_export_are_those_of_the_unit(tmp_path, kind):
    system, times, _ = plant("nonlinear")
    settings = {"pump.flow": "30 kg/min", "pipe.cd": 0.03}
    system.export(tmp_path / "a.fmu", outputs=["upper.mass", "pipe.flow"], parameters=settings, initial={"L2": 0.4})
    assert validate_fmu(str(tmp_path / "a.fmu")) == []
    described = fmpy.read_model_description(tmp_path / "a.fmu")
    assert [each.variable.name for each in described.outputs] == ["upper.mass", "pipe.flow"]
    run = system.simulate(times, parameters=settings, initial={"L2": 0.4})
    assert_follows(simulated(tmp_path / "a.fmu", kind, times, ["upper.mass", "pipe.flow"]), run, 2e-6)


@both_kinds
def test_an_event_ends_the_run(unit, kind):
    table = fmpy.simulate_fmu(unit("ball"), fmi_type=kind, stop_time=5, output_interval=0.2, early_return_allowed=True)
    assert table["time"][-1] == pytest.approx(2.5)


@both_kinds
def test_a_broken_requirement_and_a_bad_parameter_are_named(unit, kind):
    drawn = failure(unit("awkward"), kind, stop_time=100, start_values={f"{AWKWARD[0]}.flow": -1.0})
    assert f"t = 50.0001 s in '{AWKWARD[1]}': it has run empty" in drawn
    assert "'upper.area' cannot be 0" in failure(unit("nonlinear"), kind, start_values={"upper.area": 0})


class Ramp(bg.Component):
    x = bg.State("", "rises for ever", default=0.0)

    def build(self):
        self.equation("der(x) = 1")
        self.expect("x < 2", "it is past 100 %.")


@both_kinds
def test_a_broken_expectation_is_logged_and_the_run_goes_on(tmp_path, kind):
    path, messages = exported(alone(Ramp(), "ramp").compile(), tmp_path / "a.fmu"), []
    ends = simulated(path, kind, np.array([0, 5]), ["ramp.x"], logger=lambda *words: messages.append(words[-1]))
    assert ends["ramp.x"][-1] == pytest.approx(5)
    assert [each.partition(b" in ")[2] for each in messages] == [b"'ramp': it is past 100 %."]


def test_a_switch_that_chatters_is_an_error(tmp_path):
    system = graph("F n C, n R", F=bg.Sf(0.5), n=bg.Zero(), C=bg.C(1.0), R=bg.R("f = step(e - 1)")).compile()
    assert "chatters" in failure(str(exported(system, tmp_path / "a.fmu")), "CoSimulation", stop_time=5)


def test_a_saved_state_repeats_a_step(unit, tmp_path):
    described = fmpy.read_model_description(unit("relay"))
    instance = fmpy.instantiate_fmu(fmpy.extract(unit("relay"), tmp_path), described, "CoSimulation")
    level = [each.valueReference for each in described.modelVariables if each.name == "L"]
    instance.enterInitializationMode()
    instance.exitInitializationMode()
    instance.doStep(0, 40)
    saved, ends = instance.getFMUState(), []
    for _ in range(2):
        instance.setFMUState(saved)
        instance.doStep(40, 160)
        ends += instance.getFloat64(level)
    instance.freeFMUState(saved)
    instance.freeInstance()
    assert ends[0] == ends[1] == pytest.approx(plant("relay").run["L"][-1], abs=1e-6)


def test_names_stay_text_and_units_keep_their_scale(unit):
    described = fmpy.read_model_description(unit("awkward"))
    variables = {each.name: each for each in described.modelVariables}
    assert (variables[f"{AWKWARD[0]}.flow"].causality, variables["time"].causality) == ("input", "output")
    assert variables[AWKWARD[2]].unit == "cm"
    assert [(each.baseUnit.m, each.baseUnit.factor) for each in described.unitDefinitions if each.name == "cm"] == [
        (1, 0.01)
    ]
    _, times, run = plant("awkward")
    assert_follows(simulated(unit("awkward"), "CoSimulation", times, [AWKWARD[2]]), run, 1e-9)


def test_a_sensor_of_a_state_does_not_depend_on_the_inputs(unit):
    for output in fmpy.read_model_description(unit("nonlinear")).outputs:
        assert {each.causality for each in output.dependencies} == {"local", "parameter"}


def test_unit_carries_its_source(unit):
    (build,) = fmpy.read_model_description(unit("nonlinear")).buildConfigurations
    assert f"sources/{build.sourceFileSets[0].sourceFiles[0]}" in zipfile.ZipFile(unit("nonlinear")).namelist()


@pytest.mark.parametrize(
    ("variables", "message"),
    [({"PATH": "", "CC": ""}, "Install gcc or clang"), ({"CC": "absent-cc"}, "absent-cc"), ({"CC": "false"}, "failed")],
)
def test_without_a_working_compiler_the_old_file_stays(tmp_path, monkeypatch, variables, message):
    (tmp_path / "a.fmu").write_text("old")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(bg.Error, match=message):
        plant("linear").system.export(tmp_path / "a.fmu")
    assert (os.listdir(tmp_path), (tmp_path / "a.fmu").read_text()) == (["a.fmu"], "old")


def test_without_fmpy_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(bg.Error, match=r"pip install .*\[fmi\]"):
        plant("linear").system.export(tmp_path / "a.fmu")
