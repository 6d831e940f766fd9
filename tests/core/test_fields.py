"""Fields, RS, vector bonds, causal paths, inverse models and energy audits."""

import numpy as np
import pytest
import sympy
from netlist import GRAPHS, PLANTS, graph, load

import bondgraph as bg
from bondgraph.models import heater, reactor_plant

RTOL = 1e-4


def case(name):
    return PLANTS[name]["parameters"], PLANTS[name]["expected"]


def test_geared_motor():
    p, expected = case("geared_motor")
    system = graph(
        "U je k j1 gear j2, je R, je L, j1 J1, j1 b1, j2 J2, j2 b2",
        U=bg.Se(p["U"]),
        je=bg.One(),
        R=bg.R(p["R"]),
        L=bg.I(p["L"]),
        k=bg.GY(p["K"]),
        j1=bg.One(),
        J1=bg.I(p["J1"]),
        b1=bg.R(p["b1"]),
        gear=bg.TF(1 / p["N"]),
        j2=bg.One(),
        J2=bg.I(p["J2"]),
        b2=bg.R(p["b2"]),
    ).compile()
    assert (len(system.states), len(system.causality.dependent)) == (expected["order"], expected["derivative_stores"])
    np.testing.assert_allclose(system.linearize().poles(), expected["eigenvalues"], rtol=1e-7)
    np.testing.assert_allclose(system.simulate(p["t"])["j2.f"], expected["load_speed"], rtol=RTOL)
    assert system.steady_state()["j2.f"] == pytest.approx(expected["load_speed_final"], rel=1e-7)


def test_resistor_loop():
    p, expected = case("r_loop")
    system = graph(
        "E a n b C, a R1, n R2, b R3",
        E=bg.Se(p["E"]),
        a=bg.One(),
        n=bg.Zero(),
        b=bg.One(),
        R1=bg.R(p["R1"]),
        R2=bg.R(p["R2"]),
        R3=bg.R(p["R3"]),
        C=bg.C(p["C"]),
    ).compile()
    assert system.causality.loops == [("R1", "R2", "R3")]
    assert system.linearize().poles() == pytest.approx([-1 / expected["tau"]])
    assert system.steady_state()["C.e"] == pytest.approx(expected["e_final"])
    assert not system.equations.constraints


@pytest.mark.parametrize("form", ["matrix", "laws", "energy"])
def test_coupled_coils(form):
    p, expected = case("coupled_coils")
    inductances = {"a": p["L1"], "b": p["L2"], "M": p["M"]}
    coils = {
        "matrix": lambda: bg.IField([[p["L1"], p["M"]], [p["M"], p["L2"]]]),
        "laws": lambda: bg.IField("p1 = a*f1 + M*f2", "p2 = M*f1 + b*f2", **inductances),
        "energy": lambda: bg.IField(energy="(b*p1**2 - 2*M*p1*p2 + a*p2**2)/(2*(a*b - M**2))", **inductances),
    }[form]()
    coils.check_reciprocity()
    model = graph(
        "U i1 coils, i2 coils, i1 R1, i2 R2",
        U=bg.Se(p["U"]),
        i1=bg.One(),
        i2=bg.One(),
        coils=coils,
        R1=bg.R(p["R1"]),
        R2=bg.R(p["R2"]),
    )
    system = model.compile()
    run = system.simulate(p["t"])
    np.testing.assert_allclose(np.transpose([run["i1.f"], run["i2.f"]]), expected["currents"], rtol=RTOL)
    audit = system.energy_audit(run)
    assert abs(audit.imbalance) < 1e-6 * audit.supplied["U"]


