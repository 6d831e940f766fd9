"""The smooth table and the effectiveness of a film, in runs and in derivatives."""

import numpy as np
import pytest
import sympy
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

import bondgraph as bg
from bondgraph._symbolic.functions import film_effectiveness
from bondgraph.library import Table


def root(damkohler, order):
    return brentq(lambda eta: damkohler * eta + eta ** (1 / order) - 1, 0, 1, xtol=1e-300, rtol=1e-15, maxiter=2000)


@pytest.mark.parametrize("order", [0.3, 1, 1.58, 2, 5])
def test_film_effectiveness_is_the_root_of_its_equation(order):
    model = bg.Model("film")
    source = model.add("eta", bg.Se("e = film_effectiveness(10**(t - 8), n)", n=order))
    model.connect(source, model.add("load", bg.R(1.0)))
    run = model.compile().simulate(np.linspace(0, 16, 65))
    assert run["load.e"] == pytest.approx([root(10 ** (t - 8), order) for t in run.time], rel=1e-12, abs=0)


def test_film_effectiveness_has_the_slopes_of_that_root():
    damkohler, order = sympy.symbols("damkohler order", real=True)
    slopes = [film_effectiveness(damkohler, order).diff(each) for each in (damkohler, order)]
    expected = [(root(3 + 1e-6, 1.6) - root(3 - 1e-6, 1.6)) / 2e-6, (root(3, 1.6 + 1e-6) - root(3, 1.6 - 1e-6)) / 2e-6]
    assert sympy.lambdify([damkohler, order], slopes)(3.0, 1.6) == pytest.approx(expected, rel=1e-7)


def test_smooth_table_across_a_capacitor_gives_the_monotone_cubic_and_its_slope():
    x, y = [1, 2, 2.5, 4, 7], [0, 1, 5, 5, 2]
    model = bg.Model("table")
    table = model.add("table", Table(input=bg.t, x=x, y=y, smooth=True))
    model.connect(model.add("U", bg.Se(table)), model.add("C", bg.C(1.0)))
    system = model.compile()
    run = system.simulate(np.linspace(0.01, 8, 50))
    curve, inside = PchipInterpolator(x, y), np.clip(run.time, 1, 7)
    slope = curve(inside, 1) * (inside == run.time)
    assert run["C.e"] == pytest.approx(curve(inside), abs=1e-12)
    assert run["C.f"] == pytest.approx(slope, abs=1e-12)
    closed = system.equations.expression("C.f")
    closed = closed.subs(dict.fromkeys(closed.free_symbols - {bg.t}, 1))
    assert sympy.lambdify(bg.t, closed)(run.time) == pytest.approx(slope, abs=1e-12)


def test_short_pulse_in_a_smooth_schedule_is_seen_in_full():
    model = bg.Model("pulse")
    table = model.add("table", Table(input=bg.t, x=[0, 500, 500.01, 500.02, 1000], y=[0, 0, 1, 0, 0], smooth=True))
    model.connect(model.add("I", bg.Sf(table)), model.add("C", bg.C(1.0)))
    assert model.compile().simulate(1000)["C.q"][-1] == pytest.approx(0.01, rel=1e-6)
