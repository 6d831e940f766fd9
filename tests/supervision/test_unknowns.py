"""ARRs that need an observer or a numerical solve."""

import numpy as np
import pandas as pd
import pytest
from diagnosis_plants import chain
from netlist import graph

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import (
    CSTR,
    Drain,
    FlowSource,
    HeatSource,
    Jacket,
    LiquidMixture,
    Reaction,
    Species,
    Tank,
    TubularReactor,
    Valve,
)

NOISE = {"L1": 0.002}
WAVES = {"feed.flow": "1 + 0.3*sin(t/60)"}


@pytest.fixture(scope="module")
def system():
    return chain(3, levels=[1]).compile()


@pytest.fixture(scope="module")
def monitor(system):
    return supervision.analyze(system).monitor(healthy=system.simulate(1500, inputs=WAVES).log(NOISE, seed=0))


def test_middle_level_of_three_tanks_gives_an_arr_with_an_observer(system):
    design = supervision.analyze(system)
    (relation,) = design.arrs.values()
    assert (relation.method, set(relation.unknowns), relation.origin) == (
        "observer",
        {"t0.mass", "t2.mass"},
        "t1.mass_balance",
    )
    assert (design.unrealised, design.unmonitored, design.detectable) == ([], [], set(system.fault_modes))
    assert "by an observer" in str(design)
    assert relation.latex().count("0 = ") == 2
    run = system.simulate(1500, inputs=WAVES, initial={"t0.level": 2.0, "t2.level": 0.1})
    assert design.residuals(run.log()).loc[400:, "r1"].abs().max(skipna=False) < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"initial": {"t0.level": 2.5, "t1.level": 0.3}},
        {"inputs": {"feed.flow": "1 - 0.6*step(t - 400.3)"}},
        {"inputs": {"v0.opening": "1 - step(t - 500.2) + step(t - 560.7)"}},
        {"inputs": {"feed.flow": 0}},
    ],
)
def test_observer_is_silent_from_a_wrong_start_through_moves_and_over_a_gap(system, monitor, options):
    log = system.simulate(1500, **options).log(NOISE, seed=1)
    assert monitor.run(log).detected_at is None
    assert monitor.run(log.drop(log.loc[380:520].index)).detected_at is None


@pytest.mark.parametrize(("mode", "size"), [("t0.leak", 0.002), ("v1.blockage", 0.3)])
def test_one_arr_with_an_observer_names_and_sizes_a_fault_by_its_course(system, monitor, mode, size):
    report = monitor.run(
        system.simulate(1500, inputs=WAVES, faults=[bg.Fault(mode, size=size, start=750)]).log(NOISE, seed=2)
    )
    assert 750 < report.detected_at < 850
    assert report.candidates[0] == mode
    assert report.estimates[mode].size == pytest.approx(size, rel=0.03)


def test_observer_steps_and_is_saved_like_any_arr(system, monitor, tmp_path):
    log = system.simulate(600, faults=[bg.Fault("t0.leak", size=0.003, start=400)]).log(NOISE, seed=3).iloc[::2]
    monitor.save(tmp_path / "monitor.json")
    again, whole = supervision.load_monitor(tmp_path / "monitor.json", system), monitor.run(log)
    reports = [again.step(time, row) for time, row in log.iterrows()]
    pd.testing.assert_frame_equal(pd.concat(each.residuals for each in reports), whole.residuals, atol=1e-9)
    pd.testing.assert_frame_equal(pd.concat(each.thresholds for each in reports), whole.thresholds, atol=1e-9)
    assert reports[-1].detected_at == whole.detected_at > 400


@pytest.mark.parametrize("count", [6, 25])
def test_long_chain_with_one_sensor_gets_an_observer_rather_than_many_derivatives(count):
    model = chain(count, levels=[count - 1], area=0.02)
    design = supervision.analyze(model)
    assert len(design.arrs["r1"].unknowns) == count - 1
    log = model.compile().simulate(np.arange(0, 400, 0.5), inputs=WAVES).log()
    assert design.residuals(log).loc[200:, "r1"].abs().max(skipna=False) < 1e-3


def test_further_arr_with_an_observer_reaches_the_structural_bound():
    model = chain(3, levels=[0, 2])
    design = supervision.analyze(model)
    assert {"L0.bias"} in design.classes
    assert {"L2.bias"} in design.classes
    (name,) = [name for name, each in design.arrs.items() if each.method == "observer"]
    (blind,) = design.signatures.index[design.signatures[name] == 0]
    log = model.compile().simulate(1000, inputs=WAVES, faults=[bg.Fault(blind, size=0.05, start=500)]).log()
    assert design.residuals(log).loc[300:, name].abs().max(skipna=False) < 1e-4


