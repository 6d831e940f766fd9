"""Tuning rules, margins, roots and stabilising regions, all with exact delays."""

import cmath
import contextlib
import math

import numpy as np
import pytest
from delay_plants import CASES, first_order
from matplotlib import pyplot
from matplotlib.path import Path
from scipy import signal
from scipy.special import lambertw

import bondgraph as bg
from bondgraph.controllers import (
    FOPDT,
    PID,
    Gains,
    StabilityRegion,
    TransferFunction,
    UltimatePoint,
    apparent_delay,
    compare_rules,
    delay_tolerance,
    tune,
)

UNIT = FOPDT(1, 1, 1)


def close(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("case", CASES["tuning"], ids=lambda case: str(case["plant"]))
def test_rules_give_their_gains_margins_and_errors(case):
    process = FOPDT(*case["plant"])
    assert process.ultimate_point() == close(case["Ku_Tu"])
    beyond = process.gain * case["Ku_Tu"][0] < 1.2
    with pytest.warns(bg.ModelWarning, match="from 1.2 to 15") if beyond else contextlib.nullcontext():
        table = compare_rules(process)
    assert list(table.index) == list(case["rules"])
    for rule, expected in case["rules"].items():
        *exact, error = expected.values()
        assert list(table.loc[rule])[:-1] == close(exact)
        assert table.loc[rule, "iae"] == pytest.approx(error, rel=1e-6)


def test_error_of_a_rule_of_ones_own_is_that_of_the_simulated_loop():
    def with_derivative(process):
        return Gains(0.8 / process.gain, 0.5 / process.gain, 0.2 / process.gain)

    plant, gains = first_order(-2, 1, 1), with_derivative(FOPDT(-2, 1, 1))
    plant.connect(plant["y"], plant.add("pid", PID(**gains, setpoint=1, period=0.01)), plant["u"])
    run = plant.compile().simulate(0.01 * np.arange(1500), rtol=1e-7)
    table = compare_rules(FOPDT(-2, 1, 1), rules=[with_derivative])
    assert table.loc["with_derivative", "iae"] == pytest.approx(0.01 * np.abs(1 - run["y"]).sum(), rel=1e-3)


def test_usual_rule_is_stable_at_every_ratio_with_six_decibels_but_not_quite_sixty_degrees():
    ratios = np.geomspace(1e-3, 1e3, 121)
    margins = [(tune(FOPDT(1, 1, each)) * FOPDT(1, 1, each)).margins() for each in ratios]
    assert all(each.stable for each in margins)
    assert min(each.gain_db for each in margins) == pytest.approx(6.51, abs=0.005)
    assert min(each.phase for each in margins) == pytest.approx(59.4, abs=0.05)


def test_ultimate_point_serves_the_rules_that_need_no_more():
    ultimate = UNIT.ultimate_point()
    assert tune(ultimate) == tune(UNIT, "zn_frequency")
    assert tune(ultimate, "refined_zn", steady_gain=1) == tune(UNIT, "refined_zn")
    assert (ultimate.gain * UNIT).rightmost_root() == close(2j * math.pi / ultimate.period)


@pytest.mark.parametrize("case", CASES["region"], ids=lambda case: str(case["plant"]))
@pytest.mark.parametrize("gain", [1.0, -4.0])
def test_region_has_its_ranges_limits_polygons_and_roots(case, gain):
    process = FOPDT(gain, *case["plant"][1:])
    region = StabilityRegion(process)
    assert sorted(gain * each for each in region.pi_range) == close(case["pi_Kc_range"])
    assert max(gain * each for each in region.pid_range) == close(case["pid_Kc_max"])
    for each in case["slices"]:
        assert gain * region.integral_limit(each["Kc"] / gain) == close(each["pi_ki_max"])
        integral, derivative = gain * region.polygon(each["Kc"] / gain).T
        assert len(integral) == (3 if each["Kc"] == 1 else 4)
        for slope, offset in each["pid_lines_m_b"][: 1 + (each["Kc"] > 1)]:
            assert (np.abs(slope * integral + offset - derivative) < 2e-6).sum() == 2
    for each in case["points"]:
        gains = Gains(*np.divide(each["Kc_ki_kd"], gain))
        assert (gains in region) == each["stable"]
        assert (gains * process).rightmost_root() == pytest.approx(complex(*each["rightmost_root"]), abs=1e-5)
    for proportional, integral in region.boundary()[1:-1:40]:
        assert (Gains(proportional, integral) * process).rightmost_root().real == close(0)


def test_membership_agrees_with_the_rightmost_root_and_the_polygon_on_random_gains():
    random, stable = np.random.default_rng(9), 0
    for k in range(300):
        gain, lag, ratio = (
            random.choice([-1, 1]) * 10 ** random.uniform(-2, 2),
            *10 ** random.uniform([-2, -1.5], [3, 1.5]),
        )
        region = StabilityRegion(process := FOPDT(gain, lag, ratio * lag))
        low, high = region.pid_range
        widest = region.boundary()[np.argmax(np.abs(region.boundary()[:, 1])), 1]
        shares = random.uniform([-0.1, -0.1, -1.2], [1.1, 1.5, 1.2])
        gains = Gains(low + shares[0] * (high - low), shares[1] * widest, shares[2] * lag / gain * (k % 3 > 0))
        inside, corners = gains in region, region.polygon(gains.proportional)
        assert inside == ((gains * process).rightmost_root().real < 0), (process, gains)
        assert inside == bool(len(corners) and Path(corners).contains_point((gains.integral, gains.derivative)))
        stable += inside
    assert 75 < stable < 225


@pytest.mark.parametrize("case", CASES["delay_error"], ids=lambda case: str(case["mu"]))
def test_delay_that_is_taken_too_short_destabilises(case):
    process = FOPDT(-3, 7, 7 * case["mu"])
    low, high, gain_limit = delay_tolerance(process)
    assert (low, gain_limit, high) == close((case["e_Ti"], case["e_Kc"], math.inf))
    edge = (tune(FOPDT(-3, 7, (1 + low) * process.delay)) * process).rightmost_root()
    assert abs(edge.real) < 1e-8 * edge.imag


def test_delay_tolerance_takes_any_rule():
    def rising(process):
        return Gains(0.0, process.delay / 2)

    assert delay_tolerance(UNIT, rising) == close((-1, 2 * 1.134915 - 1, -1))
    low = delay_tolerance(UNIT, "cohen_coon").low
    assert (tune(FOPDT(1, 1, 1 + low), "cohen_coon") * UNIT).rightmost_root().real == close(0)


@pytest.mark.parametrize("name", ["mu_1", "mu_5", "mu_5_plant_longer"])
def test_smith_loop_with_two_delays_has_its_roots(name):
    case = CASES["smith"][name]
    gain, lag, delay = case["model"]
    for key, filter_time in (("smith", 0.0), ("filtered_smith", case["Tf_of_filtered_smith"])):
        smoothing, model = TransferFunction(1, [filter_time, 1]), FOPDT(gain, lag, 0)
        inner = Gains(1 / gain, 1 / (gain * lag)).feedback(model * (1 - smoothing * TransferFunction(1, delay=delay)))
        root = (inner * smoothing * FOPDT(*case["plant"])).rightmost_root()
        assert root == pytest.approx(complex(*case[f"{key}_rightmost_root"]), abs=1e-5)


@pytest.mark.parametrize(
    ("gain", "pole", "delay"), [(1, 0, 1), (0.1, 0, 1), (50, 3, 0.3), (-2, 1, 4), (1e-3, 40, 2), (2, -1, 0.2)]
)
def test_rightmost_root_is_that_of_lamberts_function(gain, pole, delay):
    exact = lambertw(-gain * delay * math.exp(pole * delay)) / delay - pole
    assert TransferFunction(gain, [1, pole], delay=delay).rightmost_root() == close(exact)


def test_roots_that_run_off_to_high_frequency_are_reported():
    assert TransferFunction(0.5, delay=2).rightmost_root().real == close(math.log(0.5) / 2)
    assert TransferFunction([0.9, 0.1], [1, 1], delay=1).rightmost_root() == complex(math.log(0.9), math.inf)
    assert TransferFunction([1, 1], delay=1).rightmost_root().real == math.inf
    assert TransferFunction([0.9, 0.1], [1, 1], delay=1).margins()[:3] == close((1 / 0.9, math.inf, math.inf))


def test_margins_of_a_resonant_loop_take_it_to_the_edge():
    loop = Gains(0.05, 0.02) * TransferFunction(400, np.polymul([1, 0.3, 400], [0.2, 1]), delay=3)
    margins = loop.margins()
    assert margins.stable
    assert margins.gain_frequency == pytest.approx(20, rel=0.05)
    assert (margins.gain * loop).rightmost_root() == close(1j * margins.gain_frequency)
    assert (loop * TransferFunction(1, delay=margins.delay)).rightmost_root().real == close(0)
    assert not (1.01 * margins.gain * loop).margins().stable


def test_loop_without_delay_takes_other_packages_models(tanks):
    cube = signal.TransferFunction([2], [1, 3, 3, 1])
    for model in (cube, cube.to_ss(), cube.to_zpk()):
        assert TransferFunction(model).margins().gain == close(4)
    assert TransferFunction(8, [1, 3, 3, 1]).rightmost_root() == close(1j * math.sqrt(3))
    linear = tanks.linearize(inputs=["pump.flow"], outputs=["L2"])
    expected = 2 * linear.frequency_response(0.1)[0, 0, 0] * cmath.exp(-0.5j)
    assert (Gains(2) * TransferFunction(linear, delay="5 s")).frequency_response(0.1)[0] == close(expected)


@pytest.mark.parametrize("case", CASES["dispersion"], ids=lambda case: str(case["lambda"]))
def test_dispersion_shortens_the_apparent_delay(case):
    line = {"length": case["L"], "velocity": case["v"], "dispersion": case["lambda"]}
    front = apparent_delay(**line)
    found = front.steepest, front.delay, front.tangent_lag, front.mean_lag
    assert found == close([case[key] for key in ("t_pmax", "delay", "tau_tangent", "tau_mean")])
    assert front.response(case["times"]) == close(case["y"])
    if case["a_minus_b"]:
        assert apparent_delay(**line, approximate=True).steepest == close(case["a_minus_b"])


def test_apparent_delay_at_both_extremes():
    assert apparent_delay(length=10, velocity=0.1, dispersion=0).delay == 100
    front = apparent_delay(length=10, velocity=0.1, dispersion=50)
    times = np.linspace(0, 2, 200_001)
    assert times[np.argmax(np.diff(front.response(times)))] == pytest.approx(front.steepest, abs=2e-5)


def test_plots_show_the_rules_in_the_region():
    region = StabilityRegion(FOPDT(-2, 500, 1600))
    pi, pid = region.plot(proportional=[-0.2, -5]).axes
    assert all(Path(pi.patches[0].get_xy()).contains_point(line.get_xydata()[0]) for line in pi.lines)
    assert (len(pi.lines), [each.get_label() for each in pid.patches]) == (5, ["-0.2", "-5 (none)"])
    ultimate, rule = region.plot_rules(rules=["tavakoli_fleming"]).axes[0].lines[:2]
    assert rule.get_ydata() == close(0.4849 + 0.3047 * rule.get_xdata())
    assert (ultimate.get_ydata() > rule.get_ydata()).all()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FOPDT(0, 1, 1), "gain of a FOPDT cannot be 0"),
        (lambda: FOPDT(1, -1, 1), "time_constant of a FOPDT must be above 0"),
        (lambda: FOPDT(1, 1, "2 kg"), "The delay of a FOPDT"),
        (lambda: tune(FOPDT(1, 1, 0)), "has no delay"),
        (lambda: tune((1, 1, 1)), "takes a FOPDT"),
        (lambda: tune(UNIT, "cohen_con"), "Did you mean 'cohen_coon'"),
        (lambda: tune(UNIT, lambda process: (1, 2)), "must return Gains"),
        (lambda: tune(UltimatePoint(2, 3), "cohen_coon"), "need a FOPDT"),
        (lambda: tune(UltimatePoint(2, 3), "refined_zn", steady_gain=-1), "must have the sign"),
        (lambda: (1, 1) in StabilityRegion(UNIT), "holds Gains"),
        (lambda: Gains(1) in StabilityRegion(UNIT), "with integral action"),
        (lambda: delay_tolerance(UNIT, lambda process: Gains(9, 1)), "even with the true delay"),
        (lambda: TransferFunction(1, [0]), "cannot be zero"),
        (lambda: TransferFunction([1, math.nan]), "finite numbers"),
        (lambda: TransferFunction(1, delay=-1), "at least 0 s"),
        (lambda: UNIT * "two", "no linear model"),
        (lambda: TransferFunction(signal.TransferFunction([1], [1, 0.5], dt=1)), "is sampled"),
        (lambda: Gains(1, 1).frequency_response(0), "pole at 0 rad/s"),
        (lambda: apparent_delay(length=1, velocity=0, dispersion=1), "velocity must be above 0"),
        (lambda: apparent_delay(length=1, velocity=1, dispersion=1, approximate=True), "too great"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(bg.ModelError, match=message):
        call()