def test_solenoid_and_its_energy_balance():
    p, expected = case("solenoid")
    energy = "p1**2*(1 + q2/d)/(2*L0) + k*(q2 - x0)**2/2"
    field = bg.ICField(energy=energy, initial=[0, p["x0"]], d=p["d"], L0=p["L0"], k=p["k"], x0=p["x0"])
    system = graph(
        "U i field, v field, i R, v m, v b",
        U=bg.Se(p["U"]),
        i=bg.One(),
        v=bg.One(),
        field=field,
        R=bg.R(p["R"]),
        m=bg.I(p["m"]),
        b=bg.R(p["b"]),
    ).compile()
    run = system.simulate([0, *p["t"]])
    np.testing.assert_allclose(run["i.f"][1:], expected["i"], rtol=RTOL)
    np.testing.assert_allclose(run["field.q2"][1:], expected["x"], rtol=RTOL)
    audit, flux, x = system.energy_audit(run), run["field.p1"][-1], run["field.q2"][-1]
    assert audit.stored["field"] == pytest.approx(
        flux**2 * (1 + x / p["d"]) / (2 * p["L0"]) + p["k"] * (x - p["x0"]) ** 2 / 2
    )
    assert abs(audit.imbalance) < 1e-7 * audit.supplied["U"]


def test_resistive_heater_as_a_true_and_as_a_pseudo_bond_graph():
    p, expected = case("rs_heater")
    true = graph(
        "U R body", U=bg.Se(p["U"]), R=bg.RS(p["R"]), body=bg.C("e = T0*exp(q/c)", T0=p["T0"], c=p["Cth"])
    ).compile()
    pseudo = graph(
        "U R body", U=bg.Se(p["U"]), R=bg.RS(p["R"], pseudo=True), body=bg.C(p["Cth"], initial=p["Cth"] * p["T0"])
    ).compile()
    np.testing.assert_allclose(true.simulate(p["t"])["body.q"], expected["S"], rtol=RTOL)
    for system in (true, pseudo):
        run = system.simulate([0, *p["t"]])
        np.testing.assert_allclose(run["body.e"][1:], expected["T"], atol=0.01)
        audit = system.energy_audit(run)
        assert (audit.supplied["U"], audit.stored["body"]) == pytest.approx((60_000, 60_000), rel=1e-6)
        assert audit.dissipated["R"] == pytest.approx(0, abs=1e-3)


@pytest.fixture
def rc():
    p, _ = case("bicausal_rc")
    return graph("E j C, j R", E=bg.Se(p["E"]), j=bg.One(), R=bg.R(p["R"]), C=bg.C(p["C"])).compile()


def test_inverse_model_gives_a_resistance_from_a_voltage_and_its_rate(rc):
    p, expected = case("bicausal_rc")
    inverse = rc.inverse(known=["C.e"], unknown=["R.value"])
    assert inverse.states == []
    voltage = expected["e_C"] + expected["de_C"] * (bg.t - p["t"])
    assert inverse.simulate([p["t"]], inputs={"C.e": voltage})["R.value"][0] == pytest.approx(
        expected["R_estimate"], rel=1e-6
    )
    e, source = (sympy.Function(name, real=True)(bg.t) for name in ("C.e", "E"))
    closed_form = (source - e) / (sympy.Symbol("C.value", real=True) * e.diff(bg.t))
    assert sympy.simplify(inverse.equations.expression("R.value") - closed_form) == 0


def test_inverse_model_gives_the_source_that_a_voltage_needs(rc):
    p, expected = case("bicausal_rc")
    run = rc.inverse(known="C.e", unknown="E").simulate([p["t"]], inputs={"C.e": p["a"] * sympy.sin(p["w"] * bg.t)})
    assert run["E"][0] == pytest.approx(expected["inverse_source"], rel=1e-7)


def test_inverse_model_gives_a_capacitance_without_its_start_value(rc):
    run = rc.inverse(known="C.e", unknown="C.value").simulate([0.05, 0.3], inputs={"C.e": "10 - 7*exp(-t/0.5)"})
    np.testing.assert_allclose(run["C.value"], 0.5 / 200)


