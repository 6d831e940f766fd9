"""The chain of cells: tubes, columns, beds and the exchanger."""

import numpy as np
import pytest
from netlist import PLANTS, REACTORS, alone, graph, species

import bondgraph as bg
from bondgraph.library import (
    CSTR,
    Absorption,
    BubbleColumn,
    Drain,
    FixedBed,
    FlowSource,
    FluidisedBed,
    GasLiquidFilm,
    HeatExchanger,
    HeatSource,
    IdealGas,
    Jacket,
    Liquid,
    LiquidMixture,
    PorousCatalyst,
    Pump,
    Reaction,
    Reservoir,
    Tank,
    ThreePhaseFilm,
    TubularReactor,
    Valve,
)

AREA = 0.3


def reactor_of(case):
    p = (REACTORS | PLANTS)[case]["parameters"]
    kinetics = {"activation_energy": p["Ea"], "enthalpy": p["dH"], "rate_constant": p["k0"]}
    common = {
        "temperature": p["T0"],
        "concentration": dict(zip("ABC", p["C0"])),
        "medium": Liquid(density=p["rho_cp"] / 4180),
        "jacket": Jacket(ua=p["Ua"] * AREA * p["L"], temperature=p["Tw"]),
    }
    tube = common | {"length": p["L"], "area": AREA, "cells": p["N"], "dispersion": p["D"]}
    if p["law"] in ("first", "second"):
        return TubularReactor(
            reactions=[Reaction("A -> C" if p["law"] == "first" else "A + B -> C", **kinetics)], **tube
        )
    if p["law"] == "RCG":
        return FixedBed(
            porosity=p["porosity"],
            packing_heat_capacity=p["rho_cp_bed"] - p["porosity"] * p["rho_cp"],
            catalyst=PorousCatalyst(size=p["Lc"], diffusivity=p["De"]),
            reactions=[Reaction("A -> C", **kinetics)],
            **tube,
        )
    gas = {
        "species": "A",
        "pressure": p["PA"],
        "henry": p["H"],
        "gas_transfer": p["kg_a"],
        "liquid_transfer": p["kl_a"],
    }
    kinetics["fraction"] = p["f"]
    if p["law"] == "RCF":
        film = ThreePhaseFilm(solid_transfer=p["kc_ac"], effectiveness=p["eta"], **gas)
        return FluidisedBed(gas=film, reactions=[Reaction("A + B -> C", **kinetics)], **tube)
    film = GasLiquidFilm(enhancement=p["E"], **gas)
    if p["law"] == "RLG":
        return CSTR(volume=AREA, reactions=[Reaction("A + B -> C", transfer=film, **kinetics)], **common)
    if p["N"] == 1:
        return CSTR(volume=AREA, reactions=[Absorption(film), Reaction("A + B -> C", **kinetics)], **common)
    return BubbleColumn(gas=film, reactions=[Reaction("A + B -> C", **kinetics)], **tube)


def fed(case):
    p = (REACTORS | PLANTS)[case]["parameters"]
    flow = p["v"] * AREA * p["rho_cp"] / 4180
    feed = FlowSource(flow=flow, temperature=p["T_in"], concentration=dict(zip("ABC", p["C_in"])))
    return graph("feed reactor", feed=feed, reactor=reactor_of(case)).compile()


