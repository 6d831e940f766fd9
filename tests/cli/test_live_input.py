"""`bondgraph monitor` on standard input."""

import io
import json
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from live_plant import START, Command, alarms, blocked, first_alarms, log, monitor, only, system

import bondgraph as bg
from bondgraph.cli import main

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    monitor().save(path := tmp_path_factory.mktemp("live") / "monitor.json")
    return path


@pytest.fixture
def follow(saved, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bondgraph.cli._monitor.load_system", lambda _: system())
    monkeypatch.setattr("bondgraph.supervision.load_monitor", lambda *_: monitor())

    def run(text, *options, piece=10**6, source="-"):
        data = io.BytesIO(text.encode() if isinstance(text, str) else text)
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=SimpleNamespace(read=lambda _: data.read(piece))))
        with pytest.raises(SystemExit) as caught:
            main(["monitor", "two_tanks", source, "--load", str(saved), *map(str, options)])
        out, err = capsys.readouterr()
        return caught.value.code or 0, list(map(json.loads, out.splitlines())), err

    return run


def dated(table, form="%Y-%m-%dT%H:%M:%SZ", zone="UTC"):
    dates = (START + pd.to_timedelta(table.index, "s")).tz_convert(zone)
    return table.set_axis(dates.strftime(form).rename("time"))


def long(table):
    return table.stack().rename_axis(["time", "tag"]).reset_index(name="value")


def json_lines(table):
    return "".join(json.dumps(row) + "\n" for row in table.to_dict("records"))


def test_a_healthy_plant_prints_nothing(follow):
    code, events, remarks = follow(log().to_csv())
    assert (code, events) == (0, [])
    assert "Took 300 samples" in remarks


def test_the_events_are_those_of_the_whole_log_however_the_data_arrive(follow):
    code, events, _ = follow(blocked().to_csv())
    report, last = monitor().run(blocked()), events[-1]
    assert (code, alarms(events)) == (1, first_alarms(blocked()))
    assert (last["event"], last["detected_at"]) == ("diagnosis", report.detected_at)
    assert last["candidates"] == report.candidates
    assert last["estimates"]["pipe.blockage"]["size"] == pytest.approx(0.3, abs=0.02)
    assert all(abs(each["residual"]) > each["threshold"] for each in only(events, "alarm"))
    trickled = follow(blocked().to_csv(), piece=157)[1]
    assert [(each["event"], each["time"]) for each in trickled] == [(each["event"], each["time"]) for each in events]


def on_change(table):
    rows = long(table)
    return rows[rows["value"] != rows.groupby("tag")["value"].shift()]


