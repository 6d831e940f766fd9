"""The hybrid driver: edges, crossings, discrete states, samplers and delays, whatever the output grid."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy
from netlist import PLANTS, graph
from scipy.integrate import solve_ivp, trapezoid

import bondgraph as bg
from bondgraph.library import Delay, Gain, Lag, Quantiser, Relay, Sampler, Table, TransportDelay


def integrator(source):
    return graph("S C", S=bg.Sf(source), C=bg.C(1.0)).compile()


def blocks(**parts):
    model = bg.Model("blocks")
    for name, part in parts.items():
        model.add(name, part)
    return model.compile()


LATE = 9e5
PULSES = {
    "steps": (f"1000*(step(t - {LATE}) - step(t - {LATE} - 0.001))", 1.0),
    "comparison": (f"where({LATE} < t < {LATE + 0.001}, 1000, 0)", 1.0),
    "window": (f"1000*step(0.0005 - abs(t - {LATE}))", 1.0),
    "triangle": (f"max(0, 1000 - 1e6*abs(t - {LATE}))", 1.0),
    "parabola": (f"step(1 - (t - {LATE})**2)", 2.0),
    "heaviside": (1000 * (sympy.Heaviside(bg.t - LATE) - sympy.Heaviside(bg.t - LATE - 0.001)), 1.0),
    "piecewise": (sympy.Piecewise((1000, (bg.t > LATE) & (bg.t < LATE + 0.001)), (0, True)), 1.0),
    "series": (pd.Series([0.0, 1000.0, 0.0], [0.0, LATE, LATE + 0.001]), 1.0),
}


@pytest.mark.parametrize("shape", PULSES)
def test_short_pulse_late_in_a_long_run_is_seen_in_full_as_an_input(shape):
    pulse, area = PULSES[shape]
    assert integrator(0.0).simulate([1e6], inputs={"S": pulse})["C.q"][0] == pytest.approx(area, rel=1e-5)


def test_short_pulse_late_in_a_long_run_is_seen_in_full_as_a_fault():
    from bondgraph.library import FlowSource, Tank

    system = graph("feed tank", feed=FlowSource(flow=1.0), tank=Tank(area=1e3)).compile()
    run = system.simulate([1e5], faults=[bg.Fault("feed.loss", size=-1e6, start=9e4, end=9e4 + 1e-3)])
    assert run["tank.mass"][0] == pytest.approx(1e5 + 1e3, rel=1e-8)
    assert [(event.time, event.name) for event in run.events] == [(9e4, "feed.loss"), (9e4 + 1e-3, "feed.loss")]


@pytest.mark.parametrize("law", ["f = step(sin(2*pi*t))", "f = step(0.5 - mod(t, 1))", "f = mod(t, 1)"])
def test_every_edge_of_a_periodic_source_is_found(law):
    assert integrator(law).simulate([128], rtol=1e-11)["C.q"][0] == pytest.approx(64, rel=1e-7)


def test_crossing_that_comes_back_between_two_steps_is_found():
    model = graph(
        "S C, pulse count",
        S=bg.Sf(1.0),
        C=bg.C(1.0),
        count=bg.C(1.0),
        pulse=bg.Sf("f = step(1e-6 - (x - 37.1)**2)", x=0),
    )
    model.connect(model["C.q"], model["pulse.x"])
    assert model.compile().simulate([100])["count.q"][0] == pytest.approx(2e-3, rel=1e-5)


class Ball(bg.Component):
    height = bg.State("m", "height above the floor")
    speed = bg.State("m/s", "upward speed", default=0.0)
    bounces = bg.State("", "bounces so far", default=0.0, discrete=True)
    last = bg.Parameter("", "the bounce at which to stop", default=1e9)

    def build(self):
        self.equation("der(height) = speed")
        self.equation("der(speed) = -9.81")
        self.when("height <= 0 and speed < 0", "speed = -0.8*speed", "bounces = bounces + 1")
        self.when("bounces >= last", stop=True)


def test_event_resets_a_state_and_a_terminal_event_ends_the_run():
    run = blocks(ball=Ball(height=1.0, last=3)).simulate(10)
    first = math.sqrt(2 / 9.81)
    expected = [first, first * (1 + 1.6), first * (1 + 1.6 + 1.28)]
    np.testing.assert_allclose([event.time for event in run.events][:3], expected, rtol=1e-7)
    assert run.time[-1] == pytest.approx(expected[-1], rel=1e-7)
    assert (run["ball.bounces"][-1], run.events[-1].description) == (3, "stops the run")


def test_endless_bouncing_is_reported_as_chatter_and_the_run_is_kept():
    with pytest.raises(bg.SolverError, match="'ball' chatters") as caught:
        blocks(ball=Ball(height=1.0)).simulate(10)
    assert caught.value.time == pytest.approx(9 * math.sqrt(2 / 9.81), rel=1e-4)
    assert caught.value.result["ball.height"].max() == pytest.approx(1.0)


def test_dry_friction_that_sticks_is_reported_as_chatter():
    system = graph(
        "F v m, v friction", F=bg.Se(0.5), v=bg.One(), m=bg.I(1.0, initial=1.0), friction=bg.R("e = sign(f)")
    ).compile()
    with pytest.raises(bg.SolverError, match="At t = 2 s 'friction' chatters"):
        system.simulate(10)


def test_simultaneous_events_fire_together_from_the_values_before():
    class Swap(bg.Component):
        a = bg.State("", "first", default=1.0, discrete=True)
        b = bg.State("", "second", default=2.0, discrete=True)
        x = bg.State("", "a ramp", default=0.0)

        def build(self):
            self.equation("der(x) = 1 + x")
            self.when("x > 0.3", "a = b")
            self.when("3*x > 0.9", "b = a")

    run = blocks(swap=Swap()).simulate([1])
    assert (run["swap.a"][0], run["swap.b"][0]) == (2, 1)
    assert run.events[0].time == run.events[1].time == pytest.approx(math.log(1.3))


def test_relay_rule_applies_at_the_start_and_after_a_jump():
    level = bg.Input(0.0)
    run = blocks(x=level, relay=Relay(input=level, low=1, high=2)).simulate(
        [0, 1, 2, 3], inputs={"x": "1.5*step(t - 1) + step(t - 2)"}
    )
    assert list(run["relay"]) == [1, 1, 0, 0]
    assert [event.time for event in run.events if event.name == "relay"] == [0, 2]


def test_ideal_switch_inside_a_loop():
    """A half-wave rectifier: the diode's resistance depends on the sign of its own voltage."""
    model = graph(
        "U j load, j diode",
        U=bg.Se("e = sin(t)"),
        j=bg.One(),
        load=bg.R(1.0),
        diode=bg.R("f = where(e > 0, e/0.01, e/1e6)"),
    )
    run = model.compile().simulate(20)
    voltage = np.sin(run.time)
    np.testing.assert_allclose(run["j.f"], np.where(voltage > 0, voltage / 1.01, voltage / (1e6 + 1)), atol=1e-7)


