"""The thermodynamic tube: steady profiles, entropy, films, zones and its linear forms."""

import contextlib

import numpy as np
import pytest
from tubes import CASES, PROBED, TOLERANCE, data, form, fraction, rig, steady

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import (
    Film,
    FlowSource,
    Jacket,
    LiquidMixture,
    Reaction,
    Species,
    Tank,
    TubularReactor,
)
from bondgraph.models import tubular_reactor

FEED = {"temperature": 330, "composition": {"A": 1}}


def fed(tube, **feed):
    plant = bg.Model("plant")
    plant.connect(plant.add("feed", FlowSource(**feed)), plant.add("tube", tube))
    return plant


@pytest.mark.parametrize("name", CASES["steady"])
def test_steady_profile_matches_its_reference(name):
    case = CASES["steady"][name]
    point, expected = steady(case, case["inputs"]["Tj"]), case["expected"]
    T = point.profile("tube.temperature").to_numpy()
    assert [*T[PROBED], T.max()] == pytest.approx([*expected["T"], expected["T_max"]], abs=TOLERANCE["steady_T_K"])
    assert fraction(point, "A", case)[PROBED] == pytest.approx(expected["theta_A"], rel=TOLERANCE["steady_theta_rel"])
    assert point["tube.jacket.heat_flow"] == pytest.approx(expected["jacket_heat"], rel=1e-6)
    assert len(point.poles()) == 200
    assert point.poles()[-1] == pytest.approx(expected["slowest_eigenvalue"], rel=TOLERANCE["eigenvalue_rel"])


def test_cold_and_hot_starts_reach_one_profile():
    hot = rig(None, False, False)[1].steady_state(initial={"tube.temperature": 450})
    assert hot["tube.cell21.temperature"] == pytest.approx(CASES["steady"]["H_370"]["expected"]["T"][1], abs=1e-3)


@pytest.mark.parametrize(
    ("group", "name"), [(g, name) for g in ("steady_continuum", "steady_nodal") for name in CASES[g]]
)
def test_grid_agrees_with_the_continuum_and_with_a_nodal_scheme(group, name):
    case = CASES[group][name]
    point, expected = steady(case, 370.0), case["expected"]
    profile = point.profile("tube.temperature")

    def at_places(values):
        ends = np.concatenate(([1.5 * values[0] - 0.5 * values[1]], values, [1.5 * values[-1] - 0.5 * values[-2]]))
        return np.interp(expected["x"], [0, *profile.index, 1], ends)

    assert at_places(profile.to_numpy()) == pytest.approx(expected["T"], abs=TOLERANCE["continuum_T_K"])
    assert at_places(fraction(point, "A", case)) == pytest.approx(
        expected["theta_A"], abs=TOLERANCE["continuum_theta_abs"]
    )
    assert profile.max() == pytest.approx(expected.get("T_max", profile.max()), abs=TOLERANCE["continuum_T_K"])


@pytest.mark.parametrize("name", CASES["steady_continuum"])
def test_entropy_production_matches_term_by_term_and_is_flagged_if_negative(name):
    case = CASES["steady_continuum"][name]
    tube, expected, lawful = rig(*form(case).values())[0], case["expected"], data(case)["reversible"]
    with contextlib.nullcontext() if lawful else pytest.warns(bg.ModelWarning, match="second law.*'reaction'"):
        audit = tube.entropy_audit(steady(case, 370.0))
    terms = {term: audit.production[term] for term in expected["entropy_production"]}
    assert terms == pytest.approx(expected["entropy_production"], rel=TOLERANCE["entropy_terms_rel"])
    assert audit.total == pytest.approx(expected["entropy_total"], rel=1e-4)
    assert audit.negative == ([] if lawful else ["reaction"])
    assert ("negative" in str(audit)) != lawful


@pytest.mark.parametrize(
    "options", [{}, {"dispersion": 2e-3}, {"dispersion": 2e-3, "conductivity": 3e4, "scheme": "central"}]
)
def test_entropy_budget_closes_on_any_grid(options):
    reactions, jacket = [tubular_reactor.reaction(True)], Jacket(ua=1e5, temperature=370, zones=[2, 4])
    tube = TubularReactor(
        length=1,
        area=1,
        cells=6,
        medium=tubular_reactor.mixture(),
        reactions=reactions,
        jacket=jacket,
        **FEED,
        **options,
    )
    system = fed(tube, flow=0.5, **FEED).compile()
    point = system.steady_state(inputs={"tube.jacket.zone2.temperature": 350})

    def entropy(T, a):
        shares = np.array([a, 1 - a])
        return shares @ (
            np.array([150480, 120000]) * np.log(T / 300) + [210400, 180200] - 16628 * np.log(shares + 1e-300)
        )

    leaving = entropy(
        point["tube.outlet_temperature"], point["tube.outlet_concentration.A"] * tubular_reactor.MOLAR_MASS / 100
    )
    heating = point["tube.jacket.zone1.heat_flow"] / 370 + point["tube.jacket.zone2.heat_flow"] / 350
    assert point["tube.entropy_production.total"] == pytest.approx(
        0.5 * (leaving - entropy(330, 1)) - heating, rel=1e-8
    )
    assert point.profile("tube.jacket_temperature").tolist() == [370] * 2 + [350] * 4
    assert tube.entropy_audit(system.simulate(10, initial=point, inputs=point.inputs)).total == pytest.approx(
        point["tube.entropy_production.total"]
    )
    assert not tube.entropy_audit(system.simulate(100, inputs={"feed.flow": 0}, initial=point)).production["inlet"]


