"""Implicit equations on which Newton's method has no slope to follow."""

import math

import pytest

import bondgraph as bg


class Cliff(bg.Component):
    height = bg.Parameter("", "where on the cliff the root lies")
    x, y, z = (bg.Variable("", name) for name in "xyz")

    def build(self):
        self.equation("tanh(40*(x - 37)) + tanh(80*(x - 37)) = 2*height + (y - 2*x)**3")
        self.equation("y + sinh(y - 2*x) = 2*x")
        self.equation("tanh(z + x) + tanh(2*(z + x)) = 0")


def start(height):
    model = bg.Model()
    model.add("cliff", Cliff(height=height))
    return model.compile().initial_state()


def test_roots_behind_flat_stretches_are_bracketed_loop_by_loop():
    point = start((math.tanh(0.4) + math.tanh(0.8)) / 2)
    assert [point[f"cliff.{name}"] for name in "xyz"] == pytest.approx([37.01, 74.02, -37.01], rel=1e-10)


def test_a_flat_stretch_with_no_root_behind_it_is_still_an_error():
    with pytest.raises(bg.SolverError, match="'cliff' have no unique solution"):
        start(2.0)
