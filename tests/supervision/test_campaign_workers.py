"""Campaigns in other processes, and campaigns in which some runs fail."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from diagnosis_plants import chain

import bondgraph as bg
from bondgraph import supervision
from bondgraph.supervision import _campaign

NOISE = {"L1": 0.002}
SETTING = {"times": range(0, 600, 2), "start": 300, "noise": NOISE}


class Guard(bg.Component):
    level = bg.SignalInput("m", "the level watched")

    def build(self):
        self.require("level < 50", "the tank has burst")


@pytest.fixture(scope="module")
def system():
    plant = chain(3, levels=[1])
    plant.add("guard", Guard(level=plant["L1"]))
    return plant.compile()


@pytest.fixture(scope="module")
def monitor(system):
    made = supervision.analyze(system, faults=["t1.leak", "L1.bias"]).monitor(
        healthy=system.simulate(SETTING["times"]).log(NOISE, seed=0)
    )
    assert made.arrs["r1"].method == "observer"
    return made


def test_results_do_not_depend_on_the_workers_nor_on_a_monitor_in_use(system, monitor, monkeypatch):
    def runs(**where):
        return supervision.campaign(system, monitor, {"t1.leak": 0.005}, seeds=[4, 2, 9], **SETTING, **where).runs

    here = runs(workers=1)
    assert here["seed"].tolist() == [4, 2, 9] * 2
    assert here["detected"].tolist() == [False] * 3 + [True] * 3
    monitor.step(0, {"L1": 0.3})
    monkeypatch.setattr(_campaign, "_SEEDS_A_TASK", 2)
    with ThreadPoolExecutor(2) as executor:
        for where in ({"workers": 2}, {"executor": executor}):
            pd.testing.assert_frame_equal(runs(**where), here, check_exact=True)


def test_failed_simulation_is_recorded_and_counts_in_no_rate(system, monitor):
    with pytest.warns(bg.ModelWarning, match="2 of 6 runs failed.*'L1.bias' of size 100, seed 1.*burst"):
        result = supervision.campaign(system, monitor, {"L1.bias": [100, 0.1]}, seeds=[1, 2], **SETTING, workers=1)
    assert result.errors[["fault", "size", "seed"]].to_numpy().tolist() == [["L1.bias", 100, 1], ["L1.bias", 100, 2]]
    assert result.summary["detection_rate"].to_dict() == {("healthy", 0): 0, ("L1.bias", 0.1): 1}
    assert "2 more run(s) failed" in repr(result)


def test_failed_seed_loses_no_other_and_ctrl_c_keeps_what_was_done(system, monitor, monkeypatch, keyboard):
    log, seen = bg.Result.log, []

    def flaky(run, noise, seed):
        if len(run.time) > 1:
            seen.append(seed)
            if len(seen) == 3:
                signal.raise_signal(signal.SIGINT)
            if seed == 1:
                raise bg.DataError("unreadable")
        return log(run, noise, seed)

    monkeypatch.setattr(bg.Result, "log", flaky)
    with pytest.raises(bg.Interrupted) as caught:
        supervision.campaign(system, monitor, {"L1.bias": 0.1}, seeds=[1, 2], **SETTING, workers=1)
    result = caught.value.result
    assert result.runs[["fault", "seed"]].to_numpy().tolist() == [["healthy", 2]]
    assert result.errors["error"].tolist() == ["unreadable", *["It was not run, because of Ctrl-C."] * 2]


@pytest.mark.parametrize("options", [{"noise": {"L9": 1}}, {"seeds": [1, -1]}, {"inputs": {"feed.flo": 1}}])
def test_mistake_in_what_the_runs_share_is_no_failed_run(system, monitor, options):
    with pytest.raises(bg.ModelError, match="^(?!Every run)"):
        supervision.campaign(system, monitor, {}, **SETTING | options)
