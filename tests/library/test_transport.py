"""Pumps, valves, pipes, fittings, and the shapes and rims of tanks."""

import numpy as np
import pytest
from netlist import TRANSPORT, alone, graph, species
from scipy.optimize import brentq

import bondgraph as bg
from bondgraph.library import (
    CSTR,
    CentrifugalPump,
    CheckValve,
    CompositionBoundary,
    Drain,
    FlowSource,
    FluidPort,
    Liquid,
    LiquidMixture,
    MotorPump,
    Pipe,
    Pump,
    Reservoir,
    Restriction,
    Tank,
    Tee,
    Valve,
)


def across(part, drop=0.0, **supply):
    return graph("supply part drain", supply=Reservoir(pressure=drop, **supply), part=part, drain=Drain()).compile()


def motor_pump():
    p = TRANSPORT["pump"]["parameters"]
    names = {"voltage": "Um", "resistance": "Ra", "motor_constant": "K", "inertia": "Jm", "friction": "b"}
    return MotorPump(displacement=p["D"], leak_resistance=p["R2"], **{name: p[key] for name, key in names.items()})


@pytest.mark.parametrize("row", TRANSPORT["pump"]["expected"])
def test_motor_pump_settles_as_tabulated_and_heats_the_side_it_flows_to(row):
    system, rtol = across(motor_pump(), -row["dP"], temperature=300), TRANSPORT["pump"]["rtol"]
    point = system.steady_state(inputs={"part.speed": row["u"]})
    found = [point["part.angular_speed"], point["part.flow"], point["part.bearings.f2"]]
    assert found == pytest.approx([row["omega"], row["mdot"], row["friction_heat"]], rel=rtol)
    assert system.linearize(at=point).poles() == pytest.approx([-1 / row["tau"]], rel=rtol)
    downstream = point["drain.heat_source.f"] if row["mdot"] > 0 else -point["supply.heat_source.f"]
    convected = abs(row["mdot"]) * 4180 * ((300 if row["mdot"] > 0 else 293.15) - 298.15)
    assert downstream - convected == pytest.approx(row["friction_heat"], rel=1e-4, abs=2e-4)


def test_motor_pump_balances_its_energy_and_takes_a_displacement_that_varies():
    pump = motor_pump()
    model = graph("supply pump drain", supply=Reservoir(), pump=pump, drain=Drain(pressure=2e4))
    model.connect(1.6e-7 * pump.angular_speed + 1e-9, pump.displacement)
    system = model.compile()
    run = system.simulate(5)
    speed = run["pump.angular_speed"][-1]
    assert run["pump.flow"][-1] == pytest.approx(1000 * ((1.6e-7 * speed + 1e-9) * speed - 2e4 / 5e7))
    audit = system.energy_audit(run)
    assert audit.stored["pump.rotor"] == pytest.approx(0.025 * speed**2, rel=1e-6)
    assert audit.imbalance == pytest.approx(0, abs=1e-6 * audit.supplied["pump.supply"])


def test_centrifugal_pump_follows_its_datasheet_and_the_affinity_laws():
    def head(flow):
        return 30 - 0.1 * flow - 0.02 * flow**2

    system = across(
        CentrifugalPump(curve={f"{q} m3/h": f"{head(q)} m" for q in (0, 10, 20, 30)}), medium=Liquid(density=800)
    )
    for speed, flow in ((1, 15), (1, 25), (0.5, 20), (1.2, 5)):
        point = system.initial_state(inputs={"part.speed": speed, "drain.pressure": 800 * 9.81 * speed**2 * head(flow)})
        assert (point["part.flow"], point["part.head"]) == pytest.approx(
            (800 * speed * flow / 3600, speed**2 * head(flow))
        )
    back = system.initial_state(inputs={"part.speed": 0, "drain.pressure": 800 * 9.81 * 2})["part.flow"]
    assert back == pytest.approx(-800 * 10 / 3600, rel=1e-4)


