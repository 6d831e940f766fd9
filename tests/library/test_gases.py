"""Gases: rigid vessels, the piston, the choked valve, and equations of state."""

import numpy as np
import pytest
from netlist import REACTORS, TRANSPORT, alone, graph, species
from scipy.integrate import cumulative_simpson
from scipy.optimize import brentq

import bondgraph as bg
from bondgraph.library import (
    Ambient,
    Drain,
    FlowSource,
    GasValve,
    GasVessel,
    HeatSource,
    IdealGas,
    Piston,
    RealGas,
    Reservoir,
    Species,
    Tee,
    VanDerWaalsGas,
    Wall,
)

R = 8.314462618
CO2, N2 = Species("CO2", molar_mass=0.044, heat_capacity=37.0), Species("N2", molar_mass=0.028, heat_capacity=29.1)
MASS = 2e5 * 1e-3 / (287 * 300)


def piston(**keywords):
    return Piston(medium=IdealGas(), volume=1e-3, pressure=2e5, temperature=300, area=0.01, **keywords)


@pytest.mark.parametrize("form", ["energy", "entropy"])
def test_piston_rings_down_and_produces_entropy(form):
    p, expected = REACTORS["gas_piston"].values()
    model = graph(
        "gas.heat wall room",
        gas=piston(piston_mass=p["mass"], friction=p["b"], outside_pressure=p["Pa"], form=form),
        wall=Wall(ua=p["Gw"]),
        room=Ambient(temperature=p["Ta"]),
    )
    times = np.union1d(np.linspace(0, 4, 8001), np.arange(4, 80.01, 0.02)).round(9)
    run = model.compile().simulate(times := np.unique(times))
    rows = np.searchsorted(times, p["t"])
    volume, temperature = run["gas.volume"], run["gas.temperature"]
    np.testing.assert_allclose(volume[rows], expected["V"], rtol=1e-4)
    np.testing.assert_allclose(temperature[rows], expected["T"], atol=0.01, rtol=0)
    np.testing.assert_allclose(run["gas.pressure"][rows], expected["P"], rtol=1e-4)
    gained = MASS * (p["cv"] * np.log(temperature / 300) + p["Rs"] * np.log(volume / 1e-3))
    if form == "entropy":
        np.testing.assert_allclose(run["gas.entropy"] - run["gas.entropy"][0], gained, atol=1e-7)
    passed = cumulative_simpson(run["wall.heat_flow"] + p["b"] * run["gas.velocity"] ** 2, x=times, initial=0)
    np.testing.assert_allclose((gained + passed / p["Ta"])[rows], expected["S_produced"], rtol=1e-4)


@pytest.mark.parametrize("form", ["energy", "entropy"])
@pytest.mark.parametrize("mechanical", ["volume", "pressure"])
@pytest.mark.parametrize("thermal", ["entropy", "temperature"])
def test_gas_field_works_in_all_four_causalities(form, mechanical, thermal):
    model = alone(gas := piston(form=form, outside_pressure=2e5 * (1 + bg.t)), "gas")
    if mechanical == "volume":
        model.connect(gas.rod, model.add("crank", bg.Sf(0.1)))
    if thermal == "temperature":
        model.connect(gas.heat, model.add("bath", Ambient(temperature=300)))
    system = model.compile()
    run = system.simulate([1.0])
    exponent = 1.4 if thermal == "entropy" else 1.0
    volume, pressure = (2e-3, 2e5 * 0.5**exponent) if mechanical == "volume" else (1e-3 * 0.5 ** (1 / exponent), 4e5)
    found = [run[f"gas.{name}"][0] for name in ("volume", "pressure", "temperature")]
    assert found == pytest.approx([volume, pressure, pressure * volume / (MASS * 287)], rel=1e-6)
    assert len(system.states) == 3 - (mechanical == "pressure") - (thermal == "temperature")


