"""Stirred reactors against published points and tabulated runs."""

import itertools

import numpy as np
import pytest
from netlist import PLANTS, alone, graph

import bondgraph as bg
from bondgraph.library import CSTR, Drain, FlowSource, Jacket, Liquid, Reaction, Species, Tank, Valve

R = 8.314462618


@pytest.fixture(scope="module")
def van_de_vusse():
    p, expected = PLANTS["cka"].values()
    texts = [("A -> B", {}), ("B -> C", {}), ("A -> 0.5 D", {"A": 2})]
    reactions = [
        Reaction(text, orders=orders, rate_constant=k0, activation_energy=E * R, enthalpy=dH)
        for (text, orders), k0, E, dH in zip(texts, p["k0"], p["E_R"], p["dH"])
    ]
    model = bg.Model("van_de_vusse")
    dilution = model.add("d", bg.Input(p["d"], unit="1/s"))
    reactor = CSTR(
        volume=p["V"],
        flow=dilution * p["rho"] * p["V"],
        feed_temperature=p["T_in"],
        feed_concentration={"A": p["c_in"][0]},
        temperature=298,
        concentration={"A": 1000},
        reactions=reactions,
        medium=Liquid(density=p["rho"], heat_capacity=p["cp"]),
        jacket=Jacket(ua=p["UA"], heat_capacity=p["Cj"], temperature=298, duty=expected["Q"]),
    )
    model.add("reactor", reactor)
    return model.compile()


def test_van_de_vusse_reaches_the_published_point_with_its_matrices(van_de_vusse):
    expected = PLANTS["cka"]["expected"]
    states = [f"reactor.{name}" for name in ("concentration.A", "concentration.B", "temperature", "jacket.temperature")]
    point = van_de_vusse.steady_state()
    np.testing.assert_allclose([point[name] for name in states], expected["x"], rtol=1e-6)
    linear = van_de_vusse.linearize(
        at=point, states=states, inputs=["d", "reactor.jacket.duty", "reactor.feed_temperature"]
    )
    np.testing.assert_allclose(linear.A, expected["A"], rtol=1e-5, atol=1e-15)
    np.testing.assert_allclose(linear.B, expected["B"], rtol=1e-5, atol=1e-15)
    np.testing.assert_allclose(linear.poles(), [pole for pole, _ in expected["poles"]], rtol=1e-4)


def test_van_de_vusse_conserves_its_rings(van_de_vusse):
    run = van_de_vusse.simulate(1800)
    rings = sum(count * run[f"reactor.concentration.{name}"] for name, count in zip("ABCD", (1, 1, 1, 2)))
    np.testing.assert_allclose(rings, 5100 - 4100 * np.exp(-van_de_vusse.inputs["d"] * run.time), rtol=1e-6)


@pytest.mark.parametrize("fed", ["by keyword", "by its inlet", "into a tank"])
def test_constant_volume_reactor_with_an_imposed_jacket(fed):
    p, expected = PLANTS["cstr_pseudo"].values()
    feed = {"temperature": p["T_in"], "concentration": dict(zip("AB", p["C_in"]))}
    own = {} if fed == "by its inlet" else {"flow": 5.0} | {f"feed_{key}": value for key, value in feed.items()}
    reaction = Reaction("A + B -> C", rate_constant=p["k0"], activation_energy=p["Ea"], enthalpy=p["dH"])
    reactor = CSTR(
        volume=1, temperature=p["T0"], reactions=[reaction], jacket=Jacket(ua=p["Ua"], temperature=p["Tw"]), **own
    )
    model = {
        "by keyword": lambda: alone(reactor),
        "by its inlet": lambda: graph(
            "feed reactor valve drain",
            feed=FlowSource(flow=5.0, **feed),
            reactor=reactor,
            valve=Valve(cd=0.1),
            drain=Drain(),
        ),
        "into a tank": lambda: graph("reactor tank", reactor=reactor, tank=Tank(area=10)),
    }[fed]()
    run = model.compile().simulate(p["t"])
    np.testing.assert_allclose(
        np.transpose([run[f"reactor.concentration.{name}"] for name in "ABC"]), expected["C_out"], rtol=1e-6
    )
    np.testing.assert_allclose(run["reactor.temperature"], expected["T_out"], atol=1e-4)


def test_exothermic_reactor_has_three_steady_states():
    reaction = Reaction("A ->", rate_constant=1.2e9, activation_energy=8750 * R, enthalpy=-5e4)
    reactor = CSTR(
        volume=0.1,
        flow=100 / 60,
        feed_temperature=350,
        feed_concentration={"A": 1000},
        reactions=[reaction],
        medium=Liquid(heat_capacity=239),
        jacket=Jacket(ua=5e4 / 60, temperature=300),
    )
    system = alone(reactor).compile()
    assert system.steady_state()["reactor.temperature"] == pytest.approx(324.475443431599, rel=1e-9)
    for concentration, temperature in ((499.9183, 350.0055), (208.7614, 369.7049)):
        guess = {"reactor.concentration.A": round(concentration, -1), "reactor.temperature": round(temperature)}
        assert system.steady_state(guess=guess)["reactor.temperature"] == pytest.approx(temperature, abs=1e-4)


