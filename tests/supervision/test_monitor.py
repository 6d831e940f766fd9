"""Monitors on noisy logs."""

import gc
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bondgraph as bg
from bondgraph import supervision
from bondgraph.models import heater, reactor_plant, two_tanks

NOISE = {"L1": 0.002, "L2": 0.002}
LEAK = [bg.Fault("upper.leak", size=0.003, start=300)]


@pytest.fixture(scope="module")
def design(tanks):
    return supervision.analyze(tanks)


@pytest.fixture(scope="module")
def monitor(tanks, design):
    return design.monitor(healthy=tanks.simulate(600).log(NOISE, seed=0))


@pytest.fixture(scope="module")
def leaking(tanks):
    return tanks.simulate(600, faults=LEAK).log(NOISE, seed=1)


@pytest.mark.parametrize("flow", [1.0, "1 + 0.8*sin(t/20)", "2*step(t - 200.3)", 0.0])
def test_healthy_logs_in_other_regimes_raise_no_alarm(tanks, monitor, flow):
    run = tanks.simulate(900, inputs={"pump.flow": flow})
    for seed in range(10, 20):
        report = monitor.run(run.log(NOISE, seed))
        assert (report.detected_at, report.candidates, report.alarms.any().any()) == (None, [], False)


@pytest.mark.parametrize(
    ("mode", "size"),
    [("upper.leak", 0.003), ("lower.leak", 0.002), ("pipe.blockage", 0.3), ("L1.bias", 0.05), ("L2.bias", -0.05)],
)
def test_fault_is_detected_soon_and_its_class_comes_first(tanks, design, monitor, mode, size):
    report = monitor.run(tanks.simulate(600, faults=[bg.Fault(mode, size=size, start=300)]).log(NOISE, seed=2))
    assert 300 < report.detected_at < 330
    (group,) = [each for each in design.classes if mode in each]
    assert set(report.candidates[: len(group)]) == group


def test_alarms_are_not_latched_but_the_verdict_is(tanks, monitor):
    report = monitor.run(
        tanks.simulate(600, faults=[bg.Fault("upper.leak", size=0.003, start=200, end=300)]).log(NOISE, seed=3)
    )
    assert report.alarms.loc[250:300, "r1"].all()
    assert not report.alarms.loc[400:].any().any()
    assert "upper.leak" in report.candidates


def test_exact_logs_calibrate_too_wherever_a_step_falls_between_samples(tanks, design):
    monitor = design.monitor(healthy=tanks.simulate(600).log())
    for time in (99.601, 100.1, 100.199):
        run = tanks.simulate(600, inputs={"pump.flow": f"1 + 0.5*step(t - {time})"})
        assert monitor.run(run.log()).detected_at is None
    assert 300 < monitor.run(tanks.simulate(600, faults=LEAK).log()).detected_at < 303


def test_uneven_samples_gaps_and_missing_values(tanks, monitor):
    draw = np.random.default_rng(5)
    times = np.sort(draw.uniform(0, 900, 1200))
    times = times[(times < 200) | (times > 280)]
    for faults, detected in (([], False), ([bg.Fault("upper.leak", size=0.003, start=500)], True)):
        log = tanks.simulate(times, faults=faults).log(NOISE, seed=6)
        log.loc[draw.random(len(log)) < 0.05, "L1"] = np.nan
        report = monitor.run(log)
        assert (
            (report.detected_at is not None and 500 < report.detected_at < 540)
            if detected
            else report.detected_at is None
        )
        assert report.residuals.loc[280:300].isna().all().all()


def test_residuals_of_a_noisy_log_are_filtered(tanks, design, leaking):
    residuals = design.residuals(leaking)
    assert residuals.loc[:250, "r1"].abs().max() < 0.03
    assert residuals.loc[400:, "r1"].mean() == pytest.approx(
        0.003 * np.sqrt(9810 * leaking.loc[400:, "L1"]).mean(), rel=0.03
    )


