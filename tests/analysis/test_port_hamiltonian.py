"""Port-Hamiltonian forms of lumped graphs, of the line and of the slab; and the test of boundary inputs."""

from functools import cache

import numpy as np
import pytest
import sympy
from numpy.polynomial import Polynomial
from tubes import CASES, TOLERANCE

import bondgraph as bg
from bondgraph.library import Slab, TransmissionLine
from bondgraph.models import tubular_reactor

M = tubular_reactor.MOLAR_MASS


def graph(elements, *chains):
    model = bg.Model("graph")
    for name, element in elements.items():
        model.add(name, element)
    for chain in chains:
        model.connect(*(model[name] for name in chain.split()))
    return model.compile()


def energy(form, point):
    return float(form.H.xreplace({each: point[each.name] for each in form.H.free_symbols}))


def test_motor_has_the_textbook_form():
    elements = {
        "U": bg.Se(12),
        "a": bg.One(),
        "R": bg.R(2),
        "L": bg.I(0.5),
        "K": bg.GY(3),
        "s": bg.One(),
        "J": bg.I(4),
        "b": bg.R(0.1),
    }
    form = graph(elements, "U a K s J", "a R", "a L", "s b").port_hamiltonian()
    assert (form.states, form.inputs) == (["L.p", "J.p"], ["U"])
    assert (form.J.tolist(), form.R.tolist(), form.G.tolist()) == ([[0, -3], [3, 0]], [[2, 0], [0, 0.1]], [[1], [0]])
    assert not form.P.any()
    assert not form.D.any()
    flux, momentum = (sympy.Symbol(name, real=True) for name in form.states)
    assert sympy.simplify(form.H - flux**2 - momentum**2 / 8) == 0


@pytest.mark.parametrize("share", [False, True])
def test_form_gives_the_rates_and_the_powers_of_a_nonlinear_graph(share):
    elements = {
        **{name: bg.Zero() for name in ("n", "m")},
        **{name: bg.One() for name in ("a", "b", "c")},
        "U": bg.Se(2.0),
        "F": bg.Sf(0.3),
        "C": bg.C("e = q + q**3", initial=0.7),
        "L": bg.I(2, initial=0.4),
        "K": bg.CField(energy="q1**2*exp(q2) + q2**2", initial=[0.5, 0.2]),
        "R1": bg.R("f = e*abs(e)"),
        "R2": bg.R(3),
        "R3": bg.R(5),
        "hot": bg.RS(0.7),
        "body": bg.C("e = 300*exp(q/2)", initial=0.1),
        "T": bg.TF("m = 1.5"),
        "V": bg.De(),
    }
    system = graph(elements, "U a n C", "a R1", "F n b m R2", "b R3", "n V", "n T c K", "L c hot body", "a K")
    point, form = system.initial_state(), system.port_hamiltonian(share_flows=share)
    u = np.array([point[name] for name in form.inputs])
    model = system.to_casadi()
    rates = dict(zip(model.states, model.ode(0, model.x0, model.z0, model.u0, model.p0).full().ravel()))
    assert (form.J - form.R) @ form.gradient + (form.G - form.P) @ u == pytest.approx(
        [rates[name] for name in form.states]
    )
    assert (form.G + form.P).T @ form.gradient + form.D @ u == pytest.approx([point["U.f"], point["F.e"]])
    slopes = [
        form.H.diff(sympy.Symbol(k, real=True)).xreplace({x: point[x.name] for x in form.H.free_symbols})
        for k in form.states
    ]
    assert list(map(float, slopes)) == pytest.approx(form.gradient)
    assert np.abs(form.interconnection + form.interconnection.T).max() < 1e-12
    assert share or np.linalg.eigvalsh(np.block([[form.R, form.P], [form.P.T, (form.D + form.D.T) / 2]])).min() > -1e-12


def test_graphs_without_a_form_are_refused_by_name(tanks):
    with pytest.raises(bg.ModelError, match="is a pseudo bond"):
        tanks.port_hamiltonian()
    with pytest.raises(bg.ModelError, match="'C2' is tied to other stores"):
        graph({"F": bg.Sf(1), "n": bg.Zero(), "C1": bg.C(1), "C2": bg.C(2)}, "F n C1", "n C2").port_hamiltonian()
    with pytest.raises(bg.ModelError, match="not reciprocal"):
        graph({"F": bg.Sf(1), "G": bg.Sf(1), "K": bg.CField([[1, 0.5], [0, 1]])}, "F K", "G K").port_hamiltonian()
    with pytest.raises(bg.ModelError, match="'X' need not conserve power"):
        graph({"F": bg.Sf(1), "X": bg.Converter(flow="f2 = 2*f1"), "C": bg.C(1)}, "F X C").port_hamiltonian()
    with pytest.raises(bg.ModelError, match="is no chain"):
        graph({"F": bg.Sf(1), "C1": bg.C(1)}, "F C1").port_hamiltonian().distributed()


