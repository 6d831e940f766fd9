"""Parameters from several steady states."""

import math

import pytest

import bondgraph as bg
from bondgraph.library import CSTR, Reaction

FREE = ["R.r1.rate_constant", "R.r1.activation_energy"]
A = "R.concentration.A"
POINTS = [{"R.feed_temperature": 300, A: 800}, {"R.feed_temperature": "66.85 degC", "R.flow": 2, A: 250}]


@pytest.fixture(scope="module")
def reactor():
    plant, reaction = bg.Model("reactor"), Reaction("A -> B", rate_constant=1.0, activation_energy=2e4)
    plant.add("R", CSTR(volume=1, flow=1, feed_temperature=300, feed_concentration={"A": 1000}, reactions=[reaction]))
    return plant.compile()


def test_two_conversions_give_arrhenius_constants(reactor):
    cold, hot = 1e-3 * (1000 / 800 - 1), 2e-3 * (1000 / 250 - 1)
    slope = math.log(hot / cold) / (1 / 300 - 1 / 340)
    found = reactor.calibrate(POINTS, free=FREE)
    assert found == pytest.approx({FREE[0]: cold * math.exp(slope / 300), FREE[1]: slope * 8.314462618}, rel=1e-9)
    assert reactor.steady_state(parameters=found)[A] == pytest.approx(800)


def test_target_beyond_the_bounds_is_a_solver_error(reactor):
    with pytest.raises(bg.SolverError, match="No values of .* were found"):
        reactor.calibrate(POINTS, free={FREE[0]: None, FREE[1]: (0, "30 kJ/mol")})


@pytest.mark.parametrize(
    ("points", "free", "message"),
    [
        (POINTS, FREE[:1], "they give 2 and 1 are free"),
        (POINTS[0], FREE, "takes a list of points"),
        ([POINTS[0], POINTS[0]], FREE, "cannot settle"),
        (POINTS, [FREE[0], "R.flow"], "'R.flow' is free, so a point cannot set it"),
        ([{"R.concentraton.A": 1}], FREE[:1], "Did you mean"),
    ],
)
def test_points_that_cannot_settle_the_parameters_are_refused(reactor, points, free, message):
    with pytest.raises(bg.ModelError, match=message):
        reactor.calibrate(points, free=free)