@pytest.mark.parametrize("form", ["energy", "entropy"])
def test_rigid_vessel_warms_as_it_is_filled(form):
    p, expected = REACTORS["open_gas"].values()
    vessel = GasVessel(volume=p["V"], pressure=p["P0"], temperature=p["T0"], medium=IdealGas(), form=form)
    run = (
        graph("feed vessel", feed=FlowSource(flow=p["m_in"], temperature=p["T_in"]), vessel=vessel)
        .compile()
        .simulate(p["t"])
    )
    np.testing.assert_allclose(run["vessel.temperature"], expected["T"], atol=0.01, rtol=0)
    np.testing.assert_allclose(run["vessel.pressure"], expected["P"], rtol=1e-4)


@pytest.mark.parametrize("chain", ["vessel valve air", "air.inlet valve.inlet, valve.outlet vessel.inlet"])
def test_vessel_blows_down_through_a_choked_valve_drawn_either_way(chain):
    p, rtol, expected = TRANSPORT["gas_valve"].values()
    air = Species.perfect_gas("air", gas_constant=p["Rs"], heat_capacity_ratio=p["gamma"])
    system = graph(
        chain,
        vessel=GasVessel(volume=p["V"], pressure=p["P0"], temperature=p["T0"], medium=IdealGas(species=[air])),
        valve=GasValve(area=p["area"]),
        air=Drain(pressure=p["P_out"]),
    ).compile()
    run = system.simulate(expected["t"])
    np.testing.assert_allclose(run["vessel.pressure"], expected["P"], rtol=rtol)
    np.testing.assert_allclose(run["vessel.temperature"], expected["T"], rtol=rtol)
    unchoked = system.simulate([expected["t_unchoke"]])["vessel.pressure"][0]
    assert p["P_out"] / unchoked == pytest.approx(expected["critical_ratio"], rel=rtol)
    for ratio, key in ((0, "mdot_initial"), (expected["critical_ratio"], "mdot_initial"), (0.8, "mdot_ratio_0p8")):
        flow = system.initial_state(inputs={"air.pressure": ratio * p["P0"]})["valve.flow"]
        assert abs(flow) == pytest.approx(expected[key], rel=rtol)
    assert system.steady_state()["vessel.pressure"] == pytest.approx(p["P_out"])


@pytest.mark.parametrize("supply", [1.2e5, 1e6, 2e7])
def test_gas_valves_in_series_and_into_a_tee_need_no_volume(supply):
    system = graph(
        "x vx tee last drain, n vn tee",
        x=Reservoir(pressure=supply, temperature=400, composition={"Y": 1}, medium=IdealGas(species=species("YN"))),
        n=Reservoir(pressure=supply, temperature=300, composition={"N": 1}),
        vx=GasValve(area=1e-5),
        vn=GasValve(area=2e-5),
        tee=Tee(),
        last=GasValve(area=8e-5),
        drain=Drain(),
    ).compile()
    point = system.initial_state()

    def flux(upstream, downstream, temperature, molar_mass):
        k = 29 / (29 - R)
        r = max(downstream / upstream, (2 / (k + 1)) ** (k / (k - 1)))
        return upstream * np.sqrt(2 * k / (k - 1) * molar_mass / (R * temperature) * (r ** (2 / k) - r ** (1 + 1 / k)))

    def surplus(pressure):
        y, n = 1e-5 * flux(supply, pressure, 400, 0.002) / 0.002, 2e-5 * flux(supply, pressure, 300, 0.028) / 0.028
        mass = 0.002 * y + 0.028 * n
        return mass - 8e-5 * flux(pressure, 101325, (400 * y + 300 * n) / (y + n), mass / (y + n))

    assert point["tee.pressure"] == pytest.approx(brentq(surplus, 101326, supply - 1), rel=1e-6)
    run = system.simulate(3, inputs={"last.opening": "1 - step(t - 1) + step(t - 2)"})
    assert run["tee.pressure"][[500, -1]] == pytest.approx([supply, point["tee.pressure"]], rel=1e-6)


def van_der_waals():
    p = REACTORS["real_gas"]["parameters"]
    names = ["CO2", "N2"]
    return VanDerWaalsGas(species=[CO2, N2], attraction=dict(zip(names, p["a"])), covolume=dict(zip(names, p["b"])))


def by_hand():
    p = REACTORS["real_gas"]["parameters"]
    constants = {"root": dict(zip(["CO2", "N2"], np.sqrt(p["a"]))), "b": dict(zip(["CO2", "N2"], p["b"]))}
    return RealGas(species=[CO2, N2], equation_of_state="R*T/(v - b) - (root/v)**2", constants=constants)


