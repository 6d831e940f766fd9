"""The dosing line, its start-ups in open loop, and the control of its mass."""

import numpy as np
import pytest
from ph_plants import CASES, PUMP, TOLERANCES, line

import bondgraph as bg
from bondgraph.controllers import PID, MassController, MassTracker, check_time_varying, precompensate
from bondgraph.library import BatchReactor, Lag

K, TAU, DELAY, STEP = 3.8 / 60, PUMP["tau_p"], PUMP["delta"], PUMP["mu"]
HARD, SOFT = CASES["mass_loop"]["hard"], CASES["mass_loop"]["soft"]
SECONDS = np.arange(601.0)


def alone(**keywords):
    model = bg.Model()
    model.add("line", line(**keywords))
    return model.compile()


def controller(pump=None, **keywords):
    pump = pump or line(resolution=STEP)
    return MassController(
        **{"line": pump, "flow": "2 g/min", "gains": HARD, "soft_gains": SOFT, "period": 1, **keywords}
    )


def controlled(*, rounded=True, **keywords):
    model = bg.Model()
    pump = model.add("line", line(resolution=STEP, period=1))
    reading = None if rounded else pump.delivered
    model.connect(model.add("mass", controller(pump, measurement=reading, **keywords)), pump.command)
    return model.compile()


@pytest.fixture(scope="module")
def pump():
    return alone()


@pytest.fixture(scope="module")
def rounded_loop():
    return controlled()


def test_a_held_current_arrives_after_the_true_delay_and_within_its_limits(pump):
    times = np.array([3.4, 3.5, 3.6, 4, 10])
    s = np.maximum(times - DELAY, 0)
    for command, current in (("10 mA", 0.01), (0.5, 0.02), (0.0, 0.004)):
        expected = K * (current - 0.004) * (s + TAU * np.expm1(-s / TAU))
        assert pump.simulate(times, inputs={"line.command": command})["line.delivered"] == pytest.approx(
            expected, abs=1e-11
        )


def test_balance_rounds_to_the_nearest_step_and_a_half_down():
    system = alone(resolution=0.25, period=1)
    readings = [
        system.initial_state(initial={"line.delivered": each})["line.balance"] for each in (0.1, 0.125, 0.13, 0.375)
    ]
    assert readings == [0, 0, 0.25, 0.25]


def test_a_dense_reagent_brings_its_own_volume_and_amount_until_its_tank_is_empty():
    model = bg.Model()
    dosing = model.add("line", line(command=0.01, density=1250, concentration={"u": 500}, supply="10 g"))
    model.connect(dosing, model.add("reactor", BatchReactor(volume=1e-3)))
    with pytest.raises(bg.SolverError, match="in 'line': its tank has run empty") as caught:
        model.compile().simulate(60)
    run = caught.value.result
    assert caught.value.time == pytest.approx(0.01 / (K * 0.006) + DELAY + TAU)
    assert run["reactor.volume"] - 1e-3 == pytest.approx(run["line.delivered"] / 1250, abs=1e-13)
    assert run["reactor.amount.u"] == pytest.approx(run["line.delivered"] * 0.4, abs=1e-11)


@pytest.mark.parametrize("case", CASES["optimal_precompensation"], ids=["flat", "held"])
def test_optimal_start_ups_have_the_reference_cost_and_currents(pump, case):
    form = {"degree": case["degree"]} if case["degree"] else {"period": 1}
    plan = precompensate(line(), case["d_c"] * bg.t, duration=case["T"], overshoot=case["M_d"], **form)
    assert plan.cost == pytest.approx(case["cost"], rel=TOLERANCES["qp_cost_rel"])
    assert plan(case["t"]) == pytest.approx(case["I"], abs=TOLERANCES["qp_current_abs"])
    times = [*np.add(case["t"], DELAY), plan.closing_time, 20]
    # Between the points of its grid the polynomial passes 20 mA by 0.03 mA.
    delivered = pump.simulate(times, inputs={"line.command": plan.command}, parameters={"line.high": 0.0201})[
        "line.delivered"
    ]
    assert delivered == pytest.approx([*case["M_at_t_plus_delta"], 9.5 * case["d_c"], 20 * case["d_c"]], abs=1e-8)