def test_pipe_has_the_tabulated_coefficient():
    p, rtol, expected = TRANSPORT["pipe"].values()
    point = across(Pipe(diameter=p["D"], length=p["L"], friction_factor=p["lam"]), -1e4).initial_state()
    assert (point["part.cd"], point["part.flow"]) == pytest.approx((expected["Cd"], -100 * expected["Cd"]), rel=rtol)


def test_valve_passes_what_its_rating_says():
    assert across(Valve(kv=10), "1 bar").initial_state()["part.flow"] == pytest.approx(10_000 / 3600)
    gallons = across(Valve(cv=10), "1 psi").initial_state()["part.flow"] * 60 / 3.785411784
    assert gallons == pytest.approx(10, rel=1e-5)
    light = across(Valve(kv="10 m3/h"), "1 bar", medium=Liquid(density=640)).initial_state()["part.flow"]
    assert light == pytest.approx(640 * 12.5 / 3600)


@pytest.mark.parametrize(
    ("keywords", "shares"),
    [
        ({}, [0, 0.25, 0.5, 1]),
        ({"characteristic": "equal_percentage", "rangeability": 16}, [0, 0.125, 0.25, 1]),
        ({"characteristic": {0: 0, "50 %": 0.8, 1: 1}}, [0, 0.4, 0.8, 1]),
    ],
)
def test_valve_opens_by_its_characteristic(keywords, shares):
    system = across(Valve(cd=0.01, **keywords), 1e4)
    assert [system.initial_state(inputs={"part.opening": x})["part.flow"] for x in (0, 0.25, 0.5, 1)] == pytest.approx(
        shares
    )


def test_restriction_takes_its_properties_from_upstream():
    law = {"law": "k*pressure_drop*exp(-b/temperature)", "constants": {"k": 0.1, "b": 2000}}
    for drop, temperature in ((1e4, 350), (-1e4, 293.15)):
        flow = across(Restriction(**law), drop, temperature=350).initial_state()["part.flow"]
        assert flow == pytest.approx(0.1 * drop * np.exp(-2000 / temperature))


def test_check_valve_holds_a_tank_when_its_pump_stops():
    system = graph(
        "supply pump check tank",
        supply=Reservoir(temperature=300),
        pump=Pump(capacity=2, slip=1e-4),
        check=CheckValve(cd=0.05, cracking_pressure=1000),
        tank=Tank(area=0.1),
    ).compile()
    inputs = {"pump.speed": "1 - step(t - 3000) + step(t - 4000)"}
    assert system.simulate([2999, 3999], inputs=inputs)["tank.pressure"] == pytest.approx([19_000] * 2, rel=1e-4)
    leaking = system.simulate([3999, 9000], inputs=inputs, faults=[bg.Fault("check.backflow", size=0.5, start=3000)])
    assert leaking["tank.pressure"] == pytest.approx([0, 19_000], abs=10)


