"""Profiles over numbered parts, and conditions that only warn."""

import numpy as np
import pytest

import bondgraph as bg
from bondgraph.library import FlowSource, HeatExchanger, Reaction, TubularReactor


@pytest.fixture(scope="module")
def tube():
    plant = bg.Model("plant")
    reactor = TubularReactor(length=3, area=0.01, cells=12, reactions=[Reaction("A -> B", rate_constant=0.02)])
    plant.connect(plant.add("feed", FlowSource(flow=0.5, concentration={"A": 1000})), plant.add("tube", reactor))
    return plant.compile()


def test_a_profile_has_a_row_per_time_and_a_column_per_position(tube):
    run = tube.simulate([0, 30, 2000])
    table = run.profile("tube.concentration.A")
    assert table.index.tolist() == [0, 30, 2000]
    assert table.columns.tolist() == pytest.approx((np.arange(12) + 0.5) / 4)
    assert table.iloc[-1].tolist() == pytest.approx(1000 / 1.1 ** np.arange(1, 13))
    assert table.iloc[:, 10].tolist() == run["tube.cell11.concentration.A"].tolist()


def test_a_point_has_a_profile_too_and_of_any_part_of_a_cell(tube):
    rates = tube.steady_state().profile("tube.r1.rate")
    assert rates.index.name == "position"
    assert rates.tolist() == pytest.approx(0.02 * 0.0025 * 1000 / 1.1 ** np.arange(1, 13))


def test_cells_without_a_length_go_by_number():
    plant = bg.Model("plant")
    exchanger = plant.add("X", HeatExchanger(ua=100, tube_volume=0.1, shell_volume=0.1, cells=3))
    plant.connect(plant.add("hot", FlowSource(flow=1, temperature=350)), exchanger.tube)
    plant.connect(plant.add("cold", FlowSource(flow=1)), exchanger.shell)
    profile = plant.compile().initial_state().profile(exchanger.tube.temperature)
    assert (profile.index.name, profile.index.tolist()) == ("cell", [1, 2, 3])


def test_a_profile_is_plotted_against_position_and_time(tube):
    from matplotlib import pyplot

    figure = tube.simulate(100).plot_profile("tube.concentration.B")
    curves, whole = figure.axes[:2]
    assert (whole.get_xlabel(), whole.get_ylabel(), curves.get_ylabel()) == ("position [m]", "time [s]", "[mol/m3]")
    assert [curves.lines[k].get_label() for k in (0, -1)] == ["0 s", "100 s"]
    pyplot.close(figure)


def test_a_misspelt_profile_is_offered_the_nearest(tube):
    with pytest.raises(bg.ModelError, match="Did you mean 'tube.temperature'"):
        tube.initial_state().profile("tube.temprature")


def test_an_expectation_warns_once_and_is_logged_each_time():
    class Swing(bg.Component):
        x = bg.Variable("", "a sine")

        def build(self):
            self.equation("der(x) = cos(t)")
            self.expect("x < 0.5", "it swings high.")

    model = bg.Model("m")
    model.add("swing", Swing())
    with pytest.warns(bg.ModelWarning, match=r"At t = 0.5235\d* s in 'swing': it swings high") as caught:
        run = model.compile().simulate(10)
    assert len(caught) == 1
    assert [each.time for each in run.events] == pytest.approx([np.pi / 6, 13 * np.pi / 6], abs=1e-5)