def test_your_own_ladder_gives_the_heat_equation():
    elements, chains = {"n0": bg.Se(1.0)}, []
    for k in range(1, 8):
        elements |= {f"j{k}": bg.One(), f"n{k}": bg.Zero(), f"C{k}": bg.C(1), f"R{k}": bg.R(1), f"leak{k}": bg.R(9)}
        chains += [f"n{k - 1} j{k} n{k} C{k}", f"j{k} R{k}", f"n{k} leak{k}"]
    form = graph(elements, *chains).port_hamiltonian()
    chain = form.distributed(length="2 m")
    assert (chain.ports, chain.boundary) == (["C.q", "R", "leak"], ["C.q", "R"])
    assert chain.P1.tolist() == [[0, -1, 0], [-1, 0, 0], [0, 0, 0]]
    assert chain.P0.tolist() == [[0, 0, -1], [0, 0, 0], [1, 0, 0]]
    with pytest.raises(bg.ModelError, match="Give distributed.. the length"):
        form.distributed()


# The line


@cache
def line(resistance, heat_capacity):
    model = bg.Model("shorted")
    part = TransmissionLine(
        length=1,
        inductance=1,
        capacitance=1,
        resistance=resistance,
        heat_capacity=heat_capacity,
        temperature=300,
        cells=100,
    )
    model.connect(model.add("near", bg.Se(0.0)), model.add("line", part), model.add("far", bg.Se(0.0)))
    for k in range(1, 100):
        part[f"node{k}"].voltage = np.sin(np.pi * k / 100)
    return model.compile()


@pytest.mark.parametrize(("name", "heat_capacity"), [("lossless", None), ("lossy", None), ("lossy", 0.01)])
def test_line_follows_its_exact_mode(name, heat_capacity):
    case = CASES["line"][name]
    expected = case["expected"]
    run = line(case["inputs"]["R"] or None, heat_capacity).simulate(expected["t"], rtol=1e-11)
    assert run["line.node50.voltage"] == pytest.approx(expected["v_mid"], abs=TOLERANCE["line_abs"])
    assert run["line.cell1.current"] == pytest.approx(expected["i_at_0"], abs=TOLERANCE["line_abs"])
    assert run["line.energy"] == pytest.approx(expected["H_em"], rel=1e-8 if name == "lossless" else 0.01)
    if heat_capacity:
        assert run["line.cell1.temperature"] - 300 == pytest.approx(np.array(expected["T_at_0"]) - 300, rel=0.01)
        assert run["line.entropy"] == pytest.approx(expected["grid_S_gain"], rel=1e-6)
        assert run["line.entropy"] == pytest.approx(expected["S_gain"], rel=0.01)
        assert run["line.energy"] + run["line.heat"] == pytest.approx([0.25] * 5, rel=1e-8)


def test_line_has_the_structure_of_the_telegraphers_equations():
    system = line(0.5, 0.01)
    form = system.port_hamiltonian(at={"line.cell1.entropy": 1e-6})
    chain = form.distributed("line")
    order = [
        chain.ports.index(name) for name in ("node.charge", "cell.flux", "cell.entropy", "cell.loss.f", "cell.loss.f2")
    ]
    P1, P0 = np.zeros((2, 5, 5))
    P1[0, 1], P0[1, 3], P0[2, 4] = -1, -1, -1
    assert chain.P1[np.ix_(order, order)] == pytest.approx(P1 + P1.T)
    assert chain.P0[np.ix_(order, order)] == pytest.approx(P0 - P0.T)
    point = system.initial_state(initial={"line.cell1.entropy": 1e-6})
    assert energy(form, point) == pytest.approx(0.25 + 1e-4 * 300 * np.expm1(0.01))


# The slab


@cache
def slab(view, cells=50, reversible=True):
    model = bg.Model("closed")
    part = Slab(
        medium=tubular_reactor.mixture(),
        length=1,
        area=1,
        cells=cells,
        mobility=4e-9,
        conductivity=1.5e4,
        reactions=[tubular_reactor.reaction(reversible)],
        view=view,
        temperature=360,
        composition={"A": 0.6, "B": 0.4},
    )
    model.add("slab", part)
    for k in range(cells if cells > 1 else 0):
        wave, cell = np.cos(np.pi * (k + 0.5) / cells), part[f"cell{k + 1}"]
        cell.temperature, cell.composition = 330 + 10 * wave, {"A": 0.7 + 0.2 * wave, "B": 0.3 - 0.2 * wave}
    return model.compile()


