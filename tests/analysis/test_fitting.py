"""Fitting to logs whose truth is known, and to measured ones."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from analysis_plants import equations, level_loop, side_by_side
from scipy import signal, stats

import bondgraph as bg
from bondgraph.cli import main
from bondgraph.library import Delay, Lag
from bondgraph.models import cascaded_tanks, heater

DATA = Path(os.environ.get("BONDGRAPH_DATA", Path(__file__).parents[3] / "shared" / "data"))
HEATER_LOG = DATA / "tclab" / "validation_experiment_env_2_sin_5_50_run_1.csv"
TANKS_LOG = DATA / "cascaded_tanks" / "dataBenchmark.csv"
HEATER_FREE = ["fins.ua", "contact.ua", "sink.heat_capacity", "probe.heat_capacity"]
TRUTH = {"pipe.cd": 0.03, "outlet.cd": 0.012}
NOISE = {"L1": 0.002, "L2": 0.002}
TIMES = np.linspace(0, 10, 101)


def tank_log(tanks, noise=NOISE, seed=1, **keywords):
    flow = pd.Series([1.0, 2.0, 0.5], [0, 200, 400])
    return tanks.simulate(np.arange(0, 600, 5.0), inputs={"pump.flow": flow}, parameters=TRUTH, **keywords).log(
        noise, seed
    )


def record(values, times=TIMES):
    return pd.DataFrame({"x.y": values}, times)


@pytest.fixture(scope="module")
def line():
    return equations("der(y) = slope", y=0.0, slope=1.0)


@pytest.fixture(scope="module")
def decay():
    return equations("der(y) = -a*b*y", "w = c", y=1.0, a=1.0, b=1.0, c=1.0)


def fit_line(line, values, **keywords):
    return line.fit(record(values), **{"free": ["x.slope", "x.y"], "outputs": "x.y"} | keywords)


def test_exact_log_gives_back_its_parameters_start_and_fault(tanks):
    log = tank_log(tanks, None, initial={"upper.level": 0.9}, faults=[bg.Fault("L2.bias", size=0.05)])
    fit = tanks.fit(log, free=[*TRUTH, "upper.level", "L2.bias"])
    assert fit.values == pytest.approx(TRUTH | {"upper.level": 0.9, "L2.bias": 0.05}, rel=1e-6)
    assert (fit.converged, fit.unidentifiable, fit.notes) == (True, [], [])
    assert (fit.parameters, fit.initial) == (pytest.approx(TRUTH), [pytest.approx({"upper.level": 0.9})])


def test_straight_line_has_the_values_and_intervals_of_a_regression(line):
    # Alternating noise has no positive correlation, so nothing is widened.
    values = 2 + 0.7 * TIMES + 0.1 * (-1) ** np.arange(101)
    fit, expected = fit_line(line, values), stats.linregress(TIMES, values)
    for name, value, error in (
        ("x.slope", expected.slope, expected.stderr),
        ("x.y", expected.intercept, expected.intercept_stderr),
    ):
        np.testing.assert_allclose(
            np.subtract(fit.intervals[name], value), stats.t.interval(0.95, 99, scale=error), rtol=1e-4
        )
    assert fit.rmse["x.y"] == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize(("memory", "least"), [(0.0, 0.9), (0.8, 0.8)])
def test_intervals_cover_the_truth_even_with_correlated_noise(line, memory, least):
    random, covered = np.random.default_rng(0), []
    for _ in range(100):
        noise = signal.lfilter([1], [1, -memory], random.normal(0, 0.1, 151))[50:]
        low, high = fit_line(line, TIMES + noise).intervals["x.slope"]
        covered.append(low < 1 < high)
    assert least <= np.mean(covered) < 1


def test_several_logs_share_parameters_and_keep_their_own_starts(tanks):
    logs = [tank_log(tanks, seed=k, initial={"lower.level": level}) for k, level in enumerate((0.1, 0.4))]
    logs[1].index += 1.7e9
    logs[1].iloc[5:30, :3] = np.nan
    fit = tanks.fit([logs[0].drop(columns="L1"), logs[1]], free=[*TRUTH, "lower.level"])
    truth = TRUTH | {"lower.level in log 1": 0.1, "lower.level in log 2": 0.4}
    for name, (low, high) in fit.intervals.items():
        assert abs(fit.values[name] - truth[name]) < high - low < 0.05 * truth[name]
    assert fit.notes == ["Log 1 has no readings of 'L1'."]
    assert fit.rmse == pytest.approx(NOISE, rel=0.15)
    assert len(fit.plot().axes) == 6


def test_sensors_are_weighed_by_their_noise_whatever_their_units():
    system = equations("der(y) = 0", "a = k", "b = 1000*k", y=0.0, k=1.0)
    wiggle = (-1.0) ** np.arange(100)
    log = pd.DataFrame({"x.a": 2 + 0.01 * wiggle, "x.b": 2100 + 500 * wiggle})
    fitted = [
        system.fit(log, free="x.k", outputs=["x.a", "x.b"], noise=noise).values["x.k"]
        for noise in (None, {"x.a": 1, "x.b": 1000})
    ]
    assert fitted == pytest.approx([2.0, 2.05], abs=1e-4)


def test_column_in_another_unit_is_converted(tanks, tmp_path):
    log = tank_log(tanks, None)
    pd.DataFrame({"L2 [cm]": 100 * log["L2"], "pump.flow [kg/min]": 60 * log["pump.flow"]}).to_csv(tmp_path / "log.csv")
    assert tanks.fit(tmp_path / "log.csv", free=list(TRUTH)).values == pytest.approx(TRUTH, rel=1e-5)


def test_product_and_idle_parameter_are_said_to_be_unidentifiable(decay):
    fit = decay.fit(record(3 * np.exp(-0.4 * TIMES)), free=["x.a", "x.b", "x.c", "x.y"], outputs="x.y")
    assert fit.unidentifiable == ["x.a", "x.b", "x.c"]
    assert (fit.values["x.a"] * fit.values["x.b"], fit.values["x.c"], fit.values["x.y"]) == pytest.approx((0.4, 1, 3))
    assert fit.intervals["x.a"] == (-np.inf, np.inf)
    assert "cannot identify 'x.a' and 'x.b': they fix only 1 combination" in str(fit)
    assert "cannot identify 'x.c': near the values found, the readings do not change" in str(fit)


def test_steady_log_cannot_tell_an_area(tanks):
    log = tanks.simulate(np.arange(100.0), initial={"upper.level": 1.275, "lower.level": 1.019}).log(NOISE, 1)
    fit = tanks.fit(log, free=["lower.area", "pipe.cd"], initial={"upper.level": 1.275, "lower.level": 1.019})
    assert fit.unidentifiable == ["lower.area"]


def test_bound_holds_and_is_noted(line):
    fit = fit_line(line, 2 * TIMES, free={"x.slope": (None, 1.5), "x.y": None})
    assert fit.values == pytest.approx({"x.slope": 1.5, "x.y": 2.5}, rel=1e-5)
    assert "'x.slope' ends on its upper bound, 1.5" in str(fit)


def test_several_starts_leave_a_local_optimum_and_one_start_owns_up_to_it():
    system, log = equations("der(y) = w*cos(w*t)", y=0.0, w=0.5), record(np.sin(2.6 * TIMES))
    keywords = {"free": {"x.w": (0.3, 3)}, "outputs": "x.y"}
    assert any("misses much" in note for note in system.fit(log, **keywords).notes)
    assert system.fit(log, **keywords, starts=8).values["x.w"] == pytest.approx(2.6)


def test_local_optimum_of_an_oscillation_that_rides_on_a_trend_is_owned_up_to():
    system = equations("der(y) = 3 + w*cos(w*t)", y=0.0, w=14.0)
    fit = system.fit(record(3 * TIMES + np.sin(22 * TIMES)), free="x.w", outputs="x.y")
    assert fit.values["x.w"] < 17
    assert any("leaves a pattern" in note and "local optimum" in note for note in fit.notes)


def test_offset_outlier_and_understated_noise_are_noted(line):
    noise = np.random.default_rng(0).normal(0, 0.1, 101)
    assert fit_line(line, TIMES + noise, noise={"x.y": 0.1}).notes == []
    assert "misses much" in fit_line(line, 5 + noise, free={"x.slope": (-1e-6, 1e-6)}).notes[-1]
    assert "times the noise given" in fit_line(line, TIMES + noise, noise={"x.y": 0.01}).notes[0]
    noise[40] = -9999
    assert "has the worst, -9995, at 4 s" in fit_line(line, TIMES + noise).notes[-1]


def test_two_optima_that_fit_alike_are_reported():
    u = bg.Input(1.0)
    first = Lag(input=u, time_constant=0.7, initial=0)
    system = side_by_side(u=u, a=first, b=Lag(input=first, time_constant=2.0, initial=0))
    log = pd.DataFrame({"b.output": 1 - (3 * np.exp(-TIMES / 3) - np.exp(-TIMES)) / 2}, TIMES)
    fit = system.fit(
        log, free=dict.fromkeys(["a.time_constant", "b.time_constant"], (0.5, 5)), outputs="b.output", starts=5
    )
    assert sorted(fit.values.values()) == pytest.approx([1, 3], rel=1e-5)
    assert len(fit.unidentifiable) == 2
    assert "another start fits as well" in fit.notes[0]


def test_dead_time_is_fitted_by_differences():
    u = bg.Input(0.0)
    late = Delay(input=u, time=1.0)
    system = side_by_side(u=u, late=late, lag=Lag(input=late, time_constant=1.0))
    log = pd.DataFrame({"u": 1.0 * (TIMES >= 1), "lag.output": -np.expm1(-np.maximum(TIMES - 2.73, 0) / 2)}, TIMES)
    fit = system.fit(log, free=["late.time", "lag.time_constant"], outputs="lag.output")
    assert list(fit.values.values()) == pytest.approx([1.73, 2], rel=1e-5)
    assert "central differences" in fit.notes[0]


def test_plant_is_fitted_inside_its_sampled_loop():
    system = level_loop(period=10.0, low=0.0, high=1.5)
    log = system.simulate(np.arange(0, 400, 5.0), parameters=TRUTH).log()
    assert system.fit(log, free=list(TRUTH)).values == pytest.approx(TRUTH, rel=1e-5)


def test_fit_that_does_not_converge_raises_with_its_status(tanks):
    with pytest.raises(bg.SolverError, match="not converged: it was still improving after 1 iter") as caught:
        tanks.fit(tank_log(tanks), free=list(TRUTH), parameters={"pipe.cd": 1e-3}, iterations=1)
    stopped = caught.value.result
    assert (stopped.converged, stopped.intervals) == (False, {})
    assert "last tried" in str(stopped)


def test_failing_runs_are_stepped_back_from_or_reported():
    system, log = equations("der(y) = k*y*y", y=1.0, k=0.01), record(1 / (1 - 0.09 * TIMES))
    assert system.fit(log, free="x.k", outputs="x.y").values["x.k"] == pytest.approx(0.09)
    with pytest.raises(bg.SolverError, match="no values at which the model runs.*'x.y'"):
        system.fit(log, free="x.k", outputs="x.y", parameters={"x.k": 1})


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (None, {"free": ["pipe.cdd"]}, "Did you mean 'pipe.cd'"),
        (None, {"free": []}, "at least one"),
        (None, {"free": {"pipe.cd": (2, 1)}}, "must rise"),
        (None, {"free": ["upper.temperature"]}, "cannot be given a start value"),
        (None, {"starts": 0}, "starts must be a whole number"),
        (None, {"noise": {"L3": 1}}, "not among the signals fitted"),
        (None, {"noise": {"L1": 0}}, "above 0"),
        (None, {"initial": [{}, {}]}, "2 sets of start values for 1 log"),
        (None, {"outputs": ["pump.flow"]}, "it is an input"),
        (None, {"start": 2}, "Did you mean 'starts'"),
        (lambda log: log.drop(columns=["L1", "L2"]), {}, "no column for sensor 'L1'"),
        (lambda log: log.iloc[:1], {}, "too few readings"),
        (lambda log: log.assign(**{"pump.flow": np.nan}), {}, "no value in its column for the input 'pump.flow'"),
        (lambda log: log.assign(**{"pipe.opening": 50.0}), {}, "'pipe.opening' at t = 0 s must be at most 1"),
        (lambda log: log.to_numpy(), {}, "is a pandas DataFrame"),
    ],
)
def test_bad_argument_or_log_is_named(tanks, change, arguments, message):
    log = tank_log(tanks)
    with pytest.raises(bg.DataError if change else bg.ModelError, match=message):
        tanks.fit(change(log) if change else log, **{"free": ["pipe.cd"]} | arguments)


@pytest.fixture
def command(tanks, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tank_log(tanks).to_csv("a.csv")
    tank_log(tanks, seed=2).to_csv("pipe.csv")

    def run(text):
        with pytest.raises(SystemExit) as end:
            main(["fit", *text.split()])
        return end.value.code, *capsys.readouterr()

    return run


def test_command_fits_several_logs_and_draws(command):
    code, out, _ = command(
        "two_tanks a.csv pipe.csv --free pipe.cd outlet.cd=0.005: --free upper.level=:1m --plot f.png --json"
    )
    content = json.loads(out)
    assert (code, content["converged"], len(content["values"])) == (0, True, 4)
    assert {name: content["values"][name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.01)
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")


def test_command_that_does_not_converge_exits_with_three_and_gives_no_values(command):
    code, out, err = command("two_tanks a.csv --free pipe.cd --set pipe.cd=1e-3 --iterations 1 --json")
    assert (code, "values" in json.loads(out)) == (3, False)
    assert "not converged" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.csv --free pipe.cd=0.02", "A first guess goes in --set"),
        ("a.csv --free outlet.cd pipe.cdd", "Did you mean 'pipe.cd'"),
        ("a.csv --free outlet.cd pip.cd", "Did you mean 'pipe.cd'"),
        ("a.csv b.csv --free pipe.cd", "Cannot read b.csv"),
        ("a.csv --free pipe.cd --plot f.doc", "must end in .png"),
        ("a.csv --free pipe.cd --column L3=x", "no sensor or input"),
    ],
)
def test_bad_command_exits_with_two(command, arguments, message):
    code, _, err = command(f"two_tanks {arguments}")
    assert (code, message in err) == (2, True), err


@pytest.mark.skipif(not HEATER_LOG.exists(), reason="set BONDGRAPH_DATA to a folder that holds the tclab logs")
def test_measured_heater_fixes_a_gain_and_two_time_constants_but_not_four_parameters():
    log = bg.read_log(HEATER_LOG)
    system = heater.build(ambient=f"{log['T1'].iloc[0]} degC").compile()
    fit = system.fit(log, free=HEATER_FREE)
    assert fit.rmse["T1"] <= 0.27
    assert fit.unidentifiable == HEATER_FREE[1:]
    linear = system.linearize(at=fit.parameters, inputs="Q1")
    assert [linear.steady_gain()[0, 0], *(-1 / linear.poles())] == pytest.approx([0.768, 16.2, 151.7], rel=0.005)


def tanks_record(part):
    table = pd.read_csv(TANKS_LOG)
    return pd.DataFrame({"u": table[f"u{part}"], "y": table[f"y{part}"]}).set_axis(4.0 * table.index)


@pytest.mark.skipif(not TANKS_LOG.exists(), reason="set BONDGRAPH_DATA to a folder that holds cascaded_tanks")
def test_cascaded_tanks_are_the_fit_to_the_estimation_record_and_predict_the_test_record():
    system, levels = cascaded_tanks.build().compile(), ["upper.level", "lower.level"]
    free = ["drive.gain", "drive.threshold", "orifice.cd", "caught.gain", "lower.area", "outlet.cd", "probe.zero"]
    fit = system.fit(tanks_record("Est"), free=[*free, "probe.curvature", *levels])
    assert fit.parameters == pytest.approx({name: system.parameters[name] for name in fit.parameters}, rel=0.005)
    assert fit.rmse["y"] == pytest.approx(0.140, abs=0.001)

    test = tanks_record("Val")
    start = system.fit(test.iloc[:50], free=dict.fromkeys(levels, (0, 0.2)))
    run = system.simulate(test.index, inputs={"u": test["u"]}, initial=start.initial[0])
    assert np.sqrt(np.mean((run["y"] - test["y"]).iloc[50:] ** 2)) == pytest.approx(0.196, abs=0.0005)
