"""Reading plant logs: each form gives the right values, or a message that names the cause."""

import datetime
import io
import os
import subprocess
import sys
import threading
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import bondgraph as bg

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
PLAIN = "Time,L1,Q\n0,1234.5,-2\n1.5,0.25,3\n"
CONTINENTAL = "Time;L1;Q\n0;1234,5;-2\n1,5;0,25;3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bg.read_log(path, **options)

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, **options):
        with pytest.raises(bg.DataError) as caught:
            read(content, **options)
        message = str(caught.value)
        assert "log.csv" in message
        assert "\n" not in message
        return message

    return refusal


def check(log, time, **signals):
    expected = pd.DataFrame(signals, index=pd.Index(time, dtype=float, name="time"), dtype=float)
    pd.testing.assert_frame_equal(log, expected, check_exact=True)


def stamped(*times, name="time"):
    return f"{name};x\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


def archive():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        file.writestr("xl/workbook.xml", "<workbook/>")
    return buffer.getvalue()


FORMS = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "padded with zeros": PLAIN + "\0" * 500,
    "semicolons": PLAIN.replace(",", ";"),
    "pipes": PLAIN.replace(",", " | "),
    "spaces after commas": PLAIN.replace(",", ", "),
    "single spaces": PLAIN.replace(",", " "),
    "aligned": "  Time       L1    Q\n     0   1234.5   -2\n   1.5     0.25    3\n",
    "aligned with units": "Time [s] L1 (mm) Q\n0 1234.5 -2\n1.5 0.25 3\n",
    "aligned with decimal commas": "Log, line A\nTime  L1  Q\n0  1234,5  -2\n1,5  0,25  3\n",
    "savetxt": "# " + PLAIN.replace(",", " "),
    "sep line": "sep=~\n" + PLAIN.replace(",", "~"),
    "decimal commas": CONTINENTAL,
    "quoted decimal commas": 'Time,L1,Q\n0,"1234,5",-2\n"1,5","0,25",3\n',
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands points": CONTINENTAL.replace("1234", "1.234"),
    "thousands spaces": CONTINENTAL.replace("1234", "1\u00a0234"),
    "minus sign": PLAIN.replace("-", "\u2212"),
    "full-width digits": PLAIN.replace("0.25", "\uff10\uff0e\uff12\uff15"),
    "exponents": PLAIN.replace("0.25", "2.5E-01"),
    "quoted": '"Time","L1","Q"\n"0","1234.5","-2"\n"1.5","0.25","3"\n',
    "heading on two lines": PLAIN.replace("L1", '"L1\n[mm]"'),
    "title": "Tank trial, north, day 2\n\n" + PLAIN,
    "export details": "Date,2024-02-01,\nTime,10:00:00,\nInterval,1.5,\n,,\n" + PLAIN,
    "group row": ",Tank,Pump\n" + PLAIN,
    "comments": "# time, level, flow\n" + PLAIN.replace("\n1.5", '\n# valve 2,"open\n1.5') + "# end\n",
    "empty rows": PLAIN.replace("\n", "\n\n  \n,,\n"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "trailing separator on one row": PLAIN.replace("3\n", "3,,\n"),
    "trailing separator on the first row": PLAIN.replace("-2\n", "-2,,\n"),
    "trailing separator on the header": PLAIN.replace("Q", "Q,"),
    "units row": PLAIN.replace("Q\n", "Q\ns,mm,1\n"),
    "time last": "L1,Q,Time\n1234.5,-2,0\n0.25,3,1.5\n",
    "index of pandas": ",Time,L1,Q\n0,0,1234.5,-2\n1,1.5,0.25,3\n",
    "unsorted": "Time,L1,Q\n1.5,0.25,3\n0,1234.5,-2\n",
    "appended to itself": PLAIN + PLAIN,
    "a row for each signal": "Time,L1,Q\n0,1234.5,\n1.5,0.25,3\n0,,-2\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_log(read, form):
    log = read(FORMS[form])
    check(log, [0, 1.5], L1=[1234.5, 0.25], Q=[-2, 3])
    assert log.attrs["unreadable"] == {}


def test_a_saved_log_reads_back_bit_for_bit(tmp_path):
    random = np.random.default_rng(0)
    values = random.normal(size=(3000, 2)) * 10.0 ** random.integers(-300, 300, (3000, 2))
    values[::7, 0] = NAN
    time = pd.Index(45000 + random.uniform(1e-3, 1e-2, 3000).cumsum(), name="time")
    log = pd.DataFrame(values, index=time, columns=["T", "flow, net"])
    log.to_csv(path := str(tmp_path / "log.csv"))
    again = bg.read_log(path)
    pd.testing.assert_frame_equal(again, log, check_exact=True)
    assert again.attrs == {"source": path, "units": {}, "unreadable": {}}


def test_a_log_without_units_does_not_load_pint(tmp_path):
    (path := tmp_path / "log.csv").write_text("Trial\n" + PLAIN)
    script = "import sys, bondgraph as bg; bg.read_log(sys.argv[1]); assert 'pint' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, path], check=True)


def test_units_leave_the_names_and_values_stay_unconverted(read):
    log = read("t,L1 [mm],T (°C),cp (J/(kg K)),F (avg)\n0,1,2,3,4\n".encode("cp1252"))
    check(log, [0], **{"L1": [1], "T": [2], "cp": [3], "F (avg)": [4]})
    assert log.attrs["units"] == {"L1": "mm", "T": "°C", "cp": "J/(kg K)"}


def test_a_units_row_passes_on_even_an_unknown_unit(read):
    log = read("Zeit;L1;P;n\n;Level of the tank;Pressure at the top;\n[min];[mm];barg;-\n1;2;3;4\n")
    check(log, [60], L1=[2], P=[3], n=[4])
    assert log.attrs["units"] == {"L1": "mm", "P": "barg"}


def test_columns_that_differ_in_their_brackets_alone_keep_them(read):
    assert list(read("t,L [mm],L [m]\n0,1,2\n")) == ["L [mm]", "L [m]"]


def test_a_header_in_another_script_needs_its_code_page(read, refusal):
    content = "t,Уровень\n0,1\n".encode("cp1251")
    assert "line 1 is not UTF-8" in refusal(content)
    assert list(read(content, encoding="cp1251")) == ["Уровень"]


@pytest.mark.parametrize("marker", ["", " ", "NaN", "NA", "#N/A", "Bad", " bad input ", "NULL", "-inf", "1e999"])
def test_missing_markers_and_infinities_are_nan(read, marker):
    check(read(f"x,t\n{marker},0\n2.5,1\n{marker},2\n"), [0, 1, 2], x=[NAN, 2.5, NAN])


def test_switches_read_as_one_and_zero(read):
    check(read("t,a,b,c\n0,True,ON,true\n1,False,off,\n"), [0, 1], a=[1, 0], b=[1, 0], c=[1, NAN])


def test_a_column_of_text_is_left_out_with_its_line_and_value(read):
    log = read('Trial\nt,note,x,y\n\n0,,1,2\n1,"shut,\nthen opened",2,3\n2,,3,about 4\n')
    check(log, [0, 1, 2], x=[1, 2, 3])
    assert log.attrs["unreadable"] == {
        "note": "line 5 has 'shut, then opened', which is not a number",
        "y": "line 7 has 'about 4', which is not a number",
    }


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [("t;x\n0;1.234\n", 1.234, 1234), ("t\tx\n0\t1,234\n", 1234, 1.234), ('t,x\n0,"1,234"\n', 1234, 1.234)],
)
def test_a_mark_that_may_set_off_thousands_needs_the_option_decimal(read, refusal, content, point, comma):
    assert all(part in refusal(content) for part in ("line 2", "234'", "the option decimal"))
    check(read(content, decimal="."), [0], x=[point])
    check(read(content, decimal=","), [0], x=[comma])