def test_step_across_series_capacitors_shares_out_the_charge():
    system = graph(
        "U j C1, j n C2, n R", U=bg.Se(0.0), j=bg.One(), n=bg.Zero(), C1=bg.C(1.0), C2=bg.C(3.0), R=bg.R(2.0)
    ).compile()
    for step in ("4*step(t - 1)", pd.Series([0.0, 4.0], [0.0, 1.0])):
        np.testing.assert_allclose(
            system.simulate([0.5, 1, 3], inputs={"U": step})["C2.e"], [0, 1, math.exp(-0.25)], rtol=1e-7
        )


def test_nonlinear_dependent_stores_share_their_charge_and_discharge_together():
    model = graph(
        "n C1, n C2, n R", n=bg.Zero(), C1=bg.C("q = e + e**3", initial=12.0), C2=bg.C("e = q**3 + q"), R=bg.R(2.0)
    )
    with pytest.warns(bg.ModelWarning, match="C1.*C2"):
        run = model.compile().simulate(np.linspace(0, 5, 2001))
    total = run["C1.q"] + run["C2.q"]
    assert total[0] == pytest.approx(12.0, rel=1e-10)
    np.testing.assert_allclose(run["C1.e"], run["C2.q"] ** 3 + run["C2.q"], rtol=1e-7)
    assert total[-1] == pytest.approx(12 - trapezoid(run["n.e"] / 2, run.time), rel=1e-6)