FORMS = {
    "continental": lambda table: ("Trial\r\n\r\n" + table.to_csv(sep=";", decimal=",")).encode("utf-16"),
    "units and case": lambda table: table.assign(L1=1000 * table["L1"]).rename(columns={"L1": "l1 [mm]"}).to_csv(),
    "mapped": lambda table: (
        table.assign(L1=100 * table["L1"]).rename(columns={"L1": "LT"}).to_csv(),
        "--column",
        "L1=LT",
        "--unit",
        "L1=cm",
    ),
    "long": lambda table: long(table).to_csv(index=False),
    "long, on change": lambda table: (on_change(table).to_csv(index=False), "--period", "2"),
    "json": lambda table: json_lines(table.reset_index()),
    "long json with dates": lambda table: json_lines(on_change(dated(table))),
    "over midnight": lambda table: dated(table, "%H:%M:%S", "Etc/GMT+1").to_csv(),
    "into winter": lambda table: (
        dated(table, "%d/%m/%Y %H:%M:%S", "Europe/Paris").to_csv(),
        "--timezone",
        "Europe/Paris",
    ),
    "spreadsheet days": lambda table: (table.set_axis(45000 + table.index / 86400).to_csv(), "--time-unit", "d"),
    "out of order": lambda table: table.iloc[np.arange(300).reshape(-1, 4)[:, ::-1].ravel()].to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_data_gives_the_same_alarms(follow, form):
    made = FORMS[form](blocked())
    code, events, remarks = follow(*made) if isinstance(made, tuple) else follow(made)
    assert (code, alarms(events)) == (1, first_alarms(blocked()))
    assert {each["event"] for each in events} == {"alarm", "diagnosis"}
    assert "Too late: 0. Unreadable: 0." in remarks
    if form in ("into winter", "long json with dates"):
        assert pd.Timestamp(events[0]["timestamp"]) == START + pd.Timedelta(seconds=events[0]["time"])


def test_damaged_late_and_wild_rows_are_left_out_and_counted(follow):
    lines = blocked().to_csv().splitlines()
    lines[3] = lines[3][:20]
    lines[50:50] = [lines[10], lines[0], '1,"2', "x" + lines[11], "4e9" + lines[12][4:]]
    lines[80] = lines[80].replace(",0.", ",about 0.", 1)
    code, events, remarks = follow("\n".join(lines))
    assert (code, alarms(events).keys()) == (1, first_alarms(blocked()).keys())
    assert min(alarms(events).values()) > 400
    assert all(part in remarks for part in ("line 4 has 2 cells", "A reading for 18 s", "Too late: 1. Unreadable: 4."))


def test_lateness_says_how_long_a_sample_is_waited_for(follow):
    text = log().iloc[[*range(100), *range(101, 120), 100, *range(120, 300)]].to_csv()
    assert "Took 299 samples. Too late: 1" in follow(text)[2]
    assert "Took 300 samples. Too late: 0" in follow(text, "--lateness", "1 min")[2]


def test_a_command_that_changes_between_scans_or_comes_late_raises_no_alarm(follow):
    table = log(inputs={"pump.flow": pd.Series([1.0, 3.0], [0, 201.7])})[["L1", "L2"]]
    rows = long(table).values.tolist()
    rows.insert(202, [201.7, "pump.flow", 3.0])
    assert follow(pd.DataFrame(rows, columns=["time", "tag", "value"]).to_csv(index=False))[:2] == (0, [])
    rows = [row for row in rows if row[1] != "pump.flow" and not 150 < row[0] < 260]
    rows.insert(170, [100, "pump.flow", 3.0])
    _, events, remarks = follow(pd.DataFrame(rows, columns=["time", "tag", "value"]).to_csv(index=False))
    assert "Too late: 1" in remarks
    assert not alarms(events)


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 0), (0, 0x80000000)])
def test_tags_with_uneven_stamps_make_whole_samples_and_bad_ones_are_missing(follow, good, bad):
    rows = long(log())
    spoilt = (rows["tag"] == "L2") & rows["time"].between(300, 400)
    rows = rows.assign(value=rows["value"].mask(spoilt, 0.0), quality=[bad if each else good for each in spoilt])
    rows["time"] += np.random.default_rng(0).uniform(-0.1, 0.1, len(rows))
    code, events, remarks = follow(rows.to_csv(index=False))
    assert (code, [each["event"] for each in events]) == (0, ["unavailable", "available"])
    assert "Took 300 samples. Too late: 0" in remarks


def test_a_frozen_sensor_is_an_event(follow):
    table = log()
    table.loc[400:, "L2"] = table.loc[400, "L2"]
    code, events, _ = follow(table.to_csv())
    assert (code, [(each["signal"], each["reason"]) for each in events]) == (0, [("L2", "frozen")])


def test_gaps_and_lost_sensors_are_events_and_not_faults(follow):
    table = log()
    table.loc[300:400, "L2"] = np.nan
    code, events, _ = follow(table.drop(table.loc[100:160].index).to_csv())
    assert (code, [each["event"] for each in events]) == (0, ["gap", "unavailable", "available"])
    assert (events[0]["time"], events[0]["seconds"]) == (162, 64)
    assert (events[1]["signal"], events[1]["reason"]) == ("L2", "missing")


def test_a_fault_that_ends_is_cleared_and_the_next_is_diagnosed_afresh(follow):
    faults = bg.Fault("pipe.blockage", size=0.3, start=300, end=500), bg.Fault("L2.bias", size=0.1, start=1500)
    code, events, _ = follow(log(*faults, until=1700).to_csv())
    (clear,) = only(events, "clear")
    earlier, later = events[: events.index(clear)], events[events.index(clear) + 1 :]
    assert (code, earlier[-1]["candidates"][0], later[-1]["candidates"][0]) == (1, "pipe.blockage", "L2.bias")
    assert 500 < clear["time"] < 1500 <= later[-1]["detected_at"]


