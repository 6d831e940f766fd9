"""Where many runs go: this process, local processes, executors and a Dask cluster."""

import contextlib
import io
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bondgraph as bg
from bondgraph._batch import crew, dispatch
from bondgraph._simulation import progress
from bondgraph.cli import main
from bondgraph.library import Noise

PATIENCE = 300  # seconds, after which a test that hangs gives up
DRAWS = {"store.rate": stats.uniform(0.5, 1), "noise.seed": stats.randint(0, 1000)}
FLOWS = {"pump.flow": [1.0, 2.0, 3.0, 4.0, 5.0]}
FREE = {"pipe.cd": (0.005, 0.1), "outlet.cd": (0.005, 0.1)}
MODEL_FILE = """
import bondgraph as bg
from constants import DEFAULT

class Halver(bg.Component):
    keep = bg.Parameter("", "the share kept", default=0.9, above=0)
    x = bg.State("", "the amount", default=1.0)
    y = bg.Variable("", "a sampled one", discrete=True)

    def build(self):
        self.equation("der(x) = -keep*x")
        self.every(1.0, step=self.step)

    def step(self, now):
        return {"y": DEFAULT()}

open("imported", "a").write("once")
plant = bg.Model("own")
plant.add("X", bg.Sensor(plant.add("h", Halver()).x))
"""
CONSTANTS = "open('imported', 'a').write('once')\ndef DEFAULT(): return 7.0\n"


@pytest.fixture(scope="module")
def noisy():
    """A plant with a class that no other process can import."""

    class Store(bg.Component):
        input = bg.SignalInput(None, "what it is fed")
        rate = bg.Parameter("1/s", "how fast it empties", default=1.0)
        x = bg.State("", "its content", default=1.0)
        total = bg.Variable("", "the sum of its samples", discrete=True)

        def build(self):
            self.equation("der(x) = input - rate*x")
            self.expect("x > 0.99", "it is running low")
            self.every(0.5, step=self.step)

        def step(self, now):
            return {"total": now["total"] + now["x"]}

    model = bg.Model("noisy")
    model.connect(model.add("noise", Noise(deviation=0.1, period=0.5)), model.add("store", Store()))
    return model.compile()


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    import dask

    settings = {"distributed.scheduler.allowed-failures": 0, "distributed.comm.timeouts.connect": f"{PATIENCE}s"}
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            memory_limit=0,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def log(tanks):
    run = tanks.simulate(np.arange(0, 200, 10.0), parameters={"pipe.cd": 0.03, "outlet.cd": 0.012})
    return run.log({"L1": 0.002, "L2": 0.002}, seed=1)


@pytest.fixture
def impatient(monkeypatch):
    """Any work counts as long, on a machine of two cores."""
    monkeypatch.setattr(dispatch, "START_SECONDS", 1e-9)
    monkeypatch.setattr(dispatch, "cores", lambda: 2)