@pytest.mark.parametrize("order", list(itertools.islice(itertools.permutations("ABCDEF"), 0, 720, 239)))
def test_closed_network_with_its_species_in_any_order(order):
    p, expected = PLANTS["network"].values()
    reactions = [
        Reaction("B + A <=> C + D", rate_constant=p["kf"], reverse_rate_constant=p["kr"]),
        Reaction("C + E -> B + F", rate_constant=p["k2"]),
    ]
    reactor = CSTR(
        area=1, level=1, concentration=dict(zip("ABCDEF", p["C0"])), reactions=reactions, medium=Liquid(species=order)
    )
    run = alone(reactor).compile().simulate(p["t"])
    np.testing.assert_allclose(
        np.transpose([run[f"reactor.concentration.{name}"] for name in "ABCDEF"]), expected["C"], rtol=1e-6
    )


def test_one_reaction_serves_two_reactors_and_fails_in_one_alone():
    reaction = Reaction("A -> B", rate_constant="0.6 1/min", name="main")
    first, second = (CSTR(volume=0.1, reactions=[reaction]) for _ in range(2))
    system = graph(
        "feed first second drain",
        feed=FlowSource(flow=1, concentration={"A": 100}),
        first=first,
        second=second,
        drain=Drain(),
    ).compile()
    assert system.steady_state()["second.concentration.A"] == pytest.approx(25)
    assert system.steady_state(faults=[bg.Fault("second.main.deactivation", size=1)])[
        "second.concentration.A"
    ] == pytest.approx(50)


def test_half_order_reaction_runs_out_without_nan():
    run = (
        alone(
            CSTR(volume=1, concentration={"A": 4}, reactions=[Reaction("A -> B", rate_constant=0.1, orders={"A": 0.5})])
        )
        .compile()
        .simulate(100)
    )
    np.testing.assert_allclose(run["reactor.concentration.A"], np.maximum(2 - 0.05 * run.time, 0) ** 2, atol=1e-6)


MASSES = Liquid(species=[Species("A", molar_mass="60 g/mol"), Species("B", molar_mass=0.1)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Reaction("A + B", rate_constant=1), "one arrow"),
        (lambda: Reaction("A + -> B", rate_constant=1), "Cannot read"),
        (lambda: Reaction("A <=> B", rate_constant=1), "needs a reverse_rate_constant"),
        (lambda: Reaction("A -> B", rate_constant=1, enthalphy=2), "Did you mean 'enthalpy'"),
        (
            lambda: CSTR(volume=1, reactions=[Reaction("2 A -> B", rate_constant="1 1/s")]),
            "'r1.rate_constant'.*cannot be converted",
        ),
        (lambda: CSTR(volume=1, area=1), "either an area"),
        (lambda: alone(CSTR(area=1, flow=1)).compile(), "'reactor' takes its own flow"),
        (lambda: alone(CSTR(volume=1, jacket=Jacket(ua=1, duty=5))).compile(), "'reactor.jacket' is given a duty"),
        (
            lambda: alone(CSTR(volume=1, medium=MASSES, reactions=[Reaction("2 A -> B", rate_constant=1)])).compile(),
            "does not conserve mass",
        ),
    ],
)
def test_mistake_is_named(make, message):
    with pytest.raises(bg.ModelError, match=message):
        make()


@pytest.mark.parametrize("orders", [{"A": 0, "B": 0}, {"A": 0, "B": 1}])
def test_reactant_of_order_zero_stops_the_reaction_when_it_runs_out(orders):
    reaction = Reaction("A + B -> C", rate_constant=1, orders=orders)
    charge = {"A": 100, "B": 300}
    system = alone(
        CSTR(volume=1, flow=0, concentration=charge, feed_concentration=charge, reactions=[reaction])
    ).compile()
    assert system.simulate([500])["reactor.concentration.C"] == pytest.approx([100])
    assert system.steady_state(inputs={"reactor.flow": 1})["reactor.concentration.C"] == pytest.approx(100)


def test_own_law_that_consumes_what_is_not_there_stops_the_run():
    system = alone(CSTR(volume=1, concentration={"A": 100}, reactions=[Reaction("A -> B", law="2")])).compile()
    with pytest.raises(bg.SolverError, match="'reactor.r1': its law goes on consuming 'A'") as stop:
        system.simulate(100)
    assert stop.value.time == pytest.approx(50, rel=1e-4)