@pytest.mark.parametrize("form", [{"degree": 10}, {"period": 0.5}])
def test_any_flat_plant_is_brought_onto_any_reference(form):
    model = bg.Model()
    lags = [model.add(f"lag{k}", Lag(time_constant=each, initial=0)) for k, each in enumerate((1, 2, 0.5))]
    model.connect(model.add("u", bg.Input(0.0)), *lags)
    system = model.compile()
    plan = precompensate(
        system.linearize(outputs=["lag2"]), "1 + 0.2*sin(t/2)", duration=4, delay=1.5, low=0, high=3, **form
    )
    times = np.linspace(0, 12, 1201)
    run = system.simulate(times, inputs={"u": plan.command})
    errors = run["lag2"] - 1 - 0.2 * np.sin((times + 1.5) / 2)
    assert errors[400:] == pytest.approx(0, abs=1e-7)
    assert plan.cost == pytest.approx(np.trapezoid(errors**2, times), rel=1e-4)
    assert (run["u"].min(), run["u"].max()) == pytest.approx((0, 3), abs=0.02)


@pytest.mark.parametrize("form", [{"degree": 8}, {"period": 1}])
def test_a_start_up_that_is_too_short_or_too_fast_is_reported(form):
    with pytest.raises(bg.SolverError, match="No command within its limits catches up with the reference in 2 s"):
        precompensate(line(), "t/3000", duration=2, overshoot=5e-5, **form)
    with pytest.raises(bg.ModelError, match="command of 0.03558, beyond the range 0.004 to 0.02"):
        precompensate(line(), "t/500", duration=6, **form)


@pytest.mark.parametrize("case", CASES["precompensation"])
def test_closed_form_start_up_has_the_reference_values_and_catches_up(rounded_loop, case):
    start_up = controller(flow=case["d_c"]).start_up
    assert start_up == pytest.approx([case[each] for each in ("T_min", "T_m", "T", "T_BO", "I_T")], rel=1e-6)
    run = rounded_loop.simulate([0, case["T"], case["T_BO"]], parameters={"mass.flow": case["d_c"]})
    assert run["mass"][:2] == pytest.approx([case["I_T"], 0.004 + case["d_c"] / K], rel=1e-6)
    missing = case["d_c"] * case["T_BO"] - run["line.delivered"][-1]
    assert abs(missing) == pytest.approx(case["mass_error_at_T_BO"], abs=1e-10)


@pytest.mark.parametrize("case", CASES["mass_loops"], ids=["exact", "rounded", "rounded and right"])
def test_mass_loop_has_the_reference_errors(rounded_loop, case):
    system = rounded_loop if case["quantised"] else controlled(rounded=False)
    run = system.simulate(SECONDS, parameters={"line.gain": K * case["true_gain_factor"]}, rtol=1e-8)
    errors, current = SECONDS / 30000 - run["line.delivered"], run["mass"]
    assert errors[case["t"]] == pytest.approx(case["mass_error"], abs=TOLERANCES["mass_unquantised_abs"])
    assert np.abs(errors[30:]).max() == pytest.approx(case["max_abs_mass_error_30_600"], abs=1e-8)
    ranges = np.ptp(current[60:101]), np.ptp(current[500:])
    assert ranges == pytest.approx([case["current_range_60_100"], case["current_range_500_600"]], rel=1e-2)
    assert not case["quantised"] or ranges[0] > 3 * ranges[1]


def test_rounding_gives_the_limit_cycle_of_the_closed_form():
    case, model = CASES["limit_cycle"], bg.Model()
    flow, dosing = 1 / 30000, model.add("line", line(delay=None, resolution=STEP))
    pid = model.add("pid", PID(setpoint=flow * bg.t, proportional=case["K_c"], bias=0.004 + flow / K))
    model.connect(dosing.balance, pid, dosing.command)
    run = model.compile().simulate(np.linspace(447, 450, 601))
    errors = flow * 450 - run["line.delivered"][-1], flow - run["line.flow"][-1]
    assert errors == pytest.approx([case["e_M0"], case["de_M0"]], rel=1e-4)
    assert np.ptp(run["pid"]) == pytest.approx(case["current_range"], rel=5e-3)
    assert np.diff([each.time for each in run.events[-3:]]) == pytest.approx(case["period"])