def spawned(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def study(system, **where):
    """Its results, the warnings that it gave, and for each run the process and the compiled program."""

    def measure(run):
        tag = vars(run._record.program).setdefault("tag", uuid.uuid4().int % 2**50)
        return {"process": os.getpid(), "program": tag}

    with pytest.warns(bg.ModelWarning, match="running low") as warned:
        result = system.monte_carlo(
            DRAWS, runs=8, seed=5, times=3, outputs=["store.x", "store.total"], measure=measure, **where
        )
    said = [str(each.message) for each in warned if each.category is bg.ModelWarning]
    numbers = [table.to_numpy().tolist() for table in (result.cases, result["store.x"], result["store.total"])]
    return (numbers, said), result.values.groupby("process")["program"].nunique()


def check_study(system, *, here, **where):
    found, programs = study(system, **where)
    assert found == study(system, workers=1)[0]
    assert (os.getpid() in programs.index) == here
    assert set(programs) == {1}


def fatal(flow):
    home = os.getpid()

    def measure(run):
        if run["pump.flow"][0] == flow and os.getpid() != home:
            os._exit(9)
        return run["pump.flow"][0]

    return measure


def check_only_the_fatal_run_is_lost(tanks, **where):
    with pytest.warns(bg.ModelWarning) as warned:
        sweep = tanks.sweep(FLOWS, times=1, measure=fatal(2.0), **where)
    assert sweep.errors == {1: "The process of this run ended with exit code 9."}
    assert sweep.values["measure"].dropna().tolist() == [1, 3, 4, 5]
    return " ".join(str(each.message) for each in warned)


def test_local_workers_give_the_same_results_and_compile_once(noisy):
    check_study(noisy, here=False, workers=2)


def test_threads_give_the_same_results_and_leave_the_streams_alone(noisy):
    before = sys.stderr
    with ThreadPoolExecutor(4) as executor:
        check_study(noisy, here=True, executor=executor)
    assert sys.stderr is before


def test_spawned_pool_gives_the_same_results_and_if_it_breaks_loses_one_run(noisy, tanks, monkeypatch):
    monkeypatch.setattr(dispatch, "cores", lambda: 1)
    with spawned(1) as executor:
        check_study(noisy, here=False, executor=executor)
        assert "BrokenProcessPool" in check_only_the_fatal_run_is_lost(tanks, executor=executor)


def test_tiny_job_starts_no_process_and_is_not_even_packed(tanks, monkeypatch):
    monkeypatch.setattr(dispatch, "START_SECONDS", 1e6)
    packed = []
    monkeypatch.setattr(crew, "pack", packed.append)
    assert set(tanks.sweep(FLOWS, times=1, measure=lambda run: os.getpid()).values["measure"]) == {os.getpid()}
    assert not packed


def test_long_job_spreads_to_other_processes_by_default(tanks, impatient, tmp_path):
    home, mark = os.getpid(), tmp_path / "a worker has run"

    def measure(run):
        if os.getpid() != home:
            mark.touch()
        deadline = time.monotonic() + PATIENCE
        while not mark.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        return os.getpid()

    processes = tanks.sweep(FLOWS, times=1, measure=measure).values["measure"]
    assert (processes == home).tolist()[:2] == [True, False]


def test_process_of_the_users_own_pool_starts_no_more(tanks, impatient, monkeypatch):
    packed = []
    monkeypatch.setattr(crew, "pack", packed.append)
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    assert not tanks.sweep(FLOWS, times=1).errors
    assert not packed


def test_sweep_inside_a_run_stays_in_its_worker(tanks):
    def measure(run):
        return tanks.sweep({"pump.flow": 1}, times=1, measure=lambda run: os.getpid(), workers=2).values["measure"][0]

    with ThreadPoolExecutor(1) as executor:
        assert set(tanks.sweep(FLOWS, times=1, measure=measure, executor=executor).values["measure"]) == {os.getpid()}


def test_work_that_cannot_be_sent_runs_here(tanks, impatient):
    lock = threading.Lock()

    def sweep(**where):
        return tanks.sweep(FLOWS, times=1, measure=lambda run: lock.locked(), **where).values["measure"].tolist()

    assert sweep() == [0] * 5
    with spawned(1) as executor:
        for where in ({"workers": 2}, {"executor": executor}):
            with pytest.warns(bg.ModelWarning, match="go on in this process.*cannot pickle"):
                assert sweep(**where) == [0] * 5


def test_work_that_a_worker_cannot_load_runs_here(tanks):
    class Homebound:
        def __call__(self, run):
            return os.getpid()

        def __reduce__(self):
            return int, ("not here",)

    with pytest.warns(bg.ModelWarning, match="could not load the model.*not here"):
        sweep = tanks.sweep({"pump.flow": 1}, times=1, measure=Homebound(), workers=2)
    assert sweep.values["measure"].tolist() == [os.getpid()]


def test_executor_that_is_shut_down_and_no_interpreter_leave_this_process(tanks, monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    (executor := ThreadPoolExecutor()).shutdown()
    with pytest.warns(bg.ModelWarning) as warned:
        assert not tanks.sweep(FLOWS, times=1, executor=executor).errors
    assert "lost 5 of 5 runs" in str(warned[0].message)
    assert "no Python interpreter" in str(warned[1].message)


def test_ctrl_c_keeps_the_runs_that_were_done(tanks, keyboard):
    def measure(run):
        if run["pump.flow"][0] == 3:
            with contextlib.suppress(KeyboardInterrupt):  # as CasADi does
                signal.raise_signal(signal.SIGINT)
            raise RuntimeError("the solve failed")
        return 1

    with pytest.raises(bg.Interrupted, match="2 of 5") as caught:
        tanks.sweep(FLOWS, times=1, measure=measure, workers=1)
    assert caught.value.result.values["measure"].count() == 2
    assert caught.value.result.errors == dict.fromkeys([2, 3, 4], "It was not run, because of Ctrl-C.")


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
def test_script_without_a_guard_runs_once_and_ctrl_c_leaves_no_worker(tmp_path):
    ending = f"""
import os, signal, time

def measure(run):
    print("from a worker")
    if run["h.keep"][0] == 1:
        open("stuck", "w").write(str(os.getpid()))
        time.sleep({PATIENCE})
    elif run["h.keep"][0] == 3:
        while not os.path.exists("stuck") or not os.path.getsize("stuck"):
            time.sleep(0.05)
        os.killpg(os.getppid(), signal.SIGINT)
        time.sleep({PATIENCE})
    return run["h.y"][-1]

try:
    plant.compile().sweep({{"h.keep": [1, 2, 3]}}, times=2, measure=measure, workers=2)
except bg.Interrupted as stop:
    print(stop.result.values["measure"].tolist())
"""
    (tmp_path / "constants.py").write_text(CONSTANTS)
    boot = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job ignores it
    (tmp_path / "script.py").write_text(boot + MODEL_FILE + ending)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        start_new_session=True,
        timeout=PATIENCE,
    )
    assert (done.returncode, done.stdout) == (0, "[nan, 7.0, nan]\n")
    assert done.stderr.replace("from a worker", "").strip() == ""
    assert (tmp_path / "imported").read_text() == "once" * 2
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "stuck").read_text()), 0)


