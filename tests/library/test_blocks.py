"""Signal blocks on a ramp."""

import numpy as np
import pytest

import bondgraph as bg
from bondgraph import library
from bondgraph.library import Delay, Gain, Lag, Limit, Quantiser, Relay, Sampler, Sum, Table, Tank

TIMES = np.array([0.0, 0.3, 1.2, 2.6, 4.1])


def output(block, faults=()):
    model = bg.Model("blocks")
    ramp, block = model.add("ramp", Gain(input=bg.t, gain=1)), model.add("block", block)
    if not isinstance(block, Sum):
        model.connect(ramp, block)
    return model.compile().simulate(TIMES, faults=faults)["block"]


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        (Gain(gain=-2), -2 * TIMES),
        (Sum(terms=[bg.t, 3, bg.t**2], weights=[1, 2, -1]), TIMES + 6 - TIMES**2),
        (Limit(low=1, high=3), np.clip(TIMES, 1, 3)),
        (Limit(high=3), np.minimum(TIMES, 3)),
        (Lag(time_constant=2), TIMES - 2 + 2 * np.exp(-TIMES / 2)),
        (Lag(time_constant="2000 ms", initial=1), TIMES - 2 + 3 * np.exp(-TIMES / 2)),
        (Delay(time=1), np.maximum(TIMES - 1, 0)),
        (Quantiser(resolution=0.5), [0, 0.5, 1, 2.5, 4]),
        (Sampler(period=1), np.floor(TIMES)),
        (Relay(low=1, high=2), [1, 1, 1, 0, 0]),
        (Relay(low=1, high=2, reverse=True, initial=1), [0, 0, 0, 1, 1]),
        (Table(x=[1, 2, 3], y=[5, 7, 4]), np.interp(TIMES, [1, 2, 3], [5, 7, 4])),
    ],
    ids=lambda each: type(each).__name__,
)
def test_output(block, expected):
    np.testing.assert_allclose(output(block), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ([("stuck_on", 0.5, None)], [1, 1, 1, 1, 1]),
        ([("stuck_on", 0.5, 3)], [1, 1, 1, 1, 0]),
        ([("stuck_on", 3, None)], [1, 1, 1, 0, 1]),
        ([("stuck_off", 0, 0.5)], [0, 0, 1, 0, 0]),
        ([("stuck_off", 0.1, 1.1)], [1, 0, 0, 0, 0]),
        ([("stuck_off", 0.1, None), ("stuck_on", 2, None)], [1, 0, 0, 1, 1]),
    ],
)
def test_stuck_relay_holds_its_output_and_follows_its_rule_once_freed(faults, expected):
    faults = [bg.Fault(f"block.{mode}", size=1, start=start, end=end) for mode, start, end in faults]
    np.testing.assert_array_equal(output(Relay(low=1, high=2), faults), expected)


def test_lag_starts_at_its_input():
    model = bg.Model("lags")
    tank = model.add("tank", Tank(area=1, level=0.7))
    model.connect(tank.pressure, model.add("first", Lag(time_constant=1)), model.add("second", Lag(time_constant=1)))
    assert model.compile().simulate([0])["second"][0] == pytest.approx(0.7 * 9810)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Limit(low=2, high=1), "'block' has low = 2 and high = 1"),
        (Relay(low=1, high=1), "low < high"),
        (Relay(low=0, high=1, initial=2), "must start at 0 or 1"),
        (Delay(time=0), "'block.time' must be above 0"),
        (Table(x=[1, 1], y=[0, 1]), "must rise"),
        (Table(x=[1, 2], y=[0]), "as many x as y"),
        (Sum(terms=[1, 2], weights=[1]), "2 terms but 1 weights"),
    ],
)
def test_mistake_is_named(block, message):
    with pytest.raises(bg.ModelError, match=message):
        output(block)


def test_block_without_an_input_or_with_a_threshold_of_another_dimension_is_refused():
    model = bg.Model("m")
    tank, relay = model.add("tank", Tank(area=1)), model.add("relay", Relay(low="1 m", high="2 bar"))
    with pytest.raises(bg.ModelError, match="'relay.input' has no value"):
        model.compile()
    model.connect(tank.level, relay)
    with pytest.raises(bg.ModelError, match="'relay.high'"):
        model.compile()


@pytest.mark.parametrize("name", library.__all__)
def test_every_part_documents_itself_and_its_declarations(name):
    part = getattr(library, name)
    assert part.__doc__
    assert all(each.description for each in getattr(part, "_declared", {}).values())