class Counter(bg.Component):
    period = bg.Parameter("s", "time between steps")
    input = bg.SignalInput(None, "what is summed")
    output = bg.Variable("", "the sum so far", discrete=True)
    seen: list

    def build(self):
        self.every(self.period, step=self.step)

    def step(self, now):
        self.seen.append(now.time)
        now.memory["sum"] = now.memory.get("sum", 0.0) + now["input"]
        return {"output": now.memory["sum"]}


def test_sampled_component_steps_once_per_period_with_fresh_memory_in_each_run():
    seen = []
    system = blocks(counter=Counter(period=0.1, input=1.0, seen=seen))
    for times in ([3.0], np.linspace(0, 3, 31), np.linspace(0, 3, 778)):
        seen.clear()
        run = system.simulate(times)
        np.testing.assert_allclose(seen, 0.1 * np.arange(31), atol=1e-12)
        np.testing.assert_array_equal(run["counter"], np.floor(run.time / 0.1 + 1e-9) + 1)


def test_samplers_that_are_due_together_step_in_the_order_of_the_signals():
    first = Sampler(period=0.1, input=bg.t)
    run = blocks(a=Sampler(period=0.3, input=first), z=first).simulate([0.35, 0.65, 0.95])
    np.testing.assert_allclose(run["a"], [0.3, 0.6, 0.9])


def test_steps_of_one_component_run_in_the_order_stated_and_share_its_memory():
    class Twice(bg.Component):
        output = bg.Variable("", "the time", discrete=True)
        echo = bg.Variable("", "twice the time, by way of the memory", discrete=True)

        def build(self):
            self.every(1.0, step=self.note)
            self.every(1.0, step=lambda now: {"echo": now.memory["time"] + now["output"]})

        def note(self, now):
            now.memory["time"] = now.time
            return {"output": now.time}

    assert list(blocks(c=Twice()).simulate([0.5, 1.5, 2.5])["c.echo"]) == [0, 2, 4]


def test_error_in_a_step_names_the_component_and_keeps_the_run():
    class Broken(Counter):
        def step(self, now):
            return {"output": 1 / (2 - now.time)}

    with pytest.raises(bg.SolverError, match="At t = 2 s the step of 'c' raised ZeroDivisionError") as caught:
        blocks(c=Broken(period=1, input=0, seen=[])).simulate([0.5, 1.5, 2.5])
    assert list(caught.value.result["c"]) == [0.5, 1.0]


def test_fixed_delay_passes_a_jump_exactly():
    system = blocks(late=Delay(time=2.5, input=bg.step(bg.t - 1) * sympy.cos(bg.t), initial=-1))
    run = system.simulate([0, 2.499, 2.5, 3.5 - 1e-9, 3.5, 5, 20])
    np.testing.assert_allclose(run["late"], [-1, -1, 0, 0, math.cos(1), math.cos(2.5), math.cos(17.5)], atol=1e-7)


def test_delay_equation_matches_the_method_of_steps():
    """x' = -x(t - 1) from a history of 1 has x = sum of (-1)^k (t - k + 1)^k / k!."""
    model = graph("S C", S=bg.Sf(0.0), C=bg.C(1.0, initial=1.0))
    model.connect(model["C.e"], model.add("late", Delay(time=1.0)), model.add("minus", Gain(gain=-1)), model["S"])
    times = [0.5, 2.0, 4.7, 10.0]
    exact = [sum((-1) ** k * (time - k + 1) ** k / math.factorial(k) for k in range(int(time) + 2)) for time in times]
    np.testing.assert_allclose(model.compile().simulate(times)["C.e"], exact, atol=1e-7)


def test_transport_delay_follows_the_throughput_through_a_stop():
    case = PLANTS["transport"]
    system = blocks(line=TransportDelay(volume=case["V"], flow=0.1, input=bg.t**2))
    flow = pd.Series(dict(case["flow"]))
    run = system.simulate(case["times"], inputs={"line.flow": flow})
    np.testing.assert_allclose(run["line.delay"], case["delay"], rtol=1e-6)
    np.testing.assert_allclose(run["line"], np.maximum(run.time - case["delay"], 0) ** 2, rtol=1e-6, atol=1e-6)
    sine = case["sine"]
    run = system.simulate(
        sine["times"], inputs={"line.flow": sine["Q0"] * (1 + sine["amp"] * sympy.sin(sine["omega"] * bg.t))}
    )
    np.testing.assert_allclose(run["line.delay"], sine["delay"], rtol=1e-6)


