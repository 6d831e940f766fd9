"""Stirred reactors of solutions, liquid mixtures and gases against their tabulated runs."""

import numpy as np
import pytest
from netlist import REACTORS, alone, graph, species

import bondgraph as bg
from bondgraph.library import (
    CSTR,
    BatchReactor,
    Drain,
    FlowSource,
    IdealGas,
    Jacket,
    Liquid,
    LiquidMixture,
    Pipe,
    Reaction,
    Relay,
    Reservoir,
    Restriction,
    Solution,
    Tank,
    Tee,
    Valve,
)

R = 8.314462618
STIRRED = ["cstr_solution", "cstr_liquid", "semibatch", "batch_liquid", "batch_gas", "cstr_gas"]


def text(reaction):
    sides = (
        " + ".join(f"{count} {name}" for name, count in reaction[side].items()) for side in ("reactants", "products")
    )
    return (" -> " if reaction["law"] == "irreversible" else " <=> ").join(sides)


def stirred(case, **options):
    p = REACTORS[case]["parameters"]
    listed = species(p["species"])
    medium = {
        "solution": lambda: Solution(species=listed, solvent="S", activity_coefficient=p["gamma"]),
        "liquid": lambda: LiquidMixture(species=listed),
        "gas": lambda: IdealGas(species=listed),
    }[p["mixture"]]()
    reactor = (CSTR if case.startswith("cstr") else BatchReactor)(
        medium=medium,
        reactions=[
            Reaction(
                text(each),
                rate_constant=each["k0"],
                activation_energy=each["Ea"],
                thermodynamic=each["law"] == "thermodynamic",
            )
            for each in p["reactions"]
        ],
        area=p.get("area"),
        volume=p.get("V"),
        amount=p["n0"],
        temperature=p["T0"],
        stirring=p.get("Wa"),
        jacket=Jacket(ua=p["UA"], temperature=p["Tj"]) if "UA" in p else None,
        **options,
    )
    model = alone(reactor)
    running = (
        model.add("latch", Relay(input=reactor.volume, low=0, high=p["V_stop"], initial=1)) if "V_stop" in p else 1
    )
    for number, feed in enumerate(p.get("feeds", ())):
        flows = {name: flow * running for name, flow in feed["ndot"].items()}
        model.connect(model.add(f"feed{number}", FlowSource(molar_flow=flows, temperature=feed["T"])), reactor)
    if "Cd" in p:
        model.connect(reactor, model.add("valve", Valve(cd=p["Cd"])), model.add("drain", Drain()))
    if "Kv" in p:
        vent = Restriction(law="k*molar_mass*pressure_drop", constants={"k": p["Kv"]})
        # It starts below the outlet's pressure. In the tabulated run, what flows back is the reactor's own gas.
        own = {name: reactor.amount[name] / reactor.mass for name in p["species"]}
        drain = Drain(pressure=p["P_out"], temperature=reactor.temperature, composition=own)
        model.connect(reactor, model.add("vent", vent), model.add("drain", drain))
    return model