def test_terminal_shows_one_bar_for_all_the_runs(tanks, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr(sys, "stderr", stream)
        tanks.sweep(FLOWS, times=1, workers=1)
        assert stream.getvalue().count("two_tanks") == stream.getvalue().count("5 runs of two_tanks")
        assert ("5 runs of two_tanks" in stream.getvalue()) == shown


def test_start_of_a_fit_that_kills_its_worker_is_noted_and_loses_no_other():
    class Fragile(bg.Component):
        rate = bg.Parameter("1/s", "how fast it decays", default=9.0, above=0)
        x = bg.State("", "what is left", default=1.0)

        def build(self):
            self.equation("der(x) = -rate*x")
            self.every(10.0, step=lambda now: os._exit(3) if now["rate"] > 8.9 else {})

    model = bg.Model()
    model.add("X", bg.Sensor(model.add("part", Fragile()).x))
    times = np.linspace(0, 2, 9)
    readings = pd.DataFrame({"X": np.exp(-times).round(3)}, times)
    fit = model.compile().fit(readings, free={"part.rate": (0.1, 10)}, starts=2, workers=2)
    assert fit.values["part.rate"] == pytest.approx(1, abs=1e-2)
    assert "Start 1 failed: The process of this run ended with exit code 3." in fit.notes


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as caught:
        main(["fit", *arguments])
    return caught.value.code or 0, *capsys.readouterr()


@pytest.fixture
def own_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "constants.py").write_text(CONSTANTS)
    times = np.linspace(0, 2, 9)
    pd.DataFrame({"time": times, "X": np.exp(-0.5 * times).round(3)}).to_csv("log.csv", index=False)
    yield ["model.py", "log.csv", "--free", "h.keep=0.1:2", "--starts", "2", "--json"]
    sys.modules.pop("constants", None)


def test_dask_cluster_serves_sweeps_fits_and_the_command(cluster, noisy, tanks, log, own_fit, capsys, monkeypatch):
    """One test, so that the cluster starts once however the tests are shared out."""
    check_study(noisy, here=False, executor=cluster)

    fits = [
        tanks.fit(log, free=FREE, starts=3, **where) for where in ({"workers": 1}, {"executor": cluster.get_executor()})
    ]
    assert (fits[0].values, fits[0].intervals, fits[0].notes) == (fits[1].values, fits[1].intervals, fits[1].notes)

    code, out, err = command(capsys, *own_fit, "--cluster", cluster.scheduler.address)
    assert (code, "Warning" in err) == (0, False)
    assert json.loads(out)["values"]["h.keep"] == pytest.approx(0.5, abs=1e-3)

    monkeypatch.setattr(dispatch, "cores", lambda: 1)
    assert "KilledWorker" in check_only_the_fatal_run_is_lost(tanks, executor=cluster)


def test_command_sends_a_model_file_to_workers_without_running_it_again(own_fit, capsys, tmp_path):
    code, out, err = command(capsys, *own_fit, "--workers", "2")
    assert (code, err) == (0, "")
    assert (tmp_path / "imported").read_text() == "once" * 2
    assert out == command(capsys, *own_fit, "--workers", "1")[1]


def test_command_says_what_a_cluster_lacks(own_fit, capsys, monkeypatch):
    pytest.importorskip("distributed")
    import dask

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        code, _, err = command(capsys, *own_fit, "--cluster", address)
        assert (code, f"Cannot reach a Dask scheduler at {address}" in err) == (2, True)
        assert "either --workers or --cluster" in command(capsys, *own_fit, "--cluster", address, "--workers", "2")[2]
        monkeypatch.setitem(sys.modules, "distributed", None)
        code, _, err = command(capsys, *own_fit, "--cluster", address)
        assert (code, "bondgraph-process[dask]" in err) == (2, True)
