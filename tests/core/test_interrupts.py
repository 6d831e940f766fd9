"""Ctrl-C stops the work, whatever CasADi makes of it."""

import contextlib
import signal
import threading

import pytest

import bondgraph as bg
from bondgraph._numeric.calls import Call
from bondgraph._numeric.interrupts import complaint_of
from bondgraph.library import Sampler
from bondgraph.models import two_tanks

pytestmark = pytest.mark.usefixtures("keyboard")


@pytest.fixture(scope="module")
def system():
    return two_tanks.build().compile()


def press_in_a_call(monkeypatch, disguise, number=20):
    """In the call of that number, Ctrl-C is caught and becomes the error `disguise`, or nothing."""
    calls, plain = [], Call.__call__

    def call(self, point):
        calls.append(point.t)
        if len(calls) == number:
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            if disguise:
                raise disguise("from CasADi")
        return plain(self, point)

    monkeypatch.setattr(Call, "__call__", call)
    return calls


WORK = {
    "fit": lambda system, log: system.fit(log, free="pipe.cd"),
    "continuation": lambda system, _: system.continuation("pump.flow", (0.5, 2)),
    "best": lambda system, _: system.best_steady_state(maximize="L2", free={"pump.flow": (0.5, 2)}),
}


@pytest.mark.parametrize("disguise", [None, SystemError, RuntimeError])
@pytest.mark.parametrize("work", WORK)
def test_analysis_stops_at_once(system, monkeypatch, work, disguise):
    log = system.simulate(range(0, 600, 10), parameters={"pipe.cd": 0.03}).log()
    calls = press_in_a_call(monkeypatch, disguise)
    with pytest.raises(KeyboardInterrupt):
        WORK[work](system, log)
    assert len(calls) < 100
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert system.steady_state()["pipe.flow"] == pytest.approx(1)


@pytest.mark.parametrize("disguise", [None, SystemError, RuntimeError])
def test_simulation_stops_and_keeps_its_run(monkeypatch, disguise):
    plant = two_tanks.build()
    plant.add("held", Sampler(input=plant["L2"], period=1))
    system = plant.compile()
    press_in_a_call(monkeypatch, disguise, 200)
    with pytest.raises(bg.Interrupted) as caught:
        system.simulate(600)
    assert 0 < caught.value.result.time[-1] < 200


def test_handler_of_ones_own_and_other_threads_are_left_alone(system, monkeypatch):
    ends = []
    thread = threading.Thread(target=lambda: ends.append(system.simulate(10).time[-1]))
    thread.start()
    thread.join()
    signal.signal(signal.SIGINT, lambda *_: ends.append("pressed"))
    press_in_a_call(monkeypatch, None, 3)
    assert system.steady_state()["pipe.flow"] == pytest.approx(1)
    assert ends == [10, "pressed"]


def test_disguise_is_seen_through_under_any_handler():
    def run():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        complaint_of(run)