def test_step_gives_what_run_gives(monitor, leaking):
    log = leaking.loc[150:400]
    whole = monitor.run(log)
    monitor.reset()
    reports = [monitor.step(time, row) for time, row in log.iterrows()]
    pd.testing.assert_frame_equal(pd.concat(each.residuals for each in reports), whole.residuals, atol=1e-9)
    pd.testing.assert_frame_equal(pd.concat(each.alarms for each in reports), whole.alarms)
    assert (reports[-1].detected_at, reports[-1].candidates) == (whole.detected_at, whole.candidates)
    assert (reports[-1].estimates, reports[-1].notes) == (whole.estimates, whole.notes)
    with pytest.raises(bg.DataError, match="does not come after"):
        monitor.step(10.0, log.iloc[0])


def test_step_gives_what_run_gives_on_a_ragged_log_with_cumulative_sums(tanks, design):
    draw = np.random.default_rng(1)
    times = np.sort(draw.uniform(0, 450, 600))
    log = tanks.simulate(
        times[(times < 100) | (times > 130)], faults=LEAK, inputs={"pump.flow": "1 + step(t - 200)"}
    ).log(NOISE, 2)
    log.loc[draw.random(len(log)) < 0.05, "L2"] = np.nan
    log.loc[380:, "L1"] = 1.5
    monitor = design.monitor(healthy=tanks.simulate(600).log(NOISE, seed=0), cusum=True, uncertainty={"pipe.cd": "1 %"})
    whole, reports = monitor.run(log), [monitor.step(time, row) for time, row in log.iterrows()]
    for table in ("residuals", "thresholds", "alarms", "latched"):
        pd.testing.assert_frame_equal(
            pd.concat(getattr(each, table) for each in reports), getattr(whole, table), atol=1e-9
        )
    assert str(reports[-1]) == str(whole)
    assert reports[450].estimates == monitor.run(log.iloc[:451]).estimates != {}


def test_step_runs_in_constant_memory_also_after_an_alarm(tanks):
    design = supervision.analyze(tanks, unknown=["pump.flow"])
    monitor = design.monitor(healthy=tanks.simulate(np.arange(600)).log(NOISE, seed=0), window=10)
    log = tanks.simulate(np.arange(3000), faults=[bg.Fault("lower.leak", size=0.003, start=100)]).log(NOISE, seed=1)
    sizes = []
    for time, row in log.to_dict("index").items():
        report = monitor.step(time, row)
        if time in (1500, 2999):
            sizes.append(array_bytes(monitor))
    assert report.detected_at < 120
    assert sizes[0] == sizes[1]


def array_bytes(root):
    """The bytes in all the arrays and containers that a monitor's own objects hold."""
    seen, queue, total = set(), [root], 0
    for each in queue:
        if id(each) not in seen:
            seen.add(id(each))
            if isinstance(each, np.ndarray):
                total += each.nbytes
            elif isinstance(each, list | tuple | dict) or str(type(each).__module__).startswith(
                "bondgraph.supervision"
            ):
                parts = gc.get_referents(each)
                total += 8 * len(parts)
                queue += parts
    return total


def test_input_that_the_log_lacks_keeps_the_models_value_and_the_report_says_so(monitor, leaking):
    report = monitor.run(leaking[["L1", "L2"]])
    assert report.detected_at == monitor.run(leaking).detected_at
    assert "pump.flow = 1" in str(report)


def test_residuals_tell_which_inputs_were_assumed_and_do_without_a_dead_sensor(design, leaking):
    residuals = design.residuals(leaking[["L1", "L2", "pipe.opening"]].assign(L1=np.nan))
    assert residuals.attrs["assumed"] == {"pump.flow": 1, "outlet.opening": 1, "drain.pressure": 0}
    assert residuals.notna().any().tolist() == ["L1" not in each.signals for each in design.arrs.values()]
    with pytest.raises(bg.DataError, match="too few samples with a value for 'L2'"):
        design.residuals(leaking.assign(L2=np.nan))
    with pytest.raises(bg.DataError, match="too few samples with a value for 'L2'"):
        design.monitor(healthy=leaking.assign(L2=np.nan))