@pytest.mark.parametrize("pump", ["static", "motor", "centrifugal"])
@pytest.mark.parametrize("mixture", [False, True])
def test_pump_feeds_two_valves_in_series_into_a_tee_with_a_recycle(pump, mixture):
    machine = {
        "static": lambda: Pump(capacity=4, slip=2e-5),
        "motor": motor_pump,
        "centrifugal": lambda: CentrifugalPump(curve={0: 20, 5e-3: 10}),
    }[pump]()
    fluid = (
        {"composition": {"A": 1, "D": 4}, "medium": LiquidMixture(species=species("AD"))}
        if mixture
        else {"concentration": {"A": 9}}
    )
    system = graph(
        "supply suction mixer pump first second tee out tank, tee recycle mixer",
        supply=Reservoir(pressure=1e4, temperature=330, **fluid),
        suction=Pipe(diameter=0.05, length=3),
        mixer=Tee(),
        pump=machine,
        first=Valve(cd=0.03),
        second=Valve(kv=30),
        tee=Tee(),
        out=Valve(cd=0.02),
        recycle=Valve(cd=0.01),
        tank=Tank(area=1),
    ).compile()
    assert all(name.startswith(("tank.", "pump.")) for name in system.states)
    run = system.simulate([20, 40, 60], inputs={"out.opening": "1 - step(t - 30) + step(t - 50)"})
    np.testing.assert_allclose(run["pump.flow"], run["out.flow"] + run["recycle.flow"], rtol=1e-8)
    np.testing.assert_allclose(run["suction.flow"], run["out.flow"], atol=1e-8)
    assert (run["recycle.flow"] > 0.1).all()
    assert run["out.flow"][1] == pytest.approx(0, abs=1e-9)
    assert run["tank.temperature"][-1] == pytest.approx(330, abs=0.05)
    assert run["tank.concentration.A"][-1] == pytest.approx(1 / (0.06 / 1050 + 72e-6) if mixture else 9, rel=1e-6)


@pytest.mark.parametrize(
    "chain", ["supply give valve vessel", "supply valve give vessel", "supply valve give line vessel"]
)
def test_composition_boundary_gives_and_drops_species_wherever_it_stands(chain):
    parts = {"line": Valve(cd=1)} if "line" in chain else {}
    system = graph(
        f"{chain} outlet drop tank",
        supply=Reservoir(pressure=2e4, temperature=320, medium=Liquid(species=["A", "B"])),
        give=CompositionBoundary(concentration={"A": 40}),
        valve=Valve(cd=0.01),
        vessel=Tank(area=0.01),
        outlet=Valve(cd=0.01),
        drop=CompositionBoundary(),
        tank=Tank(area=1e3),
        **parts,
    ).compile()
    assert [name for name in system.states if name.startswith("tank")] == ["tank.mass", "tank.enthalpy"]
    run = system.simulate([500, 1000], faults=[bg.Fault("give.concentration_shift.A", size=-10, start=500)])
    assert run["vessel.concentration.A"] == pytest.approx([40, 30])
    assert run["tank.temperature"] == pytest.approx([320, 320])


def test_tee_leaks_with_what_flows_through_it():
    system = graph(
        "feed tee valve drain",
        feed=FlowSource(flow=1, concentration={"A": 3}),
        tee=Tee(),
        valve=Valve(cd=0.01),
        drain=Drain(),
    ).compile()
    point = system.steady_state(faults=[bg.Fault("tee.leak", size=0.01)])
    assert (point["valve.flow"], point["tee.pressure"], point["tee.concentration.A"]) == pytest.approx((0.5, 2500, 3))


def test_component_that_only_joins_others_shares_their_network():
    class Buffered(bg.Component):
        inlet, outlet = FluidPort(), FluidPort()

        def build(self):
            tank = self.add("tank", Tank(area=0.1, level=1, temperature=340, concentration={"A": 6}))
            self.connect(self.inlet, tank, self.add("valve", Valve(cd=0.01)), self.outlet)

    run = (
        graph("feed unit store", feed=FlowSource(flow=0), unit=Buffered(), store=Tank(area=1)).compile().simulate([50])
    )
    assert (run["store.temperature"][0], run["store.concentration.A"][0]) == pytest.approx((340, 6))


