"""The noise block."""

import numpy as np
import pytest

import bondgraph as bg
from bondgraph.library import Noise


def test_noise_is_held_repeatable_of_the_right_size_and_independent_between_blocks():
    model = bg.Model()
    model.add("a", Noise(input=3 * bg.t, deviation=2, period=1))
    model.add("b", Noise(deviation="2 degC", period=1))
    system, times = model.compile(), np.arange(2000) / 2
    run = system.simulate(times)
    a, b = run["a"] - 3 * times, run["b"]
    np.testing.assert_allclose(a[::2], a[1::2], atol=1e-9)
    assert (a.mean(), b.mean(), a.std(), b.std()) == pytest.approx((0, 0, 2, 2), abs=0.2)
    assert np.abs(np.corrcoef([a[2:], b[2:], b[:-2]]) - np.eye(3)).max() < 0.1
    assert system.simulate(times[:9])["b"].tolist() == b[:9].tolist()
    assert system.simulate(times[:9], parameters={"b.seed": 1})["b"][0] != b[0]
    with pytest.raises(bg.ModelError, match="seed of 'b' must be a whole number"):
        system.simulate(1, parameters={"b.seed": 0.5})
