"""False alarms, uncertainty, small faults, and sensors that fail."""

import numpy as np
import pandas as pd
import pytest
from diagnosis_plants import chain

import bondgraph as bg
from bondgraph import supervision

NOISE = {"L1": 0.002, "L2": 0.002}


@pytest.fixture(scope="module")
def design(tanks):
    return supervision.analyze(tanks)


@pytest.fixture(scope="module")
def healthy(tanks):
    return tanks.simulate(600).log(NOISE, seed=0)


@pytest.mark.parametrize("rate", [0.05, 0.005])
def test_share_of_false_alarms_is_near_the_stated_rate_and_not_above_it(tanks, rate):
    run, noise = tanks.simulate(np.arange(30_000.0)), {"L1": 0.01, "L2": 0.01}
    monitor = supervision.analyze(tanks, arrs="junction").monitor(
        healthy=run.log(noise, seed=1), window=20, false_alarm_rate=rate, validation=run.log(noise, seed=2)
    )
    share = monitor.run(run.log(noise, seed=2)).alarms.any(axis=1).mean()
    assert rate / 4 < share <= rate == monitor.false_alarm_rate
    assert monitor.measured_false_alarm_rate == pytest.approx(share, rel=0.01)


def test_validation_logs_that_alarm_too_often_get_a_warning(tanks, design, healthy):
    other_day = tanks.simulate(600, parameters={"outlet.cd": 0.0105}).log(NOISE, seed=1)
    with pytest.warns(bg.ModelWarning, match="of the validation samples alarm"):
        assert design.monitor(healthy=healthy, validation=other_day).measured_false_alarm_rate > 0.5


def test_without_validation_logs_the_last_of_the_healthy_data_is_held_out(tanks, design, healthy):
    other_day = tanks.simulate(600, parameters={"outlet.cd": 0.0105}).log(NOISE, seed=1)
    assert design.monitor(healthy=healthy).measured_false_alarm_rate == 0
    assert design.monitor(healthy=[healthy, other_day]).measured_false_alarm_rate > 0.5


@pytest.mark.parametrize("size", ["6 %", 0.0006])
def test_uncertain_parameter_widens_the_threshold_with_its_own_term(tanks, design, healthy, size, tmp_path):
    plain, wary = (design.monitor(healthy=healthy, window=60, uncertainty=each) for each in (None, {"outlet.cd": size}))
    wary.save(tmp_path / "monitor.json")
    run = tanks.simulate(900, parameters={"outlet.cd": 0.0095}, inputs={"pump.flow": "0.5 + step(t - 400)"})
    log = run.log(NOISE, seed=1)
    before, after = plain.run(log), supervision.load_monitor(tmp_path / "monitor.json", tanks).run(log)
    assert before.detected_at is not None
    assert after.detected_at is None
    flow = pd.Series(run["outlet.flow"] / 0.95, log.index).rolling(67, win_type="triang").mean()
    np.testing.assert_allclose((after.thresholds - before.thresholds).loc[100:, "r2"], 0.06 * flow.loc[100:], rtol=0.02)
    np.testing.assert_allclose(after.thresholds["r1"], before.thresholds["r1"])
    assert wary.run(
        tanks.simulate(600, faults=[bg.Fault("outlet.blockage", size=0.2, start=300)]).log(NOISE, 2)
    ).detected_at


def test_uncertain_parameter_behind_an_observer():
    system, noise = chain(3, levels=[1]).compile(), {"L1": 0.002}
    design, log = supervision.analyze(system), system.simulate(1500, parameters={"v2.cd": 0.019}).log(noise, seed=1)
    healthy = system.simulate(1500).log(noise, seed=0)
    assert design.monitor(healthy=healthy).run(log).detected_at is not None
    assert design.monitor(healthy=healthy, uncertainty={"v2.cd": "8 %"}).run(log).detected_at is None


def test_cusum_finds_a_leak_below_the_threshold_and_stays_silent_without_one(tanks):
    times, noise = np.arange(6000.0), {"L1": 0.005, "L2": 0.005}
    design, run = supervision.analyze(tanks, arrs="junction"), tanks.simulate(times)
    plain, summing = (design.monitor(healthy=run.log(noise, 0), window=40, cusum=each) for each in (False, True))
    assert [summing.run(run.log(noise, seed)).detected_at for seed in range(1, 11)] == [None] * 10
    leak = bg.Fault("upper.leak", size=1.5e-4, start=3000, end=5000)
    log = tanks.simulate(times, faults=[leak]).log(noise, seed=11)
    report = summing.run(log)
    assert plain.run(log).detected_at is None
    assert 3000 < report.detected_at < 4000
    assert not report.alarms.loc[5600:].any().any()
    assert report.estimates["upper.leak"].size == pytest.approx(leak.size, rel=0.15)
    assert report.estimates["upper.leak"].onset == pytest.approx(3000, abs=100)


