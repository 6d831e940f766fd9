"""The command, as a user runs it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bondgraph as bg
from bondgraph import models
from bondgraph.cli import main

ROOT = Path(__file__).parents[2]
TCLAB = Path(os.environ.get("BONDGRAPH_DATA", ROOT.parent / "shared" / "data")) / "tclab"

PLANT = """
import bondgraph as bg
from bondgraph.library import *
print("chatter from the script")
plant = bg.Model("mine")
tank = plant.add("tank", Tank(area={area}, level=1))
plant.connect({chain})
"""
DRAINING = 'tank, plant.add("valve", Valve(cd=0.01)), plant.add("drain", Drain())'


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        with pytest.raises(SystemExit) as caught:
            main([*line.split(), *map(str, more)])
        return caught.value.code or 0, *capsys.readouterr()

    return command


@pytest.mark.parametrize("name", models.__all__)
def test_demo_names_the_injected_fault_and_its_files_work(run, name):
    code, out, _ = run(f"demo {name} --out here --json")
    result = json.loads(out)
    assert (code, result["injected"] in result["candidates"][:2]) == (0, True)
    assert Path("here/run.png").read_bytes().startswith(b"\x89PNG")
    assert bg.StateSpace.load("here/state_space.json").states == result["states"]
    assert run(f"monitor {result['model']} here/healthy.csv --load here/monitor.json")[0] == 0
    assert run(f"monitor {result['model']} here/faulty.csv --load here/monitor.json")[0] == 1


def test_default_demo_prints_states_signatures_and_the_leak(run):
    code, out, _ = run("demo")
    assert code == 0
    assert all(part in out for part in ("reactor.amount.A", "Fault signature matrix", "likeliest first: reactor.leak"))


@pytest.mark.parametrize(
    ("line", "text", "key"),
    [
        ("models", "two_tanks", "heater"),
        ("check two_tanks --bonds", "upper.mass", "bonds"),
        ("equations two_tanks", "der(upper.mass) =", "equations"),
        ("equations heater --latex", r"\begin{aligned}", "equations"),
        ("signatures two_tanks --junction", "Cannot be told apart", "classes"),
        ("export two_tanks --steady --inputs pump.flow -o m.mat", "steady state", "file"),
        ("simulate two_tanks --until 10min -o run.png", "600 s", "final"),
    ],
)
def test_command_answers_in_text_and_in_json(run, line, text, key):
    code, out, _ = run(line)
    assert (code, text in out) == (0, True)
    assert key in json.loads(run(f"{line} --json")[1])


def test_simulated_logs_are_monitored(run):
    noisy = "simulate two_tanks --until 600 --noise L1=2mm --noise L2=0.002 --set pipe.opening=0.9"
    run(f"{noisy} --seed 1 -o good.csv")
    run(f"{noisy} --seed 2 --input pump.flow=1+0.2*sin(t/30) --fault pipe.blockage=0.3@300 -o bad.csv")
    Path("bad.csv").write_text(Path("bad.csv").read_text().replace("L2", "LT-02", 1))
    code, _, error = run("monitor two_tanks bad.csv --healthy good.csv")
    assert (code, "bad.csv has no column for sensor 'L2'" in error) == (2, True)
    code, out, _ = run("monitor two_tanks bad.csv --healthy good.csv --column L2=LT-02 --save m.json --json")
    assert (code, json.loads(out)["candidates"][0]) == (1, "pipe.blockage")
    assert run("monitor two_tanks good.csv --load m.json")[:2] == (0, "No fault detected.\n")


def test_model_file_is_run_with_its_prints_kept_out_of_the_result(run):
    Path("mine.py").write_text(PLANT.format(area=1, chain=DRAINING) + "def other(): return plant\n")
    for argument in ("mine.py", "mine.py:plant", "mine.py:other"):
        assert json.loads(run(f"check {argument} --json")[1])["states"] == ["tank.mass"]


def test_solver_failure_exits_with_3_and_keeps_the_run_under_another_name(run):
    Path("mine.py").write_text(PLANT.format(area=1, chain=DRAINING.replace("Valve(cd=0.01)", "Pump(capacity=10)")))
    code, _, error = run("simulate mine.py --until 200 -o run.csv")
    assert (code, "SolverError: At t = 100 s in 'tank'" in error, Path("run.csv").exists()) == (3, True, False)
    assert pd.read_csv("run.partial.csv")["time"].iloc[-1] == pytest.approx(100)


@pytest.mark.parametrize(
    ("line", "source", "named"),
    [
        ("check absent.py", "", "absent.py"),
        ("check two_tank", "", "Did you mean 'two_tanks'"),
        ("demo nothing", "", "'nothing'"),
        ("check m.py", PLANT.format(area=-1, chain=DRAINING), "'tank.area' must be above 0"),
        ("check m.py", PLANT.format(area="float('nan')", chain=DRAINING), "'tank.area' must be a finite"),
        ("check m.py", PLANT.format(area=1, chain='tank, plant.add("valve", Valve(cd=1))'), "'valve.outlet' is open"),
        ("check m.py:plnat", PLANT.format(area=1, chain=DRAINING), "Did you mean 'plant'"),
        ("check m.py", "x = (", "m.py, line 1: SyntaxError"),
        ("check m.py", "\nx = 1/0", "m.py, line 2: ZeroDivisionError"),
        ("check m.py", "x = 1", "no Model"),
        ("simulate two_tanks --until soon -o r.csv", "", "'soon'"),
        ("simulate two_tanks --until nan -o r.csv", "", "finite"),
        ("simulate two_tanks --until 1 -o no/r.csv", "", "no/r.csv"),
        ("simulate two_tanks --until 1 -o r.doc", "", "r.doc"),
        ("simulate two_tanks --until 1 -o r.csv --set area", "", "NAME=VALUE"),
        ("simulate two_tanks --until 1 -o r.csv --fault upper.leek=1", "", "'upper.leak'"),
        ("export two_tanks -o m.txt", "", "m.txt"),
        ("signatures two_tanks --fault pip", "", "'pipe'"),
        ("monitor two_tanks absent.csv --healthy absent.csv", "", "absent.csv"),
        ("monitor two_tanks a.csv", "", "--healthy"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2_and_writes_nothing(run, line, source, named):
    Path("m.py").write_text(source)
    code, out, error = run(line)
    (message,) = [each for each in error.splitlines() if each != "chatter from the script"]
    assert (code, out, named in message) == (2, "", True)
    assert os.listdir() == ["m.py"]


def test_help_loads_none_of_the_heavy_packages():
    heavy = {"casadi", "sympy", "networkx", "numpy", "pandas", "pint"}
    script = f"import sys, bondgraph.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.skipif(not TCLAB.is_dir(), reason="set BONDGRAPH_DATA to a folder that holds the tclab logs")
@pytest.mark.parametrize("shape", ["step_50", "sin_5_50", "sin_2_50", "sin_50_50"])
def test_real_heater_is_silent_when_healthy_and_alarms_when_weak(run, shape):
    healthy = [part for path in sorted(TCLAB.glob("*run_1.csv")) for part in ("--healthy", path)]
    path = TCLAB / f"validation_experiment_env_2_{shape}_run_2.csv"
    assert run("monitor heater", path, *healthy)[0] == 0
    log = pd.read_csv(path)
    log.loc[log["Time"] >= 450, "Q1"] /= 0.7
    log.to_csv("weak.csv", index=False)
    code, out, _ = run("monitor heater weak.csv --json", *healthy)
    assert code == 1
    assert 450 <= json.loads(out)["detected_at"] <= 690


def test_name_that_a_spreadsheet_would_run_stays_text_and_reads_back(tmp_path):
    names = ["=1+1", "+A1", "-BL1", "@x", "'L"]
    sensors = f"for name in {names}:\n    plant.add(name, bg.Sensor(tank.level))\n"
    (tmp_path / "plant.py").write_text(PLANT.format(area=1, chain=DRAINING) + sensors)
    command = [sys.executable, "-m", "bondgraph", "simulate", "plant.py", "--until", "10", "-o", "run.csv"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    header = (tmp_path / "run.csv").read_text().splitlines()[0].split(",")
    assert {"'=1+1", "'+A1", "'-BL1", "'@x", "'L"} <= set(header)
    assert not [name for name in header if name.startswith(("=", "+", "-", "@"))]
    assert set(names) <= set(bg.read_log(tmp_path / "run.csv").columns)