def test_reactor_with_a_thermometer_alone():
    model = bg.Model("cstr")
    reaction = Reaction("A -> B", rate_constant=3e6, activation_energy=5e4, enthalpy=-6e4)
    feed = {"flow": 1.6, "feed_temperature": 300, "feed_concentration": {"A": 2000}}
    start = {"temperature": 320, "concentration": {"A": 500}}
    reactor = CSTR(volume=0.1, jacket=Jacket(ua=3000, temperature=300), reactions=[reaction], **feed, **start)
    model.add("T", bg.Sensor(model.add("reactor", reactor).temperature))
    system, noise, waves = model.compile(), {"T": 0.05}, {"reactor.flow": "1.6 + 0.3*sin(t/50)"}
    monitor = supervision.analyze(system).monitor(healthy=system.simulate(1500, inputs=waves).log(noise, seed=0))
    assert (
        monitor.run(system.simulate(1500, initial={"reactor.concentration.A": 1800}).log(noise, seed=1)).detected_at
        is None
    )
    fault = bg.Fault("reactor.jacket.fouling", size=0.3, start=750)
    report = monitor.run(system.simulate(1500, inputs=waves, faults=[fault]).log(noise, seed=2))
    assert report.candidates[0] == fault.mode
    assert report.estimates[fault.mode].size == pytest.approx(0.3, rel=0.1)


class Probe(bg.Component):
    """A gauge whose curve has no inverse in closed form."""

    input = bg.SignalInput(None, "what it measures")
    output = bg.Variable(None, "what it shows", logged=True)
    offset = bg.FaultMode("error of the reading")

    def build(self):
        self.equation("output = input + input**3 + tanh(input) + offset")


def test_law_without_an_inverse_is_solved_numerically():
    model = chain(1)
    model.add("probe", Probe(input=model["t0"].level))
    system, design, noise = model.compile(), supervision.analyze(model), {"probe": 0.002}
    assert [each.method for each in design.arrs.values()] == ["numerical"]
    run = system.simulate(600, inputs=WAVES)
    assert design.residuals(run.log())["r1"].abs().max(skipna=False) < 1e-4
    monitor = design.monitor(healthy=run.log(noise, seed=0))
    assert (
        monitor.run(system.simulate(600, inputs={"feed.flow": "1 + step(t - 200.1)"}).log(noise, seed=1)).detected_at
        is None
    )
    report = monitor.run(
        system.simulate(600, inputs=WAVES, faults=[bg.Fault("probe.offset", size=0.05, start=300)]).log(noise, 2)
    )
    assert report.candidates[0] == "probe.offset"
    assert report.estimates["probe.offset"].size == pytest.approx(0.05, rel=0.05)


def test_nonlinear_loop_is_solved_numerically():
    laws = {"a": bg.R("e = f + f**3"), "b": bg.R("e = 2*f + sinh(f)"), "c": bg.R("e = f + atan(f)")}
    model = graph("U s a, s n b, n m c, m i", U=bg.Se(2.0), s=bg.One(), n=bg.Zero(), m=bg.One(), i=bg.Df(), **laws)
    model.add("E", bg.Sensor(model["n"].e))
    design = supervision.analyze(model, arrs="junction", unknown=["i"])
    assert [each.method for each in design.arrs.values()] == ["numerical"]
    log = model.compile().simulate(10, inputs={"U": "2 + sin(t) - 4*step(t - 5)"}).log()
    assert design.residuals(log)["r1"].abs().max(skipna=False) < 1e-7
    assert design.residuals(log.assign(E=1.1 * log["E"]))["r1"].abs().median() > 0.05


def test_isolation_that_cannot_be_computed_is_reported():
    """Thermometers alone tell the masses only through their slopes, and the flows need the slopes of those."""
    tanks = {"a": Tank(area=0.1, level=1, temperature=330), "b": Tank(area=0.1, level=0.5)}
    model = graph(
        "feed a valve b out drain",
        feed=FlowSource(flow=1),
        valve=Valve(cd=0.02),
        out=Valve(cd=0.02),
        drain=Drain(),
        **tanks,
    )
    model.add("Ta", bg.Sensor(tanks["a"].temperature)), model.add("Tb", bg.Sensor(tanks["b"].temperature))
    design = supervision.analyze(model)
    assert design.unrealised
    assert f"Cannot be computed: {design.unrealised[0]}" in str(design)