@pytest.mark.parametrize(
    ("medium", "key"), [(lambda: IdealGas(species=[CO2, N2]), "P_ideal"), (van_der_waals, "P_vdw"), (by_hand, "P_vdw")]
)
def test_equation_of_state_gives_the_pressure_and_the_amounts(medium, key):
    p, expected = REACTORS["real_gas"].values()
    amounts = dict(zip(["CO2", "N2"], p["n"]))
    common = {"volume": p["V"], "temperature": p["T"]}
    point = alone(GasVessel(amount=amounts, medium=medium(), **common)).compile().initial_state()
    assert (point["reactor.pressure"], point["reactor.temperature"]) == pytest.approx((expected[key], p["T"]), rel=1e-7)
    point = (
        alone(GasVessel(pressure=expected[key], composition=amounts, medium=medium(), **common))
        .compile()
        .initial_state()
    )
    assert [point[f"reactor.amount.{name}"] for name in amounts] == pytest.approx(p["n"], rel=1e-7)


def test_van_der_waals_gas_cools_in_a_free_expansion():
    medium = VanDerWaalsGas(species=[CO2], attraction={"CO2": 0.364}, covolume={"CO2": 4.27e-5})
    system = graph(
        "full valve empty, full.heat wall empty.heat",
        full=GasVessel(volume=0.01, amount={"CO2": 20}, temperature=350, medium=medium),
        empty=GasVessel(volume=0.03, pressure=0),
        valve=GasValve(area=1e-6),
        wall=Wall(ua=50),
    ).compile()
    cooled = 350 - 0.364 * 20 * (1 / 0.01 - 1 / 0.04) / (37 - R)
    assert system.simulate([5000])["empty.temperature"][0] == pytest.approx(cooled, abs=1e-4)


def test_own_equation_of_state_has_the_energy_that_follows_from_it():
    a, b, v = 6.46, 2.97e-5, 5e-4
    law = "R*T/(v - b) - a/(sqrt(T)*v*(v + b))"
    medium = RealGas(species=[CO2], equation_of_state=law, constants={"a": a, "b": b})
    vessel = GasVessel(volume=20 * v, amount={"CO2": 20}, temperature=320, medium=medium)
    run = graph("heater vessel", heater=HeatSource(power=100), vessel=vessel).compile().simulate([0, 600])
    temperature = run["vessel.temperature"]
    energy = 20 * ((37 - R) * temperature - 1.5 * a / (b * np.sqrt(temperature)) * np.log(1 + b / v))
    assert (temperature[0], energy[1] - energy[0]) == pytest.approx((320, 6e4), rel=1e-7)


def test_real_gas_cools_on_throttling_from_a_supply():
    a, b = 0.364, 4.27e-5
    medium = VanDerWaalsGas(species=[CO2], attraction={"CO2": a}, covolume={"CO2": b})
    point = (
        graph(
            "supply valve vessel vent drain",
            supply=Reservoir(pressure=5e6, temperature=330, medium=medium),
            valve=GasValve(area=1e-6),
            vessel=GasVessel(volume=0.01),
            vent=GasValve(area=1e-4),
            drain=Drain(),
        )
        .compile()
        .steady_state()
    )

    def enthalpy(pressure, temperature):
        v = brentq(lambda v: R * temperature / (v - b) - a / v**2 - pressure, 2e-4, 1)
        return (37 - R) * temperature - a / v + pressure * v

    assert enthalpy(point["vessel.pressure"], point["vessel.temperature"]) == pytest.approx(
        enthalpy(5e6, 330), rel=1e-8
    )
    assert point["vessel.temperature"] < 310


def test_gas_that_would_condense_stops_the_run():
    medium = VanDerWaalsGas(species=[CO2], attraction={"CO2": 0.364}, covolume={"CO2": 4.27e-5})
    vessel = GasVessel(volume=0.01, amount={"CO2": 60}, temperature=320, medium=medium)
    with pytest.raises(bg.SolverError, match="in 'vessel': its gas condenses"):
        graph("cooler vessel", cooler=HeatSource(power=-100), vessel=vessel).compile().simulate(2000)
