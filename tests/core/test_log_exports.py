"""Workbooks, Parquet files, historians' exports and local clocks give the log of the clean file."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bondgraph as bg
from bondgraph import supervision

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
START = datetime.datetime(2024, 1, 31, 23, 59, 58)
TIMES = [START + datetime.timedelta(seconds=seconds) for seconds in (0, 1.5, 3)]
CLEAN = pd.DataFrame({"L1": [1.234, NAN, 1 / 3], "Q": [-2.0, 1e-9, 1500]}, pd.Index([0, 1.5, 3], name="time"))
ROWS = [[time, *(None if np.isnan(each) else each for each in row)] for time, row in zip(TIMES, CLEAN.values.tolist())]
RECORDS = [(time, tag, "Bad" if value is None else value) for time, *row in ROWS for tag, value in zip(CLEAN, row)]
HEADER = ["Time", "L1", "Q"]


@pytest.fixture
def text(tmp_path):
    def write(header, rows):
        (path := tmp_path / "log.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
        return path

    return write


@pytest.fixture
def book(tmp_path):
    def write(percent=(), **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for cell in percent:
                sheet[cell].number_format = "0.0%"
        workbook.save(path := tmp_path / "log.xlsx")
        return path

    return write


def same(log, expected=CLEAN):
    pd.testing.assert_frame_equal(log, expected, check_exact=True)


SHEETS = {
    "plain": [HEADER, *ROWS],
    "title, margin and gaps": [[None, "Trial, north"], [], [None, *HEADER], *([None, *row] for row in ROWS), []],
    "error cell": [HEADER, ROWS[0], [TIMES[1], "#N/A", 1e-9], ROWS[2]],
    "text with a decimal comma": [HEADER, ROWS[0], ROWS[1], [str(TIMES[2]), 1 / 3, "1500,0"]],
    "date and time apart": [["Date", *HEADER], *([time.date(), time.time(), *row] for time, *row in ROWS)],
    "durations": [HEADER, *([time - START + datetime.timedelta(hours=30), *row] for time, *row in ROWS)],
    "serial dates": [["Date", "L1", "Q"], *([45322 + (86398 + t) / 86400, *r[1:]] for t, r in zip(CLEAN.index, ROWS))],
    "note at the side": [HEADER, ROWS[0], [*ROWS[1], None, 'shut, "by hand"'], ROWS[2]],
    "long form": [["Time", "Tag", "Value"], *RECORDS],
}


@pytest.mark.parametrize("form", SHEETS)
def test_every_form_of_a_sheet_gives_the_same_log(book, form):
    same(bg.read_log(book(Data=SHEETS[form]), time_unit="d" if form == "serial dates" else None))


def test_the_sheet_with_a_log_is_found_and_two_need_the_option_sheet(book):
    same(bg.read_log(book(Notes=[["Tank", "Area"], ["upper", 0.1]], Empty=[], Data=SHEETS["plain"])))
    path = book(Monday=[HEADER, ROWS[0]], Tuesday=SHEETS["plain"])
    with pytest.raises(bg.DataError, match="'Monday' and 'Tuesday' may each hold a log.*the option sheet"):
        bg.read_log(path)
    same(bg.read_log(path, sheet="tuesday"))
    with pytest.raises(bg.DataError, match="Did you mean 'Monday'"):
        bg.read_log(path, sheet="Munday")


def test_a_sheet_gives_percentages_as_shown_and_its_own_row_numbers(book):
    rows = [["Trial"], [], ["t", "u", "L", "x"], ["s", None, "mm"], [0, 0.455, 1, 2], [1, 0.07, 2, "shut"]]
    log = bg.read_log(book(Data=rows, percent=["B5", "B6"]))
    assert log["u"].tolist() == [45.5, 7]
    assert log.attrs["units"] == {"u": "%", "L": "mm"}
    assert log.attrs["unreadable"] == {"x": "row 6 has 'shut', which is not a number"}


FRAMES = {
    "as saved": CLEAN,
    "time as a column": CLEAN.reset_index(),
    "unnamed dates": CLEAN.set_axis(pd.DatetimeIndex(TIMES)),
    "zoned": CLEAN.set_axis(pd.DatetimeIndex(TIMES, name="when").tz_localize("Asia/Kolkata")),
    "durations": CLEAN.set_axis(pd.to_timedelta(CLEAN.index, "s")),
    "text": CLEAN.map(lambda value: str(value).replace(".", ",")),
    "long form": pd.DataFrame(RECORDS, columns=["time", "tag", "value"]).astype({"tag": "category", "value": str}),
    "lists beside": CLEAN.assign(other=[[1], [2], []]),
}


@pytest.mark.parametrize("form", FRAMES)
def test_every_form_of_a_parquet_file_gives_the_same_log(tmp_path, form):
    FRAMES[form].to_parquet(path := tmp_path / "log.bin")
    same(bg.read_log(path))


def test_parquet_keeps_units_switches_and_an_even_index(tmp_path):
    frame = pd.DataFrame({"L": [1, 2], "on": pd.array([True, None])}, pd.RangeIndex(10, 30, 10, name="time"))
    frame.attrs["units"] = {"L": "mm"}
    frame.to_parquet(path := tmp_path / "log.parquet")
    log = bg.read_log(path)
    same(log, pd.DataFrame({"L": [1.0, 2], "on": [1, NAN]}, pd.Index([10.0, 20], name="time")))
    assert log.attrs["units"] == {"L": "mm"}


@pytest.mark.parametrize(("package", "extra"), [("openpyxl", "excel"), ("pyarrow", "parquet")])
def test_a_cut_file_and_a_missing_extra_are_named(book, monkeypatch, package, extra):
    path = book(Data=SHEETS["plain"])
    if extra == "parquet":
        CLEAN.to_parquet(path)
    (cut := path.with_name("cut")).write_bytes(path.read_bytes()[:-50])
    with pytest.raises(bg.DataError, match="damaged or incomplete"):
        bg.read_log(cut)
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, "bondgraph._io.log_parquet", raising=False)
    with pytest.raises(bg.Error, match=rf"pip install {package}.*bondgraph-process\[{extra}\]"):
        bg.read_log(path)


def graded(good, bad):
    return [(time, tag, *((0, bad) if value == "Bad" else (value, good))) for time, tag, value in RECORDS]


LONG = {
    "by time": ("Timestamp,TagName,Value", RECORDS),
    "by tag": ("time,signal,reading", sorted(RECORDS, key=lambda row: row[1])),
    "tag first": ("TAG,TIME,VALUE", [(tag, time, value) for time, tag, value in RECORDS]),
    "other words": ("Zeit,Größe,Betrag", RECORDS),
    "twice": ("time,tag,value", RECORDS * 2),
    "a row left out": ("time,tag,value", [row for row in RECORDS if row[2] != "Bad"]),
    "stamped in turn": (
        "time,tag,value",
        [(t + datetime.timedelta(milliseconds=20 * (k == "Q")), k, v) for t, k, v in RECORDS],
    ),
    "quality in words": ("time,tag,value,quality", graded("Good", "BadSensorFailure")),
    "classic codes": ("time,tag,value,quality", graded(192, 24)),
    "status codes": ("time,tag,value,StatusCode", graded(0, 0x80000000)),
}


@pytest.mark.parametrize("form", LONG)
def test_every_long_form_gives_the_same_log(text, form):
    same(bg.read_log(text(*LONG[form])))


def test_tags_are_mapped_and_have_their_own_units_and_reasons(text):
    rows = [
        (0, "lt-01", 1, "mm"),
        (0, "P [bar]", 2, ""),
        (0, "mode", "AUTO", ""),
        (0, "F", 1, "kg/s"),
        (1, "F", 1, "t/h"),
    ]
    log = bg.read_log(text("time,tag,value,unit", rows), columns={"L1": "LT-01"})
    assert (log.to_dict("list"), log.attrs["units"]) == ({"L1": [1], "P": [2]}, {"L1": "mm", "P": "bar"})
    assert log.attrs["unreadable"] == {
        "mode": "line 4 has 'AUTO', which is not a number",
        "F": "its unit is both kg/s and t/h",
    }


def test_what_a_long_form_leaves_open_is_asked_for(text):
    path = text("time,what,low,mean", [(time, tag, 0, value) for time, tag, value in RECORDS])
    with pytest.raises(bg.DataError, match="the option tag"):
        bg.read_log(path)
    with pytest.raises(bg.DataError, match="the option value"):
        bg.read_log(path, tag="what")
    same(bg.read_log(path, tag="what", value="mean"))
    with pytest.raises(bg.DataError, match="'1' and '0', and it is not clear which of them mark good"):
        bg.read_log(text("time,tag,value,status", graded(1, 0)))
    with pytest.raises(bg.DataError, match="lines 2 and 4 have the same time, but 'a'"):
        bg.read_log(text("time,tag,value", [(0, "a", 1), (0, "b", 1), (0, "a", 2)]))


def test_a_column_of_words_beside_one_signal_is_not_a_column_of_tags(text):
    assert list(bg.read_log(text("time,phase,value", [(0, "fill", 1), (1, "heat", 2)]))) == ["value"]
    assert list(bg.read_log(text("time,name,value", [(0, "a", 1), (1, "a", 2)]), columns={"L": "value"})) == ["L"]


def test_values_logged_on_change_are_held_only_when_asked(text, tanks):
    levels = [(time, tag, 0.5) for time in range(5) for tag in ("L1", "L2")]
    path = text("time,tag,value", [*levels, (0, "pump.flow", 1), (1.5, "pump.flow", 2), (4, "pump.flow", "Bad")])
    with pytest.raises(bg.DataError, match="'pump.flow' at few of its times.*the option period"):
        tanks.fit(path, free=["pipe.cd"])
    np.testing.assert_array_equal(bg.read_log(path, period="1 s")["pump.flow"], [1, 1, 2, 2, NAN])


def test_a_monitor_asks_for_a_period_where_sensors_take_turns(text, tanks):
    path = text("time,tag,value", [(time, f"L{1 + time % 2}", 0.5) for time in range(20)])
    with pytest.raises(bg.DataError, match="'L1' and 'L2' at different times.*the option period"):
        supervision.analyze(tanks, arrs="junction").monitor(healthy=path)
    assert bg.read_log(path, period=2).iloc[1:].notna().all(axis=None)


def test_many_tags_at_their_own_times_do_not_make_a_table_of_their_square(text):
    path = text("time,tag,value", [(k, f"tag{k % 2000}", k) for k in range(6000)])
    with pytest.raises(bg.DataError, match="nearly empty.*the option period"):
        bg.read_log(path)
    assert bg.read_log(path, period=2000)["tag0"].tolist() == [0, 2000, 4000]


def night(day, zone, step):
    utc = pd.date_range(pd.Timestamp(day, tz=zone) - pd.Timedelta("3h"), periods=36000 // step, freq=f"{step}s")
    return utc, pd.DataFrame(
        {"x": np.arange(len(utc), dtype=float)}, pd.Index(step * np.arange(len(utc)) * 1.0, name="time")
    )


@pytest.mark.parametrize("step", [70, 600, 1800, 3600])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("day", "zone", "goes"),
    [
        ("2024-10-27", "Europe/Paris", "back"),
        ("2024-03-31", "Europe/Paris", "forward"),
        ("2024-11-03", "America/Chicago", "back"),
        ("2024-10-06", "Australia/Sydney", "forward"),
    ],
)
def test_a_change_of_the_clock_needs_the_zone_and_then_leaves_no_trace(text, day, zone, goes, direction, step):
    times, expected = night(day, zone, step)
    path = text("time,x", list(zip(times.tz_localize(None), expected["x"]))[::direction])
    with pytest.raises(bg.DataError, match=f"clock goes {goes}.*the option timezone"):
        bg.read_log(path)
    same(bg.read_log(path, timezone=zone), expected)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S%z", "%d.%m.%Y %H:%M:%S %Z"])
def test_times_that_state_their_zone_need_no_option_and_ignore_it(text, form):
    times, expected = night("2024-10-27", "Europe/Paris", 600)
    path = text("time,x", zip(times.strftime(form), expected["x"]))
    same(bg.read_log(path), expected)
    same(bg.read_log(path, timezone="America/Chicago"), expected)


@pytest.mark.parametrize("by_tag", [False, True])
def test_a_long_form_passes_through_the_repeated_hour(text, by_tag):
    times, expected = night("2024-10-27", "Europe/Paris", 600)
    rows = [(time, tag, x) for time, x in zip(times.tz_localize(None), expected["x"]) for tag in "xy"]
    path = text("time,tag,value", sorted(rows, key=lambda row: by_tag and row[1]))
    same(bg.read_log(path, timezone="Europe/Paris"), expected.assign(y=expected["x"]))


def test_times_that_a_zone_does_not_settle_are_refused(text):
    local = night("2024-10-27", "Europe/Paris", 600)[0].tz_localize(None)
    with pytest.raises(bg.DataError, match="comes twice in Europe/Paris"):
        bg.read_log(text("time,x", [(time, 1) for time in local.sort_values()]), timezone="Europe/Paris")
    steady, expected = night("2024-03-31", "UTC", 600)
    path = text("time,x", zip(steady.tz_localize(None), expected["x"]))
    same(bg.read_log(path), expected)
    with pytest.raises(bg.DataError, match="02:00:00', which the clocks of Europe/Paris skip"):
        bg.read_log(path, timezone="Europe/Paris")
    path = text("time,x", [("03/10/2024 01:00", 1), ("03/10/2024 04:00", 1)])
    with pytest.raises(bg.DataError, match="the option day_first"):
        bg.read_log(path, timezone="America/Chicago")
    assert bg.read_log(path, timezone="America/Chicago", day_first=False).index[1] == 7200
