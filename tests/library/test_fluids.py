"""Fluid networks: mass, heat and species, in either direction, through tees, and down to empty vessels."""

import numpy as np
import pytest
from netlist import PLANTS, graph

import bondgraph as bg
from bondgraph.library import Drain, FlowSource, HeatSource, Liquid, Pump, Reservoir, Tank, Valve


def test_open_tank_mixes_by_enthalpy():
    p, expected = PLANTS["open_liquid"].values()
    model = graph(
        "feed tank, draw tank.outlet, heater tank",
        feed=FlowSource(flow=p["m_in"], temperature=p["T_in"]),
        draw=FlowSource(flow=-p["m_out"]),
        heater=HeatSource(power=p["Q"]),
        tank=Tank(area=p["area"], level=p["m0"] / 1000 / p["area"], temperature=p["T0"]),
    )
    run = model.compile().simulate(p["t"])
    for name, key in (("mass", "m"), ("temperature", "T"), ("pressure", "P")):
        np.testing.assert_allclose(run[f"tank.{name}"], expected[key], rtol=1e-7)


def test_network_pays_only_for_what_it_is_given():
    def states(**keywords):
        return graph("feed tank", feed=FlowSource(flow=1, **keywords), tank=Tank(area=1)).compile().states

    assert states() == ["tank.mass"]
    assert states(temperature=300) == ["tank.mass", "tank.enthalpy"]
    assert states(concentration={"salt": 1}) == ["tank.mass", "tank.amount.salt"]


@pytest.mark.parametrize("chain", ["hot valve cold", "cold valve hot"])
def test_stream_carries_what_lies_upstream_whichever_way_it_is_drawn(chain):
    hot, cold = Tank(area=1, level=2, temperature=350, concentration={"A": 10}), Tank(area=1, level=1, temperature=290)
    run = graph(chain, hot=hot, valve=Valve(cd=0.05), cold=cold).compile().simulate([5000])
    values = [
        run[name][0] for name in ("hot.temperature", "hot.concentration.A", "cold.temperature", "cold.concentration.A")
    ]
    assert values == pytest.approx([350, 10, 310, 10 / 3], rel=1e-7)


@pytest.mark.parametrize("rtol", [1e-9, 1e-6, 1e-4])
def test_heated_tank_drains_and_refills_with_a_finite_temperature(rtol):
    tank = Tank(area=0.1, level=0.5, temperature=350, concentration={"A": 100})
    model = graph(
        "feed tank valve drain",
        feed=FlowSource(flow=0, temperature=290),
        tank=tank,
        valve=Valve(cd=0.01),
        drain=Drain(),
    )
    run = model.compile().simulate(3000, inputs={"feed.flow": "0.5*step(t - 1000)"}, rtol=rtol)
    assert abs(run["tank.level"][300]) < 1e-6
    assert 280 < run["tank.temperature"].min() <= run["tank.temperature"].max() < 360
    assert (run["tank.temperature"][-1], run["tank.concentration.A"][-1]) == pytest.approx((290, 0), abs=0.01)


def test_heating_an_empty_tank_stops_and_names_it():
    model = graph(
        "tank valve drain, heater tank",
        heater=HeatSource(power=1000),
        tank=Tank(area=0.1, level=0.5),
        valve=Valve(cd=0.01),
        drain=Drain(),
    )
    with pytest.raises(bg.SolverError, match="'tank'.*empty"):
        model.compile().simulate(1000)


@pytest.mark.parametrize("times", [1000, [1000]])
def test_pump_that_draws_more_than_the_tank_holds_stops_and_names_it(times):
    model = graph("tank pump drain", tank=Tank(area=0.1, level=0.5), pump=Pump(capacity=1), drain=Drain())
    with pytest.raises(bg.SolverError, match="in 'tank': it has run empty") as caught:
        model.compile().simulate(times, inputs={"pump.speed": "1 - 2*step(t - 100)"})
    assert caught.value.time == pytest.approx(50, rel=1e-5)


def test_pump_follows_its_curve_and_lets_the_liquid_back_at_rest():
    model = graph("feed pump tank", feed=Reservoir(), pump=Pump(capacity=2, slip=1e-4), tank=Tank(area=0.1, level=1))
    system = model.compile()
    assert system.steady_state(faults=[bg.Fault("pump.wear", size=0.25)])["tank.pressure"] == pytest.approx(15_000)
    assert system.initial_state(inputs={"pump.speed": 0})["pump.flow"] == pytest.approx(-0.981)


