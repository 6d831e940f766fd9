"""Reactions behind pores, films and ash, and at an electrode."""

import numpy as np
import pytest
from netlist import REACTORS, alone
from scipy.special import ive

import bondgraph as bg
from bondgraph.library import (
    CSTR,
    GasLiquidFilm,
    HalfCell,
    PorousCatalyst,
    Reaction,
    ShrinkingCore,
    ThreePhaseFilm,
)


def catalytic(shape):
    p = REACTORS["catalytic"]["parameters"]
    catalyst = PorousCatalyst(size=p["Lc"], diffusivity=p["De"], shape=shape)
    reaction = Reaction("A -> C", rate_constant=p["k"], orders={"A": p["order"]}, transfer=catalyst)
    return alone(CSTR(volume=p["V"], concentration={"A": p["CA"]}, reactions=[reaction])).compile()


def test_mixed_catalyst_has_the_tabulated_modulus_and_rate():
    p, expected = REACTORS["catalytic"].values()
    point = catalytic(p["fractions"]).initial_state()
    found = [point[f"reactor.r1.{name}"] for name in ("thiele_modulus", "effectiveness", "rate")]
    assert found == pytest.approx([expected["thiele"], expected["eta_mix"], expected["J"]], rel=1e-7)


@pytest.mark.parametrize(("shape", "dimension"), [("slab", 1), ("cylinder", 2), ("sphere", 3)])
def test_effectiveness_is_the_ratio_of_bessel_functions_at_any_modulus(shape, dimension):
    system = catalytic(shape)
    expected = REACTORS["catalytic"]["expected"]["eta"][shape]
    assert system.initial_state()["reactor.r1.effectiveness"] == pytest.approx(expected, rel=1e-7)
    for size in np.geomspace(1e-12, 1e2, 57):
        point = system.initial_state(parameters={"reactor.r1.transfer.size": size})
        x = dimension * point["reactor.r1.thiele_modulus"]
        exact = dimension * ive(dimension / 2, x) / (x * ive(dimension / 2 - 1, x))
        assert point["reactor.r1.effectiveness"] == pytest.approx(exact, rel=1e-5)
    assert system.initial_state(initial={"reactor.concentration.A": 0})["reactor.r1.effectiveness"] == pytest.approx(1)


@pytest.mark.parametrize("case", ["rcf", "rcf_order2", "rlg"])
def test_films_in_series_with_the_reaction(case):
    p, expected = REACTORS[case].values()
    gas = {
        "species": "A",
        "pressure": p["PA"],
        "henry": p["H"],
        "gas_transfer": p["kg_a"],
        "liquid_transfer": p["kl_a"],
    }
    if case == "rlg":
        film = GasLiquidFilm(enhancement=p["E"], **gas)
    else:
        film = ThreePhaseFilm(solid_transfer=p["kc_ac"], effectiveness=p["eta"], **gas)
    reaction = Reaction(f"{p['nuA']} A + B -> C", rate_constant=p["k"], fraction=p["f"], transfer=film)
    system = alone(CSTR(volume=p["V"], concentration={"B": p["CB"]}, reactions=[reaction])).compile()
    run = system.simulate([0, 1e5])
    assert run["reactor.r1.reacting_concentration"] == pytest.approx(
        [expected["CA_reacting"], p["PA"] / p["H"]], rel=1e-6
    )
    assert run["reactor.r1.rate"] == pytest.approx([expected["J"], 0], rel=1e-6, abs=1e-10)
    assert "reactor.amount.A" not in system.states


def grain(**keywords):
    """One grain in so much fluid that its concentration stays put."""
    p = REACTORS["rls"]["parameters"]
    core = ShrinkingCore(
        species="B", radius=p["R"], molar_density=p["rhoB"], grains=1e-4, film_transfer=p["kg"], **keywords
    )
    reaction = Reaction("A + B -> C", rate_constant=f"{p['ks']} m/s", transfer=core)
    return alone(CSTR(volume=1e4, concentration={"A": p["CA"]}, reactions=[reaction])).compile()


def test_core_shrinks_as_tabulated():
    p, expected = REACTORS["rls"].values()
    run = grain(diffusivity=p["De"]).simulate(p["t"])
    np.testing.assert_allclose(run["reactor.r1.conversion"], expected["conversion"], rtol=1e-6)
    np.testing.assert_allclose(run["reactor.r1.rate"], expected["J"], rtol=1e-6)
    mean = grain(diffusivity=p["De"], averaged=True).initial_state()["reactor.r1.rate"]
    assert mean == pytest.approx(expected["J_mean"], rel=1e-6)


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize(("diffusivity", "key"), [(1e-5, "t_complete"), (None, "t_complete_no_ash")])
def test_core_is_gone_at_an_event_after_which_nothing_reacts(diffusivity, key, averaged):
    run = grain(diffusivity=diffusivity, averaged=averaged).simulate([1000], atol=1e-15)
    assert [event.time for event in run.events] == pytest.approx([REACTORS["rls"]["expected"][key]], rel=1e-6)
    assert (run["reactor.r1.rate"][0], run["reactor.r1.conversion"][0]) == pytest.approx((0, 1))
    assert run["reactor.amount.C"][0] == pytest.approx(4e4 * 4 / 3 * np.pi * 2e-3**3, rel=1e-4)


def cell(**keywords):
    p = REACTORS["half_cell"]["parameters"]
    zinc = HalfCell(
        "Zn -> Zn2+", solids=["Zn"], electrons=p["z"], standard_potential=p["E0"], resistance=p["R_int"], **keywords
    )
    model = alone(CSTR(volume=p["V"], temperature=p["T"], concentration={"Zn2+": p["C0"]}, reactions=[zinc]))
    model.connect(zinc.terminal, model.add("load", bg.R(p["R_load"])))
    return model.compile()


def test_half_cell_discharges_by_nernst():
    p, expected = REACTORS["half_cell"].values()
    run = cell().simulate(p["t"])
    for name, key in (("concentration.Zn2+", "C"), ("r1.emf", "emf"), ("r1.current", "i")):
        np.testing.assert_allclose(run[f"reactor.{name}"], expected[key], rtol=1e-6)


def test_half_cell_keeps_as_heat_what_its_load_does_not_take():
    system = cell(enthalpy=-153e3)
    run = system.simulate(3600)
    released = 153e3 * (run["reactor.amount.Zn2+"][-1] - 1e-3)
    assert run["reactor.enthalpy"][-1] == pytest.approx(
        released - system.energy_audit(run).dissipated["load"], rel=1e-6
    )


@pytest.mark.parametrize("flow", [0.0, 1.0])
def test_steady_state_has_used_up_the_solid_and_no_more(flow):
    core = ShrinkingCore(species="B", radius=1e-3, molar_density=2e4, grains=1e6, film_transfer=1e-3, diffusivity=1e-8)
    reaction = Reaction("A + B -> C", rate_constant=1e-4, transfer=core)
    reactor = CSTR(volume=1, flow=flow, concentration={"A": 1000}, feed_concentration={"A": 1000}, reactions=[reaction])
    point = alone(reactor).compile().steady_state()
    assert point["reactor.r1.conversion"] == pytest.approx(1)
    assert point["reactor.concentration.C"] == pytest.approx(0 if flow else 4 / 3 * np.pi * 20, abs=1e-3)