@pytest.mark.parametrize("view", ["energy", "entropy"])
def test_slab_keeps_its_enthalpy_and_gains_entropy_until_equilibrium(view):
    expected = CASES["slab"][f"{view}_view"]["expected"]
    run = slab(view).simulate(np.union1d(expected["t"], np.arange(0, 400, 10)))
    rows = np.searchsorted(run.time, expected["t"])
    assert run["slab.enthalpy"] == pytest.approx(np.full(len(run.time), 1.52556e8), rel=1e-7)
    assert run["slab.entropy"][rows] == pytest.approx(expected["S"], rel=1e-7)
    assert (np.diff(run["slab.entropy"][:-1]) > 0).all()
    T, a = (run.profile(f"slab.{name}").iloc[rows, [0, -1]].to_numpy() for name in ("temperature", "mass.A"))
    assert pytest.approx(np.array(expected["T_ends"]), abs=TOLERANCE["slab_T_K"]) == T
    assert a / 2 == pytest.approx(np.array(expected["theta_A_ends"]), abs=TOLERANCE["slab_theta_abs"])
    assert run.profile("slab.entropy_production").to_numpy().min() > -1e-9
    assert run.profile("slab.r1.entropy_production").to_numpy().min() > -1e-9


@pytest.mark.parametrize("view", ["energy", "entropy"])
def test_slab_has_the_blocks_of_its_view(view):
    chain = slab(view, 6).port_hamiltonian().distributed("slab")
    stores = ["cell.mass.A", "cell.mass.B", "cell.entropy" if view == "energy" else "cell.enthalpy"]
    if view == "energy":
        fluxes = [f"face.{each}.f" for each in ("species_A", "species_B", "heat")]
        rest = ["cell.r1.kinetics.f", *(f"{each}2" for each in fluxes), "cell.r1.kinetics.f2"]
    else:
        fluxes, rest = [f"face.transport.f{k}" for k in (1, 2, 3)], ["cell.r1.kinetics"]
    order, count = [chain.ports.index(name) for name in (*stores, *fluxes, *rest)], len(chain.ports)
    assert count == {"energy": 11, "entropy": 7}[view]
    P1, P0 = np.zeros((2, count, count))
    P1[:3, 3:6], P0[:2, 6], P0[2, 7:] = -np.eye(3), [-M, M], -1
    assert chain.P1[np.ix_(order, order)] == pytest.approx(P1 + P1.T)
    assert chain.P0[np.ix_(order, order)] == pytest.approx(P0 - P0.T)
    assert chain.B[order].ravel() == pytest.approx(-np.eye(count)[2])
    assert chain.boundary == stores + fluxes


@pytest.mark.parametrize("view", ["energy", "entropy"])
def test_power_identity_holds_for_random_efforts(view):
    form, random = slab(view, 6).port_hamiltonian(), np.random.default_rng(1)
    on_grid = random.normal(size=len(form.ports))
    assert on_grid @ form.interconnection @ on_grid == pytest.approx(0, abs=1e-12)
    chain = form.distributed("slab")
    (nodes, weights), shapes = (
        np.polynomial.legendre.leggauss(8),
        [Polynomial(random.normal(size=6)) for _ in chain.ports],
    )
    E, slope, ends = (
        np.array([each.deriv(k)(x) for each in shapes]) for k, x in ((0, nodes), (1, nodes), (0, np.array([-1, 1])))
    )
    u = random.normal(size=(1, 8))
    F, y = chain.P1 @ slope + chain.P0 @ E + chain.B @ u, -chain.B.T @ E
    crossing = np.diff((ends[:3] * ends[3:6]).sum(axis=0)).item()
    assert ((E * F).sum(axis=0) + (y * u).sum(axis=0)) @ weights + crossing == pytest.approx(0, abs=1e-11)


