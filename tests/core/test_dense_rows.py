"""Models in which every store meets one common store, so that the Jacobian has a dense row and a dense column."""

import numpy as np
import pytest
from scipy.linalg import expm

import bondgraph as bg


@pytest.mark.parametrize("implicit", [False, True])
def test_star_of_stores_follows_its_matrix_exponential(implicit):
    count, model = 150, bg.Model("star")
    hub = model.add("hub", bg.Zero())
    model.connect(hub, model.add("C", bg.C(2.0, initial=1.0)))
    conductances = np.geomspace(1e-2, 1e4, count)
    for k, conductance in enumerate(conductances):
        arm = model.add(f"arm{k}", bg.One())
        model.connect(hub, arm, model.add(f"C{k}", bg.C(1.0)))
        law = "f + tanh(f) = g*e + tanh(g*e)" if implicit and not k else "f = g*e"
        model.connect(arm, model.add(f"R{k}", bg.R(law, g=conductance)))
    matrix = np.diag(-np.append(conductances.sum() / 2, conductances))
    matrix[0, 1:], matrix[1:, 0] = conductances / 2, conductances
    system = model.compile()
    run = system.simulate(3)
    assert system.steady_state()["C.e"] == pytest.approx(1 / (2 + count))
    assert [run["C.e"][-1], run["C0.e"][-1]] == pytest.approx(expm(3 * matrix)[:2, 0] / 2, rel=1e-6)