@pytest.mark.parametrize("mixture", [False, True])
@pytest.mark.parametrize(
    ("cross_section", "volume"),
    [
        ("pi*(0.5*level)**2", lambda h: np.pi * h**3 / 12),
        ({0: 0.1, "50 cm": 0.6, 9: 0.6}, lambda h: 0.1 * h + h**2 / 2 if h < 0.5 else 0.175 + 0.6 * (h - 0.5)),
        ("2*sqrt(level*(2 - level))", lambda h: np.arccos(1 - h) - (1 - h) * np.sqrt(h * (2 - h))),
    ],
)
def test_shaped_tank_fills_from_empty_and_drains_again(cross_section, volume, mixture):
    tank = Tank(cross_section=cross_section, medium=LiquidMixture(species=species("D")) if mixture else None)
    system = graph(
        "feed tank valve drain",
        feed=FlowSource(flow=1, temperature=320),
        tank=tank,
        valve=Valve(cd=0.02),
        drain=Drain(),
    ).compile()
    run = system.simulate([50, 400, 5000], inputs={"feed.flow": "step(400 - t)", "valve.opening": "step(t - 400)"})
    levels = [brentq(lambda h, filled=filled: volume(h) - filled, 0, 2) for filled in (0.05, 0.4)]
    assert run["tank.level"] == pytest.approx([*levels, 0], rel=1e-5, abs=1e-6)
    assert run["tank.pressure"][:2] == pytest.approx(9810 * np.array(levels), rel=1e-5)
    point = system.initial_state(initial={"tank.level": 0.7})
    assert point["tank.mass"] == pytest.approx(1000 * volume(0.7), rel=1e-5)


@pytest.mark.parametrize(("weir_width", "head"), [(None, 0), (0.05, (1e-3 / (1.84 * 0.05)) ** (2 / 3))])
def test_tank_spills_over_its_rim_with_its_heat_and_species(weir_width, head):
    upper = Tank(area=0.1, height=0.5, weir_width=weir_width)
    feed = FlowSource(flow=1, temperature=330, concentration={"A": 4})
    run = (
        graph("feed upper, upper.overflow lower", feed=feed, upper=upper, lower=Tank(area=1))
        .compile()
        .simulate([40, 500])
    )
    assert run["upper.level"] == pytest.approx([0.4, 0.5 + head], abs=2e-5)
    assert run["upper.mass"] + run["lower.mass"] == pytest.approx([40, 500])
    assert (run["upper.spill"][1], run["lower.temperature"][1], run["lower.concentration.A"][1]) == pytest.approx(
        (1, 330, 4)
    )


def test_reactor_with_an_open_overflow_keeps_its_level_and_its_concentration():
    model = graph(
        "feed reactor", feed=FlowSource(flow=1, concentration={"A": 4}), reactor=CSTR(area=0.1, level=1, height=1)
    )
    run = model.compile().simulate([100])
    assert run["reactor.concentration.A"][0] == pytest.approx(4 * (1 - 1 / np.e), rel=1e-4)
    assert alone(Tank(area=1, level=2, height=1)).compile().steady_state()["reactor.level"] <= 1 + 1e-9


@pytest.mark.parametrize("mixture", [False, True])
@pytest.mark.parametrize(
    ("cross_section", "volume"), [("pi*level*(2 - level)", 4 / 3 * np.pi), ("6*sqrt(level*(2 - level))", 3 * np.pi)]
)
def test_sphere_or_drum_spills_at_its_top_or_stops_there(cross_section, volume, mixture):
    def filled(**keywords):
        medium = LiquidMixture(species=species("D")) if mixture else None
        tank = Tank(cross_section=cross_section, medium=medium, **keywords)
        model = graph("feed tank valve drain", feed=FlowSource(flow=0), tank=tank, valve=Valve(cd=0.1), drain=Drain())
        inputs = {"feed.flow": f"{volume}*step(2000 - t)", "valve.opening": "step(t - 2000)"}
        return model.compile().simulate([1500, 9000], inputs=inputs)

    for run in (filled(height=2), filled(height=2, level=2)):
        assert run["tank.mass"] == pytest.approx([1000 * volume, 0], rel=1e-4, abs=1e-6)
        assert run["tank.spill"] == pytest.approx([volume, 0])
    with pytest.raises(bg.SolverError, match="'tank': it is full: its cross_section closes at 2 m"):
        filled()
    with pytest.raises(bg.SolverError, match="closes at 2 m, below its height"):
        filled(height=3)