def test_transport_delay_survives_a_flow_that_dies_away_and_returns():
    system = blocks(line=TransportDelay(volume=3.0, flow=1.0, input=bg.t))
    run = system.simulate([9.0, 15.0], inputs={"line.flow": "1 + cos(t)"})
    np.testing.assert_allclose(run.time + np.sin(run.time) - run["line"] - np.sin(run["line"]), 3.0, rtol=1e-6)


def test_transport_delay_refuses_a_negative_flow():
    with pytest.raises(bg.SolverError, match="At t = 2 s in 'line': the flow is negative"):
        blocks(line=TransportDelay(volume=1.0, flow=2 - bg.t, input=1.0)).simulate(5)


def test_history_of_a_delay_does_not_grow_with_the_run(monkeypatch):
    from bondgraph._simulation.history import History

    lengths, load = [], History.load
    monkeypatch.setattr(History, "load", lambda self, point: (lengths.append(len(self.pieces)), load(self, point)))
    lag = Lag(time_constant=0.7, input=sympy.sin(bg.t))
    blocks(lag=lag, late=Delay(time=3.3, input=lag)).simulate([400])
    assert max(lengths[len(lengths) // 2 :]) <= 2 * max(lengths[: len(lengths) // 10])


def test_result_does_not_depend_on_the_output_grid():
    model = graph("heater n C, n R", heater=bg.Sf(0.0), n=bg.Zero(), C=bg.C(5.0), R=bg.R(2.0))
    chain = [Delay(time=0.73), Quantiser(resolution=0.05), Sampler(period=0.4), Relay(low=0.8, high=1.1)]
    model.connect(model["n.e"], *(model.add(f"b{k}", each) for k, each in enumerate(chain)), model["heater"])
    system = model.compile()
    coarse = system.simulate([0, 17.3, 60])
    assert sum(event.name == "b3" for event in coarse.events) > 5
    for grid in (np.linspace(0, 60, 5001), np.random.default_rng(0).uniform(0, 60, 40)):
        fine = system.simulate(np.union1d(grid, coarse.time))
        np.testing.assert_allclose(fine["n.e"][np.isin(fine.time, coarse.time)], coarse["n.e"], rtol=1e-7)
        np.testing.assert_allclose(
            [each.time for each in fine.events], [each.time for each in coarse.events], atol=1e-5
        )


def test_narrow_spike_in_a_table_of_time_is_integrated():
    model = graph("S C", S=bg.Sf(0.0), C=bg.C(1.0))
    model.connect(model.add("plan", Table(input=bg.t, x=[0, 500, 500.001, 500.002], y=[0, 0, 1000, 0])), model["S"])
    assert model.compile().simulate([1000])["C.q"][0] == pytest.approx(1.0, rel=1e-6)


GRIDS = pytest.mark.parametrize("points", [2, 1001])


@GRIDS
@pytest.mark.parametrize("opens_at", [2.5, 2.9999])
def test_check_valve_written_with_max_equals_the_one_written_with_where(points, opens_at):
    def passed(law):
        model = graph("U j C, j R", U=bg.Se("e = 2 + sin(t)"), j=bg.One(), C=bg.C(1e3), R=bg.R(law, p=opens_at))
        return model.compile().simulate(np.linspace(0, 200, points))["C.q"][-1]

    assert passed("f = max(0, e - p)") == pytest.approx(passed("f = where(e > p, e - p, 0)"), rel=1e-4)
    assert passed("f = max(0, e - p)") > 0


@GRIDS
def test_narrow_bump_in_a_table_of_a_state_is_integrated(points):
    model = graph("S C, ramp x", S=bg.Sf(0.0), C=bg.C(1.0), ramp=bg.Sf(1.0), x=bg.C(1.0))
    model.connect(model["x.q"], model.add("bump", Table(x=[0, 50, 50.01, 50.02], y=[0, 0, 100, 0])), model["S"])
    assert model.compile().simulate(np.linspace(0, 100, points))["C.q"][-1] == pytest.approx(1.0, rel=1e-5)


@GRIDS
@pytest.mark.parametrize(
    ("law", "area"),
    [
        ("f = exp(-((t - 50.3)/0.001)**2)", 0.001 * math.sqrt(math.pi)),
        ("f = (tanh(1000*(t - 50)) - tanh(1000*(t - 50.1)))/2", 0.1),
        ("f = sin(pi*t/10)**200", 100 * math.comb(200, 100) / 2**200),
        ("f = 1/cosh(t - 50.3)**4", 4 / 3),
    ],
)
def test_smooth_pulse_is_integrated(points, law, area):
    assert integrator(law).simulate(np.linspace(0, 100, points))["C.q"][-1] == pytest.approx(area, rel=1e-5)


def test_max_step_resolves_a_pulse_that_no_edge_gives_away():
    run = integrator("f = 1/(1 + ((t - 50.3)/0.001)**8)").simulate([100], max_step="1 ms")
    assert run["C.q"][0] == pytest.approx(0.002 * (math.pi / 8) / math.sin(math.pi / 8), rel=1e-5)


@GRIDS
def test_rectifier_with_an_exponential_diode_matches_an_independent_integration(points):
    def rate(t, v):
        return (1e-9 * np.expm1((10 * np.sin(100 * np.pi * t) - v) / 0.05) - v / 1e3) / 1e-3

    diode = bg.R("f = 1e-9*(exp(e/0.05) - 1)")
    model = graph(
        "U j n C, j D, n R",
        U=bg.Se("e = 10*sin(100*pi*t)"),
        j=bg.One(),
        n=bg.Zero(),
        C=bg.C(1e-3),
        R=bg.R(1e3),
        D=diode,
    )
    with np.errstate(all="ignore"):
        expected = solve_ivp(rate, (0, 0.1), [0.0], method="LSODA", rtol=1e-10, atol=1e-12, max_step=1e-4).y[0, -1]
    assert model.compile().simulate(np.linspace(0, 0.1, points))["C.e"][-1] == pytest.approx(expected, rel=1e-6)


def test_delay_of_a_tiny_signal_keeps_its_relative_accuracy():
    run = blocks(late=Delay(time=3.0, input=1e-14 * sympy.sin(bg.t))).simulate([5, 20])
    np.testing.assert_allclose(run["late"], 1e-14 * np.sin(run.time - 3), rtol=1e-6)


@pytest.mark.parametrize("condition", ["t == 1", "x == 1", "x - 1"])
def test_condition_that_no_crossing_can_settle_is_refused(condition):
    class Ramp(bg.Component):
        x = bg.State("", "a ramp", default=0.0)

        def build(self):
            self.equation("der(x) = 1")
            self.when(condition, "x = 0")

    with pytest.raises(bg.ModelError, match="condition of 'ramp' must compare"):
        blocks(ramp=Ramp()).simulate(3)


def test_sampler_far_too_fast_for_the_run_is_refused_at_once():
    with pytest.raises(bg.ModelError, match="'s' would take 1e.11 samples"):
        blocks(s=Sampler(period=1e-9, input=bg.t)).simulate(100)


def test_corner_is_found_although_another_component_takes_the_other_side_of_it():
    model = graph("ramp x, S C", ramp=bg.Sf(1.0), x=bg.C(1.0), S=bg.Sf("f = max(g, 0)", g=0.0), C=bg.C(1.0))
    gap = 1e-4 - (model["x.q"] - 50.3) ** 2
    model.connect(gap, model["S.g"])
    model.add("negative", bg.Sensor(model.formula("min(g, 0)", g=gap)))
    assert model.compile().simulate([100])["C.q"][0] == pytest.approx(4e-6 / 3, rel=1e-4)


def test_assignment_of_a_bare_name_takes_that_name_whatever_else_is_bound():
    class Swap(bg.Component):
        first, second = (bg.State("", "a value", default=each, discrete=True) for each in (1.0, 2.0))

        def build(self):
            self.every(1, "a = b", "b = first", a=self.first, b=self.second)

    model = bg.Model()
    model.add("swap", Swap())
    assert model.compile().simulate([0, 1]).to_pandas(["swap.first", "swap.second"]).values.tolist() == [[2, 1], [1, 2]]