def test_sensor_that_dies_is_noted_and_the_arr_that_does_without_it_takes_over(tanks, monitor, leaking):
    healthy = tanks.simulate(600).log(NOISE, seed=7)
    quiet, alarmed = (monitor.run(log.assign(L1=log["L1"].loc[:290])) for log in (healthy, leaking))
    assert quiet.detected_at is None
    assert "missing for L1" in str(quiet)
    assert "only part be checked: r1 (41%)" in str(quiet)
    assert 300 < alarmed.detected_at < 360


@pytest.mark.parametrize("step", [5, 30])
def test_input_that_goes_down_and_up_between_coarse_samples_raises_no_alarm(tanks, design, step):
    times = np.arange(0, 6000, step)
    monitor = design.monitor(healthy=tanks.simulate(times).log(NOISE, seed=1))
    run = tanks.simulate(times, inputs={"pump.flow": "1 - step(t - 3000.1) + step(t - 3089.9)"})
    assert monitor.run(run.log(NOISE, seed=2)).detected_at is None


def test_derivative_inside_a_nonlinear_law_stays_silent_through_a_move_and_still_sees_a_leak(tanks):
    monitor = supervision.analyze(tanks, unknown=["L1"]).monitor(healthy=tanks.simulate(2000).log(NOISE, seed=1))
    shut = {"pipe.opening": "1 - step(t - 700) + step(t - 760)"}
    for inputs in (shut, {"pipe.opening": "1 - 0.3*step(t - 700)"}, {"pump.flow": "1 - 0.5*step(t - 700)"}):
        assert monitor.run(tanks.simulate(2000, inputs=inputs).log(NOISE, seed=2)).detected_at is None
    leak = [bg.Fault("upper.leak", size=0.001, start=1000)]
    assert 1000 < monitor.run(tanks.simulate(2000, faults=leak).log(NOISE, seed=3)).detected_at < 1200


@pytest.mark.parametrize(
    "spoil",
    [lambda log: (log / 0.005).round() * 0.005, lambda log: log.iloc[::5].reindex(log.index).ffill()],
    ids=["quantised", "held"],
)
def test_quantised_or_held_readings_raise_no_alarm(tanks, design, spoil):
    run = tanks.simulate(600)
    for seed in range(5):
        first, second = (spoil(run.log(NOISE, seed=10 * seed + k)) for k in (0, 1))
        assert design.monitor(healthy=first).run(second).detected_at is None


def test_doubtful_healthy_logs_get_a_warning(tanks, design):
    with pytest.warns(bg.ModelWarning, match="never show 'L1' and 'L2' move"):
        design.monitor(healthy=tanks.simulate(600, initial=tanks.steady_state()).log().round(3))
    with pytest.warns(bg.ModelWarning, match="'r1'.* far from zero"):
        design.monitor(healthy=tanks.simulate(600, faults=[bg.Fault("upper.leak", size=0.003)]).log(NOISE, seed=1))


def test_units_and_letter_case_of_a_file_are_honoured(monitor, leaking, tmp_path):
    pd.DataFrame({"l1 [mm]": 1000 * leaking["L1"], "L2 (cm)": 100 * leaking["L2"]}).to_csv(tmp_path / "log.csv")
    assert monitor.run(tmp_path / "log.csv").detected_at == monitor.run(leaking).detected_at


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda log: log.rename(columns={"L2": "L_2"}), "no column for sensor 'L2'.*--column L2=L_2"),
        (lambda log: log.assign(L2=np.nan), "no value for 'L2'"),
        (lambda log: log.assign(L2="x"), "other than numbers in its column 'L2'"),
        (lambda log: log.iloc[:5], "cannot be checked"),
        (lambda log: log.iloc[:0], "no samples"),
        (lambda log: log.reset_index(), "indexed by row number"),
        (lambda log: pd.concat([log, log.iloc[:1]]), "two samples at 0 s"),
    ],
)
def test_unusable_log_is_refused_rather_than_called_healthy(monitor, leaking, spoil, message):
    with pytest.raises(bg.DataError, match=message):
        monitor.run(spoil(leaking))