@pytest.mark.parametrize("cut", [396, 500])
def test_a_restart_loses_no_alarm_and_repeats_none(follow, cut):
    table = dated(blocked())
    before = follow(table[: cut // 2].to_csv(), "--state", "state.json")[1]
    code, after, remarks = follow(table[cut // 2 - 20 :].to_csv(), "--state", "state.json")
    found = [(each["arr"], each["time"]) for each in only(before + after, "alarm")]
    assert (code, sorted(found)) == (1, sorted(first_alarms(blocked()).items()))
    assert "Resuming after 2024-10-27T01:0" in remarks
    if cut < 400:
        size = monitor().run(blocked()).estimates["pipe.blockage"].size
        assert after[-1]["estimates"]["pipe.blockage"]["size"] == pytest.approx(size)
    assert after[-1]["candidates"][0] == "pipe.blockage"


def test_the_state_stays_small(follow):
    follow(log(until=4000).to_csv(), "--state", "state.json")
    assert len(json.loads(Path("state.json").read_text())["time"]) < 400


def test_version_1_of_the_state_is_resumed(follow):
    shutil.copy(STORED / "live_state_v1.json", "state.json")
    code, events, remarks = follow(dated(blocked())[215:].to_csv(), "--state", "state.json")
    assert (code, events[-1]["candidates"][0], events[-1]["time"]) == (1, "pipe.blockage", 598)
    assert 400 < events[-1]["detected_at"] < 430
    assert "with alarms on" in remarks


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "Upgrade bondgraph"),
        ({"format": "bondgraph.monitor"}, "not 'bondgraph.live_state'"),
        ({"model": "other"}, "the model 'other'"),
        ({"signals": {}}, "other signals"),
        ({"time": [1, 2]}, "damaged"),
        ({"clock": "seconds"}, "the times were numbers"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_kept(follow, change, cause):
    content = json.dumps(json.loads((STORED / "live_state_v1.json").read_text()) | change)
    Path("state.json").write_text(content)
    code, _, remarks = follow(dated(blocked()).to_csv(), "--state", "state.json")
    assert (code, Path("state.json").read_text()) == (2, content)
    assert cause in remarks


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("", [], "it is empty"),
        ("time,L1,L2\n", [], "no rows"),
        ("time,L1,L2\n0,1,1\n", [], "ended before any ARR"),
        ("time,L1,L_2\n0,1,1\n", [], "--column L2=L_2"),
        ("time,L1 [kg],L2\n0,1,1\n", [], "wrong unit"),
        ("time,L1,L2\n01/02/2024 10:00:00,1,1\n", [], "the option day_first"),
        ("time,L1,L2\n9:30,1,1\n", [], "the option time_unit"),
        ('{"L1": 1, "L2": 1}\n', [], "the option time"),
        (b"PK\x03\x04\x00", [], "workbook"),
        ("", ["--lateness", "-1"], "--lateness must be"),
        ("", ["--state", "absent/state.json"], "its folder does not exist"),
        ("", ["--user", "operator"], "--user is for an OPC UA server"),
    ],
)
def test_bad_input_is_refused_with_its_cause(follow, text, options, cause):
    code, events, remarks = follow(text, *options)
    assert (code, events) == (2, [])
    assert cause in remarks


def test_a_file_takes_no_live_options(follow):
    assert "--state is for live data" in follow("", "--state", "state.json", source="log.csv")[2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_alarms_come_while_the_pipe_is_open_and_a_stop_saves_the_state(saved, tmp_path):
    with Command("-", "--load", saved, "--state", tmp_path / "state.json") as command:
        command.process.stdin.write(blocked().to_csv())
        command.process.stdin.flush()
        command.wait_for(lambda: only(command.events, "diagnosis"))
        command.process.send_signal(signal.SIGTERM)
        assert command.process.wait() == 1
    assert json.loads((tmp_path / "state.json").read_text())["time"][-1] == 598
    assert not any("Traceback" in each for each in command.remarks)