def test_one_late_value_settles_the_decimal_mark(read):
    log = read("t;x\n" + "".join(f"{time};1,234\n" for time in range(2000)) + "2000;0,5\n")
    assert log["x"].tolist() == [1.234] * 2000 + [0.5]


def test_a_column_with_the_other_mark_is_never_misread(read, refusal):
    assert "line 2 has '1.234'" in refusal("t;x\n0,5;1.234\n")
    assert "the option decimal" in read("t;x;y\n0,5;1,5;2.5\n").attrs["unreadable"]["y"]


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        ("TIME", 700),
        ("t", 700),
        ("Time (Min)", 42000),
        ("time_ms", 0.7),
        ("timeMs", 0.7),
        ("t/h", 2520000),
        ("Time in hours", 2520000),
        ("Minutes", 42000),
        ("age [d]", 60480000),
    ],
)
def test_numeric_times_become_seconds_and_keep_their_origin(read, name, seconds):
    check(read(f"{name},x\n700,1\n"), [seconds], x=[1])


def test_a_temperature_called_t_is_not_the_time(read, refusal):
    check(read("T,time\n20,0\n21,1\n"), [0, 1], T=[20, 21])
    check(read("when,T\n10:00:00,20\n10:00:01,21\n"), [0, 1], T=[20, 21])
    assert "the option time" in refusal("T,x\n20,1\n22,1\n21,1\n")