def test_fixed_inlet_produces_entropy_by_conduction_and_not_by_mixing():
    medium = tubular_reactor.mixture()
    options = {"cells": 1, "conductivity": 2e4, "dispersion": 1e-3, "inlet_condition": "fixed", "medium": medium}
    tube = TubularReactor(length=1, area=1, temperature=360, composition={"A": 1, "B": 3}, **options)
    point = fed(tube, flow=0.5, temperature=330, composition={"A": 1, "B": 1}).compile().initial_state()
    expected = [0, 2e4 * 30**2 / (330 * 360), 16628 * 0.1 * 0.25 * np.log(3)]
    production = tube.entropy_audit(point).production
    assert [production[each] for each in ("inlet", "conduction", "dispersion")] == pytest.approx(expected)


def test_one_density_gives_what_equal_densities_do():
    def outlet(own, common):
        species = [Species(k, molar_mass=0.05, density=own, heat_capacity=cp) for k, cp in (("A", 100), ("B", 140))]
        reactions = [Reaction("A -> B", rate_constant=0.02, enthalpy=-2e3)]
        medium = LiquidMixture(species=species, density=common)
        tube = TubularReactor(length=1, area=0.01, cells=4, dispersion=1e-3, medium=medium, reactions=reactions, **FEED)
        run = fed(tube, flow=0.1, **FEED).compile().simulate([60])
        return run["tube.outlet_temperature"][0], run["tube.outlet_concentration.B"][0]

    assert outlet(None, 800) == pytest.approx(outlet(800, None), rel=1e-6)
    with pytest.raises(bg.ModelError, match="Give one or the other"):
        outlet(800, 800)


def test_tube_runs_between_a_pump_and_a_tank():
    run = tubular_reactor.monitored(cells=100).compile().simulate([3000])
    assert run["tank.temperature"] == pytest.approx([CASES["steady"]["H_370"]["expected"]["T"][-1]], abs=1e-3)
    assert run["tank.level"] == pytest.approx([25**2 / 981], rel=1e-4)


def test_three_thermocouples_give_arrs_that_find_a_deactivated_catalyst():
    system, noise = tubular_reactor.monitored().compile(), dict.fromkeys(("T1", "T2", "T3"), 0.02)
    design = supervision.analyze(system, faults=["tube.r1.deactivation", "valve.blockage"], arrs="junction")
    assert [each.origin for each in design.arrs.values()].count("tube.cell3.heat_balance") == 1
    assert (len(design.arrs), design.detectable) == (4, {"tube.r1.deactivation", "valve.blockage"})

    def log(seed, *faults):
        return system.simulate(np.arange(0, 600, 2), faults=faults).log(noise | {"L": 0.001}, seed=seed)

    monitor = design.monitor(healthy=log(1))
    assert monitor.run(log(2)).detected_at is None
    report = monitor.run(log(3, bg.Fault("tube.r1.deactivation", size=0.2, start=300)))
    assert 300 < report.detected_at < 400
    assert report.candidates[0] == "tube.r1.deactivation"


@pytest.mark.parametrize("name", CASES["boundary"])
def test_isothermal_tube_has_the_exact_poles_and_frequency_response(name):
    p, share = CASES["boundary"][name], TOLERANCE["boundary_grid_rel"]
    reactions = [Reaction("A ->", rate_constant=p["k"])]
    tube = TubularReactor(length=p["L"], area=1, cells=100, dispersion=p["D"], scheme="central", reactions=reactions)
    system = fed(tube, flow=1000 * p["v"], concentration={"A": 1}).compile()
    linear = system.linearize(inputs=["feed.concentration.A"], outputs=["tube.outlet_concentration.A"])
    assert np.sort(linear.poles().real)[:-4:-1] == pytest.approx(p["eigenvalues"], rel=share)
    response = [(linear.C @ np.linalg.solve(1j * w * np.eye(100) - linear.A, linear.B)).item() for w in p["omega"]]
    assert response == pytest.approx(np.array(p["G_re"]) + 1j * np.array(p["G_im"]), rel=share)


