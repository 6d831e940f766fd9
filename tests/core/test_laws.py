"""Law text is parsed and never evaluated; laws are inverted only where the inverse is unique."""

import math

import numpy as np
import pytest
import sympy
from netlist import graph

import bondgraph as bg
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.law import read_law

REFUSED = {
    "e = ": "malformed",
    "e = 2*": "malformed",
    "e = (f": "malformed",
    "e = f # note": "malformed",
    "e = f\0": "malformed",
    "e f": "exactly one '='",
    "e = f = 2": "exactly one '='",
    "e == f": "exactly one '='",
    "e = f.real": "more than numbers",
    "e = f.__class__": "more than numbers",
    "e = [f][0]": "more than numbers",
    "e = 'f'": "more than numbers",
    "e = (lambda: f)()": "more than numbers",
    "e = f if f else 1": "more than numbers",
    "e = 1j*f": "more than numbers",
    "e = f % 2": "more than numbers",
    "e = sin(*f)": "more than numbers",
    "e = print(f)": "'print' is not a known function",
    "e = __import__(f)": "not a known function",
    "e = sinn(f)": "Did you mean 'sin'",
    "e = sin(f, f)": "takes 1 argument",
    "e = k*f": "unknown name 'k'",
    "e = q": "unknown name 'q'",
    "e = 9**9**9**9*f": "exponent beyond",
    "e = f*9^9^9^9": "exponent beyond",
    "e = ((2*f)**999)**999": "not a finite",
    "e = f*(999**999)**999": "not a finite",
    "e = f*exp(exp(exp(99)))": "not a finite",
    "e = f*1e999": "not a finite",
    "e = f/0": "not a finite",
    "e = f*sqrt(-1)": "not a finite",
    "e = f*log(0)": "not a finite",
    "e = exp(log(2*f)*999*999*999)": "not a finite",
    "e = " + "9" * 5000 + "*f": "malformed|not a finite",
    "e = " + "(" * 3000 + "f" + ")" * 3000: "malformed|nested",
    "e = " + "-" * 5000 + "f": "nested",
    "e = " + "sin(" * 40 + "f" + ")" * 40: "nested more than 30",
    "e = " + "f**" * 2000 + "f": "nested",
    "e = " + "f + " * 100_000 + "f": "longer than 10000",
    "e = " + "mod(" * 25 + "f" + ", 7)" * 25: "more than 20000 parts",
    "e = " + "sign(0.5 + " * 14 + "f" + ")" * 14: "more than 20000 parts",
    "1 = 2": "none of its variables",
    "e = e": "none of its variables",
}


@pytest.mark.parametrize("law", REFUSED, ids=lambda law: repr(law[:30]))
def test_bad_text_is_refused_in_one_short_line(law):
    with pytest.raises(bg.ModelError, match=REFUSED[law]) as caught:
        bg.R(law)
    assert len(str(caught.value)) < 400
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("function", ["sin", "abs", "tanh", "sqrt", "asinh", "step", "exp", "log", "cosh"])
def test_deepest_law_allowed_compiles(function):
    law = "e = f + " + f"{function}(0.5 + " * 14 + "f" + ")" * 14
    assert graph("S R", S=bg.Sf(0.3), R=bg.R(law)).compile().states == []


def test_long_flat_sum_is_accepted():
    law = "e = " + " + ".join(f"sin({k}*f)" for k in range(1, 500))
    point = graph("S R", S=bg.Sf(0.3), R=bg.R(law)).compile().initial_state()
    assert point["R.e"] == pytest.approx(np.sin(0.3 * np.arange(1, 500)).sum())


@pytest.mark.parametrize(
    "law",
    [
        "e = 2*f + 1",
        "e = 3*f*abs(f)",
        "e = f**3",
        "e = exp(2*f) - 3",
        "e = 4*tanh(f/2)",
        "e = sinh(f) - 0.2",
        "e = 1/(f + 3)",
        "e = 2**f - 3",
        "e = sign(f)*abs(f)**1.75",
        "e = 3*f + f**3",
        "e = f + atan(f)",
        "f = e + 0.1*e**5",
        "f*(2 + e**2) = e",
        "e = 2*ssqrt(f, 0.1)",
        "e = max(f, 3*f)",
    ],
)
@pytest.mark.parametrize("flow", [-0.7, 0.4])
def test_law_gives_the_same_point_in_either_causality(law, flow):
    if law.startswith("f*(2"):
        flow /= 4
    effort = graph("S R", S=bg.Sf(flow), R=bg.R(law)).compile().initial_state()["R.e"]
    assert graph("S R", S=bg.Se(effort), R=bg.R(law)).compile().initial_state()["R.f"] == pytest.approx(flow, rel=1e-9)


def test_inverse_of_a_root_does_not_take_the_other_branch():
    system = graph("S R", S=bg.Sf(2.0), R=bg.R("f = sqrt(e)")).compile()
    assert system.initial_state()["R.e"] == pytest.approx(4.0)
    with pytest.raises(bg.SolverError, match="'R'"):
        system.initial_state(inputs={"S": -2.0})["R.e"]


def test_law_declared_not_invertible_is_not_inverted():
    with pytest.raises(bg.ModelError, match="'R' is declared not invertible"):
        graph("S R", S=bg.Sf(1.0), R=bg.R("f = 2*e", invertible=False)).compile()


def test_sympy_equation_is_a_law_and_sympy_names_are_ordinary_keywords():
    e, f, gamma = sympy.symbols("e f gamma")
    from_sympy = bg.R(sympy.Eq(e, gamma * sympy.Max(f, 0) + sympy.pi), gamma=2.0)
    from_text = bg.R("e = I*E*S*N*f*beta", I=2.0, E=3.0, S=1.0, N=1.0, beta=0.5)
    point = graph("S j a, j b", S=bg.Sf(1.5), j=bg.One(), a=from_sympy, b=from_text).compile().initial_state()
    assert (point["a.e"], point["b.e"], point["b.I"]) == pytest.approx((3 + math.pi, 4.5, 2.0))


def test_unknown_sympy_function_is_refused():
    with pytest.raises(bg.ModelError, match="besselj"):
        bg.R(sympy.Eq(sympy.Symbol("e"), sympy.besselj(0, sympy.Symbol("f"))))


def test_slope_of_the_absolute_value_of_a_fractional_power_is_real():
    law = read_law("y = abs(x**a - 2)")
    slope = law.slope(law.names.index("x"))
    values = [{"a": 0.5, "x": np.array([1.0, 9.0]), "y": 0.0}[name] for name in law.names]
    assert slope.evaluate(values, NUMPY) == pytest.approx([0.5, -1 / 6])