def test_an_evenly_rising_first_column_is_the_time(read):
    check(read("Trial,north\nclock,x\n0,1\n2,1\n4,1\n"), [0, 2, 4], x=[1, 1, 1])
    check(read(",x\n0,1\n2,1\n"), [0, 2], x=[1, 1])


@pytest.mark.parametrize("content", ["L1,x\n1,1\n3,1\n2,1\n", "L1,x\n1,1\n2,1\n2.5,1\n2.7,1\n", "Sample,x\n0,1\n1,1\n"])
def test_a_first_column_unlike_time_needs_the_option_time(read, refusal, content):
    assert "the option time" in refusal(content)
    assert list(read(content, time=content.split(",")[0])) == ["x"]


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2024-02-28 23:59:59", "2024-03-01T00:00:00.25", 86401.25),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:01:00+02:00", 120),
        ("2024-01-01T00:00:00Z", "2024-01-01 00:00:00-0330", 12600),
        ("20240101T235900", "20240102T000100", 120),
        ("20240101 23:59:00", "20240102 00:01:00", 120),
        ("2024-01-01", "2024-01-01 00:30", 1800),
        ("2024/01/31 10:00", "2024/02/01 10:00", 86400),
        ("31/01/2024 10:00", "01/02/2024 10:00", 86400),
        ("1/31/24 11:30 PM", "2/1/24 12:30 AM", 3600),
        ("01.02.2024 10:00:00,5", "02.02.2024 10:00:01", 86400.5),
        ("01/02/2024 10:00", "01/02/2024 10:01", 60),
        ("31-Jan-24 10:00:00", "01-Feb-24 10:00:00", 86400),
        ("Wed, 31 Jan 2024 10:00:00 GMT", "Thu, 1 Feb 2024 10:00:00 GMT", 86400),
        ("January 31, 2024 1:00 pm", "February 1, 2024 12:00 pm", 82800),
        ("23:59:50", "00:00:10", 20),
        ("23:59:50", "100:00:00", 273610),
        ("23:30", "00:00", 1800),
        ("59:59.5", "00:01.0", 1.5),
    ],
)
def test_dates_and_clock_times_count_from_the_first_sample(read, first, second, seconds):
    check(read(stamped(first, second)), [0, seconds], x=[0, 1])


def test_dates_newest_first_count_from_the_earliest(read):
    check(read(stamped("2024-01-01 10:00:05", "2024-01-01 10:00:00")), [0, 5], x=[1, 0])


@pytest.mark.parametrize("gap", [",", " ", "   "])
@pytest.mark.parametrize("time", [None, "Date", "Time"])
def test_a_date_column_and_a_time_column_are_joined(read, gap, time):
    content = "Date,Time,x\n2024-01-01,10:00:00,1\n2024-01-03,10:00:01,2\n".replace(",", gap)
    check(read(content, time=time), [0, 172801], x=[1, 2])


def test_aligned_columns_may_hold_single_spaces(read):
    log = read("Time                  Flow rate\n2024-01-01 10:00:00   1.5\n2024-01-01 10:00:02   2.5\n")
    check(log, [0, 2], **{"Flow rate": [1.5, 2.5]})


def test_an_open_order_of_day_and_month_needs_the_option_day_first(read, refusal):
    content = stamped("01/02/2024 10:00", "02/02/2024 10:00")
    assert all(part in refusal(content) for part in ("line 2", "01/02/2024", "the option day_first"))
    assert read(content, day_first=True).index[1] == 86400
    assert read(content, day_first=False).index[1] == 31 * 86400


def test_the_header_tells_minutes_from_hours(read, refusal):
    assert "(mm:ss)" in refusal(stamped("00:00", "00:30"))
    assert read(stamped("00:00", "00:30", name="Time (mm:ss)")).index[1] == 30
    assert read(stamped("00:00", "00:30", name="Time (hh:mm)")).index[1] == 1800


def test_two_fields_that_may_be_minutes_are_not_silently_hours(read, refusal):
    content = stamped("9:30", "10:00")
    with pytest.warns(bg.ModelWarning, match="the option time_unit"):
        assert read(content).index[1] == 1800
    assert read(content, time_unit="mm:ss").index[1] == 30
    assert read(content, time_unit="hh:mm").index[1] == 1800
    assert read(stamped("9:30", "10:00", name="Uhrzeit")).index[1] == 1800
    assert "the option time_unit" in refusal(stamped("23:30", "24:30"))