def test_linearised_fluxes_match_their_closed_forms():
    case, plant = CASES["points"]["linearised"], tubular_reactor.open_loop(cells=5)
    p, tube = case["inputs"], plant["tube"]
    for number, x in enumerate(np.linspace(-0.04, 0.04, 5), 1):
        a, cell = p["a"] + p["ax"] * x, tube[f"cell{number}"]
        cell.temperature, cell.composition = p["T"] + p["Tx"] * x, {"A": a, "B": 1 - a}
    linear = tube.linearize_fluxes(plant.compile().initial_state(parameters={"tube.length": 0.1}))
    alpha, beta, source = (np.array(case["expected"][key]) for key in ("alpha", "beta", "alpha_R"))
    source[0, 0] = 1.25e5 / 0.1 * p["T"] ** 2
    for found, expected in ((linear.convection, alpha), (linear.diffusion, beta), (linear.source, source)):
        assert found[2] == pytest.approx(expected, rel=TOLERANCE["point_rel"], abs=1e-16)


def test_linearised_reactor_is_stable_and_yet_not_certified():
    point = steady({"set": "H", "changes": {}}, 370.0)
    verdict = rig(None, False, False)[0].linearize_fluxes(point).check_well_posed()
    assert point.stable
    assert not verdict.certified
    assert "S + S' is not positive semidefinite" in str(verdict)


def test_linearised_slab_at_rest_is_certified():
    tube = TubularReactor(
        length=1,
        area=1,
        cells=4,
        dispersion=1e-3,
        conductivity=1e4,
        medium=tubular_reactor.mixture(),
        temperature=330,
        composition={"A": 1, "B": 2},
    )
    assert tube.linearize_fluxes(fed(tube, flow=0, **FEED).compile().initial_state()).check_well_posed().certified


@pytest.mark.parametrize(
    ("options", "what"),
    [
        ({"dispersion": 4e-4}, "dispersion of A"),
        ({"dispersion": 1e-2, "conductivity": 100, "temperature": 300}, "thermal diffusivity"),
    ],
)
def test_grid_too_coarse_for_the_flow_is_warned_of(options, what):
    system = fed(
        TubularReactor(length=1, area=1, cells=10, scheme="central", **options), flow=0.4, concentration={"A": 1}
    ).compile()
    system.simulate(10)
    with pytest.warns(bg.ModelWarning, match=f"At t = 5 s in 'tube.*too coarse.*{what}"):
        system.simulate(10, inputs={"feed.flow": "0.4 + 8*step(t - 5)"})


def test_film_on_a_tank_follows_its_two_coefficients():
    plant = bg.Model("bath")
    film = Film(area=2, mass_transfer=1e-3, heat_transfer=4180, temperature=350, concentration={"A": 10})
    plant.connect(plant.add("film", film), plant.add("tank", Tank(area=1, level=1, temperature=300)))
    run = plant.compile().simulate([500])
    assert [run[f"tank.{each}"][0] for each in ("level", "temperature", "concentration.A")] == pytest.approx(
        [1, 350 - 50 / np.e, 10 - 10 / np.e]
    )


def test_zones_share_a_jacket_that_stores_heat_and_follow_one_signal():
    def outlet(zones):
        jacket = Jacket(ua=2e3, heat_capacity=1e4, duty=5e3, temperature=300, zones=zones)
        plant = fed(TubularReactor(length=1, area=0.01, cells=4, jacket=jacket), flow=0.5, temperature=300)
        plant.connect(plant.add("Q", bg.Input(8360.0, unit="W")), jacket.duty)
        return plant.compile().steady_state()["tube.outlet_temperature"]

    assert [outlet(None), outlet([1, 3])] == pytest.approx([304, 304])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"jacket": Jacket(ua=1, zones=3)}, "10 cells do not make 3 equal zones"),
        (lambda: {"jacket": Jacket(ua=1, zones=[3, 3])}, "cover 6 cells, but the tube has 10"),
        (lambda: {"jacket": Jacket(ua=1, zones=2.5)}, "a whole number, or a list"),
        (lambda: {"scheme": "centred"}, "Did you mean 'central'"),
        (lambda: {"inlet_film": 3}, r"is a Film\(...\)"),
    ],
)
def test_bad_tube_is_refused(options, message):
    with pytest.raises(bg.ModelError, match=message):
        TubularReactor(length=1, area=1, cells=10, **options())


def test_what_needs_a_tube_or_its_data_says_so(tanks):
    plant = bg.Model("plant")
    plant.add("tank", Tank(area=1, jacket=Jacket(ua=1, zones=2)))
    with pytest.raises(bg.ModelError, match="must be the jacket of a tube"):
        plant.compile()
    tube = TubularReactor(length=1, area=1, cells=3)
    with pytest.raises(bg.ModelError, match="known only if it holds a LiquidMixture"):
        tube.entropy_audit(fed(tube, flow=1).compile().initial_state())
    for method in (tube.entropy_audit, tube.start_from):
        with pytest.raises(bg.ModelError, match="of a model that holds"):
            method(tanks.initial_state())