def test_closed_reaction_port_gives_the_pseudo_hamiltonian_forms():
    expected, state = CASES["points"]["closed_port"]["expected"], CASES["points"]["availability"]["expected"]
    energetic, entropic = slab("energy", 1, False), slab("entropy", 1, False)
    form, point = energetic.port_hamiltonian(), energetic.initial_state()
    assert pytest.approx(np.array(expected["J_energy"]), rel=1e-6) == form.J
    assert np.abs(form.R).max() < 1e-15
    assert [*form.gradient, energy(form, point)] == pytest.approx([*state["mu"], 360, state["h"]], rel=1e-6)
    found = [M * point["slab.r1.rate"], point["slab.cell1.r1.entropy_production"], point["slab.entropy"]]
    assert found == pytest.approx([expected["mass_rate"], expected["sigma_reaction"], state["s"]], rel=1e-6)

    shared, plain = entropic.port_hamiltonian(share_flows=True), entropic.port_hamiltonian()
    assert shared.J[:2, :2] == pytest.approx(np.array(expected["J_entropy"]), rel=1e-6)
    assert shared.R[:2, :2] == pytest.approx(np.array(expected["R_entropy"]), rel=1e-6)
    assert np.linalg.eigvalsh(shared.R[:2, :2]) == pytest.approx(expected["eig_R"], rel=1e-6)
    assert [each.gradient @ each.R @ each.gradient for each in (shared, plain)] == pytest.approx(
        [expected["sigma_reaction"]] * 2, rel=1e-6
    )
    assert np.linalg.eigvalsh(plain.R).min() > -1e-15
    assert energy(plain, entropic.initial_state()) == pytest.approx(-state["s"], rel=1e-6)


# Boundary inputs


@pytest.mark.parametrize("name", CASES["boundary"])
def test_one_of_two_factorisations_certifies_the_isothermal_reactor(name):
    p = CASES["boundary"][name]
    v, D, k = p["v"], p["D"], p["k"]
    inputs = {"start": [[v, -D], [0, 0]], "end": [[0, 0], [0, D]]}
    tests = {
        "A": bg.check_well_posed(P=[0, -v], G=[np.sqrt(k / D), 1], S=D, **inputs),
        "B": bg.check_well_posed(G=[[1, 0], [0, -1]], S=[[k, 0], [-v, D]], **inputs),
    }
    for (key, found), Q in zip(tests.items(), ([[-v, 1], [1, 0]], [[0, -1], [-1, 0]])):
        assert found.Q.tolist() == Q
        assert pytest.approx(np.array(p[f"W_{key}"]), rel=1e-6, abs=1e-12) == found.W
        assert found.supply == pytest.approx(np.array(p[f"WSW_{key}"]), rel=1e-6, abs=1e-12)
        assert found.certified == p[f"certified_{key}"]
        assert ("Not certified" in str(found)) != found.certified


def test_line_is_certified_with_a_resistor_at_its_end_but_not_with_a_negative_one():
    def test(load, start=([1, 0], [0, 0])):
        return bg.check_well_posed(P=[np.zeros((2, 2)), [[0, -1], [-1, 0]]], start=start, end=[[0, 0], [1, -load]])

    assert (test(50).certified, test(0).certified) == (True, True)
    assert test(-50).objections == ["with the inputs at zero, power can still enter through the ends"]
    assert "it takes 2 independent inputs, and 1 of 2" in str(test(50, start=np.zeros((2, 2))))


def test_second_order_operator_with_varying_dissipation():
    """dz/dt = -(S z'')'', clamped at one end, with the moment and the shear force as the inputs at the other."""

    def test(S, shear):
        clamped = [[1, 0, 0, 0], [0, 1, 0, 0], [0] * 4, [0] * 4]
        return bg.check_well_posed(
            G=[0, 0, 1], S=S, start=clamped, end=[[0] * 4, [0] * 4, [0, 0, 3, 0], shear], length=2
        )

    free = test(lambda x: 1 + x, [0, 0, 1, 3])
    assert free.certified
    assert np.count_nonzero(free.W[3]) == 2
    assert not test(lambda x: 1 + x, [5, 0, 1, 3]).certified
    assert "semidefinite at x = 0.51 m" in str(test(lambda x: (x - 0.5) * (x - 1), [0, 0, 1, 3]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"P": [1, 1]}, r"P\[0\] must be skew"),
        ({"P": [0]}, "must reach order 1"),
        ({"P": [0, 0]}, "hold no derivative"),
        ({"G": [0, 1]}, "Give both, or neither"),
        ({"G": [0, 1], "S": np.eye(2)}, "S must be 1 by 1"),
        ({"P": [0, -1], "start": [[0, 1]]}, "no power crosses"),
        ({"P": [0, "v"]}, "finite numbers"),
    ],
)
def test_bad_operator_is_refused(keywords, message):
    with pytest.raises(bg.ModelError, match=message):
        bg.check_well_posed(**({"start": [[1]], "end": [[0]]} | keywords))
