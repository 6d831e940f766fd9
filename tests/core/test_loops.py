"""Converters, logarithms that cancel, and loops that need a guess or a detour to be solved."""

import numpy as np
import pytest
from netlist import alone, graph
from scipy.optimize import brentq

import bondgraph as bg


@pytest.mark.parametrize("source", [bg.Se(300.0), bg.Sf(600.0)], ids=["effort", "flow"])
def test_converter_passes_either_causality(source):
    model = graph("source gibbs sink", source=source, gibbs=bg.Converter(flow="f2 = f1/e1"), sink=bg.R(150.0))
    point = model.compile().initial_state()
    assert (abs(point["sink.e"]), abs(point["sink.f"]), point["source.f"]) == pytest.approx((300, 2, 600))


def test_exponential_of_a_potential_is_exact_at_zero_amount():
    model = graph(
        "store R",
        store=bg.C("e = 3 + 2*slog(q)", initial=0.0),
        R=bg.R("f = 0.5*exp((e - 3)/2)", invertible=False),
    )
    system = model.compile()
    assert pytest.approx(np.array([[-0.5]])) == system.linearize().A
    assert system.simulate([2], initial={"store.q": 1})["store.q"] == pytest.approx([1 / np.e])


@pytest.mark.parametrize("guess", [-5.0, 5.0])
def test_guess_chooses_the_root(guess):
    class Roots(bg.Component):
        x = bg.Variable("", "a root")
        y = bg.Variable("", "its square")

        def build(self):
            self.equation("y = x**2")
            self.equation("y - x = 6")
            self.start("x", guess, guess=True)

    assert alone(Roots(), "roots").compile().initial_state()["roots.x"] == pytest.approx(3 if guess > 0 else -2)


@pytest.mark.parametrize("voltage", [-50.0, 50.0])
def test_leaky_diodes_back_to_back_are_solved_from_rest(voltage):
    def current(drop):
        return 1e-12 * np.expm1(drop / 0.025) + drop / 1e9

    model = graph(
        "U j load, j one, j other",
        U=bg.Se(voltage),
        j=bg.One(),
        load=bg.R(10.0),
        one=bg.R("f = 1e-12*(exp(e/0.025) - 1) + e/1e9"),
        other=bg.R("f = -1e-12*(exp(-e/0.025) - 1) + e/1e9"),
    )
    forward = brentq(lambda drop: current(drop) + current(drop + 10 * current(drop) - 50), 0, 0.5, xtol=1e-14)
    assert model.compile().initial_state()["j.f"] == pytest.approx(np.sign(voltage) * current(forward), rel=1e-6)


def test_softplus_rounds_a_corner_and_never_overflows():
    system = graph("U R", U=bg.Se("e = t - 1000"), R=bg.R("f = softplus(e)")).compile()
    assert system.simulate([0, 1000, 2000])["R.f"] == pytest.approx([0, np.log(2), 1000])
