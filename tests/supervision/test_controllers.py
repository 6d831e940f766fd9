"""ARRs of controllers: continuous, sampled and switching, the library's and a user's own."""

import numpy as np
import pytest
from diagnosis_plants import chain, level_loop

import bondgraph as bg
from bondgraph import supervision
from bondgraph.controllers import PID
from bondgraph.library import Relay

NOISE, TIMES = {"L": 0.002}, np.arange(0, 1000, 0.5)
STEPS = {"control.setpoint": "0.5 + 0.1*step(t - 100.2) - 0.2*step(t - 700.4)"}
DERIVATIVE = {"derivative": 5, "filter_time": 2}


def own_arr(design):
    (name,) = [name for name, each in design.arrs.items() if each.origin.startswith("control")]
    return name


@pytest.mark.parametrize("options", [DERIVATIVE, {"period": 2}, {"period": 10}, {"period": 2, **DERIVATIVE}], ids=str)
def test_pid_has_an_arr_that_is_silent_through_moves_and_sees_its_faults(options):
    system = level_loop(
        PID(setpoint=0.5, proportional=2, integral=0.05, low=0, high=3, integrator=1, **options)
    ).compile()
    design = supervision.analyze(system)
    name = own_arr(design)
    assert (design.redundancy, design.arrs[name].method) == (2, "symbolic")
    assert set(design.signatures.index[design.signatures[name] == 1]) == {"control.drift", "control.stuck"}
    monitor = design.monitor(healthy=system.simulate(TIMES).log(NOISE, seed=0))
    for inputs in (STEPS, {"v0.opening": "1 - 0.5*step(t - 300)"}):
        assert monitor.run(system.simulate(TIMES, inputs=inputs).log(NOISE, seed=1)).detected_at is None
    for fault in (bg.Fault("control.drift", size=2e-3, start=500), bg.Fault("control.stuck", size=1, start=600)):
        report = monitor.run(system.simulate(TIMES, inputs=STEPS, faults=[fault]).log(NOISE, seed=2))
        assert (report.alarmed, len(report.candidates)) == ([name], 2)
        # Within the ripple of so slow a controller, an output stuck at a steady error passes for a drift.
        assert report.candidates[0] == fault.mode or (options.get("period") == 10 and fault.size == 1)
        assert report.estimates[fault.mode].size == (pytest.approx(2e-3, rel=0.1) if fault.size < 1 else None)


def test_arr_of_a_pid_with_a_derivative_term_vanishes():
    model = level_loop(PID(setpoint=0.5, proportional=2, integral=0.05, **DERIVATIVE))
    design, run = supervision.analyze(model), model.compile().simulate(np.arange(0, 200, 0.05))
    assert design.residuals(run.log())[own_arr(design)].abs().max(skipna=False) < 1e-5


class Thermostat(bg.Component):
    """A relay written as two rules, with a lower threshold that can drift."""

    input = bg.SignalInput(None, "the level")
    output = bg.Variable("", "0 or 1", discrete=True, logged=True)
    shift = bg.FaultMode("fall of the lower threshold")

    def build(self):
        self.start("output", 1.0)
        self.when("input >= 0.2", "output = 0")
        self.when("input <= 0.1 - shift", "output = 1")


@pytest.mark.parametrize(
    ("relay", "fault"),
    [
        (Relay(low=0.1, high=0.2), bg.Fault("control.stuck_off", size=1, start=500)),
        (Relay(low=0.1, high=0.2), bg.Fault("control.stuck_on", size=1, start=500)),
        (Thermostat(), bg.Fault("control.shift", size=0.07, start=500)),
    ],
    ids=["off", "on", "own"],
)
def test_switching_rule_has_an_arr(relay, fault):
    system = level_loop(relay).compile()
    design, run = supervision.analyze(system), system.simulate(TIMES)
    name = own_arr(design)
    assert not design.residuals(run.log())[name].any()
    assert not design.signatures.loc["L.bias", name]
    monitor = design.monitor(healthy=run.log(NOISE, seed=0))
    assert monitor.run(run.log(NOISE, seed=1)).detected_at is None
    report = monitor.run(system.simulate(TIMES, faults=[fault]).log(NOISE, seed=2))
    assert 500 < report.detected_at < 600
    assert (report.alarmed, report.candidates[0]) == ([name], fault.mode)


class Incremental(bg.Component):
    """A PI in velocity form, which remembers its last error."""

    input = bg.SignalInput(None, "the level")
    output = bg.Variable(None, "the command", discrete=True, logged=True)
    last = bg.Variable(None, "the error at the sample before", discrete=True)
    creep = bg.FaultMode("added to the output at each sample")

    def build(self):
        self.start("output", 1.0), self.start("last", 0.2)
        self.every(1.0, "output = output + 2*(0.5 - input - last) + 0.05*(0.5 - input) + creep", "last = 0.5 - input")


def test_users_own_sampled_law_has_an_arr():
    system = level_loop(Incremental()).compile()
    monitor = supervision.analyze(system).monitor(healthy=system.simulate(TIMES).log(NOISE, seed=0))
    moved = {"v0.opening": "1 - 0.5*step(t - 300)"}
    assert monitor.run(system.simulate(TIMES, inputs=moved).log(NOISE, seed=1)).detected_at is None
    report = monitor.run(
        system.simulate(TIMES, faults=[bg.Fault("control.creep", size=2e-3, start=500)]).log(NOISE, seed=2)
    )
    assert report.candidates == ["control.creep"]
    assert report.estimates["control.creep"].size == pytest.approx(2e-3, rel=0.05)


class Latest(bg.Component):
    """It logs a sample of its input, in cm, by a Python step."""

    input = bg.SignalInput(None, "a level")
    output = bg.Variable("cm", "its latest sample", discrete=True, logged=True)

    def build(self):
        self.every(0.5, step=lambda now: {"output": 100 * now["input"]})


def test_python_step_has_no_arr_but_can_be_a_soft_sensor():
    model = chain(1)
    model.add("estimate", Latest(input=model["t0"].level))
    assert not supervision.analyze(model).arrs
    design = supervision.analyze(model, soft_sensors={"t0.level": "estimate"})
    log = model.compile().simulate(TIMES[:400], faults=[bg.Fault("t0.leak", size=0.002, start=100)]).log()
    residual = design.residuals(log)["r1"]
    assert residual.loc[:95].abs().max(skipna=False) < 1e-4
    assert residual.loc[150.0] == pytest.approx(0.002 * np.sqrt(98.1 * log.loc[150.0, "estimate"]), rel=1e-3)
    with pytest.raises(bg.ModelError, match="'v0.flow' is not logged"):
        supervision.analyze(model, soft_sensors={"t0.level": "v0.flow"})


def test_stairs_of_a_sampled_output_that_fall_on_the_samples_raise_no_alarm():
    """Each stair is then half a sample off in the same direction, and a long ramp adds those errors up."""
    system = level_loop(PID(setpoint=0.5, proportional=2, integral=0.05, integrator=1.4, period=4)).compile()
    times, noise = np.arange(0, 600, 2.0), {"L": 1e-5}
    design = supervision.analyze(system, arrs="junction")
    monitor = design.monitor(healthy=system.simulate(times).log(noise, seed=0), window=200)
    ramp = {"control.setpoint": "0.5 + 0.01*max(t - 200, 0)"}
    assert monitor.run(system.simulate(times, inputs=ramp).log(noise, seed=1)).detected_at is None