def check_stirred(run, case):
    p, expected = REACTORS[case].values()
    amounts = np.transpose([run[f"reactor.amount.{name}"] for name in p["species"]])
    np.testing.assert_allclose(amounts, expected["n"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(run["reactor.temperature"], expected["T"], atol=0.01, rtol=0)
    for name, key in (("volume", "V"), ("pressure", "P"), ("density", "density")):
        np.testing.assert_allclose(run[f"reactor.{name}"], expected[key], rtol=1e-4)
    for name, key in (("rate", "J_first_sample"), ("affinity", "affinity_first_sample")):
        found = [run[f"reactor.r{k + 1}.{name}"][0] for k in range(len(p["reactions"]))]
        np.testing.assert_allclose(found, expected[key], rtol=1e-4)


@pytest.mark.parametrize("case", STIRRED)
def test_stirred_reactor_follows_its_table(case):
    p, expected = REACTORS[case].values()
    system = stirred(case).compile()
    run = system.simulate(p["t"])
    check_stirred(run, case)
    assert system.causality.loops == []
    if "t_stop" in expected:
        assert [event.time for event in run.events] == pytest.approx([expected["t_stop"]], rel=1e-4)
    if "equilibrium" in expected:
        point = system.steady_state()
        assert point[f"reactor.amount.{p['species'][2]}"] == pytest.approx(expected["equilibrium"]["extent"], rel=1e-4)
        assert point["reactor.temperature"] == pytest.approx(expected["equilibrium"]["T"], abs=0.01)
        assert point["reactor.r1.affinity"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("case", ["cstr_gas", "batch_gas"])
def test_entropy_form_retraces_the_energy_form(case):
    p, expected = REACTORS[case].values()
    system = stirred(case, form="entropy").compile()
    assert system.states == ["reactor.entropy", *(f"reactor.amount.{name}" for name in p["species"])]
    run = system.simulate(p["t"])
    check_stirred(run, case)
    if table := expected.get("entropy_production"):
        np.testing.assert_allclose(run["reactor.entropy"], table["S"], rtol=1e-4)
        np.testing.assert_allclose(run["reactor.r1.entropy_production"], table["reaction"], rtol=1e-4)
    else:
        assert (np.diff(system.simulate(2)["reactor.entropy"]) > -1e-7).all()


@pytest.mark.parametrize("datum", [298.15, 0])
def test_heat_of_reaction_is_counted_once_whichever_way_it_is_given(datum):
    def temperature(left_out, **heat):
        medium = LiquidMixture(species=species("ABCD", *left_out), reference_temperature=datum)
        reaction = Reaction("A + B -> C + D", rate_constant=50, activation_energy=5e4, **heat)
        reactor = BatchReactor(
            area=0.2, amount={"A": 1000, "B": 1200}, temperature=310, medium=medium, reactions=[reaction]
        )
        return alone(reactor).compile().simulate([100, 5000])["reactor.temperature"]

    by_formation = temperature([])
    np.testing.assert_allclose(
        temperature(["formation_enthalpy"], enthalpy=-15e3 + 10 * (datum - 298.15)), by_formation, rtol=1e-8
    )
    before, after = 1000 * 123 + 1200 * 112, 200 * 112 + 1000 * (170 + 75)
    assert by_formation[-1] == pytest.approx(298.15 + (before * 11.85 + 15e6) / after, abs=1e-3)


def test_rate_on_affinities_has_the_slope_of_mass_action_at_zero():
    reaction = Reaction("A + B <=> C + D", rate_constant=2e-7, reverse_rate_constant=3e-7)
    medium = LiquidMixture(species=species("ABCD", "formation_enthalpy"))
    system = alone(BatchReactor(area=1, amount={"A": 1000, "C": 500}, medium=medium, reactions=[reaction])).compile()
    volume = 1000 * 0.06 / 1050 + 500 * 0.088 / 900
    linear = system.linearize(states=system.states, inputs=[], outputs=["reactor.r1.rate"])
    np.testing.assert_allclose(linear.C[0], [0, 2e-7 * 1000 / volume, 0, -3e-7 * 500 / volume], atol=1e-15)
    kinds = [
        system.causality.graph.nodes[f"reactor.r1.{name}"]["kind"] for name in ("forward_A", "kinetics", "reverse_D")
    ]
    assert kinds == ["TF", "R", "TF"]


@pytest.mark.parametrize(
    ("keywords", "rate"),
    [
        ({"law": "vmax*[A]/(K + [A])/(1 + [I]/K)", "constants": {"vmax": 3, "K": 50}}, 3 * 200 / 250 / 1.2),
        ({"law": "k*[A]**2", "rate_constant": 7, "activation_energy": 3e4}, 7 * np.exp(-3e4 / (R * 293.15)) * 4e4),
        ({"law": "kappa*(exp(Af/(R*T)) - exp(Ar/(R*T)))", "constants": {"kappa": 5}}, 5 * (0.2 - 0.04)),
        ({"law": "2*(Af - Ar)/(R*T)"}, 2 * np.log(5)),
        ({"rate_constant": 0.1, "reverse_rate_constant": 0.2, "form": "affinity"}, 20 - 8),
        ({"rate_constant": 0.1, "reverse_rate_constant": 0.2, "form": "affinity", "orders": {"A": 0.5}}, 2**0.5 - 8),
        ({"rate_constant": 0.1, "reverse_rate_constant": 0.2, "fraction": 0.5}, 6),
    ],
)
def test_rate_follows_the_law_given(keywords, rate):
    reactor = CSTR(volume=2, concentration={"A": 200, "B": 40, "I": 10}, reactions=[Reaction("A <=> B", **keywords)])
    assert alone(reactor).compile().initial_state()["reactor.r1.rate"] == pytest.approx(2 * rate, rel=1e-12)


def test_dilute_reaction_settles_where_its_potentials_say():
    medium = Liquid(species=species("AE"))
    reaction = Reaction("2 A <=> E", rate_constant=1e-4, thermodynamic=True)
    point = (
        alone(CSTR(volume=1, concentration={"A": 100}, medium=medium, reactions=[reaction])).compile().steady_state()
    )
    a, e, temperature = (point[f"reactor.{name}"] for name in ("concentration.A", "concentration.E", "temperature"))
    assert 1000 * e / a**2 == pytest.approx(np.exp((20e3 - 60 * temperature) / (R * temperature)), rel=1e-8)
    assert temperature == pytest.approx(293.15 + 20e3 * e / 4.18e6)


def test_dormant_reaction_runs_only_as_a_fault():
    side = Reaction("A ->", rate_constant=1, dormant=True, name="side")
    system = alone(CSTR(volume=1, concentration={"A": 100}, reactions=[side])).compile()
    run = system.simulate([10, 30], faults=[bg.Fault("reactor.side.onset", size=0.05, start=10)])
    assert run["reactor.concentration.A"] == pytest.approx([100, 100 / np.e])


def test_mixture_keeps_its_atoms_and_heat_through_a_tee_without_volume():
    medium = LiquidMixture(species=species("ABD"))
    model = graph(
        "a va tee line tank, b vb tee",
        a=Reservoir(pressure=2e4, temperature=350, composition={"A": 1}, medium=medium),
        b=Reservoir(pressure=3e4, temperature=290, composition={"B": 1, "D": 3}),
        va=Valve(kv=4),
        vb=Valve(cd=0.01),
        tee=Tee(),
        line=Pipe(diameter=0.03, length=10),
        tank=Tank(area=1e4),
    )
    run = model.compile().simulate([10])
    a, b = run["va.flow"][0] / 0.06, run["vb.flow"][0] / 0.1
    assert run["va.flow"] == pytest.approx(4 / 3600 * np.sqrt(1050 * (2e4 - run["tee.pressure"]) / 100), rel=1e-6)
    np.testing.assert_allclose([run[f"tank.amount.{name}"][0] for name in "ABD"], [10 * a, 10 * b, 30 * b], rtol=1e-5)
    mixed = (a * 123 * 350 + b * 337 * 290) / (a * 123 + b * 337)
    assert [run["tee.temperature"][0], run["tank.temperature"][0]] == pytest.approx([mixed, mixed], abs=1e-3)
    assert run["tee.concentration.A"] == pytest.approx(run["tank.concentration.A"], rel=1e-5)


def test_solvent_fills_what_the_solutes_leave():
    medium = Solution(species=species("AS"), solvent="S")
    point = alone(Tank(area=1, level=2, concentration={"A": 1750}, medium=medium)).compile().initial_state()
    assert (point["reactor.amount.A"], point["reactor.amount.S"]) == pytest.approx((3500, 1800 / 0.018))
    assert point["reactor.level"] == pytest.approx(2)


def test_full_reactor_of_a_mixture_lets_out_what_does_not_fit():
    medium = LiquidMixture(species=species("BD"))
    model = graph(
        "feed reactor valve drain",
        feed=FlowSource(flow=0.79, composition={"B": 1}),
        reactor=CSTR(volume=0.1, composition={"D": 1}, medium=medium),
        valve=Valve(cd=0.01),
        drain=Drain(),
    )
    run = model.compile().simulate([50, 200])
    np.testing.assert_allclose(run["valve.flow"], 0.79 + 0.21 * np.exp(-run.time / 100), rtol=1e-6)
