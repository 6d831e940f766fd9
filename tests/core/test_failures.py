"""A run that cannot go on says when, where and why, and keeps what it has."""

import io
import os
import signal
import threading

import numpy as np
import pytest
from netlist import graph

import bondgraph as bg
from bondgraph._simulation import progress


def self_driven(law, initial):
    model = graph("S C", S=bg.Sf(law, x=0.0), C=bg.C(1.0, initial=initial))
    model.connect(model["C.q"], model["S.x"])
    return model.compile()


def test_blow_up_gives_its_time_and_state_and_keeps_the_run(capfd):
    with pytest.raises(bg.SolverError, match="At t = 1 s .*'C.q'") as caught:
        self_driven("f = x**2", 1.0).simulate(np.linspace(0, 2, 22))
    run = caught.value.result
    assert (caught.value.variable, caught.value.time) == ("C.q", pytest.approx(1.0, rel=1e-6))
    np.testing.assert_allclose(run["C.q"], 1 / (1 - run.time), rtol=1e-5)
    assert len(run.time) == 11
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("law", ["f = -1 - sqrt(x)", "f = -1 + 1e-3*log(x)", "f = -1 + 0.1*acos(1 - x)"])
def test_law_that_leaves_its_domain_is_named(law):
    with pytest.raises(bg.SolverError, match="law of 'S' gives no finite value") as caught:
        self_driven(law, 1.0).simulate(10)
    assert 0.5 < caught.value.time < 1.2


def test_division_by_zero_at_the_start_is_named():
    with pytest.raises(bg.SolverError, match="At t = 0 s the law of 'R' .*R.value = 0"):
        graph("U j C, j R", U=bg.Se(1.0), j=bg.One(), R=bg.R(0.0), C=bg.C(1.0)).compile().simulate(1)


def test_output_that_is_not_finite_raises_when_it_is_read():
    model = graph("S C", S=bg.Sf(-1.0), C=bg.C(1.0, initial=1.0))
    model.add("root", bg.Sensor(model["C.q"] ** 0.5))
    run = model.compile().simulate([0.75, 2])
    assert run["C.q"][0] == pytest.approx(0.25)
    with pytest.raises(bg.SolverError, match="At t = 2 s .*'root'"):
        run["root"]


def test_law_with_no_solution_is_named():
    with pytest.raises(bg.SolverError, match="'R'") as caught:
        graph("U R", U=bg.Se("e = t"), R=bg.R("e = f/(1 + abs(f))")).compile().simulate(2)
    assert caught.value.time == pytest.approx(1.0, abs=1e-3)


def test_stall_is_reported():
    system = graph("v m, v k", v=bg.One(), m=bg.I(1e-7, initial=1.0), k=bg.C(1e-7)).compile()
    with pytest.raises(bg.SolverError, match="stalls"):
        system.simulate(1000)


def test_square_root_outflow_runs_empty_without_nan():
    run = self_driven("f = -0.1*sqrt(x)", 1.0).simulate(100)
    np.testing.assert_allclose(run["C.q"], np.maximum(1 - run.time / 20, 0) ** 2, atol=1e-6)


@pytest.mark.parametrize("law", ["e = k*f*abs(f)", "f = sign(e)*sqrt(abs(e))/k**0.5", "e = k*sign(f)*f**2"])
@pytest.mark.parametrize(
    ("k", "capacity", "efforts"), [(1e8, 1e-4, (2e4, 1e4)), (1.0, 1.0, (3.0, 0.0)), (1e10, 1e-9, (6e5, 5e5))]
)
def test_two_stores_come_to_rest_through_an_orifice(law, k, capacity, efforts):
    first, second = (bg.C(capacity, initial=capacity * effort) for effort in efforts)
    run = graph("a j b, j R", a=first, b=second, j=bg.One(), R=bg.R(law, k=k)).compile().simulate(1e4)
    assert run["a.e"][-1] == pytest.approx(sum(efforts) / 2, rel=1e-7)


def test_orifices_in_series_start_from_rest_and_reverse():
    model = graph(
        "U j R1, j R2", U=bg.Se("e = 5*sin(t)"), j=bg.One(), R1=bg.R("e = 2*f*abs(f)"), R2=bg.R("e = 3*f*abs(f)")
    )
    run = model.compile().simulate(10)
    np.testing.assert_allclose(run["j.f"] * np.abs(run["j.f"]), np.sin(run.time), atol=1e-5)


def test_store_drains_to_rest_through_orifices_in_series():
    model = graph(
        "C j R1, j R2", C=bg.C(1.0, initial=4.0), j=bg.One(), R1=bg.R("e = f*abs(f)"), R2=bg.R("e = 3*f*abs(f)")
    )
    run = model.compile().simulate(30)
    np.testing.assert_allclose(run["C.e"], 4 * np.maximum(1 - run.time / 8, 0) ** 2, atol=1e-5)


@pytest.mark.parametrize(
    ("law", "power"),
    [("e = k*f*abs(f)**0.852", 1.852), ("e = k*f**3", 3), ("f = sign(e)*abs(e)**0.54/k**0.54", 1 / 0.54)],
)
def test_other_power_laws_reverse_in_series_and_drain_to_rest(law, power):
    run = (
        graph("U j R1, j R2", U=bg.Se("e = 5*sin(t)"), j=bg.One(), R1=bg.R(law, k=2), R2=bg.R(law, k=3))
        .compile()
        .simulate(10)
    )
    np.testing.assert_allclose(np.sign(run["j.f"]) * np.abs(run["j.f"]) ** power, np.sin(run.time), atol=1e-5)
    run = graph("C R", C=bg.C(1.0, initial=1.0), R=bg.R(law, k=1)).compile().simulate([1, 1000])
    np.testing.assert_allclose(run["C.e"], [(1 / power) ** (power / (power - 1)), 0], atol=1e-6)


@pytest.fixture
def long_run():
    system = graph("v m, v k", v=bg.One(), m=bg.I(1.0, initial=1.0), k=bg.C(1.0)).compile()
    system.simulate(1)
    return system


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_stops_cleanly_and_keeps_the_run(long_run, capfd):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            long_run.simulate(np.geomspace(1, 3e6, 50))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    run = caught.value.result
    assert 0 < len(run.time) < 50
    assert run["m.p"][0] == pytest.approx(np.cos(1.0), rel=1e-6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(long_run, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr("sys.stderr", stream)
    long_run.simulate(10)
    assert ("graph" in stream.getvalue()) == terminal