@pytest.mark.parametrize(
    "case",
    [
        "cstr_pseudo",
        "tubular",
        "gas_liquid_cstr",
        "gas_liquid_cstr_dissolved",
        "bubble_column",
        "fluidised_bed",
        "fixed_bed",
    ],
)
def test_reactor_follows_its_table(case):
    p, expected = (REACTORS | PLANTS)[case].values()
    run = fed(case).simulate(p["t"])
    cells = ["reactor"] if case.startswith("gas_liquid") else [f"reactor.cell{k + 1}" for k in range(p["N"])]
    found = np.transpose([run[f"{cells[-1]}.concentration.{name}"] for name in "ABC"])
    np.testing.assert_allclose(found, expected["C_out"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(run[f"{cells[-1]}.temperature"], expected["T_out"], atol=0.01, rtol=0)
    profile = [run[f"{cell}.temperature"][-1] for cell in cells]
    assert (max(profile), np.argmax(profile) + 1) == pytest.approx(
        (expected["T_max_final"], expected["hottest_cell_final"]), abs=0.01
    )


def test_single_cell_linearises_as_tabulated():
    expected = PLANTS["cstr_linear"]["expected"]
    system = fed("cstr_pseudo")
    point = system.steady_state()
    names = [*(f"reactor.outlet_concentration.{name}" for name in "ABC"), "reactor.outlet_temperature"]
    assert [point[name] for name in names] == pytest.approx(expected["steady_state"], rel=1e-6)
    linear = system.linearize(at=point, inputs=["reactor.jacket.temperature"], outputs=names[-1:])
    np.testing.assert_allclose(np.sort(linear.poles().real), expected["eigenvalues_re"], rtol=1e-4)
    assert -(linear.C @ np.linalg.solve(linear.A, linear.B)).item() == pytest.approx(expected["gain_Tw_to_T"], rel=1e-4)


@pytest.mark.parametrize("number", range(4))
def test_outlet_tends_to_danckwerts_as_the_cells_multiply(number):
    p, expected = REACTORS["tube_limits"].values()
    reaction = Reaction("A ->", rate_constant=p["k"])
    tube = TubularReactor(length=p["L"], area=1, cells=p["N"][number], dispersion=p["D"], reactions=[reaction])
    system = graph("feed tube", feed=FlowSource(flow=1000 * p["v"], concentration={"A": 1}), tube=tube).compile()
    for dispersion, key in ((p["D"], "with_dispersion"), (0, "without_dispersion")):
        run = system.simulate([3000], parameters={"tube.dispersion": dispersion})
        assert run["tube.outlet_concentration.A"][0] == pytest.approx(expected[key][number], rel=1e-6)


def test_tube_has_one_set_of_parameters_faults_and_start_values():
    reaction = Reaction("A -> B", rate_constant=0.01)
    tube = TubularReactor(length=1, diameter=0.2, cells=4, concentration={"A": 100}, reactions=[reaction])
    system = graph("feed tube", feed=FlowSource(flow=0), tube=tube).compile()
    assert set(system.parameters) == {"tube.length", "tube.diameter", "tube.r1.rate_constant", "water.density"}
    assert set(system.fault_modes) == {"feed.loss", "tube.r1.deactivation"}
    initial = {"tube.concentration.A": 10, "tube.cell2.concentration.A": 50}
    run = system.simulate([100], initial=initial, faults=[bg.Fault("tube.r1.deactivation", size=0.5)])
    found = [
        run[f"tube.{name}"][0]
        for name in ("cell1.concentration.A", "cell2.concentration.A", "concentration.A", "r1.rate")
    ]
    assert found == pytest.approx(np.exp(-0.5) * np.array([10, 50, 20, 20 * 0.005 * np.pi / 100]), rel=1e-7)


def test_each_species_can_have_its_own_dispersion_and_each_cell_its_own_heat():
    tube = TubularReactor(length=2, area=1, cells=2, dispersion=0.01, species_dispersion={"B": 0.03})
    model = graph("feed tube", feed=FlowSource(flow=0, concentration={"A": 0, "B": 0}), tube=tube)
    model.connect(model.add("heater", HeatSource(power=4.18e5)), tube.cell2.heat)
    run = model.compile().simulate([10], initial={"tube.cell1.concentration.A": 2, "tube.cell1.concentration.B": 2})
    assert [run[f"tube.outlet_concentration.{name}"][0] for name in "AB"] == pytest.approx(1 - np.exp([-0.2, -0.6]))
    assert [run[f"tube.cell{k}.temperature"][0] for k in (1, 2)] == pytest.approx([293.15, 294.15])


def test_tube_runs_between_a_pump_and_a_tank_and_backwards():
    system = graph(
        "supply pump tube tank",
        supply=Reservoir(concentration={"A": 5}),
        pump=Pump(capacity=2, slip=1e-4),
        tube=TubularReactor(length=1, area=0.01, cells=5, resistance=5e3),
        tank=Tank(area=1e4, level=1, concentration={"A": 80}),
    ).compile()
    run = system.simulate([200, 600], inputs={"pump.speed": "step(300 - t)"})
    assert run["tube.flow"] == pytest.approx([(2 - 0.981) / 1.5, -0.981 / 1.5], rel=1e-4)
    assert run["tube.concentration.A"] == pytest.approx([5, 80], rel=1e-4)


@pytest.mark.parametrize("gas", [False, True])
def test_tube_of_a_mixture_reaches_the_equilibrium_of_a_long_batch(gas):
    if gas:
        medium, text, charge, keywords = (
            IdealGas(species=species("XYZN")),
            "X + 2 Y <=> Z",
            {"X": 1, "Y": 2, "N": 2},
            {"resistance": 1e5, "pressure": 4e6},
        )
    else:
        medium, text, charge, keywords = LiquidMixture(species=species("ABCD")), "A + B <=> C + D", {"A": 5, "B": 6}, {}
    reaction = Reaction(text, rate_constant=1e-5 if gas else 1e-4, thermodynamic=True)
    temperature = 500 if gas else 310
    tube = TubularReactor(
        length=1,
        area=0.01,
        cells=5,
        dispersion=1e-3,
        composition=charge,
        temperature=temperature,
        reactions=[reaction],
        **keywords,
    )
    feed = FlowSource(molar_flow={name: 0.02 * n for name, n in charge.items()}, temperature=temperature, medium=medium)
    run = graph("feed tube drain", feed=feed, tube=tube, drain=Drain(pressure=4e6)).compile().simulate([20000])
    data = REACTORS["species"]
    c = {each.name: run[f"tube.outlet_concentration.{each.name}"][0] for each in medium.species}
    hot = run["tube.outlet_temperature"][0]

    def per_mass(amounts, temperature):
        enthalpy = sum(n * (data[k]["hf"] + data[k]["cp"] * (temperature - 298.15)) for k, n in amounts.items())
        return enthalpy / sum(n * data[k]["M"] for k, n in amounts.items())

    assert per_mass(c, hot) == pytest.approx(per_mass(charge, temperature), rel=1e-7)
    assert run["drain.flow"] == pytest.approx(run["feed.delivered"], rel=1e-6)
    assert abs(run["tube.cell5.r1.affinity"][0]) < 1
    assert hot > temperature + 30


@pytest.mark.parametrize(("counter_current", "cells"), [(True, 1), (True, 100), (False, 100)])
def test_exchanger_tends_to_its_effectiveness_formula(counter_current, cells):
    exchanger = HeatExchanger(
        ua=3000, tube_volume=0.01, shell_volume=0.02, cells=cells, counter_current=counter_current
    )
    model = graph(
        "oil hx.tube valve back, water hx.shell",
        hx=exchanger,
        oil=FlowSource(flow=1, temperature=400, medium=Liquid(density=850, heat_capacity=2000)),
        water=FlowSource(flow=1, temperature=300),
        valve=Valve(cd=0.01),
        back=Drain(),
    )
    run = model.compile().simulate([2000])
    units, ratio = 1.5, 2000 / 4180
    if cells == 1:
        effectiveness = units / (1 + units * (1 + ratio))
    elif counter_current:
        effectiveness = (1 - np.exp(-units * (1 - ratio))) / (1 - ratio * np.exp(-units * (1 - ratio)))
    else:
        effectiveness = (1 - np.exp(-units * (1 + ratio))) / (1 + ratio)
    duty = run["hx.heat_flow"][0]
    assert duty == pytest.approx(effectiveness * 2e5, rel=1e-7 if cells == 1 else 1 / cells)
    outlets = [run[f"hx.{side}.outlet_temperature"][0] for side in ("tube", "shell")]
    assert outlets == pytest.approx([400 - duty / 2000, 300 + duty / 4180])


def test_tube_needs_its_inlet():
    with pytest.raises(bg.ModelError, match="'reactor.inlet' is open"):
        alone(TubularReactor(length=1, area=1)).compile()
