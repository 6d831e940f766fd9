"""The options of `signatures` and `monitor`."""

import json

import pytest

from bondgraph.cli import main

NOISY = "simulate two_tanks --until 600 --noise L1=2mm --noise L2=2mm"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        with pytest.raises(SystemExit) as caught:
            main(line.split())
        return caught.value.code or 0, *capsys.readouterr()

    return command


def test_signatures_in_a_mode_with_sensors_to_add_and_in_latex(run):
    line = "signatures two_tanks --mode pipe.opening=0 --candidate pump.delivered=3 --candidate upper.level"
    result = json.loads(run(f"{line} --json")[1])
    assert (result["sensor_sets"], set(result["methods"].values())) == ([["pump.delivered"]], {"symbolic"})
    assert not any(result["signatures_in_mode"]["pipe.blockage"].values())
    assert result["monitorability"]["pump.loss"] == {"Mb": 1, "Ib": 0}
    assert all(
        part in run(f"{line} --latex")[1] for part in (r"\begin{aligned}", "While pipe.opening=0", "cheapest first")
    )


def test_monitor_sizes_a_fault_and_takes_the_options_of_its_thresholds(run):
    for seed, (name, options) in enumerate(
        {"a": "", "b": "--set outlet.cd=0.0103", "c": "--fault upper.leak=0.003@300"}.items()
    ):
        run(f"{NOISY} {options} --seed {seed} -o {name}.csv")
    assert run("monitor two_tanks b.csv --healthy a.csv")[0] == 1
    options = (
        "--uncertainty outlet.cd=4% --noise L1=2mm --cusum --false-alarm-rate 1e-6 --validation b.csv --save m.json"
    )
    code, _, error = run(f"monitor two_tanks b.csv --healthy a.csv {options}")
    assert (code, "0 of the validation samples alarm" in error) == (0, True)
    code, out, _ = run("monitor two_tanks c.csv --load m.json --json")
    assert (code, json.loads(out)["estimates"]["upper.leak"]["size"]) == (1, pytest.approx(0.003, rel=0.03))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("monitor two_tanks a.csv --load m.json --cusum", "--cusum would shape a new monitor"),
        ("signatures two_tanks --mode pipe.opening", "--mode takes NAME=VALUE"),
        ("signatures two_tanks --candidate pipe.flow=cheap", "The cost of 'pipe.flow'"),
        ("signatures two_tanks --candidate pipe.flw", "Did you mean 'pipe.flow'"),
    ],
)
def test_mistake_exits_with_2(run, line, message):
    code, _, error = run(line)
    assert (code, message in error) == (2, True)
