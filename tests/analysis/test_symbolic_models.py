"""A, B, C and D in sympy."""

import numpy as np
import pytest
import sympy
from analysis_plants import DUTY, FEED, REACTORS, TJ, A, B, T, delayed_lag, level_loop, van_de_vusse
from netlist import GRAPHS, graph, load

import bondgraph as bg

s = sympy.Symbol("s")


def values(*names):
    return [sympy.Symbol(f"{name}.value", real=True) for name in names]


def test_series_circuit_has_the_textbook_matrices_and_transfer_function():
    system = graph("U j R, j L, j C", U=bg.Se(1.0), j=bg.One(), R=bg.R(2.0), L=bg.I(3.0), C=bg.C(4.0)).compile()
    r, l, c = values("R", "L", "C")
    linear = system.linearize_symbolically(inputs=["U"], outputs=["C.e"], states=["L.f", "C.e"])
    assert sympy.Matrix([[-r / l, -1 / l], [1 / c, 0]]) == linear.A
    assert (linear.B.T.tolist(), linear.C.tolist(), linear.D.tolist()) == ([[1 / l, 0]], [[0, 1]], [[0]])
    assert sympy.simplify(linear.transfer_function()[0] - 1 / (l * c * s**2 + r * c * s + 1)) == 0
    assert "A[0, 0] = -R.value/L.value" in str(linear)
    assert linear.at({"R.value": 6, "L.value": 2, "C.value": 1}).A[0, 0] == -3
    with pytest.raises(bg.ModelError, match="need values for 'C.value' and 'L.value'"):
        linear.at({"R.value": 1})


def test_input_that_fixes_a_store_leaves_no_derivative():
    system = graph(
        "U j C1, j n C2, n R", U=bg.Se(0.0), j=bg.One(), n=bg.Zero(), C1=bg.C(1.0), C2=bg.C(2.0), R=bg.R(3.0)
    ).compile()
    first, second, r = values("C1", "C2", "R")
    found = system.linearize_symbolically(inputs=["U"], outputs=["R.e"]).transfer_function()[0]
    assert sympy.simplify(found - r * first * s / (r * (first + second) * s + 1)) == 0
    with pytest.raises(bg.ModelError, match="improper"):
        system.linearize_symbolically(inputs=["U"], outputs=["C1.f"])


def test_reactor_in_concentrations_and_temperatures_gives_the_published_matrices():
    system, case = van_de_vusse("cka"), REACTORS["operating_points"]["cka"]
    linear = system.linearize_symbolically(states=[A, B, T, TJ], inputs=["d", DUTY, FEED])
    assert not {each.name for each in linear.A.free_symbols} & (set(system.states) - {TJ})
    numbers = linear.at(system.steady_state(inputs={DUTY: case["Q"]}))
    np.testing.assert_allclose(numbers.A, case["A"], rtol=1e-5, atol=1e-15)
    np.testing.assert_allclose(numbers.B, case["B"], rtol=1e-5, atol=1e-15)


@pytest.mark.parametrize(
    "build", [lambda: level_loop(low=0.0, high=3.0), lambda: load(GRAPHS["nonlinear_loop"]).compile()]
)
def test_limits_and_nonlinear_loops_agree_with_automatic_differentiation(build):
    system = build()
    symbolic, numeric = system.linearize_symbolically(), system.linearize()
    assert len(symbolic.constraints) == len(system.to_casadi().algebraic)
    for key in "ABCD":
        np.testing.assert_allclose(getattr(symbolic.at(system.initial_state()), key), getattr(numeric, key), rtol=1e-6)


def test_what_has_no_symbolic_form_is_named(tanks):
    with pytest.raises(bg.ModelError, match="'late'"):
        delayed_lag().linearize_symbolically()
    with pytest.raises(bg.ModelError, match="it is a fault mode"):
        tanks.linearize_symbolically(inputs=["upper.leak"])
    with pytest.raises(bg.ModelError, match="not a closed set"):
        tanks.linearize_symbolically(states=["lower.level"])