def test_valves_in_series_act_as_one():
    def level(chain, **valves):
        model = graph(f"tank {chain} drain", tank=Tank(area=0.1, level=1, temperature=330), drain=Drain(), **valves)
        return model.compile().simulate([50, 100, 2000])["tank.level"]

    single = level("v", v=Valve(cd=(0.02**-2 + 0.01**-2) ** -0.5))
    np.testing.assert_allclose(level("a b", a=Valve(cd=0.02), b=Valve(cd=0.01)), single, rtol=1e-6, atol=1e-9)


@pytest.fixture
def tee():
    feeds = {f"f{k}": Reservoir(pressure=2e4, temperature=temperature) for k, temperature in enumerate((290, 320, 350))}
    valves = {f"v{k}": Valve(cd=0.01 * (k + 1)) for k in range(3)}
    chains = "f0 v0 line, f1 v1 line, f2 v2 line, line tank"
    return graph(chains, **feeds, **valves, line=Valve(cd=0.05), tank=Tank(area=10)).compile()


def test_tee_mixes_three_streams_without_a_volume(tee):
    assert tee.states == ["tank.mass", "tank.enthalpy"]
    assert tee.simulate([100])["tank.temperature"][0] == pytest.approx((290 + 2 * 320 + 3 * 350) / 6, rel=1e-8)


def test_tee_with_all_its_valves_shut_divides_by_nothing(tee):
    shut = {f"{name}.opening": "step(t - 10)*(1 - step(t - 20))" for name in ("v0", "v1", "v2", "line")}
    run = tee.simulate(30, inputs=shut)
    assert np.isfinite(run.to_pandas().to_numpy()).all()
    assert run["tank.mass"][-1] == pytest.approx(tee.simulate([10])["tank.mass"][0], rel=1e-7)
    assert run["tank.temperature"][-1] == pytest.approx(330, rel=1e-7)


def test_closed_pipe_loop_needs_a_pressure_reference():
    with pytest.raises(bg.ModelError, match="pressure reference"):
        graph("pump valve pump", pump=Pump(capacity=1, slip=1e-5), valve=Valve(cd=0.01)).compile()


def test_recycle_conserves_mass_heat_and_species():
    tanks = {"a": Tank(area=0.2, level=1, temperature=340, concentration={"X": 50}), "b": Tank(area=0.1, level=0.3)}
    run = (
        graph("a pump up b down a", pump=Pump(capacity=1, slip=2e-5), up=Valve(cd=0.02), down=Valve(cd=0.03), **tanks)
        .compile()
        .simulate(3000)
    )
    for name in ("mass", "enthalpy", "amount.X"):
        total = run[f"a.{name}"] + run[f"b.{name}"]
        np.testing.assert_allclose(total, total[0], rtol=1e-8)
    assert run["a.temperature"][-1] == pytest.approx(run["b.temperature"][-1], abs=1e-3)


def test_leak_takes_heat_and_species_with_it():
    model = bg.Model("still")
    model.add("tank", Tank(area=0.1, level=1, temperature=350, concentration={"A": 7}))
    run = model.compile().simulate([100], faults=[bg.Fault("tank.leak", size=0.003)])
    assert run["tank.level"][0] == pytest.approx((1 - 0.003 * 9810**0.5 / 2) ** 2, rel=1e-6)
    assert (run["tank.temperature"][0], run["tank.concentration.A"][0]) == pytest.approx((350, 7))


def test_medium_given_to_one_part_fills_the_network():
    oil = Liquid(density=800, heat_capacity=2000)
    system = graph(
        "feed tank, heater tank",
        feed=FlowSource(flow=0, medium=oil),
        tank=Tank(area=1, level=1),
        heater=HeatSource(power=1600),
    ).compile()
    run = system.simulate([1000], parameters={"liquid.heat_capacity": 1000})
    assert (run["tank.mass"][0], run["tank.temperature"][0]) == pytest.approx((800, 295.15))


def test_unlike_media_and_unknown_species_are_refused():
    with pytest.raises(bg.ModelError, match="'feed' and 'tank' are connected but have different media"):
        graph(
            "feed tank", feed=FlowSource(flow=1, medium=Liquid(density=800)), tank=Tank(area=1, medium=Liquid())
        ).compile()
    with pytest.raises(bg.ModelError, match="'feed' names the species 'sallt'.*Did you mean 'salt'"):
        graph(
            "feed tank",
            feed=FlowSource(flow=1, concentration={"sallt": 1}),
            tank=Tank(area=1, medium=Liquid(species=["salt"])),
        ).compile()