def test_inverse_of_two_tanks_needs_two_derivatives_and_retraces_the_level(tanks):
    level = 0.2 + 0.3 * (1 - sympy.cos(bg.t / 100))
    flow = tanks.inverse(known="L2", unknown="pump.flow").simulate(np.linspace(0, 300, 3001), inputs={"L2": level})
    feed = flow.to_pandas("pump.flow")["pump.flow"]
    forward = tanks.simulate([150, 300], inputs={"pump.flow": feed}, initial={"upper.level": flow["upper.level"][0]})
    np.testing.assert_allclose(forward["L2"], [float(level.subs(bg.t, time)) for time in (150, 300)], rtol=1e-3)


def test_inverse_model_refuses_what_cannot_be_found(rc):
    with pytest.raises(bg.ModelError, match="as many known"):
        rc.inverse(known=["C.e"], unknown=["E", "R.value"])
    with pytest.raises(bg.ModelError, match="'R.value' cannot be found from 'E.e'"):
        rc.inverse(known=["E.e"], unknown=["R.value"])


def test_inverse_model_refuses_a_series_whose_derivative_it_needs(rc):
    import pandas as pd

    with pytest.raises(bg.ModelError, match="derivative of 'C.e'"):
        rc.inverse(known="C.e", unknown="E").simulate(1, inputs={"C.e": pd.Series([0.0, 1.0], [0.0, 0.5])})


def test_action_chains_of_a_tank():
    model = graph(
        "S n C, n P, n j F, j R", S=bg.Sf(1), n=bg.Zero(), C=bg.C(1), P=bg.De(), j=bg.One(), F=bg.Df(), R=bg.R(1)
    )
    causality = model.compile().causality
    assert [str(path) for path in causality.paths("S", "P")] == ["1-2-C-2-3"]
    assert [str(path) for path in causality.paths("S", "F")] == ["1-2-C-2-4-6-R-6-5"]
    assert causality.paths("C", "P")[0] == ((2, 3), "simple")
    (loop,) = causality.causal_loops()
    assert {step for step in loop.steps if isinstance(step, str)} == {"C", "R"}


def test_a_path_through_a_gyrator_is_mixed_direct():
    paths = load(GRAPHS["dc_motor"]).compile().causality.paths("La", "J")
    assert (paths[0].kind, "k" in paths[0].steps) == ("mixed direct", True)


def test_field_that_would_create_energy_fails_the_reciprocity_check():
    bg.CField("e1 = q1 + a*q2**2", "e2 = q2 + 2*a*q1*q2", a=0.3).check_reciprocity()
    with pytest.raises(bg.ModelError, match="not reciprocal: de1/dq2"):
        bg.CField("e1 = q1 + a*q2**2", "e2 = q2 + a*q1*q2", a=0.3).check_reciprocity()


@pytest.mark.parametrize("held", ["", "T", "P", "TP"])
def test_gas_field_takes_all_four_causalities(held):
    """A gas between two sources, each acting through a resistance or directly. Port 2 holds minus the pressure."""
    gas = bg.CField(energy="717.5*300*(q2/0.5)**(-0.4)*exp(q1/717.5)", initial=[0, 0.5])
    elements = {"gas": gas, "T": bg.Se("e = 300 + 20*(1 - exp(-t))"), "P": bg.Se("e = -172200*(1.5 - 0.5*exp(-t))")}
    chains = []
    for name, resistance in (("T", 0.1), ("P", 1e5)):
        elements |= {} if name in held else {f"j{name}": bg.One(), f"R{name}": bg.R(resistance)}
        chains += [f"{name} gas"] if name in held else [f"{name} j{name} gas", f"j{name} R{name}"]
    system = graph(", ".join(chains), **elements).compile()
    assert len(system.states) == 2 - len(held)
    assert system.simulate([60])["gas.q2"][0] == pytest.approx(287 * 320 / (1.5 * 172200), rel=1e-6)


