"""The model in python-control and in CasADi, run by their own solvers."""

import sys

import casadi as ca
import control
import numpy as np
import pytest
from export_plants import assert_follows, plant, sensed
from netlist import graph

import bondgraph as bg

_SOLVER = {"solve_ivp_method": "LSODA", "solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}}


def response(system, exported, times, **keywords):
    start = [system.initial_state()[name] for name in system.states]
    inputs = np.outer(list(system.inputs.values()), np.ones_like(times)) if system.inputs else 0
    found = control.input_output_response(exported, times, inputs, start, squeeze=False, **_SOLVER, **keywords)
    return dict(zip(system.outputs, found.outputs))


@pytest.mark.parametrize("name", ["linear", "nonlinear", "check_valve", "loop", "tied", "static", "awkward"])
def test_python_control_runs_to_our_results(name):
    system, times, run = plant(name)
    assert_follows(response(system, system.to_control(), times), run, 1e-6)


def test_parameters_and_faults_are_params():
    system, times, _ = plant("nonlinear")
    exported = system.to_control(parameters={"outlet.cd": 0.02})
    run = system.simulate(
        times, parameters={"outlet.cd": 0.02, "pipe.cd": 0.03}, faults=[bg.Fault("upper.leak", size=0.002)]
    )
    assert_follows(response(system, exported, times, params={"pipe.cd": 0.03, "upper.leak": 0.002}), run, 1e-6)


def test_python_control_linearises_to_our_matrices_and_names():
    system = plant("nonlinear").system
    point = system.steady_state()
    theirs = system.to_control().linearize(
        [point[name] for name in system.states], list(system.inputs.values()), copy_names=True
    )
    ours = system.linearize(at=point).to_control()
    assert (theirs.input_labels, theirs.state_labels) == (ours.input_labels, ours.state_labels)
    for matrix in "ABCD":
        np.testing.assert_allclose(getattr(theirs, matrix), getattr(ours, matrix), rtol=1e-5, atol=1e-9)


def test_a_relay_becomes_an_input():
    with pytest.warns(bg.ModelWarning, match="no events, so it takes 'switch' as inputs"):
        exported = plant("relay").system.to_control(outputs=["L"])
    assert exported.input_labels == ["valve_opening", "drain_pressure", "switch"]
    assert "switch.stuck_on" not in exported.params
    assert exported.dynamics(0, [50], [1, 0, 1]) == pytest.approx(2 - 0.01 * np.sqrt(9810 * 0.5))


def test_a_reset_is_refused():
    with pytest.raises(bg.ModelError, match="'ball' reset a state"):
        plant("ball").system.to_control()


def test_names_that_differ_by_a_dot_stay_apart():
    model = sensed(graph("F C", F=bg.Sf(1.0), C=bg.C(1.0)), C_e="C.f")
    assert model.compile().to_control(outputs=["C.e", "C_e"]).output_labels == ["C_e", "C_e_2"]


def test_without_python_control_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(bg.Error, match="pip install control"):
        plant("linear").system.to_control()


@pytest.mark.parametrize("name", ["linear", "nonlinear", "check_valve", "loop"])
def test_casadi_integrates_its_functions_to_our_results(name):
    system, times, run = plant(name)
    model = system.to_casadi()
    assert [model.ode.name_in(), model.ode.name_out()] == [["t", "x", "z", "u", "p"], ["ode"]]
    t, x, z = ca.SX.sym("t"), ca.SX.sym("x", len(model.states)), ca.SX.sym("z", len(model.algebraic))
    point = t, x, z, model.u0, model.p0
    problem = {"t": t, "x": x, "z": z, "ode": model.ode(*point), "alg": model.alg(*point)}
    found = ca.integrator("run", "idas", problem, 0, times, {"reltol": 1e-9, "abstol": 1e-11})(x0=model.x0, z0=model.z0)
    outputs = model.output(times[None], found["xf"], found["zf"], model.u0, model.p0).full()
    assert_follows(dict(zip(model.outputs, outputs)), run, 1e-6)
