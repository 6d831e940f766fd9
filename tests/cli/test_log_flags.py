"""Each command that reads a log takes all the options of the reader."""

import inspect
import json

import pandas as pd
import pytest

import bondgraph as bg
from bondgraph.cli import main


@pytest.fixture
def run(capsys):
    def command(*arguments):
        with pytest.raises(SystemExit) as caught:
            main(list(map(str, arguments)))
        return caught.value.code or 0, *capsys.readouterr()

    return command


@pytest.mark.parametrize("command", ["monitor", "fit"])
def test_every_option_of_the_reader_is_a_flag(run, command):
    options = [name.removesuffix("s").replace("_", "-") for name in inspect.signature(bg.read_log).parameters][1:]
    assert [name for name in options if f"--{name} " not in run(command, "--help")[1]] == []


def test_a_historians_workbook_gives_the_results_of_the_clean_file(run, tanks, tmp_path):
    noise, times = {"L1": 0.002, "L2": 0.002}, range(0, 400, 2)
    healthy, clean, export = (tmp_path / name for name in ("healthy.csv", "clean.csv", "export.xlsx"))
    tanks.simulate(times).log(noise, seed=1).to_csv(healthy)
    log = tanks.simulate(times, faults=[bg.Fault("pipe.blockage", size=0.3, start=200)]).log(noise, seed=2)
    log.to_csv(clean)
    dates = pd.date_range("2024-10-27 00:57Z", periods=len(log), freq="2s").tz_convert("Europe/Paris").tz_localize(None)
    tags = pd.DataFrame({"LT-01": 1000 * log["L1"].to_numpy(), "l2": log["L2"].to_numpy()}, dates)
    with pd.ExcelWriter(export) as writer:
        for sheet in "AB":
            tags.stack().rename_axis(["Time", "Tag"]).reset_index(name="Value").to_excel(
                writer, sheet_name=sheet, index=False
            )
    flags = ["--sheet", "B", "--timezone", "Europe/Paris", "--column", "L1=LT-01"]

    expected = json.loads(run("fit", "two_tanks", clean, "--free", "pipe.cd", "--json")[1])
    found = json.loads(run("fit", "two_tanks", export, "--free", "pipe.cd", "--json", *flags, "--unit", "L1=mm")[1])
    assert found["values"] == pytest.approx(expected["values"])

    expected = json.loads(run("monitor", "two_tanks", clean, "--healthy", healthy, "--json")[1])
    code, out, _ = run("monitor", "two_tanks", export, "--healthy", healthy, "--json", *flags, "--unit", "L1=mm")
    assert (code, json.loads(out)["detected_at"]) == (1, expected["detected_at"])
    assert json.loads(out)["candidates"][0] == "pipe.blockage"