def test_observer_of_a_mass_that_only_a_noisy_thermometer_shows_does_not_fit_the_noise():
    model = graph(
        "feed a out drain",
        feed=FlowSource(flow=1, temperature=300),
        a=Tank(area=0.05, level=1, temperature=310),
        out=Valve(cd=0.01),
        drain=Drain(),
    )
    model.connect(model.add("heater", HeatSource(power=4e4)), model["a"].heat)
    model.add("T", bg.Sensor(model["a"].temperature)), model.add("F", bg.Sensor(model["out"].flow))
    system, noise, times = model.compile(), {"T": 0.05, "F": 0.01}, np.arange(1200.0)
    design = supervision.analyze(system, unknown=["out.cd"], arrs="junction")
    assert design.arrs["r1"].unknowns == ("a.mass",)
    waves = {"heater.power": "4e4 + 2e4*sin(t/50)"}
    monitor = design.monitor(healthy=system.simulate(times, inputs=waves).log(noise, seed=0))
    steps = {
        "heater.power": "4e4 + 4e4*step(t - 300.3)",
        "out.opening": "1 - 0.5*step(t - 330.7) + 0.5*step(t - 600.1)",
    }
    report = monitor.run(system.simulate(times, inputs=steps).log(noise, seed=1))
    assert report.detected_at is None
    assert report.residuals.loc[500:, "r1"].abs().max(skipna=False) < 1000  # of 8e4 W


def test_tube_with_three_thermocouples_has_observers_of_what_lies_upstream():
    reaction = Reaction("A -> B", rate_constant=2e5, activation_energy=4.2e4, enthalpy=-6e4)
    tube = TubularReactor(
        length=2, area=0.01, cells=6, reactions=[reaction], temperature=300, jacket=Jacket(ua=500, temperature=300)
    )
    model = graph("feed tube", feed=FlowSource(flow=0.3, temperature=300, concentration={"A": 1500}), tube=tube)
    noise, times = {f"T{k}": 0.05 for k in (2, 4, 6)}, np.arange(0, 1000.0, 2)
    for name in noise:
        model.add(name, bg.Sensor(f"tube.cell{name[1]}.temperature"))
    system, waves = model.compile(), {"feed.flow": "0.3 + 0.05*sin(t/60)"}
    design = supervision.analyze(system, arrs="junction")
    assert [len(each.unknowns) for each in design.arrs.values()] == [3, 6, 9]
    monitor = design.monitor(healthy=system.simulate(times, inputs=waves).log(noise, seed=0))
    steps = {"feed.flow": "0.3 - 0.1*step(t - 400.3)", "feed.concentration.A": "1500 + 400*step(t - 700.6)"}
    assert monitor.run(system.simulate(times, inputs=steps).log(noise, seed=1)).detected_at is None
    fault = bg.Fault("tube.r1.deactivation", size=0.3, start=500)
    report = monitor.run(system.simulate(times, inputs=waves, faults=[fault]).log(noise, seed=2))
    assert report.candidates[0] == fault.mode
    assert report.estimates[fault.mode].size == pytest.approx(0.3, rel=0.03)


def test_reactor_that_holds_a_mixture():
    data = {"A": (0.06, 1050, 123), "B": (0.06, 900, 140)}
    medium = LiquidMixture(
        species=[Species(name, molar_mass=a, density=b, heat_capacity=c) for name, (a, b, c) in data.items()]
    )
    reaction = Reaction("A -> B", rate_constant=0.005)
    parts = {
        "feed": FlowSource(flow=0.5, composition={"A": 1}, medium=medium),
        "valve": Valve(cd=0.005),
        "drain": Drain(),
    }
    model = graph(
        "feed R valve drain", R=CSTR(area=0.1, level=1, composition={"A": 1, "B": 1}, reactions=[reaction]), **parts
    )
    model.add("L", bg.Sensor("R.level")), model.add("CB", bg.Sensor("R.concentration.B"))
    system, noise, times = model.compile(), {"L": 0.002, "CB": 10}, np.arange(0, 1000.0, 2)
    design = supervision.analyze(system, arrs="junction")
    monitor = design.monitor(healthy=system.simulate(times).log(noise, seed=0))
    moves = {"feed.flow": "0.5 + 0.15*sin(t/40)", "valve.opening": "1 - 0.3*step(t - 300.3)"}
    assert (len(design.arrs), monitor.run(system.simulate(times, inputs=moves).log(noise, 1)).detected_at) == (2, None)
    fault = bg.Fault("R.r1.deactivation", size=0.3, start=500)
    report = monitor.run(system.simulate(times, inputs=moves, faults=[fault]).log(noise, seed=2))
    assert report.candidates[0] == fault.mode
    assert report.estimates[fault.mode].size == pytest.approx(0.3, rel=0.03)


def test_observer_that_would_be_too_large_is_reported_with_the_remedy():
    model = chain(103, levels=[102])
    design = supervision.analyze(model, faults=["t0.leak"])
    assert (design.arrs, design.unrealised) == ({}, ["1 of the 1 independent ARRs"])
    with pytest.raises(bg.ModelError, match="no ARR that can be computed.*model it with fewer"):
        design.monitor(healthy=pd.DataFrame({"L102": np.ones(50)}))