def test_spreadsheet_dates_need_their_unit(read, refusal):
    days = [45323 + minute / 1440 for minute in range(3)]
    assert "may be a date in days" in refusal(stamped(*days))
    assert np.diff(read(stamped(*days, name="time [d]")).index) == pytest.approx(60)
    check(read(stamped(*days), time_unit="d"), [0, 60, 120], x=[0, 1, 2])
    check(read(stamped(*days, name="Timestamp")), [0, 60, 120], x=[0, 1, 2])
    check(read(stamped(1700000000000, 1700000001500), time_unit="ms"), [1.7e9, 1.7e9 + 1.5], x=[0, 1])
    check(read(stamped(1, 2, name="time [min]"), time_unit="ms"), [60, 120], x=[0, 1])


def test_the_repeated_hour_of_autumn_is_not_interleaved(refusal):
    start = datetime.datetime(2024, 10, 27, 2)
    times = [start + datetime.timedelta(seconds=seconds % 3600) for seconds in range(0, 7200, 70)]
    assert "clock goes back" in refusal(stamped(*times))


def test_columns_renames_with_units_and_reasons(read):
    content = "t,L_2 [mm],a,b,note\n0,1,2,3,x\n"
    log = read(content, columns={"L2": "L_2", "a": "b", "b": "a", "why": "note"})
    check(log, [0], L2=[1], b=[2], a=[3])
    assert log.attrs["units"] == {"L2": "mm"}
    assert list(log.attrs["unreadable"]) == ["why"]
    check(read(content, columns={"a": "L_2 [mm]"}), [0], a=[1], b=[3])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "it is empty"),
        ("\ufeff \n\n", {}, "it is empty"),
        ("Time,L1\n", {}, "no rows"),
        ("Time,L1\ns,mm\n,\n", {}, "no rows"),
        ("0,1\n1,2\n", {}, "no header"),
        ("0,1\nvalve,opened\n1,2\n", {}, "no header"),
        (archive(), {}, "damaged workbook"),
        (b"PAR1\x15\x04", {}, "Parquet"),
        (bytes(range(256)) * 4, {}, "not a text file"),
        ("t,x,x\n0,1,2\n", {}, "2 columns named 'x'"),
        ("t,x,y\n0,1,2\n1,2\n", {}, "line 3 has 2 cells, but the header on line 1 has 3"),
        ("t,x\n0,1,5\n1,2,5\n", {}, "line 2 has 3 cells"),
        ("t  x  y\n0  1  2\n1     3\n", {}, "line 3 has 2 cells"),
        ('t,x\n0,1\n1,"2\n2,3\n', {}, "line 3 opens a quotation mark"),
        ('t,x,y\n0,1,"a\n1,2,b\n2,3,"c"\n', {}, "line 2 opens a quotation mark"),
        ("t,x\n0,1\n1,2\n0,3\n", {}, "lines 2 and 4 have the same time, but 'x' is 1.0 in one and 3.0"),
        ("t,x\n0,1\n,2\n", {}, "line 3 has no time"),
        ("t,x\n0,1\nTotal,1\n", {}, "line 3 has 'Total'"),
        ("time [m],x\n0,1\n", {}, "'m', which is no unit of time"),
        (stamped(1700000000000, 1700000001000), {}, "may be a date"),
        (stamped("2024-02-28", "2024-02-30"), {}, "line 3 has the time '2024-02-30', which is not a date"),
        ("Date;Time;x\n3 févr. 2024;10:00:00;1\n", {}, "line 2 has the time '3 févr. 2024 10:00:00'"),
        (stamped("2024-02-28", "now"), {}, "line 3 has the time 'now'"),
        (stamped("13/01/2024", "01/14/2024"), {}, "line 3"),
        (stamped("13/01/2024"), {"day_first": False}, "the option day_first"),
        (stamped("24/02/13", "24/02/14"), {}, "year may come first or last"),
        (stamped("2024-01-01 10:00Z", "2024-01-01 11:00"), {}, "zone offset"),
        (stamped("00:00:10", "23:59:50", "23:59:40"), {}, "Add the dates"),
        (PLAIN, {"columns": {"L2": "L_1"}}, "Its columns are 'Time', 'L1' and 'Q'. Did you mean 'L1'?"),
        (PLAIN, {"columns": {"L2": "Time"}}, "is its time column"),
        (PLAIN, {"columns": ["L1"]}, "the option columns must be a mapping"),
        (PLAIN, {"time": "Tiem"}, "Did you mean 'Time'?"),
        ("t,x\n" + "".join(f"{t},1\n" for t in (0, 1, 2, 3, 4, 0.5, 1.5, 2.5, 3.5)), {}, "starts again on line 7"),
        (PLAIN + "\0" * 300_000 + "2,1,1\n", {}, "line 4 is damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), {}, "Save it as xlsx"),
        (b"\x1f\x8b\x08", {}, "Unpack it"),
        (PLAIN, {"units": {"L2": "mm"}}, "no signal 'L2', which the option units names"),
        (PLAIN, {"time_unit": "m"}, "the option time_unit must be"),
        (PLAIN, {"timezone": "Paris"}, "the option timezone must be"),
        (PLAIN, {"timezone": "../x"}, "the option timezone must be"),
        (PLAIN, {"period": 0}, "the option period must be"),
        (PLAIN, {"period": "1 kg"}, "the option period"),
        (PLAIN, {"period": 1e-12}, "the limit is 32 GB"),
        (PLAIN, {"decimal": ";"}, "the option decimal must be"),
        (PLAIN, {"encoding": "klingon"}, "the option encoding"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_file_or_option_is_refused_with_its_cause(refusal, content, options, cause):
    assert cause in refusal(content, **options)


def test_a_unit_that_a_mapping_would_hide_is_passed_on_and_can_be_replaced(read):
    content, columns = "t,PT01 [barg],FT01 (avg),L\n0,1,2,3\n", {"P": "PT01", "F": "FT01"}
    assert read(content, columns=columns).attrs["units"] == {"P": "barg"}
    assert read(content, columns=columns, units={"P": "bar", "L": "mm"}).attrs["units"] == {"P": "bar", "L": "mm"}


def test_a_unit_in_every_cell_is_the_unit_of_the_column(read):
    log = read("t;L;u;mixed;bare\n0;12,5 mm;45%;1 mm;1 mm\n1;Bad;50 %;2 m;2\n")
    check(log, [0, 1], L=[12.5, NAN], u=[45, 50])
    assert (log.attrs["units"], list(log.attrs["unreadable"])) == ({"L": "mm", "u": "%"}, ["mixed", "bare"])


def test_files_joined_in_any_order_or_overlapping_are_one_run(read):
    for order in [*range(10, 20), *range(10)], [*range(15), *range(20)], [*range(19, -1, -1)]:
        check(read("t,x\n" + "".join(f"{t},{t}\n" for t in order)), range(20), x=range(20))


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S.%f", "%m/%d/%Y %I:%M:%S.%f %p", "%d %B %Y %H:%M:%S,%f"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_log_read_in_many_pieces_is_the_same(read, monkeypatch, form, encoding):
    monkeypatch.setattr("bondgraph._io.log_text._CHUNK", 101)
    monkeypatch.setattr("bondgraph._io.log_table._BLOCK_CELLS", 1)
    milliseconds = np.arange(700) * 370_013
    dates = (pd.Timestamp("2024-01-30") + pd.to_timedelta(milliseconds, "ms")).strftime(form)
    rows = [f"{date};{'1.000' if k > 5 else '1000,0'};{'é' if k == 650 else k}\r\n" for k, date in enumerate(dates)]
    log = read("".join(["time;x;y\r\n", *rows]).encode(encoding))
    check(log, milliseconds / 1000, x=[1000] * 700)
    assert log.attrs["unreadable"] == {"y": "line 652 has 'é', which is not a number"}


def test_memory_stays_near_that_of_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr("bondgraph._io.log_table._BLOCK_CELLS", 5000)

    def peak(rows):
        (path := tmp_path / "log.csv").write_text("t,a,b\n" + "".join(f"{k},{k / 7},{k / 9}\n" for k in range(rows)))
        tracemalloc.start()
        try:
            assert len(bg.read_log(path)) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    small = peak(10_000)
    assert peak(50_000) - small < 1.5 * 40_000 * 3 * 8


@pytest.mark.skipif(sys.platform == "win32", reason="needs sparse files and named pipes")
def test_a_file_past_the_limit_is_refused_unread_and_a_pipe_is_read(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(33 * 10**9)
    with pytest.raises(bg.DataError, match="33.0 GB, and the limit is 32 GB"):
        bg.read_log(path)
    path.unlink()
    os.mkfifo(path)
    threading.Thread(target=path.write_text, args=[PLAIN], daemon=True).start()
    check(bg.read_log(path), [0, 1.5], L1=[1234.5, 0.25], Q=[-2, 3])


def test_a_path_that_is_no_file_is_refused(tmp_path):
    with pytest.raises(bg.DataError, match="absent.csv: No such file"):
        bg.read_log(tmp_path / "absent.csv")
    with pytest.raises(bg.DataError, match="is a directory"):
        bg.read_log(tmp_path)