def test_saved_monitor_and_the_stored_sample_give_the_same_verdict(monitor, leaking, tmp_path):
    monitor.save(tmp_path / "monitor.json")
    expected = monitor.run(leaking)
    again = supervision.load_monitor(tmp_path / "monitor.json", two_tanks.build()).run(leaking)
    pd.testing.assert_frame_equal(again.thresholds, expected.thresholds)
    pd.testing.assert_frame_equal(again.residuals, expected.residuals)
    stored = supervision.load_monitor(Path(__file__).parents[1] / "stored" / "monitor_v1.json", two_tanks.build()).run(
        leaking
    )
    assert 300 < stored.detected_at < 330
    assert set(stored.candidates[:2]) == {"pump.loss", "upper.leak"}
    assert (again.candidates, again.estimates["upper.leak"].size) == (
        expected.candidates,
        pytest.approx(0.003, rel=0.02),
    )


def rewired():
    model = two_tanks.build()
    model["L2"].variable = model["upper"].level
    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (heater.build, "'L1' and 'L2'"),
        (lambda: two_tanks.build(pipe_cd=0.03), "'pipe.cd' was 0.02"),
        (rewired, "'L2' follows another law"),
    ],
)
def test_saved_monitor_refuses_another_model(monitor, tmp_path, model, message):
    monitor.save(tmp_path / "monitor.json")
    with pytest.raises(bg.DataError, match=message):
        supervision.load_monitor(tmp_path / "monitor.json", model())


@pytest.mark.parametrize(
    "change", [{"expression": ["eval", 1]}, {"limits": {"window": 1}}, {"expression": ["signal", "X"]}]
)
def test_damaged_monitor_is_refused(monitor, tmp_path, change):
    path = tmp_path / "monitor.json"
    monitor.save(path)
    content = json.loads(path.read_text())
    content["arrs"]["r1"] |= change
    path.write_text(json.dumps(content))
    with pytest.raises(bg.DataError, match="damaged"):
        supervision.load_monitor(path, two_tanks.build())


@pytest.mark.parametrize("seed", range(5))
def test_reactor_leak_is_named_from_a_noisy_log(seed):
    system, plan = reactor_plant.build().compile(), reactor_plant.DEMO
    monitor = supervision.analyze(system).monitor(
        healthy=system.simulate(1200, inputs=plan.healthy_inputs).log(plan.noise, 100 + seed)
    )
    report = monitor.run(
        system.simulate(1200, inputs=plan.faulty_inputs, faults=[plan.fault]).log(plan.noise, 200 + seed)
    )
    assert 600 < report.detected_at < 660
    assert report.candidates[0] == "reactor.leak"


def test_further_arrs_detect_and_load_again_when_the_junction_arrs_are_left_out(tanks, design, leaking, tmp_path):
    """L1 comes in short bursts, so only the ARR that does without it has a whole window."""
    healthy = tanks.simulate(600).log(NOISE, seed=0)
    healthy.loc[np.arange(len(healthy)) % 200 > 10, "L1"] = np.nan
    with pytest.warns(bg.ModelWarning, match="leaves out 'r1', 'r2' and 'r3'"):
        monitor = design.monitor(healthy=healthy, window=50)
    monitor.save(tmp_path / "monitor.json")
    for each in (monitor, supervision.load_monitor(tmp_path / "monitor.json", tanks)):
        assert 300 < each.run(leaking).detected_at < 360