def vector(kind, *values):
    return bg.Vector(kind(value) for value in values) if values[1:] else bg.Vector(kind() for _ in range(values[0]))


def test_rectangular_transformer_conserves_power():
    matrix, masses, force = (
        np.array([[1.0, 0.0, 2.0], [0.5, -1.0, 0.0]]),
        np.array([2.0, 3.0]),
        np.array([1.0, -2.0, 0.5]),
    )
    model = graph(
        "v mass, v damper, v lever w, force w",
        v=vector(bg.One, 2),
        mass=vector(bg.I, *masses),
        damper=bg.RField([[3.0, 1.0], [1.0, 2.0]]),
        lever=bg.MatrixTF(matrix),
        w=vector(bg.One, 3),
        force=vector(bg.Se, *force),
    )
    system = model.compile()
    point = system.steady_state()
    speeds = np.linalg.solve([[3.0, 1.0], [1.0, 2.0]], matrix @ force)
    np.testing.assert_allclose([point["v.1.f"], point["v.2.f"]], speeds)
    np.testing.assert_allclose([point[f"w.{k}.f"] for k in (1, 2, 3)], matrix.T @ speeds)
    assert abs(system.energy_audit(system.simulate(5)).imbalance) < 1e-6


def test_matrix_gyrator_couples_with_the_transpose():
    matrix = np.array([[1.0, 2.0], [0.0, 3.0]])
    model = graph("a G b", a=vector(bg.Sf, 1.0, -1.0), G=bg.MatrixGY(matrix), b=vector(bg.R, 2.0, 4.0))
    point = model.compile().initial_state()
    efforts = matrix.T @ [1.0, -1.0]
    np.testing.assert_allclose([point["b.1.e"], point["b.2.e"]], efforts)
    np.testing.assert_allclose([point["a.1.e"], point["a.2.e"]], matrix @ (efforts / [2.0, 4.0]))


def test_vector_bonds_of_unlike_size_are_refused():
    with pytest.raises(bg.ModelError, match="'a' has 2 bond.*'b' has 3"):
        graph("a b", a=vector(bg.Se, 1, 2), b=vector(bg.R, 1, 2, 3)).compile()


def test_audit_of_pseudo_bonds_counts_heat_flow_as_power():
    system = heater.build().compile()
    run = system.simulate(300)
    audit = system.energy_audit(run)
    assert audit.supplied["heater.source"] == pytest.approx(1.6 * 300)
    assert audit.stored["sink.store"] == pytest.approx(6.0274 * (run["sink.temperature"][-1] - 295.15))
    assert abs(audit.imbalance) < 1e-6


def test_audit_of_a_reactor_closes_and_leaves_out_mass_and_species():
    system = reactor_plant.build().compile()
    audit = system.energy_audit(system.simulate(300))
    assert "valve.resistance" in audit.ignored
    assert audit.supplied["reactor.r1.release"] > 0
    assert abs(audit.imbalance) < 1e-7 * audit.supplied["reactor.r1.release"]


def test_audit_shows_the_energy_that_an_impulse_loses():
    system = graph("U C", U=bg.Se("e = 2*step(t - 1)"), C=bg.C(3.0)).compile()
    audit = system.energy_audit(system.simulate(2))
    assert (audit.supplied["U"], audit.stored["C"], audit.imbalance) == pytest.approx((12, 6, 6))


@pytest.mark.parametrize(
    ("law", "energy"),
    [("e = sin(q)", 1 - np.cos(100)), ("e = 1/(1e-3 + q)", np.log(1e5 + 1)), ("e = max(0, q - 33.3)", 66.7**2 / 2)],
)
def test_audit_integrates_a_nonlinear_store(law, energy):
    system = graph("S C", S=bg.Sf(1.0), C=bg.C(law)).compile()
    audit = system.energy_audit(system.simulate(100, rtol=1e-11))
    assert (audit.stored["C"], audit.supplied["S"]) == pytest.approx((energy, energy), rel=1e-5)