def test_smallest_detectable_size_parts_what_is_found_from_what_is_missed(tanks, design, healthy):
    monitor = design.monitor(healthy=healthy)
    sizes = monitor.detectable_sizes(healthy)
    assert list(sizes) == list(design.signatures.index)
    for mode, size in sizes.items():
        for factor, found in ((1.3, True), (0.3, False)):
            log = tanks.simulate(600, faults=[bg.Fault(mode, size=factor * size, start=300)]).log(NOISE, seed=3)
            assert (monitor.run(log).detected_at is not None) == found, (mode, factor)


def test_fault_that_cannot_be_seen_or_sized_has_no_smallest_size(tanks, healthy):
    design = supervision.analyze(tanks, faults=["upper.leak", "outlet"], unknown=["pump.flow"])
    sizes = design.monitor(healthy=healthy).detectable_sizes(healthy)
    assert np.isinf(sizes["upper.leak"])
    assert np.isnan(sizes["outlet"])


@pytest.mark.parametrize("how", ["frozen", "missing"])
def test_lost_sensor_masks_its_arrs_is_reported_and_may_come_back(tanks, design, healthy, how):
    monitor = design.monitor(healthy=healthy)
    log = tanks.simulate(900, inputs={"pump.flow": "1 + 0.5*step(t - 210)"}).log(NOISE, seed=1)
    log.loc[200:500, "L1"] = log.loc[200:, "L1"].iloc[0] if how == "frozen" else np.nan
    report = monitor.run(log)
    assert (report.detected_at, report.unavailable) == (None, {"L1": how})
    assert f"L1 was found {how} at 20" in str(report)
    needs = np.array(["L1" in each.signals for each in design.arrs.values()])
    assert report.residuals.loc[205:500].isna().all().tolist() == needs.tolist()
    assert report.residuals.loc[600:].notna().all().all()


def test_log_whose_sensors_are_all_frozen_is_refused(design, healthy):
    with pytest.raises(bg.DataError, match="'L1' and 'L2' are frozen"):
        design.monitor(healthy=healthy).run(healthy.assign(L1=1.0, L2=0.5))


def test_reading_without_noise_may_come_to_rest(tanks, design):
    monitor = design.monitor(healthy=tanks.simulate(600).log())
    assert not monitor.run(tanks.simulate(600, initial=tanks.steady_state()).log().round(9)).unavailable


def test_sensor_that_never_moved_may_step_by_its_resolution(tanks, design):
    def coarse(**options):
        return (tanks.simulate(900, initial=tanks.steady_state(), **options).log() / 0.01).round() * 0.01

    with pytest.warns(bg.ModelWarning, match="never show 'L1' and 'L2' move"):
        monitor = design.monitor(healthy=coarse())
    stated = design.monitor(healthy=coarse(), noise={"L1": "3 mm", "L2": "3 mm"})
    for each in (monitor, stated):
        assert each.run(coarse(inputs={"pump.flow": "1 + 0.1*step(t - 300)"})).detected_at is None
        assert 300 < each.run(coarse(faults=[bg.Fault("upper.leak", size=0.003, start=300)])).detected_at < 400


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"false_alarm_rate": 0}, "above 0 and below 0.5"),
        ({"false_alarm_rat": 0.1}, "Did you mean 'false_alarm_rate'"),
        ({"uncertainty": {"pipe.c": "5 %"}}, "Did you mean 'pipe.cd'"),
        ({"uncertainty": {"pipe.flow": "5 %"}}, "neither a parameter nor logged"),
        ({"uncertainty": {"pipe.cd": -1}}, "must be at least 0"),
        ({"uncertainty": {"upper.area": "1 kg"}}, "cannot be converted"),
        ({"uncertainty": ["pipe.cd"]}, "takes a mapping"),
        ({"noise": {"L3": 0.1}}, "no signal 'L3'"),
    ],
)
def test_mistake_is_named(design, healthy, options, message):
    with pytest.raises(bg.ModelError, match=message):
        design.monitor(healthy=healthy, **options)
