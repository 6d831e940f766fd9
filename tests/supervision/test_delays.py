"""ARRs with delayed terms: fixed delays and plug flow, measured before and after."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from diagnosis_plants import chain, late_level
from netlist import graph

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import Delay, Drain, FlowSource, HeatSource, Lag, PlugFlowPipe, Tank, TransportDelay, Valve

TIMES = np.arange(1200.0)
WAVES = {"heater.power": "4e4 + 2e4*sin(t/50)", "feed.flow": "1 + 0.2*sin(t/90)"}
STOP = "1 - step(t - 400.5) + step(t - 500.2)"
MOVES = {"heater.power": "4e4 + 4e4*step(t - 300.3)", "valve.opening": "1 - 0.5*step(t - 330.7) + 0.5*step(t - 600.1)"}
MEASURED = {
    "L1": "a.level",
    "L2": "b.level",
    "T1": "a.temperature",
    "T2": "b.temperature",
    "TP": "pipe.outlet_temperature",
}


def piped(sensors):
    """A heated tank feeds another through about a minute of pipe."""
    tanks = {"a": Tank(area=0.05, level=1.5, temperature=310), "b": Tank(area=0.04, level=1, temperature=305)}
    ends = {"feed": FlowSource(flow=1, temperature=300), "out": Valve(cd=0.01), "drain": Drain()}
    model = graph(
        "feed a valve pipe b out drain", valve=Valve(cd=0.014), pipe=PlugFlowPipe(volume=0.06), **tanks | ends
    )
    model.connect(model.add("heater", HeatSource(power=4e4)), model["a"].heat)
    for name in sensors.split():
        model.add(name, bg.Sensor(MEASURED[name]))
    return model.compile(), {name: 0.002 if name[0] == "L" else 0.05 for name in sensors.split()}


@pytest.fixture(scope="module", params=["L1 L2 T1 T2", "L1 L2 TP"], ids=["both ends", "outlet only"])
def plant(request):
    system, noise = piped(request.param)
    design, run = supervision.analyze(system, arrs="junction"), system.simulate(TIMES, inputs=WAVES)
    return system, noise, design, run, design.monitor(healthy=run.log(noise, seed=0))


def test_arr_across_a_pipe_vanishes_once_the_first_contents_have_left(plant):
    system, _, design, run, _ = plant
    (name,) = [name for name, each in design.arrs.items() if "delayed(" in str(each)]
    residual = design.residuals(run.log())[name]
    assert (len(design.arrs), design.unrealised) == (len(system.outputs), [])
    assert design.signatures.columns[design.signatures.loc["pipe.fouling"] == 1].tolist() == [name]
    assert residual.loc[:55].isna().all()
    assert residual.loc[80:].abs().max(skipna=False) < 20  # of 4e4 W


@pytest.mark.parametrize("inputs", [MOVES, {"valve.opening": STOP, "feed.flow": STOP}], ids=["steps", "stop"])
def test_monitor_is_silent_through_moves_and_over_a_gap(plant, inputs):
    system, noise, _, _, monitor = plant
    log = system.simulate(TIMES, inputs=inputs).log(noise, seed=1)
    assert monitor.run(log).detected_at is None
    assert monitor.run(log.drop(log.loc[290:340].index)).detected_at is None


def test_short_gaps_are_bridged(plant):
    system, noise, _, _, monitor = plant
    log = system.simulate(TIMES, inputs=MOVES).log(noise, seed=1)
    report = monitor.run(log[np.random.default_rng(0).random(len(log)) < 0.6])
    assert report.detected_at is None
    assert report.residuals.loc[250:].notna().mean().min() > 0.8


@pytest.mark.parametrize(("mode", "size"), [("heater.loss", 0.2), ("pipe.fouling", 0.2), ("valve.blockage", 0.2)])
def test_faults_upstream_and_in_the_transit_time_are_named_and_sized(plant, mode, size):
    system, noise, _, _, monitor = plant
    report = monitor.run(
        system.simulate(TIMES, inputs=WAVES, faults=[bg.Fault(mode, size=size, start=600)]).log(noise, 2)
    )
    assert 600 < report.detected_at < 750
    assert (report.candidates[0], report.notes) == (mode, [])
    assert report.estimates[mode].size == pytest.approx(size, rel=0.1)
    assert report.estimates[mode].onset == pytest.approx(600, abs=20)


def test_delayed_terms_step_and_are_saved_like_any_other(plant, tmp_path):
    system, noise, _, _, monitor = plant
    log = system.simulate(TIMES[200:600:3], inputs=MOVES).log(noise, seed=1)
    monitor.save(tmp_path / "monitor.json")
    again, whole = supervision.load_monitor(tmp_path / "monitor.json", system), monitor.run(log)
    reports = [again.step(time, row) for time, row in log.to_dict("index").items()]
    assert whole.residuals.iloc[-1].notna().all()
    for table in ("residuals", "thresholds"):
        pd.testing.assert_frame_equal(
            pd.concat(getattr(each, table) for each in reports), getattr(whole, table), atol=1e-6
        )


def test_log_shorter_than_the_delay_is_refused():
    model = chain(1, levels=[0])
    model.add("late", bg.Sensor(model.add("line", Delay(time=100, input=model["t0"].level)).output))
    system, design = model.compile(), supervision.analyze(model, unknown=["feed.flow"])
    assert str(design.arrs["r1"]) == "-delayed(L0, line.time) + late"
    monitor = design.monitor(healthy=system.simulate(600).log(), window=10)
    with pytest.raises(bg.DataError, match="needs 110 s of valid samples"):
        monitor.run(system.simulate(90).log())


def test_uncertain_delay_widens_the_threshold_while_the_signal_moves():
    model, waves, noise = chain(1, levels=[0]), {"feed.flow": "1 + 0.5*sin(t/30)"}, {"L0": 1e-3, "late": 1e-3}
    model.add("late", bg.Sensor(model.add("line", Delay(time=40, input=model["t0"].level)).output))
    system, design = model.compile(), supervision.analyze(model)
    healthy, slower = (
        system.simulate(600, inputs=waves, parameters={"line.time": each}).log(noise, 1) for each in (40, 43)
    )
    assert design.monitor(healthy=healthy).run(slower).detected_at is not None
    assert design.monitor(healthy=healthy, uncertainty={"line.time": "10 %"}).run(slower).detected_at is None


def vanishes(model, inputs, within, **options):
    design = supervision.analyze(model, arrs="junction", **options)
    residuals = design.residuals(model.compile().simulate(np.arange(0, 500, 0.25), inputs=inputs).log())
    assert residuals.loc[300:].abs().max(skipna=False).max(skipna=False) < within
    return design.arrs["r1"]


def test_delays_in_series_before_and_after_a_lag_that_no_sensor_reads():
    model = chain(1)
    parts = Delay(time=7, input=model["feed"].delivered), Lag(time_constant=20), Delay(time=11), Delay(time=5)
    model.connect(*(model.add(f"p{k}", each) for k, each in enumerate(parts)))
    model.add("y", bg.Sensor(model["p3"].output))
    assert vanishes(model, {"feed.flow": "1 + 0.5*sin(t/15)"}, 1e-4).method == "symbolic"


def test_observer_works_in_the_past_for_a_sensor_behind_a_delay():
    assert vanishes(late_level(), {"feed.flow": "1 + 0.3*sin(t/30)"}, 1e-3).method == "observer"


def test_stored_sample_of_version_2_names_and_sizes_a_fault():
    """It has a delay, an observer, an uncertain parameter and cumulative sums."""
    system, waves = late_level().compile(), {"feed.flow": "1 + 0.3*sin(t/60)"}
    monitor = supervision.load_monitor(Path(__file__).parents[1] / "stored" / "monitor_v2.json", system)
    assert monitor.run(system.simulate(1200, inputs=waves).log({"late": 0.002}, seed=1)).detected_at is None
    fault = bg.Fault("v1.blockage", size=0.3, start=600)
    report = monitor.run(system.simulate(1200, inputs=waves, faults=[fault]).log({"late": 0.002}, seed=2))
    assert 630 < report.detected_at < 700
    assert report.candidates[0] == fault.mode
    assert report.estimates[fault.mode].size == pytest.approx(0.3, rel=0.05)


def test_plug_flow_whose_flow_is_known_only_from_a_mass_balance():
    model = chain(1, levels=[0])
    line = TransportDelay(volume=30, flow=model["v0"].flow, input=model["t0"].level)
    model.add("late", bg.Sensor(model.add("line", line).output))
    assert "der(L0)" in str(vanishes(model, {"feed.flow": "1 + 0.3*sin(t/30)"}, 1e-4, unknown=["v0.cd"]))


def test_recycle_through_a_delay_needs_a_sensor_that_tells_what_enters_it():
    def plant(measured):
        model = chain(3, levels=[measured])
        returned = model.add("line", Delay(time=30, input=model["v2"].flow))
        model.connect(model.add("back", FlowSource(flow=0.3 * returned.output)), model["t0"])
        return model

    vanishes(plant(2), {"feed.flow": "1 + 0.3*sin(t/30)"}, 1e-3)
    assert supervision.analyze(plant(1), arrs="junction").unrealised == ["1 of the 1 independent ARRs"]