def test_tracker_delivers_the_integral_of_a_flow_that_varies():
    model = bg.Model()
    dosing = model.add("line", line())
    model.connect(model.add("mass", MassTracker(line=dosing, gains=HARD[:2], period=1)), dosing.command)
    faults = [bg.Fault("line.loss", size=0.1)]
    system = model.compile()
    run = system.simulate(200, inputs={"mass.flow": "1e-4 + 3e-4*step(t - 20)"}, faults=faults, rtol=1e-6)
    assert run["line.delivered"][-1] == pytest.approx(0.074, abs=1e-6)
    with pytest.raises(bg.SolverError, match="At t = 5 s in 'mass': its flow is beyond the range of its pump"):
        system.simulate(10, inputs={"mass.flow": "2e-3*step(t - 5)"})


def test_stability_test_judges_the_final_gains_and_then_the_delay():
    assert controller().check_stability().certified
    assert controller(soft_gains=None).check_stability().certified
    assert not controller(soft_gains=(0, 0.1, 2.5)).check_stability().conditions["a0 > 0"]
    assert not controller(soft_gains=(0.6, 0.1, 2.5)).check_stability().conditions["a1/time_constant > a0"]
    report = controller(soft_gains=None, gains=(0.015, 2.0, 5.0)).check_stability()
    assert list(report.conditions.values()) == [True, True, False]
    assert "stable with the delay: fails" in repr(report)


def test_radius_of_the_stability_test_is_the_growth_of_a_run():
    keywords = {"soft_gains": None, "gains": (0.015, 1.9, 5.0)}
    run = controlled(rounded=False, **keywords).simulate(SECONDS[:301], parameters={"mass.flow": 3e-4})
    bends = np.diff(run["line.delivered"], 2)[150:]
    (_, product), *_ = np.linalg.lstsq(np.column_stack((bends[1:-1], -bends[:-2])), bends[2:])
    assert np.sqrt(product) == pytest.approx(controller(**keywords).check_stability().figures["radius"], abs=1e-4)


def test_frozen_time_test_passes_the_mass_loop_and_not_a_system_that_turns():
    a0, a1, a2 = HARD
    report = check_time_varying(
        lambda t: [[0, 1, 0], [0, 0, 1], [-a0, -a1 - (a2 - 1 / TAU) / t, -1 / TAU]], np.arange(100.0, 600)
    )
    assert report.certified
    assert check_time_varying(lambda t: [[-1 - t]], [0, 1]).figures["growth"] == pytest.approx(-0.25)

    def turning(t):
        """Markus and Yamabe (1960): its poles are always -0.25 +- 0.66j, and it grows as exp(t/2)."""
        cos, sin = np.cos(t), np.sin(t)
        return [[1.5 * cos**2 - 1, 1 - 1.5 * sin * cos], [-1 - 1.5 * sin * cos, 1.5 * sin**2 - 1]]

    assert check_time_varying(turning, np.linspace(0, 7, 200)).conditions == {
        "stable when frozen": True,
        "dP/dt < I": False,
    }
    assert not check_time_varying(lambda t: [[t - 1]], [0, 2])


def test_a_flow_beyond_the_pump_is_refused_when_it_is_given_and_in_a_run(rounded_loop):
    with pytest.raises(bg.ModelError, match="0.001167 kg/s, beyond the range of its pump, 0 to 0.001013 kg/s"):
        controller(flow="70 g/min")
    with pytest.raises(bg.SolverError, match="in 'mass': its flow is beyond the range of its pump"):
        rounded_loop.simulate(10, parameters={"mass.flow": "70 g/min"})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: controller(gains=HARD[:2]), r"are \(a0, a1, a2\)"),
        (lambda: controller(line(time_constant=None)), "needs a line with a time_constant"),
        (lambda: controller(flow=bg.Input(1e-4).output), "use a MassTracker"),
        (lambda: precompensate(line(), "1e-4*t", duration=6), "either a degree"),
        (lambda: precompensate(line(), "k*t", duration=6, degree=8), "t alone"),
        (lambda: precompensate(line(), "1e-4*t", duration=6.5, period=1), "whole number of periods"),
        (lambda: precompensate(line(), "1e-4*t", duration=6, degree=3), "between 4 and 20"),
    ],
)
def test_what_cannot_be_dosed_is_refused(make, message):
    with pytest.raises(bg.ModelError, match=message):
        make()
